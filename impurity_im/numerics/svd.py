"""Singular value decompositions: robust, partial, and truncated over charge blocks."""

from collections.abc import Mapping

import numpy as np
import scipy.linalg as la

from ..checks import Array
from ..errors import ConvergenceError

Factors = tuple[Array, Array, Array]


def svd(matrix: Array) -> Factors:
    """The thin SVD. LAPACK's fast driver sometimes fails, and then the slow one takes over."""
    for driver in ("gesdd", "gesvd"):
        try:
            u, s, vh = la.svd(matrix, full_matrices=False, check_finite=False, lapack_driver=driver)
        except (la.LinAlgError, ValueError):
            continue
        if np.isfinite(s).all():
            return u, s, vh
    raise ConvergenceError(f"Both LAPACK drivers failed on the SVD of a {matrix.shape} matrix.")


def _weight(matrix: Array) -> float:
    return float(np.vdot(matrix, matrix).real)


def _leading(matrix: Array, rank: int, slack: float) -> tuple[Array, Array, float]:
    """Leading singular values and right vectors, and the weight they miss, about `slack` at most.

    Rows with no weight are dropped, and the heaviest rows start a subspace iteration.
    """
    rows = np.einsum("ij,ij->i", matrix.view(float), matrix.view(float))
    order = np.argsort(rows)
    light = int(np.searchsorted(np.cumsum(rows[order]), slack / 100))
    missed = float(rows[order[:light]].sum())
    matrix = matrix[order[light:][::-1]]
    if not len(matrix):
        return np.zeros(0), matrix, missed
    rank += rank // 2 + 8
    while 2 * rank < min(matrix.shape):
        basis = la.qr(matrix[:rank].conj().T, mode="economic", check_finite=False)[0]
        basis = la.qr(matrix @ basis, mode="economic", check_finite=False)[0]
        small = basis.conj().T @ matrix
        rest = _weight(matrix - basis @ small)
        if rest <= slack:
            matrix, missed = small, missed + rest
            break
        rank *= 2
    _, s, vh = svd(matrix)
    return s, vh, missed


def truncate(
    blocks: Mapping[int, Array],
    tolerance: float,
    max_rank: int | None,
    expected: Mapping[int, int] | None = None,
) -> tuple[dict[int, tuple[Array, Array]], float]:
    """Singular values and right vectors of a block-diagonal matrix, and the weight discarded.

    The discarded squares sum to at most `tolerance` of the whole, unless `max_rank` binds.
    With the `expected` rank of each block, large blocks are decomposed only in part.
    """
    total = sum(_weight(block) for block in blocks.values())
    parts, missed = {}, 0.0
    for charge, block in blocks.items():
        if expected is None or min(block.shape) < 40:
            parts[charge] = svd(block)[1:]
        else:
            s, vh, rest = _leading(block, expected.get(charge, 0), tolerance * total / 30)
            parts[charge], missed = (s, vh), missed + rest
    values = np.sort(np.concatenate([s for s, _ in parts.values()]))
    lost = missed + np.cumsum(values**2)
    dropped = int(np.searchsorted(lost, tolerance * total, side="right"))
    dropped = min(max(dropped, len(values) - (max_rank or len(values))), len(values) - 1)
    # Equal values stay or go together, since splitting them would break a symmetry.
    smallest = values[dropped] * (1 - 1e-6)
    if max_rank is not None and (values >= smallest).sum() > max_rank:
        smallest = min(values[dropped] * (1 + 1e-6), values[-1])
    kept = {q: (s[s >= smallest], vh[s >= smallest]) for q, (s, vh) in parts.items()}
    discarded = (missed + float((values[values < smallest] ** 2).sum())) / total
    return {q: part for q, part in kept.items() if len(part[0])}, discarded
