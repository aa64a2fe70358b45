import subprocess
import sys

import exact
import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose

import impurity_im as im
from impurity_im import c, c_dag, n

OMEGA = np.linspace(-6, 6, 1201)
DELTA = exact.semicircle_delta(OMEGA)
SPINS, BETHE = [("up", 1), ("down", 1)], im.dmft.BetheLattice(1.0)
LEVELS = {"up": -0.4, "down": -0.2}
CTHYB = [(2.0, 20.0, -1.0527j), (1.0, 10.0, -1.3265j)]  # U, β and G(iω₀) on the Bethe lattice


def solve(up=DELTA, down=DELTA, U=0.6, beta=5.0, omega=OMEGA, tol=3e-3, **options):
    return im.DMFTSolver(SPINS, beta, omega, tol).solve(
        {"up": up, "down": down}, LEVELS, U * n(0) * n(1), **options
    )


@pytest.mark.parametrize(("U", "beta", "expected"), CTHYB)
def test_loop_meets_ct_hyb(U, beta, expected):
    lines = []
    loop = im.dmft.run(BETHE, im.anderson(U), beta=beta, progress=lines.append)
    assert (loop.converged, len(lines)) == (True, loop.iterations)
    assert_allclose(loop.greens_function.matsubara(1)[0], expected * np.eye(2), atol=4e-3)


@pytest.mark.parametrize(("U", "beta", "expected"), CTHYB)
@pytest.mark.long
def test_hand_written_loop_with_no_mixing_meets_ct_hyb(U, beta, expected):
    solver = im.DMFTSolver(gf_struct=SPINS, beta=beta, omega=OMEGA, tol=2e-3)
    delta = DELTA
    for _ in range(30):
        result = solver.solve(
            Delta_w={"up": delta, "down": delta},
            levels={"up": -U / 2, "down": -U / 2},
            h_int=U * n(0) * n(1),
        )
        delta, earlier = result.G_w["up"] / 4, delta
        if abs(delta.ravel() - earlier.ravel()).mean() < 3e-5:
            break
    assert_allclose(result.G_iw["up"][0, 0, 0], expected, atol=4e-3)
    assert result.Sigma_w["up"].imag.max() <= 0


def test_free_spin_dependent_problem_on_an_uneven_descending_mesh():
    omega = 4 * np.linspace(1, -1, 801) ** 3
    up, down = (exact.semicircle_delta(omega, 2, v) for v in (0.5, 0.7))
    result = solve(up, down[:, None, None] + 0.25, U=0, omega=omega, tol=1e-3)
    assert_allclose(result.G_w["down"][:, 0, 0], 1 / (omega + 0.2 - 0.25 - down), atol=1e-4)
    z = 1j * np.pi / 5 * np.array([1, 3])
    assert_allclose(
        result.G_iw["up"][:2, 0, 0], 1 / (z + 0.4 - exact.semicircle_delta(z, 2, 0.5)), atol=2e-3
    )
    assert_allclose(
        result.G_iw["down"][:2, 0, 0], 1 / (z - 0.05 - exact.semicircle_delta(z, 2, 0.7)), atol=2e-3
    )
    assert_allclose(result.Sigma_iw["down"], 0, atol=1e-5)


def test_self_energy_has_the_hartree_term_and_the_tail():
    result = solve(U=1.0)
    other, z = result.density["down"][0, 0], 1j * np.pi / 5 * 2049
    assert_allclose((result.Sigma_iw["up"][-1, 0, 0] - other) * z, other * (1 - other), rtol=0.02)


def test_zero_hybridisation_is_the_atom_and_its_g_can_be_fed_back():
    result = solve(0 * DELTA, 0 * DELTA)
    weights = np.exp(-5 * np.array([0, -0.2, -0.4, 0.0]))
    down = weights[[1, 3]].sum() / weights.sum()
    assert_allclose(result.density["down"], [[down]])
    z = 1j * np.pi / 5
    assert_allclose(
        result.G_iw["up"][0, 0, 0], (1 - down) / (z + 0.4) + down / (z - 0.2), atol=1e-8
    )
    assert_allclose(np.trapezoid(-result.G_w["up"].imag.ravel() / np.pi, OMEGA), 1)
    assert np.isfinite(result.Sigma_w["up"]).all()


def test_one_spin_with_no_hybridisation_has_its_thermal_weight():
    """The Falicov-Kimball limit, against the free energies of two free problems."""
    energies, weights, _ = exact.star(im.SemicircularBath(1, beta=5), -1, 1, 200)

    def log_z(level):
        h = np.diag(np.r_[level, energies])
        h[0, 1:] = h[1:, 0] = np.sqrt(weights)
        return np.logaddexp(0, -5 * la.eigvalsh(h)).sum()

    expected = 1 / (1 + np.exp(5 * -0.2 + log_z(-0.4) - log_z(0.2)))
    assert_allclose(solve(down=0 * DELTA).density["down"], [[expected]], atol=3e-3)


def test_occupation_jumps_and_builder_reach_the_solver():
    filling, jumps = np.clip(0.5 - OMEGA / 2, 0, 1), [0.5 * c(0) * c(1)]
    builder = im.ITEBDBuilder(0.2, 1e-7)
    solver = im.DMFTSolver(SPINS, 5.0, OMEGA, builder=builder)
    result = solver.solve(
        {"up": DELTA, "down": DELTA}, LEVELS, n(0) * n(1), jumps=jumps, occupation=filling
    )
    channel = im.LindbladChannel(n(0) * n(1) - 0.4 * n(0) - 0.2 * n(1), jumps)
    direct = im.Solver(
        channel, im.TabulatedBath(OMEGA, -DELTA.imag / np.pi, filling), builder=builder
    ).steady_state()
    assert (result.G_iw, result.error) == (None, None)
    assert_allclose(result.density["up"], [[direct.expect(n(0))]], atol=1e-5)


def test_both_block_layouts_number_flavours_as_kanamori_does():
    hopping = 0.1j * c_dag(0) * c(2)
    h_int = im.kanamori(2, 2.0, 0.3, eps=0).hamiltonian
    by_spin = im.DMFTSolver([("up", 2), ("down", 2)], 2.0, OMEGA).solve(
        {"up": 0, "down": 0}, {"up": [[-1, 0.1j], [-0.1j, -2]], "down": [-1.2, -2.1]}, h_int
    )
    names = ["up_0", "down_0", "up_1", "down_1"]
    by_orbital = im.DMFTSolver([(x, 1) for x in names], 2.0, OMEGA).solve(
        dict.fromkeys(names, 0),
        dict(zip(names, [-1, -1.2, -2, -2.1], strict=True)),
        h_int + hopping + hopping.dagger(),
    )
    h = im.kanamori(2, 2.0, 0.3, eps=[-1, -1.2, -2, -2.1]).hamiltonian + hopping + hopping.dagger()
    gibbs = la.expm(-2 * h.matrix())
    for found, operator in (
        (by_spin.density["up"][1, 0], c_dag(0) * c(2)),
        (by_spin.density["down"][0, 0], n(1)),
        (by_orbital.density["up_1"][0, 0], n(2)),
    ):
        assert_allclose(found, np.trace(gibbs @ operator.matrix(4)) / np.trace(gibbs))


def test_two_free_orbitals_give_the_matrix_g():
    omega = np.linspace(-60, 60, 6001)
    h = np.array([[0.2, 0.3j], [-0.3j, -0.4]])
    delta = (0.5 / (omega + 1.5j))[:, None, None] * np.eye(2)
    result = im.DMFTSolver([("a", 2)], 1.0, omega, 2e-3).solve({"a": delta}, {"a": h}, 0)
    z = 1j * np.pi
    assert_allclose(result.G_iw["a"][0], la.inv((z - 0.5 / (z + 1.5j)) * np.eye(2) - h), atol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve(DELTA.conj()), r"Delta_w\['up'\], point 600: Im Δ = \+0.5"),
        (lambda: solve(DELTA[:-1]), r"shape \(1200,\)"),
        (lambda: solve(-DELTA.imag), "real and not constant"),
        (
            lambda: im.DMFTSolver([("a", 2)], 5, OMEGA).solve(
                {"a": DELTA[:, None, None] * np.array([[1, 2], [2, 1]])}, {"a": 0}, 0
            ),
            "J has the eigenvalue",
        ),
        (
            lambda: im.DMFTSolver(SPINS, 5, OMEGA).solve({"up": DELTA, "dn": DELTA}, LEVELS, 0),
            "Unknown block 'dn'",
        ),
        (
            lambda: im.DMFTSolver(SPINS, 5, OMEGA).solve(
                {"up": DELTA, "down": DELTA}, LEVELS, n(2)
            ),
            "flavour 2",
        ),
        (lambda: im.DMFTSolver(["up"], 5, OMEGA), "gf_struct|size of block"),
        (lambda: im.dmft.run(BETHE, im.anderson(1), beta=5, filling=2.5), "filling = 2.5"),
        (lambda: im.dmft.run(BETHE, im.anderson(1), beta=5, mixng=0.5), "Did you mean 'mixing'"),
        (lambda: im.dmft.run(BETHE, im.anderson(1, pair_loss=1), beta=5), "where it starts"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(im.InputError, match=message):
        call()


def test_tabulated_lattice_at_u_zero_gives_its_own_g():
    lattice = im.dmft.TabulatedLattice([-1, 0.2, 2], [0, 5, 0])
    loop = im.dmft.run(lattice, im.anderson(0), beta=4, mu=0.3, progress=False)
    energy = np.linspace(-1, 2, 3001)
    expected = np.trapezoid(
        np.interp(energy, [-1, 0.2, 2], [0, 2 / 3, 0]) / (0.25j * np.pi + 0.3 - energy), energy
    )
    assert_allclose(loop.greens_function.matsubara(1)[0, 0, 0], expected, atol=2e-3)


def test_target_filling_is_met_and_its_mu_reproduces_it():
    options = {"beta": 5, "tol": 5e-3, "progress": False}
    found = im.dmft.run(BETHE, im.anderson(1.0), filling=0.8, mixing=0.8, **options)
    energy = np.linspace(-1, 1, 1001)
    table = im.dmft.TabulatedLattice(energy, np.sqrt(1 - energy**2))
    again = im.dmft.run(table, im.anderson(1.0), mu=found.mu, **options)
    assert_allclose([x.steady_state.expect(n(0) + n(1)) for x in (found, again)], 0.8, atol=6e-3)


def test_unfinished_loop_says_so():
    with pytest.warns(im.AccuracyWarning, match="not converged"):
        assert not im.dmft.run(
            BETHE, im.anderson(2.0), beta=5, tol=1e-2, max_iterations=1, progress=False
        ).converged


KILLED = """
import os, signal, sys
import impurity_im as im
from impurity_im.core import storage
write, writes = storage._write, []

def dying(parent, name, value):
    writes.append(name)
    if name == "residuals" and writes.count(name) == 2:
        parent.file.flush()
        os.kill(os.getpid(), signal.SIGKILL)
    write(parent, name, value)

storage._write = dying
im.dmft.run(im.dmft.BetheLattice(), im.anderson(1.5), beta=5, tol=3e-3, checkpoint=sys.argv[1])
"""


def test_loop_killed_in_the_middle_of_a_write_resumes_to_the_same_answer(tmp_path):
    path = tmp_path / "loop.h5"
    options = {"beta": 5, "tol": 3e-3}
    lines = []
    assert (
        subprocess.run([sys.executable, "-c", KILLED, path], capture_output=True).returncode == -9
    )
    resumed = im.dmft.run(
        BETHE, im.anderson(1.5), checkpoint=path, progress=lines.append, **options
    )
    whole = im.dmft.run(BETHE, im.anderson(1.5), progress=False, **options)
    assert len(lines) == whole.iterations - 1
    assert_allclose(
        resumed.greens_function.matsubara(5), whole.greens_function.matsubara(5), atol=1e-7
    )
    with pytest.raises(im.InputError, match="not a checkpoint of this"):
        im.dmft.run(BETHE, im.anderson(1.0), checkpoint=path, **options)
