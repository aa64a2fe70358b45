"""What a Green's function derives from its poles, for any builder."""

import exact
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import impurity_im as im


@pytest.mark.parametrize(
    ("builder", "beta"), [("balanced", 7), ("natural", 7), ("natural", np.inf)]
)
def test_imaginary_time_and_greater_of_a_free_level(builder, beta):
    def spectral(w):
        return -(1 / (w - 0.3 - exact.semicircle_delta(w))).imag / np.pi

    def at(tau):
        def weight(w):
            empty = 1 - exact.fermi(w, beta, 0.1)
            return -spectral(w) * empty * np.exp(-tau * (w - 0.1))

        return quad(weight, -1, 1, points=[0.1])[0]

    bath, tau = im.SemicircularBath(1, beta=beta, mu=0.1), [0, 0.4, 3, 7]
    greens = im.Solver(im.anderson(0, 0.3), bath, builder=builder).greens_function()
    assert_allclose(greens.imaginary_time(tau)[:, 1, 1], [at(x) for x in tau], atol=1e-3)
    omega = np.array([-0.5, 0.5])
    expected = -2j * np.pi * spectral(omega) * (1 - exact.fermi(omega, beta, 0.1))
    assert_allclose(greens.greater(omega)[:, 0, 0], expected, atol=1e-2)
    assert_allclose(greens.quasiparticle_weight, 1, atol=1e-2)


@pytest.mark.long
def test_quasiparticle_weight_follows_second_order_in_u():
    """1/Z = 1 + (3 − π²/4) (U / πΓ)² in a wide band (Yamada)."""
    greens = im.Solver(im.anderson(0.6), im.FlatBath(1, 100, 1, beta=np.inf), tol=3e-4)
    excess = 1 / greens.greens_function().quasiparticle_weight - 1
    assert_allclose(excess, (3 - np.pi**2 / 4) * (0.6 / np.pi) ** 2, rtol=0.05)


def test_what_needs_equilibrium_says_so():
    leads = [im.LorentzianBath(0.3, 2, beta=1, mu=mu) for mu in (-0.5, 0.5)]
    biased, thermal = (
        im.Solver(im.anderson(0), x).greens_function() for x in (sum(leads), leads[0])
    )
    with pytest.raises(im.InputError, match="not in equilibrium"):
        _ = biased.quasiparticle_weight
    with pytest.raises(im.InputError, match="not in equilibrium"):
        biased.imaginary_time([0.5])
    with pytest.raises(im.InputError, match=r"tau holds 1\.5"):
        thermal.imaginary_time([0.5, 1.5])
