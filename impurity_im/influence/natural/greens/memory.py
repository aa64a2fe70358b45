"""Σ far from the real axis, as the memory function of Mori's projection.

With q = [d, H_atom], the symmetric improved estimator is

    h + Σ(z) = ⟨{q, d†}⟩ + ⟨⟨q; q†⟩⟩ − ⟨⟨q; d†⟩⟩ G⁻¹ ⟨⟨d; q†⟩⟩.

An error of the resolvent enters it only in second order. The sectors with N + 1 and N − 1
particles are taken as one space, on which L acts with opposite signs. If Q projects off the
vectors of d there, the last two terms are ⟨q| Q (z − Q L Q)⁻¹ Q |q⟩, which one recurrence gives.

It is taken in the state's own real modes. There L is Hermitian, so nothing grows, and no weight is
lost to a change of modes. See docs/theory/selected-ci.md, Eq. (13).
"""

from collections.abc import Sequence

import attrs
import numpy as np
import scipy.linalg as la

from ....channels.operators import Operator, c
from ....core.checks import Array
from ....numerics.krylov import Vector
from ....runtime import progress
from ..determinants.basis import Determinants, balanced_order, numbered
from ..determinants.vectors import NeutralState
from ..orbitals.poles import Poles
from ..parameters import GREENS
from ..resources import Resources
from .charged import ChargedSector, Dynamics
from .lanczos import PRODUCT_VECTORS, VECTORS, Action, Lanczos


@attrs.frozen(eq=False)
class _Sector:
    """L for an added or a removed particle, and this rank's band of the vectors of d and q."""

    action: Action
    vectors: Vector
    ranks: int


@attrs.frozen(eq=False)
class MemoryFunction:
    """h + Σ of one family of flavours, with a recurrence for each column."""

    resources: Resources
    bath: Poles
    static: Array
    recurrences: Sequence[Lanczos]

    @classmethod
    def of(
        cls,
        dynamics: Dynamics,
        neutral: NeutralState,
        flavours: Sequence[int],
        bath: Poles,
        kept: dict[str, Array],
    ) -> "MemoryFunction":
        """It starts from the rows that are `kept`, and leaves its own there."""
        resources, size = dynamics.resources, len(flavours)

        def sector(adds: bool, resources: Resources) -> _Sector:
            own = attrs.evolve(dynamics, resources=resources)
            return _sector(own, neutral, flavours, adds, kept)

        action, vectors = _joined(
            *resources.side_by_side(sector, (True, False), len(neutral.determinants))
        )
        space, xp = action.space, action.space.xp
        overlaps = space.collect((vectors[:size].conj() * action.counts) @ vectors.T)
        static = la.solve(overlaps[:, :size], overlaps[:, size:])
        d, q = vectors[:size].copy(), vectors[size:] - xp.asarray(static.T) @ vectors[:size]
        duals = xp.asarray(la.inv(overlaps[:, :size])) @ (d.conj() * action.counts)

        def projected(vector: Vector) -> Vector:
            image = action.products[0](vector)
            image -= xp.asarray(space.collect(duals @ image)) @ d
            return image

        rest = attrs.evolve(action, products=[projected])
        recurrences = [Lanczos(rest, [x], q.conj(), resources.deadline) for x in q]
        return cls(resources, bath, (static + static.conj().T) / 2, recurrences)

    def __call__(self, z: Array, is_shortened: bool = False) -> Array:
        """If it `is_shortened`, without the last steps."""
        parts = (x.fraction(x.length(is_shortened and not x.is_complete)) for x in self.recurrences)
        return np.asarray(self.static + np.stack([x(z) for x in parts], axis=-1))

    def greens(self, z: Array, is_shortened: bool = False) -> Array:
        one = np.eye(len(self.static))
        return np.linalg.inv(z[:, None, None] * one - self.bath(z) - self(z, is_shortened))

    def error_of_modes(self, z: Array, hops: Sequence[Array]) -> float:
        """In G, if Dyson's equation had the Δ of each flavour's modes, which Σ has seen."""
        levels, vectors = zip(*map(la.eigh, hops), strict=True)
        free = [(1 / (z[:, None] - x)) @ y[0] ** 2 for x, y in zip(levels, vectors, strict=True)]
        change = z[:, None] - 1 / np.column_stack(free) - np.einsum("zii->zi", self.bath(z))
        return float((abs(change) * abs(self.greens(z)).max(axis=2) ** 2).max())

    def converge(self, z: Array, accuracy: float) -> float:
        """Take steps until the last ones change G by less than this share, and give that change."""
        while True:
            steps = max(x.steps for x in self.recurrences)
            progress.tick("resolving the self-energy, step", steps + 1)
            self.resources.each(Lanczos.lengthen, self.recurrences, self.recurrences[0].rows)
            whole = self.greens(z)
            change = float(abs(whole - self.greens(z, True)).max())
            is_resolved = all(
                x.is_complete or x.steps >= GREENS.warm_steps * x.steps_for(z.imag.min())
                for x in self.recurrences
            )
            is_settled = is_resolved and change <= accuracy * abs(whole).max()
            if is_settled or steps >= GREENS.most_lanczos:
                return change


def _sector(
    dynamics: Dynamics,
    neutral: NeutralState,
    flavours: Sequence[int],
    adds: bool,
    kept: dict[str, Array],
) -> _Sector:
    """The flavours share one basis, since the projection mixes them."""
    resources, parts = dynamics.resources, []
    for a in flavours:
        name = f"{'add' if adds else 'remove'} {a} in real modes"
        sector = ChargedSector.of_flavour(dynamics, neutral, a, [], adds)
        parts.append(sector.selected(kept.get(name)))
        kept[name] = parts[-1][0].rows
    basis, importance = parts[0] if len(parts) == 1 else _union(parts)
    resources.require(basis, len(flavours) * (VECTORS + PRODUCT_VECTORS))
    matrix = dynamics.generator.matrix(resources, basis, importance, dynamics.threshold.unit)
    h = dynamics.hamiltonian
    operators: list[Operator] = [c(a) for a in flavours] + [c(a) * h - h * c(a) for a in flavours]
    # A removed particle is in the conjugate space, where the left vector stands for the right one.
    images = [
        dynamics.space.applied(resources, neutral, x if adds else x.dagger(), basis)[not adds]
        for x in operators
    ]
    shifts = dynamics.share_of_shifts * matrix.shifts + np.zeros(len(basis))
    action = Action.of(matrix, dynamics.generator, shifts)
    return _Sector(action, matrix.own(np.array(images)), matrix.communicator.size)


def _union(parts: Sequence[tuple[Determinants, Array]]) -> tuple[Determinants, Array]:
    every = Determinants.chained(*(basis for basis, _ in parts))
    _, places, first = numbered(every.keys)
    importance = np.bincount(places, np.concatenate([x for _, x in parts]))
    order = balanced_order(len(first))
    return every[first[order]], importance[order]


def _joined(added: _Sector, removed: _Sector) -> tuple[Action, Vector]:
    """L ⊕ −L*, with the vectors of d and q there."""
    wider = max(added, removed, key=lambda x: x.ranks)
    xp, split = wider.action.space.xp, added.vectors.shape[1]
    (forward,), (backward,) = added.action.products, removed.action.products

    def times(vector: Vector) -> Vector:
        return xp.concatenate([forward(vector[:split]), -backward(vector[split:].conj()).conj()])

    # A sector that is too small to be divided stands on every rank.
    counts = [x.action.counts * (x.ranks / wider.ranks) for x in (added, removed)]
    action = Action(
        [times],
        wider.action.space,
        xp.concatenate(counts),
        True,
        max(added.action.size, removed.action.size),
        added.action.rows + removed.action.rows,
    )
    return action, xp.concatenate([added.vectors, removed.vectors], axis=1)
