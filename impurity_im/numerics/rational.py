"""Set-valued AAA: shared poles for several functions, from samples in the complex plane."""

from collections.abc import Iterator

import attrs
import numpy as np
import scipy.linalg as la

from ..core.checks import Array
from .svd import svd


@attrs.frozen(eq=False)
class Barycentric:
    """A rational fit's denominator, constant + Σ weights / (z − support), and its residual."""

    support: Array
    constant: complex
    weights: Array
    residual: float

    def poles(self) -> Array:
        """By Aberth's iteration, from the mirror images of the support.

        That is Newton's method on the denominator's polynomial, in which the roots repel each
        other. An eigenvalue solver would lose the small poles of a fit over many decades.
        """
        poles = self.support.conj()
        others = ~np.eye(len(poles), dtype=bool)
        with np.errstate(all="ignore"):
            for _ in range(100):
                cauchy = 1 / (poles[:, None] - self.support)
                value = self.constant + cauchy @ self.weights
                slope = cauchy.sum(axis=1) - cauchy**2 @ self.weights / value
                step = 1 / (slope - np.sum(1 / (poles[:, None] - poles), axis=1, where=others))
                poles = poles - np.where(np.isfinite(step), step, 0)
                if not (abs(step) > 1e-6 * abs(poles.imag)).any():
                    break
        return poles[abs(poles) < 1e6 * abs(self.support).max()]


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
        constant, weights = weights[0], weights[1:]
        with np.errstate(all="ignore"):
            fitted = (
                (weights * values[support].T) @ cauchy[:used] / (constant + weights @ cauchy[:used])
            )
        error = np.where(free, importance * np.nan_to_num(abs(fitted - values.T).max(axis=0)), -1)
        yield Barycentric(z[support], constant, weights, float(error.max()))


def _worst_peaks(z: Array, error: Array, count: int) -> list[int]:
    """The points with the largest errors, further from each other than from the real axis."""
    error, peaks = error.copy(), []
    for _ in range(count):
        j = int(error.argmax())
        error[(abs(z - z[j]) < 2 * z[j].imag) & (error > 0)] *= 1e-6
        error[j] = -1
        peaks.append(j)
    return peaks
