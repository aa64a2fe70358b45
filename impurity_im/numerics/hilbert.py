"""The Hilbert transform of a table, exact on the real axis too."""

import attrs
import numpy as np

from ..core.checks import Array

_CHUNK = 2**16  # entries of a matrix that stays in the cache


def hilbert(x: Array, y: Array, z: Array) -> Array:
    """∫ y(x) / (z − x) dx for Im z > 0, where y (points, ...) is linear between the points."""
    wide = (np.diff(x) > 0) & (y[1:].any(axis=_inner(y)) | y[:-1].any(axis=_inner(y)))
    middle, half = (x[1:] + x[:-1])[wide] / 2, np.diff(x)[wide] / 2
    mean, rise = (y[1:] + y[:-1])[wide] + 0j, np.diff(y, axis=0)[wide] + 0j
    parts = []
    for chunk in np.array_split(z, len(z) * len(middle) // _CHUNK + 1):
        even, odd = _over_cells(middle, half, chunk)
        parts.append(np.tensordot(even, mean, 1) + np.tensordot(odd, rise, 1))
    return np.concatenate(parts)


def hilbert_matrix(x: Array, z: Array) -> Array:
    """The matrix (len(z), len(x)) that takes y to `hilbert(x, y, z)`, where x rises strictly."""
    return GrowingKernel().on(x, z).matrix


@attrs.frozen(eq=False)
class GrowingKernel:
    """`hilbert_matrix` for a mesh that gains points, and for z that gain more at their end."""

    mesh: Array = attrs.Factory(lambda: np.zeros(1))
    z: Array = attrs.Factory(lambda: np.zeros(0))
    _factors: Array = attrs.Factory(lambda: np.zeros((2, 0, 0), complex))  # of `_over_cells`

    def on(self, mesh: Array, z: Array) -> "GrowingKernel":
        middle, half, old = (mesh[1:] + mesh[:-1]) / 2, np.diff(mesh) / 2, len(self.z)
        factors = np.empty((2, len(z), len(middle)), complex)
        factors[:, old:] = _over_cells(middle, half, z[old:])
        if old:
            is_known = np.isin(mesh, self.mesh)
            is_new = ~(is_known[1:] & is_known[:-1])
            factors[:, :old] = self._factors[:, :, np.searchsorted(self.mesh, middle) - 1]
            factors[:, :old, is_new] = _over_cells(middle[is_new], half[is_new], z[:old])
        return GrowingKernel(mesh, z, factors)

    @property
    def matrix(self) -> Array:
        even, odd = self._factors
        matrix = np.zeros((len(self.z), len(self.mesh)), complex)
        matrix[:, 1:] = even + odd
        matrix[:, :-1] += even - odd
        return matrix


def _over_cells(middle: Array, half: Array, z: Array) -> tuple[Array, Array]:
    """The factors at z on the sum of y at each cell's ends, and on their difference."""
    offset = z[:, None] - middle
    u = half / offset
    square = u * u
    odd = square * (1 / 3 + square * (1 / 5 + square / 7))  # atanh(u) / u − 1
    i, j = np.nonzero(abs(offset.real) + offset.imag < 30 * half)
    near = offset[i, j]
    odd[i, j] = (np.log(near + half[j]) - np.log(near - half[j])) / (2 * u[i, j]) - 1
    return u + u * odd, odd


def _inner(y: Array) -> tuple[int, ...]:
    return tuple(range(1, y.ndim))
