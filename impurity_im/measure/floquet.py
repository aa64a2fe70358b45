"""The periodic state of a driven model, as the fixed point of one period's map.

See docs/theory/transport.md, Eq. (5).
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping

import attrs
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..channels.drive import Drive
from ..channels.operators import Operator
from ..core import checks
from ..core.checks import Array
from ..core.errors import InputError, Unstable
from ..core.storage import TRANSIENT, PathLike
from ..influence.maps import LinearMap, Sector, Stepper, require_leads_apart
from ..influence.problem import Task
from ..influence.scales import relaxation_time
from ..numerics.exponentials import ExponentialSum
from ..numerics.faber import RITZ_STEPS
from ..numerics.krylov import FixedPoint, Vector, fixed_point
from ..plots.report import Report, by_flavour
from ..runtime import progress
from .averaged import AveragedSpectrum, averaged_functions
from .base import Evidence, Measurement, Reading
from .results import StateResult, listed, physical, state_distance
from .steady import require_unique

POINTS = 32  # intervals of the period at which the state is given
_MOST_VECTORS, _MOST_ITERATIONS = 60, 300
_LEAST_GAIN = 1.5
_ROUGHNESS = 0.3  # the most by which the time steps may move a correction to the state, as a share


@attrs.define(eq=False)
class LaterSpectrum:
    """How to find the spectrum, which costs far more than the state."""

    find: Callable[[], AveragedSpectrum] | None = None
    needs_all_ranks: bool = False  # while only one of them saves


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Floquet(StateResult):
    """The state that repeats with the drive. `expect` and `current` give one value for each time.

    The spectrum is a solve of its own, which runs when it is first asked for, or before `save`.
    Under MPI, all ranks must ask for it.

    Attributes:
        times: Evenly spaced, from 0 to the period.
        density_matrix: Of shape (times, 2^flavours, 2^flavours).
    """

    stored_as = "floquet"
    times: Array
    charges: Array  # in one period, for each of the `currents`
    spectrum: AveragedSpectrum | None = None
    later: LaterSpectrum = attrs.field(factory=LaterSpectrum, metadata=TRANSIENT)

    def charge(self, lead: int = 0) -> float:
        """The particles that enter from `lead` in one period, summed over the flavours."""
        if checks.whole(lead, "lead") >= self.leads.max():
            raise InputError(
                f"lead = {lead}, but there are {self.leads.max()} lead(s), counted from 0."
            )
        first = np.cumsum(self.leads) - self.leads
        return float(self.charges[(first + lead)[self.leads > lead]].sum())

    @property
    def _spectrum(self) -> AveragedSpectrum:
        if self.spectrum is None:
            if self.later.find is None:
                raise InputError(
                    "This state has no spectrum. A job finds one if it has omega, and none is "
                    "found beside a superconductor."
                )
            object.__setattr__(self, "spectrum", self.later.find())
        assert self.spectrum is not None
        return self.spectrum

    @property
    def spectral_error(self) -> float | None:
        """The error in the G^R(t) and G^<(t) that `spectral` and `lesser` transform."""
        return self._spectrum.error

    def spectral(self, omega: ArrayLike) -> Array:
        """A(ω), averaged over a period, of shape (points, flavours)."""
        return self._spectrum.spectral(checks.real_vector(omega, "omega"))

    def lesser(self, omega: ArrayLike) -> Array:
        """G^<(ω), averaged over a period, of shape (points, flavours, flavours)."""
        return self._spectrum.lesser(checks.real_vector(omega, "omega"))

    def save(self, path: PathLike) -> None:
        if self.later.find is not None and not self.later.needs_all_ranks:
            _ = self._spectrum
        StateResult.save(self, path)

    def summary(self) -> str:
        charges = np.array([self.charge(k) for k in range(self.leads.max())])
        mean = self.occupations[:-1].mean(axis=0)
        return f"n = {listed(mean)} on average, charges {listed(charges)}"

    def report(
        self, observables: Mapping[str, Operator] | None = None, omega: ArrayLike | None = None
    ) -> Report:
        """With `omega`, it shows the spectrum too."""
        curves = self.columns(observables)
        numbers = {name: x[:-1].mean() for name, x in curves.items() if "current" not in name}
        numbers |= {f"charge[lead{k}]": self.charge(k) for k in range(self.leads.max())}
        spectra = {}
        if omega is not None:
            spectra = {"ω": checks.real_vector(omega, "omega")} | by_flavour(
                "A", self.spectral(omega)
            )
        return Report(numbers, {"t": self.times} | curves, len(self.leads), optics=spectra)


@attrs.frozen(eq=False)
class Period:
    """One period up to the vector `end`: its readings, and the charges that pass."""

    end: Vector
    readings: Array
    charges: Array

    @classmethod
    def of(cls, stepper: Stepper, start: Vector, times: Array) -> "Period":
        vector, readings, charges = start, [stepper.read(start, 0.0)], []
        for early, late in itertools.pairwise(times.tolist()):
            vector, passed = stepper.counting(vector, early, late)
            readings.append(stepper.read(vector, late))
            charges.append(passed)
        return cls(vector, np.array(readings), np.sum(charges, axis=0))


@attrs.define(eq=False)
class PeriodicSearch:
    """Finds the periodic state on one map after another, each time starting from the last."""

    drive: Drive
    period: float
    _last: tuple[Sector, Vector] | None = None
    _gain: float = _LEAST_GAIN

    @property
    def times(self) -> Array:
        return np.linspace(0, self.period, POINTS + 1)

    def solve(self, linear_map: LinearMap, reads: bool) -> tuple[Sector, Period | None, FixedPoint]:
        """If it `reads` a period, that is also the one that checks the residual."""
        require_leads_apart(linear_map, "a Floquet state")
        problem, space = linear_map.problem, linear_map.problem.superspace
        neutral, moment = (0,) * problem.flavours, self.drive.samples[-1]
        room = linear_map.spare_vectors([neutral], RITZ_STEPS + 7) - 7
        require_unique(linear_map, self.drive.blended)
        sector = linear_map.sector(neutral, sp.csr_array((space.size,) * 2))
        stepper, mixed = (
            sector.stepper(self.drive),
            sector.prepare(space.trace / 2**problem.flavours),
        )
        start = self._last and sector.adopt(self._last[1], self._last[0])
        start = mixed if start is None else start
        counter = itertools.count(1)

        def observe(vector: Vector) -> Array:
            return sector.read(vector)[: len(sector.states)]

        def step(stepper: Stepper, vector: Vector) -> Vector:
            progress.tick("finding the periodic state, period", next(counter))
            return stepper.advance(vector, 0.0, self.period)

        period: Period | None = None

        def checked(vector: Vector) -> Vector:
            nonlocal period
            if vector is start or not reads:  # the start is seldom the answer
                return step(stepper, vector)
            period = Period.of(stepper, vector, self.times)
            return period.end

        slowest = max(
            relaxation_time(moment, linear_map.kernels), 1 / (linear_map.weakest_rate or math.inf)
        )
        tolerance = linear_map.accuracy / 10
        gain = max(_LEAST_GAIN + slowest / self.period, self._gain)
        found = fixed_point(
            sector.space,
            checked,
            start,
            observe,
            lambda x: x - complex(observe(x) @ space.trace[sector.states]) * mixed,
            tolerance=tolerance,
            least_gain=gain,
            capacity=min(room, _MOST_VECTORS),
            max_iterations=_MOST_ITERATIONS,
            offer=lambda best: None,
            rough_step=functools.partial(step, stepper.rough(_ROUGHNESS / (gain * self.period))),
        )
        if (
            not found.error < max(30 * tolerance, 1e-9)
            or not abs(observe(found.vector)).max() < 1.2
        ):
            raise Unstable(
                f"The search for the periodic state stalls at a residual of {found.residual:.1e}: "
                "the impurity relaxes too slowly, or not at all."
            )
        self._last, self._gain = (sector, found.vector), found.gain
        if reads and period is None:
            period = Period.of(stepper, start, self.times)
        return sector, period, found

    def evidence(self, sector: Sector, found: FixedPoint) -> Evidence:
        return Evidence(
            amplitudes=sector.amplitudes,
            iterations=found.iterations,
            memory_time=max(found.periods - 1, 0) * self.period + sector.period,
            own_error=found.error,
        )


@attrs.frozen(eq=False)
class FloquetRun(Measurement[Floquet]):
    title = "Floquet state"
    search: PeriodicSearch

    @property
    def tasks(self) -> frozenset[Task]:
        return frozenset({Task.DRIVE, Task.STEADY_STATE})

    def duration(self, linear_map: LinearMap) -> float:
        return self.search.period

    def distance(self, one: Reading[Floquet], other: Reading[Floquet]) -> float:
        """A charge counts absolutely, or relative to itself if it is more than 1."""
        charges = one.result.charges
        moved = abs(charges - other.result.charges) / np.maximum(abs(charges), 1)
        return max(state_distance(one.result, other.result), 2 * float(moved.max(initial=0)))

    def run(self, linear_map: LinearMap) -> Reading[Floquet]:
        (sector, period, found), times = self.search.solve(linear_map, True), self.search.times
        assert period is not None
        space, count = linear_map.problem.superspace, len(sector.states)
        values = np.zeros((len(times), space.size), complex)
        values[:, sector.states] = period.readings[:, :count]
        result = Floquet(
            times=times,
            density_matrix=physical(space.matrix(values)),
            leads=linear_map.leads,
            currents=period.readings[:, count:].real,
            charges=period.charges,
            rate=linear_map.rate,
        )
        return Reading(result, self.search.evidence(sector, found))


@attrs.frozen(eq=False)
class AveragedRun(Measurement[AveragedSpectrum]):
    title = "Floquet spectrum"
    search: PeriodicSearch

    @property
    def tasks(self) -> frozenset[Task]:
        return frozenset({Task.DRIVE, Task.GREENS_FUNCTION})

    def distance(self, one: Reading[AveragedSpectrum], other: Reading[AveragedSpectrum]) -> float:
        horizon = one.evidence.horizon or 0.0
        times = np.r_[
            np.linspace(0, horizon / 2, 400), np.geomspace(horizon / 2, 1e3 * horizon, 400)
        ]
        return float(abs(one.result.functions(times) - other.result.functions(times)).max())

    def run(self, linear_map: LinearMap) -> Reading[AveragedSpectrum]:
        sector, _, found = self.search.solve(linear_map, reads=False)
        drive, period = self.search.drive, self.search.period
        rows, horizon, tail = averaged_functions(linear_map, sector, found.vector, drive, period)
        functions = ExponentialSum(
            *map(np.concatenate, zip(*((x.poles, x.amplitudes) for x in rows), strict=True))
        )
        evidence = self.search.evidence(sector, found)
        evidence = attrs.evolve(evidence, own_error=found.error + tail, horizon=horizon)
        return Reading(AveragedSpectrum(functions=functions), evidence)
