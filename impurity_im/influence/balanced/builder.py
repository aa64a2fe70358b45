"""The balanced builder, its influence, and the refinement of the cut."""

import math
from collections.abc import Sequence
from typing import Any

import attrs

from ... import checks
from ...baths.base import Bath
from ...baths.kernel import fit_kernel
from ...checks import by
from ...errors import ConvergenceError, Unstable
from ...parallel import blas_threads
from ...storage import describe
from ..base import Baths, Influence, InfluenceBuilder, Measure, R, Refinement, require_bath
from ..maps import Setting
from ..scales import Window, window
from .map import NO_MODES, BalancedMap
from .modes import BalancedKernel, P

_RATIO = math.sqrt(10)  # between successive cuts
_FINEST_CUT = 1e-16


@attrs.frozen
class BalancedBuilder(InfluenceBuilder):
    """Auxiliary fermionic modes in continuous time, truncated jointly over all flavours.

    An occupation of the modes is kept if its weight is at least `cut`. With no `cut`, a solver
    lowers it until its `tol` is met.
    """

    cut: float | None = attrs.field(default=None, converter=by(checks.optional(checks.fraction)))
    _fit_tolerance: float | None = attrs.field(default=None, init=False, repr=False, metadata={"transient": True})

    def build(self, bath: Bath) -> "BalancedInfluence":
        tolerance = self._fit_tolerance or (max(self.cut / 10, 1e-9) if self.cut else 1e-7)
        with blas_threads(1):
            return BalancedInfluence(fit_kernel(require_bath(bath), min(tolerance, 1e-4)), describe(bath), self.cut)

    def _refine(self, baths: Baths, setting: Setting, measure: Measure[R]) -> Refinement[R]:
        builder = self
        if self.cut is None:
            builder = attrs.evolve(self)
            object.__setattr__(builder, "_fit_tolerance", max(setting.tol / 300, 1e-10))
        return InfluenceBuilder._refine(builder, baths, setting, measure)


@attrs.frozen(eq=False, repr=False)
class BalancedInfluence(Influence):
    """Keeps the bath's whole kernel, so that it can be balanced anew for any channel."""

    _kind = "balanced-influence"
    cut: float | None

    def __repr__(self) -> str:
        return f"BalancedInfluence(poles={len(self._kernel.poles)}, cut={self.cut})"

    def _builder(self) -> InfluenceBuilder:
        return BalancedBuilder(self.cut)

    @classmethod
    def _refine(cls, influences: Sequence[Any], setting: Setting, measure: Measure[R]) -> Refinement[R]:
        ladder = _Ladder([None if x is None else x._kernel for x in influences], setting)
        if cuts := [x.cut for x in influences if x is not None and x.cut is not None]:
            yield ladder.run(min(cuts), measure), None
        else:
            yield from ladder.climb(measure)


class _Ladder:
    """Runs one model at falling cuts."""

    def __init__(self, kernels: Sequence[Any], setting: Setting) -> None:
        self.kernels, self.setting = kernels, setting
        forgetting = window(setting.moments, kernels)
        self.window = Window(forgetting.center, P("W", 2) * forgetting.width)
        self.absorption = P("ABS", 0.5) * self.window.width
        distinct = {id(kernel): kernel for kernel in kernels if kernel is not None}
        # Rounding differs between machines, and all ranks must agree on the basis.
        balanced = setting.team.on_first(lambda: [BalancedKernel.of(k, self.window) for k in distinct.values()])
        self.balanced = dict(zip(distinct, balanced, strict=True))

    def map(self, cut: float) -> BalancedMap:
        modes = {key: kernel.modes(cut) for key, kernel in self.balanced.items()}
        each = [modes.get(id(kernel), NO_MODES) for kernel in self.kernels]
        return BalancedMap(self.setting, self.kernels, each, self.window, cut, self.absorption)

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
            yield measure(self.map(min(self.setting.tol, 1e-8))), 0.0
            return
        cut = self.setting.first_cut or min(P("FIRST", 10) * self.setting.tol, 0.1 / _RATIO)
        recent: list[R] = []
        failures = 0
        while cut >= _FINEST_CUT:
            try:
                recent = [self.run(cut, measure), *recent[:2]]
            except Unstable as error:
                if (failures := failures + 1) == 3:
                    raise ConvergenceError(str(error)) from error
            else:
                yield recent[0], _estimate(recent)
            cut /= _RATIO


def _estimate(recent: Sequence[Any]) -> float:
    if len(recent) < 3:
        return math.inf
    best, before, earlier = recent
    return max(best._distance(before), 0.3 * best._distance(earlier))
