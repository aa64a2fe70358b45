"""The loops over k. A simplex is a segment, a triangle or a tetrahedron, within which each band is
linear."""

import numpy as np

from ..core.checks import Array
from ..runtime.jit import compiled

_FAST = {"fastmath": True, "error_model": "numpy"}


@compiled(**_FAST)
def histogram(energies: Array, weights: Array, corners: Array, masses: Array) -> None:
    """Add each simplex's mean of `weights` (k, band, column) to the bins that its band spans.

    Bin j holds the energies from j to j + 1.
    """
    size = corners.shape[1]
    e, below, mean = np.empty(size), np.empty(size), np.empty(weights.shape[2])
    inverse = np.empty((size, size))
    for own in corners:
        for band in range(energies.shape[1]):
            mean[:] = 0.0
            for i in range(size):
                value, j = energies[own[i], band], i
                while j and e[j - 1] > value:
                    e[j] = e[j - 1]
                    j -= 1
                e[j] = value
                for column in range(len(mean)):
                    mean[column] += weights[own[i], band, column] / size
            for span in range(1, size):
                for i in range(size - span):
                    inverse[span, i] = 1 / (e[i + span] - e[i] + 1e-12)
            done = 0.0
            for place in range(int(e[0]), int(e[-1]) + 1):
                # The share below the bin's top, by the recurrence of a B-spline's integral.
                top = place + 1.0
                for i in range(size):
                    below[i] = 1.0 if top > e[i] else 0.0
                for span in range(1, size):
                    for i in range(size - span):
                        x = min(max((top - e[i]) * inverse[span, i], 0.0), 1.0)
                        below[i] = x * below[i] + (1 - x) * below[i + 1]
                for column in range(len(mean)):
                    masses[place, column] += (below[0] - done) * mean[column]
                done = below[0]


@compiled(**_FAST)
def resolvents(zeta: Array, h: Array, out: Array) -> None:
    """out[k] = (ζ − h[k])⁻¹, by Gauss and Jordan. With Im ζ > 0, no pivot vanishes."""
    size = len(zeta)
    for k in range(len(h)):
        for a in range(size):
            for b in range(size):
                out[k, a, b] = zeta[a, b] - h[k, a, b]
        for p in range(size):
            pivot = out[k, p, p].conjugate() * (
                1 / (out[k, p, p].real ** 2 + out[k, p, p].imag ** 2)
            )
            out[k, p, p] = 1.0
            for b in range(size):
                out[k, p, b] *= pivot
            for a in range(size):
                if a != p:
                    factor = out[k, a, p]
                    out[k, a, p] = 0.0
                    for b in range(size):
                        out[k, a, b] -= factor * out[k, p, b]


@compiled(**_FAST)
def _square(x: complex) -> float:
    return x.real * x.real + x.imag * x.imag


@compiled(**_FAST)
def _inverse(x: complex) -> complex:
    return x.conjugate() * (1 / (_square(x) + 1e-300))


@compiled(**_FAST)
def _root(x: complex) -> complex:
    big = np.sqrt((np.sqrt(_square(x)) + abs(x.real)) / 2) + 1e-150
    return complex(big, x.imag / (2 * big)) if x.real >= 0 else complex(x.imag / (2 * big), big)


@compiled(**_FAST)
def diagonalise(zeta: Array, h: Array, values: Array, right: Array, left: Array) -> Array:
    """ζ − h[k] = right[k] diag(values[k]) left[k], by Jacobi's method with no unitary bound.

    Gives what is left of the off-diagonal, which is not small where the method has failed.
    """
    size = len(zeta)
    m, rest = np.empty((size, size), np.complex128), np.empty(len(h))
    for k in range(len(h)):
        for a in range(size):
            for b in range(size):
                m[a, b] = zeta[a, b] - h[k, a, b]
                right[k, a, b] = left[k, a, b] = 1.0 if a == b else 0.0
        for _ in range(12):
            rest[k] = 0.0
            for p in range(size):
                for q in range(p):
                    strength = _square(m[p, q]) + _square(m[q, p])
                    if strength < 1e-12:
                        continue
                    rest[k] += strength
                    half = (m[p, p] - m[q, q]) * 0.5
                    root = _root(half * half + m[p, q] * m[q, p])
                    far = (
                        half + root if _square(half + root) > _square(half - root) else half - root
                    )
                    x, y = m[q, p] * _inverse(far), -m[p, q] * _inverse(far)
                    norm = _inverse(1 - x * y)
                    for a in range(size):
                        m[a, p], m[a, q] = m[a, p] + x * m[a, q], m[a, q] + y * m[a, p]
                        u, v = right[k, a, p], right[k, a, q]
                        right[k, a, p], right[k, a, q] = u + x * v, v + y * u
                    for a in range(size):
                        u, v = m[p, a] * norm, m[q, a] * norm
                        m[p, a], m[q, a] = u - y * v, v - x * u
                        u, v = left[k, p, a] * norm, left[k, q, a] * norm
                        left[k, p, a], left[k, q, a] = u - y * v, v - x * u
            if rest[k] == 0:
                break
        for a in range(size):
            values[k, a] = m[a, a]
    return rest


@compiled(**_FAST)
def corner_weights(values: Array, corners: Array, weights: Array) -> None:
    """Add ∫ x_i / λ over each simplex to its corner i, where x is barycentric, and λ linear in it.

    In d dimensions that is the divided difference [λ_0, …, λ_d, λ_i] of z^d ln z.
    """
    size, bands = corners.shape[1], values.shape[1]
    order = np.empty((size, bands), np.int64)
    z, term, total = np.empty(size, np.complex128), np.empty(size, np.complex128), 0j
    logs = np.empty(size, np.complex128)
    for own in corners:
        for i in range(size):  # each band at a corner joins the nearest at the first one
            for a in range(bands):
                order[i, a] = a
            for a in range(bands if i else 0):
                for b in range(a):
                    step = values[own[i], order[i, a]] - values[own[i], order[i, b]]
                    if (step * (values[own[0], a] - values[own[0], b]).conjugate()).real < 0:
                        order[i, a], order[i, b] = order[i, b], order[i, a]
        for band in range(bands):
            mean, spread, total = 0j, 0.0, 0j
            for i in range(size):
                z[i] = values[own[i], order[i, band]]
                mean += z[i] / size
            inverse = _inverse(mean)
            for i in range(size):
                term[i] = (mean - z[i]) * inverse
                spread = max(spread, _square(term[i]))
                total += term[i] * term[i]
            if spread < 0.02:  # Taylor's series
                cubes = 0j
                for i in range(size):
                    cubes += term[i] ** 3
                for i in range(size):
                    u = term[i]
                    third = (2 * cubes + 3 * u * total + 6 * u * u * u) / (size + 3)
                    series = 1 + (u + (total + 2 * u * u + third) / (size + 2)) / (size + 1)
                    weights[own[i], order[i, band]] += series * inverse / size
                continue
            least = 1e-3 * np.sqrt(spread * _square(mean))
            for i in range(size):
                for _ in range(i):
                    for j in range(i):  # equal nodes are parted, so that the formula holds
                        if _square(z[i] - z[j]) < least * least:
                            z[i] += 2 * least
            for i in range(size):
                logs[i] = complex(np.log(_square(z[i])) / 2, np.arctan2(z[i].imag, z[i].real))
                lower = 1 + 0j
                for j in range(size):
                    if j != i:
                        lower *= z[i] - z[j]
                term[i] = z[i] ** (size - 2) * _inverse(lower)
            for i in range(size):
                total = 0j
                for j in range(size):
                    if j != i:
                        slope = (logs[j] - logs[i]) * _inverse(z[j] - z[i])
                        total += term[j] * z[j] * slope
                weights[own[i], order[i, band]] += total + term[i]
