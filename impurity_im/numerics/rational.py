"""Set-valued AAA: shared poles for several functions, from samples in the complex plane."""

from collections.abc import Iterator

import attrs
import numpy as np
import scipy.linalg as la

from ..checks import Array
from .svd import svd


@attrs.frozen(eq=False)
class Barycentric:
    """A rational fit's denominator 1 + Σ weights / (z − support), and its weighted residual."""

    support: Array
    weights: Array
    residual: float
    is_last: bool

    def poles(self) -> Array:
        root = np.sqrt(self.weights)
        poles = la.eigvals(np.diag(self.support) - np.outer(root, root))
        # Eigenvalues lose digits when the support spans many decades; Newton restores them.
        with np.errstate(all="ignore"):
            for _ in range(3):
                cauchy = 1 / (poles[:, None] - self.support)
                step = (1 + cauchy @ self.weights) / (cauchy**2 @ self.weights)
                poles = poles + np.where(abs(step) < 0.3 * abs(poles.imag), step, 0)
        return poles


def aaa(z: Array, values: Array, importance: Array, max_support: int) -> Iterator[Barycentric]:
    """Ever better fits to `values` (points, functions), which vanish at infinity.

    Errors are weighted by `importance`.
    """
    most = min(max_support, len(z) // 2)
    free = np.ones(len(z), bool)
    support: list[int] = []
    error = importance * abs(values).max(axis=1)
    cauchy = np.zeros((most, len(z)), complex)
    # Row 0 is the support point at infinity, where all functions are 0.
    loewner = np.zeros((most + 1, values.shape[1], len(z)), complex)
    loewner[0] = importance * values.T
    while len(support) < most:
        for j in _worst_peaks(z, error, min(1 + len(support) // 10, most - len(support))):
            free[j] = False
            row = len(support)
            np.divide(1, z - z[j], out=cauchy[row], where=free)
            loewner[row + 1] = importance * cauchy[row] * (values - values[j]).T
            cauchy[:, j] = loewner[:, :, j] = 0
            support.append(j)
        used = len(support)
        matrix = loewner[: used + 1].reshape(used + 1, -1)
        scale = la.norm(matrix, axis=1) + 1e-300
        triangle = np.asarray(np.linalg.qr((matrix / scale[:, None]).T, mode="r"))
        weights = svd(triangle)[2][-1].conj() / scale
        weights = weights[1:] / (weights[0] or 1e-300)
        with np.errstate(all="ignore"):
            fitted = (weights * values[support].T) @ cauchy[:used] / (1 + weights @ cauchy[:used])
        error = np.where(free, importance * np.nan_to_num(abs(fitted - values.T).max(axis=0)), -1)
        yield Barycentric(z[support], weights, float(error.max()), used == most)


def _worst_peaks(z: Array, error: Array, count: int) -> list[int]:
    """The points with the largest errors, further from each other than from the real axis."""
    error, peaks = error.copy(), []
    for _ in range(count):
        j = int(error.argmax())
        error[(abs(z - z[j]) < 2 * z[j].imag) & (error > 0)] *= 1e-6
        error[j] = -1
        peaks.append(j)
    return peaks
