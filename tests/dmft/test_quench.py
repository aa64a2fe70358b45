"""The Bethe lattice in time, against exact results, perturbation theory and laws."""

import functools
import itertools

import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import brentq
from scipy.special import expit
from scipy.stats import semicircular, unitary_group

import impurity_im as im
from impurity_im import c, n
from impurity_im.cli.main import main
from impurity_im.influence.balanced.lattice import equation, evolution, parameters
from impurity_im.runtime import checkpoint

long, DOUBLE = pytest.mark.long, n(0) * n(1)
ANGLES = np.pi * np.arange(1, 601) / 601
LEVELS, WEIGHTS = 2 * np.cos(ANGLES), 2 * np.sin(ANGLES) ** 2 / 601  # of the band with v = 1


@functools.cache
def loop(U=0.0, beta=2.0, D=2.0, eps=None, h=0.0, **options):
    channel = im.HamiltonianChannel(im.anderson(U, eps).hamiltonian_at(0) + h * (n(0) - n(1)))
    return im.dmft.run(im.dmft.BetheLattice(D), channel, beta=beta, progress=False, **options)


def free_kinetic_energy(beta, levels):
    return sum(WEIGHTS @ (LEVELS * expit(-beta * (LEVELS + x))) for x in levels)


def gaussians(omega, centres, weights, width):
    return np.exp(-(((omega[:, None] - centres) * width) ** 2)) @ weights * width / np.sqrt(np.pi)


def test_free_band_follows_a_ramp_of_the_hopping_and_keeps_its_occupations():
    def hopping(t):
        return 1 - 0.4 * np.sin(np.minimum(t, np.pi / 2)) ** 2

    start, times = loop(eps=0.3, h=0.2), np.linspace(0, 6, 13)
    channel = im.HamiltonianChannel(0.5 * n(0) + 0.1 * n(1))
    result = im.dmft.quench(start, channel, times, hopping=hopping, tol=3e-3)
    filled = [WEIGHTS * expit(-2 * (LEVELS + x)) for x in (0.5, 0.1)]
    assert_allclose(result.occupations, np.tile(np.sum(filled, axis=1), (13, 1)), atol=result.error)
    expected = hopping(times) * free_kinetic_energy(2, (0.5, 0.1))
    assert_allclose(result.kinetic_energy, expected, atol=4 * result.error)
    omega = np.linspace(-3, 3, 13)
    for time, factor in ((-3, 1), (3.8, 0.6)):
        spectral, occupied = (f(omega, time, 0.7) for f in (result.spectral, result.occupied))
        for a, level in enumerate((0.5, 0.1)):
            centres = factor * LEVELS + level
            assert_allclose(spectral[:, a], gaussians(omega, centres, WEIGHTS, 0.7), atol=2e-3)
            assert_allclose(occupied[:, a], gaussians(omega, centres, filled[a], 0.7), atol=2e-3)


@long
def test_free_band_in_a_field_and_with_loss_meets_random_matrices():
    """The hops along the field and their currents are two semicircles in general position."""
    channel, times = im.LindbladChannel(0 * DOUBLE, [0.3**0.5 * c(0)]), np.linspace(0, 2, 41)
    result = im.dmft.quench(loop(), channel, times, hopping=lambda t: np.exp(1.5j * t), tol=1e-2)
    levels = 2 * semicircular.ppf((np.arange(300) + 0.5) / 300)
    turn = unitary_group.rvs(300, random_state=1)
    other = (turn * levels) @ turn.conj().T

    def hops(t):
        return np.cos(1.5 * t) * np.diag(levels) + np.sin(1.5 * t) * other

    state, kinetic = np.diag(expit(-2 * levels)), []
    for t in times:
        kinetic.append(np.vdot(hops(t), state).real / 300)
        step = la.expm(-0.05j * hops(t + 0.025))
        state = step @ state @ step.conj().T
    left = np.exp(-0.3 * times)
    assert_allclose(result.expect(n(0)), left / 2, atol=result.error)
    assert_allclose(result.kinetic_energy, (1 + left) * kinetic, atol=4e-3)


@pytest.mark.parametrize(("beta", "tol"), [(2.0, 1e-3), pytest.param(20.0, 2e-4, marks=long)])
def test_weak_quench_meets_first_order_theory(beta, tol):
    times = np.linspace(0, 4, 401)
    result = im.dmft.quench(loop(beta=beta), im.anderson(0.2), times, tol=tol)
    g = np.exp(-1j * np.outer(times, LEVELS)) @ (WEIGHTS * expit(beta * LEVELS))
    expected = 1 / 4 + 0.4 * cumulative_trapezoid((g**4).imag, times, initial=0)
    assert_allclose(result.expect(DOUBLE), expected, atol=2e-4)


def test_quench_to_the_critical_interaction_meets_its_reference():
    """The values are from another program of the same method, and good to 7e-4."""
    result = im.dmft.quench(loop(beta=20.0), im.anderson(3.3), [0.5, 1, 1.5, 2, 4, 8])
    expected = [0.1441, 0.1028, 0.1026, 0.1013, 0.1012, 0.1006]
    assert_allclose(result.expect(DOUBLE), expected, atol=1.5e-3)
    assert_allclose(result.total_energy, free_kinetic_energy(20, [0, 0]) - 3.3 / 4, atol=3e-3)
    assert result.error <= 1e-3


@long
def test_long_quench_thermalises_to_the_equilibrium_loop_of_its_energy():
    result = im.dmft.quench(loop(beta=20.0), im.anderson(3.3), np.linspace(0, 100, 101))
    energy = free_kinetic_energy(20, [0, 0]) - 3.3 / 4
    assert_allclose(result.total_energy, energy, atol=5e-3)

    def excess(beta):
        hot = loop(3.3, beta, tol=3e-4)
        return hot.kinetic_energy + hot.interaction_energy - 3.3 / 2 - energy

    hot = loop(3.3, brentq(excess, 0.8, 1.6, xtol=1e-3), tol=3e-4)
    assert_allclose(result.expect(DOUBLE)[-1], hot.steady_state.expect(DOUBLE), atol=1e-3)


@pytest.fixture
def unaided(monkeypatch):
    """With nothing that restores the energy, and with the start's defects left in."""
    monkeypatch.setattr(equation, "PROBES", parameters.ProbeParameters(restoring=(0.0, 0.0)))
    monkeypatch.setattr(equation.Equation, "_nearness", lambda self, projections: 0.0)


@pytest.mark.parametrize(
    ("U", "options", "tol"),
    [
        (2.0, {"beta": 2.0, "mu": 0.4}, 3e-3),
        (8.0, {"beta": 3.0, "start": "insulator", "tol": 3e-3}, 3e-3),
        pytest.param(4.0, {"beta": 25.0}, 3e-3, marks=long),
        pytest.param(8.0, {"beta": np.inf, "start": "insulator"}, 2e-3, marks=long),
        pytest.param(
            4.0,
            {"beta": 10.0, "order": "neel", "tol": 2e-3},
            1e-2,
            marks=[long, pytest.mark.timeout(3600)],
        ),
    ],
)
def test_start_stays_as_it_is(U, options, tol, unaided):
    start = loop(U, **options)
    result = im.dmft.quench(start, im.anderson(U), np.linspace(0, 3, 7), tol=tol)
    assert_allclose(result.density_matrix, [start.steady_state.density_matrix] * 7, atol=tol)
    assert_allclose(result.kinetic_energy, start.kinetic_energy, atol=4 * tol)


def freely_melting(start, times):
    """n↑ with no interaction, where the moment of each level ε turns as cos 2εt."""
    greens = start.greens_function
    z = 1j * greens.matsubara_frequencies(4000)
    up, down = z - np.einsum("zii->iz", greens.levels + greens.self_energy(z))
    moments = ((down - up)[:, None] / ((up * down)[:, None] - LEVELS**2)).real.sum(axis=0)
    return 1 / 2 + WEIGHTS * moments / greens.beta @ np.cos(2 * np.outer(LEVELS, times))


@long
def test_neel_state_melts_as_free_bands_do_and_warns_only_if_its_moment_moves():
    start, times = loop(4.0, beta=10.0, order="neel", tol=1e-2), np.linspace(0, 1.6, 5)
    im.dmft.quench(start, im.anderson(4.0), times, tol=2e-2)
    with pytest.warns(im.AccuracyWarning, match="moment changes by .* does not bound"):
        melted = im.dmft.quench(start, im.anderson(0.0), times, tol=2e-2)
    assert_allclose(melted.occupations[:, 0], freely_melting(start, times), atol=melted.error)


def test_energy_that_is_gained_is_the_work_of_the_drives(unaided):
    times = np.linspace(0, 2, 201)
    U, hopping = 2 + 1.5 * np.sin(2 * times) ** 2, 1 - 0.4 * np.sin(1.5 * times) ** 2
    channel = im.HamiltonianChannel(lambda t: (2 + 1.5 * np.sin(2 * t) ** 2) * DOUBLE - n(0) - n(1))
    result = im.dmft.quench(
        loop(2.0, mu=0.4),
        channel,
        times,
        hopping=lambda t: 1 - 0.4 * np.sin(1.5 * t) ** 2,
        tol=2e-3,
    )
    work = cumulative_trapezoid(result.expect(DOUBLE), U, initial=0)
    work += cumulative_trapezoid(result.kinetic_energy / hopping, hopping, initial=0)
    assert abs(work).max() > 0.3
    assert_allclose(result.total_energy - result.total_energy[0], work, atol=4e-3)
    assert_allclose(result.expect(n(0)), loop(2.0, mu=0.4).occupations[0], atol=2e-3)


def test_half_turn_of_the_hopping_s_phase_equals_a_change_of_its_sign():
    """The modes hold a sign, and the probes a phase."""
    times, start = np.linspace(0, 1, 5), loop(2.0, mu=0.4)
    real, turned = (
        im.dmft.quench(start, im.anderson(3), times, hopping=x, tol=1e-2)
        for x in (-1, np.exp(3.14159j))
    )
    assert_allclose(real.kinetic_energy[0], -start.kinetic_energy, atol=5e-3)
    assert_allclose(real.density_matrix, turned.density_matrix, atol=real.error + turned.error)


def test_attraction_mirrors_repulsion_in_any_unit():
    times = np.array([2.0, 0.0, 0.7])
    one = im.dmft.quench(loop(), im.anderson(4), times, tol=3e-3)
    other = im.dmft.quench(loop(beta=2e3, D=2e-3), im.anderson(-4e-3), 1e3 * times, tol=3e-3)
    assert_allclose(one.expect(DOUBLE) + other.expect(DOUBLE), 0.5, atol=one.error + other.error)
    assert_allclose(
        one.kinetic_energy, 1e3 * other.kinetic_energy, atol=4 * (one.error + other.error)
    )


def test_with_the_hopping_off_each_site_is_an_atom():
    start, omega = loop(2.0, mu=0.4), np.linspace(-4, 4, 9)
    result = im.dmft.quench(start, im.anderson(3), [0, 4], hopping=0, tol=1e-2)
    assert_allclose(result.density_matrix[1], start.steady_state.density_matrix, atol=3e-3)
    other = start.occupations[1]
    expected = gaussians(omega, np.array([-1.9, 1.1]), np.array([1 - other, other]), 0.6)
    assert_allclose(result.spectral(omega, 2.0, 0.6)[:, 0], expected, atol=5e-3)


@long
def test_two_orbitals_with_no_coupling_are_two_lattices():
    bethe, times = im.dmft.BetheLattice(2.0), [0.4, 0.8]
    start = im.dmft.run(bethe, im.HamiltonianChannel(0 * n(3)), beta=1.0, mu=0.3, progress=False)
    channel = im.HamiltonianChannel(3 * DOUBLE + 1.5 * n(2) * n(3))
    both = im.dmft.quench(start, channel, times, tol=1e-2)
    for U, double in ((3, DOUBLE), (1.5, n(2) * n(3))):
        one = im.dmft.quench(loop(beta=1.0, mu=0.3), im.anderson(U, 0), times)
        assert_allclose(both.expect(double), one.expect(DOUBLE), atol=both.error)


def test_killed_quench_resumes_and_its_result_opens(tmp_path, monkeypatch):
    def quench(U=3.0, **options):
        return im.dmft.quench(loop(), im.anderson(U), [0, 1, 2], tol=1e-2, **options)

    expected, calls, write = quench(), itertools.count(), evolution.Evolution._write

    def dying(self, log, step):
        if next(calls) == 20:
            raise KeyboardInterrupt
        write(self, log, step)

    monkeypatch.setattr(checkpoint, "INTERVAL", 0.0)
    monkeypatch.setattr(evolution.Evolution, "_write", dying)
    with pytest.raises(KeyboardInterrupt):
        quench(checkpoint=(path := tmp_path / "checkpoint.h5"))
    with pytest.raises(im.InputError, match="not a checkpoint of this problem"):
        quench(2.0, checkpoint=path)
    assert im.load(path).runs and im.load(path).stages
    quench(checkpoint=path).save(tmp_path / "result.h5")
    found = im.load(tmp_path / "result.h5")
    assert_allclose(found.density_matrix, expected.density_matrix, atol=1e-4)
    assert_allclose(found.spectral([0.5], 0, 0.5), expected.spectral([0.5], 0, 0.5), atol=1e-3)
    assert not path.exists() and found.plot().axes


def test_limits_of_time_and_memory_end_it_with_a_warning_or_refuse_it():
    with pytest.warns(im.AccuracyWarning, match="max_time"):
        assert im.dmft.quench(loop(), im.anderson(3), [1], max_time=1e-3).error == 1
    with pytest.raises(im.MemoryLimitError, match="lattice's state"):
        im.dmft.quench(loop(), im.anderson(3), [1], max_memory=1e5)
    result = im.dmft.quench(loop(), im.anderson(3), [0], builder=im.BalancedBuilder(1e-4))
    assert result.error is None
    with pytest.warns(im.AccuracyWarning, match="after the last time"):
        result.spectral([0], 0.5, 1.0)
    with pytest.raises(im.InputError, match="quench ends at"):
        result.occupied([0], 5.0, 1.0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": "metal"}, "must be a Loop"),
        ({"channel": im.kanamori(2, 1, 0.1)}, "4 flavours, but start has 2"),
        ({"channel": im.HamiltonianChannel(c(0).dagger() * c(1) + c(1).dagger() * c(0))}, "mixes"),
        ({"channel": im.HamiltonianChannel(c(0) * c(1) + (c(0) * c(1)).dagger())}, "pairs"),
        ({"channel": im.HamiltonianChannel(lambda t: 1e4 * t * DOUBLE)}, "functions"),
        ({"times": [-1.0]}, "from 0 on"),
        ({"times": [1e9]}, "radians"),
        ({"hopping": lambda t: "1"}, "hopping is"),
        ({"hopping": lambda t: np.nan}, "hopping"),
        ({"builder": "natural"}, "needs BalancedBuilder"),
        ({"hoping": 1}, "Did you mean 'hopping'"),
    ],
)
def test_bad_input_is_refused_by_name(changes, message):
    given = {"start": loop(), "channel": im.anderson(1), "times": [1.0], "max_memory": 1e8}
    with pytest.raises(im.InputError, match=message):
        im.dmft.quench(**given | changes)


def test_other_lattices_are_refused_by_name():
    chain = im.dmft.TightBindingLattice({(1,): -0.5, (-1,): -0.5})
    start = im.dmft.run(chain, im.anderson(0), beta=1, tol=3e-2, progress=False)
    with pytest.raises(im.InputError, match="TightBindingLattice, but a quench needs a Bethe"):
        im.dmft.quench(start, im.anderson(1), [1.0])


def test_job_runs_the_loop_and_then_the_quench(tmp_path):
    (job := tmp_path / "job.toml").write_text("""
    channel = { type = "anderson", U = 0 }
    solver.tol = 3e-2
    [dmft]
    beta = 2
    omega = [0.0, 1.0]
    lattice = { type = "bethe", half_bandwidth = 2 }
    [dmft.quench]
    hopping = "1 - t / 4"
    times = [0, 1, 2]
    probes = [0.0]
    width = 0.5
    """)
    assert main(["check", str(job)]) == main(["run", str(job), "--output", str(tmp_path)]) == 0
    expected = np.array([1, 0.75, 0.5]) * free_kinetic_energy(2, [0, 0])
    assert_allclose(im.load(tmp_path / "result.h5").kinetic_energy, expected, atol=5e-3)
    assert "occupied[t=0]" in (tmp_path / "spectrum.txt").read_text("utf-8")
