"""Set-valued AAA: shared poles for several real functions on the real line."""

from collections.abc import Iterator

import attrs
import numpy as np
import scipy.linalg as la

from ..checks import Array
from .svd import svd


@attrs.frozen(eq=False)
class Barycentric:
    """A rational fit's denominator Σ weights / (x − support), and its weighted residual."""

    support: Array
    weights: Array
    residual: float

    def poles(self) -> Array:
        size = len(self.support) + 1
        pencil = np.diag(np.r_[0.0, self.support])
        root = np.sqrt(abs(self.weights) / abs(self.weights).max())
        pencil[0, 1:], pencil[1:, 0] = root * np.sign(self.weights), root
        poles = la.eigvals(pencil, np.diag(np.r_[0.0, np.ones(size - 1)]))
        poles = poles[np.isfinite(poles)]
        # The pencil loses digits when the support spans many decades; Newton restores them.
        with np.errstate(all="ignore"):
            for _ in range(3):
                cauchy = 1 / (poles[:, None] - self.support)
                step = (cauchy @ self.weights) / (cauchy**2 @ self.weights)
                poles = poles + np.where(abs(step) < 0.3 * abs(poles.imag), step, 0)
        return poles


def aaa(x: Array, values: Array, importance: Array, max_support: int) -> Iterator[Barycentric]:
    """Ever better fits to `values` (points, functions), with errors weighted by `importance`."""
    free = np.ones(len(x), bool)
    support: list[int] = []
    error = importance * abs(values).max(axis=1)
    cauchy = np.zeros((max_support, len(x)))
    loewner = np.zeros((max_support, values.shape[1], len(x)))
    batch = 1
    while len(support) + batch <= min(max_support, len(x) // 2):
        for j in _worst_peaks(error, free, batch):
            free[j] = False
            row = len(support)
            np.divide(1, x - x[j], out=cauchy[row], where=free)
            loewner[row] = importance * cauchy[row] * (values - values[j]).T
            cauchy[:, j] = loewner[:, :, j] = 0
            support.append(j)
        used = len(support)
        matrix = loewner[:used].reshape(used, -1)
        scale = np.sqrt(np.einsum("ij,ij->i", matrix, matrix)) + 1e-300
        factored = la.lapack.dgeqrf((matrix / scale[:, None]).T, lwork=64 * used, overwrite_a=1)[0]
        weights = svd(np.triu(factored[:used]))[2][-1] / scale
        weights /= abs(weights).max()
        with np.errstate(all="ignore"):
            fitted = (weights * values[support].T) @ cauchy[:used] / (weights @ cauchy[:used])
        error = np.where(free, importance * np.nan_to_num(abs(fitted - values.T).max(axis=0)), 0)
        yield Barycentric(x[support], weights, float(error.max()))
        # An even degree forces no pole onto the real line.
        batch = 2 if used < 16 else 4 if used < 80 else 8


def _worst_peaks(error: Array, free: Array, count: int) -> list[int]:
    """The largest errors, a few samples apart from each other."""
    error = np.where(free, error, -2.0)
    peaks = []
    for _ in range(count):
        j = int(error.argmax())
        near = error[max(j - 6, 0) : j + 7]
        np.minimum(near, -1.0, out=near)
        error[j] = -2.0
        peaks.append(j)
    return peaks
