"""The natural builder, against diagonalisation, the balanced builder, other groups and laws."""

import ct_hyb
import equilibrium
import exact
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import impurity_im as im
from impurity_im import c, c_dag, n
from impurity_im.influence.natural import diagonalisation
from impurity_im.influence.natural.greens import fit
from impurity_im.influence.natural.parameters import ExactParameters
from impurity_im.runtime import checkpoint
from impurity_im.testing import BuilderContract

COLD = im.SemicircularBath(1.0, beta=np.inf)


def natural(channel, baths, **options):
    return im.Solver(channel, baths, builder="natural", **options)


@pytest.fixture
def selecting(monkeypatch):
    """Small models go the way of large ones, and are not diagonalised whole."""
    monkeypatch.setattr(diagonalisation, "EXACT", ExactParameters(most_sites=0))


class TestNatural(BuilderContract):
    subject = im.NaturalBuilder()


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 6, 7, 9, 10, 11, 13, 19, 28])
def test_small_discrete_models_meet_diagonalisation(seed):
    found, error = equilibrium.discrete_case(seed, tol=1e-3)
    assert error <= found.error <= 1e-3


@pytest.mark.parametrize("seed", [0, 1, 6, 10, 18])
def test_selected_states_meet_diagonalisation(selecting, seed):
    found, error = equilibrium.discrete_case(seed, tol=2e-3)
    assert found.settings["cut"] > 0
    assert error <= found.error <= 2e-3


@pytest.mark.parametrize("cut", [1e-7, 1e-8, 1e-9, 1e-10])
def test_cooling_keeps_the_states_that_start_from_zero(cut):
    """They are in the start but far too light, so they must come back as neighbours."""
    channel, baths = equilibrium.discrete_model(6)
    state = im.Solver(channel, baths, builder=im.NaturalBuilder(cut)).steady_state()
    expected = exact.Gibbs(channel.hamiltonian, baths).density_matrix
    assert_allclose(state.density_matrix, expected, atol=1e-4)


@pytest.mark.parametrize("seed", [1, 5, 7, 9])
def test_continua_meet_the_balanced_builder(seed):
    found, error = equilibrium.continuum_case(seed)
    assert error <= found.error


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(x, marks=pytest.mark.long) for x in range(1, 8))]
)
def test_coupled_orbitals_on_a_continuum_meet_the_balanced_builder(seed):
    found, error = equilibrium.coupled_case(seed)
    assert error <= found.error


def spin_orbit(strength):
    """λ L_z S_z and a spin flip between two orbitals, both complex."""
    hop = 1j * strength * (c_dag(0) * c(2) - c_dag(1) * c(3)) + (0.1 + 0.2j) * c_dag(0) * c(3)
    return hop + hop.dagger()


@pytest.mark.parametrize(
    ("extra", "orbitals"),
    [(spin_orbit(0.3), 2), (0.3 * (c_dag(0) * c_dag(1) + c(1) * c(0)), 1), (0 * n(0), 3)],
    ids=["spin-orbit", "pairing", "three equal orbitals"],
)
@pytest.mark.long
def test_any_local_hamiltonian_with_its_whole_g(selecting, extra, orbitals):
    h = im.kanamori(orbitals, 2.0, 0.3, -0.6).hamiltonian + extra
    baths = [im.DiscreteBath([-0.3], [0.4], beta=8.0)] * (2 * orbitals)
    found = natural(im.HamiltonianChannel(h), baths, tol=5e-3).greens_function()
    truth, z, tau = exact.Gibbs(h, baths), [0.4j, 1 + 2j], [0, 1.3, 8]
    assert_allclose(found.steady_state.density_matrix, truth.density_matrix, atol=1e-3)
    assert_allclose(found.retarded(z), truth.retarded(z), atol=3e-3)
    assert_allclose(found.imaginary_time(tau), truth.imaginary_time(tau), atol=2e-3)


@pytest.mark.parametrize("beta", [6.0, np.inf])
@pytest.mark.long
def test_rotated_orbitals_give_the_rotated_self_energy(beta):
    """Equal baths are the same in any basis, so complex hopping only turns a field."""
    turn = np.array([[0.8, 0.6j], [0.6j, 0.8]])
    levels, bath = np.diag([-0.7, -0.3]), im.SemicircularBath(1.5, beta=beta, mu=0.1)
    h = turn @ levels @ turn.conj().T
    mixed = sum(h[a, b] * c_dag(a) * c(b) for a in range(2) for b in range(2))
    ours = natural(im.HamiltonianChannel(mixed + 1.2 * n(0) * n(1)), bath, tol=2e-3)
    theirs = im.Solver(im.anderson(1.2, -0.5, 0.2), bath, builder="balanced", tol=5e-4)
    ours, theirs, z = ours.greens_function(), theirs.greens_function(), [0.1 + 0.3j, 1 + 1j]
    for name in ("retarded", "self_energy"):
        expected = turn @ getattr(theirs, name)(z) @ turn.conj().T
        assert_allclose(getattr(ours, name)(z), expected, atol=3e-3)


def test_discrete_bath_meets_the_triqs_benchmark():
    """TRIQS/benchmarks at d1a94f5."""
    solver = im.Solver(im.anderson(5, -2, 0.2), im.DiscreteBath([0, 4], [2, 5], beta=5))
    assert_allclose(solver.greens_function().matsubara(1)[0, 0, 0], 0.05824 - 0.08593j, atol=1e-5)


@pytest.mark.parametrize(
    ("U", "bath", "expected"),
    [
        (5, im.SemicircularBath(1, beta=20), -0.356524),
        (10, im.SemicircularBath(2, beta=10), -0.178),
    ],
)
def test_bound_states_take_the_gibbs_value_of_ct_hyb(U, bath, expected):
    """The first is from guochu/GTEMPOData at 0890ee3, the second from the project's CT-HYB."""
    greens = im.Solver(im.anderson(U), bath, tol=5e-3).greens_function()
    assert greens.builder == "natural"
    assert_allclose(greens.matsubara(1)[0, 0, 0], 1j * expected, atol=2e-3)


@pytest.mark.parametrize(("beta", "field"), [(10.0, 0.05), (np.inf, 0.0), (np.inf, 0.02)])
def test_moment_in_a_gap_takes_its_gibbs_state(beta, field):
    halves = [im.SemicircularBath(0.3, 0.2, center, beta=beta) for center in (-1.2, 1.5)]
    channel = im.anderson(2.0, -0.8, field)
    # Two nodes of Gauss's rule stand for a narrow band far from μ.
    nodes = [x.center + offset for x in halves for offset in (-0.15, 0.15)]
    baths = [im.DiscreteBath(nodes, [0.2 / np.sqrt(2)] * 4, beta=beta)] * 2
    state = im.Solver(channel, sum(halves)).steady_state()
    truth = exact.Gibbs(channel.hamiltonian, baths)
    assert_allclose(state.density_matrix, truth.density_matrix, atol=1e-3)
    assert state.current(0, 1) == 0


def test_flavour_with_no_bath_is_thermal_too():
    """It only shifts the other one's level, so the Gibbs state is a mixture of two free ones."""
    bath, beta = im.SemicircularBath(2.0, 0.8, beta=2.0), 2.0

    def occupation(eps):
        def filled(w):
            G = 1 / (w - eps - exact.semicircle_delta(w, 2.0, 0.8))
            return -exact.fermi(w, beta) * G.imag / np.pi

        return quad(filled, -2, 2)[0]

    cost = 0.1 + quad(occupation, -0.4, 0.5)[0]  # dF / dε = n
    state = im.Solver(im.anderson(0.9, -0.15, 0.25), [bath, None]).steady_state()
    assert_allclose(state.expect(n(1)), exact.fermi(cost, beta), atol=1e-3)


@pytest.mark.long
def test_small_kondo_scale_meets_nrg():
    """NRG from TRIQS/nrgljubljana_interface at 8c4ae87."""
    greens = im.Solver(im.anderson(1), im.FlatBath(np.pi / 32, 1, beta=1e5)).greens_function()
    assert_allclose(greens.quasiparticle_weight, 0.054, rtol=0.05)
    assert_allclose(greens.steady_state.expect(n(0) * n(1)), 0.0597, atol=2e-4)


@pytest.mark.parametrize("noise", [3e-7, 1e-6])
def test_weak_line_of_noise_at_the_fermi_level_does_not_spoil_z(noise):
    """Σ = 4 / (z + 2i) − 0.2 / (z + 0.1i) is a Fermi liquid's, with Z = 1/20."""
    omega = 0.04 * np.sinh(np.linspace(-6, 6, 241))
    z = omega + 1j * (0.003 + 0.07 * abs(omega))
    sigma = 4 / (z + 2j) - 0.2 / (z + 0.1j) + noise / (z + 2e-4)
    weight = 0.05 / (1 + (omega / 0.01) ** 2) + 1e-3
    _, poles, residues = fit.SampledFunction(z, sigma[:, None, None], weight, True).fit(1e-7)
    assert_allclose(1 / (1 + (residues[:, 0, 0] / poles**2).sum().real), 1 / 20, rtol=0.05)


@pytest.mark.parametrize(("width", "noise"), [(0.4, 1e-3), (0.02, 0)])
def test_fit_makes_no_spike_of_noise_and_keeps_a_true_one(width, noise):
    def sigma(z):
        poles = np.array([6.9 - 1j * width, 8.1 - 0.5j, 2 - 0.5j, -2 - 0.4j])
        return 1 / (z[:, None] - poles) @ [0.3, 1, 1, 0.5]

    omega, axis = 0.5 * np.sinh(np.linspace(-4, 4, 121)), np.linspace(-12, 12, 4001)
    z = omega + 1j * (0.05 + 0.14 * abs(omega))
    for seed in range(6):
        values = sigma(z) + noise * np.random.default_rng(seed).normal(size=(121, 2)) @ [1, 1j]
        samples = fit.SampledFunction(z, values[:, None, None], np.ones(121), False)
        _, poles, residues = samples.fit(4 * noise + 1e-6)
        assert_allclose(1 / (axis[:, None] - poles) @ residues[:, 0, 0], sigma(axis), atol=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_mott_poles_of_mixed_orbitals_leave_no_line_of_g_in_the_gap(seed):
    """Each orbital has one pole of Σ in the gap, in a basis that is turned, and with noise."""
    rng, omega = np.random.default_rng(seed), 0.3 * np.sinh(np.linspace(-4, 4, 241))
    turn, z = np.linalg.qr(rng.normal(size=(2, 2)))[0], omega + 1j * (0.01 + 0.03 * abs(omega))

    def sigma(z):
        own = 4 / (z[:, None] - [0.1, 0.4]) + 0.5 / (z[:, None] - [2.5, -2] + 0.05j)
        return turn @ (own[:, :, None] * np.eye(2)) @ turn.T

    def greens(z, sigma):
        return np.linalg.inv(z[:, None, None] * np.eye(2) - sigma)

    values = sigma(z) + 2e-3 * rng.normal(size=(len(z), 2, 2, 2)) @ [1, 1j]
    samples = fit.SampledFunction(z, values, np.full(len(z), 0.1), False, 0.4)
    found = fit.SelfEnergy(np.zeros((2, 2)), *samples.fit(1e-3)[1:])
    gap = np.linspace(0, 0.5, 5001) + 1e-6j
    assert_allclose(greens(gap, found(gap)), greens(gap, sigma(gap)), atol=1e-4)


def test_fine_cut_does_not_follow_the_modes_that_are_mere_rounding():
    """The last three of this bath grow, and would move the lower Hubbard band's peak."""
    model, times = (im.anderson(3, -0.7), im.FlatBath(0.2, 1.5, 0.1, beta=30)), np.arange(30.0)
    truth = im.Solver(*model, builder="balanced", tol=5e-3).greens_function()
    found = im.Solver(*model, builder=im.NaturalBuilder(3e-7)).greens_function()
    assert_allclose(found.retarded_time(times), truth.retarded_time(times), atol=5e-3)


def test_cold_flavours_that_mix_have_the_g_of_the_balanced_builder_and_a_true_error():
    hop = 0.3 * (c_dag(0) * c(1) + c_dag(1) * c(0))
    channel = im.HamiltonianChannel(1.5 * n(0) * n(1) - 0.6 * n(0) - 0.4 * n(1) + hop)
    baths = [im.LorentzianBath(*x, beta=np.inf) for x in ((0.4, 2, -0.3), (0.15, 1, 0.3))]
    truth, times = im.Solver(channel, baths, tol=1e-3).greens_function(), np.linspace(0, 30, 100)
    assert truth.builder == "balanced"
    found = im.Solver(channel, baths, builder=im.NaturalBuilder(1e-6)).greens_function()
    assert_allclose(found.retarded_time(times), truth.retarded_time(times), atol=5e-3)
    state = natural(channel, baths, tol=5e-3).steady_state()
    assert_allclose(state.density_matrix, truth.steady_state.density_matrix, atol=state.error)
    # The state's last modes are faded out, which no finer cut shows, so `error` must hold it.
    found = natural(channel, baths, tol=2e-2).greens_function()
    assert_allclose(found.retarded_time(times), truth.retarded_time(times), atol=found.error)


def test_sharp_hubbard_band_of_one_warm_orbital_meets_the_balanced_builder_at_a_coarse_cut():
    """It lies far outside the bath's band, so that it decays slowly."""
    channel, bath = im.anderson(3.0, -0.6), im.LorentzianBath(0.5, 0.4, beta=10.0)
    truth = im.Solver(channel, bath, builder="balanced", tol=3e-4).greens_function()
    found = im.Solver(channel, bath, builder=im.NaturalBuilder(1e-6)).greens_function()
    times = np.linspace(0, 80, 400)
    assert_allclose(found.retarded_time(times), truth.retarded_time(times), atol=1e-3)


def test_two_orbitals_meet_nrg():
    """The same source."""
    state = im.Solver(im.kanamori(2, 1, 0, -0.4), im.FlatBath(0.1, 1, beta=1e3)).steady_state()
    first, second = n(0) + n(1), n(2) + n(3)
    assert_allclose(
        [state.expect(first), state.expect(first * second)], [0.4853, 0.0758], atol=1e-3
    )


@pytest.mark.parametrize(
    ("name", "orbitals", "eps", "tol", "first", "bound"),
    [
        ("t2g_beta200", 3, -0.75, 2e-3, 0, 6e-3),
        pytest.param("five_orbital", 5, -2, 1e-2, 4, 1.5e-2, marks=pytest.mark.long),
    ],
)
def test_materials_meet_ct_hyb(name, orbitals, eps, tol, first, bound):
    bath = ct_hyb.t2g_bath(np.inf)
    channel = im.kanamori(orbitals, 3.2, 0.5, eps, density_density=True)
    greens = im.Solver(channel, bath, tol=tol, max_memory=8e9).greens_function()
    data, expected = ct_hyb.values(name)
    found = greens.retarded(1j * np.pi / data["beta"] * (2 * np.arange(12) + 1))[:, 0, 0]
    assert abs(found - expected)[first:].max() < bound


def test_three_orbitals_obey_the_laws_of_a_fermi_liquid():
    bath, omega = im.SemicircularBath(1.3, 0.55, 0.2, beta=np.inf), np.linspace(-14, 14, 5601)
    greens = im.Solver(im.kanamori(3, 2, 0.3, -0.5), bath, tol=3e-3).greens_function()
    spectral, state = greens.spectral(omega), greens.steady_state
    assert spectral.min() > -greens.error
    # `self_energy` removes a positive Im Σ. What it removes must be within the error.
    G, _, F = greens.functions.transform(omega + 0j)[..., 0, 0].T
    assert ((F / G).imag * abs(G) ** 2).max() < greens.error
    assert_allclose(np.trapezoid(spectral, omega, axis=0), 1, atol=2e-3)
    filled = np.trapezoid(greens.lesser(omega)[:, 0, 0].imag, omega) / (2 * np.pi)
    assert_allclose(filled, state.expect(n(0)), atol=3e-3)
    y, weights = exact.matsubara_sum(np.inf)
    G, sigma = (x(1j * y)[:, 0, 0] for x in (greens.retarded, greens.self_energy))
    # Luttinger's integral ∫ G dΣ vanishes, which away from half filling is Friedel's sum rule.
    slope = np.diff([greens.self_energy(1j * y * x)[:, 0, 0] for x in (0.999, 1.001)], axis=0)[0]
    is_resolved = (y > 1e-6) & (y < 1e3)
    assert abs(2 * weights @ (G * slope / (2e-3j * y) * is_resolved).real) < greens.error
    # Galitskii and Migdal: the interaction energy is half of T Σ Tr Σ G.
    energy = 3 * (2 * weights @ (sigma * G).real + sigma[-1].real / 2)
    expected = state.expect(im.kanamori(3, 2, 0.3, 0).hamiltonian)
    assert_allclose(energy, expected, atol=3 * greens.error)


def test_any_unit_and_zero_of_energy():
    def solve(x, zero):
        bath = im.SemicircularBath(x, center=zero, beta=8 / x, mu=zero + 0.1 * x)
        channel = im.anderson(x, zero - 0.3 * x, 0.1 * x)
        return x * natural(channel, bath, tol=5e-3).greens_function().matsubara(3)

    assert_allclose(solve(1e3, 2e4), solve(1e-3, 0), atol=2e-3)


@pytest.mark.long
def test_infinite_temperature_meets_the_damped_site():
    channel, site = im.anderson(1.5, -0.4, 0.2), (0.4, 1.5, 0.3)
    greens = natural(channel, im.LorentzianBath(*site, beta=0), tol=1e-2).greens_function()
    expected = exact.DampedSites(channel, [[(*site, 0.5)]] * 2).retarded_time([0.5, 2, 6])
    assert_allclose(greens.retarded_time([0.5, 2, 6]), expected, atol=greens.error)


WARM = im.SemicircularBath(1.0, beta=5.0)
REFUSED = {
    "no quenches": lambda: natural(im.anderson(1), WARM).quench((1, 0), [1]),
    "no relaxation": lambda: natural(im.anderson(1), WARM).relaxation(n(0), (1, 0)),
    "only, and no quenches": lambda: natural(im.anderson(1), WARM).steady_state("power"),
    "has jumps": natural(im.anderson(1, pair_loss=1), WARM).steady_state,
    r"\(5.0, 0.0\), \(inf, 0.0\)": natural(im.anderson(1), [WARM, COLD]).steady_state,
    "occupation table": lambda: im.NaturalBuilder().build(im.TabulatedBath([0, 1], [1, 1], [1, 0])),
    "pairing": natural(
        im.HamiltonianChannel(c(0) * c(1) + c_dag(1) * c_dag(0)), im.FlatBath(1, 3, beta=1, mu=1)
    ).steady_state,
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_it_cannot_do_is_refused_with_a_builder_that_can(message):
    with pytest.raises(im.InputError, match=f"{message}.*Use BalancedBuilder"):
        REFUSED[message]()


def test_given_cut_runs_once_and_little_memory_gives_the_best_so_far():
    channel = im.kanamori(2, 1.5, 0.2, -0.8)
    assert im.Solver(channel, COLD, builder=im.NaturalBuilder(1e-5)).steady_state().error is None
    with pytest.warns(im.AccuracyWarning, match="memory ran out"):
        assert natural(channel, COLD, tol=1e-6, max_memory=1e7).greens_function().error < 0.1


def test_interrupted_solve_resumes_from_its_kept_states(tmp_path, monkeypatch):
    from impurity_im.influence.natural.states.selected import SelectedState

    greens, cuts, budget = SelectedState.greens, [], [2]

    def counted(engine, cut, *rest):
        cuts.append((cut, len(engine.kept.charged)))
        if len(cuts) > budget[0]:
            raise KeyboardInterrupt
        return greens(engine, cut, *rest)

    def solve(**options):
        return natural(im.anderson(2, -0.7), COLD, tol=2e-3, **options).greens_function()

    expected = solve()
    monkeypatch.setattr(SelectedState, "greens", counted)
    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    with pytest.raises(KeyboardInterrupt):
        solve(checkpoint=tmp_path / "saved.h5")
    budget[0] = 99
    resumed = solve(checkpoint=tmp_path / "saved.h5")
    assert cuts[3] == cuts[2] == (cuts[2][0], 2)
    assert_allclose(resumed.retarded_time([1, 9]), expected.retarded_time([1, 9]), atol=2e-3)


def test_dmft_solver_starts_from_the_last_solve_and_finds_the_same(caplog):
    omega = np.linspace(-1.5, 1.5, 301)
    solver = im.DMFTSolver([("up", 2), ("down", 2)], np.inf, omega, tol=2e-3)
    delta = exact.semicircle_delta(omega)[:, None, None] * np.eye(2)
    problem = {"up": delta, "down": delta}, {"up": -0.5, "down": -0.5}
    found, runs = [], []
    for _ in range(2):
        caplog.clear()
        with caplog.at_level("INFO", "impurity_im"):
            found.append(solver.solve(*problem, im.kanamori(2, 1.2, 0.2, 0).hamiltonian))
        runs.append(sum("builder, on" in line for line in caplog.messages))
    assert found[0].builder == "natural"
    assert runs[1] < runs[0]
    one, other = (x.greens_function.retarded_time([1, 5, 20]) for x in found)
    assert_allclose(one, other, atol=found[0].error + found[1].error)


def test_quasiparticle_weight_of_mixed_flavours_meets_that_of_their_own_modes_at_a_coarse_cut():
    own = [
        im.SemicircularBath(1, 0.3, beta=np.inf),
        im.SemicircularBath(1.5, 0.5, 0.2, beta=np.inf),
    ]
    turn = np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])

    def weights(modes, baths):
        levels = im.channels.rotation.quadratic(modes * [-0.9, -1.1] @ modes.T)
        channel = im.HamiltonianChannel(2 * im.n(0) * im.n(1) + levels)
        return im.Solver(channel, baths, tol=2e-3).greens_function().quasiparticle_weight

    shared = own[0].coupled_to(turn[:, 0]) + own[1].coupled_to(turn[:, 1])
    with pytest.warns(im.AccuracyWarning, match="Apart from the truncation"):
        found = weights(turn, im.NaturalBuilder(cut=1e-4).build(shared))
    assert_allclose(found, 1 / (turn**2 @ (1 / weights(np.eye(2), own))), rtol=0.05)
