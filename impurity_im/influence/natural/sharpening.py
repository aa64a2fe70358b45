"""Finer levels and modes for an insulator whose bath has sharp peaks, as a Néel state's has.

Successive cuts have modes with different discounts. Once the error stops falling with the cut, it
is what those modes lack. See docs/theory/selected-ci.md, after Eq. (3).
"""

import math
from collections.abc import Sequence

from ...core.errors import OutOfReach
from ..maps import Verdict
from .parameters import SCHEDULE
from .states.protocol import EquilibriumState

_COMPARED = 3  # errors that show a stall


def _errors(state: EquilibriumState, verdicts: Sequence[Verdict], cut: float) -> list[float]:
    """Those of the runs so far, if the modes can be their cause."""
    is_due = state.scales.has_gap and state.model.is_in_time and cut < SCHEDULE.stalled_cut
    return [x.truncation for x in verdicts if is_due and x.truncation < math.inf]


def needs_sharpening(state: EquilibriumState, verdicts: Sequence[Verdict], cut: float) -> bool:
    """Whether the runs have stalled on the usual levels."""
    errors = _errors(state, verdicts, cut)
    has_stalled = len(errors) >= _COMPARED and errors[-1] > SCHEDULE.stalled * errors[-_COMPARED]
    return has_stalled and not state.scales.is_sharp


def require_progress(state: EquilibriumState, verdicts: Sequence[Verdict], cut: float) -> None:
    """A stall on the finer levels ends the solve, since further cuts would only cost more."""
    errors, count = _errors(state, verdicts, cut), SCHEDULE.sharp_patience
    early, late = errors[:-count], errors[-count:]
    if state.scales.is_sharp and early and min(late) > SCHEDULE.stalled * min(early):
        raise OutOfReach(
            "refining no longer lowers it, since the bath has more sharp peaks than the modes can "
            'follow in time. Ask for a larger tol, or for axis="imaginary"'
        )
