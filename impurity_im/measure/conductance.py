"""The differential conductance, by linear response to one lead's μ.

That moves only the lead's filling, so it adds −δK*(t) Q₋ e^{Lt} Q₊ and its conjugate to the
dynamics, where δK is the transform of J ∂f/∂μ. No difference of two currents is taken.

See docs/response.md.
"""

import copy
import math
from collections.abc import Callable

import attrs
import numpy as np

from ..baths.kernel import Kernel
from ..baths.matrices import dagger
from ..channels.operators import sparse_matrix
from ..channels.rotation import quadratic
from ..core.checks import Array
from ..core.errors import InputError, Unstable
from ..influence.maps import GibbsMap, LinearMap, Map, Probe, Sector
from ..influence.problem import Task
from ..influence.scales import window
from ..numerics.faber import RITZ_STEPS
from ..numerics.krylov import FixedPoint, Vector, fixed_point
from ..numerics.sampling import gauss_panels
from ..plots.report import Report
from .base import Measurement, Reading
from .correlations import follow
from .fermi_liquid import FermiLiquid, curvature_error
from .greens import GreensFunction
from .results import Result, state_distance
from .stationary import GreensRun
from .steady import SteadyState, SteadyStateSearch

_LONGEST = 10.0  # in units of the inverse rate: for how long an error in time keeps its sign
_LASTING = 0.03  # a tail of this size is mostly a mode of the truncation, which damping removes
_RETRIES = 6  # after which it is taken to be real
_THERMAL_SHARE = 0.7  # of tol, which the ground state may cost in place of the Gibbs state


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Conductance(Result):
    """The differential conductance to one lead, summed over the flavours.

    Attributes:
        value: 2π ∂I / ∂μ, in units of e²/h. An open channel with both spins gives 2.
        lead: The lead whose μ moves, and whose current is meant.
        current: That lead's I, in particles for each unit of time.
    """

    stored_as = "conductance"
    value: float
    lead: int
    current: float

    def summary(self) -> str:
        return f"{self.value:.6g} e²/h for lead {self.lead}"

    def report(self) -> Report:
        return Report({"conductance": self.value, f"current[lead{self.lead}]": self.current})


@attrs.define(eq=False)
class ConductanceRun(Measurement[Conductance]):
    """If the leads are `proportional` and in equilibrium, G is enough, from any method."""

    title = "Conductance"
    search: SteadyStateSearch
    lead: int
    is_proportional: bool
    _greens: GreensRun = attrs.Factory(lambda self: GreensRun(self.search), takes_self=True)
    _states: dict[Conductance, SteadyState] = attrs.field(factory=dict)
    _retries: int = _RETRIES
    to_temperature: float = 0.0  # 2π ∂I / ∂T of the last run
    sharpness: float = 1.0  # by which that is wanted more exactly than tol

    @property
    def tasks(self) -> frozenset[Task]:
        return frozenset({Task.GREENS_FUNCTION if self.is_proportional else Task.CONDUCTANCE})

    def distance(self, one: Reading[Conductance], other: Reading[Conductance]) -> float:
        """One number can agree by chance, so the states are compared too."""
        states = [self._states.get(x.result) for x in (one, other)]
        change = state_distance(states[0], states[1]) if states[0] and states[1] else 0.0
        return max(abs(one.result.value - other.result.value), change)

    def run(self, linear_map: LinearMap | GibbsMap) -> Reading[Conductance]:
        gain = 1.0
        if isinstance(linear_map, LinearMap):
            gain, linear_map = _magnification(linear_map), copy.copy(linear_map)
            linear_map.accuracy /= gain * self.sharpness
        elif linear_map.is_ground_state:  # the T² term is Σ's curvature, which G(t) hardly feels
            linear_map = copy.copy(linear_map)
            linear_map.accuracy /= _magnification(linear_map)
        if self.is_proportional:
            reading = self._greens.run(linear_map)
            state, evidence = reading.result.steady_state, reading.evidence
            liquid = FermiLiquid.of(reading.result, 2 * linear_map.rate)
            values, thermal = _meir_wingreen(linear_map, reading.result, liquid, self.lead)
            if thermal > _THERMAL_SHARE * linear_map.problem.tol:
                raise Unstable("The conductance is too warm to be had from the ground state.")
            if liquid.scattering.any():
                more = liquid.scattering * (1 + curvature_error(linear_map.truncation))
                other = attrs.evolve(liquid, scattering=more)
                moved = _meir_wingreen(linear_map, reading.result, other, self.lead)[0] - values
                thermal += float(abs(moved[0]))
            evidence = attrs.evolve(evidence, own_error=gain * evidence.own_error + thermal)
        elif isinstance(linear_map, LinearMap) and linear_map.has_currents:
            sector, found = self.search.solve(linear_map)
            steady = self.search.reading(linear_map, sector, found)
            values, error = self._response(linear_map, sector, found)
            if error > _LASTING and self._retries:
                self._retries -= 1
                raise Unstable("The response does not decay.")
            state, evidence = steady.result, attrs.evolve(steady.evidence, own_error=gain * error)
        else:
            raise InputError("This builder does not keep the leads apart. Use BalancedBuilder.")
        value, self.to_temperature = values.tolist()
        assert state.currents is not None
        current = float(state.currents[linear_map.meters.of_lead(self.lead)].sum())
        self._states[result := Conductance(value=value, lead=self.lead, current=current)] = state
        return Reading(result, evidence)

    def _response(
        self, linear_map: LinearMap, steady: Sector, state: FixedPoint
    ) -> tuple[Array, float]:
        problem, space = linear_map.problem, linear_map.problem.superspace
        places = linear_map.meters.of_lead(self.lead)
        meters = [linear_map.meters.entries[k] for k in places]
        number = sparse_matrix(
            quadratic(np.sum([x.weights for x in meters], axis=0)), space.flavours
        )
        later = _later_charge(linear_map, steady, state, [len(steady.states) + k for k in places])
        left = later.vector + steady.covector(space.vector(number.toarray().T))
        scale, generator = (
            window(problem.moments, linear_map.kernels),
            space.generator(self.search.moment),
        )
        total, tail = np.zeros(2), 0.0
        for contact in {
            (tuple(x.contact.places), x.contact.sign): x.contact for x in meters
        }.values():
            kernel, own = contact.kernel, contact.flavours
            for j, a in enumerate(own):
                charge = tuple(int(b == a) for b in range(space.flavours))
                linear_map.spare_vectors([(0,) * space.flavours, charge], RITZ_STEPS + 9 + len(own))
                sector = linear_map.sector(charge, generator)
                minus = space.mode(a, bra=False) - space.mode(a, bra=True).T
                start = sector.apply(minus.T, left, steady)
                sources = sector.space.xp.empty((len(own), len(start)), complex)
                for k, b in enumerate(own):
                    plus = space.mode(b, bra=False).T + space.mode(b, bra=True)
                    sources[k] = sector.apply(plus, state.vector, steady)
                stage = f"conductance {contact.places} {a}"
                fit, _, error = follow(
                    sector, start, Probe(sources), scale, list(kernel.mu), linear_map, 0.0, stage
                )
                total -= (
                    4
                    * np.pi
                    * np.array([contact.sign, 1])
                    * _row_average(kernel, j, fit.transform, fit.poles)
                )
                tail = max(tail, error)
        return total, state.error + later.error + tail


def _magnification(linear_map: Map) -> float:
    """A conductance is 2Γ ∫ dt of each flavour's function of time, out to about β/π."""
    kernels = [x for x in linear_map.kernels if x is not None]
    spans = [np.fmin(x.rate * x.beta / np.pi, _LONGEST).max() for x in kernels]
    return max(float(2 * sum(spans)), 3.0)


def _later_charge(
    linear_map: LinearMap, sector: Sector, state: FixedPoint, rows: list[int]
) -> FixedPoint:
    """⟨1| + ∫₀^∞ (⟨I| − I ⟨1|) e^{Lt} dt: the charge that a change of the state will let in."""
    space, probe, period = sector.space, sector.probe, sector.period
    trace = sector.covector(linear_map.problem.superspace.trace)

    def mean(covector: Vector) -> complex:
        return complex(space.collect((covector @ state.vector).reshape(1))[0])

    def advanced(covector: Vector, time: float) -> Vector:
        return sector.advance(covector, np.array([time]), probe, transposed=True)[0]

    current = 0 * trace
    chosen = np.bincount(rows, minlength=len(probe.weights)) + 0j
    current[probe.positions] = space.xp.asarray(chosen) @ probe.weights
    current -= mean(current) * trace
    even = np.linspace(0, period, math.ceil(period / sector.sample_step / 5) + 1)
    times, weights = gauss_panels(np.union1d(even, even[1] / 3.0 ** np.arange(5)), 6)
    first = 0 * trace  # the integral over one period
    for gap, weight in zip(np.diff(times, prepend=0), weights, strict=True):
        current = advanced(current, gap)
        first += float(weight) * current
    first -= mean(first) * trace
    room = linear_map.spare_vectors([(0,) * linear_map.problem.flavours], RITZ_STEPS + 11) - 11
    found = fixed_point(
        space,
        lambda x: advanced(x, period) + mean(x) * first,
        trace,
        lambda x: sector.read(x)[: len(sector.states)],
        lambda x: x - mean(x) * trace,
        tolerance=linear_map.accuracy / 20,
        least_gain=state.gain,
        capacity=min(room, 120),
        max_iterations=600,
        offer=lambda best: None,
    )
    if not found.error < 1:
        raise Unstable("The search for the current's response stalls.")
    return found


def _at_fermi_edge(kernel: Kernel, function: Callable[[Array], Array], poles: Array) -> Array:
    """∫ function(ω) dω with ∂f/∂μ and with ∂f/∂T. It has these poles beside the kernel's."""
    beta, mu = float(kernel.beta[0]), float(kernel.mu[0])
    if beta in (0, math.inf):
        return np.array([function(np.array([mu]))[0] if beta else 0.0, 0.0])
    poles, steps = np.r_[poles, kernel.poles], np.sinh(np.linspace(-6, 6, 13))
    edges = beta * (np.ravel(poles.real + np.outer(steps, poles.imag)) - mu)
    x, weights = gauss_panels(np.union1d(np.arange(-20, 21), edges[abs(edges) < 20]), 4)
    return np.array([weights, weights * x]) / (4 * np.cosh(x / 2) ** 2) @ function(mu + x / beta)


def _density(kernel: Kernel, omega: Array) -> Array:
    delta = kernel.matrix(omega + 0j)
    return 0.5j / np.pi * (delta - dagger(delta))


def _row_average(
    kernel: Kernel, row: int, transform: Callable[[Array], Array], poles: Array
) -> Array:
    def weighted(omega: Array) -> Array:
        return (_density(kernel, omega)[:, row].conj() * transform(omega)).real.sum(axis=1)

    return _at_fermi_edge(kernel, weighted, poles)


def _meir_wingreen(
    linear_map: Map, greens: GreensFunction, liquid: FermiLiquid, lead: int
) -> tuple[Array, float]:
    """(2π)² Σ ∫ (−∂f/∂ω) A J_lead (J − J_lead) / J dω, and its error if G is the ground state's."""
    total, error = np.zeros(2), 0.0
    for a, kernel in enumerate(linear_map.kernels):
        if kernel is not None and kernel.rate:
            own, probe = kernel.of_lead(lead), np.array([kernel.center + 1j * kernel.rate])
            share = (own.hybridization(probe) / kernel.hybridization(probe))[0].real

            def row(omega: Array, a: int = a) -> Array:
                G = greens.retarded(omega)[:, a, a, None]
                return 1j * G / (1 + 1j * liquid.scattering[a] * G)

            total += 4 * np.pi * (1 - share) * _row_average(own, 0, row, greens.functions.poles)
            error += 4 * share * (1 - share) * liquid.remainder[a]
    return total, error
