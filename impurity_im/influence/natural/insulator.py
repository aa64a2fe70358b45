"""Baths with a gap far wider than the temperature, as in a Mott insulator.

The Gibbs state is then a mixture of a few bound states, such as a moment's orientations. Each is
the ground state of its own sector, and has a reference with each level on one side of the gap.
That needs no bra, and so about a tenth of the amplitudes of the cooling.
"""

import functools
import itertools
import math
from collections.abc import Iterator

import attrs
import numpy as np
import scipy.linalg as la
from scipy.special import expit, softmax

from ...channels.operators import charges_of, filled_flavours, sparse_matrix
from ...channels.rotation import quadratic
from ...core.checks import Array
from ...numerics.exponentials import ExponentialSum
from .block import Mixture
from .density import averaged, occupations
from .dyson import by_dyson
from .engine import Engine, Kept
from .frames import Scales
from .model import Guess, Model
from .reference import Reference
from .star import Star
from .symmetry import cosets
from .workshop import Workshop

Pattern = tuple[int, ...]  # which flavours have their level below the gap
_CUT = 3e-5  # at which sectors are compared
_NARROWEST = 0.02  # gap, in units of the rate
_DROPPED = 0.2  # of tol: the most weight that the levels within the gap may have
_MOST_SECTORS = 60


@attrs.frozen(eq=False)
class Polarised(Guess):
    """`fillings` are 0 or 1. The `levels` are the atom's transitions."""

    levels: Array
    gap: float

    def scales(self, model: Model, beta: float) -> Scales:
        return attrs.evolve(model.scales(min(2 * self.gap / model.rate, 1), beta), has_gap=True)

    def references(self, model: Model, beta: float, scales: Scales) -> list[Reference]:
        found = []
        for a, filling, level in zip(model.distinct, self.fillings, self.levels, strict=True):
            star, side = model.stars[a].thinned(scales.low, scales.high), 1 - 2 * filling
            shift = star.hybridization(np.zeros(1))[0]
            level = side * max(side * (level + shift), model.rate) - shift
            found.append(Reference.of(star, level, 1.0, model.rate))
        return found


@attrs.frozen(eq=False)
class Member:
    """One sector's engine. A symmetry makes `count` sectors of it."""

    engine: Engine
    pattern: Pattern
    count: int
    atomic: float  # the lowest energy of the atom in this sector

    def energy(self, cut: float) -> float:
        return self.engine.state(cut).energy + self.engine.sea_energy


class Ensemble:
    """It stands in for an `Engine`."""

    beta, cooling_change = math.inf, 0.0

    def __init__(self, model: Model, members: list[Member], weights: Array) -> None:
        self.model, self._members, self._weights = model, members, weights
        self.guess, self.scales = members[0].engine.guess, members[0].engine.scales
        self._kept = Kept()
        self._energies = np.array([x.energy(_CUT) for x in members])

    @property
    def layout(self) -> object:
        return [x.pattern for x in self._members]

    @property
    def amplitudes(self) -> int:
        return max(x.engine.amplitudes for x in self._members)

    @property
    def kept(self) -> Kept:
        """The members' own ground states are quick to find again."""
        for k, member in enumerate(self._members):
            self._kept.charged |= {f"{k}: {x}": y for x, y in member.engine.kept.charged.items()}
        return self._kept

    @kept.setter
    def kept(self, kept: Kept) -> None:
        self._kept = kept
        for name, rows in kept.charged.items():
            k, _, own = name.partition(": ")
            self._members[int(k)].engine.kept.charged[own] = rows

    def density_matrix(self, cut: float) -> Array:
        if cut != self._kept.cut:
            earlier, self._kept.cut = self._energies, cut
            self._energies = np.array([x.energy(min(cut, _CUT)) for x in self._members])
            noise = 2 * abs(self._energies - earlier).max() + 10 * cut * self.model.rate
            self._weights = _gibbs_weights(self.model, self._members, self._energies, noise)
        parts = [x.engine.density_matrix(min(cut, _CUT)) for x in self._members]
        return averaged(np.tensordot(self._weights, parts, 1), self.model.group)

    def greens(self, cut: float, horizon: float, accuracy: float) -> tuple[ExponentialSum, float]:
        model, parts, errors = self.model, [], []
        self.density_matrix(cut)
        for family in model.families:
            blocks, weights, kind = [], [], model.kinds[family[0]]
            for member, weight in zip(self._members, self._weights, strict=True):
                own = member.engine.model
                shares = np.bincount(own.kinds[model.kinds == kind]) / (model.kinds == kind).sum()
                for k in np.flatnonzero(weight * shares > 1e-9):
                    looser = min(cut * (self._weights.max() / weight), max(cut, _CUT))
                    flavours = family if model.mixes else [own.distinct[k]]
                    blocks.append(member.engine.block(min(cut, _CUT), looser, flavours))
                    weights.append(weight * shares[k])
            found, error = by_dyson(Mixture.of(blocks, weights), self.scales, model.rate, accuracy)
            parts.append((family, found))
            errors.append(error)
        return model.assembled(parts), max(errors)


def _gibbs_weights(model: Model, members: list[Member], energies: Array, noise: float) -> Array:
    """Truncation splits a multiplet, so within the `noise` its members count as equal."""
    excess, atomic = energies - energies.min(), np.array([x.atomic for x in members])
    excess[(excess < noise) & (abs(atomic - atomic[excess.argmin()]) < 1e-9 * model.rate)] = 0
    beta = min(model.beta, 1e12 / model.rate)
    return np.asarray(softmax(np.log([x.count for x in members]) - beta * excess))


def ensemble_of(shop: Workshop, model: Model, tol: float) -> tuple[Ensemble, float] | None:
    """The mixture with the error that it leaves, if this model is one."""
    if model.is_discrete or any(map(sum, charges_of(model.hamiltonian, model.flavours))):
        return None
    if model.mixes:
        model = model.polarised([0] * model.flavours)
    gap = min(_gap(star, model, tol) for star in model.stars)
    if gap < _NARROWEST * model.rate:
        return None
    gapped = attrs.evolve(model, stars=[star.outside(gap, model.rate) for star in model.stars])
    beta = min(model.beta, 1e12 / model.rate)
    carriers = sum(
        x.weights @ (expit(-beta * abs(x.energies)) / (x.energies**2 + 0.1 * model.rate**2))
        for x in gapped.stars
    )
    dropped = max(x.weights[abs(x.energies) < gap].sum() for x in model.stars) / model.rate**2
    if (error := float(2 * carriers + dropped)) > 0.5 * tol:
        return None
    window = math.log(30 / tol) / beta + 30 * _CUT * model.rate
    found = _Search(shop, gapped, gap, window).members()
    if found is None:
        return None
    energies = np.array([x.energy(_CUT) for x in found])
    weights = _gibbs_weights(model, found, energies, 30 * _CUT * model.rate)
    return Ensemble(gapped, found, weights), error


def _gap(star: Star, model: Model, tol: float) -> float:
    """The distance from μ within which the levels are too weak to matter."""
    order = np.argsort(abs(star.energies))
    x, weights = abs(star.energies[order]), star.weights[order]
    matters = np.cumsum(weights) > _DROPPED * min(tol, 1e-2) * model.rate**2
    return 0.7 * float(x[matters].min(initial=2 * model.rate))


@attrs.frozen(eq=False, slots=False)
class _Search:
    """For the sectors whose ground states lie within `window` of the lowest."""

    shop: Workshop
    model: Model
    gap: float
    window: float

    @functools.cached_property
    def _matrix(self) -> Array:
        return np.asarray(sparse_matrix(self.model.hamiltonian, self.model.flavours).toarray())

    @functools.cached_property
    def _labels(self) -> list[tuple[int, ...]]:
        patterns = filled_flavours(self.model.flavours).astype(int)
        return list(map(tuple, self.model.lattice.reduce(patterns).tolist()))

    def _index(self, pattern: Pattern) -> int:
        return int("".join(map(str, pattern)), 2)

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
        own = [k for k, x in enumerate(self._labels) if x == self._labels[self._index(pattern)]]
        return np.asarray(
            la.eigvalsh((self._shifted if is_shifted else self._matrix)[np.ix_(own, own)])
        )

    def _images(self, pattern: Pattern) -> set[tuple[int, ...]]:
        """The sectors that a symmetry makes of this one."""
        orbit = {pattern}
        for orders in cosets(self.model.group):
            orbit = {tuple(x[a] for a in order) for x in orbit for order in orders}
        return {self._labels[self._index(x)] for x in orbit}

    def _member(self, pattern: Pattern) -> Member:
        model = self.model.polarised(pattern)
        levels = [
            self._energy(_with(pattern, a, 1)) - self._energy(_with(pattern, a, 0))
            for a in model.distinct
        ]
        fillings = np.array(pattern, float)[model.distinct]
        guess = Polarised(fillings, np.ones(len(levels)), np.array(levels), self.gap)
        engine = Engine(self.shop, model, guess, math.inf)
        return Member(engine, pattern, len(self._images(pattern)), self._levels(pattern)[0])

    def _neighbours(self, pattern: Pattern) -> Iterator[Pattern]:
        every, reach = range(len(pattern)), self.window + 3 * self.model.rate
        moves = [_with(pattern, a, 1 - pattern[a]) for a in every]
        for a, b in itertools.combinations(every, 2):
            moved = _with(_with(pattern, a, 1 - pattern[a]), b, 1 - pattern[b])
            if self._levels(moved)[0] < self._levels(pattern)[0] + reach:
                moves.append(moved)
        return iter(sorted(moves, key=lambda x: self._energy(x, True)))

    def members(self) -> list[Member] | None:
        lowest = int(np.diag(self._shifted).real.argmin())
        first = tuple(filled_flavours(self.model.flavours)[lowest].astype(int).tolist())
        found, seen, done = [self._member(first)], self._images(first), set()
        while True:
            found.sort(key=lambda x: x.energy(_CUT))
            ground = found[0]
            near = [x for x in found if x.energy(_CUT) <= ground.energy(_CUT) + self.window]
            # Within the gap, a state of another charge is bound too.
            bound = ground.energy(_CUT) + self.gap
            held = [
                x for x in near if sum(x.pattern) == sum(ground.pattern) or x.energy(_CUT) < bound
            ]
            if (source := next((x for x in held if x.pattern not in done), None)) is None:
                break
            done.add(source.pattern)
            for pattern in self._neighbours(source.pattern):
                if self._labels[self._index(pattern)] not in seen:
                    if len(found) == _MOST_SECTORS:
                        return None
                    seen |= self._images(pattern)
                    found.append(self._member(pattern))
        for member in held:  # a second state in the sector, or one that is not bound
            levels = self._levels(member.pattern, True)
            charge = occupations(member.engine.state(_CUT), self.model.flavours).sum()
            is_close = levels[1:2] - levels[0] < 2 * self.window + 0.1 * self.model.rate
            has_carrier = member.energy(_CUT) > bound and abs(charge - sum(member.pattern)) > 0.5
            if is_close.any() or has_carrier:
                return None
        return held


def _with(pattern: Pattern, flavour: int, bit: int) -> Pattern:
    return (*pattern[:flavour], bit, *pattern[flavour + 1 :])
