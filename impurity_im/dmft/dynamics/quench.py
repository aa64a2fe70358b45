"""The user's call of a lattice's quench."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...baths.base import Bath
from ...channels.base import ImpurityChannel, checked_channel, lindbladian_at
from ...core import checks, limits
from ...core.checks import Array
from ...core.errors import AccuracyWarning
from ...core.storage import PathLike, describe
from ...influence.bethe import BetheQuench
from ...influence.scales import own_frequency
from ...measure.quench import checked_times
from ...measure.results import physical
from ...propagators.base import NumpyPropagator
from ...runtime.checkpoint import Checkpoint
from ...runtime.clock import Deadline
from ...runtime.parallel import Communicator, communicator_of
from ...runtime.progress import heading, shown
from ...solver.choice import lattice_method, require_room
from ...solver.options import Options
from ...solver.registry import component
from ..result import Loop
from ..steady.model import checked_reservoirs
from .refinement import Refinement
from .result import LatticeQuench
from .setting import Setting, checked_loop

QUENCH_OPTIONS = ("builder", "propagator", "comm", "max_memory", "max_time", "progress")


def quench(
    start: Loop,
    channel: ImpurityChannel,
    times: ArrayLike,
    *,
    hopping: Callable[[float], complex] | complex | None = None,
    reservoirs: Bath | Sequence[Bath] | None = None,
    tol: float = 1e-3,
    checkpoint: PathLike | None = None,
    **options: Any,
) -> LatticeQuench:
    """Follow the Bethe lattice from a converged loop on, self-consistently.

    The time that it takes is linear in the last of `times`, and its memory does not depend on that.
    The start's μ stays in the local Hamiltonian, so frequencies count from its Fermi level.

    Args:
        start: A loop on a `BetheLattice`: a metal, an insulator, a magnet or a steady state.
        channel: It acts on each site from t = 0 on. It may be driven, and may have jumps.
        times: Those at which the result is wanted, from 0 on.
        hopping: A factor on the hopping from t = 0 on, as a number or a function of time. A pulse
            of light with the vector potential A(t) has e^{iA(t)}.
        reservoirs: Leads that each flavour of each site has for itself from t = 0 on. With None
            they are those of the start. Any that the start lacks begin uncorrelated with it.
        tol: The absolute error wanted in ρ, and in an energy over the half bandwidth and the
            number of flavours. The result's `error` is never below that of the start.
        checkpoint: A file that is written about once a minute, resumed from, and then removed.
        **options: `builder`, `propagator`, `comm`, `max_memory`, `max_time` and `progress`, as for
            `Solver`. The builder must be a `BalancedBuilder`.

    Example:
        >>> bethe = im.dmft.BetheLattice(half_bandwidth=2.0)
        >>> free = im.dmft.run(bethe, im.anderson(U=0.0), beta=2.0, progress=False)
        >>> result = im.dmft.quench(free, im.anderson(U=3.0), [0.0, 0.5], tol=1e-2)
        >>> result.expect(im.n(0) * im.n(1)).round(2)
        array([0.25, 0.17])
    """
    for name in options.keys() - set(QUENCH_OPTIONS):
        raise checks.unknown("argument", name, [*(quench.__kwdefaults__ or ()), *QUENCH_OPTIONS])
    shared, start, times = Options(**options), checked_loop(start), checked_times(times)
    channel, tol = checked_channel(channel, "channel"), checks.fraction(tol, "tol")
    leads = None if reservoirs is None else checked_reservoirs(reservoirs)
    method, is_fixed = (
        lattice_method(shared.builder),
        getattr(shared.builder, "cut", None) is not None,
    )
    ranks, path = (
        communicator_of(shared.comm),
        checks.optional(checks.path)(checkpoint, "checkpoint"),
    )
    asked = {"channel": channel, "times": times, "hopping": hopping, "reservoirs": leads}
    model = describe(asked) | {"start": start.model, "task": "lattice quench"}
    if not start.converged:
        warnings.warn("start is a loop that has not converged.", AccuracyWarning, stacklevel=2)
    with ranks.guard(), shown(shared.progress if ranks.rank == 0 else False):
        setting = ranks.together(lambda: Setting.of(start, channel, hopping, times))
        problem = _problem(setting, leads, times, tol, shared, ranks, path, model)
        heading(f"Lattice quench, tol {tol:g}")
        refinement = Refinement(problem, start.error or 0.0, start.kinetic_energy)
        with problem.checkpoint.saved_on_termination():
            reason = refinement.run(method, is_fixed)
    problem.checkpoint.remove()
    if reason:
        message = (
            f"The estimated error is {min(refinement.error, 1):.1e}, and tol = {tol:g}: {reason}."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    result = _result(refinement, channel, model, is_fixed)
    if start.order == "neel" and (doubt := _doubt_of_moment(start, result)):
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return result


def _doubt_of_moment(start: Loop, result: LatticeQuench) -> str | None:
    """The truncation flips spins at a false rate, and the taper that holds that down has a bias.

    Both fall so slowly with the cut that a comparison of cuts may show only half of them.
    """
    change = result.occupations - start.occupations
    moved = float(abs(change[:, 0::2] - change[:, 1::2]).max()) / 2
    if result.error is None or moved <= result.error:
        return None
    return (
        f"The Néel state's moment changes by {moved:.2g}. Its miss falls slowly with the cut, "
        f"so error = {result.error:.1e} does not bound it. It can be twice that."
    )


def _problem(
    setting: Setting,
    leads: Sequence[Bath] | None,
    times: Array,
    tol: float,
    options: Options,
    ranks: Communicator,
    path: PathLike | None,
    model: dict[str, Any],
) -> BetheQuench:
    propagator = component("propagator", options.propagator or NumpyPropagator())
    limit = options.max_memory or propagator.make_kernels(ranks).memory_limit()
    require_room(setting.flavours, limit)
    band = 2 * setting.hopping * abs(setting.drive.fingerprint[:, 0]).max()
    limits.require(
        times.max() * (own_frequency(setting.samples, setting.flavours) + band),
        limits.LATTICE_PHASE,
        f"Following the lattice up to t = {times.max():.3g} takes {{}} radians",
        "Shorten times, or find the steady state with dmft.run.",
    )
    identity = {"drive": setting.drive.fingerprint, "start": _known_by(setting.start)}
    return BetheQuench(
        hopping=setting.hopping,
        past=setting.past,
        drive=setting.drive,
        mu=setting.mu,
        samples=setting.samples,
        reservoirs=ranks.on_first(lambda: setting.reservoirs(leads, tol)),
        partners=setting.partners,
        alike=setting.alike,
        lattice=setting.lattice,
        times=times,
        tol=tol,
        propagator=propagator,
        communicator=ranks,
        memory_limit=limit,
        deadline=Deadline(options.max_time, ranks),
        checkpoint=Checkpoint(path, model | identity, ranks),
    )


def _known_by(start: Loop) -> dict[str, Any]:
    """For a checkpoint. A loop that is run again has another mesh, and other rounding."""
    return {name: x for name, x in start.model.items() if name not in ("omega", "start")}


def _result(
    refinement: Refinement, channel: ImpurityChannel, model: dict[str, Any], is_fixed: bool
) -> LatticeQuench:
    problem, run = refinement.problem, refinement.runs[-1]
    rho = physical(run.density_matrix)

    def hamiltonian(time: float) -> Array:
        return lindbladian_at(channel, time).hamiltonian.matrix(problem.flavours)

    if channel.driven is False:
        local = np.tensordot(rho, hamiltonian(0.0).T, 2)
    else:
        local = np.array(
            [np.vdot(hamiltonian(t), x) for t, x in zip(problem.times.tolist(), rho, strict=True)]
        )
    return LatticeQuench(
        times=problem.times,
        density_matrix=rho,
        leads=np.zeros(problem.flavours, int),
        currents=None,
        rate=problem.hopping,
        kinetic_energy=run.kinetic_energy,
        total_energy=run.kinetic_energy + local.real,
        drift=run.energy_drift,
        greens=run.greens,
        greens_error=None if is_fixed else max(refinement.greens_error, refinement.start_error),
        error=None if is_fixed else max(refinement.stated_error, refinement.start_error),
        model=model,
        settings=run.settings
        | {"tol": problem.tol, "propagator": type(problem.propagator).__name__},
    )
