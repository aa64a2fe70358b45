"""A correlator of even operators, from its one recurrence. It has no Σ to help it settle."""

import math

import numpy as np

from ...numerics.exponentials import ExponentialSum
from .dyson import probes_for
from .fit import Samples
from .frames import Scales
from .lanczos import Lanczos

_MOST_STEPS = 6000
_STEPS_SHARE, _FIT_SHARE = 0.1, 0.05  # of the accuracy


def in_time(
    recurrence: Lanczos, scales: Scales, horizon: float, accuracy: float, has_constant: bool
) -> tuple[ExponentialSum, float]:
    """With the error of the steps and the fit. If it `has_constant`, that is kept undamped."""
    z = probes_for(scales, accuracy, np.zeros(0, complex))
    if scales.is_discrete:
        z = np.linspace(-scales.high, scales.high, 400) + 2j / horizon
    changes = [math.inf]
    while not recurrence.is_complete and recurrence.steps < _MOST_STEPS:
        recurrence.extend(max(recurrence.steps // 3, recurrence.steps_for(z.imag.min())))
        now, before = (recurrence.fraction(x) for x in (None, 2 * recurrence.steps // 3))
        changes.append(float(abs(z.imag * (now(z) - before(z))[:, 0]).max()))
        is_stuck = len(changes) > 8 and min(changes[-4:]) > 0.7 * min(changes[:-4])
        if changes[-1] <= _STEPS_SHARE * accuracy or is_stuck:
            break
    error, fraction = 0.0 if recurrence.is_complete else changes[-1], recurrence.fraction()
    if scales.is_discrete or not recurrence.steps:
        lines, residues = fraction.lines()
        return ExponentialSum(lines - 1e-11j * scales.high, residues[:, 0]), error
    samples = Samples(z, fraction(z)[:, :, None], z.imag, False)
    misfit, poles, residues = samples.fit(_FIT_SHARE * accuracy)
    if has_constant:
        poles = np.where(abs(poles) < 0.5 * z.imag.min(), -1e-11j * scales.high, poles)
    return ExponentialSum(poles, residues[:, 0, 0]), error + misfit
