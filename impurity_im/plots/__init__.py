"""A result as named numbers and curves, and the figure that shows them."""
