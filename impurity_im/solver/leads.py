"""A solver's `baths`, in any of their forms, as a list of leads on flavours."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from ..baths.base import Bath, bath_size, is_paired, same_bath
from ..core import checks, limits
from ..core.errors import InputError
from ..influence.builder import Influence


@attrs.frozen(eq=False)
class Connection:
    """A lead or a whole influence. A flavour counts its leads in the order of its connections."""

    flavours: tuple[int, ...]
    source: Any


class Ordered(list[tuple[tuple[int, ...], Any]]):
    """Groups of flavours with their baths. Unlike a dict, it may have a group twice, as jobs do."""


def checked_baths(value: Any, name: str) -> Any:
    if isinstance(value, Mapping):
        value = {_checked_key(key, name): item for key, item in value.items()}
    if isinstance(value, dict | Ordered):
        items = {f"{name}[{key}]": item for key, item in keyed(value)}
    elif isinstance(value, list | tuple):
        value = tuple(value)
        items = {f"{name}[{k}]": item for k, item in enumerate(value)}
    else:
        items = {name: value}
    for where, item in items.items():
        if not isinstance(item, Bath | Influence | None):
            raise InputError(
                f"{where} is {checks.kind_of(item)}, but it must be a Bath, an influence or None."
            )
    return value


def _checked_key(key: Any, name: str) -> tuple[int, ...]:
    entries = key if isinstance(key, tuple | range) else (key,)
    flavours = tuple(checks.whole(a, f"A flavour in the keys of {name}") for a in entries)
    if not flavours or len(set(flavours)) < len(flavours):
        raise InputError(f"{name} has the key {key}, but it must name distinct flavours.")
    return flavours


def keyed(baths: Any) -> list[tuple[tuple[int, ...], Any]]:
    """Nothing, unless `baths` names its flavours."""
    return (
        list(baths.items())
        if isinstance(baths, dict)
        else baths * 1
        if isinstance(baths, Ordered)
        else []
    )


def listed(baths: Any) -> Sequence[Any]:
    if isinstance(baths, dict | Ordered):
        return [source for _, source in keyed(baths)]
    return baths if isinstance(baths, tuple) else [baths]


def size_of_source(source: Any) -> int:
    if source is None:
        return 1
    return source.kernel.size if isinstance(source, Influence) else bath_size(source)


def _has_superconductor(source: Any) -> bool:
    return isinstance(source, Bath) and any(map(is_paired, source.leads))


def count_flavours(baths: Any, used: int) -> int:
    """`used` are those of the channel."""
    count = len(baths) if isinstance(baths, tuple) else used
    if named := keyed(baths):
        count = max([used, *(a + 1 for key, _ in named for a in key)])
        if used and count > used:
            raise InputError(
                f"baths names flavour {count - 1}, but the channel has {used} flavours. "
                f"A term such as 0 * im.n({count - 1}) declares one."
            )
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
    return count


def by_group(baths: Any, count: int) -> list[tuple[tuple[int, ...], Any]]:
    """In a list, both spins of an orbital name their superconductor."""
    if isinstance(baths, dict | Ordered):
        return [(key, source) for key, source in keyed(baths) if source is not None]
    if not isinstance(baths, tuple):
        if size_of_source(baths) == count:
            return [] if baths is None else [(tuple(range(count)), baths)]
        baths = (baths,) * count
    found: dict[tuple[int, ...], Any] = {}
    for a, source in enumerate(baths):
        if _has_superconductor(source) and size_of_source(source) == 2:
            if a ^ 1 >= count or not same_bath(source, baths[a ^ 1]):
                raise InputError(
                    f"Flavour {a} has a superconductor, which couples to both spins, but flavour "
                    f"{a ^ 1} does not have the same bath."
                )
            found[a & ~1, a | 1] = source
        elif (size := size_of_source(source)) > 1:
            raise InputError(
                f"This bath is shared by {size} flavours, of {count}. Say which with a dict, such "
                f"as baths = {{{tuple(range(0, 2 * size, 2))}: bath, ...}}."
            )
        elif source is not None:
            found[a,] = source
    return list(found.items())


def connections_of(groups: Sequence[tuple[tuple[int, ...], Any]]) -> list[Connection]:
    found = []
    for key, source in groups:
        if (size := size_of_source(source)) != len(key):
            raise InputError(
                f"baths[{key}] is a bath for {size} flavour(s), but its key names {len(key)}. Use "
                "coupled_to to share a lead, or give each flavour a key of its own."
            )
        for lead in source.leads if isinstance(source, Bath) else [source]:
            found += [Connection(own, lead) for own in _flavours_of(lead, key)]
    return found


def _flavours_of(lead: Any, key: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Beside a superconductor, each spin or flavour gets a copy of a smaller lead."""
    size = size_of_source(lead)
    if is_paired(lead) and [a % 2 for a in key] != [0, 1] * (len(key) // 2):
        raise InputError(
            f"baths[{key}] has a superconductor, which couples to spin up and then spin down of "
            "each orbital, as in (0, 1)."
        )
    if size == len(key):
        return [key]
    if is_paired(lead) or size not in (1, len(key) // 2):
        raise InputError(f"baths[{key}] has a lead for {size} flavours, which does not fit it.")
    return [(a,) for a in key] if size == 1 else [key[::2], key[1::2]]
