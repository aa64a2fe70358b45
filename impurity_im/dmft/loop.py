"""The self-consistency loop."""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..channels.base import ImpurityChannel, Lindbladian, checked_channel, constant_moment
from ..core import checks
from ..core.errors import AccuracyWarning, InputError
from ..core.storage import PathLike, describe
from ..runtime import memory
from ..runtime.parallel import team_of
from ..solver.choice import require_room
from .inputs import checked_mesh
from .iteration import Iteration, default_mesh
from .lattices import BetheLattice, TabulatedLattice
from .result import Loop
from .series import SHARED_OPTIONS
from .state import State, advance, resumed, solver_tol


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
    it. `progress` prints a line for each iteration, or takes it. `options` go to `Solver`.
    """
    moment = _checked_model(lattice, channel, filling)
    mu, tol = checks.finite(mu, "mu"), checks.fraction(tol, "tol")
    max_iterations = checks.count(max_iterations, "max_iterations")
    if (mixing := checks.positive(mixing, "mixing")) > 1:
        raise InputError(f"mixing = {mixing}, but it must be above 0 and at most 1.")
    for name in options.keys() - set(SHARED_OPTIONS):
        raise checks.unknown("argument", name, [*(run.__kwdefaults__ or ()), *SHARED_OPTIONS])
    require_room(moment.flavours, options.get("max_memory") or memory.current_limit())
    if omega is None:
        omega = default_mesh(lattice, moment, mu)
    mesh = np.unique(checked_mesh(omega, "omega"))
    team = team_of(options.pop("comm", None))
    beta = checks.zero_to_inf(beta, "beta")
    problem = Iteration(lattice, moment, mesh, beta, filling, options | {"comm": team})
    thermal = {"beta": beta, "mu": mu, "filling": filling}
    model = describe({"lattice": lattice, "channel": channel, **thermal, "omega": mesh})
    state = team.on_first(lambda: resumed(checkpoint, model))
    state = state or State(model, problem.first_point(mu), [], [], [])
    show = (progress if callable(progress) else _print) if progress and team.rank == 0 else None

    def store(state: State) -> None:
        if checkpoint is not None:
            team.on_first(functools.partial(state.save, checkpoint))

    loop = _iterate(problem, state, tol, mixing, max_iterations, show, store)
    if not loop.converged:
        message = (
            f"DMFT has not converged after {loop.iterations} iterations: "
            f"the change is {loop.changes[-1]:.1e}, and tol = {tol:g}."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return loop


def _iterate(
    problem: Iteration,
    state: State,
    tol: float,
    mixing: float,
    max_iterations: int,
    show: Callable[[str], None] | None,
    store: Callable[[State], None],
) -> Loop:
    while True:
        is_last = len(state.changes) + 1 >= max_iterations
        accuracy = tol if is_last else solver_tol(state.changes, tol)
        greens, following = advance(problem, state, accuracy, mixing)
        changes = following.changes
        converged = changes[-1] <= tol and accuracy == tol and (greens.error or 0) <= tol
        if show is not None:
            show(
                f"DMFT {len(changes):3d}: change {changes[-1]:.1e}, tol {accuracy:.1e}, "
                f"mu {state.point[-1]:.5f}, filling {greens.steady_state.occupations.sum():.5f}"
            )
        if converged or is_last:
            break
        store(state := following)
    return Loop(
        converged=bool(converged),
        greens_function=greens,
        mu=float(state.point[-1]),
        omega=problem.omega,
        spectral_density=problem.densities(state.point).T,
        changes=np.array(changes),
        error=None if greens.error is None else greens.error + changes[-1],
        model=state.model,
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


def _print(line: str) -> None:
    print(line, file=sys.stderr, flush=True)
