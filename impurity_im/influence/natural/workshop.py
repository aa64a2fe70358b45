"""Sharing the natural builder's rows among ranks and threads, within its memory and time."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from ...core.checks import Array
from ...core.errors import MemoryLimitError
from ...propagators.base import Propagator
from ...propagators.kernels import Kernels
from ...runtime import crew, memory
from ...runtime.clock import Deadline
from ...runtime.parallel import Team
from .states import States

T = TypeVar("T")
ENTRIES = 50  # in a row of the matrix, as a guess for the memory
_CHUNK = 1024  # rows, from which on threads share the work
_SHARED = 4000  # the same for ranks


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

        Whole items for each rank scale far better than shared rows. Those that are left over, or
        that need all the memory, have their rows shared.
        """
        team, done = self.team, []
        if team.size == 1:
            return self.side_by_side(work, items, rows)
        if len(dealt := items[: len(items) // team.size * team.size or len(items)]) > 1:
            with contextlib.suppress(MemoryLimitError):
                done = team.divide(lambda item, group: work(item, self.on(group)), dealt)
        return done + [work(item, self) for item in items[len(done) :]]

    def side_by_side(
        self, work: Callable[[Any, "Workshop"], T], items: Sequence[Any], rows: int
    ) -> list[T]:
        """The same on threads, each with its share of the memory, or else in turn."""
        if (threads := min(self.team.threads, len(items))) > 1 and self._suits_threads(rows):
            own = attrs.evolve(self.on(self.team), memory_limit=self.memory_limit / threads)
            try:
                return crew.each(lambda item: work(item, own), items)
            except BaseException as error:
                own.deadline.cancel()  # or the others would run on after an interrupt
                if not isinstance(error, MemoryLimitError):
                    raise
        return [work(item, self) for item in items]

    def each(self, work: Callable[[Any], T], items: Sequence[Any], rows: int) -> list[T]:
        """The same for work that takes no more memory."""
        return crew.each(work, items) if self._suits_threads(rows) else list(map(work, items))

    def _suits_threads(self, rows: int) -> bool:
        """Only one thread of a rank may talk to the others, or to a device."""
        return self.team.size == 1 and self.propagator.xp is np and rows >= _CHUNK

    def team_for(self, rows: int) -> Team:
        return self.team if rows >= _SHARED else Team()

    def bounds(self, rows: int) -> Array:
        """The first row of each rank, and the end."""
        return np.linspace(0, rows, self.team_for(rows).size + 1).astype(int)

    def in_chunks(self, work: Callable[[int, int], list[T]], rows: int) -> list[T]:
        """`work(first, last)` over this rank's rows."""
        first, last = self.bounds(rows)[self.team_for(rows).rank :][:2].tolist()
        size = max(_CHUNK, (last - first) // 32)
        found = crew.each(lambda k: work(k, min(k + size, last)), range(first, last, size))
        return [part for parts in found for part in parts]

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
