"""Green's functions of the steady state."""

import math

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ..baths.models import MAX_TABLE_POINTS
from ..core import checks
from ..core.checks import Array
from ..core.errors import InputError
from ..numerics.exponentials import ExponentialSum
from .correlations import FORCE, LESSER, RETARDED
from .results import Result
from .steady import SteadyState


@attrs.frozen(eq=False, repr=False, kw_only=True)
class GreensFunction(Result):
    """G at any time or frequency, from sums of exponentials, so with no broadening or window.

    Each function has the shape (points, flavours, flavours), but `spectral`. `steady_state` is
    the state in which they are taken.
    """

    stored_as = "greens-function"
    steady_state: SteadyState
    functions: ExponentialSum  # amplitudes (poles, [G^R, G^<, F], flavours, flavours)
    levels: Array  # the one-body Hamiltonian
    beta: float  # NaN out of equilibrium
    mu: float

    @property
    def has_matsubara(self) -> bool:
        return 0 < self.beta < math.inf

    def _part(self, kind: int) -> ExponentialSum:
        return ExponentialSum(self.functions.poles, self.functions.amplitudes[:, kind])

    def retarded_time(self, times: ArrayLike) -> Array:
        """G^R(t) = −i θ(t) ⟨{d(t), d†}⟩, with θ(0) = 1."""
        times = checks.real_vector(times, "times")
        return self._part(RETARDED)(np.maximum(times, 0)) * (times >= 0)[:, None, None]

    def retarded(self, omega: ArrayLike) -> Array:
        """G^R(ω), on the real axis or above it."""
        return self._part(RETARDED).transform(_frequencies(omega))

    def spectral(self, omega: ArrayLike) -> Array:
        """A(ω) = −Im G^R(ω) / π, of shape (points, flavours)."""
        return -np.einsum("wii->wi", self.retarded(checks.real_vector(omega, "omega"))).imag / np.pi

    def lesser(self, omega: ArrayLike) -> Array:
        """G^<(ω), the transform of i ⟨d† d(t)⟩."""
        half = self._part(LESSER).transform(checks.real_vector(omega, "omega"))
        return half - _dagger(half)

    def self_energy(self, omega: ArrayLike) -> Array:
        """Σ(ω) in G⁻¹ = ω − h − Δ − Σ, where h is the one-body part of the Hamiltonian.

        It is the ratio G⁻¹F, which keeps its digits where Dyson's equation would lose them. A
        positive imaginary part can only be error, and is removed.
        """
        functions = self.functions.transform(_frequencies(omega))
        sigma = np.linalg.solve(functions[:, RETARDED], functions[:, FORCE]) - self.levels
        values, vectors = np.linalg.eigh((sigma - _dagger(sigma)) / 2j)
        return sigma - 1j * (vectors * np.maximum(values, 0)[:, None]) @ _dagger(vectors)

    def matsubara_frequencies(self, count: int) -> Array:
        """ω_n = (2n + 1) π / β, from n = 0."""
        if not self.has_matsubara:
            state = f"has beta = {self.beta}" if self.beta >= 0 else "is not in equilibrium"
            raise InputError(
                f"This model {state}, so it has no Matsubara frequencies. They need one finite "
                "beta and one mu for all baths. Use retarded(1j * y) for imaginary frequencies."
            )
        if (count := checks.count(count, "count")) > MAX_TABLE_POINTS:
            raise InputError(f"count = {count}, but the limit is {MAX_TABLE_POINTS} frequencies.")
        return (2 * np.arange(count) + 1) * np.pi / self.beta

    def matsubara(self, count: int) -> Array:
        """G(iω_n) for the first `count` frequencies, which is G^R(mu + iω_n)."""
        return self.retarded(1j * self.matsubara_frequencies(count) + self.mu)

    def summary(self) -> str:
        return f"{len(self.levels)} flavours, {self.steady_state.summary()}"


def _dagger(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def _frequencies(omega: ArrayLike) -> Array:
    z = checks.vector(omega, "omega")
    if (z.imag < 0).any():
        raise InputError(f"omega holds {z[z.imag < 0][0]}, but a retarded function needs Im ω ≥ 0.")
    return z
