"""The loops of `Kernels` on a CPU, compiled by Numba on first use and cached on disk."""

from collections.abc import Sequence
from typing import Any

import numba
import numba.extending
import numpy as np

from ..core.checks import Array
from ..runtime import jit, thread_pool
from . import lanes
from .layout import (
    BASE,
    DEPTH,
    FIRST,
    HIGH,
    LANES,
    LOW,
    SLOT,
    WIDTH,
    Coded,
    Diagonal,
    Flips,
    Rows,
    Runs,
    Slots,
    SweepTables,
    Weighted,
)

# These loops allocate nothing, and counting references to their arrays would halve their speed.
_compiled = jit.compiled(_nrt=False, fastmath={"contract"})
u = numba.uint64  # an unsigned index spares Numba's check for negative ones


@numba.njit(inline="always")
def _row_times_tile(
    pointers: Array, indices: Array, values: Array, row: int, tile: Array, depth: int
) -> Any:
    """Σ_j M[row, j] tile[j], over j < depth."""
    total = lanes.zeros(tile)
    for p in range(np.int64(pointers[u(row)]), np.int64(pointers[u(row + 1)])):
        j = indices[u(p)]
        if j >= depth:
            break
        total = lanes.multiplied(values[u(p)], lanes.load(tile, j * LANES), total)
    return total


@_compiled
def _rows_share(
    share: int, sweep: SweepTables, rows: Rows, diagonal: Diagonal, x: Array, y: Array,
    total: Array, scale: float, shift: complex, keep: float, weight: complex,
) -> None:  # fmt: skip
    pointers, indices, values, tasks, shares, scratch = sweep
    table, row_state, column_state, row_edge, column_edge = diagonal
    offset, length = rows
    block = scratch[share, :LANES]
    tile = scratch[share, LANES:]
    loaded = -1
    zero = lanes.zeros(x)
    for t in range(shares[share], shares[share + 1]):
        first = tasks[t, FIRST]
        width = tasks[t, WIDTH]
        base = tasks[t, BASE]
        depth = tasks[t, DEPTH]
        if first != loaded:  # transpose the rows into the tile, one square block at a time
            loaded = first
            for c in range(0, depth, LANES):
                for lane in range(LANES):
                    row = u(first + min(lane, width - 1))
                    entry = lanes.load_first(x, offset[row] + c, length[row] - c)
                    lanes.store_first(block, lane * LANES, LANES, entry)
                for k in range(LANES):
                    lanes.store_first(tile, (c + k) * LANES, LANES, lanes.load_across(block, k))
        high = tasks[t, HIGH]
        for c in range(tasks[t, LOW], high, LANES):
            for k in range(min(LANES, high - c)):
                entry = _row_times_tile(pointers, indices, values, base + c + k, tile, depth)
                lanes.store_first(block, k * LANES, LANES, entry)
            edge = lanes.load(column_edge, base + c)
            for lane in range(width):
                row = u(first + lane)
                at, count = offset[row] + c, length[row] - c
                if count <= 0:
                    break
                old = lanes.load_first(x, at, count)
                turned = lanes.times_i(old, zero)
                own = lanes.look_up(table, row_state[row] * table.shape[1], column_state, base + c)
                own = lanes.scaled(-row_edge[row], edge, own)
                new = lanes.product(own, old, lanes.load_across(block, lane))
                new = lanes.scaled(-shift.real, old, lanes.scaled(-shift.imag, turned, new))
                new = lanes.scaled(
                    scale, new, lanes.scaled(keep, lanes.load_first(y, at, count), zero)
                )
                added = lanes.scaled(weight.imag, turned, lanes.load_first(total, at, count))
                lanes.store_first(y, at, count, new)
                lanes.store_first(total, at, count, lanes.scaled(weight.real, old, added))


@numba.njit(inline="always")
def _one_column(
    sweep: SweepTables, slots: Slots, task: Array, tile: Array, is_new: bool, x: Array, y: Array,
    inbox: Array, outbox: Array, scale: float,
) -> None:  # fmt: skip
    """A lone flavour has a single column, which would leave all lanes but one empty."""
    first, base, slot, depth = task[FIRST], task[BASE], task[SLOT], task[DEPTH]
    for k in range(depth if is_new else 0):
        source = inbox if slots.borrowed[u(slot + k)] else x
        tile[u(k) // u(LANES), u(k) % u(LANES)] = source[u(slots.offset[u(slot + k)] + first)]
    for k in range(task[LOW], task[HIGH]):
        new, at = 0j, u(slots.offset[u(slot + k)] + first)
        for p in range(
            np.int64(sweep.pointers[u(base + k)]), np.int64(sweep.pointers[u(base + k + 1)])
        ):
            j = sweep.indices[u(p)]
            if j >= depth:
                break
            new += sweep.values[u(p)] * tile[u(j) // u(LANES), u(j) % u(LANES)]
        if slots.borrowed[u(slot + k)]:
            outbox[at] = scale * new
        else:
            y[at] += scale * new


@_compiled
def _columns_share(
    share: int, sweep: SweepTables, slots: Slots, x: Array, y: Array, inbox: Array, outbox: Array,
    scale: float,
) -> None:  # fmt: skip
    pointers, indices, values, tasks, shares, scratch = sweep
    offset, length, borrowed = slots
    tile, loaded = scratch[share], (-1, -1)
    for t in range(shares[share], shares[share + 1]):
        first = tasks[t, FIRST]
        base = tasks[t, BASE]
        slot = tasks[t, SLOT]
        depth = tasks[t, DEPTH]
        if tasks[t, WIDTH] == 1:
            _one_column(
                sweep, slots, tasks[t], tile, (first, slot) != loaded, x, y, inbox, outbox, scale
            )
            loaded = (first, slot)
            continue
        if (first, slot) != loaded:
            loaded = (first, slot)
            for k in range(depth):
                row = u(slot + k)
                source = inbox if borrowed[row] else x
                entry = lanes.load_first(source, offset[row] + first, length[row] - first)
                lanes.store_first(tile, k * LANES, LANES, entry)
        for k in range(tasks[t, LOW], tasks[t, HIGH]):
            row, ahead = u(slot + k), u(slot + min(k + 4, depth - 1))
            at, count = offset[row] + first, length[row] - first
            # Rows lie far apart, so the processor cannot guess what the next tile will need.
            lanes.prefetch(inbox if borrowed[row] else x, at + LANES)
            lanes.prefetch(outbox if borrowed[ahead] else y, offset[ahead] + first)
            new = _row_times_tile(pointers, indices, values, base + k, tile, depth)
            if borrowed[row]:
                lanes.store_first(outbox, at, count, lanes.scaled(scale, new, lanes.zeros(x)))
            else:
                lanes.store_first(
                    y, at, count, lanes.scaled(scale, new, lanes.load_first(y, at, count))
                )


@_compiled
def _flips_share(
    share: int,
    shares: int,
    flips: Flips,
    rows: Rows,
    source: Rows,
    x: Array,
    y: Array,
    scale: float,
) -> None:
    for row in range(share, len(rows.offset), shares):
        at, base = rows.offset[row], flips.row_base[row]
        for m in range(len(flips.tables)):
            signed = flips.row_source[m, row]
            if signed == 0:
                continue
            begin = source.offset[abs(signed) - 1]
            length = source.length[abs(signed) - 1]
            table = flips.tables[m, flips.row_state[row]]
            factor = scale * np.sign(signed)
            for c in range(rows.length[row]):
                other = flips.column_source[u(m), u(base + c)]
                if other != 0 and abs(other) <= length:
                    term = table[u(flips.column_state[u(base + c)])] * x[u(begin + abs(other) - 1)]
                    y[u(at + c)] += term * (factor if other > 0 else -factor)


def sweep_rows(sweep: SweepTables, *arguments: Any) -> None:
    thread_pool.each(lambda k: _rows_share(k, sweep, *arguments), range(len(sweep.scratch)))


def sweep_columns(sweep: SweepTables, *arguments: Any) -> None:
    thread_pool.each(lambda k: _columns_share(k, sweep, *arguments), range(len(sweep.scratch)))


def add_flips(threads: int, *arguments: Any) -> None:
    thread_pool.each(lambda k: _flips_share(k, threads, *arguments), range(threads))


@_compiled
def move_runs(runs: Runs, spread: Array, packed: Array, back: bool) -> None:
    starts, ends = runs
    for k in range(len(starts)):
        shift, end = starts[k] - ends[k], ends[k + 1]
        lanes.prefetch(spread, starts[min(k + 4, len(starts) - 1)])
        for i in range(ends[k], end, LANES):
            entry = lanes.load_first(spread, i + shift, end - i)
            if back:
                entry = lanes.scaled(1.0, lanes.load_first(packed, i, end - i), entry)
                lanes.store_first(spread, i + shift, end - i, entry)
            else:
                lanes.store_first(packed, i, end - i, entry)


@_compiled
def _gather_share(share: int, matrix: Coded, values: Array, x: Array, y: Array) -> None:
    pointers, entries, shares = matrix
    for row in range(shares[share], shares[share + 1]):
        y[u(row)] = lanes.coded_dot(values, x, entries, pointers[u(row)], pointers[u(row + 1)])


def gather_rows(matrix: Coded, *arguments: Any) -> None:
    thread_pool.each(lambda k: _gather_share(k, matrix, *arguments), range(len(matrix.shares) - 1))


@jit.compiled(_nrt=False, fastmath=True)
def _pairs_band(band: Weighted, values: Array, x: Array, y: Array) -> None:
    pointers, columns, codes, weights = band
    for row in range(len(pointers) - 1):
        total = 0 * x[0]
        for k in range(u(pointers[u(row)]), u(pointers[u(row + 1)])):
            one, two = values[codes[k], 0], values[codes[k], 1]
            total += (_times(one, weights[k, 0]) + _times(two, weights[k, 1])) * x[columns[k]]
        y[u(row)] = total


def gather_pairs(bands: Sequence[Weighted], values: Array, x: Array, y: Array) -> None:
    starts = np.cumsum([0, *(len(band.pointers) - 1 for band in bands)])
    thread_pool.each(lambda k: _pairs_band(bands[k], values, x, y[starts[k] :]), range(len(bands)))


def _times(value: Any, weight: Any) -> Any:
    return value * weight


@numba.extending.overload(_times, jit_options={"fastmath": True})
def _times_compiled(value: Any, weight: Any) -> Any:
    """Numba would make a real weight complex, and then multiply by its zero too."""

    def by_parts(value: Any, weight: Any) -> Any:
        return complex(value.real * weight, value.imag * weight)

    is_mixed = isinstance(value, numba.types.Complex) and isinstance(weight, numba.types.Float)
    return by_parts if is_mixed else _times
