"""The slow modes of a quench, from the spectrum of the map."""

import math
from typing import Self

import attrs
import numpy as np
import scipy.linalg as la
from numpy.typing import ArrayLike

from .. import checks, progress
from ..channels.base import Lindbladian
from ..channels.operators import Operator, is_hermitian, sparse_matrix
from ..channels.superspace import superspace
from ..checks import Array
from ..errors import Unstable
from ..influence.maps import LinearMap, Sector
from ..numerics.exponentials import ExponentialSum
from ..numerics.faber import RITZ_STEPS
from ..numerics.krylov import Arnoldi, Vector
from .quench import sectors_of
from .results import Result, listed
from .steady import SteadyStateSearch

_MOST_VECTORS = 100
_LATE = 2  # periods, from which on the prediction is controlled


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Relaxation(Result):
    """⟨O⟩(t) = `steady_value` + Σ_k weights[k] e^{−(rates[k] + i frequencies[k]) t}, slowest first.

    `error` holds for that sum from `valid_from` on. Modes with no weight are left out.
    `spectral_gap` is the slowest decay of the whole map, which may be one of those.
    """

    _kind = "relaxation"
    rates: Array
    frequencies: Array
    weights: Array
    steady_value: complex
    spectral_gap: float
    valid_from: float
    _is_real: bool
    _size: float  # the observable's norm

    def predict(self, times: ArrayLike) -> Array:
        """The observable at late times."""
        modes = ExponentialSum(self.frequencies - 1j * self.rates, self.weights)
        values = self.steady_value + modes(checks.real_vector(times, "times"))
        return values.real if self._is_real else values

    def _distance(self, other: Self) -> float:
        times = max(self.valid_from, other.valid_from) * np.geomspace(1, 1e6, 1000)
        return float(abs(self.predict(times) - other.predict(times)).max() / self._size)

    def _summary(self) -> str:
        return f"slowest rates {listed(self.rates[:3])}, of weight {listed(abs(self.weights[:3]))}"


@attrs.define(eq=False)
class RelaxationRun:
    search: SteadyStateSearch
    observable: Operator
    initial: Array

    def __call__(self, linear_map: LinearMap) -> Relaxation:
        flavours, moment = linear_map.setting.flavours, self.search.moment
        space = superspace(flavours)
        matrix = sparse_matrix(self.observable, flavours).toarray()
        size = float(la.norm(matrix, 2)) or 1.0
        impurity = space.vector(self.initial)
        reading = space.vector(matrix.T)
        tolerance = linear_map.accuracy * size / 10
        steady, found = self.search.solve(linear_map)
        value = complex(steady.read(found.vector)[: len(steady.states)] @ reading[steady.states])
        poles = [np.zeros(0, complex)]
        weights = [np.zeros(0, complex)]
        own_error = found.error
        for charge in sectors_of(linear_map, impurity):
            room = linear_map.spare_vectors([(0,) * flavours, charge], RITZ_STEPS + 16) - 6
            sector = linear_map.sector(charge, space.generator(moment)) if any(charge) else steady
            if reading[sector.states].any():
                start = sector.prepare(impurity) - (0 if any(charge) else found.vector)
                modes, change = _modes(sector, start, reading[sector.states], tolerance, room)
                poles.append(modes.poles)
                weights.append(modes.amplitudes)
                own_error += change / size
        pole, weight = np.concatenate(poles), np.concatenate(weights)
        valid_from = _LATE * steady.period
        matters = np.flatnonzero(abs(weight) * np.exp(pole.imag * valid_from) > tolerance / 3)
        order = matters[np.argsort(-pole.imag[matters])]
        if len(order) and pole.imag[order[0]] > 0:
            raise Unstable(
                f"The truncated map has a mode that grows at the rate {pole.imag[order[0]]:.2g}."
            )
        is_real = is_hermitian(self.observable)
        return Relaxation(
            rates=-pole.imag[order],
            frequencies=pole.real[order],
            weights=weight[order],
            steady_value=value.real if is_real else value,
            spectral_gap=math.nan,
            valid_from=valid_from,
            is_real=is_real,
            size=size,
            own_error=own_error,
            settings={
                "amplitudes": steady.amplitudes,
                "memory_time": max([self.search.memory_time, *(-1 / pole.imag[order])]),
            },
        )


def _modes(
    sector: Sector, start: Vector, reading: Array, tolerance: float, room: int
) -> tuple[ExponentialSum, float]:
    """Ritz modes of the advance by one period, until more leave the late times unchanged."""
    arnoldi = Arnoldi(sector.space, start, min(room, _MOST_VECTORS))
    period = sector.period
    times = np.array([0, min(sector.sample_step, period), period])
    late = _LATE * period * np.geomspace(1, 1e3, 300)
    modes = ExponentialSum(np.zeros(0, complex), np.zeros(0, complex))
    change = 0.0
    readings = []
    while arnoldi.can_grow:
        image, values = sector.advance(arnoldi.newest, times, sector.probe)
        readings.append(values[:2, : len(reading)] @ reading)
        arnoldi.extend(image)
        progress.tick("Slow modes", arnoldi.steps)
        if arnoldi.steps % 4 and arnoldi.can_grow:
            continue
        factors, vectors = la.eig(arnoldi.hessenberg[:-1])
        now, soon = np.array(readings).T @ vectors
        weights = now * la.solve(vectors, np.eye(len(vectors))[0]) * arnoldi.norm
        seen = (abs(factors) > 1e-12) & (abs(weights * factors**_LATE) > tolerance / 100)
        poles = 1j * np.log(factors[seen]) / period
        # One period gives a frequency up to whole turns. The short step says how many.
        rough = -np.angle(soon[seen] / now[seen]) / times[1]
        poles += 2 * np.pi / period * np.rint((rough - poles.real) * period / (2 * np.pi))
        earlier, modes = modes, ExponentialSum(poles, weights[seen])
        with np.errstate(all="ignore"):
            change = 0.0 if arnoldi.exhausted else float(abs(modes(late) - earlier(late)).max())
        if change < tolerance and arnoldi.steps >= 8:
            break
    return modes, change if math.isfinite(change) else math.inf


def spectral_gap(linear_map: LinearMap, moment: Lindbladian) -> float:
    """−ln |λ₁| / period, for the next-to-leading eigenvalue λ₁ of the neutral sector."""
    space = superspace(linear_map.setting.flavours)
    neutral = (0,) * linear_map.setting.flavours
    room = linear_map.spare_vectors([neutral], RITZ_STEPS + 6) - 6
    sector = linear_map.sector(neutral, space.generator(moment))
    arnoldi = Arnoldi(sector.space, sector.noise(), min(room, _MOST_VECTORS))
    gap = math.inf
    while arnoldi.can_grow:
        arnoldi.extend(sector.advance(arnoldi.newest, np.array([sector.period]), sector.probe)[0])
        progress.tick("Spectral gap", arnoldi.steps)
        factors, vectors = la.eig(arnoldi.hessenberg[:-1])
        others = np.argsort(abs(factors - 1))[1:]
        if len(others):
            k = others[abs(factors[others]).argmax()]
            gap = -math.log(abs(factors[k]) + 1e-300) / sector.period
            residual = abs(arnoldi.hessenberg[-1, -1] * vectors[-1, k])
            if residual < 1e-3 * abs(gap) * sector.period * abs(factors[k]):
                break
    return gap
