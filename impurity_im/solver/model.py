"""A solver's baths beside its channel: checked, counted and described."""

from collections.abc import Sequence
from typing import Any

from ..baths.base import Bath
from ..channels.base import ImpurityChannel, Lindbladian
from ..core import checks, limits
from ..core.errors import InputError
from ..core.storage import describe, same_description
from ..influence.builder import Influence
from ..measure.steady import SteadyState


def checked_baths(value: Any, name: str) -> Any:
    many = isinstance(value, list | tuple)
    for k, item in enumerate(value if many else [value]):
        if not isinstance(item, Bath | Influence | None):
            where = f"{name}[{k}]" if many else name
            raise InputError(
                f"{where} is {checks.kind_of(item)}, but it must be a Bath, an influence or None."
            )
    return tuple(value) if many else value


def listed(baths: Any) -> Sequence[Any]:
    return baths if isinstance(baths, tuple) else [baths]


def for_each_flavour(baths: Any, moments: Sequence[Lindbladian]) -> list[Any]:
    used = max(moment.flavours for moment in moments)
    count = len(baths) if isinstance(baths, tuple) else used
    if count != used and (used or not count):
        raise InputError(
            f"baths has {count} entries, but the channel has {used} flavours. "
            "Give one bath for all, or a bath or None for each flavour."
        )
    if not 0 < count <= limits.FLAVOURS:
        raise InputError(
            f"The model has {count} flavours, but it needs from 1 to {limits.FLAVOURS}. "
            "A term such as 0 * im.n(1) declares a flavour."
        )
    return list(baths) if isinstance(baths, tuple) else [baths] * count


def described(baths: Any) -> list[Any]:
    given = listed(baths)
    if all(x is given[0] for x in given):
        given = given[:1]
    return [x.model if isinstance(x, Influence) else describe(x) for x in given]


def earlier_channel(initial: SteadyState | ImpurityChannel, baths: Any) -> ImpurityChannel:
    """The channel in whose steady state a quench begins."""
    if isinstance(initial, ImpurityChannel):
        return initial
    if initial.channel is None:
        raise InputError(
            "initial is a steady state from a file, which holds no baths. Pass its channel instead."
        )
    if not same_description(initial.model["baths"], described(baths)):
        raise InputError(
            "initial is a steady state with other baths, but a quench can only change the "
            "channel. For a product state, pass its density_matrix."
        )
    return initial.channel
