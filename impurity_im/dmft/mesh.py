"""The loop's meshes in ω, and the times at which it compares two J.

See docs/theory/dmft.md, Eq. (4).
"""

from collections.abc import Sequence

import numpy as np

from ..core.checks import Array
from ..measure.greens import GreensFunction
from ..numerics.sampling import cell_widths
from .cell import Cell
from .parameters import MESH

TIMES = np.r_[0:60:0.5, 60:300:2.0]  # in units of the inverse half bandwidth


def base_mesh(half_bandwidth: float, end: float, is_fine: bool) -> Array:
    """Logarithmic towards the Fermi level, so that it suits any low scale, and at its ends."""
    points = [0.0]
    while points[-1] < end / half_bandwidth or len(points) % MESH.thinning != 1:
        x = points[-1]
        points.append(
            x
            + min(
                MESH.log_step * (x + MESH.even_below),
                MESH.longest_step * (1 + x),
                MESH.longest_step * max(x, 1) ** 2,
            )
        )
    upper = half_bandwidth * np.array(points[:: 1 if is_fine else MESH.thinning])
    return np.r_[-upper[:0:-1], upper]


def first_mesh(half_bandwidth: float, end: float) -> Array:
    """For a sum above the axis, which finds the fine structure by itself."""
    count = int(np.arcsinh(end / half_bandwidth) / MESH.first_step) + 2
    return np.asarray(half_bandwidth * np.sinh(MESH.first_step * np.arange(-count, count + 1)))


def is_causal(zeta: Array, z: Array) -> Array:
    """Whether Im ζ, with ζ = z − h − Σ(z), is so far above 0 that the lattice has no pole near z.

    Where G has a zero, it does not fix Σ, whose imaginary part may then be a little above 0. That
    lifts the pole which Δ has there off the axis, and no J fits a sample from below it. Nor does
    one fit if Im Σ is cut off, since that pole magnifies whatever is not analytic.
    """
    damping = np.linalg.eigvalsh((zeta - zeta.conj().swapaxes(1, 2)) / 2j)[:, 0]
    return np.asarray(damping > (1 - MESH.acausal) * z.imag)


def fourier_matrix(omega: Array, times: Array) -> Array:
    """It takes a table on `omega`, which is linear between its points, to these times."""
    widths = cell_widths(omega)[:, None]
    phases = np.exp(-1j * omega[:, None] * times)
    return np.asarray(widths * phases * np.sinc(widths * times / (2 * np.pi)) ** 2)


def visibility(
    cell: Cell, greens: Sequence[GreensFunction], omega: Array, most: float = 1.0
) -> Array:
    """What a change of each row of J counts for at these frequencies, up to the square of `most`.

    Between two bands, such as its own and a ligand's, a shell's G has a zero, and so its Δ has a
    pole. That never decays in Δ(t), but it hardly shows in δG = G δΔ G.
    """
    entries, z = cell.entries, omega + 1j * MESH.seen_height * cell.half_bandwidth
    if not greens or not (len(cell.ligands) or _has_pole(cell, greens, z)):
        return np.ones((len(entries.scales), len(omega)))
    G = np.vstack([abs(np.einsum("wii->iw", x.retarded(z))) for x in greens])
    # In the cold, a peak at the Fermi level may be too narrow to show at that height.
    is_cold = np.pi < greens[0].beta * MESH.seen_height * cell.half_bandwidth * MESH.cold_heights
    is_near = is_cold & (abs(omega) < MESH.always_seen * cell.half_bandwidth)
    own = np.clip(
        G * np.sqrt(entries.variances)[:, None] / MESH.seen_size + is_near, MESH.least_seen, most
    )
    return np.asarray(np.r_[own**2, np.tile(own[entries.pairs].prod(axis=1), (2, 1))])


def _has_pole(cell: Cell, greens: Sequence[GreensFunction], z: Array) -> bool:
    """The peaks of an ordered state's Δ do not count, since the other spin sees them."""
    if cell.is_ordered:
        return False
    z = z[:: len(z) // MESH.pole_points + 1]
    deltas = (x.levels + x.self_energy(z) + np.linalg.inv(x.retarded(z)) for x in greens)
    heights = np.concatenate([(z.imag - np.einsum("wii->iw", x).imag).min(axis=1) for x in deltas])
    return bool((-heights > MESH.pole_height * np.sqrt(cell.entries.variances)).any())
