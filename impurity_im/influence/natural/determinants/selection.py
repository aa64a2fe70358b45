"""The selection of determinants by their second-order energy.

A determinant D outside the basis has the first-order amplitude and the importance

    c_D = ⟨D| H |ψ⟩ / (E − H_DD),        |c_D|² (|H_DD − E| + 2Γ) / (cut × Γ),

and joins if that is at least 1. As in heat-bath selection, a term H_DI c_I that is far too small
is never generated. See docs/theory/selected-ci.md, Eq. (4).
"""

from typing import Protocol

import attrs
import numpy as np

from ....core.checks import Array
from ....core.tuning import TINY
from ..parameters import SELECTION
from ..resources import Resources
from .basis import Determinants, balanced_order
from .matrix import Matrix


@attrs.frozen
class Threshold:
    """A state of weight w counts as w (gap + `unit`), where the gap is that of its diagonal entry.

    The `unit` lets low excitations count by their weight. First-order amplitudes are estimated
    with the gap raised by `softness`.
    """

    energy: float
    unit: float
    softness: float

    def times(self, factor: float) -> "Threshold":
        return attrs.evolve(self, energy=factor * self.energy)

    def importance(self, weights: Array, gaps: Array) -> Array:
        """In units of the threshold."""
        return weights * (abs(gaps) + self.unit) / self.energy


@attrs.frozen(eq=False)
class Selection:
    determinants: Determinants
    importance: Array
    guess: Array  # the first of the vectors, carried on to first order
    dropped: float = 0.0  # the second-order energy of the candidates that were left out, if known


class Generator(Protocol):
    """H, or the L of the dynamics, as a `Space` gives it. It is a frozen attrs class."""

    @property
    def kinds(self) -> Array: ...

    @property
    def hops(self) -> Array: ...

    @property
    def core(self) -> int:
        """The orbitals of a flavour that stand before its modes."""

    @property
    def is_real(self) -> bool:
        """Whether the atom's terms are. The matrix is then symmetric."""

    def shifted(self, constant: complex) -> "Generator":
        """With this multiple of the identity."""

    def values(self, *, outward: bool = False) -> Array:
        """The table for `Matrix.product`."""

    def diagonal(self, basis: Determinants, /) -> Array: ...

    def excitation_energies(self, basis: Determinants, /) -> Array:
        """The sum of the sizes of the excited modes' energies, without the core's."""

    def matrix(
        self,
        resources: Resources,
        basis: Determinants,
        importance: Array | None = None,
        unit: float = 0.0,
    ) -> Matrix:
        """With the rows' `importance` and its `unit`, it may leave out weak entries."""

    def joining(
        self,
        resources: Resources,
        basis: Determinants,
        vectors: Array,
        least: Array,
        energy: float,
        frequencies: Array,
        threshold: Threshold,
    ) -> Selection:
        """The rows outside that pass the threshold, by terms of a squared size above `least`."""


def select(
    resources: Resources,
    determinants: Determinants,
    generator: Generator,
    vectors: Array,
    energy: float,
    threshold: Threshold,
    frequencies: Array | None = None,
) -> Selection:
    """The states, in this set or next to it, that matter to the columns `vectors` at `energy`.

    Each rank has its own band of the `vectors`. Responses have their `frequencies` above that
    energy. A state outside then has the amplitude of a resonance, if that is the larger one.
    """
    resources.deadline.check()
    resources.make_room(len(determinants))
    weights, first = (
        resources.whole(x, len(determinants)) for x in (squares(vectors), vectors[:, 0].copy())
    )
    gaps = generator.diagonal(determinants) - energy
    least = (
        SELECTION.screen * threshold.energy * (abs(gaps) + threshold.softness) / (weights + TINY)
    )
    z = np.zeros(vectors.shape[1], complex) if frequencies is None else frequencies
    new = generator.joining(resources, determinants, vectors, least, energy, z, threshold)
    inside = threshold.importance(weights, gaps)
    stays = inside >= min(inside.max(initial=0), 1)
    order = balanced_order(stays.sum() + len(new.determinants))
    return Selection(
        determinants[stays].chained(new.determinants)[order],
        np.r_[inside[stays], new.importance][order],
        np.r_[first[stays], new.guess][order],
        new.dropped,
    )


def squares(vectors: Array) -> Array:
    parts = np.ascontiguousarray(vectors).view(float)
    return np.einsum("ij,ij->i", parts, parts)
