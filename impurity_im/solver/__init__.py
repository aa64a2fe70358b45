"""Picking a method, the one refinement loop, and the error estimate."""
