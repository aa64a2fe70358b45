"""What a probe pulse with a Gaussian envelope s(t) sees of a G(t, t′):

    A(ω) = ∫∫ s(t) s(t′) e^{iω(t − t′)} i G(t, t′) dt dt′ / (2π ∫ s² dt).

See docs/theory/lattice-quench.md, Eq. (9).
"""

import math

import numpy as np

from ...core import limits
from ...core.checks import Array
from ...influence.bethe import GreensRecord
from ...numerics.exponentials import ExponentialSum
from ...numerics.sampling import gauss_panels
from .parameters import QUENCH


def coefficients_at(record: GreensRecord, times: Array) -> Array:
    """Before t = 0 the lattice is stationary, and after the last time it is taken to be."""
    from scipy.interpolate import CubicSpline

    times = times.clip(0, record.times[-1])
    first, last = np.searchsorted(record.times, [times.min(), times.max()])
    near = slice(max(first - QUENCH.probe_points, 0), last + QUENCH.probe_points)
    return np.asarray(CubicSpline(record.times[near], record.coefficients[near])(times))


def probed(record: GreensRecord, omega: Array, time: float, width: float) -> Array:
    """The empty and the occupied part, as (points, flavours, 2)."""
    reach, functions = QUENCH.probe_reach * width, record.functions
    step = min(QUENCH.probe_step * width, record.times[1])
    shifts = step * np.arange(-math.ceil(reach / step), math.ceil(reach / step) + 1)
    fastest = abs(functions.poles).max() + abs(omega).max(initial=0) + 2 / width
    panel, what = QUENCH.probe_phase / fastest, "omega and width make {} radians"
    count = math.ceil(2 * reach / panel)
    limits.require(2 * reach * fastest, limits.PROBE_PHASE, what, "Use a shorter probe, or mesh.")
    offsets, weights = gauss_panels(np.array([0, panel]), QUENCH.probe_points)
    ages = (panel * np.arange(count)[:, None] + offsets).ravel()
    envelope = np.exp(-(shifts**2 + (shifts - ages[:, None]) ** 2) / (2 * width**2))
    means = np.tensordot(envelope, coefficients_at(record, time + shifts), 1)
    values = np.einsum(
        "akpf,af,a->akp", means, functions.values(offsets, panel, count), np.tile(weights, count)
    )
    found = ExponentialSum(-ages + 0j, values)(omega).real
    return np.asarray(found[:, record.kinds] * step / (np.pi * np.sqrt(np.pi) * width))


def greens_distance(one: GreensRecord, other: GreensRecord, hopping: float) -> float:
    """The largest difference in G^≷(t, t′), up to the age that a usual probe sees."""
    places = np.unique(np.linspace(0, len(one.times) - 1, QUENCH.compared).astype(int))
    step = QUENCH.oldest / hopping / QUENCH.compared
    first, second = (
        x.coefficients[places] @ x.functions.values(np.array([step]), step, QUENCH.compared).T
        for x in (one, other)
    )
    return float(abs(first - second).max())
