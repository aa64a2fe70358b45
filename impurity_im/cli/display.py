"""Progress and warnings on the terminal."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

from ..core.errors import ConvergenceError, InputError, MemoryLimitError
from ..runtime.progress import LOGGER, say


def described(error: Exception) -> str:
    """In one line. Any but the package's own errors is a fault of the code, or of a plugin."""
    if isinstance(error, InputError | ConvergenceError | MemoryLimitError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"Memory ran out. {error}"
    return f"{type(error).__name__}: {error}. The option --traceback shows where."


class _Progress(logging.Handler):
    """Notes as lines, and ticks as a bar where there is a terminal."""

    def __init__(self) -> None:
        super().__init__()
        self._bar: Any = None
        self._label = ""

    def emit(self, record: logging.LogRecord) -> None:
        label, done, total = getattr(record, "tick", ("", 0, None))
        if label != self._label:
            self.close_bar()
        if not label:
            say(record.getMessage())
            return
        if self._bar is None:
            self._bar = tqdm(desc=label, total=total, leave=False, disable=None, unit="")
            self._label = label
        self._bar.update(round(done) - self._bar.n)

    def close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar, self._label = None, ""


@contextlib.contextmanager
def display(speaks: bool, quiet: bool) -> Iterator[None]:
    handler, level = _Progress(), LOGGER.level

    def show(message: Any, *details: Any, **more: Any) -> None:
        handler.close_bar()
        if speaks:
            say(f"warning: {message}")

    if speaks and not quiet:
        LOGGER.addHandler(handler)
        LOGGER.setLevel(logging.DEBUG)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            yield
    finally:
        handler.close_bar()
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)
