"""One run from t = 0 on, and what it writes down on its way."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from ....core.checks import Array
from ....numerics.krylov import Vector
from ....numerics.runge_kutta import TimeStep
from ....runtime import progress
from ...bethe import GreensRecord, Trajectory
from .compression import Encountered, outer
from .equation import Equation, followed
from .parameters import PROBES

_STAGE = "lattice"


@attrs.define(eq=False)
class _Log:
    """All that a checkpoint needs beside the vector. `met` is the integral of C† C over time."""

    time: float
    step: float
    density_matrix: Array
    kinetic_energy: Array
    first_state: Array
    greens: Array
    met: Array
    drifts: Array


class Evolution:
    """G is recorded at the `record_times`."""

    def __init__(self, equation: Equation, record_times: Array) -> None:
        self._equation, self._hierarchy = equation, equation.hierarchy
        self._problem, self._record_times = equation.hierarchy.table.problem, record_times
        self._order = np.argsort(self._problem.times, kind="stable")
        self._times = self._problem.times[self._order]

    def _met(self, reading: Array, factor: complex) -> Array:
        """C† C of each kind's bath, and of its G. The probes hold both."""
        baths = self._equation.baths(reading, factor)
        greens = self._hierarchy.projections(reading).swapaxes(0, 1)
        return np.array([outer(baths[None]), outer(greens)])

    def _first_log(self, vector: Vector, step: float) -> _Log:
        hierarchy, problem = self._hierarchy, self._problem
        reading = hierarchy.reading(vector)
        rho, greens = hierarchy.density_matrix(reading), hierarchy.projections(reading)[:, 0]
        return _Log(
            time=0.0,
            step=step,
            density_matrix=np.zeros((len(self._times), *rho.shape), complex),
            kinetic_energy=np.zeros(len(self._times)),
            first_state=rho,
            greens=np.zeros((len(self._record_times), *greens.shape), complex),
            met=PROBES.start_time / problem.hopping * self._met(reading, 1 + 0j),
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
            log.greens[k] = hierarchy.projections(reading)[:, 0]
            factor = complex(drive.coefficients(self._record_times[k])[0])
            log.met += self._record_times[1] * self._met(reading, factor)
        log.drifts = np.maximum(log.drifts, abs(hierarchy.extras(hierarchy.reading(step.vector))))
        log.time, log.step = step.end, step.next_size

    def run(
        self, start: Callable[[], Vector], first_step: float, settings: dict[str, Any]
    ) -> Trajectory:
        """From the checkpoint, or else from the `start`."""
        problem, space = self._problem, self._hierarchy.kernels.space
        if stored := problem.checkpoint.recall(_STAGE):
            vector, log = space.xp.asarray(stored["vector"]), _Log(**stored["log"])
        else:
            log = self._first_log(vector := start(), first_step)

        def snapshot() -> dict[str, Any]:
            return {"vector": space.to_host(vector), "log": attrs.asdict(log)}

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
        span = problem.drive.end + PROBES.start_time / problem.hopping
        baths, probed = log.met / span
        return Trajectory(
            density_matrix=log.density_matrix,
            kinetic_energy=log.kinetic_energy,
            first_state=log.first_state,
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
