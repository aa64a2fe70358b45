"""Sharing the natural builder's rows among ranks and threads, within its memory and time."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import attrs
import numpy as np

from ...core.checks import Array
from ...core.errors import MemoryLimitError
from ...propagators.base import Propagator
from ...propagators.kernels import Kernels
from ...runtime import memory
from ...runtime.clock import Deadline
from ...runtime.parallel import OneThread, Team
from .states import States

T = TypeVar("T")
ENTRIES = 50  # in a row of the matrix, as a guess for the memory
_CHUNK = 1024  # rows
_SHARED = 4000  # rows, from which on ranks and threads share the work


@attrs.frozen(eq=False, slots=False)
class Workshop:
    """The ranks, threads, memory and time that a solve may use."""

    team: Team
    propagator: Propagator
    memory_limit: float
    deadline: Deadline

    @functools.cached_property
    def kernels(self) -> Kernels:
        return self.propagator.make_kernels(self.team)

    def on(self, team: Team) -> "Workshop":
        return attrs.evolve(self, team=team, deadline=self.deadline.on(team))

    def divide(
        self, work: Callable[[Any, "Workshop"], T], items: Sequence[Any], rows: int
    ) -> list[T]:
        """`work` on each item, which has about this many rows.

        Whole items for each rank or thread scale far better than shared rows. Those that are left
        over, or that need all the memory, have their rows shared.
        """
        team, done = self.team, []
        threads = team.threads if self.propagator.xp is np and rows >= _CHUNK else 1
        workers = team.size if team.size > 1 else threads
        dealt = items[: len(items) // workers * workers or len(items)]
        with contextlib.suppress(MemoryLimitError):
            if len(dealt) > 1 and team.size > 1:
                done = team.divide(lambda item, group: work(item, self.on(group)), dealt)
            elif len(dealt) >= threads > 1:
                done = self._in_threads(work, dealt, threads)
        return done + [work(item, self) for item in items[len(done) :]]

    def _in_threads(
        self, work: Callable[[Any, "Workshop"], T], items: Sequence[Any], threads: int
    ) -> list[T]:
        own = attrs.evolve(self.on(OneThread()), memory_limit=self.memory_limit / threads)
        with ThreadPoolExecutor(threads) as pool:
            try:
                return list(pool.map(lambda item: work(item, own), items))
            finally:
                own.deadline.cancel()  # or an interrupt would wait for the others

    def team_for(self, rows: int) -> Team:
        return self.team if rows >= _SHARED else Team()

    def bounds(self, rows: int) -> Array:
        """The first row of each rank, and the end."""
        return np.linspace(0, rows, self.team_for(rows).size + 1).astype(int)

    def in_chunks(self, work: Callable[[int, int], list[T]], rows: int) -> list[T]:
        """`work(first, last)` over this rank's rows."""
        first, last = self.bounds(rows)[self.team_for(rows).rank :][:2].tolist()
        threads = self.team.threads if rows >= _SHARED else 1
        size = max(_CHUNK, (last - first) // 32)
        starts = range(first, last, size)
        ends = [min(start + size, last) for start in starts]
        if threads == 1:
            return [part for parts in map(work, starts, ends) for part in parts]
        with ThreadPoolExecutor(threads) as pool:
            return [part for parts in pool.map(work, starts, ends) for part in parts]

    def require(self, states: States, vectors: int) -> None:
        """Refuse a matrix on these states, with this many vectors, if it would not fit."""
        ranks = self.team_for(len(states)).size
        whole = 3 * states.rows.shape[1] * 8 + 150 + 16 * 12
        shared = 2 * 8 * ENTRIES + 16 * vectors
        memory.require(
            len(states) * (whole + shared / ranks),
            self.memory_limit,
            f"A state of {len(states):.3g} amplitudes"
            + (f", on each of {ranks} ranks," if ranks > 1 else ""),
            "Ask for a larger tol or cut, raise max_memory, or use more MPI ranks.",
        )
