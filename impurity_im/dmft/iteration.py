"""One DMFT iteration, and the step to the next."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import scipy.linalg as la

from ..baths.models import TabulatedBath
from ..channels.base import HamiltonianChannel, Lindbladian
from ..channels.operators import n
from ..channels.symmetry import equivalences
from ..core.checks import Array
from ..core.errors import InputError
from ..influence.scales import transitions
from ..measure.greens import GreensFunction
from .lattices import BetheLattice, TabulatedLattice
from .series import Series


def default_mesh(lattice: BetheLattice | TabulatedLattice, moment: Lindbladian, mu: float) -> Array:
    """Fine at the Fermi level, and reaching well past the Hubbard bands."""
    mean, _, reach = lattice.moments
    energies = np.concatenate([energy for energy, _ in transitions(moment, moment.flavours)])
    end = abs(energies + mean - mu).max() + np.ptp(energies) + 3 * reach
    x = np.linspace(-1, 1, 1601)
    return end * x * (0.01 + 0.99 * abs(x))


@attrs.frozen(eq=False)
class Iteration:
    """The map whose fixed point is sought, and the norm in which distances are measured."""

    lattice: BetheLattice | TabulatedLattice
    moment: Lindbladian
    omega: Array
    beta: float
    filling: float | None
    options: Mapping[str, Any]  # for the solver
    series: Series = attrs.field(factory=Series)

    def densities(self, point: Array) -> Array:
        return point[:-1].reshape(self.moment.flavours, -1)

    def _density(self, zeta: Array) -> Array:
        reach = self.lattice.moments[2]
        return np.maximum(-self.lattice.hybridization(zeta + 1e-9j * reach).imag / np.pi, 0)

    def first_point(self, mu: float) -> Array:
        """A metal, broadened so that the bath reaches the atom's transitions."""
        omega, (mean, _, reach) = self.omega, self.lattice.moments
        densities = []
        for energy, weight in transitions(self.moment, self.moment.flavours):
            center = weight @ energy
            spread = weight @ (energy - center) ** 2
            level = center + mean - mu
            if spread:
                level = float(np.clip(level, -reach / 2, reach / 2))
            densities.append(
                self._density(
                    omega - level - spread * omega / (omega**2 - reach**2 + 1j * reach * omega)
                )
            )
        return np.r_[self._symmetric(np.array(densities)).ravel(), mu]

    def _symmetric(self, densities: Array) -> Array:
        """Equivalent flavours get the very same J, so that they are solved once."""
        symmetry = equivalences(self.moment, [0] * len(densities))
        return densities[[image[a] for a, image in enumerate(symmetry)]]

    def allowed(self, point: Array) -> Array:
        return np.r_[self._symmetric(np.maximum(self.densities(point), 0)).ravel(), point[-1]]

    def iterate(self, point: Array, tol: float) -> tuple[GreensFunction, Array]:
        """Solve the impurity at `point`. Gives its G, and the change that the lattice asks for."""
        omega = self.omega
        mu = point[-1]
        flavours = self.moment.flavours
        mean, _, reach = self.lattice.moments
        hamiltonian = self.moment.hamiltonian + (mean - mu) * sum(n(a) for a in range(flavours))
        baths = [TabulatedBath(omega, density, beta=self.beta) for density in self.densities(point)]
        greens = self.series.greens_function(
            HamiltonianChannel(hamiltonian), baths, tol, self.options
        )
        local = greens.levels + greens.self_energy(omega)
        diagonal = np.einsum("wii->iw", local)
        if abs(local * (1 - np.eye(flavours))).max() > 1e-6 * reach:
            raise InputError(
                "The channel mixes flavours, so the lattice would give an off-diagonal Δ, but each "
                "flavour must have a bath of its own. Rotate to a basis in which G is diagonal."
            )
        densities = self._symmetric(np.array([self._density(omega - row) for row in diagonal]))
        shift = 0.0
        if self.filling is not None:
            missing = self.filling - greens.steady_state.occupations.sum()
            shift = self._stiffness * missing
        return greens, np.r_[(densities - self.densities(point)).ravel(), shift]

    @property
    def _stiffness(self) -> float:
        """A guess at dμ / dN."""
        spread = max(np.ptp(energy) for energy, _ in transitions(self.moment, self.moment.flavours))
        return float(1.5 * self.lattice.moments[2] + spread / 2) / self.moment.flavours

    def _features(self, change: Array) -> Array:
        """The change in Δ(t) / Δ(0) over the first oscillations, and in the filling."""
        omega = self.omega
        _, variance, reach = self.lattice.moments
        phases = np.exp(-1j * np.outer(omega, np.arange(0, 60, 0.5) / reach))
        in_time = (self.densities(change) * np.gradient(omega)) @ phases / variance
        return np.r_[in_time.ravel(), change[-1] / self._stiffness]

    def size(self, change: Array) -> float:
        return float(abs(self._features(change)).max())

    def anderson_step(self, points: list[Array], residuals: list[Array], mixing: float) -> Array:
        """The step to the fixed point of a linear model through the last iterations."""
        if len(points) == 1:
            return mixing * residuals[0]
        features = np.array([self._features(residual) for residual in residuals])
        features[:, -1] *= 5  # one number against many
        features = np.hstack([features.real, features.imag])
        differences = features[-1] - features[:-1]
        normal = differences @ differences.T
        # The solver's own error is noise in the residuals, which must not be extrapolated.
        damping = 0.01 * np.diag(normal) + 0.05 * features[-1] @ features[-1] + 1e-300
        weights = la.solve(normal + np.diag(damping), differences @ features[-1], assume_a="pos")
        moved = np.array(points) + mixing * np.array(residuals)
        return mixing * residuals[-1] - weights @ (moved[-1] - moved[:-1])
