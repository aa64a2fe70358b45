"""SIGTERM, by which a scheduler says that time is up. A solve then saves its state, and ends."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

from ..core.errors import Terminated

GRACE = 3.0  # seconds in which a solve may reach its next checkpoint
_LATEST = 15  # seconds after which it is ended wherever it is
_received: list[float] = []


def _note(*_: Any) -> None:
    if not _received:
        _received.append(time.monotonic())
        if hasattr(signal, "alarm") and signal.getsignal(signal.SIGALRM) == signal.SIG_DFL:
            signal.signal(signal.SIGALRM, _force)
            signal.alarm(_LATEST)


def _force(*_: Any) -> None:
    raise Terminated


def is_watched() -> bool:
    return signal.getsignal(signal.SIGTERM) is _note


def waited() -> float:
    """The seconds since the signal, or −inf."""
    return time.monotonic() - _received[0] if _received else -math.inf


@contextlib.contextmanager
def watched(wanted: bool = True, *, resend: bool = True) -> Iterator[None]:
    """Hold the signal back, unless the program has a handler. At the end, `resend` it."""
    is_main = threading.current_thread() is threading.main_thread()
    if not wanted or not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, _note)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if _received:
            _received.clear()
            if hasattr(signal, "alarm") and signal.getsignal(signal.SIGALRM) is _force:
                signal.alarm(0)
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
            if resend:
                signal.raise_signal(signal.SIGTERM)
