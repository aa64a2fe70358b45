"""What the schedule of cutoffs asks of an equilibrium state, however it is found.

| Class | State | Used for |
|---|---|---|
| `GroundState` | The lowest state, by Davidson's method | A metal far below its coherence scale |
| `GappedMixture` | A few ground states, with Gibbs weights | A bath whose gap is far above T |
| `ThermofieldState` | e^{−βH/2} as a vector | Any other model |

docs/theory/selected-ci.md has all three.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import attrs

from ....channels.operators import Operator
from ....core.checks import Array
from ....numerics.exponentials import ExponentialSum
from ..greens.fit import SelfEnergy
from ..model import Guess, Model
from ..orbitals.scales import Scales
from ..parameters import COOLING, SELECTION


@attrs.define(eq=False)
class KeptDeterminants:
    """The rows that one `cut` has kept: the ground state's, and those of each sector of G.

    They are all that a later solve needs, so they also serve checkpoints and DMFT loops. `tail` is
    the error that slow convergence leaves in their ρ.
    """

    cut: float = attrs.field(factory=lambda: SELECTION.coarsest_cut)
    ground: Array | None = None
    charged: dict[str, Array] = attrs.field(factory=dict)
    tail: float = 0.0

    def values(self) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False) | {"charged": dict(self.charged)}

    def copy(self, **changes: Any) -> "KeptDeterminants":
        return KeptDeterminants(**self.values() | changes)


@attrs.frozen
class Unfinished:
    """What a cooling that ends above the model's temperature says about the rest of the way.

    `change` is that of ρ over the last factor of 2 in β. It misses a splitting far below T, which
    `memory` shows: see `multiplet_memory`.
    """

    change: float = 0.0
    memory: float = 0.0

    @property
    def error(self) -> float:
        """A change that falls at least as β^−0.4 sums to 3 times the last one."""
        return COOLING.remaining_change * self.change + COOLING.remaining_memory * self.memory

    def is_near(self, other: "Unfinished") -> bool:
        return abs(self.error - other.error) < COOLING.same_remainder * self.error


@attrs.frozen(eq=False)
class Greens:
    """G and G (h + Σ) in time, with the error of their making: in G(t), and if known in G(iω_n).

    If they are extrapolated, `plain` has them as the cut gave them. Where they come from Dyson's
    equation, `self_energies` has each family's Σ.
    """

    functions: ExponentialSum
    error: float
    imaginary_error: float | None = None
    plain: ExponentialSum | None = None
    self_energies: Sequence[SelfEnergy] = ()


class EquilibriumState(Protocol):
    """One model at one β, solved at any cut. Each cut starts from the last one's determinants."""

    model: Model
    beta: float  # at which it is solved, which may differ from the model's
    guess: Guess  # that fixes its reference
    scales: Scales
    kept: KeptDeterminants
    unfinished: Unfinished

    @property
    def layout(self) -> object:
        """What another solve must share, to start from the `kept` determinants."""

    @property
    def amplitudes(self) -> int:
        """The determinants of the largest sector so far, after symmetries."""

    @property
    def state_error(self) -> float:
        """What the last ρ lacks, beside the truncation that finer cuts would show."""

    @property
    def reference_error(self) -> float:
        """The part of `state_error` that a reference with the right fillings would remove."""

    def next_guess(self) -> Guess | None:
        """The reference with the fillings that were last found, if one reference serves."""

    @property
    def has_eigenstates(self) -> bool:
        """Whether the core is in its eigenbasis."""

    def extrapolates(self, cut: float) -> bool:
        """Whether ρ and G at this cut will be carried on to a vanishing one."""

    def density_matrix(self, cut: float) -> Array:
        """The impurity's ρ, in the basis of occupations."""

    def best_density_matrix(self, cut: float) -> Array:
        """The same, extrapolated if it can be."""

    def greens(self, cut: float, horizon: float, accuracy: float) -> Greens:
        """Of all flavours, at absolute energies."""

    def correlation(
        self, first: Operator, second: Operator, cut: float, horizon: float, accuracy: float
    ) -> tuple[ExponentialSum, float]:
        """⟨δfirst(t) δsecond⟩, and the error of its making."""
