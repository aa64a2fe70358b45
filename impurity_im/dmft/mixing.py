"""Anderson's mixing of the last iterations, and the distance that is left to the fixed point.

With the points x_k and the residuals r_k = image(x_k) − x_k, the next point is Σ w_k (x_k + α r_k),
where Σ w_k = 1 and the weights make |Σ w_k r_k| least. docs/theory/dmft.md has the norm.
"""

import math
from collections.abc import Sequence
from typing import Protocol

import attrs
import numpy as np
import scipy.linalg as la

from ..core.checks import Array
from ..core.tuning import TINY
from ..measure.greens import GreensFunction
from ..numerics.sampling import cell_widths
from .cell import Cell
from .entries import Entries
from .mesh import TIMES, fourier_matrix, visibility
from .parameters import MIXING
from .point import Point


class Norm(Protocol):
    """The parts of a change of a flat point, with their weights for the mixing and for `tol`."""

    @property
    def emphasis(self) -> Array: ...

    @property
    def gauge(self) -> Array: ...

    def __call__(self, change: Array) -> Array: ...


@attrs.frozen(eq=False)
class Metric:
    """What a change of a point does to Δ(t) / Δ(0), to Δ(iy) and to the filling.

    `emphasis` weighs those for the mixing. At late times a change is mostly an echo, which moves on
    with each iteration, and which no mixture can cancel.
    """

    entries: Entries
    omega: Array
    in_time: Array
    static: Array
    seen: Array  # the visibility of each distinct row
    compressibilities: Array
    emphasis: Array
    gauge: Array  # what each part counts for in the size that `tol` is about

    @classmethod
    def of(
        cls,
        cell: Cell,
        omega: Array,
        beta: float,
        greens: Sequence[GreensFunction],
        compressibilities: Array,
        axis: str = "real",
    ) -> "Metric":
        """On the mesh `omega`, with the times up to which the impurities' `greens` hold."""
        horizon = min(x.valid_until for x in greens)
        half_bandwidth, widths = cell.half_bandwidth, cell_widths(omega)[:, None]
        times = TIMES[horizon * half_bandwidth >= TIMES] / half_bandwidth
        y = max(
            math.pi / max(beta, MIXING.hottest_norm / half_bandwidth),
            MIXING.first_frequency * half_bandwidth,
        ) * MIXING.frequency_ratio ** np.arange(MIXING.frequencies)
        resolvents = MIXING.frequency_weight * half_bandwidth / (1j * y - omega[:, None])
        kernels = fourier_matrix(omega, times), widths * resolvents
        seen = visibility(cell, greens, omega)[cell.entries.distinct_rows]
        emphasis = np.r_[
            np.exp(-times * half_bandwidth / MIXING.echo_time),
            np.full(len(y), MIXING.static_emphasis),
        ]
        emphasis = np.r_[
            np.tile(emphasis, len(cell.entries.distinct_rows)),
            np.full(len(compressibilities), MIXING.static_emphasis),
        ]
        gauge = np.ones(len(emphasis))
        if axis == "imaginary":  # a metal has |Δ(iω₀)| ≈ 2 Δ(t = 0) / D
            own = np.r_[0 * times, np.full(len(y), 1 / (2 * MIXING.frequency_weight))]
            gauge[: -len(compressibilities)] = np.tile(own, len(cell.entries.distinct_rows))
        return cls(cell.entries, omega, *kernels, seen, compressibilities, emphasis, gauge)

    def __call__(self, change: Array) -> Array:
        point, rows = (
            Point.from_flat(self.omega, change, len(self.compressibilities) - 1),
            self.entries.distinct_rows,
        )
        own = point.hybridization[rows] / self.entries.scales[rows, None]
        seen = np.hstack([own * self.seen @ self.in_time, own @ self.static])
        return np.r_[seen.ravel(), np.r_[point.double_counting, point.mu] * self.compressibilities]

    def size(self, change: Array) -> float:
        """The largest part of a change, which `tol` is about."""
        return float(abs(self.gauge * self(change)).max())


@attrs.frozen(eq=False)
class History:
    """The last flat `points` and their `residuals`, the latest last."""

    metric: Norm
    points: Sequence[Array]
    residuals: Sequence[Array]

    def recent(self, count: int = MIXING.history) -> "History":
        """The last `count`, less those from so far away that the map is not linear from there."""
        points, residuals = self.points[-count:], self.residuals[-count:]
        sizes = np.array([la.norm(self.metric(x) * self.metric.emphasis) for x in residuals])
        first = np.flatnonzero(sizes[:-2] > MIXING.far * sizes[-1]).max(initial=-1) + 1
        return History(self.metric, points[first:], residuals[first:])

    def mixed(self, mixing: float) -> Array:
        """The next point, which takes the share `mixing` of the residuals."""
        metric, plain = self.metric, np.array(self.points) + mixing * np.array(self.residuals)
        seen = np.array([metric(x) for x in self.residuals]) * metric.emphasis
        mixture = _anderson_weights(seen) @ plain
        # A step against the flow leads to an unstable solution, which no cooling would find.
        is_backward = (
            np.vdot(metric(mixture - self.points[-1]) * metric.emphasis, seen[-1]).real < 0
        )
        return np.asarray(plain[-1] if is_backward else mixture)

    def slow_distance(self) -> float:
        """The way that is left along a slow mode, whose residual is only (1 − λ) times that way.

        Such a mode, as a moment near its critical temperature, shows as two residuals that are
        parallel to the step between them. Noise does not.
        """
        modes = filter(None, map(self._slow_mode, range(1, len(self.points))))
        return max((way for _, way in modes), default=0.0)

    def gain(self) -> float | None:
        """1 / (1 − λ) of the last slow mode that has shown, which magnifies an error of the map."""
        modes = list(filter(None, map(self._slow_mode, range(1, len(self.points)))))
        return max(1 / modes[-1][0], 1.0) if modes else None

    def _slow_mode(self, k: int) -> tuple[float, float] | None:
        """1 − λ and the way that is left, along the step to point k, if that has shown one.

        A later step may land where the residual is small, which does not make the mode fast.
        """
        metric, whole = self.metric, self.metric(self.points[k] - self.points[k - 1])
        before, after, now = (metric(self.residuals[j]) * metric.emphasis for j in (k - 1, k, -1))
        step = whole * metric.emphasis
        lengths = [np.vdot(step, x).real for x in (before, after, now)]
        for length, residual in zip(lengths, (before, after), strict=False):
            if length <= MIXING.parallel * la.norm(residual) * la.norm(step):
                return None
        slope = max((lengths[0] - lengths[1]) / la.norm(step) ** 2, MIXING.slowest_mode)
        steps_left = abs(lengths[2]) / la.norm(step) ** 2 / slope
        size = abs((metric.gauge * whole)[metric.emphasis > MIXING.early]).max()
        return float(slope), float(steps_left * size)


def _anderson_weights(residuals: Array) -> Array:
    """The mixture of the last iterations whose residual is the least, by a linear model.

    Unless that halves the residual, the model is poor, and the last iteration stands alone.
    """
    residuals = np.hstack([residuals.real, residuals.imag])
    last, differences = residuals[-1], residuals[-1] - residuals[:-1]
    normal = differences @ differences.T
    # The solver's own error is noise in the residuals, which must not be extrapolated.
    damping = MIXING.damping * np.diag(normal) + MIXING.noise * last @ last + TINY
    weights = np.linalg.solve(normal + np.diag(damping), differences @ last)
    weights *= la.norm(last - weights @ differences) < 0.5 * la.norm(last)
    return np.r_[weights, 1 - weights.sum()]
