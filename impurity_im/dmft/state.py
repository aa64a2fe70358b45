"""Where a DMFT loop stands: what it stores, resumes from, and goes on to."""

from typing import Any

import attrs
import numpy as np

from ..core import checks, limits
from ..core.checks import Array
from ..core.errors import InputError
from ..core.storage import PathLike, Savable, load, same_description
from ..measure.greens import GreensFunction
from ..numerics.sampling import bends
from .iteration import Iteration, Point, anderson_weights

_HISTORY = 5  # iterations that Anderson's mixing remembers
_LOOSEST = 2e-2
_TRIALS = 6  # iterations from one solve with an error to the next


@attrs.frozen(eq=False)
class State(Savable):
    """All that the next iteration starts from. A point is the rows of J on `omega`, and then μ."""

    stored_as = "dmft-checkpoint"
    model: dict[str, Any]
    point: Array
    points: list[Array]
    residuals: list[Array]
    changes: list[float]
    cut_ratio: float | None = None
    horizon: float = 0.0
    omega: Array = attrs.Factory(lambda self: self.model["omega"], takes_self=True)

    @classmethod
    def first(cls, model: dict[str, Any], point: Point) -> "State":
        return cls(model, point.flat, [], [], [], omega=point.omega)

    @property
    def current(self) -> Point:
        return Point.from_flat(self.omega, self.point)


def _expected(changes: list[float]) -> float:
    """The next change."""
    ratio = changes[-1] / changes[-2] if len(changes) > 1 and changes[-2] else 1.0
    return changes[-1] * min(max(ratio, 0.3), 1) if changes else 1.0


def solver_tol(changes: list[float], tol: float) -> float:
    """While Δ still moves a lot, a loose solve tells just as well where it goes."""
    loose = min(changes, default=1.0) / 4
    return tol if loose < 2 * tol or _expected(changes) < tol else max(min(loose, _LOOSEST), tol)


def is_trial(changes: list[float], tol: float) -> bool:
    """Only the last solve needs an error. A few others get one, to keep the cuts in step."""
    return len(changes) % _TRIALS > 0 and _expected(changes) > tol


def within_reach(greens: GreensFunction, accuracy: float, tol: float) -> float:
    """Once a large solve has clearly missed its `accuracy`, the loop aims at that error."""
    error = greens.error or 0.0
    is_large = greens.is_gibbs and greens.settings.get("amplitudes", 0) >= limits.LARGE_RUN
    return max(tol, error) if is_large and 1.5 * accuracy < error < 3 * _LOOSEST else tol


def following(
    problem: Iteration, state: State, greens: GreensFunction, accuracy: float, mixing: float
) -> State:
    """The state after the one whose impurity has this G."""
    point = state.current
    image = problem.image(point, greens, accuracy)
    omega = _joined(image.omega, point, accuracy * problem.site.medium.variances.max())

    def moved(flats: list[Array]) -> list[Array]:
        return [Point.from_flat(state.omega, x).on(omega).flat for x in flats]

    def features(changes: list[Array]) -> tuple[Array, Array]:
        parts = [Point.from_flat(omega, x) for x in changes]
        return problem.features(parts, point.mu, greens.valid_until)

    points = moved([*state.points, state.point][-_HISTORY:])
    residuals = [*moved(state.residuals), image.on(omega).flat - points[-1]][-_HISTORY:]
    if changes_phase := (
        image.has_gap != point.has_gap
    ).any():  # a mixture of two phases would be neither
        points, residuals, mixing = points[-1:], residuals[-1:], 1.0
    found, emphasis = features(residuals)
    weights = anderson_weights(found * emphasis)
    plain = np.array(points) + mixing * np.array(residuals)
    step = features([weights @ plain - points[-1]])[0][0]
    # A step against the flow leads to an unstable solution, which no cooling would find.
    is_backward = np.vdot(step * emphasis, found[-1] * emphasis).real < 0
    target = Point.from_flat(omega, plain[-1] if is_backward else weights @ plain)
    target = attrs.evolve(target, rows=problem.site.allowed(target.rows))
    change = max(abs(found[-1]).max(), abs(features([target.flat - points[-1]])[0]).max())
    if changes_phase:
        points, residuals = [], []
    learnt = problem.series
    return State(
        model=state.model,
        point=target.flat,
        points=points,
        residuals=residuals,
        changes=[*state.changes, float(change)],
        cut_ratio=learnt.cut_ratio,
        horizon=learnt.horizon,
        omega=omega,
    )


def _joined(mesh: Array, earlier: Point, tolerance: float) -> Array:
    """`mesh`, and those points of an earlier one that its J still needs."""
    omega = earlier.omega
    areas = abs(bends(omega, earlier.rows.T)).max(axis=1) * (omega[2:] - omega[:-2])
    is_needed = (areas > 1e-4 * tolerance) | (np.arange(len(areas)) % 2 == 0)
    return np.union1d(mesh, omega[np.r_[True, is_needed, True]])


def resumed(path: PathLike | None, model: dict[str, Any]) -> State | None:
    if path is None or not checks.path(path, "checkpoint").exists():
        return None
    state, mesh = load(path), {"omega": None}  # any mesh can go on from any other
    if not isinstance(state, State) or not same_description(state.model | mesh, model | mesh):
        raise InputError(
            f"{path} is not a checkpoint of this DMFT loop. Remove it, or name another file."
        )
    return state
