"""The compiled loop that writes out one half's sparse generator."""

from ...core.checks import Array
from ...runtime import jit


@jit.compiled(_nrt=False)
def assemble(
    states: tuple[Array, Array, Array],
    links: tuple[Array, Array, Array, Array, Array],
    lookup: tuple[Array, Array, Array],
    terms: tuple[Array, Array, Array, Array, Array, Array],
    row_buffers: tuple[Array, Array],
    pointers: Array,
    indices: Array,
    values: Array,
) -> None:
    """Fill `pointers`, and `indices` and `values` too unless they are empty.

    The `row_buffers` hold one row's columns and entries.
    """
    occupation, impurity, index = states
    parent, child, mode, sign, parity = links
    up, down, by_child = lookup
    A, masks, absorb, emit, markov_masks, markov = terms
    at, write = 0, len(values) > 0
    columns, entries = row_buffers
    for row in range(len(occupation)):
        s, i = occupation[row], impurity[row]
        columns[0], entries[0], n = row, markov[0, i], 1
        for m in range(1, len(markov)):
            columns[n], entries[n] = index[s, i ^ markov_masks[m]], markov[m, i]
            n += 1
        for link in range(up[s], up[s + 1]):  # the impurity absorbs a mode
            k = mode[link]
            for m in range(masks.shape[1]):
                columns[n] = index[child[link], i ^ masks[k, m]]
                entries[n] = sign[link] * parity[s] * absorb[k, m, i]
                n += 1
        for place in range(down[s], down[s + 1]):
            link = by_child[place]
            k, p = mode[link], parent[link]
            for m in range(masks.shape[1]):  # the impurity emits a mode
                columns[n] = index[p, i ^ masks[k, m]]
                entries[n] = sign[link] * parity[p] * emit[k, m, i]
                n += 1
            entries[0] += A[k, k]
            for other in range(up[p], up[p + 1]):  # α†Aα moves a particle
                if other != link and A[k, mode[other]] != 0:
                    columns[n] = index[child[other], i]
                    entries[n] = sign[link] * sign[other] * A[k, mode[other]]
                    n += 1
        for j in range(n):
            if columns[j] >= 0 and entries[j] != 0:
                if write:
                    indices[at], values[at] = columns[j], entries[j]
                at += 1
        pointers[row + 1] = at
