"""Errors, checked values and the project's own files."""
