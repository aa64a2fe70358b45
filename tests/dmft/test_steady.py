"""Loops with reservoirs or jumps, and Δ^< in the solver for one's own loop."""

import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from scipy.special import expit

import impurity_im as im
from impurity_im import c, c_dag, n
from impurity_im.cli.main import main

BETHE, long = im.dmft.BetheLattice(1.0), pytest.mark.long
OMEGA = 2 * np.sinh(np.linspace(-4, 4, 1201))
BLOCKS = [("up", 1), ("down", 1)]
LOSSY = im.LindbladChannel(n(0) * n(1) - 0.3 * n(0) - 0.5 * n(1), [0.7 * c(0) * c(1)])


def run(lattice, channel, **options):
    loop = im.dmft.run(lattice, channel, **{"beta": 1.0, "progress": False, **options})
    assert loop.converged
    return loop


def lorentzian(lead, omega=OMEGA):
    """Δ and Δ^<."""
    delta = lead.gamma * lead.width / (omega - lead.center + 1j * lead.width)
    return delta, -2j * delta.imag * expit(-lead.beta * (omega - lead.mu))


def both(value):
    return {"up": value, "down": value}


@pytest.mark.parametrize("unit", [1.0, 1e-3])
def test_free_band_between_two_reservoirs_has_landauer_s_current(unit):
    leads = [
        im.LorentzianBath(0.2 * unit, 2 * unit, beta=3 / unit, mu=0.6 * unit),
        im.LorentzianBath(0.1 * unit, 3 * unit, 0.5 * unit, beta=1 / unit, mu=-0.4 * unit),
    ]
    lattice, omega = im.dmft.BetheLattice(unit), unit * np.sinh(np.linspace(-9, 9, 20001))
    loop = run(lattice, im.anderson(0, 0.3 * unit), reservoirs=leads, mu=0.1 * unit, tol=2e-3)
    (left, left_lesser), (right, right_lesser) = (lorentzian(x, omega) for x in leads)
    spectrum = -lattice.local_greens(omega - 0.2 * unit - left - right).imag / np.pi
    f = -(left_lesser + right_lesser).imag / (2 * (left + right).imag)
    current = 2 * np.trapezoid(spectrum * (left_lesser.imag + 2 * left.imag * f), omega)
    assert_allclose(loop.occupations, np.trapezoid(spectrum * f, omega), atol=loop.error)
    assert_allclose([loop.current(0), -loop.current(1)], current, atol=unit * loop.error)
    expected = 0.3 * unit + (left + right)[::2000]
    assert_allclose(loop.self_energy(omega[::2000])[:, 0, 0], expected, atol=1e-3 * unit)


@pytest.mark.parametrize("is_mixed", [False, pytest.param(True, marks=long)])
def test_free_chain_with_gain_and_loss_meets_lyapunov_s_equation_at_each_k(is_mixed):
    """If its two flavours are mixed by the hopping, the bath's occupation is a matrix."""
    hop = np.array([[-0.5, 0.2], [-0.1, -0.3]]) if is_mixed else np.array([[-0.5]])
    lattice = im.dmft.TightBindingLattice({(1,): hop, (-1,): hop.T}, spinors=is_mixed)
    gain, loss, levels = np.diag([0.5, 0.1]), np.diag([0.2, 0.6]), np.diag([0.2, -0.1])
    jumps = [x for a in (0, 1) for x in (gain[a, a] ** 0.5 * c_dag(a), loss[a, a] ** 0.5 * c(a))]
    loop = run(lattice, im.LindbladChannel(0.2 * n(0) - 0.1 * n(1), jumps), tol=3e-3)
    hop = hop if is_mixed else hop * np.eye(2)
    bands = [x * hop + hop.T / x for x in np.exp(2j * np.pi * np.arange(200) / 200)]
    each = [
        la.solve_continuous_lyapunov(1j * (h + levels) + (gain + loss) / 2, gain + 0j)
        for h in bands
    ]
    found = [[loop.steady_state.expect(c_dag(b) * c(a)) for b in (0, 1)] for a in (0, 1)]
    assert_allclose(found, np.mean(each, axis=0), atol=3e-3)
    kinetic = np.einsum("kab,kba->", bands, each).real / 200
    assert_allclose(loop.kinetic_energy, kinetic, atol=3e-3)


def test_one_thermal_reservoir_gives_the_equilibrium_loop_with_it_in_the_bath():
    lead, tol = im.LorentzianBath(0.2, 2.0, 0.3, beta=3.0), 3e-3
    loop = run(BETHE, im.anderson(1.5, -0.4), reservoirs=lead, tol=tol, beta=0.3)
    solver, reservoir = im.DMFTSolver(BLOCKS, 3.0, OMEGA, tol=tol / 3), lorentzian(lead)[0]
    G = BETHE.local_greens(OMEGA - reservoir)
    for _ in range(6):
        result = solver.solve(both(G / 4 + reservoir), both(-0.4), 1.5 * n(0) * n(1))
        G = result.G_w["up"][:, 0, 0]
    found, near = loop.greens_function, np.linspace(-2, 2, 21)
    assert_allclose(found.retarded([0.5j]), result.greens_function.retarded([0.5j]), atol=2 * tol)
    expected = result.greens_function.steady_state.density_matrix
    assert_allclose(loop.steady_state.density_matrix, expected, atol=tol)
    f = expit(-3 * near)[:, None, None]
    for lesser, retarded in (
        (found.lesser, found.retarded),
        (found.self_energy_lesser, found.self_energy),
    ):
        assert_allclose(lesser(near), -2j * f * retarded(near).imag, atol=10 * tol)
    assert abs(loop.current()) < tol


@pytest.mark.parametrize("gamma", [0.03, pytest.param(0.003, marks=long)])
def test_weak_reservoir_sets_the_temperature_though_each_iteration_changes_little(gamma):
    loop = run(
        BETHE, im.anderson(1.5), reservoirs=im.FlatBath(gamma, 8, beta=4), beta=0.5, tol=5e-3
    )
    cold, hot = (
        run(BETHE, im.anderson(1.5), beta=x).steady_state.expect(n(0) * n(1)) for x in (4, 0.5)
    )
    assert hot - cold > 0.08
    assert abs(loop.steady_state.expect(n(0) * n(1)) - cold) < 5e-3 + gamma / 2


@pytest.fixture(scope="module")
def lossy():
    return run(BETHE, LOSSY, reservoirs=im.LorentzianBath(0.3, 2.0, beta=1.0, mu=0.5), tol=3e-3)


def test_reservoir_replaces_the_pairs_that_are_lost(lossy):
    lost = 2 * 0.7**2 * lossy.steady_state.expect(n(0) * n(1))
    assert lost > 0.1
    assert_allclose(lossy.current(0), lost, atol=3e-3)


def test_quench_ends_in_the_steady_state_and_one_that_begins_there_stays(lossy, tmp_path):
    start = run(BETHE, im.anderson(0.0), beta=0.5)
    lead = im.LorentzianBath(0.3, 2.0, beta=1.0, mu=0.5)
    result = im.dmft.quench(start, LOSSY, [12.0], reservoirs=lead, tol=3e-3)
    assert_allclose(result.density_matrix[-1], lossy.steady_state.density_matrix, atol=3e-3)
    assert_allclose(result.kinetic_energy, lossy.kinetic_energy, atol=6e-3)
    im.write_triqs(tmp_path / "triqs.h5", lossy, [-1.0, 0.0, 1.0])
    lossy.save(tmp_path / "loop.h5")
    result = im.dmft.quench(im.load(tmp_path / "loop.h5"), LOSSY, [0, 3.0], tol=1e-2)
    assert_allclose(result.occupations, [lossy.occupations] * 2, atol=3e-3)


def test_filling_is_met_by_moving_the_lattice_against_its_reservoir():
    lead = im.LorentzianBath(0.3, 2.0, beta=2.0)
    loop = run(BETHE, im.anderson(1.0), reservoirs=lead, filling=0.6, tol=1e-2)
    again = run(BETHE, im.anderson(1.0), reservoirs=lead, mu=loop.mu, tol=1e-2)
    assert_allclose([loop.occupations.sum(), again.occupations.sum()], 0.6, atol=1e-2)


def test_steady_loop_resumes_from_its_checkpoint(tmp_path):
    options = {"reservoirs": im.LorentzianBath(0.3, 2.0, beta=1.0), "tol": 1e-2, "beta": 9.0}
    options |= {"checkpoint": tmp_path / "loop.h5", "progress": False}
    with pytest.warns(im.AccuracyWarning, match="not converged"):
        first = im.dmft.run(BETHE, LOSSY, max_iterations=2, **options)
    assert run(BETHE, LOSSY, **options).changes[0] == first.changes[0]
    with pytest.raises(im.InputError, match="not a checkpoint of this loop"):
        im.dmft.run(BETHE, LOSSY, **options | {"mu": 0.1})


@pytest.mark.parametrize(
    ("channel", "options", "message"),
    [
        (LOSSY, {"order": "neel"}, "one sublattice"),
        (LOSSY, {}, "depends on where it starts"),
        (im.LindbladChannel(n(0) * n(1), [c(0)]), {"filling": 0.5}, "jumps alone set it"),
        (im.LindbladChannel(n(0) * n(1), [c(0)]), {"axis": "imaginary"}, "no Matsubara"),
        (im.LindbladChannel(n(0) * n(1), [n(0)]), {}, "depends on where it starts"),
        (im.LindbladChannel(n(0) * n(1), [c(0) + c_dag(1)]), {}, "anomalous"),
        (im.anderson(1), {"reservoirs": [0.3]}, r"reservoirs\[0\] is of type float"),
        (im.anderson(1), {"reservoirs": im.FlatBath(1, 2, beta=1).driven(voltage=1)}, "driven"),
        (im.anderson(1), {"reservoirs": im.FlatBath(1, 2, beta=1).coupled_to([1, 1])}, "several"),
        ([im.dmft.Shell([0], im.anderson(1))], {"reservoirs": im.FlatBath(1, 2, beta=1)}, "Shells"),
    ],
)
def test_loop_that_has_no_steady_state_of_this_kind_is_refused(channel, options, message):
    with pytest.raises(im.InputError, match=message):
        im.dmft.run(BETHE, channel, beta=1.0, **options)


def test_job_gives_the_reservoirs_and_reports_their_currents(tmp_path, capsys):
    (job := tmp_path / "job.toml").write_text("""
    channel = { type = "anderson", U = 0 }
    solver.tol = 1e-2
    [dmft]
    beta = 1
    omega = [0.0, 1.0]
    lattice = { type = "bethe" }
    reservoirs = [
        { type = "lorentzian", gamma = 0.2, width = 2, beta = 1, mu = 1 },
        { type = "lorentzian", gamma = 0.2, width = 2, beta = 1, mu = -1 },
    ]
    """)
    assert main(["check", str(job)]) == main(["run", str(job), "--output", str(tmp_path)]) == 0
    printed, loop = capsys.readouterr().out, im.load(tmp_path / "result.h5")
    assert "current[lead1]" in printed and "current[lead2]" not in printed
    assert loop.current(0) > 0.1
    assert_allclose(loop.current(0), -loop.current(1), atol=1e-3)
    with pytest.raises(im.InputError, match="2 reservoir"):
        loop.current(2)


def test_lesser_self_energy_of_linear_jumps_is_the_gain():
    channel = im.LindbladChannel(0.2 * n(0), [0.3**0.5 * c_dag(0), 0.5**0.5 * c(0)])
    greens = im.Solver(
        channel, im.LorentzianBath(0.4, 2, beta=2, mu=0.3), tol=1e-4
    ).greens_function()
    assert_allclose(greens.self_energy_lesser([-3.0, 0.0, 1.0]).ravel(), 0.3j, atol=3e-3)


def test_solver_with_a_lesser_bath_equals_the_two_leads_and_stays_causal():
    leads = [im.LorentzianBath(0.3, 2.0, beta=2.0, mu=x) for x in (0.8, -0.5)]
    delta, lesser = np.sum([lorentzian(x) for x in leads], axis=0)
    result = im.DMFTSolver(BLOCKS, 1.0, OMEGA, tol=2e-3).solve(
        both(delta), {"up": -0.4, "down": -0.7}, 1.5 * n(0) * n(1), Delta_lesser=both(lesser)
    )
    channel = im.HamiltonianChannel(1.5 * n(0) * n(1) - 0.4 * n(0) - 0.7 * n(1))
    expected = im.Solver(channel, leads[0] + leads[1], tol=2e-3).greens_function()
    for a, block in enumerate(("up", "down")):
        assert_allclose(result.G_lesser[block][:, 0, 0], expected.lesser(OMEGA)[:, a, a], atol=1e-2)
        for part, whole in ((result.G_lesser, result.G_w), (result.Sigma_lesser, result.Sigma_w)):
            assert (abs(part[block].imag + whole[block].imag) <= 1e-12 - whole[block].imag).all()
        # An interaction makes no particles.
        sigma, G = result.Sigma_w[block].imag, result.G_w[block].imag
        made = result.Sigma_lesser[block].imag * G - sigma * result.G_lesser[block].imag
        assert abs(np.trapezoid(made.ravel(), OMEGA)) < 3e-3


def test_occupation_may_be_a_matrix_that_does_not_commute_with_the_bath():
    leads = [im.LorentzianBath(0.4, 2.0, beta=2.0, mu=x) for x in (1.0, -0.7)]
    shapes = np.array([np.outer(v, np.conj(v)) for v in ([1, 0.5j], [0.4, 1])])
    delta, lesser = np.einsum("lpw,lab->pwab", [lorentzian(x) for x in leads], shapes)
    levels = np.array([[0.2, 0.1], [0.1, -0.3]])
    result = im.DMFTSolver([("both", 2)], 1.0, OMEGA, tol=3e-3).solve(
        {"both": delta}, {"both": levels}, 0, Delta_lesser={"both": lesser}
    )
    G = np.linalg.inv(OMEGA[:, None, None] * np.eye(2) - levels - delta)
    expected = G @ lesser @ G.conj().swapaxes(1, 2)
    assert_allclose(result.G_lesser["both"], expected, atol=1e-2)
    assert_allclose(
        result.density["both"], np.trapezoid(expected, OMEGA, axis=0) / (2j * np.pi), atol=3e-3
    )


@pytest.mark.parametrize(
    ("factor", "more", "message"),
    [
        (-1, {}, "f below 0"),
        (3, {}, "f above 1"),
        (1j, {}, "anti-Hermitian"),
        (1, {"eta": 0.1}, "real axis"),
        (1, {"occupation": 0 * OMEGA}, "both given"),
    ],
)
def test_lesser_bath_that_is_not_causal_is_refused(factor, more, message):
    delta, lesser = lorentzian(im.LorentzianBath(0.3, 2.0, beta=2.0))
    with pytest.raises(im.InputError, match=message):
        im.DMFTSolver(BLOCKS, 1.0, OMEGA).solve(
            both(delta), both(0), 0, Delta_lesser=both(factor * lesser), **more
        )
