"""What a mixture of bound states leaves out, and how much that can change ρ and G.

Two things are left out: thermal states that are not among the members, and weak bath levels within
the gap. Both are reached from a member by adding or removing one electron, so their cost follows
from that member's own spectrum, with its lines E_l and weights z_l:

    thermal states:  Σ_l z_l e^{−βE_l}, over the lines that are no member's
    weak levels:     Σ_l Σ_k z_l |v_k|² / (E_l + |ε_k|)², the weight that they mix in

Thermal states with a member's own charge are counted from the energies of the atom, and of the
other sectors. The weak levels also lower a member's energy, by the same sum with one denominator.

See docs/theory/error.md.
"""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from ....core.checks import Array
from ..model import Model
from ..parameters import GAPPED
from .sectors import Member, sector_after

_LARGEST_EXPONENT = 50  # a weight that large refuses the mixture, and does not overflow


@attrs.frozen
class Neglected:
    """The `weight` of the states that are left out, and a bound on the `shift` of a member."""

    weight: float
    shift: float


def neglected(
    model: Model,
    gap: float,
    members: Sequence[Member],
    weights: Array,
    others: Sequence[Member],
    tol: float,
) -> Neglected:
    """For the whole `model`, the `members` with their Gibbs `weights`, and the `others` tried."""
    beta, bath = min(model.beta, GAPPED.largest_beta / model.rate), model.levels
    inside = abs(bath.levels) < gap
    levels, couplings = abs(bath.levels[inside]), abs(bath.out[:, inside]) ** 2
    falling = sorted((*members, *others), key=lambda x: -x.energy(GAPPED.sector_cut))
    energies = {sector: x.energy(GAPPED.sector_cut) for x in falling for sector in x.sectors}
    held, lowest = (
        {sector for x in members for sector in x.sectors},
        members[0].energy(GAPPED.sector_cut),
    )
    missing = sum(
        len(x.sectors) * math.exp(-beta * (x.energy(GAPPED.sector_cut) - lowest))
        for x in others
        if sum(x.pattern) == sum(members[0].pattern)
    )

    # Where they bind a moment into a singlet, the amplitudes add and not the weights.
    exchange = GAPPED.screening * couplings.sum(axis=1).max() / (model.interaction + model.rate)
    is_moment = sum(len(x.sectors) for x in members) > 1
    screening = 1 + (GAPPED.screening - 1) * min(beta * exchange, 1) ** 2 * is_moment

    def costs(flavour: int, lines: Array, sizes: Array, is_dropped: Array) -> Array:
        carriers = sizes[is_dropped] @ np.exp(
            np.minimum(-beta * lines[is_dropped], _LARGEST_EXPONENT)
        )
        inverse = 1 / np.maximum(
            lines[:, None] + levels - GAPPED.energy_noise * model.rate, 1 / beta
        )
        mixed, shift = (sizes @ inverse**k @ couplings[flavour] for k in (2, 1))
        return np.array([GAPPED.carrier_margin * carriers + screening * mixed, shift])

    def cost_of(member: Member, flavour: int, adds: bool) -> Array:
        sector = sector_after(member, flavour, adds)
        step = energies.get(sector, math.inf) - member.energy(GAPPED.sector_cut)
        # No line lies below the sector's lowest state, or below a free carrier.
        first = np.array([min(step, gap + lowest - member.energy(GAPPED.sector_cut))])
        bound = costs(flavour, first, np.ones(1), np.ones(1, bool))
        if bound[0] <= GAPPED.negligible_share * tol:
            return bound
        lines, sizes = member.ground.transitions(GAPPED.sector_cut, flavour, adds)
        is_lowest = lines <= lines.min(initial=math.inf) + GAPPED.energy_noise * model.rate
        is_lowest &= lines < step + GAPPED.same_line * model.rate
        lines = np.maximum(np.where(is_lowest, np.minimum(lines, step), lines), first)
        return costs(flavour, lines, sizes, ~(is_lowest & (sector in held)))

    shifts = []
    for member, weight in zip(members, weights, strict=True):
        own = member.ground.model
        total = sum(
            count * cost_of(member, flavour, adds)
            for flavour, count in zip(own.distinct, np.bincount(own.kinds), strict=True)
            for adds in (True, False)
        )
        mixed, shift = np.asarray(total)
        excited = np.exp(-beta * np.maximum(member.excitations, 0)).sum()
        missing += weight * (mixed + excited)
        shifts.append(shift * (weight > GAPPED.negligible_share * tol))
    return Neglected(float(missing), float(max(shifts)))
