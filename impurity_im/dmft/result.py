"""The result of a DMFT loop."""

import attrs

from ..core.checks import Array
from ..measure.greens import GreensFunction
from ..measure.results import Result
from ..measure.steady import SteadyState


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Loop(Result):
    """A DMFT loop's last iteration. `error` includes the distance from the fixed point.

    `spectral_density` is the J(ω) that it solved, on `omega` and for each flavour. `changes`
    holds each iteration's estimated distance from the fixed point.
    """

    stored_as = "dmft-loop"
    converged: bool
    greens_function: GreensFunction
    mu: float
    omega: Array
    spectral_density: Array
    changes: Array

    @property
    def steady_state(self) -> SteadyState:
        return self.greens_function.steady_state

    @property
    def iterations(self) -> int:
        return len(self.changes)

    def summary(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        state += f" after {self.iterations} iterations"
        return f"{state}, mu = {self.mu:.6g}, {self.steady_state.summary()}"
