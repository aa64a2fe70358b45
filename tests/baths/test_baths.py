import attrs
import exact
import numpy as np
import pytest
from numpy.testing import assert_allclose

import impurity_im as im
from impurity_im.baths.base import same_bath
from impurity_im.baths.kernel import fit_kernel
from impurity_im.testing import BathContract

MESH = np.linspace(-1, 1, 401)
BOUNDED = {
    "semicircle": im.SemicircularBath(1, beta=100, mu=0.2),
    "cold": im.SemicircularBath(1, 0.3, beta=np.inf, mu=-0.3),
    "box": im.FlatBath(0.2, 1, beta=np.inf),
    "hot": im.FlatBath(0.2, 1, beta=0),
    "table": im.TabulatedBath(MESH[::-1], 0.1 * (1 + MESH[::-1]), beta=7),
    "leads": im.SemicircularBath(1, beta=5, mu=0.5) + im.FlatBath(0.1, 1, beta=50, mu=-0.5),
}


@pytest.mark.parametrize("bath", BOUNDED.values(), ids=BOUNDED)
def test_kernel_matches_quadrature_in_time(bath):
    kernel, times = fit_kernel(bath, 1e-7), np.array([0, 0.3, 4, 50])
    energies, weights, fillings = exact.star(bath, -1, 1)
    expected = np.exp(-1j * np.outer(times, energies)) @ (weights * [1 - fillings, fillings]).T
    errors = abs(np.exp(-1j * np.outer(times, kernel.poles)) @ kernel.residues - expected)
    assert (errors.max(axis=1) < 5e-7 * (1 + kernel.rate * times)).all()  # early times count most


def kernel_by_quadrature(bath, times):
    """For a band on [−1, 1], with panels that close in on its edges and on μ."""
    near = np.geomspace(1e-12, 1e-2, 40)
    edges = np.unique(
        np.r_[np.linspace(-1, 1, 2001), bath.mu + near, bath.mu - near, 1 - near, near - 1]
    )
    nodes, weights = np.polynomial.legendre.leggauss(16)
    half = np.diff(edges)[:, None] / 2
    omega = (edges[:-1, None] + half * (nodes + 1)).ravel()
    mass = (half * weights).ravel() * bath.spectral_density(omega)
    filling = (1 - np.tanh(min(bath.beta, 1e300) * (omega - bath.mu) / 2)) / 2
    return np.exp(-1j * np.outer(times, omega)) @ (mass * [1 - filling, filling]).T


@pytest.mark.parametrize("seed", range(12))
def test_kernel_error_bounds_late_times_on_bands_with_jumps(seed):
    random = np.random.default_rng(seed)
    thermal = {"beta": [0, 7, 50, np.inf][seed % 4], "mu": random.uniform(-0.5, 0.5)}
    height = 10 ** random.uniform(-2, 0)
    bath = [
        im.TabulatedBath(MESH, height * (1 + random.uniform(-1, 1) * MESH), **thermal),
        im.TabulatedBath(MESH[::80], height * random.random(6), **thermal),
        im.FlatBath(height, 1, **thermal),
    ][seed % 3]
    kernel = fit_kernel(bath, 1e-6)
    ages = np.array([0.3, 1, 3, 10, 30, 100, 300])
    times = ages / kernel.rate
    fitted = np.exp(-1j * np.outer(times, kernel.poles)) @ kernel.residues
    errors = abs(fitted - kernel_by_quadrature(bath, times)).max(axis=1) / kernel.rate**2
    assert kernel.error <= 1e-6
    assert (errors < 3e-6 * (1 + ages)).all()


@pytest.mark.parametrize("tolerance", [1e-5, 1e-9])
def test_kernel_of_a_band_over_many_decades_matches_its_formula(tolerance):
    z = np.array([1j, 3 + 1j, 9e3 + 2j])
    box = fit_kernel(im.FlatBath(1, 1e4, beta=10), tolerance)
    assert_allclose(
        box.hybridization(z), np.log((z + 1e4) / (z - 1e4)) / np.pi, rtol=0, atol=3 * tolerance
    )
    lorentzian = fit_kernel(im.LorentzianBath(1, 1e6, beta=np.inf), tolerance)
    assert_allclose(lorentzian.hybridization(z), 1e6 / (z + 1e6j), rtol=0, atol=3 * tolerance)


def test_spectral_densities_follow_their_formulas():
    assert_allclose(im.SemicircularBath(2, beta=1).spectral_density([1.2, 3]), [0.8 / np.pi, 0])
    assert_allclose(im.FlatBath(2, 3, 10, beta=1).spectral_density([0, 3]), [2 / np.pi, 1 / np.pi])
    assert_allclose(im.LorentzianBath(2, 3, 1, beta=1).spectral_density([4]), 1 / np.pi)
    assert_allclose(
        im.TabulatedBath([0, 2], [1, 3], beta=1).spectral_density([-1, 0.5, 3]), [0, 1.5, 0]
    )


@pytest.mark.parametrize("points", [401, 30_001])
def test_noise_in_a_table_keeps_its_weight(points):
    mesh = np.linspace(-1, 1, points)
    density = 0.1 * (1.2 - mesh**2) * (1 + 0.02 * np.random.default_rng(1).normal(size=points))
    kernel = fit_kernel(im.TabulatedBath(mesh, density, beta=10), 1e-5)
    z = np.array([0.3 + 0.2j])
    assert_allclose(kernel.hybridization(z), np.trapezoid(density / (z - mesh), mesh), atol=1e-5)


@attrs.frozen
class Peak(im.Bath):
    center: float
    width: float

    def spectral_density(self, omega):
        return self.width * np.maximum(1 - ((omega - self.center) / self.width) ** 2, 0) ** 2 / 4


@pytest.mark.parametrize(("center", "width"), [(37.0, 0.01), (-2e4, 3.0), (3e-6, 1e-6)])
@pytest.mark.parametrize("name", ["balanced", "itebd", "finite-mps"])
def test_subclass_works_with_every_builder_wherever_its_features_lie(center, width, name):
    bath = Peak(center, width, beta=3 / width, mu=center + width / 3)
    dt = 0.2 / width
    builder = {
        "itebd": im.ITEBDBuilder(dt, 1e-10),
        "finite-mps": im.FiniteMPSBuilder(dt, 5, 1e-11),
    }.get(name)
    expected, _ = exact.free_level(
        center, exact.star(bath, center - width, center + width), 0, [5 * dt]
    )
    shifted = im.HamiltonianChannel(center * im.n(0))
    assert_allclose(
        im.Solver(shifted, bath, builder=builder).quench([0], [5 * dt]).expect(im.n(0)),
        expected,
        atol=1e-3,
    )


def test_baths_that_differ_in_hidden_state_are_not_merged():
    class Hidden(im.Bath):
        def __init__(self, height, **thermal):
            super().__init__(**thermal)
            object.__setattr__(self, "height", height)

        def spectral_density(self, omega):
            return self.height * np.exp(-(omega**2))

    assert not same_bath(Hidden(1.0, beta=1), Hidden(2.0, beta=1))
    assert same_bath(Hidden(1.0, beta=1), Hidden(1.0, beta=1))


class TestContract(BathContract):
    @pytest.fixture(autouse=True, params=[*BOUNDED.values(), im.LorentzianBath(1, 3, beta=2)])
    def _bath(self, request):
        self.subject = request.param
