"""The result of a DMFT loop."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ..baths.base import fermi
from ..baths.kernel import Kernel
from ..channels.base import Lindbladian
from ..channels.stored import StoredChannel
from ..core import checks
from ..core.checks import Array
from ..core.errors import InputError
from ..core.storage import Record
from ..lattices.bands import BetheLattice
from ..lattices.base import Lattice
from ..lattices.crystal import flavour_hoppings
from ..lattices.tight_binding import TightBindingLattice
from ..measure.greens import GreensFunction, retarded_frequencies
from ..measure.results import Result, StateResult
from ..measure.steady import SteadyState
from ..numerics.hilbert import hilbert
from ..numerics.sampling import interpolated
from ..plots.report import Bands, Report, Surface
from .observables.conductivity import conductivity
from .observables.dressed import DressedLattice, DressedShell, sum_tolerance
from .observables.energies import kinetic_energy
from .observables.path import along
from .observables.plane import Plane
from .observables.transport import Transport, transport_of
from .observables.velocities import checked_direction
from .parameters import OUTPUT
from .shells import flavours_of


def stored_channel(lattice: Lattice, moment: Lindbladian) -> StoredChannel | None:
    return StoredChannel.of(moment) if isinstance(lattice, BetheLattice) else None


def storable(lattice: Lattice) -> Lattice | None:
    """A user's own band has no k and no velocities, so a result loses nothing without it."""
    return lattice if "stored_as" in vars(type(lattice)) and isinstance(lattice, Record) else None


@attrs.frozen(eq=False, repr=False, kw_only=True)
class SolvedShell(Record):
    """One shell of a `Loop`, in the lattice's own orbitals.

    Attributes:
        orbitals: The lattice's orbitals that it has.
        greens_function: Its impurity's G and Σ. The levels have the lattice's, the channel's, μ
            and the double counting.
        double_counting: The number that is subtracted from Σ on the lattice.
        solved_as: The index of the shell that was solved for it.
    """

    stored_as = "solved-shell"
    orbitals: Sequence[int]
    greens_function: GreensFunction
    double_counting: float
    solved_as: int
    added_levels: Array | None  # the channel's one-body terms, less the double counting
    spectral_density: Array  # J on the loop's own mesh

    @property
    def steady_state(self) -> SteadyState:
        """Its impurity's Gibbs state."""
        return self.greens_function.steady_state

    def __repr__(self) -> str:
        return f"<SolvedShell of the orbitals {list(self.orbitals)}: {self.steady_state.summary()}>"


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Loop(Result):
    """A DMFT loop's last iteration. `error` includes the distance from the fixed point.

    `spectral_density` is the J(ω) that it solved, on `omega` and for each flavour, or as matrices
    where it is not diagonal. `changes` holds each iteration's estimated distance from the fixed
    point. `shortcuts` names each shortcut that has acted, with those iterations, counted from 1.
    With several `shells`, the members that speak of one impurity are those of shell 0.
    """

    stored_as = "dmft-loop"
    converged: bool
    greens_function: GreensFunction
    mu: float
    omega: Array
    spectral_density: Array
    changes: Array
    lattice: Lattice | None = None
    order: str | None = None
    solved: Sequence[Array] | None = None  # the loop's own mesh and J, if `omega` is the user's
    interaction: float | None = None
    shortcuts: dict[str, list[int]] = attrs.field(factory=dict)
    staggering: Array | None = None  # twice the Néel state's wavevector, on a lattice with hops
    reservoirs: Kernel | None = None  # the leads of each flavour
    channel: StoredChannel | None = None  # on the Bethe lattice, for a quench that starts here
    # Files of version 0.1.0 have it among the settings.
    _atomic_mu: float | None = attrs.Factory(lambda x: x.settings.get("atomic_mu"), takes_self=True)
    # The shells, where the first lacks what the loop holds itself. Version 0.1.0 has none.
    _parts: Sequence[SolvedShell] | None = None

    @property
    def shells(self) -> list[SolvedShell]:
        """One for each shell that was given, or one for a channel on all the orbitals."""
        greens, density = self.greens_function, (self.solved or (0, self.spectral_density))[1]
        own: dict[str, Any] = {"greens_function": greens, "spectral_density": density}
        if self._parts:
            return [attrs.evolve(self._parts[0], **own), *self._parts[1:]]
        orbitals = list(range((len(greens.levels) + 1) // 2))
        return [
            SolvedShell(
                orbitals=orbitals, double_counting=0.0, solved_as=0, added_levels=None, **own
            )
        ]

    @property
    def _end(self) -> float:
        return float(abs(self.solved[0] if self.solved else self.omega).max())

    @functools.cached_property
    def _dressed(self) -> DressedLattice:
        shells = []
        for shell in self.shells:
            greens, added = shell.greens_function, shell.added_levels
            if added is None:
                added = greens.levels + self.mu * np.eye(len(greens.levels)) - self._own_levels
            shells.append(
                DressedShell(
                    flavours_of(shell.orbitals)[: len(added)], greens, added, self.reservoirs
                )
            )
        tol = sum_tolerance(self.error)
        return DressedLattice(self.lattice, shells, self._staggering, self.mu, self._end, tol)

    @property
    def _own_levels(self) -> Array:
        """Those of the lattice of a loop that version 0.1.0 has stored."""
        one = np.eye(len(self.greens_function.levels))
        if isinstance(self.lattice, TightBindingLattice):
            return flavour_hoppings(self.lattice, len(one)).on_site
        mean = (
            self.lattice.moments[0] if self.lattice else self.model["lattice"].get("mean", np.nan)
        )
        return np.asarray(mean * one)

    @property
    def _staggering(self) -> Array | None:
        """Version 0.1.0 stored none. Its cells with an odd sum of indices are flipped."""
        if self.order != "neel" or self.staggering is not None:
            return self.staggering
        hoppings = getattr(self.lattice, "hoppings", None)
        return np.ones(1 if hoppings is None else hoppings.cells.shape[1], int)

    @property
    def steady_state(self) -> SteadyState:
        """The impurity's Gibbs state in the last iteration."""
        return self.greens_function.steady_state

    @property
    def iterations(self) -> int:
        """Their number, with those before a checkpoint."""
        return len(self.changes)

    @property
    def quasiparticle_weight(self) -> Array:
        """Z = 1 / (1 − ∂ Re Σ / ∂ω) at the Fermi level, of shape (flavours,)."""
        return self.greens_function.quasiparticle_weight

    @property
    def kinetic_energy(self) -> float:
        """For a site, with both spins, counted from the mean of each orbital's band."""
        return kinetic_energy(self.greens_function, self.hybridization, self._end)

    def current(self, lead: int = 0) -> float:
        """The particles that enter a site from the reservoir `lead` in unit time.

        Its error is absolute: about `error` times the hopping.
        """
        count, state = 0 if self.reservoirs is None else self.reservoirs.leads, self.steady_state
        if (lead := checks.whole(lead, "lead")) >= count:
            raise InputError(f"lead = {lead}, but this loop has {count} reservoir(s), from 0 on.")
        return float(sum(StateResult.current(state, a, lead) for a in range(len(state.leads))))

    def hybridization(self, omega: ArrayLike) -> Array:
        """The Δ(ω) that was solved, on the real axis or above it."""
        z = checks.vector(omega, "omega")
        mesh, density = self.solved or (self.omega, self.spectral_density)
        delta = hilbert(mesh, density, z.real + 1j * np.maximum(z.imag, 1e-14 * np.ptp(mesh)))
        return delta if delta.ndim == 3 else delta[:, None] * np.eye(delta.shape[1])

    def hybridization_lesser(self, omega: ArrayLike) -> Array:
        """The Δ^<(ω) = 2πi J f that was solved. Like `hybridization`, it has no reservoirs."""
        omega = checks.real_vector(omega, "omega")
        density = solved_matrices(self, omega)
        return 2j * np.pi * fermi(omega, self.greens_function.beta, 0.0)[:, None, None] * density

    @property
    def interaction_energy(self) -> float:
        """For a site: the mean of the channel's terms with four or more operators."""
        if self.interaction is None:
            raise InputError(
                "This loop was saved without its interaction. Take its mean with "
                "steady_state.expect, or run the loop again with this one as its start."
            )
        return self.interaction

    def self_energy(self, omega: ArrayLike) -> Array:
        """All that the loop adds to H(k), so that G(k, ω)⁻¹ = ω + `mu` − H(k) − this.

        ω may be complex. The shape is (points, flavours, flavours), over all the cell's flavours,
        with the index 2 × orbital + spin.
        """
        return self._dressed.self_energy(retarded_frequencies(omega))

    @property
    def occupations(self) -> Array:
        """Of all the cell's flavours, with the index 2 × orbital + spin."""
        return self._dressed.occupations()

    def density_of_states(self, omega: ArrayLike) -> Array:
        """−Im G_aa(ω) / π of all the cell's flavours, as (points, flavours)."""
        return self._dressed.density_of_states(checks.real_vector(omega, "omega"))

    def bands(self, k: ArrayLike, omega: ArrayLike, orbitals: ArrayLike | None = None) -> Array:
        """−Im Tr G(k, ω) / π for spin up, as (len(k), len(omega)). k is in reduced coordinates.

        The trace is over these `orbitals` of the lattice, or over all.
        """
        k, omega = checks.numeric_array(k, "k"), checks.real_vector(omega, "omega")
        return self._dressed.bands(k, omega, spin_up(orbitals, self._dressed.flavours))

    def conductivity(self, omega: ArrayLike, direction: ArrayLike | str | None = None) -> Array:
        """Re σ(ω) from the bubble, with e = ħ = 1. With no scattering, σ(0) is inf.

        If the lattice has a `cell`, it is for a unit volume, and along the Cartesian `direction`,
        by default x. Otherwise it is for one cell, and the current is that along the first
        reciprocal vector b₁, in units of 2π / |b₁|. For a square or cubic cell with the lattice
        constant 1, that gives σ_xx.
        """
        omega, unit = checks.real_vector(omega, "omega"), checked_direction(self.lattice, direction)
        return conductivity(self._dressed, omega, unit)

    def transport(self) -> Transport:
        """The resistivity and the thermopower, for a `cell` in Å and energies in eV."""
        return attrs.evolve(transport_of(self._dressed), model=self.model)

    def summary(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        state += f" after {self.iterations} iterations"
        return f"{state}, mu = {self.mu:.6g}, {self.steady_state.summary()}"

    def report(
        self,
        omega: ArrayLike | None = None,
        bands: Sequence[Any] | Mapping[str, Any] | None = None,
        conductivity: ArrayLike | None = None,
        *,
        orbitals: ArrayLike | None = None,
        direction: ArrayLike | str | None = None,
        fermi_surface: Mapping[str, Any] | None = None,
        transport: bool = False,
    ) -> Report:
        """`bands` has the corners of a path in k, and `conductivity` has frequencies.

        `fermi_surface` has the edges `u` and `v` of a plane in k. It and the bands show the
        `orbitals`, and σ is along the `direction`. With `transport`, the numbers have that too.
        """
        found = self.greens_function.report(omega)
        numbers = {"converged": self.converged, "iterations": self.iterations, "mu": self.mu}
        numbers |= found.numbers | {"energy[kinetic]": self.kinetic_energy}
        mesh = found.curves["ω"]
        if self.interaction is not None:
            numbers["energy[interaction]"] = self.interaction
        if len(self.shells) > 1 or len(self._dressed.ligands):
            of_cell, spectra = self._by_shell(mesh)
            numbers, found = numbers | of_cell, attrs.evolve(found, curves=found.curves | spectra)
        if conductivity is not None:
            photons = checks.real_vector(conductivity, "conductivity")
            sigma = self.conductivity(photons, direction)
            if (photons == 0).any():
                numbers["σ(0)"] = sigma[photons == 0][0]
            found = attrs.evolve(found, optics={"ω": photons, "σ": sigma})
        if checks.flag(transport, "transport"):
            numbers |= self.transport().report().numbers
        if bands is not None:
            k, corners = along(bands, "bands", self.lattice)
            found = attrs.evolve(
                found, bands=Bands(k, mesh, self.bands(k, mesh, orbitals), corners)
            )
        if fermi_surface is not None:
            found = attrs.evolve(found, surface=self._surface(fermi_surface, orbitals))
        return attrs.evolve(found, numbers=numbers)

    def _by_shell(self, omega: Array) -> tuple[dict[str, Any], dict[str, Array]]:
        """The electrons and the spectrum of each shell, and of the ligands."""
        parts = {f"shell{k}": flavours_of(x.orbitals) for k, x in enumerate(self.shells)}
        parts |= {"ligands": self._dressed.ligands} if len(self._dressed.ligands) else {}
        held, density = self.occupations, self.density_of_states(omega)
        numbers = {f"electrons[{name}]": held[own].sum() for name, own in parts.items()}
        for k, shell in enumerate(self.shells):
            own = held[flavours_of(shell.orbitals)]
            numbers[f"S_z[shell{k}]"] = (own[::2] - own[1::2]).sum() / 2
            numbers[f"double_counting[shell{k}]"] = shell.double_counting
        return numbers, {f"DOS[{name}]": density[:, own].sum(axis=1) for name, own in parts.items()}

    def _surface(self, given: Mapping[str, Any], orbitals: ArrayLike | None) -> Surface:
        plane, dressed = Plane.of(given, self.lattice, "fermi_surface"), self._dressed
        width = plane.width
        if width is None:
            width = OUTPUT.surface_width * dressed.crystal.half_bandwidth
        k, flavours = plane.k.reshape(plane.x.size, -1), spin_up(orbitals, dressed.flavours)
        values = dressed.bands(k, np.array([1j * width]), flavours)
        return Surface(plane.k, plane.x, plane.y, values.reshape(plane.x.shape))


def spin_up(orbitals: ArrayLike | None, flavours: int) -> Array:
    """The flavours of these orbitals, or of all."""
    every = np.arange(0, flavours, 2)
    if orbitals is None:
        return every
    chosen = checks.real_vector(orbitals, "orbitals")
    if not len(chosen) or not np.isin(2 * chosen, every).all():
        raise InputError(
            f"orbitals = {checks.shown(orbitals)}, but it must list some of the lattice's orbitals "
            f"0 to {len(every) - 1}."
        )
    return np.unique(2 * chosen).astype(int)


def solved_densities(loop: Loop) -> tuple[Array, list[Array]]:
    """The loop's own mesh, and each shell's J on it."""
    return loop.solved[0] if loop.solved else loop.omega, [x.spectral_density for x in loop.shells]


def solved_matrices(loop: Loop, omega: Array) -> Array:
    """The first shell's J at these frequencies, as matrices."""
    mesh, (density, *_) = solved_densities(loop)
    density = interpolated(omega, mesh, density)
    return density if density.ndim > 2 else density[:, None] * np.eye(density.shape[1])


def atomic_mu(loop: Loop) -> float | None:
    """The μ at which the heated atom had the loop's filling, if that was given."""
    return loop._atomic_mu
