"""The lattice with a loop's Σ on its shells, and the spectra that it shows.

    G(k, ω)⁻¹ = ω + μ − H(k) − Σ(ω)

Here Σ is all that the loop adds to H(k). See docs/theory/dmft.md, Eq. (1).
"""

import functools
import math
from collections.abc import Sequence

import attrs
import numpy as np

from ...baths.kernel import Kernel
from ...core import limits
from ...core.checks import Array
from ...core.errors import InputError
from ...lattices.base import Lattice
from ...lattices.crystal import Crystal, flavour_hoppings
from ...lattices.tight_binding import TightBindingLattice
from ...lattices.zone import inverses
from ...measure.fermi_liquid import FermiLiquid
from ...measure.greens import GreensFunction
from ...numerics.contour import unfolded, without_ringing
from ...numerics.matsubara import matsubara_rule
from ...numerics.patterns import blocks_of
from ...numerics.sampling import interpolated
from ...runtime.parallel import blas_threads
from ..mesh import first_mesh
from ..parameters import FILLING, MESH, OUTPUT

_LIFT = 1e-12  # of the half bandwidth, so that a band with no damping stays finite
_ROUNDING = 1e-9  # of the same. A smaller entry of ζ joins no flavours


@attrs.frozen(eq=False)
class DressedShell:
    """Its Σ on the cell's `flavours` is that of `greens`, plus the constant `added`."""

    flavours: Array
    greens: GreensFunction
    added: Array
    reservoirs: Kernel | None = None  # which each flavour has for itself


@attrs.frozen(eq=False, slots=False)
class DressedLattice:
    """No states lie further than `end` from the Fermi level. `tol` is that of its sums over k."""

    lattice: Lattice | None
    shells: Sequence[DressedShell]
    staggering: Array | None
    mu: float
    end: float
    tol: float

    @property
    def beta(self) -> float:
        return self.shells[0].greens.beta

    @property
    def flavours(self) -> int:
        held = sum(len(x.flavours) for x in self.shells)
        if isinstance(self.lattice, TightBindingLattice) and self.lattice.hoppings.orbitals > 1:
            return 2 * self.lattice.orbitals
        return held

    def with_hoppings(self, wanted: str) -> TightBindingLattice:
        return with_hoppings(self.lattice, wanted)

    @functools.cached_property
    def crystal(self) -> Crystal:
        return Crystal(flavour_hoppings(self.with_hoppings("k"), self.flavours), self.staggering)

    @functools.cached_property
    def ligands(self) -> Array:
        return np.setdiff1d(range(self.flavours), np.concatenate([x.flavours for x in self.shells]))

    def self_energy(self, z: Array) -> Array:
        found = np.zeros((len(z), self.flavours, self.flavours), complex)
        for shell in self.shells:
            own = shell.flavours
            found[:, own[:, None], own] = shell.added + shell.greens.self_energy(z)
            if shell.reservoirs is not None:
                found[:, own, own] += shell.reservoirs.hybridization(z)[:, None]
        return found

    def zeta(self, z: Array, width: float, scatters: bool = False) -> Array:
        """z + μ − Σ less the cell's levels, for bands of about that half `width`.

        If it `scatters`, a ground state that stands for a Fermi liquid gets that liquid's T² rate.
        """
        z, one = z.real + 1j * np.maximum(z.imag, _LIFT * width), np.eye(self.flavours)
        if len(self.shells) == 1 and not len(self.ligands):  # whose own levels are free of noise
            shell, levels = self.shells[0], np.zeros(one.shape, complex)
            levels[np.ix_(shell.flavours, shell.flavours)] = shell.greens.levels - shell.added
        else:
            levels = self.crystal.levels - self.mu * one + 0j
        zeta = z[:, None, None] * one - levels - self.self_energy(z)
        for shell in self.shells if scatters else ():
            own = shell.flavours
            zeta[:, own, own] += 1j * FermiLiquid.of(shell.greens, width).scattering
        return np.asarray(
            zeta * ((abs(zeta).max(axis=0, initial=0) > _ROUNDING * width) | (one > 0))
        )

    def _of_ligands(self, z: Array, allowed: Array) -> tuple[Array, Array]:
        zeta = self.zeta(z, self.crystal.half_bandwidth)
        own = self.ligands
        return self.crystal.refined(zeta, lambda _, G: G[:, own, own], allowed, self.tol)

    def occupations(self) -> Array:
        found = np.full(self.flavours, 1 / 2)
        for shell in self.shells:
            found[shell.flavours] = shell.greens.steady_state.occupations
        if len(self.ligands) and self.beta:
            lowest = FILLING.lowest_frequency * self.crystal.half_bandwidth
            y, weights = matsubara_rule(self.beta, lowest, self.end)
            allowed = MESH.slow_share * self.tol / (weights * self.flavours)
            found[self.ligands] += 2 * weights @ self._of_ligands(1j * y, allowed)[0].real
        return found

    @functools.cached_property
    def _ligand_spectra(self) -> tuple[Array, Array]:
        width = self.crystal.half_bandwidth
        with blas_threads(1):
            found = unfolded(
                self._of_ligands,
                first_mesh(width, self.end),
                lambda omega: np.full(len(omega), MESH.slow_share * self.tol),
                lambda z: z.imag > self.tol * width,  # so that a flat band shows
                lambda points: points >= MESH.slow_points,
            )
        each = [without_ringing(found.omega, x[:, None, None]).ravel() for x in found.density.T]
        return found.omega, np.maximum(each, 0).T

    def density_of_states(self, omega: Array) -> Array:
        found = np.zeros((len(omega), self.flavours))
        for shell in self.shells:
            found[:, shell.flavours] = shell.greens.spectral(omega)
        if len(self.ligands):
            found[:, self.ligands] = interpolated(omega, *self._ligand_spectra)
        return found

    def bands(self, k: Array, omega: Array, flavours: Array) -> Array:
        """−Im Tr G(k, ω) / π over these flavours, as (k, ω)."""
        crystal, k = self.crystal, require_path(self.lattice, k)
        limits.require(len(k) * len(omega), limits.NUMBERS, "k and omega make {} points")
        zeta = crystal.in_cell(self.zeta(omega + 0j, crystal.half_bandwidth))
        # A flavour at k is half on each sublattice, so the doubled zone is unfolded.
        copies = 1 + crystal.alternates
        probes = np.tile(np.eye(self.flavours)[flavours], copies) / math.sqrt(copies)
        projector, found = probes.T @ probes, np.zeros((len(omega), len(k)))
        for own in blocks_of(crystal.cell.matrices.any(0) | zeta.any(0) | (projector > 0)):
            if (part := projector[np.ix_(own, own)]).any():
                h = crystal.cell.among(own).at(k)
                for row, x in zip(found, zeta, strict=True):
                    row -= np.tensordot(inverses(x[np.ix_(own, own)], h), part, 2).imag
        return np.maximum(found.T / np.pi, 0)


def sum_tolerance(error: float | None) -> float:
    """For the sums over k of a loop with this error."""
    return float(np.clip((error or 0) / 2, *OUTPUT.sum_tolerances))


def with_hoppings(lattice: Lattice | None, wanted: str) -> TightBindingLattice:
    if not isinstance(lattice, TightBindingLattice):
        raise InputError(
            f"This loop's lattice has no {wanted}: it is a density of states, or the loop was "
            "saved without it. Run it on a TightBindingLattice."
        )
    return lattice


def require_path(lattice: Lattice | None, k: Array) -> Array:
    axes = with_hoppings(lattice, "k").hoppings.cells.shape[1]
    k = k.reshape(-1, axes) if k.ndim < 2 and (axes == 1 or k.size == axes) else k
    if k.ndim != 2 or k.shape[1] != axes or np.iscomplexobj(k):
        raise InputError(f"k has shape {k.shape}, but it must be (points, {axes}) and real.")
    return k
