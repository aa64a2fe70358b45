"""Green's functions of the steady state."""

import math

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ..baths.base import fermi
from ..baths.models import MAX_TABLE_POINTS
from ..core import checks
from ..core.checks import Array
from ..core.errors import InputError
from ..numerics.exponentials import ExponentialSum
from ..numerics.lehmann import in_imaginary_time
from .correlations import FORCE, LESSER, RETARDED
from .results import Result
from .steady import SteadyState


@attrs.frozen(eq=False, repr=False, kw_only=True)
class GreensFunction(Result):
    """G at any time or frequency, from sums of exponentials, so with no broadening or window.

    Each function has the shape (points, flavours, flavours), but `spectral`. `steady_state` is
    the state in which they are taken. Where G(t) never decays, `error` holds up to `valid_until`.
    """

    stored_as = "greens-function"
    steady_state: SteadyState
    functions: ExponentialSum  # amplitudes (poles, [G^R, G^<, F], flavours, flavours)
    levels: Array  # the one-body Hamiltonian
    beta: float  # NaN out of equilibrium
    mu: float
    is_gibbs: bool = False  # so G^< follows from G^R, and is not stored
    valid_until: float = math.inf

    @property
    def has_matsubara(self) -> bool:
        return 0 < self.beta < math.inf

    def part(self, kind: int) -> ExponentialSum:
        return ExponentialSum(self.functions.poles, self.functions.amplitudes[:, kind])

    def retarded_time(self, times: ArrayLike) -> Array:
        """G^R(t) = −i θ(t) ⟨{d(t), d†}⟩, with θ(0) = 1."""
        times = checks.real_vector(times, "times")
        return self.part(RETARDED)(np.maximum(times, 0)) * (times >= 0)[:, None, None]

    def retarded(self, omega: ArrayLike) -> Array:
        """G^R(ω), on the real axis or above it."""
        return self.part(RETARDED).transform(_frequencies(omega))

    def spectral(self, omega: ArrayLike) -> Array:
        """A(ω) = −Im G^R(ω) / π, of shape (points, flavours)."""
        return -np.einsum("wii->wi", self.retarded(checks.real_vector(omega, "omega"))).imag / np.pi

    def lesser(self, omega: ArrayLike) -> Array:
        """G^<(ω), the transform of i ⟨d† d(t)⟩."""
        omega = checks.real_vector(omega, "omega")
        if self.is_gibbs:
            half = -fermi(omega, self.beta, self.mu)[:, None, None] * self.retarded(omega)
        else:
            half = self.part(LESSER).transform(omega)
        return half - _dagger(half)

    def greater(self, omega: ArrayLike) -> Array:
        """G^>(ω) = G^< + G^R − G^A."""
        retarded = self.retarded(checks.real_vector(omega, "omega"))
        return self.lesser(omega) + retarded - _dagger(retarded)

    def self_energy(self, omega: ArrayLike) -> Array:
        """Σ(ω) in G⁻¹ = ω − h − Δ − Σ, where h is the one-body part of the Hamiltonian.

        It is the ratio G⁻¹F, which keeps its digits where Dyson's equation would lose them. A
        positive imaginary part can only be error, and is removed.
        """
        functions = self.functions.transform(_frequencies(omega))
        sigma = np.linalg.solve(functions[:, RETARDED], functions[:, FORCE]) - self.levels
        values, vectors = np.linalg.eigh((sigma - _dagger(sigma)) / 2j)
        return sigma - 1j * (vectors * np.maximum(values, 0)[:, None]) @ _dagger(vectors)

    @property
    def quasiparticle_weight(self) -> Array:
        """Z = 1 / (1 − ∂ Re Σ / ∂ω) at ω = `mu`, for each flavour."""
        if not math.isfinite(self.mu):
            raise InputError(
                "This model is not in equilibrium, so it has no Fermi level at which to take the "
                "quasiparticle weight. Differentiate self_energy where you need it."
            )
        z, poles, amplitudes = (
            np.array([self.mu + 0j]),
            self.functions.poles,
            self.functions.amplitudes,
        )
        values = self.functions.transform(z)[0]
        slopes = np.tensordot(-1j / (z - poles) ** 2, amplitudes, 1)
        inverse = np.linalg.inv(values[RETARDED])
        slope = inverse @ (slopes[FORCE] - slopes[RETARDED] @ inverse @ values[FORCE])
        return 1 / (1 - np.diagonal(slope).real)

    def imaginary_time(self, tau: ArrayLike) -> Array:
        """G(τ) = −⟨d(τ) d†⟩ for 0 ≤ τ ≤ β, with energies counted from `mu`."""
        tau = checks.real_vector(tau, "tau")
        if self.beta != math.inf:
            self.matsubara_frequencies(1)
        if (outside := (tau < 0) | (tau > self.beta * (1 + 1e-12))).any():
            raise InputError(
                f"tau holds {tau[outside][0]}, but it must lie between 0 and beta = {self.beta}."
            )
        retarded = self.part(RETARDED)
        sizes = abs(retarded.amplitudes).max(axis=(1, 2))
        largest = abs(retarded.poles - self.mu)[sizes > 1e-6].max() or 1.0
        return in_imaginary_time(lambda z: self.retarded(z + self.mu), self.beta, largest, tau)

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
