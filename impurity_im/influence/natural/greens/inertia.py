"""Inertia for the virtual states, which narrows the spectrum that Lanczos's steps must resolve.

Following G(t) up to t takes about |L| t steps, and |L| is set by a few states with many electrons
on the atom. They only follow the others, so z − L may be replaced by z M − L, with the masses

    M_DD = max(1, |L_DD| / W).

That changes nothing at z = 0. A line of G has its energy and its weight lowered by the share

    δ = Σ_D w_D (M_DD − 1),

where w_D is its weight on D. See docs/theory/selected-ci.md, after Eq. (9).
"""

import math

import numpy as np

from ....core.checks import Array
from ..parameters import GREENS


def masses(energies: Array, width: float) -> Array:
    return np.maximum(abs(energies) / width, 1.0)


def least_width(energies: Array, weights: Array, importance: Array) -> float:
    """The W at which δ is a small share of the weight of the states that were only just kept.

    That weight measures the truncation. So δ falls with the cut, and the cuts' distance covers it.
    """
    sizes, allowed = abs(energies), GREENS.inertia_share * weights[importance < GREENS.light].sum()
    order = np.argsort(-sizes)[: np.count_nonzero(sizes)]
    falling, held = sizes[order], weights[order]
    shares = np.cumsum(held * falling) / falling - np.cumsum(held)
    return float(falling[shares < allowed].min(initial=math.inf))
