"""Piecewise polynomial approximation of a rough function on adaptive panels."""

from collections.abc import Callable

import attrs
import numpy as np
from numpy.polynomial import legendre

from ..checks import Array

ORDER = 8
_MOMENTS = 12  # those past ORDER measure what a panel leaves out
_NODES, _WEIGHTS = legendre.leggauss(ORDER)
_AT_NODES = legendre.legvander(_NODES, ORDER - 1)
_RULES = {points: legendre.leggauss(points) for points in (3, 14)}
_GRADING = 2.1  # the most that a panel may be wider than its neighbour
_MAX_PANELS = 600
_MAX_LEVELS = 70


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
        """∫ f(x) / (z − x) dx above the real axis: by Gauss's rule from afar, and exactly near."""
        local = (z[:, None] - self.center) / (self.width / 2)
        near = abs(local) < 3
        cauchy = _WEIGHTS / (local[..., None] - _NODES)
        cauchy[near] = 0
        total = cauchy.reshape(len(z), -1) @ self.values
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
    a jump, since a rational fit needs samples at every distance from it.
    """
    low, high = edges[:-1], edges[1:]
    moments, is_halved = _moments(function, low, high, knots), np.zeros(len(low), bool)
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
        moments[new] = _moments(function, low[new], high[new], knots)
    return Panels(low, high, moments[:, :ORDER])


def _roughness(moments: Array) -> Array:
    """What each panel leaves out, or the step to its neighbour, which shows a jump on an edge."""
    kept = moments[:, :ORDER]
    starts, ends = np.einsum("n,knc->kc", (-1.0) ** np.arange(ORDER), kept), kept.sum(axis=1)
    steps = np.pad(abs(starts[1:] - ends[:-1]).max(axis=1), 1) / 8
    return np.maximum(abs(moments[:, ORDER:]).max(axis=(1, 2)), np.maximum(steps[:-1], steps[1:]))


def _moments(function: Callable[[Array], Array], low: Array, high: Array, knots: Array) -> Array:
    """Legendre coefficients, of shape (panels, _MOMENTS, components)."""
    spans = zip(np.searchsorted(knots, low), np.searchsorted(knots, high), strict=True)
    cuts = np.concatenate([low, high, *(knots[first:last] for first, last in spans)])
    cuts.sort(kind="stable")  # which merges sorted runs in linear time
    cuts = cuts[np.diff(cuts, prepend=-np.inf) > 0]
    panel = np.searchsorted(low, cuts[:-1], side="right") - 1
    inside = (panel >= 0) & (cuts[:-1] < high[panel])
    start, width, panel = cuts[:-1][inside], np.diff(cuts)[inside], panel[inside]
    short = width < 2e-3 * (high - low)[panel]
    total = None
    for chosen, (nodes, weights) in ((short, _RULES[3]), (~short, _RULES[14])):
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
