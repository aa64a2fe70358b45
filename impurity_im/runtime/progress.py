"""Progress: lines and a bar for the user, and records on the logger `impurity_im`."""

import contextlib
import logging
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

from ..core import checks
from ..core.errors import InputError

LOGGER = logging.getLogger("impurity_im")
Choice: TypeAlias = bool | Callable[[str], None] | None
_SLOW = 2.0  # seconds, after which a solve gets a bar
_SILENCE = 15.0  # seconds, after which lines say that a stage still runs


def say(text: str, stream: str = "stderr") -> None:
    """Print a line. That nobody reads it any more, as after `| head`, must not end a run."""
    if (file := getattr(sys, stream)) is None:
        return
    try:
        print(text, file=file, flush=True)
    except (OSError, ValueError):
        with contextlib.suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), file.fileno())  # or Python would fail again as it exits


def checked_choice(value: Any, name: str) -> Choice:
    if value is not None and not isinstance(value, bool) and not callable(value):
        raise InputError(
            f"{name} = {checks.shown(value)}, but it must be True, False, None or a function that "
            "takes a line."
        )
    return value


def _is_watched() -> bool:
    """Whether this is a terminal or a notebook."""
    with contextlib.suppress(AttributeError, ValueError):
        return sys.stderr.isatty() or "ipykernel" in type(sys.stderr).__module__
    return False


class _Display:
    def __init__(self, choice: Choice) -> None:
        self.write = choice if callable(choice) else say if choice else None
        self.heading, self.is_muted = "", False
        self.start = self._written = time.monotonic()
        self._has_bar = (choice is None or choice is True) and _is_watched()
        self._bar: Any = None
        self._lock = threading.RLock()

    def line(self, text: str) -> None:
        if self.write is not None:
            with self._lock:
                self.clear()
                self.write(text)
                self._written = time.monotonic()

    def stage(self, text: str) -> None:
        now = time.monotonic()
        text = f"{self.heading}: {text}, {now - self.start:.0f} s"
        with self._lock:
            if self._has_bar and now > self.start + _SLOW:
                if self._bar is None:
                    from tqdm import tqdm

                    self._bar = tqdm(
                        desc=text, bar_format="{desc}", leave=False, mininterval=0.2, miniters=1
                    )
                self._bar.set_description_str(text, refresh=False)
                self._bar.update()
            elif now > self._written + _SILENCE and not self._has_bar:
                self.line(text)

    def clear(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None


_DISPLAYS: list[_Display] = []


@contextlib.contextmanager
def shown(choice: Choice) -> Iterator[None]:
    """None leaves it to a display that is open already."""
    is_own = choice is not None or not _DISPLAYS
    display = _Display(choice) if is_own else _DISPLAYS[-1]
    display.start = time.monotonic()
    _DISPLAYS.append(display)
    try:
        yield
    finally:
        _DISPLAYS.remove(display)
        display.clear()


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """For the solves within a loop, which has lines of its own."""
    displays = _DISPLAYS[-1:]
    for display in displays:
        display.is_muted = True
    try:
        yield
    finally:
        for display in displays:
            display.is_muted = False


def clear() -> None:
    """Make room for a line that comes from elsewhere."""
    for display in _DISPLAYS[-1:]:
        display.clear()


def heading(text: str) -> None:
    """What is running, and its error so far."""
    for display in _DISPLAYS[-1:]:
        display.heading = text


def note(text: str, *, timed: bool = False) -> None:
    """A finished stage, at level INFO."""
    LOGGER.info(text)
    for display in _DISPLAYS[-1:]:
        if not display.is_muted:
            display.line(text + f", {time.monotonic() - display.start:.1f} s" * timed)


def tick(label: str, done: float, total: float = math.inf) -> None:
    """A step within a stage, at level DEBUG."""
    LOGGER.debug("%s %g", label, done)
    for display in _DISPLAYS[-1:]:
        display.stage(f"{label} {done:.3g}" + (f" of {total:.3g}" if total < math.inf else ""))
