"""Lattices, each of which turns ζ = ω + μ − h − Σ into the next hybridisation."""

from typing import Any

import attrs
import numpy as np

from ..baths.models import TabulatedBath
from ..core import checks
from ..core.checks import Array, by
from ..core.errors import InputError
from ..core.storage import TRANSIENT, PathLike
from ..io.density import read_states

_MOST_POINTS = 4001


@attrs.frozen
class BetheLattice:
    """A semicircular density of states, for which Δ = (half_bandwidth / 2)² G."""

    half_bandwidth: float = attrs.field(default=1.0, validator=by(checks.positive))

    @property
    def moments(self) -> tuple[float, float, float]:
        """The band's mean, its variance, and its furthest edge from the mean."""
        return 0.0, self.half_bandwidth**2 / 4, self.half_bandwidth

    def hybridization(self, zeta: Array) -> Array:
        width = self.half_bandwidth
        return width**2 / 2 / (zeta + np.sqrt(zeta - width) * np.sqrt(zeta + width))


def read_dos(path: PathLike, *, column: int | None = None) -> "TabulatedLattice":
    """A lattice from a table of energies and densities of states. See docs/files.md.

    `column` picks one where they differ, counted from 0 after the energies.
    """
    return TabulatedLattice(*read_states(path, checks.optional(checks.whole)(column, "column")))


@attrs.frozen(eq=False)
class TabulatedLattice:
    """A density of states of any norm, linear between the points of any mesh."""

    energies: Array = attrs.field(validator=by(checks.real_vector))
    density: Array = attrs.field(validator=by(checks.real_vector))
    _table: tuple[Array, Array] = attrs.field(init=False, repr=False, metadata=TRANSIENT)

    def __attrs_post_init__(self) -> None:
        table = TabulatedBath(self.energies, self.density, beta=0.0)
        x, y = table.omega, table.density
        mass = np.r_[0, np.cumsum(np.diff(x) * (y[1:] + y[:-1]) / 2)]
        if not mass[-1] > 0:
            raise InputError("density is zero everywhere, but a lattice needs states.")
        if len(x) > _MOST_POINTS:  # average over cells, which keeps the weight of a narrow peak
            kept = np.unique(x[np.linspace(0, len(x) - 1, _MOST_POINTS).astype(int)])
            edges = np.r_[kept[0], (kept[1:] + kept[:-1]) / 2, kept[-1]]
            x, y = kept, np.diff(np.interp(edges, x, mass)) / np.diff(edges)
        object.__setattr__(self, "_table", (x, y / np.trapezoid(y, x)))

    def _moment(self, power: int, center: float) -> float:
        x, y = self._table
        nodes, weights = np.polynomial.legendre.leggauss(3)
        share = (nodes[:, None] + 1) / 2
        values = (y[:-1] + share * np.diff(y)) * (x[:-1] + share * np.diff(x) - center) ** power
        return float(weights @ values @ np.diff(x) / 2)

    @property
    def moments(self) -> tuple[float, float, float]:
        mean, (x, y) = self._moment(1, 0.0), self._table
        return (
            mean,
            self._moment(2, mean),
            float(abs(x[np.convolve(y, np.ones(3))[1:-1] > 0] - mean).max()),
        )

    def hybridization(self, zeta: Array) -> Array:
        """Δ less its constant, for ζ counted from the band's mean."""
        mean, variance, reach = self.moments
        x, y = self._table
        wide = np.diff(x) > 0
        low = x[:-1][wide] - mean
        width = np.diff(x)[wide]
        start = y[:-1][wide]
        rise = np.diff(y)[wide]

        def local(z: Any) -> Array:
            offset = z[:, None] - low
            return ((start + rise * offset / width) * np.log(offset / (offset - width)) - rise).sum(
                axis=1
            )

        # Far away, ζ − 1/G loses its digits, and the continued fraction takes over.
        near = abs(zeta) < 30 * reach
        delta = variance / (zeta - self._moment(3, mean) / variance)
        chunks = np.array_split(zeta[near], near.sum() // 128 + 1)
        delta[near] = zeta[near] - 1 / np.concatenate([local(chunk) for chunk in chunks])
        return delta
