"""Insulators whose baths have sharp peaks, so that G(t) tests the complex modes for long."""

import attrs
import numpy as np
import pytest
import scipy.linalg as la
from scipy.optimize import brentq
from scipy.special import softmax

import impurity_im as im
from impurity_im import n
from impurity_im.influence.natural.orbitals import decaying
from impurity_im.influence.natural.parameters import MODES
from impurity_im.influence.natural.states import selected

PEAKS = {-1.5: 0.4, -1.1: 0.7, -0.7: 1.0, 0.6: 1.0, 0.95: 0.6, 1.4: 0.4}


def density(omega, width):
    peaks = sum(height * np.exp(-(((omega - x) / width) ** 2)) for x, height in PEAKS.items())
    return 0.012 / width * peaks * (peaks > 1e-8)


def peaked_bath(width):
    omega = np.linspace(-2, 2, 2001)
    return im.TabulatedBath(omega, density(omega, width), beta=np.inf)


def edge_problem(level, core, U, width, times):
    """G(t) of an empty level with no bath, as the overlap of the Fermi sea with its later self."""
    omega, step = np.linspace(-2, 2, 501, retstep=True)
    h = np.diag(np.r_[level, omega])
    h[0, 1:] = h[1:, 0] = np.sqrt(density(omega, width) * step)
    before, orbitals = la.eigh(h)
    h[0, 0] += U
    after, others = la.eigh(h)
    sea = orbitals[:, before < 0].T @ others
    overlaps = [la.det(sea * np.exp(-1j * after * t) @ sea.T) for t in times]
    return -1j * np.exp(-1j * times * (core - before[before < 0].sum())) * overlaps


@pytest.mark.parametrize("width", [0.1, 0.04])
def test_x_ray_edge_in_an_insulator_meets_its_determinant_at_late_times(width):
    channel = im.HamiltonianChannel(-0.4 * n(0) + 0.6 * n(1) + 1.5 * n(0) * n(1))
    greens = im.Solver(channel, [peaked_bath(width), None], tol=1e-3).greens_function()
    times = np.linspace(0, 120, 25)
    miss = abs(greens.retarded_time(times)[:, 1, 1] - edge_problem(-0.4, 0.6, 1.5, width, times))
    assert miss[times <= greens.valid_until].max() <= greens.error
    assert miss.max() < 1e-3


def test_error_covers_what_the_modes_lack(monkeypatch):
    """So low a discount resolves the bath's single levels, which no cut can mend."""
    monkeypatch.setattr(selected, "MODES", attrs.evolve(MODES, gap_discount=0.05))
    channel = im.HamiltonianChannel(-0.4 * n(0) + 0.6 * n(1) + 1.5 * n(0) * n(1))
    solver = im.Solver(channel, [peaked_bath(0.1), None], builder=im.NaturalBuilder(), tol=1e-3)
    with pytest.warns(im.AccuracyWarning, match="no longer lowers"):
        greens = solver.greens_function()
    times = np.linspace(0, greens.valid_until, 25)
    miss = abs(greens.retarded_time(times)[:, 1, 1] - edge_problem(-0.4, 0.6, 1.5, 0.1, times))
    assert 1e-3 < miss.max() <= greens.error


def test_modes_that_grow_are_mirrored_and_the_others_stay():
    rng = np.random.default_rng(3)
    generator = rng.normal(size=(4, 4)) + 0.3j * rng.normal(size=(4, 4))
    turn = la.expm(generator - generator.T)
    levels = np.array([0.5 - 0.2j, 1.0 + 0.01j, 1.5 - 0.1j, 2.0 + 0.03j])
    dynamics = np.zeros((10, 10), complex)
    dynamics[2::2, 2::2] = turn * levels @ turn.T
    dynamics[3::2, 3::2] = -dynamics[2::2, 2::2]
    stable = decaying.stabilised(dynamics, 2)
    expected = turn * (levels.real - 1j * abs(levels.imag)) @ turn.T
    np.testing.assert_allclose(
        [stable[2::2, 2::2], -stable[3::2, 3::2]], [expected] * 2, atol=1e-12
    )


FINE = np.linspace(-8, 8, 16001)
RUNGS = 3.4 + 0.45 * np.arange(8) ** 0.9  # as a Néel state's spin polarons lie
LADDER = np.exp(-(((abs(FINE)[:, None] - RUNGS) / 0.03) ** 2)) @ 0.8 ** np.arange(8)
LADDER *= np.where(FINE > 0, 1.0, 0.6) / np.trapezoid(LADDER, FINE)
IMMOBILE = im.HamiltonianChannel(10 * n(0) * n(1) - 5 * n(0) - 4.9 * n(1))


def miss_on_ladder(greens):
    """Spin down cannot move, as in the Falicov-Kimball model. So G↑ is a mean of two free G."""
    omega, J, times = FINE[::4], LADDER[::4], np.linspace(0, min(greens.valid_until, 100), 401)
    h = np.diag(np.r_[0, omega[J > 1e-12]])
    h[0, 1:] = h[1:, 0] = np.sqrt(J[J > 1e-12] * (omega[1] - omega[0]))
    free, logs = [], []
    for down in (0, 1):
        h[0, 0] = 10 * down - 5
        levels, vectors = la.eigh(h)
        free.append(-1j * np.exp(-1j * np.outer(times, levels)) @ vectors[0] ** 2)
        logs.append(np.logaddexp(0, -greens.beta * levels).sum() + greens.beta * 4.9 * down)
    return abs(greens.retarded_time(times)[:, 0, 0] - softmax(logs) @ free).max()


def test_stored_ladder_of_sharp_peaks_far_from_mu_is_followed_to_tol(tmp_path):
    im.NaturalBuilder().build(im.TabulatedBath(FINE, LADDER, beta=30.0)).save(tmp_path / "bath.h5")
    greens = im.Solver(IMMOBILE, [im.load(tmp_path / "bath.h5"), None], tol=1e-3).greens_function()
    assert miss_on_ladder(greens) <= greens.error <= 1e-3


@pytest.mark.long
def test_ladder_that_the_modes_cannot_hold_ends_with_its_cause(monkeypatch):
    monkeypatch.setattr(decaying, "MODES", attrs.evolve(MODES, most_sharp_modes=12))
    solver = im.Solver(IMMOBILE, [im.TabulatedBath(FINE, LADDER, beta=30.0), None], tol=1e-3)
    with pytest.warns(im.AccuracyWarning, match="more sharp peaks than the modes"):
        greens = solver.greens_function()
    assert miss_on_ladder(greens) <= greens.error


@pytest.mark.long
def test_neel_state_at_strong_coupling_converges_to_the_mean_field_of_its_spins():
    """With v = 1, the exchange is J = 1 / U, and a spin has moved with the probability 1 / U²."""
    U, beta, bethe = 10.0, 30.0, im.dmft.BetheLattice(2.0)
    loop = im.dmft.run(bethe, im.anderson(U), beta=beta, order="neel", tol=3e-3, progress=False)
    m = brentq(lambda m: np.tanh(beta * m / U) - m, 0.5, 1)
    assert loop.converged
    assert loop.occupations[0] == pytest.approx((1 + m) / 2 - m / U**2, abs=1e-3)
