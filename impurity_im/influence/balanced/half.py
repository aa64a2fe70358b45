"""Half of the flavours, each with its modes, and the generator that couples the two.

For each flavour, with Q₊ = l† + r and Q₋ = l − r†,

    L = α†Aα + β†A*β − i [Q₊ (C·α) + α†·(B₁ l + B₂ r†) + (C*·β) Q₋ + (B₂* l† − B₁* r)·β†].

Flavours that share a bath share its modes, and each has its own B and C. The modes stand
before the impurity in the Jordan-Wigner order.

See docs/theory/balanced.md, Eq. (2).
"""

import functools
from collections.abc import Sequence
from typing import TypeAlias

import attrs
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ...channels.operators import ANNIHILATE, act
from ...channels.superspace import CHARGE
from ...core.checks import Array
from ...numerics.lattice import unique_rows
from .modes import Modes
from .occupations import list_occupations

# A; by mode, the masks and the entries that absorb and emit it; the Markov terms.
Terms: TypeAlias = tuple[Array, Array, Array, Array, Array, Array]


@attrs.frozen(eq=False)
class Side:
    """The states (occupation, impurity) that are the rows, or the columns, of a sector.

    Class k, the states `starts[k]` to `starts[k + 1]`, pairs with class k of the other side. It
    is sorted by cost. `index[occupation, impurity]` is a state's number, or −1.
    """

    half: "Half"
    occupation: Array
    impurity: Array
    starts: Array
    index: Array

    @functools.cached_property
    def cost(self) -> Array:
        return self.half.occupations.cost[self.occupation]

    @functools.cached_property
    def group(self) -> Array:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def generator(self, transposed: bool) -> sp.csr_array:
        """With sorted columns, which count from the start of their class."""
        return self._by_class(self.assembled(self.half.terms, transposed))

    def generators(
        self, others: Sequence[Sequence[Modes]], transposed: bool
    ) -> tuple[sp.csr_array, Array]:
        """The same with room for the terms of `others` of the half's modes, and their entries."""
        every = [self.half.terms, *map(self.half.terms_of, others)]
        matrices = [self.assembled(x, transposed) for x in every]
        pattern = sum(map(abs, matrices[1:]), abs(matrices[0]))
        pattern.sort_indices()

        def keys(matrix: sp.csr_array) -> Array:
            return np.asarray(matrix.tocoo().row * np.int64(matrix.shape[0]) + matrix.indices)

        values, places = np.zeros((len(matrices), pattern.nnz), complex), keys(pattern)
        for row, matrix in zip(values, matrices, strict=True):
            np.add.at(row, np.searchsorted(places, keys(matrix)), matrix.data)
        whole = sp.csr_array((values[0], pattern.indices, pattern.indptr), pattern.shape)
        return self._by_class(whole), values[1:]

    def _by_class(self, matrix: sp.csr_array) -> sp.csr_array:
        for start, end in zip(self.starts[1:-1], self.starts[2:], strict=True):
            matrix.indices[matrix.indptr[start] : matrix.indptr[end]] -= start
        return matrix

    def assembled(self, terms: Terms, transposed: bool = False) -> sp.csr_array:
        """The matrix of these terms, with sorted columns. Equal ones are not summed."""
        from .assembly import assemble

        kept, size = self.half.occupations, len(self.occupation)
        by_child = np.argsort(kept.child, kind="stable")
        every = np.arange(len(kept.cost) + 1)
        (modes, flips), markov = terms[1].shape, len(terms[4])
        particles = int(np.bincount(kept.child, minlength=1).max())
        most = flips * (modes + particles) + markov + modes * particles + 1  # entries of a row
        arguments = (
            (self.occupation, self.impurity, self.index),
            (kept.parent, kept.child, kept.mode, kept.sign, kept.parity),
            (
                np.searchsorted(kept.parent, every),
                np.searchsorted(kept.child[by_child], every),
                by_child,
            ),
            terms,
            (np.empty(most, np.int32), np.empty(most, complex)),
        )
        pointers = np.zeros(size + 1, np.int32)
        assemble(*arguments, pointers, np.empty(0, np.int32), np.empty(0, complex))
        indices = np.empty(pointers[-1], np.int32)
        values = np.empty(pointers[-1], complex)
        assemble(*arguments, pointers, indices, values)
        matrix = sp.csr_array((values, indices, pointers), (size, size))
        if transposed:
            matrix = matrix.T.tocsr()
        matrix.sort_indices()
        return matrix


class Half:
    """The occupations of some flavours' modes, times the 4^flavours states of their impurity."""

    def __init__(
        self, flavours: Sequence[Modes], groups: Sequence[Sequence[int]], budget: int
    ) -> None:
        """The flavours `groups[a]` share the modes of flavour a."""
        self.flavours, self.groups = flavours, groups
        self.states = 4 ** len(flavours)
        self.occupations = list_occupations(flavours, budget)
        shifts = 2 * np.arange(len(flavours))[::-1]
        own = CHARGE[(np.arange(self.states)[:, None] >> shifts) & 3]
        kinds, self._kind = unique_rows(self.occupations.charge)
        self.charges = kinds[:, None] + own  # (kinds of occupation, impurity states, flavours)
        self.least_cost = self.occupations.cost[np.unique(self._kind, return_index=True)[1]]

    def side(self, group: Array, most: Array) -> Side:
        """The states of class `group[kind, impurity]` ≥ 0 that cost at most `most[class]`."""
        allowed = np.r_[most, -1][group]
        chosen = (
            self.occupations.cost.astype(np.int32)[:, None] <= allowed.astype(np.int32)[self._kind]
        )
        occupation, impurity = np.nonzero(chosen)
        classes = group[self._kind[occupation], impurity]
        order = np.argsort(classes, kind="stable")
        index = np.full(chosen.shape, -1, np.int32)
        index[occupation[order], impurity[order]] = np.arange(len(order))
        starts = np.searchsorted(classes[order], np.arange(len(most) + 1))
        return Side(self, occupation[order], impurity[order], starts, index)

    def _ladders(self, a: int) -> tuple[Array, Array, Array]:
        """The bits that l and r flip, and for each row the entry of (l, r) and of (l†, r†).

        Each has the shape (flavours of the group, 2, ...).
        """
        modes = 2 * len(self.flavours)
        acts = [[act(((ANNIHILATE, 2 * b + k),), modes) for k in (0, 1)] for b in self.groups[a]]
        flipped, signs = np.moveaxis(np.array(acts), 2, 0)
        return flipped[..., 0], np.take_along_axis(signs, flipped, -1), signs

    def coupling(self, a: int, C: Array, markov: Array) -> tuple[Array, Array, dict[int, Array]]:
        """The terms of flavour `a`'s modes that hold C, which are also those that carry a current.

        Gives the bits that each l and r flips; for each mode and each of those, the entries that
        absorb the mode; and the Markov term's entries, by the bits that they flip.
        """
        masks, plus, minus = self._charges(a)
        # β passes Q₋ to reach the order of Q₊ α, which gives the sign.
        absorb = np.concatenate(
            [-1j * C.T[..., None, None] * plus, 1j * C.T.conj()[..., None, None] * minus]
        )
        # −Q₊ (D₁ l + D₂ r†) − Q₋ (D₂* l† − D₁* r): loss at 2 Re D₁, gain at 2 Re D₂, and a shift.
        sources = self._sources(a, markov)
        terms: dict[int, Array] = {}
        for b, x, c, y in np.ndindex(*masks.shape * 2):
            after, mask = np.arange(self.states) ^ masks[b, x], int(masks[b, x] ^ masks[c, y])
            first, second = sources[:, b, c, y][:, after]
            terms[mask] = terms.get(mask, 0) - plus[b, x] * first - minus[b, x] * second
        return masks.ravel(), absorb.reshape(len(absorb), masks.size, self.states), terms

    def _charges(self, a: int) -> tuple[Array, Array, Array]:
        """The masks, and the two parts of Q₊ and of Q₋."""
        masks, down, up = self._ladders(a)
        plus, minus = np.stack([up[:, 0], down[:, 1]], 1), np.stack([down[:, 0], -up[:, 1]], 1)
        return masks, plus, minus

    def _sources(self, a: int, B: Array) -> Array:
        """B₁ l + B₂ r† and B₂* l† − B₁* r, as (2, rows of B, flavours, 2, states)."""
        _, plus, minus = self._charges(a)
        B = B.reshape(len(B), 2, len(plus)).swapaxes(1, 2)[..., None] * np.array([[1], [-1]])
        return np.array([B * minus, -B.conj()[:, :, ::-1] * plus])

    @functools.cached_property
    def terms(self) -> Terms:
        return self.terms_of(self.flavours)

    def terms_of(self, flavours: Sequence[Modes]) -> Terms:
        """For modes that stand in for the half's own."""
        A = la.block_diag(np.zeros((0, 0)), *(x for m in flavours for x in (m.A, m.A.conj())))
        masks = np.zeros((len(A), 2 * max(map(len, self.groups), default=1)), int)
        absorbs, emits = np.zeros((2, *masks.shape, self.states), complex)
        markov, first = {0: np.zeros(self.states, complex)}, 0
        for a, modes in enumerate(flavours):
            bits, absorb, terms = self.coupling(a, modes.C.sum(axis=0), modes.markov.sum(axis=0))
            own = slice(first, first := first + len(absorb)), slice(len(bits))
            alpha, beta = self._sources(a, modes.B)
            masks[own], absorbs[own] = bits, absorb
            emits[own] = np.concatenate([-1j * alpha, 1j * beta]).reshape(absorb.shape)
            for mask, entries in terms.items():
                markov[mask] = markov.get(mask, 0) + entries
        tables = np.array(list(markov)), np.array(list(markov.values()))
        return np.ascontiguousarray(A, complex), masks, absorbs, emits, *tables
