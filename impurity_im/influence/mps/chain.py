"""An influence matrix as a matrix product state in time."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from ...baths.kernel import Kernel
from ...channels.superspace import CHARGE
from ...core.checks import Array
from ...core.storage import Record

# One flavour's trace, and its maximally mixed state, on the states 2 n_l + n_r.
TRACE = np.array([1.0, 0, 0, -1])
MIXED = TRACE / 2


@attrs.frozen(eq=False)
class Chain(Record):
    """The maps of one flavour's (bond, impurity), for each time step or one for all of them.

    The bond states have the ascending `charges`. `steps[n][k]` acts on the pairs (bond, impurity)
    of total charge `charges[0]` − 1 + k, in row-major order. The vectors `start`, and `ends[n]`
    after n steps, span the bond states of charge 0.
    """

    stored_as = "chain"
    charges: Array
    steps: Sequence[Sequence[Array]]
    start: Array
    ends: Array

    @classmethod
    def of(cls, charges: Array, tensors: Any, start: Array, ends: Array, turn: float) -> "Chain":
        """From dense tensors (later, out, earlier, in) and vectors over the whole bond.

        `turn` is δt times the energy from which the tensors count, and is undone here.
        """
        phase = np.exp(
            -1j * turn * (charges[:, None] + CHARGE - CHARGE[:, None, None] / 2 - CHARGE / 2)
        )
        tensors = (tensor * phase for tensor in tensors)
        total = (charges[:, None] + CHARGE).ravel()
        members = [np.flatnonzero(total == q) for q in range(charges[0] - 1, charges[-1] + 2)]
        steps = [
            [t[i[:, None] // 4, i[:, None] % 4, i // 4, i % 4] for i in members] for t in tensors
        ]
        return cls(charges, steps, start[charges == 0], ends[:, charges == 0])


NO_BATH = Chain.of(
    np.zeros(1, int), [np.eye(4).reshape(1, 4, 1, 4) + 0j], np.ones(1), np.ones((1, 1)), 0.0
)


@attrs.frozen(eq=False, repr=False)
class Network:
    """A chain with its bath's kernel, and how it was truncated. A semi-group has no `steps`."""

    kernel: Kernel
    dt: float
    steps: int | None
    svd_tol: float
    bond_dimension: int
    chain: Chain
