"""Where a DMFT loop stands: what it stores, resumes from, and goes on to."""

from typing import Any

import attrs

from ..core import checks
from ..core.checks import Array
from ..core.errors import InputError
from ..core.storage import PathLike, Savable, load, same_description
from ..measure.greens import GreensFunction
from .iteration import Iteration

_HISTORY = 4  # iterations that Anderson's mixing remembers
_LOOSEST = 2e-2


@attrs.frozen(eq=False)
class State(Savable):
    """All that the next iteration starts from. A point is each flavour's J, and then μ."""

    stored_as = "dmft-checkpoint"
    model: dict[str, Any]
    point: Array
    points: list[Array]
    residuals: list[Array]
    changes: list[float]
    cut_ratio: float | None = None
    horizon: float = 0.0


def solver_tol(changes: list[float], tol: float) -> float:
    """While Δ still moves a lot, a loose solve tells just as well where it goes."""
    loose = min(changes, default=1.0) / 4
    return tol if loose < 2 * tol else max(min(loose, _LOOSEST), tol)


def advance(
    problem: Iteration, state: State, accuracy: float, mixing: float
) -> tuple[GreensFunction, State]:
    """The G at `state`, and the state that follows."""
    learnt = problem.series
    learnt.cut_ratio, learnt.horizon = state.cut_ratio, state.horizon
    greens, residual = problem.iterate(state.point, accuracy)
    points = [*state.points, state.point][-_HISTORY:]
    residuals = [*state.residuals, residual][-_HISTORY:]
    step = problem.anderson_step(points, residuals, mixing)
    return greens, State(
        model=state.model,
        point=problem.allowed(state.point + step),
        points=points,
        residuals=residuals,
        changes=[*state.changes, max(problem.size(residual), problem.size(step))],
        cut_ratio=learnt.cut_ratio,
        horizon=learnt.horizon,
    )


def resumed(path: PathLike | None, model: dict[str, Any]) -> State | None:
    if path is None or not checks.path(path, "checkpoint").exists():
        return None
    state = load(path)
    if not isinstance(state, State) or not same_description(state.model, model):
        raise InputError(
            f"{path} is not a checkpoint of this DMFT loop. Remove it, or name another file."
        )
    return state
