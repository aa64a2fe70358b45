"""The compiled loops over rows that are a pattern of the modes and an eigenstate for each side.

The fermions stand in the order: ket core, bra core, and the modes of each flavour. With C for an
annihilator of the core in its eigenbasis, the ket has c = C ⊗ 1, and the bra c̃ = (−1)^N ⊗ Cᵀ.
Ladder 2a is C for flavour a, ladder 2a + 1 is C†, and those after them keep the sector.
"""

from typing import Any, TypeAlias

import numpy as np

from ....core.checks import Array
from ....runtime import jit
from ..determinants.compiled import ONE, ZERO, find, odd, signed, trailing_zeros, u
from .tables import (
    BRA,
    CORE,
    KET,
    MODE_BITS,
    SAME_PATTERN,
    SIDES,
    STATE_BITS,
    Gains,
    Ladders,
    Moves,
    Patterns,
)

_compiled = jit.compiled(_nrt=False)
_inlined = jit.inlined()
_STATE, _MODE = 2**STATE_BITS - 1, 2**MODE_BITS - 1
_PAIR = 0b11  # the bits of a flavour's word that hold a part of one side's state
Entries: TypeAlias = tuple[Array, Array, Array]  # columns, codes and weights
# Along `rows[BRA]`: where the run of rows with one pattern and one ket ends, the largest importance
# in that run, and each row's own.
Slices: TypeAlias = tuple[Array, Array, Array]
# For one target pattern: the slot of each (ket, place of the bra in its sector), those places, and
# each slot's label and sum.
Sums: TypeAlias = tuple[Array, Array, Array, Array]
_INSIDE = -1  # in place of a slot, for a row that is in the basis


@_compiled
def unpack(rows: Array, sea: Any, salts: Array, states: Array, keys: Array) -> None:
    """Each row's eigenstates, and the key of its pattern."""
    for i in range(len(rows)):
        key, ket, bra = salts[0, 0], ZERO, ZERO
        for a in range(len(salts)):
            word = rows[i, a]
            ket |= (word & u(_PAIR)) << u(2 * a)
            bra |= (word >> u(2) & u(_PAIR)) << u(2 * a)
            excited = (word ^ sea) >> u(CORE) << u(CORE)
            while excited:
                key ^= salts[a, trailing_zeros(excited)]
                excited &= excited - ONE
        keys[i], states[KET, i], states[BRA, i] = key, ket, bra


@_compiled
def mode_energies(words: Array, kinds: Array, levels: Array, sea: Any, result: Array) -> None:
    """For each pattern, counted from the `sea`."""
    for m in range(len(words)):
        total = 0j
        for a in range(len(kinds)):
            excited = words[m, a] ^ sea
            while excited:
                p = trailing_zeros(excited)
                excited &= excited - ONE
                total += levels[kinds[a], p] if words[m, a] >> p & ONE else -levels[kinds[a], p]
        result[m] = total


@_compiled
def list_moves(
    patterns: Patterns, moves: Moves, least: Array, first: int, last: int, are_inside: bool,
    targets: Array, found: Array,
) -> tuple[int, int]:  # fmt: skip
    """The moves of a squared size above least[pattern], as far as there is room.

    Each is (pattern, move) in `found`, with its target's key, or with its target's number if only
    those that `are_inside` count. The result is the next pattern, and the number of moves.
    """
    at, size = 0, moves.sizes.shape[1]
    for m in range(first, last):
        if at + len(moves.kinds) * size * size >= len(targets):
            return m, at
        key = patterns.keys[m]
        if not are_inside:
            targets[at], found[at, 0], found[at, 1] = key, m, SAME_PATTERN
            at += 1
        for a in range(len(moves.kinds)):
            kind, word = moves.kinds[a], patterns.words[m, a]
            for p in range(CORE, size):
                is_filled = word >> u(p) & ONE
                ends = moves.partners[kind, p] & ((~word if is_filled else ZERO) | ONE << u(p))
                while ends:
                    q = signed(trailing_zeros(ends))
                    ends &= ends - ONE
                    if moves.sizes[kind, q, p] < least[m]:
                        continue
                    target = key ^ moves.salts[a, p] ^ (moves.salts[a, q] if q != p else ZERO)
                    place = find(patterns.table, target) if are_inside else 0
                    if place < 0:
                        continue
                    targets[at], found[at, 0] = u(place) if are_inside else target, m
                    found[at, 1] = ((a << MODE_BITS) + p << MODE_BITS) + q
                    at += 1
    return last, at


@_inlined
def _decoded(words: Array, m: Any, move: Any) -> tuple[Any, Any, Any, Any]:
    """The flavour, the two modes, and 1 if passing the other modes changes the sign."""
    a, p, q = move >> 2 * MODE_BITS, move >> MODE_BITS & _MODE, move & _MODE
    passed = words[m, a] & (ONE << u(p)) - ONE
    if p != q:
        return a, p, q, odd(passed ^ (words[m, a] ^ ONE << u(p)) & (ONE << u(q)) - ONE)
    for b in range(a):
        passed ^= words[m, b]
    return a, p, q, odd(passed)


@_inlined
def _bisect(labels: Array, side: Any, first: Any, last: Any, label: Any) -> Any:
    low, high = signed(first), signed(last)
    while low < high:
        middle = (low + high) >> 1
        if labels[u(side), u(middle)] < label:
            low = middle + 1
        else:
            high = middle
    return low


@_inlined
def _square(x: Any) -> Any:
    return x.real * x.real + x.imag * x.imag


@_inlined
def _toggle(moves: Moves, a: Any, is_filled: Any, minus: Any, ket: Any, bra: Any, side: Any) -> Any:
    """The ladder and the sign of a hop between a mode of flavour a and this side of the core."""
    flips = minus ^ is_filled ^ 1 ^ moves.odd[bra]
    return 2 * a + (is_filled ^ side), 1 - 2 * (flips if side else flips ^ moves.odd[ket])


@_inlined
def _one_side(
    patterns: Patterns, ladders: Ladders, importance: Array, least: float, i: Any, target: Any,
    side: Any, ladder: Any, sign: Any, code: Any, entries: Entries, begin: Any,
) -> Any:  # fmt: skip
    """The entries from row i to the `target` pattern that change one side alone."""
    columns, codes, weights = entries
    state, other, at = patterns.states[side, i], patterns.states[1 - side, i], signed(begin)
    low, high = signed(patterns.starts[target]), signed(patterns.starts[target + 1])
    offset = ladders.start[ladder, state] - ladders.first[ladder, state]
    for j in range(_bisect(patterns.labels, side, low, high, other << STATE_BITS), high):
        label, column = patterns.labels[u(side), u(j)], patterns.rows[u(side), u(j)]
        if label >> STATE_BITS != other:
            break
        where = u(offset + (label & _STATE))
        one, two = ladders.elements[where, 0], ladders.elements[where, 1]
        columns[u(at)], codes[u(at)] = column, code
        weights[u(at), 0] = np.float32(sign) * (one if side else np.conj(one))
        weights[u(at), 1] = np.float32(sign) * (two if side else np.conj(two))
        at += (_square(one) + _square(two)) * importance[u(column)] > least
    return at


@_inlined
def _both_sides(
    patterns: Patterns, ladders: Ladders, slices: Slices, least: float, i: Any, ladder: Any,
    sign: Any, code: Any, entries: Entries, begin: Any,
) -> Any:  # fmt: skip
    """The entries from row i for a hop between the ket's partner and the bra's."""
    columns, codes, weights = entries
    m, ket, bra = patterns.of[i], patterns.states[KET, i], patterns.states[BRA, i]
    first, at, high = ladders.first[ladder, ket], signed(begin), signed(patterns.starts[m + 1])
    on_ket = ladders.start[ladder, ket] - first
    on_bra = ladders.start[ladder, bra] - ladders.first[ladder, bra]
    low = _bisect(patterns.labels, BRA, signed(patterns.starts[m]), high, first << STATE_BITS)
    last = first + ladders.length[ladder, ket]
    j = signed(low)
    while j < high and patterns.labels[BRA, u(j)] < last << STATE_BITS:
        one = np.conj(ladders.elements[u(on_ket + (patterns.labels[BRA, u(j)] >> STATE_BITS)), 1])
        end = signed(slices[0][u(j)])
        if _square(one) * slices[1][u(j)] > least:
            for k in range(j, end):
                column = patterns.rows[BRA, u(k)]
                value = one * ladders.elements[u(on_bra + (patterns.labels[BRA, u(k)] & _STATE)), 1]
                columns[u(at)], codes[u(at)] = column, code
                weights[u(at), 0], weights[u(at), 1] = 0, np.float32(sign) * value
                at += _square(value) * slices[2][u(k)] > least
        j = end
    return at


@_inlined
def _entries_of_move(
    patterns: Patterns, moves: Moves, ladders: Ladders, importance: Array, least: float, i: Any,
    target: Any, move: Any, entries: Entries, begin: Any,
) -> Any:  # fmt: skip
    columns, codes, weights = entries
    m, ket, bra = patterns.of[i], patterns.states[KET, i], patterns.states[BRA, i]
    a, p, q, minus = _decoded(patterns.words, m, move)
    kind, size, at = moves.kinds[a], moves.sizes.shape[1], signed(begin)
    if p != q:
        label, high = bra << STATE_BITS | ket, signed(patterns.starts[target + 1])
        j = _bisect(patterns.labels, KET, signed(patterns.starts[target]), high, label)
        if j == high or patterns.labels[KET, j] != label:
            return at
        columns[at], codes[at] = patterns.rows[KET, j], (kind * size + q) * size + p
        weights[at, 0], weights[at, 1] = 1 - 2 * minus, 0
        return at + (moves.sizes[kind, q, p] * importance[columns[at]] > least)
    is_filled = signed(patterns.words[m, a] >> u(p) & ONE)
    for side in range(SIDES):
        if moves.sizes[kind, side, p]:
            ladder, sign = _toggle(moves, a, is_filled, minus, ket, bra, side)
            code = kind * size * size + (side * size + p if is_filled else p * size + side)
            at = _one_side(
                patterns, ladders, importance, least / moves.sizes[kind, side, p], i, target,
                side, ladder, sign, code, entries, at,
            )  # fmt: skip
    return at


@_compiled
def connect(
    patterns: Patterns, moves: Moves, ladders: Ladders, pointers: Array, targets: Array,
    steps: Array, importance: Array, slices: Slices, floor: float, first: int, last: int,
    ends: Array, entries: Entries,
) -> int:  # fmt: skip
    """The matrix's rows from `first` to `last`, as far as there is room, and how far that is.

    Pattern m reaches the `targets` from pointers[m] on by the moves `steps`. An entry is left out
    if its squared size, times the `importance` of its row and of its column, is below `floor`.
    Each is found as ⟨column| H |row⟩, and stored as the conjugate.
    """
    at, size, flavours, starts = signed(0), moves.sizes.shape[1], len(moves.kinds), patterns.starts
    for i in range(first, last):
        m, least = patterns.of[i], floor / importance[i]
        for k in range(pointers[m], pointers[m + 1]):
            if at + 2 * (starts[targets[k] + 1] - starts[targets[k]]) >= len(entries[0]):
                return i
            at = _entries_of_move(
                patterns, moves, ladders, importance, least, i, targets[k], steps[k], entries, at
            )
        if at + 4 * flavours * (starts[m + 1] - starts[m]) >= len(entries[0]):
            return i
        for kind in range(len(moves.sizes)):
            for side in range(SIDES):
                if moves.sizes[kind, side, side]:
                    at = _one_side(
                        patterns, ladders, importance, least / moves.sizes[kind, side, side], i, m,
                        side, 2 * flavours + kind, 1, (kind * size + side) * size + side,
                        entries, at,
                    )  # fmt: skip
        for ladder in range(2 * flavours):
            own, adds = moves.kinds[ladder >> 1], ladder & 1
            if moves.sizes[own, KET, BRA]:
                sign = 1 - 2 * (moves.odd[patterns.states[KET, i]] ^ adds ^ 1)
                at = _both_sides(
                    patterns, ladders, slices, least / moves.sizes[own, KET, BRA], i, ladder,
                    sign, (own * size + 1 - adds) * size + adds, entries, at,
                )  # fmt: skip
        ends[i - first] = at
    return last


@_inlined
def _gain(gains: Gains, forms: Array, source: Any, target: Any, one: Any, two: Any) -> Any:
    gap = max(gains.energies[u(target)] - gains.energies[u(source)], gains.least_gap)
    x = gains.least_gap / gap * (len(forms) - 2)
    k, a, b, c = signed(x), _square(one), (one * np.conj(two)).real, _square(two)
    low = forms[k, 0] * a + forms[k, 1] * b + forms[k, 2] * c
    return low + (x - k) * (forms[k + 1, 0] * a + forms[k + 1, 1] * b + forms[k + 1, 2] * c - low)


@_compiled
def spread_ladders(ladders: Ladders, energies: Array, least_gap: float, strengths: Array) -> None:
    """Add up the `strengths` of `Gains`."""
    for ladder in range(len(strengths)):
        for state in range(len(energies)):
            start, first = ladders.start[ladder, state], ladders.first[ladder, state]
            for r in range(ladders.length[ladder, state]):
                one, two = ladders.elements[start + r, 0], ladders.elements[start + r, 1]
                gap = max(energies[first + r] - energies[state], least_gap)
                x = least_gap / gap * (strengths.shape[2] - 2)
                for k, share in ((signed(x), 1 - x % 1), (signed(x) + 1, x % 1)):
                    strengths[ladder, state, k, 0] += share * _square(one)
                    strengths[ladder, state, k, 1] += share * (one * np.conj(two)).real
                    strengths[ladder, state, k, 2] += share * _square(two)


@_inlined
def _blocked(gains: Gains, patterns: Patterns, kinds: Array, sea: Any, i: Any) -> Any:
    """The gain from the modes that row i has excited already, which Pauli's principle forbids."""
    total = 0.0
    for a in range(len(kinds)):
        excited = patterns.words[patterns.of[i], a] ^ sea
        while excited:
            p = signed(trailing_zeros(excited))
            excited &= excited - ONE
            for side in range(SIDES):
                ladder, state = 2 * a + (p & 1 ^ side), patterns.states[side, i]
                for k in range(gains.forms.shape[3]):
                    for j in range(gains.forms.shape[4]):
                        total += (
                            gains.forms[kinds[a], side, p, k, j]
                            * gains.strengths[ladder, state, k, j]
                        )
    return total


@_compiled
def row_sums(
    gains: Gains, patterns: Patterns, moves: Moves, sea: Any, first: int, ends: Array,
    entries: Entries, sums: Array,
) -> None:  # fmt: skip
    """For the rows from `first` on: the gain that is not missing, and their entries' total size."""
    states = patterns.states
    (columns, codes, weights), size = entries, moves.sizes.shape[1]
    for i in range(sums.shape[1]):
        held, radius, k = _blocked(gains, patterns, moves.kinds, sea, first + i), 0.0, ends[i]
        while k < ends[i + 1]:
            code, total = codes[u(k)], 0.0
            row, p = divmod(np.uint32(code), np.uint32(size))
            kind, q = divmod(row, np.uint32(size))
            side, mode = min(p, q), max(p, q)
            excites = side < SIDES and mode >= CORE and mode & 1 == (mode == p)
            while k < ends[i + 1] and codes[u(k)] == code:
                one, two = weights[u(k), 0], weights[u(k), 1]
                total += np.sqrt(_square(one) + _square(two))
                if excites:
                    source, target = states[side, first + i], states[side, columns[u(k)]]
                    held += _gain(gains, gains.forms[kind, side, mode], source, target, one, two)
                k += 1
            radius += total * np.sqrt(moves.sizes[kind, q, p])
        sums[0, i], sums[1, i] = held, radius


@_inlined
def _add(sums: Sums, count: Any, ket: Any, bra: Any, value: Any, vectors: Array, i: Any) -> Any:
    """Add `value` times row i to the sum for these states, and return the number of sums."""
    slots, places, labels, totals = sums
    slot = signed(slots[u(ket), u(places[u(bra)])])
    if slot == _INSIDE or count == len(totals):
        return signed(count)
    if slot:
        for k in range(vectors.shape[1]):
            totals[u(slot - 1), k] += value * vectors[u(i), k]
        return signed(count)
    labels[count], slots[u(ket), u(places[u(bra)])] = ket << STATE_BITS | bra, count + 1
    for k in range(vectors.shape[1]):
        totals[u(count), k] = value * vectors[u(i), k]
    return signed(count + 1)


@_inlined
def _pull_one_side(
    patterns: Patterns, ladders: Ladders, vectors: Array, least: float, i: Any, side: Any,
    ladder: Any, first: Any, second: Any, sums: Sums, begin: Any,
) -> Any:  # fmt: skip
    """Add what `first` and `second`, times the ladder's pair, make of row i."""
    state, other, count = patterns.states[side, i], patterns.states[1 - side, i], signed(begin)
    start, strength = ladders.start[ladder, state], _square(first) + _square(second)
    for r in range(start, start + ladders.length[ladder, state]):
        place = ladders.ranked[u(r)]
        one, two = ladders.elements[u(start + place), 0], ladders.elements[u(start + place), 1]
        if strength * (_square(one) + _square(two)) <= least:
            break
        end = ladders.first[ladder, state] + place
        if side:
            count = _add(
                sums, count, other, end, first * np.conj(one) + second * np.conj(two), vectors, i
            )
        else:
            count = _add(sums, count, end, other, first * one + second * two, vectors, i)
    return count


@_inlined
def _pull_both_sides(
    patterns: Patterns, ladders: Ladders, vectors: Array, least: float, i: Any, ladder: Any,
    hop: Any, sums: Sums, begin: Any,
) -> Any:  # fmt: skip
    """The same for a `hop` between the ket's partner and the bra's."""
    ket, bra, count = patterns.states[KET, i], patterns.states[BRA, i], signed(begin)
    pairs, on_ket, on_bra = ladders.elements, ladders.start[ladder, ket], ladders.start[ladder, bra]
    for r in range(on_ket, on_ket + ladders.length[ladder, ket]):
        place = ladders.ranked[u(r)]
        one, two = hop * pairs[u(on_ket + place), 0], hop * pairs[u(on_ket + place), 1]
        if _square(one) + _square(two) <= least:
            break
        for s in range(on_bra, on_bra + ladders.length[ladder, bra]):
            other = ladders.ranked[u(s)]
            three, four = pairs[u(on_bra + other), 0], pairs[u(on_bra + other), 1]
            if _square(two) * (_square(three) + _square(four)) <= least:
                break
            ends = ladders.first[ladder, ket] + place, ladders.first[ladder, bra] + other
            count = _add(sums, count, ends[0], ends[1], two * np.conj(four), vectors, i)
    return count


@_inlined
def _pull_within(
    patterns: Patterns, moves: Moves, ladders: Ladders, values: Array, vectors: Array, least: float,
    i: Any, sums: Sums, begin: Any,
) -> Any:  # fmt: skip
    """Add what the terms within the core make of row i."""
    count, flavours = signed(begin), len(moves.kinds)
    for kind in range(len(values)):
        for side in range(SIDES):
            count = _pull_one_side(
                patterns, ladders, vectors, least, i, side, 2 * flavours + kind,
                values[kind, side, side, 0], values[kind, side, side, 1], sums, count,
            )  # fmt: skip
    for ladder in range(2 * flavours):
        adds = ladder & 1
        sign = 1 - 2 * (moves.odd[patterns.states[KET, i]] ^ adds ^ 1)
        hop = sign * values[moves.kinds[ladder >> 1], 1 - adds, adds, 1]
        count = _pull_both_sides(patterns, ladders, vectors, least, i, ladder, hop, sums, count)
    return count


@_inlined
def _pull(
    patterns: Patterns, moves: Moves, ladders: Ladders, values: Array, vectors: Array, least: Array,
    order: Array, m: Any, move: Any, sums: Sums, begin: Any,
) -> Any:  # fmt: skip
    """Add what one move makes of the rows of pattern m, which `order` has by falling weight."""
    a, p, q, minus = _decoded(patterns.words, m, max(move, 0))
    kind, is_filled, count = (
        moves.kinds[a],
        signed(patterns.words[m, a] >> u(p) & ONE),
        signed(begin),
    )
    for x in range(patterns.starts[m], patterns.starts[m + 1]):
        i = order[x]
        ket, bra = patterns.states[KET, i], patterns.states[BRA, i]
        if move == SAME_PATTERN:
            count = _pull_within(
                patterns, moves, ladders, values, vectors, least[i], i, sums, count
            )
        elif moves.sizes[kind, q, p] < least[i]:
            break
        elif p != q:
            count = _add(sums, count, ket, bra, (1 - 2 * minus) * values[kind, q, p, 0], vectors, i)
        else:
            for side in range(SIDES):
                ladder, sign = _toggle(moves, a, is_filled, minus, ket, bra, side)
                end, start = (side, p) if is_filled else (p, side)
                count = _pull_one_side(
                    patterns, ladders, vectors, least[i], i, side, ladder,
                    sign * values[kind, end, start, 0], sign * values[kind, end, start, 1],
                    sums, count,
                )  # fmt: skip
    return count


@_inlined
def _mark(sums: Sums, labels: Array, slot: int) -> None:
    for label in labels:
        sums[0][label >> STATE_BITS, sums[1][label & _STATE]] = slot


@_compiled
def join(
    patterns: Patterns, moves: Moves, ladders: Ladders, values: Array, vectors: Array, least: Array,
    order: Array, found: Array, bounds: Array, gaps: Array, energies: Array, frequencies: Array,
    threshold: tuple[float, float, float], sums: Sums, labels: Array,
    sizes: Array, amplitudes: Array,
) -> tuple[int, int, float]:  # fmt: skip
    """The rows outside that pass the `threshold`, for one target pattern after another.

    Target t is reached by the moves `found[bounds[t]:bounds[t + 1]]`, and its modes have the
    energy gaps[t]. A row is given as its target and its states, with its importance and its first
    amplitude. The result is the next target, if the room has run out, the number of rows, and the
    second-order energy of those that do not pass.
    """
    (energy, unit, softness), (_, _, states, totals), at = threshold, sums, 0
    dropped = 0.0
    for t in range(len(bounds) - 1):
        low, high, count = signed(0), signed(0), signed(0)
        for k in range(bounds[t], bounds[t + 1]):
            if found[k, 1] == SAME_PATTERN:
                low, high = patterns.starts[found[k, 0]], patterns.starts[found[k, 0] + 1]
        _mark(sums, patterns.labels[BRA, low:high], _INSIDE)
        for m, move in found[bounds[t] : bounds[t + 1]]:
            count = _pull(
                patterns, moves, ladders, values, vectors, least, order, m, move, sums, count
            )
        _mark(sums, patterns.labels[BRA, low:high], 0)
        _mark(sums, states[:count], 0)
        if count == len(totals) or at + count > len(labels):
            return t, at, dropped
        for j in range(count):
            core = energies[KET, states[j] >> STATE_BITS] + energies[BRA, states[j] & _STATE]
            gap, weight = np.sqrt(_square(gaps[t] + core)), 0.0
            for column in range(totals.shape[1]):
                distance = min(np.sqrt(_square(gaps[t] + core - frequencies[column])), gap)
                weight += _square(totals[j, column]) / (distance + softness) ** 2
            size = weight * (gap + unit) / energy
            if size >= 1:
                labels[at] = t << 2 * STATE_BITS | states[j]
                sizes[at], amplitudes[at] = size, -totals[j, 0] / (gap + softness)
                at += 1
            else:
                dropped += weight * (gap + softness)
    return len(bounds) - 1, at, dropped


@_compiled
def read_ket(
    patterns: Patterns, source: Patterns, ladders: Ladders, right: Array, left: Array, result: Array
) -> None:
    """For the operator A of `ladders`, add A† `right` and Aᵀ `left` on the rows of `patterns`."""
    for m in range(len(patterns.keys)):
        other = find(source.table, patterns.keys[m])
        if other < 0:
            continue
        low, high = signed(source.starts[other]), signed(source.starts[other + 1])
        for i in patterns.rows[KET, patterns.starts[m] : patterns.starts[m + 1]]:
            ket, bra = patterns.states[KET, i], patterns.states[BRA, i]
            first = bra << STATE_BITS | ladders.first[0, ket]
            j = _bisect(source.labels, KET, low, high, first)
            while j < high and source.labels[KET, j] < first + ladders.length[0, ket]:
                value = ladders.elements[ladders.start[0, ket] + source.labels[KET, j] - first, 0]
                result[0, i] += np.conj(value) * right[source.rows[KET, j]]
                result[1, i] += value * left[source.rows[KET, j]]
                j += 1


@_compiled
def apply_ket(
    patterns: Patterns, ladders: Ladders, vector: Array, least: float, sums: Array, parents: Array,
    states: Array, weights: Array,
) -> int:  # fmt: skip
    """The terms of A `vector` with a weight above `least`, as far as there is room.

    Each is a row that differs from it in the ket alone, its own ket, and its weight.
    """
    at, end = 0, 0
    labels, rows = patterns.labels[KET], patterns.rows[KET]
    while end < len(rows):
        begin = end
        i, ket = rows[begin], labels[begin] & _STATE
        count, last = ladders.length[0, ket], patterns.starts[patterns.of[i] + 1]
        for k in range(count):
            sums[k] = 0
        while end < last and labels[end] >> STATE_BITS == labels[begin] >> STATE_BITS:
            start = ladders.start[0, labels[end] & _STATE]
            for k in range(count):
                sums[k] += ladders.elements[u(start + k), 0] * vector[rows[end]]
            end += 1
        for k in range(count):
            if _square(sums[k]) >= least:
                if at == len(parents):
                    return at
                parents[at], states[at] = i, ladders.first[0, ket] + k
                weights[at] = _square(sums[k])
                at += 1
    return at
