"""The bound states of an impurity in a gap, each as one of the lowest states of its sector.

They are the members of the mixture in docs/theory/selected-ci.md, Eq. (6).
"""

import functools
import itertools
from collections.abc import Iterator

import attrs
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ....channels.operators import filled_flavours, sparse_matrix
from ....channels.rotation import quadratic
from ....core.checks import Array
from ..determinants.symmetry import cosets
from ..model import Guess, Model
from ..orbitals.reference import Reference
from ..orbitals.scales import Scales
from ..parameters import GAPPED, STAR
from ..resources import Resources
from .excited import ExcitedState
from .ground import GroundState
from .multiplets import Multiplets
from .spin import is_isotropic, raising

_TIE = 1e-9  # of the rate: a term that puts the higher of two degenerate spins first
Pattern = tuple[int, ...]  # which flavours have their level below the gap
Sector = tuple[int, ...]  # the values of the conserved charges


@attrs.frozen(eq=False)
class Polarised(Guess):
    """`fillings` are 0 or 1. The `levels` are the atom's transitions."""

    levels: Array
    gap: float

    def references(self, model: Model, beta: float) -> tuple[Scales, list[Reference]]:
        scales = model.scales(min(2 * self.gap / model.rate, 1), beta)
        scales = attrs.evolve(scales, has_gap=True, is_sharp=model.fineness < 1)
        found = []
        for a, filling, level in zip(model.distinct, self.fillings, self.levels, strict=True):
            star = model.stars[a].thinned(scales.low, scales.high, STAR.gap_panel_ratio)
            side, shift = 1 - 2 * filling, star.hybridization(np.zeros(1))[0]
            level = side * max(side * (level + shift), model.rate) - shift
            found.append(Reference.of(star, level, 1.0, model.rate))
        return scales, found


@attrs.frozen(eq=False)
class Member:
    """The state that is `rank` places above its sector's lowest.

    A symmetry makes one of it in each of the `sectors`.
    """

    ground: GroundState
    pattern: Pattern
    sectors: set[Sector]
    rank: int
    multiplet: int  # the label of that state of the atom
    excitations: Array  # low estimates for the atom's states above it that are no members

    def energy(self, cut: float) -> float:
        return self.ground.wavefunction(cut).energy + self.ground.sea_energy


@attrs.frozen(eq=False, slots=False)
class SectorSearch:
    """For the sectors whose ground states lie within `window` of the lowest.

    The bath has no level within `gap` of μ.
    """

    resources: Resources
    model: Model
    gap: float
    window: float

    @functools.cached_property
    def _matrix(self) -> Array:
        return np.asarray(sparse_matrix(self.model.hamiltonian, self.model.flavours).toarray())

    @functools.cached_property
    def _sectors(self) -> list[Sector]:
        patterns = filled_flavours(self.model.flavours).astype(int)
        return list(map(tuple, self.model.lattice.reduce(patterns).tolist()))

    @functools.cached_property
    def _multiplets(self) -> Multiplets:
        return self.resources.communicator.on_first(lambda: Multiplets.of(self.model))

    def _index(self, pattern: Pattern) -> int:
        return int("".join(map(str, pattern)), 2)

    def _configurations(self, pattern: Pattern) -> Array:
        sector = self._sectors[self._index(pattern)]
        return np.flatnonzero([x == sector for x in self._sectors])

    @functools.cached_property
    def _shifted(self) -> Array:
        """With about the shift that the bath gives the levels, as a superconductor's pairing."""
        delta = self.model.levels(np.array([1j * self.model.rate]))[0]
        shift = quadratic((delta + delta.conj().T) / 2)
        return np.asarray(self._matrix + sparse_matrix(shift, self.model.flavours).toarray())

    def _energy(self, pattern: Pattern, is_shifted: bool = False) -> float:
        matrix = self._shifted if is_shifted else self._matrix
        return float(matrix[self._index(pattern), self._index(pattern)].real)

    def _levels(self, pattern: Pattern, is_shifted: bool = False) -> Array:
        """Of the atom, in the sector of this pattern."""
        own = np.ix_(*[self._configurations(pattern)] * 2)
        return np.asarray(la.eigvalsh((self._shifted if is_shifted else self._matrix)[own]))

    def _images(self, pattern: Pattern) -> set[Sector]:
        """The sectors that a symmetry makes of this one."""
        orbit = {pattern}
        for orders in cosets(self.model.group):
            orbit = {tuple(x[a] for a in order) for x in orbit for order in orders}
        return {self._sectors[self._index(x)] for x in orbit}

    @functools.cached_property
    def _raising(self) -> sp.csr_array | None:
        """S⁺, if only one state of each spin multiplet is solved."""
        return raising(self.model.flavours) if is_isotropic(self.model) else None

    def _states(self, pattern: Pattern) -> tuple[Array, Array, Array]:
        """The shifted atom's levels in this sector, its states, and how often S⁺ can raise each."""
        own = self._configurations(pattern)
        matrix, steps = self._shifted[np.ix_(own, own)], np.zeros(len(own), int)
        if self._raising is None:
            levels, states = la.eigh(matrix)
            return levels, states, steps
        lowered = (self._raising[:, own].T @ self._raising[:, own]).toarray()  # S² − S_z (S_z + 1)
        levels, states = la.eigh(matrix - _TIE * self.model.rate * lowered)
        spin = _spin_of(pattern)
        squares = np.einsum("ik,ij,jk->k", states.conj(), lowered, states).real + spin * (spin + 1)
        return levels, states, np.rint(np.sqrt(squares + 1 / 4) - 1 / 2 - spin).astype(int)

    def _leading(self, vector: Array) -> Pattern:
        return tuple(filled_flavours(self.model.flavours)[abs(vector).argmax()].tolist())

    def _highest_weight(self, pattern: Pattern) -> Pattern:
        """That of the multiplet which has the lowest state of this sector."""
        while self._raising is not None and (found := self._states(pattern))[2][0]:
            pattern = self._leading(
                self._raising[:, self._configurations(pattern)] @ found[1][:, 0]
            )
        return pattern

    def _lowered(self, pattern: Pattern) -> list[Pattern]:
        """One for each S_z of the multiplet whose highest weight has this pattern."""
        found = [pattern]
        while self._raising is not None and _spin_of(found[-1]) > -_spin_of(pattern):
            found.append(self._leading(self._raising[[self._index(found[-1])]].toarray()))
        return found

    def _low_estimates(self, spacings: Array) -> Array:
        doubt = np.minimum(spacings / 2 + GAPPED.level_doubt * self.model.rate, self._largest_shift)
        return np.asarray(spacings - doubt)

    def _members(self, pattern: Pattern) -> tuple[list[Member], set[Sector]]:
        """The low states of this sector, and the sectors whose lowest state is an image of its."""
        levels, states, steps = self._states(pattern)
        spacings = levels - levels[0]
        is_low = (
            (self._low_estimates(spacings) < self.window) & (spacings < self.gap) & (steps == 0)
        )
        count = int(np.clip(np.cumprod(is_low).sum(), 1, GAPPED.most_roots))
        model = self.model.polarised(pattern) if count == 1 else self.model.without_symmetry()
        transitions = [
            self._energy(_with(pattern, a, 1)) - self._energy(_with(pattern, a, 0))
            for a in model.distinct
        ]
        fillings = np.array(pattern, float)[model.distinct]
        guess = Polarised(fillings, np.ones(len(fillings)), np.array(transitions), self.gap)
        roots, own = [GroundState(self.resources, model, guess)], self._configurations(pattern)
        is_used = (abs(states[:, :count]) ** 2).sum(axis=1) > GAPPED.least_configuration
        configurations = filled_flavours(model.flavours)[own[is_used]]
        for spacing in spacings[1:count]:
            roots.append(ExcitedState(roots[:], configurations, float(spacing)))
        images = self._lowered(pattern)
        sectors = set().union(*map(self._images, images))
        owned = [x for x in images if self._states(x)[0][0] > levels[0] - self._same_level]
        above = self._states(min(owned, key=lambda x: abs(_spin_of(x))))[0] - levels[0]
        for spacing in spacings[:count]:
            above = np.delete(above, abs(above - spacing).argmin())
        members = [
            Member(x, pattern, sectors, k, self._multiplets.lowest_label(own, k), np.zeros(0))
            for k, x in enumerate(roots)
        ]
        members[0] = attrs.evolve(members[0], excitations=self._low_estimates(above))
        return members, set().union(*map(self._images, owned))

    @property
    def _same_level(self) -> float:
        """More than the term that breaks a tie between two spins can move a level."""
        return _TIE * self.model.rate * self.model.flavours**2

    @functools.cached_property
    def _largest_shift(self) -> float:
        """Σ |v|² / |ε|, by which the bath can lower one state of the atom against another."""
        return float(sum(x.weights @ (1 / abs(x.energies)) for x in self.model.stars))

    def _neighbours(self, pattern: Pattern) -> Iterator[Pattern]:
        every, highest = range(len(pattern)), self.window + GAPPED.neighbour_range * self.model.rate
        moves = [_with(pattern, a, 1 - pattern[a]) for a in every]
        for a, b in itertools.combinations(every, 2):
            moved = _with(_with(pattern, a, 1 - pattern[a]), b, 1 - pattern[b])
            if self._levels(moved)[0] < self._levels(pattern)[0] + highest:
                moves.append(moved)
        return iter(sorted(moves, key=lambda x: self._energy(x, True)))

    def _low_patterns(self) -> Iterator[Pattern]:
        """One for each sector that the atom has within the window.

        A barrier may part them, as an attraction binds four electrons but not two.
        """
        patterns, best = filled_flavours(self.model.flavours).tolist(), dict[Sector, Pattern]()
        for k in np.argsort(np.diag(self._shifted).real, kind="stable"):
            best.setdefault(self._sectors[k], tuple(patterns[k]))
        levels = {x: self._levels(x, True)[0] for x in best.values()}
        highest = min(levels.values()) + self.window + GAPPED.level_doubt * self.model.rate
        return (x for x, level in levels.items() if level <= highest)

    def members(self) -> tuple[list[Member], list[Member]] | None:
        """The bound states within the window, the lowest first, and the other sectors tried.

        None if there are too many, or if one is not bound.
        """
        found: list[Member] = []
        seen, done = set[Sector](), set[Pattern]()

        def could_try(patterns: Iterator[Pattern]) -> bool:
            for given in patterns:
                if self._sectors[self._index(given)] in seen:
                    continue
                if self._sectors[self._index(pattern := self._highest_weight(given))] not in seen:
                    if len(found) >= GAPPED.most_sectors:
                        return False
                    members, settled = self._members(pattern)
                    seen.update(settled)
                    found.extend(members)
            return True

        if not could_try(self._low_patterns()):
            return None
        while True:
            found.sort(key=lambda x: x.energy(GAPPED.sector_cut))
            ground = found[0]
            near = [
                x
                for x in found
                if x.energy(GAPPED.sector_cut) <= ground.energy(GAPPED.sector_cut) + self.window
            ]
            # Within the gap, a state of another charge is bound too.
            bound = ground.energy(GAPPED.sector_cut) + self.gap
            held = [
                x
                for x in near
                if sum(x.pattern) == sum(ground.pattern) or x.energy(GAPPED.sector_cut) < bound
            ]
            if (source := next((x for x in held if x.pattern not in done), None)) is None:
                break
            done.add(source.pattern)
            if not could_try(self._neighbours(source.pattern)):
                return None
        for member in held:
            charge = member.ground.occupations(GAPPED.sector_cut).sum()
            if member.energy(GAPPED.sector_cut) > bound and abs(charge - sum(member.pattern)) > 0.5:
                return None  # it is not bound, but has a free carrier
        return held, [x for x in found if x not in held]


def sector_after(member: Member, flavour: int, adds: bool) -> Sector:
    """The sector that d†, or d, makes of this member's."""
    charges = np.array([member.pattern])
    charges[0, flavour] += 1 if adds else -1
    return tuple(member.ground.model.lattice.reduce(charges)[0].tolist())


def _spin_of(pattern: Pattern) -> float:
    return (sum(pattern[::2]) - sum(pattern[1::2])) / 2


def _with(pattern: Pattern, flavour: int, bit: int) -> Pattern:
    return (*pattern[:flavour], bit, *pattern[flavour + 1 :])
