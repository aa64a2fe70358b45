"""Insulators, order, T = 0 and shared baths in the loop. CT-HYB values: see docs/accuracy.md."""

import ct_hyb
import exact
import h5py
import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose

import impurity_im as im
from impurity_im import c, c_dag, n

BETHE, long = im.dmft.BetheLattice(1.0), pytest.mark.long


def run(channel, lattice=BETHE, **options):
    loop = im.dmft.run(lattice, channel, progress=False, **options)
    assert loop.converged
    return loop


def double(loop):
    return loop.steady_state.expect(n(0) * n(1))


def test_mott_insulator_has_its_pole_its_gap_and_mu_in_the_middle():
    loop = run(im.anderson(3.2, 0), beta=50, filling=1, start="insulator", tol=5e-3)
    assert_allclose(loop.mu, 1.6, atol=0.02)
    assert_allclose(loop.greens_function.matsubara(1)[0, 0, 0].imag, -0.036, atol=3e-3)
    assert_allclose(double(loop), 0.01334, atol=2e-4)
    assert loop.greens_function.self_energy([0.02j])[0, 0, 0].imag < -50
    assert loop.conductivity([0.0, 0.5]).max() < 1e-3 * loop.conductivity([3.2])[0]


@long
def test_neel_state_meets_ct_hyb_and_melts_from_there_when_heated():
    loop = run(im.anderson(2.0), beta=20, order="neel", tol=1e-2)
    assert_allclose([loop.steady_state.occupations[0], double(loop)], [0.9121, 0.0584], atol=3e-3)
    hot = run(im.anderson(2.0), beta=3, order="neel", start=loop, tol=1e-2)
    assert_allclose(hot.steady_state.occupations, 0.5, atol=2e-2)


@pytest.mark.long
def test_strong_neel_state_obeys_its_self_consistency_with_the_spins_exchanged():
    loop = run(im.anderson(4.0), beta=np.inf, order="neel", tol=3e-2)
    up, down = loop.steady_state.occupations
    assert up - down > 0.9
    G, delta = loop.greens_function.retarded([0.5j])[0], loop.hybridization([0.5j])[0]
    assert_allclose(np.diag(delta), np.diag(G)[::-1] / 4, atol=1e-2)


def test_ferromagnet_at_weak_coupling_decays_to_the_paramagnet():
    options = {"beta": 3, "filling": 0.7, "tol": 3e-3}
    one, other = run(im.anderson(1.0), order="ferro", **options), run(im.anderson(1.0), **options)
    assert_allclose(one.steady_state.occupations, 0.35, atol=5e-3)
    assert_allclose(one.greens_function.matsubara(2), other.greens_function.matsubara(2), atol=1e-2)


def test_short_mesh_of_the_user_s_does_not_cut_the_bath_off(tmp_path):
    loop = run(im.anderson(2.0), beta=5, omega=np.linspace(-1, 1, 201), tol=5e-3)
    assert_allclose(loop.greens_function.matsubara(1)[0, 0, 0], -0.617j, atol=3e-3)
    im.write_triqs(tmp_path / "loop.h5", loop)
    with h5py.File(tmp_path / "loop.h5") as file:
        delta, G = (file[f"{x}_iw/up/data"][1025, 0, 0] for x in ("Delta", "G"))
        assert_allclose(delta, G / 4, atol=2e-3)
        assert_allclose(file["interaction_energy"][()], 2 * double(loop))


@long
@pytest.mark.parametrize(
    ("name", "U", "options", "bound", "expected"),
    [
        ("mott", 3.2, {"beta": 50}, 1e-2, 0.01334),
        ("coexist_insulator", 2.48, {"beta": 100, "start": "insulator"}, 1e-2, 0.02449),
        ("coexist_metal", 2.48, {"beta": 100}, 3e-2, 0.0415),
        ("neel", 2.0, {"beta": 20, "order": "neel"}, 1e-2, 0.0584),
    ],
)
def test_phase_meets_ct_hyb(name, U, options, bound, expected):
    loop, (_, G) = run(im.anderson(U), tol=2e-3, **options), ct_hyb.values(name)
    assert_allclose(loop.greens_function.matsubara(12)[:, 0, 0], G, atol=bound)
    assert_allclose(double(loop), expected, atol=2e-3)


@long
def test_error_of_a_metal_near_its_end_counts_the_slow_mode():
    """That magnifies each builder's own bias, so that the two loops differ by 6e-3."""
    one, other = (
        run(im.anderson(2.48), beta=100, tol=2e-3, builder=x) for x in ("natural", "balanced")
    )
    times = np.linspace(0, 400, 4001)
    distance = abs(one.greens_function.functions(times) - other.greens_function.functions(times))
    assert distance[:, 0].max() < one.error + other.error


@long
@pytest.mark.parametrize("U", [2.0, 2.4])
def test_cold_metal_is_a_fixed_point_of_the_balanced_builder_too(U):
    loop, omega = run(im.anderson(U), beta=np.inf), np.linspace(-3, 3, 1201)
    assert loop.builder == "natural"
    assert loop.greens_function.spectral(omega).min() > -1e-3
    bath = im.TabulatedBath(loop.omega, loop.spectral_density[:, 0], beta=np.inf)
    other = im.Solver(im.anderson(U), bath, builder=im.BalancedBuilder(1e-6)).greens_function()
    assert_allclose(loop.quasiparticle_weight, other.quasiparticle_weight, rtol=0.05)
    assert_allclose(double(loop), double(other), atol=5e-4)
    z = 1j * np.array([0.1, 0.3, 1])
    assert_allclose(loop.hybridization(z), other.retarded(z) / 4, atol=2e-3)


@long
def test_doped_cold_metal_has_the_weight_of_nrg():
    """TRIQS/nrgljubljana_interface at 8c4ae87."""
    assert_allclose(
        run(im.anderson(2), beta=1e4, filling=0.8).quasiparticle_weight, 0.414, rtol=0.03
    )


@long
def test_metal_past_the_transition_ends_as_the_cold_insulator():
    loop = run(im.anderson(3.2), beta=np.inf, tol=5e-3)
    assert_allclose(
        [double(loop), loop.greens_function.spectral([0.1])[0, 0]], [0.01334, 0], atol=1e-3
    )


@long
def test_srvo3_has_the_self_energy_and_the_mu_of_ct_hyb(reference):
    """That run's G(iω₀) has the error of its coarse k mesh, so its own Σ is summed anew here."""
    lattice = im.dmft.read_wannier90(reference / "srvo3_hr.dat")
    loop = run(im.kanamori(3, 4, 0.6, 0, True), lattice, beta=40, filling=1, tol=2e-2)
    (data, G), z = ct_hyb.values("srvo3"), 1j * np.pi / 40
    found = loop.greens_function.matsubara(12)[:, 0, 0]
    assert_allclose(found[1:], G[1:], atol=1e-2)
    assert_allclose(loop.mu, 13.901, atol=0.02)
    sigma = data["sigma_re"][0] + 1j * data["sigma_im"][0]
    assert_allclose(found[0], lattice.local_greens(np.array([z + 13.901 - sigma]))[0], atol=1e-2)


def test_loop_with_an_off_diagonal_delta_is_self_consistent_and_the_same_in_a_rotated_basis():
    hop, levels = np.array([[-0.4, 0.15], [0.15, -0.2]]), np.array([[0.0, 0.2], [0.2, 0.3]])
    turn = la.expm(np.array([[0, 0.6], [-0.6, 0]]))
    plain, turned = (
        run(
            im.kanamori(2, 0.6, 0.1, 0),
            im.dmft.TightBindingLattice(
                {0: U @ levels @ U.T} | dict.fromkeys((1, -1), U @ hop @ U.T)
            ),
            beta=1.5,
            mu=0.5,
            tol=2e-2,
        )
        for U in (np.eye(2), turn)
    )
    G, z = plain.greens_function.matsubara(1)[0, ::2, ::2], 1j * np.pi / 1.5
    assert abs(plain.spectral_density[:, 0, 2]).max() > 0.02
    assert_allclose(turned.greens_function.matsubara(1)[0, ::2, ::2], turn @ G @ turn.T, atol=1e-3)
    zeta = (z + 0.5) * np.eye(2) - levels - plain.greens_function.self_energy([z])[0, ::2, ::2]
    bands = 2 * np.cos(np.pi * (np.arange(50) + 0.5) / 50)[:, None, None] * hop
    assert_allclose(G, np.linalg.inv(zeta - bands).mean(axis=0), atol=1e-3)


def test_facade_and_files_take_a_complex_off_diagonal_delta(tmp_path):
    omega, z = np.linspace(-4, 4, 801), 1j * np.pi / 2

    def delta(x):
        shapes = exact.semicircle_delta(x, 2, 0.6), exact.semicircle_delta(x, 1.5, 0.5, 0.4)
        both = zip(shapes, ([1, 0.5], [0.3, -0.8j]), strict=True)
        return sum(np.multiply.outer(f, np.outer(v, np.conj(v))) for f, v in both)

    shift, h = np.array([[0.1, 0.05j], [-0.05j, 0]]), np.diag([-0.2, 0.1])
    result = im.DMFTSolver([("a", 2)], 2.0, omega, 3e-3).solve(
        {"a": delta(omega) + shift}, {"a": h}, 0
    )
    assert_allclose(result.G_iw["a"][0], la.inv(z * np.eye(2) - h - shift - delta(z)), atol=1e-3)
    assert_allclose(
        result.density["a"][0, 1], result.greens_function.steady_state.expect(c_dag(1) * c(0))
    )
    im.write_triqs(tmp_path / "g.h5", result)
    G = result.G_w["a"]
    read = im.read_hybridization(tmp_path / "g.h5", group="G_w", beta=2)
    assert_allclose(read.density, 0.5j / np.pi * (G - G.conj().swapaxes(1, 2)), atol=1e-9)
    np.savetxt(
        tmp_path / "delta.dat", np.column_stack([omega, delta(omega).reshape(-1, 4).view(float)])
    )
    np.savez(tmp_path / "delta.npz", omega=omega, delta=delta(omega))
    for name in ("delta.dat", "delta.npz"):
        read = im.read_hybridization(tmp_path / name, convention="matrix", beta=2)
        found = np.trapezoid(read.density / (z - omega)[:, None, None], omega, axis=0)
        assert_allclose(found, delta(z), atol=1e-3)
