"""The balanced builder, its influence, and the refinement of the cut."""

from collections.abc import Sequence
from typing import Any

import attrs

from ... import checks
from ...baths.base import Bath
from ...baths.kernel import fit_kernel
from ...checks import by
from ...parallel import blas_threads
from ...storage import TRANSIENT, describe
from ..base import Baths, Influence, InfluenceBuilder, Measure, R, Refinement, require_bath
from ..maps import Setting
from .ladder import Ladder

_FINEST_FIT = 1e-10


@attrs.frozen
class BalancedBuilder(InfluenceBuilder):
    """Auxiliary fermionic modes in continuous time, truncated jointly over all flavours.

    An occupation of the modes is kept if its weight is at least `cut`. With no `cut`, a solver
    lowers it until its `tol` is met.
    """

    cut: float | None = attrs.field(default=None, validator=by(checks.optional(checks.fraction)))
    _fit_tolerance: float | None = attrs.field(
        default=None, init=False, repr=False, metadata=TRANSIENT
    )

    def build(self, bath: Bath) -> "BalancedInfluence":
        tolerance = self._fit_tolerance or (max(self.cut / 30, 1e-9) if self.cut else 1e-8)
        with blas_threads(1):
            return BalancedInfluence(
                fit_kernel(require_bath(bath), min(tolerance, 1e-5)), describe(bath), self.cut
            )

    def _first_choice(self, tol: float) -> "BalancedBuilder":
        if self.cut is not None:
            return self
        builder = attrs.evolve(self)
        object.__setattr__(builder, "_fit_tolerance", max(tol / 1000, _FINEST_FIT))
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
            ladder = Ladder(kernels, attrs.evolve(setting, tol=min(30 * min(cuts), 1e-2)))
            yield ladder.run(min(cuts), measure), None
        else:
            yield from Ladder(kernels, setting).climb(measure)
