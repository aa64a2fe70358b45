"""Transport through a Fermi liquid, from its ground state alone.

Leads in proportion act as one, with the mean f̄ of their occupations. If −∂f̄/∂ω has the mean μ̄ and
the small variance s², then

    Im Σ(ω) = −c [ (ω − μ̄)² + 3 s² ],

with the c of the ground state at μ̄. See docs/theory/transport.md, Eq. (4).
"""

import copy
from collections.abc import Sequence

import attrs
import numpy as np

from ..baths.base import Bath, checked_density, fermi
from ..core.checks import Array
from ..core.errors import ConvergenceError
from ..influence.maps import GibbsMap
from ..influence.problem import Task
from ..numerics.sampling import gauss_panels
from .base import Evidence, Measurement, Reading
from .fermi_liquid import curvature_error
from .flows import Flow
from .gibbs import gibbs_distance
from .greens import GreensFunction
from .stationary import GreensRun

_PARABOLA = 0.05  # of Z × the rate: the least frequency at which c is read
_THERMAL_REACH = 30.0  # in units of T
_THERMAL_SPREAD = (
    3.0  # in units of T: how far thermal excitations reach, for the test of a parabola
)
_NO_LIQUID = 1e-3  # a Z below this belongs to an insulator
_STEP = 1e-3  # of the window, for a derivative
_HOPELESS = 2.0  # in units of tol: a remainder that finer runs will not bring within it
_COSTLY_CUT = 5e-7  # below which runs that move apart end the attempt, for the balanced builder
_SHARPEST = 30.0  # the most by which Σ is fitted more closely than G(t) needs
_SPECTRUM_SHARE = 1.0  # of G's distance, which counts beside the value's own


@attrs.frozen(eq=False)
class BiasWindow:
    """The leads' `shares` of J, their β and their μ."""

    shares: Array
    beta: Array
    mu: Array

    @property
    def centre(self) -> float:
        return float(self.shares @ self.mu)

    @property
    def squared_width(self) -> float:
        """3 s², which is π²T² in equilibrium, and ¾V² between equal cold leads."""
        return float(self.shares @ (3 * (self.mu - self.centre) ** 2 + (np.pi / self.beta) ** 2))

    @property
    def reach(self) -> float:
        """The largest energy that an electron can lose."""
        return float(np.ptp(self.mu) + _THERMAL_SPREAD / self.beta.min())

    def rule(self) -> tuple[Array, Array]:
        steps = np.sinh(np.linspace(-1, 1, 21) * np.arcsinh(_THERMAL_REACH))
        edges = np.unique(self.mu[:, None] + steps / self.beta[:, None])
        return gauss_panels(np.union1d(edges, np.linspace(edges[0], edges[-1], 9)), 6)


@attrs.define(eq=False)
class LiquidRun(Measurement[Flow]):
    """On the ground state at the `window`'s centre. Each flavour has the lead's J in `densities`.

    The quantity may also be "conductance", whose floor of 2 makes its error about absolute.
    """

    title = "Transport in a Fermi liquid"
    greens: GreensRun
    blank: Flow
    window: BiasWindow
    densities: Sequence[Bath]
    current: float = 0.0  # of the last run
    _weight: float = 1.0  # the least Z of the last run
    _found: dict[Flow, GreensFunction] = attrs.field(factory=dict)

    @property
    def tasks(self) -> frozenset[Task]:
        return frozenset({Task.GREENS_FUNCTION})

    def distance(self, one: Reading[Flow], other: Reading[Flow]) -> float:
        change = abs(one.result.value - other.result.value) / one.result.size
        greens = [self._found.get(x.result) for x in (one, other)]
        whole = gibbs_distance(greens[0], greens[1]) if greens[0] and greens[1] else 0.0
        return max(change, _SPECTRUM_SHARE * whole)

    def _flow(
        self, greens: GreensFunction, window: BiasWindow, curvature: Array, is_heat: bool
    ) -> float:
        """Meir and Wingreen's 2π ∫ J_λ (f_λ − f̄) A dω. The spectrum moves with the centre."""
        lead, (omega, weights) = self.blank.lead, window.rule()
        fillings = np.array([fermi(omega, *x) for x in zip(window.beta, window.mu, strict=True)])
        weights = weights * (fillings[lead] - window.shares @ fillings)
        weights *= omega - window.mu[lead] if is_heat else 1
        G = np.einsum("wii->wi", greens.retarded(omega - window.centre + greens.mu))
        G = G / (1 + 1j * curvature * window.squared_width * G)
        J = np.column_stack([checked_density(x, omega) for x in self.densities])
        return float(-2 * weights @ (J * G.imag).sum(axis=1))

    def _value(self, greens: GreensFunction, curvature: Array) -> float:
        window, quantity = self.window, self.blank.quantity
        if quantity != "conductance":
            return self._flow(greens, window, curvature, quantity == "heat_current")
        step = _STEP * window.reach * (np.arange(len(window.mu)) == self.blank.lead)
        upper, lower = (
            self._flow(greens, attrs.evolve(window, mu=window.mu + x), curvature, False)
            for x in (step, -step)
        )
        return float(np.pi * (upper - lower) / step.max())

    def run(self, linear_map: GibbsMap) -> Reading[Flow]:
        # An error of the fit in G(t) lasts for 1 / (Z Γ), and so moves Γ G(ω) by 1 / Z as much.
        linear_map = copy.copy(linear_map)
        linear_map.accuracy /= min(1 / self._weight, _SHARPEST)
        reading, window = self.greens.run(linear_map), self.window
        greens, tol = reading.result, linear_map.problem.tol
        weight = np.clip(greens.quasiparticle_weight, _NO_LIQUID, 1)
        self._weight = float(weight.min())
        near = max(_PARABOLA * self._weight * linear_map.rate, window.reach / 4)
        curvature, further = (
            _curvature(greens, x) for x in (near, max(near, window.reach * 3 / 4))
        )
        result = attrs.evolve(self.blank, value=self._value(greens, curvature))
        self.current = self._flow(greens, window, curvature, False)
        # The next order is x². Away from half filling, Re Σ has a term in x too.
        G = np.diag(greens.retarded([greens.mu])[0])
        x, tilt = window.squared_width * abs(G / weight) ** 2, abs(np.cos(np.angle(G)))
        moving = np.sqrt(x) * (self.blank.quantity == "conductance")
        remainder = (np.sqrt(1 - weight) * (x**2 + (x + moving) * tilt)).max()
        remainder = max(remainder, abs(self._value(greens, further) - result.value) / result.size)
        if remainder > _HOPELESS * tol or (greens.quasiparticle_weight < _NO_LIQUID).any():
            raise ConvergenceError("The bias or the temperature is too high for a Fermi liquid.")
        self._found[result], evidence = greens, reading.evidence
        steps = abs(np.diff([x.value for x in self._found])) / result.size
        is_costly = (linear_map.truncation.cut or 1) < _COSTLY_CUT
        if is_costly and len(steps) > 1 and steps[-1] > max(steps[-2], tol / 2):
            raise ConvergenceError("Finer cuts no longer settle the Fermi liquid's curvature.")
        more = curvature * (1 + curvature_error(linear_map.truncation))
        remainder += abs(self._value(greens, more) - result.value) / result.size
        own = remainder + _SPECTRUM_SHARE * evidence.own_error
        return Reading(
            result, Evidence(amplitudes=evidence.amplitudes, memory_time=0.0, own_error=own)
        )


def _curvature(greens: GreensFunction, omega: float) -> Array:
    sigma = greens.self_energy(greens.mu + np.array([-omega, omega]))
    return np.asarray(-np.einsum("wii->i", sigma).imag / (2 * omega**2))
