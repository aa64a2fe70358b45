"""How much memory a job may take, and the refusal when it needs more."""

import contextlib
import ctypes
import sys
from collections.abc import Iterator
from contextvars import ContextVar

import psutil

from ..core.errors import MemoryLimitError
from . import machine

# The running solver's limit, for builders, whose `build` takes only a bath.
_limit: ContextVar[float | None] = ContextVar("current_limit", default=None)


def default_limit(ranks: int = 1) -> float:
    """Four fifths of what is free for each of a node's `ranks`, within the system's limits."""
    shared = min(float(psutil.virtual_memory().available), machine.memory_quota())
    return 0.8 * min(shared / ranks, machine.address_room())


@contextlib.contextmanager
def limited_to(limit: float) -> Iterator[None]:
    token = _limit.set(limit)
    try:
        yield
    finally:
        _limit.reset(token)


def current_limit() -> float:
    return _limit.get() or default_limit()


def readable(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def require(size: float, limit: float, what: str, remedy: str) -> None:
    if size > limit:
        raise MemoryLimitError(
            f"{what} needs {readable(size)}, but the limit is {readable(limit)}. {remedy}"
        )


def release() -> None:
    """Give freed memory back to the system. Otherwise glibc keeps that of arrays below 32 MB."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
