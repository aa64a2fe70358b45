"""Cutting a staircase into tasks for threads, and its columns into panels for ranks."""

from collections.abc import Callable

import attrs
import numpy as np
import scipy.sparse as sp

from ...checks import Array
from ...numerics.krylov import Vector
from ...parallel import Team
from ...propagators.base import Kernels
from ...propagators.layout import BASE, DEPTH, HIGH, LANES, LOW, Rows, Sweep

_PANEL = 2**23  # amplitudes of a rank's panel. Every round makes the ranks wait for each other


def _counting(counts: Array) -> Array:
    """0 to counts[0] − 1, then 0 to counts[1] − 1, and so on."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _work(pointers: Array, base: Array, low: Array, high: Array) -> Array:
    """An estimate: a row's entries, and the loading and storing around them."""
    return 0.6 * (pointers[base + high] - pointers[base + low]) + 14 * (high - low)


class _Matrix:
    """A sparse matrix where the kernels can read it, shared by all its sweeps."""

    def __init__(self, matrix: sp.csr_array, kernels: Kernels, threads: int, depth: int) -> None:
        self.pointers, self.kernels, self.threads = matrix.indptr, kernels, threads
        arrays = (
            matrix.indptr.astype(np.int32, copy=False),
            matrix.indices.astype(np.int32, copy=False),
        )
        self.placed = [kernels.place(array) for array in (*arrays, matrix.data)]
        self.scratch = kernels.scratch(threads, depth)

    def sweep(self, tiles: Array) -> Sweep:
        """From tiles with the columns FIRST to DEPTH."""
        longest = self.kernels.longest_task
        pieces = -(-tiles[:, DEPTH] // longest)
        low, tiles = longest * _counting(pieces), np.repeat(tiles, pieces, axis=0)
        tasks = np.column_stack([tiles, low, np.minimum(low + longest, tiles[:, DEPTH])])
        work = _work(self.pointers, tasks[:, BASE], tasks[:, LOW], tasks[:, HIGH])
        shares = np.searchsorted(
            np.cumsum(work) - work / 2, np.linspace(0, work.sum(), self.threads + 1)
        )
        place = self.kernels.place
        pointers, indices, values = self.placed
        return Sweep(
            pointers, indices, values, place(tasks.astype(np.int64)), place(shares), self.scratch
        )


def row_sweep(
    matrix: sp.csr_array, base: Array, length: Array, kernels: Kernels, threads: int
) -> Sweep:
    """Tiles of consecutive rows of one class. `base` is each row's first column."""
    starts = np.flatnonzero(np.diff(base, prepend=-1))
    sizes = np.diff(starts, append=len(base))
    counts = -(-sizes // LANES)
    first = np.repeat(starts, counts) + LANES * _counting(counts)
    width = np.minimum(LANES, np.repeat(starts + sizes, counts) - first)
    tiles = np.column_stack([first, width, base[first], 0 * first, length[first]])
    return _Matrix(matrix, kernels, threads, length.max(initial=0)).sweep(tiles)


@attrs.frozen(eq=False)
class _Round:
    """One exchange: the runs that this rank sends and keeps, and the panel that it works on."""

    leaving: tuple[Vector, Vector]
    staying: tuple[Vector, Vector]
    sent: Array
    received: Array
    size: int  # of the panel: what is received, and then what stays
    rows: Rows
    sweep: Sweep


class ColumnSweep:
    """y ← y + scale M x along the columns.

    A column crosses all ranks. So in each round every rank collects one panel of columns from
    the others, applies M, and sends the result back. No rank holds more than a panel extra.
    """

    def __init__(
        self,
        matrix: sp.csr_array,
        starts: Array,
        lengths: Array,
        owner: Array,
        team: Team,
        kernels: Kernels,
        threads: int,
    ) -> None:
        self._kernels, self._team = kernels, team
        longest = lengths[starts[:-1]]
        counts = -(-longest // LANES)
        group, first = np.repeat(np.arange(len(longest)), counts), LANES * _counting(counts)
        # Lengths fall within a class, so the rows that reach a column are its first rows.
        span = longest.max(initial=0) + 1
        keys = np.repeat(np.arange(len(longest)), np.diff(starts)) * span - lengths
        depth = np.searchsorted(keys, group * span - first) - starts[group]
        width = np.minimum(LANES, longest[group] - first)
        tiles = np.column_stack([first, width, starts[group], starts[group], depth])
        placed = _Matrix(matrix, kernels, threads, depth.max(initial=0))
        if team.size == 1:
            self._whole = placed.sweep(tiles)
            return
        work = _work(matrix.indptr, starts[group], 0 * depth, depth)
        size = max(_PANEL, LANES * depth.max(initial=1))
        panels = team.size * int(np.ceil(LANES * depth.sum() / size / team.size))
        cuts = np.searchsorted(np.cumsum(work) - work / 2, np.linspace(0, work.sum(), panels + 1))
        mine = np.where(owner == team.rank, lengths, 0)
        offset = np.cumsum(mine) - mine
        self._rounds = [
            self._round(
                np.split(tiles, cuts[k : k + team.size + 1])[1:-1], lengths, owner, offset, placed
            )
            for k in range(0, panels, team.size)
        ]
        most = max((max(r.sent.sum(), r.size) for r in self._rounds), default=0)
        self._buffers = [kernels.space.xp.zeros(most, complex) for _ in range(2)]

    def _round(
        self, panels: list[Array], lengths: Array, owner: Array, offset: Array, matrix: _Matrix
    ) -> _Round:
        team, place = self._team, self._kernels.place
        starts, counts = [], []
        # The first panel is the hardest, so it goes to the rank with the shortest rows.
        for rank, tiles in enumerate(reversed(panels)):
            # A panel has one span of columns in each class that it touches.
            begins = np.flatnonzero(np.diff(tiles[:, BASE], prepend=-1))
            spans = np.diff(begins, append=len(tiles))
            first, _, base, _, depth = tiles[begins].T
            row = np.repeat(base, depth) + _counting(depth)
            column = np.repeat(first, depth)
            count = np.minimum(lengths[row] - column, np.repeat(LANES * spans, depth))
            held = owner[row] == team.rank
            starts.append((offset[row] + column)[held])
            counts.append(count[held])
            if rank == team.rank:
                arrival = np.argsort(np.where(held, team.size, owner[row]), kind="stable")
                at = np.empty_like(count)
                at[arrival] = np.cumsum(count[arrival]) - count[arrival]
                received = np.bincount(owner[row], count * ~held, team.size).astype(int)
                rows = Rows(place(at - column), place(count + column))
                slots = np.repeat(np.cumsum(depth) - depth, spans)
                sweep = matrix.sweep(np.column_stack([tiles[:, :3], slots, tiles[:, DEPTH]]))

        def runs(starts: Array, counts: Array, first: int) -> tuple[Vector, Vector]:
            return place(starts), place(first + np.r_[0, np.cumsum(counts)])

        own, size = team.rank, int(received.sum() + counts[team.rank].sum())
        staying = runs(starts[own], counts[own], received.sum())
        starts[own], counts[own] = starts[own][:0], counts[own][:0]
        leaving = runs(np.concatenate(starts), np.concatenate(counts), 0)
        sent = np.array([count.sum() for count in counts])
        return _Round(leaving, staying, sent, received, size, rows, sweep)

    def __call__(
        self, rows: Rows, x: Vector, y: Vector, scale: float, first: Callable[[], None]
    ) -> None:
        """`first` writes y. It runs beside the first panel, which evens out the ranks' loads."""
        kernels = self._kernels
        if self._team.size == 1 or not self._rounds:
            first()
            if self._team.size == 1:
                kernels.sweep_columns(self._whole, rows, x, y, scale, 1.0)
            return
        outbox, inbox = self._buffers
        for step in self._rounds:
            kernels.move_runs(*step.leaving, x, outbox, False)
            kernels.exchange(outbox, step.sent, inbox, step.received)
            kernels.move_runs(*step.staying, x, inbox, False)
            kernels.sweep_columns(step.sweep, step.rows, inbox, outbox, scale, 0.0)
            if step is self._rounds[0]:
                first()
            kernels.move_runs(*step.staying, y, outbox, True)
            kernels.exchange(outbox, step.received, inbox, step.sent)
            kernels.move_runs(*step.leaving, y, inbox, True)
