import exact
import numpy as np
import pytest
import sweep

import impurity_im as im
from impurity_im.core.errors import Unstable
from impurity_im.influence.mps.trotter import TrotterSector

SEMICIRCLE = im.SemicircularBath(1.0, beta=20.0)


@pytest.mark.long
def test_estimate_covers_the_true_error_over_a_seeded_sweep():
    true, estimated = np.array([sweep.errors(seed) for seed in range(48)]).T
    assert np.mean(true <= estimated) >= 0.9
    assert (true <= 3 * estimated).all()


def test_running_out_of_memory_gives_the_best_result_with_a_warning():
    solver = im.Solver(im.anderson(0.0, -0.3), SEMICIRCLE, tol=1e-7, max_memory=6e6)
    with pytest.warns(im.AccuracyWarning, match="memory"):
        rough = solver.quench((1, 0), [5.0])
    expected, _ = exact.free_level(-0.3, exact.star(SEMICIRCLE, -1, 1), 1, [5.0])
    assert abs(rough.expect(im.n(0)) - expected).max() < rough.error < 0.1


@pytest.mark.parametrize(
    ("channel", "options"),
    [
        (
            im.kanamori(5, 1.0, 0.1, density_density=True),
            {"builder": "balanced", "max_memory": 2e10},
        ),
        (im.kanamori(7, 1.0, 0.1), {}),
        (im.anderson(1.0), {"builder": im.BalancedBuilder(1e-20)}),
        (im.anderson(1.0), {"max_memory": 1000}),
        (im.anderson(1.0), {"builder": im.ITEBDBuilder(0.1, 1e-10), "max_memory": 1e6}),
        (im.kanamori(3, 1.0, 0.1), {"builder": im.ITEBDBuilder(0.2, 1e-8)}),
    ],
)
def test_too_large_a_problem_is_refused_with_its_size(channel, options):
    with pytest.raises(im.MemoryLimitError, match=r"needs [\d.e+]+ [kMGTP]B"):
        im.Solver(channel, SEMICIRCLE, **options).steady_state()


@pytest.mark.parametrize(
    "channel", [im.anderson(5.0), im.anderson(0.0, 1.5), im.anderson(0.0, -8.0)]
)
@pytest.mark.parametrize("tol", [1e-2, 1e-5])
def test_bound_state_is_reported_and_never_returned_as_converged(channel, tol):
    with pytest.raises(im.ConvergenceError, match="bound state"):
        im.Solver(channel, SEMICIRCLE, builder="balanced", tol=tol).steady_state()


@pytest.mark.parametrize(
    "baths",
    [None, [SEMICIRCLE, None], im.DiscreteBath([0.1], [0.3], beta=1), im.FlatBath(0, 1, beta=1)],
)
def test_state_that_is_not_unique_is_reported(baths):
    with pytest.raises(im.ConvergenceError, match="no unique steady state"):
        im.Solver(im.anderson(1.0, -0.3), baths, builder="balanced").steady_state()


def test_quench_on_the_semicircle_stays_right_to_t_600():
    solver = im.Solver(im.anderson(2.0), im.SemicircularBath(1.0, beta=100.0))
    late = solver.quench((1, 0), np.linspace(300, 600, 7))
    # CT-HYB gives ⟨n↑n↓⟩ = 0.10738(2).
    np.testing.assert_allclose(late.expect(im.n(0) * im.n(1)), 0.10738, atol=1e-3)
    np.testing.assert_allclose(late.expect(im.n(0)), 0.5, atol=1e-3)


def test_power_iteration_reports_a_bound_state_too():
    with pytest.raises(im.ConvergenceError, match="bound state"):
        im.Solver(im.HamiltonianChannel(3 * im.n(0)), SEMICIRCLE, tol=1e-5).steady_state("power")


def local_moment(gamma, beta, wide=False, U=1.8, eps=-1.05):
    """Its spin relaxes far slower than its charge, so coarse runs agree on too little moment."""
    field, coupling = 0.25 / beta, gamma**0.5

    def delta(z):
        return 5 * gamma / (z + 5j) if wide else exact.semicircle_delta(z, 2, coupling)

    bath = (
        im.LorentzianBath(gamma, 5, beta=beta)
        if wide
        else im.SemicircularBath(2, coupling, beta=beta)
    )
    state = exact.thermal_state(U, eps - field, eps + field, delta, beta)
    return im.anderson(U, eps, field), bath, state


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ((0.045, 100, True), {"tol": 2e-2}),
        ((0.024, 100), {"tol": 3e-3}),
        ((0.01, 30), {"tol": 0.1, "builder": "itebd"}),
    ],
)
@pytest.mark.parametrize("default", ["balanced", None])
def test_local_moment_takes_its_thermal_magnetisation(model, options, default):
    options = {"builder": default} | options
    channel, bath, expected = local_moment(*model)
    state = im.Solver(channel, bath, **options).steady_state()
    assert abs(state.density_matrix - expected).max() < state.error <= options["tol"]


@pytest.mark.long
def test_local_moment_takes_it_at_the_end_of_a_quench_too():
    channel, bath, expected = local_moment(0.1, 50, wide=True)
    late = im.Solver(channel, bath, tol=5e-2).quench((0, 0), [3000.0])
    assert abs(late.density_matrix - expected).max() < late.error


def test_itebd_refines_past_an_unstable_truncation(monkeypatch):
    """The coarsest map is made to grow."""
    relax, first = TrotterSector.relax, []

    def growing(sector, vector):
        first.append(sector.amplitudes)
        if sector.amplitudes == first[0]:
            raise Unstable("It grows.")
        return relax(sector, vector)

    monkeypatch.setattr(TrotterSector, "relax", growing)
    channel, bath, expected = local_moment(0.1, 2)
    state = im.Solver(channel, bath, tol=0.1, builder="itebd").steady_state()
    assert abs(state.density_matrix - expected).max() < state.error
