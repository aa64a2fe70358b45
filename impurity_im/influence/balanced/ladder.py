"""Lowering the cut step by step."""

import functools
import math
from collections.abc import Sequence

import attrs

from ...baths.kernel import Kernel
from ...errors import ConvergenceError, MemoryLimitError, Unstable
from ..base import Measure, R, Refinement
from ..maps import Setting
from ..scales import Window, window
from .estimate import RUNS_KEPT, truncation_error
from .map import BalancedMap
from .modes import NO_MODES, BalancedKernel

_RATIO = math.sqrt(10)  # between successive cuts
_COARSEST_CUT, _FINEST_CUT = 0.02, 1e-24
_LEAST_VECTORS = 24
_SMALL = 3000  # amplitudes
_ABSORPTIONS = 0.7, 2.1, 6.3, 18.9  # in units of the window's width; the first is most accurate


class Ladder:
    """Runs one model at falling cuts."""

    def __init__(self, kernels: Sequence[Kernel | None], setting: Setting) -> None:
        self.kernels, self.setting = kernels, setting
        forgetting = window(setting.moments, kernels)
        # This factor gave the least error for a given size on five unlike baths.
        self.window = Window(forgetting.center, 1.5 * forgetting.width)
        self._level = 0  # in _ABSORPTIONS
        distinct = {id(kernel): kernel for kernel in kernels if kernel is not None}
        # Rounding differs between machines, and all ranks must agree on the basis.
        balanced = setting.team.on_first(
            lambda: [BalancedKernel.of(k, self.window) for k in distinct.values()]
        )
        self.balanced = dict(zip(distinct, balanced, strict=True))
        self._maps = functools.lru_cache(maxsize=1)(self._map)

    def map(self, cut: float) -> BalancedMap:
        return self._maps(cut, _ABSORPTIONS[self._level] * self.window.width)

    def _map(self, cut: float, absorption: float) -> BalancedMap:
        modes = {key: kernel.modes(cut) for key, kernel in self.balanced.items()}
        each = [modes.get(id(kernel), NO_MODES) for kernel in self.kernels]
        return BalancedMap(self.setting, self.kernels, each, self.window, cut, absorption)

    def run(self, cut: float, measure: Measure[R]) -> R:
        """Growth is met by a stronger absorbing edge, which biases and slows a run.

        So the next run keeps it only if finding it again would cost much.
        """
        first = self._level
        for level in range(first, len(_ABSORPTIONS)):
            self._level = level
            try:
                result = measure(self.map(cut))
            except Unstable as error:
                failure = str(error)
            else:
                self._level = 0 if self._is_small(cut) else level
                return result
        self._level = first
        raise Unstable(failure)

    def _is_small(self, cut: float) -> bool:
        return self.map(cut).amplitudes((0,) * self.setting.flavours) <= _SMALL

    def climb(self, measure: Measure[R]) -> Refinement[R]:
        """Each run in turn, with its error as the runs before it suggest."""
        if not any(len(kernel.sigma) for kernel in self.balanced.values()):
            self.setting = attrs.evolve(self.setting, tol=min(self.setting.tol, 1e-8))
            yield measure(self.map(1e-8)), 0.0
            return
        cut = self._first_cut()
        recent: list[R] = []
        failures = 0
        while cut >= _FINEST_CUT:
            try:
                recent = [self.run(cut, measure), *recent][:RUNS_KEPT]
            except Unstable as error:
                failures += 1 if self._is_small(cut) else 3  # small runs fail easily
                if failures >= 9:
                    raise ConvergenceError(str(error)) from error
            else:
                yield recent[0], truncation_error(recent, self.map(cut).weakest_rate)
            cut = self._next_cut(cut)

    def _first_cut(self) -> float:
        neutral, cut = (0,) * self.setting.flavours, self.setting.first_cut
        if cut is None:
            # Small runs cost next to nothing, show trouble early, and give the next a start.
            cut = min(3 * self.setting.tol, 0.03)
            while cut < _COARSEST_CUT and not self._is_small(cut):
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
