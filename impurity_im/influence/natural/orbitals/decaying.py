"""The complex modes of the dynamics, which decay.

See docs/theory/selected-ci.md, Eq. (3).
"""

import math

import numpy as np
import scipy.linalg as la

from ....core.checks import Array
from ..parameters import MODES
from .columns import RANK, principal_modes
from .scales import Scales


def varied_discount(cut: float) -> float:
    """A factor that differs between successive cuts, which are 10 or √10 apart.

    Their modes then lack different details of the bath, and so the distance between the cuts shows
    what the modes lack, as well as what the selection drops.
    """
    return MODES.varied_discounts[round(2 * math.log10(cut)) % len(MODES.varied_discounts)]


def decaying_modes(
    energies: Array, core: Array, pulls: Array, scales: Scales, discount: float
) -> Array:
    """The modes beside the `core`, balanced as a bath for it. A few levels are kept whole.

    The Gramian discounts late times in proportion to a level's energy. A steeper slope needs fewer
    modes, but they absorb less evenly, and the truncated dynamics then grows. `discount` is a
    factor on the usual rates.
    """
    if len(core) == core.shape[1]:
        return np.zeros((len(core), 0))
    rest = la.qr(core)[0][:, core.shape[1] :]
    levels, turn = np.linalg.eigh(rest.T @ (energies[:, None] * rest))
    rest = rest @ turn
    couplings = rest.T @ np.hstack([energies[:, None] * core, pulls])
    # The unequal floor keeps the ket's modes apart from the bra's.
    floor = scales.low / 2 * np.where(levels > 0, 1, MODES.hole_floor)
    slope = MODES.warm_slope if scales.temperature else MODES.cold_slope
    rates = 1j * levels + discount * (slope * abs(levels) + scales.blur * floor)
    window = 1 / (scales.typical + rates)
    gramian = couplings @ couplings.T * (window[:, None] + window.conj())
    gramian /= rates[:, None] + rates.conj()
    if len(levels) <= MODES.most_modes and scales.is_discrete:
        return rest @ np.linalg.eigh(gramian.real)[1][:, ::-1]
    factor, order, rank, _ = la.lapack.zpstrf(gramian, tol=RANK * abs(gramian).max(), lower=1)
    most = MODES.most_sharp_modes if scales.is_sharp else MODES.most_modes
    modes = principal_modes(rest[:, order - 1] @ np.tril(factor)[:, :rank], core, most)
    return modes[:, : _count_decaying(modes.T @ (energies[:, None] * modes), scales)]


def _count_decaying(hops: Array, scales: Scales) -> int:
    """How many of the modes come before one with which some state grows fast.

    The last ones have no more weight than rounding. They can have large and random hops, which a
    fine cut would follow.
    """
    count, most = len(hops), MODES.most_growth * scales.typical
    while count > MODES.sure_modes and la.eigvalsh(hops[:count, :count].imag)[-1] > most:
        count -= 1
    return count


def _mirrored(hops: Array) -> Array:
    """With each eigenvalue that grows turned to its mirror image."""
    if not hops.size or not np.iscomplexobj(hops):
        return hops
    levels, vectors = la.eig(hops)
    growth = np.maximum(levels.imag, 0)
    return np.asarray(hops - 2j * (vectors * growth / (vectors**2).sum(axis=0)) @ vectors.T)


def stabilised(dynamics: Array, core: int) -> Array:
    """Without growth among the empty modes, or among the filled ones.

    The Gramian's discount lets a weak mode grow at up to that rate, where the bath has finer detail
    than the modes can hold. Σ would have a pole above the real axis, which no causal fit can meet.
    """
    stable = dynamics.copy()
    for first, sign in ((core, 1), (core + 1, -1)):  # a hole decays if its level grows
        stable[first::2, first::2] = sign * _mirrored(sign * dynamics[first::2, first::2])
    return stable
