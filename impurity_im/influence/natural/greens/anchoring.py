"""A real-axis Σ, corrected to meet better values at the Matsubara frequencies.

Of all causal corrections with given values at the points iy_m, the one with the least ∫ |δΣ|² dω
on the real axis is a sum over their mirror images,

    δΣ(z) = Σ_m R_m / (z + i y_m).

The values are met only as closely as they are needed, which keeps the R_m small. See
docs/theory/selected-ci.md, Eq. (14).
"""

import math

import numpy as np
import scipy.linalg as la

from ....core.checks import Array
from ..orbitals.scales import Scales
from ..parameters import FIT, MEMORY
from .fit import SelfEnergy
from .memory import MemoryFunction

_PENALTIES = np.geomspace(1, 1e-12, 49)  # on the size of the correction, over the largest weight


def matsubara_points(scales: Scales) -> Array:
    """Some iω_n, from the first to far past the highest scale."""
    first = math.pi * scales.temperature
    count = math.ceil(math.log(max(FIT.probe_span * scales.high / first, 1), MEMORY.point_ratio))
    return 1j * first * (2 * np.unique(np.rint(MEMORY.point_ratio ** np.arange(count + 2))) - 1)


def anchored(sigma: SelfEnergy, memory: MemoryFunction, z: Array, accuracy: float) -> SelfEnergy:
    """It meets the `memory` function's G at the points `z`, to this share of the largest."""
    sizes = abs(memory.greens(z)).max(axis=(1, 2))
    weights, poles = sizes**2, z.conj()
    missing = memory(z) - memory.static - (sigma(z) - sigma.static)
    target = weights[:, None] * missing.reshape(len(z), -1)
    values, vectors = la.eigh(np.outer(weights, weights) / (z.imag[:, None] + z.imag))
    parts = vectors.T @ target
    for penalty in values[-1] * _PENALTIES:
        strengths = vectors @ (parts / (values + penalty)[:, None])
        if penalty * abs(strengths).max() <= accuracy * sizes.max():  # which is the misfit
            break
    residues = (1j * weights[:, None] * strengths).reshape(missing.shape)
    return SelfEnergy(
        memory.static, np.r_[sigma.poles, poles], np.concatenate([sigma.residues, residues])
    )
