"""The forms in which `DMFTSolver` takes a bath: Δ(ω), Δ(ω + iη), Δ(iω_n), Δ(τ) or G₀(iω_n)."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ..baths.continuation.broadened import sharpened
from ..baths.continuation.imaginary import Baths, Continuations, without_propagator
from ..baths.continuation.samples import ImaginaryData
from ..baths.matrices import ROUNDING, dagger
from ..core import checks, limits
from ..core.checks import Array
from ..core.errors import InputError
from ..core.tuning import TINY
from ..io.hybridization import shared_density
from ..io.matsubara import require_temperature
from ..io.triqs_objects import Sampled, is_function, sampled
from ..numerics.patterns import blocks_of
from ..runtime.parallel import Communicator, blas_threads
from .inputs import Hybridization, block_matrices, by_block, cleaned_levels
from .parameters import OUTPUT

_AXES = {"real": "the real axis", "frequency": "the Matsubara axis", "time": "imaginary time"}


@attrs.frozen(eq=False)
class Source:
    """The argument of this `name`, by block. `omega` is the mesh of the result, if one is known."""

    name: str
    blocks: Mapping[str, Any]
    index: dict[str, list[int]]
    beta: float
    omega: Array | None

    @classmethod
    def of(
        cls, forms: Mapping[str, Any], index: dict[str, list[int]], beta: float, omega: Array | None
    ) -> "Source":
        if len(names := [name for name, x in forms.items() if x is not None]) != 1:
            raise InputError(
                f"The solve has {' and '.join(names) or 'no bath'}, but it needs exactly one of "
                f"{', '.join(forms)}."
            )
        name, blocks = names[0], dict(by_block(forms[names[0]], index, names[0]))
        for block, value in blocks.items():
            if is_function(value):
                blocks[block] = found = sampled(value, where := f"{name}[{block!r}]")
                if (found.kind == "real") != (name in ("Delta_w", "Delta_lesser")):
                    raise InputError(
                        f"{where} is given in {_AXES[found.kind]}, which its name is not."
                    )
                if found.kind == "real":
                    blocks[block], omega = found.values, _same_mesh(found.points, omega, where)
        if name == "Delta_w" and omega is None:
            raise InputError("omega is missing: give DMFTSolver the real mesh that Delta_w is on.")
        return cls(name, blocks, index, beta, omega)

    def hybridization(
        self, occupation: Any, eta: float, tol: float, ranks: Communicator, lesser: Any = None
    ) -> Hybridization:
        if occupation is not None and lesser is not None:
            raise InputError("occupation and Delta_lesser are both given, but either one sets f.")
        if self.name == "Delta_w" and not eta:
            assert self.omega is not None
            if lesser is not None:
                lesser = Source.of(
                    {"Delta_lesser": lesser}, self.index, self.beta, self.omega
                ).blocks
            return Hybridization.of(
                self.blocks, occupation, self.index, self.omega, self.beta, lesser
            )
        if occupation is not None or lesser is not None:
            name = "occupation" if lesser is None else "Delta_lesser"
            raise InputError(f"{name} is given, but it needs a Delta_w on the real axis itself.")
        with blas_threads(1):  # Rounding differs between machines, so one rank fits for all.
            found = ranks.on_first(
                self._continued if self.name != "Delta_w" else lambda: self._sharpened(eta)
            )
        least = OUTPUT.same_level * tol * min(1 / (self.beta + TINY), abs(found.shift).max())
        return attrs.evolve(found, shift=cleaned_levels(found.shift, least))

    @property
    def _flavours(self) -> int:
        return sum(map(len, self.index.values()))

    def _continued(self) -> Hybridization:
        require_temperature(self.beta, self.name)
        shift, fits = np.zeros((self._flavours,) * 2, complex), Continuations()
        baths: Baths = {}
        for block, own in self.index.items():
            name = f"{self.name}[{block!r}]"
            found = self._sampled(self.blocks[block], len(own), name)
            values = found.values
            if self.name == "G0_iw":
                values = without_propagator(found.points, values, name)
            data = ImaginaryData.of(found.points, values, self.beta, found.kind == "time")
            by_place, shift[np.ix_(own, own)] = fits.of(data, name)
            baths |= {tuple(own[k] for k in places): x for places, x in by_place.items()}
        return Hybridization(None, shift, baths)

    def _sampled(self, value: Any, size: int, name: str) -> Sampled:
        if isinstance(value, Sampled):
            value.require_beta(self.beta, name)
            if self.name == "G0_iw" and value.kind == "time":
                raise InputError(f"{name} is given in imaginary time, but it must be in ω_n.")
            return attrs.evolve(
                value, values=block_matrices(value.values, len(value.points), size, name)
            )
        value = checks.numeric_array(value, name)
        count = len(value) if value.ndim else OUTPUT.points_of_zero
        limits.require(count, limits.POINTS, f"{name} has {{}} points")
        values = block_matrices(value, count, size, name)
        if self.name == "Delta_tau":
            return Sampled("time", np.linspace(0, self.beta, count), values)
        # TRIQS's arrays have the negative frequencies first.
        has_both = count % 2 == 0 and np.allclose(values, dagger(values[::-1]), ROUNDING, 0)
        return Sampled(
            "frequency", (2 * np.arange(count) + 1 - count * has_both) * np.pi / self.beta, values
        )

    def _sharpened(self, eta: float) -> Hybridization:
        assert self.omega is not None
        omega, flavours = self.omega, self._flavours
        delta = np.zeros((len(omega), flavours, flavours), complex)
        found, known = Hybridization(delta, 0 * delta[0], {}), dict[bytes, Any]()
        for block, own in self.index.items():
            name = f"Delta_w[{block!r}]"
            given = block_matrices(self.blocks[block], len(omega), len(own), name) + 0j
            sizes = abs(shared_density(omega, given, f"{name}, point {{}}".format)).max(axis=0)
            delta[:, np.array(own)[:, None], own] = given
            found.shift[np.ix_(own, own)] = (given + dagger(given)).mean(axis=0) / 2
            for places in blocks_of(sizes > ROUNDING * sizes.max()):
                group, part = tuple(own[k] for k in places), given[:, places[:, None], places]
                if sizes[places, places].any():
                    if (key := part.tobytes()) not in known:
                        known[key] = sharpened(omega, part, eta, self.beta)
                    found.baths[group], found.shift[np.ix_(group, group)] = known[key]
        return found


def _same_mesh(points: Array, omega: Array | None, name: str) -> Array:
    if omega is not None and (
        len(omega) != len(points) or abs(omega - points).max() > ROUNDING * np.ptp(points)
    ):
        raise InputError(
            f"{name} is on {len(points)} points from {points[0]:g} to {points[-1]:g}, but omega "
            f"has {len(omega)} from {omega[0]:g} to {omega[-1]:g}."
        )
    return points
