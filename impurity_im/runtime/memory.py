"""How much memory a job may take, and the refusal when it needs more."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

import psutil

from ..core.errors import MemoryLimitError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# The running solver's limit, for builders, whose `build` takes only a bath.
_limit: ContextVar[float | None] = ContextVar("current_limit", default=None)


def default_limit() -> float:
    """Four fifths of what the machine has free, within a container's limit."""
    free = float(psutil.virtual_memory().available)
    for path in _CGROUP_LIMITS:
        try:
            free = min(free, float(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return 0.8 * free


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
