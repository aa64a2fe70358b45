"""The self-consistency loop."""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..channels.base import ImpurityChannel
from ..checks import Array
from ..errors import AccuracyWarning, InputError
from ..measure.greens import GreensFunction
from ..measure.results import Result
from ..measure.steady import SteadyState
from ..parallel import team_of
from ..solver import checked_channel, constant_moment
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
    if not isinstance(lattice, BetheLattice | TabulatedLattice):
        raise InputError(
            f"lattice is a {type(lattice).__name__}, but it must be a BetheLattice or a "
            "TabulatedLattice."
        )
    moment = constant_moment(checked_channel(channel, "channel"))
    if not moment.is_closed:
        raise InputError(
            "The channel has jumps, but this loop is for equilibrium. Use DMFTSolver in a loop "
            "of your own."
        )
    mu, mixing, tol = (
        checks.finite(mu, "mu"),
        checks.positive(mixing, "mixing"),
        checks.fraction(tol, "tol"),
    )
    max_iterations, flavours = checks.count(max_iterations, "max_iterations"), moment.flavours
    if mixing > 1:
        raise InputError(f"mixing = {mixing}, but it must be above 0 and at most 1.")
    if filling is not None and not 0 < checks.finite(filling, "filling") < flavours:
        raise InputError(f"filling = {filling}, but it must lie between 0 and {flavours}.")
    for name in options.keys() - set(SHARED_OPTIONS):
        raise checks.unknown("argument", name, [*(run.__kwdefaults__ or ()), *SHARED_OPTIONS])
    mesh = (
        default_mesh(lattice, moment, mu)
        if omega is None
        else np.unique(checked_mesh(omega, "omega"))
    )
    team = team_of(options.pop("comm", None))
    solver = DMFTSolver([("all", flavours)], beta, mesh, tol, comm=team, **options)
    problem = Iteration(lattice, moment, solver, filling)
    model = describe(
        {
            "lattice": lattice,
            "channel": channel,
            "beta": solver.beta,
            "mu": mu,
            "filling": filling,
            "omega": mesh,
        }
    )
    state = team.on_first(lambda: _resumed(checkpoint, model)) or _Checkpoint(
        model, problem.first_point(mu), [], [], []
    )
    report = (
        progress if callable(progress) else lambda line: print(line, file=sys.stderr, flush=True)
    )

    while True:
        # While Δ still moves a lot, a loose solve tells just as well where it goes.
        loose = min(state.changes, default=1.0) / 4
        accuracy = (
            tol
            if loose < 2 * tol or len(state.changes) + 1 >= max_iterations
            else max(min(loose, _LOOSEST), tol)
        )
        solver._learnt.cut_ratio, solver._learnt.horizon = state.cut_ratio, state.horizon
        greens, residual = problem.iterate(state.point, accuracy)
        points, residuals = (
            [*state.points, state.point][-_HISTORY:],
            [*state.residuals, residual][-_HISTORY:],
        )
        step = problem.anderson_step(points, residuals, mixing)
        changes = [*state.changes, max(problem.size(residual), problem.size(step))]
        converged = changes[-1] <= tol and accuracy == tol and (greens.error or 0) <= tol
        if progress and team.rank == 0:
            electrons = greens.steady_state._occupations.sum()
            report(
                f"DMFT {len(changes):3d}: change {changes[-1]:.1e}, tol {accuracy:.1e}, mu "
                f"{state.point[-1]:.5f}, filling {electrons:.5f}"
            )
        if converged or len(changes) >= max_iterations:
            break
        learnt = solver._learnt
        state = _Checkpoint(
            model,
            problem.allowed(state.point + step),
            points,
            residuals,
            changes,
            learnt.cut_ratio,
            learnt.horizon,
        )
        if checkpoint is not None:
            team.on_first(lambda state=state: state.save(checkpoint))  # type: ignore[misc]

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


def _resumed(path: PathLike | None, model: dict[str, Any]) -> _Checkpoint | None:
    if path is None or not Path(path).exists():
        return None
    state = load(path)
    if not isinstance(state, _Checkpoint) or not same_description(state.model, model):
        raise InputError(
            f"{path} is not a checkpoint of this DMFT loop. Remove it, or name another file."
        )
    return state
