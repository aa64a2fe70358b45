"""The hot loops on a CPU, compiled by Numba on first use and cached on disk."""

from typing import Any

import numba
import numpy as np

from ..checks import Array
from . import lanes
from .layout import BASE, DEPTH, FIRST, HIGH, LANES, LOW, SLOT, WIDTH, Diagonal, Flips, Rows, Sweep

BLOCK = 32  # outputs that are computed before they are written out
_OPTIONS: dict[str, Any] = {"cache": True, "nogil": True, "fastmath": {"contract"}}
_compiled = numba.njit(**_OPTIONS)
_threaded = numba.njit(parallel=True, **_OPTIONS)
u = numba.uint64  # an unsigned index spares Numba's check for negative ones


@numba.njit(inline="always")
def _products(sweep: Sweep, tile: Array, depth: int, first: int, count: int, out: Array) -> None:
    """out[k] = Σ_j M[first + k, j] tile[j], over j < depth."""
    pointers, indices, values = sweep.pointers, sweep.indices, sweep.values
    for k in range(count):
        real, imaginary = lanes.zeros(), lanes.zeros()
        for p in range(pointers[u(first + k)], pointers[u(first + k + 1)]):
            j = indices[u(p)]
            if j >= depth:
                break
            value = values[u(p)]
            real = lanes.add_scaled(real, value.real, tile, j)
            imaginary = lanes.add_scaled(imaginary, value.imag, tile, j)
        lanes.store(out, k, real, imaginary)


@_compiled
def _rows_share(
    share: int, sweep: Sweep, rows: Rows, diagonal: Diagonal, x: Array, y: Array, total: Array,
    scale: float, shift: complex, keep: float, weight: complex,
) -> None:  # fmt: skip
    tile, out, loaded = sweep.scratch[share, BLOCK:], sweep.scratch[share, :BLOCK], -1
    table, column_state, column_edge = diagonal.table, diagonal.column_state, diagonal.column_edge
    for t in range(sweep.shares[share], sweep.shares[share + 1]):
        task = sweep.tasks[t]
        first, base, depth = task[FIRST], task[BASE], task[DEPTH]
        if first != loaded:
            loaded = first
            for start in range(0, depth, 4 * BLOCK):
                stop = min(start + 4 * BLOCK, depth)
                for lane in range(LANES):
                    inside = lane < task[WIDTH]
                    at = rows.offset[first + lane] if inside else 0
                    end = max(min(rows.length[first + lane], stop), start) if inside else start
                    for c in range(start, end):
                        tile[u(c), u(lane)] = x[u(at + c)]
                    for c in range(end, stop):
                        tile[u(c), u(lane)] = 0
        for start in range(task[LOW], task[HIGH], BLOCK):
            stop = min(start + BLOCK, task[HIGH])
            _products(sweep, tile, depth, base + start, stop - start, out)
            for lane in range(task[WIDTH]):
                row = u(first + lane)
                at, state, edge = rows.offset[row], diagonal.row_state[row], diagonal.row_edge[row]
                for c in range(start, min(stop, rows.length[row])):
                    i, column = u(at + c), u(base + c)
                    own, old, amplitude = table[u(state), u(column_state[column])], y[i], x[i]
                    own = complex(own.real - edge * column_edge[column], own.imag) - shift
                    new = out[u(c - start), u(lane)] + own * amplitude
                    y[i] = complex(
                        scale * new.real + keep * old.real, scale * new.imag + keep * old.imag
                    )
                    total[i] += weight * amplitude


@_compiled
def _columns_share(share: int, sweep: Sweep, rows: Rows, x: Array, y: Array, scale: float) -> None:
    tile, out = sweep.scratch[share, BLOCK:], sweep.scratch[share, :BLOCK]
    offset, length = rows.offset, rows.length
    loaded = (-1, -1)
    for t in range(sweep.shares[share], sweep.shares[share + 1]):
        task = sweep.tasks[t]
        first, slot, depth = task[FIRST], task[SLOT], task[DEPTH]
        if (first, slot) != loaded:
            loaded = (first, slot)
            for k in range(depth):
                at, width = offset[u(slot + k)] + first, length[u(slot + k)] - first
                for lane in range(LANES):
                    tile[u(k), u(lane)] = x[u(at + lane)] if lane < width else 0j
        for start in range(task[LOW], task[HIGH], BLOCK):
            count = min(BLOCK, task[HIGH] - start)
            _products(sweep, tile, depth, task[BASE] + start, count, out)
            for k in range(count):
                row = u(slot + start + k)
                at = offset[row] + first
                for lane in range(min(LANES, length[row] - first)):
                    new = out[u(k), u(lane)]
                    y[u(at + lane)] += complex(scale * new.real, scale * new.imag)


@_compiled
def _flips_share(
    share: int, shares: int, flips: Flips, rows: Rows, source: Rows, x: Array, y: Array, scale: float
) -> None:
    for row in range(share, len(rows.offset), shares):
        at, base = rows.offset[row], flips.row_base[row]
        for m in range(len(flips.tables)):
            signed = flips.row_source[m, row]
            if signed == 0:
                continue
            begin, length = source.offset[abs(signed) - 1], source.length[abs(signed) - 1]
            table, factor = flips.tables[m, flips.row_state[row]], scale * np.sign(signed)
            for c in range(rows.length[row]):
                other = flips.column_source[u(m), u(base + c)]
                if other != 0 and abs(other) <= length:
                    term = table[u(flips.column_state[u(base + c)])] * x[u(begin + abs(other) - 1)]
                    y[u(at + c)] += term * (factor if other > 0 else -factor)


@_threaded
def _rows_threads(
    sweep: Sweep, rows: Rows, diagonal: Diagonal, x: Array, y: Array, total: Array,
    scale: float, shift: complex, keep: float, weight: complex,
) -> None:  # fmt: skip
    for share in numba.prange(len(sweep.scratch)):
        _rows_share(np.int64(share), sweep, rows, diagonal, x, y, total, scale, shift, keep, weight)


@_threaded
def _columns_threads(sweep: Sweep, rows: Rows, x: Array, y: Array, scale: float) -> None:
    for share in numba.prange(len(sweep.scratch)):
        _columns_share(np.int64(share), sweep, rows, x, y, scale)


@_threaded
def _flips_threads(
    shares: int, flips: Flips, rows: Rows, source: Rows, x: Array, y: Array, scale: float
) -> None:
    for share in numba.prange(shares):
        _flips_share(np.int64(share), shares, flips, rows, source, x, y, scale)


def sweep_rows(sweep: Sweep, *arguments: Any) -> None:
    """y ← scale (x Mᵀ + (diagonal − shift) ∘ x) + keep y, and total ← total + weight x."""
    if len(sweep.scratch) == 1:
        _rows_share(0, sweep, *arguments)
    else:
        _rows_threads(sweep, *arguments)


def sweep_columns(sweep: Sweep, *arguments: Any) -> None:
    """y ← y + scale M x."""
    if len(sweep.scratch) == 1:
        _columns_share(0, sweep, *arguments)
    else:
        _columns_threads(sweep, *arguments)


def add_flips(threads: int, *arguments: Any) -> None:
    """y ← y + scale flips(x), where x may have other rows than y."""
    if threads == 1:
        _flips_share(0, 1, *arguments)
    else:
        _flips_threads(threads, *arguments)


@_compiled
def move_runs(starts: Array, ends: Array, spread: Array, packed: Array, back: bool) -> None:
    """Copy runs of `spread` end to end into `packed`, or with `back`, add them from there.

    Run k begins at `starts[k]` in `spread`, and spans `ends[k]` to `ends[k + 1]` in `packed`.
    """
    for k in range(len(starts)):
        shift = starts[k] - ends[k]
        if back:
            for i in range(ends[k], ends[k + 1]):
                spread[u(i + shift)] += packed[u(i)]
        else:
            for i in range(ends[k], ends[k + 1]):
                packed[u(i)] = spread[u(i + shift)]


def use_threads(threads: int) -> int:
    """Set the threads of the kernels, and return how many there are."""
    threads = min(threads, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    if threads > 1:
        numba.set_num_threads(threads)
    return threads
