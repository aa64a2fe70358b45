"""The compiled loop that writes out one block of the lattice's sparse generator."""

from ....core.checks import Array
from ....propagators.layout import QUAD
from ....runtime import jit


@jit.compiled(_nrt=False)
def write_block(
    sector: tuple[Array, Array, Array],
    block: tuple[int, int],
    others: tuple[Array, Array, Array],
    sources: tuple[Array, Array, Array],
    rows: tuple[int, int],
    pointers: Array,
    entries: Array,
) -> None:
    """Fill `pointers` from their first on, for these `rows`. And `entries`, unless that is empty.

    The `block` has a start and a size, and is the leading part of the `sector`. The `others` are
    the blocks that feed it, with their falling sizes, starts and codes. The `sources` have columns
    and signs for each row, and a code. Adding 1 to a code changes its sign.
    """
    own_pointers, columns, codes = sector
    start, size = block
    sizes, starts, turns = others
    fed_from, signs, feeds = sources
    at, write = pointers[0], len(entries) > 0
    for row in range(rows[0], rows[1]):
        for k in range(own_pointers[row], own_pointers[row + 1]):
            if columns[k] >= size:
                break
            if write:
                entries[at, 0], entries[at, 1] = start + columns[k], codes[k]
            at += 1
        for k in range(len(sizes)):
            if sizes[k] <= row:
                break
            if starts[k] != start:
                if write:
                    entries[at, 0], entries[at, 1] = starts[k] + row, turns[k]
                at += 1
        for k in range(len(feeds)):
            if signs[k, row] != 0:
                if write:
                    entries[at, 0], entries[at, 1] = (
                        fed_from[k, row],
                        feeds[k] + (signs[k, row] < 0),
                    )
                at += 1
        at += -at % QUAD
        pointers[row - rows[0] + 1] = at
