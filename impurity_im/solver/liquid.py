"""A small flow from the ground state of a Fermi liquid, where the leads allow that."""

import math
from collections.abc import Callable

import attrs
import numpy as np

from ..baths.base import Bath, Leads, checked_density, fermi_parameters
from ..baths.driven import Refilled
from ..baths.survey import covering_mesh
from ..channels.base import Lindbladian, conserved_charges
from ..core.errors import ConvergenceError, warn_user
from ..measure.flows import Flow
from ..measure.low_bias import BiasWindow, LiquidRun
from ..measure.stationary import GreensRun
from ..numerics.lattice import unique_rows
from ..runtime.clock import Deadline
from .choice import AutomaticBuilder, given_builder
from .continuation import warn_if_continued
from .model import described
from .runner import Context, Runner
from .transport import is_proportional
from .wiring import Wiring

_LIQUID_BIAS = 0.4  # the window over the rate, past which its fourth power is above tol at Z = 1


@attrs.frozen(eq=False)
class Liquid:
    """The `baths` of the ground state that stands in for a small `window`, and the lead's J."""

    window: BiasWindow
    baths: list[Bath]
    densities: list[Bath]


def liquid_for(
    wiring: Wiring, moment: Lindbladian, lead: int, rate: Callable[[], float], tol: float
) -> Liquid | None:
    """None unless G is diagonal, and all leads are in proportion, near one cold Fermi level."""
    flavours = wiring.frame.flavours
    labels = conserved_charges([moment], flavours).reduce(np.eye(flavours, dtype=int))
    if not all(isinstance(x, Bath) for x in wiring.baths) or len(unique_rows(labels)[0]) < flavours:
        return None
    each = [np.array([fermi_parameters(x) for x in bath.leads]) for bath in wiring.baths]
    count = len(each[0])
    if not all(np.array_equal(x, each[0]) for x in each) or len(np.unique(each[0], axis=0)) < 2:
        return None
    if not each[0][:, 0].all() or not all(
        is_proportional(wiring, moment, k, needs_equilibrium=False) for k in range(count)
    ):
        return None
    mesh, _ = covering_mesh(wiring.baths[0].leads)
    weights = np.array([checked_density(x, mesh).sum() for x in wiring.baths[0].leads])
    window = BiasWindow(weights / weights.sum(), *each[0].T)
    if math.sqrt(window.squared_width) > _LIQUID_BIAS * tol**0.25 * rate():
        return None
    cold: dict[int, Bath] = {
        id(bath): Leads(tuple(Refilled(x, beta=math.inf, mu=window.centre) for x in bath.leads))
        for bath in wiring.baths
    }
    return Liquid(
        window, [cold[id(x)] for x in wiring.baths], [x.leads[lead] for x in wiring.baths]
    )


def in_liquid(
    runner: Runner, wiring: Wiring, moment: Lindbladian, blank: Flow, rate: Callable[[], float]
) -> tuple[Flow, float] | None:
    """The result, with a relative error, and the current, if the ground state meets `tol`.

    If it has used up `max_time`, no other method can follow, so it stands with its warning.
    """
    if not isinstance(runner.builder, AutomaticBuilder):
        return None
    if (liquid := liquid_for(wiring, moment, blank.lead, rate, runner.tol)) is None:
        return None
    cold = attrs.evolve(
        runner,
        baths=tuple(liquid.baths),
        builder=given_builder("natural", liquid.baths),
        axis="real",
        checkpoint=None,
        context=Context(is_dry_run=runner.context.is_dry_run),
        warns=False,
    )
    _, own, search = cold.stationary()
    run = LiquidRun(GreensRun(search), blank, liquid.window, liquid.densities)
    deadline = Deadline(runner.options.max_time, runner.communicator)
    try:
        found = cold.solve(run, {"task": blank.quantity, "lead": blank.lead}, own, [search.moment])
    except ConvergenceError:
        return None
    if not (found.error or 0) <= runner.tol and not deadline.has_passed():
        return None
    if cold.context.warning:
        warn_user(cold.context.warning)
    warn_if_continued(runner.connections(moment), blank.quantity)
    return attrs.evolve(found, model=found.model | {"baths": described(runner.baths)}), run.current
