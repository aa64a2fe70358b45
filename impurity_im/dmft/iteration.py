"""One DMFT iteration, and the step to the next."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import scipy.linalg as la

from ..baths.models import TabulatedBath
from ..channels.base import HamiltonianChannel
from ..channels.rotation import blocks_of, quadratic
from ..core.checks import Array
from ..measure.greens import GreensFunction
from ..numerics.sampling import cell_widths, interpolated
from .embedding import Embedding, Local
from .gap import gap_of, with_response, without_dying_peak
from .guess import HeatedAtom
from .series import Series
from .site import Site

_TIMES = np.r_[0:60:0.5, 60:300:2.0]  # in units of the inverse reach


@attrs.frozen(eq=False)
class Point:
    """The `rows` of J on the mesh `omega`, and μ. It also serves as a change of them."""

    omega: Array
    rows: Array
    mu: float

    def on(self, omega: Array) -> "Point":
        return Point(omega, interpolated(omega, self.omega, self.rows.T).T, self.mu)

    @property
    def has_gap(self) -> Array:
        """For each row, whether it is exactly 0 at the Fermi level."""
        return self.rows[:, np.searchsorted(self.omega, 0.0)] == 0

    @property
    def flat(self) -> Array:
        return np.r_[self.rows.ravel(), self.mu]

    @classmethod
    def from_flat(cls, omega: Array, flat: Array) -> "Point":
        return cls(omega, flat[:-1].reshape(-1, len(omega)), float(flat[-1]))


@attrs.frozen(eq=False)
class Iteration:
    """The map whose fixed point is sought, and the norm in which distances are measured."""

    site: Site
    atom: HeatedAtom
    beta: float
    filling: float | None
    order: str | None
    given: Array  # the user's mesh, if any
    options: Mapping[str, Any]  # for the solver
    series: Series = attrs.field(factory=Series)

    @property
    def anchor(self) -> dict[str, float]:
        """The heated atom's μ, from which a loop that starts at this one can tell its own."""
        return {} if self.filling is None else {"atomic_mu": self.atom.mu_for(self.filling)}

    def embedding(self, local: Local, mu: float, tol: float) -> Embedding:
        return Embedding(self.site, local, self.beta, tol, self.atom.end(mu))

    def first_point(self, start: str, mu: float, tol: float) -> Point:
        mu = mu if self.filling is None else self.atom.mu_for(self.filling)
        if start == "insulator" and not self.order:
            local, shift = self.atom.insulator(mu), 0.0
        else:
            local, shift = self.atom.metal(mu, bool(self.order)), 0.0
            if self.filling is not None and self.beta:
                shift = self.embedding(local, mu, tol).shift_for(self.filling)
        return Point(
            *self.embedding(local, mu, tol).spectral_density(self.given, shift), mu + shift
        )

    def solve(self, point: Point, tol: float, is_trial: bool) -> GreensFunction:
        site = self.site
        hamiltonian = site.hamiltonian - quadratic(point.mu * np.eye(site.flavours))
        density, widths = site.matrices(point.rows), cell_widths(point.omega)
        is_seen = np.tensordot(widths, abs(density), 1) > tol / 30 * site.medium.variances.max()
        baths = {
            tuple(own.tolist()): TabulatedBath(
                point.omega, density[:, own[:, None], own], beta=self.beta
            )
            for own in blocks_of(is_seen)
        }
        return self.series.greens_function(
            HamiltonianChannel(hamiltonian), baths, tol, self.options, is_trial
        )

    def image(self, point: Point, greens: GreensFunction, tol: float) -> Point:
        """What the lattice asks for, once the impurity at `point` has this G.

        For a filling, the lattice finds its own μ at fixed Σ, which gives J its right shape at
        once. That step understates how far μ must go, since Σ follows it, so the impurity's μ
        moves by its own compressibility. At the fixed point the two agree.
        """
        rigid, shift, rise = 0.0, 0.0, 0.0

        def local(z: Array) -> Array:
            return (
                greens.levels + greens.self_energy(z + rigid) - rigid * np.eye(len(greens.levels))
            )

        embedding = self.embedding(local, point.mu, tol)
        if self.filling is not None and self.beta:
            if (edges := gap_of(greens, self.filling, point.omega, tol)) is not None:
                rise = rigid = edges.mean() * (abs(edges.mean()) > 0.01 * np.ptp(edges))
            else:
                missing = self.filling - greens.steady_state.occupations.sum()
                reach, shift = self.site.medium.reach, embedding.shift_for(self.filling)
                rise = float(np.clip(missing / self.atom.compressibility(point.mu), -reach, reach))
        image = Point(*embedding.spectral_density(self.given, shift), point.mu + rise)
        if self.order or rigid or len(self.site.pairs):
            return image
        return self._past_mott_edges(point, image, embedding, shift)

    def _past_mott_edges(
        self, point: Point, image: Point, embedding: Embedding, shift: float
    ) -> Point:
        medium, omega = self.site.medium, np.union1d(point.omega, image.omega)
        old, new = point.on(omega).rows, image.on(omega).rows
        is_doped = self.filling is not None and abs(self.filling - round(self.filling)) > 1e-3
        if self.beta * medium.reach > 500 and not is_doped:
            parts = zip(old, new, medium.variances, strict=True)
            new = np.array([without_dying_peak(omega, *x) for x in parts])
            image = Point(omega, embedding.with_hard_gap(omega, new), image.mu)
        at_fermi_level = np.pi * new[:, np.searchsorted(omega, 0.0)]
        is_gapped = at_fermi_level < 0.1 * np.sqrt(medium.variances)
        if (
            not is_gapped.all()
            or np.pi * old[:, np.searchsorted(omega, 0.0)].max() > 0.05 * medium.reach
            or len(omega) > 4000
        ):
            return image
        z = np.r_[omega + 1e-7j * medium.reach, 3j * embedding.end]
        zeta = np.einsum("wii->iw", embedding.zeta(z))
        for a in np.unique(self.site.firsts):
            local, variance = z - zeta[a], float(medium.variances[a])
            if (weight := -local[-1].imag * z[-1].imag) > variance:
                sigma = local[:-1] - local[-1].real
                new[a] = with_response(
                    omega, old[a], new[a], zeta[a, :-1] + shift, sigma, weight, variance
                )
        rows = self.site.allowed(embedding.with_hard_gap(omega, new))
        return Point(omega, rows, image.mu)

    def features(self, changes: Sequence[Point], mu: float, horizon: float) -> tuple[Array, Array]:
        """Of each change: what it does to Δ(t) / Δ(0), Δ(iy) and the filling, and their weights.

        The weights are for Anderson's mixing. At late times a change is mostly an echo, which
        moves on with each iteration, and which no mixture can cancel.
        """
        omega, medium = changes[0].omega, self.site.medium
        reach, widths = medium.reach, cell_widths(omega)[:, None]
        times = _TIMES[horizon * reach >= _TIMES] / reach
        y = max(math.pi / max(self.beta, 1e-9), 1e-2 * reach) * 1.3 ** np.arange(12)
        phases = np.exp(-1j * omega[:, None] * times) * np.sinc(widths * times / (2 * np.pi)) ** 2
        kernel = widths * np.hstack([phases, 0.1 * reach / (1j * y - omega[:, None])])
        distinct = np.r_[np.unique(self.site.firsts), self.site.flavours : len(changes[0].rows)]
        found = np.array([(x.rows[distinct] @ kernel).ravel() for x in changes])
        electrons = np.array([x.mu for x in changes]) * self.atom.compressibility(mu)
        weights = np.tile(np.r_[np.exp(-times * reach / 3), np.full(len(y), 3.0)], len(distinct))
        return np.column_stack([found / medium.variances.max(), electrons]), np.r_[weights, 3.0]


def anderson_weights(features: Array) -> Array:
    """The mixture of the last iterations whose residual is the least, by a linear model.

    Unless that halves the residual, the model is poor, and the last iteration stands alone.
    """
    features = np.hstack([features.real, features.imag])
    last, differences = features[-1], features[-1] - features[:-1]
    normal = differences @ differences.T
    # The solver's own error is noise in the residuals, which must not be extrapolated.
    damping = 1e-3 * np.diag(normal) + 0.01 * last @ last + 1e-300
    weights = np.linalg.solve(normal + np.diag(damping), differences @ last)
    weights *= la.norm(last - weights @ differences) < 0.5 * la.norm(last)
    return np.r_[weights, 1 - weights.sum()]
