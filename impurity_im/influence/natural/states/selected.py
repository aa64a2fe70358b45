"""Selected configuration interaction on one reference, and the dynamics next to its state.

The state is |ψ⟩ = Σ_D c_D |D⟩ over the determinants D that the cut keeps. Its Green's function is

    G_ab(z) = ⟨ψ| d_a (z − L)⁻¹ d†_b |ψ⟩ + ⟨ψ| d†_b (z + L)⁻¹ d_a |ψ⟩,

where L is H − E₀ at T = 0, and H less its copy on the bra at T > 0. See
docs/theory/selected-ci.md, Eq. (7). `ground.py` and `thermofield.py` find |ψ⟩.
"""

import abc
import functools
import hashlib
import itertools
import math
from collections.abc import Callable
from typing import ClassVar, TypeVar

import attrs
import numpy as np

from ....baths.base import fermi
from ....channels.operators import Operator, filled_flavours, terms_of
from ....core.checks import Array
from ....numerics.exponentials import ExponentialSum
from ....runtime import progress
from ..determinants.operators import stacked
from ..determinants.selection import Generator
from ..determinants.space import DeterminantSpace
from ..determinants.vectors import NeutralState, Wavefunction
from ..eigenstates.space import EigenSpace
from ..greens.block import GreensBlock
from ..greens.charged import ChargedSector, Dynamics
from ..greens.dyson import fitted, realised
from ..greens.extrapolation import extrapolated, richardson_factor
from ..greens.fit import SelfEnergy
from ..greens.lanczos import Lanczos
from ..greens.lines import by_lines
from ..greens.response import in_time
from ..greens.rotation import in_dynamic_modes
from ..model import Guess, Model
from ..orbitals.decaying import varied_discount
from ..orbitals.frames import Frames, missed_response
from ..parameters import (
    COLD_TARGETS,
    EXTRAPOLATION,
    GREENS,
    MODES,
    ROTATION,
    SELECTION,
    SHARP_TARGETS,
    STAR,
    WARM_TARGETS,
    TargetParameters,
)
from ..resources import Resources
from ..spaces import Space
from .protocol import Greens, KeptDeterminants, Unfinished

T = TypeVar("T")
_NAME_LENGTH = 12  # hexadecimal digits that tell the sectors of two operators apart


@attrs.define(eq=False)
class CutResult:
    """What one cut gave: ρ, and each family's Σ."""

    cut: float
    density_matrix: Array
    self_energies: list[SelfEnergy] = attrs.field(factory=list)


class SelectedState(abc.ABC):
    """An `EquilibriumState` that is one vector. A subclass says how that vector is found.

    Unless the dynamics `decays`, it is a rough look: G is good at imaginary frequencies only,
    and the core is not diagonalised. Rounding differs between machines, so each frame is made on
    one rank, and sent to the others.
    """

    _copies: ClassVar[int]  # of the impurity: the ket, and at T > 0 the bra

    def __init__(
        self, resources: Resources, model: Model, guess: Guess, beta: float, decays: bool = True
    ) -> None:
        self.resources, self.model, self.guess, self.beta = resources, model, guess, beta
        self.scales, self.references = resources.communicator.on_first(
            lambda: guess.references(model, beta)
        )
        self.kept = KeptDeterminants()
        self.unfinished = Unfinished()
        self.decays = decays
        self.last: Wavefunction | None = None
        self._records: list[CutResult] = []  # of the last two cuts, if the results are extrapolated
        self._frames: dict[float, list[Frames]] = {}
        self._generators: dict[float, Generator] = {}
        self._charged: tuple[object, NeutralState, Dynamics] | None = None

    @property
    @abc.abstractmethod
    def state_error(self) -> float:
        """What the last ρ lacks, beside the truncation that finer cuts would show."""

    @abc.abstractmethod
    def _make_frames(self, discount: float) -> list[Frames]:
        """The modes of each kind of flavour, with this factor on the complex ones' discount."""

    @abc.abstractmethod
    def _solve(self, cut: float) -> Wavefunction:
        """The state at this cut. `last` and `kept` are still those of the last one."""

    def _energy(self, dynamics: Dynamics, neutral: NeutralState, state: Wavefunction) -> complex:
        """The state's own eigenvalue, from which the dynamics counts."""
        return dynamics.energy_of(neutral)

    def frames(self, discount: float = 1.0) -> list[Frames]:
        if discount not in self._frames:
            self._frames[discount] = self._make_frames(discount)
        return self._frames[discount]

    def _discount(self, cut: float) -> float:
        """Next to a local moment, one spin's Σ is the other's Δ, with all that the modes lack.

        A metal's Σ is a convolution of three spectra, which smears such detail.
        """
        model, has_gap = self.model, self.scales.has_gap
        if model.is_discrete or self.has_eigenstates or not (has_gap or model.has_pseudogap):
            return 1.0
        is_dense = all(x.is_dense for x in model.stars if len(x.energies) > STAR.few_levels)
        own = MODES.gap_discount * model.fineness if has_gap and is_dense else 1
        return varied_discount(cut) * own

    @property
    def has_eigenstates(self) -> bool:
        """Whether the core is in its eigenbasis."""
        return self.decays and self.guess.suits_eigenstates(self.model, self.beta)

    def determinant_space(self) -> DeterminantSpace:
        return DeterminantSpace(self.model, self._copies)

    @functools.cached_property
    def space(self) -> Space:
        if not self.has_eigenstates:
            return self.determinant_space()
        hops = stacked([x.dynamics for x in self.frames()])
        return self.resources.communicator.on_first(lambda: EigenSpace.of(self.model, hops))

    def generator(self, hops: list[Array], links: list[Array], on_bra: int) -> Generator:
        least = SELECTION.least_hop * self.scales.low
        return self.space.generator(stacked(hops), stacked(links), on_bra, least)

    def _dynamics(self, discount: float) -> Generator:
        if discount not in self._generators:
            frames = self.frames(discount)
            hops, links = [x.dynamics for x in frames], [x.links[1] for x in frames]
            self._generators[discount] = self.generator(hops, links, 1 - self._copies)
        return self._generators[discount]

    @property
    def amplitudes(self) -> int:
        """Of the largest sector so far, after symmetries."""
        own = 0 if self.last is None else len(self.last.determinants)
        return max([own, *map(len, self.kept.charged.values())])

    @property
    def layout(self) -> object:
        return self._copies, self.has_eigenstates

    @functools.cached_property
    def _missed(self) -> Array:
        shares = self.resources.communicator.spread(
            lambda x: missed_response(x, self.scales), self.references
        )
        return np.array(shares)

    @property
    def reference_error(self) -> float:
        """What the modes lack to take the reference to the last state's fillings."""
        if self.last is None or self.model.is_discrete:
            return 0.0
        fillings = self.space.occupations(self.last)[self.model.distinct]
        own = [x.d**2 @ fermi(x.energies, self.beta, 0.0) for x in self.references]
        return float((self._missed * abs(fillings - own)).max())

    def next_guess(self) -> Guess:
        if self.last is None:  # as after a run that came from a checkpoint
            return self.guess
        fillings = self.space.occupations(self.last)[self.model.distinct]
        return attrs.evolve(self.guess, fillings=fillings)

    def density_matrix(self, cut: float) -> Array:
        if self._records and self._records[-1].cut == cut:
            return self._records[-1].density_matrix
        return self.space.density_matrix(self.wavefunction(cut))

    def _coarser(self, cut: float) -> CutResult | None:
        near = (x for x in reversed(self._records) if x.cut > EXTRAPOLATION.least_ratio * cut)
        return next(near, None)

    def extrapolates(self, cut: float) -> bool:
        return self._coarser(cut) is not None

    def best_density_matrix(self, cut: float) -> Array:
        rho, coarser = self.density_matrix(cut), self._coarser(cut)
        is_slow = self.guess.is_hunds_metal(self.model) and not self.has_eigenstates
        if is_slow and not (self._records and self._records[-1].cut == cut):
            self._records = [*self._records[-1:], CutResult(cut, rho)]
        if coarser is None:
            return rho
        return rho + richardson_factor(cut, coarser.cut) * (rho - coarser.density_matrix)

    def occupations(self, cut: float) -> Array:
        return self.space.occupations(self.wavefunction(cut))

    def wavefunction(self, cut: float) -> Wavefunction:
        """In the real modes."""
        if self.last is None or cut != self.kept.cut:
            self.last, self.kept.cut = self._solve(cut), cut
        return self.last

    def distance(self, one: Wavefunction, other: Wavefunction) -> float:
        """In the elements of ρ, and in the occupations."""
        change = self.space.density_matrix(one) - self.space.density_matrix(other)
        occupations = np.diag(change) @ filled_flavours(self.model.flavours)
        return float(max(abs(change).max(), abs(occupations).max()))

    @property
    def _targets(self) -> TargetParameters:
        if self.beta == math.inf:
            return COLD_TARGETS
        is_sharp = self.model.is_in_time and not self.has_eigenstates
        return SHARP_TARGETS if is_sharp else WARM_TARGETS

    def prepared(self, cut: float, looser: float) -> tuple[NeutralState, Dynamics]:
        """The state at `cut`, and the dynamics next to it at the `looser` one."""
        if self._charged is None or self._charged[0] != (cut, looser):
            discount, state = self._discount(cut), self.wavefunction(cut)
            overlap = stacked([x.overlap for x in self.frames(discount)])
            generator = self._dynamics(discount)
            edge = self.model.rate if self.decays and not self.model.is_discrete else 0.0
            dynamics = self.dynamics(state, generator, looser, edge)
            neutral = in_dynamic_modes(
                self.resources, self.space, state, generator, overlap, dynamics.threshold
            )
            energy = self._energy(dynamics, neutral, state)
            self._charged = (cut, looser), neutral, dynamics.counted_from(energy)
        return self._charged[1:]

    def dynamics(
        self, state: Wavefunction, generator: Generator, cut: float, edge: float
    ) -> Dynamics:
        is_in_time = self.model.is_in_time and edge > 0
        return Dynamics(
            resources=self.resources,
            space=self.space,
            hamiltonian=self.model.hamiltonian,
            generator=generator,
            threshold=self.model.threshold(cut, self.scales),
            scales=self.scales,
            edge=edge,
            targets=self._targets,
            share_of_shifts=state.share_of_shifts,
            is_in_time=is_in_time,
            has_inertia=is_in_time and self.beta < math.inf and not self.model.has_pseudogap,
        )

    def block(
        self, cut: float, looser: float, flavours: list[int], resources: Resources | None = None
    ) -> GreensBlock:
        """The block of G of one family."""
        model, resources = self.model, resources or self.resources
        progress.tick("adding and removing a particle, flavour", flavours[0], model.flavours)
        neutral, dynamics = self.prepared(cut, looser)
        lowered = neutral.lowered(flavours)

        def side(which: tuple[int, bool], resources: Resources) -> Lanczos:
            (a, adds), own = which, attrs.evolve(dynamics, resources=resources)
            name, kept = f"{'add' if adds else 'remove'} {a}", self.kept.charged
            recurrence, kept[name] = ChargedSector.of_flavour(
                own, lowered, a, flavours, adds
            ).solve(kept.get(name))
            return recurrence

        representatives = [model.images[b][b] for b in flavours]
        sides = list(itertools.product(sorted(set(representatives)), (True, False)))
        found = dict(
            zip(sides, resources.side_by_side(side, sides, len(lowered.determinants)), strict=True)
        )
        columns = [(found[a, True], found[a, False]) for a in representatives]
        orders = [[flavours.index(model.images[b][a]) for a in flavours] for b in flavours]
        return GreensBlock(resources, model.bath_of(flavours), columns, orders)

    def each_family(self, work: Callable[[list[int], Resources], T], neutral: int) -> list[T]:
        """`work` on each of the model's families, next to a state with so many rows."""
        before = dict(self.kept.charged)
        rows = max([neutral, *map(len, before.values())]) if before else GREENS.first_rows * neutral

        def with_rows(flavours: list[int], resources: Resources) -> tuple[T, dict[str, Array]]:
            result, kept = work(flavours, resources), dict(self.kept.charged)
            return result, {name: x for name, x in kept.items() if x is not before.get(name)}

        results = self.resources.divide(with_rows, self.model.families, rows)
        for _, kept in results:
            self.kept.charged |= kept
        return [result for result, _ in results]

    def each_block(
        self, cut: float, use: Callable[[GreensBlock], T], looser: float | None = None
    ) -> list[T]:
        """What `use` makes of the block of G of each of the model's families."""
        own = looser or cut
        return self.each_family(
            lambda flavours, resources: use(self.block(cut, own, flavours, resources)),
            len(self.prepared(cut, own)[0].determinants),
        )

    def greens(self, cut: float, horizon: float, accuracy: float) -> Greens:
        model, scales = self.model, self.scales
        if model.is_discrete:
            lines = self.each_block(cut, lambda x: by_lines(x, scales, horizon, accuracy))
            parts = [(family, x) for family, (x, _) in zip(model.families, lines, strict=True)]
            return Greens(model.assembled(parts), max(error for _, error in lines))
        sigmas, error, imaginary = self.self_energies(cut, cut, accuracy)
        greens = Greens(self.by_dyson(sigmas), error, imaginary, self_energies=sigmas)
        coarser = self._coarser(cut)
        if self._records:
            self._records[-1].self_energies = sigmas
        if coarser is None:
            return greens
        factor = richardson_factor(cut, coarser.cut)
        better = [
            extrapolated(sigma, before, factor, model.bath_of(family), scales)
            for sigma, before, family in zip(
                sigmas, coarser.self_energies, model.families, strict=True
            )
        ]
        return attrs.evolve(greens, functions=self.by_dyson(better), plain=greens.functions)

    def self_energies(
        self, cut: float, looser: float, accuracy: float
    ) -> tuple[list[SelfEnergy], float, float]:
        """Each family's Σ, and the errors of their making in G(t) and in G(iω_n)."""
        model = self.model
        fits = self.each_block(cut, lambda x: fitted(x, model, self.scales, accuracy), looser)
        sigmas, in_time, imaginary = zip(*fits, strict=True)
        lost = ROTATION.lost_error * self.prepared(cut, looser)[0].lost
        return list(sigmas), max(in_time) + lost, max(imaginary) + lost / model.rate

    def by_dyson(self, sigmas: list[SelfEnergy]) -> ExponentialSum:
        """G and G (h + Σ) of all flavours, from each family's Σ."""
        model = self.model
        return model.assembled(
            [
                (x, realised(model.bath_of(x), sigma))
                for x, sigma in zip(model.families, sigmas, strict=True)
            ]
        )

    def correlation(
        self, first: Operator, second: Operator, cut: float, horizon: float, accuracy: float
    ) -> tuple[ExponentialSum, float]:
        """⟨δfirst(t) δsecond⟩, and the error of its making."""
        neutral, dynamics = self.prepared(cut, cut)
        touched = {a for x in (first, second) for string in terms_of(x) for _, a in string}
        side = ChargedSector(
            dynamics, neutral.lowered(sorted(touched)), second, [first]
        ).without_mean()
        if not terms_of(side.source):
            return ExponentialSum(np.zeros(0, complex), np.zeros(0, complex)), 0.0
        name = "response " + hashlib.sha256(repr(second).encode()).hexdigest()[:_NAME_LENGTH]
        kept = self.kept.charged
        recurrence, kept[name] = side.solve(kept.get(name))
        found, error = in_time(recurrence, self.scales, horizon, accuracy, not self.model.is_metal)
        return found, error + ROTATION.lost_error * neutral.lost * float(abs(found(np.zeros(1))[0]))
