"""What a job can ask for, and the numbers and curves that each task reports."""

import abc
import math
from typing import Any

import attrs
import numpy as np

from .. import dmft
from ..channels.operators import Operator, n
from ..core import checks
from ..core.checks import Array, by
from ..core.errors import InputError
from ..dmft.series import SHARED_OPTIONS
from ..measure.greens import GreensFunction
from ..measure.results import Result, StateResult
from ..runtime import progress
from ..solver.solver import Solver
from .expressions import parse_operator
from .tables import channel_from, mesh_from


@attrs.frozen
class Report:
    """`numbers` are printed. `curves` make the table, and all but the first are drawn against it.

    A curve's name is its panel, and then its label in brackets.
    """

    numbers: dict[str, float]
    curves: dict[str, Array] = attrs.field(factory=dict)


def _observable(text: Any, name: str) -> Operator:
    if not isinstance(operator := parse_operator(text, name), Operator):
        raise InputError(f"{name} = {text!r}, but an observable cannot depend on t.")
    return operator


def _observables(texts: Any, name: str) -> dict[str, Operator]:
    return {
        str(text).replace(" ", ""): _observable(text, name)
        for text in (texts if isinstance(texts, list | dict) else [texts])
    }


def _state_values(state: StateResult, observables: dict[str, Operator]) -> dict[str, Any]:
    flavours = len(state.leads)
    values = {f"n[{a}]": state.expect(n(a)) for a in range(flavours)}
    if flavours > 1:
        values["n[0·1]"] = state.expect(n(0) * n(1))
    for text, operator in observables.items():
        value = state.expect(operator)
        parts = (
            {text: value}
            if np.isrealobj(value)
            else {f"Re:{text}": value.real, f"Im:{text}": value.imag}
        )
        values |= {f"observable[{label}]": part for label, part in parts.items()}
    if state.currents is not None and state.leads.max() > 1:
        for lead in range(state.leads.max()):
            values[f"current[lead{lead}]"] = sum(
                state.current(a, lead) for a in range(flavours) if state.leads[a] > lead
            )
    return values


@attrs.frozen(kw_only=True)
class Task(abc.ABC):
    @abc.abstractmethod
    def run(self, solver: Solver) -> Result: ...

    @abc.abstractmethod
    def report(self, result: Any) -> Report: ...

    @property
    def is_chained(self) -> bool:
        """Whether each point of a sweep starts from the last."""
        return False

    def after(self, earlier: Any) -> "Task":
        """The task that starts from the last point's result, or from None."""
        return self


@attrs.frozen(kw_only=True)
class SteadyStateTask(Task):
    method: str = "krylov"
    observables: dict[str, Operator] = attrs.field(factory=dict, validator=by(_observables))

    def run(self, solver: Solver) -> Result:
        return solver.steady_state(self.method)

    def report(self, result: StateResult) -> Report:
        return Report(_state_values(result, self.observables))


def _initial(value: Any, name: str) -> Any:
    return channel_from(value, name) if isinstance(value, dict) else value


@attrs.frozen(kw_only=True)
class QuenchTask(Task):
    initial: Any = attrs.field(validator=by(_initial))
    times: Array = attrs.field(validator=by(mesh_from))
    observables: dict[str, Operator] = attrs.field(factory=dict, validator=by(_observables))

    def run(self, solver: Solver) -> Result:
        return solver.quench(self.initial, self.times)

    def report(self, result: StateResult) -> Report:
        curves = _state_values(result, self.observables)
        return Report(
            {f"final {name}": curve[-1] for name, curve in curves.items()},
            {"t": self.times} | curves,
        )


@attrs.frozen(kw_only=True)
class RelaxationTask(Task):
    observable: Operator = attrs.field(validator=by(_observable))
    initial: Any
    times: Array | None = attrs.field(default=None, validator=by(checks.optional(mesh_from)))

    def run(self, solver: Solver) -> Result:
        return solver.relaxation(self.observable, self.initial)

    def report(self, result: Any) -> Report:
        rate, weight = (
            (result.rates[0], abs(result.weights[0])) if len(result.rates) else (math.inf, 0.0)
        )
        numbers = {
            "rate[slowest]": rate,
            "rate[gap]": result.spectral_gap,
            "weight[slowest]": weight,
        }
        times = (
            result.valid_from + np.linspace(0, max(5 / rate, result.valid_from), 201)
            if self.times is None
            else self.times
        )
        numbers["steady value"] = np.real(result.steady_value)
        return Report(numbers, {"t": times, "prediction": np.real(result.predict(times))})


@attrs.frozen(kw_only=True)
class SpectrumTask(Task):
    omega: Array = attrs.field(validator=by(mesh_from))
    triqs: bool = attrs.field(default=False, validator=by(checks.flag))

    def run(self, solver: Solver) -> Result:
        return solver.greens_function()

    def report(self, result: GreensFunction) -> Report:
        fermi = result.mu if math.isfinite(result.mu) else 0.0
        numbers = {
            f"πA({fermi:g})[{a}]": np.pi * x for a, x in enumerate(result.spectral([fermi])[0])
        }
        if result.has_matsubara and not result.doubt:
            numbers |= {
                f"Im G(iω₀)[{a}]": x.imag for a, x in enumerate(np.diagonal(result.matsubara(1)[0]))
            }
        if math.isfinite(result.mu):
            numbers |= {f"Z[{a}]": x for a, x in enumerate(result.quasiparticle_weight)}
        spectral = result.spectral(self.omega)
        sigma = np.einsum("wii->wi", result.self_energy(self.omega))
        curves = {"ω": self.omega}
        for name, values in (("A", spectral), ("ReΣ", sigma.real), ("ImΣ", sigma.imag)):
            curves |= {f"{name}[{a}]": column for a, column in enumerate(values.T)}
        return Report(numbers | _state_values(result.steady_state, {}), curves)


@attrs.frozen(kw_only=True)
class DMFTTask(SpectrumTask):
    lattice: Any
    beta: float = attrs.field(validator=by(checks.zero_to_inf))
    mu: float = 0.0
    filling: float | None = None
    mixing: float = 1.0
    max_iterations: int = 50

    def run(self, solver: Solver) -> Result:
        own = {
            name: getattr(self, name)
            for name in ("beta", "mu", "filling", "mixing", "max_iterations")
        }
        shared = {name: getattr(solver, name) for name in ("tol", *SHARED_OPTIONS)}
        return dmft.run(
            self.lattice,
            solver.channel,
            checkpoint=solver.checkpoint,
            progress=progress.note,
            **own,
            **shared,
        )

    def report(self, result: Any) -> Report:
        spectrum = SpectrumTask.report(self, result.greens_function)
        loop = {"converged": result.converged, "iterations": result.iterations, "mu": result.mu}
        return Report(loop | spectrum.numbers, spectrum.curves)


TASKS: dict[str, type[Task]] = {
    "spectrum": SpectrumTask,
    "quench": QuenchTask,
    "steady_state": SteadyStateTask,
    "relaxation": RelaxationTask,
    "dmft": DMFTTask,
}
