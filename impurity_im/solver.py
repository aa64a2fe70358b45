"""The solver: it picks the components, and refines until `tol` is met."""

from collections.abc import Callable, Sequence
from typing import Any

import attrs
from numpy.typing import ArrayLike

from . import checks, memory
from .accuracy import R, best_of
from .baths.base import Bath
from .channels.base import (
    ImpurityChannel,
    Lindbladian,
    checked_channel,
    conserved_charges,
    constant_moment,
    lindbladian_at,
)
from .channels.drive import Drive
from .channels.operators import MAX_FLAVOURS, Operator, as_operator, sparse_matrix
from .channels.superspace import superspace_bytes
from .checkpoint import Checkpoint
from .checks import Array, by
from .errors import InputError
from .influence.balanced.builder import BalancedBuilder
from .influence.base import Baths, Built, Influence, InfluenceBuilder
from .influence.maps import LinearMap, Setting
from .measure.greens import GreensFunction, GreensRun
from .measure.modes import spectral_gap
from .measure.quench import Quench, QuenchRun, initial_state
from .measure.relaxation import Relaxation, RelaxationRun
from .measure.steady import METHODS, SteadyState, SteadyStateSearch
from .parallel import Team, team_of
from .propagators.base import NumpyPropagator, Propagator
from .registry import component
from .storage import PathLike, describe, same_description

Source = Bath | Influence


def _baths(value: Any, name: str) -> Any:
    many = isinstance(value, list | tuple)
    for k, item in enumerate(value if many else [value]):
        if not isinstance(item, Bath | Influence | None):
            where = f"{name}[{k}]" if many else name
            raise InputError(
                f"{where} is {checks.kind_of(item)}, but it must be a Bath, an influence or None."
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
    for each rank. A long solve writes the file `checkpoint` about once a minute, resumes from it
    if it exists, and removes it at the end.
    """

    channel: ImpurityChannel = attrs.field(validator=by(checked_channel))
    baths: Source | Sequence[Source | None] | None = attrs.field(validator=by(_baths))
    tol: float = attrs.field(kw_only=True, default=1e-3, validator=by(checks.fraction))
    builder: InfluenceBuilder | str | None = attrs.field(kw_only=True, default=None)
    propagator: Propagator | str | None = attrs.field(kw_only=True, default=None)
    comm: Any = attrs.field(kw_only=True, default=None, repr=False)
    max_memory: float | None = attrs.field(
        kw_only=True, default=None, validator=by(checks.optional(checks.size))
    )
    checkpoint: PathLike | None = attrs.field(
        kw_only=True, default=None, validator=by(checks.optional(checks.path))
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
            builder = influence._used_by(builder)
        propagator = NumpyPropagator() if self.propagator is None else self.propagator
        object.__setattr__(self, "builder", builder)
        object.__setattr__(self, "propagator", component("propagator", propagator))
        object.__setattr__(self, "_team", team_of(self.comm))
        if self.channel.driven is False:  # a drive may reach further flavours later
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
        moments = samples = [lindbladian_at(self.channel, 0.0)]
        channel: Lindbladian | Drive = moments[0]
        if self.channel.driven is not False and times.max() > 0:
            drive = self._team.together(lambda: Drive(self.channel, times))
            if len(drive.samples) > 1:
                channel, moments, samples = drive, drive.moments, drive.samples
        if isinstance(initial, SteadyState | ImpurityChannel):
            initial = self._earlier_channel(initial)
            start: Any = SteadyStateSearch(constant_moment(initial))
            moments = [*moments, start.moment]
            samples = [*samples, start.moment]
        else:
            start = initial = initial_state(initial, self._flavours(moments))
        asked = {"task": "quench", "initial": initial, "times": times}
        values = channel.fingerprint if isinstance(channel, Drive) else None
        return self._refine(QuenchRun(channel, start, times), asked, moments, samples, values)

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

        state = self._refine(measure, {"task": "steady state"}, [search.moment])
        return attrs.evolve(state, channel=self.channel)

    def greens_function(self) -> GreensFunction:
        """The Green's functions of the steady state."""
        moment = constant_moment(self.channel)
        run = GreensRun(SteadyStateSearch(moment), self._experience.horizon)
        result = self._refine(run, {"task": "Green's function"}, [moment])
        self._experience.horizon = run.horizon
        shared = {name: getattr(result, name) for name in ("error", "model", "settings")}
        state = attrs.evolve(result.steady_state, channel=self.channel, **shared)
        return attrs.evolve(result, steady_state=state)

    def relaxation(self, observable: Operator, initial: Any) -> Relaxation:
        """The slow modes of `observable` in the quench from the product state `initial`."""
        moment = constant_moment(self.channel)
        observable = as_operator(observable, "observable")
        flavours = self._flavours([moment])
        sparse_matrix(observable, flavours)
        run = RelaxationRun(SteadyStateSearch(moment), observable, initial_state(initial, flavours))

        def with_gap(result: Relaxation, linear_map: LinearMap) -> Relaxation:
            return attrs.evolve(result, spectral_gap=spectral_gap(linear_map, moment))

        asked = {"task": "relaxation", "observable": observable, "initial": run.initial}
        return self._refine(run, asked, [moment], finish=with_gap)

    def _flavours(self, moments: Sequence[Lindbladian]) -> int:
        used = max(moment.flavours for moment in moments)
        listed = len(self.baths) if isinstance(self.baths, tuple) else used
        if listed != used and (used or not listed):
            raise InputError(
                f"baths has {listed} entries, but the channel has {used} flavours. "
                "Give one bath for all, or a bath or None for each flavour."
            )
        if not 0 < listed <= MAX_FLAVOURS:
            raise InputError(
                f"The model has {listed} flavours, but it needs from 1 to {MAX_FLAVOURS}. "
                "A term such as 0 * im.n(1) declares a flavour."
            )
        return listed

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

    def _model(self) -> dict[str, Any]:
        given = self._sources
        baths = [x.model if isinstance(x, Influence) else describe(x) for x in given]
        if all(x is given[0] for x in given):
            baths = baths[:1]
        return {"channel": describe(self.channel), "baths": baths}

    def _refine(
        self,
        measure: Callable[[LinearMap], R],
        asked: dict[str, Any],
        moments: Sequence[Lindbladian],
        samples: Sequence[Lindbladian] | None = None,
        drive: Array | None = None,
        finish: Callable[[R, LinearMap], R] = lambda result, linear_map: result,
    ) -> R:
        """Run `measure` on ever finer maps, and `finish` on the last.

        `moments` hold every term of the channel, and `samples` its typical strengths.
        With the values of a `drive`, they tell a checkpoint what a function's name cannot.
        """
        team, model = self._team, self._model() | describe(asked)
        last: list[LinearMap] = []
        # With nothing to compress, the balanced builder is exact.
        builder = self.builder if any(x is not None for x in self._sources) else BalancedBuilder()
        assert isinstance(builder, InfluenceBuilder)

        def recorded(linear_map: LinearMap) -> R:
            truncation = linear_map.settings | {"tol": self.tol, "fit_error": linear_map.fit_error}
            result: R = checkpoint.run(
                truncation, linear_map.fingerprint, lambda: measure(linear_map)
            )
            last[:] = [linear_map]
            # An error in Δ acts for as long as the impurity remembers.
            gain = 3 * max(1, linear_map.weakest_rate * result.settings["memory_time"])
            settings = truncation | result.settings | {"propagator": type(self.propagator).__name__}
            return attrs.evolve(
                result, model=model, settings=settings, fit_error=gain * linear_map.fit_error
            )

        with team.guard():
            problem = model | {"moments": describe(moments), "drive": drive}
            checkpoint = Checkpoint(self.checkpoint, problem, team)
            setting = self._setting(moments, samples or moments, checkpoint)
            sources = [*self._sources] * (setting.flavours // len(self._sources))
            with memory.limited_to(setting.memory_limit):
                runs = builder._refine(
                    Baths(sources, team, self._experience.built), setting, recorded
                )
                result = finish(best_of(runs, self.tol), last[0])
        checkpoint.remove()
        return result

    def _setting(
        self, moments: Sequence[Lindbladian], samples: Sequence[Lindbladian], checkpoint: Checkpoint
    ) -> Setting:
        assert isinstance(self.propagator, Propagator)
        flavours = self._flavours(moments)
        limit = self.max_memory or self.propagator._kernels(self._team).memory_limit()
        memory.require(
            superspace_bytes(flavours),
            limit,
            f"An impurity of {flavours} flavours",
            "Use fewer orbitals, or raise max_memory.",
        )
        return Setting(
            flavours=flavours,
            moments=samples,
            lattice=conserved_charges(moments, flavours),
            propagator=self.propagator,
            team=self._team,
            memory_limit=limit,
            tol=self.tol,
            checkpoint=checkpoint,
            first_cut=self._experience.first_cut,
        )


def share_influences(solvers: Sequence[Solver], team: Team) -> Built:
    """Build what these solvers will ask for, each bath once, for all of them to use."""
    built: Built = []
    for solver in solvers:
        assert isinstance(solver.builder, InfluenceBuilder)
        if builder := solver.builder._first_choice(solver.tol):
            alike = [x for x in solvers if (x.builder, x.tol) == (solver.builder, solver.tol)]
            Baths([source for x in alike for source in x._sources], team, built).influences(builder)
    return built
