"""No interaction, for which the reference is the answer.

G(z) = [z − h − Δ(z)]⁻¹, which is docs/theory/selected-ci.md, Eq. (9), with Σ = 0.
"""

import math

import numpy as np
import scipy.linalg as la

from ...channels.base import Lindbladian
from ...channels.operators import Operator, filled_flavours, has_pairing
from ...channels.rotation import unrotated
from ...core.checks import Array
from ...numerics.matsubara import matsubara_rule
from ..maps import GibbsMap, Spectrum, Truncation
from ..problem import Problem
from .greens.dyson import lasting_until, realised
from .greens.fit import SelfEnergy
from .model import Model
from .parameters import EXACT


def is_free(model: Model) -> bool:
    pairs = has_pairing(model.hamiltonian)
    return not (model.interaction or pairs or model.is_discrete)


class FreeMap(GibbsMap):
    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model.kernels, Truncation(0.0), "natural", {"cut": 0.0})
        self.beta, self.mu, self._model = model.beta, model.mu, model
        self._levels = Lindbladian(model.hamiltonian).one_body(model.flavours)

    @property
    def amplitudes(self) -> int:
        return 1

    def density_matrix(self) -> tuple[Array, float]:
        model, one = self._model, np.eye(self._model.flavours)
        held = one / 2 + 0j
        if model.beta:
            high = model.scales(1.0, math.inf).high
            y, weights = matsubara_rule(
                model.beta, EXACT.nearest_level * model.rate, EXACT.quadrature_end * high
            )
            inverse = 1j * y[:, None, None] * one - model.levels(1j * y) - self._levels
            total = np.tensordot(weights, np.linalg.inv(inverse), 1)
            held += total + total.conj().T
        fillings, orbitals = la.eigh(held)
        weights = np.where(filled_flavours(model.flavours), fillings, 1 - fillings).prod(axis=1)
        return unrotated(np.diag(weights), orbitals), EXACT.quadrature_error + model.star_error

    def spectrum(self) -> Spectrum:
        model, parts = self._model, []
        for own in model.families:
            static, none = self._levels[np.ix_(own, own)], np.zeros((0, len(own), len(own)))
            parts.append((own, realised(model.bath_of(own), SelfEnergy(static, np.zeros(0), none))))
        functions = model.assembled(parts)
        return Spectrum(functions, 0.0, lasting_until(functions, model, self.problem.tol))

    def correlation(self, first: Operator, second: Operator) -> Spectrum:
        raise NotImplementedError("The builder gives correlators by its other maps.")
