"""The abstract bath, and sums of leads."""

import abc
import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from ..core import checks
from ..core.checks import Array, by
from ..core.errors import InputError


def fermi(omega: Array, beta: float, mu: float) -> Array:
    if beta == math.inf:
        return np.heaviside(mu - omega, 0.5)
    return expit(-beta * (omega - mu))


@attrs.frozen
class Bath(abc.ABC):
    """A Gaussian fermionic bath at inverse temperature `beta` and chemical potential `mu`.

    A new bath defines `spectral_density`. `left + right` is one bath made of two leads.
    """

    beta: float = attrs.field(kw_only=True, validator=by(checks.zero_to_inf))
    mu: float = attrs.field(kw_only=True, default=0.0, validator=by(checks.finite))

    @abc.abstractmethod
    def spectral_density(self, omega: Array) -> Array:
        """J(ω) = Σ_k |v_k|² δ(ω − ε_k) = −Im Δ(ω + i0) / π, on an array of frequencies."""

    def features(self) -> ArrayLike | None:
        """Frequencies that mark every peak and edge of J, or None to have them searched for.

        The search finds a feature wider than about 1e-5 of its distance from 0 or from `mu`.
        """
        return None

    @property
    def leads(self) -> tuple["Bath", ...]:
        """The terms of a sum, in the order in which currents number them."""
        return (self,)

    def _filling(self, omega: Array) -> Array:
        return fermi(omega, self.beta, self.mu)

    def _fermi_parameters(self) -> tuple[float, float]:
        """β and μ, or NaN if the filling is no Fermi function."""
        return self.beta, self.mu

    def __add__(self, other: Any) -> "Bath":
        if not isinstance(other, Bath):
            return NotImplemented
        return Leads(self.leads + other.leads)

    def __radd__(self, other: Any) -> "Bath":
        return self if isinstance(other, int) and other == 0 else NotImplemented


@attrs.frozen
class Leads(Bath):
    """A sum of baths. `beta` and `mu` are NaN where the leads differ in them."""

    parts: tuple[Bath, ...]
    beta: float = attrs.field(init=False, eq=False, repr=False)
    mu: float = attrs.field(init=False, eq=False, repr=False)

    def __attrs_post_init__(self) -> None:
        for name in ("beta", "mu"):
            values = {getattr(lead, name) for lead in self.parts}
            object.__setattr__(self, name, values.pop() if len(values) == 1 else math.nan)

    @property
    def leads(self) -> tuple[Bath, ...]:
        return self.parts

    def spectral_density(self, omega: Array) -> Array:
        return np.sum([lead.spectral_density(omega) for lead in self.parts], axis=0)


def filling_of(bath: Bath, omega: Array) -> Array:
    return bath._filling(omega)


def fermi_parameters(bath: Bath) -> tuple[float, float]:
    return bath._fermi_parameters()


def same_bath(one: Any, other: Any) -> bool:
    """Whether two baths are surely equal, counting state that `==` does not see."""
    if one is other:
        return True
    if not isinstance(one, Bath) or type(one) is not type(other):
        return False
    if isinstance(one, Leads) and isinstance(other, Leads):
        return len(one.parts) == len(other.parts) and all(map(same_bath, one.parts, other.parts))
    names = {field.name for field in attrs.fields(type(one))}
    names.update(getattr(one, "__dict__", ()), getattr(other, "__dict__", ()))
    return all(_same_value(getattr(one, k, None), getattr(other, k, None)) for k in names)


def _same_value(one: Any, other: Any) -> bool:
    if isinstance(one, float | int | np.ndarray) and isinstance(other, float | int | np.ndarray):
        return bool(np.array_equal(one, other))
    return one is other


def checked_density(bath: Bath, omega: Array) -> Array:
    """J from code that a user wrote, refused unless it is real, finite and not negative."""
    name = f"{type(bath).__name__}.spectral_density"
    with np.errstate(all="ignore"):
        try:
            density = np.asarray(bath.spectral_density(omega))
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{name} failed on an array of frequencies: {error}. "
                "Write it with NumPy functions, such as np.where."
            ) from error
    if density.shape != omega.shape or density.dtype.kind not in "biufc":
        raise InputError(
            f"{name} gave shape {density.shape} for {len(omega)} frequencies, "
            "but it must give one number for each."
        )
    floor = -1e-12 * abs(density[np.isfinite(density)]).max(initial=0)
    bad = ~np.isfinite(density) | (density.real < floor) | (density.imag != 0)
    if bad.any():
        at = np.flatnonzero(bad)[abs(omega[bad]).argmin()]
        raise InputError(
            f"{name} gave J = {density[at]:.6g} at ω = {omega[at]:.6g}, but J must be real, "
            "finite and not negative. Outside the band it is 0."
        )
    return np.maximum(density.real, 0.0)
