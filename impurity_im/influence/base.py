"""The abstract builder, and the influence that it gives."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, Self, TypeAlias, TypeVar

import attrs

from .. import checks
from ..baths.base import Bath, same_bath
from ..baths.kernel import Kernel
from ..errors import InputError
from ..parallel import Team
from ..storage import Savable
from .maps import LinearMap, Setting


class Outcome(Protocol):
    """What one run of a measurement gives to the refinement."""

    @property
    def settings(self) -> dict[str, Any]: ...

    @property
    def _fit_error(self) -> float: ...

    @property
    def _relaxation_time(self) -> float: ...

    def _distance(self, other: Self) -> float: ...


R = TypeVar("R", bound=Outcome)
Measure: TypeAlias = Callable[[LinearMap], R]
# Ever better outcomes with their truncation errors: inf while unknown, None for a fixed run.
Refinement: TypeAlias = Iterator[tuple[R, float | None]]


@attrs.frozen(eq=False, repr=False)
class Influence(Savable, abc.ABC):
    """A compressed bath. It stands in for that bath in any number of solvers."""

    _kernel: Kernel
    model: dict[str, Any]

    @abc.abstractmethod
    def _builder(self) -> "InfluenceBuilder":
        """The builder that makes influences which can be joined with this one."""

    def _used_by(self, builder: "InfluenceBuilder") -> "InfluenceBuilder":
        """What is left of a solver's `builder` when every bath is built already."""
        own = self._builder()
        if not isinstance(builder, type(own)) and type(builder).__module__.startswith(__package__):
            raise InputError(
                f"builder is {checks.kind_of(builder)}, but the influence was made by "
                f"{type(own).__name__}. Leave the builder out, or pass the bath."
            )
        return own

    @classmethod
    @abc.abstractmethod
    def _refine(
        cls, influences: Sequence[Any], setting: Setting, measure: Measure[R]
    ) -> Refinement[R]:
        """Run `measure` on the map of these influences, one or None for each flavour."""


@attrs.frozen
class InfluenceBuilder(abc.ABC):
    """Compresses a bath into an influence.

    A new builder defines `build`, and returns what a built-in builder makes of a bath or of
    settings that it has chosen.
    """

    @abc.abstractmethod
    def build(self, bath: Bath) -> Influence:
        """The influence of `bath` on one flavour."""

    def _first_choice(self, tol: float) -> "InfluenceBuilder | None":
        """The builder that a solver will run first, unless that depends on the channel."""
        return self

    def _refine(self, baths: "Baths", setting: Setting, measure: Measure[R]) -> Refinement[R]:
        influences = baths.influences(self)
        kinds = {type(influence) for influence in influences if influence is not None}
        if len(kinds) > 1:
            names = " and ".join(sorted(kind.__name__ for kind in kinds))
            raise InputError(f"The flavours have a {names}, but all must come from one builder.")
        return kinds.pop()._refine(influences, setting, measure)


def require_bath(bath: Any) -> Bath:
    if not isinstance(bath, Bath):
        raise InputError(f"bath is {checks.kind_of(bath)}, but it must be a Bath.")
    return bath


Built: TypeAlias = list[tuple[InfluenceBuilder, Bath, Influence]]


@attrs.frozen(eq=False)
class Baths:
    """Each flavour's bath, influence or None. Equal baths are built once, spread over the ranks."""

    sources: Sequence[Bath | Influence | None]
    team: Team
    built: Built

    def influences(self, builder: InfluenceBuilder) -> list[Any]:
        def find(bath: Bath) -> Influence | None:
            return next(
                (x for b, old, x in self.built if b == builder and same_bath(old, bath)), None
            )

        def build(bath: Bath) -> Influence:
            if not isinstance(influence := builder.build(bath), Influence):
                raise InputError(
                    f"{type(builder).__name__}.build gave a value {checks.kind_of(influence)}, "
                    "but it "
                    "must give an influence, such as the one from BalancedBuilder().build(bath)."
                )
            return influence

        missing: list[Bath] = []
        for source in self.sources:
            is_listed = any(same_bath(source, bath) for bath in missing)
            if isinstance(source, Bath) and not is_listed and find(source) is None:
                missing.append(source)
        if missing:
            results = self.team.spread(build, missing)
            self.built.extend((builder, *pair) for pair in zip(missing, results, strict=True))
        return [find(source) if isinstance(source, Bath) else source for source in self.sources]
