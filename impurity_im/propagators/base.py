"""The abstract propagator, and the one for NumPy."""

import abc
import functools
from typing import Any

import attrs
import numpy as np

from ..checks import Array
from ..numerics.krylov import Vector, VectorSpace
from ..parallel import Team
from .layout import LANES


@attrs.frozen
class Propagator(abc.ABC):
    """Where the state lives while it evolves.

    A new propagator names an array module that follows NumPy, and says how to bring one of its
    arrays to the host. Matrix products then run in that module.
    """

    @property
    @abc.abstractmethod
    def xp(self) -> Any:
        """The array module."""

    @abc.abstractmethod
    def to_host(self, array: Any) -> Array:
        """A NumPy array with the same values."""

    def _kernels(self, team: Team) -> "Kernels":
        return Kernels(self, team)


@attrs.frozen
class NumpyPropagator(Propagator):
    """The CPU: BLAS for matrix products, and threaded compiled loops for the balanced builder."""

    @property
    def xp(self) -> Any:
        return np

    def to_host(self, array: Any) -> Array:
        return np.asarray(array)


class Kernels:
    """The hot loops of `layout.py` on the host. Vectors that live elsewhere are copied over."""

    longest_task = 128

    def __init__(self, propagator: Propagator, team: Team) -> None:
        self.space = VectorSpace(propagator.xp, propagator.to_host, team.total)
        self._team = team

    def memory_limit(self) -> float:
        return self._team.memory_limit()

    def threads_for(self, amplitudes: int) -> int:
        """A small state runs faster on one thread."""
        return _cpu().use_threads(self._team.threads) if amplitudes > 6000 else 1

    def place(self, table: Array) -> Any:
        """A table, where the kernels can read it."""
        return np.ascontiguousarray(table)

    def scratch(self, threads: int, depth: int) -> Any:
        """Room for each thread's tile, on a cache line's boundary."""
        size = threads * (depth + 2 * LANES) * LANES
        spare = np.empty(size + 4, complex)
        start = -spare.ctypes.data % 64 // 16
        return spare[start : start + size].reshape(threads, -1, LANES)

    def sweep_rows(self, *arguments: Any) -> None:
        self._run(_cpu().sweep_rows, arguments, vectors=(3, 4, 5))

    def sweep_columns(self, *arguments: Any) -> None:
        self._run(_cpu().sweep_columns, arguments, vectors=(2, 3, 4, 5))

    def add_flips(self, *arguments: Any) -> None:
        self._run(_cpu().add_flips, arguments, vectors=(4, 5))

    def move_runs(self, *arguments: Any) -> None:
        self._run(_cpu().move_runs, arguments, vectors=(1, 2))

    def exchange(self, send: Vector, sent: Array, receive: Vector, received: Array) -> None:
        self._run(self._team.exchange, (send, sent, receive, received), vectors=(0, 2))

    def _run(self, kernel: Any, arguments: tuple[Any, ...], vectors: tuple[int, ...]) -> None:
        if self.space.xp is np:
            kernel(*arguments)
            return
        on_host = [self.space.to_host(x) if k in vectors else x for k, x in enumerate(arguments)]
        kernel(*on_host)
        for k in vectors:
            arguments[k][...] = self.space.xp.asarray(on_host[k])


@functools.cache
def _cpu() -> Any:
    """Numba takes half a second to import, so it waits until it is needed."""
    from . import cpu_kernels

    return cpu_kernels
