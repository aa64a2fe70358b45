"""Where arrays live, and the hot kernels."""
