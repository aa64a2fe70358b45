"""Currents, heat, noise and thermopower of the steady state."""

import attrs
import numpy as np
import pytest
from free_leads import landauer
from numpy.testing import assert_allclose

import impurity_im as im
from impurity_im import c, c_dag, n

long = pytest.mark.long
LEVELS = (0.3, -0.2)
FREE = im.HamiltonianChannel(LEVELS[0] * n(0) + LEVELS[1] * n(1))
DOT = im.anderson(1.2, -0.3, 0.1)


def unlike(beta=(2.0, 4.0), mu=(0.4, -0.3)):
    return (
        im.LorentzianBath(0.25, 2.0, 0.3, beta=beta[0], mu=mu[0]),
        im.LorentzianBath(0.15, 3.0, -0.5, beta=beta[1], mu=mu[1]),
    )


def alike(beta, mu):
    return [
        im.LorentzianBath(x, 3.0, beta=b, mu=m)
        for x, b, m in zip((0.3, 0.2), beta, mu, strict=True)
    ]


def holds(found, truth, tol):
    assert (
        abs(found.value - truth) <= found.error <= tol * max(abs(found.value), found.floor) * 1.001
    )


@pytest.mark.parametrize(
    "leads",
    [unlike(), alike((3.0, 3.0), (0.101, 0.099)), alike((300.0, 200.0), (0.01, -0.01))],
    ids=["unlike", "low bias", "cold"],
)
@pytest.mark.parametrize(("k", "quantity"), [(0, "current"), (1, "heat_current")])
def test_free_flows_are_landauer_s(k, quantity, leads):
    solver = im.Solver(FREE, sum(leads), tol=3e-3)
    holds(getattr(solver, quantity)(), landauer(LEVELS, *leads)[k], 3e-3)
    holds(getattr(solver, quantity)(1), landauer(LEVELS, *leads[::-1])[k], 3e-3)


@pytest.mark.parametrize("lead", [0, 1])
def test_free_noise_is_levitov_s(lead):
    holds(
        im.Solver(FREE, sum(unlike()), tol=3e-3).noise(lead), landauer(LEVELS, *unlike())[2], 3e-3
    )


@pytest.mark.parametrize("leads", [unlike((2, 2), (0.1, 0.1)), alike((5, 5), (-0.2, -0.2))])
def test_free_thermopower_is_the_mean_energy_over_the_temperature(leads):
    *_, to_mu, to_T = landauer(LEVELS, *leads)
    holds(im.Solver(FREE, sum(leads), tol=1e-2).thermopower(), to_T / to_mu, 1e-2)


def test_noise_at_no_bias_is_that_of_johnson_and_nyquist():
    solver = im.Solver(DOT, sum(unlike((2, 2), (0.1, 0.1))), tol=5e-3)
    noise, slope = solver.noise(), solver.conductance()
    assert abs(noise.value - slope.value / (2 * np.pi)) < noise.error + slope.error / (2 * np.pi)


def test_onsager_s_relation_holds_with_an_interaction():
    """The heat that a bias drives is T × the thermopower × its current."""
    slope = im.Solver(DOT, sum(alike((2, 2), (0.2, 0.2))), tol=5e-3).thermopower()
    biased = im.Solver(DOT, sum(alike((2, 2), (0.2005, 0.1995))), tol=5e-3)
    assert_allclose(
        biased.heat_current().value / biased.current().value, slope.value / 2, rtol=0.02
    )


def test_site_with_loss_has_the_counting_statistics_of_a_rate_equation():
    """At β = 0 a wide lead is loss and gain at the rate Γ each, whatever U is."""
    gamma, loss = 0.4, 0.6
    channel = im.LindbladChannel(1.5 * n(0) * n(1), [np.sqrt(loss) * c(0), np.sqrt(loss) * c(1)])
    found = im.Solver(channel, im.LorentzianBath(gamma, 2e3, beta=0), tol=3e-3).noise()

    def growth(chi):
        rates = [[-gamma, gamma * np.exp(-chi) + loss], [gamma * np.exp(chi), -gamma - loss]]
        return np.linalg.eigvals(rates).real.max()

    assert_allclose(found.value, 2 * (growth(1e-3) + growth(-1e-3)) / 1e-6, rtol=4e-3)


def test_heat_with_loss_is_that_into_a_wide_empty_lead():
    lead, loss = im.SemicircularBath(2.0, 0.6, 0.2, beta=2, mu=0.3), 0.3
    channel = im.LindbladChannel(FREE.hamiltonian, [np.sqrt(loss) * c(a) for a in (0, 1)])
    drain = im.LorentzianBath(loss / 2, 1e6, beta=1, mu=-100)
    holds(im.Solver(channel, lead, tol=5e-3).heat_current(), landauer(LEVELS, lead, drain)[1], 5e-3)


def test_flows_of_a_shared_lead_are_those_of_the_orbital_that_it_reaches():
    turn = np.array([0.6, 0.8j])
    bright = turn[0] * c_dag(0) + turn[1] * c_dag(1)
    dark = 0.8 * c_dag(0) - 0.6j * c_dag(1)
    h = LEVELS[0] * bright * bright.dagger() + LEVELS[1] * dark * dark.dagger()
    leads = [x.coupled_to(turn) for x in unlike()]
    solver = im.Solver(im.LindbladChannel(h, [0.5 * dark.dagger()]), {(0, 1): sum(leads)}, tol=5e-3)
    truth = landauer(LEVELS[:1], *unlike())
    for k, quantity in enumerate(["current", "heat_current", "noise"]):
        holds(getattr(solver, quantity)(), truth[k], 5e-3)


def kondo(V, T=0.002, tol=5e-3):
    leads = [im.FlatBath(0.5, 20, 1, beta=1 / T, mu=x * V / 2) for x in (1, -1)]
    return im.Solver(im.anderson(8), sum(leads), tol=tol)


@pytest.mark.parametrize(
    "V", [pytest.param(0.002, marks=long), pytest.param(0.01, marks=long), 0.03]
)
def test_kondo_dot_meets_the_fermi_liquid_law(V):
    """With Z = 0.128 and Wilson's ratio 2."""
    law = 2 * (1 - (np.pi * 0.002 / 0.128) ** 2 - (V / 0.128) ** 2 / 2)
    assert_allclose(2 * np.pi * kondo(V).current().value / V, law, rtol=5e-3)


def test_kondo_dot_keeps_its_fermi_liquid_result_once_the_time_is_up():
    with pytest.warns(im.AccuracyWarning, match="max_time"):
        found = attrs.evolve(kondo(0.01), max_time=1e-3).current()
    assert found.builder == "natural"
    assert_allclose(2 * np.pi * found.value / 0.01, 1.989, rtol=2e-2)


@long
def test_fermi_liquid_meets_the_balanced_builder_where_both_hold():
    leads = sum(im.LorentzianBath(0.5, 4, beta=150, mu=x * 0.025) for x in (1, -1))
    one, other = (
        im.Solver(im.anderson(3), leads, tol=2e-3, builder=x).current() for x in (None, "balanced")
    )
    assert one.builder == "natural"
    assert abs(one.value - other.value) < one.error + other.error


def test_result_is_stored_and_drawn(tmp_path):
    found = im.Solver(FREE, sum(unlike()), tol=3e-2).current(1)
    found.save(tmp_path / "flow.h5")
    loaded = im.load(tmp_path / "flow.h5")
    assert (loaded.value, loaded.error, loaded.lead) == (found.value, found.error, 1)
    assert loaded.plot().axes


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        (lambda x: x.current(2), {}, "2 lead"),
        (lambda x: x.thermopower(), {}, "equilibrium"),
        (lambda x: x.noise(), {"builder": im.ITEBDBuilder(0.3, 1e-4)}, "cannot give noise"),
        (lambda x: x.current(), {"builder": "natural"}, "BalancedBuilder"),
    ],
)
def test_what_cannot_be_had_is_refused(call, options, message):
    with pytest.raises(im.InputError, match=message):
        call(im.Solver(DOT, sum(unlike()), **options))
