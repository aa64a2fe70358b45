"""The lesser part of a self-energy, from the Keldysh equation

    G^< = G^R (Δ^< + Σ^<) G^A.

A function X splits into the positive matrices X^< / 2πi of its filled states and −X^> / 2πi of its
empty ones. Their sum is its spectral density. See docs/theory/dmft.md.
"""

from collections.abc import Sequence

import numpy as np

from ..baths.kernel import Kernel
from ..baths.matrices import dagger
from ..core.checks import Array
from ..core.tuning import TINY
from ..numerics.exponentials import ExponentialSum

EMPTY, FILLED = range(2)
_ROUNDING = 1e-13  # of a matrix's largest eigenvalue


def density_of(retarded: Array) -> Array:
    """i (X − X†) / 2π."""
    return np.asarray(1j * (retarded - dagger(retarded)) / (2 * np.pi))


def clipped(matrices: Array, most: float | None = None) -> Array:
    """With the eigenvalues held between 0 and `most`."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray((vectors * values.clip(0, most)[..., None, :]) @ dagger(vectors))


def _roots(matrices: Array) -> tuple[Array, Array]:
    """The root of the positive part, and its pseudo-inverse."""
    values, vectors = np.linalg.eigh(matrices)
    is_kept = values > _ROUNDING * abs(values).max(axis=-1, keepdims=True) + TINY
    root = np.sqrt(np.where(is_kept, values, 1))
    one, other = (
        (vectors * (is_kept * x)[..., None, :]) @ dagger(vectors) for x in (root, 1 / root)
    )
    return one, other


def within(filled: Array, density: Array, whole: Array | None = None) -> Array:
    """The part of `density` that is as full as `filled` is of `whole`, and never more than full."""
    root, inverse = _roots(density)
    inverse = inverse if whole is None else _roots(whole)[1]
    return np.asarray(root @ clipped(inverse @ filled @ inverse, 1.0) @ root)


def filled_self_energy(retarded: Array, lesser: Array, sigma: Array, bath: Array) -> Array:
    """Σ^< / 2πi, from G^R, G^<, Σ^R and the `bath` as (points, [empty, filled], ...).

    Only the occupation is taken from G, and the density from Σ^R and Δ, which have more digits.
    """
    inverse, own = np.linalg.inv(retarded), density_of(sigma)
    whole, filled = (
        inverse @ x @ dagger(inverse) for x in (density_of(retarded), lesser / (2j * np.pi))
    )
    return within(within(filled, own + bath.sum(axis=1), whole) - bath[:, FILLED], own)


def bath_functions(
    kernels: Sequence[Kernel | None], groups: Sequence[Sequence[int]]
) -> ExponentialSum:
    """The baths' [∫ J (1 − f) e^{−iωt} dω, ∫ J f e^{−iωt} dω]. Flavour a is in `groups[a]`."""
    distinct = {id(x): x for x in kernels if x is not None}
    poles, amplitudes = (
        [np.zeros(0, complex)],
        [np.zeros((0, 2, len(kernels), len(kernels)), complex)],
    )
    for kernel in distinct.values():
        own = np.zeros((len(kernel.poles), *amplitudes[0].shape[1:]), complex)
        for group in (np.array(x) for x, y in zip(groups, kernels, strict=True) if y is kernel):
            own[:, :, group[:, None], group] = kernel.blocks
        poles.append(kernel.poles)
        amplitudes.append(own)
    return ExponentialSum(np.concatenate(poles), np.concatenate(amplitudes))


def bath_densities(functions: ExponentialSum, omega: Array) -> Array:
    """J (1 − f) and J f of such functions, as (points, 2, flavours, flavours)."""
    return density_of(-1j * functions.transform(omega))
