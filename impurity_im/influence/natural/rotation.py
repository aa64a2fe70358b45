"""A state of the real modes, written in the modes of the dynamics."""

from collections.abc import Sequence

import attrs
import numpy as np

from ...core.checks import Array
from .ground import State
from .operators import Generator
from .selection import Threshold
from .states import States, loops, numbered, sea, summed
from .workshop import Workshop

_KEPT = 3.0  # times the threshold, since each of these states enters the sectors of G


@attrs.frozen(eq=False)
class Neutral:
    """The state as a `right` and a `left` vector, with each amplitude's `importance`."""

    states: States
    right: Array
    left: Array
    importance: Array

    def lowered(self, flavours: Sequence[int]) -> "Neutral":
        states = self.states.lowered(flavours)
        parts = (states.taken(self.states, x) for x in (self.right, self.left, self.importance))
        right, left, importance = parts
        return Neutral(states, right, left, abs(importance))


def in_dynamic_modes(
    shop: Workshop, state: State, generator: Generator, overlap: Array, threshold: Threshold
) -> Neutral:
    """The important part of the state, with the probabilities of the atom's configurations intact.

    Dropped states are the more excited ones, so without that the Hartree term would be biased.
    """
    least = 0.1 * threshold.energy / threshold.unit
    states, right, left = _rotated(shop, state, generator, overlap, least)
    gaps = generator.diagonal(states) - (state.energy if generator.core == 2 else 0)
    importance = threshold.importance(abs(right) ** 2, gaps)
    kept = importance >= min(importance.max(), _KEPT)
    states, right, left = states[kept], right[kept], left[kept]
    both = state.states.chained(states)
    atom = numbered(States.listed(both.rows & np.uint64(1), both.group).keys)[1]
    before, after = np.split(atom, [len(state.states)])
    true = np.bincount(before, state.states.counts * abs(state.vector) ** 2, len(atom))
    held = np.bincount(after, (states.counts * left * right).real, len(atom))
    scale = np.sqrt(np.clip(true[after] / np.maximum(held[after], 1e-300), 0.5, 2))
    scale = scale / np.sqrt(states.counts @ (scale**2 * left * right))
    return Neutral(states, scale * right, scale * left, importance[kept])


def _rotated(
    shop: Workshop, state: State, generator: Generator, overlap: Array, least: float
) -> tuple[States, Array, Array]:
    """The states, the right vector and the left one, without terms of a weight below `least`."""
    source, core = state.states, generator.core
    sizes = abs(state.vector) + 0j

    def work(first: int, last: int) -> list[tuple[States, Array]]:
        room, parts = 30 * (last - first) + 100_000, []
        stack, partial = np.empty((1024, 3), np.int64), np.empty(1024, complex)
        while first < last:
            rows, factors = (
                np.empty((room, source.rows.shape[1]), np.uint64),
                np.empty(room, complex),
            )
            ends = np.zeros(last - first + 1, np.int64)
            model = generator.kinds, overlap, core, sea(core), np.sqrt(least)
            buffers = ends[1:], rows, factors, stack, partial
            done = loops().rotate(source.rows[:last], sizes, first, *model, *buffers) - first
            parents = first + np.repeat(np.arange(done), np.diff(ends[: done + 1]))
            terms = States.listed(rows[: len(parents)].copy(), source.group)
            parts.append(_merged(terms, _contributions(state, terms, parents, factors)))
            first, room = first + done, room if done else 4 * room
        return parts

    team = shop.team_for(len(source))
    parts = [x for share in team.gather(shop.in_chunks(work, len(source))) for x in share]
    states, vectors = _merged(
        States.chained(*(x for x, _ in parts)), np.vstack([x for _, x in parts])
    )
    vectors /= states.counts[:, None]
    kept = states.signs != 0
    return states[kept], vectors[kept, 0], vectors[kept, 1]


def _contributions(state: State, terms: States, parents: Array, factors: Array) -> Array:
    phases = np.sign(state.vector[parents])
    weights = terms.signs * state.states.signs[parents] * state.states.counts[parents]
    return (factors[: len(parents)] * weights)[:, None] * np.column_stack([phases, phases.conj()])


def _merged(terms: States, values: Array) -> tuple[States, Array]:
    _, places, first = numbered(terms.keys)
    return terms[first], summed(places, values, len(first))
