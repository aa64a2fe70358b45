"""Where a DMFT loop stands: what it stores, resumes from, and goes on to."""

import functools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from ..core import checks
from ..core.checks import Array
from ..core.errors import InputError
from ..core.storage import PathLike, Savable, load, same_description
from ..numerics.sampling import bends
from .iteration import Image, Iteration
from .mixing import History, Metric
from .parameters import FILLING, MESH, MIXING, STEPS
from .point import Point
from .precision import NextSolve
from .series import Solution
from .shortcuts import DYING_PEAK, peaks_die, with_half_peaks

_SAME_START = 1e-9  # the share by which a start may change when it is written and read


@attrs.frozen(eq=False)
class State(Savable):
    """All that the next iteration starts from. Each point is a flat `Point` on `omega`.

    `missing` is what the last filling lacked. If steps of μ fail to lower that, it `pins_filling`.
    `shortcuts` has the iterations in which each has acted. `peaks` holds the mesh, the rows and the
    ratios of the peaks that were taken out, and if they proved alive, the loop `keeps_peaks`.
    The rows are those of a cell that `is_lenient`, or of a strict one.
    """

    stored_as = "dmft-checkpoint"
    model: dict[str, Any]
    point: Array
    points: list[Array]
    residuals: list[Array]
    changes: list[float]
    cut_ratio: float | None = None
    horizon: float = 0.0
    omega: Array = attrs.Factory(lambda self: self.model["omega"], takes_self=True)
    missing: float = 0.0
    pins_filling: bool = False
    mesh_error: float = 0.0
    shortcuts: dict[str, list[int]] = attrs.field(factory=dict)
    peaks: list[list[Array]] = attrs.field(factory=list)
    keeps_peaks: bool = False
    change_in_time: float = 0.0  # the last step in Δ(t) / Δ(0), on whichever axis `changes` are
    sum_error: float = 0.0
    gain: float = 1.0  # of the last slow mode that has shown
    counted: int = 0  # entries of the double counting
    is_lenient: bool = False
    faded: float = 0.0  # the share of Δ(t = 0) in a peak that has fallen below the resolution
    # For each solver. Version 0.1.0 has those of its only one in `cut_ratio` and `horizon`.
    hints: list[dict[str, Any]] = attrs.Factory(
        lambda self: [{"cut_ratio": self.cut_ratio, "horizon": self.horizon}], takes_self=True
    )

    @classmethod
    def first(cls, model: dict[str, Any], point: Point, is_lenient: bool) -> "State":
        layout = {"omega": point.omega, "counted": len(point.double_counting)}
        return cls(model, point.flat, [], [], [], is_lenient=is_lenient, **layout)  # type: ignore[arg-type]

    @property
    def current(self) -> Point:
        return Point.from_flat(self.omega, self.point, self.counted)

    @property
    def lattice_error(self) -> float:
        return max(self.sum_error, self.mesh_error)


def following(
    problem: Iteration,
    state: State,
    solutions: Sequence[Solution],
    accuracy: float,
    mixing: float,
    shortcuts: frozenset[str],
) -> State:
    """The state after the one whose impurities have these solutions."""
    point, entries = state.current, problem.cell.entries
    greens = [x.greens for x in solutions]
    shortcuts -= {DYING_PEAK} if state.keeps_peaks else set()
    found = problem.image(point, greens, accuracy, shortcuts, state.pins_filling)
    short, image = found.shortened, found.shortened.point
    # In a gap, μ only says from where energies count. So the earlier points move along with it.
    rise = found.step.rise if found.step.gap else 0.0
    omega = _joined(
        image.omega, attrs.evolve(point, omega=point.omega - rise), accuracy * entries.scales
    )

    def moved(flats: list[Array], higher: float = 0.0) -> list[Array]:
        own = (Point.from_flat(state.omega - rise, x, state.counted) for x in flats)
        return [attrs.evolve(x, mu=x.mu + higher).on(omega).flat for x in own]

    kappa = problem.heated.compressibilities(point)
    metric = Metric.of(problem.cell, omega, problem.beta, greens, kappa, problem.axis)
    points, residuals = moved([*state.points, state.point], rise), moved(state.residuals)
    here = points[-1]
    # A mixture of two phases would be neither.
    changes_phase = bool((image.has_gap != point.has_gap)[: entries.flavours].any())
    history = History(metric, points, [*residuals, image.on(omega).flat - here])
    history = history.recent(1 if changes_phase else MIXING.history)
    target = _causal_mixture(history, metric, 1.0 if changes_phase else mixing, state.counted)
    change = max(
        *(metric.size(x.on(omega).flat - here) for x in (found.plain, image, target)),
        history.slow_distance(),
        found.misfit - found.mesh_error,
        abs(found.missing),
        abs(rise) / (found.step.gap or 1.0),
    )
    acted = {x: [*state.shortcuts.get(x, []), len(state.changes) + 1] for x in short.acted}
    peaks = [] if short.peaks is None else [[image.omega, short.peaks, np.asarray(short.ratios)]]
    return attrs.evolve(
        state,
        point=target.flat,
        points=[] if changes_phase else list(history.points),
        residuals=[] if changes_phase else list(history.residuals),
        changes=[*state.changes, float(change)],
        hints=[x.hints for x in solutions],
        change_in_time=float(abs(metric(found.plain.on(omega).flat - here)).max()),
        omega=omega,
        missing=found.missing,
        pins_filling=_pins_filling(problem, state, found, change),
        mesh_error=found.mesh_error,
        sum_error=found.sum_error,
        gain=1.0 if changes_phase else history.gain() or state.gain,
        shortcuts=state.shortcuts | acted,
        peaks=state.peaks + peaks,
        faded=max(state.faded, short.faded),
    )


def _causal_mixture(history: History, metric: Metric, mixing: float, counted: int) -> Point:
    """Sharp peaks that have moved mix to a J with negative parts, and clipping those adds weight.

    If that would count beside the residual, J is that of the last iteration alone. A double
    counting is often the slowest mode, and J hardly depends on it, so it is still mixed, with μ.
    """

    def causal(own: History) -> tuple[Point, float]:
        mixed = Point.from_flat(metric.omega, own.mixed(mixing), counted)
        target = attrs.evolve(mixed, hybridization=metric.entries.allowed(mixed.hybridization))
        return target, metric.size(target.flat - mixed.flat)

    target, clipped = causal(history)
    if clipped <= MIXING.clipped * metric.size(history.residuals[-1]):
        return target
    plain = causal(history.recent(1))[0]
    return attrs.evolve(target, hybridization=plain.hybridization) if counted else plain


def _pins_filling(problem: Iteration, state: State, image: Image, change: float) -> bool:
    """From the first step of μ on that fails, unless the filling does not fix μ.

    A step that goes too far brackets the filling, which the mixing then meets. So it has failed
    only if it misses by more than before.
    """
    missing = abs(image.missing)
    share = 1.0 if image.missing * state.missing < 0 else FILLING.stalled
    # While Δ still moves by far more, that and not the step of μ decides the filling.
    is_stalled = missing > max(share * abs(state.missing), problem.tol, change / FILLING.moving)
    has_failed = (
        state.pins_filling or (is_stalled and bool(state.changes)) or missing > FILLING.astray
    )
    return has_failed and problem.beta > 0 and not image.step.gap and problem.cell.is_uniform


def revived(problem: Iteration, state: State, point: Point) -> State | None:
    """The state to go on from, unless the peaks taken out die at the final `point` too."""
    for omega, peaks, ratios in state.peaks:
        trial = with_half_peaks(point, omega, peaks)
        aside = attrs.evolve(problem, solvers=[x.fresh() for x in problem.solvers])
        greens = [x.greens for x in aside.solve(trial, NextSolve(STEPS.loosest))]
        image = problem.led(functools.partial(problem.image, trial, greens, STEPS.loosest))
        if not peaks_die(trial, image.plain, omega, peaks, ratios):
            state = attrs.evolve(state, points=[], residuals=[], peaks=[], keeps_peaks=True)
            changes = [*state.changes[:-1], max(state.changes[-1], STEPS.loosest)]
            return attrs.evolve(state, point=trial.flat, omega=trial.omega, changes=changes)
    return None


def _joined(mesh: Array, earlier: Point, tolerances: Array) -> Array:
    """`mesh`, and those points of an earlier one that the rows of its J still need."""
    omega = earlier.omega
    areas = abs(bends(omega, earlier.hybridization.T / tolerances)).max(axis=1) * (
        omega[2:] - omega[:-2]
    )
    is_needed = (areas > MESH.needed_area) | (np.arange(len(areas)) % 2 == 0)
    return np.union1d(mesh, omega[np.r_[True, is_needed, True]])


def _is_same_loop(one: dict[str, Any], other: dict[str, Any]) -> bool:
    """Any mesh can go on from any other. A start that was read from a file rounds otherwise."""
    ignored, starts = {"omega": None}, [x.get("start") for x in (one, other)]
    if all(isinstance(x, np.ndarray) for x in starts):
        first, second = map(np.asarray, starts)
        rounding = _SAME_START * abs(first).max()
        if first.shape == second.shape and abs(first - second).max() <= rounding:
            ignored["start"] = None
    return same_description(one | ignored, other | ignored)


def resumed(path: PathLike | None, model: dict[str, Any]) -> State | None:
    if path is None or not checks.path(path, "checkpoint").exists():
        return None
    if not isinstance(state := load(path), State) or not _is_same_loop(state.model, model):
        raise InputError(
            f"{path} is not a checkpoint of this DMFT loop. Remove it, or name another file."
        )
    return state
