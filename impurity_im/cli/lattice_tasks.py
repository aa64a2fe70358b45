"""A job's DMFT loop, and the quench that may follow it."""

from collections.abc import Mapping
from typing import Any

import attrs

from .. import dmft
from ..baths.base import Bath
from ..baths.driven import signal_value
from ..channels.base import lindbladian_at
from ..channels.operators import Operator, sparse_matrix
from ..core import checks
from ..core.checks import Array, by
from ..core.errors import InputError
from ..core.storage import IF_SET
from ..dmft.dynamics.setting import require_bethe
from ..dmft.observables.dressed import require_path
from ..dmft.observables.path import along
from ..dmft.observables.plane import Plane
from ..dmft.observables.transport import require_warm
from ..dmft.observables.velocities import checked_direction, require_volume
from ..dmft.result import spin_up
from ..dmft.series import SHARED_OPTIONS
from ..dmft.shells import CellModel
from ..dmft.start import checked_order, checked_start
from ..dmft.steady.model import any_model, checked_reservoirs, is_open
from ..lattices.crystal import staggering_of
from ..measure.quench import checked_times
from ..measure.results import Result
from ..plots.report import Report
from ..runtime import progress
from ..solver.choice import lattice_method
from ..solver.solver import Solver
from .expressions import parse_signal
from .tables import as_table, channel_from, mesh_from, numbers_in
from .tasks import JobTask, SpectrumTask, observables_from


def _path(corners: Any, name: str) -> Any:
    if isinstance(corners, list):
        corners = [
            {label: numbers_in(k, name) for label, k in x.items()}
            if isinstance(x, Mapping)
            else numbers_in(x, name)
            for x in corners
        ]
    along(corners, name)
    return corners


def _plane(table: Any, name: str) -> dict[str, Any]:
    return {key: numbers_in(x, f"{name}.{key}") for key, x in as_table(table, name).items()}


@attrs.frozen(kw_only=True)
class LatticeQuenchTable:
    """What follows the loop. With no `channel` of its own, it keeps the loop's."""

    times: Array = attrs.field(validator=by(mesh_from))
    channel: Any = attrs.field(default=None, validator=by(checks.optional(channel_from)))
    hopping: str | complex | None = attrs.field(default=None, validator=by(parse_signal))
    reservoirs: list[Bath] | None = None
    observables: dict[str, Operator] = attrs.field(factory=dict, validator=by(observables_from))
    probes: Array = attrs.field(
        default=(), validator=by(lambda x, name: mesh_from(x, name) if x != () else ())
    )
    width: float | None = attrs.field(default=None, validator=by(checks.optional(checks.positive)))

    def check(self, task: "DMFTTask", solver: Solver) -> None:
        require_bethe(task.lattice, type(task.lattice).__name__)
        lattice_method(solver.builder)
        checked_times(self.times)
        checked_reservoirs(self.reservoirs)
        signal_value(self.hopping, 0.0, 1.0, "hopping")  # type: ignore[arg-type]
        flavours = task.model(solver).flavours
        if (own := lindbladian_at(self.channel or solver.channel, 0.0).flavours) != flavours:
            raise InputError(
                f"[dmft.quench] Its channel has {own} flavours, but the loop {flavours}."
            )
        for observable in self.observables.values():
            sparse_matrix(observable, flavours)
        if len(self.probes) and self.width is None:
            raise InputError("[dmft.quench] probes is given, so the key 'width' is needed.")
        if max(self.probes, default=0.0) > self.times.max():
            raise InputError(
                f"[dmft.quench] probes holds {max(self.probes):g}, but times end at "
                f"{self.times.max():g}."
            )
        for name in ("follow", "triqs", "bands", "conductivity", "fermi_surface", "transport"):
            if getattr(task, name) is not None and getattr(task, name) is not False:
                raise InputError(
                    f"[dmft] {name} is for a loop, but with a quench the result is that."
                )

    def run(self, start: dmft.Loop, solver: Solver) -> Result:
        names = ("tol", "checkpoint", "builder", "propagator", "comm", "max_memory", "max_time")
        own = {name: getattr(solver, name) for name in names}
        own |= {"hopping": self.hopping, "reservoirs": self.reservoirs}
        return dmft.quench(start, self.channel or solver.channel, self.times, **own)


@attrs.frozen(kw_only=True)
class DMFTTask(SpectrumTask):
    lattice: Any
    beta: float = attrs.field(validator=by(checks.zero_to_inf))
    mu: float = 0.0
    filling: float | None = None
    start: str | dmft.Loop = "metal"
    order: str | None = attrs.field(default=None, validator=by(checked_order))
    follow: bool = attrs.field(default=False, validator=by(checks.flag))
    mixing: float = 1.0
    max_iterations: int = 50
    shortcuts: bool = attrs.field(default=True, validator=by(checks.flag))
    bands: Any = attrs.field(default=None, validator=by(checks.optional(_path)))
    conductivity: Any = attrs.field(default=None, validator=by(checks.optional(mesh_from)))
    shells: list[dmft.Shell] | None = None
    wavevector: list[float] | None = None
    orbitals: list[int] | None = None
    direction: Any = None
    fermi_surface: Any = attrs.field(default=None, validator=by(checks.optional(_plane)))
    transport: bool = attrs.field(default=False, validator=by(checks.flag))
    reservoirs: list[Bath] | None = attrs.field(default=None, metadata=IF_SET)
    quench: LatticeQuenchTable | None = attrs.field(default=None, metadata=IF_SET)

    @property
    def is_chained(self) -> bool:
        return self.follow

    def after(self, earlier: Any) -> JobTask:
        return self if earlier is None else attrs.evolve(self, start=earlier)

    def model(self, solver: Solver) -> CellModel:
        channel, leads = self.shells or solver.channel, checked_reservoirs(self.reservoirs)
        return any_model(self.lattice, channel, self.filling, self.order, leads)

    def check(self, solver: Solver, flavours: int) -> None:
        model = self.model(solver)
        checked_start(self.start, model)
        staggering_of(self.lattice, self.order, self.wavevector)
        spin_up(self.orbitals, model.flavours)
        if self.fermi_surface is not None:
            Plane.of(self.fermi_surface, self.lattice, "fermi_surface")
        if self.transport:
            require_volume(self.lattice)
            require_warm(self.beta)
        if self.bands is not None:
            require_path(self.lattice, along(self.bands, "bands")[0])
        if self.conductivity is not None:
            checked_direction(self.lattice, self.direction)
        is_steady = is_open(solver.channel, self.reservoirs or ())
        if is_steady and (self.transport or self.conductivity is not None):
            raise InputError("[dmft] conductivity and transport are found only in equilibrium.")
        if self.quench is not None:
            self.quench.check(self, solver)

    def run(self, solver: Solver) -> Result:
        names = ("beta", "mu", "filling", "start", "order", "mixing", "max_iterations")
        own = {
            name: getattr(self, name) for name in (*names, "shortcuts", "wavevector", "reservoirs")
        }
        own |= {name: getattr(solver, name) for name in ("tol", "checkpoint", *SHARED_OPTIONS)}
        own |= {"checkpoint": None} if self.quench else {}  # which is the quench's
        loop = dmft.run(self.lattice, self.shells or solver.channel, progress=progress.note, **own)
        return loop if self.quench is None else self.quench.run(loop, solver)

    def report(self, result: Any) -> Report:
        if (quench := self.quench) is not None:
            omega = self.omega if len(quench.probes) else None
            return result.report(quench.observables, omega, quench.probes, quench.width)
        names = ("orbitals", "direction", "fermi_surface", "transport")
        more = {name: getattr(self, name) for name in names}
        return result.report(self.omega, self.bands, self.conductivity, **more)
