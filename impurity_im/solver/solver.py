"""The solver: it turns each call into a problem and a measurement, and has them refined."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ..baths.base import Bath
from ..baths.driven import drives_of
from ..channels.base import (
    ImpurityChannel,
    Lindbladian,
    checked_channel,
    conserved_charges,
    constant_moment,
    lindbladian_at,
)
from ..channels.drive import Drive
from ..channels.operators import Operator, as_operator, sparse_matrix
from ..channels.symmetry import changes_number
from ..core import checks
from ..core.checks import Array, by
from ..core.errors import AccuracyWarning, ConvergenceError, InputError
from ..core.storage import PathLike, describe
from ..influence.builder import Influence, InfluenceBuilder, build_once
from ..influence.equilibrium import obstacle, require_matsubara
from ..influence.leads import DrivenLeads, swings_of
from ..influence.problem import Built, Problem, tied
from ..influence.warm_start import SeriesStep, WarmStart
from ..measure.base import Measurement, R
from ..measure.conductance import Conductance, ConductanceRun
from ..measure.correlator import Correlator
from ..measure.floquet import POINTS, AveragedRun, Floquet, FloquetRun, PeriodicSearch
from ..measure.flows import CurrentRun, Flow, FlowRun, HeatRun, NoiseRun, ThermopowerRun
from ..measure.fluctuations import CorrelatorRun, checked_even
from ..measure.frames import for_user
from ..measure.greens import GreensFunction
from ..measure.low_bias import LiquidRun
from ..measure.quench import Quench, QuenchRun, checked_times, initial_state
from ..measure.relaxation import Relaxation, RelaxationRun
from ..measure.stationary import GreensRun, SteadyStateRun
from ..measure.steady import METHODS, SteadyState, SteadyStateSearch
from ..measure.two_time import TwoTime, TwoTimeRun
from ..propagators.base import NumpyPropagator, Propagator
from ..runtime import memory
from ..runtime.checkpoint import Checkpoint
from ..runtime.clock import Deadline
from ..runtime.parallel import Communicator, communicator_of
from ..runtime.progress import shown
from .choice import AutomaticBuilder, builders_for, given_builder, require_room
from .continuation import warn_if_continued, with_continuation
from .flows import FlowScales, liquid_for, potentials_of
from .forecast import Forecast
from .leads import (
    Connection,
    by_group,
    checked_baths,
    connections_of,
    count_flavours,
    listed,
    size_of_source,
)
from .model import described, earlier_channel
from .options import Options
from .pairing import changes_spin, condensate_level
from .refinement import refine_in_turn
from .registry import component
from .transport import checked_lead, is_proportional, require_movable
from .wiring import Wiring, wired

Source = Bath | Influence
_QUANTUM = 2.0  # of conductance, with both spins
_MOST_AHEAD = 200  # baths of a sweep. Any further ones are built by their first point


@attrs.define(eq=False)
class Context:
    """What a solver keeps between its calls, and its place in a sweep or a loop."""

    built: Built = attrs.field(factory=list)  # which other solvers may share
    warm_start: WarmStart = attrs.field(factory=WarmStart)  # each solve replaces it
    series: SeriesStep | None = None
    is_dry_run: bool = False  # the solver only says what it would do


@attrs.frozen(eq=False)
class Solver(Options):
    """An impurity and its baths. Each method refines until its result meets `tol`.

    Args:
        channel: The impurity's own Hamiltonian and jumps.
        baths: One bath, of which each flavour gets a copy; or a list with a bath or None for each
            flavour; or a dict from a tuple of flavours to the bath that they share. An influence
            can stand in for a bath.
        tol: The absolute error wanted in the density matrix and in G(t).
        axis: With "imaginary", `tol` bounds ρ and the `matsubara_error` of a Green's function.
            Its `error` may then be larger, without a warning. Other results are not affected.
        builder: The method, as an object or a name. With None the solver picks one for each call.
        propagator: Where the arrays live, as an object or a name such as "cupy".
        comm: An mpi4py communicator. All its ranks make the same calls, and get the whole result.
        max_memory: In bytes, for each rank.
        max_time: The seconds after which a solve gives its best result so far, with a warning.
        checkpoint: A file that a long solve writes about once a minute, resumes from if it
            exists, and removes at the end.
        progress: True, False or a function that takes a line. With None, a slow solve shows a
            bar on a terminal or in a notebook.

    Example:
        >>> bath = im.LorentzianBath(gamma=0.4, width=1.5, beta=2.0)
        >>> state = im.Solver(im.anderson(U=1.0), bath, tol=1e-2).steady_state()
        >>> print(round(state.expect(im.n(0)), 2))
        0.5
    """

    channel: ImpurityChannel = attrs.field(validator=by(checked_channel))
    baths: Source | Sequence[Source | None] | Mapping[Any, Source | None] | None = attrs.field(
        validator=by(checked_baths)
    )
    tol: float = attrs.field(kw_only=True, default=1e-3, validator=by(checks.fraction))
    checkpoint: PathLike | None = attrs.field(
        kw_only=True, default=None, validator=by(checks.optional(checks.path))
    )
    _context: Context = attrs.field(init=False, factory=Context, repr=False)
    _communicator: Communicator = attrs.field(init=False, repr=False)

    def __attrs_post_init__(self) -> None:
        propagator = NumpyPropagator() if self.propagator is None else self.propagator
        object.__setattr__(self, "builder", given_builder(self.builder, listed(self.baths)))
        object.__setattr__(self, "propagator", component("propagator", propagator))
        object.__setattr__(self, "_communicator", communicator_of(self.comm))
        if self.channel.driven is False:  # a drive may reach further flavours later
            self._communicator.together(self._check_wiring)

    def _check_wiring(self) -> None:
        moment = lindbladian_at(self.channel, 0.0)
        count = count_flavours(self.baths, moment.flavours)
        condensate_level(connections_of(by_group(self.baths, count)), [moment], count)

    def _connections(self, moment: Lindbladian) -> list[Connection]:
        return connections_of(by_group(self.baths, count_flavours(self.baths, moment.flavours)))

    def quench(self, initial: Any, times: ArrayLike) -> Quench:
        """The dynamics from t = 0.

        Args:
            initial: Occupations such as (1, 0), or a density matrix, in a product state with the
                baths. It can also be another channel, or its `steady_state()` with the same baths:
                the quench then starts from that state, with its correlations with the baths.
            times: Those at which ρ is wanted, from 0 on, in the inverse unit of energy.
        """
        return self._after_quench(initial, times, "quench", lambda run: run)

    def two_time(self, initial: Any, times: ArrayLike) -> TwoTime:
        """G^>(t, t′) and G^<(t, t′) at all pairs of `times`, after the quench from `initial`."""
        return self._after_quench(initial, times, "two-time function", TwoTimeRun)

    def _after_quench(
        self, initial: Any, times: Any, task: str, measure: Callable[[QuenchRun], Measurement[R]]
    ) -> R:
        times, before = checked_times(times), []
        if isinstance(initial, SteadyState | ImpurityChannel):
            initial = earlier_channel(initial, self.baths)
            before = [constant_moment(initial)]
        users, wiring, drive = self._in_time(times, before)
        frame = wiring.frame
        if frame.is_nambu and task != "quench":
            raise InputError("G(t, t′) is not found beside a superconductor.")
        own, before = [frame.moment(users)], list(map(frame.moment, before))
        if before:
            start: Any = SteadyStateSearch(before[0])
        else:
            start = frame.state(initial := initial_state(initial, frame.flavours))
        moments, samples = (drive.moments, drive.samples) if drive else (own, own)
        run = measure(QuenchRun(drive or own[0], start, times))
        asked = {"task": task, "initial": initial, "times": times}
        result = self._solve(run, asked, wiring, moments + before, samples + before, drive)
        return for_user(result, frame, users)

    def _in_time(
        self, times: Array, before: Sequence[Lindbladian] = (), is_forced: bool = False
    ) -> tuple[Lindbladian, Wiring, Drive | None]:
        """The user's channel at t = 0, a method's baths, and any drive in their frame."""
        users = lindbladian_at(self.channel, 0.0)
        self._memory_limit(max(users.flavours, len(listed(self.baths))))
        is_forced = (is_forced or self._has_driven_leads) and bool(times.max())
        drive, together = None, self._communicator.together
        if self.channel.driven is not False and times.max():
            drive = together(lambda: Drive(self.channel, times))
            drive = drive if len(drive.samples) > 1 else None
        keeps_leads = getattr(self.builder, "shares_baths", False) or self._has_driven_leads
        moments = [*(drive.moments if drive else [users]), *before]
        wiring = wired(self.baths, moments, self.tol, keeps_leads=keeps_leads)
        if is_forced or (drive and not wiring.frame.is_trivial):
            channel, leads = wiring.frame.channel(self.channel), DrivenLeads.of(wiring.baths)
            drive = together(lambda: Drive(channel, times, leads.coefficients))
        return users, wiring, drive

    @property
    def _has_driven_leads(self) -> bool:
        return any(any(drives_of(x)) for x in listed(self.baths))

    def floquet(self, period: float) -> Floquet:
        """The state that repeats with the drive of the channel and of the leads.

        Args:
            period: That of the drive. Its first period, from t = 0, is the one that is given.
        """
        period = checks.positive(period, "period")
        users, wiring, drive = self._in_time(np.linspace(0, period, POINTS + 1), is_forced=True)
        assert drive is not None
        drive.make_periodic()

        def solved(measure: Callable[[PeriodicSearch], Measurement[R]], task: str) -> R:
            run, asked = measure(PeriodicSearch(drive, period)), {"task": task, "period": period}
            result = self._solve(run, asked, wiring, drive.moments, drive.samples, drive)
            return for_user(result, wiring.frame, users)

        state = solved(FloquetRun, "Floquet state")
        if not wiring.frame.is_nambu:
            state.later.find = lambda: solved(AveragedRun, "Floquet spectrum")
            state.later.needs_all_ranks = self._communicator.size > 1
        return state

    def _stationary(self, **options: bool) -> tuple[Lindbladian, Wiring, SteadyStateSearch]:
        """The user's channel, the baths that a method gets, and the search in their frame."""
        moment = constant_moment(self.channel)
        if self._has_driven_leads:
            raise InputError(
                "A lead is driven, so there is no steady state. Use quench or floquet, or the "
                "leads without their drive."
            )
        self._memory_limit(count_flavours(self.baths, moment.flavours))
        wiring = wired(self.baths, [moment], self.tol, **options)
        return moment, wiring, SteadyStateSearch(wiring.frame.moment(moment))

    def steady_state(self, method: str = "krylov") -> SteadyState:
        """The state that every quench ends in, by a Krylov method or by "power" iteration.

        In equilibrium it is the Gibbs state.

        Raises:
            ConvergenceError: If the model is out of equilibrium, and has no unique steady state.
        """
        if not isinstance(method, str) or method not in METHODS:
            raise checks.unknown("method", method, METHODS)
        moment, wiring, search = self._stationary()
        run = SteadyStateRun(attrs.evolve(search, method=method))
        state = self._solve(run, {"task": "steady state"}, wiring, [search.moment])
        return attrs.evolve(for_user(state, wiring.frame, moment), channel=self.channel)

    def greens_function(self) -> GreensFunction:
        """The Green's functions of the steady state.

        The result gives G, Σ and the spectral function at any frequency, time or Matsubara point.
        """
        moment, wiring, search = self._stationary(wants_anomalous=True)
        flavours = wiring.frame.flavours
        if wiring.has_superconductor and changes_spin([moment], flavours):
            raise InputError(
                "Beside a superconductor, G is found only if the channel keeps S_z, but this one "
                "turns spins. Take the axis of spin along the field, or use steady_state."
            )
        if self.axis == "imaginary":
            require_matsubara(search.moment, wiring.baths)
        context = self._context
        run = GreensRun(search, context.warm_start.horizon)
        result = self._solve(run, {"task": "Green's function"}, wiring, [search.moment])
        context.warm_start = attrs.evolve(context.warm_start, horizon=run.horizon)
        result = for_user(result, wiring.frame, moment)
        result = with_continuation(result, self._connections(moment), self.tol)
        shared = {name: getattr(result, name) for name in ("error", "model", "settings")}
        return attrs.evolve(
            result,
            steady_state=attrs.evolve(result.steady_state, channel=self.channel, **shared),
            nambu=result.nambu
            and attrs.evolve(result.nambu, has_superconductor=wiring.has_superconductor),
            has_pairing=changes_number([moment], flavours),
        )

    def relaxation(self, observable: Operator, initial: Any) -> Relaxation:
        """The slow modes of `observable` in the quench from the product state `initial`.

        Args:
            observable: An `Operator` of the impurity.
            initial: Occupations such as (1, 0), or a density matrix.
        """
        _, wiring, search = self._stationary()
        frame, observable = wiring.frame, as_operator(observable, "observable")
        sparse_matrix(observable, frame.flavours)
        initial = initial_state(initial, frame.flavours)
        run = RelaxationRun(search, frame.operator(observable), frame.state(initial))
        asked = {"task": "relaxation", "observable": observable, "initial": initial}
        return self._solve(run, asked, wiring, [search.moment])

    def correlator(self, A: Operator, B: Operator | None = None) -> Correlator:
        """⟨δA(t) δB⟩ and the susceptibility in the steady state. `B` is A† unless it is given.

        Both must be even in the fermions, as a spin, a charge or a pair is. δA is A − ⟨A⟩.
        """
        _, wiring, search = self._stationary()
        frame = wiring.frame
        A = checked_even(A, "A", frame.flavours)
        B = A.dagger() if B is None else checked_even(B, "B", frame.flavours)
        run = CorrelatorRun.of(search, frame.operator(A), frame.operator(B), frame.flavours)
        result = self._solve(run, {"task": "correlator", "A": A, "B": B}, wiring, [search.moment])
        return attrs.evolve(result, error=result.error and result.error * result.size)

    def conductance(self, lead: int = 0) -> Conductance:
        """2π ∂I / ∂μ of that lead, summed over the flavours, in units of e²/h and at any bias.

        Args:
            lead: Its place in the sum of baths, from 0.
        """
        moment, wiring, search = self._stationary(keeps_leads=True)
        require_movable(wiring, lead := checked_lead(wiring, lead))
        blank = Flow(quantity="conductance", value=0.0, floor=_QUANTUM, lead=lead)
        if found := self._in_liquid(
            wiring, moment, blank, self.tol / (_QUANTUM * wiring.frame.flavours / 2)
        ):
            flow, current = found
            shared = {name: getattr(flow, name) for name in ("value", "error", "model", "settings")}
            return Conductance(lead=lead, current=current, **shared)
        run = ConductanceRun(search, lead, is_proportional(wiring, moment, lead))
        return self._solve(run, {"task": "conductance", "lead": lead}, wiring, [search.moment])

    def current(self, lead: int = 0) -> Flow:
        """The particles that enter from `lead` in unit time. Here `tol` is relative."""
        return self._flow("current", lead, CurrentRun)

    def heat_current(self, lead: int = 0) -> Flow:
        """The energy that enters from `lead` in unit time, less its `mu` times the current."""
        return self._flow("heat_current", lead, HeatRun)

    def noise(self, lead: int = 0) -> Flow:
        """d⟨δN²⟩/dt of the particles N that have left `lead`, which is half the usual S(0)."""
        return self._flow("noise", lead, NoiseRun)

    def thermopower(self, lead: int = 0) -> Flow:
        """−∂μ/∂T of `lead` at no current, in equilibrium. It is positive for particles."""
        moment, wiring, search = self._stationary(keeps_leads=True)
        require_movable(wiring, lead := checked_lead(wiring, lead))
        if reason := obstacle(search.moment, wiring.baths):
            raise InputError(f"The thermopower is one of equilibrium, but {reason}.")
        if all(x is None or len(x.leads) < 2 for x in wiring.baths if isinstance(x, Bath | None)):
            raise InputError("The thermopower needs a second lead, for a current to flow to.")
        blank = self._scales(wiring, moment).blank("thermopower", lead)[0]
        run = ThermopowerRun(
            ConductanceRun(search, lead, is_proportional(wiring, moment, lead)), blank
        )
        asked = {"task": "thermopower", "lead": lead}
        return _absolute(self._solve(run, asked, wiring, [search.moment]))

    def _scales(self, wiring: Wiring, moment: Lindbladian) -> FlowScales:
        builder = AutomaticBuilder().first_choice(self.tol)
        found = build_once(builder, wiring.baths, self._communicator, self._context.built)
        return FlowScales.of([x.kernel for x in found if x is not None], moment)

    def _flow(self, quantity: str, lead: int, kind: type[FlowRun]) -> Flow:
        moment, wiring, search = self._stationary(keeps_leads=True)
        blank, unit, size = self._scales(wiring, moment).blank(
            quantity, lead := checked_lead(wiring, lead)
        )
        if kind is not NoiseRun and (found := self._in_liquid(wiring, moment, blank, self.tol)):
            return found[0]
        more: dict[str, Any] = (
            {"potentials": potentials_of(wiring, lead)} if kind is HeatRun else {}
        )
        run, asked = kind(search, blank, unit, size, **more), {"task": quantity, "lead": lead}
        return _absolute(self._solve(run, asked, wiring, [search.moment]))

    def _in_liquid(
        self, wiring: Wiring, moment: Lindbladian, blank: Flow, tol: float
    ) -> tuple[Flow, float] | None:
        """The result and the current from the ground state, if that meets `tol`.

        If it has used up `max_time`, no other method can follow, so it stands with its warning.
        """
        if not isinstance(self.builder, AutomaticBuilder):
            return None
        rate = functools.cache(lambda: self._scales(wiring, moment).rate)
        if (liquid := liquid_for(wiring, moment, blank.lead, rate, tol)) is None:
            return None
        cold = attrs.evolve(
            self, baths=liquid.baths, builder="natural", tol=tol, checkpoint=None, axis="real"
        )
        in_context(cold, Context(is_dry_run=self._context.is_dry_run))
        _, own, search = cold._stationary()
        run = LiquidRun(GreensRun(search), blank, liquid.window, liquid.densities)
        asked = {"task": blank.quantity, "lead": blank.lead}
        deadline = Deadline(self.max_time, self._communicator)
        try:
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                found = cold._solve(run, asked, own, [search.moment])
        except ConvergenceError:
            return None
        if not (found.error or 0) <= tol:
            if not deadline.has_passed():
                return None
            message = (
                f"The estimated error is {found.error:.1e}, above tol = {tol:g}: "
                f"max_time = {self.max_time:g} s has run out."
            )
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        warn_if_continued(self._connections(moment), blank.quantity)
        return attrs.evolve(
            _absolute(found), model=found.model | {"baths": described(self.baths)}
        ), run.current

    def _solve(
        self,
        measurement: Measurement[R],
        asked: dict[str, Any],
        wiring: Wiring,
        moments: Sequence[Lindbladian],
        samples: Sequence[Lindbladian] | None = None,
        drive: Drive | None = None,
    ) -> R:
        """`moments` hold every term of the channel, and `samples` its typical strengths.

        With the values of the `drive`, they tell a checkpoint what a function's name cannot.
        """
        assert isinstance(self.builder, InfluenceBuilder)
        assert isinstance(self.propagator, Propagator)
        communicator, baths = self._communicator, wiring.baths
        model = {"channel": describe(self.channel), "baths": described(self.baths)}
        model |= describe(asked)
        with communicator.guard(), shown(self.progress if communicator.rank == 0 else False):
            identity = model | {"moments": describe(moments), "drive": drive and drive.fingerprint}
            driven = DrivenLeads.of(baths if drive else ())
            problem = Problem(
                tasks=measurement.tasks,
                baths=baths,
                tol=self.tol,
                checkpoint=Checkpoint(self.checkpoint, identity, communicator),
                deadline=Deadline(self.max_time, communicator),
                memory_limit=self._memory_limit(len(baths)),
                moments=samples or moments,
                lattice=conserved_charges([tied(x, wiring.shared) for x in moments], len(baths)),
                shared=wiring.shared,
                meters=wiring.meters,
                driven=driven,
                swings=swings_of(driven, drive.fingerprint[:, drive.lead_columns])
                if drive and driven.drives
                else {},
                counts_leads=isinstance(measurement, NoiseRun),
                magnification=measurement.magnification,
                is_at_fermi_edge=isinstance(measurement, ConductanceRun),
                propagator=self.propagator,
                communicator=communicator,
                built=self._context.built,
                warm_start=self._context.warm_start,
                series=self._context.series,
                axis=self._axis if measurement.has_matsubara else "real",
            )
            with memory.limited_to(problem.memory_limit), problem.checkpoint.saved_on_termination():
                builders = builders_for(problem, self.builder)
                require_room(problem.flavours, problem.memory_limit, builders)
                if self._context.is_dry_run:
                    raise Forecast(builders, problem)
                outcome = refine_in_turn(builders, problem, measurement)
            self._context.warm_start = outcome.warm_start
            if outcome.warning:
                warnings.warn(outcome.warning, AccuracyWarning, stacklevel=3)
        problem.checkpoint.remove()
        if not isinstance(measurement, GreensRun | SteadyStateRun):
            warn_if_continued(self._connections(lindbladian_at(self.channel, 0.0)), asked["task"])
        settings = outcome.result.settings | {"propagator": type(self.propagator).__name__}
        settings |= {"axis": self.axis} if self.axis != "real" else {}
        return attrs.evolve(outcome.result, model=model, settings=settings)

    @property
    def _axis(self) -> str:
        series = self._context.series
        return "either" if series is not None and series.is_early else self.axis

    def _memory_limit(self, flavours: int) -> float:
        assert isinstance(self.propagator, Propagator)
        limit = self.max_memory or self.propagator.make_kernels(self._communicator).memory_limit()
        require_room(flavours, limit)
        return limit


def _absolute(flow: Flow) -> Flow:
    return attrs.evolve(flow, error=flow.error and flow.error * flow.size)


def in_context(solver: Solver, context: Context) -> Solver:
    """This solver, set to start from that context, and to leave its warm start there."""
    object.__setattr__(solver, "_context", context)
    return solver


def built_ahead(solvers: Sequence[Solver], communicator: Communicator) -> Built:
    """Build what these solvers will ask for, each bath once, for all of them to use."""
    built: Built = []
    kinds: list[tuple[Any, float]] = []
    for solver in solvers:
        assert isinstance(solver.builder, InfluenceBuilder)
        if (solver.builder, solver.tol) not in kinds:
            kinds.append((solver.builder, solver.tol))
            alike = [x for x in solvers if (x.builder, x.tol) == kinds[-1]]
            baths = [y for x in alike for y in listed(x.baths) if size_of_source(y) == 1]
            if builder := solver.builder.first_choice(solver.tol):
                build_once(builder, baths[:_MOST_AHEAD], communicator, built)
    return built
