"""What a loop asks of an impurity solver, and the solver that it gets.

That solves a series of like problems, each from what the last one learnt.
"""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import attrs

from ..baths.base import Bath
from ..channels.base import ImpurityChannel, lindbladian_at
from ..influence.warm_start import SeriesStep, WarmStart
from ..measure.greens import GreensFunction
from ..runtime.parallel import Communicator
from ..solver.leads import Ordered
from ..solver.runner import Context
from ..solver.solver import Solver, in_context
from .parameters import STEPS
from .precision import NextSolve

# The keywords that go to `Solver`.
SHARED_OPTIONS = ("builder", "propagator", "comm", "max_memory", "max_time", "axis")


@attrs.frozen(eq=False)
class ImpurityProblem:
    """`baths` are by the flavours that share them. Each has its own occupation, and so its Δ^<."""

    channel: ImpurityChannel
    baths: Mapping[tuple[int, ...], Bath]


@attrs.frozen(eq=False)
class Solution:
    """G, the `amplitudes` that it took, and the numbers that a checkpoint keeps for the solver."""

    greens: GreensFunction
    amplitudes: int
    hints: dict[str, Any]


class ImpuritySolver(Protocol):
    """All that the loop knows of a solver."""

    def solve(self, problem: ImpurityProblem, plan: NextSolve, ranks: Communicator) -> Solution:
        """The next problem of the loop."""

    def counter(self, tol: float, ranks: Communicator) -> Callable[[ImpurityProblem], float]:
        """A function that gives the electrons alone, for a few problems with one bath."""

    def fresh(self) -> "ImpuritySolver":
        """One that has learnt nothing, for a problem aside from the loop."""

    def resume(self, hints: Mapping[str, Any]) -> None:
        """Go on from a checkpoint."""

    def distrust(self) -> None:
        """The last Σ was not analytic, as F/G may be where G has a zero."""


@attrs.define
class Series:
    """An `ImpuritySolver`, with these `options` for `Solver`. `distrusted` names a method."""

    options: Mapping[str, Any] = attrs.field(factory=dict)
    warm_start: WarmStart = attrs.field(factory=WarmStart)
    distrusted: str | None = None

    def _solver(self, problem: ImpurityProblem, context: Context, **options: Any) -> Solver:
        baths: Any = problem.baths
        if not isinstance(baths, Ordered) and all(len(key) == 1 for key in baths):
            baths = [baths.get((a,)) for a in range(lindbladian_at(problem.channel, 0.0).flavours)]
        return in_context(Solver(problem.channel, baths, **{**self.options, **options}), context)

    def solve(self, problem: ImpurityProblem, plan: NextSolve, ranks: Any) -> Solution:
        step = SeriesStep(plan.is_trial, plan.is_early, plan.goal, self.distrusted)
        context = Context(warm_start=self.warm_start, series=step)
        greens = self._solver(problem, context, tol=plan.tol, comm=ranks).greens_function()
        horizon = STEPS.horizon_kept * context.warm_start.horizon
        start = self.warm_start = attrs.evolve(context.warm_start, horizon=horizon)
        # A checkpoint holds two numbers, and no determinants.
        hints = {"cut_ratio": start.of("balanced"), "horizon": start.horizon}
        return Solution(greens, start.amplitudes, hints)

    def counter(self, tol: float, ranks: Communicator) -> Callable[[ImpurityProblem], float]:
        context = Context(series=SeriesStep())

        def electrons(problem: ImpurityProblem) -> float:
            solver = self._solver(problem, context, tol=tol, comm=ranks)
            return float(solver.steady_state().occupations.sum())

        return electrons

    def fresh(self) -> "Series":
        return Series(self.options)

    def resume(self, hints: Mapping[str, Any]) -> None:
        start = self.warm_start.with_start("balanced", hints["cut_ratio"])
        self.warm_start = attrs.evolve(start, horizon=hints["horizon"])

    def distrust(self) -> None:
        self.distrusted = self.distrusted or self.warm_start.last_method
