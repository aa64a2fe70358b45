"""The balanced builder's rough sectors, which small runs are made to use here."""

import attrs
import exact
import numpy as np
import pytest
from numpy.testing import assert_allclose

import impurity_im as im
from impurity_im import c, c_dag, extend, n
from impurity_im.influence.balanced import sector
from impurity_im.numerics.faber import Exponential

SITES = [(0.5, 1.2, 0.3), (0.3, 0.8, -0.2)]
TIMES = np.linspace(0, 12, 25)


@pytest.fixture
def sums(monkeypatch):
    """The precision of each series, and whether it was read."""
    found, plain = set(), Exponential._sum

    def watched(self, recurrence, series, vector, weights, observe):
        found.add((vector.dtype.name, observe is not None))
        return plain(self, recurrence, series, vector, weights, observe)

    monkeypatch.setattr(sector, "STEPS", attrs.evolve(sector.STEPS, single_amplitudes=0))
    monkeypatch.setattr(Exponential, "_sum", watched)
    return found


def model(zero=0.0):
    hop = (0.3 + 0.2j) * c_dag(0) * c(1)
    h = 1.7 * n(0) * n(1) + (zero - 0.4) * n(0) + (zero - 1.1) * n(1) + hop + hop.dagger()
    baths = [im.LorentzianBath(gamma, width, x + zero, beta=0) for gamma, width, x in SITES]
    return im.LindbladChannel(h, [0.5 * c(0) * c(1), 0.3 * c_dag(1)]), baths


def damped_sites():
    return exact.DampedSites(model()[0], [[(*site, 0.5)] for site in SITES])


@pytest.mark.parametrize("tol", [1e-2, 1e-3])
def test_g_and_its_state_meet_damped_sites(sums, tol):
    found, truth = im.Solver(*model(), tol=tol).greens_function(), damped_sites()
    assert {("complex64", False), ("complex64", True), ("complex128", False)} <= sums
    assert_allclose(found.retarded_time(TIMES), truth.retarded_time(TIMES), atol=found.error)
    assert_allclose(found.steady_state.density_matrix, truth.reduced(truth.steady), atol=tol)


def test_g_is_followed_in_double_precision_where_its_rates_are_too_large_to_round(sums):
    zero = 600 + np.pi
    found = im.Solver(*model(zero), tol=5e-4).greens_function()
    turned = found.retarded_time(TIMES) * np.exp(1j * zero * TIMES)[:, None, None]
    assert ("complex128", True) in sums
    assert_allclose(turned, damped_sites().retarded_time(TIMES), atol=5e-4)


class Own(im.NumpyPropagator):
    def make_kernels(self, team):
        return type("OwnKernels", (extend.Kernels,), {})(self, team)


class Patched(im.NumpyPropagator):
    def make_kernels(self, team):
        kernels = super().make_kernels(team)
        kernels.sweep_rows = kernels.sweep_rows
        return kernels


@pytest.mark.parametrize("how", [{"tol": 1e-4}, {"propagator": Own()}, {"propagator": Patched()}])
def test_a_tight_tol_and_a_user_s_loops_get_double_precision(sums, how):
    im.Solver(*model(), **how).greens_function()
    assert {name for name, _ in sums} == {"complex128"}
