"""The compiled loops over many-body states.

A state is a row with a word of bits for each flavour, one bit for each orbital of `frames.py`.
All states that a symmetry relates have one key. The amplitude that is stored for a key is that of
any of those rows, times the row's sign.
"""

from typing import Any

import numba
import numba.extending
import numpy as np
from numba.cpython.unsafe import numbers

from ....core.checks import Array
from ....propagators.layout import QUAD
from ....runtime import jit
from .tables import Excitations, Index, SymmetryGroup

_LAST_BIT, _WORD_SHIFT = 63, 6  # of a word of 2⁶ bits
_SLOT_SHIFT, _SIEVE_SHIFT = 8, 32  # where a key's bits for the table and for its filter begin
_LOCAL_BITS, _CORE_BITS = 0b11, 0b1111  # d on the ket and the bra, and the whole core
_compiled = jit.compiled(_nrt=False)
_inlined = jit.inlined()
_intrinsic: Any = numba.extending.intrinsic  # callers leave out the first argument
trailing_zeros: Any = numbers.trailing_zeros
u: Any = np.uint64
signed: Any = np.int64
ZERO, ONE = u(0), u(1)
LOCAL = 15  # stands for the flavour, in a move by a term of the atom


@_inlined
def _mix(x: Any) -> Any:
    x = (x ^ (x >> u(30))) * u(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> u(27))) * u(0x94D049BB133111EB)
    return x ^ (x >> u(31))


@_inlined
def _hash(up: Any, down: Any, salt: Any) -> Any:
    return _mix(_mix(up + salt) + down)


@_intrinsic
def odd(typing: Any, bits: Any) -> Any:
    """1 if an odd number of bits is set."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.and_(builder.ctpop(values[0]), values[0].type(1))

    return numba.int64(numba.uint64), generate


@_inlined
def _toggle_sign(bits: Any, mode: Any) -> Any:
    return odd(bits & ((ONE << u(mode)) - ONE))


@jit.compiled(_nrt=False, no_cpython_wrapper=True)
def _key_and_sign(row: Array, group: SymmetryGroup, hashes: Array) -> tuple[Any, int]:
    """The sign is that of sorting the odd orbitals, or 0 if the state is its own negative."""
    orbitals, key, sign, odds = len(group.salts), ZERO, 1, 0
    for o in range(orbitals):
        odds |= odd(row[2 * o] ^ row[2 * o + 1]) << o
    for flipped in range(1 + group.flips):
        own_key, own_sign = ZERO, 1
        for o in range(orbitals):
            up, down = row[2 * o + flipped], row[2 * o + 1 - flipped]
            hashes[o] = _hash(up, down, group.salts[o])
            own_key += hashes[o]
            if flipped and odd(up) & odd(down):
                own_sign = -own_sign
            if group.permutes and odds >> o & 1:
                for other in range(o):
                    if odds >> other & 1 and hashes[other] >= hashes[o]:
                        own_sign = -own_sign if hashes[other] > hashes[o] else 0
        if not flipped or own_key < key:
            key, sign = own_key, own_sign
        elif own_key == key and own_sign != sign:
            sign = 0
    return key, sign


@_compiled
def identify(
    rows: Array, group: SymmetryGroup, keys: Array, signs: Array, counts: Array, work: Array
) -> None:
    """Each row's key and sign, and the number of rows that share its key."""
    for i in range(len(rows)):
        row = rows[i]
        keys[i], signs[i] = _key_and_sign(row, group, work)
        count = 1.0
        for o in range(len(group.salts)):
            alike = same = 1
            for other in range(o):
                if group.salts[other] == group.salts[o]:
                    alike += 1
                    same += row[2 * other] == row[2 * o] and row[2 * other + 1] == row[2 * o + 1]
            count = count * alike / same
        plain, flipped = _sums(row, group)
        counts[i] = 2 * count if group.flips and plain != flipped else count


@_inlined
def _slot(slots: Array, key: Any) -> Any:
    at = (key >> u(_SLOT_SHIFT)) & u(len(slots) - 1)
    while slots[at, 1] and slots[at, 0] != key:
        at = (at + ONE) & u(len(slots) - 1)
    return at


@_inlined
def find(index: Index, key: Any) -> Any:
    """Most keys are absent, and the small sieve says so without a trip to memory."""
    word = index.sieve[(key >> u(_SIEVE_SHIFT)) & u(len(index.sieve) - 1)]
    if (
        not (word >> (key & u(_LAST_BIT)))
        & (word >> ((key >> u(_WORD_SHIFT)) & u(_LAST_BIT)))
        & ONE
    ):
        return -1
    return signed(index.slots[_slot(index.slots, key), 1]) - 1


@_compiled
def number(keys: Array, index: Index, places: Array) -> int:
    """Enter the keys, number them as they first appear, and return how many are distinct."""
    count = 0
    for i in range(len(keys)):
        key = keys[i]
        at = _slot(index.slots, key)
        if not index.slots[at, 1]:
            count += 1
            index.slots[at, 0], index.slots[at, 1] = key, count
            bits = (ONE << (key & u(_LAST_BIT))) | (ONE << ((key >> u(_WORD_SHIFT)) & u(_LAST_BIT)))
            index.sieve[(key >> u(_SIEVE_SHIFT)) & u(len(index.sieve) - 1)] |= bits
        places[i] = signed(index.slots[at, 1]) - 1
    return count


@_compiled
def look_up(keys: Array, index: Index, places: Array) -> None:
    for i in range(len(keys)):
        places[i] = find(index, keys[i])


@_inlined
def _local_bits(row: Array) -> Any:
    """Bit 2a is d of flavour a on the ket, and the next one on the bra."""
    bits = 0
    for a in range(len(row)):
        bits |= signed(row[a] & u(_LOCAL_BITS)) << (2 * a)
    return bits


@_inlined
def _apply_string(row: Array, word: Array) -> Any:
    """Toggle these modes in turn, and return 1 for a change of sign."""
    minus = 0
    for k in range(len(word)):
        if word[k] >= 0:
            a, mode = word[k] >> _WORD_SHIFT, u(word[k] & _LAST_BIT)
            passed = row[a] & ((ONE << mode) - ONE)
            for b in range(a):
                passed ^= row[b]
            minus ^= odd(passed)
            row[a] ^= ONE << mode
    return minus


@_inlined
def _sums(row: Array, group: SymmetryGroup) -> tuple[Any, Any]:
    """The row's key before and after flipping the spins."""
    plain = flipped = ZERO
    for o in range(len(group.salts)):
        plain += _hash(row[2 * o], row[2 * o + 1], group.salts[o])
        flipped += _hash(row[2 * o + 1], row[2 * o], group.salts[o])
    return plain, flipped


@_inlined
def _rests(
    row: Array, a: int, group: SymmetryGroup, plain: Any, flipped: Any
) -> tuple[Any, Any, Any]:
    """What `_key_with` needs to give flavour a another word."""
    salt, other = group.salts[a >> 1], row[a ^ 1]
    as_first, as_second = (flipped, plain) if a & 1 else (plain, flipped)
    mixed = _mix(other + salt)
    return as_first - _hash(row[a], other, salt), as_second - _mix(mixed + row[a]), mixed


@_inlined
def _key_with(
    word: Any, row: Array, a: int, group: SymmetryGroup, rests: tuple[Any, Any, Any]
) -> Any:
    key = ~ZERO
    if group.flips or not a & 1:
        key = rests[0] + _hash(word, row[a ^ 1], group.salts[a >> 1])
    if group.flips or a & 1:
        key = min(key, rests[1] + _mix(rests[2] + word))
    return key


@_compiled
def mark_fibres(rows: Array, group: SymmetryGroup, sea: Any, fibres: Array) -> None:
    """Note the modes that are excited among the states that differ in one flavour alone.

    A hop to any other mode leaves the set. Fibres that share a slot only make the test weaker.
    """
    for i in range(len(rows)):
        row = rows[i]
        plain, flipped = _sums(row, group)
        for a in range(len(row)):
            fibre = _key_with(ZERO, row, a, group, _rests(row, a, group, plain, flipped))
            fibres[(fibre >> u(_SLOT_SHIFT)) & u(len(fibres) - 1)] |= row[a] ^ sea


@_compiled
def connect(
    rows: Array, signs: Array, first: int, last: int, group: SymmetryGroup,
    excitations: Excitations, index: Index, fibres: Array, least: Array, ends: Array,
    entries: Array, missing: Array, work: Array,
) -> int:  # fmt: skip
    """List the moves from the rows `first` to `last`, as far as there is room, and say how far.

    With no `least`, an entry is (the target's place in `index`, the move's code), for the targets
    that are there. Otherwise it is (the flavour, the code) for those that are not, whose keys go to
    `missing`, and only for moves of a strength of at least least[row]. A code is twice the move's
    place in the table of values, plus 1 for a minus sign.
    """
    row, hashes, size = work[0, : rows.shape[1]], work[1], excitations.partners.shape[2]
    outward, is_plain, at = len(least) > 0, not group.permutes and not group.flips, 0
    for i in range(first, last):
        if at + excitations.most > len(entries):
            return i
        weakest = least[i] if outward else 0.0
        level = 0
        while level < len(excitations.levels) - 1 and excitations.levels[level + 1] <= weakest:
            level += 1
        for a in range(len(row)):
            row[a] = rows[i, a]
        plain, flipped = _sums(row, group)
        for a in range(len(excitations.kinds)):
            kind, bits, rests = excitations.kinds[a], row[a], _rests(row, a, group, plain, flipped)
            allowed = excitations.active[level, kind]
            if len(fibres):
                fibre = _key_with(ZERO, row, a, group, rests)
                allowed &= fibres[(fibre >> u(_SLOT_SHIFT)) & u(len(fibres) - 1)] | u(_CORE_BITS)
            sources = bits & allowed
            while sources:
                p = trailing_zeros(sources)
                sources &= sources - ONE
                targets = excitations.partners[level, kind, p] & allowed & ~bits
                while targets:
                    q = trailing_zeros(targets)
                    targets &= targets - ONE
                    move = (kind * size + signed(p)) * size + signed(q)
                    rest = bits ^ (ONE << p)
                    moved = rest ^ (ONE << q)
                    key = _key_with(moved, row, a, group, rests)
                    place = find(index, key)
                    if (place < 0) != outward:
                        continue
                    sign = 1
                    if not is_plain:
                        row[a] = moved
                        sign = signs[i] * _key_and_sign(row, group, hashes)[1]
                        row[a] = bits
                    if sign:
                        minus = _toggle_sign(rest, p) ^ _toggle_sign(rest, q) ^ (sign < 0)
                        entries[at, 0], entries[at, 1] = a if outward else place, 2 * move + minus
                        if outward:
                            missing[at] = key
                        at += 1
        local, offset = _local_bits(row), excitations.partners.shape[1] * size**2
        for w in range(len(excitations.strings)):
            if (
                local & excitations.touched[w] != excitations.needed[w]
                or excitations.strength[w] < weakest
            ):
                continue
            if row[excitations.far[w, 0]] & excitations.far[w, 1] != excitations.far[w, 2]:
                continue
            minus = _apply_string(row, excitations.strings[w])
            key, sign = _key_and_sign(row, group, hashes)
            for a in range(len(row)):
                row[a] = rows[i, a]
            place = find(index, key)
            if sign and (place < 0) == outward:
                minus ^= sign * signs[i] < 0
                entries[at, 0] = LOCAL if outward else place
                entries[at, 1] = 2 * (offset + w) + minus
                if outward:
                    missing[at] = key
                at += 1
        while at % QUAD and not outward:
            entries[at, 0], entries[at, 1] = 0, 2 * (offset + len(excitations.strings))
            at += 1
        ends[i - first] = at
    return last


@_compiled
def excite(rows: Array, entries: Array, excitations: Excitations) -> None:
    """Apply one outward entry of `connect` to each row."""
    size = excitations.partners.shape[2]
    offset = excitations.partners.shape[1] * size**2
    for i in range(len(rows)):
        a, move = entries[i, 0], signed(entries[i, 1] >> 1)
        if a == LOCAL:
            _apply_string(rows[i], excitations.strings[move - offset])
        else:
            rows[i, a] ^= (ONE << u(move % size)) | (ONE << u(move // size % size))


@_compiled
def accumulate(
    places: Array, parents: Array, codes: Array, values: Array, vectors: Array, total: Array
) -> None:
    """total[places] += values[codes] × vectors[parents]."""
    for k in range(len(places)):
        for j in range(total.shape[1]):
            total[places[k], j] += values[codes[k]] * vectors[parents[k], j]


@_compiled
def diagonal(
    rows: Array, kinds: Array, levels: Array, sea: Any, ket: Array, bra: Array, result: Array
) -> None:
    """The orbitals' `levels`, counted from the `sea`, and the atom's energies on both sides."""
    for i in range(len(rows)):
        total, on_ket, on_bra = 0j, 0, 0
        for a in range(len(kinds)):
            bits = rows[i, a]
            on_ket = 2 * on_ket + signed(bits & ONE)
            on_bra = 2 * on_bra + signed((~bits >> ONE) & ONE)
            changed = bits ^ sea
            while changed:
                p = trailing_zeros(changed)
                changed &= changed - ONE
                total += levels[kinds[a], p] if (bits >> p) & ONE else -levels[kinds[a], p]
        result[i] = total + ket[on_ket] + bra[on_bra]


@_compiled
def rotate(
    rows: Array, amplitudes: Array, first: int, kinds: Array, overlap: Array, core: int, sea: Any,
    least: float, ends: Array, new_rows: Array, factors: Array, stack: Array, partial: Array,
) -> int:  # fmt: skip
    """Expand each particle and hole in other modes, as far as there is room, and say how far.

    Terms with an amplitude below `least` are dropped. The `stack` holds each excitation's flavour,
    its old mode and its new one.
    """
    at, size = 0, overlap.shape[1]
    for i in range(first, len(rows)):
        row, depth, minus = new_rows[len(new_rows) - 1], 0, 0
        for a in range(len(row)):
            row[a] = rows[i, a]
            excited = (row[a] ^ sea) >> u(core) << u(core)
            while excited:
                p = trailing_zeros(excited)
                excited &= excited - ONE
                minus ^= _toggle_sign(row[a], p)
                row[a] ^= ONE << p
                stack[depth, 0], stack[depth, 1], stack[depth, 2] = a, p, -1
                depth += 1
        partial[depth], level = amplitudes[i] * (1 - 2 * minus), depth - 1
        while level < depth:
            if level < 0:
                if at == len(new_rows) - 1:
                    return i
                for a in range(len(row)):
                    new_rows[at, a] = row[a]
                factors[at] = partial[0]
                at, level = at + 1, 0
                continue
            a, old, new = stack[level, 0], stack[level, 1], stack[level, 2]
            if new >= 0:
                row[a] ^= ONE << u(new)
            new = new + 2 if new >= 0 else core + (old & 1)
            while new < size:
                value = partial[level + 1] * overlap[kinds[a], new, old]
                is_free = not ((row[a] ^ sea) >> u(new)) & ONE
                if is_free and value.real**2 + value.imag**2 >= least**2:
                    partial[level] = value * (1 - 2 * _toggle_sign(row[a], new))
                    row[a] ^= ONE << u(new)
                    break
                new += 2
            stack[level, 2] = new if new < size else -1
            level += -1 if new < size else 1
        ends[i - first] = at
    return len(rows)
