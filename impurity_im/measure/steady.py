"""The steady state, as the fixed point of the map.

GMRES solves (1 − e^(Lτ)) |ρ⟩ = 0 at unit trace; see docs/theory/measurements.md, Eq. (1).
"""

import functools
import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
import scipy.linalg as la

from ..channels.base import ImpurityChannel, Lindbladian
from ..channels.operators import Operator, c, filled_flavours
from ..channels.superspace import superspace
from ..core.checks import Array
from ..core.errors import AccuracyWarning, ConvergenceError, Unstable
from ..core.storage import TRANSIENT
from ..influence.maps import LinearMap, Sector
from ..influence.scales import draining_modes, may_bind, relaxation_time
from ..numerics.faber import RITZ_STEPS
from ..numerics.krylov import FixedPoint, Vector, fixed_point
from ..plots.report import Report
from ..runtime import progress
from .base import Evidence, Reading
from .results import StateResult, listed, physical

METHODS = ("krylov", "power")
_MOST_VECTORS = 120
_STUCK = 3000  # in units of the time that the bath needs for a level within its band
_USUAL_ERROR = 1e-3  # which is assumed where the truncation was given
_MAX_ITERATIONS = 600
_MAX_POWER_STEPS = 20_000


@attrs.frozen(eq=False, repr=False, kw_only=True)
class SteadyState(StateResult):
    """The state that every quench ends in. It can be the `initial` of another solver's quench.

    Attributes:
        density_matrix: Of shape (2^flavours, 2^flavours), where flavour 0 is the highest bit.
    """

    stored_as = "steady-state"
    channel: ImpurityChannel | None = attrs.field(default=None, metadata=TRANSIENT)
    bias: float = 0.0  # how far the leads differ in μ and T; inf for an occupation of their own

    def current(self, flavour: int, lead: int = 0) -> Any:
        """The particles of `flavour` that enter from `lead` in unit time, to 2 Γ × `error`.

        It warns if a bias drives a current that is smaller than this.
        """
        value = StateResult.current(self, flavour, lead)
        self._warn_if_unresolved(flavour)
        return value

    def columns(self, observables: Mapping[str, Operator] | None = None) -> dict[str, Any]:
        """A table holds the error too, so it warns only if that hides any current at this bias."""
        if self.currents is not None and self.bias / (2 * np.pi) < self._current_error:
            self._warn_if_unresolved(int(self.leads.argmax()))
        return StateResult.columns(attrs.evolve(self, bias=0.0), observables)

    @property
    def _current_error(self) -> float:
        return 2 * self.rate * (_USUAL_ERROR if self.error is None else self.error)

    def _warn_if_unresolved(self, flavour: int) -> None:
        own = [abs(StateResult.current(self, flavour, k)) for k in range(self.leads[flavour])]
        if self.bias and len(own) > 1 and max(own) < (error := self._current_error):
            size = "may be" if self.error is None else "is about"
            warnings.warn(
                f"The current is {max(own):.1e}, but its error {size} {error:.1e}, which is "
                "larger: tol bounds a current absolutely. Solver.current() makes it "
                "relative, and conductance() suits a low bias too.",
                AccuracyWarning,
                stacklevel=3,
            )

    def summary(self) -> str:
        return f"n = {listed(self.occupations)}"

    def report(self, observables: Mapping[str, Operator] | None = None) -> Report:
        return Report(self.columns(observables), flavours=len(self.leads))


def _bias_of(linear_map: LinearMap) -> float:
    kernels = [kernel for kernel in linear_map.kernels if kernel is not None]
    if not kernels:
        return 0.0
    beta, mu = (np.concatenate([getattr(x, name) for x in kernels]) for name in ("beta", "mu"))
    spread = np.ptp(mu) + np.ptp(1 / np.maximum(beta, 1e-300))
    return float(spread) if np.isfinite(spread) else np.inf


def require_unique(linear_map: LinearMap, moment: Lindbladian) -> None:
    """Refuse a model that remembers its start, judged with loss and gain in place of each bath."""
    kernels, flavours = linear_map.kernels, linear_map.problem.flavours
    drains = draining_modes(linear_map.problem, kernels)
    if len(drains) == flavours:
        return
    levels = [a for a, kernel in enumerate(kernels) if kernel is not None and kernel.has_levels]
    space, lattice = superspace(flavours), linear_map.problem.lattice
    own = space.generator(moment)
    generator = own / (abs(own).max() or 1)
    for row in drains:
        mode = sum((x * c(a) for a, x in enumerate(row) if x), 0 * c(0))
        generator += space.term(mode, mode) + space.term(mode.dagger(), mode.dagger())
    for label in {lattice.label(q) for q in space.charges[space.parity > 0]}:
        states = space.states_in(lattice, label)
        still = (la.svdvals(generator[states][:, states].toarray()) < 1e-11).sum()
        if still > (not any(label)):
            loose = np.flatnonzero((abs(drains) ** 2).sum(axis=0) < 1 - 1e-6).tolist()
            bath = (
                "only discrete levels, which never relax" if set(loose) & set(levels) else "no bath"
            )
            raise ConvergenceError(
                f"There is no unique steady state: flavour(s) {loose} have {bath}, and the channel "
                "does not make them forget their start. Couple them to a continuum, or use quench."
            )


@attrs.define(eq=False)
class SteadyStateSearch:
    """Finds the steady state on one map after another, each time starting from the last."""

    moment: Lindbladian
    method: str = "krylov"
    _last: tuple[Sector, Vector] | None = None
    _memory_times: list[float] = attrs.field(factory=list)
    _gain: float = 0.0
    _settled: bool = False  # two searches have found the same slowest relaxation

    @property
    def memory_time(self) -> float:
        """The longest relaxation that the last searches have shown. Coarser ones can be far off."""
        return max(self._memory_times[-3:])

    def solve(self, linear_map: LinearMap) -> tuple[Sector, FixedPoint]:
        problem = linear_map.problem
        neutral = (0,) * problem.flavours
        room = linear_map.spare_vectors([neutral], RITZ_STEPS + 7) - 7
        require_unique(linear_map, self.moment)
        space = superspace(problem.flavours)
        sector = linear_map.sector(neutral, space.generator(self.moment))
        start = None if self._last is None else sector.adopt(self._last[1], self._last[0])
        self._last = None
        mixed = sector.prepare(space.trace / 2**problem.flavours)
        start, stage = mixed if start is None else start, "steady state"
        if stored := problem.checkpoint.recall(stage):
            start = sector.space.xp.asarray(stored["vector"])
            self._gain = stored["gain"]

        def offer(best: Callable[[], Vector]) -> None:
            problem.checkpoint.keep(
                stage, lambda: {"vector": sector.space.to_host(best()), "gain": self._gain}
            )

        def observe(vector: Vector) -> Array:
            return sector.read(vector)[: len(sector.states)]

        def traceless(vector: Vector) -> Vector:
            vector -= complex(observe(vector) @ space.trace[sector.states]) * mixed
            return vector

        steps = itertools.count(1)

        def step(vector: Vector, by: Sector = sector) -> Vector:
            progress.tick("finding the steady state, step", next(steps))
            return by.relax(vector)

        tolerance = linear_map.accuracy / 20
        suspect = may_bind([self.moment], linear_map.kernels)
        # A stuck state has a tiny residual too. Only a far tinier one shows it up.
        wanted = tolerance * (1e-5 if suspect and not self._settled else 1)
        weakest = linear_map.weakest_rate or np.inf
        slowest = 0.0 if suspect else relaxation_time(self.moment, linear_map.kernels)
        stuck = _STUCK / (weakest * sector.period) if suspect else np.inf
        if self.method == "power":
            found = _power(sector, step, start, wanted, stuck)
        else:
            rough = sector.rough()
            # Weak coupling and blockade slow the relaxation, before any iteration has shown it.
            found = fixed_point(
                sector.space,
                step,
                start,
                observe,
                traceless,
                tolerance=wanted,
                least_gain=max(10.0, max(10 / weakest, slowest) / sector.period, self._gain),
                capacity=min(room, _MOST_VECTORS),
                max_iterations=_MAX_ITERATIONS,
                offer=offer,
                rough_step=None if rough is sector else functools.partial(step, by=rough),
            )
        self._gain, self._settled = found.gain, found.gain < 1.1 * self._gain
        if found.gain > stuck:
            raise ConvergenceError(
                f"The impurity has not thermalised after a time of {found.gain * sector.period:.2g}"
                ", so its state depends on the start. The likely cause is a level outside the "
                "band, which forms a bound state. Use quench, or add a weak wide lead."
            )
        if not found.error < max(30 * tolerance, 1e-9):
            raise Unstable(
                f"The search for the steady state stalls at a residual of {found.residual:.1e} "
                f"after {found.iterations} iterations: the impurity relaxes too slowly, or not "
                "at all."
            )
        if not abs(observe(found.vector)).max() < 1.2:
            raise Unstable("The map's fixed point is not a density matrix. Truncate less.")
        self._last = sector, found.vector
        self._memory_times.append(max(found.periods, 1) * sector.period)
        return sector, found

    def reading(
        self, linear_map: LinearMap, sector: Sector, found: FixedPoint
    ) -> Reading[SteadyState]:
        space = superspace(linear_map.problem.flavours)
        readings = sector.read(found.vector)
        values = np.zeros(space.size, complex)
        values[sector.states] = readings[: len(sector.states)]
        currents = readings[len(sector.states) :].real
        if not linear_map.has_currents:
            # A flavour's only lead makes up for what the channel takes from it.
            change = space.matrix(space.generator(self.moment) @ values)
            currents = -(np.diagonal(change).real @ filled_flavours(space.flavours))[
                linear_map.leads > 0
            ]
        state = SteadyState(
            density_matrix=physical(space.matrix(values)),
            leads=linear_map.leads,
            currents=currents,
            rate=linear_map.rate,
            bias=_bias_of(linear_map),
        )
        evidence = Evidence(
            amplitudes=sector.amplitudes,
            iterations=found.iterations,
            memory_time=self.memory_time,
            own_error=found.error,
        )
        return Reading(state, evidence)


def _power(
    sector: Sector, step: Callable[[Vector], Vector], vector: Vector, tolerance: float, stuck: float
) -> FixedPoint:
    """Plain evolution. The residual's decay over its last half says how much is still to come."""
    history: list[float] = []
    while True:
        previous, vector = vector, step(vector)
        history.append(sector.space.norm(vector - previous))
        span = len(history) // 2
        decay = np.log(history[span - 1] / (history[-1] or 1e-300)) / max(span, 1)
        gain = max(10.0, 2 / decay) if decay > 0 else 1e3 / tolerance
        found = FixedPoint(vector, history[-1], gain, len(history), 1 / max(decay, 1 / gain))
        hopeless = len(history) == _MAX_POWER_STEPS or (len(history) > 100 and gain > stuck)
        if found.error <= tolerance or history[-1] < 3e-14 or hopeless or not history[-1] < 1e6:
            return found
