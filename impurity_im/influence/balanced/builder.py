"""The balanced builder, its influence, and the refinement of the cut."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import attrs

from ... import checks
from ...baths.base import Bath
from ...baths.kernel import fit_kernel
from ...checks import by
from ...errors import ConvergenceError, MemoryLimitError, Unstable
from ...parallel import blas_threads
from ...storage import describe
from ..base import Baths, Influence, InfluenceBuilder, Measure, R, Refinement, require_bath
from ..maps import Setting
from ..scales import Window, window
from .map import NO_MODES, BalancedMap
from .modes import BalancedKernel

_RATIO = math.sqrt(10)  # between successive cuts
_FINEST_CUT = 1e-24
_FINEST_FIT = 1e-10
_LEAST_VECTORS = 24
_SMALL = 3000  # amplitudes


@attrs.frozen
class BalancedBuilder(InfluenceBuilder):
    """Auxiliary fermionic modes in continuous time, truncated jointly over all flavours.

    An occupation of the modes is kept if its weight is at least `cut`. With no `cut`, a solver
    lowers it until its `tol` is met.
    """

    cut: float | None = attrs.field(default=None, validator=by(checks.optional(checks.fraction)))
    _fit_tolerance: float | None = attrs.field(
        default=None, init=False, repr=False, metadata={"transient": True}
    )

    def build(self, bath: Bath) -> "BalancedInfluence":
        tolerance = self._fit_tolerance or (max(self.cut / 10, 1e-9) if self.cut else 1e-7)
        with blas_threads(1):
            return BalancedInfluence(
                fit_kernel(require_bath(bath), min(tolerance, 1e-4)), describe(bath), self.cut
            )

    def _first_choice(self, tol: float) -> "BalancedBuilder":
        if self.cut is not None:
            return self
        builder = attrs.evolve(self)
        object.__setattr__(builder, "_fit_tolerance", max(tol / 300, _FINEST_FIT))
        return builder

    def _refine(self, baths: Baths, setting: Setting, measure: Measure[R]) -> Refinement[R]:
        if all(source is None for source in baths.sources):
            yield from BalancedInfluence._refine(baths.sources, setting, measure)
            return
        if self.cut is not None:
            sources = [
                attrs.evolve(x, cut=self.cut) if isinstance(x, BalancedInfluence) else x
                for x in baths.sources
            ]
            baths = attrs.evolve(baths, sources=sources)
        if self.cut is not None or not any(isinstance(source, Bath) for source in baths.sources):
            yield from InfluenceBuilder._refine(self, baths, setting, measure)
            return
        # An impurity that relaxes slowly magnifies the fit's error, and then needs a closer fit.
        tolerance = setting.tol
        while True:
            builder = self._first_choice(tolerance)
            for result, error in InfluenceBuilder._refine(builder, baths, setting, measure):
                excess = result._fit_error / (setting.tol / 4)
                asked = builder._fit_tolerance or _FINEST_FIT
                if excess > 1 and asked > _FINEST_FIT and result.settings["fit_error"] <= asked:
                    tolerance /= 10 * excess
                    setting = attrs.evolve(setting, first_cut=result.settings["cut"])
                    break
                yield result, error
            else:
                return


@attrs.frozen(eq=False, repr=False)
class BalancedInfluence(Influence):
    """Keeps the bath's whole kernel, so that it can be balanced anew for any channel."""

    _kind = "balanced-influence"
    cut: float | None

    def __repr__(self) -> str:
        return f"BalancedInfluence(poles={len(self._kernel.poles)}, cut={self.cut})"

    def _builder(self) -> InfluenceBuilder:
        return BalancedBuilder(self.cut)

    def _used_by(self, builder: InfluenceBuilder) -> InfluenceBuilder:
        has_cut = isinstance(builder, BalancedBuilder) and builder.cut is not None
        return builder if has_cut else Influence._used_by(self, builder)

    @classmethod
    def _refine(
        cls, influences: Sequence[Any], setting: Setting, measure: Measure[R]
    ) -> Refinement[R]:
        kernels = [None if x is None else x._kernel for x in influences]
        if cuts := [x.cut for x in influences if x is not None and x.cut is not None]:
            # Everything else is then measured to about the error of this cut.
            yield (
                _Ladder(kernels, attrs.evolve(setting, tol=min(30 * min(cuts), 1e-2))).run(
                    min(cuts), measure
                ),
                None,
            )
        else:
            yield from _Ladder(kernels, setting).climb(measure)


class _Ladder:
    """Runs one model at falling cuts."""

    def __init__(self, kernels: Sequence[Any], setting: Setting) -> None:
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
        tol, neutral = self.setting.tol, (0,) * self.setting.flavours
        cut = self.setting.first_cut or min(3 * tol, 0.03)
        # Small runs cost next to nothing, show trouble early, and give the next a start.
        while (
            not self.setting.first_cut and cut < 0.02 and self.map(cut).amplitudes(neutral) > _SMALL
        ):
            cut *= _RATIO
        # It takes three runs to say anything about the error, so refuse now if those cannot fit.
        while True:
            try:
                self.map(cut / _RATIO**2).spare_vectors([neutral], _LEAST_VECTORS)
                break
            except MemoryLimitError:
                if cut >= 0.02:
                    raise
                cut *= _RATIO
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
