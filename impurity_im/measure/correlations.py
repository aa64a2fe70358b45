"""Correlation functions in the steady state, sampled in time and fitted by exponentials.

G^R_ab(t) = −i ⟨1| l_a e^{Lt} Q₊_b |ρ⟩. The left vector ⟨1| l_a is the one that evolves, so a single
evolution gives a whole row of G^R, of G^<, and of the F from which Σ follows.

See docs/theory/measurements.md, Eq. (2).
"""

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import scipy.sparse as sp

from ..channels.superspace import superspace
from ..core.checks import Array
from ..core.errors import Unstable
from ..influence.maps import LinearMap, Probe, Sector
from ..influence.scales import Window, window
from ..numerics.exponentials import ExponentialSum, fit_exponentials
from ..numerics.krylov import Vector
from ..runtime import progress

RETARDED, LESSER, FORCE = range(3)
_GROWTH = 1.3  # of the time span, between two fits
_ROUNDED_SHARE = 0.25  # of the tolerance
_LONG, _LONGEST = 150.0, 3000.0  # in units of the time in which the impurity forgets


@attrs.frozen(eq=False)
class Row:
    """Row a of (G^R, G^<, F), with amplitudes of shape (poles, 3, flavours).

    F = G (h + Σ), where h is the one-body Hamiltonian. `tail` is the error of extrapolating past
    `horizon`.
    """

    functions: ExponentialSum
    horizon: float
    tail: float


def correlation_row(
    linear_map: LinearMap,
    generator: sp.sparray,
    steady: Sector,
    state: Vector,
    flavour: int,
    horizon: float,
) -> Row:
    problem = linear_map.problem
    space = superspace(problem.flavours)
    unit = np.eye(problem.flavours, dtype=int)
    charge = problem.lattice.label(unit[flavour])
    partners = [b for b in range(problem.flavours) if problem.lattice.label(unit[b]) == charge]
    sector = linear_map.sector(charge, generator)
    scale = window(problem.moments, linear_map.kernels)
    sources = sector.space.xp.empty((3 * len(partners), len(sector.covector(space.trace))), complex)
    for k, b in enumerate(partners):
        l, r = space.mode(b, bra=False), space.mode(b, bra=True)
        insert = l.T + r
        # The window's centre comes off F, which makes the fit independent of the zero of energy.
        force = (
            1j * (generator @ insert - insert @ generator) - scale.center * insert
        ) / scale.width
        for kind, operator in enumerate((-1j * insert, 1j * r, -1j * force)):
            sources[kind * len(partners) + k] = sector.apply(operator, state, steady)
    left = sector.covector(space.trace @ space.mode(flavour, bra=False))
    edges = [mu for k in linear_map.kernels if k is not None for mu in k.mu[k.beta > 0]]
    fit, horizon, tail = follow(
        sector, left, Probe(sources), scale, edges, linear_map, horizon, f"row {flavour}"
    )
    amplitudes = np.zeros((len(fit.poles), 3, problem.flavours), complex)
    amplitudes[:, :, partners] = fit.amplitudes.reshape(len(fit.poles), 3, -1)
    amplitudes[:, FORCE] = (
        scale.width * amplitudes[:, FORCE] + scale.center * amplitudes[:, RETARDED]
    )
    return Row(ExponentialSum(fit.poles, amplitudes), horizon, tail)


def follow(
    sector: Sector,
    vector: Vector,
    probe: Probe,
    scale: Window,
    edges: Sequence[float],
    linear_map: LinearMap,
    horizon: float,
    stage: str,
) -> tuple[ExponentialSum, float, float]:
    """Go on in time until a longer record no longer changes the fit, at any later time.

    A rough sector serves for as long as its rounding, rate × t × |f(t)|, is far below the accuracy.
    """
    width, rough, rounded = scale.width, sector.rough(), 0.0
    step, tolerance = sector.sample_step, linear_map.accuracy * 0.2
    count = max(math.ceil(max(min(horizon / _GROWTH, _LONG / width), 12 / width) / step), 24)
    checkpoint = linear_map.problem.checkpoint

    def advance(start: Vector, times: Array, elapsed: float) -> tuple[Vector, Array]:
        nonlocal rough, rounded
        end, values = rough.advance(start, times, probe, transposed=True)
        sizes = abs(values).reshape(len(times), -1).max(axis=1)
        added = rough.rounding * float(((elapsed + times) * sizes).max())
        if added > _ROUNDED_SHARE * tolerance:
            rough = sector
            return sector.advance(start, times, probe, transposed=True)
        rounded = max(rounded, added)
        return end, values

    if stored := checkpoint.recall(stage):
        vector = sector.space.xp.asarray(stored["vector"])
        samples = stored["samples"]
        step = stored["step"]
    else:
        vector, samples = advance(vector, step * np.arange(count + 1), 0.0)

    def snapshot() -> dict[str, Any]:
        return {"vector": sector.space.to_host(vector), "samples": samples, "step": step}

    fit = fit_exponentials(samples, step, tolerance / 30, scale.center)[0]
    tails = [math.inf] * 3
    while True:
        checkpoint.keep(stage, snapshot)
        linear_map.problem.deadline.check()
        more = step * np.arange(1, math.ceil((_GROWTH - 1) * len(samples)) + 1)
        vector, new = advance(vector, more, step * (len(samples) - 1))
        samples, horizon = np.concatenate([samples, new]), step * (len(samples) + len(new) - 1)
        progress.tick("following it in time, t =", horizon)
        if not abs(new).max() < 1.5 * abs(samples[0]).max() + 1:
            raise Unstable(f"The Green's function has grown without bound by t = {horizon:g}.")
        earlier = fit
        fit, misfit = fit_exponentials(samples, step, tolerance / 30, scale.center)
        times = np.geomspace(horizon / 2, 1e4 * horizon, 600)
        tail = max(misfit, float(abs(fit(times) - earlier(times)).max()))
        # A small slow tail adds up at a Fermi edge, where users look closest.
        z = np.array(edges) + 0.1j / horizon
        drift = float(abs(fit.transform(z) - earlier.transform(z)).max(initial=0)) * linear_map.rate
        tails.append(max(tail, drift / 5))
        hopeless = horizon * width > _LONGEST or (
            horizon * width > _LONG and tails[-1] > min(tails[-4:-1]) > 30 * tolerance
        )
        if tails[-1] <= tolerance or hopeless:
            return fit, horizon, tail + rounded
