"""The states that one cut keeps: counted, listed by halves, and laid out in staircases.

An occupation n is kept if Π_k σ_k^(n_k) ≥ cut; see docs/theory/balanced.md, Eq. (4).
"""

import functools
from collections.abc import Sequence

import numpy as np

from ...channels.operators import sparse_matrix
from ...channels.rotation import quadratic
from ...channels.superspace import flavour_order, superspace
from ...core.checks import Array
from ...numerics.lattice import ChargeLattice
from ..leads import Place
from ..maps import Charge
from ..meters import Meter
from .half import Half
from .modes import NO_MODES, Modes, cost_of
from .occupations import count_amplitudes, count_occupations, histogram
from .shape import Shape
from .staircase import Staircase


class Basis:
    """Keeps an occupation if the product of its modes' weights, of all flavours, reaches `cut`.

    The first flavour of a `shared` group holds its modes, and no group lies in both halves.
    """

    def __init__(
        self,
        modes: Sequence[Modes],
        shared: Sequence[tuple[int, ...]],
        lattice: ChargeLattice,
        cut: float,
    ) -> None:
        self.modes, self.lattice, self.cut = modes, lattice, cut
        self.budget = int(cost_of(cut))
        self._order = flavour_order(len(modes))
        self._groups = {group[0]: group for group in shared}
        splits = [
            k
            for k in range(len(modes), 0, -1)
            if all(len({a in self._order[:k] for a in group}) == 1 for group in shared)
        ]
        split = min(splits, key=lambda k: abs(2 * k - len(modes)))
        self._flavours = self._order[:split], self._order[split:]
        self._counts: dict[Charge, float] = {}

    @functools.cached_property
    def _histograms(self) -> list[dict[int, Array]]:
        counted = {modes: histogram(modes, self.budget) for modes in set(self.modes)}
        return [counted[modes] for modes in self.modes]

    def amplitudes(self, charge: Charge) -> float:
        if charge not in self._counts:
            self._counts[charge] = count_amplitudes(self._histograms, self.lattice, charge)
        return self._counts[charge]

    def largest_share(self, charge: Charge, ranks: int) -> float:
        """The most amplitudes on one rank. The rows of the left half's vacuum cannot be split."""
        if ranks == 1:
            return self.amplitudes(charge)
        empty = histogram(NO_MODES, self.budget)
        histograms = [
            empty if a in self._flavours[0] else x for a, x in enumerate(self._histograms)
        ]
        vacuum = count_amplitudes(histograms, self.lattice, charge)
        return 1.2 * max(self.amplitudes(charge) / ranks, vacuum)  # with the exchange's buffers

    @property
    def table_bytes(self) -> float:
        """Measured, for a sector: each occupation's links, and its rows of the index and matrix."""
        return sum(
            count_occupations([self._histograms[a] for a in half]) * (900 + 10 * 4 ** len(half))
            for half in self._flavours
        )

    @functools.cached_property
    def halves(self) -> tuple[Half, Half]:
        left, right = (
            (
                [self.modes[a] for a in half],
                [[half.index(b) for b in self._groups.get(a, [a])] for a in half],
            )
            for half in self._flavours
        )
        first = Half(*left, self.budget)
        return first, first if left == right else Half(*right, self.budget)

    def shape(self, charge: Charge) -> Shape:
        return self._shape(charge) if any(charge) else self._neutral_shape

    def _shape(self, charge: Charge) -> Shape:
        return Shape.of(self.halves, self._order, self.lattice, np.array(charge), self.budget)

    @functools.cached_property
    def _neutral_shape(self) -> Shape:
        return self._shape((0,) * len(self.modes))

    def bands(self, ranks: int) -> Array:
        """How the rows are shared out, which is the same in all sectors."""
        return self._neutral_shape.bands(ranks)

    def lead_terms(self, places: Sequence[Place], kind: int) -> tuple[list[Modes], list[Modes]]:
        """For each half, the term of this kind of the leads at these places."""
        left, right = (
            [self.modes[a].term([k for b, k in places if b == a], kind) for a in half]
            for half in self._flavours
        )
        return left, right

    def current_reading(
        self, stairs: Staircase, meter: Meter, couplings: Array, squares: Array
    ) -> tuple[Array, Array]:
        """Positions and weights of ⟨1| n L_lead.

        The weights have a row for each pair of factors, on C and on the Markov term.
        """
        space, right_states = superspace(len(self.modes)), self.halves[1].states
        bra = space.vector(sparse_matrix(quadratic(meter.weights), space.flavours).toarray().T)
        state, positions = np.flatnonzero(bra), [np.zeros(0, int)]
        weights = [np.zeros((len(couplings), 0))]
        for a, lead in meter.contact.places:
            side, modes = int(a in self._flavours[1]), self.modes[a]
            half, within = self.halves[side], self._flavours[side].index(a)
            own, shift = (
                (state % right_states, 1) if side else (state // right_states, right_states)
            )
            kept = half.occupations
            mode = kept.mode - sum(2 * len(other.cost) for other in half.flavours[:within])
            links = (kept.parent == 0) & (mode >= 0) & (mode < 2 * len(modes.cost))
            single = kept.child[links][:, None, None]
            masks, absorb, markov = half.coupling(within, modes.C[lead], modes.markov[lead])
            flipped = state ^ (shift * masks[:, None])
            positions.append(stairs.locate(single * (1 - side), single * side, flipped).ravel())
            plain = absorb[mode[links]][..., own] * bra[state]
            is_alpha = mode[links] < len(modes.cost)  # β is read by the conjugate of C
            factors = np.where(is_alpha, couplings[:, None], couplings[:, None].conj())
            weights.append((factors[..., None, None] * plain).reshape(len(couplings), plain.size))
            positions += [stairs.locate(0, 0, state ^ (shift * mask)) for mask in markov]
            weights += [np.outer(squares, x[own] * bra[state]) for x in markov.values()]
        return np.concatenate(positions), np.hstack(weights)
