"""A bath from tables of J and of its filled part J f, where f may be a matrix."""

import numpy as np

from ..baths.base import Bath
from ..baths.models import TabulatedBath
from ..core.checks import Array
from ..measure.keldysh import clipped


def occupied_bath(omega: Array, density: Array, filled: Array) -> Bath:
    """Both are (points, n, n). A matrix f needs two leads: a full one and an empty one."""
    if density.shape[1] > 1:
        parts = clipped(filled), clipped(density - filled)
        leads = [
            TabulatedBath(omega, x, np.full(len(omega), f))
            for x, f in zip(parts, (1.0, 0.0), strict=True)
        ]
        return leads[0] + leads[1]
    density, filled = density.real.ravel(), filled.real.ravel()
    known = np.flatnonzero(density > 0)
    known = known[np.argsort(omega[known], kind="stable")]
    occupation = np.interp(omega, omega[known], (filled[known] / density[known]).clip(0, 1))
    return TabulatedBath(omega, density, occupation)
