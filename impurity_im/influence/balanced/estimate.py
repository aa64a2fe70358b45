"""The error that is left after a series of ever lower cuts."""

import math
from collections.abc import Sequence

from ..base import Outcome, R

RUNS_KEPT = 5


def truncation_error(recent: Sequence[R], rate: float) -> float:
    """The error of the first of the `recent` results. `rate` is that of the weakest bath.

    The error oscillates about a power law, cut^p. It is of order 1 at cut = 1, so a first guess
    of it gives p. Each earlier run then predicts the error from its distance, and the largest
    prediction is taken. A hard model has a small p, so its early runs count for long.
    """
    if len(recent) < 3:
        return math.inf
    best, *earlier = recent
    cut = best.settings["cut"]
    distances = [best._distance(other) for other in earlier]
    guess = max(distances[0], 0.3 * distances[1], cut, _false_decay(best, rate))
    power = math.log(min(guess, 0.5)) / math.log(cut)
    predictions = [
        distance / ((other.settings["cut"] / cut) ** power - 1)
        for distance, other in zip(distances, earlier, strict=True)
    ]
    return max(guess, min(max(predictions), 1.0))


def _false_decay(result: Outcome, rate: float) -> float:
    """The decay that truncation adds, as a share of the impurity's slowest one.

    While it dominates, as it can for a local moment, successive runs agree on a wrong answer.
    """
    settings = result.settings
    weakness = min(1.0, 30 * rate / settings["width"])  # the cut is relative to so weak a bath
    return float(settings["absorption"] * settings["cut"] * weakness * result._relaxation_time)
