"""A time-dependent channel as a sequence of constant generators.

The steps are those of a fourth-order commutator-free Magnus rule; see docs/theory/balanced.md.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import legendre

from ..core import limits
from ..core.checks import Array
from ..core.errors import InputError
from ..core.tuning import TINY
from .base import ImpurityChannel, Lindbladian, lindbladian_at
from .operators import Operator, OperatorString, terms_of
from .superspace import Superspace

_NODES = np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1])  # Gauss-Lobatto
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, 4))
_SCAN_POINTS = 2000
_MAX_PIECES = 200_000
_PERIOD_POINTS, _GOLDEN = 200, 0.6180339887
_APERIODIC = 1e-4  # of a drive's swing


class Drive:
    """A channel on 0 ≤ t ≤ `times[-1]`, as L(t) = Σ_j coefficient_j(t) × term_j.

    A term is a word of the Hamiltonian, or a pair of words of a jump. A scan of the whole span
    finds pulses and sudden steps; one shorter than the scan's spacing can be missed.

    `leads` gives the coefficients of further terms, which act on the baths. They have the
    `lead_columns`.
    """

    def __init__(
        self,
        channel: ImpurityChannel,
        times: Array,
        leads: Callable[[float], Array] = lambda _: np.zeros(0),
    ) -> None:
        self._channel, self._leads, self.end = channel, leads, float(times.max())
        self.is_periodic = False
        self.lead_columns = slice(0, len(leads(0.0)))
        self._column: dict[Any, int] = {k: k for k in range(self.lead_columns.stop)}
        self._column[(),] = len(self._column)
        self._sample = functools.cache(self._evaluate)
        self.moments: list[Lindbladian] = []  # one for each time at which a new term appears
        points = int(np.clip(4 * len(times), _SCAN_POINTS, 20 * _SCAN_POINTS))
        self._scan = np.linspace(0, times.max(), points + 1)
        self._require_slow(times)
        self._scanned = self._table(self._scan)
        self._known = len(self._column)
        drift = abs(self._scanned - self._scanned[0]).sum(axis=1).argmax()
        chosen = sorted({0, drift, abs(self._scanned - self._scanned[drift]).sum(axis=1).argmax()})
        # The channel where it strays furthest, as moments and as rows of coefficients.
        self.samples = [lindbladian_at(channel, self._scan[k]) for k in chosen]
        ranges = self._scanned[:, self.lead_columns].real
        self.extremes = self._scanned[
            sorted({*chosen, *ranges.argmax(axis=0), *ranges.argmin(axis=0)})
        ]

    @property
    def fingerprint(self) -> Array:
        """The coefficients along the scan, which tell one drive from another."""
        return self._scanned

    def _require_slow(self, times: Array) -> None:
        """Refuse now what `schedule` would give up on after minutes."""
        end, size = self._scan[-1], abs((table := self._table(self._scan)) - table[0]).max()
        longest = np.diff(np.unique(np.r_[0, times])).max()
        step = max(end / limits.DRIVE_PHASE, longest / _MAX_PIECES)
        starts = (end - 2 * step) * (np.arange(1, 101) * _GOLDEN % 1)  # off any sudden step
        probes = (starts[:, None] + step * np.array([0, 0.764, 2])).ravel()
        first, middle, last = self._table(probes).reshape(len(starts), 3, -1).swapaxes(0, 1)
        bend = abs(middle - 0.618 * first - 0.382 * last).max(axis=1)
        if (rough := starts[bend > 0.1 * size + 1e-9 * abs(first).max()]).size > 3:
            raise InputError(
                f"The channel changes too fast to follow: near t = {rough.min():.3g} it swings "
                f"within {step:.2g}, but the limit is one radian in that time. Shorten times, or "
                "average over the fast drive."
            )

    def _evaluate(self, time: float) -> dict[int, complex]:
        is_known = self._channel.driven is False and self.moments
        moment = self.moments[0] if is_known else lindbladian_at(self._channel, time)
        known = len(self._column)
        terms: dict[Any, complex] = dict(enumerate(self._leads(time).tolist()))
        terms |= {
            (string,): value for string, value in terms_of(moment.hamiltonian).items() if string
        }
        for jump in moment.jumps:
            for (v, x), (w, y) in itertools.product(terms_of(jump).items(), repeat=2):
                terms[v, w] = terms.get((v, w), 0) + x * y.conjugate()
        row = {self._column.setdefault(key, len(self._column)): x for key, x in terms.items()}
        if len(self._column) > known or not self.moments:
            self.moments.append(moment)
        return row

    def _table(self, times: Array) -> Array:
        rows = [self._sample(float(time)) for time in times]
        table = np.zeros((len(times), len(self._column)), complex)
        for k, row in enumerate(rows):
            table[k, list(row)] = list(row.values())
        return table

    def coefficients(self, time: float) -> Array:
        """At one time. Nothing is kept of it, so a long run takes no more memory."""
        row, found = self._evaluate(time), np.zeros(self._known, complex)
        for column, value in row.items():
            if column < self._known:
                found[column] = value
            elif value:
                raise self._short_pulse(time)
        return found

    def _short_pulse(self, time: float) -> InputError:
        return InputError(
            f"The channel has a pulse near t = {time:g} that is shorter than "
            f"{self._scan[1]:.3g}. Ask for more times, which makes the scan finer."
        )

    @functools.cached_property
    def stops(self) -> Array:
        """The end, and times that an adaptive step must not pass if it is to see each pulse."""
        bends = abs(np.diff(self._scanned, 2, axis=0)).max(axis=1)
        swing = abs(self._scanned - self._scanned[0]).max()
        # A feature that is m points wide bends by about 1 / m² of its height.
        passed = np.floor(np.cumsum(np.sqrt(bends / (swing + TINY))))
        return np.r_[self._scan[1:-1][np.diff(passed, prepend=0) > 0], self.end]

    def hamiltonians(self, flavours: int) -> list[Operator]:
        """The word of the Hamiltonian that each coefficient multiplies, or 0."""
        keys = list(self._column)[: self._known]
        words = (() if isinstance(x, int) or len(x) > 1 else x for x in keys)
        return [Operator(dict.fromkeys(x, 1 + 0j), flavours) for x in words]

    def terms(self, space: Superspace) -> list[sp.csr_array]:
        def operator(string: OperatorString) -> Operator:
            return Operator({string: 1 + 0j}, space.flavours)

        keys, none = list(self._column)[: self._known], sp.csr_array((space.size,) * 2)
        return [none if isinstance(x, int) else space.term(*map(operator, x)) for x in keys]

    @property
    def blended(self) -> Lindbladian:
        """A constant channel that has every term of this one, for a look at what it conserves."""
        first, *others = [*self.moments, *self.samples]
        terms = (x.hamiltonian / (k + math.pi) for k, x in enumerate(others))
        return Lindbladian(sum(terms, first.hamiltonian), sum((x.jumps for x in others), ()))

    def make_periodic(self) -> None:
        """With the period `end`, which is refused if it is not one."""
        times = self.end * (np.arange(1, _PERIOD_POINTS + 1) * _GOLDEN % 1)
        for periods in (1, 2):
            first, later = np.split(self._table(np.r_[times, times + periods * self.end]), 2)
            change = abs(later - first).max(axis=1)
            if change.max() > _APERIODIC * abs(first - first[0]).max() + 1e-12 * abs(first).max():
                time = times[change.argmax()]
                raise InputError(
                    f"period = {self.end:.8g} is not a period of the drive, which differs by "
                    f"{change.max():.2g} between t = {time:.6g} and {periods} period(s) later."
                )
        self.is_periodic = True

    def schedule(
        self,
        start: float,
        end: float,
        frequency: float,
        error_rate: float,
        lead_sizes: Array | float = 1.0,
    ) -> Iterator[tuple[float, Array]]:
        """Durations and coefficients of constant generators that take `start` to `end`.

        A smooth piece is a fourth-order commutator-free Magnus step. Pieces are halved until the
        error that they add is about `error_rate` in unit time, for a system that responds at up
        to `frequency`. That also pins down a sudden step. The leads' terms have these sizes.
        """
        sizes = np.ones(self._known)
        sizes[self.lead_columns] = lead_sizes
        pending, held, pieces = [(start, end)] * bool(end > start), None, 0
        while pending:
            low, high = pending.pop()
            step = high - low
            series, misfit = self._expand(low, high, sizes)
            size, phase = abs(series) @ sizes, step * frequency
            error = misfit + size[4] + min(phase, 1) * size[3] / 30
            error += phase**2 * size[2] / 120 + (phase**3 + phase * step * size[1]) * size[1] / 360
            pieces += 1
            if pieces > _MAX_PIECES:
                raise InputError(
                    f"The channel changes too fast to follow near t = {low:g}. "
                    "It must be a smooth function of time between its sudden steps."
                )
            negligible = step * size[1:].sum() < 1e-2 * error_rate / frequency and not misfit
            if error > error_rate and not negligible and step > 1e-13 * self._scan[-1]:
                pending += [((low + high) / 2, high), (low, (low + high) / 2)]
                continue
            if negligible or size[1] < 1e-13 * size[0]:
                parts = [(step, series[0])]
            else:
                parts = [(step / 2, series[0] + sign * 2 / 3 * series[1]) for sign in (-1, 1)]
            for duration, coefficients in parts:
                if held is not None and np.allclose(held[1], coefficients, rtol=1e-12, atol=0):
                    duration += held[0]
                elif held is not None:
                    yield held
                held = duration, coefficients
        if held is not None:
            yield held

    def _expand(self, low: float, high: float, sizes: Array) -> tuple[Array, float]:
        """The Legendre series of the coefficients, and how far the scan's points lie from it."""
        # The ends are sampled from just inside, so that a step on an end belongs to one side.
        table = self._table(low + (high - low) * (1 + _NODES * (1 - 1e-9)) / 2)
        if table[:, self._known :].any():
            raise self._short_pulse(low)
        series = _TO_LEGENDRE @ (table - table[2])[:, : self._known]
        series[0] += table[2, : self._known]
        margin = 1e-9 * (high - low)
        inside = slice(*np.searchsorted(self._scan, [low + margin, high - margin]))
        fitted = legendre.legvander(2 * (self._scan[inside] - low) / (high - low) - 1, 4) @ series
        misfit = float((abs(fitted - self._scanned[inside]) @ sizes).max(initial=0))
        return series, misfit if misfit > 1e-12 * abs(series[0]).sum() else 0.0
