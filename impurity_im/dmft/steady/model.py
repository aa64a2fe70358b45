"""The checks of a lattice with reservoirs or jumps."""

from collections.abc import Sequence
from typing import Any

import attrs

from ...baths.base import Bath, bath_size, is_paired
from ...baths.driven import drives_of
from ...baths.models import DiscreteBath
from ...channels.base import HamiltonianChannel, ImpurityChannel, constant_moment, lindbladian_at
from ...channels.operators import charges_of, n
from ...channels.symmetry import changes_number
from ...core import checks
from ...core.errors import InputError
from ..shells import CellModel, checked_model


def checked_reservoirs(value: Any) -> tuple[Bath, ...]:
    """The single leads of a bath, or of a list of baths."""
    given = () if value is None else value if isinstance(value, list | tuple) else (value,)
    for k, bath in enumerate(given):
        name = f"reservoirs[{k}]" if given is value else "reservoirs"
        if not isinstance(bath, Bath):
            raise InputError(f"{name} is {checks.kind_of(bath)}, but it must be a Bath.")
        if any(map(is_paired, bath.leads)) or bath_size(bath) > 1:
            raise InputError(
                f"{name} is a superconductor or a bath for several flavours, but each flavour has "
                "a reservoir for itself."
            )
        if any(drives_of(bath)):
            raise InputError(f"{name} is driven, but a lattice's reservoirs must be at rest.")
    return tuple(lead for bath in given for lead in bath.leads)


def is_open(channel: Any, leads: Sequence[Bath]) -> bool:
    """Whether the loop is one for a steady state."""
    is_channel = isinstance(channel, ImpurityChannel)
    return bool(leads) or (is_channel and not lindbladian_at(channel, 0.0).is_closed)


def any_model(
    lattice: Any, channel: Any, filling: float | None, order: str | None, leads: Sequence[Bath]
) -> CellModel:
    if is_open(channel, leads):
        return _open_model(lattice, channel, filling, order, leads)
    return checked_model(lattice, channel, filling, order)


def _open_model(
    lattice: Any, channel: Any, filling: float | None, order: str | None, leads: Sequence[Bath]
) -> CellModel:
    """One shell on all the orbitals, whose moment has the jumps."""
    if not isinstance(channel, ImpurityChannel):
        raise InputError(
            f"channel is {checks.kind_of(channel)}, but with reservoirs it must be one "
            "ImpurityChannel for all the orbitals. Shells are for equilibrium."
        )
    if order == "neel":
        raise InputError(
            'order = "neel", but the steady-state loop has one sublattice. On the Bethe lattice, '
            "dmft.quench takes a Néel state, with reservoirs and jumps."
        )
    moment = constant_moment(channel)
    flavours = moment.flavours
    closed = moment.hamiltonian + (0 * n(flavours - 1) if flavours else 0)
    model = checked_model(lattice, HamiltonianChannel(closed), filling, order)
    if changes_number([moment], flavours):
        raise InputError(
            "A jump adds terms that change the particles by unequal amounts, which pairs them. "
            "This loop has no anomalous Δ."
        )
    added = {sum(x) for jump in moment.jumps for x in charges_of(jump, flavours)} - {0}
    # Pair loss alone leaves any state in which no two particles can meet.
    is_unique = bool(added & {1, -1}) or min(added, default=0) < 0 < max(added, default=0)
    if not is_unique and all(isinstance(x, DiscreteBath) for x in leads):
        raise InputError(
            "No jump adds or takes single particles, and no reservoir is a continuum, so the "
            "steady state depends on where it starts. Add such a reservoir, or use dmft.quench."
        )
    if not leads and filling is not None:
        raise InputError(
            f"filling = {filling}, but with no reservoirs the jumps alone set it, whatever μ is."
        )
    shell = attrs.evolve(model.shells[0], moment=attrs.evolve(moment, hamiltonian=closed))
    return attrs.evolve(model, shells=[shell])
