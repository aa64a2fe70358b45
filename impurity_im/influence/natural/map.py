"""The natural builder's state at one cut, as a map that the measurements can read."""

import math

import numpy as np

from ...channels.operators import Operator
from ...core.checks import Array
from ...numerics.exponentials import ExponentialSum
from ...numerics.matsubara import lowest_frequency
from ..maps import GibbsMap, Spectrum, Truncation
from ..problem import Problem
from .greens.dyson import lasting_until
from .parameters import GREENS, SCHEDULE
from .states.protocol import EquilibriumState, KeptDeterminants
from .states.thermal import ThermalError
from .warm_start import NAME, NaturalStart

_STAGE = "kept states"
_DIGITS = 4  # of the reference, that a run from a checkpoint must share


class NaturalMap(GibbsMap):
    """`accuracy` is about the error that this cut is expected to have.

    Once it is read, `thermal_error` is all that the temperature leaves in time.
    """

    has_floor = False

    def __init__(
        self,
        problem: Problem,
        state: EquilibriumState,
        cut: float,
        truncation: Truncation,
        accuracy: float,
        thermal: ThermalError,
        start: NaturalStart,
    ) -> None:
        model, settings = state.model, {"cut": cut, "beta": state.beta}
        settings |= {"fineness": model.fineness} if model.fineness < 1 else {}
        super().__init__(problem, model.kernels, truncation, NAME, settings)
        self.beta, self.mu, self.accuracy = model.beta, model.mu, accuracy
        self.is_ground_state, self.is_bound = state.beta == math.inf, state.scales.has_gap
        self.fingerprint = np.r_[cut, state.guess.fillings, state.guess.weights].round(_DIGITS)
        if not self.is_ground_state and model.is_in_time:
            thermal = ThermalError.of_cooling(model, state.beta)
        self._state, self._cut, self._thermal = state, cut, thermal
        self._start, self.thermal_error = start, thermal.in_time

    def warm_start(self, error: float | None) -> NaturalStart:
        if error and self.problem.series:
            return self._start.concluded(error, self._cut, self.problem.tol)
        return self._start

    @property
    def amplitudes(self) -> int:
        return self._state.amplitudes

    def density_matrix(self) -> tuple[Array, float]:
        state, checkpoint = self._state, self.problem.checkpoint
        if (stored := checkpoint.recall(_STAGE)) and not state.amplitudes:
            state.kept = KeptDeterminants(**stored)
        checkpoint.keep(_STAGE, lambda: state.kept.values())
        rho = self._for_problem(state.best_density_matrix(self._cut))
        return rho, self._thermal.in_time + state.state_error

    def plain_density_matrix(self) -> Array:
        return self._for_problem(self._state.density_matrix(self._cut))

    def _for_problem(self, rho: Array) -> Array:
        frame = self._state.model.frame
        return rho if frame is None else frame.users_state(rho)

    def _turned(self, functions: ExponentialSum) -> ExponentialSum:
        if (frame := self._state.model.frame) is None:
            return functions
        amplitudes = frame.unitary @ functions.amplitudes @ frame.unitary.conj().T
        return ExponentialSum(functions.poles, amplitudes)

    def spectrum(self) -> Spectrum:
        state, model = self._state, self._state.model
        accuracy = self.accuracy / (1 if model.is_in_time else GREENS.imaginary_gain)
        found = state.greens(self._cut, GREENS.horizon / model.rate, accuracy)
        functions, imaginary = self._turned(found.functions), None
        if found.imaginary_error is not None and model.is_metal:
            own = SCHEDULE.state_response * state.state_error
            imaginary = found.imaginary_error, own + self._thermal.relative
        elif found.imaginary_error is not None and state.scales.has_gap:
            # What the mixture leaves out may lie at the Fermi level.
            dropped = self._thermal.in_time / lowest_frequency(model.beta, model.rate)
            imaginary = found.imaginary_error + dropped + state.state_error / state.scales.low, 0.0
        horizon = lasting_until(functions, model, self.problem.tol)
        plain = found.plain and self._turned(found.plain)
        error = found.error
        if self._thermal.smearing and not self.problem.is_at_fermi_edge:
            error += self._noted(self._thermal.in_greens(model, found.self_energies, horizon))
        return Spectrum(functions, error, horizon, imaginary, plain)

    def _noted(self, smeared: float) -> float:
        self.thermal_error = max(self.thermal_error, self._thermal.in_time + smeared)
        return smeared

    def correlation(self, first: Operator, second: Operator) -> Spectrum:
        state = self._state
        model, horizon = state.model, GREENS.horizon / state.model.rate
        if model.frame is not None:
            first, second = model.frame.operator(first), model.frame.operator(second)
        functions, error = state.correlation(first, second, self._cut, horizon, self.accuracy)
        sizes = ExponentialSum(functions.poles + model.mu, functions.amplitudes[:, None])
        horizon = lasting_until(sizes, model, self.problem.tol)
        if self._thermal.smearing:
            error += self._noted(self._thermal.in_correlator(model, functions, horizon))
        return Spectrum(functions, error, horizon)
