"""Results that were found in the modes d', in the modes d_a = Σ_b U_ab d'_b."""

import attrs

from ..channels.rotation import unrotated
from ..core.checks import Array
from ..numerics.exponentials import ExponentialSum
from .greens import GreensFunction


def unrotated_greens(greens: GreensFunction, unitary: Array) -> GreensFunction:
    state, functions, adjoint = greens.steady_state, greens.functions, unitary.conj().T
    rho = unrotated(state.density_matrix, unitary)
    return attrs.evolve(
        greens,
        steady_state=attrs.evolve(state, density_matrix=rho, channel=None),
        functions=ExponentialSum(functions.poles, unitary @ functions.amplitudes @ adjoint),
        levels=unitary @ greens.levels @ adjoint,
    )
