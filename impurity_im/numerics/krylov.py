"""Arnoldi and GMRES for vectors that may live on a device or over several ranks.

SciPy's solvers want whole vectors on the host, so they cannot serve here.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import attrs
import numpy as np
import scipy.linalg as la

from ..core.checks import Array

Vector: TypeAlias = Any  # an array of the space's module
_ROUGH_PROGRESS = 0.5  # the share of the residual that a cycle with a rough step may leave


@attrs.frozen
class VectorSpace:
    """The array module `xp`, the way back to the host, and the sum over ranks."""

    xp: Any = np
    to_host: Callable[[Vector], Array] = np.asarray
    total: Callable[[Array], Array] = np.asarray

    def collect(self, partial: Vector) -> Array:
        return self.total(self.to_host(partial))

    def norm(self, vector: Vector) -> float:
        return float(np.sqrt(self.collect(self.xp.vdot(vector, vector).reshape(1))[0].real))


class Arnoldi:
    """An orthonormal Krylov basis V, with operator(V[:k]) = hessenberg.T @ V[:k + 1]."""

    def __init__(self, space: VectorSpace, start: Vector, capacity: int) -> None:
        self.space, self.capacity, self.steps = space, capacity, 0
        self.norm = space.norm(start)
        self.basis = space.xp.empty((capacity + 1, len(start)), complex)
        self.basis[0] = start / (self.norm or 1)
        self._h = np.zeros((capacity + 1, capacity), complex)
        self.exhausted = self.norm == 0

    @property
    def hessenberg(self) -> Array:
        return self._h[: self.steps + 1, : self.steps]

    @property
    def newest(self) -> Vector:
        return self.basis[self.steps]

    @property
    def can_grow(self) -> bool:
        return not self.exhausted and self.steps < self.capacity

    def extend(self, image: Vector) -> None:
        """Take the operator's image of `newest`, which is overwritten."""
        k, space = self.steps, self.space
        basis, rest = self.basis[: k + 1], space.norm(image)
        for _ in range(2):
            overlaps = space.collect(basis @ image.conj()).conj()
            image -= space.xp.asarray(overlaps) @ basis
            self._h[: k + 1, k] += overlaps
            before, rest = rest, space.norm(image)
            if rest > 0.05 * before:
                break
        self.exhausted = rest <= 1e-13 * la.norm(self._h[:, k])
        self._h[k + 1, k] = rest
        self.basis[k + 1] = image * (0 if self.exhausted else 1 / rest)
        self.steps += 1

    def combine(self, coefficients: Array, start: Vector) -> Vector:
        return start + self.space.xp.asarray(coefficients) @ self.basis[: len(coefficients)]


@attrs.frozen(eq=False)
class FixedPoint:
    """`gain` turns the `residual` into an error of the observed values.

    `periods` is the number of steps for which they remember a change of the whole vector, as far
    as the iterations have shown.
    """

    vector: Vector
    residual: float
    gain: float
    iterations: int
    periods: float

    @property
    def error(self) -> float:
        return self.residual * self.gain


def fixed_point(
    space: VectorSpace,
    step: Callable[[Vector], Vector],
    start: Vector,
    observe: Callable[[Vector], Array],
    project: Callable[[Vector], Vector],
    *,
    tolerance: float,
    least_gain: float,
    capacity: int,
    max_iterations: int,
    offer: Callable[[Callable[[], Vector]], None],
    rough_step: Callable[[Vector], Vector] | None = None,
) -> FixedPoint:
    """Solve step(x) = x by restarted GMRES, until what `observe` reads is good to `tolerance`.

    `project` removes what `step` conserves, which rounding would pass off as a very slow mode.
    After each iteration, `offer` gets a function that gives the best vector so far.
    The residual that is returned is computed afresh, never taken from the recurrence.
    So the corrections may be found with a cheaper `rough_step`, for as long as that serves.
    """
    vector = start
    gain = least_gain
    shown = 0.0
    iterations = 0
    previous = np.inf
    while True:
        defect = project(step(vector) - vector)
        residual = space.norm(defect)
        done = residual * gain <= tolerance or residual < 3e-14
        if rough_step and not residual < _ROUGH_PROGRESS * previous:
            rough_step, previous = None, np.inf
        if done or iterations >= max_iterations or not residual < 0.99 * previous:
            periods = shown * max(space.norm(vector), 1.0)
            return FixedPoint(vector, residual, gain, iterations, periods)
        previous, earlier = residual, shown  # a short last cycle sees no slow mode
        arnoldi = Arnoldi(space, defect, capacity)
        readings = []
        del defect
        while arnoldi.can_grow and iterations < max_iterations:
            readings.append(observe(arnoldi.newest))
            arnoldi.extend(project((rough_step or step)(arnoldi.newest)))
            iterations += 1
            system = np.eye(arnoldi.steps + 1, arnoldi.steps) - arnoldi.hessenberg
            q, r = la.qr(system, mode="economic")
            r[np.diag_indices(len(r))] += 1e-15
            update = la.solve_triangular(r, q[0].conj()) * residual
            left = la.norm(system @ update - residual * np.eye(len(system))[0])
            response = la.solve_triangular(r, np.array(readings), trans="T")
            shown = max(earlier, float(la.norm(response, axis=0).max()))
            gain = max(least_gain, shown)
            offer(functools.partial(arnoldi.combine, update, vector))
            if left * gain <= 0.7 * tolerance or left < 1e-14:
                break
        vector = arnoldi.combine(update, vector)
        del arnoldi
