"""A basis of Slater determinants, with one stored for each orbit of the symmetry group.

A determinant is a row of bit strings, one for each flavour. The inner product of two vectors is
Σ_D counts_D x*_D y_D, where `counts` is the size of the orbit. See docs/theory/selected-ci.md.
"""

import functools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from ....core.checks import Array
from ....runtime import thread_pool
from .symmetry import lowerings
from .tables import Index, SymmetryGroup

MOST_FLAVOURS = 16  # for which the compiled loops have room
_ODD_BITS = 0xAAAAAAAAAAAAAAAA
_RUN, _BANDS = 512, 12  # rows that stay together, and a multiple of the usual numbers of ranks
BAND = 4096  # rows that are worth a thread


@functools.cache
def loops() -> Any:
    """Numba takes half a second to import, so it waits until it is needed."""
    from . import compiled

    return compiled


def sea(core: int) -> np.uint64:
    """The filled modes. With half of the core filled too, a word has an even number of bits."""
    return np.uint64(_ODD_BITS >> core << core)


def numbered(keys: Array) -> tuple[Index, Array, Array]:
    """An index of the distinct keys, each key's place in it, and where each first appears."""
    size = 2 ** int(1.5 * len(keys) + 8).bit_length()
    index = Index(np.zeros((size, 2), np.uint64), np.zeros(size // 8, np.uint64))
    places = np.empty(len(keys), np.int64)
    first = np.empty(loops().number(keys, index, places), np.int64)
    first[places[::-1]] = np.arange(len(keys))[::-1]
    return index, places, first


def balanced_order(count: int) -> Array:
    """An order in which any band of rows costs the same, though the first rows have most moves."""
    return np.argsort(np.arange(count) // _RUN % _BANDS, kind="stable")


def summed(places: Array, values: Array, size: int) -> Array:
    """The rows of `values`, added up by their `places`."""
    total, every = np.zeros((size, values.shape[1]), complex), np.arange(len(places))
    codes = np.zeros(len(places), np.uint32)
    loops().accumulate(places, every, codes, np.ones(1, complex), values, total)
    return total


@attrs.frozen(eq=False, slots=False)
class Determinants:
    """One row for each key. `counts` says how many rows of the whole space each stands for."""

    group: SymmetryGroup
    rows: Array
    keys: Array
    signs: Array
    counts: Array

    @classmethod
    def listed(cls, rows: Array, group: SymmetryGroup) -> "Determinants":
        """These rows as they are, with any repeats."""
        rows, size = np.ascontiguousarray(rows), len(rows)
        found = np.empty(size, np.uint64), np.empty(size, np.int8), np.empty(size)

        def identify(band: slice) -> None:
            loops().identify(
                rows[band], group, *(x[band] for x in found), np.empty(MOST_FLAVOURS, np.uint64)
            )

        thread_pool.each(identify, thread_pool.bands(0, size, BAND))
        return cls(group, rows, *found)

    @classmethod
    def of(cls, rows: Array, group: SymmetryGroup) -> "Determinants":
        every = cls.listed(rows, group)
        first = numbered(every.keys)[2]
        return every[first[every.signs[first] != 0]]

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, chosen: Array) -> "Determinants":
        parts = self.rows, self.keys, self.signs, self.counts
        return Determinants(self.group, *(part[chosen] for part in parts))

    def chained(self, *others: "Determinants") -> "Determinants":
        """These and then the others, with any repeats."""
        parts = zip(*((x.rows, x.keys, x.signs, x.counts) for x in (self, *others)), strict=True)
        return Determinants(self.group, *map(np.concatenate, parts))

    def __add__(self, other: "Determinants") -> "Determinants":
        """The union, which begins with these."""
        return self.chained(other[self.places(other.keys) < 0])

    def atoms(self, flavours: int) -> Array:
        """Each row's configuration of the atom, as its place in a density matrix."""
        filled = (self.rows[:, :flavours] & np.uint64(1)).astype(np.int64)
        return filled @ 2 ** np.arange(flavours)[::-1]

    def places(self, keys: Array) -> Array:
        """Where each key is, or −1."""
        places = np.empty(len(keys), np.int64)
        loops().look_up(keys, numbered(self.keys)[0], places)
        return places

    def taken(self, source: "Determinants", vector: Array) -> Array:
        """A vector of `source` on these states, which may have a smaller group."""
        own = self if self.group is source.group else Determinants.listed(self.rows, source.group)
        return np.r_[vector, 0][source.places(own.keys)] * (own.signs * self.signs)

    def lowered(self, flavours: Sequence[int]) -> "Determinants":
        """The same space, under the symmetries that leave these flavours alone."""
        determinants = self
        for group, orders in lowerings(self.group, flavours):
            determinants = Determinants.of(
                np.vstack([determinants.rows[:, order] for order in orders]), group
            )
        return determinants
