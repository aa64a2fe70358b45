"""A spectral density from its Hilbert transform, which is read only above the real axis.

    F(z) = ∫ ρ(x) / (z − x) dx

ρ is linear between the points of a mesh. Each cell has one sample of F over its middle, as high as
the cell is wide. That is near enough for the least-squares fit to be well conditioned, and far
enough for a plain sum over k. A cell is halved while ρ bends in it, and while the samples of its
halves are clean enough to tell by how much. See docs/theory/dmft.md, Eq. (7).
"""

from collections.abc import Callable
from typing import TypeAlias

import attrs
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ..core.checks import Array
from .hilbert import GrowingKernel
from .sampling import bends, cell_widths

# From z and the error allowed there, to F as (points, columns) and a less exact F.
Transform: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]

_MOST_WEIGHT = 64.0  # of the sample of a cell that has been halved, against that of a last cell
_STIFFNESS = 0.12  # on each bend. A zigzag from point to point shows only e^−π of itself in F
_NOISE_GAIN = 4.0  # from an error in a sample to one in ρ, which is e^π / π at the finest scale
_FAR_SHARE = 0.1
_SWEEPS = 60  # in which negative weight is passed on


@attrs.frozen(eq=False)
class Unfolded:
    """ρ on `omega`, as (points, columns). Each of the `doubts` is a change that may be due."""

    omega: Array
    density: Array
    doubts: tuple[Array, ...]


def unfolded(
    transform: Transform,
    mesh: Array,
    allowed: Callable[[Array], Array],
    is_readable: Callable[[Array], Array],
    is_enough: Callable[[int], bool],
) -> Unfolded:
    """From a first `mesh` on. A cell at ω may miss the weight `allowed(ω)`.

    It is halved only if F `is_readable` over both halves, and none is once the number of points
    `is_enough`.
    """
    z = _above(mesh[:-1], mesh[1:])
    values, rougher = transform(z, allowed(z.real) / z.imag)
    is_final, own = np.zeros(len(z), bool), np.arange(len(z))  # for each cell
    typical = float(abs(values).max()) + 1e-300
    kernel = GrowingKernel()
    while True:
        kernel = kernel.on(mesh, z)
        density, other = np.hsplit(_fitted(kernel, np.hstack([values, rougher]), typical), 2)
        widths, curved = np.diff(mesh), np.r_[0, abs(bends(mesh, density)).max(axis=1), 0]
        # A cell cannot miss more than it holds, however the fit may ring.
        held = abs(values[own].imag)
        miss = np.minimum(np.maximum(curved[1:], curved[:-1]) / 4, held.max(axis=1) / np.pi)
        middles = mesh[:-1] + widths / 2
        both = np.array([_above(mesh[:-1], middles), _above(middles, mesh[1:])])
        is_due = (miss * widths > allowed(middles)) & ~is_final
        if is_due.any():
            is_final[is_due] = ~is_readable(both[:, is_due].ravel()).reshape(2, -1).all(axis=0)
        if not len(cells := np.flatnonzero(is_due & ~is_final)) or is_enough(len(mesh)):
            break
        middles, halves = middles[cells], both[:, cells].ravel()
        new, less = transform(halves, allowed(halves.real) / halves.imag)
        noise = abs(new - less).max(axis=1) - allowed(halves.real) / halves.imag
        is_clean = _NOISE_GAIN * noise.reshape(2, -1).max(axis=0) < 4 * miss[cells]
        is_final[cells[~is_clean]], kept = True, np.tile(is_clean, 2)
        left, right = len(z) + np.arange(kept.sum()).reshape(2, -1)
        own[cells[is_clean]] = left
        own = np.insert(own, cells[is_clean] + 1, right)
        z, values = np.r_[z, halves[kept]], np.r_[values, new[kept]]
        rougher = np.r_[rougher, less[kept]]
        mesh = np.insert(mesh, cells[is_clean] + 1, middles[is_clean])
        is_final = np.insert(is_final, cells[is_clean] + 1, False)
    # What the mesh does not resolve is about the next term of the series in its width.
    unresolved = np.pad(bends(mesh, density), ((1, 1), (0, 0))) / 6
    return Unfolded(mesh, density, ((other - density) / 2, unresolved))


def _above(left: Array, right: Array) -> Array:
    return (left + right) / 2 + 1j * (right - left)


def _fitted(known: GrowingKernel, values: Array, typical: float) -> Array:
    """The ρ on the mesh whose transform is nearest to the `values` at its z.

    No mesh fits a δ peak, so values far above the `typical` one count by their relative error.
    """
    mesh, z = known.mesh, known.z
    cells = np.searchsorted(mesh, z.real) - 1
    heights, trust = z.imag / np.diff(mesh)[cells], 1 / (1 + abs(values).max(axis=1) / typical)
    weights = (np.minimum(heights, _MOST_WEIGHT) * trust)[:, None]
    np.minimum.at(least := np.ones(len(mesh) - 1), cells, trust)
    kernel, data = (np.vstack([x.real, x.imag]) for x in (weights * known.matrix, weights * values))
    stiffness = _STIFFNESS * np.minimum(least[1:], least[:-1])
    curvature = sp.csr_array(stiffness[:, None] * bends(mesh, np.eye(len(mesh))))
    normal = kernel.T @ kernel + curvature.T @ curvature
    return np.asarray(la.cho_solve(la.cho_factor(normal), kernel.T @ data))


def without_ringing(omega: Array, density: Array) -> Array:
    """Hermitian matrices (points, size, size) with the same total weight, and next to none below 0.

    A fit undershoots beside a sharp edge. Cutting that off would add weight, so the negative part
    goes to the neighbours, in proportion to what they hold.
    """
    widths = cell_widths(omega)[:, None, None]
    masses = density * widths
    places = np.arange(len(omega))
    # Where both neighbours are empty, it goes towards the weight that lies further off.
    steps = places - places[:, None]
    nearness = np.array([(sign * steps > 0) / (1.0 + steps**2) ** 2 for sign in (-1, 1)])
    for _ in range(_SWEEPS):
        values, vectors = np.linalg.eigh(masses[places])
        is_low = values[:, 0] < -1e-12 * abs(masses).max()
        if not len(places := places[is_low]):
            break
        values, vectors = np.minimum(values[is_low], 0), vectors[is_low]
        masses[places] -= (vectors * values[:, None]) @ vectors.conj().swapaxes(1, 2)
        sides = np.clip([places - 1, places + 1], 0, len(omega) - 1)
        held = np.einsum("pan,spab,pbn->spn", vectors.conj(), masses[sides], vectors).real.clip(0)
        pulls = nearness[:, places] @ np.einsum("pii->p", masses).real.clip(0)
        held += _FAR_SHARE * pulls[:, :, None] + 1e-200
        shares = held / held.sum(axis=0)
        for side, share in zip(sides, shares, strict=True):
            debt = (vectors * (share * values)[:, None]) @ vectors.conj().swapaxes(1, 2)
            np.add.at(masses, side, debt)
        places = np.unique(sides)
    return np.asarray(masses / widths)
