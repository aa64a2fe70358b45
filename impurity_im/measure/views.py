"""The frequencies at which a figure shows a function, if the user names none."""

import numpy as np

from ..core.checks import Array
from ..numerics.exponentials import ExponentialSum

_POINTS = 801
_UNSEEN = 0.01  # of the weight, on each side


def natural_mesh(trace: ExponentialSum, center: float) -> Array:
    """It holds nearly all of the spectral weight, and is finer near the `center`."""
    size = np.average(abs(trace.poles - center), weights=abs(trace.amplitudes) + 1e-100) or 1.0
    omega = center + size * np.sinh(np.linspace(-6, 6, 2401)) / 4
    weight = abs(trace.transform(omega + 3j * np.gradient(omega)).imag) + 1e-100
    mass = np.cumsum(weight * np.gradient(omega))
    low, high = np.interp(np.array([_UNSEEN, 1 - _UNSEEN]) * mass[-1], mass, omega)
    low, high = min(low, center) - 0.15 * (high - low), max(high, center) + 0.15 * (high - low)
    near = center + (high - low) * np.sinh(np.linspace(-6, 6, 121)) / 2e4
    return np.union1d(np.linspace(low, high, _POINTS), near)


def needed_width(trace: ExponentialSum, omega: Array) -> float:
    """The broadening that lets a mesh show δ peaks, or 0 if they have little weight."""
    spacing = np.ptp(omega) / len(omega)
    sharp = abs(trace.amplitudes[-trace.poles.imag < 1e-3 * spacing].sum())
    return float(2 * spacing * (sharp > 0.01 * abs(trace.amplitudes.sum())))
