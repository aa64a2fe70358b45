"""The lattice's equation of motion, in which the bath's C is read from the state's own probes.

An isolated lattice has nothing that would undo an error in its energy or its particles. So their
drift is followed, and the bath leans against it.

See docs/theory/lattice-quench.md, Eqs. (4) to (7).
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ....channels.operators import sparse_matrix
from ....channels.rotation import quadratic
from ....channels.superspace import superspace
from ....core.checks import Array
from ....core.errors import Unstable
from ....numerics.krylov import Vector
from ....numerics.runge_kutta import TimeStep, time_steps
from ...scales import Window
from .compression import twice
from .hierarchy import Hierarchy
from .parameters import PROBES, RUN
from .spectrum import past_baths
from .table import AFTER


def probe_strengths(factors: Array) -> Array:
    """The largest factor on what feeds each set of probes, for these values of h."""
    if not factors.imag.any():
        return np.ones(1)
    return abs(np.array([hopping_parts(x, True)[1] for x in factors.tolist()])).max(axis=0)


def hopping_parts(factor: complex, is_complex: bool) -> tuple[float, Array, Array]:
    """s, u and w, such that Re[h(t) h*(t′)] = s(t) s(t′) Σ_j w_j(t) u_j(t′), with u_0 = 1.

    The modes hold the past with the factor s, and the probes of set j with the factor u_j.
    """
    if not is_complex:
        return factor.real, np.ones(1), np.ones(1)
    cos, sin = np.cos(np.angle(factor)), np.sin(np.angle(factor))
    return abs(factor), np.array([1, cos - 1, sin]), np.array([cos, cos, sin])


def followed(
    hierarchy: Hierarchy,
    slope: Callable[[float, Vector, Vector], None],
    vector: Vector,
    stops: Array,
    size: float,
) -> Iterator[TimeStep]:
    """The steps in time, whose error falls with the cut."""
    problem, space = hierarchy.table.problem, hierarchy.kernels.space

    def error_of(change: Vector) -> float:
        change *= hierarchy.weights
        return (
            space.norm(change) / problem.communicator.size**0.5 / (RUN.step_error * hierarchy.cut)
        )

    for step in time_steps(space, slope, vector, stops, size, error_of):
        problem.deadline.check()
        if not abs(hierarchy.reading(step.vector)[: len(hierarchy.states)]).max() < RUN.grown:
            raise Unstable(f"The lattice's state has grown without bound by t = {step.end:g}.")
        yield step


class Equation:
    """For t ≥ 0. A vector ends in the drift of the energy over v, and in that of each flavour."""

    def __init__(
        self, hierarchy: Hierarchy, window: Window, first: Array, residual: Vector
    ) -> None:
        """`first` is the reading at t = 0, and `residual` the start's rate of change then."""
        self._residual = residual
        self.hierarchy, self._table, self._window = hierarchy, hierarchy.table, window
        problem = self._problem = self._table.problem
        functions, flavours = self._table.compression.functions, problem.flavours
        self._is_complex, self._is_isolated = len(self._table.strengths) > 1, problem.is_isolated
        self._bath_kinds = self._table.kind_of[np.array(problem.partners)[problem.kinds]]
        self._first = hierarchy.projections(first)[:, 0]
        self._defect = past_baths(problem, functions)[self._bath_kinds] - self._first
        self._fading = (PROBES.fading * np.linalg.norm(self._first)) ** 2
        self._sides = np.repeat([1, -1], len(functions))
        self._frequency = 1j * twice(functions.A) - window.center * np.eye(len(self._sides))
        words = [quadratic(-problem.mu * np.eye(flavours)), *problem.drive.hamiltonians(flavours)]
        matrices = [sparse_matrix(x, flavours).toarray().T for x in words]
        self._words = np.array([superspace(flavours).vector(x)[hierarchy.states] for x in matrices])
        self._coefficients = np.zeros(0)  # that the table holds

    def _nearness(self, projections: Array) -> float:
        """To the start's G, from 1 down to 0.

        The start is known to be stationary, and its G is known. What the truncation makes of both
        is taken back with this factor, so that a small change has a small error.
        """
        change = projections[:, 0] - self._first
        return math.exp(-np.vdot(change, change).real / self._fading)

    def _corrected(self, projections: Array) -> Array:
        found = projections.copy()
        found[:, 0] += self._nearness(projections) * self._defect
        return found

    def _corrected_rate(self, projections: Array, rates: Array) -> Array:
        found, change = rates.copy(), projections[:, 0] - self._first
        fall = 2 * self._nearness(projections) * np.vdot(change, rates[:, 0]).real / self._fading
        found[:, 0] -= fall * self._defect
        return found

    def greens(self, reading: Array) -> Array:
        """The coefficients of G, for each kind of flavour and set of probes."""
        return self._corrected(self.hierarchy.projections(reading))

    def baths(self, greens: Array, factor: complex) -> Array:
        """For each kind of flavour, the coefficients of Δ / v² at a time when h has this value."""
        amplitude, _, weights = hopping_parts(factor, self._is_complex)
        return np.asarray(
            amplitude * weights @ greens[self._bath_kinds] @ self._table.compression.tapering
        )

    def _rows(self, baths: Array) -> list[Array]:
        """The C of each kind's modes."""
        modes = self._table.compression.modes
        return [self._problem.hopping**2 * x @ y.C[0] for x, y in zip(baths, modes, strict=True)]

    def _absorbed(self, reading: Array) -> list[Array]:
        return [self.hierarchy.absorbed(reading, a) for a in range(self._problem.flavours)]

    def _overlaps(self, rows: list[Array], absorbed: list[Array]) -> Array:
        """Each flavour's kinetic energy, plus i/2 times its current from the lattice."""
        return np.array([rows[k] @ x for k, x in zip(self._table.kind_of, absorbed, strict=True)])

    def kinetic_energy(self, reading: Array, factor: complex) -> float:
        rows = self._rows(self.baths(self.greens(reading), factor))
        return float(self._overlaps(rows, self._absorbed(reading)).real.sum())

    def _restoring(self, baths: Array, drifts: Array) -> Array:
        """Δ^≷(ω) × (1 ± x), where x is linear in ω. So the bath gets colder, or emptier."""
        problem, window, charges = self._problem, self._window, drifts[1:]
        energy = (problem.hopping * drifts[0] - window.center * charges.sum()) * 2 / len(charges)
        change = PROBES.restoring[0] * energy / window.width**2 * baths @ self._frequency
        change += PROBES.restoring[1] * charges[problem.kinds, None] * baths
        return np.asarray(baths + self._sides * change)

    def slope(self, time: float, vector: Vector, out: Vector) -> None:
        hierarchy, table, problem = self.hierarchy, self._table, self._problem
        coefficients, reading = problem.drive.coefficients(time), hierarchy.reading(vector)
        factor = complex(coefficients[0])
        if not np.array_equal(coefficients, self._coefficients):
            if not len(self._coefficients):
                table.set_era(AFTER)
            self._coefficients = coefficients
            table.set_channel(coefficients)
            table.set_emission(*hopping_parts(factor, self._is_complex)[:2])
        projections = hierarchy.projections(reading)
        baths = self.baths(self._corrected(projections), factor)
        rows = self._rows(self._restoring(baths, hierarchy.extras(reading)))
        for kind, row in enumerate(rows):
            table.set_bath(kind, row)
        hierarchy.multiply(vector, out)
        out[hierarchy.amplitudes :] = 0
        out -= self._nearness(projections) * self._residual
        if self._is_isolated:
            absorbed, rates = self._absorbed(reading), hierarchy.reading(out)
            # dE/dt at a fixed channel and hopping, which is the power that no drive has supplied.
            power = np.r_[1, coefficients] @ self._words @ rates[: len(hierarchy.states)]
            power += self._overlaps(self._rows(baths), self._absorbed(rates)).sum()
            power += self._overlaps(
                self._rows(
                    self.baths(
                        self._corrected_rate(projections, hierarchy.projections(rates)), factor
                    )
                ),
                absorbed,
            ).sum()
            currents = self._overlaps(rows, absorbed).imag
            drifts = np.r_[power.real / problem.hopping, currents + currents[problem.partners]]
            out[hierarchy.amplitudes :] = hierarchy.kernels.space.xp.asarray(drifts + 0j)
