"""Piecewise polynomial approximation of a rough function on adaptive panels."""

from collections.abc import Callable

import attrs
import numpy as np
from numpy.polynomial import legendre

from ..checks import Array

ORDER = 8
_MOMENTS = 12  # those past ORDER measure what a panel leaves out
_NODES = legendre.leggauss(ORDER)[0]
_AT_NODES = legendre.legvander(_NODES, ORDER - 1)
_RULES = {points: legendre.leggauss(points) for points in (3, 14)}
_TO_FINER = legendre.legvander(_RULES[14][0], ORDER - 1) @ np.linalg.inv(_AT_NODES)
_MAX_PANELS = 600
_MAX_LEVELS = 70


@attrs.frozen(eq=False)
class Panels:
    """A function's projection on polynomials, given by its values at each panel's Gauss nodes.

    A projection keeps the integrals against smooth functions, so noise and jumps do not alias.
    """

    low: Array
    high: Array
    values: Array  # (panels × ORDER, components)

    @property
    def width(self) -> Array:
        return self.high - self.low

    @property
    def center(self) -> Array:
        return (self.high + self.low) / 2

    @property
    def nodes(self) -> Array:
        return (self.center[:, None] + self.width[:, None] * _NODES / 2).ravel()

    def hilbert(self, z: Array) -> Array:
        """∫ f(x) / (z − x) dx, for points at least 0.9 of each panel's width from its centre."""
        nodes, weights = _RULES[14]
        values = _TO_FINER @ self.values.reshape(len(self.low), ORDER, -1)
        x, dx = (
            self.center[:, None] + self.width[:, None] * nodes / 2,
            self.width[:, None] * weights / 2,
        )
        return (dx.ravel() / (z[:, None] - x.ravel())) @ values.reshape(x.size, -1)


def resolve(
    function: Callable[[Array], Array],
    edges: Array,
    knots: Array,
    allowed: Callable[[Array, Array], Array],
) -> Panels:
    """Split the panels between `edges` until each is good to `allowed(low, high)`.

    The function is integrated piece by piece between the sorted `knots`, so that a feature
    which they mark is seen however wide the panel around it.
    """
    low, high = edges[:-1], edges[1:]
    done: list[tuple[Array, Array, Array]] = []
    for level in range(_MAX_LEVELS):
        moments = _moments(function, low, high, knots)
        excess = abs(moments[:, ORDER:]).max(axis=(1, 2)) / allowed(low, high)
        split = (excess > 1) & (high - low > 1e-13 * np.maximum(abs(low), abs(high)))
        room = _MAX_PANELS - len(low) - sum(len(part[0]) for part in done)
        split[np.argsort(-excess)[max(room // 2, 0) if level < _MAX_LEVELS - 1 else 0 :]] = False
        done.append((low[~split], high[~split], moments[~split, :ORDER]))
        if not split.any():
            break
        middle = (low[split] + high[split]) / 2
        low = np.column_stack([low[split], middle]).ravel()
        high = np.column_stack([middle, high[split]]).ravel()
    low, high, moments = (np.concatenate(part) for part in zip(*done, strict=True))
    order = np.argsort(low)
    values = _AT_NODES @ moments[order]
    return Panels(low[order], high[order], values.reshape(-1, values.shape[-1]))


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
