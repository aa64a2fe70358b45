"""A block of G and F, from the recurrences of its columns. All energies count from μ.

The improved estimator is h + Σ = F G⁻¹; see docs/theory/selected-ci.md, Eq. (8).
"""

from collections.abc import Sequence

import attrs
import numpy as np
import scipy.linalg as la

from ....core.checks import Array
from ....runtime import progress
from ..orbitals.poles import Poles
from ..parameters import GREENS
from ..resources import Resources
from .lanczos import ContinuedFraction, Lanczos


@attrs.frozen(eq=False)
class GreensBlock:
    """Flavours that G mixes. `columns` has the added and the removed side of each.

    Column k is that of the recurrences `columns[k]`, with its rows taken in `orders[k]`.
    """

    resources: Resources
    bath: Poles
    columns: Sequence[tuple[Lanczos, Lanczos]]
    orders: Sequence[Sequence[int]]
    _values: dict[tuple[Lanczos, int, bytes], Array] = attrs.field(factory=dict, init=False)

    @property
    def recurrences(self) -> list[Lanczos]:
        return list(dict.fromkeys(x for pair in self.columns for x in pair))

    def fractions(self, shortened: Lanczos | None = None) -> list[list[ContinuedFraction]]:
        return [[x.fraction(x.length(x is shortened)) for x in pair] for pair in self.columns]

    def matrices(self, columns: Sequence[Array]) -> Array:
        """G and F, from each column's readings."""
        size = len(self.bath.out)
        parts = [x.reshape(-1, 2, size)[..., o] for x, o in zip(columns, self.orders, strict=True)]
        return np.stack(parts, axis=-1).swapaxes(0, 1)

    def functions(self, z: Array, shortened: Lanczos | None) -> Array:
        """G and F, without the last steps of the `shortened` recurrence."""

        def side(x: Lanczos, z: Array) -> Array:
            steps = x.length(x is shortened)
            if (key := (x, steps, z.tobytes())) not in self._values:
                self._values[key] = x.fraction(steps)(z)
            return self._values[key]

        return self.matrices([side(p, z) - side(m, -z.conj()).conj() for p, m in self.columns])

    def tails(self) -> Array:
        """z G and z F at infinity."""
        first = [
            p.readings[:1].sum(axis=0) + m.readings[:1].sum(axis=0).conj()
            for p, m in self.fractions()
        ]
        return self.matrices(first)[:, 0]

    def local(self, z: Array, shortened: Lanczos | None = None) -> Array:
        """h + Σ."""
        G, F = self.functions(z, shortened)
        return F @ np.linalg.inv(G)

    def static(self) -> Array:
        """h + Σ at infinity."""
        G, F = self.tails()
        static = F @ la.inv(G)
        return (static + static.conj().T) / 2

    def greens(self, z: Array, local: Array) -> Array:
        return np.linalg.inv(z[:, None, None] * np.eye(len(local[0])) - self.bath(z) - local)

    def lengthen(self, chosen: Sequence[Lanczos] | None = None) -> bool:
        """Take more steps in the `chosen` recurrences, or in all, and say if there were any."""
        chosen = self.recurrences if chosen is None else chosen
        unfinished = [x for x in chosen if not x.is_complete and x.steps < GREENS.most_lanczos]
        progress.tick("resolving the spectrum, step", max((x.steps for x in chosen), default=0) + 1)
        rows = max((x.rows for x in unfinished), default=0)
        self.resources.each(Lanczos.lengthen, unfinished, rows)
        return bool(unfinished)


@attrs.frozen(eq=False)
class MixedBlock(GreensBlock):
    """The same flavours in several states. G and F are averaged before Σ is taken."""

    blocks: Sequence[GreensBlock]
    weights: Sequence[float]

    @classmethod
    def of(cls, blocks: Sequence[GreensBlock], weights: Sequence[float]) -> "MixedBlock":
        first, columns = blocks[0], [pair for x in blocks for pair in x.columns]
        return cls(first.resources, first.bath, columns, first.orders, blocks, weights)

    def functions(self, z: Array, shortened: Lanczos | None) -> Array:
        return np.tensordot(self.weights, [x.functions(z, shortened) for x in self.blocks], 1)

    def tails(self) -> Array:
        return np.tensordot(self.weights, [x.tails() for x in self.blocks], 1)
