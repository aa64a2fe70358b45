"""Green's functions of the steady state.

Each is held as a sum of poles below the real axis, G^R(z) = Σ_k R_k / (z − p_k). See
docs/conventions.md for the definitions.
"""

import math
import warnings
from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import digamma

from ..baths.base import fermi
from ..baths.matrices import dagger
from ..core import checks, limits
from ..core.checks import Array
from ..core.errors import InputError
from ..numerics.exponentials import ExponentialSum
from ..numerics.lehmann import in_imaginary_time
from ..plots.report import Report, by_flavour
from .continuation import Change, spectral_range
from .correlations import FORCE, LESSER, RETARDED
from .keldysh import bath_densities, filled_self_energy
from .nambu import Nambu
from .results import Result
from .steady import SteadyState
from .views import natural_mesh, needed_width

_QUOTIENT_HEIGHTS = np.geomspace(0.02, 0.16, 4)  # in rates
_LEVEL_SPECTRUM = 0.75  # the ratio of Im G at the first two. It is 1 in a metal, and 1/2 in a gap


@attrs.frozen(eq=False, repr=False, kw_only=True)
class GreensFunction(Result):
    """G at any time or frequency, from sums of exponentials, so with no broadening or window.

    Each function takes a list of points, and returns the shape (points, flavours, flavours), but
    for `spectral`. Frequencies are absolute. G(ω) is an inverse energy, and G(t) has no unit.

    Attributes:
        steady_state: The state in which the functions are taken.
        valid_until: The time up to which `error` holds. It is finite if G(t) never decays.
        matsubara_error: The largest error in any G(iω_n), over the largest |G(iω_n)|. It is None
            out of equilibrium, at β = 0, and where `error` is.
        matsubara_from: The frequency from which on that holds: ω₀, or at T = 0 a tenth of the
            width that the bath gives a level.
        continuation_error: For a bath that was fitted off the real axis, how far G(t) moves between
            baths that fit equally well. It comes on top of `error`, and is 0 for any other bath.
    """

    stored_as = "greens-function"
    steady_state: SteadyState
    functions: ExponentialSum  # amplitudes (poles, [G^R, G^<, F], flavours, flavours)
    levels: Array  # the one-body Hamiltonian
    beta: float  # NaN out of equilibrium
    mu: float
    is_gibbs: bool = False  # so G^< follows from G^R, and is not stored
    valid_until: float = math.inf
    disturbance: str | None = None  # why the state is not thermal, though its baths are
    nambu: Nambu | None = None
    has_pairing: bool = False
    matsubara_error: float | None = None
    matsubara_from: float | None = None
    continuation_error: float = 0.0
    rivals: Sequence[Change] = ()
    baths: ExponentialSum | None = None  # [−Δ^>, Δ^<] / i, if the state is not thermal
    is_ground_state: bool = attrs.Factory(  # version 0.1.0 has that in its settings alone
        lambda self: self.settings.get("beta") == math.inf, takes_self=True
    )

    @property
    def has_matsubara(self) -> bool:
        return 0 < self.beta < math.inf

    @property
    def thermal_mismatch(self) -> float:
        """The largest gap between an occupation and ∫ f A dω, which KMS makes equal."""
        x = 1j * (self.functions.poles - self.mu)
        if not self.beta or (self.beta == math.inf and not x.all()):
            return float(abs(self.steady_state.occupations - 0.5).max()) if not self.beta else 0.0
        terms = np.log(x) if self.beta > 1e50 else digamma(0.5 + self.beta * x / (2 * np.pi))
        weights = 1j * np.einsum("kii->ki", self.functions.amplitudes[:, RETARDED])
        # The weights sum to 1 only within the error, so the logarithm needs a natural unit.
        unit = np.average(terms.real, weights=abs(weights).sum(axis=1))
        found = 0.5 - ((terms - unit) @ weights).imag / np.pi
        return float(abs(found - self.steady_state.occupations).max())

    @property
    def doubt(self) -> str | None:
        """Why values in imaginary time or frequency would not be those of a thermal state."""
        reason, error = self.disturbance, 0.01 if self.error is None else self.error
        if reason is None and (miss := self.thermal_mismatch) > 10 * error + 1e-3:
            reason = f"it misses the KMS relation by {miss:.2g}"
        return reason and (
            f"This state is not thermal: {reason}. So these are values of G^R off the real axis, "
            "and not a Matsubara function."
        )

    def _warn_unless_thermal(self) -> None:
        if doubt := self.doubt:
            warnings.warn(doubt, stacklevel=3)

    def part(self, kind: int) -> ExponentialSum:
        return ExponentialSum(self.functions.poles, self.functions.amplitudes[:, kind])

    def retarded_time(self, times: ArrayLike) -> Array:
        """G^R(t) = −i θ(t) ⟨{d(t), d†}⟩, with θ(0) = 1."""
        times = checks.real_vector(times, "times")
        return self.part(RETARDED)(np.maximum(times, 0)) * (times >= 0)[:, None, None]

    def retarded(self, omega: ArrayLike) -> Array:
        """G^R(ω), on the real axis or above it."""
        return self.part(RETARDED).transform(retarded_frequencies(omega))

    def anomalous(self, omega: ArrayLike) -> Array:
        """The transform of −i θ(t) ⟨{d_a(t), d_b}⟩, on the real axis or above it."""
        if self.nambu is not None:
            return self.nambu.anomalous(retarded_frequencies(omega))
        if self.has_pairing:
            raise InputError(
                "The anomalous G of a channel's own pairing terms is found only if they keep S_z, "
                "and if the baths are at mu = 0, mix no spins, and are not given as influences."
            )
        return 0 * self.retarded(omega)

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
        return half - dagger(half)

    def greater(self, omega: ArrayLike) -> Array:
        """G^>(ω) = G^< + G^R − G^A."""
        retarded = self.retarded(checks.real_vector(omega, "omega"))
        return self.lesser(omega) + retarded - dagger(retarded)

    def self_energy(self, omega: ArrayLike) -> Array:
        """Σ(ω) in G⁻¹ = ω − h − Δ − Σ, where h is the one-body part of the Hamiltonian.

        It is the ratio G⁻¹F, which keeps its digits where Dyson's equation would lose them. A
        positive imaginary part can only be error, and is removed. Beside a superconductor it is
        the normal part of Nambu's Σ.
        """
        return capped_self_energy(self, retarded_frequencies(omega), 0.0)

    def self_energy_lesser(self, omega: ArrayLike) -> Array:
        """Σ^<(ω) in G^< = G^R (Δ^< + Σ^<) G^A, with the part of any jumps.

        Σ^< / i lies between 0 and i (Σ − Σ†), so it can be fed back into a loop.
        """
        omega = checks.real_vector(omega, "omega")
        sigma = self.self_energy(omega)
        if self.beta >= 0 and self.disturbance is None:
            return -fermi(omega, self.beta, self.mu)[:, None, None] * (sigma - dagger(sigma))
        if self.nambu is not None and self.nambu.has_superconductor:
            raise InputError("Beside a superconductor, Σ^< is found only in equilibrium.")
        if self.baths is None:
            raise InputError(
                "This result was saved without its Δ^<, which Σ^< needs. Solve the model again."
            )
        bath = bath_densities(self.baths, omega)
        return (
            2j * np.pi * filled_self_energy(self.retarded(omega), self.lesser(omega), sigma, bath)
        )

    def _local(self, z: Array) -> Array:
        if self.nambu is not None and self.nambu.has_superconductor:
            return self.nambu.local(z)
        functions = self.functions.transform(z)
        return np.linalg.solve(functions[:, RETARDED], functions[:, FORCE])

    @property
    def quasiparticle_weight(self) -> Array:
        """Z = 1 / (1 − ∂ Re Σ / ∂ω) at ω = `mu`, for each flavour."""
        if not math.isfinite(self.mu):
            raise InputError(
                "This model is not in equilibrium, so it has no Fermi level at which to take the "
                "quasiparticle weight. Differentiate self_energy where you need it."
            )
        step = 1e-7 * (self.steady_state.rate or float(abs(self.functions.poles).max()))
        slope = np.diff(self._local(self.mu + np.array([-step, step])), axis=0)[0] / (2 * step)
        slopes = np.diagonal(slope).real
        return 1 / (1 - (self._causal(slopes) if self.is_ground_state else slopes))

    def _causal(self, slopes: Array) -> Array:
        """In a cold metal Im Σ(iy) / y = −∫ ρ_Σ(ω) / (ω² + y²) dω, which is least at y = 0.

        Where flavours mix, truncation leaves noise in Σ close to μ, which can spoil the slope and
        hardly changes these quotients. So the slope is held below them.
        """
        rate = self.steady_state.rate
        if not rate:
            return slopes
        y = rate * _QUOTIENT_HEIGHTS
        quotients = np.einsum("zii->zi", self._local(self.mu + 1j * y)).imag / y[:, None]
        sizes = -np.einsum("zii->zi", self.retarded(self.mu + 1j * y[:2])).imag
        is_metal = sizes[0] > _LEVEL_SPECTRUM * sizes[1]
        return np.where(is_metal, np.minimum(slopes, quotients.min(axis=0)), slopes)

    def imaginary_time(self, tau: ArrayLike) -> Array:
        """G(τ) = −⟨d(τ) d†⟩ for 0 ≤ τ ≤ β, with energies counted from `mu`."""
        tau = checks.real_vector(tau, "tau")
        if self.beta != math.inf:
            self.matsubara_frequencies(1)
        if (outside := (tau < 0) | (tau > self.beta * (1 + 1e-12))).any():
            raise InputError(
                f"tau holds {tau[outside][0]}, but it must lie between 0 and beta = {self.beta}."
            )
        self._warn_unless_thermal()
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
        if (count := checks.count(count, "count")) > limits.POINTS:
            raise InputError(f"count = {count}, but the limit is {limits.POINTS} frequencies.")
        return (2 * np.arange(count) + 1) * np.pi / self.beta

    def matsubara(self, count: int) -> Array:
        """G(iω_n) for the first `count` frequencies, which is G^R(mu + iω_n)."""
        z = 1j * self.matsubara_frequencies(count) + self.mu
        self._warn_unless_thermal()
        return self.retarded(z)

    def summary(self) -> str:
        return f"{len(self.levels)} flavours, {self.steady_state.summary()}"

    def report(self, omega: ArrayLike | None = None) -> Report:
        fermi_level = self.mu if math.isfinite(self.mu) else 0.0
        numbers = by_flavour(f"πA({fermi_level:g})", np.pi * self.spectral([fermi_level])[0])
        if self.has_matsubara and not self.doubt:
            numbers |= by_flavour("Im G(iω₀)", np.diagonal(self.matsubara(1)[0]).imag)
        if math.isfinite(self.mu):
            numbers |= by_flavour("Z", self.quasiparticle_weight)
        if self.settings.get("axis") == "imaginary" and self.matsubara_error is not None:
            numbers["matsubara_error"] = self.matsubara_error
        omega = checks.real_vector(own_mesh(self) if omega is None else omega, "omega")

        def curves(z: Array) -> dict[str, Array]:
            G, sigma = (np.einsum("wii->wi", f(z)) for f in (self.retarded, self.self_energy))
            found = by_flavour("A", -G.imag / np.pi) | by_flavour("ReΣ", sigma.real)
            found |= by_flavour("ImΣ", sigma.imag)
            if self.nambu is not None:
                pairs = np.einsum("wii->iw", self.anomalous(z)[:, ::2, 1::2])
                found |= {f"|F|[orbital{k}]": abs(x) for k, x in enumerate(pairs)}
            return {"ω": omega} | found

        numbers, width = numbers | self.steady_state.columns(), needed_width(_trace(self), omega)
        broadened = curves(omega + 1j * width) if width else {}
        ranges = {}
        if self.rivals:
            numbers["continuation_error"], z = self.continuation_error, omega + 1j * width
            ranges = by_flavour("A", np.array(spectral_range(self.rivals, self.retarded(z), z)))
        return Report(numbers, curves(omega), len(self.levels), broadened, ranges=ranges)


def _trace(greens: GreensFunction) -> ExponentialSum:
    retarded = greens.part(RETARDED)
    return ExponentialSum(retarded.poles, np.einsum("kii->k", retarded.amplitudes))


def own_mesh(greens: GreensFunction) -> Array:
    """Real frequencies that show this G."""
    return natural_mesh(_trace(greens), greens.mu if math.isfinite(greens.mu) else 0.0)


def retarded_frequencies(omega: ArrayLike) -> Array:
    z = checks.vector(omega, "omega")
    if (z.imag < 0).any():
        raise InputError(f"omega holds {z[z.imag < 0][0]}, but a retarded function needs Im ω ≥ 0.")
    return z


def capped_self_energy(greens: GreensFunction, z: Array, slope: float) -> Array:
    """Σ(z) with Im Σ held below `slope` × Im z. It is analytic only where that cap does not act."""
    sigma = greens._local(z) - greens.levels
    values, vectors = np.linalg.eigh((sigma - dagger(sigma)) / 2j)
    excess = np.maximum(values - slope * z.imag[:, None], 0)
    return np.asarray(sigma - 1j * (vectors * excess[:, None]) @ dagger(vectors))
