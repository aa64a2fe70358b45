"""The generator of the two halves on a staircase, cut into tasks for threads and ranks."""

import copy

import attrs
import numpy as np
import scipy.sparse as sp

from ...core.checks import Array
from ...numerics.krylov import Vector
from ...propagators.kernels import Kernels
from ...propagators.layout import (
    BASE,
    DEPTH,
    FIRST,
    HIGH,
    LANES,
    LOW,
    SLOT,
    Runs,
    Slots,
    SweepTables,
)
from ...runtime.parallel import Communicator
from .half import Side
from .shape import Shape

# The cost of loading and storing LANES amplitudes, in units of one matrix entry. Rows cost more,
# since they are transposed, and take the impurity's terms too.
_ROW_WORK, _COLUMN_WORK = 45.0, 14.0


def starts_of(counts: Array) -> Array:
    """Where each run begins, if runs of these lengths lie end to end."""
    return np.cumsum(counts) - counts


def _counting(counts: Array) -> Array:
    """0 to counts[0] − 1, then 0 to counts[1] − 1, and so on."""
    return np.arange(counts.sum()) - np.repeat(starts_of(counts), counts)


def runs(kernels: Kernels, starts: Array, counts: Array) -> Runs:
    return Runs(kernels.place(starts), kernels.place(np.r_[0, np.cumsum(counts)]))


class SideMatrix:
    """The generator of one side, where the kernels can read it."""

    def __init__(self, side: Side, matrix: sp.csr_array, kernels: Kernels, threads: int) -> None:
        self._kernels = kernels
        self._threads = threads
        self._pointers = matrix.indptr
        pointers, indices = (
            x.astype(np.int32, copy=False) for x in (matrix.indptr, matrix.indices)
        )
        self._placed = [kernels.place(array) for array in (pointers, indices, matrix.data)]
        # An entry acts on the fibres that reach both its row and its column.
        later = np.zeros(len(side.occupation), np.int64)
        for start, end in zip(side.starts[:-1], side.starts[1:], strict=True):
            row = np.repeat(
                np.arange(end - start, dtype=np.int32), np.diff(pointers[start : end + 1])
            )
            np.maximum(row, indices[pointers[start] : pointers[end]], out=row)
            later[start:end] = np.bincount(row, minlength=end - start)
        self._entries = np.r_[0, np.cumsum(later)]

    def entries(self, tiles: Array) -> Array:
        """How many act on each tile."""
        return self._entries[tiles[:, BASE] + tiles[:, DEPTH]] - self._entries[tiles[:, BASE]]

    def sweep(self, tiles: Array, overhead: float) -> SweepTables:
        """From tiles with the columns FIRST to DEPTH, and the work on each output beside M."""
        place, longest = self._kernels.place, self._kernels.longest_task
        pieces = -(-tiles[:, DEPTH] // longest)
        ends = tiles[:, BASE] + tiles[:, DEPTH]
        acting = self.entries(tiles) / np.maximum(
            self._pointers[ends] - self._pointers[tiles[:, BASE]], 1
        )
        low = longest * _counting(pieces)
        tiles = np.repeat(tiles, pieces, axis=0)
        tasks = np.column_stack([tiles, low, np.minimum(low + longest, tiles[:, DEPTH])])
        first, last = (self._pointers[tasks[:, BASE] + tasks[:, k]] for k in (LOW, HIGH))
        work = np.repeat(acting, pieces) * (last - first) + overhead * (tasks[:, HIGH] - low)
        shares = np.searchsorted(
            np.cumsum(work) - work / 2, np.linspace(0, work.sum(), self._threads + 1)
        )
        scratch = self._kernels.scratch(self._threads, int(tiles[:, DEPTH].max(initial=0)))
        pointers, indices, values = self._placed
        return SweepTables(
            pointers, indices, values, place(tasks.astype(np.int64)), place(shares), scratch
        )


def in_single(sweep: SweepTables) -> SweepTables:
    """For vectors of single precision, on the host. The two share their scratch."""
    scratch = sweep.scratch.view(np.complex64).reshape(len(sweep.scratch), -1, LANES)
    return sweep._replace(values=sweep.values.astype(np.complex64), scratch=scratch)


def row_sweep(matrix: SideMatrix, base: Array, length: Array) -> tuple[SweepTables, float]:
    """Tiles of consecutive rows of one class, and their work. `base` is each row's first column."""
    starts = np.flatnonzero(np.diff(base, prepend=-1))
    sizes = np.diff(starts, append=len(base))
    counts = -(-sizes // LANES)
    first = np.repeat(starts, counts) + LANES * _counting(counts)
    width = np.minimum(LANES, np.repeat(starts + sizes, counts) - first)
    tiles = np.column_stack([first, width, base[first], 0 * first, length[first]])
    padded = LANES * -(-tiles[:, DEPTH] // LANES)
    work = matrix.entries(tiles).sum() + _ROW_WORK * padded.sum()
    return matrix.sweep(tiles, _ROW_WORK), float(work)


def _column_tiles(shape: Shape) -> Array:
    """Tiles of consecutive columns of one class."""
    starts, lengths = shape.left.starts, shape.lengths
    longest = lengths[starts[:-1]]
    counts = -(-longest // LANES)
    group = np.repeat(np.arange(len(longest)), counts)
    first = LANES * _counting(counts)
    # Lengths fall within a class, so the rows that reach a column are its first rows.
    span = longest.max(initial=0) + 1
    depth = np.searchsorted(shape.left.group * span - lengths, group * span - first) - starts[group]
    width = np.minimum(LANES, longest[group] - first)
    return np.column_stack([first, width, starts[group], starts[group], depth])


def _workers(shape: Shape, tiles: Array, work: Array, row_work: Array) -> Array:
    """The rank for each tile of columns, such that all ranks end with the same work.

    A cheap column reaches far down, so it goes to a rank that holds the low rows. Then most of a
    column is already on the rank that sweeps it.
    """
    group = shape.left.group[tiles[:, BASE]]
    cost = shape.right.cost[shape.right.starts[group] + tiles[:, FIRST]]
    order = np.argsort(cost, kind="stable")[::-1]
    room = np.maximum((row_work.sum() + work.sum()) / len(row_work) - row_work, 1e-9)
    cuts = np.cumsum(room)[:-1] * work.sum() / room.sum()
    workers = np.empty(len(tiles), int)
    workers[order] = np.searchsorted(cuts, np.cumsum(work[order]) - work[order] / 2)
    return workers


@attrs.frozen(eq=False)
class _Panel:
    """The columns that one rank sweeps, as a run of `count` from `column` on in each `row`."""

    tiles: Array
    row: Array
    column: Array
    count: Array

    @classmethod
    def of(cls, tiles: Array, lengths: Array) -> "_Panel":
        """The tiles of each class are adjacent, so they share one list of rows."""
        begins = np.flatnonzero(np.diff(tiles[:, BASE], prepend=-1))
        spans = np.diff(begins, append=len(tiles))
        first, base, depth = (tiles[begins, k] for k in (FIRST, BASE, DEPTH))
        row = np.repeat(base, depth) + _counting(depth)
        column = np.repeat(first, depth)
        count = np.minimum(lengths[row] - column, np.repeat(LANES * spans, depth))
        tiles = tiles.copy()
        tiles[:, SLOT] = np.repeat(starts_of(depth), spans)
        return cls(tiles, row, column, count)


class ColumnSweep:
    """y ← y + scale M x along the columns, of which some cross several ranks.

    Each column is swept by one rank. It borrows the parts that other ranks hold before the sweep,
    and returns their results after it.
    """

    def __init__(
        self,
        matrix: SideMatrix,
        shape: Shape,
        owner: Array,
        row_work: float,
        communicator: Communicator,
        kernels: Kernels,
    ) -> None:
        self._kernels, self._alone = kernels, communicator.size == 1
        tiles = _column_tiles(shape)
        work = matrix.entries(tiles) + _COLUMN_WORK * tiles[:, DEPTH]
        workers = _workers(shape, tiles, work, np.array(communicator.gather(row_work)))
        held = np.where(owner == communicator.rank, shape.lengths, 0)
        offset = starts_of(held)
        starts, counts = [], []
        for rank in range(communicator.size):
            panel = _Panel.of(tiles[workers == rank], shape.lengths)
            lent = (owner[panel.row] == communicator.rank) & (rank != communicator.rank)
            starts.append((offset[panel.row] + panel.column)[lent])
            counts.append(panel.count[lent])
            if rank == communicator.rank:
                own = panel
        self._lent = runs(kernels, np.concatenate(starts), np.concatenate(counts))
        self._sent = np.array([count.sum() for count in counts])

        source = owner[own.row]
        borrowed = source != communicator.rank
        self._received = np.bincount(source, own.count * borrowed, communicator.size).astype(int)
        arrival = np.flatnonzero(borrowed)[np.argsort(source[borrowed], kind="stable")]
        at = offset[own.row]
        at[arrival] = starts_of(own.count[arrival]) - own.column[arrival]
        self._slots = Slots(
            *map(kernels.place, (at, own.column + own.count, borrowed.astype(np.int32)))
        )
        self.sweep = matrix.sweep(own.tiles, _COLUMN_WORK)
        size = max(self._sent.sum(), self._received.sum())
        self._outbox, self._inbox = (kernels.space.xp.zeros(size, complex) for _ in range(2))

    def in_single(self) -> "ColumnSweep":
        single = copy.copy(self)
        single.sweep = in_single(self.sweep)
        single._outbox, single._inbox = (x.view(np.complex64) for x in (self._outbox, self._inbox))
        return single

    def borrow(self, x: Vector) -> None:
        if not self._alone:
            self._kernels.move_runs(self._lent, x, self._outbox, False)
            self._kernels.exchange(self._outbox, self._sent, self._inbox, self._received)

    def add(self, x: Vector, y: Vector, scale: float) -> None:
        """After `borrow`. The ranks wait for each other only at the end."""
        kernels, inbox, outbox = self._kernels, self._inbox, self._outbox
        kernels.sweep_columns(self.sweep, self._slots, x, y, inbox, outbox, scale)
        if not self._alone:
            kernels.exchange(outbox, self._received, inbox, self._sent)
            kernels.move_runs(self._lent, y, inbox, True)
