"""The self-consistency loop for a steady state, in which the bath's occupation is unknown too.

See docs/theory/dmft.md, Eq. (10).
"""

import functools
import math
import os
import time
import warnings
from typing import Any

import attrs
import numpy as np

from ...baths.base import fermi
from ...core.checks import Array
from ...core.errors import AccuracyWarning, InputError
from ...core.storage import Savable, load, same_description
from ...measure.greens import GreensFunction
from ...measure.keldysh import FILLED, clipped, density_of
from ...numerics.sampling import interpolated
from ...runtime.checkpoint import save_or_warn
from ...runtime.parallel import blas_threads
from ..atom import atomic_greens_function
from ..loop import Course, quietly
from ..mesh import TIMES, fourier_matrix
from ..mixing import History
from ..observables.energies import interaction_energy
from ..parameters import MIXING
from ..precision import NextSolve
from ..result import Loop, SolvedShell, solved_densities, solved_matrices, storable, stored_channel
from .parameters import STEADY
from .result import SteadyLoop
from .site import OpenPoint, OpenSite, scattering_of


@attrs.frozen(eq=False)
class SteadyProgress(Savable):
    """All that the next iteration starts from. Each point is a flat `OpenPoint` on `omega`.

    The last solves are `finer` than tol by that factor. `left_out` is what the sum over k and the
    dropped entries cost, and `imbalance` what a false current does.
    """

    stored_as = "steady-checkpoint"
    model: dict[str, Any]
    omega: Array
    parts: Array
    mu: float
    points: list[Array] = attrs.field(factory=list)
    residuals: list[Array] = attrs.field(factory=list)
    changes: list[float] = attrs.field(factory=list)
    finer: float = 1.0
    gain: float = 1.0
    left_out: float = 0.0
    imbalance: float = 0.0

    @property
    def point(self) -> OpenPoint:
        return OpenPoint(self.omega, self.parts, self.mu)


@attrs.frozen(eq=False)
class _Norm:
    """What a change of a point does to Δ^≷(t) / Δ(0), and to the filling."""

    point: OpenPoint
    in_time: Array
    scales: Array
    compressibility: float
    emphasis: Array
    gauge: Array

    @classmethod
    def of(cls, site: OpenSite, point: OpenPoint) -> "_Norm":
        times, roots = (
            TIMES[: np.searchsorted(TIMES, STEADY.last_time)],
            np.sqrt(site.lattice_sum.variances),
        )
        emphasis = np.r_[np.tile(np.exp(-times / MIXING.echo_time), point.parts[0].size), 1]
        in_time = fourier_matrix(point.omega, times / site.half_bandwidth)
        kappa = site.model.flavours / (STEADY.mu_step * site.width(0.0))
        return cls(point, in_time, np.outer(roots, roots), kappa, emphasis, np.ones(len(emphasis)))

    def __call__(self, change: Array) -> Array:
        own = self.point.like(change)
        rows = (own.parts / self.scales).reshape(len(own.omega), -1).T
        return np.r_[(rows @ self.in_time).ravel(), own.mu * self.compressibility]


def steady_loop(
    site: OpenSite,
    start: str | Loop,
    beta: float,
    mu: float,
    course: Course,
    given: Array,
    description: dict[str, Any],
    **fields: Any,
) -> SteadyLoop:
    """The `fields` are those of `Loop` that the last iteration does not tell."""
    ranks, tol = site.communicator, site.tol
    beta = min(beta, 1 / (STEADY.first_temperature * site.half_bandwidth))
    with blas_threads(1):
        state = ranks.on_first(lambda: _first(site, start, beta, mu, course, description))
    while True:
        point, is_last = state.point, len(state.changes) + 1 >= course.max_iterations
        finest, loose = tol / state.finer, min(state.changes, default=1.0) / STEADY.tighter
        accuracy = finest if is_last or loose < 2 * finest else min(loose, STEADY.loosest)
        with quietly():
            greens = site.solve(point, NextSolve(max(accuracy, finest), goal=finest)).greens
        with blas_threads(1):
            step = site, state, greens, max(accuracy, tol), beta, course.mixing
            state = ranks.on_first(functools.partial(_following, *step))
        _tell(course, state, greens, tol)
        is_met = accuracy <= finest or (greens.error or 0.0) <= finest
        if is_last or (is_met and not _is_moving(state, tol)):
            break
        if course.checkpoint is not None:
            ranks.on_first(functools.partial(save_or_warn, state, course.checkpoint))
    shortfalls = _shortfalls(state, greens, tol)
    for message in shortfalls:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return _result(site, point, greens, state, given, converged=not shortfalls, **fields)


def _first(
    site: OpenSite, start: str | Loop, beta: float, mu: float, course: Course, model: dict[str, Any]
) -> SteadyProgress:
    if course.checkpoint is not None and os.path.exists(course.checkpoint):
        found = load(course.checkpoint)
        if not isinstance(found, SteadyProgress) or not same_description(found.model, model):
            raise InputError(
                f"{course.checkpoint} is not a checkpoint of this loop. Remove it, or name another "
                "file."
            )
        return found
    if isinstance(start, Loop):
        point = _from_loop(site, start, mu if site.filling is None else start.mu)
    else:
        point = _from_atom(site, start == "insulator", beta, mu)
    return SteadyProgress(model, point.omega, site.cleaned(point)[0].parts, point.mu)


def _from_loop(site: OpenSite, start: Loop, mu: float) -> OpenPoint:
    mesh = np.union1d(solved_densities(start)[0], site.first_mesh(mu))
    density = solved_matrices(start, mesh) + 0j
    filled = start.hybridization_lesser(mesh) / (2j * np.pi)
    return OpenPoint(mesh, np.stack([density - filled, filled], axis=1), mu)


def _from_atom(site: OpenSite, is_insulator: bool, beta: float, mu: float) -> OpenPoint:
    """A damped band at the Fermi level, or Hubbard's first approximation."""
    flavours, width = site.model.flavours, site.half_bandwidth
    atom = atomic_greens_function(site.local(mu), flavours, beta)
    seed = (
        STEADY.seed * width * site.model.shells[0].spin * np.diag(np.arange(flavours) % 2 - 1 / 2)
    )
    damping = 1j * STEADY.first_damping * width

    def scattering(omega: Array) -> tuple[Array, Array]:
        local = np.tile(seed - damping * np.eye(flavours), (len(omega), 1, 1))
        if is_insulator:
            local += atom.levels + atom.self_energy(omega + damping)
        return local, fermi(omega, beta, 0.0)[:, None, None] * density_of(local)

    return site.image(scattering, site.first_mesh(mu), mu, beta, STEADY.loosest)[0]


def _following(
    site: OpenSite,
    state: SteadyProgress,
    greens: GreensFunction,
    accuracy: float,
    beta: float,
    mixing: float,
) -> SteadyProgress:
    point, electrons = state.point, greens.steady_state.occupations.sum()
    missing = 0.0 if site.filling is None else site.filling - electrons
    rise = missing * STEADY.mu_step * site.width(0.0) / site.model.flavours
    image, sum_error = site.image(
        scattering_of(greens, rise), point.omega, point.mu + rise, beta, accuracy
    )
    image, dropped = site.cleaned(image)

    def moved(flats: list[Array]) -> list[Array]:
        return [point.like(x).on(image.omega).flat for x in flats]

    norm, points = _Norm.of(site, image), moved([*state.points, point.flat])
    history = History(norm, points, [*moved(state.residuals), image.flat - points[-1]])
    history = history.recent(STEADY.history)
    target = image.like(history.mixed(mixing))
    target = site.cleaned(attrs.evolve(target, parts=clipped(target.parts)))[0]
    steps = (abs(norm(x.flat - points[-1])).max() for x in (image, target))
    changes = [*state.changes, float(max(*steps, history.slow_distance()))]
    found = attrs.evolve(
        state,
        omega=image.omega,
        parts=target.parts,
        mu=target.mu,
        points=list(history.points),
        residuals=list(history.residuals),
        changes=changes,
        gain=history.gain() or state.gain,
        left_out=sum_error + dropped,
        imbalance=site.imbalance(greens, point),
    )
    return attrs.evolve(found, finer=_finer(found, site.tol, accuracy))


def _finer(state: SteadyProgress, tol: float, accuracy: float) -> float:
    """Weak reservoirs magnify the solver's error, which shows as noise or as a false current."""
    recent, earlier = state.changes[-STEADY.patience :], state.changes[: -STEADY.patience]
    is_stalled = (
        min(recent) > min(earlier, default=math.inf) and not len(state.changes) % STEADY.patience
    )
    is_biased = state.changes[-1] <= tol < state.imbalance
    if accuracy <= tol and (is_stalled or is_biased):
        return min(state.finer * STEADY.refinement, STEADY.finest)
    return state.finer


def _is_moving(state: SteadyProgress, tol: float) -> bool:
    is_spent = state.finer == STEADY.finest and max(state.changes[-STEADY.patience :]) <= tol
    return state.changes[-1] > tol or (state.imbalance > tol and not is_spent)


def _tell(course: Course, state: SteadyProgress, greens: GreensFunction, tol: float) -> None:
    if course.show is not None:
        course.show(
            f"DMFT iteration {len(state.changes)}: Δ and Δ^< change by {state.changes[-1]:.1e}, "
            f"tol {tol:g}, mu {state.mu:.6g}, filling {greens.steady_state.occupations.sum():.5f}, "
            f"imbalance {state.imbalance:.1e}, {time.monotonic() - course.began:.0f} s"
        )


def _shortfalls(state: SteadyProgress, greens: GreensFunction, tol: float) -> list[str]:
    parts = {
        f"DMFT has not converged after {len(state.changes)} iterations: the change": state.changes[
            -1
        ],
        "The last impurity solve has not met tol: its error": greens.error or 0.0,
        "Particles or heat do not balance: the error from that in an occupation": state.imbalance,
        "On its finest mesh, the sum over k has not converged: its error": state.left_out,
    }
    return [f"{what} is {x:.1e}, and tol = {tol:g}." for what, x in parts.items() if not x <= tol]


def _result(
    site: OpenSite,
    point: OpenPoint,
    greens: GreensFunction,
    state: SteadyProgress,
    given: Array,
    **fields: Any,
) -> SteadyLoop:
    density, flavours = point.parts.sum(axis=1), site.model.flavours
    if not (density * (1 - np.eye(flavours))).any():
        density = np.einsum("wii->wi", density).real
    mesh, unset = (
        given if len(given) else point.omega,
        dict[str, Any](greens_function=None, spectral_density=None),
    )
    beyond = state.changes[-1] + state.left_out + state.imbalance
    gain = state.gain if site.model.is_ordered else 1.0  # a moment's error shows in no current
    shell = SolvedShell(
        orbitals=list(range((flavours + 1) // 2)),
        double_counting=0.0,
        solved_as=0,
        added_levels=site.moment.one_body(flavours),
        **unset,
    )
    return SteadyLoop(
        greens_function=greens,
        mu=point.mu,
        omega=mesh,
        spectral_density=interpolated(mesh, point.omega, density),
        filled=point.parts[:, FILLED],
        reservoirs=site.kernel,
        changes=np.array(state.changes),
        lattice=storable(site.model.lattice),
        channel=stored_channel(site.model.lattice, site.moment),
        solved=(point.omega, density) if len(given) else None,
        interaction=interaction_energy(greens, site.moment),
        error=None if greens.error is None else gain * greens.error + beyond,
        model=state.model | {"omega": mesh},
        settings=greens.settings | fields.pop("settings"),
        parts=[shell],
        **fields,
    )
