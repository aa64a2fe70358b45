"""Progress and warnings on the terminal."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

from ..core.errors import ConvergenceError, InputError, MemoryLimitError
from ..runtime import progress


def described(error: Exception) -> str:
    """In one line. Any but the package's own errors is a fault of the code, or of a plugin."""
    if isinstance(error, InputError | ConvergenceError | MemoryLimitError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"Memory ran out. {error}"
    return f"{type(error).__name__}: {error}. The option --traceback shows where."


@contextlib.contextmanager
def display(speaks: bool, quiet: bool) -> Iterator[None]:
    def show(message: Any, *details: Any, **more: Any) -> None:
        progress.clear()
        if speaks:
            progress.say(f"warning: {message}")

    with warnings.catch_warnings(), progress.shown(speaks and not quiet):
        warnings.showwarning = show
        yield
