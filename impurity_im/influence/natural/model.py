"""An equilibrium problem as the natural builder sees it, before and after it has a reference.

The Hamiltonian is

    H − μN = H_atom − μ Σ_a n_a + Σ_k ε_k c†_k c_k + Σ_ak (v_ak d†_a c_k + h.c.)

See docs/theory/selected-ci.md, Eq. (1).
"""

import functools
import math
from collections.abc import Sequence

import attrs
import numpy as np

from ...baths.kernel import Kernel
from ...channels.adapted import adapted
from ...channels.base import Lindbladian, conserved_charges
from ...channels.frame import Frame
from ...channels.operators import ANNIHILATE, Operator, c, has_pairing, n, terms_of
from ...channels.symmetry import Permutation, equivalences
from ...core.checks import Array
from ...numerics.exponentials import ExponentialSum
from ...numerics.lattice import ChargeLattice
from ..problem import Problem, Task, tied
from .determinants.operators import Links
from .determinants.selection import Threshold
from .determinants.symmetry import group_of, no_symmetry
from .determinants.tables import SymmetryGroup
from .eigenstates.tables import STATE_BITS
from .orbitals.poles import Poles
from .orbitals.reference import Reference, level_for, lowest_scale
from .orbitals.scales import Scales
from .orbitals.star import Star, is_pseudogap
from .parameters import MODES, SCALES

_NO_BATH = Star(np.zeros(0), np.zeros(0), 0.0)
_ENERGIES = np.geomspace(
    1e-8, 1, 81
)  # in units of the rate, among which the lowest scale is sought


@attrs.frozen(eq=False, slots=False)
class Model:
    """Energies count from `mu`, so the `hamiltonian` is the atom's less μN.

    `to_lowest[a]` is a symmetry that takes flavour a to the lowest that is equivalent to it.
    """

    hamiltonian: Operator
    kernels: Sequence[Kernel | None]
    stars: Sequence[Star]
    beta: float
    mu: float
    lattice: ChargeLattice
    group: SymmetryGroup
    to_lowest: Sequence[Permutation]
    groups: Sequence[tuple[int, ...]]  # for each flavour, those that share its bath
    tol: float
    allows_eigenstates: bool = True  # a correlator may span sectors, which they cannot
    is_in_time: bool = True  # tol is about G(t), and not about G(iω_n)
    frame: Frame | None = None  # if the modes are not the problem's
    is_diagonal: bool = False  # G is, by a continuous symmetry

    @classmethod
    def of(
        cls,
        problem: Problem,
        kernels: Sequence[Kernel | None],
        stars: Sequence[Star | None],
        beta: float,
        mu: float,
    ) -> "Model":
        labels, moment = [id(kernel) for kernel in kernels], problem.moments[0]
        hamiltonian = moment.hamiltonian - mu * sum(n(a) for a in range(len(kernels)))
        own = [star or _NO_BATH for star in stars]
        moment = tied(moment, problem.shared)
        symmetries = group_of(moment, labels), equivalences(moment, labels)
        groups = list(map(problem.group_of, range(len(kernels))))
        lattice, tol = problem.lattice, problem.tol
        wanted = Task.CORRELATOR not in problem.tasks, problem.axis == "real"
        return cls(hamiltonian, kernels, own, beta, mu, lattice, *symmetries, groups, tol, *wanted)

    def adapted(self) -> "Model":
        """A metal whose flavours mix, in the modes that suit its levels and its symmetries."""
        if not self.mixes or self.is_shared or not self.is_metal or not self.keeps_number:
            return self
        labels = [id(kernel) for kernel in self.kernels]
        found = adapted(self.hamiltonian, labels)
        moment = Lindbladian(found.frame.operator(self.hamiltonian))
        images = equivalences(moment, labels)
        if found.multiplets is not None:
            firsts = [
                min(images[b][b] for b, y in enumerate(found.multiplets) if y == x)
                for x in found.multiplets
            ]
            images = [
                tuple({a: b, b: a}.get(x, x) for x in range(self.flavours))
                for a, b in enumerate(firsts)
            ]
        return attrs.evolve(
            self,
            hamiltonian=moment.hamiltonian,
            lattice=conserved_charges([moment], self.flavours),
            group=group_of(moment, labels),
            to_lowest=images,
            frame=found.frame,
            is_diagonal=found.multiplets is not None,
        )

    @property
    def fineness(self) -> float:
        """That of the coarsest star with a continuum."""
        return max((x.fineness for x in self.stars if x.is_dense), default=1.0)

    @property
    def can_sharpen(self) -> bool:
        """A star that was stored by an earlier release has no finer one."""
        return {x.finer is not None for x in self.stars if x.is_dense} == {True}

    def sharpened(self) -> "Model":
        """On the finer levels of an insulator's baths, if they have such."""
        return attrs.evolve(self, stars=[x.finer or x for x in self.stars])

    @property
    def keeps_number(self) -> bool:
        return not has_pairing(self.hamiltonian)

    @property
    def is_shared(self) -> bool:
        return max(map(len, self.groups)) > 1

    def links(self, values: Array, sides: int) -> Links | None:
        return Links.of(self.groups, self.kinds, values, sides) if self.is_shared else None

    def bath_of(self, flavours: Sequence[int]) -> Poles:
        """Δ among these flavours, from the kernels."""
        one, parts = np.eye(self.flavours)[list(flavours)], []
        for a in flavours:
            if (kernel := self.kernels[a]) is not None and self.groups[a][0] == a:
                (pole, B, C), place = kernel.factors(), one[:, self.groups[a]]
                into = B.reshape(len(B), 2, kernel.size).sum(axis=1)
                parts.append(Poles(kernel.poles[pole] - self.mu, place @ C, into @ place.T))
        return Poles.joined(parts, len(flavours))

    @functools.cached_property
    def levels(self) -> Poles:
        """Δ among all flavours, from the stars."""
        one, parts = np.eye(self.flavours), []
        for star, group in zip(self.stars, self.groups, strict=True):
            out = one[:, group] @ star.couplings.T
            parts.append(Poles(star.energies, out, out.conj().T))
        return Poles.joined(parts, self.flavours)

    @functools.cached_property
    def star_error(self) -> float:
        """The stars' error in Δ / rate. It is large if a shared J's entries differ in shape."""
        if self.is_discrete:
            return 0.0
        z = 1j * self.rate * np.array(SCALES.star_heights)
        return float(abs(self.levels(z) - self.bath_of(range(self.flavours))(z)).max() / self.rate)

    def without_symmetry(self, keeps_flip: bool = False) -> "Model":
        """Or with none but the exchange of all spins."""
        every = tuple(range(self.flavours))
        images = [tuple(x ^ (keeps_flip and a % 2) for x in every) for a in every]
        return attrs.evolve(self, group=no_symmetry(self.flavours, keeps_flip), to_lowest=images)

    def polarised(self, pattern: Sequence[int]) -> "Model":
        """With only the symmetries that keep this pattern of filled flavours."""
        if self.mixes:
            return self.without_symmetry()
        labels = [2 * id(kernel) + bit for kernel, bit in zip(self.kernels, pattern, strict=True)]
        moment = Lindbladian(self.hamiltonian)
        return attrs.evolve(
            self, group=group_of(moment, labels), to_lowest=equivalences(moment, labels)
        )

    @property
    def mixes(self) -> bool:
        """Whether G has entries off its diagonal."""
        return any(len(self.partners(a)) > 1 for a in range(self.flavours))

    @property
    def flavours(self) -> int:
        return len(self.kernels)

    @functools.cached_property
    def images(self) -> list[Permutation]:
        """For each flavour, a symmetry that takes it to the first of its kind.

        A block of G is found within one set of partners, so the firsts of all its members must
        lie in one set too. The lowest equivalent flavours need not.
        """
        lowest = [path[a] for a, path in enumerate(self.to_lowest)]
        found = []
        for a, path in enumerate(self.to_lowest):
            family = self.partners(min(lowest[b] for b in self.partners(a)))
            first = next(b for b in family if lowest[b] == lowest[a])
            found.append(tuple(self.to_lowest[first].index(x) for x in path))
        return found

    @functools.cached_property
    def distinct(self) -> list[int]:
        """The first flavour of each kind."""
        return sorted({image[a] for a, image in enumerate(self.images)})

    @functools.cached_property
    def kinds(self) -> Array:
        return np.searchsorted(self.distinct, [image[a] for a, image in enumerate(self.images)])

    def partners(self, flavour: int) -> list[int]:
        """The flavours that G can mix with this one."""
        if self.is_diagonal:
            return [flavour]
        labels = self.lattice.reduce(np.eye(self.flavours, dtype=int))
        return np.flatnonzero((labels == labels[flavour]).all(axis=1)).tolist()

    @functools.cached_property
    def families(self) -> list[list[int]]:
        """The sets of partners that no symmetry gives from an earlier one."""
        every = sorted({tuple(self.partners(a)) for a in range(self.flavours)})
        return [list(x) for x in every if self.images[x[0]][x[0]] == x[0]]

    def everywhere(self, family: list[int], blocks: Array) -> Array:
        """Matrices over one family, as matrices over all flavours with its images filled in."""
        whole = np.zeros((*blocks.shape[:-2], self.flavours, self.flavours), complex)
        for first in {self.partners(a)[0] for a in range(self.flavours)}:
            if self.images[first][first] in family:
                copies = np.array(self.partners(first))
                places = np.array([family.index(self.images[first][a]) for a in copies])
                whole[..., copies[:, None], copies] = blocks[..., places[:, None], places]
        return whole

    def assembled(self, parts: Sequence[tuple[list[int], ExponentialSum]]) -> ExponentialSum:
        """G and G (h + Σ) of all flavours at absolute energies, from those of each family."""
        amplitudes = np.concatenate([self.everywhere(own, x.amplitudes) for own, x in parts])
        amplitudes[:, 1] += self.mu * amplitudes[:, 0]
        return ExponentialSum(self.mu + np.concatenate([x.poles for _, x in parts]), amplitudes)

    def _largest(self, *lengths: int) -> float:
        terms = terms_of(self.hamiltonian).items()
        return max((abs(value) for string, value in terms if len(string) in lengths), default=0.0)

    @functools.cached_property
    def interaction(self) -> float:
        return self._largest(*range(4, 2 * self.flavours + 1))

    @functools.cached_property
    def free_levels(self) -> list[float | None]:
        """For each kind of flavour its level, if that is all that it feels, and otherwise None.

        The interaction must be far below 1 / |G| at all imaginary frequencies. Its own level is
        then the best reference, which coarse solves could not find where G is sharply peaked.
        """
        found: list[float | None] = []
        z = 1j * (self.rate * _ENERGIES[10::5] + 1 / max(self.beta, 1 / self.rate))
        for a in self.distinct:
            force = dict(terms_of(c(a) * self.hamiltonian - self.hamiltonian * c(a)))
            level = force.pop(((ANNIHILATE, a),), 0j).real
            star, coupling = self.stars[a], sum(map(abs, force.values()))
            scale = abs(z - level - star.hybridization(z)).min()
            is_free = (
                coupling <= SCALES.free_coupling * min(scale, self.rate)
                and len(self.groups[a]) == 1
            )
            found.append(level if is_free else None)
        return found

    @functools.cached_property
    def rate(self) -> float:
        """The unit of energy: the largest width that a bath gives to a level."""
        rate = max((kernel.rate for kernel in self.kernels if kernel is not None), default=0.0)
        return rate or self.interaction or self._largest(2) or 1.0

    @property
    def is_metal(self) -> bool:
        """Whether every flavour has a continuum at the Fermi level, and so one ground state."""
        return all(
            math.pi * star.at_fermi_level > SCALES.least_metal * self.rate for star in self.stars
        )

    @property
    def has_pseudogap(self) -> bool:
        return any(is_pseudogap(x.at_fermi_level, self.rate) for x in self.stars)

    @property
    def is_discrete(self) -> bool:
        return not any(
            k is not None and (k.has_continuum or len(k.poles) > SCALES.most_discrete_poles)
            for k in self.kernels
        )

    def scales(self, weight: float, beta: float) -> Scales:
        """For the quasiparticle `weight`, at the inverse temperature `beta`."""
        typical = 2 * self.rate + SCALES.typical_interaction * self.interaction
        low = min(max(weight * self.rate / 2, 1 / beta), self.rate)
        band = max(_spread(star) for star in self.stars)
        high = (
            typical
            + self.interaction
            + self._largest(2)
            + min(2 * band, SCALES.widest_band * typical)
        )
        return Scales(low, typical, high, 1 / beta, self.is_discrete)

    def threshold(self, cut: float, scales: Scales) -> Threshold:
        return Threshold(
            cut * self.rate, 2 * self.rate, min(SCALES.softness * scales.low, self.rate)
        )


def _spread(star: Star) -> float:
    """The distance from μ that holds nine tenths of the bath's weight."""
    order = np.argsort(abs(star.energies))
    mass = np.cumsum(star.weights[order])
    return (
        float(abs(star.energies[order][mass >= SCALES.band_weight * mass[-1]][0]))
        if len(mass)
        else 0.0
    )


@attrs.frozen(eq=False)
class Guess:
    """For each kind of flavour, the filling and the quasiparticle weight of its reference."""

    fillings: Array
    weights: Array

    def is_hunds_metal(self, model: Model) -> bool:
        """Whether many flavours have a low Z, so that the state is far from the reference."""
        is_large = model.flavours >= SCALES.hunds_flavours and not model.is_discrete
        return is_large and model.is_metal and bool(self.weights.min() < SCALES.hunds_weight)

    def suits_eigenstates(self, model: Model, beta: float) -> bool:
        """Whether the core is best taken in its eigenbasis, for a cooling down to `beta`.

        That pays only where ket and bra multiply their errors. A cooling that ends early needs the
        atom's own states, for `multiplet_memory`.
        """
        is_small = 2 * model.flavours <= STATE_BITS and model.keeps_number and not model.is_shared
        is_allowed = is_small and model.allows_eigenstates and model.beta <= beta < math.inf
        return is_allowed and self.is_hunds_metal(model)

    def references(self, model: Model, beta: float) -> tuple[Scales, list[Reference]]:
        """The energies that the modes must span, and each kind's reference."""
        scales = model.scales(float(self.weights.min()), beta)
        stars = [model.stars[a] for a in model.distinct]
        fillings = np.clip(self.fillings, MODES.emptiest, 1 - MODES.emptiest)
        levels = [
            level_for(star, filling, weight, beta, 2 * scales.high) if own is None else own
            for star, filling, weight, own in zip(
                stars, fillings, self.weights, model.free_levels, strict=True
            )
        ]
        kinds = list(zip(stars, levels, self.weights.tolist(), strict=True))
        if not model.is_discrete:
            # What no mode spans is missing at every cut, and no refinement would show it.
            energies = model.rate * _ENERGIES
            lowest = max(min(lowest_scale(*kind, energies) for kind in kinds), 1 / beta)
            scales = attrs.evolve(scales, low=min(scales.low, lowest))
        return scales, [
            Reference.of(star.thinned(scales.low, scales.high), level, weight, model.rate)
            for star, level, weight in kinds
        ]
