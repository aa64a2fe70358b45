"""A Runge-Kutta-Chebyshev step of second order, for a stiff equation with decaying modes.

Its stages grow only as the root of the stiffness (Sommeijer, Shampine and Verwer's RKC).
"""

import math
from collections.abc import Callable

import numpy as np

from .krylov import Vector

_DAMPING = 2.0  # well above the usual 2/13, so that stiff modes die out and may be a little complex


def chebyshev_step(
    slope: Callable[[float, Vector], Vector],
    start: Vector,
    first: Vector,
    step: float,
    radius: float,
) -> Vector:
    """Advance y' = slope(x, y) by `step`, over which x goes from 0 to 1.

    `first` is the slope at the start, and no mode decays faster than `radius`.
    """
    stages = max(2, math.ceil(math.sqrt(1 + step * radius / 0.5)))
    w0 = 1 + _DAMPING / stages**2
    T = np.zeros((stages + 1, 3))  # Chebyshev's polynomials at w0, with two derivatives
    T[0, 0], T[1, :2] = 1, (w0, 1)
    for j in range(2, stages + 1):
        T[j] = 2 * w0 * T[j - 1] - T[j - 2] + np.array([0, 2 * T[j - 1, 0], 4 * T[j - 1, 1]])
    w1 = float(T[-1, 1] / T[-1, 2])
    b = (T[2:, 2] / T[2:, 1] ** 2).tolist()
    b = [b[0], b[0], *b]
    older, old = start, start + (b[1] * w1 * step) * first
    for j in range(2, stages + 1):
        value, rise = T[j - 1, :2].tolist()
        mu, nu, push = 2 * b[j] * w0 / b[j - 1], -b[j] / b[j - 2], 2 * b[j] * w1 * step / b[j - 1]
        new = push * (slope(b[j - 1] * w1 * rise, old) - (1 - b[j - 1] * value) * first)
        new += (1 - mu - nu) * start + mu * old + nu * older
        older, old = old, new
    return old
