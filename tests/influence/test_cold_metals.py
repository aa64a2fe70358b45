"""States that stand in for a cold metal's Gibbs state: its ground state, or a warmer one."""

import numpy as np
import pytest
import scipy.linalg as la

import impurity_im as im
from impurity_im import n
from impurity_im.influence.natural import schedule
from impurity_im.influence.natural.parameters import ScheduleParameters
from impurity_im.numerics.sampling import gauss_panels

SPIN = n(0) - n(1)


def solver(channel, bath, tol):
    return im.Solver(channel, bath, tol=tol, builder=im.NaturalBuilder())


@pytest.fixture
def cooled(monkeypatch):
    def solve(channel, bath, tol, task=im.Solver.greens_function):
        with monkeypatch.context() as patch:
            patch.setattr(schedule, "SCHEDULE", ScheduleParameters(thermal_share=0.0))
            result = task(solver(channel, bath, tol))
        assert result.settings["beta"] < np.inf
        return result

    return solve


def miss(greens, reference):
    times = np.linspace(0, min(greens.valid_until, reference.valid_until, 100), 1001)
    return abs(greens.retarded_time(times) - reference.retarded_time(times)).max()


@pytest.mark.parametrize(("tol", "stands_in"), [(1.5e-2, False), (0.11, True)])
def test_sharp_hubbard_band_feels_t_far_more_than_the_quasiparticles_do(cooled, tol, stands_in):
    model = im.anderson(2.0, -1.6), im.SemicircularBath(1.0, beta=40.0, center=0.5)
    greens, reference = solver(*model, tol).greens_function(), cooled(*model, 2e-3)
    assert greens.is_ground_state == stands_in
    assert miss(greens, reference) <= greens.error <= tol
    assert miss(greens, reference) > 2e-2 * stands_in


@pytest.mark.parametrize(("tol", "stands_in"), [(1e-2, False), (6e-2, True)])
def test_spin_s_correlator_feels_t_more_than_g_does(cooled, tol, stands_in):
    model, times = (im.anderson(2.0, -0.9), im.SemicircularBath(1.0, beta=90.0)), np.arange(100.0)
    found = solver(*model, tol).correlator(SPIN)
    reference = cooled(*model, 3e-3, lambda x: x.correlator(SPIN))
    assert (found.settings["beta"] == np.inf) == stands_in
    assert abs(found.forward(times) - reference.forward(times)).max() <= found.error <= tol


@pytest.mark.parametrize("U", [1.0, -1.5])
def test_x_ray_edge_is_cooled_on_though_its_density_matrix_is_still(U):
    """G(t) of the empty core level is the overlap of the Fermi sea with its later self."""
    channel = im.HamiltonianChannel(U * n(0) * n(1) + 2.5 * n(1))
    greens = solver(channel, [im.SemicircularBath(1.0, beta=np.inf), None], 2e-4).greens_function()
    ends = np.r_[np.geomspace(1e-5, 0.05, 9), np.linspace(0.15, np.pi / 2, 12)]
    k, weights = gauss_panels(np.r_[-ends[::-1], 0, ends], 6)
    h = np.diag(np.r_[0, np.sin(k)])
    h[0, 1:] = h[1:, 0] = np.sqrt(weights / (2 * np.pi)) * np.cos(k)
    before, orbitals = la.eigh(h)
    h[0, 0] = U
    after, others = la.eigh(h)
    times, expected = np.linspace(0, greens.valid_until, 9), 0
    for is_filled in (before < -1e-12, before < 1e-12):  # one level lies at μ
        sea = orbitals[:, is_filled].T @ others
        overlaps = np.array([la.det(sea * np.exp(-1j * after * t) @ sea.T) for t in times])
        expected += -0.5j * np.exp(-1j * times * (2.5 - before[is_filled].sum())) * overlaps
    assert abs(greens.retarded_time(times)[:, 1, 1] - expected).max() <= greens.error <= 2e-4


@pytest.mark.long
@pytest.mark.parametrize("seed", range(6))
def test_error_covers_the_temperature_on_narrow_bands(cooled, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    U, level, field = rng.uniform(1, 4), rng.uniform(-0.6, 0.2), rng.uniform(0, 0.1)
    channel = im.HamiltonianChannel(U * n(0) * n(1) + level * (n(0) + n(1)) + field * SPIN)
    shape = {"center": rng.uniform(-0.4, 0.4), "beta": rng.uniform(110, 200)}
    bath = im.SemicircularBath(rng.uniform(0.7, 1.2), rng.uniform(0.45, 0.6), **shape)
    reference = cooled(channel, bath, 2e-3)
    monkeypatch.setattr(schedule, "SCHEDULE", ScheduleParameters(thermal_share=np.inf))
    greens = im.Solver(channel, bath, tol=1e-3, builder=im.NaturalBuilder(), max_time=5)
    with pytest.warns(im.AccuracyWarning):
        greens = greens.greens_function()
    assert greens.is_ground_state
    assert miss(greens, reference) <= greens.error + reference.error
