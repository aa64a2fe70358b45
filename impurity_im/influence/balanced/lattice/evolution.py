"""One run from t = 0 on, and what it writes down on its way."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from ....channels.operators import filled_flavours
from ....core.checks import Array
from ....core.tuning import TINY
from ....numerics.krylov import Vector
from ....numerics.runge_kutta import TimeStep
from ....runtime import progress
from ...bethe import GreensRecord, Trajectory
from .compression import Encountered, outer
from .equation import Equation, followed
from .hierarchy import Hierarchy
from .parameters import PROBES
from .spectrum import Support

_STAGE = "lattice"


@attrs.define(eq=False)
class _Log:
    """All that a checkpoint needs beside the vector.

    `first` is the reading at t = 0, and `met` has the integrals of C† C over time and over the
    `path` of G's coefficients.
    """

    time: float
    step: float
    density_matrix: Array
    kinetic_energy: Array
    first: Array
    greens: Array
    met: Array
    path: float
    drifts: Array


class Evolution:
    def __init__(
        self, hierarchy: Hierarchy, support: Support, start: Callable[[], tuple[Vector, Vector]]
    ) -> None:
        """It begins at the checkpoint, or else at the `start`."""
        self._hierarchy, self._problem = hierarchy, support.problem
        self._record_times = support.record_times
        self._order = np.argsort(self._problem.times, kind="stable")
        self._times = self._problem.times[self._order]
        stored = self._problem.checkpoint.recall(_STAGE)
        xp = hierarchy.kernels.space.xp
        self._vector, self._residual = xp.asarray(stored["vectors"]) if stored else start()
        first = stored["log"]["first"] if stored else hierarchy.reading(self._vector)
        self._equation = Equation(hierarchy, support.window, first, self._residual)
        self._log = _Log(**stored["log"]) if stored else self._first_log(first, support.first_step)

    def _met(self, reading: Array, factor: complex) -> Array:
        """C† C of each kind's bath, and of its G. The probes hold both."""
        greens = self._equation.greens(reading)
        return np.array(
            [outer(self._equation.baths(greens, factor)[None]), outer(greens.swapaxes(0, 1))]
        )

    def _first_log(self, reading: Array, step: float) -> _Log:
        hierarchy, problem = self._hierarchy, self._problem
        rho, greens = hierarchy.density_matrix(reading), hierarchy.projections(reading)[:, 0]
        return _Log(
            time=0.0,
            step=step,
            density_matrix=np.zeros((len(self._times), *rho.shape), complex),
            kinetic_energy=np.zeros(len(self._times)),
            first=reading,
            greens=np.zeros((len(self._record_times), *greens.shape), complex),
            met=np.zeros((2, *self._met(reading, 1 + 0j).shape), complex),
            path=0.0,
            drifts=np.zeros(1 + problem.flavours),
        )

    def _write(self, log: _Log, step: TimeStep) -> None:
        hierarchy, drive = self._hierarchy, self._problem.drive

        def passed(times: Array) -> tuple[Array, Array]:
            first, last = np.searchsorted(times, [step.start, step.end], "right")
            places = np.arange(first if step.start else 0, last)
            return places, step.between(times[places], hierarchy.positions)

        for k, reading in zip(*passed(self._times), strict=True):
            factor = complex(drive.coefficients(self._times[k])[0])
            log.density_matrix[self._order[k]] = hierarchy.density_matrix(reading)
            log.kinetic_energy[self._order[k]] = self._equation.kinetic_energy(reading, factor)
        for k, reading in zip(*passed(self._record_times), strict=True):
            log.greens[k] = self._equation.greens(reading)[:, 0]
            factor = complex(drive.coefficients(self._record_times[k])[0])
            moved = float(np.linalg.norm(log.greens[k] - log.greens[max(k - 1, 0)]))
            log.met += np.multiply.outer([1, moved], self._met(reading, factor))
            log.path += moved
        log.drifts = np.maximum(log.drifts, abs(hierarchy.extras(hierarchy.reading(step.vector))))
        log.time, log.step = step.end, step.next_size

    def run(self, settings: dict[str, Any]) -> Trajectory:
        problem, space = self._problem, self._hierarchy.kernels.space
        vector, log = self._vector, self._log

        def snapshot() -> dict[str, Any]:
            both = np.array([space.to_host(x) for x in (vector, self._residual)])
            return {"vectors": both, "log": attrs.asdict(log)}

        stops = problem.drive.stops
        stops = np.r_[log.time, stops[stops > log.time]]
        for step in followed(self._hierarchy, self._equation.slope, vector, stops, log.step):
            self._write(log, step)
            vector = step.vector
            problem.checkpoint.keep(_STAGE, snapshot)
            progress.tick("t =", step.end, problem.drive.end)
        return self._trajectory(log, settings)

    def _trajectory(self, log: _Log, settings: dict[str, Any]) -> Trajectory:
        problem, table = self._problem, self._hierarchy.table
        functions = table.compression.functions
        greens = log.greens.reshape(*log.greens.shape[:2], 2, -1)
        # By time alone, the brief change at the start of a long run would hardly count.
        means = log.met[0] / len(self._record_times), log.met[1] / (log.path + TINY)
        baths, probed = np.tensordot(PROBES.shares, [self._met(log.first, 1 + 0j), *means], 1)
        first = self._hierarchy.density_matrix(log.first)
        return Trajectory(
            density_matrix=_by_wick(log.density_matrix) if problem.is_free else log.density_matrix,
            kinetic_energy=log.kinetic_energy,
            first_state=_by_wick(first) if problem.is_free else first,
            first_kinetic_energy=self._equation.kinetic_energy(log.first, 1 + 0j),
            greens=GreensRecord(
                functions=functions,
                times=self._record_times,
                coefficients=greens,
                kinds=table.kind_of,
            ),
            energy_drift=float(problem.hopping * log.drifts[0]),
            charge_drift=float(log.drifts[1:].max()),
            settings=settings,
            # The modes also hold the past with the factor |h|.
            learnt=Encountered(
                functions, baths * max((abs(problem.factors) ** 2).mean(), 1), probed
            ),
        )


def _by_wick(matrices: Array) -> Array:
    """The free state with the same occupations."""
    filled = filled_flavours(matrices.shape[-1].bit_length() - 1)
    held = (np.einsum("...ii->...i", matrices).real @ filled)[..., None, :]
    return np.where(filled, held, 1 - held).prod(axis=-1)[..., None] * np.eye(len(filled)) + 0j
