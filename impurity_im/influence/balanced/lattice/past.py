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
        baths = past_baths(problem, compression.functions) @ compression.tapering
        baths = problem.hopping**2 * baths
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
                change, before = (
                    hierarchy.reading(step.vector) - before,
                    hierarchy.reading(step.vector),
                )
                probed = (
                    problem.hopping**0.5 * la.norm(hierarchy.projections(change), axis=-1).max()
                )
                changes = np.array([abs(hierarchy.density_matrix(change)).max(), probed])
                if (changes < np.array(RUN.settled) * hierarchy.cut**RUN.error_power).all():
                    break
        return step.vector

    def _density_matrix(self, stage: int, vector: Vector) -> Array:
        return self.stages[stage].density_matrix(self.stages[stage].reading(vector))

    def _slow_mode(self, miss: Array) -> Vector | None:
        """What the first stage leaves of this change of ρ, unless that is next to nothing."""
        found = self._run(0, self.stages[0].prepare(miss / (2 * abs(miss).max())))
        return found if 2 * abs(self._density_matrix(0, found)).max() > RUN.outlasting else None

    def _matched(self, stage: int, vector: Vector, slow: list[Vector]) -> Vector:
        """With as much of each slow mode of the first stage as best meets the known ρ."""
        known, hierarchy = self.stages[0].table.problem.past.density_matrix, self.stages[stage]
        effects = np.array([self._density_matrix(0, x).ravel() for x in slow])
        miss = (known - self._density_matrix(stage, vector)).ravel()
        shares = np.linalg.lstsq(effects.T, miss, RUN.outlasting)[0].real if slow else np.zeros(0)
        each = zip(shares.tolist(), slow, strict=True)
        return sum((x * hierarchy.adopt(y, self.stages[0]) for x, y in each), vector)

    def start(self) -> tuple[Vector, Vector]:
        """The state, and the rate at which it would still change on the known bath."""
        vector = self._state()
        self.stages[-1].multiply(vector, residual := 0 * vector)
        return vector, residual

    def _state(self) -> Vector:
        """A moment in an insulator hardly relaxes, so such slow modes are matched to ρ."""
        problem = self.stages[0].table.problem
        known, slow = problem.past.density_matrix, list[Vector]()
        vector = self._run(0, self.stages[0].prepare(known))
        for _ in range(0 if problem.is_free else min(RUN.most_slow, problem.flavours - 1)):
            miss = known - self._density_matrix(0, vector)
            if (
                abs(miss).max() < RUN.matched * problem.tol
                or (found := self._slow_mode(miss)) is None
            ):
                break
            slow.append(found)
            vector = self._matched(0, vector, slow)
        for k in range(1, len(self.stages)):
            vector = self._run(k, self.stages[k].adopt(vector, self.stages[k - 1]))
            vector = self._matched(k, vector, slow)
        return vector
