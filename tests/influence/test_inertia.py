"""The virtual states' inertia, against the lines of the matrix that has none."""

import numpy as np
import pytest
import scipy.linalg as la

from impurity_im.influence.natural.greens import inertia
from impurity_im.influence.natural.parameters import GREENS


@pytest.mark.parametrize("seed", range(5))
def test_line_moves_by_no_more_than_its_share_of_the_lightest_states(seed):
    rng = np.random.default_rng(seed)
    energies = np.r_[1.0, rng.choice([-1, 1], 400) * rng.uniform(3, 40, 400)]
    matrix = np.diag(energies)
    matrix[0, 1:] = matrix[1:, 0] = 0.05 * rng.normal(size=400) * np.exp(-abs(energies[1:]) / 8)
    lines, vectors = la.eigh(matrix)
    line = abs(vectors[0]).argmax()
    weights = vectors[:, line] ** 2
    importance = weights / np.quantile(weights, 0.8)
    masses = inertia.masses(energies, inertia.least_width(energies, weights, importance))
    slowed = la.eigvalsh(matrix, np.diag(masses))
    allowed = GREENS.inertia_share * weights[importance < GREENS.light].sum()
    assert 0.8 * allowed < 1 - slowed[line] / lines[line] < 1.1 * allowed
    assert abs(slowed).max() < 0.5 * abs(lines).max()


def test_basis_that_has_dropped_nothing_gets_none():
    energies = np.array([0.0, 1.0, -30.0])
    width = inertia.least_width(energies, np.array([0.9, 0.1, 1e-9]), np.full(3, 1e3))
    assert (inertia.masses(energies, width) == 1).all()
