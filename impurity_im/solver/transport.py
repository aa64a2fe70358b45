"""Which way a conductance can be found."""

import math

import numpy as np

from ..baths.base import Bath, checked_density, fermi_parameters, is_paired
from ..baths.models import DiscreteBath
from ..baths.survey import covering_mesh
from ..channels.base import Lindbladian
from ..channels.symmetry import changes_number
from ..core import checks
from ..core.errors import InputError
from .wiring import Wiring


def _leads_of(wiring: Wiring, flavour: int) -> list[Bath | None]:
    """With None for each lead of an influence."""
    sources = [x.source for x in wiring.connections if flavour in x.flavours]
    return [y for x in sources for y in ([x] if isinstance(x, Bath) else [None] * x.kernel.leads)]


def checked_lead(wiring: Wiring, lead: int) -> int:
    most = max(len(_leads_of(wiring, a)) for a in range(wiring.frame.flavours))
    if (lead := checks.whole(lead, "lead")) >= most:
        raise InputError(f"lead = {lead}, but there are {most} lead(s), counted from 0.")
    return lead


def require_movable(wiring: Wiring, lead: int) -> None:
    each = [_leads_of(wiring, a) for a in range(wiring.frame.flavours)]
    for bath in (own[lead] for own in each if len(own) > lead):
        if is_paired(bath):
            raise InputError(
                f"Lead {lead} is a superconductor, whose mu cannot be moved alone. Ask for the "
                "conductance of a normal lead."
            )
        if isinstance(bath, DiscreteBath) or (bath and math.isnan(fermi_parameters(bath)[0])):
            raise InputError(
                f"Lead {lead} has discrete levels or an occupation table or function, but a "
                "conductance needs a continuum with a Fermi function."
            )


def is_proportional(
    wiring: Wiring, moment: Lindbladian, lead: int, needs_equilibrium: bool = True
) -> bool:
    """Whether Meir and Wingreen's formula holds: equilibrium, and one share of every J."""
    flavours = wiring.frame.flavours
    each = [own for a in range(flavours) if (own := _leads_of(wiring, a))]
    every = [x for own in each for x in own if x is not None and not isinstance(x, DiscreteBath)]
    if (
        wiring.meters is not None
        or len(every) < sum(map(len, each))
        or (needs_equilibrium and len(set(map(fermi_parameters, every))) > 1)
        or not moment.is_closed
        or changes_number([moment], flavours)
        or min(map(len, each)) <= lead
    ):
        return False
    mesh, _ = covering_mesh(list({id(x): x for x in every}.values()))
    densities = [[checked_density(x, mesh) for x in own if x] for own in each]
    part = np.concatenate([own[lead] for own in densities])
    whole = np.concatenate([sum(own) for own in densities])
    return bool(
        abs(part * whole.sum() - whole * part.sum()).max() <= 1e-9 * whole.max() * whole.sum()
    )
