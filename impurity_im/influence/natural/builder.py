"""The natural builder: selected configuration interaction for an impurity in equilibrium.

The steps, each with its folder, are

1. `orbitals/`: a non-interacting reference for each flavour, and a few modes around it;
2. `determinants/`: Slater determinants in those modes, selected by their second-order energy;
3. `states/`: the ground state, or the Gibbs state by a thermofield purification;
4. `greens/`: G by Lanczos's recurrence, Σ by the improved estimator F/G, and Dyson's equation.

See docs/theory/selected-ci.md. The modes are not natural orbitals, in spite of the name.
"""

import copy
import math
from collections.abc import Sequence
from typing import ClassVar

import attrs

from ...baths.base import Bath
from ...baths.kernel import fit_kernel
from ...core import checks, limits
from ...core.checks import by
from ...core.errors import InputError
from ...core.storage import TRANSIENT, describe
from ...runtime.parallel import blas_threads
from ..builder import Influence, InfluenceBuilder, require_bath
from ..equilibrium import fermi_functions, obstacle, unlike_baths
from ..maps import Maps
from ..problem import Problem, Task
from .diagonalisation import CompleteMap, is_small
from .free import FreeMap, is_free
from .model import Model
from .orbitals.star import Star, stars_of
from .parameters import SCALES
from .schedule import falling_cuts


@attrs.frozen
class NaturalBuilder(InfluenceBuilder):
    """Selected configuration interaction, for equilibrium with up to five orbitals.

    It gives the Gibbs state, its Green's functions and its correlators, at any temperature.

    Args:
        cut: The least second-order energy of a determinant that is kept, in units of the width
            that the bath gives a level. With None, a solver lowers it until its `tol` is met. With
            a number, `error` is None.
    """

    tasks = frozenset({Task.STEADY_STATE, Task.GREENS_FUNCTION, Task.CORRELATOR})
    shares_baths = True
    _cools: ClassVar[bool] = True

    cut: float | None = attrs.field(default=None, validator=by(checks.optional(checks.fraction)))
    _fit_tolerance: float = attrs.field(
        default=SCALES.kernel_tolerance, init=False, repr=False, metadata=TRANSIENT
    )

    def build(self, bath: Bath) -> "NaturalInfluence":
        _refuse(unlike_baths([require_bath(bath)]))
        with blas_threads(1):
            kernel = fit_kernel(bath, self._fit_tolerance)
            star, *others = stars_of(bath, kernel.rate)
        return NaturalInfluence(kernel, describe(bath), self.cut, star, others)

    def _for(self, problem: Problem) -> "NaturalBuilder":
        """A close fit of Δ can cost more than the one run of a loop's trial."""
        builder = copy.copy(self)
        if problem.is_trial:
            tolerance = max(SCALES.trial_fit_share * problem.tol, SCALES.kernel_tolerance)
            object.__setattr__(builder, "_fit_tolerance", tolerance)
        return builder

    def maps(self, problem: Problem) -> Maps:
        _refuse(obstacle(problem.moments[0], problem.baths))
        influences = self._for(problem).influences(problem)
        given = [x for x in influences if x is not None]
        if not all(isinstance(x, NaturalInfluence) for x in given):
            yield from InfluenceBuilder.maps(self, problem)
            return
        beta, mu = fermi_functions(given).pop()
        stars = [
            x and [x.star, *x.others][problem.group_of(a).index(a)]
            for a, x in enumerate(influences)
        ]
        model = Model.of(problem, [x and x.kernel for x in influences], stars, beta, mu)
        if self.cut is None and is_small(model):
            yield CompleteMap(problem, model)
        elif self.cut is None and is_free(model) and Task.CORRELATOR not in problem.tasks:
            yield FreeMap(problem, model)
        else:
            ratio = model.scales(1.0, math.inf).high / model.rate
            what = "The model's energies reach {} times the width that its baths give a level"
            most = limits.STEADY_PHASE if problem.tasks == {Task.STEADY_STATE} else limits.PHASE
            limits.require(ratio, most, what, "Leave out a level that is so far away.")
            yield from falling_cuts(problem, model, self.cut, self._cools)


@attrs.frozen
class GroundStateBuilder(NaturalBuilder):
    """A quick first try for the solver's own choice: it gives up where it would have to cool."""

    _cools: ClassVar[bool] = False


@attrs.frozen(eq=False, repr=False)
class NaturalInfluence(Influence):
    """Keeps the bath as many levels, so that it can be compressed anew for any channel."""

    stored_as = "natural-influence"
    cut: float | None
    star: Star
    others: Sequence[Star] = ()  # of the further flavours that share it

    def __repr__(self) -> str:
        return f"NaturalInfluence(levels={len(self.star.energies)}, cut={self.cut})"

    def builder(self) -> InfluenceBuilder:
        return NaturalBuilder(self.cut)


def _refuse(reason: str | None) -> None:
    if reason:
        raise InputError(
            f"NaturalBuilder is for equilibrium, with one beta and one mu, but {reason}. "
            "Use BalancedBuilder."
        )
