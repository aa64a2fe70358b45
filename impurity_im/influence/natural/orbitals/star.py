"""A bath as real levels, dense enough to stand for its continuum a little above the real axis.

On each panel of a geometric mesh, Gauss's rule for the measure J(ω) dω gives

    Δ(z) ≈ Σ_k |v_k|² / (z − ε_k).

This is the star geometry of docs/theory/selected-ci.md, Eq. (1).
"""

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from ....baths.base import Bath, bath_size, checked_density
from ....baths.matrices import as_matrices, dagger
from ....baths.models import DiscreteBath, discrete_levels
from ....baths.survey import survey
from ....core.checks import Array
from ....core.storage import Record
from ....core.tuning import TINY
from ..parameters import SCALES, STAR

# The ends of panels: far below the lowest scale, in its units, and beyond the start of the tail.
_INNER_ENDS, _OUTER_ENDS = 3.0 ** np.arange(-7, -1), 2.0 ** np.arange(40)
_FEW_SHARES, _MANY_SHARES = 7, 25  # ends at even shares of the weight, after thinning and before
_GAUSS = np.polynomial.legendre.leggauss(4)


@attrs.frozen(eq=False)
class Star(Record):
    """Δ(z) = Σ_k weights[k] / (z − energies[k]), with the energies counted from μ.

    `at_fermi_level` is the lesser of J just below μ and just above it. A bath that n
    flavours share is n stars, of which this is number `own`. Its level k couples to flavour a with
    √weights[k] × directions[k, a]. If it `is_dense`, it has the narrower panels of an insulator.
    Such a star holds a `finer` one, whose panels are narrower still, by its `fineness`.
    """

    stored_as = "star"
    energies: Array
    weights: Array
    at_fermi_level: float
    directions: Array | None = None
    own: int = 0
    is_dense: bool = False
    fineness: float = 1.0
    finer: "Star | None" = None

    @property
    def couplings(self) -> Array:
        """As (levels, flavours)."""
        return np.sqrt(self.weights)[:, None] * (1 if self.directions is None else self.directions)

    @property
    def _table(self) -> Array:
        """As rows: the energies, the weights, and both parts of any directions."""
        directions = (
            np.zeros((0, len(self.energies))) if self.directions is None else self.directions.T
        )
        return np.vstack([self.energies, self.weights, directions.real, directions.imag])

    @classmethod
    def of(cls, table: Array, at_fermi_level: float, own: int, **layout: Any) -> "Star":
        real, imaginary = np.split(table[2:], 2)
        return cls(
            table[0],
            table[1],
            at_fermi_level,
            (real + 1j * imaginary).T if len(real) else None,
            own,
            **layout,
        )

    def outside(self, gap: float, far: float) -> "Star":
        """Each side of the gap also gets an all but uncoupled level, and so a core orbital.

        Those lie at ±`far`, which must be outside the gap.
        """
        table = self._table[:, abs(self.energies) >= gap]
        faint = np.zeros((len(table), 2))
        faint[0], faint[1], faint[2 + self.own : 3 + self.own] = (
            [-far, far],
            STAR.faint_coupling * far**2,
            1,
        )
        table = np.hstack([table, faint])
        layout = {"is_dense": self.is_dense, "fineness": self.fineness}
        return Star.of(table[:, np.argsort(table[0])], 0.0, self.own, **layout)

    def hybridization(self, z: Array) -> Array:
        return (1 / (z[:, None] - self.energies)) @ self.weights

    def thinned(self, low: float, high: float, ratio: float = STAR.panel_ratio) -> "Star":
        """With no more levels than energies from `low` to `high` can tell apart."""
        if len(self.energies) <= STAR.few_levels:
            return self
        parts = []
        for sign in (-1, 1):
            side = self.energies > 0 if sign > 0 else self.energies <= 0
            table = self._table[:, side][:, ::sign]
            table[0] *= sign
            x, mass = (table := _without_tail(table, STAR.tail_start * high))[:2]
            inner = low * _INNER_ENDS
            edges = _edges(low, high, ratio)
            if self.fineness < 1:
                is_held = np.cumsum(mass[::-1])[::-1] > STAR.coarse_weight * self.weights.sum()
                last, fine = x[is_held].max(initial=0), 1 + (ratio - 1) * self.fineness
                edges = np.r_[(own := _edges(low, high, fine))[own < last], edges[edges >= last]]
            outer = STAR.tail_start * high * _OUTER_ENDS
            ends = np.searchsorted(x, np.r_[inner, edges, outer])
            parts.append(_lumped(table, np.union1d(ends, _even_shares(mass))))
            parts[-1][0] *= sign
        return Star.of(np.hstack(parts), self.at_fermi_level, self.own)


def _edges(low: float, high: float, ratio: float) -> Array:
    """Of panels that widen by this `ratio`, from the scale `low` to the start of the tail."""
    steps = np.arange(1, math.log(1 + 2 * STAR.tail_start * high / low, ratio))
    return np.asarray(low / 2 * (ratio**steps - 1))


def _without_tail(table: Array, least: float) -> Array:
    """Far levels would stiffen the dynamics, so they become one with the same shift."""
    x, mass = table[:2]
    if not (far := x > least).any():
        return table
    shift, slope = (np.cumsum((mass[far] / x[far] ** k)[::-1])[::-1] for k in (1, 2))
    k = np.flatnonzero(shift / x[far] - slope <= STAR.tail_slope + 1e-12 * slope)[0]
    first = len(x) - far.sum() + k
    directions = table[2:, first:] @ (mass[first:] / x[first:]) / shift[k]
    return np.column_stack([table[:, :first], np.r_[x[first], shift[k] * x[first], directions]])


def _even_shares(mass: Array) -> Array:
    """Ends that give a narrow band far from μ panels of its own."""
    return np.searchsorted(np.cumsum(mass), np.linspace(0, mass.sum(), _FEW_SHARES)[1:-1])


def _lumped(table: Array, ends: Array) -> Array:
    """Panels of about the same length are taken together, which is far quicker."""
    panels = [x[:, x[1] > 1e-200] for x in np.split(table, ends, axis=1)]
    classes = np.array([x.shape[1].bit_length() * (x.shape[1] > STAR.nodes) for x in panels])
    for own in (np.flatnonzero(classes == k) for k in np.unique(classes[classes > 0])):
        for k, rule in zip(own, _gauss_rules([panels[k] for k in own]), strict=True):
            panels[k] = rule
    return np.hstack(panels)


def is_pseudogap(at_fermi_level: float, rate: float) -> bool:
    """Whether a bath with that J is weak at the Fermi level, or has nothing there."""
    return math.pi * at_fermi_level < SCALES.pseudogap * rate


def stars_of(bath: Bath, rate: float) -> list[Star]:
    """Discrete levels stay as they are. A continuum gets Gauss's rule on geometric panels."""
    size = bath_size(bath)
    parts = [[np.zeros((2 + 2 * size * (size > 1), 0))] for _ in range(size)]
    continua = [lead for lead in bath.leads if not isinstance(lead, DiscreteBath)]
    if levels := [lead for lead in bath.leads if isinstance(lead, DiscreteBath)]:
        energies, weights = discrete_levels(*levels)
        for own, table in zip(
            parts, _tables(energies - bath.mu, _pivoted_root(weights)), strict=True
        ):
            own.append(table)
    near = bath.mu + STAR.fermi_distance * rate * np.array([-1.0, 1.0])
    density = sum((as_matrices(checked_density(x, near)) for x in continua), np.zeros((2, 1, 1)))
    least = float(np.linalg.eigvalsh(density).min())
    is_dense = bool(continua) and is_pseudogap(least, rate)

    def with_panels(fineness: float) -> list[Star]:
        ratio = 1 + (STAR.gap_panel_ratio - 1) * fineness if is_dense else STAR.panel_ratio
        tables = list(map(np.hstack, parts))
        if continua and rate:
            more = _continuum(continua, bath.mu, rate, ratio)
            tables = list(map(np.hstack, zip(tables, more, strict=True)))
        return [
            Star.of(x[:, np.argsort(x[0])], least, own, is_dense=is_dense, fineness=fineness)
            for own, x in enumerate(tables)
        ]

    if not is_dense:
        return with_panels(1.0)
    pairs = zip(with_panels(1.0), with_panels(STAR.fineness), strict=True)
    return [attrs.evolve(usual, finer=finer) for usual, finer in pairs]


def _pivoted_root(weights: Array) -> Array:
    """V with V V† = `weights`, in which each level belongs to the flavour it couples to most."""
    roots, rest = np.zeros_like(weights), weights.copy()
    for root, matrix, whole in zip(roots, rest, weights, strict=True):
        while (diagonal := np.diag(matrix).real).max() > 1e-13 * abs(whole).max():
            a = diagonal.argmax()
            root[:, a] = matrix[:, a] / math.sqrt(diagonal[a])
            matrix -= np.outer(root[:, a], root[:, a].conj())
    return roots


def _tables(x: Array, roots: Array) -> list[Array]:
    """One for each column of the roots (points, flavours, flavours)."""
    tables = []
    for column in roots.transpose(2, 1, 0):
        mass = (abs(column) ** 2).sum(axis=0)
        directions = (column / np.sqrt(mass + TINY))[: len(column) * (len(column) > 1)]
        tables.append(np.vstack([x, mass, directions.real, directions.imag])[:, mass > 0])
    return tables


def _continuum(leads: list[Bath], mu: float, rate: float, ratio: float) -> list[Array]:
    layouts = [survey(lead, STAR.survey_tolerance) for lead in leads]
    extent = max(abs(x.center - mu) + x.extent for x in layouts)
    edges = [STAR.lowest_edge * rate]
    while edges[-1] < extent:
        distance = edges[-1] / rate
        own = ratio if distance > STAR.gap_from else STAR.panel_ratio
        edges.append(edges[-1] * (own if STAR.dense_from < distance < STAR.dense_to else 2.0))
    panels = np.r_[-np.array(edges[::-1]), 0, edges]
    knots = np.concatenate([x.knots for x in layouts]) - mu
    if len(knots) < STAR.most_knots:  # J may be singular at each
        steps = np.outer(
            [-1, 1], min(x.width for x in layouts) * STAR.knot_grading ** np.arange(STAR.knot_cells)
        )
        knots = np.r_[knots, (knots[:, None] + steps.ravel()).ravel()]
    cells = np.union1d(np.linspace(panels[:-1], panels[1:], 5), knots)
    x = (cells[:-1, None] + np.diff(cells)[:, None] * (1 + _GAUSS[0]) / 2).ravel()
    mass = (np.diff(cells)[:, None] * _GAUSS[1] / 2).ravel()
    density = sum(as_matrices(checked_density(lead, mu + x)) for lead in leads)
    values, vectors = np.linalg.eigh(density * mass[:, None, None])
    tables = []
    for table in _tables(x, (vectors * np.sqrt(values.clip(0))[:, None]) @ dagger(vectors)):
        shares = np.searchsorted(
            np.cumsum(table[1]), np.linspace(0, table[1].sum(), _MANY_SHARES)[1:-1]
        )
        tables.append(_lumped(table, np.union1d(np.searchsorted(table[0], panels), shares)))
    return tables


def _gauss_rules(tables: Sequence[Array]) -> Array:
    """For each, nodes and weights with the first moments of its point masses and directions."""
    length = max(x.shape[1] for x in tables)
    padded = np.zeros((len(tables[0]), len(tables), length))
    for k, table in enumerate(tables):
        padded[0, k], padded[:, k, : table.shape[1]] = table[0].mean(), table
    x, mass, *directions = padded
    centre, width = x.mean(axis=1, keepdims=True), np.ptp(x, axis=1, keepdims=True)
    local, roots = (x - centre) / width, np.sqrt(mass)[..., None]
    basis = np.linalg.qr(roots * np.polynomial.legendre.legvander(2 * local, STAR.nodes - 1))[0]
    nodes, vectors = np.linalg.eigh(basis.swapaxes(1, 2) @ (local[..., None] * basis))
    levels = roots * basis @ vectors
    turned = [np.einsum("pk,pkn->pn", row, levels) / levels.sum(axis=1) for row in directions]
    weights = mass.sum(axis=1, keepdims=True) * vectors[:, 0] ** 2
    return np.stack([centre + width * nodes, weights, *turned], axis=1)
