"""A generator on rows whose core is an eigenstate: its diagonal, its matrix and its selection.

Each off-diagonal element is a pair of numbers from a small table, such as the hops from a mode to
d and to its partner, times the pair of those operators' elements in the core's eigenbasis. So the
cooling changes the table at each step, and needs no new matrix. See docs/theory/selected-ci.md,
Eq. (10).
"""

import functools
from collections.abc import Sequence

import attrs
import numpy as np

from ....core.checks import Array
from ....propagators.layout import Weighted
from ....runtime import thread_pool
from ..determinants.basis import Determinants, sea
from ..determinants.matrix import RowBand, WeightedMatrix
from ..determinants.selection import Selection, Threshold
from ..parameters import SELECTION
from ..resources import Resources
from .core import Core
from .dressing import Dressing
from .patterns import SALTS, loops, patterns_of, with_states
from .tables import BRA, CORE, KET, MODE_BITS, SAME_PATTERN, SIDES, STATE_BITS, Moves, Patterns

_ROOM = 200_000  # moves or rows that a compiled loop writes at once
_ENTRIES, _BAND = 200, 2_000_000  # the room for a row's entries, and the most for a band of rows
_SHARE = 1_000_000  # moves that are sorted at once
_CHUNK = 20_000  # moves for a thread
_EVERY_ENTRY = 1e12  # the importance of a row none of whose entries is left out


@attrs.frozen(eq=False, slots=False)
class EigenGenerator:
    """Σ_a c†_a hops[kinds[a]] c_a + the atom + `on_bra` times its copy + constant.

    Hops below `least` are left out. With `cover`, the matrix has room for entries of those
    squared sizes, so that it serves other generators too.
    """

    basis: Core
    kinds: Array
    hops: Array
    on_bra: int
    least: float
    least_gap: float
    constant: complex = 0.0
    cover: Array | None = None
    dressing: Dressing = attrs.Factory(
        lambda x: Dressing(x.basis, x.kinds, x.hops, x._table, x.on_bra, x.least_gap),
        takes_self=True,
    )

    @property
    def core(self) -> int:
        return CORE

    @property
    def is_real(self) -> bool:
        """Whether the atom's terms are. The matrix is then symmetric."""
        return self.basis.is_real

    @functools.cached_property
    def _table(self) -> Array:
        """As in `tables.py`. Orbital `side` is its d, and orbital `SIDES` + `side` its partner."""
        hops, core = self.hops, CORE
        table = np.zeros((*hops.shape, 2), complex)
        table[:, core:, core:, 0] = hops[:, core:, core:] * (1 - np.eye(hops.shape[1] - core))
        own = np.column_stack([self.basis.hops, self.basis.levels])
        for side in range(SIDES):
            orbitals, sign = [side, SIDES + side], -1 if side else 1
            table[:, side, core:] = hops[:, orbitals, core:].swapaxes(1, 2)
            table[:, core:, side] = hops[:, core:, orbitals]
            # A particle of the bra is a hole of the atom's copy.
            table[:, side, side] = sign * hops[:, orbitals, orbitals[1]]
            table[:, side, side] -= (self.on_bra if side else 1) * own
        table[:, KET, BRA, 1], table[:, BRA, KET, 1] = hops[:, 2, 3], hops[:, 3, 2]
        return table

    @functools.cached_property
    def sizes(self) -> Array:
        """The squared size of each pair of the table."""
        sizes = (abs(self._table) ** 2).sum(axis=-1) if self.cover is None else self.cover
        sizes = np.maximum(sizes, sizes.swapaxes(1, 2))
        return sizes * (sizes > self.least**2)

    def shifted(self, constant: complex) -> "EigenGenerator":
        return attrs.evolve(self, constant=constant)

    def covering(self, others: Sequence["EigenGenerator"]) -> "EigenGenerator":
        return attrs.evolve(self, cover=np.max([x.sizes for x in (self, *others)], axis=0))

    def values(self, *, outward: bool = False) -> Array:
        """By code, the pair for ⟨i|H|j⟩ for the move from i to j, or with `outward`, ⟨j|H|i⟩."""
        return (self._table if outward else self._table.swapaxes(1, 2)).reshape(-1, 2)

    @functools.cached_property
    def _moves(self) -> Moves:
        sizes, modes = self.sizes.copy(), np.arange(self.core, self.hops.shape[1])
        sizes[:, modes, modes] = sizes[:, :SIDES, modes].max(axis=1)
        bits = np.uint64(1) << modes.astype(np.uint64)
        partners = (sizes[:, :, modes] > 0).astype(np.uint64) @ bits
        salts = SALTS[: len(self.kinds)]
        return Moves(self.kinds, sizes, partners, self.basis.numbers & 1, salts)

    def patterns(self, basis: Determinants) -> Patterns:
        return patterns_of(basis, len(self.kinds))

    @functools.cached_property
    def _core_energies(self) -> Array:
        """The diagonal of each side's terms, as (2, states). The ket's has the constant."""
        found = np.zeros((2, len(self.basis.energies)), complex)
        for side in range(SIDES):
            changes = np.einsum("kxj,kj->x", self.basis.diagonals, self._table[:, side, side].real)
            found[side] = (self.on_bra if side else 1) * self.basis.energies + changes
        found[KET] += self.constant + self.hops[self.kinds, 3, 3].sum()
        return found

    def _mode_energies(self, words: Array, levels: Array | None = None) -> Array:
        levels = np.einsum("kii->ki", self.hops) if levels is None else levels
        found = np.empty(len(words), complex)
        loops().mode_energies(words, self.kinds, levels + 0j, sea(self.core), found)
        return found

    def diagonal(self, basis: Determinants) -> Array:
        patterns, (ket, bra) = self.patterns(basis), self._core_energies
        levels = self._mode_energies(patterns.words)[patterns.of]
        levels += ket[patterns.states[KET]]
        levels += bra[patterns.states[BRA]]
        return levels

    def excitation_energies(self, basis: Determinants) -> Array:
        """The sum of the sizes of the excited modes' energies."""
        patterns, signs = self.patterns(basis), (-1.0) ** np.arange(self.hops.shape[1])
        levels = abs(np.einsum("kii->ki", self.hops)) * signs
        return self._mode_energies(patterns.words, levels).real[patterns.of]

    def _listed(
        self, patterns: Patterns, least: Array, are_inside: bool, share: tuple[int, int] = (0, 1)
    ) -> tuple[Array, Array]:
        """The targets and the moves of `list_moves`, of those keys that fall to this `share`."""

        def work(band: slice) -> list[tuple[Array, Array]]:
            targets, found = np.empty(_ROOM, np.uint64), np.empty((_ROOM, 2), np.int32)
            first, parts = band.start, []
            while first < band.stop:
                span = first, band.stop, are_inside
                first, count = loops().list_moves(
                    patterns, self._moves, least, *span, targets, found
                )
                own = np.flatnonzero(targets[:count] % np.uint64(share[1]) == share[0])
                parts.append((targets[own], found[own]))
            return parts

        bands = thread_pool.bands(0, len(patterns.keys), 1024)
        parts = [part for parts in thread_pool.each(work, bands) for part in parts]
        return np.concatenate([x for x, _ in parts]), np.vstack([x for _, x in parts])

    def matrix(
        self,
        resources: Resources,
        basis: Determinants,
        importance: Array | None = None,
        unit: float = 0.0,
    ) -> WeightedMatrix:
        """With each row's `importance`, entries that are worth far less than a row are left out."""
        patterns, ladders = self.patterns(basis), self.basis.ladders
        targets, found = self._listed(patterns, np.zeros(len(patterns.keys)), True)
        pointers = np.searchsorted(found[:, 0], np.arange(len(patterns.keys) + 1))
        graph = pointers, targets.astype(np.int32), np.ascontiguousarray(found[:, 1])
        del targets, found
        resources.make_room(len(basis))
        if importance is None:
            importance, floor = np.ones(len(basis)), self.least**2
        else:
            importance, floor = (
                np.clip(importance, 1, _EVERY_ENTRY),
                (SELECTION.least_entry * unit) ** 2,
            )
        slices = _slices(patterns, importance)
        model = patterns, self._moves, ladders, *graph, importance, slices, floor
        gains, (ket, bra) = self.dressing.gains, self.dressing.totals
        spare = 4 * len(self.kinds) * int(np.diff(patterns.starts).max()) + 1

        def work(first: int, last: int) -> list[RowBand]:
            bands, weights = [], ladders.elements.dtype
            room = min(_ENTRIES * (last - first), _BAND) + spare
            while first < last:
                ends = np.zeros(last - first + 1, np.int64)
                entries = (
                    np.empty(room, np.uint32),
                    np.empty(room, np.uint16),
                    np.empty((room, 2), weights),
                )
                done = loops().connect(*model, first, last, ends[1:], entries) - first
                states, sums = patterns.states[:, first : first + done], np.empty((2, done))
                loops().row_sums(
                    gains, patterns, self._moves, sea(CORE), first, ends, entries, sums
                )
                for x in entries:
                    x.resize((ends[done], *x.shape[1:]), refcheck=False)
                shifts = sums[0] - ket[states[KET]] - bra[states[BRA]]
                bands += [
                    RowBand(Weighted(ends[: done + 1].copy(), *entries), shifts, sums[1])
                ] * bool(done)
                first, room = first + done, room if done else 4 * room
            return bands

        is_real = self.is_real and not self.hops.imag.any()
        return WeightedMatrix(resources, basis, resources.in_chunks(work, len(basis)), is_real)

    def joining(
        self,
        resources: Resources,
        basis: Determinants,
        vectors: Array,
        least: Array,
        energy: float,
        frequencies: Array,
        threshold: Threshold,
    ) -> Selection:
        """The rows outside that pass the threshold, by terms of a squared size above `least`.

        Each target pattern belongs to one rank, by its key, and is summed there on its own.
        """
        patterns, communicator = self.patterns(basis), resources.communicator_for(len(basis))
        vectors = np.column_stack([resources.whole(x.copy(), len(basis)) for x in vectors.T])
        order = np.lexsort([least, patterns.of])
        weakest = least[order[patterns.starts[:-1]]]
        is_real = self.is_real and not (self.hops.imag.any() or vectors.imag.any())
        table, vectors = (
            np.ascontiguousarray(x.real if is_real else x + 0j) for x in (self._table, vectors)
        )
        model = patterns, self._moves, self.basis.ladders, table, vectors, least, order
        energies = self._core_energies - self.dressing.totals
        limits = threshold.energy, threshold.unit, threshold.softness
        strengths = np.sort(np.triu(self._moves.sizes).ravel())
        count = (len(strengths) - np.searchsorted(strengths, weakest)).sum()
        shares = (
            -(-int(count) // (_SHARE * len(self.kinds) * communicator.size)) * communicator.size
        )

        def work(found: Array, bounds: Array) -> tuple[Array, Array, Array, Array]:
            words = _moved(patterns.words, found[bounds[:-1]])
            gaps, places = self._mode_energies(words) - energy, self.basis.places
            slots = np.zeros((len(places), places.max() + 1), np.int32)
            first, room, parts, dropped = 0, _ROOM, [], np.zeros(1)
            while first < len(words):
                sums = np.empty(room, np.int32), np.empty((room, vectors.shape[1]), vectors.dtype)
                out = np.empty(room, np.int64), np.empty(room), np.empty(room, complex)
                own = found, bounds[first:], gaps[first:], energies, frequencies, limits
                done, size, rest = loops().join(*model, *own, (slots, places, *sums), *out)
                dropped += rest
                parts.append(
                    [out[0][:size] + (first << 2 * STATE_BITS), *(x[:size].copy() for x in out[1:])]
                )
                first, room = first + done, room if done else 4 * room
            labels, importance, amplitudes = map(np.concatenate, zip(*parts, strict=True))
            states = np.array([labels >> STATE_BITS, labels]) % 2**STATE_BITS
            rows = with_states(words[labels >> 2 * STATE_BITS], states, len(self.kinds))
            return rows, importance, amplitudes, dropped

        parts = [(basis.rows[:0], np.zeros(0), np.zeros(0, complex), np.zeros(0))]
        for share in range(communicator.rank, max(shares, communicator.size), communicator.size):
            keys, found = self._listed(
                patterns, weakest, False, (share, max(shares, communicator.size))
            )
            by_key = np.argsort(keys, kind="stable")
            keys, found = keys[by_key], found[by_key]
            bounds = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1], True]) if len(keys) else [0]
            chunks = [
                bounds[x.start : x.stop + 1] for x in thread_pool.bands(0, len(bounds) - 1, _CHUNK)
            ]
            parts += thread_pool.each(functools.partial(work, found), chunks)
        parts = [part for own in communicator.gather(parts) for part in own]
        rows, importance, amplitudes, dropped = map(np.concatenate, zip(*parts, strict=True))
        return Selection(
            Determinants.listed(rows, basis.group), importance, amplitudes, float(dropped.sum())
        )


def _slices(patterns: Patterns, importance: Array) -> tuple[Array, Array, Array]:
    """As `compiled.Slices`."""
    rows = patterns.rows[BRA]
    labels = patterns.of[rows].astype(np.int64) << STATE_BITS | patterns.states[KET, rows]
    bounds = np.flatnonzero(np.r_[True, labels[1:] != labels[:-1], True])
    own, lengths = importance[rows].astype(np.float32), np.diff(bounds)
    largest = np.maximum.reduceat(own, bounds[:-1])
    return np.repeat(bounds[1:].astype(np.int32), lengths), np.repeat(largest, lengths), own


def _moved(words: Array, found: Array) -> Array:
    """The patterns after these moves."""
    moved, moves = words[found[:, 0]], found[:, 1].astype(np.int64)
    acts = np.flatnonzero(moves != SAME_PATTERN)
    a, modes = np.divmod(moves[acts], 2 ** (2 * MODE_BITS))
    p, q = (np.uint64(1) << x.astype(np.uint64) for x in np.divmod(modes, 2**MODE_BITS))
    moved[acts, a] ^= p | q
    return moved
