"""The reference: one flavour with no interaction, from whose state excitations are counted."""

import math

import attrs
import numpy as np
import scipy.linalg as la

from ...core.checks import Array
from .star import Star


@attrs.frozen(eq=False)
class Reference:
    """The eigenstates of a `level` and its bath, whose Δ is scaled by `weight`.

    `d` is the impurity orbital in that basis. The true one-body Hamiltonian, with no level at all,
    is diag(energies) + d rᵀ + r dᵀ, where r is the `rest`. So the reference changes the cost, and
    never the answer. With a shared bath there is also Σ others[k, a] d†_a c_k + h.c.
    """

    level: float
    energies: Array
    d: Array
    rest: Array
    others: Array

    @classmethod
    def of(cls, star: Star, level: float, weight: float, unit: float) -> "Reference":
        # A lone d has no partner orbital, so it gets a level that is all but uncoupled.
        bath = (star.energies, star.weights) if len(star.energies) else ([unit], [1e-8 * unit**2])
        h = np.diag(np.r_[level, bath[0]])
        h[0, 1:] = h[1:, 0] = np.sqrt(weight * np.array(bath[1]))
        energies, vectors = np.linalg.eigh(h)
        d = np.maximum(abs(vectors[0]), 1e-100)
        rest = ((weight**-0.5 - 1) * (energies - level) - level / 2) * d
        others = np.zeros((len(d), 0))
        if star.directions is not None and len(star.energies):
            lift = (vectors[1:] * np.where(vectors[0] < 0, -1, 1)).T
            others = lift @ star.couplings
            rest += others[:, star.own].real - lift @ np.sqrt(star.weights)
            others[:, star.own] = 0
        return cls(level, energies, d, rest, others)

    @property
    def pulls(self) -> Array:
        """Real columns that span the orbitals which the other flavours couple to."""
        parts = np.hstack([self.others.real, self.others.imag])
        return parts[:, la.norm(parts, axis=0) > 1e-9 * la.norm(self.others)]

    def links(self, ket: Array, bra: Array | None = None) -> Array:
        """The hops of d†_a c_p and of c†_p d_a for these orbitals, as rows by (a, way, side)."""
        sides = np.array([ket, 0 * ket if bra is None else bra])
        ways = np.array([self.others, self.others.conj()])
        return np.einsum("wka,skp->awsp", ways, sides).reshape(-1, ket.shape[1])

    def project(self, orbitals: Array) -> Array:
        """The true Hamiltonian between these columns, with a transpose in place of the adjoint."""
        mixed = np.outer(self.d @ orbitals, self.rest @ orbitals)
        return orbitals.T @ (self.energies[:, None] * orbitals) + mixed + mixed.T


def level_for(star: Star, filling: float, weight: float, beta: float, unit: float) -> float:
    """The level that holds about `filling` electrons, by a Matsubara sum with lumped terms."""
    step = 2 * math.pi / min(beta, 1e5 / unit)
    ends = np.unique(np.rint(np.geomspace(1, max(1e5 * unit / step, 1e4), 200)))
    starts = np.r_[0, ends[:-1]]
    z = 0.5j * step * (starts + ends)
    inverse = z - weight * star.hybridization(z)
    low, high = -20.0, 20.0  # of asinh(level / step)
    for _ in range(40):
        middle = (low + high) / 2
        level = step * math.sinh(middle)
        held = 0.5 + step / math.pi * (ends - starts) @ (1 / (inverse - level)).real
        if abs(held - filling) < 1e-6:
            break
        low, high = (middle, high) if held > filling or (level < -1e3 * unit) else (low, middle)
    return level
