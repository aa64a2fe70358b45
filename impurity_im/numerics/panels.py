"""Piecewise polynomial approximation of a rough function on adaptive panels."""

from collections.abc import Callable

import attrs
import numpy as np
from numpy.polynomial import legendre

from ..core.checks import Array

ORDER = 8
_MOMENTS = 12  # those past ORDER measure what a panel leaves out
_NODES, _WEIGHTS = legendre.leggauss(ORDER)
_AT_NODES = legendre.legvander(_NODES, ORDER - 1)
_RULES = {points: legendre.leggauss(points) for points in (3, 14)}
_GRADING = 2.1  # the most that a panel may be wider than its neighbour
_CELL = 256  # knots
_MAX_PANELS = 600
_MAX_LEVELS = 70
_FAR = 50.0  # half widths of a panel
_CHUNK = 2**14  # entries of a matrix that stays in the cache


@attrs.frozen(eq=False)
class Panels:
    """A function's projection on the polynomials of each panel.

    A projection keeps the integrals against smooth functions, so noise and jumps do not alias.
    """

    low: Array
    high: Array
    coefficients: Array  # Legendre, of shape (panels, ORDER, components)

    @property
    def width(self) -> Array:
        return self.high - self.low

    @property
    def center(self) -> Array:
        return (self.high + self.low) / 2

    @property
    def nodes(self) -> Array:
        return (self.center[:, None] + self.width[:, None] * _NODES / 2).ravel()

    @property
    def values(self) -> Array:
        """At the `nodes`, of shape (panels × ORDER, components)."""
        return (_AT_NODES @ self.coefficients).reshape(len(self.low) * ORDER, -1)

    def hilbert(self, z: Array) -> Array:
        """∫ f(x) / (z − x) dx above the real axis."""
        values = self.values.reshape(len(self.low), ORDER, -1) * _WEIGHTS[:, None]
        moments = np.einsum("nj,kjc->nkc", _NODES ** np.arange(ORDER - 1)[:, None], values) + 0j
        chunks = np.array_split(z, len(z) * len(self.low) // _CHUNK + 1)
        return np.concatenate([self._hilbert(x, values, moments) for x in chunks])

    def _hilbert(self, z: Array, values: Array, moments: Array) -> Array:
        """By a panel's moments from afar, by Gauss's rule closer by, and exactly near it."""
        local = (z[:, None] - self.center) / (self.width / 2)
        square = local.real**2 + local.imag**2
        power = inverse = local.conj() * ((square >= _FAR**2) / square)
        total = power @ moments[0]
        for moment in moments[1:]:
            total += (power := power * inverse) @ moment
        near = square < 9
        point, panel = np.nonzero((square < _FAR**2) & ~near)
        cauchy = 1 / (local[point, panel, None] - _NODES)
        np.add.at(total, point, np.einsum("kj,kjc->kc", cauchy, values[panel]))
        # ∫ P_n(x) / (z − x) dx = 2 Q_n(z), and Q_n obeys Legendre's recurrence.
        (point, panel), w = np.nonzero(near), local[near]
        q = [np.log(w + 1) - np.log(w - 1)]
        q.append(w * q[0] - 2)
        for n in range(1, ORDER - 1):
            q.append(((2 * n + 1) * w * q[n] - n * q[n - 1]) / (n + 1))
        np.add.at(total, point, np.einsum("nk,knc->kc", q, self.coefficients[panel]))
        return total


def resolve(
    function: Callable[[Array], Array],
    edges: Array,
    knots: Array,
    allowed: Callable[[Array, Array], Array],
) -> Panels:
    """Split the panels between `edges` until each is good to `allowed(low, high)`.

    The function is integrated piece by piece between the sorted `knots`, so that a feature
    which they mark is seen however wide the panel around it. The panels shrink gradually towards
    a jump, so that their widths tell how far away the nearest one is.
    """
    low, high = edges[:-1], edges[1:]
    integrate = _Cells.of(function, knots).moments
    moments, is_halved = integrate(low, high), np.zeros(len(low), bool)
    for _ in range(_MAX_LEVELS):
        width = high - low
        excess = _roughness(moments) / allowed(low, high)
        beside = np.pad(np.where(is_halved, width, np.inf), 1, constant_values=np.inf)
        excess = np.maximum(excess, width / np.minimum(beside[:-2], beside[2:]) / _GRADING)
        excess[width < 1e-13 * np.maximum(abs(low), abs(high))] = 0
        split = excess > 1
        split[np.argsort(-excess)[max(_MAX_PANELS - len(low), 0) // 2 :]] = False
        if not split.any():
            break
        edges = np.sort(np.r_[edges, (low + high)[split] / 2])
        low, high, new = edges[:-1], edges[1:], np.repeat(split, 1 + split)
        moments, is_halved = (np.repeat(x, 1 + split, axis=0) for x in (moments, is_halved | split))
        moments[new] = integrate(low[new], high[new])
    return Panels(low, high, moments[:, :ORDER])


def _roughness(moments: Array) -> Array:
    """What each panel leaves out, or the step to its neighbour, which shows a jump on an edge."""
    kept = moments[:, :ORDER]
    starts = np.einsum("n,knc->kc", (-1.0) ** np.arange(ORDER), kept)
    ends = kept.sum(axis=1)
    steps = np.pad(abs(starts[1:] - ends[:-1]).max(axis=1), 1) / 8
    return np.maximum(abs(moments[:, ORDER:]).max(axis=(1, 2)), np.maximum(steps[:-1], steps[1:]))


@attrs.frozen(eq=False)
class _Cells:
    """A long table is integrated once, in cells of many knots, however often panels split."""

    function: Callable[[Array], Array]
    knots: Array
    edges: Array
    coefficients: Array

    @classmethod
    def of(cls, function: Callable[[Array], Array], knots: Array) -> "_Cells":
        if len(knots) < 20 * _CELL:
            return cls(function, knots, np.zeros(0), np.zeros(0))
        edges = np.unique(knots[::_CELL])
        return cls(function, knots, edges, _moments(function, edges[:-1], edges[1:], knots))

    def moments(self, low: Array, high: Array) -> Array:
        """A cell within one panel has the same moments as its own polynomial."""
        if not len(self.edges):
            return _moments(self.function, low, high, self.knots)
        # Entry k + 1 is for cell k, and the two ends are for what lies outside all cells.
        is_cut = np.zeros(len(self.edges) + 1, bool)
        is_cut[np.r_[0, -1, np.searchsorted(self.edges, np.r_[low, high], "right")]] = True
        ends = np.r_[0, np.searchsorted(self.knots, self.edges), len(self.knots)]
        fine = [self.knots[ends[k] : ends[k + 1]] for k in np.flatnonzero(is_cut)]

        def condensed(x: Array) -> Array:
            values = self.function(x)
            after = np.searchsorted(self.edges, x, "right")
            whole = ~is_cut[after]
            cell = after[whole] - 1
            local = 2 * (x[whole] - self.edges[cell]) / np.diff(self.edges)[cell] - 1
            basis = legendre.legvander(local, _MOMENTS - 1)
            values[whole] = np.einsum("xn,xnc->xc", basis, self.coefficients[cell])
            return values

        knots = np.unique(np.concatenate([self.edges, *fine]))
        return _moments(condensed, low, high, knots, short=0.0)


def _moments(
    function: Callable[[Array], Array], low: Array, high: Array, knots: Array, short: float = 5e-3
) -> Array:
    """Legendre coefficients, of shape (panels, _MOMENTS, components).

    A piece between two knots gets three points if it is less than `short` of its panel.
    """
    spans = zip(np.searchsorted(knots, low), np.searchsorted(knots, high), strict=True)
    cuts = np.concatenate([low, high, *(knots[first:last] for first, last in spans)])
    cuts.sort(kind="stable")  # which merges sorted runs in linear time
    cuts = cuts[np.diff(cuts, prepend=-np.inf) > 0]
    panel = np.searchsorted(low, cuts[:-1], side="right") - 1
    inside = (panel >= 0) & (cuts[:-1] < high[panel])
    start = cuts[:-1][inside]
    width = np.diff(cuts)[inside]
    panel = panel[inside]
    is_short = width < short * (high - low)[panel]
    total = None
    for chosen, (nodes, weights) in ((is_short, _RULES[3]), (~is_short, _RULES[14])):
        pieces = np.flatnonzero(chosen)
        for first in range(0, len(pieces), 4096):
            piece = pieces[first : first + 4096]
            owner = panel[piece]
            size = (high - low)[owner, None]
            offset = width[piece, None] * (nodes + 1) / 2
            values = function((start[piece, None] + offset).ravel()).reshape(*offset.shape, -1)
            local = 2 * (start[piece, None] - low[owner, None] + offset) / size - 1
            values = values * (weights * width[piece, None] / size)[..., None]
            parts = legendre.legvander(local, _MOMENTS - 1).transpose(0, 2, 1) @ values
            if total is None:
                total = np.zeros((len(low), *parts.shape[1:]))
            begins = np.flatnonzero(np.diff(owner, prepend=-1))
            total[owner[begins]] += np.add.reduceat(parts, begins)
    assert total is not None
    return total * (np.arange(_MOMENTS) + 0.5)[:, None]
