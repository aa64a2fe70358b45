"""Where the lattice's G can have weight, and the decaying functions that suit it at a cut.

Each transition of the atom has a band around it. See docs/theory/lattice-quench.md.
"""

import functools
import math

import attrs
import numpy as np

from ....baths.kernel import Kernel
from ....core import limits
from ....core.checks import Array
from ....numerics.orthonormal import DecayingFunctions
from ...bethe import BetheQuench
from ...scales import Window, transitions, window
from ..parameters import MODES
from .parameters import FUNCTIONS, PROBES, RUN, TAPER
from .taper import Taper


@attrs.frozen(eq=False, slots=False)
class Support:
    """Bands of one `half_width` at the `centres`, and the `window` of the impurity's response."""

    problem: BetheQuench
    centres: Array
    half_width: float
    window: Window
    may_taper: bool = True

    @classmethod
    def of(cls, problem: BetheQuench) -> "Support":
        moments, factors = [problem.past.moment, *problem.samples], problem.factors
        hopping = problem.hopping * max(abs(factors).max(), 1)
        centres = [
            energies[weights > FUNCTIONS.least_transition]
            for x in moments
            for energies, weights in transitions(x, problem.flavours)
        ]
        # The real part has no use for the sign of h, so the phase is that of h².
        turning = abs(np.angle(factors[1:] ** 2 * factors[:-1].conj() ** 2)).max() / 2
        turning = min(turning * len(factors) / problem.drive.end, FUNCTIONS.fastest_phase * hopping)
        rate = hopping + sum(x.kernel.rate for x in problem.reservoirs)
        none = np.zeros(0)
        band = Kernel(none, none, none, np.ones(1), np.zeros(1), rate, 0.0)  # with an edge at 0
        found = window(moments, [band] * problem.flavours)
        return cls(
            problem,
            np.unique(np.concatenate(centres)),
            (2 + FUNCTIONS.broadening) * hopping + turning,
            Window(found.center, MODES.widening * found.width),
        )

    @property
    def discount(self) -> float:
        hopping = self.problem.hopping
        return hopping * float(np.clip(self.problem.past.coherence / hopping, *FUNCTIONS.discounts))

    @property
    def decay(self) -> float:
        """The rate at which the impurity forgets its distant past."""
        hopping, rate = self.problem.hopping, PROBES.decay_share * self.problem.past.coherence
        return hopping * float(np.clip(rate / hopping, *PROBES.decays))

    @property
    def first_step(self) -> float:
        return RUN.first_step / self.window.width

    @property
    def record_times(self) -> Array:
        """Those at which G is recorded, which resolve any beat between two bands."""
        end, highest = self.problem.drive.end, np.ptp(self.centres) / 2 + self.half_width
        count = math.ceil(end * highest * FUNCTIONS.records / (2 * math.pi))
        return np.linspace(0, end, max(count, FUNCTIONS.records) + 1)

    def _row(self, fineness: float) -> Array:
        """Poles that are evenly spaced within the bands, and ever sparser away from them."""
        hopping, middle = self.problem.hopping, (self.centres[0] + self.centres[-1]) / 2
        end = np.ptp(self.centres) / 2 + self.half_width + FUNCTIONS.tail * hopping * fineness

        def spacing(omega: float) -> float:
            beyond = max(abs(self.centres - omega).min() - self.half_width, 0)
            return float((FUNCTIONS.spacing * hopping + FUNCTIONS.growth * beyond) / fineness)

        found = [middle]
        for sign in (-1, 1):
            omega = middle
            while abs((omega := omega + sign * spacing(omega)) - middle) < end:
                found.append(omega)
                limits.require(
                    len(found),
                    limits.LATTICE_FUNCTIONS,
                    "The bands of this quench are so wide or so many that they take {} functions",
                    "Bring the levels, U and the drive nearer to the size of the hopping.",
                )
        return np.array([-FUNCTIONS.damping * spacing(x) - 1j * x for x in sorted(found)])

    @functools.cached_property
    def taper(self) -> Taper | None:
        low, high = self.centres[0] - self.half_width, self.centres[-1] + self.half_width
        return Taper.of(self.problem, self.discount, low, high) if self.may_taper else None

    def tapering(self, functions: DecayingFunctions, cut: float) -> Array:
        """The matrix that takes the coefficients of G to those of Δ / v², for one part."""
        if self.taper is None:
            return np.eye(len(functions))
        return functions.windowed(self.taper.length * _fineness(cut))

    def functions(self, cut: float) -> DecayingFunctions:
        """They get finer as the cut falls, so that their error shows between two runs."""
        past, hopping, discount = self.problem.past, self.problem.hopping, self.discount
        row = DecayingFunctions(self._row(_fineness(cut)), discount)
        own = TAPER if self.taper else FUNCTIONS
        weights = past.weights[:, self.problem.kinds].reshape(len(past.omega), -1) / hopping**2
        cells = np.unique(np.rint(past.omega[weights.any(axis=1)] / discount)) * discount
        places = cells[abs(cells[:, None] - self.centres).min(axis=1) < self.half_width]
        candidates = np.add.outer(-discount * np.array(own.sharp_dampings), -1j * places)
        least = own.least_sharp * math.sqrt(cut / hopping)
        return row.extended(candidates.ravel(), past.omega, weights, least, own.most_sharp)

    def guess(self, functions: DecayingFunctions, flavour: int) -> Array:
        """The coefficients of a hot G, with the free band at each of the last transitions."""
        problem, count = self.problem, PROBES.guessed_levels
        angles = np.pi * np.arange(1, count + 1) / (count + 1)
        band, shares = 2 * problem.hopping * np.cos(angles), 2 * np.sin(angles) ** 2 / (count + 1)
        energies, weights = transitions(problem.samples[-1], problem.flavours)[flavour]
        omega, shares = np.add.outer(energies, band).ravel(), np.outer(weights, shares).ravel()
        tilt = np.tanh((omega - self.window.center) / self.window.width)
        halves = shares * (1 + np.outer([1, -1], tilt)) / 2
        return np.asarray(halves @ functions.coefficients(omega)).ravel()


def _fineness(cut: float) -> float:
    return float((FUNCTIONS.usual_cut / cut) ** FUNCTIONS.power)


def past_baths(problem: BetheQuench, functions: DecayingFunctions) -> Array:
    """For each kind of flavour, the coefficients of Δ / v²."""
    past = problem.past
    found = np.tensordot(past.weights[:, problem.kinds], functions.coefficients(past.omega), (0, 0))
    return np.asarray(found.reshape(len(found), -1) / problem.hopping**2)
