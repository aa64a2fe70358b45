import exact
import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from scipy.integrate import quad

import impurity_im as im
from impurity_im import c, c_dag, n

SITE = (0.5, 1.2, 0.3)
BATH = im.LorentzianBath(*SITE, beta=0)
LEFT = im.LorentzianBath(0.3, 2.0, 0.5, beta=1.5, mu=0.6)
RIGHT = im.LorentzianBath(0.2, 1.2, -0.3, beta=3.0, mu=-0.4)
SEMIGROUP = [{"tol": 1e-4}, {"builder": im.ITEBDBuilder(0.05, 1e-12)}]


def sites(channel):
    return exact.DampedSites(channel, [[(*SITE, 0.5)]] * 2)


@pytest.mark.parametrize("options", SEMIGROUP, ids=["balanced", "itebd"])
def test_currents_match_landauer_for_unlike_leads(options):
    def flow(w):
        greens = 1 / (
            w - 0.2 - sum(x.gamma * x.width / (w - x.center + 1j * x.width) for x in (LEFT, RIGHT))
        )
        window = exact.fermi(w, LEFT.beta, LEFT.mu) - exact.fermi(w, RIGHT.beta, RIGHT.mu)
        return (
            2
            * np.pi
            * LEFT.spectral_density(w)
            * RIGHT.spectral_density(w)
            * abs(greens) ** 2
            * window
        )

    state = im.Solver(im.HamiltonianChannel(0.2 * n(0)), LEFT + RIGHT, **options).steady_state()
    expected = quad(flow, -30, 30, points=[0])[0]
    assert_allclose([state.current(0, 0), state.current(0, 1)], [expected, -expected], atol=1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"builder": im.ITEBDBuilder(0.07, 1e-10)}], ids=["balanced", "itebd"]
)
def test_steady_currents_sum_to_the_loss(options):
    channel = im.LindbladChannel(
        im.anderson(1.5, -0.8, 0.2).hamiltonian, [0.6 * c(0) * c(1), 0.3 * c(0)]
    )
    state = im.Solver(channel, LEFT + RIGHT, **options).steady_state()
    loss = 0.36 * state.expect(n(0) * n(1)) + 0.09 * state.expect(n(0))
    assert_allclose(state.current(0, 0) + state.current(0, 1), loss, atol=3e-4)


def test_transient_currents_sum_to_dn_dt():
    times = np.linspace(0.5, 0.52, 11)
    quench = im.Solver(im.anderson(1.5, -0.8, 0.2), [LEFT + RIGHT, RIGHT + LEFT]).quench(
        (1, 0), times
    )
    for a in range(2):
        slope = np.gradient(quench.expect(n(a)), times, edge_order=2)
        assert_allclose(quench.current(a, 0) + quench.current(a, 1), slope, atol=3e-5)


def test_transient_current_of_each_lead_matches_damped_sites():
    other = (0.2, 2.0, -0.5)
    channel = im.anderson(1.5, -0.8, 0.2)
    times = [0.3, 1.0, 2.5]
    model = exact.DampedSites(channel, [[(*SITE, 0.5)], [(*SITE, 0.5), (*other, 0.5)]])
    quench = im.Solver(channel, [BATH, BATH + im.LorentzianBath(*other, beta=0)], tol=1e-5).quench(
        (1, 0), times
    )
    found = np.transpose([quench.current(0, 0), quench.current(1, 0), quench.current(1, 1)])
    assert_allclose(found, model.currents(model.evolve(model.start((1, 0)), times)), atol=3e-5)


def test_tabulated_occupation_equals_two_leads():
    omega = np.linspace(-1, 1, 801)
    density = 0.1 * (1 - omega**2)
    channel = im.anderson(0.6, -0.2, 0.05)
    leads = sum(im.TabulatedBath(omega, density / 2, beta=5, mu=mu) for mu in (0.4, -0.2))
    table = im.TabulatedBath(
        omega, density, (exact.fermi(omega, 5, 0.4) + exact.fermi(omega, 5, -0.2)) / 2
    )
    ours, theirs = (
        im.Solver(channel, bath).steady_state().density_matrix for bath in (table, leads)
    )
    assert_allclose(ours, theirs, atol=1e-3)


def test_huge_loss_rate_is_right_and_takes_few_products(monkeypatch):
    from impurity_im.propagators.kernels import Kernels

    sweep_rows, calls = Kernels.sweep_rows, []
    monkeypatch.setattr(Kernels, "sweep_rows", lambda *args: calls.append(0) or sweep_rows(*args))
    channel = im.anderson(1.0, -1.5, 0.2, pair_loss=500)
    times = [0.002, 1.0, 10.0]
    quench = im.Solver(channel, BATH, builder=im.BalancedBuilder(1e-9)).quench((1, 1), times)
    assert_allclose(quench.density_matrix, sites(channel).quench((1, 1), times), atol=1e-5)
    assert len(calls) < 500 * 10 / 4  # an explicit step would need several for each 1 / rate


@pytest.mark.parametrize(
    ("options", "atol"), [({"tol": 1e-5}, 3e-5), (SEMIGROUP[1], 2e-4)], ids=["balanced", "itebd"]
)
def test_quench_from_the_steady_state_of_another_channel(options, atol):
    before = im.anderson(1.5, -0.2, 0.3, pair_loss=0.8)
    after = im.HamiltonianChannel(
        im.anderson(0.5).hamiltonian + 0.4 * (c_dag(0) * c(1) + c_dag(1) * c(0))
    )
    times, model = [0.0, 0.5, 2.0], sites(after)
    expected = model.reduced(model.evolve(sites(before).steady.ravel(), times))
    for start in (before, im.Solver(before, BATH, **options).steady_state()):
        assert_allclose(
            im.Solver(after, BATH, **options).quench(start, times).density_matrix,
            expected,
            atol=atol,
        )


def test_short_pulse_between_two_output_times_is_seen():
    flip = c_dag(0) * c(1) + c_dag(1) * c(0)
    channel = im.HamiltonianChannel(lambda t: n(0) * n(1) + 30.0 * (1.31 < t < 1.35) * flip)
    expected = sites(channel).quench((1, 0), [4.0], breaks=[1.31, 1.35])
    assert_allclose(
        im.Solver(channel, BATH, tol=1e-5).quench((1, 0), [4.0]).density_matrix, expected, atol=5e-5
    )


def test_subclass_that_depends_on_time_is_driven_without_saying_so():
    class Ramp(im.ImpurityChannel):
        def hamiltonian_at(self, time):
            return n(0) * n(1) + min(time, 1.0) * n(0)

    same = im.HamiltonianChannel(Ramp().hamiltonian_at)
    result = im.Solver(Ramp(), BATH, tol=1e-5).quench((1, 0), [2.0])
    assert_allclose(
        result.density_matrix, sites(same).quench((1, 0), [2.0], breaks=[1.0]), atol=5e-5
    )
    for channel in (Ramp(), same):
        with pytest.raises(im.InputError, match="depends on time"):
            im.Solver(channel, BATH).steady_state()


@pytest.mark.parametrize(
    ("options", "atol"),
    [({"tol": 1e-5}, 1e-4), ({"builder": im.ITEBDBuilder(0.05, 1e-15)}, 1e-3)],
    ids=["balanced", "itebd"],
)
def test_modes_are_eigenvalues_of_the_damped_site_lindbladian(options, atol):
    channel, site = im.anderson(3.0, -1.2, 0.8), (0.1, 1.2, 0.3)
    model = exact.DampedSites(channel, [[(*site, 0.5)]] * 2)
    observable = n(0) + c_dag(0) * c(1)
    ket = np.array([0, 0.6, 0.8, 0])
    modes = im.Solver(channel, im.LorentzianBath(*site, beta=0), **options).relaxation(
        observable, np.outer(ket, ket)
    )
    times = modes.valid_from * np.array([1.1, 1.7, 3])
    expected = np.einsum("ij,tji->t", observable.matrix(), model.quench(np.outer(ket, ket), times))
    assert_allclose(modes.predict(times), expected, atol=atol)
    spectrum = la.eigvals(model.generator().toarray())
    strong = abs(modes.weights) > 0.05
    assert abs(modes.frequencies[strong]).max() > 1  # the spin precesses
    for value in -(modes.rates + 1j * modes.frequencies)[strong]:
        assert abs(spectrum - value).min() < 3 * atol
    assert_allclose(
        modes.spectral_gap, np.sort(-spectrum.real[abs(spectrum.imag) < 1e-9])[1], atol=3 * atol
    )


def test_modes_keep_the_band_edges_frequencies_apart():
    """Sharp edges ring at several frequencies, which one period of the map cannot tell apart."""
    bath, spin = im.SemicircularBath(1.0, beta=20.0), n(0) - n(1)
    solver = im.Solver(im.anderson(2.0, -0.95, 0.01), bath, builder=im.BalancedBuilder(1e-5))
    modes = solver.relaxation(spin, (1, 0))
    times = modes.valid_from * np.linspace(1, 5, 200)
    assert abs(modes.predict(times) - solver.quench((1, 0), times).expect(spin)).max() < 1e-4


def test_rate_of_two_equal_flavours_is_given_once():
    solver = im.Solver(im.anderson(0, 0.0), im.LorentzianBath(0.1, 100, beta=1))
    modes = solver.relaxation(n(0), (1, 0))
    assert_allclose([modes.rates, modes.weights], [[0.2], [0.5]], rtol=0.01)


@pytest.mark.parametrize("options", [{}, {"tol": 1e-2}, {"builder": im.ITEBDBuilder(0.05, 1e-12)}])
def test_level_in_a_wide_band_shows_its_rate(options):
    """At β = 0, n − 1/2 is |G^R(t)|² / 2, and G^R has the poles of (ω − ε)(ω + iW) − ΓW."""
    gamma, width, eps = 0.1, 10.0, 0.3
    pole = min(np.roots([1, 1j * width - eps, -width * (1j * eps + gamma)]), key=abs)
    residue = (pole + 1j * width) / (2 * pole + 1j * width - eps)
    bath = im.LorentzianBath(gamma, width, beta=0)
    modes = im.Solver(im.HamiltonianChannel(eps * n(0)), bath, **options).relaxation(n(0), [1])
    assert_allclose(modes.rates, [-2 * pole.imag], rtol=5e-3)
    assert_allclose(modes.weights, [abs(residue) ** 2 / 2], atol=5e-3)


@pytest.mark.parametrize("rate", [1e-3, 1.0, 1e3])
def test_loss_alone_shows_its_rate(rate):
    channel = im.LindbladChannel(0.3 * n(0), [rate**0.5 * c(0)])
    assert_allclose(im.Solver(channel, None).relaxation(n(0), [1]).rates, [rate], rtol=1e-4)
