"""The sectors with N ± 1 particles, which give one column of G and F.

F_ab is G_ab with [d_a, H_atom] in place of d_a, so that F = (h + Σ) G. See
docs/theory/selected-ci.md, Eqs. (7) and (8).
"""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from ....channels.operators import Operator, c
from ....core.checks import Array
from ..determinants.basis import Determinants, balanced_order
from ..determinants.selection import Generator, Selection, Threshold, select
from ..determinants.vectors import NeutralState
from ..orbitals.scales import Scales
from ..parameters import GREENS, TargetParameters
from ..resources import Resources
from ..spaces import Space
from . import inertia
from .lanczos import PRODUCT_VECTORS, VECTORS, Action, Lanczos


@attrs.frozen(eq=False)
class Dynamics:
    """The generator, counted from the state's energy, and the truncation of its sectors.

    A state at the threshold is damped at the rate `edge`, or at its energy if that is lower. A more
    important one is damped by less.
    """

    resources: Resources
    space: Space
    hamiltonian: Operator
    generator: Generator
    threshold: Threshold
    scales: Scales
    edge: float
    targets: TargetParameters
    share_of_shifts: float
    is_in_time: bool  # so that the states which are resonant on the real axis matter
    has_inertia: bool  # for a warm metal's G(t). In a pseudogap, lines last too long for that

    def damping(self, determinants: Determinants, importance: Array) -> Array:
        own = self.threshold.softness + self.generator.excitation_energies(determinants)
        return np.minimum(own, self.edge) / np.maximum(importance, 1)

    def masses(self, determinants: Determinants, importance: Array | None) -> Array | None:
        """If any. A trial, with no `importance` yet, takes more, and so sees further."""
        if not self.has_inertia:
            return None
        energies = self.generator.diagonal(determinants)
        if importance is None:
            return inertia.masses(energies, GREENS.trial_inertia * self.scales.high)
        weights = determinants.counts * importance / self.threshold.importance(np.ones(1), energies)
        return inertia.masses(energies, inertia.least_width(energies, weights, importance))

    def energy_of(self, neutral: NeutralState) -> complex:
        """Truncation shifts the state's energy, and much the same in the other sectors."""
        determinants, generator = neutral.determinants, self.generator
        self.resources.require(determinants, PRODUCT_VECTORS)
        matrix = generator.matrix(
            self.resources, determinants, neutral.importance, self.threshold.unit
        )
        damping = self.damping(determinants, neutral.importance)
        levels = (
            generator.diagonal(determinants) + self.share_of_shifts * matrix.shifts - 1j * damping
        )
        image = matrix.product(generator.values(), matrix.own(levels))(matrix.own(neutral.right))
        return complex(determinants.counts @ (neutral.left * matrix.whole(image)))

    def counted_from(self, energy: complex) -> "Dynamics":
        return attrs.evolve(self, generator=self.generator.shifted(-energy))


@attrs.frozen(eq=False)
class ChargedSector:
    """The resolvent ⟨ψ| A (z − L)⁻¹ B |ψ⟩ in the sector that B, the `source`, reaches from |ψ⟩.

    A is each of the `readers`. With B = d† and A = d it is the particle part of G. Determinants are
    selected by their weight in (z − L)⁻¹ B |ψ⟩ at a few z.
    """

    dynamics: Dynamics
    neutral: NeutralState
    source: Operator
    readers: Sequence[Operator]

    @classmethod
    def of_flavour(
        cls,
        dynamics: Dynamics,
        neutral: NeutralState,
        flavour: int,
        partners: Sequence[int],
        adds: bool,
    ) -> "ChargedSector":
        """For d† if it `adds`, and else for d. It reads G for each partner, and then F."""
        h = dynamics.hamiltonian
        readers = [c(a) for a in partners] + [c(a) * h - h * c(a) for a in partners]
        if adds:
            return cls(dynamics, neutral, c(flavour).dagger(), readers)
        return cls(dynamics, neutral, c(flavour), [x.dagger() for x in readers])

    def without_mean(self) -> "ChargedSector":
        """For δsource and δreaders, counted from their means in the truncated state."""
        determinants, neutral = self.neutral.determinants, self.neutral

        def centred(operator: Operator) -> Operator:
            return operator - determinants.counts @ (
                neutral.right * self._applied(operator, determinants)[1]
            )

        return attrs.evolve(
            self, source=centred(self.source), readers=list(map(centred, self.readers))
        )

    def solve(self, earlier: Array | None) -> tuple[Lanczos, Array]:
        """The recurrence on the states that matter, and their rows, from `earlier` ones."""
        basis, importance = self.selected(earlier)
        return self._recurrence(basis, importance, self.readers, 0), basis.rows

    def selected(self, earlier: Array | None) -> tuple[Determinants, Array]:
        """The states that matter, and their importance."""
        dynamics, threshold = self.dynamics, self.dynamics.threshold
        own, inherited = dynamics.space.reached(self.neutral, self.source, threshold)
        basis = own if earlier is None else own + Determinants.listed(earlier, own.group)
        basis, importance = basis[balanced_order(len(basis))], np.zeros(len(basis))
        importance[basis.places(own.keys)] = inherited
        for _ in range(GREENS.first_selections if earlier is None else 1):
            if (chosen := self._chosen(basis, importance)) is None:
                break
            basis = chosen.determinants + own
            importance = np.r_[chosen.importance, np.zeros(len(basis) - len(chosen.determinants))]
            del chosen
            order = balanced_order(len(basis))
            basis, importance = basis[order], importance[order]
            importance[basis.places(own.keys)] += inherited
        return basis, importance

    def _chosen(self, basis: Determinants, importance: Array) -> Selection | None:
        """By the responses of a short recurrence, unless the source vanishes."""
        dynamics, threshold = self.dynamics, self.dynamics.threshold
        trial = self._recurrence(basis, importance, [], dynamics.targets.trial_steps)
        trial.extend(dynamics.targets.trial_steps)
        if not trial.steps:
            return None
        targets = _targets(trial, dynamics.scales, dynamics.targets)
        # Next to an insulator's band edges, weak poles of the modes grow, and would be followed.
        if dynamics.is_in_time and not dynamics.scales.has_gap:
            targets = np.r_[targets, _peaks(trial, dynamics.scales, dynamics.targets)]
        # An error near a low frequency lasts long in G(t), so it counts for more.
        emphasis = (threshold.unit / targets.imag) ** dynamics.targets.emphasis
        responses = trial.responses(targets)
        responses *= targets.imag * emphasis / 2
        del trial
        resonances = targets if dynamics.is_in_time else None
        return select(
            dynamics.resources, basis, dynamics.generator, responses, 0.0, threshold, resonances
        )

    def _recurrence(
        self, basis: Determinants, importance: Array, readers: Sequence[Operator], kept: int
    ) -> Lanczos:
        """A trial, whose first vectors are `kept`, is not damped."""
        dynamics, resources = self.dynamics, self.dynamics.resources
        resources.require(basis, kept + len(readers) + VECTORS)
        starts = self._applied(adjoint := self.source.dagger(), basis)
        lefts = [(starts if x == adjoint else self._applied(x, basis))[1] for x in readers]
        rows = np.array(lefts).reshape(len(readers), len(basis))
        damping = np.zeros(len(basis)) if kept else dynamics.damping(basis, importance)
        known = None if kept else importance
        matrix = dynamics.generator.matrix(resources, basis, known, dynamics.threshold.unit)
        extra = dynamics.share_of_shifts * matrix.shifts - 1j * damping
        if any(x.imag.any() for x in (extra, *starts, rows)):
            matrix.dtype = complex
        is_inside = not kept and dynamics.edge > 0 and dynamics.scales.temperature > 0
        if (masses := dynamics.masses(basis, known)) is not None:
            starts, rows = (starts[0] / masses, starts[1] / masses), rows / masses
        action = Action.of(matrix, dynamics.generator, extra, masses)
        bands = map(matrix.own, starts)
        recurrence = Lanczos(
            action, list(bands), matrix.own(rows), resources.deadline, kept, is_inside
        )
        del starts, lefts, rows, damping, extra, masses
        resources.make_room(len(basis))
        return recurrence

    def _applied(self, adjoint: Operator, basis: Determinants) -> tuple[Array, Array]:
        return self.dynamics.space.applied(self.dynamics.resources, self.neutral, adjoint, basis)


def _targets(trial: Lanczos, scales: Scales, targets: TargetParameters) -> Array:
    """Frequencies from the lowest scale to past the spectrum's mean."""
    fraction = trial.fraction()
    spread = min(abs(fraction.off_diagonal[:1]).sum(), scales.high)
    top = max(fraction.diagonal[0].real + spread, GREENS.least_span * scales.low)
    count = min(math.ceil(math.log(top / scales.low, targets.ratio)), targets.most)
    omega = np.geomspace(scales.low, top, count + 1)[1:]
    return np.r_[
        1j * GREENS.first_height * scales.low,
        omega + 1j * (targets.slope * omega + scales.low),
    ]


def _peaks(trial: Lanczos, scales: Scales, targets: TargetParameters) -> Array:
    """Frequencies just above the highest peaks of the spectrum, which make G(t) last."""
    height, fraction = targets.peak_height * scales.low, trial.fraction()
    count = min(math.ceil(2 * scales.high / height), GREENS.peak_points)
    z = np.linspace(-scales.high, scales.high, 2 * count + 1) + 1j * height
    sizes = -attrs.evolve(fraction, readings=np.eye(trial.steps, 1))(z)[:, 0].imag * height
    inner = sizes[1:-1]
    is_peak = (inner > np.maximum(sizes[:-2], sizes[2:])) & (inner > targets.least_peak)
    return np.asarray(z[1:-1][is_peak][np.argsort(-inner[is_peak])[: targets.peaks]])
