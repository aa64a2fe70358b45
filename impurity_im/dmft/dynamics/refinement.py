"""Ever finer runs of a lattice's quench, and the error of the last.

If the error is e(cut) = a cut^p, a run at a coarser cut′ and the distance d predicts

    e(cut) = d / ((cut′ / cut)^p − 1).

Three laws give floors: the start is the loop's state, and energy and particles are conserved. See
docs/theory/lattice-quench.md.
"""

import math
from collections.abc import Callable

import attrs
import numpy as np

from ...channels.operators import filled_flavours
from ...core.checks import Array
from ...core.errors import ConvergenceError, MemoryLimitError, OutOfTime
from ...influence.bethe import BetheQuench, Trajectories, Trajectory
from ...measure.results import physical
from ...runtime import progress
from ...solver.estimate import widened
from .parameters import QUENCH
from .probe import greens_distance


@attrs.define(eq=False)
class Refinement:
    """The start's ρ is known to within `start_error`, and its kinetic energy to that share.

    The last few `runs` are kept.
    """

    problem: BetheQuench
    start_error: float
    start_energy: float
    runs: list[Trajectory] = attrs.field(factory=list)
    errors: list[float] = attrs.field(factory=list)

    @property
    def error(self) -> float:
        return self.errors[-1] if self.errors else math.inf

    @property
    def stated_error(self) -> float:
        return min(widened(self.error, self.problem.tol, QUENCH.scatter), 1.0)

    @property
    def _energy_unit(self) -> float:
        return 2 * self.problem.hopping * self.problem.flavours

    def _state_distance(self, one: Array, other: Array) -> float:
        change = physical(one) - physical(other)
        occupations = np.einsum("...ii->...i", change).real @ filled_flavours(self.problem.flavours)
        return float(max(abs(change).max(), abs(occupations).max()))

    def _distance(self, one: Trajectory, other: Trajectory) -> float:
        kinetic = abs(one.kinetic_energy - other.kinetic_energy).max() / self._energy_unit
        return max(self._state_distance(one.density_matrix, other.density_matrix), float(kinetic))

    def _predicted(self, distance: Callable[[Trajectory, Trajectory], float]) -> float:
        *coarser, last = self.runs
        gains = [(x.settings["cut"] / last.settings["cut"]) ** QUENCH.power for x in coarser]
        each = (distance(last, x) / (gain - 1) for x, gain in zip(coarser, gains, strict=True))
        return max(each, default=math.inf)

    @property
    def greens_error(self) -> float:
        return min(
            self._predicted(lambda x, y: greens_distance(x.greens, y.greens, self.problem.hopping)),
            1.0,
        )

    def _floor(self, run: Trajectory) -> float:
        start = self._state_distance(run.first_state, self.problem.past.density_matrix)
        energy = self._first_miss(run) + run.energy_drift / self._energy_unit
        return max(start - self.start_error, energy, run.charge_drift)

    def _first_miss(self, run: Trajectory) -> float:
        """Of the kinetic energy at t = 0, beyond the start's own error."""
        if run.first_kinetic_energy is None:  # in a checkpoint of an earlier release
            return 0.0
        miss = abs(run.first_kinetic_energy - self.start_energy)
        return max(miss - self.start_error * abs(self.start_energy), 0) / self._energy_unit

    def _unseen(self, run: Trajectory) -> float:
        """The part of that miss which the distances between the runs do not predict."""
        predicted = self._predicted(lambda x, y: abs(self._first_miss(x) - self._first_miss(y)))
        return max(self._first_miss(run) - predicted, 0)

    def _add(self, run: Trajectory) -> None:
        self.runs = [*self.runs, run][-QUENCH.runs :]
        predicted = self._predicted(self._distance) + self._unseen(run)
        self.errors.append(max(predicted, self._floor(run)))
        error = f"{self.error:.1e}" if self.error < math.inf else "not known yet"
        state = f"error {error}, tol {self.problem.tol:g}"
        progress.heading(f"Lattice quench, {state}")
        progress.note(
            f"Lattice quench on {run.settings['amplitudes']:,} states: {state}", timed=True
        )

    def run(self, method: Trajectories, is_fixed: bool) -> str | None:
        """Why it has not met `tol`, if it has not. If the cut `is_fixed`, it takes all runs."""
        problem = self.problem
        try:
            for run in method(problem, lambda: self.error):
                self._add(run)
                if is_fixed:
                    continue
                if self.error <= problem.tol and len(self.runs) == QUENCH.runs:
                    return None
                earlier = self.errors[: -QUENCH.patience]
                if min(self.errors[-QUENCH.patience :]) > min(earlier, default=math.inf):
                    return "finer runs no longer lower it"
                problem.deadline.is_armed = True
                problem.deadline.check()
        except OutOfTime:
            return f"max_time = {problem.deadline.seconds:g} s has run out"
        except (MemoryLimitError, ConvergenceError) as error:
            if is_fixed or not self.runs:
                raise
            return f"it can refine no further. {error}".rstrip(".")
        return None if is_fixed else "it can refine no further"
