"""The balanced builder: auxiliary modes in continuous time, truncated jointly."""
