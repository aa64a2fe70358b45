"""Linear algebra and fitting, with no physics."""
