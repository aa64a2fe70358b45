"""The reference, the cut and the determinants with which the next solve on a like model begins."""

import math

import attrs
import numpy as np

from .model import Guess
from .parameters import SCHEDULE
from .states.protocol import KeptDeterminants

NAME = "natural"


@attrs.frozen(eq=False)
class NaturalStart:
    """`kept` has the determinants of the last cuts, which suit a solve with the same `layout`.

    `error` is that of the last cut, once it is known. Where a solve has fallen short of its `tol`,
    the next ones start no finer than its cut, the `finest`. Where it `is_sharpened`, they take
    an insulator's finer levels at once.
    """

    layout: tuple[object, ...]
    guess: Guess | None
    kept: tuple[KeptDeterminants, ...] = ()
    error: float | None = None
    finest: float = 0.0
    is_cooled: bool = False
    is_sharpened: bool = False

    def cut_for(self, tol: float, first_cut: float = SCHEDULE.first_cut) -> float:
        """The cut that should meet `tol`, since the error goes about as its root."""
        ratio, most = SCHEDULE.aim * tol / (self.error or tol), SCHEDULE.largest_move
        cut = self.kept[-1].cut * float(np.clip(ratio**2, 1 / most, most))
        return min(max(cut, self.finest), first_cut / SCHEDULE.cut_ratio)

    def error_at(self, cut: float) -> float | None:
        return self.error and self.error * math.sqrt(cut / self.kept[-1].cut)

    def two_runs_before(self, cut: float) -> float:
        """Where to begin if the third run is to be at `cut`: the error takes three."""
        size = max(map(len, self.kept[-1].charged.values()), default=0)
        factor = SCHEDULE.cut_ratio ** (2 if size < SCHEDULE.small_basis else 1)
        return float(cut * factor)

    def determinants_for(self, cut: float) -> KeptDeterminants:
        nearest = min(self.kept, key=lambda x: abs(math.log(x.cut / cut / SCHEDULE.nearest_cut)))
        return nearest.copy(cut=max(nearest.cut, cut * SCHEDULE.reselection))

    def with_run(self, kept: KeptDeterminants) -> "NaturalStart":
        return attrs.evolve(self, kept=(*self.kept[-2:], kept))

    def concluded(self, error: float, cut: float, tol: float) -> "NaturalStart":
        return attrs.evolve(self, error=error, finest=cut if error > tol else 0.0)
