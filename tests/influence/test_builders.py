"""The exact checks that all builders share."""

import contextlib

import exact
import numpy as np
import pytest
from numpy.testing import assert_allclose

import impurity_im as im
from impurity_im import c, c_dag, n
from impurity_im.testing import BuilderContract

TIMES = np.array([0.0, 0.4, 0.8, 1.6])
HOPPING = (0.3 + 0.2j) * c_dag(0) * c(1)
HAMILTONIAN = 1.7 * n(0) * n(1) - 0.4 * n(0) - 1.1 * n(1)
LOSSY = im.LindbladChannel(
    HAMILTONIAN + HOPPING + HOPPING.dagger(),
    [0.5 * c(0) * c(1), 0.4 * c(0), 0.3 * c_dag(1), 0.3 * n(1)],
)
DRIVEN = im.LindbladChannel(
    lambda t: HAMILTONIAN + np.sin(2 * t) * n(0) + (t > 0.93) * (HOPPING + HOPPING.dagger()),
    [lambda t: 0.5 * np.cos(t) * c(0) * c(1), 0.4 * c(0)],
)
SITES = [(0.5, 1.2, 0.3), (0.3, 0.8, -0.2)]
BATHS = [im.LorentzianBath(*site, beta=0) for site in SITES]
ALL = ("balanced", "itebd", "finite-mps")
SEMIGROUP = ("balanced", "itebd")


def sites(channel):
    return exact.DampedSites(channel, [[(*site, 0.5)] for site in SITES])


def check(name, error_of, svd_tol=1e-13):
    """The balanced builder must meet its tol. The others' errors must be small and fall as δt²."""
    if name == "balanced":
        assert error_of(tol=1e-5) < 5e-5
        return
    builders = {
        "itebd": lambda dt: im.ITEBDBuilder(dt, svd_tol),
        "finite-mps": lambda dt: im.FiniteMPSBuilder(dt, round(1.6 / dt), svd_tol),
    }
    coarse, fine = (error_of(builder=builders[name](dt)) for dt in (0.2, 0.1))
    assert fine < 2e-3
    assert 3.3 < coarse / fine < 4.7


def check_quench(name, channel, baths, initial, expected):
    def error(**how):
        states = im.Solver(channel, baths, **how).quench(initial, TIMES).density_matrix
        return abs(states - expected).max()

    check(name, error)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize(
    "channel",
    [im.HamiltonianChannel(HAMILTONIAN), LOSSY, DRIVEN],
    ids=["closed", "lossy", "driven"],
)
def test_quench_matches_damped_sites(name, channel):
    expected = sites(channel).quench((1, 0), TIMES, breaks=[0.93])
    check_quench(name, channel, BATHS, (1, 0), expected)


@pytest.mark.parametrize("name", ALL)
def test_coherences_in_other_sectors_evolve(name):
    channel = im.HamiltonianChannel(HAMILTONIAN)
    ket = np.array([[0, 0.6, 0.8j, 0], [0.8, 0, 0, -0.6]])
    initial = ket.T @ np.diag([0.7, 0.3]) @ ket.conj()
    expected = sites(channel).quench(initial, TIMES)
    check_quench(name, channel, BATHS, initial, expected)


@pytest.mark.parametrize("name", ALL)
def test_free_level_on_a_band_matches_single_particle_dynamics(name):
    bath = im.FlatBath(0.4, 1.0, 2.0, beta=2.0, mu=0.3)
    channel = im.HamiltonianChannel(1.5 * n(0))
    expected, _ = exact.free_level(1.5, exact.star(bath, -12, 12), 0, TIMES)
    check(
        name,
        lambda **how: abs(
            im.Solver(channel, bath, **how).quench([0], TIMES).expect(n(0)) - expected
        ).max(),
        1e-12,
    )


@pytest.mark.parametrize("name", ["balanced", "finite-mps"])
@pytest.mark.parametrize("beta", [0.7, np.inf])
def test_quench_matches_exact_diagonalisation(name, beta):
    baths = [
        im.DiscreteBath([-0.7, 0.5], [0.4, 0.3j], beta=beta),
        im.DiscreteBath([0.2], [0.5], beta=beta, mu=0.3),
    ]
    expected = exact.discrete_quench(HAMILTONIAN, baths, (1, 0), TIMES)
    channel = im.HamiltonianChannel(HAMILTONIAN)
    check_quench(name, channel, baths, (1, 0), expected)


@pytest.mark.parametrize("name", SEMIGROUP)
@pytest.mark.parametrize("method", ["krylov", "power"])
def test_steady_state_and_currents_match_damped_sites(name, method):
    model = sites(LOSSY)

    def error_of(**how):
        state = im.Solver(LOSSY, BATHS, **({"tol": 1e-7} | how)).steady_state(method)
        currents = [state.current(a, 0) for a in range(2)] - model.currents(model.steady)
        return max(
            abs(state.density_matrix - model.reduced(model.steady)).max(), abs(currents).max()
        )

    check(name, error_of)


@pytest.mark.parametrize("name", SEMIGROUP)
@pytest.mark.parametrize(
    "channel", [im.HamiltonianChannel(HAMILTONIAN), LOSSY], ids=["closed", "lossy"]
)
def test_greens_function_matches_damped_sites_away_from_half_filling(name, channel):
    times = np.linspace(0, 8, 11)
    expected = sites(channel).retarded_time(times)
    check(
        name,
        lambda **how: abs(
            im.Solver(channel, BATHS, **how).greens_function().retarded_time(times) - expected
        ).max(),
    )


SETTINGS = {"balanced": {"tol": 3e-4}, "itebd": {"builder": im.ITEBDBuilder(0.1, 1e-10)}}


@pytest.mark.parametrize("name", SEMIGROUP)
def test_free_greens_function_is_the_resolvent(name):
    bath = im.LorentzianBath(0.5, 1.5, 0.4, beta=2.0, mu=0.2)
    omega = np.linspace(-4, 4, 41)
    greens = im.Solver(im.anderson(0, 0.3, 0.2), bath, **SETTINGS[name]).greens_function()
    for z, values in (
        (omega, greens.retarded(omega)),
        (0.2 + np.array([1j, 3j]) * np.pi / 2, greens.matsubara(2)),
    ):
        expected = 1 / (z[:, None] - [0.1, 0.5] - 0.75 / (z[:, None] - 0.4 + 1.5j))
        assert_allclose(values, expected[:, :, None] * np.eye(2), atol=5e-3)
    assert_allclose(greens.self_energy(omega), 0, atol=1e-4)


@pytest.mark.parametrize("name", SEMIGROUP)
def test_equilibrium_obeys_the_sum_rule_the_fluctuation_theorem_and_the_tail(name):
    bath = im.LorentzianBath(0.5, 1.5, 0.4, beta=2.0, mu=0.2)
    omega = np.linspace(-30, 30, 3001)
    greens = im.Solver(im.anderson(1.5, -0.4, 0.2), bath, **SETTINGS[name]).greens_function()
    spectral, state = greens.spectral(omega), greens.steady_state
    assert_allclose(np.trapezoid(spectral, omega, axis=0), 1, atol=1e-3)
    expected = 2j * np.pi * exact.fermi(omega, 2.0, 0.2)[:, None] * spectral
    assert_allclose(np.einsum("wii->wi", greens.lesser(omega)), expected, atol=1e-2)
    assert np.linalg.eigvalsh(state.density_matrix).min() > 0
    other = state.expect(n(1))
    tail = 1.5 * other + 1.5**2 * other * (1 - other) / 300j
    assert_allclose(greens.self_energy([300j])[0, 0, 0], tail, atol=1e-4)
    assert greens.self_energy(omega).imag.max() <= 1e-12


@pytest.mark.parametrize("name", ALL)
def test_particle_hole_symmetry_and_the_unit_of_energy(name):
    def occupation(sign, unit, start):
        builder = {
            "balanced": im.BalancedBuilder(1e-5),
            "itebd": im.ITEBDBuilder(0.2 / unit, 1e-12),
            "finite-mps": im.FiniteMPSBuilder(0.2 / unit, 5, 1e-10),
        }[name]
        bath = im.LorentzianBath(
            0.4 * unit, unit, sign * 0.3 * unit, beta=2 / unit, mu=sign * 0.1 * unit
        )
        channel = im.anderson(2 * unit, (-1 + sign * 0.4) * unit, sign * 0.2 * unit)
        return im.Solver(channel, bath, builder=builder).quench(start, [1 / unit]).expect(n(0))

    assert_allclose(occupation(1, 1000, (1, 0)), occupation(1, 1, (1, 0)), atol=1e-6)
    assert_allclose(occupation(-1, 1, (0, 1)), 1 - occupation(1, 1, (1, 0)), atol=1e-5)


@pytest.mark.parametrize("name", ALL)
def test_times_need_not_be_sorted_or_on_a_grid(name):
    builder = {
        "itebd": im.ITEBDBuilder(0.1, 1e-12),
        "finite-mps": im.FiniteMPSBuilder(0.1, 10, 1e-12),
    }.get(name)
    times = [0.87, 0.03, 0.87, 0.0]
    result = im.Solver(LOSSY, BATHS, builder=builder, tol=1e-4).quench((1, 0), times)
    assert_allclose(result.density_matrix, sites(LOSSY).quench((1, 0), times), atol=3e-4)
    assert_allclose(result.times, times)


def test_itebd_follows_the_finite_mps_on_a_cold_bath_to_second_order():
    """The infinite past must leave the bath thermal; an empty past misses it at first order."""
    bath = im.FlatBath(1.0, 3.0, 2.0, beta=1.0, mu=0.5)
    channel = im.HamiltonianChannel(-0.4 * n(0))

    def gap(dt):
        builders = im.ITEBDBuilder(dt, 1e-12), im.FiniteMPSBuilder(dt, round(0.4 / dt), 1e-14)
        return np.ptp(
            [im.Solver(channel, bath, builder=x).quench([0], [0.4]).expect(n(0)) for x in builders]
        )

    assert gap(0.05) < gap(0.1) / 3


@pytest.mark.parametrize(
    "builder", [im.ITEBDBuilder(), im.ITEBDBuilder(dt=0.05), im.FiniteMPSBuilder(0.1, 16)]
)
def test_tensor_networks_refine_to_tol_and_report_an_honest_error(builder):
    result = im.Solver(LOSSY, BATHS, builder=builder, tol=2e-4).quench((1, 0), TIMES)
    assert (
        abs(result.density_matrix - sites(LOSSY).quench((1, 0), TIMES)).max()
        <= result.error
        <= 2e-4
    )


def test_a_given_time_step_that_misses_tol_warns():
    with pytest.warns(im.AccuracyWarning):
        result = im.Solver(LOSSY, BATHS, builder=im.ITEBDBuilder(dt=0.4), tol=1e-5).quench(
            (1, 0), TIMES
        )
    assert result.error > 1e-4


@pytest.mark.parametrize(
    "builder",
    [im.BalancedBuilder(1e-3), im.ITEBDBuilder(0.2, max_bond=3), im.ITEBDBuilder(svd_tol=1e-9)],
)
def test_a_given_truncation_runs_once_with_no_error_estimate(builder):
    is_crude = getattr(builder, "max_bond", None) == 3
    with pytest.warns(match="free level") if is_crude else contextlib.nullcontext():
        result = im.Solver(LOSSY, BATHS, builder=builder).steady_state()
    assert result.error is None
    assert result.settings.get("bond_dimension", 0) <= (getattr(builder, "max_bond", None) or 99)


@pytest.mark.parametrize("builder", [im.BalancedBuilder(), im.ITEBDBuilder(0.1, 1e-12)])
def test_influences_mix_with_baths_and_with_none(builder):
    influence = builder.build(BATHS[0])
    for other, lead in ((BATHS[1], [(*SITES[1], 0.5)]), (None, [])):
        expected = exact.DampedSites(LOSSY, [[(*SITES[0], 0.5)], lead]).quench((1, 0), TIMES)
        assert_allclose(
            im.Solver(LOSSY, [influence, other], tol=1e-4).quench((1, 0), TIMES).density_matrix,
            expected,
            atol=2e-4,
        )


class TestBalanced(BuilderContract):
    subject = im.BalancedBuilder()


class TestITEBD(BuilderContract):
    subject = im.ITEBDBuilder()


class TestFiniteMPS(BuilderContract):
    subject = im.FiniteMPSBuilder(0.1, 10)


def test_a_builder_beside_a_built_influence_is_obeyed_or_refused():
    influence = im.BalancedBuilder().build(BATHS[0])
    state = im.Solver(LOSSY, influence, builder=im.BalancedBuilder(1e-2)).steady_state()
    assert (state.settings["cut"], state.error) == (1e-2, None)
    with pytest.raises(im.InputError, match="made by BalancedBuilder"):
        im.Solver(LOSSY, influence, builder="itebd")
