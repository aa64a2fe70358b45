"""Choosing δt and the SVD tolerance, and estimating the errors that they leave."""

import functools
import math
from collections.abc import Callable

from ..base import Baths, InfluenceBuilder, Measure, R, Refinement
from ..maps import Setting
from .trotter import TrotterMap

_FINEST_SVD_TOL = 1e-22


def refine(
    builder_at: Callable[[float, float], InfluenceBuilder],
    dt: float,
    svd_tol: float,
    dt_is_free: bool,
    baths: Baths,
    setting: Setting,
    measure: Measure[R],
) -> Refinement[R]:
    """Halve δt or cut the tolerance tenfold, whichever leaves the larger error.

    A layer adds a weight of order δt⁴, so the tolerance follows δt by that power.
    """

    @functools.cache
    def run(halvings: int, decades: int) -> R:
        builder = builder_at(dt / 2**halvings, min(svd_tol / 16**halvings / 10**decades, 1e-3))
        return measure(TrotterMap(setting, baths.influences(builder)))

    halvings = decades = 0
    yield run(0, -2), math.inf
    yield run(0, -1), math.inf
    while svd_tol / 16**halvings / 10**decades >= _FINEST_SVD_TOL:
        best = run(halvings, decades)
        truncation = max(
            best._distance(run(halvings, decades - 1)),
            0.25 * best._distance(run(halvings, decades - 2)),
        )
        trotter = 0.4 * best._distance(run(halvings - 1, decades))  # a third, and a margin
        yield best, truncation + trotter
        if truncation > trotter or (not dt_is_free and truncation > setting.tol / 4):
            decades += 1
        elif dt_is_free:
            halvings += 1
        else:
            return
