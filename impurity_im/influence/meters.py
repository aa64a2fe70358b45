"""What a user means by a current, in the modes and the leads that a method works with."""

import functools
from collections.abc import Sequence

import attrs
import numpy as np

from ..baths.base import Bath
from ..baths.kernel import Kernel, fit_kernel
from ..core.checks import Array


@attrs.frozen(eq=False, slots=False)
class Contact:
    """One lead, on these `flavours`. A rise of the user's μ moves its own by `sign` times that.

    `places` say where a method has it: the flavour that holds a bath, and its number in that.
    """

    flavours: tuple[int, ...]
    source: Bath | Kernel
    places: Sequence[tuple[int, int]]
    sign: int = 1

    @functools.cached_property
    def kernel(self) -> Kernel:
        return self.source if isinstance(self.source, Kernel) else fit_kernel(self.source, 1e-6)


@attrs.frozen(eq=False)
class Meter:
    """The rate at which the `contact` changes Σ weights[a, b] d†_a d_b."""

    weights: Array
    contact: Contact


@attrs.frozen(eq=False)
class Meters:
    """One for each of the user's flavours and each of its `leads`.

    Unless they `are_readable`, a method has only the part of each lead that the sum keeps, and the
    currents follow from G. If they `can_circulate`, they need not vanish in equilibrium.
    """

    entries: Sequence[Meter]
    leads: Array
    are_readable: bool = True
    can_circulate: bool = False

    @classmethod
    def plain(cls, kernels: Sequence[Kernel | None]) -> "Meters":
        one = np.eye(len(kernels))
        entries = [
            Meter(np.diag(one[a]), Contact((a,), kernel.of_lead(k), [(a, k)]))
            for a, kernel in enumerate(kernels)
            if kernel is not None
            for k in range(kernel.leads)
        ]
        return cls(entries, np.array([0 if x is None else x.leads for x in kernels]))

    def of_lead(self, lead: int) -> list[int]:
        """The places in `entries` of this lead of every flavour."""
        return (np.cumsum(self.leads) - self.leads + lead)[self.leads > lead].tolist()
