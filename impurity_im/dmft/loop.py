"""The self-consistency loop."""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import scipy.linalg as la
from numpy.typing import ArrayLike

from .. import checks
from ..baths.models import TabulatedBath
from ..channels.base import HamiltonianChannel, ImpurityChannel, Lindbladian
from ..channels.operators import n
from ..channels.symmetry import equivalences
from ..checks import Array
from ..errors import AccuracyWarning, InputError
from ..influence.scales import transitions
from ..measure.greens import GreensFunction
from ..measure.results import Result
from ..measure.steady import SteadyState
from ..parallel import team_of
from ..solver import checked_channel, constant_moment
from ..storage import PathLike, Savable, describe, load, same_description
from .facade import SHARED_OPTIONS, DMFTSolver, checked_mesh
from .lattices import BetheLattice, TabulatedLattice

_HISTORY = 4  # iterations that Anderson's mixing remembers
_LOOSEST = 2e-2


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Loop(Result):
    """A DMFT loop's last iteration. `error` includes the distance from the fixed point.

    `density` is the J(ω) that it solved, on `omega` and for each flavour. `changes` holds each
    iteration's estimated distance from the fixed point.
    """

    _kind = "dmft-loop"
    converged: bool
    greens_function: GreensFunction
    mu: float
    omega: Array
    density: Array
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
    first_cut: float | None = None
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
        _default_mesh(lattice, moment, mu)
        if omega is None
        else np.unique(checked_mesh(omega, "omega"))
    )
    team = team_of(options.pop("comm", None))
    solver = DMFTSolver([("all", flavours)], beta, mesh, tol, comm=team, **options)
    problem = _Problem(lattice, moment, solver, filling)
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
        solver._experience.first_cut, solver._experience.horizon = state.first_cut, state.horizon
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
        learnt = solver._experience
        state = _Checkpoint(
            model,
            problem.allowed(state.point + step),
            points,
            residuals,
            changes,
            learnt.first_cut,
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
        density=problem.densities(state.point).T,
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


def _default_mesh(
    lattice: BetheLattice | TabulatedLattice, moment: Lindbladian, mu: float
) -> Array:
    """Fine at the Fermi level, and reaching well past the Hubbard bands."""
    mean, _, reach = lattice._moments
    energies = np.concatenate([energy for energy, _ in transitions(moment, moment.flavours)])
    end = abs(energies + mean - mu).max() + np.ptp(energies) + 3 * reach
    x = np.linspace(-1, 1, 1601)
    return end * x * (0.01 + 0.99 * abs(x))


@attrs.frozen(eq=False)
class _Problem:
    """The map whose fixed point is sought, and the norm in which distances are measured."""

    lattice: BetheLattice | TabulatedLattice
    moment: Lindbladian
    solver: DMFTSolver
    filling: float | None

    def densities(self, point: Array) -> Array:
        return point[:-1].reshape(self.moment.flavours, -1)

    def _density(self, zeta: Array) -> Array:
        reach = self.lattice._moments[2]
        return np.maximum(-self.lattice._hybridization(zeta + 1e-9j * reach).imag / np.pi, 0)

    def first_point(self, mu: float) -> Array:
        """A metal, broadened so that the bath reaches the atom's transitions."""
        omega, (mean, _, reach) = self.solver.omega, self.lattice._moments
        densities = []
        for energy, weight in transitions(self.moment, self.moment.flavours):
            center = weight @ energy
            spread = weight @ (energy - center) ** 2
            level = center + mean - mu
            if spread:
                level = float(np.clip(level, -reach / 2, reach / 2))
            densities.append(
                self._density(
                    omega - level - spread * omega / (omega**2 - reach**2 + 1j * reach * omega)
                )
            )
        return np.r_[self._symmetric(np.array(densities)).ravel(), mu]

    def _symmetric(self, densities: Array) -> Array:
        """Equivalent flavours get the very same J, so that they are solved once."""
        symmetry = equivalences(self.moment, [0] * len(densities))
        return densities[[image[a] for a, image in enumerate(symmetry)]]

    def allowed(self, point: Array) -> Array:
        return np.r_[self._symmetric(np.maximum(self.densities(point), 0)).ravel(), point[-1]]

    def iterate(self, point: Array, tol: float) -> tuple[GreensFunction, Array]:
        """Solve the impurity at `point`. Gives its G, and the change that the lattice asks for."""
        omega, mu, flavours = self.solver.omega, point[-1], self.moment.flavours
        mean, _, reach = self.lattice._moments
        hamiltonian = self.moment.hamiltonian + (mean - mu) * sum(n(a) for a in range(flavours))
        baths = [
            TabulatedBath(omega, density, beta=self.solver.beta)
            for density in self.densities(point)
        ]
        greens = self.solver._greens_function(HamiltonianChannel(hamiltonian), baths, tol)
        local = greens._levels + greens.self_energy(omega)
        diagonal = np.einsum("wii->iw", local)
        if abs(local * (1 - np.eye(flavours))).max() > 1e-6 * reach:
            raise InputError(
                "The channel mixes flavours, so the lattice would give an off-diagonal Δ, but each "
                "flavour must have a bath of its own. Rotate to a basis in which G is diagonal."
            )
        densities = self._symmetric(np.array([self._density(omega - row) for row in diagonal]))
        shift = 0.0
        if self.filling is not None:
            missing = self.filling - greens.steady_state._occupations.sum()
            shift = self._stiffness * missing
        return greens, np.r_[(densities - self.densities(point)).ravel(), shift]

    @property
    def _stiffness(self) -> float:
        """A guess at dμ / dN."""
        spread = max(np.ptp(energy) for energy, _ in transitions(self.moment, self.moment.flavours))
        return float(1.5 * self.lattice._moments[2] + spread / 2) / self.moment.flavours

    def _features(self, change: Array) -> Array:
        """The change in Δ(t) / Δ(0) over the first oscillations, and in the filling."""
        omega, (_, variance, reach) = self.solver.omega, self.lattice._moments
        phases = np.exp(-1j * np.outer(omega, np.arange(0, 60, 0.5) / reach))
        in_time = (self.densities(change) * np.gradient(omega)) @ phases / variance
        return np.r_[in_time.ravel(), change[-1] / self._stiffness]

    def size(self, change: Array) -> float:
        return float(abs(self._features(change)).max())

    def anderson_step(self, points: list[Array], residuals: list[Array], mixing: float) -> Array:
        """The step to the fixed point of a linear model through the last iterations."""
        if len(points) == 1:
            return mixing * residuals[0]
        features = np.array([self._features(residual) for residual in residuals])
        features[:, -1] *= 5  # one number against many
        features = np.hstack([features.real, features.imag])
        differences = features[-1] - features[:-1]
        normal = differences @ differences.T
        # The solver's own error is noise in the residuals, which must not be extrapolated.
        damping = 0.01 * np.diag(normal) + 0.05 * features[-1] @ features[-1] + 1e-300
        weights = la.solve(normal + np.diag(damping), differences @ features[-1], assume_a="pos")
        moved = np.array(points) + mixing * np.array(residuals)
        return mixing * residuals[-1] - weights @ (moved[-1] - moved[:-1])
