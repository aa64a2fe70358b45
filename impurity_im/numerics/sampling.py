"""Tables that are linear between their points, on meshes that follow the function."""

import functools
from collections.abc import Callable

import numpy as np

from ..core.checks import Array

_gauss_rule = functools.cache(np.polynomial.legendre.leggauss)


def sampled(
    function: Callable[[Array], Array],
    mesh: Array,
    is_rough: Callable[[Array, Array, Array], Array],
    most: int,
) -> tuple[Array, Array]:
    """A finer mesh of about `most` points at most, and the values (points, ...) on it.

    An interval is halved while `is_rough(place, width, error of a straight line)` holds near it.
    """
    values = function(mesh)
    while len(mesh) < most:
        rough = is_rough(mesh[1:-1], (mesh[2:] - mesh[:-2]) / 2, bends(mesh, values) / 4)
        halved = np.flatnonzero(np.r_[rough, False] | np.r_[False, rough])
        if not len(halved):
            break
        middle = (mesh[halved] + mesh[halved + 1]) / 2
        values = np.insert(values, halved + 1, function(middle), axis=0)
        mesh = np.insert(mesh, halved + 1, middle)
    return mesh, values


def bends(mesh: Array, values: Array) -> Array:
    """How far each inner value lies from the line between its neighbours, as (points, columns)."""
    values = values.reshape(len(mesh), -1)
    share = ((mesh[1:-1] - mesh[:-2]) / (mesh[2:] - mesh[:-2]))[:, None]
    return values[1:-1] - (1 - share) * values[:-2] - share * values[2:]


def interpolated(points: Array, mesh: Array, values: Array) -> Array:
    """`values` (mesh, ...) at these points, and zero outside the mesh."""
    columns = values.reshape(len(mesh), -1).T
    found = [np.interp(points, mesh, column, left=0, right=0) for column in columns]
    return np.array(found).T.reshape(len(points), *values.shape[1:])


def cell_widths(mesh: Array) -> Array:
    """The weights of the trapezoid rule."""
    return np.diff(np.r_[mesh[0], (mesh[1:] + mesh[:-1]) / 2, mesh[-1]])


def gauss_panels(edges: Array, order: int) -> tuple[Array, Array]:
    """Nodes and weights of Gauss's rule between each two edges."""
    nodes, weights = _gauss_rule(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
