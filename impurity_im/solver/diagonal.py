"""Whether a fixed rotation gives each flavour of a group a bath of its own."""

from collections.abc import Sequence

import attrs
import numpy as np
import scipy.linalg as la

from ..baths.base import Bath, checked_density, fermi_parameters
from ..baths.matrices import as_matrices, from_real_parts, real_parts
from ..baths.models import DiscreteBath, discrete_levels
from ..baths.survey import covering_mesh
from ..channels.rotation import diagonalising
from ..core.checks import Array


@attrs.frozen(eq=False)
class Samples:
    """A few Hermitian matrices that span J at all frequencies, for `each` lead.

    The `sums` do the same for the sums of leads with one Fermi function.
    """

    each: list[Array]
    sums: Array

    @classmethod
    def of(cls, leads: Sequence[Bath]) -> "Samples":
        mesh, widths = covering_mesh([x for x in leads if not isinstance(x, DiscreteBath)])
        classes: dict[object, list[Bath]] = {}
        for lead in leads:
            key = fermi_parameters(lead), isinstance(lead, DiscreteBath)
            classes.setdefault(key if key[0][0] >= 0 else id(lead), []).append(lead)

        def span(alike: Sequence[Bath]) -> Array:
            levels = [x for x in alike if isinstance(x, DiscreteBath)]
            if levels:
                values = discrete_levels(*levels)[1]
            else:
                total = np.sum([as_matrices(checked_density(x, mesh)) for x in alike], axis=0)
                values = total * np.sqrt(widths)[:, None, None]
            rows = real_parts(np.concatenate([values, np.zeros((1, *values.shape[1:]))]))
            _, sizes, basis = la.svd(rows, full_matrices=False)
            return from_real_parts(basis * sizes[:, None] / (sizes[0] or 1))

        return cls([span([x]) for x in leads], np.concatenate(list(map(span, classes.values()))))

    def rotation(self, levels: Array, noise: float, of_each: bool) -> Array | None:
        """Where the baths leave a choice, it makes the impurity's `levels` diagonal too."""
        matrices = np.concatenate(self.each) if of_each else self.sums
        levels = levels - np.trace(levels) / len(levels) * np.eye(len(levels))
        both = np.concatenate([matrices, levels[None] / (abs(levels).max() or 1)])
        found = diagonalising(both, noise)
        return diagonalising(matrices, noise) if found is None else found

    def diagonals(self, unitary: Array) -> Array:
        """For each new mode, a row of numbers that is the same for equal baths."""
        return np.einsum("ai,kab,bi->ik", unitary.conj(), np.concatenate(self.each), unitary).real

    def reached(self, unitary: Array) -> Array:
        """Whether each lead couples to each new mode."""
        own = [np.einsum("ai,kab,bi->ik", unitary.conj(), x, unitary) for x in self.each]
        return np.array([abs(x).max(axis=1) > 1e-13 for x in own])

    @property
    def is_real(self) -> bool:
        return bool(abs(np.concatenate(self.each).imag).max() < 1e-9)
