"""Results that were found in other modes, in the user's own."""

from typing import Any

import attrs
import numpy as np

from ..channels.base import Lindbladian
from ..channels.frame import Frame
from ..core.checks import Array
from ..numerics.exponentials import ExponentialSum
from .averaged import AveragedSpectrum
from .base import R
from .correlations import FORCE, RETARDED
from .greens import GreensFunction
from .nambu import Nambu
from .results import StateResult
from .two_time import TwoTime


def for_user(result: R, frame: Frame, moment: Lindbladian) -> R:
    """`moment` is the user's. Numbers and correlators are the same in any frame."""
    found: Any = result
    if isinstance(result, StateResult) and not frame.is_trivial:
        found = attrs.evolve(result, density_matrix=frame.users_state(result.density_matrix))
    if isinstance(result, GreensFunction) and not frame.is_trivial:
        unitary = frame.unitary
        found = attrs.evolve(
            result,
            steady_state=attrs.evolve(for_user(result.steady_state, frame, moment), channel=None),
            functions=_turned_sum(result.functions, unitary),
            baths=result.baths and _turned_sum(result.baths, unitary),
            levels=unitary @ result.levels @ unitary.conj().T,
        )
        if frame.is_nambu:
            found = _from_nambu(found, frame.origin, moment)
    if isinstance(result, TwoTime | AveragedSpectrum) and not frame.is_trivial:
        found = _turned(result, frame.unitary)
    return found


def _turned_sum(functions: ExponentialSum, unitary: Array) -> ExponentialSum:
    return ExponentialSum(functions.poles, unitary @ functions.amplitudes @ unitary.conj().T)


def _turned(result: TwoTime | AveragedSpectrum, unitary: Array) -> TwoTime | AveragedSpectrum:
    if isinstance(result, TwoTime):
        greater, lesser = (unitary @ x @ unitary.conj().T for x in (result.greater, result.lesser))
        return attrs.evolve(result, greater=greater, lesser=lesser)
    return attrs.evolve(result, functions=_turned_sum(result.functions, unitary))


def _baths_from_nambu(baths: ExponentialSum, origin: float) -> ExponentialSum:
    """A hole's empty states are a particle's filled ones."""
    is_down = np.arange(baths.amplitudes.shape[-1]) % 2
    up = baths.amplitudes * np.outer(*[1 - is_down] * 2)
    down = baths.amplitudes[:, ::-1].conj() * np.outer(*[is_down] * 2)
    return ExponentialSum(origin + np.r_[baths.poles, -baths.poles.conj()], np.r_[up, down])


def _from_nambu(nambu: GreensFunction, origin: float, moment: Lindbladian) -> GreensFunction:
    """Spin down is the mirror image of its holes."""
    poles, amplitudes = nambu.functions.poles, nambu.functions.amplitudes
    is_down = np.arange(len(nambu.levels)) % 2
    G, lesser, F = amplitudes.conj().swapaxes(0, 1)
    down = np.stack([-G, (G + lesser) * (not nambu.is_gibbs), F], axis=1)
    both = np.concatenate(
        [amplitudes * np.outer(*[1 - is_down] * 2), down * np.outer(*[is_down] * 2)]
    )
    both[:, FORCE] += origin * both[:, RETARDED]
    kept = both.any(axis=(1, 2, 3))
    return attrs.evolve(
        nambu,
        functions=ExponentialSum(origin + np.r_[poles, -poles.conj()][kept], both[kept]),
        baths=nambu.baths and _baths_from_nambu(nambu.baths, origin),
        levels=moment.one_body(len(is_down)),
        mu=nambu.mu + origin,
        nambu=Nambu(ExponentialSum(poles, amplitudes[:, [RETARDED, FORCE]]), origin),
    )
