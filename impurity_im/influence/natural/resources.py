"""Sharing the natural builder's rows among ranks and threads, within its memory and time."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from ...core.checks import Array
from ...core.errors import MemoryLimitError
from ...propagators.base import Propagator
from ...propagators.kernels import Kernels
from ...runtime import memory, thread_pool
from ...runtime.clock import Deadline
from ...runtime.parallel import Communicator
from .determinants.basis import Determinants

_MOST_CHUNKS = 32
# Bytes for a determinant: three copies of each flavour's string, its keys and twelve whole vectors,
# two copies of an entry of the matrix, and an amplitude.
_STRING_BYTES, _FIXED_BYTES, _ENTRY_BYTES, _AMPLITUDE_BYTES = 3 * 8, 150 + 16 * 12, 2 * 8, 16
T = TypeVar("T")
ENTRIES = 50  # in a row of the matrix, as a guess for the memory
_CHUNK = 1024  # rows, from which on threads share the work
_SHARED = 4000  # the same for ranks
_LARGE = 50_000  # rows, from which on the ranks divide each block, so that its memory is divided


@attrs.frozen(eq=False, slots=False)
class Resources:
    """The ranks, threads, memory and time that a solve may use."""

    communicator: Communicator
    propagator: Propagator
    memory_limit: float
    deadline: Deadline

    @functools.cached_property
    def kernels(self) -> Kernels:
        return self.propagator.make_kernels(self.communicator)

    def on(self, communicator: Communicator) -> "Resources":
        return attrs.evolve(
            self, communicator=communicator, deadline=self.deadline.on(communicator)
        )

    def divide(
        self, work: Callable[[Any, "Resources"], T], items: Sequence[Any], rows: int
    ) -> list[T]:
        """`work` on each item, which has about this many rows.

        Whole items for each rank scale far better than shared rows. Those that are left over, or
        whose memory counts, have their rows shared.
        """
        communicator, done = self.communicator, []
        if communicator.size == 1:
            return self.side_by_side(work, items, rows)
        whole_items = items[: len(items) // communicator.size * communicator.size or len(items)]
        if len(whole_items) > 1 and rows < _LARGE:
            with contextlib.suppress(MemoryLimitError):
                done = communicator.divide(
                    lambda item, group: work(item, self.on(group)), whole_items
                )
        return done + [work(item, self) for item in items[len(done) :]]

    def side_by_side(
        self, work: Callable[[Any, "Resources"], T], items: Sequence[Any], rows: int
    ) -> list[T]:
        """The same on threads, each with its share of the memory, or else in turn."""
        threads = min(self.communicator.threads, len(items))
        if threads > 1 and self._suits_threads(rows):
            own = attrs.evolve(self.on(self.communicator), memory_limit=self.memory_limit / threads)
            try:
                return thread_pool.each(lambda item: work(item, own), items)
            except BaseException as error:
                own.deadline.cancel()  # or the others would run on after an interrupt
                if not isinstance(error, MemoryLimitError):
                    raise
        return [work(item, self) for item in items]

    def each(self, work: Callable[[Any], T], items: Sequence[Any], rows: int) -> list[T]:
        """The same for work that takes no more memory."""
        return (
            thread_pool.each(work, items) if self._suits_threads(rows) else list(map(work, items))
        )

    def _suits_threads(self, rows: int) -> bool:
        """Only one thread of a rank may talk to the others, or to a device."""
        return self.communicator.size == 1 and self.propagator.xp is np and rows >= _CHUNK

    def communicator_for(self, rows: int) -> Communicator:
        return self.communicator if rows >= _SHARED else Communicator()

    def bounds(self, rows: int) -> Array:
        """The first row of each rank, and the end."""
        ranks = self.communicator_for(rows).size
        return np.arange(ranks + 1) * rows // ranks

    def band(self, rows: int) -> slice:
        """This rank's rows."""
        return slice(*self.bounds(rows)[self.communicator_for(rows).rank :][:2].tolist())

    def whole(self, band: Array, rows: int) -> Array:
        """The array of which each rank has its `band` of the rows."""
        counts = np.diff(self.bounds(rows)) * math.prod(band.shape[1:])
        return self.communicator_for(rows).joined(band.ravel(), counts).reshape(-1, *band.shape[1:])

    def in_chunks(self, work: Callable[[int, int], list[T]], rows: int) -> list[T]:
        """`work(first, last)` over this rank's rows."""
        first, last = self.band(rows).start, self.band(rows).stop
        size = max(_CHUNK, (last - first) // _MOST_CHUNKS)
        found = thread_pool.each(lambda k: work(k, min(k + size, last)), range(first, last, size))
        return [part for parts in found for part in parts]

    def require(self, determinants: Determinants, vectors: int) -> None:
        """Refuse a matrix on these states, with this many vectors, if it would not fit."""
        ranks = self.communicator_for(len(determinants)).size
        whole = _STRING_BYTES * determinants.rows.shape[1] + _FIXED_BYTES
        shared = _ENTRY_BYTES * ENTRIES + _AMPLITUDE_BYTES * vectors
        memory.require(
            len(determinants) * (whole + shared / ranks),
            self.memory_limit,
            f"A state of {len(determinants):.3g} amplitudes"
            + (f", on each of {ranks} ranks," if ranks > 1 else ""),
            "Ask for a larger tol or cut, raise max_memory, or use more MPI ranks.",
        )
        self.make_room(len(determinants))

    def make_room(self, rows: int) -> None:
        """Before a step with so many rows. Every rank has freed whole vectors, which add up."""
        if rows >= _LARGE and self.communicator.size > 1:
            memory.release()
