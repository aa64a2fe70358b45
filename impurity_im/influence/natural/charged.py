"""The states with a particle more or less, which give one column of G and F.

F_ab is G_ab with [d_a, H_atom] in place of d_a, so that F = (h + Σ) G.
"""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from ...channels.operators import ANNIHILATE, Operator, c, terms_of
from ...core.checks import Array
from .frames import Scales
from .lanczos import Lanczos
from .matrix import Matrix
from .operators import Generator, excitation_energies, local_generator
from .rotation import Neutral
from .selection import Threshold, select
from .states import States, dealt, numbered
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

    def energy_of(self, neutral: Neutral) -> complex:
        """Truncation shifts the state's energy, and much the same in the other sectors."""
        states, generator = neutral.states, self.generator
        self.shop.require(states, 4)
        matrix = Matrix(self.shop, states, generator)
        levels = generator.diagonal(states) - 1j * self.damping(states, neutral.importance)
        image = matrix.product(generator.values(), matrix.own(levels))(matrix.own(neutral.right))
        return complex(states.counts @ (neutral.left * matrix.whole(image)))

    def counted_from(self, energy: complex) -> "Dynamics":
        return attrs.evolve(self, generator=attrs.evolve(self.generator, constant=-energy))


@attrs.frozen(eq=False)
class Side:
    """What the `source` makes of the state. The recurrence reads it with each of the `readers`."""

    dynamics: Dynamics
    neutral: Neutral
    source: Operator
    readers: Sequence[Operator]

    @classmethod
    def of_flavour(
        cls, dynamics: Dynamics, neutral: Neutral, flavour: int, partners: Sequence[int], adds: bool
    ) -> "Side":
        """For d† if it `adds`, and else for d. It reads G for each partner, and then F."""
        h = dynamics.hamiltonian
        readers = [c(a) for a in partners] + [c(a) * h - h * c(a) for a in partners]
        if adds:
            return cls(dynamics, neutral, c(flavour).dagger(), readers)
        return cls(dynamics, neutral, c(flavour), [x.dagger() for x in readers])

    def _reached(self) -> tuple[States, Array]:
        """The states that the source gives, with the importance of those that they come from."""
        neutral, bit, parts, sizes = self.neutral, np.uint64(1), [], []
        for word in terms_of(self.source):
            rows, moves = neutral.states.rows.copy(), np.ones(len(neutral.states), bool)
            for kind, a in reversed(word):
                moves &= (rows[:, a] & bit) == (kind == ANNIHILATE)
                rows[:, a] ^= bit
            parts.append(rows[moves])
            sizes.append(neutral.importance[moves])
        every = States.listed(np.vstack(parts), neutral.states.group)
        _, places, first = numbered(every.keys)
        np.maximum.at(importance := np.zeros(len(first)), places, np.concatenate(sizes))
        return every[first], importance

    def without_mean(self) -> "Side":
        """For δsource and δreaders, counted from their means in the truncated state."""
        states, neutral = self.neutral.states, self.neutral

        def centred(operator: Operator) -> Operator:
            return operator - states.counts @ (neutral.right * self._applied(operator, states)[1])

        return attrs.evolve(
            self, source=centred(self.source), readers=list(map(centred, self.readers))
        )

    def solve(self, earlier: Array | None) -> tuple[Lanczos, Array]:
        """The recurrence on the states that matter, and their rows, from `earlier` ones."""
        dynamics, source, (own, inherited) = self.dynamics, self.neutral.states, self._reached()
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
            order = dealt(len(states))
            importance = np.r_[chosen.importance, np.zeros(len(states) - len(chosen.states))]
            states, importance = states[order], importance[order]
            importance[states.places(own.keys)] += inherited
        return self._recurrence(states, importance, self.readers, 0), states.rows

    def _recurrence(
        self, states: States, importance: Array, readers: Sequence[Operator], kept: int
    ) -> Lanczos:
        dynamics = self.dynamics
        starts = self._applied(adjoint := self.source.dagger(), states)
        lefts = [(starts if x == adjoint else self._applied(x, states))[1] for x in readers]
        rows = np.array(lefts).reshape(len(readers), len(states))
        damping = dynamics.damping(states, importance)
        return Lanczos(dynamics.shop, states, dynamics.generator, damping, starts, rows, kept)

    def _applied(self, adjoint: Operator, states: States) -> tuple[Array, Array]:
        """adjoint† on the right vector, and `adjoint` on the left one."""
        shop, neutral = self.dynamics.shop, self.neutral
        generator = local_generator(adjoint, len(self.dynamics.generator.kinds))
        matrix = Matrix(shop, states, generator, neutral.states)

        def image(values: Array, vector: Array) -> Array:
            placed = shop.kernels.place(values), matrix.space.xp.asarray(vector)
            return matrix.whole(matrix.off_diagonal(*placed))

        values = generator.values()
        right, left = image(values, neutral.right), image(values.conj(), neutral.left)
        if generator.local.ket.any():
            own = generator.local.ket[states.atoms(len(generator.kinds))]
            right = right + own.conj() * states.taken(neutral.states, neutral.right)
            left = left + own * states.taken(neutral.states, neutral.left)
        return right, left


def _targets(trial: Lanczos, scales: Scales) -> Array:
    """Frequencies from the lowest scale to past the spectrum's mean."""
    fraction = trial.fraction()
    spread = min(abs(fraction.beside[:1]).sum(), scales.high)
    top = max(fraction.diagonal[0].real + spread, 4 * scales.low)
    count = min(math.ceil(math.log(top / scales.low, 3)), 8)
    omega = np.geomspace(scales.low, top, count + 1)[1:]
    return np.r_[1.5j * scales.low, omega + 1j * (0.4 * omega + scales.low)]
