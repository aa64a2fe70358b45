"""Flavours that a model treats alike."""

import itertools
from collections.abc import Sequence

from ..numerics.lattice import ChargeLattice
from .base import Lindbladian
from .operators import Operator, relabelled, size_of

Permutation = tuple[int, ...]


def equivalences(lindbladian: Lindbladian, baths: Sequence[int]) -> list[Permutation]:
    """For each flavour a, a symmetry that takes a to the lowest flavour that is equivalent.

    `baths` labels each flavour's bath. The exchanges tried are those of two flavours, of two
    orbitals, and of all spins.
    """
    identity = tuple(range(len(baths)))
    swaps = [[pair] for pair in itertools.combinations(identity, 2)]
    if len(baths) % 2 == 0:
        ups = identity[::2]
        swaps += [[(a, b), (a + 1, b + 1)] for a, b in itertools.combinations(ups, 2)]
        swaps += [[(a, a + 1) for a in ups]]
    symmetries = []
    for pairs in swaps:
        partner = dict(pairs) | {b: a for a, b in pairs}
        swap = tuple(partner.get(a, a) for a in identity)
        if all(baths[a] == baths[b] for a, b in pairs) and keeps(lindbladian, swap):
            symmetries.append(swap)
    found = []
    for a in identity:
        orbit = {a: identity}
        for _ in identity:
            for (b, path), swap in itertools.product(list(orbit.items()), symmetries):
                orbit.setdefault(swap[b], tuple(swap[x] for x in path))
        found.append(orbit[min(orbit)])
    return found


def changes_number(moments: Sequence[Lindbladian], flavours: int) -> bool:
    return any(sum(q) for moment in moments for q in moment.transfers(flavours))


def has_equal_spins(lindbladian: Lindbladian) -> bool:
    flavours = lindbladian.flavours
    return flavours % 2 == 0 and keeps(lindbladian, tuple(a ^ 1 for a in range(flavours)))


def keeps(lindbladian: Lindbladian, swap: Permutation) -> bool:
    def close(one: Operator, other: Operator) -> bool:
        return size_of(one - other) <= 1e-13 * size_of(one)

    unmatched = list(lindbladian.jumps)
    for jump in lindbladian.jumps:
        image = relabelled(jump, swap)
        match = next((x for x in unmatched if close(x, image) or close(x, -image)), None)
        if match is None:
            return False
        unmatched.remove(match)
    if not close(lindbladian.hamiltonian, relabelled(lindbladian.hamiltonian, swap)):
        return False
    # A term of the size of rounding still joins two sectors, so it must have its image too.
    transfers = lindbladian.transfers(len(swap))
    images = {tuple(x[a] for a in swap) for x in transfers}
    return images == transfers or not ChargeLattice.spanned_by(transfers).reduce(list(images)).any()
