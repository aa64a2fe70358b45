"""The command: job files, progress and plots."""
