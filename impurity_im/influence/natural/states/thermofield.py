"""The Gibbs state as a vector, in the thermofield purification of Takahashi and Umezawa (1975).

Each mode has a copy, the bra, and

    |β⟩ = e^{−βH/2} |0⟩ / √Z,    so that    ⟨β| A |β⟩ = Tr(e^{−βH} A) / Z,

where |0⟩ pairs each mode with its copy. See docs/theory/selected-ci.md, Eq. (5). `cooling.py`
takes the steps in β.
"""

import functools
import math

import attrs
import numpy as np

from ....core.checks import Array
from ..determinants.space import DeterminantSpace
from ..determinants.vectors import NeutralState, Wavefunction
from ..greens.anchoring import anchored, matsubara_points
from ..greens.fit import SelfEnergy
from ..greens.memory import MemoryFunction
from ..model import Guess, Model
from ..orbitals.frames import Frames, Thermofield
from ..parameters import COOLING, MEMORY, SELECTION
from ..resources import Resources
from .cooling import START_ERROR, Cooling, Path, cool, retraced
from .multiplets import Multiplets, multiplet_memory
from .protocol import Greens, Unfinished
from .selected import SelectedState

_RICHARDSON = 4 / 3  # the error of a second-order rule, over what twice the steps change


class ThermofieldState(SelectedState):
    """The Gibbs state at `beta`, which is the model's unless that is too cold to reach."""

    _copies = 2

    def __init__(
        self, resources: Resources, model: Model, guess: Guess, beta: float, decays: bool = True
    ) -> None:
        super().__init__(resources, model, guess, beta, decays)
        self._unchecked: Cooling | None = None  # the first, until its steps are checked
        self._steps = 1
        self._step_factor: float | None = None

    @functools.cached_property
    def _fields(self) -> list[Thermofield]:
        return self.resources.communicator.spread(
            lambda reference: Thermofield(reference, self.scales, self.beta, self.has_eigenstates),
            self.references,
        )

    def determinant_space(self) -> DeterminantSpace:
        return DeterminantSpace(self.model, self._copies, self._path.links)

    def _make_frames(self, discount: float) -> list[Frames]:
        return self.resources.communicator.spread(lambda x: x.frames(discount), self._fields)

    @functools.cached_property
    def _multiplets(self) -> Multiplets:
        return self.resources.communicator.on_first(lambda: Multiplets.of(self.model))

    @functools.cached_property
    def _path(self) -> Path:
        model, fields = self.model, self._fields
        return self.resources.communicator.on_first(
            lambda: Path(fields, model.kinds, self.scales.high, self.has_eigenstates)
        )

    @property
    def state_error(self) -> float:
        steps = (self._step_factor or 0) / self._steps**2
        own = START_ERROR + steps + self.unfinished.error
        return own + self.model.star_error + self.reference_error

    def _solve(self, cut: float) -> Wavefunction:
        """The error of the steps in β goes as 1/steps², with a factor that one cooling measures."""
        model = self.model
        threshold = model.threshold(SELECTION.gibbs_share * cut, self.scales)
        if first := self._unchecked:
            finer = retraced(self.resources, self._path, self.space, first, 2 * self._steps)
            self._step_factor = _RICHARDSON * self._steps**2 * self.distance(finer, first.state)
        needed = math.ceil(math.sqrt((self._step_factor or 0) / (COOLING.step_share * model.tol)))
        self._steps = max(self._path.steps_at(cut), min(needed, COOLING.most_steps))
        is_unfinished = self.beta < model.beta
        found = cool(self.resources, self._path, self.space, threshold, self._steps, is_unfinished)
        self._unchecked = found if self._step_factor is None else None
        if found.halfway:
            memory = multiplet_memory(found.state, model.flavours, self._multiplets)
            self.unfinished = Unfinished(self.distance(found.state, found.halfway), memory)
        return found.state

    @functools.cached_property
    def _undamped(self) -> tuple[list[Array], list[Array]]:
        """The hops and the links of the dynamics in the real modes."""
        found = self.resources.communicator.spread(Thermofield.undamped, self._fields)
        return [hops for hops, _ in found], [links for _, links in found]

    def greens(self, cut: float, horizon: float, accuracy: float) -> Greens:
        """Among eigenstates, the memory function corrects the Σ of the real axis."""
        model = self.model
        if not self.has_eigenstates or model.is_discrete:
            return super().greens(cut, horizon, accuracy)
        looser = cut if model.is_in_time else MEMORY.real_axis_cut * cut
        rougher = accuracy if model.is_in_time else MEMORY.real_axis_accuracy * accuracy
        sigmas, error, _ = self.self_energies(cut, looser, rougher)
        state, hops, z = self.wavefunction(cut), self._undamped[0], matsubara_points(self.scales)
        generator = self.generator(*self._undamped, -1)
        # The exchange of ket and bra reverses L. So the state, which it keeps, has the same energy
        # as the rows that pair each eigenstate with its copy.
        pairs = self.space.reference_state([], 0.0).determinants
        energy = generator.diagonal(pairs).real.mean()
        dynamics = self.dynamics(state, generator, cut, 0.0).counted_from(energy)
        weights = dynamics.threshold.importance(abs(state.vector) ** 2, np.zeros(1))
        neutral = NeutralState(state.determinants, state.vector, state.vector.conj(), weights)

        def corrected(flavours: list[int], resources: Resources) -> tuple[SelfEnergy, float]:
            own, bath = attrs.evolve(dynamics, resources=resources), model.bath_of(flavours)
            memory = MemoryFunction.of(own, neutral, flavours, bath, self.kept.charged)
            steps = memory.converge(z, MEMORY.steps_share * accuracy)
            sigma = sigmas[model.families.index(flavours)]
            sigma = anchored(sigma, memory, z, MEMORY.misfit_share * accuracy)
            misfit = abs(sigma.greens(z, bath) - memory.greens(z)).max()
            modes = memory.error_of_modes(z, [hops[kind] for kind in model.kinds[flavours]])
            return sigma, steps + float(misfit) + modes

        better, errors = zip(*self.each_family(corrected, len(state.determinants)), strict=True)
        return Greens(self.by_dyson(list(better)), error, max(errors))
