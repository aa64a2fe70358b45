"""The balanced generator on the states of one charge.

A Faber series gives e^(Lt) |ρ⟩, for the L of docs/theory/balanced.md, Eq. (2).
"""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...channels.drive import Drive
from ...core.checks import Array
from ...numerics.faber import SINGLE_ROUNDING, Exponential, Recurrence, ritz_values
from ...numerics.krylov import Vector
from ...propagators.kernels import takes_single_precision
from ...propagators.layout import LANES, Diagonal
from ..leads import KINDS, REAL, SQUARE, Place
from ..maps import Charge, LinearMap, Probe, Sector
from .basis import Basis
from .modes import COST_UNIT
from .parameters import STEPS
from .staircase import Staircase, masks_of
from .stepper import BalancedStepper
from .sweeps import in_single

_PHASES = np.exp(2j * np.pi * np.arange(251) / 251)


class Damping(NamedTuple):
    """The rate at which the impurity forgets, and that of the absorbing edge."""

    width: float
    absorption: float


class BalancedSector(Sector):
    def __init__(
        self,
        owner: LinearMap,
        charge: Charge,
        generator: sp.sparray,
        basis: Basis,
        stairs: Staircase,
        damping: Damping,
    ) -> None:
        super().__init__(owner, charge)
        self._basis, self._stairs = basis, stairs
        self._charge, self._generator = charge, generator
        self._width, self._absorption = damping
        self._meters = owner.meters
        self._accuracy, self._weakest_rate = owner.accuracy, owner.weakest_rate
        self.space = stairs.kernels.space
        self._vacuum = stairs.locate(0, 0, self.states)
        self._tolerance = float(np.clip(STEPS.tolerance_share * owner.accuracy, *STEPS.tolerances))
        self._recurrences: dict[bool, Recurrence] = {}

    @functools.cached_property
    def probe(self) -> Probe:
        return self.probe_with([(1, 1)])

    def probe_with(self, factors: Sequence[tuple[complex, float]]) -> Probe:
        """All readings for each pair of factors, on each lead's C and on its Markov term."""
        couplings, squares = np.array(factors, complex).T
        currents = [
            self._basis.current_reading(self._stairs, x, couplings, squares)
            for x in self._meters.entries
        ]
        readings = []
        for k in range(len(factors)):
            readings += [(np.array([at]), np.ones(1)) for at in self._vacuum]
            readings += [(at, weights[k]) for at, weights in currents]
        positions = np.unique(np.concatenate([at[at >= 0] for at, _ in readings]))
        weights = np.zeros((len(readings), len(positions)), complex)
        for row, (at, weight) in zip(weights, readings, strict=True):
            np.add.at(row, np.searchsorted(positions, at[at >= 0]), weight[at >= 0])
        return Probe(self.space.xp.asarray(weights), self.space.xp.asarray(positions))

    def prepare(self, impurity: Array) -> Vector:
        xp, held = self.space.xp, self._vacuum >= 0
        vector = xp.zeros(self._stairs.size, complex)
        vector[xp.asarray(self._vacuum[held])] = xp.asarray(impurity[self.states[held]] + 0j)
        return vector

    covector = prepare

    def apply(self, superoperator: sp.sparray, vector: Vector, source: Any) -> Vector:
        return self._stairs.map_from(source._stairs, superoperator, vector)

    def adopt(self, vector: Vector, source: Any) -> Vector | None:
        if not isinstance(source, BalancedSector) or source._basis.budget > self._basis.budget:
            return None
        stairs, coarse = self._stairs, source._stairs
        if not np.array_equal(coarse.bands, stairs.bands):
            vector = coarse.moved(vector, coarse.shape.owners(stairs.bands))
            coarse = Staircase(coarse.shape, stairs.bands, stairs.communicator, stairs.kernels)
        return stairs.map_from(coarse, sp.eye_array(self._generator.shape[0]), vector)

    def regrouped(self, vector: Vector, groups: int) -> Vector:
        stairs, communicator = self._stairs, self._stairs.communicator
        copies = []
        for color in range(groups):  # rank p is member p // groups of group p % groups
            bands = self._basis.bands(len(range(color, communicator.size, groups)))
            copies.append(stairs.moved(vector, color + groups * stairs.shape.owners(bands)))
        return copies[communicator.rank % groups]

    def noise(self) -> Vector:
        def phase(row: Array, column: Array) -> Array:
            mixed = (row * 2654435761 + column * 40503 + 1) % 1000003
            return _PHASES[mixed * (mixed + row) % 1000003 % len(_PHASES)]

        return self.space.xp.asarray(self._stairs.filled(phase))

    @functools.cached_property
    def _edge(self) -> tuple[float, Any, Any]:
        """The damping is row_edge × column_edge − its value in the vacuum."""
        stairs, place = self._stairs, self._stairs.kernels.place
        vacuum = self._absorption * math.exp(-COST_UNIT * self._basis.budget)
        rows = vacuum * np.exp(COST_UNIT * stairs.left.cost[stairs.mine])
        return (
            vacuum,
            place(rows),
            place(np.exp(COST_UNIT * np.pad(stairs.right.cost, (0, LANES))) + 0j),
        )

    def _family(
        self,
        terms: Sequence[sp.sparray],
        transposed: bool,
        leads: Sequence[tuple[Sequence[Place], int]] = (),
    ) -> Callable[[Array], Recurrence]:
        """A function from coefficients to the recurrence under L_imp = Σ coefficient × term.

        The first coefficients also multiply the terms of these `leads`, by their places and kind.
        """
        stairs = self._stairs
        kernels = self._stairs.kernels
        rows = self._stairs.rows
        masks = np.unique(np.concatenate([[0], *map(masks_of, terms)]))
        tables = np.array([stairs.tables(term.T if transposed else term, masks) for term in terms])
        flips = stairs.flips(abs(tables[:, 1:]).sum(axis=0) + 0j, masks[1:], stairs)
        sweeps = stairs.varied_sweeps([self._basis.lead_terms(*x) for x in leads], transposed)
        vacuum, row_edge, column_edge = self._edge
        edges = row_edge, self._narrowed(column_edge)

        def member(coefficients: Array) -> Recurrence:
            along_rows, along_columns = sweeps(coefficients[: len(leads)])
            if self.rounding:
                along_rows, along_columns = in_single(along_rows), along_columns.in_single()
            table = np.tensordot(coefficients, tables, 1)
            own = kernels.place(self._narrowed(table[0] + vacuum))
            diagonal = Diagonal(own, stairs.row_state, stairs.column_state, *edges)
            off_diagonal = flips._replace(tables=kernels.place(table[1:]))

            def recurrence(
                x: Vector, y: Vector, scale: float, shift: complex, keep: float, total: Vector,
                weight: complex,
            ) -> None:  # fmt: skip
                along_columns.borrow(x)
                kernels.sweep_rows(
                    along_rows, rows, diagonal, x, y, total, scale, shift, keep, weight
                )
                if len(masks) > 1:
                    kernels.add_flips(stairs.threads, off_diagonal, rows, rows, x, y, scale)
                along_columns.add(x, y, scale)

            return recurrence

        return member

    def recurrence(self, transposed: bool = False) -> Recurrence:
        if transposed not in self._recurrences:
            self._recurrences[transposed] = self._family([self._generator], transposed)(np.ones(1))
        return self._recurrences[transposed]

    @functools.cached_property
    def _exponential(self) -> Exponential:
        # Green's functions evolve left vectors only, so their sectors need no second matrix.
        recurrence = self.recurrence(transposed=any(self._charge))
        return Exponential(
            self.space, ritz_values(self.space, recurrence, self.noise()), self._tolerance
        )

    @functools.cached_property
    def sample_step(self) -> float:
        points = self._exponential.points
        fastest = max(abs(points.imag).max(), np.sqrt(abs(points).max() * self._width))
        return 1 / max(fastest, 2 * self._width)

    @functools.cached_property
    def period(self) -> float:
        return 6 / self._width

    def advance(
        self, vector: Vector, times: Array, probe: Probe, *, transposed: bool = False
    ) -> tuple[Vector, Array]:
        self.problem.deadline.check()
        vector, probe = (
            self._narrowed(vector),
            Probe(self._narrowed(probe.weights), probe.positions),
        )
        vector, read = self._exponential.advance(self.recurrence(transposed), vector, times, probe)
        return self._widened(vector), read

    def relax(self, vector: Vector) -> Vector:
        self.problem.deadline.check()
        vector = self._exponential.filter(self.recurrence(), self._narrowed(vector), self.period)
        return self._widened(vector)

    def _narrowed(self, array: Vector) -> Vector:
        return array.astype(np.complex64) if self.rounding else array

    def _widened(self, array: Vector) -> Vector:
        return array.astype(complex) if self.rounding else array

    def rough(self) -> Sector:
        """In single precision, which rounds each rate of L."""
        if (
            not takes_single_precision(self._stairs.kernels)
            or self.amplitudes < STEPS.single_amplitudes
            or self._accuracy < STEPS.single_accuracy * self.problem.magnification
        ):
            return self
        fastest, rough = abs(self._exponential.points).max(), copy.copy(self)
        rough.rounding, rough._recurrences = float(2 * SINGLE_ROUNDING * fastest), {}
        return rough

    def relax_from(self, source: Vector) -> Vector:
        """The source rides along as one more entry of the vector, which stays 1."""
        plain, xp = self.recurrence(), self.space.xp

        def recurrence(
            x: Vector, y: Vector, scale: float, shift: complex, keep: float, total: Vector,
            weight: complex,
        ) -> None:  # fmt: skip
            plain(x[:-1], y[:-1], scale, shift, keep, total[:-1], weight)
            y[:-1] += scale * x[-1] * source
            y[-1:] = keep * y[-1:] - scale * shift * x[-1:]
            total[-1:] += weight * x[-1:]

        start = xp.concatenate([0 * source, xp.ones(1, complex)])
        return self._exponential.filter(recurrence, start, self.period)[:-1]

    def coupling(self, places: Sequence[Place]) -> Callable[[Vector], Vector]:
        none = sp.csr_array(self._generator.shape)
        member = self._family([none, none], False, [(places, REAL), (places, SQUARE)])
        doubled, plain = member(np.ones(2)), member(np.zeros(2))

        def product(vector: Vector) -> Vector:
            result, unused = (self.space.xp.zeros_like(vector) for _ in range(2))
            plain(vector, result, 1.0, 0j, 0.0, unused, 0j)
            doubled(vector, result, 1.0, 0j, -1.0, unused, 0j)
            return result

        return product

    def family(self, drive: Drive, transposed: bool) -> Callable[[Array], Recurrence]:
        driven = self.problem.driven
        leads = [(driven.places_of(j), kind) for j in range(len(driven.drives)) for kind in KINDS]
        return self._family(drive.terms(self.problem.superspace), transposed, leads)

    def stepper(self, drive: Drive) -> BalancedStepper:
        error_rate = np.clip(
            STEPS.drive_error * self._basis.cut,
            STEPS.least_drive_error * self._accuracy,
            STEPS.drive_error * self._accuracy,
        )
        rate = min(self._weakest_rate, self._width)
        error_rate *= rate if drive.is_periodic and rate else max(rate, 1 / drive.end)
        return BalancedStepper(
            self, drive, self._meters, self._width, error_rate, self._tolerance / 10
        )

    def drive(self, vector: Vector, times: Array, drive: Drive) -> Array:
        stepper, readings = self.stepper(drive), []
        for start, end in itertools.pairwise([0.0, *times.tolist()]):
            readings.append(stepper.read(vector := stepper.advance(vector, start, end), end))
        return np.array(readings)
