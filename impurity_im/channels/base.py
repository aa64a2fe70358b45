"""The impurity's own dynamics.

It is Lindblad's equation,

    dρ/dt = −i [H, ρ] + Σ_k (L_k ρ L†_k − {L†_k L_k, ρ} / 2).

See docs/conventions.md.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from ..core import checks, limits
from ..core.checks import Array, by
from ..core.errors import InputError
from ..numerics.lattice import ChargeLattice
from .operators import (
    ANNIHILATE,
    CREATE,
    Operator,
    as_operator,
    charges_of,
    has_pairing,
    is_hermitian,
    parities_of,
    size_of,
    terms_of,
)

OperatorOfTime: TypeAlias = Operator | Callable[[float], Operator]


@attrs.frozen
class Lindbladian:
    """A channel at one moment, checked: −i[H, ρ] + Σ (L ρ L† − {L†L, ρ}/2)."""

    hamiltonian: Operator
    jumps: tuple[Operator, ...] = ()

    @classmethod
    def checked(cls, hamiltonian: Any, jumps: Any, when: str = "") -> "Lindbladian":
        hamiltonian = as_operator(hamiltonian, f"The hamiltonian{when}")
        if 1 in parities_of(hamiltonian):
            raise InputError(
                f"The hamiltonian{when}, {hamiltonian}, has a term with an odd number of "
                "fermionic operators. Each term must have an even number."
            )
        if not is_hermitian(hamiltonian):
            raise InputError(
                f"The hamiltonian{when} is not Hermitian: H − H† = "
                f"{hamiltonian - hamiltonian.dagger()}. "
                "Add the conjugate terms, or describe loss by jumps."
            )
        if isinstance(jumps, Operator | str) or not isinstance(jumps, Sequence):
            raise InputError(f"jumps{when} = {jumps!r}, but it must be a list of operators.")
        jumps = tuple(as_operator(jump, f"jumps[{k}]{when}") for k, jump in enumerate(jumps))
        sizes = [size_of(hamiltonian), *(min(size_of(x), 1e150) ** 2 for x in jumps)]
        limits.require(max(sizes), limits.MAGNITUDE, f"The channel{when} has a term of size {{}}")
        for k, jump in enumerate(jumps):
            if len(parities_of(jump)) > 1:
                raise InputError(
                    f"jumps[{k}]{when} = {jump} mixes even and odd terms, which fermion parity "
                    "forbids. Give them as two jumps."
                )
        return cls(hamiltonian, jumps)

    @property
    def flavours(self) -> int:
        return max(operator.flavours for operator in (self.hamiltonian, *self.jumps))

    @property
    def is_closed(self) -> bool:
        return not any(size_of(jump) for jump in self.jumps)

    def disturbance(self, mu: float) -> str | None:
        """What keeps it out of equilibrium with baths at `mu`, if anything does."""
        if not self.is_closed:
            return "the channel has jumps"
        if mu and has_pairing(self.hamiltonian):
            return f"the channel's pairing terms drive a current at mu = {mu:g}"
        return None

    def one_body(self, flavours: int) -> Array:
        """The matrix h of the Hamiltonian's terms h_ab c†_a c_b."""
        levels = np.zeros((flavours, flavours), complex)
        for string, value in terms_of(self.hamiltonian).items():
            if [kind for kind, _ in string] == [CREATE, ANNIHILATE]:
                levels[string[0][1], string[1][1]] = value
        return levels

    def transfers(self, flavours: int) -> set[tuple[int, ...]]:
        """The changes that it can make to each flavour's ket number minus bra number."""
        found = set(charges_of(self.hamiltonian, flavours))
        for jump in self.jumps:
            charges = charges_of(jump, flavours)
            found |= {tuple(x - y for x, y in zip(q, charges[0], strict=True)) for q in charges}
        return found


def conserved_charges(moments: Sequence[Lindbladian], flavours: int) -> ChargeLattice:
    """The lattice of charge transfers. Its cosets are the sectors that never mix."""
    return ChargeLattice.spanned_by(
        set().union(*(moment.transfers(flavours) for moment in moments))
    )


@attrs.frozen
class ImpurityChannel(abc.ABC):
    """What the impurity does on its own: a Hamiltonian, and jumps if it is lossy.

    A new channel defines `hamiltonian_at`, and `jumps_at` for dissipation. The signs that odd
    jumps need are taken care of.
    """

    @abc.abstractmethod
    def hamiltonian_at(self, time: float) -> Operator:
        """The Hamiltonian at `time`."""

    def jumps_at(self, time: float) -> Sequence[Operator]:
        """The jump operators at `time`, each with the root of its rate as a factor."""
        return ()

    @property
    def driven(self) -> bool | None:
        """Whether it depends on time. With None, the solver finds out by sampling."""
        return None


def checked_channel(value: Any, name: str) -> ImpurityChannel:
    if not isinstance(value, ImpurityChannel):
        hint = " Wrap an operator in HamiltonianChannel." if isinstance(value, Operator) else ""
        raise InputError(
            f"{name} is {checks.kind_of(value)}, but it must be an ImpurityChannel.{hint}"
        )
    return value


def lindbladian_at(channel: ImpurityChannel, time: float) -> Lindbladian:
    when = f" at t = {time:g}" if channel.driven is not False else ""
    return Lindbladian.checked(channel.hamiltonian_at(time), channel.jumps_at(time), when)


def is_driven(channel: ImpurityChannel) -> bool:
    if channel.driven is not None:
        return channel.driven
    start = lindbladian_at(channel, 0.0)
    return any(lindbladian_at(channel, 1.1**k) != start for k in range(-150, 150))


def constant_moment(channel: ImpurityChannel) -> Lindbladian:
    if is_driven(channel):
        raise InputError(
            "The channel depends on time, and a driven impurity has no steady state. "
            "Use quench, or give the channel as constant operators."
        )
    return lindbladian_at(channel, 0.0)


def _at(value: Any, time: float) -> Any:
    return value(time) if callable(value) else value


@attrs.frozen
class HamiltonianChannel(ImpurityChannel):
    """Unitary dynamics. `hamiltonian` is an operator, or a function from time to an operator."""

    hamiltonian: OperatorOfTime

    def __attrs_post_init__(self) -> None:
        lindbladian_at(self, 0.0)

    def hamiltonian_at(self, time: float) -> Operator:
        return as_operator(_at(self.hamiltonian, time), "The hamiltonian")

    @property
    def driven(self) -> bool:
        return callable(self.hamiltonian)


def _frozen(jumps: Any) -> Any:
    return tuple(jumps) if hasattr(jumps, "__iter__") and not isinstance(jumps, str) else jumps


@attrs.frozen
class LindbladChannel(HamiltonianChannel):
    """Adds L ρ L† − {L†L, ρ}/2 for each operator L of `jumps`, even or odd.

    Each jump may be a function of time, and so may the whole list.

    Args:
        hamiltonian: An `Operator`, or a function from time to one.
        jumps: The operators L, each with the root of its rate as a factor.

    Example:
        >>> leaky = im.LindbladChannel(0.3 * im.n(0), jumps=[0.1**0.5 * im.c(0)])
    """

    jumps: Sequence[OperatorOfTime] | Callable[[float], Sequence[Operator]] = attrs.field(
        validator=by(lambda jumps, _: _frozen(jumps))
    )

    def jumps_at(self, time: float) -> Any:
        jumps = _frozen(_at(self.jumps, time))
        return [_at(jump, time) for jump in jumps] if isinstance(jumps, tuple) else jumps

    @property
    def driven(self) -> bool:
        parts = self.jumps if isinstance(self.jumps, tuple) else (self.jumps,)
        return any(map(callable, (self.hamiltonian, *parts)))
