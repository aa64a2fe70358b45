"""A bath as real levels, dense enough to stand for its continuum a little above the real axis."""

import math

import attrs
import numpy as np
import scipy.linalg as la

from ...baths.base import Bath, checked_density
from ...baths.models import DiscreteBath
from ...baths.survey import survey
from ...core.checks import Array
from ...core.storage import Record

_NODES = 6  # in each panel. With fewer, the complex modes begin to resolve single levels
_RATIO = 1.2  # between the edges of a panel
_FEW = 60  # levels, which are never lumped
_LOWEST = 1e-7  # the first edge, in units of the bath's rate
_GAUSS = np.polynomial.legendre.leggauss(4)


@attrs.frozen(eq=False)
class Star(Record):
    """Δ(z) = Σ_k weights[k] / (z − energies[k]), with the energies counted from μ.

    `at_fermi_level` is the lesser of J just below μ and just above it.
    """

    stored_as = "star"
    energies: Array
    weights: Array
    at_fermi_level: float

    def hybridization(self, z: Array) -> Array:
        return (1 / (z[:, None] - self.energies)) @ self.weights

    def thinned(self, low: float, high: float) -> "Star":
        """With no more levels than energies from `low` to `high` can tell apart."""
        if len(self.energies) <= _FEW:
            return self
        parts = []
        for sign in (-1, 1):
            side = self.energies > 0 if sign > 0 else self.energies <= 0
            x, mass = abs(self.energies[side])[::sign], self.weights[side][::sign]
            x, mass = _without_tail(x, mass, 3 * high)
            inner = low * 3.0 ** np.arange(-7, -1)
            steps = np.arange(1, math.log(1 + 6 * high / low, _RATIO))
            outer = 3 * high * 2.0 ** np.arange(40)
            ends = np.searchsorted(x, np.r_[inner, low / 2 * (_RATIO**steps - 1), outer])
            parts.append(_lumped(x, mass, np.union1d(ends, _even_shares(mass))) * [[sign], [1]])
        energies, weights = np.hstack(parts)
        return Star(energies, weights, self.at_fermi_level)


def _without_tail(x: Array, mass: Array, least: float) -> tuple[Array, Array]:
    """Far levels would stiffen the dynamics, so they become one with the same shift."""
    if not (far := x > least).any():
        return x, mass
    shift, slope = (np.cumsum((mass[far] / x[far] ** k)[::-1])[::-1] for k in (1, 2))
    k = np.flatnonzero(shift / x[far] - slope <= 1e-6 + 1e-12 * slope)[0]
    first = len(x) - far.sum() + k
    return x[: first + 1], np.r_[mass[:first], shift[k] * x[first]]


def _even_shares(mass: Array) -> Array:
    """Ends that give a narrow band far from μ panels of its own."""
    return np.searchsorted(np.cumsum(mass), np.linspace(0, mass.sum(), 7)[1:-1])


def _lumped(x: Array, mass: Array, ends: Array) -> Array:
    panels = zip(np.split(x, ends), np.split(mass, ends), strict=True)
    return np.hstack([_gauss_rule(*panel) for panel in panels])


def star_of(bath: Bath, rate: float) -> Star:
    """Discrete levels stay as they are. A continuum gets Gauss's rule on geometric panels."""
    parts = [np.zeros((2, 0))]
    continua = [lead for lead in bath.leads if not isinstance(lead, DiscreteBath)]
    for lead in bath.leads:
        if isinstance(lead, DiscreteBath):
            parts.append(np.array([lead.energies - bath.mu, abs(lead.couplings) ** 2]))
    near = bath.mu + 1e-4 * rate * np.array([-1.0, 1.0])
    density = sum((checked_density(lead, near) for lead in continua), np.zeros(2))
    if continua and rate:
        parts.append(_continuum(continua, bath.mu, rate))
    energies, weights = np.hstack(parts)
    energies, level = np.unique(energies[weights > 0], return_inverse=True)
    return Star(energies, np.bincount(level, weights[weights > 0]) + 0.0, float(density.min()))


def _continuum(leads: list[Bath], mu: float, rate: float) -> Array:
    layouts = [survey(lead, 1e-4) for lead in leads]
    reach = max(abs(x.center - mu) + x.reach for x in layouts)
    edges = [_LOWEST * rate]
    while edges[-1] < reach:
        edges.append(edges[-1] * (_RATIO if 1e-5 < edges[-1] / rate < 1e3 else 2.0))
    panels = np.r_[-np.array(edges[::-1]), 0, edges]
    knots = np.concatenate([x.knots for x in layouts]) - mu
    if len(knots) < 100:  # J may be singular at each
        steps = np.outer([-1, 1], min(x.width for x in layouts) * 0.6 ** np.arange(40))
        knots = np.r_[knots, (knots[:, None] + steps.ravel()).ravel()]
    cells = np.union1d(np.linspace(panels[:-1], panels[1:], 5), knots)
    x = (cells[:-1, None] + np.diff(cells)[:, None] * (1 + _GAUSS[0]) / 2).ravel()
    mass = (np.diff(cells)[:, None] * _GAUSS[1] / 2).ravel()
    mass *= sum(checked_density(lead, mu + x) for lead in leads)
    shares = np.searchsorted(np.cumsum(mass), np.linspace(0, mass.sum(), 25)[1:-1])
    return _lumped(x, mass, np.union1d(np.searchsorted(x, panels), shares))


def _gauss_rule(x: Array, mass: Array) -> Array:
    """Nodes and weights with the first moments of these point masses."""
    x, mass = x[mass > 1e-200], mass[mass > 1e-200]
    if len(x) <= _NODES:
        return np.array([x, mass])
    local = (x - x.mean()) / np.ptp(x)
    basis = np.linalg.qr(
        np.sqrt(mass)[:, None] * np.polynomial.legendre.legvander(2 * local, _NODES - 1)
    )[0]
    nodes, vectors = la.eigh(basis.T @ (local[:, None] * basis))
    return np.array([x.mean() + np.ptp(x) * nodes, mass.sum() * vectors[0] ** 2])
