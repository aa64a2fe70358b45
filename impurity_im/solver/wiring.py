"""From the user's baths to those that a method gets, with the modes and the meters that fit."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from ..baths.base import Bath, is_paired, projected, same_bath
from ..baths.matrices import ROUNDING
from ..channels.base import Lindbladian
from ..channels.frame import Frame
from ..channels.operators import terms_of
from ..channels.rotation import blocks_of
from ..core.checks import Array
from ..core.errors import InputError
from ..influence.builder import Influence
from ..influence.meters import Contact, Meter, Meters
from .diagonal import Samples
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
        return Wiring(Frame(np.eye(count)), [dict(groups).get((a,)) for a in range(count)], given)
    noise = min(ROUNDING, tol / 100)
    frame = Frame(np.eye(count), origin is not None, origin or 0.0, 3 * noise)
    own = given if origin is None else [in_nambu_space(x, origin) for x in given]
    levels, unitary = frame.moment(moments[0]).one_body(count), np.eye(count, dtype=complex)
    linked = np.eye(count, dtype=bool)
    for each in own:
        linked[np.ix_(each.flavours, each.flavours)] = True
    parts: list[_Group] = []
    for members in blocks_of(linked):
        parts.append(_Group.of(own, tuple(members.tolist()), levels, noise, keeps_leads, parts))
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
    return Wiring(
        frame,
        [sources[a] for a in range(count)],
        given,
        [x.flavours for x in parts if x.is_shared],
        Meters(
            [x for row in meters for x in row],
            np.array(list(map(len, meters))),
            are_readable=all(x.is_readable for x in parts),
            can_circulate=not is_real,
        ),
    )


def _is_mirrored(frame: Frame, connection: Connection) -> bool:
    return frame.is_flipped(connection.flavours[0])


@attrs.frozen(eq=False)
class _Group:
    """Flavours that leads connect. `leads` are on all of them, by their place among connections."""

    flavours: tuple[int, ...]
    leads: dict[int, Any]
    layout: list[tuple[list[int], Any]]  # each lead's places in the group, and its source
    unitary: Array
    baths: list[Any]
    is_shared: bool = False
    is_readable: bool = True
    is_real: bool = True

    @classmethod
    def of(
        cls,
        connections: Sequence[Connection],
        members: tuple[int, ...],
        levels: Array,
        noise: float,
        keeps_leads: bool,
        earlier: Sequence["_Group"],
    ) -> "_Group":
        own = {k: x for k, x in enumerate(connections) if x.flavours[0] in members}
        flavours = next(
            (x.flavours for x in own.values() if len(x.flavours) == len(members)), members
        )
        layout = [([flavours.index(a) for a in x.flavours], x.source) for x in own.values()]
        one, size = np.eye(len(flavours)), len(flavours)
        if any(isinstance(source, Influence) for _, source in layout):
            if len(own) > 1:
                raise InputError(
                    f"The flavours {flavours} have an influence and another bath, but an influence "
                    "takes no further leads. Add the baths, and build that sum."
                )
            leads = {k: x.source for k, x in own.items()}
            return cls(
                flavours, leads, layout, one, [layout[0][1]] * size, size > 1, True, size == 1
            )
        for other in earlier:  # equal groups get the very same baths, which are then built once
            if len(other.layout) == len(layout) and all(
                x[0] == y[0] and same_bath(x[1], y[1])
                for x, y in zip(other.layout, layout, strict=True)
            ):
                leads = dict(zip(own, other.leads.values(), strict=True))
                return attrs.evolve(other, flavours=flavours, leads=leads)
        whole = [x if at == list(range(size)) else projected(x, one[:, at]) for at, x in layout]
        leads = dict(zip(own, whole, strict=True))
        if size == 1:
            return cls(flavours, leads, layout, one, [_sum(whole)])
        samples, levels = Samples.of(whole), levels[np.ix_(flavours, flavours)]
        is_readable = (unitary := samples.rotation(levels, noise, True)) is not None
        if unitary is None and not keeps_leads:
            unitary = samples.rotation(levels, noise, False)
        if unitary is None:
            return cls(
                flavours, leads, layout, one, [_sum(whole)] * size, True, True, samples.is_real
            )
        rows, adjoint = samples.diagonals(unitary), unitary.conj().T
        baths = [
            _sum([projected(x, adjoint[[a]]) for x in whole])
            if abs(rows[a]).max() > noise
            else None
            for a in range(size)
        ]
        baths = [baths[k] for k in (abs(rows[:, None] - rows).max(axis=2) < 1e-12).argmax(axis=1)]
        leads = {k: projected(x, adjoint) for k, x in leads.items()}
        return cls(flavours, leads, layout, unitary, baths, False, is_readable, samples.is_real)

    def contacts(self) -> dict[int, list[Contact]]:
        """For each connection. An influence has one for each of its leads."""
        holders = [a for a, x in zip(self.flavours, self.baths, strict=True) if x is not None]
        holders, found = holders[: 1 if self.is_shared else None], {}
        for first, (k, lead) in enumerate(self.leads.items()):
            sources = [lead]
            if isinstance(lead, Influence):
                sources = list(map(lead.kernel.of_lead, range(lead.kernel.leads)))
            found[k] = [
                Contact(self.flavours, x, [(a, first + j) for a in holders])
                for j, x in enumerate(sources)
            ]
        return found


def _sum(leads: Sequence[Bath]) -> Bath | None:
    return sum(leads[1:], leads[0]) if leads else None
