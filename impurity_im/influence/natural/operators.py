"""Operators on the kept states: hops within each flavour, and the atom's terms."""

import functools
import itertools
from collections.abc import Sequence

import attrs
import numpy as np

from ...channels.operators import ANNIHILATE, Operator, Word, sparse_matrix, terms_of
from ...core.checks import Array
from ...runtime import crew
from .states import BAND, States, loops, sea
from .tables import Moves


@attrs.frozen(eq=False)
class Local:
    """An operator of the atom, as `Moves` takes it: a diagonal on each side, and words."""

    ket: Array
    bra: Array
    words: Array
    touched: Array
    needed: Array
    values: Array

    @classmethod
    def of(cls, operator: Operator, flavours: int, on_bra: int = 0) -> "Local":
        """The operator on the ket, plus `on_bra` times the same on the bra.

        The bra's modes obey c |1⟩ = c̃ |1⟩ and c† |1⟩ = −c̃† |1⟩, where |1⟩ is the identity. So a
        word acts there in reverse.
        """
        terms: list[tuple[Word, complex]] = []  # of (kind, local bit), in the order of acting
        for word, value in terms_of(operator).items():
            created, removed = ([a for kind, a in word if kind == k] for k in (0, 1))
            if created != removed:
                terms.append((tuple((kind, 2 * a) for kind, a in reversed(word)), value))
                sign = on_bra * (-1) ** (len(word) // 2 + len(created))
                if on_bra:
                    terms.append((tuple((kind, 2 * a + 1) for kind, a in word), sign * value))
        words = np.full((len(terms), max([2, *(len(word) for word, _ in terms)])), -1)
        touched, needed = np.zeros((2, len(terms)), np.int64)
        for w, (word, _) in enumerate(terms):
            words[w, : len(word)] = [64 * (bit >> 1) + (bit & 1) for _, bit in word]
            for bit, kind in {bit: kind for kind, bit in reversed(word)}.items():
                touched[w] |= 1 << bit
                needed[w] |= (kind == ANNIHILATE) << bit
        diagonal = sparse_matrix(operator, flavours).diagonal()
        values = np.array([value for _, value in terms], complex)
        return cls(diagonal, on_bra * diagonal, words, touched, needed, values)


def stacked(matrices: Sequence[Array]) -> Array:
    """Padded with zeros to one shape."""
    stack = np.zeros((len(matrices), *np.max([x.shape for x in matrices], axis=0)), complex)
    for target, matrix in zip(stack, matrices, strict=True):
        target[: matrix.shape[0], : matrix.shape[1]] = matrix
    return stack


@attrs.frozen(eq=False)
class Links:
    """Hops between a flavour's d and the modes of another, whose bath it shares.

    They are words, as in `Moves`. Their values are at `there` in the frames' stacked links, and
    those of the hops back are at `back`.
    """

    words: Array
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
            if a != b and links[kinds[b], 4 * j : 4 * j + 4].any()
            for way, side, p in itertools.product(
                range(2), range(sides), np.flatnonzero(present[kinds[b]])
            )
        ]
        b, a, j, way, side, p = np.array(hops, np.int64).reshape(-1, 6).T
        local, mode = 64 * a + side, 64 * b + p
        words = np.where(way, [local, mode], [mode, local]).T
        touched = 1 << (2 * a + side)
        far = np.column_stack([b, 1 << p, (1 - way) << p]).astype(np.uint64)
        there, back = ((kinds[b], 4 * j + 2 * x + side, p) for x in (way, 1 - way))
        return cls(words, touched, touched * way, far, there, back)


@attrs.frozen(eq=False, slots=False)
class Generator:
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
    def _words(self) -> tuple[Array, Array]:
        """The values of all words, and of their adjoints."""
        there, back = self.local.values, self.local.values.conj()
        if self.links is None:
            return there, back
        return np.r_[there, self.link_values[self.links.there]], np.r_[
            back, self.link_values[self.links.back]
        ]

    @functools.cached_property
    def moves(self) -> Moves:
        size = self.hops.shape[1]
        strength = abs(self.hops).swapaxes(1, 2) ** 2 * (1 - np.eye(size))
        levels = np.r_[self.least**2, strength.max() * 0.5 ** np.arange(24, -1, -1)]
        linked = strength > levels[:, None, None, None]
        linked[0] |= linked[0].swapaxes(1, 2)
        bits = np.uint64(1) << np.arange(size, dtype=np.uint64)
        local, sizes = self.local, np.maximum(*map(abs, self._words))
        words, touched, needed = local.words, local.touched, local.needed
        far = np.zeros((len(words), 3), np.uint64)
        if (links := self.links) is not None:
            padded = np.pad(links.words, [(0, 0), (0, words.shape[1] - 2)], constant_values=-1)
            words, far = np.vstack([words, padded]), np.vstack([far, links.far])
            touched, needed = np.r_[touched, links.touched], np.r_[needed, links.needed]
        return Moves(
            self.kinds,
            levels,
            (linked.any(axis=2) | linked.any(axis=3)).astype(np.uint64) @ bits,
            linked.astype(np.uint64) @ bits,
            words,
            touched,
            needed,
            far,
            np.where(sizes >= self.least, sizes**2, -1.0),
            len(self.kinds) * size**2 // 4 + len(words) + 4,
        )

    @property
    def is_real(self) -> bool:
        """Whether the atom's terms are. The matrix is then symmetric."""
        return np.array_equal(*self._words)

    def values(self, *, outward: bool = False) -> Array:
        """By code, ⟨i|H|j⟩ for the move from i to j, or with `outward`, ⟨j|H|i⟩.

        For the first, `local` must be Hermitian, or else the adjoint of what is meant.
        """
        if outward:
            table = np.r_[self.hops.swapaxes(1, 2).ravel(), self._words[0]]
        else:
            table = np.r_[self.hops.ravel(), self._words[1]]
        return np.outer(np.r_[table, 0], [1, -1]).ravel()

    def diagonal(self, states: States) -> Array:
        result = np.empty(len(states), complex)
        levels = np.ascontiguousarray(np.einsum("kii->ki", self.hops))
        ket, bra = self.local.ket + self.constant, self.local.bra
        model = self.kinds, levels, sea(self.core), ket, bra
        bands = crew.bands(0, len(states), BAND)
        crew.each(lambda band: loops().diagonal(states.rows[band], *model, result[band]), bands)
        return result


def excitation_energies(generator: Generator, states: States) -> Array:
    """The sum of the sizes of the excited modes' energies, without the core's."""
    modes = np.arange(generator.hops.shape[1])
    signs = (modes >= generator.core) * (-1.0) ** modes  # a hole's energy counts from the sea
    silent = attrs.evolve(generator.local, ket=0 * generator.local.ket, bra=0 * generator.local.bra)
    hops = abs(generator.hops) * signs + 0j
    return Generator(generator.kinds, hops, silent, generator.core).diagonal(states).real


def local_generator(operator: Operator, flavours: int) -> Generator:
    """An operator of the atom alone, on the ket."""
    hops = np.zeros((1, 1, 1), complex)
    return Generator(np.zeros(flavours, np.int64), hops, Local.of(operator, flavours), 2)
