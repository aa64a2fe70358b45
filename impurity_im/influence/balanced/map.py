"""The balanced generator of all flavours, truncated jointly, as a linear map.

See docs/theory/balanced.md, Eqs. (2) and (5).
"""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np
import scipy.sparse as sp

from ...baths.kernel import Kernel
from ...channels.superspace import superspace_bytes
from ...runtime import memory
from ...runtime.parallel import Communicator
from ..maps import Charge, LinearMap, Truncation
from ..problem import Problem
from ..scales import Window
from .basis import Basis
from .parameters import MODES, SCHEDULE
from .sector import BalancedSector, Damping
from .staircase import Staircase

_WORK_VECTORS = 3  # of the Faber recurrence

NAME = "balanced"


class BalancedMap(LinearMap):
    """An occupation of weight w is damped at the rate `absorption` × cut / w.

    That removes the weak unstable modes of the truncation. The vacuum is never damped, so the
    trace is kept.
    """

    has_currents = keeps_leads_apart = True

    def __init__(
        self,
        problem: Problem,
        kernels: Sequence[Kernel | None],
        truncation: Truncation,
        basis: Basis,
        window: Window,
        absorption: float,
    ) -> None:
        cut = basis.cut
        settings = {"cut": cut, "width": window.width, "absorption": absorption}
        super().__init__(problem, kernels, truncation, NAME, settings)
        # The cut is relative to the bath's coupling.
        weakness = min(1.0, MODES.weak_coupling * self.weakest_rate / window.width)
        self.truncation = attrs.evolve(truncation, false_decay=absorption * cut * weakness)
        self.fingerprint = np.concatenate(
            [[cut, absorption], *(x.B.sum(axis=0) for x in basis.modes)]
        )
        self._basis, self._damping = basis, Damping(window.width, absorption)
        self._staircases: dict[Charge, Staircase] = {}

    def warm_start(self, error: float | None) -> float | None:
        """The first cut over tol: that of the last three runs, or coarser if they had to spare."""
        tol, cut = self.problem.tol, self.truncation.cut
        if not (self.problem.series and cut and error):
            return None
        spare = 1.0
        if error < SCHEDULE.spare_error * tol:  # the error rises no faster than the cut
            spare = min(SCHEDULE.aimed_error * tol / error, SCHEDULE.cut_ratio)
        return SCHEDULE.warm_span * spare * cut / tol

    def on(self, communicator: Communicator) -> Self:
        if communicator is self.problem.communicator:
            return self
        moved = super().on(communicator)
        moved._staircases = {}
        return moved

    def amplitudes(self, charge: Charge) -> float:
        return self._basis.amplitudes(charge)

    def spare_vectors(self, charges: Sequence[Charge], needed: int) -> int:
        basis, ranks, limit = self._basis, self.problem.communicator.size, self.problem.memory_limit
        amplitudes = max(map(self.amplitudes, charges))
        vector = 16 * max(basis.largest_share(charge, ranks) for charge in charges)
        tables = basis.table_bytes * len(charges) + superspace_bytes(self.problem.flavours)
        fixed = tables + _WORK_VECTORS * vector
        memory.require(
            fixed + needed * vector,
            limit,
            f"A state of {amplitudes:.3g} amplitudes (cut = {basis.cut:.3g})"
            + (f", on each of {ranks} ranks," if ranks > 1 else ""),
            "Ask for a larger tol or cut, raise max_memory, or use more MPI ranks.",
        )
        return int((limit - fixed) / max(vector, 1))

    def sector(self, charge: Charge, generator: sp.sparray) -> BalancedSector:
        basis, communicator, charge = (
            self._basis,
            self.problem.communicator,
            self.problem.lattice.label(charge),
        )
        if charge not in self._staircases:
            # Of the sectors of Green's functions and coherences, one is held at a time.
            self._staircases = {q: held for q, held in self._staircases.items() if not any(q)}
            self._staircases[charge] = Staircase(
                basis.shape(charge),
                basis.bands(communicator.size),
                communicator,
                self.problem.kernels(),
            )
        stairs = self._staircases[charge]
        return BalancedSector(self, charge, generator, basis, stairs, self._damping)
