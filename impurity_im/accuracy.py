"""Deciding when a refinement has met `tol`, or cannot."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, TypeVar

import attrs

from . import progress
from .errors import AccuracyWarning, MemoryLimitError
from .measure.results import Result

R = TypeVar("R", bound=Result)
_PATIENCE = 4  # refinements in a row that may fail to lower the error
_CHEAP = 200_000  # amplitudes


def best_of(runs: Iterator[tuple[R, float | None]], tol: float) -> R:
    """The first result that meets `tol`, or else the finest one with a warning."""
    best: R | None = None
    reason, errors = "the builder can refine no further", [math.inf]
    try:
        for result, truncation in runs:
            if truncation is None:
                progress.note(_line(result.settings))
                if (unsure := result._own_error + result._fit_error) > max(tol, 0.03):
                    message = (
                        "Apart from the truncation, the bath's fit and the long times "
                        f"leave an error of about {unsure:.1e}."
                    )
                    warnings.warn(message, AccuracyWarning, stacklevel=4)
                return result
            error = truncation + result._own_error + result._fit_error
            progress.note(
                _line(result.settings) + (f", error {error:.1e}" if error < math.inf else "")
            )
            if error <= tol:
                return attrs.evolve(result, error=error)
            if truncation == math.inf:
                # Short of three runs, the change from the last one is all there is to go by.
                rough = 1.0 if best is None else min(max(3 * result._distance(best), 2 * tol), 1.0)
                best = attrs.evolve(result, error=rough)
                continue
            best = attrs.evolve(result, error=error)
            errors.append(error)
            # The error can rest on a plateau, so runs that cost little get longer to leave it.
            is_cheap = result.settings["amplitudes"] < _CHEAP and not result.settings.get(
                "undamped"
            )
            patience = _PATIENCE * (2 if is_cheap else 1)
            stalled = min(errors[-patience:]) > 0.7 * min(errors[:-patience], default=math.inf)
            floor = error - truncation  # which a finer truncation does not lower
            if stalled or (floor > 0.8 * tol and truncation < floor / 2):
                reason = "refining no longer lowers it"
                if result.settings.get("undamped"):
                    reason = (
                        "G(t) does not decay, as with a bound state, so its late phase is uncertain"
                    )
                break
    except MemoryLimitError as error:
        if best is None:
            raise
        reason = f"memory ran out. {error}"
    assert best is not None
    message = f"The estimated error is {best.error:.1e}, above tol = {tol:g}: {reason.rstrip('.')}."
    warnings.warn(message, AccuracyWarning, stacklevel=4)
    return best


def _line(settings: dict[str, Any]) -> str:
    shown = ("cut", "dt", "svd_tol", "bond_dimension", "amplitudes", "iterations", "horizon")
    values = {key: settings[key] for key in shown if key in settings}
    return ", ".join(
        f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v:,}" for k, v in values.items()
    )
