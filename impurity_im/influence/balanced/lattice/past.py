"""The state at t = 0: the stationary one on the known bath, with its probes.

The bath is switched on slowly, long before. The distant past has little weight, so it is run at
coarser cuts. See docs/theory/lattice-quench.md.
"""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from ....core.checks import Array
from ....numerics.krylov import Vector
from ....numerics.orthonormal import DecayingFunctions
from ....runtime import progress
from ...bethe import BetheQuench
from .equation import followed
from .hierarchy import Hierarchy
from .parameters import RUN
from .table import BEFORE


def past_baths(problem: BetheQuench, functions: DecayingFunctions) -> Array:
    """For each kind of flavour, the coefficients of Δ / v²."""
    past = problem.past
    found = np.tensordot(past.weights[:, problem.kinds], functions.coefficients(past.omega), (0, 0))
    return np.asarray(found.reshape(len(found), -1) / problem.hopping**2)


@attrs.frozen(eq=False)
class Preparation:
    """The `stages` have ever finer cuts. The steps in time begin with the size `first_step`."""

    stages: Sequence[Hierarchy]
    first_step: float

    def _run(self, stage: int, vector: Vector) -> Vector:
        hierarchy = self.stages[stage]
        table, compression = hierarchy.table, hierarchy.table.compression
        problem, duration = table.problem, RUN.past_times[stage] / compression.functions.discount
        baths = problem.hopping**2 * past_baths(problem, compression.functions)
        rows = [x @ y.C[0] for x, y in zip(baths, compression.modes, strict=True)]
        ramp, applied = RUN.ramp * duration * (stage == 0), math.nan

        def slope(time: float, vector: Vector, out: Vector) -> None:
            nonlocal applied
            coupling = math.sin(math.pi / 2 * time / ramp) ** 2 if time < ramp else 1.0
            if coupling != applied:
                table.set_era(BEFORE, applied := coupling)
                table.set_emission(coupling, np.eye(len(table.strengths))[0])
                for kind, row in enumerate(rows):
                    table.set_bath(kind, coupling * row)
            hierarchy.multiply(vector, out)
            out[hierarchy.amplitudes :] = 0

        for step in followed(hierarchy, slope, vector, np.array([0, duration]), self.first_step):
            progress.tick("preparing the start, stage", stage + 1, len(self.stages))
            vector = step.vector
        return vector

    def _density_matrix(self, stage: int, vector: Vector) -> Array:
        return self.stages[stage].density_matrix(self.stages[stage].reading(vector))

    def _begun(self, density_matrix: Array) -> Vector:
        return self._run(0, self.stages[0].prepare(density_matrix))

    def _finished(self, vector: Vector) -> Vector:
        for k in range(1, len(self.stages)):
            vector = self._run(k, self.stages[k].adopt(vector, self.stages[k - 1]))
        return vector

    def state(self) -> Vector:
        """A moment in an insulator hardly relaxes, so such slow modes are matched to the known ρ."""
        problem = self.stages[-1].table.problem
        known = problem.past.density_matrix
        vector = self._finished(self._begun(known))
        slow: list[Vector] = []
        for _ in range(RUN.most_slow):
            miss = known - self._density_matrix(-1, vector)
            if (size := abs(miss).max()) < RUN.matched * problem.tol:
                break
            begun = self._begun(miss / (2 * size))
            if 2 * abs(self._density_matrix(0, begun)).max() < RUN.outlasting:
                break
            slow.append(self._finished(begun))
            effects = np.array([self._density_matrix(-1, x).ravel() for x in slow])
            shares = np.linalg.lstsq(effects.T, miss.ravel(), RUN.outlasting)[0].real
            vector = sum((x * y for x, y in zip(shares.tolist(), slow, strict=True)), vector)
            if abs(shares @ effects).max() < RUN.matched * problem.tol:
                break
        return vector
