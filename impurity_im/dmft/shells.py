"""The correlated shells of a lattice's cell, and the checks of a loop's model.

A lattice's flavour is 2 × orbital + spin. See docs/materials.md.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from ..channels.base import ImpurityChannel, Lindbladian, checked_channel, constant_moment
from ..channels.operators import has_pairing
from ..channels.symmetry import has_equal_spins
from ..core import checks, limits
from ..core.checks import Array, by
from ..core.errors import InputError
from ..lattices.base import Lattice
from ..lattices.tight_binding import TightBindingLattice
from .double_counting import DoubleCounting, checked_scheme


def _checked_orbitals(value: Any, name: str) -> tuple[int, ...]:
    if isinstance(value, str) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) < 1:
        value = [value]
    most = limits.FLAVOURS // 2
    found = tuple(checks.whole(x, f"An entry of {name}") for x in itertools.islice(value, most + 1))
    if not 0 < len(found) <= most or len(set(found)) < len(found):
        raise InputError(
            f"{name} = {checks.shown(value)}, but it must list from 1 to {most} distinct orbitals."
        )
    return found


@attrs.frozen
class Shell:
    """Some orbitals of a lattice's cell, with the interaction that acts on them.

    Args:
        orbitals: The lattice's orbitals, counted from 0, in the order of the channel's.
        channel: The interaction, with any further levels. It has two flavours for each orbital.
        double_counting: A number, "fll", "amf" or "held". It is subtracted from Σ on the lattice,
            the same for both spins. A named one follows the shell's electrons.
        moment: With either sign it seeds that spin, and lets the shell order. Its size is not used.

    Example:
        >>> nickel = im.dmft.Shell(range(5), im.slater(2, 8.0, 1.0, eps=0.0), double_counting="fll")
    """

    orbitals: Sequence[int] = attrs.field(validator=by(_checked_orbitals))
    channel: ImpurityChannel = attrs.field(validator=by(checked_channel))
    double_counting: float | str | None = attrs.field(
        kw_only=True, default=None, validator=by(checks.optional(checked_scheme))
    )
    moment: float = attrs.field(kw_only=True, default=0.0, validator=by(checks.finite))

    def __attrs_post_init__(self) -> None:
        if (flavours := _closed_moment(self.channel).flavours) != 2 * len(self.orbitals):
            raise InputError(
                f"The shell has the {len(self.orbitals)} orbitals {list(self.orbitals)}, and so "
                f"{2 * len(self.orbitals)} flavours, but its channel has {flavours}."
            )


@attrs.frozen(eq=False)
class PlacedShell:
    """A checked shell on the cell's `flavours`. Its `spin` is that of its seed: 1, −1 or 0."""

    flavours: Array
    moment: Lindbladian
    double_counting: DoubleCounting
    spin: int


@attrs.frozen(eq=False)
class CellModel:
    """A `lattice` with so many `flavours` in its cell, and the `shells` among them."""

    lattice: Lattice
    flavours: int
    shells: Sequence[PlacedShell]

    @property
    def is_ordered(self) -> bool:
        return any(x.spin for x in self.shells)


def flavours_of(orbitals: Sequence[int]) -> Array:
    return np.asarray((2 * np.array(orbitals)[:, None] + [0, 1]).ravel())


def checked_model(
    lattice: Any, given: Any, filling: float | None, order: str | None = None
) -> CellModel:
    """`given` is a channel for all the orbitals, or a list of shells."""
    if not isinstance(lattice, Lattice):
        raise InputError(
            f"lattice is {checks.kind_of(lattice)}, but it must be a Lattice, such as a "
            "BetheLattice, a TabulatedLattice or a TightBindingLattice."
        )
    if isinstance(given, Shell | list | tuple):
        model = _with_shells(lattice, [given] if isinstance(given, Shell) else given, order)
    else:
        moment = _closed_moment(checked_channel(given, "channel"))
        _require_same_orbitals(lattice, moment.flavours)
        none = DoubleCounting.of(None, moment)
        shell = PlacedShell(np.arange(moment.flavours), moment, none, int(bool(order)))
        model = CellModel(lattice, moment.flavours, [shell])
    if filling is not None and not 0 < checks.finite(filling, "filling") < model.flavours:
        raise InputError(f"filling = {filling}, but it must lie between 0 and {model.flavours}.")
    if order and model.flavours % 2:
        raise InputError(
            f'order = "{order}" needs two spins, but there are {model.flavours} flavours.'
        )
    if order == "neel" and not all(has_equal_spins(x.moment) for x in model.shells):
        raise InputError(
            'With order = "neel", the other sublattice is this one with the spins exchanged, '
            "but the channel treats the spins unequally. Leave out the field, or double the cell "
            "and give its two shells opposite moments."
        )
    return model


def _with_shells(lattice: Lattice, shells: Sequence[Any], order: str | None) -> CellModel:
    if not shells:
        raise InputError("The list of shells is empty, but the loop needs at least one.")
    for k, shell in enumerate(shells):
        if not isinstance(shell, Shell):
            raise InputError(f"shells[{k}] is {checks.kind_of(shell)}, but it must be a Shell.")
    if isinstance(lattice, TightBindingLattice):
        orbitals = lattice.orbitals
    elif len(shells) == 1:
        orbitals = len(shells[0].orbitals)
    else:
        raise InputError(
            f"There are {len(shells)} shells, but a {type(lattice).__name__} has only one site. "
            "Give a TightBindingLattice."
        )
    limits.require(orbitals, limits.CELL_ORBITALS, "The lattice has {} orbitals in its cell")
    owners: dict[int, int] = {}
    for k, shell in enumerate(shells):
        for orbital in shell.orbitals:
            if orbital >= orbitals:
                raise InputError(
                    f"shells[{k}] has the orbital {orbital}, but the lattice has only the "
                    f"orbitals 0 to {orbitals - 1}."
                )
            if owners.setdefault(orbital, k) != k:
                raise InputError(
                    f"shells[{owners[orbital]}] and shells[{k}] overlap: both have the orbital "
                    f"{orbital}, but an orbital can be in one shell only."
                )
    placed = []
    for shell in shells:
        moment, spin = _closed_moment(shell.channel), int(np.sign(shell.moment) or bool(order))
        scheme = DoubleCounting.of(shell.double_counting, moment)
        placed.append(PlacedShell(flavours_of(shell.orbitals), moment, scheme, spin))
    return CellModel(lattice, 2 * orbitals, placed)


def _closed_moment(channel: ImpurityChannel) -> Lindbladian:
    moment = constant_moment(channel)
    if not moment.is_closed:
        raise InputError(
            "A shell's channel has jumps, but shells are for equilibrium. Give dmft.run the "
            "channel itself, for all the orbitals."
        )
    if not moment.flavours:
        raise InputError("The channel has no flavours. A term such as 0 * im.n(1) declares one.")
    if has_pairing(moment.hamiltonian):
        raise InputError("The channel has pairing terms, but this loop has no anomalous Δ.")
    return moment


def _require_same_orbitals(lattice: Lattice, flavours: int) -> None:
    """A channel on its own must have all the orbitals, unless each flavour gets a copy of one."""
    if not isinstance(lattice, TightBindingLattice) or lattice.hoppings.orbitals == 1:
        return
    if flavours == 2 * (orbitals := lattice.orbitals):
        return
    causes = ["uncorrelated orbitals, such as a ligand's p beside the d"]
    if 2 * orbitals % flavours == 0:
        causes.insert(0, f"{2 * orbitals // flavours} sites in its cell")
    advice = "Each orbital of the channel needs one on the lattice."
    if flavours < 2 * orbitals:
        advice = f"It may hold {', or '.join(causes)}: then give a list of Shell for the channel."
    if orbitals % flavours == 0 and not lattice.spinors:
        advice += (
            ' If it counts each of its spinors as an orbital, set spinors to true or "blocks".'
        )
    raise InputError(
        f"The lattice has {orbitals} orbitals, and so {2 * orbitals} flavours, but the channel has "
        f"{flavours}. {advice}"
    )
