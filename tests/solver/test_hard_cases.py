"""Each hard case gives the right answer, or a clear error."""

import multiprocessing

import exact
import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from scipy.integrate import quad

import impurity_im as im
from impurity_im import c, c_dag, n

SEMICIRCLE = im.SemicircularBath(1.0, beta=10.0)


@pytest.mark.parametrize("builder", [None, "itebd"])
def test_no_bath_gives_the_atom_s_own_dynamics(builder):
    rabi = im.HamiltonianChannel(0.7 * (c_dag(0) * c(1) + c_dag(1) * c(0)))
    times = np.linspace(0, 50, 11)
    assert_allclose(
        im.Solver(rabi, None, builder=builder).quench((1, 0), times).expect(n(0)),
        np.cos(0.7 * times) ** 2,
        atol=1e-7,
    )


def test_no_bath_with_loss_and_gain_gives_a_lorentzian():
    greens = im.Solver(
        im.LindbladChannel(0.4 * n(0), [c(0), 0.5 * c_dag(0)]), [None]
    ).greens_function()
    assert_allclose(greens.steady_state.expect(n(0)), 0.2)
    assert_allclose(
        greens.retarded([0, 1])[:, 0, 0], 1 / (np.array([0, 1]) - 0.4 + 0.625j), atol=1e-7
    )


@pytest.mark.parametrize(
    "builder", [None, im.ITEBDBuilder(0.1, 1e-9), im.FiniteMPSBuilder(0.1, 10, 1e-9)]
)
def test_zero_coupling_leaves_the_state_alone(builder):
    result = im.Solver(im.anderson(1), im.FlatBath(0, 1, beta=1), builder=builder).quench(
        (1, 0), [1.0]
    )
    assert_allclose(result.density_matrix[0], exact.product_state((1, 0)), atol=1e-7)


@pytest.mark.parametrize("coupling", [1e-2, 1e-4])
def test_very_weak_coupling_gives_the_gibbs_state(coupling):
    channel = im.anderson(0.5, -0.2, 0.05)
    gibbs = la.expm(-5 * channel.hamiltonian.matrix())
    state = im.Solver(channel, im.SemicircularBath(1, coupling, beta=5)).steady_state()
    assert_allclose(state.density_matrix, gibbs / np.trace(gibbs), atol=1e-3)


def free_occupation(eps, center, beta):
    def filled(w):
        return (
            -exact.fermi(w, beta)
            * (1 / (w - eps - exact.semicircle_delta(w, center=center))).imag
            / np.pi
        )

    return quad(filled, center - 1, center + 1)[0]


def test_band_away_from_mu():
    state = im.Solver(
        im.HamiltonianChannel(2.2 * n(0)), im.SemicircularBath(1, center=2, beta=1)
    ).steady_state()
    assert_allclose(state.expect(n(0)), free_occupation(2.2, 2, 1), atol=1e-3)


def test_mesh_point_on_a_band_edge():
    omega = np.array([-1.0, 0.0, 1.0])
    greens = im.Solver(im.HamiltonianChannel(0.1 * n(0)), SEMICIRCLE, tol=1e-4).greens_function()
    # A square-root edge converges slowly point by point, however well it does in time.
    assert_allclose(
        greens.retarded(omega)[:, 0, 0],
        1 / (omega - 0.1 - exact.semicircle_delta(omega)),
        rtol=0.05,
    )


def test_gapped_bath_has_a_quench_but_its_dynamics_has_no_steady_state():
    bath = sum(im.SemicircularBath(0.5, 0.2, center, beta=10) for center in (-1, 1))
    solver = im.Solver(im.HamiltonianChannel(0.1 * n(0)), bath, builder="balanced")
    times = [3.0, 40.0]
    halves = [exact.star(lead, lead.center - 0.5, lead.center + 0.5, 200) for lead in bath.leads]
    expected, _ = exact.free_level(0.1, np.hstack(halves), 1, times)
    assert_allclose(solver.quench([1], times).expect(n(0)), expected, atol=1e-3)
    with pytest.raises(im.ConvergenceError, match="bound state"):
        solver.steady_state()


def test_negative_u_maps_onto_positive_u():
    """Exchanging particles and holes of one spin turns U into −U, and doping into a field."""
    attractive = im.Solver(im.anderson(-1.0, 0.4), SEMICIRCLE).steady_state()
    repulsive = im.Solver(im.anderson(1.0, field=0.1), SEMICIRCLE).steady_state()
    assert_allclose(attractive.expect(n(0) * n(1)), repulsive.expect(n(0) * (1 - n(1))), atol=1e-3)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_any_unit_of_energy(unit):
    def solve(x):
        bath = im.SemicircularBath(x, beta=10 / x, mu=0.1 * x)
        greens = im.Solver(im.anderson(x, -0.3 * x, 0.1 * x), bath, tol=3e-3).greens_function()
        return x * greens.matsubara(3), greens.self_energy([0.2 * x]) / x

    assert_allclose(np.concatenate(solve(unit)), np.concatenate(solve(1.0)), atol=1e-4)


def test_any_zero_of_energy():
    def solve(x):
        bath = im.SemicircularBath(1, center=x, beta=10, mu=x + 0.1)
        return im.Solver(im.anderson(1, x - 0.3), bath, tol=3e-3).greens_function().matsubara(3)

    assert_allclose(solve(200.0), solve(0.0), atol=1e-3)


@pytest.mark.parametrize(
    "bath", [im.LorentzianBath(0.5, 1e6, beta=5), im.FlatBath(0.5, 3e3, beta=5)]
)
def test_very_wide_band(bath):
    expected = quad(
        lambda w: exact.fermi(w, 5) * 0.5 / np.pi / ((w - 0.4) ** 2 + 0.25), -np.inf, np.inf
    )[0]
    assert_allclose(
        im.Solver(im.anderson(0, 0.4), bath).steady_state().expect(n(0)), expected, atol=1e-3
    )


def test_failing_svd_driver_is_replaced(monkeypatch):
    def fail(*args, **kwargs):
        raise np.linalg.LinAlgError("SVD did not converge")

    def quench():
        return im.Solver(im.anderson(1), SEMICIRCLE, builder=im.ITEBDBuilder(0.2, 1e-7)).quench(
            (1, 0), [1.0]
        )

    expected = quench().density_matrix
    monkeypatch.setattr(np.linalg, "svd", fail)
    assert_allclose(quench().density_matrix, expected, atol=1e-6)
    monkeypatch.setattr(la, "svd", fail)
    with pytest.raises(im.ConvergenceError, match="SVD"):
        quench()


def test_lists_and_integers_stand_in_for_arrays_and_floats():
    whole = im.Solver(im.anderson(1, 0), im.TabulatedBath([-3, 0, 3], [0, 1, 0], beta=1), tol=0.01)
    real = im.Solver(
        im.anderson(1.0, 0.0),
        im.TabulatedBath(np.array([-3.0, 0, 3]), np.array([0.0, 1, 0]), beta=1.0),
        tol=0.01,
    )
    assert_allclose(
        whole.quench([1, 0], range(3)).density_matrix,
        real.quench((1.0, 0.0), np.arange(3.0)).density_matrix,
    )
    assert whole.greens_function().spectral(0).shape == (1, 2)
    assert whole.quench((1, 0), 0).expect(n(0)) == 1


def threaded_quench():
    solver = im.Solver(im.anderson(2, -0.7), SEMICIRCLE, builder=im.BalancedBuilder(1e-6))
    return solver.quench((1, 0), [1.0]).density_matrix


@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_child_runs_on_one_thread_and_agrees():
    expected = threaded_quench()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_allclose(pool.apply_async(threaded_quench).get(timeout=120), expected, atol=1e-12)
