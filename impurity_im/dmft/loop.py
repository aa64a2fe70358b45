"""The self-consistency loop.

Dynamical mean-field theory seeks the Δ at which each impurity's G is the lattice's local one,

    G(z) = Σ_k [z + μ − H(k) − Σ(z)]⁻¹.

See docs/theory/dmft.md, Eq. (1).
"""

import contextlib
import functools
import time
import warnings
from collections.abc import Callable, Iterator

import attrs

from ..core.errors import AccuracyWarning
from ..core.storage import PathLike
from ..measure.greens import GreensFunction
from ..runtime.checkpoint import save_or_warn
from ..runtime.progress import muted
from ..solver.estimate import bounded_error
from .iteration import Iteration
from .point import Point
from .precision import Aim, is_costly, next_solve
from .state import State, following, revived


@attrs.frozen(eq=False)
class Course:
    """How a loop is run, which does not change where it ends."""

    mixing: float
    shortcuts: frozenset[str]
    max_iterations: int
    show: Callable[[str], None] | None
    checkpoint: PathLike | None
    began: float = attrs.field(factory=time.monotonic)


@attrs.frozen(eq=False)
class LastIteration:
    """The last `point` that was solved, each impurity's G there, and the `state` after it."""

    point: Point
    greens: list[GreensFunction]
    state: State


def iterate(problem: Iteration, state: State, course: Course) -> LastIteration:
    for solver, hints in zip(problem.solvers, state.hints, strict=False):
        solver.resume(hints)
    aim = Aim(problem.tol, is_timed=problem.max_time is not None)
    plan, is_slow, amplitudes = None, False, 0
    flavours = max(x.flavours for x in problem.cell.impurities)
    while True:
        is_last = len(state.changes) + 1 >= course.max_iterations
        plan = next_solve(state.changes, aim.tol, flavours, is_last, is_slow, plan, amplitudes)
        point = state.current
        with quietly():
            if state.pins_filling:
                point = problem.with_filling(point, plan.tol)
                state = attrs.evolve(state, point=point.flat)
            solutions = problem.solve(point, plan)
        greens, summing = [x.greens for x in solutions], time.monotonic()
        step = state, solutions, plan.tol, course.mixing, course.shortcuts
        was_summed = state.lattice_error <= aim.tol
        state = problem.led(functools.partial(following, problem, *step))
        if state.mesh_error > plan.tol:
            for solver in problem.solvers:
                solver.distrust()
        errors = [bounded_error(x, problem.axis) for x in greens]
        if gibbs := [
            (error, x.amplitudes)
            for x, error in zip(solutions, errors, strict=True)
            if error and x.greens.is_gibbs
        ]:
            aim = aim.after(plan, *max(gibbs))
        is_slow, amplitudes = any(map(is_costly, greens)), max(x.amplitudes for x in solutions)
        is_met = all((x or 1) <= aim.tol for x in errors) and state.sum_error <= aim.tol
        is_final = (plan.tol == aim.tol and not plan.is_trial) or is_met
        _tell(problem, course, LastIteration(point, greens, state), time.monotonic() - summing)
        # A sum over k that fails after one that held is due to this Σ, and may hold for the next.
        is_fluke = was_summed and state.lattice_error > aim.tol
        has_ended = state.changes[-1] <= aim.tol and is_final and not is_fluke
        with quietly():
            if has_ended and (alive := revived(problem, state, point)):
                state, has_ended = alive, False
        if is_last or has_ended:
            return LastIteration(point, greens, state)
        if course.checkpoint is not None:
            problem.communicator.on_first(functools.partial(save_or_warn, state, course.checkpoint))


def _tell(problem: Iteration, course: Course, last: LastIteration, summing: float) -> None:
    if course.show is None:
        return
    changes, held = last.state.changes, [x.steady_state.occupations.sum() for x in last.greens]
    course.show(
        f"DMFT iteration {len(changes)}: Δ changes by {changes[-1]:.1e}, tol {problem.tol:g}, "
        f"mu {last.point.mu:.6g}, filling {' and '.join(f'{x:.5f}' for x in held)}, "
        f"lattice {summing:.1f} s, {time.monotonic() - course.began:.0f} s"
    )


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For a solve within the loop, whose own lines and `error` tell all."""
    with muted(), warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        yield
