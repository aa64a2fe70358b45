"""Lowering the cut step by step, and estimating the error that is left."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import attrs

from ...baths.kernel import Kernel
from ...errors import ConvergenceError, MemoryLimitError, Unstable
from ..base import Measure, R, Refinement
from ..maps import Setting
from ..scales import Window, window
from .map import BalancedMap
from .modes import NO_MODES, BalancedKernel

_RATIO = math.sqrt(10)  # between successive cuts
_COARSEST_CUT, _FINEST_CUT = 0.02, 1e-24
_LEAST_VECTORS = 24
_SMALL = 3000  # amplitudes


class Ladder:
    """Runs one model at falling cuts."""

    def __init__(self, kernels: Sequence[Kernel | None], setting: Setting) -> None:
        self.kernels, self.setting = kernels, setting
        forgetting = window(setting.moments, kernels)
        # These factors gave the least error for a given size on five unlike baths.
        self.window = Window(forgetting.center, 1.5 * forgetting.width)
        self.absorption = 0.7 * self.window.width
        distinct = {id(kernel): kernel for kernel in kernels if kernel is not None}
        # Rounding differs between machines, and all ranks must agree on the basis.
        balanced = setting.team.on_first(
            lambda: [BalancedKernel.of(k, self.window) for k in distinct.values()]
        )
        self.balanced = dict(zip(distinct, balanced, strict=True))
        self._maps = functools.lru_cache(maxsize=1)(self._map)

    def map(self, cut: float) -> BalancedMap:
        return self._maps(cut, self.absorption)

    def _map(self, cut: float, absorption: float) -> BalancedMap:
        modes = {key: kernel.modes(cut) for key, kernel in self.balanced.items()}
        each = [modes.get(id(kernel), NO_MODES) for kernel in self.kernels]
        return BalancedMap(self.setting, self.kernels, each, self.window, cut, absorption)

    def run(self, cut: float, measure: Measure[R]) -> R:
        """Growth is met by a stronger absorbing edge, twice at most."""
        absorption = self.absorption
        for _ in range(2):
            try:
                return measure(self.map(cut))
            except Unstable:
                self.absorption *= 3
        try:
            return measure(self.map(cut))
        except Unstable:
            self.absorption = absorption
            raise

    def climb(self, measure: Measure[R]) -> Refinement[R]:
        """The error oscillates as the cut falls, so it is estimated from the last three runs."""
        if not any(len(kernel.sigma) for kernel in self.balanced.values()):
            self.setting = attrs.evolve(self.setting, tol=min(self.setting.tol, 1e-8))
            yield measure(self.map(1e-8)), 0.0
            return
        cut = self._first_cut()
        recent: list[R] = []
        failures = 0
        while cut >= _FINEST_CUT:
            try:
                recent = [self.run(cut, measure), *recent[:2]]
            except Unstable as error:
                if (failures := failures + 1) == 3:
                    raise ConvergenceError(str(error)) from error
            else:
                yield recent[0], max(_estimate(recent), cut)
            cut = self._next_cut(cut)

    def _first_cut(self) -> float:
        neutral, cut = (0,) * self.setting.flavours, self.setting.first_cut
        if cut is None:
            # Small runs cost next to nothing, show trouble early, and give the next a start.
            cut = min(3 * self.setting.tol, 0.03)
            while cut < _COARSEST_CUT and self.map(cut).amplitudes(neutral) > _SMALL:
                cut *= _RATIO
        # It takes three runs to say anything about the error, so refuse now if those cannot fit.
        while True:
            try:
                self.map(cut / _RATIO**2).spare_vectors([neutral], _LEAST_VECTORS)
                return cut
            except MemoryLimitError:
                if cut >= _COARSEST_CUT:
                    raise
                cut *= _RATIO

    def _next_cut(self, cut: float) -> float:
        """Two runs with nearly the same states would agree for no good reason."""
        neutral = (0,) * self.setting.flavours
        before = self.map(cut).amplitudes(neutral)
        for _ in range(2):
            cut /= _RATIO
            if self.map(cut).amplitudes(neutral) > 1.5 * before:
                return cut
        return cut / _RATIO


def _estimate(recent: Sequence[Any]) -> float:
    if len(recent) < 3:
        return math.inf
    best, before, earlier = recent
    return max(best._distance(before), 0.3 * best._distance(earlier))
