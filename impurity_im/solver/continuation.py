"""What a result owes to baths that were fitted off the real axis."""

from collections.abc import Sequence

import attrs
import numpy as np

from ..baths.base import Bath
from ..baths.continuation.bath import Rivals, rivals_of
from ..baths.continuation.parameters import CONTINUATION
from ..core.errors import warn_user
from ..measure.continuation import Change, change_in_time
from ..measure.greens import GreensFunction
from ..numerics.matsubara import lowest_frequency
from .leads import Connection


def _continued(connections: Sequence[Connection]) -> list[tuple[Rivals, list[tuple[int, ...]]]]:
    """Each lead's rivals, with the groups of flavours that have it."""
    leads = {id(x.source): x.source for x in connections if isinstance(x.source, Bath)}
    return [
        (rivals, [x.flavours for x in connections if x.source is lead])
        for lead in leads.values()
        if (rivals := rivals_of(lead))
    ]


def with_continuation(
    greens: GreensFunction, connections: Sequence[Connection], tol: float
) -> GreensFunction:
    """With its `continuation_error`. The errors are at least what the fits' misfit does to G."""
    if not (continued := _continued(connections)):
        return greens
    changes, rate = [Change.of(*x) for x in continued], greens.steady_state.rate
    horizon = min(greens.valid_until, CONTINUATION.horizon / rate)
    centre, lowest = np.nan_to_num(greens.mu), lowest_frequency(greens.beta or np.inf, rate)
    y = np.geomspace(np.nan_to_num(lowest, nan=rate), rate + abs(greens.levels).max())
    moved = max(x.misfit for x, _ in continued) * float(abs(greens.retarded(centre + 1j * y)).max())
    if moved > tol:
        warn_user(
            f"The Δ that was given is noisy, acausal or cut off. The nearest causal one differs by "
            f"enough to move G by {moved:.1e}, above tol = {tol:g}."
        )
    error, imaginary = (
        x if x is None else max(x, moved) for x in (greens.error, greens.matsubara_error)
    )
    return attrs.evolve(
        greens,
        error=error,
        matsubara_error=imaginary,
        continuation_error=change_in_time(changes, greens.retarded, horizon),
        rivals=changes,
    )


def warn_if_continued(connections: Sequence[Connection], task: str) -> None:
    if _continued(connections):
        warn_user(
            f"A bath was fitted off the real axis, and other fits would give another {task} in "
            "real time. error does not hold that. The continuation_error of greens_function() "
            "gives its size."
        )
