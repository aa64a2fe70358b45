"""How exactly each iteration of a DMFT loop solves its impurity."""

import attrs

from ..core import limits
from ..measure.greens import GreensFunction
from .parameters import STEPS


@attrs.frozen
class NextSolve:
    """A trial is one run, with no error. An early solve may meet its `tol` on either axis.

    The `goal` is the accuracy at which the loop aims. A solve that `is_smoothing` only takes out
    the noise that early ones have left on the real axis.
    """

    tol: float
    is_trial: bool = False
    is_early: bool = False
    goal: float | None = None
    is_smoothing: bool = False


def next_solve(
    changes: list[float],
    tol: float,
    flavours: int,
    is_last: bool,
    is_slow: bool,
    last: NextSolve | None,
    amplitudes: int,
) -> NextSolve:
    """For a loop of up to so many `flavours` that aims at `tol`. It `is_slow` if a solve is costly.

    The first baths have edges far sharper than the last, which only G(t) would feel. Only the last
    solve needs an error, and a few others get one, to keep the cuts in step. So does any whose
    last `amplitudes` were near the limit, since only a trend tells that `tol` is out of reach.
    """
    if is_last:
        return NextSolve(tol, goal=tol)
    own = solver_tol(changes, tol, flavours)
    is_trial = len(changes) % STEPS.trials > 0 and _expected(changes) > tol
    is_trial &= STEPS.near_reach * amplitudes < limits.REACH
    if is_slow and own == tol:
        if last is not None and last.is_early:
            return NextSolve(2 * tol, goal=tol, is_smoothing=True)
        # That one's change was mostly the noise, so this solve may well be the last.
        return NextSolve(tol, is_trial and not (last and last.is_smoothing), goal=tol)
    early = STEPS.early_large if own > STEPS.loosest else STEPS.early
    is_far = own > tol or _expected(changes) > STEPS.tighter * tol
    return NextSolve(own, is_trial, is_far and len(changes) < early, tol)


def is_costly(greens: GreensFunction) -> bool:
    """Whether it took a warm solve of several orbitals."""
    return greens.is_gibbs and not greens.is_ground_state and len(greens.levels) > 2


def _expected(changes: list[float]) -> float:
    """The next change."""
    ratio = changes[-1] / changes[-2] if len(changes) > 1 and changes[-2] else 1.0
    return changes[-1] * min(max(ratio, STEPS.fastest_fall), 1) if changes else 1.0


def solver_tol(changes: list[float], tol: float, flavours: int = 0) -> float:
    """While Δ still moves a lot, a loose solve tells just as well where it goes."""
    loosest = STEPS.loosest_large if flavours >= STEPS.large else STEPS.loosest
    loose = min(changes, default=1.0) / STEPS.tighter
    return tol if loose < 2 * tol or _expected(changes) < tol else max(min(loose, loosest), tol)


@attrs.frozen
class Aim:
    """The accuracy at which a loop aims, and the solves in a row that have clearly missed theirs.

    A loop that `is_timed` by max_time may never get as large as the others.
    """

    tol: float
    is_timed: bool
    misses: int = 0

    def after(self, plan: NextSolve, error: float, amplitudes: int) -> "Aim":
        """Once a large solve has missed, or a few at the final accuracy, it aims at that error."""
        if not STEPS.clear_miss * plan.tol < error < STEPS.hopeless * STEPS.loosest:
            return attrs.evolve(self, misses=0)
        misses = self.misses + (plan.tol == self.tol)
        is_large = amplitudes >= (limits.EARLY_RUN if self.is_timed else limits.LARGE_RUN)
        if is_large or misses >= STEPS.misses:
            return attrs.evolve(self, tol=max(self.tol, error), misses=0)
        return attrs.evolve(self, misses=misses)
