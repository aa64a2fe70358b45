"""What the user describes about the environment, and its kernel as a sum of exponentials."""
