"""The solver: it turns each call into a problem and a measurement, and has them refined."""

import warnings
from collections.abc import Sequence
from typing import Any

import attrs
from numpy.typing import ArrayLike

from ..baths.base import Bath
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
from ..core import checks, limits
from ..core.checks import Array, by
from ..core.errors import AccuracyWarning, InputError
from ..core.storage import PathLike, describe
from ..influence.builder import Influence, InfluenceBuilder, build_once
from ..influence.problem import Experience, Problem
from ..measure.base import Measurement, R
from ..measure.greens import GreensFunction
from ..measure.quench import Quench, QuenchRun, initial_state
from ..measure.relaxation import Relaxation, RelaxationRun
from ..measure.stationary import GreensRun, SteadyStateRun
from ..measure.steady import METHODS, SteadyState, SteadyStateSearch
from ..propagators.base import NumpyPropagator, Propagator
from ..runtime import memory
from ..runtime.checkpoint import Checkpoint
from ..runtime.clock import Deadline
from ..runtime.parallel import Team, team_of
from .choice import builders_for, given_builder, require_room
from .model import checked_baths, described, earlier_channel, for_each_flavour, listed
from .refinement import refine_in_turn
from .registry import component

Source = Bath | Influence


@attrs.frozen(eq=False)
class Solver:
    """An impurity and its baths.

    `baths` is one bath, of which each flavour gets a copy, or a list with a bath or None for each
    flavour. An influence can stand in for a bath. `tol` is the absolute error wanted in the
    density matrix and in G(t). `builder` and `propagator` take an object or a name, and with no
    `builder` the solver picks one for each task. With an mpi4py `comm`, all its ranks make the same
    calls and get the whole result. `max_memory` is in bytes, for each rank. After `max_time`
    seconds a solve gives its best result so far. A long solve writes the file `checkpoint` about
    once a minute, resumes from it if it exists, and removes it at the end.
    """

    channel: ImpurityChannel = attrs.field(validator=by(checked_channel))
    baths: Source | Sequence[Source | None] | None = attrs.field(validator=by(checked_baths))
    tol: float = attrs.field(kw_only=True, default=1e-3, validator=by(checks.fraction))
    builder: InfluenceBuilder | str | None = attrs.field(kw_only=True, default=None)
    propagator: Propagator | str | None = attrs.field(kw_only=True, default=None)
    comm: Any = attrs.field(kw_only=True, default=None, repr=False)
    max_memory: float | None = attrs.field(
        kw_only=True, default=None, validator=by(checks.optional(checks.size))
    )
    max_time: float | None = attrs.field(
        kw_only=True, default=None, validator=by(checks.optional(checks.positive_or_inf))
    )
    checkpoint: PathLike | None = attrs.field(
        kw_only=True, default=None, validator=by(checks.optional(checks.path))
    )
    _experience: Experience = attrs.field(init=False, factory=Experience, repr=False)
    _team: Team = attrs.field(init=False, repr=False)

    def __attrs_post_init__(self) -> None:
        propagator = NumpyPropagator() if self.propagator is None else self.propagator
        object.__setattr__(self, "builder", given_builder(self.builder, listed(self.baths)))
        object.__setattr__(self, "propagator", component("propagator", propagator))
        object.__setattr__(self, "_team", team_of(self.comm))
        if self.channel.driven is False:  # a drive may reach further flavours later
            for_each_flavour(self.baths, [lindbladian_at(self.channel, 0.0)])

    def quench(self, initial: Any, times: ArrayLike) -> Quench:
        """The dynamics from t = 0, at `times`.

        `initial` is occupations such as (1, 0), or a density matrix, in a product state with the
        baths. It can also be another channel, or its `steady_state()` with the same baths: the
        quench then starts from that state, with its correlations with the baths.
        """
        times = checks.real_vector(times, "times")
        limits.require(len(times), limits.POINTS, "times has {} points")
        if not len(times) or times.min() < 0:
            raise InputError(f"times = {times}, but it must hold one or more times, from 0 on.")
        moments = samples = [lindbladian_at(self.channel, 0.0)]
        channel: Lindbladian | Drive = moments[0]
        self._memory_limit(max(moments[0].flavours, len(listed(self.baths))))
        if self.channel.driven is not False and times.max() > 0:
            drive = self._team.together(lambda: Drive(self.channel, times))
            if len(drive.samples) > 1:
                channel, moments, samples = drive, drive.moments, drive.samples
        if isinstance(initial, SteadyState | ImpurityChannel):
            initial = earlier_channel(initial, self.baths)
            start: Any = SteadyStateSearch(constant_moment(initial))
            moments = [*moments, start.moment]
            samples = [*samples, start.moment]
        else:
            start = initial = initial_state(initial, len(for_each_flavour(self.baths, moments)))
        asked = {"task": "quench", "initial": initial, "times": times}
        values = channel.fingerprint if isinstance(channel, Drive) else None
        return self._solve(QuenchRun(channel, start, times), asked, moments, samples, values)

    def steady_state(self, method: str = "krylov") -> SteadyState:
        """The state that every quench ends in, by a Krylov method or by "power" iteration."""
        if not isinstance(method, str) or method not in METHODS:
            raise checks.unknown("method", method, METHODS)
        search = SteadyStateSearch(constant_moment(self.channel), method)
        state = self._solve(SteadyStateRun(search), {"task": "steady state"}, [search.moment])
        return attrs.evolve(state, channel=self.channel)

    def greens_function(self) -> GreensFunction:
        """The Green's functions of the steady state."""
        moment = constant_moment(self.channel)
        run = GreensRun(SteadyStateSearch(moment), self._experience.horizon)
        result = self._solve(run, {"task": "Green's function"}, [moment])
        self._experience.horizon = run.horizon
        shared = {name: getattr(result, name) for name in ("error", "model", "settings")}
        state = attrs.evolve(result.steady_state, channel=self.channel, **shared)
        return attrs.evolve(result, steady_state=state)

    def relaxation(self, observable: Operator, initial: Any) -> Relaxation:
        """The slow modes of `observable` in the quench from the product state `initial`."""
        moment = constant_moment(self.channel)
        observable = as_operator(observable, "observable")
        flavours = len(for_each_flavour(self.baths, [moment]))
        self._memory_limit(flavours)
        sparse_matrix(observable, flavours)
        run = RelaxationRun(SteadyStateSearch(moment), observable, initial_state(initial, flavours))
        asked = {"task": "relaxation", "observable": observable, "initial": run.initial}
        return self._solve(run, asked, [moment])

    def _solve(
        self,
        measurement: Measurement[R],
        asked: dict[str, Any],
        moments: Sequence[Lindbladian],
        samples: Sequence[Lindbladian] | None = None,
        drive: Array | None = None,
    ) -> R:
        """`moments` hold every term of the channel, and `samples` its typical strengths.

        With the values of a `drive`, they tell a checkpoint what a function's name cannot.
        """
        assert isinstance(self.builder, InfluenceBuilder)
        assert isinstance(self.propagator, Propagator)
        team, baths = self._team, for_each_flavour(self.baths, moments)
        model = {"channel": describe(self.channel), "baths": described(self.baths)}
        model |= describe(asked)
        with team.guard():
            identity = model | {"moments": describe(moments), "drive": drive}
            problem = Problem(
                tasks=measurement.tasks,
                baths=baths,
                tol=self.tol,
                checkpoint=Checkpoint(self.checkpoint, identity, team),
                deadline=Deadline(self.max_time, team),
                memory_limit=self._memory_limit(len(baths)),
                moments=samples or moments,
                lattice=conserved_charges(moments, len(baths)),
                propagator=self.propagator,
                team=team,
                experience=self._experience,
            )
            with memory.limited_to(problem.memory_limit), problem.checkpoint.saved_on_termination():
                builders = builders_for(problem, self.builder)
                require_room(problem.flavours, problem.memory_limit, builders)
                outcome = refine_in_turn(builders, problem, measurement)
            if outcome.warning:
                warnings.warn(outcome.warning, AccuracyWarning, stacklevel=3)
        problem.checkpoint.remove()
        settings = outcome.result.settings | {"propagator": type(self.propagator).__name__}
        return attrs.evolve(outcome.result, model=model, settings=settings)

    def _memory_limit(self, flavours: int) -> float:
        assert isinstance(self.propagator, Propagator)
        limit = self.max_memory or self.propagator.make_kernels(self._team).memory_limit()
        require_room(flavours, limit)
        return limit


def with_experience(solver: Solver, experience: Experience) -> Solver:
    """This solver, set to start from what others have learnt, and to add to it."""
    object.__setattr__(solver, "_experience", experience)
    return solver


def shared_experience(solvers: Sequence[Solver], team: Team) -> Experience:
    """Build what these solvers will ask for, each bath once, for all of them to use."""
    experience = Experience()
    for solver in solvers:
        assert isinstance(solver.builder, InfluenceBuilder)
        if builder := solver.builder.first_choice(solver.tol):
            alike = [x for x in solvers if (x.builder, x.tol) == (solver.builder, solver.tol)]
            build_once(builder, [y for x in alike for y in listed(x.baths)], team, experience)
    return experience
