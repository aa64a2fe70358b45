"""From many columns to a few orthonormal modes. Complex ones take the transpose for the adjoint."""

import numpy as np
import scipy.linalg as la

from ....core.checks import Array
from ....numerics.svd import svd
from ..parameters import MODES

ROUNDING, RANK = 1e-12, 1e-13  # shares of a norm that are noise


def orthonormal(columns: Array, least: float = MODES.dependent_column, given: int = 0) -> Array:
    """By Gram and Schmidt, with the transpose. From the first dependent column on, all are 0."""
    basis = np.zeros_like(columns, order="F")
    for j, column in enumerate(columns.T):
        rest = column
        for _ in range(2):
            rest = rest - basis[:, :j] @ (rest @ basis[:, :j])
        if j >= given and not abs(rest @ rest) > least**2 * np.vdot(column, column).real:
            break
        basis[:, j] = rest / np.sqrt(rest @ rest)
    return basis


def principal(columns: Array, core: Array) -> tuple[Array, Array]:
    """The combinations of `columns` that matter beside the `core`, and their weights."""
    size = la.norm(columns)
    columns = columns - core @ (core.T @ columns)
    if np.iscomplexobj(columns):
        _, weights, combinations = svd(columns.T @ columns)  # Takagi's, as balancing gives
        kept = weights > MODES.least_complex_mode * MODES.least_mode * weights[0]
    else:
        _, weights, combinations = svd(columns)
        kept = weights > max(MODES.least_mode * weights[0], ROUNDING * size)
    return combinations[kept].conj().T, weights[kept]


def principal_modes(columns: Array, core: Array, most: int = MODES.most_modes) -> Array:
    if not columns.size or len(core) == core.shape[1]:
        return np.zeros((len(core), 0))
    modes = columns @ principal(columns, core)[0][:, :most]
    modes = orthonormal(np.column_stack([core, modes]), RANK, core.shape[1])[:, core.shape[1] :]
    return modes[:, modes.any(axis=0)]
