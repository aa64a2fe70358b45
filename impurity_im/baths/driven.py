"""A lead whose voltage and coupling change in time.

    Δ(t, t′) = a(t) e^{−i ∫_t′^t V(s) ds} Δ(t − t′) a*(t′)

See docs/theory/transport.md, Eq. (1).
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ..core import checks, limits
from ..core.checks import Array
from ..core.errors import InputError
from .base import Bath, Leads, bath_size, fermi_parameters, filling_of, is_paired, projected

Signal: TypeAlias = Callable[[float], complex] | complex | None


@attrs.frozen
class LeadDrive:
    """V(t) and a(t). A lead that `is_mirrored` holds holes, which see −V and a*."""

    voltage: Signal
    amplitude: Signal
    is_mirrored: bool = False

    def __call__(self, time: float) -> tuple[float, complex]:
        V = signal_value(self.voltage, time, 0.0, "voltage")
        a = signal_value(self.amplitude, time, 1.0, "amplitude")
        if V.imag:
            raise InputError(f"voltage is {V} at t = {time:g}, but it must be real.")
        return (-V.real, a.conjugate()) if self.is_mirrored else (V.real, a)


def signal_value(signal: Signal, time: float, default: float, name: str) -> complex:
    given: Any = default if signal is None else signal(time) if callable(signal) else signal
    if np.shape(given) or np.asarray(given).dtype.kind not in "biufc":
        raise InputError(
            f"{name} is {checks.shown(given)} at t = {time:g}, but it must be a number."
        )
    if not abs(value := complex(given)) <= limits.MAGNITUDE:
        raise InputError(f"{name} is {given} at t = {time:g}, but it must be finite.")
    return value


@attrs.frozen(eq=False)
class _Wrapped(Bath):
    """It has the J of its `source`."""

    source: Bath

    def spectral_density(self, omega: Array) -> Array:
        return self.source.spectral_density(omega)

    def features(self) -> ArrayLike | None:
        return self.source.features()

    def _size(self) -> int:
        return bath_size(self.source)


@attrs.frozen(eq=False)
class Refilled(_Wrapped):
    """A lead with another `beta` and `mu`."""


@attrs.frozen(eq=False)
class DrivenLead(_Wrapped):
    """Before t = 0 it is its `source`."""

    drive: LeadDrive

    def _filling(self, omega: Array) -> Array:
        return filling_of(self.source, omega)

    def _fermi_parameters(self) -> tuple[float, float]:
        return fermi_parameters(self.source)

    def _projected(self, matrix: Array, origin: float, is_mirrored: bool) -> Bath:
        drive = attrs.evolve(self.drive, is_mirrored=self.drive.is_mirrored != is_mirrored)
        return _with_drive(projected(self.source, matrix, origin, is_mirrored), drive)


def _with_drive(lead: Bath, drive: LeadDrive) -> DrivenLead:
    return DrivenLead(lead, drive, beta=lead.beta or 0.0, mu=lead.mu)


def driven(bath: Bath, voltage: Signal, amplitude: Signal) -> Bath:
    if voltage is None and amplitude is None:
        return bath
    (drive := LeadDrive(voltage, amplitude))(0.0)
    for lead in bath.leads:
        if is_paired(lead):
            raise InputError("A superconductor cannot be driven. Drive the normal leads.")
        if isinstance(lead, DrivenLead):
            raise InputError("This lead is driven already. Give voltage and amplitude in one call.")
    leads = tuple(_with_drive(x, drive) for x in bath.leads)
    return Leads(leads) if len(leads) > 1 else leads[0]


def drives_of(source: Any) -> list[LeadDrive | None]:
    """For each lead of a bath. Anything else has none."""
    leads = source.leads if isinstance(source, Bath) else ()
    return [x.drive if isinstance(x, DrivenLead) else None for x in leads]


def undriven(source: Any) -> Any:
    """A bath as it is before t = 0. Anything else stays as it is."""
    if not any(drives_of(source)):
        return source
    leads = tuple(x.source if isinstance(x, DrivenLead) else x for x in source.leads)
    return Leads(leads) if len(leads) > 1 else leads[0]
