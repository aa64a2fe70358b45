"""The Kondo dot between two leads, where currents are small and only the Fermi edge counts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import impurity_im as im


def dot(beta, mu, **options):
    leads = sum(im.FlatBath(0.5, 20, 1, beta=beta, mu=x) for x in (mu, -mu))
    return im.Solver(im.anderson(8), leads, **options)


@pytest.mark.parametrize("options", [{"tol": 3e-3}, {"builder": im.BalancedBuilder(1e-4)}])
def test_current_that_is_smaller_than_its_error_is_named(options):
    state = dot(5, 1e-3, **options).steady_state()
    for read in (lambda: state.current(0, 1), state.report):
        with pytest.warns(im.AccuracyWarning, match="its error .* is larger"):
            read()


@pytest.mark.long
def test_conductance_at_a_tiny_bias_is_that_at_none():
    """The first is by linear response, and the second by Meir and Wingreen's formula."""
    biased, still = dot(20, 5e-5, tol=1e-2).conductance(), dot(20, 0, tol=2e-3).conductance()
    assert_allclose(biased.value, still.value, atol=biased.error + still.error)


def test_cold_conductance_has_the_inelastic_scattering_that_the_ground_state_lacks():
    """G = 2 [1 − (πT / ZΓ)²] at Wilson's ratio 2. Elastic scattering gives only half the fall."""
    found = dot(200, 0, tol=3e-3).conductance()
    weight = dot(np.inf, 0, tol=3e-3).greens_function().quasiparticle_weight[0]
    assert found.builder == "natural"
    assert_allclose(2 - found.value, 2 * (np.pi / 200 / weight) ** 2, rtol=0.1)


@pytest.mark.long
def test_cold_conductance_by_the_ground_state_meets_the_balanced_builder():
    """At this T, a `tol` of 1e-2 is handed on to the balanced builder."""
    found = dot(100, 0, tol=2e-2).conductance()
    other = dot(100, 0, tol=1e-2, builder="balanced").conductance()
    assert found.builder == "natural"
    assert_allclose(found.value, other.value, atol=found.error + other.error)
