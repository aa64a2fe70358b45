"""Spectral densities that are matrices over the flavours that share a bath."""

from collections.abc import Callable

import numpy as np

from ..core.checks import Array
from ..core.errors import InputError

NOISE = 0.02  # the most negative value in a table that is clipped, as a share of the largest
ROUNDING = 2e-6  # the same for differences that are taken as none


def dagger(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def as_matrices(density: Array) -> Array:
    return density if density.ndim == 3 else density[:, None, None]


def strength(density: Array) -> Array:
    """About the largest eigenvalue at each point, at far less cost."""
    if density.ndim == 1:
        return density
    return (abs(density) ** 2).sum(axis=(1, 2)) / (abs(np.einsum("wii->w", density)) + 1e-300)


def real_parts(matrices: Array) -> Array:
    """Hermitian matrices as rows of real numbers, of the same norm."""
    return (matrices.real + matrices.imag).reshape(len(matrices), -1)


def from_real_parts(rows: Array) -> Array:
    """The inverse of `real_parts`, along the last axis. It is linear over complex numbers too."""
    size = round(rows.shape[-1] ** 0.5)
    squares = rows.reshape(*rows.shape[:-1], size, size)
    return ((1 + 1j) * squares + (1 - 1j) * squares.swapaxes(-1, -2)) / 2


def positive(density: Array, noise: float, where: Callable[[int], str]) -> tuple[Array, float]:
    """J without its noise, and the size of that noise as a share of the largest entry."""
    peak = abs(density).max(initial=0) or 1.0
    skew = abs(density - dagger(density)) / 2
    if skew.max(initial=0) > noise * peak:
        at, a, b = map(int, np.unravel_index(skew.argmax(), skew.shape))
        raise InputError(
            f"{where(at)}: J[{a}, {b}] = {density[at, a, b]:.4g} and J[{b}, {a}] = "
            f"{density[at, b, a]:.4g}, but J must be Hermitian. It is i (Δ − Δ†) / 2π."
        )
    density = (density + dagger(density)) / 2
    lowest = np.linalg.eigvalsh(density)[:, 0]
    if lowest.min(initial=0) < -noise * peak:
        at = int(lowest.argmin())
        raise InputError(
            f"{where(at)}: J has the eigenvalue {lowest[at]:.4g}, but it must be positive "
            "semi-definite, as J = i (Δ − Δ†) / 2π of any retarded Δ is."
        )
    if (negative := lowest < -1e-14 * peak).any():
        values, vectors = np.linalg.eigh(density[negative])
        density[negative] = (vectors * np.maximum(values, 0)[:, None]) @ dagger(vectors)
    return density, float(max(skew.max(initial=0), -lowest.min(initial=0)) / peak)
