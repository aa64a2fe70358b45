"""Superconducting leads, against free electrons, the atomic limit and NRG."""

import exact
import numpy as np
import pytest
import sharing
from numpy.testing import assert_allclose

import impurity_im as im
from impurity_im import c, c_dag, n


def junction(phase, beta=np.inf):
    return sum(im.SuperconductingBath(1, 1, 100, x * phase / 2, beta=beta) for x in (-1, 1))


def supercurrent(state):
    return state.current(0, 0) + state.current(1, 0)


@pytest.mark.parametrize(
    ("phase", "current"),
    [
        pytest.param(0.3, 0.227696, marks=pytest.mark.long),
        pytest.param(0.5, 0.368087, marks=pytest.mark.long),
        (0.9, -0.034299),
    ],
)
def test_josephson_current_meets_nrg(phase, current):
    """Bobok et al., PRB 112, 205418."""
    state = im.Solver(im.anderson(4), junction(np.pi * phase)).steady_state()
    assert_allclose(supercurrent(state), current, atol=3e-3)
    assert_allclose(state.current(0, 1), -state.current(0, 0), atol=1e-3)


@pytest.mark.long
def test_junction_turns_from_0_to_pi_at_the_phase_of_nrg():
    before, after = (
        supercurrent(im.Solver(im.anderson(4), junction(np.pi * x), tol=3e-3).steady_state())
        for x in (0.767, 0.787)
    )
    assert before > 0.3 > 0 > after


@pytest.mark.long
def test_junction_with_unequal_gaps_off_half_filling_keeps_its_current():
    leads = [im.SuperconductingBath(0.5, *x, beta=np.inf) for x in ((1, 8, -0.7), (0.6, 8, 0.7))]
    state = im.Solver(im.anderson(1.5, -0.4), sum(leads), tol=2e-3).steady_state()
    assert state.current(0, 0) > 0.05
    assert_allclose(state.current(0, 0), -state.current(0, 1), atol=2e-3)


@pytest.mark.parametrize(("beta", "gap"), [(np.inf, 1.0), (4.0, 0.6)])
def test_free_junction_has_the_current_of_its_free_energy_and_its_g(beta, gap, tmp_path):
    leads = [(0.5, 1.0, 8.0, 1.1), (0.8, gap, 8.0, -0.4)]
    baths = sum(im.SuperconductingBath(*x, beta=beta, mu=0.25) for x in leads)
    im.Solver(im.anderson(0, 0.55), baths).greens_function().save(tmp_path / "greens.h5")
    greens, z = im.load(tmp_path / "greens.h5"), np.array([0.4 + 0.3j])
    current = sharing.free_supercurrent(0.3, leads, beta)
    assert_allclose(supercurrent(greens.steady_state), current, atol=2e-4)
    delta = sum(sharing.bcs_delta(z, *x) for x in leads)[0]
    nambu = np.linalg.inv(z * np.eye(2) - np.diag([0.3, -0.3]) - delta)
    assert_allclose(greens.retarded(z + 0.25)[0], nambu[0, 0] * np.eye(2), atol=1e-4)
    assert_allclose(greens.anomalous(z + 0.25)[0], [[0, nambu[0, 1]], [-nambu[0, 1], 0]], atol=1e-4)
    assert_allclose(greens.self_energy([0.1, 2.0]), 0, atol=1e-6)


@pytest.mark.long
def test_wide_gap_acts_as_a_pairing_term():
    """The lead gives +Γ e^{iφ} c†↑ c†↓ × (−2/π) arctan(cutoff / gap), and Γ / gap besides."""
    normal, local = im.LorentzianBath(0.3, 2.0, 0.3, beta=2.0), im.anderson(1.2, -0.4, 0.15)
    pair = -0.25 * np.exp(0.7j) * c_dag(0) * c_dag(1)
    atom = im.HamiltonianChannel(local.hamiltonian + pair + pair.dagger())
    lead = im.SuperconductingBath(0.5, 200.0, 200.0, 0.7, beta=2.0)
    one, other = im.Solver(atom, normal, tol=3e-3), im.Solver(local, normal + lead, tol=3e-3)
    states = [x.quench((1, 1), [0.5, 2.0]).density_matrix for x in (one, other)]
    assert_allclose(*states, atol=6e-3)


def test_channel_s_own_pairing_has_the_anomalous_g_of_diagonalisation():
    pair = 0.3j * c_dag(0) * c_dag(1)
    hamiltonian = im.anderson(1.2, -0.4, 0.15).hamiltonian + pair + pair.dagger()
    bath = im.DiscreteBath([0.4], [0.5], beta=2.0)
    truth = sharing.Cluster(hamiltonian, {(0,): bath, (1,): bath})
    greens, z = im.Solver(im.HamiltonianChannel(hamiltonian), bath).greens_function(), 0.3 + 0.4j
    factors = (truth.weights[:, None] + truth.weights) / (
        z + truth.energies[:, None] - truth.energies
    )
    expected = np.einsum("ij,aij,bji->ab", factors, truth.d, truth.d)
    assert_allclose(greens.anomalous([z])[0], expected, atol=1e-8)
    assert_allclose(greens.retarded_time([1.5]), truth.retarded_time([1.5]), atol=1e-8)


@pytest.mark.parametrize(
    ("cut", "factor"), [(2e-3, 5), pytest.param(3e-4, 1, marks=pytest.mark.long)]
)
def test_andreev_current_and_conductance_under_bias_are_those_of_free_electrons(cut, factor):
    omega, lead, shape = np.linspace(-12, 12, 48001) + 1e-4, (0.4, 1.0, 4.0, 0.3), (0.3, 3.0)
    normal = sharing.lorentzian_delta(omega, *shape)
    delta = sharing.bcs_delta(omega + 1e-12j, *lead)
    inverse = (omega - normal)[:, None, None] * np.eye(2) - np.diag([0.2, -0.2]) - delta
    G, width = np.linalg.inv(inverse), -2 * normal.imag
    andreev = (width * abs(G[:, 0, 1])) ** 2
    open_ = 1j * (delta - delta.conj().swapaxes(1, 2))
    direct = width * np.einsum("wa,wab,wb->w", G[:, 0], open_, G[:, 0].conj()).real

    def current(mu):
        f, holes, inner = (exact.fermi(omega, 4.0, x) for x in (mu, -mu, 0.0))
        return np.trapezoid(andreev * (f - holes) + direct * (f - inner), omega) / np.pi

    baths = im.LorentzianBath(*shape, beta=4.0, mu=0.6) + im.SuperconductingBath(*lead, beta=4.0)
    found = (
        solver := im.Solver(im.anderson(0, 0.2), baths, builder=im.BalancedBuilder(cut))
    ).conductance()
    assert_allclose(found.current, current(0.6), atol=2e-3 * factor)
    assert_allclose(
        found.value, 2 * np.pi * (current(0.601) - current(0.599)) / 0.002, atol=1e-2 * factor
    )
    filling = np.transpose([exact.fermi(omega, 4.0, x) for x in (0.6, -0.6)])[:, None] * np.eye(2)
    source = width[:, None, None] * filling + exact.fermi(omega, 4.0)[:, None, None] * open_
    lesser, at = 1j * G @ source @ G.conj().swapaxes(1, 2), np.array([22600, 24800])
    found = solver.greens_function().lesser(omega[at])
    assert_allclose(np.einsum("wii->iw", found), [lesser[at, 0, 0]] * 2, atol=3e-2 * factor)


def lead(**options):
    return im.SuperconductingBath(1, 1, 10, beta=5.0, **options)


FLIP = im.HamiltonianChannel(n(0) * n(1) + c_dag(0) * c(1) + c_dag(1) * c(0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: im.Solver(im.anderson(1), lead() + lead(mu=0.1)), "bias between two supercond"),
        (lambda: im.Solver(im.anderson(1), [lead(), None]), "couples to both spins"),
        (lambda: im.Solver(im.kanamori(2, 1, 0), {(0, 2): lead()}), "spin up and then spin down"),
        (lambda: im.Solver(im.anderson(1), lead()).conductance(), "is a superconductor"),
        (lambda: im.Solver(FLIP, lead()).greens_function(), "keeps S_z"),
        (lambda: im.BalancedBuilder().build(lead()), "no influence of its own"),
        (lambda: im.SuperconductingBath(1, -1, 10, beta=1), "gap = -1"),
    ],
)
def test_what_a_superconductor_cannot_do_is_named(call, message):
    with pytest.raises(im.InputError, match=message):
        call()
