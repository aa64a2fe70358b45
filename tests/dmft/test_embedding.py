"""The lattice's J for a given Σ, against the sum rule ∫ J = Σ t², and a plain sum over k."""

import numpy as np
import pytest
from crystals import emery
from numpy.testing import assert_allclose

import impurity_im as im
from impurity_im.dmft.embedding import Embedding
from impurity_im.dmft.steady.model import any_model
from impurity_im.dmft.structure import cell_of
from impurity_im.numerics.contour import without_ringing
from impurity_im.numerics.sampling import cell_widths


@pytest.mark.parametrize("acausal", [0.0, 1e-3, 4e-3])
def test_pole_of_delta_keeps_its_weight_where_sigma_is_slightly_acausal(acausal):
    """The d orbital's G has a zero between the ligands' bands, where it does not fix Σ."""
    shells = [im.dmft.Shell([0], im.anderson(6.0, 0.0))]
    cell = cell_of(any_model(emery(3.5), shells, 5.0, None, ()), None, None)

    def local(z):
        return (9 / (z + 0.4) - 0.6 + 1j * acausal)[:, None, None] * np.eye(2)

    embedding = Embedding(cell, local, mu=0.9, beta=40.0, tol=1e-2, end=16.0)
    bath = embedding.bath(np.zeros(0))
    assert_allclose(bath.rows @ cell_widths(bath.omega), 4 * 0.6**2, rtol=3e-3)
    assert embedding.misfit(bath.omega, cell.entries.matrices(bath.rows)) < 3e-3


@pytest.mark.parametrize("seed", range(4))
def test_ringing_beside_a_lone_peak_is_removed_with_no_change_of_weight(seed):
    omega = np.sinh(np.linspace(-6, 6, 61))
    masses = np.random.default_rng(seed).normal(size=61) * 0.2 * (abs(omega) < 10)
    masses[30] += 1 - masses.sum()
    widths = cell_widths(omega)
    found = without_ringing(omega, (masses / widths)[:, None, None]).ravel()
    assert_allclose([found @ widths, found.clip(0) @ widths], 1, atol=1e-3)
