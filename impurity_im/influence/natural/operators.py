"""Operators on the kept states: hops within each flavour, and the atom's terms."""

import functools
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
        words = np.full((len(terms), max((len(word) for word, _ in terms), default=1)), -1)
        touched, needed = np.zeros((2, len(terms)), np.int64)
        for w, (word, _) in enumerate(terms):
            words[w, : len(word)] = [bit for _, bit in word]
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


@attrs.frozen(eq=False, slots=False)
class Generator:
    """Σ_a c†_a hops[kinds[a]] c_a + local + constant. Entries below `least` are left out."""

    kinds: Array
    hops: Array
    local: Local
    core: int
    constant: complex = 0.0
    least: float = 0.0

    @functools.cached_property
    def moves(self) -> Moves:
        size = self.hops.shape[1]
        strength = abs(self.hops).swapaxes(1, 2) ** 2 * (1 - np.eye(size))
        levels = np.r_[self.least**2, strength.max() * 0.5 ** np.arange(24, -1, -1)]
        linked = strength > levels[:, None, None, None]
        linked[0] |= linked[0].swapaxes(1, 2)
        bits = np.uint64(1) << np.arange(size, dtype=np.uint64)
        local = self.local
        return Moves(
            self.kinds,
            levels,
            (linked.any(axis=2) | linked.any(axis=3)).astype(np.uint64) @ bits,
            linked.astype(np.uint64) @ bits,
            local.words,
            local.touched,
            local.needed,
            abs(local.values) ** 2,
            len(self.kinds) * size**2 // 4 + len(local.words) + 4,
        )

    @property
    def is_real(self) -> bool:
        """Whether the atom's terms are. The matrix is then symmetric."""
        return not self.local.values.imag.any()

    def values(self, *, outward: bool = False) -> Array:
        """By code, ⟨i|H|j⟩ for the move from i to j, or with `outward`, ⟨j|H|i⟩.

        For the first, `local` must be Hermitian, or else the adjoint of what is meant.
        """
        if outward:
            table = np.r_[self.hops.swapaxes(1, 2).ravel(), self.local.values]
        else:
            table = np.r_[self.hops.ravel(), self.local.values.conj()]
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
