"""Operators on determinants: one-body hops within each flavour, and the atom's terms.

Together they are H in the modes of docs/theory/selected-ci.md, Eq. (3).
"""

import functools
import itertools
from collections.abc import Sequence

import attrs
import numpy as np

from ....channels.operators import ANNIHILATE, Operator, OperatorString, sparse_matrix, terms_of
from ....core.checks import Array
from ....runtime import thread_pool
from ..resources import Resources
from .basis import BAND, Determinants, loops, sea
from .connections import Candidates, connections
from .matrix import CodedMatrix
from .selection import Selection, Threshold
from .tables import Excitations

WORD_BITS = 64  # bits, of which each flavour's orbitals have one word
_HOPS = 4  # between a d and a mode: there and back, on the ket and on the bra
_STRENGTHS = 24  # halvings of the largest squared hop, by which hops are screened


@attrs.frozen(eq=False)
class Local:
    """An operator of the atom, as `Excitations` takes it: a diagonal on each side, and words."""

    ket: Array
    bra: Array
    strings: Array
    touched: Array
    needed: Array
    values: Array

    @classmethod
    def of(cls, operator: Operator, flavours: int, on_bra: int = 0) -> "Local":
        """The operator on the ket, plus `on_bra` times the same on the bra.

        The bra's modes obey c |1⟩ = c̃ |1⟩ and c† |1⟩ = −c̃† |1⟩, where |1⟩ is the identity. So a
        word acts there in reverse.
        """
        terms: list[
            tuple[OperatorString, complex]
        ] = []  # of (kind, local bit), in the order of acting
        for string, value in terms_of(operator).items():
            created, removed = ([a for kind, a in string if kind == k] for k in (0, 1))
            if created != removed:
                terms.append((tuple((kind, 2 * a) for kind, a in reversed(string)), value))
                sign = on_bra * (-1) ** (len(string) // 2 + len(created))
                if on_bra:
                    terms.append((tuple((kind, 2 * a + 1) for kind, a in string), sign * value))
        strings = np.full((len(terms), max([2, *(len(string) for string, _ in terms)])), -1)
        touched, needed = np.zeros((2, len(terms)), np.int64)
        for w, (string, _) in enumerate(terms):
            strings[w, : len(string)] = [WORD_BITS * (bit >> 1) + (bit & 1) for _, bit in string]
            for bit, kind in {bit: kind for kind, bit in reversed(string)}.items():
                touched[w] |= 1 << bit
                needed[w] |= (kind == ANNIHILATE) << bit
        diagonal = sparse_matrix(operator, flavours).diagonal()
        values = np.array([value for _, value in terms], complex)
        return cls(diagonal, on_bra * diagonal, strings, touched, needed, values)


def stacked(matrices: Sequence[Array]) -> Array:
    """Padded with zeros to one shape."""
    stack = np.zeros((len(matrices), *np.max([x.shape for x in matrices], axis=0)), complex)
    for target, matrix in zip(stack, matrices, strict=True):
        target[: matrix.shape[0], : matrix.shape[1]] = matrix
    return stack


@attrs.frozen(eq=False)
class Links:
    """Hops between a flavour's d and the modes of another, whose bath it shares.

    They are encoded as in `Excitations`. Their values are at `there` in the frames' stacked links,
    and those of the hops back are at `back`.
    """

    strings: Array
    touched: Array
    needed: Array
    far: Array
    there: tuple[Array, ...]
    back: tuple[Array, ...]

    @classmethod
    def of(cls, groups: Sequence[Sequence[int]], kinds: Array, links: Array, sides: int) -> "Links":
        present = abs(links).sum(axis=1)
        hops = [
            (b, a, j, way, side, p)
            for b, group in enumerate(groups)
            for j, a in enumerate(group)
            if a != b and links[kinds[b], _HOPS * j : _HOPS * j + _HOPS].any()
            for way, side, p in itertools.product(
                range(2), range(sides), np.flatnonzero(present[kinds[b]])
            )
        ]
        b, a, j, way, side, p = np.array(hops, np.int64).reshape(-1, 6).T
        local, mode = WORD_BITS * a + side, WORD_BITS * b + p
        strings = np.where(way, [local, mode], [mode, local]).T
        touched = 1 << (2 * a + side)
        far = np.column_stack([b, 1 << p, (1 - way) << p]).astype(np.uint64)
        there, back = ((kinds[b], _HOPS * j + 2 * x + side, p) for x in (way, 1 - way))
        return cls(strings, touched, touched * way, far, there, back)


@attrs.frozen(eq=False, slots=False)
class DeterminantGenerator:
    """Σ_a c†_a hops[kinds[a]] c_a + local + links + constant, without entries below `least`."""

    kinds: Array
    hops: Array
    local: Local
    core: int
    constant: complex = 0.0
    least: float = 0.0
    links: Links | None = None
    link_values: Array = attrs.Factory(lambda: np.zeros((0, 0, 0)))

    @functools.cached_property
    def _string_values(self) -> tuple[Array, Array]:
        """The values of all words, and of their adjoints."""
        there, back = self.local.values, self.local.values.conj()
        if self.links is None:
            return there, back
        return np.r_[there, self.link_values[self.links.there]], np.r_[
            back, self.link_values[self.links.back]
        ]

    @functools.cached_property
    def excitations(self) -> Excitations:
        size = self.hops.shape[1]
        strength = abs(self.hops).swapaxes(1, 2) ** 2 * (1 - np.eye(size))
        levels = np.r_[self.least**2, strength.max() * 0.5 ** np.arange(_STRENGTHS, -1, -1)]
        linked = strength > levels[:, None, None, None]
        linked[0] |= linked[0].swapaxes(1, 2)
        bits = np.uint64(1) << np.arange(size, dtype=np.uint64)
        local, sizes = self.local, np.maximum(*map(abs, self._string_values))
        strings, touched, needed = local.strings, local.touched, local.needed
        far = np.zeros((len(strings), 3), np.uint64)
        if (links := self.links) is not None:
            padded = np.pad(links.strings, [(0, 0), (0, strings.shape[1] - 2)], constant_values=-1)
            strings, far = np.vstack([strings, padded]), np.vstack([far, links.far])
            touched, needed = np.r_[touched, links.touched], np.r_[needed, links.needed]
        return Excitations(
            self.kinds,
            levels,
            (linked.any(axis=2) | linked.any(axis=3)).astype(np.uint64) @ bits,
            linked.astype(np.uint64) @ bits,
            strings,
            touched,
            needed,
            far,
            np.where(sizes >= self.least, sizes**2, -1.0),
            len(self.kinds) * size**2 // 4 + len(strings) + 4,
        )

    @property
    def is_real(self) -> bool:
        """Whether the atom's terms are. The matrix is then symmetric."""
        return np.array_equal(*self._string_values)

    def values(self, *, outward: bool = False) -> Array:
        """By code, ⟨i|H|j⟩ for the move from i to j, or with `outward`, ⟨j|H|i⟩.

        For the first, `local` must be Hermitian, or else the adjoint of what is meant.
        """
        if outward:
            table = np.r_[self.hops.swapaxes(1, 2).ravel(), self._string_values[0]]
        else:
            table = np.r_[self.hops.ravel(), self._string_values[1]]
        return np.outer(np.r_[table, 0], [1, -1]).ravel()

    def diagonal(self, determinants: Determinants) -> Array:
        result = np.empty(len(determinants), complex)
        levels = np.ascontiguousarray(np.einsum("kii->ki", self.hops))
        ket, bra = self.local.ket + self.constant, self.local.bra
        model = self.kinds, levels, sea(self.core), ket, bra
        bands = thread_pool.bands(0, len(determinants), BAND)
        thread_pool.each(
            lambda band: loops().diagonal(determinants.rows[band], *model, result[band]), bands
        )
        return result

    def shifted(self, constant: complex) -> "DeterminantGenerator":
        return attrs.evolve(self, constant=constant)

    def excitation_energies(self, determinants: Determinants) -> Array:
        modes = np.arange(self.hops.shape[1])
        signs = (modes >= self.core) * (-1.0) ** modes  # a hole's energy counts from the sea
        silent = attrs.evolve(self.local, ket=0 * self.local.ket, bra=0 * self.local.bra)
        hops = abs(self.hops) * signs + 0j
        return DeterminantGenerator(self.kinds, hops, silent, self.core).diagonal(determinants).real

    def matrix(
        self,
        resources: Resources,
        basis: Determinants,
        importance: Array | None = None,
        unit: float = 0.0,
    ) -> CodedMatrix:
        return self.between(resources, basis, basis)

    def between(
        self, resources: Resources, basis: Determinants, source: Determinants
    ) -> CodedMatrix:
        """The matrix with the rows `basis` and the columns `source`."""
        found = connections(resources, basis, source, self.excitations, self.core, np.zeros(0))
        return CodedMatrix(resources, basis, *found[:2])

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
        candidates = Candidates(resources, basis, self.excitations, least)
        resources.make_room(len(basis))
        new, pulls = candidates.determinants, candidates.pulls(self.values(outward=True), vectors)
        gaps, weights, first = self.diagonal(new) - energy, np.zeros(len(new)), None
        for pull, z in zip(pulls, frequencies, strict=True):
            amplitudes = -pull / (np.minimum(abs(gaps - z), abs(gaps)) + threshold.softness)
            weights += abs(amplitudes) ** 2
            first = amplitudes if first is None else first
        assert first is not None
        importance = threshold.importance(weights, gaps)
        joins = importance >= 1
        found = new.rows[joins], importance[joins], first[joins]
        del candidates, new, pulls
        parts = zip(*resources.communicator_for(len(basis)).gather(found), strict=True)
        rows, importance, amplitudes = map(np.concatenate, parts)
        return Selection(Determinants.listed(rows, basis.group), importance, amplitudes)


def local_generator(operator: Operator, flavours: int) -> DeterminantGenerator:
    """An operator of the atom alone, on the ket."""
    hops = np.zeros((1, 1, 1), complex)
    return DeterminantGenerator(np.zeros(flavours, np.int64), hops, Local.of(operator, flavours), 2)
