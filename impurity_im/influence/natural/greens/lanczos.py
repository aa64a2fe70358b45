"""A resolvent on the kept states, by Lanczos's recurrence with the transpose.

In complex modes L is symmetric and not Hermitian, so with the bilinear product xᵀy,

    b_{k+1} v_{k+1} = (L − a_k) v_k − b_k v_{k−1}.

The a_k and b_k give docs/theory/selected-ci.md, Eq. (7), as a continued fraction.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np
import scipy.linalg as la

from ....core.checks import Array
from ....core.errors import Unstable
from ....numerics.krylov import Vector, VectorSpace
from ....runtime.clock import Deadline
from ..determinants.matrix import Matrix
from ..determinants.selection import Generator
from ..parameters import GREENS

_CLOCK_STEPS = 16  # between two looks at the clock
_WORK_ROWS = 3  # of `smoothed_column`
VECTORS = 10  # that a step holds at once
PRODUCT_VECTORS = 4  # and that one product with L does


@functools.cache
def loops() -> Any:
    """Numba is slow to import."""
    from . import compiled

    return compiled


@attrs.frozen(eq=False)
class ContinuedFraction:
    """readings · (z − T)⁻¹ e₀, for a symmetric tridiagonal T.

    Inside the spectrum, a chance pole lies near some z at most lengths of T. So the value may be a
    mean over the last `averaged` lengths, in which those that stand still at z weigh most.
    """

    diagonal: Array
    off_diagonal: Array
    readings: Array  # (steps, outputs)
    averaged: int = 0

    def __call__(self, z: Array) -> Array:
        steps, given = len(self.diagonal), (self.diagonal + 0j, self.off_diagonal + 0j, z + 0j)
        column = np.empty((steps, len(z)), complex)
        if self.averaged:
            work = np.empty((_WORK_ROWS, steps), complex)
            loops().smoothed_column(*given, steps - 1 - self.averaged, column, work)
        else:
            loops().resolvent_column(*given, column)
        return column.T @ self.readings

    def lines(self) -> tuple[Array, Array]:
        """The poles and their residues, if the Hamiltonian is Hermitian."""
        if not len(self.diagonal):
            return np.zeros(0), self.readings
        bands = self.diagonal.real, self.off_diagonal.real
        try:
            poles, vectors = la.eigh_tridiagonal(*bands)
        except la.LinAlgError:  # older SciPy's driver can fail on Lanczos's repeated poles
            poles, vectors = la.eigh_tridiagonal(*bands, lapack_driver="stev")
        return poles, vectors[0, :, None] * (vectors.T @ self.readings)


def _subtract(vector: Vector, a: complex, one: Vector, b: complex, other: Vector) -> None:
    if isinstance(vector, np.ndarray):
        loops().subtract(vector, a, one, b, other)
    else:
        vector -= a * one + b * other


def _scaled(times: Callable[[Vector], Vector], factors: Vector) -> Callable[[Vector], Vector]:
    def scaled(band: Vector) -> Vector:
        result = times(band)
        result *= factors
        return result

    return scaled


@attrs.frozen(eq=False)
class Action:
    """L on this rank's band of a vector. A complex atom in complex modes needs Lᵀ as well.

    Inner products weigh each row by its `counts`. `size` is about the largest energy.
    """

    products: Sequence[Callable[[Vector], Vector]]
    space: VectorSpace
    counts: Vector
    is_hermitian: bool
    size: float
    rows: int

    @classmethod
    def of(
        cls, matrix: Matrix, generator: Generator, extra: Array, masses: Array | None = None
    ) -> "Action":
        """`extra` is added to the diagonal. With `masses` it is M⁻¹ L, and M weighs the rows."""
        levels: Array = generator.diagonal(matrix.determinants) + extra
        tables = [generator.values()]
        if is_hermitian := not generator.hops.imag.any() and not extra.imag.any():
            levels = levels.real
        elif not generator.is_real:
            tables.append(generator.values(outward=True))
        products = [matrix.product(x, matrix.own(levels), bool(k)) for k, x in enumerate(tables)]
        counts = matrix.counts
        if masses is not None:
            products = [_scaled(x, matrix.own(1 / masses)) for x in products]
            levels, counts = levels / masses, counts * matrix.own(masses)
        size = abs(levels).max(initial=0) + abs(tables[0]).max()
        return cls(products, matrix.space, counts, is_hermitian, size, len(levels))


class Lanczos:
    """From this rank's bands of a right and a left vector, the `starts`, and of the `readers`.

    The first `kept` vectors serve for `responses`. If it `is_inside`, the frequencies at which the
    fraction is read lie inside the spectrum, as they do at T > 0.
    """

    def __init__(
        self,
        action: Action,
        starts: Sequence[Vector],
        readers: Vector,
        deadline: Deadline,
        kept: int = 0,
        is_inside: bool = False,
    ) -> None:
        self._action, self._deadline, self.rows = action, deadline, action.rows
        self._readers = readers * action.counts
        self._new = [x.copy() for x in starts[: len(action.products)]]
        self._old: list[Vector] = [0 * x for x in self._new]
        self._diagonal: list[complex] = []
        self._off_diagonal: list[complex] = []
        self._readings: list[Array] = []
        self._basis = action.space.xp.empty((kept, len(starts[0])), starts[0].dtype)
        self._next, self._is_inside = self._norm(), is_inside

    @property
    def steps(self) -> int:
        return len(self._diagonal)

    @property
    def size(self) -> float:
        """About the largest energy of L."""
        return self._action.size

    @property
    def weight(self) -> float:
        """The squared norm of the start."""
        return abs(self._off_diagonal[0] if self._off_diagonal else self._next) ** 2

    def length(self, is_shortened: bool) -> int:
        """The error of the fraction is its distance from the shortened one."""
        return self.steps - is_shortened * (self.steps // GREENS.compared_part)

    def steps_for(self, height: float) -> int:
        """The fewest steps that can resolve this energy at the edge of the spectrum."""
        return math.ceil(GREENS.edge_steps * math.sqrt(self._action.size / height))

    @property
    def is_complete(self) -> bool:
        return abs(self._next) <= (
            GREENS.breakdown * self._action.size if self._off_diagonal else GREENS.empty_source
        )

    def _norm(self) -> complex:
        left = self._new[0].conj() if self._action.is_hermitian else self._new[-1]
        self._weighted = left * self._action.counts
        square = self._action.space.collect((self._weighted @ self._new[0]).reshape(1))[0]
        if not np.isfinite(norm := complex(np.sqrt(complex(square)))):
            raise Unstable("Lanczos's recurrence for the Green's function has broken down.")
        return norm.real if left.dtype.kind == "f" else norm

    def extend(self, steps: int) -> None:
        space = self._action.space
        for step in range(steps):
            if self.is_complete:
                return
            if step % _CLOCK_STEPS == 0:
                self._deadline.check()
            norm, vectors = self._next, self._new
            for vector in vectors:
                vector *= 1 / norm
            if self.steps < len(self._basis):
                self._basis[self.steps] = vectors[0]
            self._off_diagonal.append(norm)
            self._new = [times(x) for times, x in zip(self._action.products, vectors, strict=True)]
            sums = self._readers @ vectors[0], (self._weighted @ self._new[0]).reshape(1)
            totals = space.collect(space.xp.concatenate(sums))  # the ranks meet once for both
            self._readings.append(totals[:-1])
            self._diagonal.append(totals[-1].item() / norm)
            for new, now, old in zip(self._new, vectors, self._old, strict=True):
                _subtract(new, norm, old, self._diagonal[-1], now)
            self._old, self._next = vectors, self._norm()

    def lengthen(self) -> None:
        """By a share of the steps so far."""
        self.extend(max(self.steps // GREENS.extended_part, GREENS.least_extension))

    def fraction(self, steps: int | None = None) -> ContinuedFraction:
        readings = np.array(self._readings).reshape(self.steps, len(self._readers))[:steps]
        scale = self._off_diagonal[0] if self._off_diagonal else 0
        diagonal, off_diagonal = (
            np.array(self._diagonal[:steps]),
            np.array(self._off_diagonal[1:steps]),
        )
        averaged = (
            len(diagonal) // GREENS.compared_part * (self._is_inside and not self.is_complete)
        )
        return ContinuedFraction(diagonal, off_diagonal, scale * readings, averaged)

    def responses(self, z: Array) -> Array:
        """This rank's band of (z − H)⁻¹ right, as columns.

        Least residuals keep a chance pole from blowing them up.
        """
        steps, space = self.steps, self._action.space
        off_diagonal = np.r_[self._off_diagonal[1:], self._next]
        T = np.zeros((steps + 1, steps), complex)
        T[:-1] = np.diag(self._diagonal) + np.diag(off_diagonal[:-1], 1)
        T[1:] += np.diag(off_diagonal)
        one, start = np.eye(steps + 1, steps), self._off_diagonal[0] * np.eye(steps + 1)[0]
        # The transpose makes the vectors unit ones, but their true lengths vary widely.
        root = space.xp.sqrt(self._action.counts)
        lengths = [space.norm(self._basis[k] * root) for k in range(steps)]
        lengths.append(space.norm(self._new[0] * root) / max(abs(self._next), 1e-100))
        scale = np.diag(lengths)
        weights = [
            la.lstsq(scale @ (x * one - T), scale @ start, lapack_driver="gelsy")[0] for x in z
        ]
        columns = np.column_stack(weights).view(self._basis.dtype)  # so real vectors stay real
        bands = self._basis[:steps].T @ space.xp.asarray(columns)
        return np.ascontiguousarray(space.to_host(bands)).view(complex)
