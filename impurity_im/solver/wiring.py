"""From the user's baths to those that a method gets, with the modes and the meters that fit."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from ..baths.base import is_paired
from ..baths.matrices import ROUNDING
from ..channels.base import Lindbladian, conserved_charges
from ..channels.frame import Frame
from ..channels.operators import terms_of
from ..influence.meters import Meter, Meters
from ..influence.problem import tied
from ..numerics.lattice import unique_rows
from ..numerics.patterns import blocks_of
from .group import LeadGroup
from .leads import Connection, by_group, connections_of, count_flavours
from .pairing import condensate_level, in_nambu_space, shows_own_pairing


@attrs.frozen(eq=False)
class Wiring:
    """`baths`, `shared` and `meters` are those of a `Problem`. The `connections` are the user's."""

    frame: Frame
    baths: list[Any]
    connections: list[Connection]
    shared: Sequence[tuple[int, ...]] = ()
    meters: Meters | None = None

    @property
    def has_superconductor(self) -> bool:
        return any(is_paired(x.source) for x in self.connections)


def wired(
    baths: Any,
    moments: Sequence[Lindbladian],
    tol: float,
    *,
    keeps_leads: bool = False,
    wants_anomalous: bool = False,
) -> Wiring:
    """With `keeps_leads`, a rotation must make each lead diagonal, and not only their sum."""
    count = count_flavours(baths, max(moment.flavours for moment in moments))
    groups = by_group(baths, count)
    given = connections_of(groups)
    origin = condensate_level(given, moments, count)
    if origin is None and wants_anomalous and shows_own_pairing(given, moments[0], count):
        origin = 0.0
    if origin is None and all(len(key) == 1 for key, _ in groups):
        leads = ([x for key, x in groups if key == (a,)] for a in range(count))
        return Wiring(Frame(np.eye(count)), [sum(x[1:], x[0]) if x else None for x in leads], given)
    noise = min(ROUNDING, tol / 100)
    frame = Frame(np.eye(count), origin is not None, origin or 0.0, 3 * noise)
    own = given if origin is None else [in_nambu_space(x, origin) for x in given]
    levels, unitary = frame.moment(moments[0]).one_body(count), np.eye(count, dtype=complex)
    linked = np.eye(count, dtype=bool)
    for each in own:
        linked[np.ix_(each.flavours, each.flavours)] = True
    parts: list[LeadGroup] = []
    for members in blocks_of(linked):
        parts.append(LeadGroup.of(own, tuple(members.tolist()), levels, noise, keeps_leads, parts))
        unitary[np.ix_(*[parts[-1].flavours] * 2)] = parts[-1].unitary
    frame = attrs.evolve(frame, unitary=unitary)
    sources = {a: x for part in parts for a, x in zip(part.flavours, part.baths, strict=True)}
    contacts = {k: x for part in parts for k, x in part.contacts().items()}
    meters = [
        [
            Meter(frame.number(a), attrs.evolve(x, sign=-1) if _is_mirrored(frame, each) else x)
            for k, each in enumerate(given)
            if a in each.flavours
            for x in contacts[k]
        ]
        for a in range(count)
    ]
    is_real = all(x.is_real for x in parts) and not any(
        value.imag for x in moments for value in terms_of(x.hamiltonian).values()
    )
    is_readable, shared = (
        all(x.is_readable for x in parts),
        [x.flavours for x in parts if x.is_shared],
    )
    lattice = conserved_charges([tied(frame.moment(x), shared) for x in moments], count)
    mixes = len(unique_rows(lattice.reduce(np.eye(count)))[0]) < count
    return Wiring(
        frame,
        [sources[a] for a in range(count)],
        given,
        shared,
        Meters(
            [x for row in meters for x in row],
            np.array(list(map(len, meters))),
            are_readable=is_readable,
            can_circulate=not is_real and (mixes or not is_readable),
        ),
    )


def _is_mirrored(frame: Frame, connection: Connection) -> bool:
    return frame.is_flipped(connection.flavours[0])
