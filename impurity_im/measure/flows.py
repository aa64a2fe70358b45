"""What flows from one lead in the steady state: particles, heat, and the noise of the first.

See docs/theory/transport.md, Eqs. (2) and (3).
"""

import abc
import copy
import math
from collections.abc import Sequence

import attrs
import numpy as np
import scipy.sparse as sp

from ..channels.operators import has_pairing, sparse_matrix
from ..channels.rotation import quadratic
from ..core.checks import Array
from ..core.errors import Unstable
from ..core.tuning import TINY
from ..influence.maps import LinearMap, Map, Sector, require_leads_apart
from ..influence.problem import Task
from ..numerics.faber import RITZ_STEPS
from ..numerics.krylov import FixedPoint, Vector, fixed_point
from ..plots.report import Report
from .base import Evidence, Measurement, Reading
from .conductance import Conductance, ConductanceRun
from .heat import energy_flows
from .results import Result, state_distance
from .stationary import GreensRun, SteadyStateRun
from .steady import SteadyState, SteadyStateSearch

_FIT_ERROR = 3.0  # from the error of the baths' fit to that in ρ, as in the solver's estimate
_SCATTER = 2.0  # one number strays further from its trend than the largest of many does
_SHARPEST = 1e4
_MOST_VECTORS, _MOST_ITERATIONS = 120, 600


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Flow(Result):
    """One number that belongs to a lead, summed over the flavours.

    Its `error` is absolute, and is refined to `tol` times the larger of |`value`| and `floor`.

    Attributes:
        quantity: "current", "heat_current", "noise" or "thermopower".
        value: A current counts into the impurity.
        floor: The size below which `tol` is no longer relative.
        lead: Its place in the sum of baths.
    """

    stored_as = "flow"
    quantity: str
    value: float
    floor: float
    lead: int

    @property
    def size(self) -> float:
        return max(abs(self.value), self.floor)

    def summary(self) -> str:
        return f"{self.quantity} {self.value:.6g} for lead {self.lead}"

    def report(self) -> Report:
        return Report({f"{self.quantity}[lead{self.lead}]": self.value})


def _change(one: Flow, other: Flow) -> float:
    return _SCATTER * abs(one.value - other.value) / one.size


@attrs.define(eq=False)
class FlowRun(Measurement[Flow]):
    """Its distances are relative. An error of 1 in ρ or G(t) would move the value by about `unit`.

    The value is `expected` to be of that size, until a run has shown it.
    """

    search: SteadyStateSearch
    blank: Flow
    unit: float
    expected: float
    _states: dict[Flow, SteadyState] = attrs.field(factory=dict, init=False)

    @property
    def tasks(self) -> frozenset[Task]:
        return frozenset({Task.STEADY_STATE, Task.QUENCH})

    @property
    def magnification(self) -> float:
        return max(self.unit / self.blank.floor, 2.0)

    def distance(self, one: Reading[Flow], other: Reading[Flow]) -> float:
        """One number can agree by chance, so the states are compared too."""
        states = [self._states.get(x.result) for x in (one, other)]
        change = state_distance(states[0], states[1]) if states[0] and states[1] else 0.0
        return max(_change(one.result, other.result), change)

    @abc.abstractmethod
    def measure(self, linear_map: LinearMap) -> tuple[float, SteadyState, Evidence]: ...

    def sensitivity(self, linear_map: LinearMap) -> float:
        """To what a search or a fit in time leaves undone."""
        return self.unit

    def run(self, linear_map: LinearMap) -> Reading[Flow]:
        linear_map, sensitivity = copy.copy(linear_map), self.sensitivity(linear_map)
        linear_map.accuracy *= min(max(self.expected, self.blank.floor) / sensitivity, 1)
        value, state, evidence = self.measure(linear_map)
        self._states[result := attrs.evolve(self.blank, value=value)] = state
        self.expected = abs(value)
        own = evidence.own_error * sensitivity + _FIT_ERROR * linear_map.fit_error * self.unit
        plain = Evidence(amplitudes=evidence.amplitudes, memory_time=evidence.memory_time)
        return Reading(
            result, attrs.evolve(plain, own_error=own / result.size, iterations=evidence.iterations)
        )


@attrs.define(eq=False)
class CurrentRun(FlowRun):
    title = "Current"
    _steady: SteadyStateRun = attrs.field(
        init=False, default=attrs.Factory(lambda x: SteadyStateRun(x.search), takes_self=True)
    )

    def _share(self, linear_map: LinearMap) -> tuple[float, float]:
        """The share of the sum of all currents that this lead's is nearest to, and the rest of it.

        In a closed channel that sum vanishes. So a lead in proportion to the others has a current
        that an unfinished search hardly touches.
        """
        meters, moment = linear_map.meters, self.search.moment
        pairs = has_pairing(moment.hamiltonian)
        if pairs or not (moment.is_closed and linear_map.has_currents and meters.are_readable):
            return 0.0, self.unit
        neutral = (0,) * len(meters.leads)
        linear_map.spare_vectors([neutral], RITZ_STEPS)
        sector = linear_map.sector(neutral, linear_map.problem.superspace.generator(moment))
        rows = sector.probe.weights[len(sector.states) :]
        gram = sector.space.collect(rows @ rows.conj().T).real
        own = np.isin(np.arange(len(gram)), meters.of_lead(self.blank.lead)) * 1.0
        share = float(own @ gram.sum(axis=1) / (gram.sum() + TINY))
        rest = math.sqrt(abs((own - share) @ gram @ (own - share)))
        return share, min(2 * rest + TINY, self.unit)

    def sensitivity(self, linear_map: LinearMap) -> float:
        return self._share(linear_map)[1]

    def measure(self, linear_map: LinearMap) -> tuple[float, SteadyState, Evidence]:
        found, share = self._steady.run(linear_map), self._share(linear_map)[0]
        currents = found.result.currents
        assert currents is not None
        own = currents[linear_map.meters.of_lead(self.blank.lead)].sum()
        return float(own - share * currents.sum()), found.result, found.evidence


@attrs.define(eq=False)
class HeatRun(FlowRun):
    """`potentials` has the lead's μ for each flavour that has it, in the method's frame."""

    title = "Heat current"
    potentials: Sequence[float] = attrs.field(kw_only=True)
    _greens: GreensRun = attrs.field(
        init=False, default=attrs.Factory(lambda x: GreensRun(x.search), takes_self=True)
    )

    def measure(self, linear_map: LinearMap) -> tuple[float, SteadyState, Evidence]:
        found, lead = self._greens.run(linear_map), self.blank.lead
        energy, particles = energy_flows(found.result, linear_map, self.search.moment, lead)
        return (
            energy - float(particles @ self.potentials),
            found.result.steady_state,
            found.evidence,
        )


@attrs.define(eq=False)
class NoiseRun(FlowRun):
    """With the counting field χ, the lead's terms L_λ of the generator become e^{χK} L_λ e^{−χK}.

    K ρ = (N ρ + ρ N) / 2, where N is the impurity's number of particles.
    """

    title = "Noise"

    def measure(self, linear_map: LinearMap) -> tuple[float, SteadyState, Evidence]:
        require_leads_apart(linear_map, "noise")
        sector, found = self.search.solve(linear_map)
        steady, state = self.search.reading(linear_map, sector, found), found.vector
        meters = [linear_map.meters.entries[k] for k in linear_map.meters.of_lead(self.blank.lead)]
        coupling = sector.coupling(sorted({x for meter in meters for x in meter.contact.places}))
        number = _number(linear_map, np.sum([x.weights for x in meters], axis=0))

        def K(vector: Vector) -> Vector:
            return sector.apply(number, vector, sector)

        def first(vector: Vector) -> Vector:
            return K(coupling(vector)) - coupling(K(vector))

        source = first(state)
        current = _trace(sector, source)
        response = _driven_state(linear_map, sector, found, source - current * state)
        second = K(source) - first(K(state))
        value = _trace(sector, second) + 2 * (_trace(sector, first(response.vector)) - current)
        own = found.error + 2 * response.error * max(1 / (linear_map.rate * sector.period), 1)
        return value.real, steady.result, attrs.evolve(steady.evidence, own_error=own)


@attrs.define(eq=False)
class ThermopowerRun(Measurement[Flow]):
    """(∂I/∂T) / (∂I/∂μ), each by linear response."""

    title = "Thermopower"
    response: ConductanceRun
    blank: Flow
    _conductances: dict[Flow, Reading[Conductance]] = attrs.field(factory=dict)

    @property
    def tasks(self) -> frozenset[Task]:
        return self.response.tasks

    @property
    def magnification(self) -> float:
        return 1 / self.blank.floor

    def distance(self, one: Reading[Flow], other: Reading[Flow]) -> float:
        found = [self._conductances.get(x.result) for x in (one, other)]
        change = self.response.distance(found[0], found[1]) if found[0] and found[1] else 0.0
        return max(_change(one.result, other.result), change)

    def run(self, linear_map: LinearMap) -> Reading[Flow]:
        found = self.response.run(linear_map)
        conductance = abs(found.result.value) + TINY
        result = attrs.evolve(self.blank, value=self.response.to_temperature / conductance)
        self._conductances[result] = found
        gain = max((1 + abs(result.value)) / (conductance * result.size), 1.0)
        self.response.sharpness = min(gain, _SHARPEST)
        return Reading(
            result, attrs.evolve(found.evidence, own_error=gain * found.evidence.own_error)
        )


def _number(linear_map: Map, weights: Array) -> sp.sparray:
    space = linear_map.problem.superspace
    N, one = sparse_matrix(quadratic(weights), space.flavours), sp.eye_array(2**space.flavours)
    return (space.sandwich(N, one) + space.sandwich(one, N)) / 2


def _trace(sector: Sector, vector: Vector) -> complex:
    states = sector.states
    return complex(sector.read(vector)[: len(states)] @ sector.problem.superspace.trace[states])


def _driven_state(
    linear_map: LinearMap, sector: Sector, state: FixedPoint, source: Vector
) -> FixedPoint:
    """ρ + x, where L x = −`source` and x has no trace."""
    pushed, neutral = sector.relax_from(source), (0,) * linear_map.problem.flavours
    room = linear_map.spare_vectors([neutral], RITZ_STEPS + 12) - 12
    found = fixed_point(
        sector.space,
        lambda x: sector.relax(x) + _trace(sector, x) * pushed,
        state.vector,
        lambda x: sector.read(x)[: len(sector.states)],
        lambda x: x - _trace(sector, x) * state.vector,
        tolerance=linear_map.accuracy / 40,
        least_gain=state.gain,
        capacity=min(room, _MOST_VECTORS),
        max_iterations=_MOST_ITERATIONS,
        offer=lambda best: None,
    )
    if not found.error < 1:
        raise Unstable("The search for the fluctuation of the current stalls.")
    return found
