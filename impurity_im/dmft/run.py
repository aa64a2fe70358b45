"""The user's call of the DMFT loop: its checks, its start, and its result."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ..baths.base import Bath
from ..channels.base import ImpurityChannel
from ..core import checks
from ..core.errors import AccuracyWarning, InputError
from ..core.storage import PathLike, describe
from ..lattices.base import Lattice, identity_of
from ..lattices.crystal import staggering_of
from ..runtime import memory
from ..runtime.parallel import blas_threads, communicator_of
from ..runtime.progress import checked_choice, say, shown
from ..solver.choice import require_room
from ..solver.options import Options
from .inputs import checked_mesh
from .iteration import Iteration
from .loop import Course, iterate
from .outcome import Ending
from .precision import solver_tol
from .result import Loop
from .series import SHARED_OPTIONS, Series
from .shells import Shell
from .shortcuts import SHORTCUTS
from .start import checked_order, checked_start, first_point
from .state import State, resumed
from .steady.loop import steady_loop
from .steady.model import any_model, checked_reservoirs, is_open
from .steady.site import OpenSite
from .structure import cell_of


def run(
    lattice: Lattice,
    channel: ImpurityChannel | Sequence[Shell],
    *,
    beta: float,
    tol: float = 1e-3,
    mu: float = 0.0,
    filling: float | None = None,
    start: str | Loop = "metal",
    order: str | None = None,
    wavevector: ArrayLike | None = None,
    mixing: float = 1.0,
    max_iterations: int = 50,
    shortcuts: bool = True,
    reservoirs: Bath | Sequence[Bath] | None = None,
    omega: ArrayLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | Callable[[str], None] = True,
    **options: Any,
) -> Loop:
    """Iterate impurities to self-consistency with a lattice, on the real axis.

    The local Hamiltonian is that of `channel` and the lattice's own levels, less μN, and
    frequencies count from the Fermi level. The loop has converged once Δ(t) / Δ(0) is within `tol`
    of its fixed point, and the filling, the solver and the sum over k have met `tol` too.

    Args:
        lattice: The bands.
        channel: The interaction on a site, with any further levels. Or a list of `Shell`, for a
            cell with several sites or with uncorrelated orbitals.
        beta: The inverse temperature, from 0 to inf.
        tol: See above.
        mu: The chemical potential, unless `filling` is given.
        filling: The electrons in a cell, in all its orbitals. μ is then found.
        start: "metal", "insulator" or an earlier loop.
        order: None, "ferro" or "neel".
        wavevector: The q of Néel order, in reduced coordinates. Cell R is on the other sublattice
            if e^{2πi q·R} = −1. With None, the strongest hops join the two.
        mixing: The share of the new Δ in Anderson's mixing.
        max_iterations: After these the loop ends, with a warning.
        shortcuts: With False, insulators are approached by plain iteration alone.
        reservoirs: Leads that each flavour of each site has for itself, with their energies counted
            as the loop's frequencies are. With them, or with jumps in the channel, the loop finds
            the steady state, and `beta` only sets where it starts.
        omega: The mesh on which the result gives J. By default it is the loop's own.
        checkpoint: A file that is written after each iteration, and from which a run resumes.
        progress: Whether to print a line for each iteration, or a function that takes it.
        **options: `builder`, `propagator`, `comm`, `max_memory`, `max_time` and `axis`, as for
            `Solver`. `max_time` bounds each sum over k too. With `axis="imaginary"`, `tol` is about
            Δ(iω_n) and G(iω_n), relative to their size.

    Example:
        >>> bethe = im.dmft.BetheLattice(half_bandwidth=1.0)
        >>> im.dmft.run(bethe, im.anderson(U=1.0), beta=2.0, tol=1e-2, progress=False).converged
        True
    """
    ranks, order = communicator_of(options.pop("comm", None)), checked_order(order, "order")
    leads = checked_reservoirs(reservoirs)
    model = any_model(lattice, channel, filling, order, leads)
    staggering, start = staggering_of(lattice, order, wavevector), checked_start(start, model)
    mu, tol = checks.finite(mu, "mu"), checks.fraction(tol, "tol")
    beta, shared = checks.zero_to_inf(beta, "beta"), _checked_options(options)
    require_room(
        max(len(x.flavours) for x in model.shells), shared.max_memory or memory.current_limit()
    )
    given = np.zeros(0) if omega is None else np.unique(checked_mesh(omega, "omega"))
    course = _course(mixing, shortcuts, max_iterations, progress, checkpoint, ranks.rank == 0)
    options["progress"] = False if progress is False else None
    asked = {"channel": channel, "beta": beta, "mu": mu, "filling": filling, "omega": given}
    description = _described(asked, lattice, order, wavevector, start)
    fields: dict[str, Any] = {"order": order, "settings": {"mixing": course.mixing}}
    if is_open(channel, leads):
        if shared.axis != "real":
            raise InputError('axis = "imaginary", but a steady state has no Matsubara functions.')
        description |= {"reservoirs": describe(leads)}
        site = OpenSite(model, leads, filling, tol, Series(options), ranks, shared.max_time)
        with shown(False if progress is False or ranks.rank else None):
            return steady_loop(site, start, beta, mu, course, given, description, **fields)
    fields["staggering"] = staggering if hasattr(lattice, "hoppings") else None

    def ending(
        state: State | None, start: str | Loop, is_lenient: bool, before: list[float]
    ) -> Ending:
        with blas_threads(1):
            cell = cell_of(model, staggering, tol if is_lenient else None)
        # Beside ligands Δ has sharp poles, which cost the balanced builder many modes.
        slower = "balanced" if len(cell.ligands) else None
        solvers = [Series(options, distrusted=slower) for _ in cell.impurities]
        problem = Iteration(
            cell, solvers, beta, filling, tol, shared.axis, given, ranks, shared.max_time
        )
        if state is None:
            point = problem.led(lambda: first_point(problem, start, mu, solver_tol([], tol)))
            state = attrs.evolve(State.first(description, point, is_lenient), changes=before)
        return Ending.of(problem, iterate(problem, state, course))

    stored = ranks.on_first(lambda: resumed(checkpoint, description))
    with shown(False if progress is False or ranks.rank else None):
        found = ending(stored, start, stored is None or stored.is_lenient, [])
        changes = found.last.state.changes
        is_too_lenient = found.problem.cell.is_idealised and found.left_out > tol
        if is_too_lenient and len(changes) < course.max_iterations:
            found = ending(None, found.result(model, description, **fields), False, changes)
    for message in found.shortfalls:
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return found.result(model, description, **fields)


def _checked_options(options: dict[str, Any]) -> Options:
    for name in options.keys() - set(SHARED_OPTIONS):
        raise checks.unknown("argument", name, [*(run.__kwdefaults__ or ()), *SHARED_OPTIONS])
    return Options(**options)


def _course(
    mixing: float,
    shortcuts: bool,
    max_iterations: int,
    progress: Any,
    checkpoint: PathLike | None,
    speaks: bool,
) -> Course:
    if (mixing := checks.positive(mixing, "mixing")) > 1:
        raise InputError(f"mixing = {mixing}, but it must be above 0 and at most 1.")
    allowed = SHORTCUTS if checks.flag(shortcuts, "shortcuts") else frozenset()
    show = progress if callable(checked_choice(progress, "progress")) else say
    most = checks.count(max_iterations, "max_iterations")
    return Course(mixing, allowed, most, show if progress and speaks else None, checkpoint)


def _described(
    asked: dict[str, Any], lattice: Lattice, order: str | None, wavevector: Any, start: str | Loop
) -> dict[str, Any]:
    """The model as plain data, by which a checkpoint is known."""
    found = (
        describe(asked) | {"lattice": identity_of(lattice)} | ({"order": order} if order else {})
    )
    if wavevector is not None:
        found["wavevector"] = checks.real_vector(wavevector, "wavevector")
    if not isinstance(start, str) or start != "metal":
        found["start"] = start if isinstance(start, str) else start.spectral_density.sum(axis=0)
    return dict(found)
