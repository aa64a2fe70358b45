"""The Gibbs state e^{−βH/2}, by imaginary time from β = 0, in frames that cool along with it.

That makes it the Gibbs state whether or not the dynamics would ever reach it.

Each step solves

    d|ψ⟩/dβ = −(H + H̃) |ψ⟩ / 4 − (the turning of the frame) |ψ⟩,

where H̃ acts on the bra. See docs/theory/selected-ci.md, Eq. (5).
"""

import itertools
import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from ....core.checks import Array
from ....numerics.chebyshev import chebyshev_step
from ....numerics.krylov import Vector
from ....runtime import progress
from ..determinants.basis import Determinants
from ..determinants.matrix import Matrix
from ..determinants.operators import stacked
from ..determinants.selection import Generator, Threshold, select
from ..determinants.vectors import Wavefunction
from ..orbitals.frames import Thermofield
from ..parameters import COOLING, SELECTION
from ..resources import Resources
from ..spaces import Space

_STENCIL = 4  # frames through which the generator is interpolated
_VECTORS = 8  # that a step holds at once
START_ERROR = COOLING.first_phase / 4


class Path:
    """The generator of the cooling at each β, interpolated between some frames."""

    def __init__(
        self, fields: Sequence[Thermofield], kinds: Array, fastest: float, has_eigenstates: bool
    ) -> None:
        self.fields, self.kinds, self._has_eigenstates = fields, kinds, has_eigenstates
        self.leg_ratio = COOLING.eigen_leg_ratio if has_eigenstates else COOLING.leg_ratio
        self.beta = fields[0].beta
        self.warm = min(0.5 / fastest, self.beta / 2)  # the steps are even up to here
        self.first = min(COOLING.first_share * self.warm, COOLING.first_phase / fastest)
        self._end = self._position(self.beta)
        count = max(math.ceil(COOLING.frames_per_e * self._end), _STENCIL)
        # Next to β = 0, rounding spoils the frames, so there the generator is extrapolated.
        self._nodes = np.linspace(self._end / count / 2, self._end, count + 1)
        frames = [
            zip(*(x.cooling(self.beta_at(s)) for x in fields), strict=True) for s in self._nodes
        ]
        self._tables = [np.array(x) for x in zip(*(map(stacked, x) for x in frames), strict=True)]
        self.links = abs(self._tables[1]).max(axis=0)  # the largest of each
        self._least = COOLING.least_entry * fastest

    def _position(self, beta: float) -> float:
        return math.asinh(beta / self.warm)

    def beta_at(self, position: float) -> float:
        return self.warm * math.sinh(position)

    def legs(self, steps: int) -> list[Array]:
        """The β of each step, grouped by the selections between them. A whole leg has `steps`."""
        count = max(math.ceil(self._end / math.log(self.leg_ratio)), COOLING.least_legs)
        ends = np.linspace(self._position(self.first), self._end, count + 1)
        ends = np.r_[ends[:-1], ends[-2:].mean(), ends[-1]]
        counts = [steps] * (count - 1) + [math.ceil(steps / 2)] * 2
        return [
            self.warm * np.sinh(np.linspace(a, b, own + 1))
            for (a, b), own in zip(itertools.pairwise(ends), counts, strict=True)
        ]

    def at(self, space: Space, beta: float) -> Generator:
        position = (self._position(beta) - self._nodes[0]) / (self._nodes[1] - self._nodes[0])
        first = int(np.clip(position - 1, 0, len(self._nodes) - _STENCIL))
        x = position - first
        weights = [
            math.prod((x - j) / (k - j) for j in range(_STENCIL) if j != k) for k in range(_STENCIL)
        ]
        hops, links = (np.tensordot(weights, x[first : first + _STENCIL], 1) for x in self._tables)
        return space.generator(hops, links, 1, self._least)

    def steps_at(self, cut: float) -> int:
        """In each leg. In a strongly coupled model, their error then stays below the cut's."""
        factor = COOLING.eigen_step_factor if self._has_eigenstates else COOLING.step_factor
        step = min(factor * cut**COOLING.step_power, COOLING.longest_step)
        return math.ceil(math.log(self.leg_ratio) / step)

    def loosened(self, threshold: Threshold, beta: float) -> Threshold:
        """What is dropped early has little time to matter.

        A hot state is spread over all determinants of the core, so their weights must count for
        more. Among eigenstates it is all but diagonal.
        """
        softness, ratio = COOLING.thermal_softness / beta, self.beta / beta
        if not self._has_eigenstates:
            energy = min(ratio, COOLING.early_loosening) * threshold.energy
            return Threshold(energy, threshold.unit + softness, threshold.softness + softness)
        unit = threshold.unit + COOLING.thermal_softness / self.beta
        # The diagonal must stay whole, and the loosest threshold must still fall with the cut.
        room = COOLING.diagonal_share * 4.0 ** -len(self.kinds) * unit / threshold.energy
        factor = min(ratio**COOLING.eigen_loosening, max(room, 1) ** COOLING.room_power)
        return Threshold(factor * threshold.energy, unit, threshold.softness + softness)


@attrs.frozen(eq=False)
class Leg:
    """This rank's band of the `size` rows that were selected for a leg, and of their `importance`.

    `dropped` is the second-order energy of the candidates that were left out.
    """

    rows: Array
    importance: Array
    size: int
    unit: float
    dropped: float


@attrs.frozen(eq=False)
class Cooling:
    """The `state` at the path's end, and if it was asked for, the one at about half of β."""

    state: Wavefunction
    halfway: Wavefunction | None
    first: Wavefunction
    legs: Sequence[Leg]


def cool(
    resources: Resources,
    path: Path,
    space: Space,
    threshold: Threshold,
    steps: int,
    keeps_halfway: bool,
) -> Cooling:
    filled = [path.fields[kind].filled(path.first) for kind in path.kinds]
    least = SELECTION.reference_share * threshold.energy / threshold.unit
    first = state = space.reference_state(filled, least)
    schedule, legs, halfway = path.legs(steps), [], None
    for k, betas in enumerate(schedule):
        progress.tick("cooling, step", k, len(schedule))
        generators = [path.at(space, beta) for beta in betas]
        energy = state.energy if k else generators[-1].diagonal(state.determinants).real.mean()
        looser = path.loosened(threshold, betas[-1])
        state, leg = _reselected(resources, state, generators[-1], energy, looser)
        if keeps_halfway and k == len(schedule) - 2:
            halfway = state
        state = _evolve(resources, space, state, leg, generators, betas)
        resources.make_room(leg.size)
        legs.append(leg)
    return Cooling(state, halfway, first, legs)


def _reselected(
    resources: Resources,
    state: Wavefunction,
    generator: Generator,
    energy: float,
    threshold: Threshold,
) -> tuple[Wavefunction, Leg]:
    """The state on the rows for the next leg."""
    basis = state.determinants
    vector = state.vector / np.sqrt(basis.counts @ abs(state.vector) ** 2)
    # An amplitude that passes through zero must be able to come back at once, as a neighbour.
    importance = threshold.importance(abs(vector) ** 2, generator.diagonal(basis) - energy)
    held = importance >= min(importance.max(), 1)
    own = vector[held, None][resources.band(int(held.sum()))]
    chosen = select(resources, basis[held], generator, own, energy, threshold)
    new, band = chosen.determinants, resources.band(len(chosen.determinants))
    resources.require(new, _VECTORS)
    kept = new.rows[band].copy(), chosen.importance[band].copy()
    leg = Leg(*kept, len(new), threshold.unit, chosen.dropped)
    return Wavefunction(new, new.taken(basis, vector)), leg


def retraced(
    resources: Resources, path: Path, space: Space, cooling: Cooling, steps: int
) -> Wavefunction:
    """The end of a cooling on the very rows of this one, with other `steps`."""
    state = cooling.first
    for leg, betas in zip(cooling.legs, path.legs(steps), strict=True):
        basis = Determinants.listed(resources.whole(leg.rows, leg.size), space.group)
        state = Wavefunction(basis, basis.taken(state.determinants, state.vector))
        state = _evolve(resources, space, state, leg, [path.at(space, x) for x in betas], betas)
    return state


def _share_of_shifts(matrix: Matrix, start: Wavefunction, dropped: float) -> float:
    """Each row's shift ignores that the paths to a missing row may cancel.

    So together they are held to a multiple of the energy that the selection has really `dropped`,
    and vanish with it. See docs/theory/selected-ci.md, Eq. (11).
    """
    total = -float(np.sum(abs(start.vector) ** 2 * matrix.shifts))
    return min(SELECTION.dropped_share * dropped / total, 1) if total > 0 else 0.0


def _evolve(
    resources: Resources,
    core: Space,
    start: Wavefunction,
    leg: Leg,
    generators: Sequence[Generator],
    betas: Array,
) -> Wavefunction:
    determinants = start.determinants
    matrix = core.covering(generators).matrix(
        resources, determinants, resources.whole(leg.importance, leg.size), leg.unit
    )
    resources.make_room(len(determinants))
    space, vector = matrix.space, matrix.own(start.vector)
    share = _share_of_shifts(matrix, start, leg.dropped)

    def parts(generator: Generator) -> tuple[Array, Vector, float]:
        levels = generator.diagonal(determinants).real + share * matrix.shifts
        return generator.values(), matrix.own(levels), float((levels + gershgorin).max())

    def inner(x: Vector, y: Vector) -> float:
        return float(space.collect(space.xp.vdot(x * matrix.counts, y).reshape(1))[0].real)

    # By Gershgorin, no eigenvalue lies further than this from the diagonal.
    gershgorin = matrix.radii(np.maximum(abs(generators[0].values()), abs(generators[-1].values())))
    before, lowest = parts(generators[0]), math.inf
    for generator, (beta, following) in zip(generators[1:], itertools.pairwise(betas), strict=True):
        after = parts(generator)
        vector = vector / math.sqrt(inner(vector, vector))
        image = matrix.product(*before[:2])(vector)
        energy = inner(vector, image)
        # The diagonal's own drift would change the norm faster than a step can follow.
        drift = inner(vector, (after[1] - before[1]) * vector)
        lowest = min(lowest, energy)
        slope = _slope(matrix, before, after, energy, drift)
        radius = max(before[2], after[2], lowest) - lowest
        vector = chebyshev_step(
            slope, vector, energy * vector - image, (following - beta) / 4, radius
        )
        before = after
    vector = vector / math.sqrt(inner(vector, vector))
    return Wavefunction(determinants, matrix.whole(vector) + 0j, energy + drift, share)


def _slope(
    matrix: Matrix,
    before: tuple[Array, Vector, float],
    after: tuple[Array, Vector, float],
    energy: float,
    drift: float,
) -> Callable[[float, Vector], Vector]:
    start, change = energy - before[1], drift + before[1] - after[1]

    def slope(x: float, vector: Vector) -> Vector:
        return matrix.product((x - 1) * before[0] - x * after[0], start + x * change)(vector)

    return slope
