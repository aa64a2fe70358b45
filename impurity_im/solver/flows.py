"""What flows from a lead: its natural size, and the measurement that gives it."""

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from ..baths.base import Bath
from ..baths.kernel import Kernel
from ..channels.base import Lindbladian
from ..channels.operators import size_of
from ..core.errors import InputError
from ..influence.builder import build_once
from ..influence.equilibrium import obstacle
from ..measure.conductance import Conductance, ConductanceRun
from ..measure.flows import Flow, FlowRun, HeatRun, NoiseRun, ThermopowerRun
from .choice import AutomaticBuilder
from .liquid import in_liquid
from .runner import Runner
from .transport import checked_lead, is_proportional, require_movable
from .wiring import Wiring

_FLOOR = 0.05  # of the largest flow that the leads allow
_THERMOPOWER_FLOOR = 0.1
_QUANTUM = 2.0  # of conductance, with both spins


@attrs.frozen
class FlowScales:
    """The width that the baths give a level, how far the leads differ, and the heat of a particle.

    `warmth` is the highest temperature.
    """

    rate: float
    drive: float
    energy: float
    warmth: float

    @classmethod
    def of(cls, kernels: Sequence[Kernel], moment: Lindbladian) -> "FlowScales":
        rate = max(x.rate for x in kernels)
        if not rate:
            raise InputError("The baths have J = 0, so nothing flows.")
        beta, mu = (np.concatenate([getattr(x, name) for x in kernels]) for name in ("beta", "mu"))
        T = 1 / np.maximum(beta, 1 / (rate + size_of(moment.hamiltonian)))
        drive = np.ptp(mu) + np.ptp(T) + 2 * np.pi * sum(size_of(x) ** 2 for x in moment.jumps)
        if not math.isfinite(drive):  # a lead has an occupation of its own
            return cls(rate, 2 * np.pi * rate, rate, rate)
        energy = np.ptp(mu) + T.max() + rate * bool(moment.jumps)
        return cls(rate, float(drive), float(energy or rate), float(T.max()))

    def blank(self, quantity: str, lead: int) -> tuple[Flow, float, float]:
        """A result with its floor, the change of its value for an error of 1 in ρ, and its size."""
        spread = self.drive + 2 * self.warmth * (quantity == "noise")
        size, unit = min(spread / (2 * np.pi), self.rate), 4 * self.rate
        size = size or self.rate / _FLOOR  # nothing flows, but for a supercurrent or around a flux
        if quantity == "heat_current":
            size, unit = size * self.energy, unit * max(self.energy, self.rate)
        floor = _THERMOPOWER_FLOOR if quantity == "thermopower" else _FLOOR * size
        return Flow(quantity=quantity, value=0.0, floor=floor, lead=lead), unit, size


def potentials_of(wiring: Wiring, lead: int) -> list[float]:
    """That lead's μ for each flavour that has it, from the frame's zero of energy."""
    found = []
    for a in range(wiring.frame.flavours):
        sources = [x.source for x in wiring.connections if a in x.flavours]
        own = [mu for x in sources for mu in ([x.mu] if isinstance(x, Bath) else x.kernel.mu)]
        found += [float(np.nan_to_num(x)) - wiring.frame.origin for x in own[lead : lead + 1]]
    return found


def _scales(runner: Runner, wiring: Wiring, moment: Lindbladian) -> FlowScales:
    builder = AutomaticBuilder().first_choice(runner.tol)
    found = build_once(builder, wiring.baths, runner.communicator, runner.context.built)
    return FlowScales.of([x.kernel for x in found if x is not None], moment)


def _absolute(flow: Flow) -> Flow:
    return attrs.evolve(flow, error=flow.error and flow.error * flow.size)


def flow_of(runner: Runner, quantity: str, lead: int, kind: type[FlowRun]) -> Flow:
    moment, wiring, search = runner.stationary(keeps_leads=True)
    scales, lead = _scales(runner, wiring, moment), checked_lead(wiring, lead)
    blank, unit, size = scales.blank(quantity, lead)
    if kind is not NoiseRun and (
        found := in_liquid(runner, wiring, moment, blank, lambda: scales.rate)
    ):
        return _absolute(found[0])
    more: dict[str, Any] = {"potentials": potentials_of(wiring, lead)} if kind is HeatRun else {}
    run, asked = kind(search, blank, unit, size, **more), {"task": quantity, "lead": lead}
    return _absolute(runner.solve(run, asked, wiring, [search.moment]))


def conductance_of(runner: Runner, lead: int) -> Conductance:
    moment, wiring, search = runner.stationary(keeps_leads=True)
    require_movable(wiring, lead := checked_lead(wiring, lead))
    blank = Flow(quantity="conductance", value=0.0, floor=_QUANTUM, lead=lead)
    relative = attrs.evolve(runner, tol=runner.tol / (_QUANTUM * wiring.frame.flavours / 2))
    if found := in_liquid(
        relative, wiring, moment, blank, lambda: _scales(runner, wiring, moment).rate
    ):
        flow, current = _absolute(found[0]), found[1]
        shared = {name: getattr(flow, name) for name in ("value", "error", "model", "settings")}
        return Conductance(lead=lead, current=current, **shared)
    run = ConductanceRun(search, lead, is_proportional(wiring, moment, lead))
    return runner.solve(run, {"task": "conductance", "lead": lead}, wiring, [search.moment])


def thermopower_of(runner: Runner, lead: int) -> Flow:
    moment, wiring, search = runner.stationary(keeps_leads=True)
    require_movable(wiring, lead := checked_lead(wiring, lead))
    if reason := obstacle(search.moment, wiring.baths):
        raise InputError(f"The thermopower is one of equilibrium, but {reason}.")
    if all(x is None or len(x.leads) < 2 for x in wiring.baths if isinstance(x, Bath | None)):
        raise InputError("The thermopower needs a second lead, for a current to flow to.")
    blank = _scales(runner, wiring, moment).blank("thermopower", lead)[0]
    run = ThermopowerRun(ConductanceRun(search, lead, is_proportional(wiring, moment, lead)), blank)
    asked = {"task": "thermopower", "lead": lead}
    return _absolute(runner.solve(run, asked, wiring, [search.moment]))
