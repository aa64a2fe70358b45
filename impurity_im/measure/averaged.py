"""The Green's functions of a periodic state, averaged over the period.

    Ḡ(τ) = mean over t of ⟨1| l U(t, t − τ) Q |ρ(t − τ)⟩

A few left vectors, from evenly spaced t, go back in time past the stored ρ of one period. See
docs/theory/transport.md, Eq. (5).
"""

import copy
import itertools
import math
from typing import Any, cast

import attrs
import numpy as np
import scipy.sparse as sp

from ..baths.matrices import dagger
from ..channels.drive import Drive
from ..core.checks import Array
from ..influence.maps import LinearMap, Probe, Sector, Stepper
from ..influence.scales import window
from ..numerics.exponentials import ExponentialSum
from ..numerics.faber import RITZ_STEPS
from ..numerics.krylov import Vector
from ..plots.report import Report
from ..runtime.checkpoint import Checkpoint
from .correlations import LESSER, RETARDED, follow
from .results import Result

_FIRST_PHASES, _MOST_PHASES = 4, 32  # values of t in the mean
_ALIASED = 0.2  # of the accuracy, which the mean over half as many may miss


@attrs.frozen(eq=False, repr=False, kw_only=True)
class AveragedSpectrum(Result):
    """`functions` has amplitudes of the shape (poles, [G^R, G^<], flavours, flavours)."""

    stored_as = "averaged-spectrum"
    functions: ExponentialSum

    def spectral(self, omega: Array) -> Array:
        return -np.einsum("wii->wi", self.functions.transform(omega + 0j)[:, RETARDED]).imag / np.pi

    def lesser(self, omega: Array) -> Array:
        half = self.functions.transform(omega + 0j)[:, LESSER]
        return half - dagger(half)

    def summary(self) -> str:
        return f"{len(self.functions.poles)} poles"

    def report(self) -> Report:
        return Report({})


@attrs.define(eq=False)
class _Backwards:
    """It stands in for a sector in `follow`. Left vector j starts at the grid's point `ends[j]`."""

    stepper: Stepper
    space: Any
    grid: Array
    sources: list[Probe]  # at each point of the grid but the last
    ends: Array
    aliasing: float = 0.0
    rounding: float = 0.0

    @property
    def sample_step(self) -> float:
        return float(self.grid[1])

    def rough(self) -> "_Backwards":
        return self

    def advance(
        self, vectors: Vector, times: Array, probe: None, *, transposed: bool
    ) -> tuple[Vector, Array]:
        means, vectors = [], vectors.copy()
        for time in times:
            if time:
                self.ends = (self.ends - 1) % len(self.sources)
                for j, k in enumerate(self.ends.tolist()):
                    vectors[j] = self.stepper.advance(
                        vectors[j], *self.grid[k : k + 2].tolist(), transposed=True
                    )
            each = np.array(
                [
                    self.space.collect(self.sources[k](x))
                    for k, x in zip(self.ends, vectors, strict=True)
                ]
            )
            means.append(each.mean(axis=0))
            # The highest harmonic that these show is more than any that the mean mistakes for 0.
            self.aliasing = max(self.aliasing, abs(each[::2].mean(axis=0) - means[-1]).max())
        return vectors, np.array(means)


def averaged_functions(
    linear_map: LinearMap, steady: Sector, state: Vector, drive: Drive, period: float
) -> tuple[list[ExponentialSum], float, float]:
    """Each row of Ḡ, the time for which they were followed, and their own error."""
    linear_map = copy.copy(linear_map)
    linear_map.problem = attrs.evolve(linear_map.problem, checkpoint=Checkpoint())
    rows, phases, horizon, error = [], _FIRST_PHASES, 0.0, 0.0
    for a in range(linear_map.problem.flavours):
        while True:
            row, horizon, tail, aliasing = _row(
                linear_map, steady, state, drive, period, a, phases, horizon
            )
            if aliasing < _ALIASED * linear_map.accuracy or phases == _MOST_PHASES:
                break
            phases *= 2
        rows.append(row)
        error = max(error, tail + aliasing)
    return rows, horizon, error


def _row(
    linear_map: LinearMap,
    steady: Sector,
    state: Vector,
    drive: Drive,
    period: float,
    flavour: int,
    phases: int,
    horizon: float,
) -> tuple[ExponentialSum, float, float, float]:
    problem, space = linear_map.problem, linear_map.problem.superspace
    labels = [problem.lattice.label(x) for x in np.eye(problem.flavours, dtype=int)]
    partners = [b for b, x in enumerate(labels) if x == labels[flavour]]
    sector = linear_map.sector(labels[flavour], sp.csr_array((space.size,) * 2))
    stepper, forward, xp = sector.stepper(drive), steady.stepper(drive), sector.space.xp
    count = phases * math.ceil(period / stepper.sample_step / phases)
    linear_map.spare_vectors([labels[flavour]], RITZ_STEPS + 2 * (count * len(partners) + phases))
    l, r = ([space.mode(b, bra=x) for b in partners] for x in (False, True))
    operators = [-1j * (x.T + y) for x, y in zip(l, r, strict=True)] + [1j * x for x in r]
    grid, sources = np.linspace(0, period, count + 1), []
    for start, end in itertools.pairwise(grid.tolist()):
        sources.append(Probe(xp.stack([sector.apply(x, state, steady) for x in operators])))
        state = forward.advance(state, start, end)
    left = sector.covector(space.trace @ space.mode(flavour, bra=False))
    walk = _Backwards(stepper, sector.space, grid, sources, np.arange(0, count, count // phases))
    scale, vectors = window(problem.moments, linear_map.kernels), xp.stack([left] * phases)
    fit, horizon, tail = follow(
        cast(Sector, walk), vectors, cast(Probe, None), scale, [], linear_map, horizon, ""
    )
    amplitudes = np.zeros((len(fit.poles), 2, *(problem.flavours,) * 2), complex)
    amplitudes[:, :, flavour, partners] = fit.amplitudes.reshape(len(fit.poles), 2, -1)
    return ExponentialSum(fit.poles, amplitudes), horizon, tail, walk.aliasing
