"""Published and independent results. docs/accuracy.md gives each one's source."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import impurity_im as im
from impurity_im import n

FLAT = im.FlatBath(gamma=1, cutoff=10, sharpness=10, beta=100)
FIG2 = im.anderson(2.0), im.SemicircularBath(1.0, beta=100.0)
FIG2_CTHYB = [-1.7559j, -1.4667j]


@pytest.fixture(scope="module")
def fig2():
    return im.Solver(*FIG2, builder="balanced", tol=3e-4).greens_function()


@pytest.mark.long
def test_both_methods_give_the_kondo_peak_of_ct_hyb(fig2):
    assert_allclose(fig2.matsubara(2)[:, 0, 0], FIG2_CTHYB, atol=2e-3)
    assert_allclose(fig2.steady_state.expect(n(0) * n(1)), 0.10738, atol=3e-4)
    paper = im.Solver(*FIG2, builder=im.ITEBDBuilder(0.1, 1e-11)).greens_function()
    assert_allclose(paper.matsubara(2)[:, 0, 0], FIG2_CTHYB, atol=0.015)
    assert_allclose(paper.matsubara(12), fig2.matsubara(12), atol=0.015)
    assert_allclose(np.pi * paper.spectral([0]), 1.981, atol=0.02)
    assert_allclose(paper.spectral([0]), fig2.spectral([0]), atol=0.02 / np.pi)


def test_weak_interaction_matches_ct_hyb():
    greens = im.Solver(
        im.anderson(0.5), im.SemicircularBath(1.0, beta=20.0), tol=3e-4
    ).greens_function()
    assert_allclose(greens.matsubara(3)[:, 0, 0], [-1.674124j, -1.232278j, -0.947818j], atol=2e-3)


def test_friedel_sum_rule_holds_at_zero_temperature():
    """Already at the default tol; examples/benchmarks/references.py runs tol = 3e-4."""
    greens = im.Solver(im.anderson(2.0), im.SemicircularBath(1.0, beta=np.inf)).greens_function()
    assert_allclose(np.pi * greens.spectral([0]), 2, rtol=3e-3)


@pytest.mark.long
def test_bond_dimensions_are_the_paper_s_and_both_methods_give_its_quench():
    influences = [im.ITEBDBuilder(0.025, svd_tol).build(FLAT) for svd_tol in (1e-9, 1e-10, 1e-11)]
    assert_allclose([x.bond_dimension for x in influences], [71, 154, 305], rtol=0.15)
    paper, balanced = (
        im.Solver(im.anderson(8), x).quench((1, 0), [0.5, 1, 2, 5]) for x in (influences[2], FLAT)
    )
    assert_allclose(paper.density_matrix, balanced.density_matrix, atol=3e-3)


def test_two_leads_match_heom():
    leads = sum(im.LorentzianBath(0.25, 5, beta=2, mu=mu) for mu in (0.5, -0.5))
    for options, margin in (({"tol": 1e-5}, 0), ({"builder": im.ITEBDBuilder(0.04, 1e-12)}, 2e-4)):
        state = im.Solver(im.anderson(2, -0.6), leads, **options).steady_state()
        assert_allclose(
            [state.expect(n(0)), state.expect(n(0) * n(1))], [0.44047, 0.091435], atol=1e-4 + margin
        )
        assert_allclose(state.current(0, 0) + state.current(1, 0), 0.1190, atol=3e-4)


def test_slow_modes_predict_the_paper_s_spin():
    modes = im.Solver(im.anderson(8), FLAT, tol=5e-3).relaxation(n(0) - n(1), (1, 0))
    direct = im.Solver(im.anderson(8), FLAT, tol=2e-3).quench((1, 0), [20, 40]).expect(n(0) - n(1))
    assert_allclose(modes.predict([20, 40]), direct, atol=3e-3)


def test_itebd_confirms_the_spectrum_under_pair_loss():
    channel, omega = im.anderson(0, -3, pair_loss=1), [-3, -1, 0]
    balanced = im.Solver(channel, FLAT).greens_function()
    paper = im.Solver(channel, FLAT, builder=im.ITEBDBuilder(0.05, 1e-8)).greens_function()
    assert_allclose(np.pi * paper.spectral(omega), np.pi * balanced.spectral(omega), atol=0.01)


@pytest.mark.long
def test_two_orbitals_match_ct_hyb():
    """At a loose tol; examples/benchmarks/orbitals.py runs tol = 2e-3."""
    channel = im.kanamori(2, 1.0, 0.2, density_density=True)
    bath = im.SemicircularBath(1.0, beta=10.0)
    greens = im.Solver(channel, bath, tol=2e-2).greens_function()
    pairs = [greens.steady_state.expect(n(0) * n(b)) for b in (1, 2, 3)]
    assert_allclose(pairs, [0.16625, 0.26523, 0.20788], atol=3e-3)
    assert_allclose(greens.matsubara(1)[0], -1.2793j * np.eye(4), atol=greens.error)


@pytest.mark.parametrize("name", ["nrg_bethe_doped.h5", "nrg_bethe_doped.dat"])
def test_real_nrg_hybridisation_gives_nrg_s_answer(reference, name):
    bath = im.read_hybridization(reference / name, beta=1e4)
    greens = im.Solver(im.anderson(2.0, -0.4091894775), bath).greens_function()
    state = greens.steady_state
    assert_allclose(
        [state.expect(n(0) + n(1)), state.expect(n(0) * n(1))], [0.799634, 0.038075], atol=1.5e-3
    )
    assert_allclose(greens.spectral([0]), 0.6286, rtol=0.01)
