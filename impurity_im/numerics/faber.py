"""e^{Lt} v by Faber polynomials on an ellipse around the spectrum of L.

With z = center + radius (w + skew / w), the polynomials F_k(z) = w^k + (skew / w)^k obey a
three-term recurrence. So a step of any length holds three vectors and needs no inner product,
and it costs about one product for each radian of the fastest oscillation. A fast decay γ adds
only in proportion to √γ.
"""

import functools
import math
from collections.abc import Callable
from typing import Protocol

import attrs
import numpy as np
import scipy.linalg as la

from ..core.checks import Array
from ..core.errors import Unstable
from .krylov import Arnoldi, Vector, VectorSpace

RITZ_STEPS = 14
SINGLE_ROUNDING = 2.0**-24
_MAX_GROWTH = 9.0  # ln of the largest term; rounding errors are magnified by as much
_SINGLE_GROWTH = 3.0  # the same, for a series that may be summed in single precision
_SINGLE_TOLERANCE = SINGLE_ROUNDING * math.exp(_SINGLE_GROWTH)
_FILTER_TOLERANCE = 1e-3
_MAX_TERMS = 400


class Recurrence(Protocol):
    def __call__(
        self,
        x: Vector,
        y: Vector,
        scale: float,
        shift: complex,
        keep: float,
        total: Vector,
        weight: complex,
    ) -> None:
        """y ← scale (L − shift) x + keep y, and total ← total + weight x."""


def ritz_values(space: VectorSpace, recurrence: Recurrence, start: Vector) -> Array:
    """Estimates of the outermost eigenvalues of L."""
    arnoldi = Arnoldi(space, start, RITZ_STEPS)
    image = space.xp.zeros_like(start)
    while arnoldi.can_grow:
        recurrence(arnoldi.newest, image, 1.0, 0j, 0.0, start, 0j)
        arnoldi.extend(image)
    return np.asarray(la.eigvals(arnoldi.hessenberg[:-1]) if arnoldi.steps else [0j])


@attrs.frozen
class FaberSeries:
    """The expansion of e^{z duration} on one ellipse."""

    center: complex
    radius: float
    skew: float
    duration: float
    tolerance: float

    @classmethod
    def around(
        cls, points: Array, longest: float, tolerance: float, growth: float
    ) -> "FaberSeries":
        """The ellipse around `points` and the step, at most `longest`, that go furthest a term.

        No term is larger than e^`growth`.
        """
        middle = (points.imag.max() + points.imag.min()) / 2
        x, y = np.minimum(points.real, 0), abs(points.imag - middle)
        size = max(-x.min(), y.max(), 1e-3 / longest)
        # The slow eigenvalues lie along the imaginary axis, where Ritz values are sparse.
        x, y = np.r_[x, 0], np.r_[y, 0.6 * y.max() + 1e-3 * size]
        overhang = size * np.geomspace(1e-5, 1, 21)[:, None]
        a = (max(-x.min(), 0.02 * size) + overhang) / 2 * np.array([1.03, 1.1, 1.25, 1.5, 2, 3])
        center = overhang - a
        b = (y / np.sqrt(1 - ((x - center[..., None]) / a[..., None]) ** 2)).max(axis=-1)
        duration = np.minimum(np.minimum(growth / overhang, _MAX_TERMS / b), longest)
        duration = longest / np.ceil(longest / duration)
        r = 1 + np.geomspace(1e-3, 1e3, 30)[:, None, None]
        exponent = duration * (center + (a + b) / 2 * r + (a - b) / 2 / r)
        terms = ((exponent - math.log(tolerance)) / np.log(r)).min(axis=0)
        best = np.unravel_index((terms / duration).argmin(), terms.shape)
        radius, skew = (a + b)[best] / 2, ((a - b) / (a + b))[best]
        return cls(complex(center[best], middle), radius, skew, duration[best], tolerance)

    def coefficients(self, times: Array) -> Array:
        """Of shape (times, terms), with as many terms as the latest time needs."""
        phase = times.max() * self.radius
        count = 2 ** int(np.log2(phase * (1 - self.skew) + 9 * math.sqrt(phase) + 24) + 2)
        w = np.exp(2j * np.pi * np.arange(count) / count)
        z = self.center + self.radius * (w + self.skew / w)
        table = np.fft.fft(np.exp(times[:, None] * z))[:, : count // 2] / count
        size = abs(table).max(axis=0)
        needed = np.flatnonzero(size > max(self.tolerance / 2, 1e-15 * phase * size.max()))
        return table[:, : needed.max(initial=0) + 2]

    def at_zero(self, terms: int) -> Array:
        roots = np.roots([1, self.center / self.radius, self.skew]) + 0j
        return np.r_[1, (roots[:, None] ** np.arange(1, terms)).sum(axis=0)]


class Exponential:
    """Evolves vectors by L, whose spectrum lies near or inside the hull of `points`.

    Each step checks its last term. If the spectrum reaches further, the step is taken again on
    a wider ellipse. A series is summed in the precision of its vector.
    """

    def __init__(self, space: VectorSpace, points: Array, tolerance: float) -> None:
        self.space, self.points, self.tolerance = space, points, tolerance
        self._widenings = 0
        self._series = functools.lru_cache(maxsize=64)(self._plan)

    def _plan(self, longest: float, tolerance: float, growth: float, widenings: int) -> FaberSeries:
        middle = 0.5j * (self.points.imag.max() + self.points.imag.min())
        offsets = (self.points - middle) * 1.15**widenings
        points = middle + 1.25 * offsets.real + 1.06j * offsets.imag  # Ritz values fall short
        return FaberSeries.around(points, longest, tolerance, growth)

    def advance(
        self,
        recurrence: Recurrence,
        vector: Vector,
        times: Array,
        observe: Callable[[Vector], Vector] | None = None,
    ) -> tuple[Vector, Array]:
        """The vector at the last of the ascending `times`, and what `observe` reads at each."""
        tolerance, growth = self.tolerance, _MAX_GROWTH
        if vector.dtype == np.complex64:
            tolerance, growth = max(tolerance, _SINGLE_TOLERANCE), _SINGLE_GROWTH
        readings = []
        now = 0.0
        done = int(np.searchsorted(times, 0, side="right"))
        if observe is not None:
            readings.append(np.tile(self.space.collect(observe(vector)), (done, 1)))
        while done < len(times):
            series = self._series(_rounded_up(times[-1]), tolerance, growth, self._widenings)
            left = times[-1] - now
            steps = math.ceil(left / series.duration - 1e-9)
            end = times[-1] if steps <= 1 else now + left / steps
            weights = series.coefficients(np.array([end - now]))[0]
            result = self._sum(recurrence, series, vector, weights, observe)
            if result is None:
                continue
            vector, moments = result
            reached = int(np.searchsorted(times, end, side="right"))
            for first in range(done, reached if observe else done, 256):
                table = series.coefficients(times[first : min(first + 256, reached)] - now)
                terms = min(table.shape[1], len(moments))
                readings.append(table[:, :terms] @ moments[:terms])
            now, done = end, reached
        return vector, np.concatenate(readings) if readings else np.zeros((len(times), 0))

    def filter(self, recurrence: Recurrence, vector: Vector, duration: float) -> Vector:
        """A cheap polynomial near e^{L duration}, which keeps the null vector of L exactly.

        It is the same in both precisions, so that one can find corrections for the other.
        """
        while True:
            series = self._series(duration, _FILTER_TOLERANCE, _SINGLE_GROWTH, self._widenings)
            result = (vector, np.zeros(0))
            weights = series.coefficients(np.array([series.duration]))[0]
            weights /= weights @ series.at_zero(len(weights))
            for _ in range(round(duration / series.duration)):
                if (step := self._sum(recurrence, series, result[0], weights, None)) is None:
                    break
                result = step
            else:
                return result[0]

    def _sum(
        self,
        recurrence: Recurrence,
        series: FaberSeries,
        vector: Vector,
        weights: Array,
        observe: Callable[[Vector], Vector] | None,
    ) -> tuple[Vector, Array] | None:
        """Σ weights[k] F_k(L) vector and the readings of each F_k(L) vector, or None to retry."""
        xp = self.space.xp
        x = vector.copy()
        y = xp.zeros_like(vector)
        total = xp.zeros_like(vector)
        moments = [observe(x)] if observe else []
        for k, weight in enumerate(weights[:-1].tolist()):
            keep = -series.skew * (2 if k == 1 else 1)
            recurrence(x, y, 1 / series.radius, series.center, keep, total, weight)
            x, y = y, x
            if observe:
                moments.append(observe(x))
        x *= weights[-1]
        total += x
        if not self.space.norm(x) <= 30 * series.tolerance * self.space.norm(vector):
            self._widenings += 1
            if self._widenings > 12:
                raise Unstable("The time evolution grows without bound.")
            return None
        return total, self.space.collect(xp.stack(moments)) if observe else np.zeros(0)


def _rounded_up(duration: float) -> float:
    """Nearby durations share one plan."""
    return float(2 ** (math.ceil(4 * math.log2(duration)) / 4))
