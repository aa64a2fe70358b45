"""One flavour's orbitals: a core that holds d, and then the reference's empty and filled modes.

At T = 0 the core is d and its partner. At T > 0 each level has a copy for the bra, with particles
and holes exchanged, and the core is d on the ket and on the bra, and a partner of each. After the
core, empty and filled modes alternate, the most important first.

The state lives in real modes. The dynamics has complex ones, which decay.

See docs/theory/selected-ci.md, Eq. (3).
"""

import functools
import math

import attrs
import numpy as np
import scipy.linalg as la
from scipy.special import log_expit

from ....core.checks import Array
from ....core.tuning import TINY
from ....numerics.svd import svd
from ..parameters import MODES
from .columns import ROUNDING, orthonormal, principal, principal_modes
from .decaying import decaying_modes, stabilised
from .reference import Reference
from .scales import Scales

COLD_CORE, WARM_CORE = 2, 4  # orbitals in the core, at T = 0 and above


@functools.lru_cache(maxsize=1)
def _other_costs(scales: Scales) -> tuple[Array, Array]:
    """The grid of s for `_virtual`, and the weight of each."""
    span = MODES.virtual_span * scales.high / scales.low
    s = scales.low * np.geomspace(1, span, math.ceil(math.log2(span)) + 2)
    return s, np.sqrt(s / (1 + s / scales.typical))


def _virtual(energies: Array, scales: Scales, beta: float) -> tuple[Array, Array]:
    """The amplitude of a level in an excitation whose other parts cost s, for s on a grid.

    It is ∫ e^{−τ(energy + s)} dτ up to β/4, given as an exponent and a factor.
    """
    s, weight = _other_costs(scales)
    total = energies[:, None] + s
    if beta == math.inf:
        return 0 * total, weight / total
    size = np.maximum(abs(total) * beta / 4, ROUNDING)
    return np.maximum(-total * beta / 4, 0), -np.expm1(-size) / size * weight


def _interleaved(core: Array, empty: Array, filled: Array) -> Array:
    count = max(empty.shape[1], filled.shape[1])
    orbitals = np.zeros((len(core), core.shape[1] + 2 * count), np.result_type(empty, filled))
    orbitals[:, : core.shape[1]] = core
    orbitals[:, core.shape[1] :: 2][:, : empty.shape[1]] = empty
    orbitals[:, core.shape[1] + 1 :: 2][:, : filled.shape[1]] = filled
    return orbitals


@attrs.frozen(eq=False)
class Frames:
    """One flavour's one-body Hamiltonian: `hops` in the real modes, `dynamics` in the complex ones.

    At T > 0 the second is H on the ket less H on the bra. `overlap` takes real modes to complex
    ones, and `filled` holds the reference's filled core orbitals, as rows. Both Hamiltonians have
    `links` to other flavours, if the bath is shared.
    """

    hops: Array
    dynamics: Array
    overlap: Array
    filled: Array
    links: tuple[Array, Array]


def _real_modes(energies: Array, core: Array, pulls: Array, scales: Scales) -> Array:
    """On one side of the Fermi level: what the core, and the other flavours, excite there."""
    virtual = _virtual(energies, scales, math.inf)[1]
    sources = np.hstack([core, pulls / scales.typical])
    return principal_modes(np.hstack([x[:, None] * virtual for x in sources.T]), core)


def missed_response(reference: Reference, scales: Scales) -> float:
    """The share of ∂n/∂ε = −2 Σ d_p² d_h² / (ε_p − ε_h) that the real modes lack, at T = 0.

    It comes from pairs far below `scales.low`. No cut restores it, so a state whose filling is δn
    from the reference's keeps an error of this share of δn.
    """
    whole, kept = [], []
    for side in (reference.energies > 0, reference.energies <= 0):
        if not side.any():
            return 0.0
        energies, d = abs(reference.energies[side]), reference.d[side]
        core = d[:, None] / la.norm(d)
        basis = np.hstack([core, _real_modes(energies, core, reference.pulls[side], scales)])
        levels, turn = la.eigh(basis.T @ (energies[:, None] * basis))
        whole.append((energies, d**2))
        kept.append((levels, (d @ basis @ turn) ** 2))
    exact, found = (
        p @ (1 / (above[:, None] + below + scales.temperature)) @ h
        for (above, p), (below, h) in (whole, kept)
    )
    return float(abs(1 - found / exact))


def ground_frames(reference: Reference, scales: Scales, discount: float) -> Frames:
    """With no `discount`, the dynamics keeps the real modes, which serve imaginary frequencies."""
    energies, d = reference.energies, reference.d
    cores, real, decaying = [], [], []
    for side in (energies > 0, energies <= 0):
        lift, own = np.eye(len(d))[:, side], abs(energies[side])
        core = d[side, None] / la.norm(d[side])
        cores.append(lift @ core)
        pulls = reference.pulls[side]
        real.append(lift @ _real_modes(own, core, pulls, scales))
        if discount:
            decaying.append(lift @ decaying_modes(own, core, pulls, scales, discount))
    p, m = d @ np.hstack(cores)
    core = np.hstack(cores) @ np.array([[p, m], [m, -p]])
    still, moving = _interleaved(core, *real), _interleaved(core, *(decaying or real))
    hops, dynamics = reference.project(still), reference.project(moving)
    links = reference.links(still), reference.links(moving)
    dynamics, filled = stabilised(dynamics, COLD_CORE), np.array([[m, -p]])
    return Frames(hops, dynamics, moving.T @ still, filled, links)


class Thermofield:
    """The frames at any temperature from infinity down to 1 / `beta`, smooth in between.

    Level k has the empty orbital (√(1 − f), −√f) on (ket, bra), and the filled one (√f, √(1 − f)).
    Both kinds of mode are functions of k that the same real basis spans.
    """

    def __init__(
        self, reference: Reference, scales: Scales, beta: float, is_split: bool = False
    ) -> None:
        """If the core `is_split`, the ket's partner is the one that the ket's d hops to."""
        self._reference, self._scales, self.beta, self._is_split = reference, scales, beta, is_split
        self._sources = np.column_stack([reference.d, reference.pulls / scales.typical])
        # A frame asks for these several times at one β.
        self._last: tuple[float, Array, Array, Array] | None = None
        cores, sizes = self._cores(beta)
        core = orthonormal(cores, given=2)
        self._emptier = 1 if sizes[0] > sizes[1] else -1
        (ket, a), (bra, b) = (principal(x, core) for x in self._families(beta))
        # Keeping the two sides' modes apart makes the state sparse at low temperature.
        order = np.argsort(-np.r_[a, MODES.bra_order * b], kind="stable")[: MODES.most_modes]
        self._combinations = la.block_diag(ket, bra)[:, order]
        self._combinations = self._combinations[:, self._basis(beta)[:, 2:].any(axis=0)]

    def _at(self, beta: float) -> tuple[float, Array, Array, Array]:
        if (last := self._last) is None or last[0] != beta:
            roots = log_expit(beta * np.outer([1, -1], self._reference.energies)) / 2
            logs = roots + np.log(self._reference.d)
            largest = logs.max(axis=1)
            parts = np.exp(logs - largest[:, None])
            norms = la.norm(parts, axis=1)
            last = self._last = beta, roots, parts.T / norms, norms * np.exp(largest)
        return last

    def _roots(self, beta: float) -> Array:
        """The logarithms of √(1 − f) and √f."""
        return self._at(beta)[1]

    def _cores(self, beta: float) -> tuple[Array, Array]:
        """The empty and the filled part of d as unit columns, and their norms."""
        return self._at(beta)[2:]

    def _families(self, beta: float) -> list[Array]:
        """What the interaction excites from the ket's side, and from the bra's."""
        sources = self._sources
        families, sizes = [], np.hypot.reduce(sources, axis=1)
        for sign, root in zip((1, -1), self._roots(beta), strict=True):
            exponent, factor = _virtual(sign * self._reference.energies, self._scales, beta)
            logs = exponent + (root + np.log(sizes))[:, None]
            family = np.exp(logs - logs.max()) * factor
            families.append(np.hstack([x[:, None] * family for x in sources.T / sizes]))
        return families

    def _basis(self, beta: float) -> Array:
        modes = np.hstack(self._families(beta)) @ self._combinations
        return orthonormal(np.column_stack([self._cores(beta)[0], modes]), given=2)

    def _turn(self, beta: float, basis: Array) -> Array:
        """The core orbitals, as columns in (two empty, two filled) orbitals."""
        cores, (size_p, size_m) = self._cores(beta)
        p, m = cores.T @ basis[:, :2]
        ket, bra = np.r_[size_p * p, size_m * m], np.r_[-size_m * m, size_p * p]
        partners = np.array([np.r_[size_m * p, -size_p * m], np.r_[size_p * m, size_m * p]]).T
        own = np.column_stack([ket, bra])
        u, _, vh = svd(partners - own @ (own.T @ partners))
        partners = u @ vh
        if self._is_split:
            reference = self._reference
            hop = reference.energies * reference.d + reference.rest
            hop += reference.d * (reference.rest @ reference.d)
            cos, sin = np.exp(self._roots(beta)) * hop @ basis[:, :2]
            u, _, vh = svd(partners.T @ np.column_stack([np.r_[cos, sin], np.r_[-sin, cos]]))
            return np.column_stack([own, partners @ u @ vh])
        # When hot, the reference's natural orbitals mix the ket's partner with the bra's.
        (first, between), (_, second) = partners[2:].T @ partners[2:]
        split = math.hypot(first - second, (1 - p @ m) / 2) * self._emptier
        angle = math.atan(2 * between / (split or TINY)) / 2
        mixing = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
        return np.column_stack([own, partners @ mixing])

    def _orbitals(self, beta: float, empty: Array, filled: Array) -> Array:
        """Columns on (ket levels, bra levels), from bases that both begin with the core's."""
        cos, sin = np.exp(self._roots(beta))[:, :, None]
        turn = self._turn(beta, empty.real)
        empty, filled = (
            np.vstack([cos * empty, -sin * empty]),
            np.vstack([sin * filled, cos * filled]),
        )
        core = np.column_stack([empty[:, :2], filled[:, :2]]).real @ turn
        return _interleaved(core, empty[:, 2:], filled[:, 2:])

    def _real_orbitals(self, beta: float) -> Array:
        basis = self._basis(beta)
        return self._orbitals(beta, basis, basis)

    def filled(self, beta: float) -> Array:
        return self._turn(beta, self._basis(beta))[2:]

    def cooling(self, beta: float) -> tuple[Array, Array]:
        """h in dψ/dβ = −h ψ / 4, with its links: H on both sides, and the turning of the frame."""
        step = MODES.frame_step * beta
        before, after = (self._real_orbitals(beta + x) for x in (-step, step))
        present = before.any(axis=0) & after.any(axis=0)
        orbitals, change = (after + before) * present / 2, (after - before) * present / (2 * step)
        ket, bra = map(self._reference.project, np.split(orbitals, 2))
        upper, lower = np.split(orbitals, 2)
        return ket - bra + 4 * orbitals.T @ change, self._reference.links(upper, -lower)

    def undamped(self) -> tuple[Array, Array]:
        """H on the ket less H on the bra in the real modes, with its links."""
        sides = np.split(self._real_orbitals(self.beta), 2)
        return sum(map(self._reference.project, sides), np.zeros(1)), self._reference.links(*sides)

    def frames(self, discount: float) -> Frames:
        reference, beta = self._reference, self.beta
        core = self._basis(beta)[:, :2]
        pulls = np.hstack([root[:, None] * reference.pulls for root in np.exp(self._roots(beta))])
        modes = decaying_modes(reference.energies, core, pulls, self._scales, discount)
        basis = np.column_stack([core, modes])
        moving = self._orbitals(beta, basis, basis.conj())  # a hole decays in the conjugate mode
        ket, bra = map(reference.project, np.split(moving, 2))
        overlap = moving.T @ self._real_orbitals(beta)
        hops, still = self.cooling(beta)
        links = still, reference.links(*np.split(moving, 2))
        dynamics = stabilised(ket + bra, WARM_CORE)
        return Frames(hops, dynamics, overlap, self.filled(beta), links)
