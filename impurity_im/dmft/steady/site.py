"""One iteration of the steady-state loop: the impurity's solve, and the lattice's answer to it.

A bath is held as its two parts J (1 − f) and J f. See docs/theory/dmft.md, Eq. (10).
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from ...baths.base import Bath, fermi
from ...baths.kernel import Kernel, fit_kernel
from ...channels.base import LindbladChannel, Lindbladian
from ...channels.operators import size_of
from ...channels.rotation import quadratic
from ...core.checks import Array
from ...influence.scales import own_frequency
from ...measure.greens import GreensFunction
from ...measure.keldysh import FILLED, density_of
from ...measure.results import StateResult
from ...numerics.patterns import blocks_of
from ...numerics.sampling import cell_widths, interpolated, sampled
from ...runtime.parallel import Communicator
from ...solver.leads import Ordered
from ..occupied import occupied_bath
from ..precision import NextSolve
from ..series import ImpurityProblem, ImpuritySolver, Solution
from ..shells import CellModel
from .lattice_sum import KeldyshSum
from .parameters import STEADY

# Of real frequencies: the levels less μ plus Σ^R, and Σ^< / 2πi.
Scattering = Callable[[Array], tuple[Array, Array]]


@attrs.frozen(eq=False)
class OpenPoint:
    """The bath's `parts` on `omega`, as (points, [empty, filled], flavours, flavours), and μ."""

    omega: Array
    parts: Array
    mu: float

    def on(self, omega: Array) -> "OpenPoint":
        return OpenPoint(omega, interpolated(omega, self.omega, self.parts), self.mu)

    @property
    def flat(self) -> Array:
        return np.r_[self.parts.ravel(), self.mu]

    def like(self, flat: Array) -> "OpenPoint":
        return OpenPoint(self.omega, flat[:-1].reshape(self.parts.shape), float(flat[-1].real))


@attrs.frozen(eq=False, slots=False)
class OpenSite:
    """The one shell of the `model`, with these `reservoirs` on each flavour."""

    model: CellModel
    reservoirs: Sequence[Bath]
    filling: float | None
    tol: float
    solver: ImpuritySolver
    communicator: Communicator
    max_time: float | None

    @property
    def moment(self) -> Lindbladian:
        return self.model.shells[0].moment

    @functools.cached_property
    def lattice_sum(self) -> KeldyshSum:
        return KeldyshSum(self.model.lattice, self.model.flavours, self.max_time)

    @property
    def half_bandwidth(self) -> float:
        return self.lattice_sum.moments[2]

    @functools.cached_property
    def kernel(self) -> Kernel | None:
        """Of all the reservoirs."""
        tolerance = max(self.tol / STEADY.fit_ratio, STEADY.finest_fit)
        return fit_kernel(sum(self.reservoirs), tolerance) if self.reservoirs else None  # type: ignore[arg-type]

    def local(self, mu: float) -> Lindbladian:
        """With the lattice's own levels, less μ."""
        levels = quadratic(self.lattice_sum.levels - mu * np.eye(self.model.flavours))
        return attrs.evolve(self.moment, hamiltonian=self.moment.hamiltonian + levels)

    def width(self, mu: float) -> float:
        """About the highest energy at which the lattice has states."""
        return self.half_bandwidth + own_frequency([self.local(mu)], self.model.flavours)

    def first_mesh(self, mu: float) -> Array:
        """It has a point at each reservoir's Fermi edge, around which it then gets finer."""
        width, step = self.width(mu), STEADY.mesh_step * self.half_bandwidth
        count = int(np.arcsinh(STEADY.mesh_end) * width / step)
        omega = width * np.sinh(np.arange(-count, count + 1) * step / width)
        edges = [
            x.mu for x in self.reservoirs if abs(x.mu - omega).min() > STEADY.finest_step * step
        ]
        return np.union1d(omega, edges)

    def cleaned(self, point: OpenPoint) -> tuple[OpenPoint, float]:
        """Without entries and differences that are far below `tol`, and the size of those."""
        scales, widths = np.sqrt(self.lattice_sum.variances), cell_widths(point.omega)

        def sizes(parts: Array) -> Array:
            return np.tensordot(widths, abs(parts).sum(axis=1), 1) / np.outer(scales, scales)

        parts, least = 0 * point.parts, STEADY.unseen * self.tol
        blocks = blocks_of(sizes(point.parts) > least)
        for k, own in enumerate(blocks):
            given = parts[..., own[:, None], own] = point.parts[..., own[:, None], own]
            for other in (x for x in blocks[:k] if len(x) == len(own)):
                twin = parts[..., other[:, None], other]
                if (widths @ abs(twin - given).reshape(len(widths), -1)).sum() < least * scales[
                    own
                ].min() ** 2:
                    parts[..., own[:, None], own] = twin
                    break
        return attrs.evolve(point, parts=parts), float(sizes(parts - point.parts).max())

    def solve(self, point: OpenPoint, plan: NextSolve) -> Solution:
        """Each flavour's leads are the reservoirs, and then the lattice."""
        baths: Any = Ordered(((a,), x) for x in self.reservoirs for a in range(self.model.flavours))
        for own in blocks_of(abs(point.parts).max(axis=(0, 1)) > 0):
            parts = point.parts[..., own[:, None], own]
            if parts.any():
                bath = occupied_bath(point.omega, parts.sum(axis=1), parts[:, FILLED])
                baths.append((tuple(own.tolist()), bath))
        local = self.local(point.mu)
        problem = ImpurityProblem(LindbladChannel(local.hamiltonian, local.jumps), baths)
        return self.solver.solve(problem, plan, self.communicator)

    def image(
        self, scattering: Scattering, mesh: Array, mu: float, beta: float, tol: float
    ) -> tuple[OpenPoint, float]:
        """The lattice's bath, on a mesh that holds this one, and the error of its sum over k.

        A state that nothing damps keeps the occupation that it has at `beta`.
        """
        one, width = np.eye(self.model.flavours), self.half_bandwidth
        scale, errors = self.lattice_sum.variances.max(), dict[float, float]()

        def bath(omega: Array) -> Array:
            local, filled = scattering(omega)
            delta, taken = self._reservoirs_at(omega)
            taken += STEADY.lift * width / np.pi * fermi(omega, beta, 0.0)
            local = local + (delta - 1j * STEADY.lift * width)[:, None, None] * one
            filled = filled + taken[:, None, None] * one
            parts = np.stack([density_of(local) - filled, filled], axis=1)
            allowed = STEADY.k_share * tol * scale / (2 * width)
            found, error = self.lattice_sum.bath(omega[:, None, None] * one - local, parts, allowed)
            errors.update(zip(omega.tolist(), error.tolist(), strict=True))
            return found

        def is_rough(_: Array, step: Array, error: Array) -> Array:
            # An error of the sum over k looks like roughness, and no finer mesh in ω would mend it.
            noise = STEADY.k_share * any(errors.values())
            allowed = (STEADY.mesh_share + noise) * tol * scale / width
            return np.asarray(
                (
                    abs(error).max(axis=1)
                    > allowed * np.sqrt(np.maximum(STEADY.mesh_step * width / step, 1))
                )
                & (step > STEADY.finest_step * width)
            )

        omega, parts = sampled(bath, mesh, is_rough, STEADY.most_points)
        return OpenPoint(omega, parts, mu), float(
            cell_widths(omega) @ [errors[x] for x in omega.tolist()] / scale
        )

    def _reservoirs_at(self, omega: Array) -> tuple[Array, Array]:
        """Their Δ, and their J f."""
        if self.kernel is None:
            return np.zeros(len(omega), complex), np.zeros(len(omega))
        z = omega + 1j * STEADY.lift * self.half_bandwidth
        parts = (1 / (z[:, None] - self.kernel.poles)) @ self.kernel.residues
        densities = np.maximum(-parts.imag / np.pi, 0)
        return parts.real.sum(axis=1) - 1j * np.pi * densities.sum(axis=1), densities[:, FILLED]

    def imbalance(self, greens: GreensFunction, point: OpenPoint) -> float:
        """The error in an occupation that false currents from the lattice would leave.

        All sites are alike, so neither particles nor energy pass between them. What does pass is
        taken away at the rate at which the reservoirs and the jumps answer a change.
        """
        state, first, omega = greens.steady_state, len(self.reservoirs), point.omega
        leads = [(a, k) for a, count in enumerate(state.leads) for k in range(first, count)]
        particles = sum(StateResult.current(state, *x) for x in leads)
        widths, spectrum = cell_widths(omega), density_of(greens.retarded(omega))
        weights = widths * np.einsum("wii->w", spectrum).real
        rate = -2 * weights @ self._reservoirs_at(omega)[0].imag
        rate += sum(size_of(x) ** 2 for x in self.moment.jumps)
        inflow = 2 * np.pi * np.einsum("wab,wba->w", point.parts[:, FILLED], spectrum)
        inflow += 1j * np.einsum("wab,wba->w", point.parts.sum(axis=1), greens.lesser(omega))
        centre = np.average(omega, weights=abs(weights) / (1 + (omega / self.width(point.mu)) ** 2))
        heat = (widths * (omega - centre)) @ inflow.real / self.width(point.mu)
        return float(max(abs(particles), abs(heat)) / max(rate, STEADY.lift * self.half_bandwidth))


def scattering_of(greens: GreensFunction, rise: float = 0.0) -> Scattering:
    """With μ higher by `rise`, at fixed Σ."""
    levels = greens.levels - rise * np.eye(len(greens.levels))
    return lambda omega: (
        levels + greens.self_energy(omega),
        greens.self_energy_lesser(omega) / (2j * np.pi),
    )
