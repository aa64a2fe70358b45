"""Two baths with singular densities of states."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.special import ellipkm1

import impurity_im as im
from impurity_im import extend


@attrs.frozen
class PseudogapBath(im.Bath):
    """J(ω) = (Γ/π) |ω / cutoff|^exponent within the cut-off. Graphene has the exponent 1."""

    gamma: float = attrs.field(validator=extend.positive)
    exponent: float = attrs.field(default=1.0, validator=extend.positive)
    cutoff: float = attrs.field(default=1.0, validator=extend.positive)

    def spectral_density(self, omega: NDArray[Any]) -> NDArray[Any]:
        x = np.abs(omega) / self.cutoff
        return np.where(x < 1, self.gamma / np.pi * np.minimum(x, 1) ** self.exponent, 0.0)

    def features(self) -> list[float]:
        return [-self.cutoff, 0.0, self.cutoff]


@attrs.frozen
class SquareLatticeBath(im.Bath):
    """An adatom on one site: J(ω) = coupling² K(1 − (ω/4t)²) / (2π² t), with t = `hopping`."""

    coupling: float = attrs.field(validator=extend.positive)
    hopping: float = attrs.field(default=0.25, validator=extend.positive)

    def spectral_density(self, omega: NDArray[Any]) -> NDArray[Any]:
        x = (np.asarray(omega) / (4 * self.hopping)) ** 2
        density = ellipkm1(np.clip(x, 1e-300, 1)) / (2 * np.pi**2 * self.hopping)
        return np.where(x < 1, self.coupling**2 * density, 0.0)

    def features(self) -> list[float]:
        return [-4 * self.hopping, 0.0, 4 * self.hopping]


@im.hookimpl
def impurity_im_baths() -> dict[str, type]:
    return {"pseudogap": PseudogapBath, "square-lattice": SquareLatticeBath}
