"""The ground state, by selected configuration interaction.

A determinant D joins the basis if its second-order energy passes the threshold,

    |⟨D| H |ψ⟩|² / (H_DD − E) ≥ cut × Γ,

as in the CIPSI method of Huron, Malrieu and Rancurel (1973), and Davidson's method then finds the
lowest state in that basis. See docs/theory/selected-ci.md, Eq. (4).
"""

import functools
import math

import numpy as np

from ....core.checks import Array
from ..determinants.basis import Determinants
from ..determinants.selection import Generator, Threshold
from ..determinants.vectors import NeutralState, Wavefunction
from ..greens.charged import ChargedSector, Dynamics
from ..model import Guess, Model
from ..orbitals.frames import Frames, ground_frames
from ..parameters import GAPPED, SELECTION
from ..resources import Resources
from .davidson import Lifted, ground_state, lowest
from .selected import SelectedState

_STILL = 0.0  # the discount for frames with real modes alone, which are all that the state needs


class GroundState(SelectedState):
    """The lowest state in the sector of the reference."""

    _copies = 1

    def __init__(
        self, resources: Resources, model: Model, guess: Guess, decays: bool = True
    ) -> None:
        super().__init__(resources, model, guess, math.inf, decays)
        self._undamped: GroundState | None = None

    def _make_frames(self, discount: float) -> list[Frames]:
        if discount and not self.decays:
            return self.frames(_STILL)
        return self.resources.communicator.spread(
            lambda reference: ground_frames(reference, self.scales, discount), self.references
        )

    @functools.cached_property
    def _hamiltonian(self) -> Generator:
        frames = self.frames(_STILL)
        return self.generator([x.hops for x in frames], [x.links[0] for x in frames], 0)

    @property
    def state_error(self) -> float:
        return self.model.star_error + self.kept.tail + self.reference_error

    @property
    def sea_energy(self) -> float:
        """What a ground state's energy leaves out: the filled levels, but for the core."""
        total = 0.0
        for reference in (self.references[kind] for kind in self.model.kinds):
            energies, d = (x[reference.energies <= 0] for x in (reference.energies, reference.d))
            total += energies.sum() - np.average(energies, weights=d**2)
        return total

    def _threshold(self, cut: float) -> Threshold:
        return self.model.threshold(SELECTION.ground_share * cut, self.scales)

    def _lifted(self, cut: float) -> Lifted:
        return Lifted()

    def _reference_state(self) -> Wavefunction:
        filled = [self.frames(_STILL)[kind].filled for kind in self.model.kinds]
        return self.space.reference_state(filled, SELECTION.least_reference)

    def _first_state(self, lifted: Lifted) -> Wavefunction:
        """The lowest state among the reference's determinants, and any that were `kept`."""
        hamiltonian, start = self._hamiltonian, self._reference_state()
        levels = hamiltonian.diagonal(start.determinants).real
        vector = start.vector * np.exp((levels.min() - levels) / self.scales.high)
        determinants = start.determinants
        if self.kept.ground is not None:  # another solve's modes may differ in sign
            determinants = determinants + Determinants.listed(self.kept.ground, self.space.group)
        start = Wavefunction(determinants, determinants.taken(start.determinants, vector))
        return lowest(self.resources, hamiltonian, start, self._threshold(self.kept.cut), lifted)

    def _solve(self, cut: float) -> Wavefunction:
        lifted = self._lifted(cut)
        state = self.last or self._first_state(lifted)
        coarser, ratio = state, self.kept.cut / cut
        steps = max(math.ceil(math.log(ratio, SELECTION.ground_step)), 1)
        for step in [*np.geomspace(self.kept.cut, cut, steps + 1)[1:], cut]:
            state = ground_state(
                self.resources, self._hamiltonian, state, self._threshold(step), lifted
            )
            if step > SELECTION.tail_distance * cut:
                coarser, ratio = state, step / cut
        if self.model.is_metal and self.model.mixes and ratio > SELECTION.least_tail_ratio:
            # The reference mixes no flavours, so the state differs from it by ever more soft pairs.
            self.kept.tail = self.distance(state, coarser) / (ratio**SELECTION.mixing_power - 1)
        self.kept.ground = state.determinants.rows
        return state

    def _energy(self, dynamics: Dynamics, neutral: NeutralState, state: Wavefunction) -> complex:
        """In complex modes the amplitudes of soft pairs cancel, which truncation upsets.

        So a metal's ground state has its energy from the real ones.
        """
        is_soft = self.decays and not self.model.is_discrete and not self.scales.has_gap
        return state.energy if is_soft else dynamics.energy_of(neutral)

    def transitions(self, cut: float, flavour: int, adds: bool) -> tuple[Array, Array]:
        """The energies and weights of d†, or of d, on the ground state, as a Gauss rule."""
        if self.decays:
            if self._undamped is None:
                self._undamped = GroundState(self.resources, self.model, self.guess, decays=False)
                self._undamped.last, self._undamped.kept.cut = self.wavefunction(cut), cut
            return self._undamped.transitions(cut, flavour, adds)
        neutral, dynamics = self.prepared(cut, cut)
        side = ChargedSector.of_flavour(
            dynamics, neutral.lowered([flavour]), flavour, [flavour], adds
        )
        recurrence = side.solve(None)[0]
        recurrence.extend(GAPPED.gauss_nodes)
        energies, weights = recurrence.fraction().lines()
        return energies, abs(weights[:, 0])
