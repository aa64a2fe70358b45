"""A correlator of even operators, from its one recurrence. It has no Σ to help it settle.

It is the first term of docs/theory/selected-ci.md, Eq. (7), with δA and δB in place of d and d†.
"""

import math

import numpy as np

from ....numerics.exponentials import ExponentialSum
from ..orbitals.scales import Scales
from ..parameters import FIT, GREENS
from .dyson import probes_for
from .fit import SampledFunction
from .lanczos import Lanczos


def in_time(
    recurrence: Lanczos, scales: Scales, horizon: float, accuracy: float, has_constant: bool
) -> tuple[ExponentialSum, float]:
    """With the error of the steps and the fit. If it `has_constant`, that is kept undamped."""
    z = probes_for(scales, accuracy, np.zeros(0, complex))
    if scales.is_discrete:
        z = np.linspace(-scales.high, scales.high, GREENS.discrete_points) + 2j / horizon
    changes = [math.inf]
    while not recurrence.is_complete and recurrence.steps < GREENS.most_lanczos:
        recurrence.extend(
            max(recurrence.steps // GREENS.compared_part, recurrence.steps_for(z.imag.min()))
        )
        now, before = recurrence.fraction(), recurrence.fraction(recurrence.length(True))
        changes.append(float(abs(z.imag * (now(z) - before(z))[:, 0]).max()))
        is_stuck = len(changes) > 2 * GREENS.response_patience and min(
            changes[-GREENS.response_patience :]
        ) > GREENS.progress * min(changes[: -GREENS.response_patience])
        if changes[-1] <= GREENS.response_steps_share * accuracy or is_stuck:
            break
    error, fraction = 0.0 if recurrence.is_complete else changes[-1], recurrence.fraction()
    if scales.is_discrete or not recurrence.steps:
        lines, residues = fraction.lines()
        return ExponentialSum(
            lines - 1j * GREENS.response_width * scales.high, residues[:, 0]
        ), error
    samples = SampledFunction(z, fraction(z)[:, :, None], z.imag, False)
    misfit, poles, residues = samples.fit(FIT.response_fit_share * accuracy)
    if has_constant:
        poles = np.where(
            abs(poles) < 0.5 * z.imag.min(), -1j * GREENS.response_width * scales.high, poles
        )
    return ExponentialSum(poles, residues[:, 0, 0]), error + misfit
