"""Insulators: where the gap is, and a quick way to its edges."""

import math

import numpy as np

from ..baths.base import fermi
from ..core.checks import Array
from ..lattices.bands import BetheLattice
from ..measure.correlations import RETARDED
from ..measure.greens import GreensFunction
from ..numerics.hilbert import hilbert
from ..numerics.sampling import cell_widths

_BLUR = 0.02  # of the reach
_LIGHT = 0.04  # the weight of a quasiparticle peak, below which its fate is known


def gap_of(greens: GreensFunction, filling: float, omega: Array, tol: float) -> Array | None:
    """Its two edges, unless there is none, or the temperature puts carriers across it."""
    if abs(filling - round(filling)) > tol:
        return None
    retarded = greens.part(RETARDED)
    weights = 1j * np.einsum("kii->k", retarded.amplitudes)
    logs = np.log(omega[:, None] - retarded.poles)
    states = np.maximum.accumulate(((logs[0] - logs) @ weights).imag / np.pi)
    states += (len(greens.levels) - states[-1]) / 2  # those beyond the mesh
    margin = min(max(0.02, 5 * tol), 0.1)
    low, high = np.interp(filling + margin * np.array([-1, 1]), states, omega)
    inner = np.interp(low + (high - low) * np.array([0.3, 0.5, 0.7]), omega, states)
    if inner[2] - inner[0] > 0.1 * margin:  # a metal has 0.8
        return None
    edges = np.interp(inner[1] + margin / 4 * np.array([-1, 1]), states, omega)
    occupied = fermi(omega[1:], greens.beta, edges.mean())
    carriers = np.minimum(occupied, 1 - occupied) @ (np.diff(states) * (omega[1:] > edges[1]))
    return edges if greens.beta == math.inf or carriers < tol else None


def with_response(
    omega: Array, old: Array, new: Array, zeta: Array, sigma: Array, weight: float, variance: float
) -> Array:
    """One flavour's next J in a Mott insulator, where the lattice has made `new` of `old`.

    At fixed Σ the bands' edges only creep, and trail ripples. But there 1/Σ follows Δ at the same
    frequency, and Im 1/Σ over Im Δ tells by how much. So that response is iterated to the end here,
    on a semicircular band. It vanishes at the fixed point, which therefore stays the same. `sigma`
    is Σ less its constant, and `weight` is its integral.
    """
    reach = 2 * math.sqrt(variance)
    band, inverse = BetheLattice(reach), 1 / sigma
    widths, distance = cell_widths(omega), abs(omega[:, None] - omega) / reach
    near = widths * np.exp(-distance / 0.05)
    slope = (near @ (inverse.imag * old)) / (np.pi * near @ old**2 + 1e-200)
    # Too large a slope would close the gap. A lone moment has 3, and more only at a narrow gap.
    is_close = widths @ abs(new - old) < 0.15 * variance
    slope = np.clip(0.9 * slope, 0, (12 if is_close else 3) / weight)
    lift = 1e-7j * reach
    step = hilbert(omega, new - old, omega + lift).real - 1j * np.pi * (new - old)
    fixed = step - variance * band.local_greens(zeta + lift)
    change = step - 0.01j * reach  # so that it can leave the real axis
    for _ in range(300):
        moved = inverse - slope * change
        moved = moved.real + 1j * np.maximum(moved.imag, 0)
        found = fixed + variance * band.local_greens(zeta + sigma - 1 / moved + lift)
        change = (change + found.real + 1j * np.minimum(found.imag, np.pi * old)) / 2
    # The solver does not resolve the finest ripples, so Σ does not follow those.
    blur = np.exp(-((distance / (_BLUR * (1 + 1.5 * abs(omega) / reach))) ** 2))
    return np.asarray(new + blur @ (widths * (old - change.imag / np.pi - new) / (widths @ blur)))


def without_dying_peak(omega: Array, old: Array, new: Array, variance: float) -> Array:
    """In the cold, a quasiparticle peak in a gap only narrows, with ever slower solves.

    A light peak of weight w changes by the factor (U_c / U)² (1 − 3w) in each iteration. So one
    that shrinks by more than the second factor has no end but 0, and is taken out.
    """
    near, middle = 0.8 * math.sqrt(variance), np.searchsorted(omega, 0.0)
    first, last = np.searchsorted(omega, [-near, near])
    low, high = first + new[first:middle].argmin(), last - 1 - new[middle:last][::-1].argmin()
    if max(new[low], new[high]) > 0.05 * new[middle]:
        return new
    before, after = (x[low:high] @ cell_widths(omega)[low:high] / variance for x in (old, new))
    if after < min(_LIGHT, 0.93 * before * (1 - 3 * before)):
        new = new.copy()
        new[low:high] = 0
    return new
