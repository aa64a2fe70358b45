"""The solver: it picks the components, and refines until `tol` is met."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from . import checks, memory, progress
from .baths.base import Bath
from .channels.base import (
    ImpurityChannel,
    Lindbladian,
    conserved_charges,
    is_driven,
    lindbladian_at,
)
from .channels.drive import Drive
from .channels.operators import MAX_FLAVOURS, Operator, as_operator, sparse_matrix
from .checks import by
from .errors import AccuracyWarning, InputError, MemoryLimitError
from .influence.balanced.builder import BalancedBuilder
from .influence.base import Baths, Built, Influence, InfluenceBuilder
from .influence.maps import LinearMap, Setting
from .measure.greens import GreensFunction, GreensRun
from .measure.quench import Quench, QuenchRun, initial_state
from .measure.relaxation import Relaxation, RelaxationRun, spectral_gap
from .measure.results import Result
from .measure.steady import METHODS, SteadyState, SteadyStateSearch
from .parallel import Team, team_of
from .propagators.base import NumpyPropagator, Propagator
from .registry import component
from .storage import describe, same_description

R = TypeVar("R", bound=Result)
Source = Bath | Influence
_PATIENCE = 4  # refinements in a row that may fail to lower the error


def checked_channel(value: Any, name: str) -> ImpurityChannel:
    if not isinstance(value, ImpurityChannel):
        hint = " Wrap an operator in HamiltonianChannel." if isinstance(value, Operator) else ""
        raise InputError(
            f"{name} is a {type(value).__name__}, but it must be an ImpurityChannel.{hint}"
        )
    return value


def _baths(value: Any, name: str) -> Any:
    many = isinstance(value, list | tuple)
    for k, item in enumerate(value if many else [value]):
        if not isinstance(item, Bath | Influence | None):
            where = f"{name}[{k}]" if many else name
            raise InputError(
                f"{where} is a {type(item).__name__}, but it must be a Bath, an influence or None."
            )
    return tuple(value) if many else value


@attrs.define(eq=False)
class Experience:
    """What one solver has learnt, which the next on a like problem can start from."""

    built: Built = attrs.field(factory=list)
    first_cut: float | None = None
    horizon: float = 0.0


@attrs.frozen(eq=False)
class Solver:
    """An impurity and its baths.

    `baths` is one bath, of which each flavour gets a copy, or a list with a bath or None for each
    flavour. An influence can stand in for a bath. `tol` is the absolute error wanted in the
    density matrix and in G(t). `builder` and `propagator` take an object or a name. With an mpi4py
    `comm`, all its ranks make the same calls and get the whole result. `max_memory` is in bytes,
    for each rank.
    """

    channel: ImpurityChannel = attrs.field(validator=by(checked_channel))
    baths: Source | Sequence[Source | None] | None = attrs.field(validator=by(_baths))
    tol: float = attrs.field(kw_only=True, default=1e-3, validator=by(checks.fraction))
    builder: InfluenceBuilder | str | None = attrs.field(kw_only=True, default=None)
    propagator: Propagator | str | None = attrs.field(kw_only=True, default=None)
    comm: Any = attrs.field(kw_only=True, default=None, repr=False)
    max_memory: float | None = attrs.field(
        kw_only=True, default=None, validator=by(checks.optional(checks.positive))
    )
    _experience: Experience = attrs.field(init=False, factory=Experience, repr=False)
    _team: Team = attrs.field(init=False, repr=False)

    def __attrs_post_init__(self) -> None:
        given = self._sources
        influence = next((x for x in given if isinstance(x, Influence)), None)
        if self.builder is not None:
            builder = component("builder", self.builder)
        else:
            builder = BalancedBuilder() if influence is None else influence._builder()
        if influence is not None and not any(isinstance(x, Bath) for x in given):
            builder = influence._builder()
        propagator = NumpyPropagator() if self.propagator is None else self.propagator
        object.__setattr__(self, "builder", builder)
        object.__setattr__(self, "propagator", component("propagator", propagator))
        object.__setattr__(self, "_team", team_of(self.comm))
        self._flavours([lindbladian_at(self.channel, 0.0)])

    @property
    def _sources(self) -> Sequence[Any]:
        return self.baths if isinstance(self.baths, tuple) else [self.baths]

    def quench(self, initial: Any, times: ArrayLike) -> Quench:
        """The dynamics from t = 0, at `times`.

        `initial` is occupations such as (1, 0), or a density matrix, in a product state with the
        baths. It can also be another channel, or its `steady_state()` with the same baths: the
        quench then starts from that state, with its correlations with the baths.
        """
        times = checks.real_vector(times, "times")
        if not len(times) or times.min() < 0:
            raise InputError(f"times = {times}, but it must hold one or more times, from 0 on.")
        with self._running():
            channel: Lindbladian | Drive = lindbladian_at(self.channel, 0.0)
            moments = samples = [lindbladian_at(self.channel, 0.0)]
            if self.channel.driven is not False and times.max() > 0:
                drive = self._team.together(lambda: Drive(self.channel, times))
                if len(drive.samples) > 1:
                    channel, moments, samples = drive, drive.moments, drive.samples
            if isinstance(initial, SteadyState | ImpurityChannel):
                start: Any = SteadyStateSearch(constant_moment(self._earlier_channel(initial)))
                moments, samples = [*moments, start.moment], [*samples, start.moment]
                recorded = describe(self._earlier_channel(initial))
            else:
                start = recorded = initial_state(initial, self._flavours(moments, initial))
            flavours = self._flavours(moments, initial)
            result = self._refine(QuenchRun(channel, start, times), flavours, moments, samples)
        return attrs.evolve(result, model=result.model | {"initial": recorded})

    def steady_state(self, method: str = "krylov") -> SteadyState:
        """The state that every quench ends in, by a Krylov method or by "power" iteration."""
        if method not in METHODS:
            raise checks.unknown("method", method, METHODS)
        search = SteadyStateSearch(constant_moment(self.channel), method)
        greens = GreensRun(search)

        def measure(linear_map: LinearMap) -> SteadyState:
            if linear_map.has_currents or linear_map.leads.max() <= 1:
                return search(linear_map)
            found = greens(linear_map)  # only G tells the leads' currents apart
            return attrs.evolve(found.steady_state, own_error=found._own_error)

        with self._running():
            return self._remembering(
                self._refine(measure, self._flavours([search.moment]), [search.moment])
            )

    def greens_function(self) -> GreensFunction:
        """The Green's functions of the steady state."""
        moment = constant_moment(self.channel)
        run = GreensRun(SteadyStateSearch(moment), self._experience.horizon)
        with self._running():
            result = self._refine(run, self._flavours([moment]), [moment])
        self._experience.horizon = run.horizon
        shared = {name: getattr(result, name) for name in ("error", "model", "settings")}
        return attrs.evolve(
            result, steady_state=self._remembering(attrs.evolve(result.steady_state, **shared))
        )

    def relaxation(self, observable: Operator, initial: Any) -> Relaxation:
        """The slow modes of `observable` in the quench from the product state `initial`."""
        moment, observable = constant_moment(self.channel), as_operator(observable, "observable")
        flavours = self._flavours([moment], initial)
        sparse_matrix(observable, flavours)
        run = RelaxationRun(SteadyStateSearch(moment), observable, initial_state(initial, flavours))
        with self._running():
            result = self._refine(run, flavours, [moment])
            gap = spectral_gap(run.last_map, moment)  # type: ignore[arg-type]
        asked = {"observable": describe(observable), "initial": run.initial}
        return attrs.evolve(result, spectral_gap=gap, model=result.model | asked)

    def _flavours(self, moments: Sequence[Lindbladian], initial: Any = None) -> int:
        used = max(moment.flavours for moment in moments)
        if isinstance(self.baths, tuple):
            # A channel that is zero at t = 0 may reach further flavours later.
            if len(self.baths) < used or (
                0 < used < len(self.baths) and self.channel.driven is False
            ):
                raise InputError(
                    f"baths has {len(self.baths)} entries, but the channel has {used} flavours. "
                    "Give one bath for all, or a bath or None for each flavour."
                )
            used = len(self.baths)
        elif not used and isinstance(initial, list | tuple) and np.ndim(initial) == 1:
            used = len(initial)
        if not 0 < used <= MAX_FLAVOURS and (self.channel.driven is False or initial is not None):
            raise InputError(
                f"The model has {used} flavours, but it needs from 1 to {MAX_FLAVOURS}. "
                "A term such as 0 * im.n(1) declares a flavour."
            )
        return used

    def _earlier_channel(self, initial: SteadyState | ImpurityChannel) -> ImpurityChannel:
        if isinstance(initial, ImpurityChannel):
            return initial
        if initial._channel is None:
            raise InputError(
                "initial is a steady state from a file, which holds no baths. Pass its channel "
                "instead."
            )
        if not same_description(initial.model["baths"], self._model()["baths"]):
            raise InputError(
                "initial is a steady state with other baths, but a quench can only change the "
                "channel. For a product state, pass its density_matrix."
            )
        return initial._channel

    def _remembering(self, state: SteadyState) -> SteadyState:
        return attrs.evolve(state, channel=self.channel)

    def _model(self) -> dict[str, Any]:
        given = self._sources
        baths = [x.model if isinstance(x, Influence) else describe(x) for x in given]
        if all(x is given[0] for x in given):
            baths = baths[:1]
        return {"channel": describe(self.channel), "baths": baths}

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        with self._team.guard():
            assert isinstance(self.propagator, Propagator)
            token = memory.current_limit.set(
                self.max_memory or self.propagator._kernels(self._team).memory_limit()
            )
            try:
                yield
            finally:
                memory.current_limit.reset(token)

    def _refine(
        self,
        measure: Callable[[LinearMap], R],
        flavours: int,
        moments: Sequence[Lindbladian],
        samples: Sequence[Lindbladian] | None = None,
    ) -> R:
        assert isinstance(self.builder, InfluenceBuilder) and isinstance(
            self.propagator, Propagator
        )
        limit = memory.current_limit.get() or math.inf
        memory.require(
            600 * 4**flavours, limit, f"An impurity of {flavours} flavours", "Use fewer orbitals."
        )
        lattice, experience = conserved_charges(moments, flavours), self._experience
        setting = Setting(
            flavours,
            samples or moments,
            lattice,
            self.propagator,
            self._team,
            limit,
            self.tol,
            experience.first_cut,
        )
        sources = [*self._sources] * (flavours // len(self._sources))

        def recorded(linear_map: LinearMap) -> R:
            result = measure(linear_map)
            # An error in Δ acts for as long as the impurity remembers.
            span = result.settings["memory_time"]
            worst = max(
                (kernel.error for kernel in linear_map.kernels if kernel is not None), default=0.0
            )
            fit = 3 * worst * max(1, linear_map.weakest_rate * span)
            settings = linear_map.settings | result.settings
            settings |= {"tol": self.tol, "propagator": type(self.propagator).__name__}
            return attrs.evolve(result, settings=settings, fit_error=fit)

        # With nothing to compress, the balanced builder is exact.
        builder = self.builder if any(x is not None for x in sources) else BalancedBuilder()
        runs = builder._refine(Baths(sources, self._team, experience.built), setting, recorded)
        return attrs.evolve(_best(runs, self.tol), model=self._model())


def share_influences(solvers: Sequence[Solver], team: Team) -> Built:
    """Build what these solvers will ask for, each bath once, for all of them to use."""
    built: Built = []
    for solver in solvers:
        assert isinstance(solver.builder, InfluenceBuilder)
        if builder := solver.builder._first_choice(solver.tol):
            alike = [x for x in solvers if (x.builder, x.tol) == (solver.builder, solver.tol)]
            Baths([source for x in alike for source in x._sources], team, built).influences(builder)
    return built


def constant_moment(channel: ImpurityChannel) -> Lindbladian:
    if is_driven(channel):
        raise InputError(
            "The channel depends on time, and a driven impurity has no steady state. "
            "Use quench, or give the channel as constant operators."
        )
    return lindbladian_at(channel, 0.0)


def _best(runs: Iterator[tuple[R, float | None]], tol: float) -> R:
    """The first result that meets `tol`, or else the finest one with a warning."""
    best: R | None = None
    reason, errors = "the builder can refine no further", [math.inf]
    try:
        for result, truncation in runs:
            if truncation is None:
                progress.note(_line(result.settings))
                return result
            error = truncation + result._own_error + result._fit_error
            progress.note(
                _line(result.settings) + (f", error {error:.1e}" if error < math.inf else "")
            )
            if error <= tol:
                return attrs.evolve(result, error=error)
            if truncation == math.inf:
                # Short of three runs, the change from the last one is all there is to go by.
                rough = 1.0 if best is None else min(max(3 * result._distance(best), 2 * tol), 1.0)
                best = attrs.evolve(result, error=rough)
                continue
            best = attrs.evolve(result, error=error)
            errors.append(error)
            stalled = min(errors[-_PATIENCE:]) > 0.7 * min(errors[:-_PATIENCE], default=math.inf)
            if stalled or error > max(tol + truncation, 11 * truncation):
                reason = "refining no longer lowers it"
                if result.settings.get("undamped"):
                    reason = (
                        "G(t) does not decay, as with a bound state, so its late phase is uncertain"
                    )
                break
    except MemoryLimitError as error:
        if best is None:
            raise
        reason = f"memory ran out. {error}"
    assert best is not None
    message = f"The estimated error is {best.error:.1e}, above tol = {tol:g}: {reason.rstrip('.')}."
    warnings.warn(message, AccuracyWarning, stacklevel=4)
    return best


def _line(settings: dict[str, Any]) -> str:
    shown = ("cut", "dt", "svd_tol", "bond_dimension", "amplitudes", "iterations", "horizon")
    values = {key: settings[key] for key in shown if key in settings}
    return ", ".join(
        f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v:,}" for k, v in values.items()
    )
