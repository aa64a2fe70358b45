"""The steady state and its Green's functions, measured on a linear map.

See docs/theory/measurements.md, Eqs. (1) and (2).
"""

import math

import attrs
import numpy as np

from ..channels.superspace import superspace
from ..channels.symmetry import equivalences
from ..influence.maps import Charge, GibbsMap, LinearMap, Map, Sector
from ..influence.problem import Task, tied
from ..numerics.exponentials import ExponentialSum
from ..numerics.faber import RITZ_STEPS
from ..numerics.krylov import Vector
from ..runtime.parallel import Communicator
from .base import Measurement, Reading
from .correlations import FORCE, RETARDED, Row, correlation_row
from .currents import currents_from
from .gibbs import gibbs_distance, gibbs_greens, gibbs_state
from .greens import GreensFunction
from .keldysh import bath_functions
from .matsubara import matsubara_distance, with_matsubara
from .results import state_distance
from .steady import SteadyState, SteadyStateSearch

_TAIL = 10  # G decays by about e to this power while it is followed, and so does its error


@attrs.frozen(eq=False)
class SteadyStateRun(Measurement[SteadyState]):
    title = "Steady state"
    search: SteadyStateSearch
    _greens: "GreensRun" = attrs.field(
        default=attrs.Factory(lambda self: GreensRun(self.search), takes_self=True)
    )

    @property
    def tasks(self) -> frozenset[Task]:
        evolution = {Task.QUENCH} if self.search.method == "power" else set()
        return frozenset({Task.STEADY_STATE, *evolution})

    def distance(self, one: Reading[SteadyState], other: Reading[SteadyState]) -> float:
        return state_distance(one.result, other.result)

    def duration(self, linear_map: LinearMap) -> float:
        """A Krylov method gets much further than the time that it follows."""
        return Measurement.duration(self, linear_map) / (
            1e3 if self.search.method == "krylov" else 1
        )

    def run(self, linear_map: LinearMap | GibbsMap) -> Reading[SteadyState]:
        if isinstance(linear_map, GibbsMap):
            if not linear_map.meters.can_circulate:
                return gibbs_state(linear_map)
        elif _reads_currents(linear_map) or (
            linear_map.problem.meters is None and linear_map.leads.max() <= 1
        ):
            return self.search.reading(linear_map, *self.search.solve(linear_map))
        found = self._greens.run(linear_map)  # only G tells the leads' currents apart
        evidence = attrs.evolve(
            found.evidence,
            horizon=None,
            undamped=None,
            matsubara_size=None,
            matsubara_own_error=None,
        )
        return Reading(found.result.steady_state, evidence)


def _reads_currents(linear_map: LinearMap) -> bool:
    return linear_map.has_currents and linear_map.meters.are_readable


def _with_currents(greens: GreensFunction, linear_map: Map) -> GreensFunction:
    state = attrs.evolve(greens.steady_state, currents=currents_from(greens, linear_map))
    return attrs.evolve(greens, steady_state=state)


def equilibrium_of(linear_map: Map) -> tuple[float, float]:
    """The β and μ that all baths share, or NaN."""
    pairs = {
        pair for k in linear_map.kernels if k is not None for pair in zip(k.beta, k.mu, strict=True)
    }
    beta, mu = pairs.pop() if len(pairs) == 1 else (math.nan, math.nan)
    return float(beta), float(mu)


@attrs.define(eq=False)
class GreensRun(Measurement[GreensFunction]):
    """Measures G on one map after another. `horizon` is the time that the last one needed."""

    title = "Green's function"
    has_matsubara = True
    search: SteadyStateSearch
    horizon: float = 0.0

    @property
    def tasks(self) -> frozenset[Task]:
        return frozenset({Task.GREENS_FUNCTION})

    def distance(self, one: Reading[GreensFunction], other: Reading[GreensFunction]) -> float:
        fine, coarse, horizon = one.result, other.result, one.evidence.horizon or 0.0
        if fine.is_gibbs:
            return gibbs_distance(fine, coarse)
        times = np.r_[
            np.linspace(0, horizon / 4, 300), np.geomspace(horizon / 4, 1e3 * horizon, 600)
        ]
        change = abs(fine.functions(times) - coarse.functions(times))[:, :FORCE].max()
        return max(float(change), state_distance(fine.steady_state, coarse.steady_state))

    def matsubara_distance(
        self, one: Reading[GreensFunction], other: Reading[GreensFunction]
    ) -> float:
        return matsubara_distance(one.result, other.result)

    def run(self, linear_map: LinearMap | GibbsMap) -> Reading[GreensFunction]:
        if isinstance(linear_map, GibbsMap):
            reading = gibbs_greens(linear_map, self.search.moment)
            if not linear_map.meters.can_circulate:
                return reading
            return Reading(_with_currents(reading.result, linear_map), reading.evidence)
        problem, moment = linear_map.problem, self.search.moment
        flavours, kernels = problem.flavours, linear_map.kernels
        symmetry = equivalences(tied(moment, problem.shared), [id(kernel) for kernel in kernels])
        distinct = sorted({symmetry[a][a] for a in range(flavours)})
        linear_map.spare_vectors(_charges(flavours, distinct[0]), RITZ_STEPS + 6 + 3 * flavours)
        sector, found = self.search.solve(linear_map)
        steady = self.search.reading(linear_map, sector, found)
        rows = dict(
            zip(distinct, self._rows(linear_map, sector, found.vector, distinct), strict=True)
        )
        self.horizon = max(row.horizon for row in rows.values())

        poles = np.concatenate([row.functions.poles for row in rows.values()])
        owner = np.repeat(distinct, [len(row.functions.poles) for row in rows.values()])
        amplitudes = np.zeros((len(poles), 3, flavours, flavours), complex)
        for a, image in enumerate(symmetry):
            amplitudes[owner == image[a], :, a] = rows[image[a]].functions.amplitudes[
                ..., list(image)
            ]
        beta, mu = equilibrium_of(linear_map)
        late = np.exp(poles.imag * 300 / (linear_map.rate or math.inf)) @ abs(
            amplitudes[:, RETARDED]
        ).max(axis=(1, 2))
        undamped = bool(linear_map.rate and late > 0.01)
        greens = GreensFunction(
            steady_state=steady.result,
            functions=ExponentialSum(poles, amplitudes),
            levels=moment.one_body(flavours),
            beta=beta,
            mu=mu,
            disturbance=moment.disturbance(mu) if beta >= 0 else None,
        )
        if math.isnan(beta) or greens.disturbance:
            groups = [problem.group_of(a) for a in range(flavours)]
            greens = attrs.evolve(greens, baths=bath_functions(kernels, groups))
        if not _reads_currents(linear_map):
            greens = _with_currents(greens, linear_map)
        own_error = found.error + max(row.tail for row in rows.values())
        evidence = attrs.evolve(
            steady.evidence, own_error=own_error, horizon=self.horizon, undamped=undamped
        )
        return with_matsubara(Reading(greens, evidence), self.horizon / _TAIL)

    def _rows(
        self, linear_map: LinearMap, steady: Sector, state: Vector, flavours: list[int]
    ) -> list[Row]:
        """Each group of ranks takes some rows, if a group has the memory for one."""
        communicator, count = linear_map.problem.communicator, linear_map.problem.flavours
        generator = superspace(count).generator(self.search.moment)
        groups = min(communicator.size, len(flavours))
        needed = (RITZ_STEPS + 10 + 3 * count) * math.ceil(
            communicator.size / (communicator.size // groups)
        )
        if groups == 1 or linear_map.spare_vectors(_charges(count, flavours[0]) * 2, 0) < needed:
            return [
                correlation_row(linear_map, generator, steady, state, a, self.horizon)
                for a in flavours
            ]
        state = steady.regrouped(state, groups)

        def row(flavour: int, group: Communicator) -> Row:
            own = linear_map.on(group)
            return correlation_row(
                own, generator, own.sector((0,) * count, generator), state, flavour, self.horizon
            )

        return communicator.divide(row, flavours)


def _charges(flavours: int, flavour: int) -> list[Charge]:
    """The sectors of the steady state and of one row of G."""
    return [(0,) * flavours, tuple(int(a == flavour) for a in range(flavours))]
