"""Dormand and Prince's Runge-Kutta rule of order 5(4), for vectors that may live on a device.

SciPy's own integrator wants vectors on the host, so only its tableau serves here.
"""

from collections.abc import Callable, Iterator

import attrs
import numpy as np

from ..core.checks import Array
from ..core.errors import Unstable
from ..core.tuning import TINY
from .krylov import Vector, VectorSpace

VECTORS = 12  # that an integration holds
_SAFETY, _FACTORS = 0.9, (0.2, 3.0)  # on a new step, and the range of its ratio to the last
_POWERS = 0.17, 0.04  # of this error and the last: a damped control, for steps at stability's edge
_LEAST_ERROR = 1e-4
_SHORTEST = 1e-13  # of the time


@attrs.frozen(eq=False)
class TimeStep:
    """From `start` to `end`, where it has reached `vector`. It holds until the next is taken."""

    start: float
    end: float
    vector: Vector
    next_size: float
    _space: VectorSpace
    _origin: Vector
    _slopes: Vector

    def between(self, times: Array, positions: Vector) -> Array:
        """The entries at these `positions`, as (times, positions), to fourth order."""
        from scipy.integrate import RK45

        size, to_host = self.end - self.start, self._space.to_host
        powers = ((times - self.start) / size)[:, None] ** np.arange(1, RK45.P.shape[1] + 1)
        change = size * powers @ RK45.P.T @ to_host(self._slopes[:, positions])
        return np.asarray(to_host(self._origin[positions]) + change)


def time_steps(
    space: VectorSpace,
    slope: Callable[[float, Vector, Vector], None],
    vector: Vector,
    stops: Array,
    size: float,
    error_of: Callable[[Vector], float],
) -> Iterator[TimeStep]:
    """The steps from `stops[0]` to `stops[-1]`, which pass none of the others.

    `slope(t, x, out)` writes dx/dt. A step stands if `error_of` its estimated error is at most 1.
    """
    from scipy.integrate import RK45  # which is slow to import

    xp, time, before = space.xp, float(stops[0]), 1.0
    slopes = xp.empty((len(RK45.E), len(vector)), complex)
    rows = [*(RK45.A[k, :k] for k in range(1, len(RK45.C))), RK45.B, RK45.E]
    *weights, for_error = (xp.asarray(x) for x in rows)

    def summed(factors: Vector) -> Vector:
        return (factors @ slopes[: len(factors)].view(float)).view(complex)

    slope(time, vector, slopes[0])
    for stop in stops[1:].tolist():
        while time < stop:
            step = min(size, stop - time)
            for k, (share, factors) in enumerate(zip([*RK45.C[1:], 1], weights, strict=True)):
                trial = summed(step * factors)
                trial += vector
                slope(time + share * step, trial, slopes[k + 1])
            error = float(np.nan_to_num(step * error_of(summed(for_error)), nan=1 / TINY))
            factor = _SAFETY * (error + TINY) ** -_POWERS[0] * before ** _POWERS[1]
            if error > 1:
                size = step * max(factor, _FACTORS[0])
                if size < _SHORTEST * abs(stop):
                    raise Unstable(f"The state changes too fast to follow near t = {time:g}.")
                continue
            size = max(step * min(factor, _FACTORS[1]), size * (step < size))
            end, before = stop if step == stop - time else time + step, max(error, _LEAST_ERROR)
            yield TimeStep(time, end, trial, size, space, vector, slopes)
            time, vector, slopes[0] = end, trial, slopes[-1]
