"""From a loop's last iteration to its result, its error, and the reasons why it falls short.

See docs/theory/dmft.md.
"""

from typing import Any

import attrs
import numpy as np

from ..channels.frame import Frame
from ..core.checks import Array
from ..measure.frames import for_user
from ..numerics.sampling import interpolated
from ..solver.estimate import bounded_error
from .cell import Site
from .idealisation import idealisation_error
from .iteration import Iteration
from .loop import LastIteration
from .observables.energies import interaction_energy
from .result import Loop, SolvedShell, storable, stored_channel
from .shells import CellModel


@attrs.frozen(eq=False)
class Ending:
    """`left_out` is what the impurities' idealisation costs, with what their mesh has lost."""

    problem: Iteration
    last: LastIteration
    left_out: float

    @classmethod
    def of(cls, problem: Iteration, last: LastIteration) -> "Ending":
        idealised = problem.led(lambda: idealisation_error(problem, last.point, last.greens))
        return cls(problem, last, max(idealised, last.state.mesh_error))

    @property
    def _lattice_errors(self) -> tuple[float, ...]:
        return self.last.state.sum_error, self.left_out, self.problem.cell.noise

    @property
    def _magnified(self) -> float:
        """What a slow mode adds to the solver's error, as at a moment's onset or a metal's end."""
        static = max(min(x.error or 0.0, x.matsubara_error or 1.0) for x in self.last.greens)
        added = float((self.last.state.gain - 1) * static)
        if not self.problem.cell.is_ordered:
            return added
        moments = (abs(np.diff(x.steady_state.occupations)[::2]).max() for x in self.last.greens)
        return min(added, float(max(moments)))

    @property
    def shortfalls(self) -> list[str]:
        """Why the loop has not converged, if it has not."""
        state, filling, tol, found = self.last.state, self.problem.filling, self.problem.tol, []
        if not state.changes[-1] <= tol:
            found.append(
                f"DMFT has not converged after {len(state.changes)} iterations: "
                f"the change is {state.changes[-1]:.1e}, and tol = {tol:g}."
            )
            if filling is not None and abs(state.missing) > tol:
                found[-1] += f" The filling is {filling - state.missing:.6g}, and not {filling:g}."
        if (error := max(bounded_error(x, self.problem.axis) or 0 for x in self.last.greens)) > tol:
            found.append(
                f"The last impurity solve has an error of {error:.1e}, above tol = {tol:g}. "
                "Ask for a larger tol, or give each solve more time with max_time."
            )
        if (error := max(self._lattice_errors)) > tol:
            found.append(
                "On its finest meshes in k and ω, the sum over k still has an error of "
                f"{error:.1e}, above tol = {tol:g}."
            )
        return found

    def _density(self, site: Site) -> Array:
        """J in the lattice's orbitals, as (points, flavours), or as matrices if not diagonal."""
        cell, rows = self.problem.cell, self.last.point.hybridization
        span, unitary = cell.impurities[site.impurity].span, site.unitary
        one = np.eye(len(unitary))
        if np.array_equal(unitary, one) and np.array_equal(cell.entries.pattern[span, span], one):
            return rows[span].T
        return np.asarray(unitary @ cell.entries.matrices(rows)[:, span, span] @ unitary.conj().T)

    def _shells(self, model: CellModel) -> list[SolvedShell]:
        cell, point, found = self.problem.cell, self.last.point, []
        subtracted = self.problem.heated.subtracted(point.double_counting)
        impurities = [x.impurity for x in cell.sites]
        for shell, site in zip(model.shells, cell.sites, strict=True):
            own = self.last.greens[site.impurity]
            greens = for_user(own, Frame(site.unitary), shell.moment)
            counting = float(subtracted[site.impurity])
            channel = shell.moment.one_body(len(site.flavours))
            solved = SolvedShell(
                orbitals=(site.flavours[::2] // 2).tolist(),
                greens_function=greens,
                double_counting=counting,
                solved_as=impurities.index(site.impurity),
                added_levels=channel - counting * np.eye(len(channel)),
                spectral_density=self._density(site),
            )
            found.append(solved)
        return found

    def result(self, model: CellModel, description: dict[str, Any], **fields: Any) -> Loop:
        """The `fields` are those of `Loop` that the last iteration does not tell."""
        point, state, given = self.last.point, self.last.state, self.problem.given
        shells, errors = self._shells(model), [x.error for x in self.last.greens]
        mesh, greens = given if len(given) else point.omega, shells[0].greens_function
        beyond = (
            max(state.changes[-1], state.change_in_time)
            + sum(self._lattice_errors)
            + self._magnified
            + state.faded
        )
        atomic_mu, density = self.problem.atomic_mu, shells[0].spectral_density
        anchor = {} if atomic_mu is None else {"atomic_mu": atomic_mu}
        held_by_loop: dict[str, Any] = {"greens_function": None, "spectral_density": None}
        return Loop(
            converged=not self.shortfalls,
            greens_function=greens,
            mu=point.mu,
            omega=mesh,
            spectral_density=interpolated(mesh, point.omega, density),
            changes=np.array(state.changes),
            lattice=storable(model.lattice),
            channel=stored_channel(model.lattice, model.shells[0].moment),
            shortcuts=state.shortcuts,
            solved=(point.omega, density) if len(given) else None,
            interaction=interaction_energy(greens, model.shells[0].moment),
            error=None if None in errors else max(x or 0.0 for x in errors) + beyond,
            model=description | {"omega": mesh},
            settings=greens.settings | fields.pop("settings") | anchor,
            atomic_mu=atomic_mu,
            parts=[
                attrs.evolve(shells[0], **held_by_loop),
                *shells[1:],
            ],
            **fields,
        )
