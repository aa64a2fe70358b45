"""Noticing an interaction that numbers the flavours otherwise than `gf_struct` does."""

import cmath
import re
import warnings

from ..channels.operators import ANNIHILATE, CREATE, Operator, terms_of

_SAME_U = 1e-9  # two repulsions within this share of each other are equal
_SPIN = re.compile(r"(?<![a-z])(up|u|↑)(?![a-z])|(?<![a-z])(down|dn|dw|do|↓)(?![a-z])", re.I)
_ORBITAL = re.compile(r"orb|site|band|xy|yz|xz|zx|z2|x2|eg|t2g", re.I)


def _orbital_of(block: str, index: int) -> tuple[str, int] | None:
    """What the two spins of one orbital have in common, if the block's name tells."""
    if _SPIN.search(block):
        return _SPIN.sub("", block), index
    return (block, index // 2) if _ORBITAL.search(block) else None


def warn_if_misnumbered(h_int: Operator, index: dict[str, list[int]]) -> None:
    """`kanamori` takes flavours 2k and 2k + 1 for one orbital, and gives them the largest U."""
    names = {a: (block, i) for block, own in index.items() for i, a in enumerate(own)}
    orbitals = [_orbital_of(*names[a]) for a in range(len(names))]
    if None in orbitals or any(orbitals.count(x) != 2 for x in orbitals):
        return
    terms = terms_of(h_int)

    def U(a: int, b: int) -> float:
        pair = sorted((a, b))
        return abs(terms.get(tuple((kind, x) for kind in (CREATE, ANNIHILATE) for x in pair), 0))

    def apart(a: int, b: int) -> bool:
        one, other = (terms.get(((CREATE, x), (ANNIHILATE, x)), 0) for x in (a, b))
        return not cmath.isclose(one, other)

    for a in range(0, len(names), 2):
        (partner,) = (b for b, x in enumerate(orbitals) if x == orbitals[a] and b != a)
        excess = U(a, a + 1) - U(a, partner)
        is_split = apart(a, partner) and not apart(a, a + 1) and excess >= 0 and U(a, a + 1)
        if partner != a + 1 and (excess > _SAME_U * U(a, a + 1) or is_split):
            one, other, own = ("{}[{}]".format(*names[x]) for x in (a, a + 1, partner))
            warnings.warn(
                f"h_int takes flavours {a} and {a + 1} for one orbital, as kanamori does, but by "
                f"the order of gf_struct they are {one} and {other}, while the other spin of {one} "
                f"is {own}. Order the blocks as up_0, down_0, up_1, down_1, or write h_int with "
                "the solver's own n(block, index), c and c_dag.",
                stacklevel=4,
            )
            return
