"""The solver: it turns each call into a measurement, and gives the result in the user's terms."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ..channels.base import (
    ImpurityChannel,
    checked_channel,
    constant_moment,
    lindbladian_at,
)
from ..channels.operators import Operator, as_operator, sparse_matrix
from ..channels.symmetry import changes_number
from ..core import checks
from ..core.checks import by
from ..core.errors import InputError
from ..core.storage import PathLike
from ..influence.builder import InfluenceBuilder, build_once
from ..influence.equilibrium import require_matsubara
from ..influence.problem import Built
from ..measure.base import Measurement, R
from ..measure.conductance import Conductance
from ..measure.correlator import Correlator
from ..measure.floquet import POINTS, AveragedRun, Floquet, FloquetRun, PeriodicSearch
from ..measure.flows import CurrentRun, Flow, HeatRun, NoiseRun
from ..measure.fluctuations import CorrelatorRun, checked_even
from ..measure.frames import for_user
from ..measure.greens import GreensFunction
from ..measure.quench import Quench, QuenchRun, checked_times, initial_state
from ..measure.relaxation import Relaxation, RelaxationRun
from ..measure.stationary import GreensRun, SteadyStateRun
from ..measure.steady import METHODS, SteadyState, SteadyStateSearch
from ..measure.two_time import TwoTime, TwoTimeRun
from ..propagators.base import NumpyPropagator
from ..runtime.parallel import Communicator, communicator_of
from .choice import given_builder
from .continuation import with_continuation
from .flows import conductance_of, flow_of, thermopower_of
from .leads import (
    by_group,
    checked_baths,
    connections_of,
    count_flavours,
    listed,
    size_of_source,
)
from .model import earlier_channel
from .options import Options
from .pairing import changes_spin, condensate_level
from .registry import component
from .runner import Context, Runner, Source

_MOST_AHEAD = 200  # baths of a sweep. Any further ones are built by their first point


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

    @property
    def _runner(self) -> Runner:
        assert isinstance(self.builder, InfluenceBuilder)
        model = self.channel, self.baths, self.tol, self.builder, self.axis, self.checkpoint
        return Runner(*model, self, self._context, self._communicator)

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
        users, wiring, drive = self._runner.in_time(times, before)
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
        result = self._runner.solve(run, asked, wiring, moments + before, samples + before, drive)
        return for_user(result, frame, users)

    def floquet(self, period: float) -> Floquet:
        """The state that repeats with the drive of the channel and of the leads.

        Args:
            period: That of the drive. Its first period, from t = 0, is the one that is given.
        """
        period = checks.positive(period, "period")
        users, wiring, drive = self._runner.in_time(
            np.linspace(0, period, POINTS + 1), is_forced=True
        )
        assert drive is not None
        drive.make_periodic()

        def solved(measure: Callable[[PeriodicSearch], Measurement[R]], task: str) -> R:
            run, asked = measure(PeriodicSearch(drive, period)), {"task": task, "period": period}
            result = self._runner.solve(run, asked, wiring, drive.moments, drive.samples, drive)
            return for_user(result, wiring.frame, users)

        state = solved(FloquetRun, "Floquet state")
        if not wiring.frame.is_nambu:
            state.later.find = lambda: solved(AveragedRun, "Floquet spectrum")
            state.later.needs_all_ranks = self._communicator.size > 1
        return state

    def steady_state(self, method: str = "krylov") -> SteadyState:
        """The state that every quench ends in, by a Krylov method or by "power" iteration.

        In equilibrium it is the Gibbs state.

        Raises:
            ConvergenceError: If the model is out of equilibrium, and has no unique steady state.
        """
        if not isinstance(method, str) or method not in METHODS:
            raise checks.unknown("method", method, METHODS)
        moment, wiring, search = self._runner.stationary()
        run = SteadyStateRun(attrs.evolve(search, method=method))
        state = self._runner.solve(run, {"task": "steady state"}, wiring, [search.moment])
        return attrs.evolve(for_user(state, wiring.frame, moment), channel=self.channel)

    def greens_function(self) -> GreensFunction:
        """The Green's functions of the steady state.

        The result gives G, Σ and the spectral function at any frequency, time or Matsubara point.
        """
        moment, wiring, search = self._runner.stationary(wants_anomalous=True)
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
        result = self._runner.solve(run, {"task": "Green's function"}, wiring, [search.moment])
        context.warm_start = attrs.evolve(context.warm_start, horizon=run.horizon)
        result = for_user(result, wiring.frame, moment)
        result = with_continuation(result, self._runner.connections(moment), self.tol)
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
        _, wiring, search = self._runner.stationary()
        frame, observable = wiring.frame, as_operator(observable, "observable")
        sparse_matrix(observable, frame.flavours)
        initial = initial_state(initial, frame.flavours)
        run = RelaxationRun(search, frame.operator(observable), frame.state(initial))
        asked = {"task": "relaxation", "observable": observable, "initial": initial}
        return self._runner.solve(run, asked, wiring, [search.moment])

    def correlator(self, A: Operator, B: Operator | None = None) -> Correlator:
        """⟨δA(t) δB⟩ and the susceptibility in the steady state. `B` is A† unless it is given.

        Both must be even in the fermions, as a spin, a charge or a pair is. δA is A − ⟨A⟩.
        """
        _, wiring, search = self._runner.stationary()
        frame = wiring.frame
        A = checked_even(A, "A", frame.flavours)
        B = A.dagger() if B is None else checked_even(B, "B", frame.flavours)
        run = CorrelatorRun.of(search, frame.operator(A), frame.operator(B), frame.flavours)
        result = self._runner.solve(
            run, {"task": "correlator", "A": A, "B": B}, wiring, [search.moment]
        )
        return attrs.evolve(result, error=result.error and result.error * result.size)

    def conductance(self, lead: int = 0) -> Conductance:
        """2π ∂I / ∂μ of that lead, summed over the flavours, in units of e²/h and at any bias.

        Args:
            lead: Its place in the sum of baths, from 0.
        """
        return conductance_of(self._runner, lead)

    def current(self, lead: int = 0) -> Flow:
        """The particles that enter from `lead` in unit time. Here `tol` is relative."""
        return flow_of(self._runner, "current", lead, CurrentRun)

    def heat_current(self, lead: int = 0) -> Flow:
        """The energy that enters from `lead` in unit time, less its `mu` times the current."""
        return flow_of(self._runner, "heat_current", lead, HeatRun)

    def noise(self, lead: int = 0) -> Flow:
        """d⟨δN²⟩/dt of the particles N that have left `lead`, which is half the usual S(0)."""
        return flow_of(self._runner, "noise", lead, NoiseRun)

    def thermopower(self, lead: int = 0) -> Flow:
        """−∂μ/∂T of `lead` at no current, in equilibrium. It is positive for particles."""
        return thermopower_of(self._runner, lead)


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
