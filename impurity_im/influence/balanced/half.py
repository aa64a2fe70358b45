"""Half of the flavours, each with its modes, and the generator that couples the two.

For each flavour, with Q₊ = l† + r and Q₋ = l − r†,

    L = α†Aα + β†A*β − i [Q₊ (C·α) + α†·(B₁ l + B₂ r†) + (C*·β) Q₋ + (B₂* l† − B₁* r)·β†].

The modes stand before the impurity in the Jordan-Wigner order.
"""

import functools
from collections.abc import Sequence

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
        from .assembly import assemble

        kept, size = self.half.occupations, len(self.occupation)
        by_child = np.argsort(kept.child, kind="stable")
        every = np.arange(len(kept.cost) + 1)
        arguments = (
            (self.occupation, self.impurity, self.index),
            (kept.parent, kept.child, kept.mode, kept.sign, kept.parity),
            (
                np.searchsorted(kept.parent, every),
                np.searchsorted(kept.child[by_child], every),
                by_child,
            ),
            self.half.terms,
            int(np.bincount(kept.child, minlength=1).max()),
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
        for start, end in zip(self.starts[1:-1], self.starts[2:], strict=True):
            matrix.indices[matrix.indptr[start] : matrix.indptr[end]] -= start
        return matrix


class Half:
    """The occupations of some flavours' modes, times the 4^flavours states of their impurity."""

    def __init__(self, flavours: Sequence[Modes], budget: int) -> None:
        self.flavours = flavours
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

    def _ladder(self, a: int) -> tuple[Array, Array, Array]:
        """The bits that l and r flip, and for each row the entry of (l, r) and of (l†, r†)."""
        modes = 2 * len(self.flavours)
        (flipped_l, l), (flipped_r, r) = (act(((ANNIHILATE, 2 * a + k),), modes) for k in (0, 1))
        masks = np.array([flipped_l[0], flipped_r[0]])
        return masks, np.array([l[flipped_l], r[flipped_r]]), np.array([l, r])

    def coupling(self, a: int, C: Array, markov: Array) -> tuple[Array, Array, Array, Array]:
        """The terms of flavour `a` that hold C, which are also those that carry a current.

        Gives the bits that l and r flip; for each mode and each of those two, the entries that
        absorb the mode; and the Markov term's diagonal and its entries that flip both.
        """
        masks, (l, r), (l_dag, r_dag) = self._ladder(a)
        # β passes Q₋ to reach the order of Q₊ α, which gives the sign.
        absorb = np.concatenate(
            [-1j * C[:, None, None] * [l_dag, r], 1j * C.conj()[:, None, None] * [l, -r_dag]]
        )
        # −Q₊ (D₁ l + D₂ r†) − Q₋ (D₂* l† − D₁* r): loss at 2 Re D₁, gain at 2 Re D₂, and a shift.
        loss, gain = markov
        diagonal = (
            -loss * l_dag**2 - gain * r**2 - gain.conjugate() * l**2 - loss.conjugate() * r_dag**2
        )
        after_l = np.arange(self.states) ^ masks[0]
        both = 2 * loss.real * l * r[after_l] - 2 * gain.real * l_dag * r_dag[after_l]
        return masks, absorb, diagonal, both

    @functools.cached_property
    def terms(self) -> tuple[Array, Array, Array, Array, Array, Array]:
        """A; by mode, the masks and the entries that absorb and emit it; the Markov terms."""
        nothing = np.zeros((0, 2, self.states), complex)
        blocks = [np.zeros((0, 0), complex)]
        masks = [np.zeros((0, 2), int)]
        absorbs = [nothing]
        emits = [nothing]
        markov_masks, markov = [0], [np.zeros(self.states, complex)]
        for a, modes in enumerate(self.flavours):
            pair, absorb, diagonal, both = self.coupling(
                a, modes.C.sum(axis=0), modes.markov.sum(axis=0)
            )
            _, (l, r), (l_dag, r_dag) = self._ladder(a)
            blocks += [modes.A, modes.A.conj()]
            masks.append(np.tile(pair, (len(absorb), 1)))
            absorbs.append(absorb)
            emits.append(-1j * modes.B[:, :, None] * [l, r_dag])
            emits.append(1j * modes.B.conj()[:, ::-1, None] * [l_dag, -r])
            markov[0] = markov[0] + diagonal
            markov_masks.append(pair.sum())
            markov.append(both)
        return (
            np.ascontiguousarray(la.block_diag(*blocks)),
            np.concatenate(masks),
            np.concatenate(absorbs),
            np.concatenate(emits),
            np.array(markov_masks),
            np.array(markov),
        )
