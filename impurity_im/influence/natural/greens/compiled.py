"""The compiled loops of Lanczos's recurrence, and of its continued fraction."""

import numpy as np

from ....core.checks import Array
from ....runtime import jit

_SETTLED = 1e-100  # what a row may add to a continued fraction, for all later ones to be left out
_compiled = jit.compiled(_nrt=False)


@_compiled
def subtract(vector: Array, a: complex, one: Array, b: complex, other: Array) -> None:
    """vector ← vector − a one − b other."""
    for i in range(len(vector)):
        vector[i] -= a * one[i] + b * other[i]


@_compiled
def resolvent_column(diagonal: Array, off_diagonal: Array, z: Array, column: Array) -> None:
    """(z − T)⁻¹ e₀ for a symmetric tridiagonal T, by its continued fraction."""
    last = len(diagonal) - 1
    for k in range(last, -1, -1):
        coupling = off_diagonal[k - 1] if k else 1 + 0j
        for j in range(len(z)):
            rest = z[j] - diagonal[k] - (off_diagonal[k] * column[k + 1, j] if k < last else 0j)
            column[k, j] = coupling * rest.conjugate() * (1 / (rest.real**2 + rest.imag**2))
    for k in range(last):
        for j in range(len(z)):
            value = column[k + 1, j] * column[k, j]
            column[k + 1, j] = value if abs(value.real) + abs(value.imag) > 1e-100 else 0j


@_compiled
def smoothed_column(
    diagonal: Array, off_diagonal: Array, z: Array, first: int, column: Array, work: Array
) -> None:
    """The mean of (z − T)⁻¹ e₀ over the leading blocks of T, from the row `first` on.

    With the pivots p of z − T = L U, and ζ = L⁻¹ e₀, row k adds ζ_k² / p_k to the first entry. A
    block weighs as the inverse square of what its last row and the next one add.
    """
    last, inverses, sources, weights = len(diagonal) - 1, work[0], work[1], work[2]
    for j in range(len(z)):
        source, rest, total, before = 1 + 0j, 0j, 0.0, 0.0
        for k in range(last + 1):
            pivot = z[j] - diagonal[k] - rest
            square = 1 / (pivot.real**2 + pivot.imag**2)
            inverse = pivot.conjugate() * square
            added = (source.real**2 + source.imag**2) * np.sqrt(square)
            inverses[k], sources[k], weights[k] = inverse, source, 0.0
            if k > first:
                weight = 1 / (before + added + _SETTLED) ** 2
                weights[k - 1], total = weight, total + weight
            if k < last:
                before, rest = added, off_diagonal[k] ** 2 * inverse
                source = source * off_diagonal[k] * inverse if added > _SETTLED else 0j
        share, value = 0.0, 0j
        for k in range(last, -1, -1):
            share += weights[k].real / total
            value = share * sources[k] + (off_diagonal[k] * value if k < last else 0j)
            column[k, j] = value = value * inverses[k]
