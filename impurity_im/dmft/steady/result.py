"""The result of a steady-state loop."""

from typing import Any, NoReturn

import attrs
import numpy as np

from ...core import checks
from ...core.checks import Array
from ...core.errors import InputError
from ...numerics.sampling import cell_widths, interpolated
from ...plots.report import Report, by_flavour
from ..result import Loop, solved_densities


@attrs.frozen(eq=False, repr=False, kw_only=True)
class SteadyLoop(Loop):
    """A `Loop` with reservoirs or jumps. `filled` is J f on the loop's own mesh, as matrices."""

    stored_as = "steady-loop"
    filled: Array

    def hybridization_lesser(self, omega: Any) -> Array:
        points = checks.real_vector(omega, "omega")
        return 2j * np.pi * interpolated(points, solved_densities(self)[0], self.filled)

    @property
    def kinetic_energy(self) -> float:
        """Im ∫ Tr (Δ^R G^< + Δ^< G^A) dω / 2π, where each cell of the mesh has a few points."""
        omega, greens = solved_densities(self)[0], self.greens_function
        omega = np.interp(np.arange(2 * len(omega) - 1) / 2, np.arange(len(omega)), omega)
        product = np.einsum("wab,wba->w", self.hybridization(omega), greens.lesser(omega))
        product += np.einsum(
            "wab,wab->w", self.hybridization_lesser(omega), greens.retarded(omega).conj()
        )
        return float(cell_widths(omega) @ product.imag / (2 * np.pi))

    def conductivity(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            "This loop has reservoirs or jumps, but the conductivity is found only in equilibrium."
        )

    transport = conductivity

    def report(self, *args: Any, **options: Any) -> Report:
        found = super().report(*args, **options)
        count = 0 if self.reservoirs is None else self.reservoirs.leads
        numbers = {name: x for name, x in found.numbers.items() if not name.startswith("current")}
        numbers |= {f"current[lead{k}]": self.current(k) for k in range(count)}
        lesser = np.einsum("wii->wi", self.greens_function.lesser(found.curves["ω"]))
        curves = found.curves | by_flavour("occupied", lesser.imag / (2 * np.pi))
        return attrs.evolve(found, numbers=numbers, curves=curves)
