"""A state of the real modes, written in the modes of the dynamics.

Each particle and hole is expanded as c†_p = Σ_q S_qp c′†_q, where S is the overlap of the two sets
of modes. That continues the state to complex energies, so S grows from one mode to the next. The
series converges if the state's amplitudes fall faster, and its norm shows whether they do.

See docs/theory/selected-ci.md, Eq. (3).
"""

import math

import numpy as np
import scipy.linalg as la

from ....core.checks import Array
from ....core.tuning import TINY
from ..determinants.basis import Determinants, loops, numbered, sea, summed
from ..determinants.selection import Generator, Threshold
from ..determinants.vectors import NeutralState, Wavefunction
from ..parameters import ROTATION, SELECTION
from ..resources import Resources
from ..spaces import Space

_DEPTH = 1024  # the most particles and holes of a determinant
_TERMS, _SPARE = 30, 100_000  # the first guess at the terms of a determinant, and room beyond it


def in_dynamic_modes(
    resources: Resources,
    space: Space,
    state: Wavefunction,
    generator: Generator,
    overlap: Array,
    threshold: Threshold,
) -> NeutralState:
    """The important part of the state, with the probabilities of the atom's configurations intact.

    Dropped states are the more excited ones, so without that the Hartree term would be biased.
    """
    cut, lost = threshold.energy / threshold.unit, 0.0
    least = SELECTION.rotated_share * cut
    determinants, right, left = _rotated(resources, state, generator, overlap, least)
    defect = abs(determinants.counts @ (left * right) - 1)
    if defect > ROTATION.usual_defect * math.sqrt(cut):
        tapered, lost = _tapered(overlap, _excited(state, generator, overlap), defect)
        if lost:
            determinants, right, left = _rotated(resources, state, generator, tapered, least)
    gaps = generator.diagonal(determinants) - (state.energy if generator.core == 2 else 0)
    importance = threshold.importance(abs(right) ** 2, gaps)
    kept = importance >= min(importance.max(), space.source_share)
    determinants, right, left = determinants[kept], right[kept], left[kept]
    ratios = space.rescaling(state, NeutralState(determinants, right, left, importance[kept]))
    scale = np.sqrt(np.clip(ratios, 0.5, 2))
    scale = scale / np.sqrt(determinants.counts @ (scale**2 * left * right))
    return NeutralState(determinants, scale * right, scale * left, importance[kept], lost)


def _excited(state: Wavefunction, generator: Generator, overlap: Array) -> Array:
    """The mean number of particles or holes in each real mode, for each kind of flavour."""
    determinants, numbers = state.determinants, np.zeros(overlap[:, 0].shape)
    weights = determinants.counts * abs(state.vector) ** 2
    for word, kind in zip(determinants.rows.T, generator.kinds, strict=True):
        bits = word ^ sea(generator.core)
        for p in range(generator.core, overlap.shape[2]):
            numbers[kind, p] += weights @ (bits >> np.uint64(p) & np.uint64(1))
    return numbers


def _tapered(overlap: Array, excited: Array, defect: float) -> tuple[Array, float]:
    """S with its last real modes faded out, and the weight that the state loses by that.

    A mode's `growth` is the length of its column of SᵀS, which is 1 if the complex modes hold it.
    As many are faded as cost far less than the `defect` of the norm.
    """
    growth = la.norm(overlap.swapaxes(1, 2) @ overlap, axis=1) + TINY
    for most in ROTATION.growths:
        factors = np.minimum(most / growth, 1)
        if (lost := float((excited * (1 - factors**2)).sum())) <= ROTATION.lost_share * defect:
            return overlap * factors[:, None], lost
    return overlap, 0.0


def _rotated(
    resources: Resources, state: Wavefunction, generator: Generator, overlap: Array, least: float
) -> tuple[Determinants, Array, Array]:
    """The states, the right vector and the left one, without terms of a weight below `least`."""
    source, core = state.determinants, generator.core
    sizes = abs(state.vector) + 0j

    def work(first: int, last: int) -> list[tuple[Determinants, Array]]:
        room, parts = _TERMS * (last - first) + _SPARE, []
        stack, partial = np.empty((_DEPTH, 3), np.int64), np.empty(_DEPTH, complex)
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
            terms = Determinants.listed(rows[: len(parents)].copy(), source.group)
            parts.append(_merged(terms, _contributions(state, terms, parents, factors)))
            first, room = first + done, room if done else 4 * room
        return parts

    communicator = resources.communicator_for(len(source))
    parts = [
        x for share in communicator.gather(resources.in_chunks(work, len(source))) for x in share
    ]
    determinants, vectors = _merged(
        Determinants.chained(*(x for x, _ in parts)), np.vstack([x for _, x in parts])
    )
    vectors /= determinants.counts[:, None]
    kept = determinants.signs != 0
    return determinants[kept], vectors[kept, 0], vectors[kept, 1]


def _contributions(
    state: Wavefunction, terms: Determinants, parents: Array, factors: Array
) -> Array:
    phases = np.sign(state.vector[parents])
    weights = terms.signs * state.determinants.signs[parents] * state.determinants.counts[parents]
    return (factors[: len(parents)] * weights)[:, None] * np.column_stack([phases, phases.conj()])


def _merged(terms: Determinants, values: Array) -> tuple[Determinants, Array]:
    _, places, first = numbered(terms.keys)
    return terms[first], summed(places, values, len(first))
