"""A bound state that is not the lowest of its sector, as where a crystal field is about T.

It is the ground state of H + λ Σ_j |ψ_j⟩⟨ψ_j|, where the sum is over the lower states. All share
one reference. See docs/theory/selected-ci.md, Eq. (6).
"""

from collections.abc import Sequence

import numpy as np

from ....core.checks import Array
from ..determinants.basis import Determinants
from ..determinants.vectors import Wavefunction
from ..orbitals.frames import Frames
from ..parameters import GAPPED
from .davidson import Lifted
from .ground import GroundState


class ExcitedState(GroundState):
    """The next above the `lower` ones. It begins among these `configurations` of the atom.

    There it lies by `spacing` above the lowest, and the lift must be well above that.
    """

    def __init__(self, lower: Sequence[GroundState], configurations: Array, spacing: float) -> None:
        first = lower[0]
        super().__init__(first.resources, first.model, first.guess)
        self._lower, self._configurations, self._spacing = lower, configurations, spacing

    def _make_frames(self, discount: float) -> list[Frames]:
        return self._lower[0].frames(discount)

    def _lifted(self, cut: float) -> Lifted:
        states = [x.wavefunction(min(cut, x.kept.cut)) for x in self._lower]
        return Lifted(states, GAPPED.lift * self.model.rate + self.scales.low + 2 * self._spacing)

    def _reference_state(self) -> Wavefunction:
        reference = super()._reference_state()
        rows = reference.determinants.rows[
            [abs(reference.vector).argmax()] * len(self._configurations)
        ]
        own = rows[:, : self.model.flavours]
        own[:] = own & ~np.uint64(1) | self._configurations.astype(np.uint64)
        determinants = Determinants.of(rows, self.space.group)
        return Wavefunction(
            determinants, np.random.default_rng(0).normal(size=len(determinants)) + 0j
        )
