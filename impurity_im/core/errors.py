"""The errors and the warning that users can catch."""

import inspect
import os
import warnings
from pathlib import Path


class InputError(ValueError):
    """The input is wrong. The message names the value, and says what would be right."""


class ConvergenceError(RuntimeError):
    """There is no answer to give, for example no unique steady state."""


class MemoryLimitError(MemoryError):
    """The problem needs more memory than allowed. Raised before the allocation."""


class AccuracyWarning(UserWarning):
    """A result is given, but `tol` was not met."""


class Unstable(ConvergenceError):
    """One truncation grows or stalls, where another may not."""


class OutOfReach(Exception):
    """Ends the refinement, which would cost too much. The text says so to the user."""


class OutOfTime(Exception):
    """Ends the run in hand, so that the solver gives the best one before it."""


class Terminated(Exception):
    """SIGTERM has come, so the work in hand is to be saved and left."""


def warn_user(message: str) -> None:
    """An `AccuracyWarning` at the nearest line that is not the package's."""
    package, frame, level = str(Path(__file__).parents[1]) + os.sep, inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
