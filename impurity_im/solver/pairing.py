"""Superconductors: the exchange of particles and holes that makes them ordinary shared baths."""

from collections.abc import Sequence

import numpy as np

from ..baths.base import Bath, is_paired, projected
from ..channels.base import Lindbladian
from ..channels.symmetry import changes_number
from ..core.errors import InputError
from .leads import Connection


def changes_spin(moments: Sequence[Lindbladian], flavours: int) -> bool:
    return any(sum(q[::2]) != sum(q[1::2]) for x in moments for q in x.transfers(flavours))


def _obstacle(connections: Sequence[Connection]) -> str | None:
    for each in connections:
        if not isinstance(each.source, Bath):
            return f"flavour {each.flavours[0]} has an influence. Pass its bath"
        if not is_paired(each.source) and len({a % 2 for a in each.flavours}) > 1:
            return f"the lead of the flavours {each.flavours} mixes the spins"
    return None


def condensate_level(
    connections: Sequence[Connection], moments: Sequence[Lindbladian], flavours: int
) -> float | None:
    """The one μ of the superconductors, or None if there are none."""
    levels = sorted({x.source.mu for x in connections if is_paired(x.source)})
    if len(levels) > 1:
        raise InputError(
            f"The superconductors have mu = {levels}, but a bias between two superconductors "
            "makes their phase difference turn, so that there is no steady state. Give them one "
            "mu, and put the bias on a normal lead."
        )
    if levels and (reason := _obstacle(connections)):
        raise InputError(f"A superconductor cannot be solved here, since {reason}.")
    if levels and levels[0] and changes_number(moments, flavours):
        raise InputError(
            f"The superconductor has mu = {levels[0]:g}, and the channel has pairing terms, which "
            "act as a second one at mu = 0. A bias between two superconductors cannot be solved."
        )
    return levels[0] if levels else None


def shows_own_pairing(
    connections: Sequence[Connection], moment: Lindbladian, flavours: int
) -> bool:
    """Whether Nambu's modes would give the anomalous G of the channel's own pairing terms."""
    if flavours % 2 or not changes_number([moment], flavours) or changes_spin([moment], flavours):
        return False
    return not _obstacle(connections) and not any(x.source.mu for x in connections)


def in_nambu_space(connection: Connection, origin: float) -> Connection:
    own, lead = connection.flavours, connection.source
    if is_paired(lead):
        return Connection(own, lead.in_nambu_space())
    return Connection(own, projected(lead, np.eye(len(own)), origin, own[0] % 2 == 1))
