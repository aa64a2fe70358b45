"""What a ground state's G lacks at a low temperature, for the quantities that feel it most.

In a Fermi liquid, Im Σ = −c (ω² + π²T²). The second term hardly changes G(t), but it is much
of what limits a conductance or a Drude peak. It follows from the first.

See docs/response.md.
"""

import math

import attrs
import numpy as np

from ..core.checks import Array
from ..influence.maps import Truncation
from .greens import GreensFunction

_PARABOLA = 0.05  # of Z × the band's half width: where the curvature c is read, unless πT is more
_NO_LIQUID = 1e-3  # a Z below this belongs to an insulator
_CURVATURE_ERROR = 30.0  # relative, over √cut; on seven unlike metals with Z from 0.06 to 0.8


def curvature_error(truncation: Truncation) -> float:
    """The share by which c may be off. It falls in steps, so that successive cuts can agree."""
    return min(_CURVATURE_ERROR * math.sqrt(truncation.cut or 0.0), 1.0)


@attrs.frozen(eq=False)
class FermiLiquid:
    """For each flavour, the `scattering` rate c π²T², and the `remainder` in its transmission.

    With the phase shift δ and x = (πT ∂δ/∂ω)², the remainder is x² for the next order. Away from
    half filling, the T² term of Re Σ adds about x (1 − Z) |sin 2δ| / 2.
    """

    scattering: Array
    remainder: Array

    @classmethod
    def of(cls, greens: GreensFunction, half_width: float) -> "FermiLiquid":
        """All is 0 unless the ground state has stood in for a warm one."""
        if not greens.is_ground_state or not 0 < greens.beta < math.inf:
            return cls(*np.zeros((2, len(greens.levels))))
        weight, first = np.clip(greens.quasiparticle_weight, 0, 1), math.pi / greens.beta
        omega = max(_PARABOLA * weight.min() * half_width, first)
        sigma = greens.self_energy(greens.mu + np.array([-omega, omega]))
        curvature = -np.einsum("wii->i", sigma).imag / (2 * omega**2)
        G, is_liquid = np.diag(greens.retarded([greens.mu])[0]), weight > _NO_LIQUID
        x = (first * G.imag / np.maximum(weight, _NO_LIQUID)) ** 2
        remainder = x**2 + x * (1 - weight) * abs(np.sin(2 * np.angle(G))) / 2
        return cls(curvature * first**2 * is_liquid, remainder * is_liquid)
