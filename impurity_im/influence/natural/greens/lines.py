"""G as a sum of sharp lines, for discrete baths.

The lines are the poles of docs/theory/selected-ci.md, Eq. (7), and need no fit.
"""

import math

import numpy as np

from ....numerics.exponentials import ExponentialSum
from ..orbitals.scales import Scales
from ..parameters import GREENS
from .block import GreensBlock


def by_lines(
    block: GreensBlock, scales: Scales, horizon: float, accuracy: float
) -> tuple[ExponentialSum, float]:
    """G and G (h + Σ) in time, and the error that the steps leave up to `horizon`."""
    times, found, change = (
        np.linspace(GREENS.late_times * horizon, horizon, GREENS.late_points),
        None,
        math.inf,
    )
    z = 1j * np.geomspace(
        max(GREENS.lowest_probe * scales.low, math.pi * scales.temperature),
        1 / horizon,
        GREENS.probe_points,
    )
    while True:
        goes_on = block.lengthen()
        earlier, found = found, _lines(block, GREENS.line_width * scales.high)
        if earlier is not None:
            now, before = (ExponentialSum(x.poles, x.amplitudes[:, 0]) for x in (found, earlier))
            at_z = abs(now.transform(z) - before.transform(z)).max() / abs(now.transform(z)).max()
            change = max(abs(now(times) - before(times)).max(), at_z)
        if not goes_on:
            return found, 0.0 if all(x.is_complete for x in block.recurrences) else 1.0
        if change <= GREENS.response_steps_share * accuracy:
            return found, float(change)


def _lines(block: GreensBlock, width: float) -> ExponentialSum:
    poles, parts, count = [], [], len(block.columns)
    for k, (added, removed) in enumerate(block.fractions()):
        (up, above), (down, below) = added.lines(), removed.lines()
        poles.append(np.r_[up, -down])
        residues = np.vstack([above, below.conj()])
        G, F = block.matrices([residues * (j == k) for j in range(count)])
        parts.append((G, F))
    found = np.concatenate(poles)
    G, F = (np.concatenate(x) for x in zip(*parts, strict=True))
    # On a real line, the residue of G (h + Σ) is the adjoint of that of (h + Σ) G.
    F = F.conj().swapaxes(1, 2)
    kept = abs(G).max(axis=(1, 2)) + width * abs(F).max(axis=(1, 2)) > GREENS.least_line
    return ExponentialSum(found[kept] - 1j * width, -1j * np.stack([G, F], axis=1)[kept])
