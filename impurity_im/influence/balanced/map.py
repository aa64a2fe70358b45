"""The balanced generator of all flavours, truncated jointly, as a linear map."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ... import memory
from ...baths.kernel import Kernel
from ...channels.drive import Drive
from ...channels.operators import n, sparse_matrix
from ...channels.superspace import flavour_order, superspace
from ...checks import Array
from ...numerics.faber import Exponential, Recurrence, ritz_values
from ...numerics.krylov import Vector
from ...parallel import Team
from ...propagators.layout import LANES, Diagonal
from ..maps import Charge, LinearMap, Probe, Sector, Setting
from ..scales import Window
from .half import Half
from .modes import COST_UNIT, Modes, cost_of
from .occupations import count_amplitudes, count_occupations, histogram
from .staircase import Staircase, masks_of

_WORK_VECTORS = 3  # of the Faber recurrence
NO_MODES = Modes(
    *(np.zeros(shape, complex) for shape in ((0, 0), (0, 2), (0, 0), (0, 2))),
    *np.zeros((2, 0), int),
)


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
        self.setting, self.kernels, self.modes, self.window = setting, kernels, modes, window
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

    def spare_vectors(self, charges: Sequence[Charge], needed: int) -> int:
        amplitudes, ranks = max(map(self.amplitudes, charges)), self.setting.team.size
        vector = 16 * amplitudes / ranks * (1 if ranks == 1 else 1.2)  # with the exchange's buffers
        # Measured: an occupation's links, its row of the index, and its rows of the matrix.
        tables = sum(
            count_occupations([self._histograms[a] for a in half]) * (900 + 10 * 4 ** len(half))
            for half in self._flavours
        )
        fixed = tables * len(charges) + 2500 * 4**self.setting.flavours + _WORK_VECTORS * vector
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

    def sector(self, charge: Charge, generator: sp.sparray) -> "BalancedSector":
        setting, charge = self.setting, self.setting.lattice.label(charge)
        if charge not in self._staircases:
            # Of the sectors of Green's functions and coherences, one is held at a time.
            self._staircases = {q: held for q, held in self._staircases.items() if not any(q)}
            self._staircases[charge] = Staircase(
                self.halves,
                self.order,
                setting.lattice,
                np.array(charge),
                self.budget,
                setting.team,
                setting.kernels(),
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


class BalancedSector(Sector):
    def __init__(
        self, owner: BalancedMap, stairs: Staircase, charge: Charge, generator: sp.sparray
    ) -> None:
        self._map, self._stairs, self._charge, self._generator = owner, stairs, charge, generator
        self.space, self.amplitudes = stairs.kernels.space, stairs.amplitudes
        impurity = superspace(owner.setting.flavours)
        self.states = np.flatnonzero(
            (owner.setting.lattice.reduce(impurity.charges) == charge).all(axis=1)
        )
        self._vacuum = stairs.locate(0, 0, self.states)
        self._tolerance = float(np.clip(1e-4 * owner.accuracy, 1e-11, 1e-7))
        self._recurrences: dict[bool, Recurrence] = {}

    @functools.cached_property
    def probe(self) -> Probe:  # type: ignore[override]
        readings = [(np.array([at]), np.ones(1)) for at in self._vacuum]
        if not any(self._charge):
            readings += self._map.current_readings(self._stairs)
        positions = np.unique(np.concatenate([at[at >= 0] for at, _ in readings]))
        weights = np.zeros((len(readings), len(positions)), complex)
        for row, (at, weight) in zip(weights, readings, strict=True):
            np.add.at(row, np.searchsorted(positions, at[at >= 0]), weight[at >= 0])
        return Probe(self.space.xp.asarray(weights), self.space.xp.asarray(positions))

    def prepare(self, impurity: Array) -> Vector:
        xp, held = self.space.xp, self._vacuum >= 0
        vector = xp.zeros(self._stairs.size, complex)
        vector[xp.asarray(self._vacuum[held])] = xp.asarray(impurity[self.states[held]] + 0j)
        return vector

    covector = prepare

    def apply(self, superoperator: sp.sparray, vector: Vector, source: Any) -> Vector:
        return self._stairs.map_from(source._stairs, superoperator, vector)

    def adopt(self, vector: Vector, source: Any) -> Vector | None:
        if not isinstance(source, BalancedSector) or source._map.budget > self._map.budget:
            return None
        return self.apply(sp.eye_array(self._generator.shape[0]), vector, source)

    def regrouped(self, vector: Vector, groups: int) -> Vector:
        return self._stairs.regrouped(vector, groups)

    def noise(self) -> Vector:
        def phase(row: Array, column: Array) -> Array:
            mixed = (row * 2654435761 + column * 40503 + 1) % 1000003
            return _PHASES[mixed * (mixed + row) % 1000003 % len(_PHASES)]

        return self.space.xp.asarray(self._stairs.filled(phase))

    @functools.cached_property
    def _edge(self) -> tuple[float, Any, Any]:
        """The damping is row_edge × column_edge − its value in the vacuum."""
        stairs, place = self._stairs, self._stairs.kernels.place
        vacuum = self._map.absorption * math.exp(-COST_UNIT * self._map.budget)
        rows = vacuum * np.exp(COST_UNIT * stairs.left.cost[stairs.mine])
        return (
            vacuum,
            place(rows),
            place(np.exp(COST_UNIT * np.pad(stairs.right.cost, (0, LANES))) + 0j),
        )

    def _family(self, terms: Sequence[sp.sparray], transposed: bool) -> Any:
        """A function from coefficients to the recurrence under L_imp = Σ coefficient × term."""
        stairs, kernels = self._stairs, self._stairs.kernels
        masks = np.unique(np.concatenate([[0], *map(masks_of, terms)]))
        tables = np.array([stairs.tables(term.T if transposed else term, masks) for term in terms])
        flips = stairs.flips(abs(tables[:, 1:]).sum(axis=0) + 0j, masks[1:], stairs)
        along_rows, along_columns = stairs.sweeps(transposed)
        vacuum, *edges = self._edge

        def member(coefficients: Array) -> Recurrence:
            table = np.tensordot(coefficients, tables, 1)
            diagonal = Diagonal(
                kernels.place(table[0] + vacuum), stairs.row_state, stairs.column_state, *edges
            )
            off_diagonal = flips._replace(tables=kernels.place(table[1:]))

            def recurrence(
                x: Vector,
                y: Vector,
                scale: float,
                shift: complex,
                keep: float,
                total: Vector,
                weight: complex,
            ) -> None:
                arguments = (
                    along_rows,
                    stairs.rows,
                    diagonal,
                    x,
                    y,
                    total,
                    scale,
                    shift,
                    keep,
                    weight,
                )
                along_columns(stairs.rows, x, y, scale, lambda: kernels.sweep_rows(*arguments))
                if len(masks) > 1:
                    kernels.add_flips(
                        stairs.threads, off_diagonal, stairs.rows, stairs.rows, x, y, scale
                    )

            return recurrence

        return member

    def recurrence(self, transposed: bool = False) -> Recurrence:
        if transposed not in self._recurrences:
            self._recurrences[transposed] = self._family([self._generator], transposed)(np.ones(1))
        return self._recurrences[transposed]

    @functools.cached_property
    def _exponential(self) -> Exponential:
        # Green's functions evolve left vectors only, so their sectors need no second matrix.
        recurrence = self.recurrence(transposed=any(self._charge))
        return Exponential(
            self.space, ritz_values(self.space, recurrence, self.noise()), self._tolerance
        )

    @property
    def sample_step(self) -> float:  # type: ignore[override]
        points = self._exponential.points
        fastest = max(abs(points.imag).max(), np.sqrt(abs(points).max() * self._map.window.width))
        return 1 / max(fastest, 2 * self._map.window.width)

    @property
    def period(self) -> float:  # type: ignore[override]
        return 6 / self._map.window.width

    def advance(
        self, vector: Vector, times: Array, probe: Probe, *, transposed: bool = False
    ) -> tuple[Vector, Array]:
        return self._exponential.advance(self.recurrence(transposed), vector, times, probe)

    def relax(self, vector: Vector) -> Vector:
        return self._exponential.filter(self.recurrence(), vector, self.period)

    def drive(self, vector: Vector, times: Array, drive: Drive) -> Array:
        impurity = superspace(self._map.setting.flavours)
        member = self._family(drive.terms(impurity), transposed=False)
        points = [ritz_values(self.space, member(row), self.noise()) for row in drive.extremes]
        exponential = Exponential(self.space, np.concatenate(points), self._tolerance / 10)
        width = self._map.window.width
        frequency = 2 * width + max(map(_spread, drive.samples))
        error_rate = np.clip(10 * self._map.cut, 0.2 * self._map.accuracy, 10 * self._map.accuracy)
        error_rate *= max(min(self._map.weakest_rate, width), 1 / times[-1])
        readings, now = [], 0.0
        for time in times:
            for duration, coefficients in drive.schedule(now, time, frequency, error_rate):
                vector, _ = exponential.advance(member(coefficients), vector, np.array([duration]))
            readings.append(self.read(vector))
            now = time
        return np.array(readings)


_PHASES = np.exp(2j * np.pi * np.arange(251) / 251)


def _spread(moment: Any) -> float:
    energies = la.eigvalsh(moment.hamiltonian.matrix())
    return float(energies[-1] - energies[0])
