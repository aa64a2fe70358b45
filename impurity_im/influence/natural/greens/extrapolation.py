"""Richardson's extrapolation of Σ to a vanishing cut.

In a Hund's metal the error is large and smooth, and falls about as cut^p. So

    Σ(0) ≈ Σ(cut) + [Σ(cut) − Σ(cut′)] / ((cut′ / cut)^p − 1).

Next to the real axis the difference also holds the noise of two truncations, which does not
extrapolate. It is therefore read well above the axis, and continued by poles that lie deep below
it. See docs/theory/selected-ci.md, Eq. (12).
"""

import math

import numpy as np

from ..orbitals.poles import Poles
from ..orbitals.scales import Scales
from ..parameters import EXTRAPOLATION, FIT
from .fit import SampledFunction, SelfEnergy


def richardson_factor(cut: float, coarser: float) -> float:
    """The multiple of the last change that is still to come."""
    return float(1 / ((coarser / cut) ** EXTRAPOLATION.power - 1))


def extrapolated(
    fine: SelfEnergy, coarse: SelfEnergy, factor: float, bath: Poles, scales: Scales
) -> SelfEnergy:
    floor, slope = max(math.pi * scales.temperature, scales.low / 2), EXTRAPOLATION.slope
    end = math.log1p(FIT.probe_span * slope * scales.high / floor)
    omega = floor / slope * np.expm1(np.arange(0, end, EXTRAPOLATION.spacing * slope))
    omega = np.r_[-omega[:0:-1], omega]
    z = omega + 1j * (floor + slope * abs(omega))
    static = factor * (fine.static - coarse.static)
    change = factor * (fine(z) - coarse(z)) - static
    weight = abs(fine.greens(z, bath)).max(axis=(1, 2)) ** 2 * z.imag
    samples = SampledFunction(z, change, weight, scales.is_fermi_liquid)
    _, poles, residues = samples.smooth_fit(EXTRAPOLATION.penalty)
    return SelfEnergy(
        fine.static + static, np.r_[fine.poles, poles], np.concatenate([fine.residues, residues])
    )
