"""The self-consistency loop."""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..channels.base import ImpurityChannel, Lindbladian, checked_channel, constant_moment
from ..checks import Array
from ..errors import AccuracyWarning, InputError
from ..measure.greens import GreensFunction
from ..measure.results import Result
from ..measure.steady import SteadyState
from ..parallel import team_of
from ..storage import PathLike, Savable, describe, load, same_description
from .facade import SHARED_OPTIONS, DMFTSolver
from .inputs import checked_mesh
from .iteration import Iteration, default_mesh
from .lattices import BetheLattice, TabulatedLattice

_HISTORY = 4  # iterations that Anderson's mixing remembers
_LOOSEST = 2e-2


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Loop(Result):
    """A DMFT loop's last iteration. `error` includes the distance from the fixed point.

    `spectral_density` is the J(ω) that it solved, on `omega` and for each flavour. `changes`
    holds each iteration's estimated distance from the fixed point.
    """

    _kind = "dmft-loop"
    converged: bool
    greens_function: GreensFunction
    mu: float
    omega: Array
    spectral_density: Array
    changes: Array

    @property
    def steady_state(self) -> SteadyState:
        return self.greens_function.steady_state

    @property
    def iterations(self) -> int:
        return len(self.changes)

    def _distance(self, other: "Loop") -> float:
        return self.greens_function._distance(other.greens_function)

    def _summary(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        state += f" after {self.iterations} iterations"
        return f"{state}, mu = {self.mu:.6g}, {self.steady_state._summary()}"


@attrs.frozen(eq=False)
class _Checkpoint(Savable):
    """All that the next iteration starts from. A point is each flavour's J, and then μ."""

    _kind = "dmft-checkpoint"
    model: dict[str, Any]
    point: Array
    points: list[Array]
    residuals: list[Array]
    changes: list[float]
    cut_ratio: float | None = None
    horizon: float = 0.0


def run(
    lattice: BetheLattice | TabulatedLattice,
    channel: ImpurityChannel,
    *,
    beta: float,
    tol: float = 1e-3,
    mu: float = 0.0,
    filling: float | None = None,
    mixing: float = 1.0,
    max_iterations: int = 50,
    omega: ArrayLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | Callable[[str], None] = True,
    **options: Any,
) -> Loop:
    """Iterate the impurity `channel` to self-consistency with `lattice`.

    The local Hamiltonian is that of `channel` less `mu` N, and frequencies count from the Fermi
    level. With `filling`, the electrons on a site, `mu` is only the first guess. `mixing` is the
    share of the new Δ in Anderson's mixing. The loop ends once Δ(t) / Δ(0) and the filling are
    within `tol` of their fixed point. It writes `checkpoint` after each iteration, and resumes from
    it. `progress` prints a line for each iteration, or takes it. `options` go to `DMFTSolver`.
    """
    moment = _checked_model(lattice, channel, filling)
    mu, tol = checks.finite(mu, "mu"), checks.fraction(tol, "tol")
    max_iterations = checks.count(max_iterations, "max_iterations")
    if (mixing := checks.positive(mixing, "mixing")) > 1:
        raise InputError(f"mixing = {mixing}, but it must be above 0 and at most 1.")
    for name in options.keys() - set(SHARED_OPTIONS):
        raise checks.unknown("argument", name, [*(run.__kwdefaults__ or ()), *SHARED_OPTIONS])
    if omega is None:
        omega = default_mesh(lattice, moment, mu)
    mesh = np.unique(checked_mesh(omega, "omega"))
    team = team_of(options.pop("comm", None))
    solver = DMFTSolver([("all", moment.flavours)], beta, mesh, tol, comm=team, **options)
    problem = Iteration(lattice, moment, solver, filling)
    thermal = {"beta": solver.beta, "mu": mu, "filling": filling}
    model = describe({"lattice": lattice, "channel": channel, **thermal, "omega": mesh})
    state = team.on_first(lambda: _resumed(checkpoint, model))
    state = state or _Checkpoint(model, problem.first_point(mu), [], [], [])

    while True:
        is_last = len(state.changes) + 1 >= max_iterations
        accuracy = tol if is_last else _accuracy(state.changes, tol)
        greens, following = _advance(problem, state, accuracy, mixing)
        changes = following.changes
        converged = changes[-1] <= tol and accuracy == tol and (greens.error or 0) <= tol
        if progress and team.rank == 0:
            electrons = greens.steady_state._occupations.sum()
            (progress if callable(progress) else _print)(
                f"DMFT {len(changes):3d}: change {changes[-1]:.1e}, tol {accuracy:.1e}, "
                f"mu {state.point[-1]:.5f}, filling {electrons:.5f}"
            )
        if converged or is_last:
            break
        state = following
        if checkpoint is not None:
            team.on_first(functools.partial(state.save, checkpoint))

    if not converged:
        message = (
            f"DMFT has not converged after {len(changes)} iterations: "
            f"the change is {changes[-1]:.1e}, and tol = {tol:g}."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return Loop(
        converged=bool(converged),
        greens_function=greens,
        mu=float(state.point[-1]),
        omega=mesh,
        spectral_density=problem.densities(state.point).T,
        changes=np.array(changes),
        error=None if greens.error is None else greens.error + changes[-1],
        model=model,
        settings=greens.settings | {"mixing": mixing},
    )


def _checked_model(lattice: Any, channel: Any, filling: float | None) -> Lindbladian:
    if not isinstance(lattice, BetheLattice | TabulatedLattice):
        raise InputError(
            f"lattice is {checks.kind_of(lattice)}, but it must be a BetheLattice or a "
            "TabulatedLattice."
        )
    moment = constant_moment(checked_channel(channel, "channel"))
    if not moment.is_closed:
        raise InputError(
            "The channel has jumps, but this loop is for equilibrium. Use DMFTSolver in a loop "
            "of your own."
        )
    if filling is not None and not 0 < checks.finite(filling, "filling") < moment.flavours:
        raise InputError(f"filling = {filling}, but it must lie between 0 and {moment.flavours}.")
    return moment


def _accuracy(changes: list[float], tol: float) -> float:
    """While Δ still moves a lot, a loose solve tells just as well where it goes."""
    loose = min(changes, default=1.0) / 4
    return tol if loose < 2 * tol else max(min(loose, _LOOSEST), tol)


def _advance(
    problem: Iteration, state: _Checkpoint, accuracy: float, mixing: float
) -> tuple[GreensFunction, _Checkpoint]:
    """The G at `state`, and the state that follows."""
    learnt = problem.solver._learnt
    learnt.cut_ratio, learnt.horizon = state.cut_ratio, state.horizon
    greens, residual = problem.iterate(state.point, accuracy)
    points = [*state.points, state.point][-_HISTORY:]
    residuals = [*state.residuals, residual][-_HISTORY:]
    step = problem.anderson_step(points, residuals, mixing)
    return greens, _Checkpoint(
        model=state.model,
        point=problem.allowed(state.point + step),
        points=points,
        residuals=residuals,
        changes=[*state.changes, max(problem.size(residual), problem.size(step))],
        cut_ratio=learnt.cut_ratio,
        horizon=learnt.horizon,
    )


def _print(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def _resumed(path: PathLike | None, model: dict[str, Any]) -> _Checkpoint | None:
    if path is None or not checks.path(path, "checkpoint").exists():
        return None
    state = load(path)
    if not isinstance(state, _Checkpoint) or not same_description(state.model, model):
        raise InputError(
            f"{path} is not a checkpoint of this DMFT loop. Remove it, or name another file."
        )
    return state
