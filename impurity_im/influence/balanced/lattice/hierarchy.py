"""The amplitudes that one cut keeps of ρ and of the probes, and the pattern of their generator.

A probe of weight w keeps the occupations n with w p(n) ≥ cut, so most probes are small. Each is the
leading part of one list of states. See docs/theory/lattice-quench.md, Eq. (5).
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from ....channels.operators import n, sparse_matrix
from ....channels.superspace import flavour_order, superspace, superspace_bytes
from ....core.checks import Array
from ....numerics import runge_kutta
from ....numerics.krylov import Vector
from ....propagators.kernels import Kernels
from ....propagators.layout import AHEAD, Coded
from ....runtime import thread_pool
from ..half import Half, Side
from ..modes import COST_UNIT, cost_of
from ..occupations import count_amplitudes, count_occupations, histogram
from .parameters import RUN
from .table import ValueTable

_LEAST_SHARE = 100_000  # entries, for a thread
_NONE = np.zeros(0, np.int64)


def probe_costs(table: ValueTable, cut: float) -> Array:
    """As (kinds, sets, probes)."""
    weights = np.array([np.outer(table.strengths, x.weights) for x in table.compression.probes])
    if table.problem.is_free:  # each has one filled mode at most, which is exact
        return np.full(weights.shape, cost_of(cut) // 2)
    return cost_of(weights.clip(min(table.compression.least_weight * cut, 1), 1))


def size_of_run(table: ValueTable, cut: float) -> tuple[int, float]:
    """The amplitudes and the bytes for each rank, counted without listing them."""
    problem, budget = table.problem, int(cost_of(cut))
    flavours, ranks = problem.flavours, problem.communicator.size
    by_kind = [histogram(x, budget) for x in table.modes]

    @functools.cache
    def count(flavour: int, most: int) -> float:
        own = [{q: row[: most + 1] for q, row in by_kind[k].items()} for k in table.kind_of]
        return count_amplitudes(own, problem.lattice, [int(a == flavour) for a in range(flavours)])

    each = zip(problem.kinds, probe_costs(table, cut), strict=True)
    probes = [count(a, budget - x) for a, costs in each for x in costs.ravel().tolist()]
    total, occupations = (
        count(-1, budget) + sum(probes),
        count_occupations([by_kind[k] for k in table.kind_of]),
    )
    vectors = runge_kutta.VECTORS + RUN.most_slow + 2
    needed = total * (RUN.row_bytes[0] / ranks + 16 * vectors) + superspace_bytes(flavours)
    needed += RUN.row_bytes[1] * count(-1, budget)
    needed += occupations * (RUN.occupation_bytes[0] + RUN.occupation_bytes[1] * 4**flavours)
    return int(total), needed


class Hierarchy:
    """A vector holds ρ, then each probe by kind and set, and then `extra` numbers.

    Each rank has whole vectors, and a band of the matrix's rows. An occupation of weight w is
    damped at the rate `absorption` × cut / w. All that is read of a vector is at the `positions`.
    """

    def __init__(
        self, table: ValueTable, cut: float, absorption: float, extra: int, kernels: Kernels
    ) -> None:
        self.table, self.cut, self.kernels = table, cut, kernels
        problem, xp, budget = table.problem, kernels.space.xp, int(cost_of(cut))
        half, unit = table.half(table.modes, budget), np.eye(problem.flavours, dtype=int)
        self._costs = probe_costs(table, cut)
        even = _side(table, half, 0 * unit[0], budget)
        odd = [
            _side(table, half, unit[a], budget - costs.min())
            for a, costs in zip(problem.kinds, self._costs, strict=True)
        ]
        sizes = [
            np.searchsorted(x.cost, budget - y, "right")
            for x, y in zip(odd, self._costs, strict=True)
        ]
        self._sizes = np.r_[len(even.cost), np.ravel(sizes)]
        self._starts = np.r_[0, np.cumsum(self._sizes)]
        self.amplitudes = int(self._starts[-1])
        self.size, ranks = self.amplitudes + extra, problem.communicator
        self._bounds = np.arange(ranks.size + 1) * self.amplitudes // ranks.size
        self._band = slice(*self._bounds[ranks.rank :][:2].tolist())
        numbered = table.numbered(half)
        sectors = [_coded(x.assembled(numbered)) for x in (even, *odd)]
        self._matrix = self._written(even, odd, sectors)
        diagonal, weights = self._diagonal(even, odd, absorption)
        self._own_diagonal = xp.asarray(diagonal[self._band])
        self.weights = xp.asarray(np.r_[np.sqrt(weights), np.ones(extra)])  # of an error in each
        self._find_readings(even, odd, sectors[0])

    def _probes(self) -> Iterator[tuple[int, tuple[int, ...]]]:
        """The number of each probe's block, and its kind, set and place within that."""
        return enumerate(np.ndindex(self._costs.shape), 1)

    def _diagonal(self, even: Side, odd: list[Side], absorption: float) -> tuple[Array, Array]:
        table, kept = self.table, even.half.occupations
        kinds = table.kind_of[flavour_order(table.problem.flavours)]
        own = [np.diagonal(table.modes[k].A) for k in kinds]
        decay = np.zeros(len(kept.cost), complex)
        np.add.at(decay, kept.child, np.concatenate([np.r_[x, x.conj()] for x in own])[kept.mode])
        weights = [np.exp(-COST_UNIT * even.cost)]
        parts = [decay[even.occupation] - absorption * self.cut * (1 / weights[0] - 1)]
        for block, (kind, *_, k) in self._probes():
            rows, side = slice(self._sizes[block]), odd[kind]
            weight = math.exp(-COST_UNIT * self._costs.flat[block - 1])
            weights.append(weight * np.exp(-COST_UNIT * side.cost[rows]))
            edge = absorption * self.cut * (1 / weights[-1] - 1 / weight)
            turn = table.compression.probes[kind].turn[k, k]
            parts.append(decay[side.occupation[rows]] + turn - edge)
        return np.concatenate(parts), np.concatenate(weights)

    def _written(self, even: Side, odd: list[Side], sectors: list[tuple[Array, ...]]) -> Coded:
        from .compiled import write_block

        table, band = self.table, self._band
        sizes, starts = (x[1:].reshape(self._costs.shape) for x in (self._sizes, self._starts[:-1]))
        sources = [
            _sources(table, even, x, a) for x, a in zip(odd, table.problem.kinds, strict=True)
        ]
        blocks: list[tuple[Any, ...]] = [(sectors[0], (_NONE,) * 3, (*sources[0], _NONE))]
        for _, (kind, s, k) in self._probes():
            others = sizes[kind, s], starts[kind, s], 2 * table.turns[kind, :, k]
            blocks.append(
                (sectors[1 + kind], others, (*sources[kind], 2 * table.feeds[kind, s, :, k]))
            )
        pointers = np.zeros(band.stop - band.start + 1, np.int64)

        def write(entries: Array) -> None:
            for (sector, *rest), start, size in zip(
                blocks, self._starts, self._sizes, strict=False
            ):
                first, last = max(band.start - start, 0), min(band.stop - start, size)
                if first < last:
                    own = pointers[start + first - band.start :]
                    write_block(sector, (start, size), *rest, (int(first), int(last)), own, entries)

        write(np.zeros((0, 2), np.uint32))
        write(entries := np.zeros((pointers[-1] + AHEAD, 2), np.uint32))
        firsts = [x.start for x in thread_pool.bands(0, pointers[-1], _LEAST_SHARE)]
        shares = np.r_[0, np.searchsorted(pointers, firsts[1:]), len(pointers) - 1]
        return Coded(self.kernels.place(pointers), self.kernels.place(entries.ravel()), shares)

    def _find_readings(self, even: Side, odd: list[Side], sector: tuple[Array, ...]) -> None:
        """The vacuum of ρ, its states with one α of the lattice, and the probes' vacua."""
        table, (pointers, columns, codes) = self.table, sector
        problem, space = table.problem, superspace(table.problem.flavours)
        self.states = even.impurity[even.occupation == 0]
        count = len(self.states)
        rows = np.repeat(np.arange(count), np.diff(pointers[: count + 1]))
        columns, codes = columns[: len(rows)], codes[: len(rows)].astype(int)
        near = np.union1d(np.arange(count), columns)
        self._couplings = []
        for a, kind in enumerate(table.kind_of):
            numbers = table.lattice_numbers(kind)
            own = np.isin(codes // 2, numbers)
            held = space.vector(sparse_matrix(n(a), problem.flavours).toarray())[self.states]
            at = np.searchsorted(numbers, codes[own] // 2), np.searchsorted(near, columns[own])
            entries = held[rows[own]] * (1 - 2 * (codes[own] % 2))
            self._couplings.append(sp.csr_array((entries, at), (len(numbers), len(near))))
        starts, found = self._starts[1:-1].reshape(len(odd), -1, 1), [near]
        self._traces = []
        for side, a, own in zip(odd, problem.kinds, starts, strict=True):
            trace = (space.trace @ space.mode(a, bra=False))[side.impurity[side.occupation == 0]]
            found.append((own + np.flatnonzero(trace)).ravel())
            self._traces.append(trace[trace != 0])
        self._splits = np.cumsum([len(x) for x in found])
        extra = np.arange(self.amplitudes, self.size)
        self.positions = self.kernels.space.xp.asarray(np.concatenate([*found, extra]))

    def reading(self, vector: Vector) -> Array:
        return self.kernels.space.to_host(vector[self.positions])

    def density_matrix(self, reading: Array) -> Array:
        """Of one reading or of several."""
        space = superspace(self.table.problem.flavours)
        whole = np.zeros((*reading.shape[:-1], space.size), complex)
        whole[..., self.states] = reading[..., : len(self.states)]
        return space.matrix(whole)

    def absorbed(self, reading: Array, flavour: int) -> Array:
        """⟨1| n Q₊ α_k |ρ⟩ for each mode k of this flavour's lattice."""
        return np.asarray(self._couplings[flavour] @ reading[: self._splits[0]])

    def projections(self, reading: Array) -> Array:
        """The coefficients that the probes hold, as (kinds, sets, coefficients)."""
        found = []
        for k, (trace, probes) in enumerate(
            zip(self._traces, self.table.compression.probes, strict=True)
        ):
            own = reading[self._splits[k] : self._splits[k + 1]]
            found.append(own.reshape(*self._costs.shape[1:], -1) @ trace @ probes.read)
        return np.array(found)

    def extras(self, reading: Array) -> Array:
        return reading[self._splits[-1] :].real

    def prepare(self, density_matrix: Array) -> Vector:
        """With no mode filled, and no past."""
        vector = np.zeros(self.size, complex)
        space = superspace(self.table.problem.flavours)
        vector[: len(self.states)] = space.vector(density_matrix)[self.states]
        return self.kernels.space.xp.asarray(vector)

    def adopt(self, vector: Vector, coarse: "Hierarchy") -> Vector:
        """A vector of a coarser cut, on the same table."""
        found = self.kernels.space.xp.zeros(self.size, complex)
        for here, there, size in zip(
            self._starts, coarse._starts, np.minimum(self._sizes, coarse._sizes), strict=False
        ):
            found[here : here + size] = vector[there : there + size]
        return found

    def multiply(self, vector: Vector, out: Vector) -> None:
        """With the table's present values. The extra numbers of `out` are left alone."""
        kernels, band, ranks = self.kernels, self._band, self.table.problem.communicator
        own = out[band]
        kernels.gather_rows(self._matrix, kernels.place(self.table.values.ravel()), vector, own)
        own += self._own_diagonal * vector[band]
        if ranks.size > 1:
            whole = ranks.joined(kernels.space.to_host(own), np.diff(self._bounds))
            out[: self.amplitudes] = kernels.space.xp.asarray(whole)


def _side(table: ValueTable, half: Half, charge: Array, budget: int) -> Side:
    """The states of this charge, cheapest first."""
    lattice, places = table.problem.lattice, np.argsort(flavour_order(len(charge)))
    is_own = (lattice.reduce(half.charges[..., places]) == lattice.label(charge)).all(axis=-1)
    return half.side(is_own - 1, np.array([budget]))


def _coded(matrix: sp.csr_array) -> tuple[Array, ...]:
    """The pointers, columns and codes of a matrix of signed numbers."""
    numbers = matrix.data.real.astype(np.int32)
    codes = (2 * abs(numbers) + (numbers < 0)).astype(np.int32)
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), codes


def _sources(table: ValueTable, even: Side, odd: Side, flavour: int) -> tuple[Array, Array]:
    """For each odd state, the state of ρ from which l† and r lead to it, and their signs or 0."""
    space = superspace(table.problem.flavours)
    operators = np.array(
        [space.mode(flavour, bra=False).T.toarray(), space.mode(flavour, bra=True).toarray()]
    )
    columns = even.index[odd.occupation, abs(operators).argmax(axis=2)[:, odd.impurity]]
    signs = operators.sum(axis=2)[:, odd.impurity] * odd.half.occupations.parity[odd.occupation]
    return np.ascontiguousarray(columns), np.ascontiguousarray(signs * (columns >= 0), np.int8)
