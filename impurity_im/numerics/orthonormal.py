"""Decaying functions of an age τ ≥ 0 that are orthonormal under the weight e^{−2γτ}.

They are Takenaka and Malmquist's: the exponentials e^{p_k τ}, orthonormalised in turn. Together
they are f(τ) = e^{Aτ} b, with

    b_k = √(2γ − 2 Re p_k),    A_kk = p_k,    A_kj = −b_k b_j for j < k.

See docs/theory/lattice-quench.md, Eq. (2).
"""

import math

import attrs
import numpy as np
import scipy.linalg as la

from ..core.checks import Array
from ..core.storage import Record
from .sampling import gauss_panels

_POINTS, _WINDOW_REACH = (
    6,
    5.0,
)  # Gauss's points in a radian, and the lengths after which a window is 0


@attrs.frozen(eq=False)
class DecayingFunctions(Record):
    """Those of the `poles` p_k, which have Re p_k < 0, for the `discount` γ."""

    stored_as = "decaying-functions"
    poles: Array
    discount: float

    def __len__(self) -> int:
        return len(self.poles)

    @property
    def b(self) -> Array:
        return np.sqrt(2 * (self.discount - self.poles.real))

    @property
    def A(self) -> Array:
        return np.diag(self.poles) - np.tril(np.outer(self.b, self.b), -1)

    def _factors(self, omega: Array) -> tuple[Array, Array]:
        """Each pole's own coefficient of e^{−iωτ}, and the share that it leaves to later ones."""
        own = self.b / (2 * self.discount + 1j * omega[:, None] - self.poles.conj())
        return own, 1 - self.b * own

    def coefficients(self, omega: Array) -> Array:
        """The projection of e^{−iωτ}, as (frequencies, functions)."""
        own, left = self._factors(omega)
        own[:, 1:] *= np.cumprod(left[:, :-1], axis=1)
        return own

    def extended(
        self, candidates: Array, omega: Array, weights: Array, least: float, most: int
    ) -> "DecayingFunctions":
        """With up to `most` more poles, for the functions Σ_ω weights[ω, :] e^{−iωτ}.

        Each is the candidate that takes the largest coefficient, while that is above `least`.
        """
        own, left = attrs.evolve(self, poles=candidates)._factors(omega)
        residual, chosen = weights.T * self._factors(omega)[1].prod(axis=1), list[int]()
        while len(chosen) < most and (gains := abs(residual @ own).max(axis=0)).max() > least:
            chosen.append(int(gains.argmax()))
            residual = residual * left[:, chosen[-1]]
        return attrs.evolve(self, poles=np.r_[self.poles, candidates[chosen]])

    def overlap(self, other: "DecayingFunctions") -> Array:
        """The matrix that takes a row of coefficients to its projection on the `other` ones."""
        own, theirs = (x.A - self.discount * np.eye(len(x)) for x in (self, other))
        return np.asarray(la.solve_sylvester(own, theirs.conj().T, -np.outer(self.b, other.b) + 0j))

    def windowed(self, length: float) -> Array:
        """The matrix that multiplies a row's function by e^{−(τ / length)²}, and projects again."""
        step = 1 / (abs(self.poles).max() + 1 / length)
        offsets, weights = gauss_panels(np.array([0, step]), _POINTS)
        count = math.ceil(_WINDOW_REACH * length / step)
        ages, values = (
            np.add.outer(step * np.arange(count), offsets),
            self.values(offsets, step, count),
        )
        weights = weights * np.exp(-2 * self.discount * ages - (ages / length) ** 2)
        return np.asarray(values.T * weights.ravel() @ values.conj())

    def values(self, offsets: Array, step: float, count: int) -> Array:
        """At the ages k × `step` + `offsets`, for k < `count`, as (ages, functions)."""
        A = self.A
        found, onward = [np.array([la.expm(A * x) @ self.b for x in offsets])], la.expm(A * step).T
        for _ in range(count - 1):
            found.append(found[-1] @ onward)
        return np.concatenate(found)
