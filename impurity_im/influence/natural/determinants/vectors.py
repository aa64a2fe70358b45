"""A state, as a vector on a basis."""

from collections.abc import Sequence

import attrs

from ....core.checks import Array
from .basis import Determinants


@attrs.frozen(eq=False)
class Wavefunction:
    """A unit vector in the real modes, with its energy."""

    determinants: Determinants
    vector: Array
    energy: float = 0.0
    share_of_shifts: float = 0.0  # of `Matrix.shifts`, with which it was found


@attrs.frozen(eq=False)
class NeutralState:
    """The state as a `right` and a `left` vector, with each amplitude's `importance`.

    `lost` is the weight that the modes of the dynamics could not hold.
    """

    determinants: Determinants
    right: Array
    left: Array
    importance: Array
    lost: float = 0.0

    def lowered(self, flavours: Sequence[int]) -> "NeutralState":
        determinants = self.determinants.lowered(flavours)
        parts = (
            determinants.taken(self.determinants, x)
            for x in (self.right, self.left, self.importance)
        )
        right, left, importance = parts
        return NeutralState(determinants, right, left, abs(importance), self.lost)
