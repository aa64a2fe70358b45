"""What all results share."""

import abc
from typing import Any, Self

import attrs
import numpy as np

from .. import checks
from ..channels.operators import Operator, as_operator, filled_flavours, is_hermitian, sparse_matrix
from ..checks import Array
from ..errors import InputError
from ..storage import TRANSIENT, Savable
from ..version import __version__


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Result(Savable, abc.ABC):
    """`error` is the estimated absolute error, or None if the builder's truncation was given.

    `model` and `settings` say what was solved and how, and `version` by which release.
    """

    error: float | None = None
    model: dict[str, Any] = attrs.field(factory=dict)
    settings: dict[str, Any] = attrs.field(factory=dict)
    version: str = __version__
    # What the measurement itself leaves, such as a residual or an extrapolated tail.
    _own_error: float = attrs.field(default=0.0, metadata=TRANSIENT)
    _fit_error: float = attrs.field(default=0.0, metadata=TRANSIENT)

    @abc.abstractmethod
    def _distance(self, other: Self) -> float:
        """The largest difference in what `tol` is about."""

    @property
    def _relaxation_time(self) -> float:
        """The slowest that the run has shown."""
        return float(self.settings.get("relaxation_time", self.settings["memory_time"]))

    @abc.abstractmethod
    def _summary(self) -> str: ...

    def __repr__(self) -> str:
        error = "not estimated" if self.error is None else f"{self.error:.1e}"
        return f"<{type(self).__name__}: {self._summary()}; error {error}>"


def listed(values: Array) -> str:
    return "[" + ", ".join(f"{value:.6g}" for value in values) + "]"


@attrs.frozen(eq=False, repr=False, kw_only=True)
class StateResult(Result):
    """A density matrix and currents, at one time or at several."""

    density_matrix: Array
    _leads: Array  # their number for each flavour
    _currents: Array | None  # (..., leads of all flavours)
    _rate: float  # the scale of a current

    def expect(self, operator: Operator) -> Any:
        """tr(operator ρ): real if the operator is Hermitian."""
        operator = as_operator(operator, "The observable")
        entries = sparse_matrix(operator, len(self._leads)).tocoo()
        value = self.density_matrix[..., entries.col, entries.row] @ entries.data
        return value.real if is_hermitian(operator) else value

    def current(self, flavour: int, lead: int = 0) -> Any:
        """The particles of `flavour` that enter the impurity from `lead` in unit time."""
        flavour = checks.whole(flavour, "flavour")
        lead = checks.whole(lead, "lead")
        if flavour >= len(self._leads):
            raise InputError(f"flavour = {flavour}, but the impurity has {len(self._leads)}.")
        if lead >= self._leads[flavour]:
            raise InputError(
                f"lead = {lead}, but flavour {flavour} has {self._leads[flavour]} lead(s), "
                "counted from 0."
            )
        if self._currents is None:
            raise InputError(
                f"The builder {self.settings.get('builder')!r} gives no transient currents, since "
                "it does not keep the leads apart. Use BalancedBuilder."
            )
        return self._currents[..., self._leads[:flavour].sum() + lead][()]

    @property
    def _occupations(self) -> Array:
        filled = filled_flavours(len(self._leads))
        return np.einsum("...ii->...i", self.density_matrix).real @ filled

    def _distance(self, other: Self) -> float:
        change = self.density_matrix - other.density_matrix
        distance = max(abs(change).max(), abs(self._occupations - other._occupations).max())
        if self._currents is not None and other._currents is not None and self._rate:
            distance = max(distance, abs(self._currents - other._currents).max() / (2 * self._rate))
        return float(distance)


def physical(matrices: Array) -> Array:
    """Hermitian, with unit trace: this removes rounding, and a finite MPS's free norm."""
    matrices = matrices / np.trace(matrices, axis1=-2, axis2=-1)[..., None, None]
    return (matrices + matrices.conj().swapaxes(-1, -2)) / 2


@attrs.frozen(eq=False)
class Sweep(Savable):
    """The `results` of a job at each point, and each swept key's `parameters` at those points."""

    _kind = "sweep"
    parameters: dict[str, list[Any]]
    results: list[Result]
