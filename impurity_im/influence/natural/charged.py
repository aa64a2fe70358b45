"""The states with a particle more or less, which give one column of G and F.

F_ab is G_ab with [d_a, H_atom] in place of d_a, so that F = (h + Σ) G.
"""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from ...channels.operators import Operator, c
from ...core.checks import Array
from .frames import Scales
from .lanczos import Lanczos
from .matrix import Matrix
from .operators import Generator, excitation_energies, local_generator
from .rotation import Neutral
from .selection import Threshold, select
from .states import States, dealt
from .workshop import Workshop

_TRIAL_STEPS = 48  # of the recurrence from which states are selected


@attrs.frozen(eq=False)
class Dynamics:
    """The generator, counted from the state's energy, and the truncation of its sectors.

    A state at the threshold is damped at the rate `edge`, or at its energy if that is lower. A more
    important one is damped by less.
    """

    shop: Workshop
    hamiltonian: Operator
    generator: Generator
    threshold: Threshold
    scales: Scales
    edge: float

    def damping(self, states: States, importance: Array) -> Array:
        own = self.threshold.softness + excitation_energies(self.generator, states)
        return np.minimum(own, self.edge) / np.maximum(importance, 1)

    def counted_from(self, neutral: Neutral) -> "Dynamics":
        """Truncation shifts the state's energy, and much the same in the other sectors."""
        states, generator = neutral.states, self.generator
        self.shop.require(states, 4)
        matrix = Matrix(self.shop, states, generator)
        levels = generator.diagonal(states) - 1j * self.damping(states, neutral.importance)
        image = matrix.product(generator.values(), matrix.own(levels))(matrix.own(neutral.right))
        energy = complex(states.counts @ (neutral.left * matrix.whole(image)))
        return attrs.evolve(self, generator=attrs.evolve(generator, constant=-energy))


@attrs.frozen(eq=False)
class Side:
    """What d† of one `flavour` makes of the state, or d unless it `adds`.

    The recurrence reads G for each of the `partners`, and then F.
    """

    dynamics: Dynamics
    neutral: Neutral
    flavour: int
    partners: Sequence[int]
    adds: bool

    def solve(self, earlier: Array | None) -> tuple[Lanczos, Array]:
        """The recurrence on the states that matter, and their rows, from `earlier` ones."""
        dynamics, source, bit = self.dynamics, self.neutral.states, np.uint64(1)
        moves = (source.rows[:, self.flavour] & bit) != self.adds
        rows = source.rows[moves]
        rows[:, self.flavour] ^= bit
        own = States.listed(rows, source.group)
        states = own if earlier is None else own + States.listed(earlier, source.group)
        states, importance = states[dealt(len(states))], np.zeros(len(states))
        for _ in range(3 if earlier is None else 1):
            trial = self._recurrence(states, np.full(len(states), np.inf), [], _TRIAL_STEPS)
            trial.extend(_TRIAL_STEPS)
            if not trial.steps:
                break
            targets = _targets(trial, dynamics.scales)
            # An error near a low frequency lasts long in G(t), so it counts for more.
            power = 0.25 if dynamics.scales.temperature else 0.5
            emphasis = (dynamics.threshold.unit / targets.imag) ** power
            responses = trial.responses(targets) * targets.imag * emphasis / 2
            del trial
            chosen = select(
                dynamics.shop, states, dynamics.generator, responses, 0.0, dynamics.threshold
            )
            states = chosen.states + own
            importance = np.r_[chosen.importance, np.zeros(len(states) - len(chosen.states))]
            importance[states.places(own.keys)] += self.neutral.importance[moves]
        h = dynamics.hamiltonian
        readers = [c(a) for a in self.partners] + [c(a) * h - h * c(a) for a in self.partners]
        return self._recurrence(states, importance, readers, 0), states.rows

    def _recurrence(
        self, states: States, importance: Array, readers: Sequence[Operator], kept: int
    ) -> Lanczos:
        dynamics = self.dynamics
        starts = self._applied(c(self.flavour), states)
        lefts = [(starts if x == c(self.flavour) else self._applied(x, states))[1] for x in readers]
        rows = np.array(lefts).reshape(len(readers), len(states))
        damping = dynamics.damping(states, importance)
        return Lanczos(dynamics.shop, states, dynamics.generator, damping, starts, rows, kept)

    def _applied(self, remover: Operator, states: States) -> tuple[Array, Array]:
        """The right and left vectors after an operator that removes a particle, or its adjoint."""
        shop, neutral = self.dynamics.shop, self.neutral
        adjoint = remover if self.adds else remover.dagger()
        generator = local_generator(adjoint, len(self.dynamics.generator.kinds))
        matrix = Matrix(shop, states, generator, neutral.states)

        def image(values: Array, vector: Array) -> Array:
            placed = shop.kernels.place(values), matrix.space.xp.asarray(vector)
            return matrix.whole(matrix.off_diagonal(*placed))

        values = generator.values()
        return image(values, neutral.right), image(values.conj(), neutral.left)


def _targets(trial: Lanczos, scales: Scales) -> Array:
    """Frequencies from the lowest scale to past the spectrum's mean."""
    fraction = trial.fraction()
    spread = min(abs(fraction.beside[:1]).sum(), scales.high)
    top = max(fraction.diagonal[0].real + spread, 4 * scales.low)
    count = min(math.ceil(math.log(top / scales.low, 3)), 8)
    omega = np.geomspace(scales.low, top, count + 1)[1:]
    return np.r_[1.5j * scales.low, omega + 1j * (0.4 * omega + scales.low)]
