"""Baths with a gap far wider than the temperature, as in a Mott insulator.

The Gibbs state is then a mixture of a few bound states, such as a moment's orientations. Each is
the ground state of its own sector, and has a reference with each level on one side of the gap.
That needs no bra, and so about a tenth of the amplitudes of the cooling:

    G = Σ_m w_m G_m,    w_m ∝ e^{−β E_m}.

See docs/theory/selected-ci.md, Eq. (6). `neglected.py` bounds what the sum leaves out.
"""

import math

import attrs
import numpy as np
from scipy.special import expit, softmax

from ....channels.operators import Operator, has_pairing
from ....core.checks import Array
from ....core.tuning import TINY
from ....numerics.exponentials import ExponentialSum
from ..determinants.density import averaged
from ..greens.block import MixedBlock
from ..greens.dyson import fitted, realised
from ..model import Guess, Model
from ..orbitals.star import Star
from ..parameters import GAPPED
from ..resources import Resources
from .neglected import neglected
from .protocol import Greens, KeptDeterminants, Unfinished
from .sectors import Member, SectorSearch
from .spin import is_isotropic, scalar_part


class GappedMixture:
    """An `EquilibriumState`. Dropped bath levels may `shift` a member by that much."""

    beta, unfinished, reference_error, has_eigenstates = math.inf, Unfinished(), 0.0, False

    def __init__(self, model: Model, members: list[Member], shift: float) -> None:
        self.model, self._members, self._shift = model, members, shift
        self.guess, self.scales = members[0].ground.guess, members[0].ground.scales
        self._kept, self._is_isotropic = KeptDeterminants(), is_isotropic(model)
        self._energies = np.array([x.energy(GAPPED.sector_cut) for x in members])
        self._weigh(GAPPED.energy_noise * model.rate)

    def _weigh(self, noise: float) -> None:
        self._weights, self.state_error = _gibbs_weights(
            self.model, self._members, self._energies, noise, self._shift
        )

    @property
    def layout(self) -> object:
        return [(x.pattern, x.rank) for x in self._members]

    @property
    def amplitudes(self) -> int:
        return max(x.ground.amplitudes for x in self._members)

    @property
    def kept(self) -> KeptDeterminants:
        """The members' own ground states are quick to find again."""
        for k, member in enumerate(self._members):
            self._kept.charged |= {f"{k}: {x}": y for x, y in member.ground.kept.charged.items()}
        return self._kept

    @kept.setter
    def kept(self, kept: KeptDeterminants) -> None:
        self._kept = kept
        for name, rows in kept.charged.items():
            k, _, own = name.partition(": ")
            self._members[int(k)].ground.kept.charged[own] = rows

    def extrapolates(self, cut: float) -> bool:
        return False

    def best_density_matrix(self, cut: float) -> Array:
        return self.density_matrix(cut)

    def next_guess(self) -> Guess | None:
        return None

    def correlation(
        self, first: Operator, second: Operator, cut: float, horizon: float, accuracy: float
    ) -> tuple[ExponentialSum, float]:
        raise NotImplementedError("An operator may turn one member into another, so it is cooled.")

    def density_matrix(self, cut: float) -> Array:
        if cut != self._kept.cut:
            earlier, self._kept.cut = self._energies, cut
            self._energies = np.array(
                [x.energy(min(cut, GAPPED.sector_cut)) for x in self._members]
            )
            self._weigh(
                2 * np.ptp(self._energies - earlier) + GAPPED.cut_noise * cut * self.model.rate
            )
        parts = [x.ground.density_matrix(min(cut, GAPPED.sector_cut)) for x in self._members]
        rho = averaged(np.tensordot(self._weights, parts, 1), self.model.group)
        return scalar_part(rho) if self._is_isotropic else rho

    def _block(self, family: list[int], cut: float) -> MixedBlock:
        """The mean over the members, and over the flavours that a symmetry makes of this family."""
        model, kind, blocks, weights = self.model, self.model.kinds[family[0]], [], []
        for member, weight in zip(self._members, self._weights, strict=True):
            own = member.ground.model
            shares = np.bincount(own.kinds[model.kinds == kind]) / (model.kinds == kind).sum()
            looser = min(cut * self._weights.max() / (weight + TINY), max(cut, GAPPED.sector_cut))
            for k in np.flatnonzero(weight * shares > GAPPED.least_member):
                flavours = own.partners(own.distinct[k])
                blocks.append(member.ground.block(min(cut, GAPPED.sector_cut), looser, flavours))
                weights.append(weight * shares[k])
        return MixedBlock.of(blocks, weights)

    def greens(self, cut: float, horizon: float, accuracy: float) -> Greens:
        model, parts, errors = self.model, [], []
        self.density_matrix(cut)
        accuracy *= model.fineness**2  # sharp peaks carry the misfit above the axis to late times
        for family in model.families:
            block = self._block(family, cut)
            sigma, *own = fitted(block, model, self.scales, accuracy)
            parts.append((family, realised(block.bath, sigma)))
            errors.append(own)
        return Greens(model.assembled(parts), *np.max(errors, axis=0).tolist())


def _gibbs_weights(
    model: Model, members: list[Member], energies: Array, noise: float, shift: float = 0.0
) -> tuple[Array, float]:
    """The members' weights, and how far those can move if an energy is off.

    Truncation moves an energy by up to `noise`, and so splits a multiplet, whose members are made
    equal again. Any other two that are so near may lie in either order.
    """
    beta, excess = min(model.beta, GAPPED.largest_beta / model.rate), energies - energies.min()
    leaders = np.arange(len(members))
    for k in np.argsort(-excess, kind="stable"):
        is_alike = np.array([x.multiplet == members[k].multiplet for x in members])
        leaders[is_alike & (excess >= excess[k]) & (excess < excess[k] + noise)] = k
    counts = np.log([len(x.sectors) for x in members])

    def weights(change: Array | float) -> Array:
        return np.asarray(softmax(counts - beta * (excess[leaders] + change)))

    moved = [
        abs(weights(sign * (noise + shift) * (leaders == k)) - weights(0.0)).sum() / 2
        for k in set(leaders.tolist())
        for sign in (1, -1)
    ]
    return weights(0.0), float(max(moved))


def gapped_mixture(
    resources: Resources, model: Model, tol: float
) -> tuple[GappedMixture, float] | None:
    """The mixture with the error that it leaves, if this model is one."""
    if model.is_discrete or has_pairing(model.hamiltonian):
        return None
    if model.mixes:
        model = model.without_symmetry(keeps_flip=is_isotropic(model))
    # A narrower gap drops fewer levels, but lets more carriers in. Either may cost less.
    for gap in dict.fromkeys(
        min(_gap(star, model, x * tol) for star in model.stars) for x in GAPPED.gap_trials
    ):
        if found := _mixture_in(resources, model, gap, tol):
            return found
    return None


def _mixture_in(
    resources: Resources, model: Model, gap: float, tol: float
) -> tuple[GappedMixture, float] | None:
    if gap < GAPPED.narrowest_gap * model.rate or model.beta * gap < GAPPED.least_beta_gap:
        return None
    far = max(2 * model.rate, GAPPED.partner_distance * gap)
    gapped = attrs.evolve(model, stars=[star.outside(gap, far) for star in model.stars])
    beta = min(model.beta, GAPPED.largest_beta / model.rate)
    # Free carriers scatter off the impurity. They are quick to count, so they come first.
    carriers = 2 * sum(
        x.weights
        @ (expit(-beta * abs(x.energies)) / (x.energies**2 + GAPPED.carrier_width * model.rate**2))
        for x in gapped.stars
    )
    if carriers > GAPPED.error_share * tol:
        return None
    edge = min(float(abs(star.energies).min()) for star in gapped.stars)
    window = math.log(GAPPED.window_weight / tol) / beta + GAPPED.energy_noise * model.rate
    if (found := SectorSearch(resources, gapped, edge, window).members()) is None:
        return None
    members, others = found
    energies = np.array([x.energy(GAPPED.sector_cut) for x in members])
    weights = _gibbs_weights(model, members, energies, GAPPED.energy_noise * model.rate)[0]
    lost = neglected(model, edge, members, weights, others, tol)
    reweighted = _gibbs_weights(model, members, energies, 0.0, lost.shift)[1] * (
        len({x.multiplet for x in members}) > 1
    )
    if (error := max(lost.weight, float(carriers))) + reweighted > GAPPED.error_share * tol:
        return None
    # The levels that the gap drops are in `lost`, so the whole stars give their own error.
    return GappedMixture(gapped, members, lost.shift), error + model.star_error


def _gap(star: Star, model: Model, tol: float) -> float:
    """The distance from μ within which the levels seem too weak to matter."""
    order = np.argsort(abs(star.energies))
    x, weights = abs(star.energies[order]), star.weights[order]
    matters = (
        np.cumsum(weights) > GAPPED.dropped_share * min(tol, GAPPED.loosest_tol) * model.rate**2
    )
    return GAPPED.gap_share * float(x[matters].min(initial=model.scales(1.0, math.inf).high))
