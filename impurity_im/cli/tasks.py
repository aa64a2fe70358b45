"""What a job can ask for."""

import abc
from typing import Any

import attrs

from ..channels.operators import Operator, sparse_matrix
from ..core import checks
from ..core.checks import Array, by
from ..core.errors import InputError
from ..measure.fluctuations import checked_even
from ..measure.results import Result
from ..plots.report import Report
from ..solver.solver import Solver
from .expressions import parse_operator
from .tables import channel_from, mesh_from


def _observable(text: Any, name: str) -> Operator:
    if not isinstance(operator := parse_operator(text, name), Operator):
        raise InputError(f"{name} = {text!r}, but an observable cannot depend on t.")
    return operator


def observables_from(texts: Any, name: str) -> dict[str, Operator]:
    return {
        str(text).replace(" ", ""): _observable(text, name)
        for text in (texts if isinstance(texts, list | dict) else [texts])
    }


@attrs.frozen(kw_only=True)
class JobTask(abc.ABC):
    @abc.abstractmethod
    def run(self, solver: Solver) -> Result: ...

    @abc.abstractmethod
    def report(self, result: Any) -> Report: ...

    def check(self, solver: Solver, flavours: int) -> None:
        """Refuse now what would otherwise be refused after the solve."""
        for observable in getattr(self, "observables", {}).values():
            sparse_matrix(observable, flavours)

    @property
    def is_chained(self) -> bool:
        """Whether each point of a sweep starts from the last."""
        return False

    def after(self, earlier: Any) -> "JobTask":
        """The task that starts from the last point's result, or from None."""
        return self


@attrs.frozen(kw_only=True)
class SteadyStateTask(JobTask):
    method: str = "krylov"
    observables: dict[str, Operator] = attrs.field(factory=dict, validator=by(observables_from))

    def run(self, solver: Solver) -> Result:
        return solver.steady_state(self.method)

    def report(self, result: Any) -> Report:
        return result.report(self.observables)


def _initial(value: Any, name: str) -> Any:
    return channel_from(value, name) if isinstance(value, dict) else value


@attrs.frozen(kw_only=True)
class QuenchTask(JobTask):
    initial: Any = attrs.field(validator=by(_initial))
    times: Array = attrs.field(validator=by(mesh_from))
    observables: dict[str, Operator] = attrs.field(factory=dict, validator=by(observables_from))

    def run(self, solver: Solver) -> Result:
        return solver.quench(self.initial, self.times)

    def report(self, result: Any) -> Report:
        return result.report(self.observables)


@attrs.frozen(kw_only=True)
class RelaxationTask(JobTask):
    observable: Operator = attrs.field(validator=by(_observable))
    initial: Any
    times: Array | None = attrs.field(default=None, validator=by(checks.optional(mesh_from)))

    def run(self, solver: Solver) -> Result:
        return solver.relaxation(self.observable, self.initial)

    def report(self, result: Any) -> Report:
        return result.report(self.times)


@attrs.frozen(kw_only=True)
class SpectrumTask(JobTask):
    omega: Array = attrs.field(validator=by(mesh_from))
    triqs: bool = attrs.field(default=False, validator=by(checks.flag))

    def run(self, solver: Solver) -> Result:
        return solver.greens_function()

    def report(self, result: Any) -> Report:
        return result.report(self.omega)


def _even(text: Any, name: str) -> Operator:
    return checked_even(operator := _observable(text, name), name, operator.flavours)


@attrs.frozen(kw_only=True)
class CorrelatorTask(JobTask):
    A: Operator = attrs.field(validator=by(_even))
    B: Operator | None = attrs.field(default=None, validator=by(checks.optional(_even)))
    omega: Array | None = attrs.field(default=None, validator=by(checks.optional(mesh_from)))

    def check(self, solver: Solver, flavours: int) -> None:
        sparse_matrix(self.A, flavours)
        sparse_matrix(self.B or self.A, flavours)

    def run(self, solver: Solver) -> Result:
        return solver.correlator(self.A, self.B)

    def report(self, result: Any) -> Report:
        return result.report(self.omega)


@attrs.frozen(kw_only=True)
class ConductanceTask(JobTask):
    lead: int = attrs.field(default=0, validator=by(checks.whole))

    def run(self, solver: Solver) -> Result:
        return solver.conductance(self.lead)

    def report(self, result: Any) -> Report:
        return result.report()


@attrs.frozen(kw_only=True)
class CurrentTask(ConductanceTask):
    def run(self, solver: Solver) -> Result:
        return solver.current(self.lead)


@attrs.frozen(kw_only=True)
class HeatCurrentTask(ConductanceTask):
    def run(self, solver: Solver) -> Result:
        return solver.heat_current(self.lead)


@attrs.frozen(kw_only=True)
class NoiseTask(ConductanceTask):
    def run(self, solver: Solver) -> Result:
        return solver.noise(self.lead)


@attrs.frozen(kw_only=True)
class ThermopowerTask(ConductanceTask):
    def run(self, solver: Solver) -> Result:
        return solver.thermopower(self.lead)


@attrs.frozen(kw_only=True)
class FloquetTask(JobTask):
    period: float = attrs.field(validator=by(checks.positive))
    observables: dict[str, Operator] = attrs.field(factory=dict, validator=by(observables_from))
    omega: Array | None = attrs.field(default=None, validator=by(checks.optional(mesh_from)))

    def run(self, solver: Solver) -> Result:
        """All ranks take part in the spectrum, so it is found here or never."""
        state = solver.floquet(self.period)
        if self.omega is not None:
            state.spectral(self.omega)
        state.later.find = None
        return state

    def report(self, result: Any) -> Report:
        return result.report(self.observables, self.omega)


@attrs.frozen(kw_only=True)
class TwoTimeTask(JobTask):
    initial: Any = attrs.field(validator=by(_initial))
    times: Array = attrs.field(validator=by(mesh_from))

    def run(self, solver: Solver) -> Result:
        return solver.two_time(self.initial, self.times)

    def report(self, result: Any) -> Report:
        return result.report()
