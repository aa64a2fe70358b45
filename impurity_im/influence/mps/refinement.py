"""Choosing δt and the SVD tolerance, and estimating the errors that they leave."""

import functools
import math
from collections.abc import Callable

from ...errors import Unstable
from ..base import Baths, InfluenceBuilder, Measure, R, Refinement
from ..maps import Setting
from .trotter import TrotterMap

_FINEST_SVD_TOL = 1e-22
_MOST_FAILURES = 4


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

    A layer adds a weight of order δt⁴, so the tolerance follows δt by that power. An unstable
    run is met by a lower tolerance.
    """

    @functools.cache
    def run(halvings: int, decades: int) -> R:
        builder = builder_at(dt / 2**halvings, min(svd_tol / 16**halvings / 10**decades, 1e-3))
        return measure(TrotterMap(setting, baths.influences(builder)))

    halvings = decades = failures = 0
    has_begun = False
    while svd_tol / 16**halvings / 10**decades >= _FINEST_SVD_TOL:
        try:
            if not has_begun:
                yield run(0, decades - 2), math.inf
                yield run(0, decades - 1), math.inf
            earlier, before = run(halvings, decades - 2), run(halvings, decades - 1)
            long_step, best = run(halvings - 1, decades), run(halvings, decades)
        except Unstable:
            if (failures := failures + 1) == _MOST_FAILURES:
                raise
            decades += 1
            continue
        has_begun = True
        # Truncation adds a false decay. While it outruns a slow true one, runs agree and are wrong.
        false_decay = 0.5 * math.sqrt(best.settings["svd_tol"]) / best.settings["dt"]
        truncation = max(
            best._distance(before),
            0.25 * best._distance(earlier),
            false_decay * best._relaxation_time,
        )
        trotter = 0.4 * best._distance(long_step)  # a third, and a margin
        yield best, truncation + trotter
        if truncation > trotter or (not dt_is_free and truncation > setting.tol / 4):
            decades += 1
        elif dt_is_free:
            halvings += 1
        else:
            return
