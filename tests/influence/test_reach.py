"""A tol that the natural builder cannot reach ends early, with a warning and a true error."""

import contextlib

import numpy as np
import pytest

import impurity_im as im
from impurity_im import n
from impurity_im.core import limits
from impurity_im.core.errors import OutOfReach
from impurity_im.dmft.precision import Aim, NextSolve
from impurity_im.influence.maps import Verdict
from impurity_im.influence.natural import forecast
from impurity_im.influence.natural.states.protocol import KeptDeterminants
from impurity_im.influence.natural.warm_start import NaturalStart


@pytest.fixture
def short_reach(monkeypatch):
    monkeypatch.setattr(limits, "LARGE_RUN", 1000)
    monkeypatch.setattr(limits, "REACH", 2000)


@pytest.mark.parametrize(
    ("errors", "ranks", "is_refused"),
    [
        ([2e-2, 1.5e-2, 1e-2], 1, True),  # 4e7 states, by the inverse root
        ([2e-2, 1.5e-2, 1e-2], 5, False),
        ([4e-2, 2e-2, 1e-2], 1, False),  # 4e6, by its own trend
        ([np.inf, np.inf, 1e-2], 1, False),
    ],
)
def test_forecast_of_the_size_that_tol_needs(errors, ranks, is_refused):
    runs = [Verdict(truncation=x, amplitudes=100_000 * 2**k) for k, x in enumerate(errors)]
    with pytest.raises(OutOfReach, match=r"4e\+07") if is_refused else contextlib.nullcontext():
        forecast.require_reach(runs, 1e-3, ranks)


@pytest.mark.long
def test_tol_out_of_reach_gives_the_best_result_with_a_true_error(short_reach):
    channel, bath = im.anderson(1.5, -0.5, 0.1), im.LorentzianBath(0.4, 1.5, beta=10)
    with pytest.warns(im.AccuracyWarning, match="would take about .* set max_time"):
        found = im.Solver(channel, bath, builder="natural", tol=1e-6).greens_function()
    truth = im.Solver(channel, bath, builder="balanced", tol=2e-4).greens_function()
    times = np.linspace(0, 30, 100)
    assert abs(found.retarded_time(times) - truth.retarded_time(times)).max() < found.error < 0.05


@pytest.mark.long
def test_loop_ends_at_the_error_that_its_solver_can_reach(short_reach):
    """Three orbitals with no interaction between them, so that one alone gives the truth."""
    model = {"lattice": im.dmft.BetheLattice(1.0), "beta": 10, "mu": 0.15, "progress": False}
    atoms = [2 * n(a) * n(a + 1) - n(a) - n(a + 1) for a in (0, 2, 4)]
    one, three = im.HamiltonianChannel(atoms[0]), im.HamiltonianChannel(sum(atoms))
    with pytest.warns(im.AccuracyWarning) as caught:
        loop = im.dmft.run(channel=three, **model, builder="natural", tol=2e-3)
    assert any("last impurity solve" in str(x.message) for x in caught)
    assert not loop.converged
    assert loop.iterations < 15
    truth = im.dmft.run(channel=one, **model, builder="balanced", tol=2e-3)
    misses = abs(loop.greens_function.matsubara(4)[:, :2, :2] - truth.greens_function.matsubara(4))
    assert misses.max() < loop.error < 0.1


def test_next_solve_starts_no_finer_than_one_that_fell_short():
    start = NaturalStart((), None, (KeptDeterminants(cut=1e-8),))
    start = start.concluded(error=1e-2, cut=1e-8, tol=1e-3)
    assert start.cut_for(1e-3) == 1e-8
    start = start.concluded(error=1e-2, cut=1e-8, tol=2e-2)
    assert start.cut_for(1e-3) < 1e-9


def test_loop_gives_up_its_tol_after_one_large_miss_or_two_small_ones_in_a_row():
    aim, final = Aim(1e-3, is_timed=False), NextSolve(1e-3)
    assert aim.after(final, 5e-3, limits.LARGE_RUN).tol == 5e-3
    once = aim.after(final, 5e-3, 100)
    assert once.tol == 1e-3
    assert once.after(final, 9e-4, 100).after(final, 4e-3, 100).tol == 1e-3
    assert once.after(final, 4e-3, 100).tol == 4e-3
