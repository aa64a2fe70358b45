"""A constant channel as numbers, so that a result can keep it."""

from collections.abc import Sequence

import attrs
import numpy as np

from ..core.checks import Array
from ..core.storage import Record
from .base import Lindbladian
from .operators import from_terms, terms_of

_NO_FACTOR = -1


@attrs.frozen(eq=False)
class StoredChannel(Record):
    """The Hamiltonian and then each jump, by the `factors` and the `values` of its terms.

    A factor is 2 × flavour for a creator, and one more for an annihilator. Rows end in −1s.
    """

    stored_as = "stored-channel"
    flavours: int
    factors: Sequence[Array]
    values: Sequence[Array]

    @classmethod
    def of(cls, moment: Lindbladian) -> "StoredChannel":
        factors, values = [], []
        for terms in map(terms_of, (moment.hamiltonian, *moment.jumps)):
            rows = np.full((len(terms), max(map(len, terms), default=0)), _NO_FACTOR)
            for row, string in zip(rows, terms, strict=True):
                row[: len(string)] = [2 * a + kind for kind, a in string]
            factors.append(rows)
            values.append(np.array(list(terms.values()), complex))
        return cls(moment.flavours, factors, values)

    @property
    def moment(self) -> Lindbladian:
        operators = []
        for rows, values in zip(self.factors, self.values, strict=True):
            strings = [tuple((x % 2, x // 2) for x in row if x >= 0) for row in rows.tolist()]
            operators.append(from_terms(zip(strings, values.tolist(), strict=True), self.flavours))
        return Lindbladian(operators[0], tuple(operators[1:]))
