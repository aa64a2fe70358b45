"""The hot loops that a propagator can supply."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.checks import Array
from ..numerics.krylov import Vector, VectorSpace
from ..runtime.parallel import Communicator
from .layout import LANES, Coded, Diagonal, Flips, Rows, Runs, Slots, SweepTables, Weighted


class Kernels:
    """The hot loops, compiled for the host. Vectors that live elsewhere are copied over.

    A subclass replaces any of them. Each changes its vectors in place, and its tables are those of
    `layout.py`, as `place` has left them.
    """

    longest_task = 128

    def __init__(self, propagator: Any, team: Communicator) -> None:
        self.space = VectorSpace(propagator.xp, propagator.to_host, team.total)
        self.team = team

    def memory_limit(self) -> float:
        """The default `max_memory`, in bytes."""
        return self.team.memory_limit()

    def threads_for(self, amplitudes: int) -> int:
        """A small state runs faster on one thread."""
        return self.team.threads if amplitudes > 20_000 else 1

    def place(self, table: Array) -> Any:
        """A table, where the kernels can read it."""
        return np.ascontiguousarray(table)

    def scratch(self, threads: int, depth: int) -> Any:
        """Room for each thread's tile, on a cache line's boundary."""
        size = threads * (depth + 2 * LANES) * LANES
        spare = np.empty(size + 4, complex)
        start = -spare.ctypes.data % 64 // 16
        return spare[start : start + size].reshape(threads, -1, LANES)

    def sweep_rows(
        self, sweep: SweepTables, rows: Rows, diagonal: Diagonal, x: Vector, y: Vector,
        total: Vector, scale: float, shift: complex, keep: float, weight: complex,
    ) -> None:  # fmt: skip
        """y ← scale (x Mᵀ + (diagonal − shift) ∘ x) + keep y, and total ← total + weight x."""
        arguments = sweep, rows, diagonal, x, y, total, scale, shift, keep, weight
        self._run(_cpu().sweep_rows, arguments, vectors=(3, 4, 5))

    def sweep_columns(
        self, sweep: SweepTables, slots: Slots, x: Vector, y: Vector, inbox: Vector, outbox: Vector,
        scale: float,
    ) -> None:  # fmt: skip
        """y ← y + scale M x. Borrowed rows are read from the inbox, and written to the outbox."""
        arguments = sweep, slots, x, y, inbox, outbox, scale
        self._run(_cpu().sweep_columns, arguments, vectors=(2, 3, 4, 5))

    def add_flips(
        self, threads: int, flips: Flips, rows: Rows, source: Rows, x: Vector, y: Vector,
        scale: float,
    ) -> None:  # fmt: skip
        """y ← y + scale flips(x), where x has the rows `source`."""
        self._run(_cpu().add_flips, (threads, flips, rows, source, x, y, scale), vectors=(4, 5))

    def move_runs(self, runs: Runs, spread: Vector, packed: Vector, back: bool) -> None:
        """Copy runs of `spread` end to end into `packed`, or with `back`, add them from there."""
        self._run(_cpu().move_runs, (runs, spread, packed, back), vectors=(1, 2))

    def gather_rows(self, matrix: Coded, values: Any, x: Vector, y: Vector) -> None:
        """y[row] ← Σ values[code] x[column], over the row's entries."""
        self._run(_cpu().gather_rows, (matrix, values, x, y), vectors=(2, 3))

    def gather_pairs(self, bands: Sequence[Weighted], values: Any, x: Vector, y: Vector) -> None:
        """y[row] ← Σ (values[code] · weights) x[column], over the row's entries."""
        self._run(_cpu().gather_pairs, (bands, values, x, y), vectors=(2, 3))

    def exchange(self, send: Vector, sent: Array, receive: Vector, received: Array) -> None:
        self._run(self.team.exchange, (send, sent, receive, received), vectors=(0, 2))

    def _run(self, kernel: Any, arguments: tuple[Any, ...], vectors: tuple[int, ...]) -> None:
        if self.space.xp is np:
            kernel(*arguments)
            return
        on_host = [self.space.to_host(x) if k in vectors else x for k, x in enumerate(arguments)]
        kernel(*on_host)
        for k in vectors:
            arguments[k][...] = self.space.xp.asarray(on_host[k])


def takes_single_precision(kernels: Kernels) -> bool:
    """The host's own loops do. Any that a propagator supplies get vectors of double precision."""
    is_own = type(kernels) is Kernels and not any(map(callable, vars(kernels).values()))
    return is_own and kernels.space.xp is np


@functools.cache
def _cpu() -> Any:
    """Numba takes half a second to import, so it waits until it is needed."""
    from . import cpu_kernels

    return cpu_kernels
