"""The result of a lattice's quench."""

import math
import warnings
from collections.abc import Mapping, Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ...channels.operators import Operator
from ...core import checks, limits
from ...core.checks import Array
from ...core.errors import AccuracyWarning, InputError
from ...influence.bethe import GreensRecord
from ...measure.keldysh import FILLED
from ...measure.quench import Quench
from ...plots.report import Report
from .parameters import QUENCH
from .probe import probed


@attrs.frozen(eq=False, repr=False, kw_only=True)
class LatticeQuench(Quench):
    """A site of the lattice after a quench. `expect` and the energies have a value for each time.

    `error` is that of ρ, and that of an energy in units of the half bandwidth for each flavour.

    Attributes:
        times: As they were asked for.
        kinetic_energy: Of a site, with all its flavours.
        total_energy: That, plus ⟨H⟩ of the channel at that time.
        drift: For an isolated lattice, the largest change of that energy which is not the work of
            a drive. It is 0 with reservoirs or jumps.
        greens_error: The error in G(t, t′), from which the spectra come. `tol` does not bound it.
    """

    stored_as = "lattice-quench"
    kinetic_energy: Array
    total_energy: Array
    drift: float
    greens_error: float | None
    greens: GreensRecord

    def current(self, flavour: int, lead: int = 0) -> Array:
        raise InputError("A lattice's quench keeps no currents. Differentiate an occupation.")

    def spectral(self, omega: ArrayLike, time: float, width: float) -> Array:
        """A(ω), as (points, flavours), that a probe exp[−(t − time)² / 2 width²] sees.

        Each flavour's integrates to 1. Frequencies count from the start's Fermi level.
        """
        return np.asarray(self._probed(omega, time, width).sum(axis=-1))

    def occupied(self, omega: ArrayLike, time: float, width: float) -> Array:
        """The filled part of `spectral`, which photoemission sees. It integrates to ⟨n⟩."""
        return self._probed(omega, time, width)[..., FILLED]

    def _probed(self, omega: ArrayLike, time: float, width: float) -> Array:
        omega, time = checks.real_vector(omega, "omega"), checks.finite(time, "time")
        limits.require(len(omega), limits.POINTS, "omega has {} points")
        width, end = checks.positive(width, "width"), self.greens.times[-1]
        if time > end:
            raise InputError(f"time = {time:g}, but the quench ends at t = {end:g}.")
        missed = math.erfc((end - time) / (math.sqrt(2) * width)) / 2
        if missed > max(self.greens_error or 0.0, self.error or 0.0, QUENCH.least_missed):
            warnings.warn(
                f"A share {missed:.1e} of this probe comes after the last time, t = {end:g}, from "
                "which on the lattice is taken to be stationary. Run the quench for longer.",
                AccuracyWarning,
                stacklevel=3,
            )
        if width > (widest := QUENCH.widest_probe / self.greens.functions.discount):
            warnings.warn(
                f"width = {width:g}, but G is held only for the ages that a probe of width "
                f"{widest:.3g} sees. The finer details of this spectrum may be wrong.",
                AccuracyWarning,
                stacklevel=3,
            )
        return probed(self.greens, omega, time, width)

    def report(
        self,
        observables: Mapping[str, Operator] | None = None,
        omega: ArrayLike | None = None,
        probes: Sequence[float] = (),
        width: float | None = None,
    ) -> Report:
        """With `omega`, it has the mean spectra at the times `probes`, for that `width`."""
        curves = self.columns(observables)
        curves |= {"energy[kinetic]": self.kinetic_energy, "energy[total]": self.total_energy}
        if np.ptp(self.occupations, axis=0).max() <= 2 * (self.error or 0.0):  # nothing to see
            curves = dict(sorted(curves.items(), key=lambda x: x[0][2:-1].isdecimal()))
        numbers = {f"final {name}": curve[-1] for name, curve in curves.items()}
        spectra: dict[str, Array] = {}
        if omega is not None:
            spectra["ω"] = checks.real_vector(omega, "omega")
            for time in checks.real_vector(probes, "probes").tolist():
                parts = self._probed(omega, time, checks.positive(width, "width")).mean(axis=1)
                spectra[f"spectral[t={time:g}]"] = parts.sum(axis=-1)
                spectra[f"occupied[t={time:g}]"] = parts[:, FILLED]
        curves = {"t": self.times} | curves
        return Report(numbers | {"drift": self.drift}, curves, len(self.leads), optics=spectra)
