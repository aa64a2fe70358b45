"""Lowering the cut step by step."""

import functools
import math
from collections.abc import Generator, Sequence

import attrs

from ...baths.kernel import Kernel
from ...core.errors import MemoryLimitError
from ..maps import Map, Maps, Truncation, Verdict
from ..problem import Problem
from ..scales import Window, window
from .basis import Basis
from .map import BalancedMap
from .modes import NO_MODES, BalancedKernel

_RATIO = math.sqrt(10)  # between successive cuts
_COARSEST_CUT, _FINEST_CUT = 0.02, 1e-24
_LEAST_VECTORS = 24
_SMALL = 3000  # amplitudes
_ABSORPTIONS = 0.7, 2.1, 6.3, 18.9  # in units of the window's width; the first is most accurate


@attrs.frozen
class Misfit:
    """At this `cut`, the error from the baths' fit was `excess` times its share of `tol`."""

    cut: float
    excess: float


class Ladder:
    """One model's maps at falling cuts."""

    def __init__(
        self, kernels: Sequence[Kernel | None], problem: Problem, can_refit: bool = False
    ) -> None:
        self.kernels, self.problem, self._can_refit = kernels, problem, can_refit
        forgetting = window(problem.moments, kernels)
        # This factor gave the least error for a given size on five unlike baths.
        self.window = Window(forgetting.center, 1.5 * forgetting.width)
        self._level = 0  # in _ABSORPTIONS
        distinct = {id(kernel): kernel for kernel in kernels if kernel is not None}
        # Rounding differs between machines, and all ranks must agree on the basis.
        balanced = problem.team.on_first(
            lambda: [BalancedKernel.of(k, self.window) for k in distinct.values()]
        )
        self.balanced = dict(zip(distinct, balanced, strict=True))
        self._basis = functools.lru_cache(maxsize=1)(self._basis_at)

    def _basis_at(self, cut: float) -> Basis:
        modes = {key: kernel.modes(cut) for key, kernel in self.balanced.items()}
        each = [
            modes.get(id(kernel), NO_MODES) if self.problem.group_of(a)[0] == a else NO_MODES
            for a, kernel in enumerate(self.kernels)
        ]
        return Basis(each, self.problem.shared, self.problem.lattice, cut)

    def _map(self, cut: float, truncation: Truncation) -> BalancedMap:
        absorption = _ABSORPTIONS[self._level] * self.window.width
        return BalancedMap(
            self.problem, self.kernels, truncation, self._basis(cut), self.window, absorption
        )

    def _run(self, cut: float, truncation: Truncation) -> Generator[Map, Verdict, Verdict]:
        """Growth is met by a stronger absorbing edge, which biases and slows a run.

        So the next run keeps it only if finding it again would cost much.
        """
        first = self._level
        for self._level in range(first, len(_ABSORPTIONS)):
            verdict = yield self._map(cut, truncation)
            if not verdict.failed:
                break
        if verdict.failed or self._is_small(cut):
            self._level = first if verdict.failed else 0
        return verdict

    def amplitudes(self, cut: float) -> float:
        return self._basis(cut).amplitudes((0,) * self.problem.flavours)

    def _is_small(self, cut: float) -> bool:
        return self.amplitudes(cut) <= _SMALL

    def once(self, cut: float) -> Maps:
        yield from self._run(cut, Truncation(None))

    def climb(self, first_cut: float | None) -> Generator[Map, Verdict, Misfit | None]:
        """An impurity that relaxes slowly magnifies the fit's error, and ends the climb early."""
        if not any(len(kernel.sigma) for kernel in self.balanced.values()):
            self.problem = attrs.evolve(self.problem, tol=min(self.problem.tol, 1e-8))
            yield self._map(1e-8, Truncation(0.0))
            return None
        cut, failures = self._first_cut(first_cut), 0
        while cut >= _FINEST_CUT and failures < 9:
            self.problem.experience.last_cut = cut
            verdict = yield from self._run(cut, Truncation(cut, can_refit=self._can_refit))
            if verdict.failed:
                failures += 1 if self._is_small(cut) else 3  # small runs fail easily
            elif self._can_refit and (excess := verdict.fit / (self.problem.tol / 4)) > 1:
                return Misfit(cut, excess)
            cut = self._next_cut(cut)
        return None

    def _first_cut(self, cut: float | None) -> float:
        if cut is None:
            self.problem.experience.is_trial = False
            # Small runs cost next to nothing, show trouble early, and give the next a start.
            cut = min(3 * self.problem.tol, 0.03)
            while cut < _COARSEST_CUT and not self._is_small(cut):
                cut *= _RATIO
        # It takes three runs to say anything about the error, so refuse now if those cannot fit.
        while True:
            try:
                third = self._map(cut / _RATIO**2, Truncation(None))
                third.spare_vectors([(0,) * self.problem.flavours], _LEAST_VECTORS)
                return cut
            except MemoryLimitError:
                if cut >= _COARSEST_CUT:
                    raise
                cut *= _RATIO

    def _next_cut(self, cut: float) -> float:
        """Two runs with nearly the same states would agree for no good reason."""
        before = self.amplitudes(cut)
        for _ in range(2):
            cut /= _RATIO
            if self.amplitudes(cut) > 1.5 * before:
                return cut
        return cut / _RATIO
