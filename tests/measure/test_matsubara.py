"""`matsubara_error` and `axis="imaginary"`, against exact results and TRIQS's CT-HYB."""

import json
import warnings
from pathlib import Path

import coupled
import exact
import hunds
import numpy as np
import pytest

import impurity_im as im
from impurity_im.cli.main import main

REFERENCE = Path(__file__).resolve().parents[3] / "shared/reference"
MODELS = json.loads(coupled.STORED.read_text())
CHANNEL = im.anderson(2.0, -0.6, 0.1)
NOISE = 4  # standard errors, each of which comes from only eight runs


def relative_miss(greens, truth, z):
    expected = truth.retarded(z)
    return abs(greens.retarded(z) - expected).max() / abs(expected).max()


@pytest.mark.parametrize("axis", ["real", "imaginary"])
@pytest.mark.parametrize(("builder", "other"), [("natural", "balanced"), ("balanced", "natural")])
@pytest.mark.parametrize("beta", [1.5, np.inf])
def test_it_covers_the_distance_from_the_other_builder(beta, builder, other, axis):
    bath = im.LorentzianBath(0.4, 1.5, beta=beta, mu=0.2)
    greens = im.Solver(CHANNEL, bath, builder=builder, tol=1e-2, axis=axis).greens_function()
    truth = im.Solver(CHANNEL, bath, builder=other, tol=1e-3, axis="imaginary").greens_function()
    z = 0.2 + 1j * greens.matsubara_from * np.arange(1, 60, 2)
    assert relative_miss(greens, truth, z) <= greens.matsubara_error + truth.matsubara_error
    assert (greens.matsubara_error if axis == "imaginary" else greens.error) <= 1e-2
    assert greens.matsubara_from == pytest.approx(np.pi / beta or greens.steady_state.rate / 10)


def test_it_counts_the_temperature_that_a_ground_state_lacks():
    bath = im.SemicircularBath(1.0, beta=60.0)
    greens = im.Solver(CHANNEL, bath, builder="natural", tol=3e-2).greens_function()
    truth = im.Solver(CHANNEL, bath, builder="balanced", tol=5e-4).greens_function()
    assert greens.is_ground_state
    assert 1e-3 < relative_miss(greens, truth, [1j * np.pi / 60]) <= greens.matsubara_error


def test_free_level_is_within_it():
    bath = im.SemicircularBath(1.0, beta=20.0)
    greens = im.Solver(im.anderson(0.0, 0.3), bath, tol=1e-3, axis="imaginary").greens_function()
    z = 1j * greens.matsubara_frequencies(30)
    truth = 1 / (z - 0.3 - exact.semicircle_delta(z))
    assert (
        abs(greens.matsubara(30)[:, 0, 0] - truth).max() / abs(truth).max()
        <= greens.matsubara_error
    )


def test_error_in_time_may_exceed_tol_without_a_warning_and_both_are_stored(tmp_path):
    channel = im.HamiltonianChannel(
        im.kanamori(3, 3.2, 0.5, -0.7).hamiltonian + hunds.spin_orbit(0.3)
    )
    model = channel, im.SemicircularBath(1.5, 0.4, 0.3, beta=10.0)
    greens = im.Solver(*model, builder="natural", tol=1e-2, axis="imaginary").greens_function()
    assert greens.matsubara_error <= 1e-2 < greens.error
    greens.save(tmp_path / "g.h5")
    stored = im.load(tmp_path / "g.h5")
    assert (stored.matsubara_error, stored.matsubara_from) == (greens.matsubara_error, np.pi / 10)


@pytest.mark.parametrize(
    ("channel", "beta", "cause"),
    [(im.anderson(1.0, pair_loss=0.2), 2.0, "jumps"), (CHANNEL, 0.0, "beta = 0")],
)
def test_model_with_no_matsubara_frequencies_has_none_and_refuses_the_axis(channel, beta, cause):
    bath = im.LorentzianBath(0.4, 1.5, beta=beta)
    assert im.Solver(channel, bath, tol=3e-2).greens_function().matsubara_error is None
    with pytest.raises(im.InputError, match=cause):
        im.Solver(channel, bath, axis="imaginary").greens_function()


def test_unknown_axis_is_refused_by_name():
    for make in (
        lambda: im.Solver(CHANNEL, None, axis="matsubara"),
        lambda: im.DMFTSolver([("up", 1)], 5.0, np.linspace(-1, 1, 11), axis="matsubara"),
        lambda: im.dmft.run(im.dmft.BetheLattice(1.0), CHANNEL, beta=5.0, axis="matsubara"),
    ):
        with pytest.raises(im.InputError, match="matsubara"):
            make()


def test_loop_on_the_imaginary_axis_meets_ct_hyb():
    """Im G(iω₀) = −1.0527(15) at U = 2 and β = 20."""
    bethe = im.dmft.BetheLattice(1.0)
    loop = im.dmft.run(
        bethe, im.anderson(2.0), beta=20.0, tol=5e-3, axis="imaginary", progress=False
    )
    assert loop.converged and loop.greens_function.matsubara_error <= 5e-3
    assert loop.greens_function.matsubara(1)[0, 0, 0].imag == pytest.approx(-1.0527, abs=1e-2)


def test_job_takes_the_axis_and_reports_the_error(tmp_path, capsys):
    (tmp_path / "job.toml").write_text(
        'channel = {type = "anderson", U = 1}\nsolver = {tol = 1e-2, axis = "imaginary"}\n'
        'bath = {type = "lorentzian", gamma = 0.3, width = 2, beta = 4}\n'
        "spectrum.omega = [0.0, 0.5]\n"
    )
    assert main(["run", str(tmp_path / "job.toml"), "--output", str(tmp_path)]) == 0
    assert "matsubara_error" in capsys.readouterr().out
    assert im.load(tmp_path / "result.h5").matsubara_error <= 1e-2


def is_covered(model, seconds):
    with warnings.catch_warnings(action="ignore", category=im.AccuracyWarning):
        solver = im.Solver(*coupled.impurity(model), tol=1e-2, axis="imaginary", max_time=seconds)
        greens = solver.greens_function()
    G = np.einsum("nii->ni", greens.matsubara(12))[:, ::2]
    distance = abs(G - model["g_re"] - 1j * np.array(model["g_im"]))
    return (distance - NOISE * np.array(model["g_err"])).max() <= greens.matsubara_error * abs(
        G
    ).max()


@pytest.mark.parametrize("seed", [1, 3])
def test_it_covers_the_distance_from_ct_hyb_for_two_coupled_orbitals(seed):
    assert is_covered(MODELS[seed], None)


@pytest.mark.long
def test_it_covers_the_distance_from_ct_hyb_in_nineteen_of_twenty_models():
    assert sum(is_covered(model, 25) for model in MODELS) >= len(MODELS) - 1 == 19


def reference(name):
    if not REFERENCE.is_dir():
        pytest.skip("the reference data files are not beside this checkout")
    data = json.loads((REFERENCE / f"{name}.json").read_text())
    omega, *densities = np.loadtxt(REFERENCE / data["bath"]).T
    return data, [im.TabulatedBath(omega, x, beta=data["beta"]) for x in densities]


def beyond_noise(greens, data):
    G = np.einsum("nii->in", greens.matsubara(12))
    G = np.array([G[alike].mean(axis=0) for alike in data["alike"]])
    return (abs(G - data["g_re"] - 1j * np.array(data["g_im"])) - 4 * np.array(data["g_err"])).max()


def test_t2g_shell_with_spin_orbit_coupling_meets_ct_hyb():
    data, (bath,) = reference("t2g_spin_orbit")
    channel = im.HamiltonianChannel(
        im.kanamori(3, 3.2, 0.5, -0.75).hamiltonian + hunds.spin_orbit(0.3)
    )
    greens = im.Solver(channel, bath, tol=1e-2, axis="imaginary").greens_function()
    assert beyond_noise(greens, data) < 1e-3


@pytest.mark.long
def test_hunds_metal_meets_ct_hyb_in_its_self_energy():
    data, (bath,) = reference("hund")
    channel = im.kanamori(3, data["U"], data["J"], data["levels"])
    z = 1j * np.pi / data["beta"] * np.array([1, 3, 5])
    greens = im.Solver(channel, bath, tol=1e-2, axis="imaginary").greens_function()
    theirs = np.array(data["g_re"])[0, :3] + 1j * np.array(data["g_im"])[0, :3]
    omega, density = np.loadtxt(REFERENCE / data["bath"]).T
    delta = np.trapezoid(density / (z[:, None] - omega), omega)
    expected = z - data["levels"][0] - delta - 1 / theirs
    noise = np.array(data["g_err"])[0, :3] / abs(theirs) ** 2
    miss = abs(greens.self_energy(z)[:, 0, 0].imag - expected.imag)
    assert (miss < 2 * noise + 0.01 * abs(expected.imag)).all()


@pytest.mark.long
def test_sr2ruo4_meets_ct_hyb():
    data, baths = reference("sr2ruo4")
    channel, baths = im.kanamori(3, data["U"], data["J"], data["levels"]), np.repeat(baths, 2)
    greens = im.Solver(channel, list(baths), tol=1e-2, axis="imaginary").greens_function()
    assert beyond_noise(greens, data) < 1e-2
