"""The window e^{−τ²/W²} on a Néel state's past.

Its G has sharp peaks, and the late ages, which they keep, are known least. An error there flips
spins, and nothing flips them back. See docs/theory/lattice-quench.md, Eq. (8).
"""

import attrs
import numpy as np

from ....core.checks import Array
from ....numerics.orthonormal import DecayingFunctions
from ...bethe import BetheQuench, GreensRecord
from .parameters import TAPER


@attrs.frozen(eq=False)
class Taper:
    """W is its `length` at the usual cut. The `frequencies` cover the bands."""

    length: float
    frequencies: Array

    @classmethod
    def of(cls, problem: BetheQuench, discount: float, low: float, high: float) -> "Taper | None":
        """For bands from `low` to `high`. There is none without order, or for a narrow gap."""
        if list(problem.partners) == list(range(problem.flavours)):
            return None
        if (gap := _gap(problem)) * TAPER.longest <= TAPER.length * discount:
            return None
        length = TAPER.length / min(gap, problem.hopping)
        return cls(length, np.linspace(low, high, TAPER.frequencies))

    def disturbance(self, functions: DecayingFunctions, matrix: Array) -> Array:
        """The mean C† C of a small change of Δ / v² within the bands, tapered by that `matrix`.

        A state that stands still meets one C alone. Modes that suit only that magnify any other.
        """
        rows = functions.coefficients(self.frequencies) @ matrix
        return np.asarray(TAPER.disturbance * rows.conj().T @ rows / len(rows))


def keeps_order(problem: BetheQuench, record: GreensRecord) -> bool:
    """False flips add up over the time ∫ (m / m₀)² dt. A quick melting is better untapered."""
    held = (record.coefficients[:, record.kinds, 1] @ record.functions.b).real
    squares = ((held - held[:, problem.partners]) ** 2).sum(axis=1)
    lasted = np.trapezoid(squares, record.times) * problem.hopping
    return bool(lasted > TAPER.lifetime * squares[0])


def _gap(problem: BetheQuench) -> float:
    """The distance from the start's Fermi level to its bands."""
    past = problem.past
    order = np.argsort(abs(past.omega))
    held = np.cumsum(past.weights[order].sum(axis=(1, 2)))
    return float(abs(past.omega[order[np.searchsorted(held, TAPER.gap_weight * held[-1])]]))
