"""One DMFT iteration: the impurities' solves, and the lattice's answer to them.

See docs/theory/dmft.md, Eqs. (1) and (2).
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import attrs
import numpy as np

from ..baths.models import TabulatedBath
from ..channels.base import HamiltonianChannel
from ..channels.rotation import quadratic
from ..core.checks import Array
from ..lattices.crystal import Crystal
from ..measure.greens import GreensFunction, capped_self_energy
from ..numerics.patterns import blocks_of
from ..numerics.sampling import cell_widths
from ..runtime.parallel import Communicator, blas_threads
from .atoms import HeatedCell
from .cell import Cell
from .chemical_potential import Step, pinned, step_towards
from .embedding import Embedding, Local
from .parameters import MESH
from .point import Point
from .precision import NextSolve
from .series import ImpurityProblem, ImpuritySolver, Solution
from .shortcuts import DYING_PEAK, HARD_GAP, Shortened, shortened, without_faded_peaks

T = TypeVar("T")


@attrs.frozen(eq=False)
class Image:
    """What the lattice asks for: the `plain` next point, and the one after the shortcuts.

    `misfit` is the distance of the solved Δ from the lattice's, found with no mesh in ω, and
    `mesh_error` the same for the plain image. `missing` electrons would meet the filling.
    """

    plain: Point
    shortened: Shortened
    misfit: float
    mesh_error: float
    sum_error: float  # that the sum over k leaves in Δ(t) / Δ(0)
    missing: float
    step: Step  # of μ


def side_by_side(parts: Sequence[Local]) -> Local:
    """The impurities' terms as the blocks of one matrix."""

    def local(z: Array) -> Array:
        blocks = [x(z) for x in parts]
        ends = np.cumsum([x.shape[1] for x in blocks])
        found = np.zeros((len(z), ends[-1], ends[-1]), complex)
        for block, end in zip(blocks, ends, strict=True):
            found[:, end - block.shape[1] : end, end - block.shape[1] : end] = block
        return found

    return local


def moved_local(greens: GreensFunction, rigid: float = 0.0, shift: float = 0.0) -> Local:
    """An impurity's levels and Σ. Its spectrum is lower by `rigid`, and its levels by `shift`."""
    lower = greens.levels - (rigid + shift) * np.eye(len(greens.levels))
    return lambda z: lower + capped_self_energy(greens, z + rigid, 2 * MESH.acausal)


@attrs.frozen(eq=False, slots=False)
class Iteration:
    """The map whose fixed point is sought. Each impurity has one of the `solvers`."""

    cell: Cell
    solvers: Sequence[ImpuritySolver]
    beta: float
    filling: float | None
    tol: float
    axis: str
    given: Array  # the user's mesh, if any
    communicator: Communicator
    max_time: float | None

    @functools.cached_property
    def heated(self) -> HeatedCell:
        return HeatedCell(self.cell, self.beta)

    @property
    def atomic_mu(self) -> float | None:
        """The heated atom's μ, from which a loop that starts at this one can tell its own."""
        is_known = self.filling is not None and self.cell.is_uniform
        return self.heated.mu_for(self.filling or 0.0) if is_known else None

    def led(self, work: Callable[[], T]) -> T:
        """`work` on the first rank, with the others helping in its sums over k."""
        crystal, ranks = self.cell.lattice_sum, self.communicator
        with blas_threads(1):
            if ranks.size == 1 or not isinstance(crystal, Crystal):
                return ranks.on_first(work)

            def lead(spread: Callable[..., list[Array]]) -> T:
                with crystal.spread_by(spread, ranks.size):
                    return work()

            with ranks.guard():
                return ranks.led(lead, crystal.summed)

    def embedding(self, local: Local, point: Point, tol: float, rigid: float = 0.0) -> Embedding:
        end = self.heated.end(point.mu, self.heated.potentials(point))
        return Embedding(self.cell, local, point.mu + rigid, self.beta, tol, end, self.max_time)

    def _densities(self, point: Point, tol: float) -> Array:
        """J as it is solved. Entries that are far below `tol` join no flavours."""
        entries = self.cell.entries
        density, scale = entries.matrices(point.hybridization), entries.scales[: entries.flavours]
        weights = np.tensordot(cell_widths(point.omega), abs(density), 1)
        is_seen = weights > tol / MESH.unseen_entry * np.sqrt(np.outer(scale, scale))
        for own in blocks_of(is_seen):
            is_seen[np.ix_(own, own)] = True
        return np.asarray(density * is_seen)

    def _problems(self, point: Point, tol: float) -> list[ImpurityProblem]:
        density, found = self._densities(point, tol), []
        for impurity, mu in zip(self.cell.impurities, self.heated.potentials(point), strict=True):
            own = density[:, impurity.span, impurity.span]
            baths = {
                tuple(x.tolist()): TabulatedBath(point.omega, own[:, x[:, None], x], beta=self.beta)
                for x in blocks_of(abs(own).max(axis=0) > 0)
            }
            hamiltonian = impurity.hamiltonian - quadratic(mu * np.eye(impurity.flavours))
            found.append(ImpurityProblem(HamiltonianChannel(hamiltonian), baths))
        return found

    def solve(self, point: Point, plan: NextSolve) -> list[Solution]:
        """Unequal impurities go to groups of ranks."""
        jobs = list(zip(self.solvers, self._problems(point, plan.tol), strict=True))
        return self.communicator.divide(lambda x, ranks: x[0].solve(x[1], plan, ranks), jobs)

    def with_filling(self, point: Point, tol: float) -> Point:
        """With the μ at which the one impurity on this bath has the filling, to within `tol`."""
        assert self.filling is not None
        (solver,), (atom,), bath_tol = self.solvers, self.heated.atoms, tol
        filling, copies = self.filling / atom.impurity.copies, atom.impurity.copies
        # A light doping must be met to a share of itself.
        tol = max(min(tol, abs(filling - round(filling)) / 2 or tol), self.tol / copies)
        electrons = solver.counter(tol, self.communicator)

        def excess(mu: float) -> float:
            return electrons(self._problems(attrs.evolve(point, mu=mu), bath_tol)[0]) - filling

        slope = atom.compressibility(atom.mu_for(filling))
        return attrs.evolve(point, mu=pinned(excess, point.mu, slope, tol / 2))

    def image(
        self,
        point: Point,
        greens: Sequence[GreensFunction],
        accuracy: float,
        shortcuts: frozenset[str] = frozenset(),
        is_pinned: bool = False,
    ) -> Image:
        """Once the impurities at `point` have these G."""
        cell, entries = self.cell, self.cell.entries
        occupations = np.concatenate([x.steady_state.occupations for x in greens])

        def moved(rigid: Array, shifts: Array, rise: float = 0.0) -> Embedding:
            local = side_by_side(list(map(moved_local, greens, rigid + rise, shifts)))
            return attrs.evolve(
                self.embedding(local, point, accuracy, rise), greens=greens, rigid=rise
            )

        step, missing, none = Step(), 0.0, np.zeros(len(greens))
        embedding = moved(none, none)
        misfit = embedding.misfit(point.omega, self._densities(point, accuracy))
        if self.filling is not None:
            ligands = embedding.occupations()[cell.ligands].sum() if len(cell.ligands) else 0.0
            missing = self.filling - float(occupations @ cell.copies + ligands)
        # With no ligands, the missing electrons will go to the shells.
        due = occupations + missing / cell.flavours * (not len(cell.ligands))
        counting = self.heated.double_counting([due[x.span].sum() for x in cell.impurities])
        moves = counting - point.double_counting if len(counting) else none
        embedding = moved(none, moves) if moves.any() else embedding
        if self.filling is not None and self.beta:
            aim = self.filling, missing, self.tol
            step = step_towards(*aim, greens, embedding, point.omega, self.heated, is_pinned)
        if step.is_rigid and (step.rigid or moves.any()):
            embedding = moved(moves, none, step.rigid)
        bath = embedding.bath(self.given, step.shift)
        plain = Point(bath.omega, bath.rows, point.mu + step.rise, counting)
        mesh_error = embedding.misfit(bath.omega, entries.matrices(bath.rows), step.shift)
        is_plain = cell.is_uniform and not (cell.is_ordered or step.rigid or len(entries.pairs))
        shortcuts = shortcuts if is_plain else shortcuts & {HARD_GAP}
        found = shortened(point, plain, embedding, step.shift, occupations, shortcuts)
        if is_plain and DYING_PEAK not in shortcuts and not found.acted:
            rest, faded = without_faded_peaks(point, plain, embedding, occupations, self.tol)
            found = Shortened(rest, faded=faded)
        return Image(plain, found, misfit, mesh_error, bath.error, missing, step)
