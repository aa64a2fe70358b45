"""From a solver's model and a measurement to a problem, which is then refined."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from ..baths.base import Bath
from ..baths.driven import drives_of
from ..channels.base import (
    ImpurityChannel,
    Lindbladian,
    conserved_charges,
    constant_moment,
    lindbladian_at,
)
from ..channels.drive import Drive
from ..core.checks import Array
from ..core.errors import InputError, warn_user
from ..core.storage import PathLike, describe
from ..influence.builder import Influence, InfluenceBuilder
from ..influence.leads import DrivenLeads, swings_of
from ..influence.problem import Built, Problem, tied
from ..influence.warm_start import SeriesStep, WarmStart
from ..measure.base import Measurement, R
from ..measure.conductance import ConductanceRun
from ..measure.flows import NoiseRun
from ..measure.stationary import GreensRun, SteadyStateRun
from ..measure.steady import SteadyStateSearch
from ..propagators.base import Propagator
from ..runtime import memory
from ..runtime.checkpoint import Checkpoint
from ..runtime.clock import Deadline
from ..runtime.parallel import Communicator
from ..runtime.progress import shown
from .choice import builders_for, require_room
from .continuation import warn_if_continued
from .forecast import Forecast
from .leads import (
    Connection,
    by_group,
    connections_of,
    count_flavours,
    listed,
)
from .model import described
from .options import Options
from .refinement import refine_in_turn
from .wiring import Wiring, wired

Source = Bath | Influence


@attrs.define(eq=False)
class Context:
    """What a solver keeps between its calls, and its place in a sweep or a loop."""

    built: Built = attrs.field(factory=list)  # which other solvers may share
    warm_start: WarmStart = attrs.field(factory=WarmStart)  # each solve replaces it
    series: SeriesStep | None = None
    is_dry_run: bool = False  # the solver only says what it would do
    warning: str | None = None  # of the last solve


@attrs.frozen(eq=False)
class Runner:
    """A solver's checked arguments. Its `options` give those that no call changes."""

    channel: ImpurityChannel
    baths: Source | Sequence[Source | None] | Mapping[Any, Source | None] | None
    tol: float
    builder: InfluenceBuilder
    axis: str
    checkpoint: PathLike | None
    options: Options
    context: Context
    communicator: Communicator
    warns: bool = True  # or else it leaves its warning in the context

    def connections(self, moment: Lindbladian) -> list[Connection]:
        return connections_of(by_group(self.baths, count_flavours(self.baths, moment.flavours)))

    def in_time(
        self, times: Array, before: Sequence[Lindbladian] = (), is_forced: bool = False
    ) -> tuple[Lindbladian, Wiring, Drive | None]:
        """The user's channel at t = 0, a method's baths, and any drive in their frame."""
        users = lindbladian_at(self.channel, 0.0)
        self._memory_limit(max(users.flavours, len(listed(self.baths))))
        is_forced = (is_forced or self._has_driven_leads) and bool(times.max())
        drive, together = None, self.communicator.together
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

    def stationary(self, **options: bool) -> tuple[Lindbladian, Wiring, SteadyStateSearch]:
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

    def solve(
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
        assert isinstance(self.options.propagator, Propagator)
        communicator, baths = self.communicator, wiring.baths
        model = {"channel": describe(self.channel), "baths": described(self.baths)}
        model |= describe(asked)
        with (
            communicator.guard(),
            shown(self.options.progress if communicator.rank == 0 else False),
        ):
            identity = model | {"moments": describe(moments), "drive": drive and drive.fingerprint}
            driven = DrivenLeads.of(baths if drive else ())
            problem = Problem(
                tasks=measurement.tasks,
                baths=baths,
                tol=self.tol,
                checkpoint=Checkpoint(self.checkpoint, identity, communicator),
                deadline=Deadline(self.options.max_time, communicator),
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
                propagator=self.options.propagator,
                communicator=communicator,
                built=self.context.built,
                warm_start=self.context.warm_start,
                series=self.context.series,
                axis=self._axis if measurement.has_matsubara else "real",
            )
            with memory.limited_to(problem.memory_limit), problem.checkpoint.saved_on_termination():
                builders = builders_for(problem, self.builder)
                require_room(problem.flavours, problem.memory_limit, builders)
                if self.context.is_dry_run:
                    raise Forecast(builders, problem)
                outcome = refine_in_turn(builders, problem, measurement)
            self.context.warm_start = outcome.warm_start
            self.context.warning = outcome.warning
            if outcome.warning and self.warns:
                warn_user(outcome.warning)
        problem.checkpoint.remove()
        if not isinstance(measurement, GreensRun | SteadyStateRun):
            warn_if_continued(self.connections(lindbladian_at(self.channel, 0.0)), asked["task"])
        settings = outcome.result.settings | {"propagator": type(self.options.propagator).__name__}
        settings |= {"axis": self.axis} if self.axis != "real" else {}
        return attrs.evolve(outcome.result, model=model, settings=settings)

    @property
    def _axis(self) -> str:
        series = self.context.series
        return "either" if series is not None and series.is_early else self.axis

    def _memory_limit(self, flavours: int) -> float:
        assert isinstance(self.options.propagator, Propagator)
        limit = (
            self.options.max_memory
            or self.options.propagator.make_kernels(self.communicator).memory_limit()
        )
        require_room(flavours, limit)
        return limit
