"""The paper's builder: the infinite influence matrix, contracted by iTEBD."""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import attrs
import numpy as np
import scipy.linalg as la

from ... import checks, memory, progress
from ...baths.base import Bath
from ...baths.kernel import Kernel, fit_kernel
from ...baths.models import DiscreteBath
from ...checks import Array, by
from ...errors import InputError
from ...parallel import blas_threads, current_threads
from ...storage import describe
from ..base import Baths, InfluenceBuilder, Measure, R, Refinement, require_bath
from ..maps import Setting
from ..scales import window
from .influence import MIXED, TRACE, Chain, MPSInfluence
from .network import Cell
from .pairing import step_tensor, uniform_pairing
from .refinement import refine

_FIT_TOLERANCE = 1e-8
# The errors of thousands of layers add up, while only the last few set the bond dimension.
# So the others, which are cheap, discard this share of svd_tol.
_EARLY_SHARE, _LAST_LAYERS = 0.3, 3


@attrs.frozen
class ITEBDBuilder(InfluenceBuilder):
    """A uniform MPS for time steps of `dt`, with second-order Trotter errors.

    `svd_tol` is the weight, the sum of squared singular values, that a layer may discard. It
    also sets the memory time. `max_bond` caps the bond dimension. With neither, a solver refines
    `svd_tol`, and `dt` if that is not given, until its `tol` is met.
    """

    dt: float | None = attrs.field(default=None, validator=by(checks.optional(checks.positive)))
    svd_tol: float | None = attrs.field(
        default=None, validator=by(checks.optional(checks.fraction))
    )
    max_bond: int | None = attrs.field(default=None, validator=by(checks.optional(checks.count)))

    def build(self, bath: Bath) -> MPSInfluence:
        threads = current_threads()
        with blas_threads(1), ThreadPoolExecutor(threads) as pool:
            kernel = _continuum_kernel(bath)
            dt = self.dt or _natural_step(kernel)
            # At this weight the truncation's error is near 1e-3, whatever the step.
            natural = float(np.clip(2e-8 * (kernel.rate * dt) ** 2, 1e-18, 1e-8))
            svd_tol = self.svd_tol or natural / (100 if self.max_bond else 1)
            G = uniform_pairing(kernel, dt, _EARLY_SHARE * svd_tol)
            chain = _contract(G, kernel.center * dt, svd_tol, self.max_bond, pool.map)
        progress.note(f"iTEBD: {len(G)} layers, bond dimension {len(chain.charges)}")
        return MPSInfluence(
            kernel, describe(bath), dt, None, svd_tol, self.max_bond, len(chain.charges), chain
        )

    def _first_choice(self, tol: float) -> InfluenceBuilder | None:
        return self if self.dt and (self.svd_tol or self.max_bond) else None

    def _refine(self, baths: Baths, setting: Setting, measure: Measure[R]) -> Refinement[R]:
        if self._first_choice(setting.tol):
            return InfluenceBuilder._refine(self, baths, setting, measure)
        fits = {id(x): _continuum_kernel(x, 1e-3) for x in baths.sources if isinstance(x, Bath)}
        kernels = [fits.get(id(source)) for source in baths.sources]
        rate = max(kernel.rate for kernel in fits.values()) or 1.0
        width = window(setting.moments, kernels).width
        steps = [
            math.sqrt(8 * setting.tol / (rate * width)),
            *(4 * _natural_step(k) for k in fits.values()),
        ]
        dt = self.dt or min(steps)
        if self.svd_tol or self.max_bond:
            return attrs.evolve(self, dt=dt)._refine(baths, setting, measure)
        svd_tol = min(setting.tol * rate * dt, 1e-4) ** 2

        def builder_at(dt: float, svd_tol: float) -> ITEBDBuilder:
            return attrs.evolve(self, dt=dt, svd_tol=svd_tol)

        return refine(builder_at, dt, svd_tol, self.dt is None, baths, setting, measure)


def _continuum_kernel(bath: Bath, tolerance: float = _FIT_TOLERANCE) -> Kernel:
    if any(isinstance(lead, DiscreteBath) for lead in require_bath(bath).leads):
        raise InputError(
            "iTEBD cannot take a DiscreteBath: isolated levels never forget, so the memory has "
            "no end. Use FiniteMPSBuilder or BalancedBuilder."
        )
    return fit_kernel(bath, tolerance)


def _natural_step(kernel: Kernel) -> float:
    """A step that resolves the bath's coupling and its bandwidth."""
    if not kernel.rate:
        return 0.1
    coupling = math.sqrt(abs(kernel.residues.sum()))
    return 0.05 / max(coupling, kernel.rate, coupling**2 / kernel.rate / 4)


def _contract(
    G: Array, turn: float, svd_tol: float, max_bond: int | None, run: Callable[..., Iterable[Any]]
) -> Chain:
    """The network's layers from the longest memory down to none, and then its boundaries."""
    cell, limit = Cell.vacuum(), memory.current_limit()
    for k in range(len(G) - 1, 0, -1):
        bond = len(cell.values)
        memory.require(
            2500 * bond**2,
            limit,
            f"iTEBD at bond dimension {bond}",
            "Raise svd_tol, tol or max_memory.",
        )
        tolerance = svd_tol * min(max(_LAST_LAYERS / k, _EARLY_SHARE), 1)
        cell = cell.after_layer(G[k], tolerance, max_bond, run if bond > 40 else map)
        progress.tick("iTEBD layers", len(G) - k, len(G) - 1)
    physical = cell.physical_charges
    order = np.argsort(physical, kind="stable")
    charges = physical[order]
    tensor = step_tensor(cell.merged()[order][:, :, order], G[0])

    neutral = tensor[charges == 0][:, :, charges == 0]
    value, end = _leading(np.einsum("o,loki,i->kl", TRACE, neutral, MIXED))
    # An impurity held empty drains the bath at a rate of order δt, and one held full fills it.
    # A past that is the mean of the two leaves the bath thermal up to order δt².
    _, start = _leading(neutral[:, 0, :, 0] + neutral[:, 3, :, 3])
    vectors = np.zeros((2, len(charges)), complex)
    vectors[:, charges == 0] = start / (end @ start), end
    tensor /= value
    # Truncation spoils the trace a little. This term of rank one restores it exactly, which
    # makes the steady state a fixed point of the map.
    trace = np.outer(vectors[1], TRACE)
    product = np.outer(vectors[0], MIXED)
    tensor += np.multiply.outer(product, trace - np.tensordot(trace, tensor, 2))
    return Chain.of(charges, [tensor], vectors[0], vectors[1:], turn)


def _leading(matrix: Array) -> tuple[complex, Array]:
    values, vectors = la.eig(matrix)
    k = abs(values).argmax()
    return values[k], vectors[:, k]
