"""The determinants that a generator's moves reach, inside a basis or outside it."""

from collections.abc import Iterator

import numpy as np

from ....core.checks import Array
from ....propagators.layout import AHEAD
from ..resources import ENTRIES, Resources
from .basis import MOST_FLAVOURS, Determinants, loops, numbered, sea, summed
from .tables import Excitations


def connections(
    resources: Resources,
    determinants: Determinants,
    target: Determinants,
    excitations: Excitations,
    core: int,
    least: Array,
) -> tuple[Array, Array, Array]:
    """The number of entries in each of this rank's rows, the entries, and any missing keys."""
    index, fibres = numbered(target.keys)[0], np.zeros(0, np.uint64)
    if not len(least) and excitations.active.any():
        fibres = np.zeros(2 ** target.rows.size.bit_length(), np.uint64)
        loops().mark_fibres(target.rows, target.group, sea(core), fibres)

    def work(first: int, last: int) -> list[tuple[Array, Array, Array]]:
        room = ENTRIES * (last - first) + 4 * excitations.most
        entries, missing = np.empty((room, 2), np.uint32), np.empty(room, np.uint64)
        scratch, parts = np.empty((2, MOST_FLAVOURS), np.uint64), []
        while first < last:
            ends = np.zeros(last - first + 1, np.int64)
            model = determinants.group, excitations, index, fibres, least
            rows, buffers = (
                (determinants.rows, determinants.signs),
                (ends[1:], entries, missing, scratch),
            )
            done = loops().connect(*rows, first, last, *model, *buffers) - first
            used, first = ends[done], first + done
            keys = missing[: used if len(least) else 0].copy()
            parts.append((np.diff(ends[: done + 1]), entries[:used].copy(), keys))
        return parts

    spare = np.zeros(0, np.int64), np.zeros((0 if len(least) else AHEAD, 2), np.uint32), fibres[:0]
    parts = zip(*resources.in_chunks(work, len(determinants)), spare, strict=True)
    lengths, entries, keys = map(np.concatenate, parts)
    return lengths, entries, keys


class Candidates:
    """The states outside a basis that moves of a strength above `least` reach.

    Each rank makes the moves of its own rows, and gets the `determinants` whose keys fall to it.
    """

    def __init__(
        self, resources: Resources, basis: Determinants, excitations: Excitations, least: Array
    ) -> None:
        lengths, entries, keys = connections(resources, basis, basis, excitations, 0, least)
        self._communicator = resources.communicator_for(len(basis))
        band, ranks = resources.band(len(basis)), self._communicator.size
        self._counts = basis.counts[band, None]
        self._parents = np.repeat(np.arange(len(lengths)), lengths)
        self._codes = np.ascontiguousarray(entries[:, 1])
        self._places, first = numbered(keys)[1:]
        if ranks > 1:  # each rank's states are put together
            owners = keys[first] % np.uint64(ranks)
            order = np.argsort(owners, kind="stable")
            self._bounds = np.searchsorted(owners[order], np.arange(1, ranks, dtype=np.uint64))
            self._places, first = np.argsort(order)[self._places], first[order]
        keys, parents, entries = keys[first], band.start + self._parents[first], entries[first]
        self._reached = len(first)
        if ranks > 1:
            self._owned_places, first = numbered(self._owned(keys))[1:]
            parents, entries = self._owned(parents)[first], self._owned(entries)[first]
        rows = basis.rows[parents]
        loops().excite(rows, entries, excitations)
        self.determinants = Determinants.listed(rows, basis.group)

    def _owned(self, array: Array) -> Array:
        return self._communicator.all_to_all(np.split(array, self._bounds))

    def pulls(self, values: Array, vectors: Array) -> Iterator[Array]:
        """H on each column of the `vectors`, of which each rank has its band.

        Several ranks reach the same state, so they hold its sums for one column at a time.
        """
        is_shared = self._communicator.size > 1
        for columns in np.hsplit(vectors, vectors.shape[1] if is_shared else 1):
            total = np.zeros((self._reached, columns.shape[1]), complex)
            weighted = np.ascontiguousarray(columns * self._counts, complex)
            loops().accumulate(self._places, self._parents, self._codes, values, weighted, total)
            if is_shared:
                total = summed(self._owned_places, self._owned(total), len(self.determinants))
            total /= self.determinants.counts[:, None]
            yield from total.T
