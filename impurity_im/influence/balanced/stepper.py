"""The balanced generator under a drive of the channel, of the leads, or of both.

Each piece of the drive's schedule is a constant generator. See docs/theory/transport.md, Eq. (1).
"""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import scipy.linalg as la

from ...channels.base import Lindbladian
from ...channels.drive import Drive
from ...core.checks import Array
from ...numerics.faber import Exponential, Recurrence, ritz_values
from ...numerics.krylov import Vector, VectorSpace
from ...numerics.sampling import gauss_panels
from ..leads import IMAGINARY, KINDS, REAL, SQUARE
from ..maps import Probe, Stepper
from ..meters import Meters
from ..problem import Problem

_GAUSS_POINTS = 4  # in a panel of two radians
_KEPT_SCHEDULES = 4096
_SERIES_SHARE = 0.1


class Driveable(Protocol):
    """What a stepper needs of its sector."""

    problem: Problem
    space: VectorSpace
    states: Array

    def noise(self) -> Vector: ...

    def family(self, drive: Drive, transposed: bool) -> Callable[[Array], Recurrence]: ...

    def probe_with(self, factors: Sequence[tuple[complex, float]]) -> Probe: ...


class BalancedStepper(Stepper):
    """The impurity forgets at the rate `width`. The steps may add `error_rate` in unit time."""

    def __init__(
        self,
        sector: Driveable,
        drive: Drive,
        meters: Meters,
        width: float,
        error_rate: float,
        tolerance: float,
    ) -> None:
        self._sector, self._drive = sector, drive
        self._family = functools.cache(lambda transposed: sector.family(drive, transposed))
        places = sector.problem.driven.places
        self._drive_of = np.array(
            [
                places.get(x.contact.places[0], -1) if x.contact.places else -1
                for x in meters.entries
            ],
            int,
        )
        fastest = max(
            (max(-x.lowest, x.highest) for x in sector.problem.swings.values()), default=0
        )
        self._frequency = 2 * width + max(map(_spread, drive.samples)) + fastest
        # An amplitude multiplies terms of about the size of the width.
        self._sizes = np.tile([1, width, width, width], len(sector.problem.driven.drives))
        self._points = functools.cache(self._outer_eigenvalues)
        self._aim_at(error_rate, tolerance)

    def _aim_at(self, error_rate: float, tolerance: float) -> None:
        self._error_rate, self._tolerance = error_rate, tolerance
        space, asked = self._sector.space, (self._frequency, error_rate, self._sizes)
        self._pieces = functools.lru_cache(_KEPT_SCHEDULES)(
            lambda start, end: list(self._drive.schedule(start, end, *asked))
        )
        self._exponential = functools.cache(
            lambda transposed: Exponential(space, self._points(transposed), tolerance)
        )

    def rough(self, error_rate: float) -> "BalancedStepper":
        """Each piece is about a radian long, and its series may add a share of that error."""
        rough, tolerance = copy.copy(self), _SERIES_SHARE * error_rate / self._frequency
        rough._aim_at(max(error_rate, self._error_rate), max(tolerance, self._tolerance))
        return rough

    def _outer_eigenvalues(self, transposed: bool) -> Array:
        sector, member = self._sector, self._family(transposed)
        noise = sector.noise()
        return np.concatenate(
            [ritz_values(sector.space, member(x), noise) for x in self._drive.extremes]
        )

    @property
    def sample_step(self) -> float:
        return 1 / max(abs(self._exponential(True).points.imag).max(), self._frequency)

    def advance(
        self, vector: Vector, start: float, end: float, *, transposed: bool = False
    ) -> Vector:
        member, exponential = self._family(transposed), self._exponential(transposed)
        for duration, coefficients in self._pieces(start, end)[:: -1 if transposed else 1]:
            self._sector.problem.deadline.check()
            vector, _ = exponential.advance(member(coefficients), vector, np.array([duration]))
        return vector

    def counting(self, vector: Vector, start: float, end: float) -> tuple[Vector, Array]:
        member, exponential = self._family(False), self._exponential(False)
        total = np.zeros(len(self._drive_of))
        for duration, coefficients in self._pieces(start, end):
            self._sector.problem.deadline.check()
            edges = np.linspace(0, duration, math.ceil(duration * self._frequency / 2) + 1)
            nodes, weights = gauss_panels(edges, _GAUSS_POINTS)
            times = np.r_[nodes, duration]
            vector, parts = exponential.advance(member(coefficients), vector, times, self._parts)
            leads = coefficients[self._drive.lead_columns]
            total += self._joined(weights @ parts[:-1], leads)[len(self._sector.states) :].real
        return vector, total

    @functools.cached_property
    def _parts(self) -> Probe:
        """The plain readings, and then those that a drive's Re a, Im a and |a|² multiply."""
        factors: list[tuple[complex, float]] = [(1, 1), (1, 0), (1j, 0), (0, 1)]
        is_driven = (self._drive_of >= 0).any()
        return self._sector.probe_with(factors[: None if is_driven else 1])

    def _joined(self, parts: Array, coefficients: Array) -> Array:
        plain, *others = parts.reshape(-1, len(self._sector.states) + len(self._drive_of))
        if others:
            table = np.vstack([coefficients.reshape(-1, len(KINDS)), np.zeros(len(KINDS))])
            factors = table[self._drive_of][:, [REAL, IMAGINARY, SQUARE]].T
            currents = slice(len(self._sector.states), None)
            plain[currents] += (factors * np.array(others)[:, currents]).sum(axis=0)
        return np.asarray(plain)

    def read(self, vector: Vector, time: float) -> Array:
        parts = self._sector.space.collect(self._parts(vector))
        return self._joined(parts, self._sector.problem.driven.coefficients(time))


def _spread(moment: Lindbladian) -> float:
    energies = la.eigvalsh(moment.hamiltonian.matrix())
    return float(energies[-1] - energies[0])
