"""The lattice's half of an iteration: from Σ to the chemical potential, and to the next J.

Δ = z + μ − h − Σ − G_loc⁻¹, and J = −Im Δ / π; see docs/theory/dmft.md, Eq. (2).
"""

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import TypeAlias

import attrs
import numpy as np
from scipy.optimize import brentq

from ..core.checks import Array
from ..lattices.crystal import Crystal
from ..lattices.sums import Readout
from ..measure.greens import GreensFunction
from ..numerics.contour import Unfolded, unfolded, without_ringing
from ..numerics.hilbert import hilbert
from ..numerics.matsubara import matsubara_rule
from ..numerics.sampling import sampled
from .cell import Cell
from .mesh import TIMES, base_mesh, first_mesh, fourier_matrix, is_causal, visibility
from .parameters import FILLING, MESH, SHORTCUT

# Of complex frequencies: the impurities' levels less μ, plus Σ, as (points, flavours, flavours).
Local: TypeAlias = Callable[[Array], Array]


@attrs.frozen(eq=False)
class LatticeBath:
    """The `rows` of J on `omega`. The sum over k leaves the `error` in Δ(t) / Δ(0)."""

    omega: Array
    rows: Array
    error: float


@attrs.frozen(eq=False, slots=False)
class Embedding:
    """The lattice with the impurities' `local` terms on its shells. `tol` is that of its sums.

    A sum over k refines its mesh in ω for no more than so many `seconds`. With the impurities'
    `greens`, it leaves out what those cannot see.
    """

    cell: Cell
    local: Local
    mu: float
    beta: float
    tol: float
    end: float  # no states lie further from the Fermi level
    seconds: float | None = None
    greens: Sequence[GreensFunction] = ()
    rigid: float = 0.0  # by which the spectrum lies lower than theirs
    _began: float = attrs.field(factory=time.monotonic, init=False)

    def zeta(self, z: Array) -> Array:
        """Of the impurities."""
        entries = self.cell.entries
        return z[:, None, None] * np.eye(entries.flavours) - entries.symmetric(self.local(z))

    def whole_zeta(self, z: Array, shift: float = 0.0) -> Array:
        """Of the cell, with μ higher by `shift` at fixed Σ."""
        whole = self.cell.whole_zeta(self.zeta(z), z + self.mu)
        return np.asarray(whole + shift * np.eye(self.cell.flavours))

    @property
    def _lift(self) -> complex:
        return 1j * MESH.lift * self.cell.half_bandwidth

    @functools.cached_property
    def is_tabulated(self) -> bool:
        """Whether a density of states serves, so that the sums hold on the real axis."""
        if len(self.cell.ligands) or len(self.cell.sites) > 1:
            return False
        mesh = base_mesh(self.cell.half_bandwidth, self.end, False)
        return self.cell.lattice_sum.is_tabulated(self.whole_zeta(mesh + self._lift))

    def _summed(self, whole: Array, read: Readout, allowed: Array) -> tuple[Array, Array]:
        if self.is_tabulated:
            return (values := read(whole, self.cell.lattice_sum.greens(whole, self.tol))), values
        return self.cell.lattice_sum.refined(whole, read, allowed, self.tol)

    def _rows(self, whole: Array, greens: Array) -> Array:
        entries = self.cell.entries
        return np.asarray(entries.transforms(self.cell.delta(whole, greens)).T / entries.scales)

    def _nearness(self, omega: Array) -> Array:
        return np.asarray(np.clip(abs(omega) / self.cell.half_bandwidth, MESH.nearest_cell, 1))

    def bath(self, given: Array, shift: float = 0.0) -> LatticeBath:
        """With μ higher by `shift`. The mesh has the `given` points where that is cheap."""
        entries, lattice_sum = self.cell.entries, self.cell.lattice_sum
        if self.is_tabulated:
            (omega, rows), error = self._on_axis(given, shift), 0.0
        else:
            for gain in MESH.retry_gains:
                omega, rows, error = self._unfolded(shift, self.tol / gain)
                if error + lattice_sum.error <= self.tol * MESH.retried_share or self._is_late:
                    break
        rows = entries.allowed(rows * entries.scales[:, None])
        return LatticeBath(omega, rows, error + lattice_sum.error)

    def _unfolded(self, shift: float, tol: float) -> tuple[Array, Array, float]:
        entries, found = self.cell.entries, self._above_axis(self._rows, shift, tol)
        omega, density = found.omega, entries.matrices(found.density.T)
        for at in ((slice(None), x[:, None], x) for x in entries.blocks):
            density[at] = without_ringing(omega, density[at])
        kernel = fourier_matrix(omega, TIMES / self.cell.half_bandwidth)
        seen = visibility(self.cell, self.greens, omega + self.rigid)
        error = sum(abs(x.T * seen @ kernel).max() for x in found.doubts)
        return omega, entries.packed(density), float(error)

    @property
    def _is_late(self) -> bool:
        return time.monotonic() > self._began + (self.seconds or math.inf)

    def _on_axis(self, given: Array, shift: float) -> tuple[Array, Array]:
        def rows(omega: Array) -> Array:
            found = self._summed(self.whole_zeta(omega + self._lift, shift), self._rows, omega)[0]
            # Re Δ shows a pole from afar.
            return np.asarray((1j * MESH.real_part * found.real - found.imag) / np.pi)

        def is_rough(omega: Array, width: Array, error: Array) -> Array:
            allowed = MESH.quick_share * self.tol * self._nearness(omega)
            return np.asarray(
                (abs(error).max(axis=1) * width > allowed) & (width > abs(self._lift))
            )

        mesh = np.union1d(base_mesh(self.cell.half_bandwidth, self.end, True), given)
        mesh, values = sampled(rows, mesh, is_rough, len(mesh) + MESH.quick_points)
        return mesh, values.real.T

    def _above_axis(self, read: Readout, shift: float, tol: float) -> Unfolded:
        # A line that is off by this has lost its phase, by `tol`, at the last time that counts.
        finest = max(tol * self.cell.half_bandwidth / TIMES[-1], abs(self._lift))

        def allowed(omega: Array) -> Array:
            seen = visibility(self.cell, self.greens, omega + self.rigid, MESH.most_seen).max(
                axis=0
            )
            return np.asarray(MESH.slow_share * tol * self._nearness(omega) / seen)

        def is_readable(z: Array) -> Array:
            lowest = np.clip(MESH.log_step * abs(z.real), abs(self._lift), finest)
            return np.asarray((z.imag > lowest) & is_causal(self.zeta(z), z))

        return unfolded(
            lambda z, allowed: self.cell.lattice_sum.refined(
                self.whole_zeta(z, shift), read, allowed, tol
            ),
            first_mesh(self.cell.half_bandwidth, self.end),
            allowed,
            is_readable,
            lambda points: points >= MESH.slow_points or self._is_late,
        )

    def ligand_spectrum(self) -> tuple[Array, Array]:
        """A mesh, and on it the density of states of the flavours that are in no shell."""
        ligands = self.cell.ligands
        found = self._above_axis(
            lambda _, G: G[:, ligands, ligands].sum(axis=1, keepdims=True),
            0.0,
            MESH.ligand_accuracy,
        )
        return found.omega, without_ringing(found.omega, found.density[:, :, None]).ravel()

    def has_band(self, shift: float) -> Array:
        """For each flavour, whether J has weight at the Fermi level even with no Im Σ."""
        cell, whole = self.cell, self.whole_zeta(np.array([self._lift]), shift)
        whole = (whole + whole.conj().swapaxes(1, 2)) / 2
        found = np.zeros(cell.entries.flavours)
        if isinstance(cell.lattice_sum, Crystal) and not self.is_tabulated:
            weights = cell.lattice_sum.fermi_weights(whole[0])
            for own, span in cell.spans():
                found[span] = np.maximum(found[span], weights[own])
            return found > SHORTCUT.no_band
        whole = whole + self._lift * np.eye(cell.flavours)
        found = -np.diagonal(cell.delta(whole, cell.lattice_sum.greens(whole, self.tol))[0]).imag
        return np.asarray(found > SHORTCUT.no_band * np.sqrt(cell.entries.scales[: len(found)]))

    def deltas(self, z: Array, shift: float = 0.0) -> list[tuple[slice, Array]]:
        """Each shell's own Δ well above the axis, with none of its entries left out."""
        cell, whole = self.cell, self.whole_zeta(z, shift)
        allowed = (
            MESH.slow_share
            * self.tol
            / z.imag**2
            * cell.entries.scales.min()
            / cell.half_bandwidth**2
        )
        greens = self._summed(whole, lambda _, G: G.reshape(len(G), -1), allowed * z.imag)[0]
        return list(cell.each_delta(whole, greens.reshape(whole.shape)))

    def misfit(self, omega: Array, density: Array, shift: float = 0.0) -> float:
        """How far the Δ of this J (points, flavours, flavours) is from that of any shell.

        It is taken above the axis, where the lattice needs no mesh in ω, and is a lower bound on
        the largest difference in Δ(t) / Δ(0).
        """
        entries, width = self.cell.entries, self.cell.half_bandwidth
        x = width * np.sinh(np.linspace(-1, 1, MESH.misfit_points) * math.asinh(self.end / width))
        z = x + 1j * MESH.misfit_height * np.hypot(width, x)
        weights = entries.hops / np.sqrt(entries.scales[: entries.flavours])
        solved, factors = (
            hilbert(omega, density, z),
            z.imag[:, None, None] * np.outer(*[weights] * 2),
        )
        misses = ((own - solved[:, s, s]) * factors[:, s, s] for s, own in self.deltas(z, shift))
        return float(max(abs(x).max() for x in misses))

    @property
    def frequencies(self) -> tuple[Array, Array]:
        """y and w for the sum over Matsubara frequencies that gives a filling."""
        lowest = FILLING.lowest_frequency * self.cell.half_bandwidth
        return matsubara_rule(self.beta, lowest, self.end)

    @functools.cached_property
    def _matsubara_zeta(self) -> Array:
        return self.whole_zeta(1j * self.frequencies[0])

    def occupations(self, shift: float = 0.0) -> Array:
        """Of the cell's flavours, with μ higher by `shift` at fixed Σ."""
        if not self.beta:
            return np.full(self.cell.flavours, 1 / 2)
        weights = self.frequencies[1]
        whole = self._matsubara_zeta + shift * np.eye(self.cell.flavours)
        allowed = MESH.slow_share * self.tol / (weights * self.cell.flavours)
        found = self._summed(whole, lambda _, G: np.einsum("wii->wi", G).real, allowed)[0]
        return np.asarray(1 / 2 + 2 * weights @ found)

    def shift_for(self, filling: float, tol: float) -> float:
        """The rise of μ at which the lattice has this filling at fixed Σ, to far within `tol`."""
        width, flavours = self.cell.half_bandwidth, self.cell.flavours

        @functools.cache
        def excess(shift: float) -> float:
            found = self.occupations(shift).sum() - filling
            return 0.0 if abs(found) < tol / FILLING.finer else float(found)

        step = -math.copysign(width, excess(0.0)) * min(abs(excess(0.0)) / flavours * 2, 1)
        inner, farthest = 0.0, FILLING.farthest_shift * (self.end + 1 / self.beta)
        while excess(step) * excess(0.0) > 0 and abs(step) < farthest:
            inner, step = step, FILLING.widening * step
        if not step or excess(step) * excess(0.0) > 0:
            return 0.0
        return float(brentq(excess, inner, step, xtol=FILLING.shift_tolerance * tol * width))
