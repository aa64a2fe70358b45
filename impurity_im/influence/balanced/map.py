"""The balanced generator of all flavours, truncated jointly, as a linear map."""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ... import memory
from ...baths.kernel import Kernel
from ...channels.operators import n, sparse_matrix
from ...channels.superspace import flavour_order, superspace, superspace_bytes
from ...checks import Array
from ...parallel import Team
from ..maps import Charge, LinearMap, Setting
from ..scales import Window
from .half import Half
from .modes import NO_MODES, Modes, cost_of
from .occupations import count_amplitudes, count_occupations, histogram
from .sector import BalancedSector
from .shape import Shape
from .staircase import Staircase

_WORK_VECTORS = 3  # of the Faber recurrence


class BalancedMap(LinearMap):
    """Keeps an occupation if the product of its modes' weights, over all flavours, reaches `cut`.

    An occupation of weight w is damped at the rate `absorption` × cut / w. That removes the weak
    unstable modes of the truncation. The vacuum is never damped, so the trace is kept.
    """

    has_currents = True

    def __init__(
        self,
        setting: Setting,
        kernels: Sequence[Kernel | None],
        modes: Sequence[Modes],
        window: Window,
        cut: float,
        absorption: float,
    ) -> None:
        self.setting = setting
        self.kernels = kernels
        self.modes = modes
        self.window = window
        self.cut, self.absorption = cut, absorption
        self.accuracy = setting.tol
        self.budget = int(cost_of(cut))
        self.settings = {
            "builder": "balanced",
            "cut": cut,
            "width": window.width,
            "absorption": absorption,
        }
        self.fingerprint = np.concatenate([[cut, absorption], *(x.B.sum(axis=0) for x in modes)])
        self.order = flavour_order(setting.flavours)
        split = (setting.flavours + 1) // 2
        self._flavours = self.order[:split], self.order[split:]
        self._staircases: dict[Charge, Staircase] = {}
        self._counts: dict[Charge, float] = {}

    def on(self, team: Team) -> "BalancedMap":
        if team is self.setting.team:
            return self
        setting = self.setting.on(team)
        return BalancedMap(
            setting, self.kernels, self.modes, self.window, self.cut, self.absorption
        )

    @functools.cached_property
    def _histograms(self) -> list[dict[int, Array]]:
        counted = {modes: histogram(modes, self.budget) for modes in set(self.modes)}
        return [counted[modes] for modes in self.modes]

    def amplitudes(self, charge: Charge) -> float:
        if charge not in self._counts:
            self._counts[charge] = count_amplitudes(self._histograms, self.setting.lattice, charge)
        return self._counts[charge]

    def _largest_share(self, charge: Charge) -> float:
        """The most amplitudes on one rank. The rows of the left half's vacuum cannot be split."""
        ranks = self.setting.team.size
        if ranks == 1:
            return self.amplitudes(charge)
        empty = histogram(NO_MODES, self.budget)
        histograms = [
            empty if a in self._flavours[0] else x for a, x in enumerate(self._histograms)
        ]
        vacuum = count_amplitudes(histograms, self.setting.lattice, charge)
        return 1.2 * max(self.amplitudes(charge) / ranks, vacuum)  # with the exchange's buffers

    def spare_vectors(self, charges: Sequence[Charge], needed: int) -> int:
        amplitudes = max(map(self.amplitudes, charges))
        ranks = self.setting.team.size
        vector = 16 * max(map(self._largest_share, charges))
        # Measured: an occupation's links, its row of the index, and its rows of the matrix.
        tables = sum(
            count_occupations([self._histograms[a] for a in half]) * (900 + 10 * 4 ** len(half))
            for half in self._flavours
        )
        fixed = (
            tables * len(charges) + superspace_bytes(self.setting.flavours) + _WORK_VECTORS * vector
        )
        memory.require(
            fixed + needed * vector,
            self.setting.memory_limit,
            f"A state of {amplitudes:.3g} amplitudes (cut = {self.cut:.3g})"
            + (f", on each of {ranks} ranks," if ranks > 1 else ""),
            "Ask for a larger tol or cut, raise max_memory, or use more MPI ranks.",
        )
        return int((self.setting.memory_limit - fixed) / max(vector, 1))

    @functools.cached_property
    def halves(self) -> tuple[Half, Half]:
        left, right = ([self.modes[a] for a in half] for half in self._flavours)
        first = Half(left, self.budget)
        return first, first if left == right else Half(right, self.budget)

    def _shape(self, charge: Charge) -> Shape:
        return Shape.of(
            self.halves, self.order, self.setting.lattice, np.array(charge), self.budget
        )

    @functools.cached_property
    def _neutral_shape(self) -> Shape:
        return self._shape((0,) * self.setting.flavours)

    def bands(self, ranks: int) -> Array:
        """How the rows are shared out, which is the same in all sectors."""
        return self._neutral_shape.bands(ranks)

    def sector(self, charge: Charge, generator: sp.sparray) -> BalancedSector:
        team, charge = self.setting.team, self.setting.lattice.label(charge)
        if charge not in self._staircases:
            # Of the sectors of Green's functions and coherences, one is held at a time.
            self._staircases = {q: held for q, held in self._staircases.items() if not any(q)}
            shape = self._shape(charge) if any(charge) else self._neutral_shape
            self._staircases[charge] = Staircase(
                shape, self.bands(team.size), team, self.setting.kernels()
            )
        return BalancedSector(self, self._staircases[charge], charge, generator)

    def current_readings(self, stairs: Staircase) -> list[tuple[Array, Array]]:
        """Positions and weights of ⟨1| n L_lead, for each flavour and each of its leads."""
        space, readings = superspace(self.setting.flavours), []
        right_states = self.halves[1].states
        for a, modes in enumerate(self.modes):
            side = int(a in self._flavours[1])
            half, within = self.halves[side], self._flavours[side].index(a)
            bra = space.vector(sparse_matrix(n(a), space.flavours).toarray())
            state = np.flatnonzero(bra)
            own, shift = (
                (state % right_states, 1) if side else (state // right_states, right_states)
            )
            first = sum(2 * len(other.cost) for other in half.flavours[:within])
            kept = half.occupations
            links = (
                (kept.parent == 0)
                & (kept.mode >= first)
                & (kept.mode < first + 2 * len(modes.cost))
            )
            single = kept.child[links][:, None, None]
            for C, markov in zip(modes.C, modes.markov, strict=True):
                masks, absorb, diagonal, both = half.coupling(within, C, markov)
                flipped = state ^ (shift * masks[:, None])
                positions = [
                    stairs.locate(single * (1 - side), single * side, flipped),
                    stairs.locate(0, 0, state),
                    stairs.locate(0, 0, state ^ (shift * masks.sum())),
                ]
                weights = [absorb[kept.mode[links] - first][..., own], diagonal[own], both[own]]
                readings.append(
                    (
                        np.concatenate([x.ravel() for x in positions]),
                        np.concatenate([(x * bra[state]).ravel() for x in weights]),
                    )
                )
        return readings
