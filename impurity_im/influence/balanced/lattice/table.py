"""The few distinct values of the lattice's generator, which change in time while its pattern stays.

The terms are those of docs/theory/balanced.md, Eq. (2), and docs/theory/lattice-quench.md, Eq. (4).
"""

from collections.abc import Sequence

import attrs
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ....channels.rotation import quadratic
from ....channels.superspace import flavour_order, superspace
from ....core.checks import Array
from ...bethe import BetheQuench
from ..half import Half, Terms
from ..modes import NO_MODES, Modes
from .compression import Compression

BEFORE, AFTER = 0, 1  # t = 0


class ValueTable:
    """Value number k has the code 2k, and its negative the code 2k + 1. Value 0 is zero.

    A flavour's modes are those of the lattice, and then those of the `reservoirs`. Each number of a
    mode α is followed by that of its β. There is a set of probes for each of the `strengths`.
    """

    def __init__(
        self,
        problem: BetheQuench,
        compression: Compression,
        reservoirs: Sequence[Modes],
        strengths: Array,
    ) -> None:
        self.problem, self.compression, self.strengths = problem, compression, strengths
        self._count, self._reservoirs = 1, reservoirs
        self.kind_of = np.searchsorted(problem.kinds, problem.alike)
        self.modes = [_with_reservoirs(x, reservoirs) for x in compression.modes]
        self._A, self._B, self._C = (
            [self._take(*shape(len(x.cost)), 2)[..., 0] for x in self.modes]
            for shape in (lambda m: (m, m), lambda m: (m, 2), lambda m: (m,))
        )
        size = 2 * len(compression.functions)
        self.turns = self._take(len(self.modes), size, size)
        self.feeds = self._take(len(self.modes), len(strengths), 2, size)
        self._pattern, self._local = self._local_terms()
        self._on_site = self._take(self._pattern.nnz)
        self.values = np.zeros((self._count, 2), complex)
        for kind, (modes, probes) in enumerate(zip(self.modes, compression.probes, strict=True)):
            self._set_pair(self._A[kind], modes.A, 1)
            self._set(self.turns[kind], probes.turn)

    def _take(self, *shape: int) -> Array:
        first, self._count = self._count, self._count + int(np.prod(shape))
        return np.arange(first, self._count).reshape(shape)

    def _set(self, numbers: Array, values: Array) -> None:
        self.values[numbers, 0], self.values[numbers, 1] = values, -values

    def _set_pair(self, numbers: Array, values: Array, factor: complex) -> None:
        self._set(numbers, factor * values)
        self._set(numbers + 1, factor * values.conj())

    def half(self, modes: Sequence[Modes], budget: int) -> Half:
        """All the flavours, each with the `modes` of its kind."""
        order = flavour_order(self.problem.flavours)
        return Half(
            [modes[self.kind_of[a]] for a in order], [[k] for k in range(len(order))], budget
        )

    def _local_terms(self) -> tuple[sp.coo_array, Array]:
        """The impurity's pattern, and its entries: before t = 0, after it, and in the drive."""
        problem, space = self.problem, superspace(self.problem.flavours)
        fixed = [
            space.generator(problem.past.moment),
            space.term(quadratic(-problem.mu * np.eye(problem.flavours))),
        ]
        for reservoir, modes in zip(problem.reservoirs, self._reservoirs, strict=True):
            markov = attrs.evolve(NO_MODES, markov=modes.markov.sum(axis=0, keepdims=True))
            masks, entries = self.half([markov] * len(self.modes), 0).terms[-2:]
            rows = np.tile(np.arange(space.size), len(masks))
            term = sp.csr_array((entries.ravel(), (rows, rows ^ masks.repeat(space.size))))
            fixed = [x + term * acts for x, acts in zip(fixed, reservoir.acts, strict=True)]
        terms = [*fixed, *problem.drive.terms(space)]
        pattern = sum(map(abs, terms), sp.eye_array(space.size, format="csr")).tocoo()
        return pattern, np.array([x.toarray()[pattern.row, pattern.col] for x in terms])

    def numbered(self, half: Half) -> Terms:
        """The half's terms, with signed numbers in place of values. A's diagonal is left out."""
        order = self.kind_of[flavour_order(self.problem.flavours)]
        stand_ins = [
            attrs.evolve(x, A=A - np.diag(np.diag(A)), B=B, C=C[None, None], markov=NO_MODES.markov)
            for x, A, B, C in zip(self.modes, self._A, self._B, self._C, strict=True)
        ]
        for k, modes in enumerate(self.modes):  # the modes of two sets never mix
            stand_ins[k].A[modes.A == 0] = 0
        A, masks, absorb, emit, *_ = half.terms_of([stand_ins[k] for k in order])
        is_beta = np.concatenate([np.repeat([0, 1], len(self.modes[k].cost)) for k in order])
        absorb, emit = (
            (1j * x).real + np.sign((1j * x).real) * is_beta[:, None, None] + 0j
            for x in (absorb, emit)
        )
        flips, place = np.unique(self._pattern.row ^ self._pattern.col, return_inverse=True)
        on_site = np.zeros((len(flips), half.states), complex)
        on_site[place, self._pattern.row] = self._on_site
        return A + (A != 0) * is_beta[:, None], masks, absorb, emit, flips.astype(int), on_site

    def lattice_numbers(self, kind: int) -> Array:
        """Those of the C with which the impurity absorbs each α of the lattice."""
        return self._C[kind][: len(self.compression.modes[kind].cost)]

    def set_era(self, era: int, coupling: float = 1.0) -> None:
        """Let the reservoirs of that time act, and the channel of the past if it is `BEFORE`."""
        gates = [
            np.full(len(x.cost), y.acts[era])
            for x, y in zip(self._reservoirs, self.problem.reservoirs, strict=True)
        ]
        gate = coupling * np.concatenate([np.zeros(0), *gates])
        for modes, B, C in zip(self.modes, self._B, self._C, strict=True):
            own = slice(len(C) - len(gate), None)
            self._set_pair(B[own], gate[:, None] * modes.B[own], -1j)
            self._set_pair(C[own], gate * modes.C[0, 0, own], -1j)
        self._set(self._on_site, self._local[era])

    def set_channel(self, coefficients: Array) -> None:
        self._set(self._on_site, self._local[AFTER] + coefficients @ self._local[AFTER + 1 :])

    def set_emission(self, amplitude: float, sources: Array) -> None:
        """With this factor on the lattice's B, and these on what feeds each set of probes."""
        for kind, probes in enumerate(self.compression.probes):
            B = self.compression.modes[kind].B
            self._set_pair(self._B[kind][: len(B)], amplitude * B, -1j)
            self._set(self.feeds[kind], sources[:, None, None] * probes.feed)

    def set_bath(self, kind: int, C: Array) -> None:
        self._set_pair(self.lattice_numbers(kind), C, -1j)


def _with_reservoirs(lattice: Modes, reservoirs: Sequence[Modes]) -> Modes:
    """The lattice's part of C is left at 0."""
    parts = [lattice, *reservoirs]
    C = np.concatenate([0 * lattice.C[0, 0], *(x.C.sum(axis=(0, 1)) for x in reservoirs)])
    B, cost, discount, lead = (
        np.concatenate(x)
        for x in zip(*((y.B, y.cost, y.discount, y.lead) for y in parts), strict=True)
    )
    A = la.block_diag(*(x.A for x in parts))
    return Modes(A, B, C[None, None], NO_MODES.markov, cost, discount, lead)
