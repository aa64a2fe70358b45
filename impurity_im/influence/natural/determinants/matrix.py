"""The sparse matrix of a generator in a basis. Its pattern is fixed, and its values can change."""

import abc
import functools
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from ....core.checks import Array
from ....numerics.krylov import Vector
from ....propagators.layout import Coded, Weighted
from ....runtime import thread_pool
from ..resources import Resources
from .basis import Determinants

_LEAST_SHARE = 60_000  # entries, for a thread


class Matrix(abc.ABC):
    """Each rank holds a band of the rows, and the same band of each vector, as `dtype`."""

    dtype: type = complex
    shifts: Array | float = 0.0  # for each row, from the virtual excitations that it lacks

    def __init__(self, resources: Resources, determinants: Determinants) -> None:
        self.determinants, self.kernels = determinants, resources.kernels
        self.communicator = resources.communicator_for(len(determinants))
        self._bounds = resources.bounds(len(determinants))
        self.band = slice(*self._bounds[self.communicator.rank :][:2])
        self.space = attrs.evolve(resources.kernels.space, total=self.communicator.total)

    def own(self, vector: Array) -> Vector:
        """This rank's band of a whole vector on the host."""
        band = self.typed(vector[..., self.band])
        # A view would keep the whole vector alive.
        return self.space.xp.asarray(band.copy() if self.communicator.size > 1 else band)

    def typed(self, values: Array) -> Array:
        return np.ascontiguousarray(values.real if self.dtype is float else values, self.dtype)

    def whole(self, band: Vector) -> Array:
        """The inverse of `own`."""
        return self.communicator.joined(self.space.to_host(band), np.diff(self._bounds))

    @functools.cached_property
    def counts(self) -> Vector:
        return self.own(self.determinants.counts)

    @abc.abstractmethod
    def off_diagonal(self, values: Vector, vector: Vector) -> Vector:
        """The product with a whole `vector`, for a table of `values` that is in place."""

    @abc.abstractmethod
    def radii(self, sizes: Array) -> Array:
        """For values of at most these `sizes`, each row's sum of the sizes of its entries."""

    def product(
        self, values: Array, diagonal: Vector, outward: bool = False
    ) -> Callable[[Vector], Vector]:
        """The function from a band of x to that of H x, or with `outward` values, of Hᵀ x."""
        placed, xp = self.kernels.place(self.typed(values)), self.space.xp

        def times(band: Vector) -> Vector:
            whole = band if self.communicator.size == 1 else xp.asarray(self.whole(band))
            result = self.off_diagonal(placed, whole)
            result += diagonal * band
            return result

        return times


def _pointers(lengths: Array) -> tuple[Array, Array]:
    """Where each row's entries begin, and where each thread's rows do."""
    pointers = np.r_[0, np.cumsum(lengths)]
    starts = [band.start for band in thread_pool.bands(0, pointers[-1], _LEAST_SHARE)]
    return pointers, np.r_[0, np.searchsorted(pointers, starts[1:]), len(lengths)]


class CodedMatrix(Matrix):
    """Between determinants, where each entry is a value of the table."""

    def __init__(
        self, resources: Resources, determinants: Determinants, lengths: Array, entries: Array
    ) -> None:
        super().__init__(resources, determinants)
        pointers, shares = _pointers(lengths)
        self._coded = Coded(self.kernels.place(pointers), self.kernels.place(entries), shares)

    def off_diagonal(self, values: Vector, vector: Vector) -> Vector:
        result = self.space.xp.empty(self.band.stop - self.band.start, complex)
        self.kernels.gather_rows(self._coded, values, vector, result)
        return result

    def radii(self, sizes: Array) -> Array:
        ones = self.own(np.ones(len(self.determinants)))
        return self.whole(self.product(sizes, 0 * ones)(ones)).real


@attrs.frozen(eq=False)
class RowBand:
    """Successive rows of a `WeightedMatrix`, with the shift and Gershgorin's radius of each."""

    entries: Weighted
    shifts: Array
    radii: Array


class WeightedMatrix(Matrix):
    """Between eigenstates of the core, where each entry weighs a pair of the table."""

    def __init__(
        self, resources: Resources, basis: Determinants, bands: Sequence[RowBand], is_real: bool
    ) -> None:
        super().__init__(resources, basis)
        self.dtype = float if is_real else complex
        self.shifts, self._radii = (
            self.communicator.joined(np.concatenate(x), np.diff(self._bounds))
            for x in zip(*((x.shifts, x.radii) for x in bands), strict=True)
        )
        self._bands = [Weighted(*map(self.kernels.place, x.entries)) for x in bands]

    def off_diagonal(self, values: Vector, vector: Vector) -> Vector:
        result = self.space.xp.empty(self.band.stop - self.band.start, vector.dtype)
        self.kernels.gather_pairs(self._bands, values, vector, result)
        return result

    def radii(self, sizes: Array) -> Array:
        """Those of the generator that it was made for, which covers the others."""
        return self._radii

    def product(
        self, values: Array, diagonal: Vector, outward: bool = False
    ) -> Callable[[Vector], Vector]:
        if not outward:
            return super().product(values, diagonal)
        times = super().product(values.conj(), diagonal.conj())  # the weights are conjugate too
        return lambda band: times(band.conj()).conj()
