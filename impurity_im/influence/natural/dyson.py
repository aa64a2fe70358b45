"""From the columns of G and F to G on the real axis.

Σ = F/G settles long before the truncated G does. So Σ is fitted by poles below the real axis, and
G follows from Dyson's equation with the bath's own Δ. All energies count from μ.
"""

import math

import numpy as np
import scipy.linalg as la

from ...core.checks import Array
from ...numerics.exponentials import ExponentialSum
from .block import Block
from .fit import Samples
from .frames import Scales
from .model import Model
from .poles import Poles

HORIZON = 10.0  # in units of the inverse rate: the least time up to which G(t) is checked
_SLOPE = 0.07  # the height of the points at which Σ is fitted, over their frequency
_STEPS_SHARE, _FIT_SHARE = 0.08, 0.02  # of the accuracy


def probes_for(scales: Scales, accuracy: float, peaks: Array) -> Array:
    """Points a little above the real axis, as dense as they are high, and lower near `peaks`."""
    floor = max(0.3 * scales.low, min(1.5 * scales.temperature, 0.5 * scales.low))
    floor, slope = floor * scales.blur, _SLOPE * scales.blur
    if scales.temperature:  # so that finer cuts also test how well the fit reaches the axis
        floor *= min((accuracy / 5e-3) ** 0.25, 1)
        slope *= float(np.clip(30 * math.sqrt(accuracy), 1, 2))  # Σ is smoother when warm
    x = np.arange(0, math.log1p(4 * slope * scales.high / floor), slope / 30)
    omega = floor / slope * np.expm1(x)
    omega = np.r_[-omega[:0:-1], omega]
    height = floor + slope * abs(omega)
    near = -0.7 * peaks.imag + 0.3 * abs(omega[:, None] - peaks.real)
    height = np.clip(near.min(axis=1, initial=np.inf), height / 10, height)
    passed = np.cumsum(np.gradient(omega) / height / 0.6).astype(int)
    return (omega + 1j * height)[np.diff(passed, prepend=-1) > 0]


def by_dyson(
    block: Block, scales: Scales, rate: float, accuracy: float
) -> tuple[ExponentialSum, float]:
    """G and G (h + Σ) in time, and the error that the steps and the fit leave.

    A first pass shows where G has sharp peaks, at which Σ must be known closer to the axis.
    """
    block.lengthen()
    z = probes_for(scales, accuracy, np.zeros(0, complex))
    found, error = _fitted(block, z, scales, rate, accuracy)
    sizes = abs(found.amplitudes[:, 0]).max(axis=(1, 2))
    least = (2 if scales.temperature else 0.6) * accuracy  # steps cost less at T = 0
    closer = probes_for(scales, accuracy, found.poles[sizes > least])
    return (
        (found, error)
        if len(closer) <= len(z) + 1
        else _fitted(block, closer, scales, rate, accuracy)
    )


def _fitted(
    block: Block, z: Array, scales: Scales, rate: float, accuracy: float
) -> tuple[ExponentialSum, float]:
    # At T > 0 the frequencies lie inside the spectrum, where the steps resolve them later.
    history, least = [], 3 if scales.temperature else 1
    while True:
        local = block.local(z)
        weight = _weights(block, z, local, rate)
        # Each recurrence goes on for as long as its last steps have changed Σ.
        changes = {
            x: float((weight * abs(block.local(z, x) - local).max(axis=(1, 2))).max())
            for x in block.recurrences
            if not x.is_complete
        }
        unsettled = [
            x
            for x, change in changes.items()
            if change > _STEPS_SHARE * accuracy or x.steps < least * x.steps_for(z.imag.min())
        ]
        # A mode that grows keeps a recurrence from settling. The next cut may have none.
        history.append(max(changes.values(), default=0.0))
        is_stuck = len(history) > 10 and min(history[-5:]) > 0.7 * min(history[-10:-5])
        if is_stuck or not block.lengthen(unsettled):
            break
    static = block.static()
    samples = Samples(z, local - static, weight, not scales.temperature and not scales.has_gap)
    misfit, poles, residues = samples.fit(_FIT_SHARE * min(accuracy, 3e-3))
    return realised(block.bath, static, poles, residues), history[-1] + misfit


def _weights(block: Block, z: Array, local: Array, rate: float) -> Array:
    """What an error of Σ near each point does to G(t), if it lasts as long as G does there."""
    own = np.einsum("zii->zi", local)
    on_axis = own - 1j * z.imag[:, None] * np.gradient(own, axis=0) / np.gradient(z)[:, None]
    decay = (np.maximum(-on_axis.imag, 0) - np.einsum("zii->zi", block.bath(z)).imag).min(
        axis=1
    ) + rate / 20
    return abs(block.greens(z, local)).max(axis=(1, 2)) ** 2 * z.imag * (1 + z.imag / decay)


def realised(bath: Poles, static: Array, poles: Array, residues: Array) -> ExponentialSum:
    """Dyson's equation as an eigenvalue problem, in which each pole of Σ and of Δ is a level."""
    size, one = len(static), np.eye(len(static))
    roots = np.sqrt(la.norm(residues, axis=(1, 2))) + 1e-150
    levels = [np.repeat(poles, size)]
    out = [(residues / roots[:, None, None]).swapaxes(0, 1).reshape(size, size * len(poles))]
    into = [np.kron(roots[:, None], one)]
    levels, out, into = [*levels, bath.levels], [*out, bath.out], [*into, bath.into]
    matrix = np.block(
        [[static, np.hstack(out)], [np.vstack(into), np.diag(np.concatenate(levels))]]
    )
    found, right = la.eig(matrix)
    left = la.solve(right, np.eye(len(matrix), size + len(levels[0])) + 0j)
    rows = left[:, :size], left @ np.vstack([static, into[0]])
    amplitudes = -1j * np.einsum("ak,fkb->kfab", right[:size], np.array(rows))
    return ExponentialSum(
        found.real - 1j * np.maximum(abs(found.imag), 1e-12 * abs(found).max()), amplitudes
    )


def lasting_until(functions: ExponentialSum, model: Model, tol: float) -> float:
    """The time up to which G(t) can be known, which has an end if it has a line that lasts."""
    poles = (functions.poles - model.mu) / model.rate
    # A Kondo peak is as wide as it is far from μ. A bound state is not.
    sharp = -poles.imag < np.minimum(0.02, 0.1 * abs(poles.real) + 1e-5)
    lasting = float(abs(functions.amplitudes[sharp, 0].sum(axis=0)).max())
    if model.is_discrete:
        return HORIZON / model.rate
    # The phase of a weak line matters only much later.
    return HORIZON / model.rate * max(0.1 / lasting, 1) if lasting > tol / 10 else math.inf
