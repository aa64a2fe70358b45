"""A quench of the Bethe lattice, as a method gets it, and one run's answer.

There the impurity's bath is its own G,

    Δ(t, t′) = v² Re[h(t) h*(t′)] G(t, t′),

where h is the factor on the hopping v. See docs/theory/lattice-quench.md, Eq. (1).
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import attrs

from ..baths.kernel import Kernel
from ..channels.base import Lindbladian
from ..channels.drive import Drive
from ..channels.operators import terms_of
from ..core.checks import Array
from ..core.storage import Record
from ..numerics.lattice import ChargeLattice
from ..numerics.orthonormal import DecayingFunctions
from ..propagators.base import Propagator
from ..runtime.checkpoint import Checkpoint
from ..runtime.clock import Deadline
from ..runtime.parallel import Communicator


@attrs.frozen(eq=False)
class Past:
    """The stationary lattice before t = 0.

    Its bath is a sum of levels at `omega`, with the `weights` (levels, flavours, [J (1 − f), J f]).
    `coherence` is the lowest energy at which it has a structure, such as Z v or πT.
    """

    moment: Lindbladian
    density_matrix: Array
    omega: Array
    weights: Array
    coherence: float


@attrs.frozen(eq=False)
class Reservoir:
    """Leads that each flavour has for itself, and whether they act before t = 0 and after it."""

    kernel: Kernel
    acts: tuple[bool, bool]


@attrs.frozen(eq=False, kw_only=True, slots=False)
class BetheQuench:
    """The local Hamiltonian is that of the `drive`, less `mu` N. Its one lead column is h(t).

    Flavour a has the G of flavour `partners[a]` as its bath, and equals flavour `alike[a]`. The
    `samples` are typical values of the channel, with μ. The `lattice` is that of conserved charges.
    """

    hopping: float
    past: Past
    drive: Drive
    mu: float
    samples: Sequence[Lindbladian]
    reservoirs: Sequence[Reservoir]
    partners: Sequence[int]
    alike: Sequence[int]
    lattice: ChargeLattice
    times: Array
    tol: float
    propagator: Propagator
    communicator: Communicator
    memory_limit: float
    deadline: Deadline
    checkpoint: Checkpoint

    @property
    def flavours(self) -> int:
        return len(self.alike)

    @property
    def kinds(self) -> list[int]:
        """One flavour of each set of equal ones."""
        return sorted(set(self.alike))

    @property
    def factors(self) -> Array:
        """h(t) along the drive's scan."""
        return self.drive.fingerprint[:, 0]

    @functools.cached_property
    def is_free(self) -> bool:
        """Whether the lattice has no interaction at any time, among its jumps either."""
        return all(
            len(string) <= (2 if k == 0 else 1)
            for x in (self.past.moment, *self.drive.moments)
            for k, operator in enumerate((x.hamiltonian, *x.jumps))
            for string in terms_of(operator)
        )

    @property
    def is_isolated(self) -> bool:
        """Whether nothing takes energy or particles from the lattice after t = 0."""
        is_closed = all(x.is_closed for x in self.drive.moments)
        return is_closed and not any(x.acts[1] for x in self.reservoirs)


@attrs.frozen(eq=False, kw_only=True)
class GreensRecord(Record):
    """[⟨d(t) d†(t − τ)⟩, ⟨d†(t − τ) d(t)⟩] = Σ_k coefficients[t, kind, :, k] f_k(τ).

    The `times` are evenly spaced from 0 on. Flavour a is of the kind `kinds[a]`.
    """

    stored_as = "greens-record"
    functions: DecayingFunctions
    times: Array
    coefficients: Array
    kinds: Array


@attrs.frozen(eq=False, kw_only=True)
class Trajectory(Record):
    """One run, at the times that were asked for.

    In an isolated lattice, `energy_drift` is the largest change of the energy that no work accounts
    for, and `charge_drift` that of a flavour's particles. They are 0 in any other. `learnt` is for
    the method's next run.
    """

    stored_as = "lattice-trajectory"
    density_matrix: Array
    kinetic_energy: Array
    first_state: Array  # ρ at t = 0
    greens: GreensRecord
    energy_drift: float
    charge_drift: float
    settings: dict[str, Any]
    learnt: Any
    first_kinetic_energy: float | None = None  # at t = 0, with the start's hopping


# Ever finer runs. Before each, the method may ask for the error so far.
Trajectories: TypeAlias = Callable[[BetheQuench, Callable[[], float]], Iterator[Trajectory]]
