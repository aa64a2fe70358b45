"""The state at t = 0: the stationary one on the known bath, with its probes.

The bath is switched on slowly, long before. The distant past has little weight, so it is run at
coarser cuts. See docs/theory/lattice-quench.md.
"""

import math
from collections.abc import Sequence

import attrs
import numpy as np
import scipy.linalg as la

from ....core.checks import Array
from ....numerics.krylov import Vector
from ....runtime import progress
from .equation import followed
from .hierarchy import Hierarchy
from .parameters import RUN
from .spectrum import past_baths
from .table import BEFORE


@attrs.frozen(eq=False)
class Preparation:
    """The `stages` have ever finer cuts. The steps in time begin with the size `first_step`."""

    stages: Sequence[Hierarchy]
    first_step: float

    def _run(self, stage: int, vector: Vector) -> Vector:
        hierarchy = self.stages[stage]
        table, compression = hierarchy.table, hierarchy.table.compression
        problem, discount = table.problem, compression.functions.discount
        baths = problem.hopping**2 * past_baths(problem, compression.functions)
        rows = [x @ y.C[0] for x, y in zip(baths, compression.modes, strict=True)]
        ramp, applied = RUN.ramp / discount * (stage == 0), math.nan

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

        stops = np.unique(np.r_[0, ramp + RUN.span / discount * np.arange(RUN.most_spans + 1)])
        before = hierarchy.reading(vector)
        for step in followed(hierarchy, slope, vector, stops, self.first_step):
            progress.tick("preparing the start, stage", stage + 1, len(self.stages))
            if step.end in stops:
                change, before = hierarchy.reading(step.vector) - before, hierarchy.reading(step.vector)
                probed = problem.hopping**0.5 * la.norm(hierarchy.projections(change), axis=-1).max()
                changes = np.array([abs(hierarchy.density_matrix(change)).max(), probed])
                if (changes < np.array(RUN.settled) * hierarchy.cut).all():
                    break
        return step.vector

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
        for _ in range(RUN.most_slow * (not problem.is_free)):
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
