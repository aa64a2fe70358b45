"""What the user describes about a crystal, and its sums over the Brillouin zone."""
