"""The core in its eigenbasis, the corrections of a Hund's metal, and the modes of a symmetry."""

import functools
from unittest import mock

import attrs
import exact
import hunds
import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose

import impurity_im as im
from impurity_im.channels.adapted import adapted
from impurity_im.channels.operators import charges_of, terms_of
from impurity_im.channels.rotation import quadratic
from impurity_im.influence.natural import diagonalisation
from impurity_im.influence.natural.greens.anchoring import anchored, matsubara_points
from impurity_im.influence.natural.greens.extrapolation import extrapolated, richardson_factor
from impurity_im.influence.natural.greens.fit import SelfEnergy
from impurity_im.influence.natural.orbitals.poles import Poles
from impurity_im.influence.natural.orbitals.scales import Scales
from impurity_im.influence.natural.parameters import EXTRAPOLATION, ExactParameters

KANAMORI = im.kanamori(2, 1.6, 0.3, [-1.1, -0.8, -1.5, -1.3]).hamiltonian


@pytest.mark.parametrize(
    ("hamiltonian", "beta"),
    [(hunds.ring_hamiltonian(0.0), 0.3), (hunds.ring_hamiltonian(0.7), 4.0), (KANAMORI, 3.0)],
    ids=["hot", "complex", "kanamori"],
)
def test_core_in_its_eigenbasis_meets_diagonalisation(hamiltonian, beta, monkeypatch):
    monkeypatch.setattr(diagonalisation, "EXACT", ExactParameters(most_sites=0))
    levels = [[-0.6 + 0.1 * a, 0.5 + 0.2 * a] for a in range(hamiltonian.flavours)]
    baths = [im.DiscreteBath(x, [0.4, 0.5], beta=beta, mu=0.1) for x in levels]
    solver = im.Solver(im.HamiltonianChannel(hamiltonian), baths, builder="natural", tol=3e-3)
    with hunds.in_eigenstates():
        state = solver.steady_state()
        greens = attrs.evolve(solver, builder=im.NaturalBuilder(1e-5)).greens_function()
    truth, times = exact.Gibbs(hamiltonian, baths), np.array([0.0, 0.7, 2.0])
    assert state.settings["cut"] > 0
    assert abs(state.density_matrix - truth.density_matrix).max() <= state.error <= 3e-3
    assert_allclose(greens.retarded_time(times), truth.retarded_time(times), atol=1.5e-2)


@functools.cache
def balanced_ring(flux):
    return im.Solver(*hunds.ring(flux), builder="balanced", tol=1e-3).greens_function()


@pytest.mark.parametrize(
    ("route", "flux"),
    [
        (hunds.in_eigenstates, 0.7),
        pytest.param(hunds.in_eigenstates, 0.0, marks=pytest.mark.long),
        (hunds.as_hunds_metal, 0.7),
    ],
    ids=["complex memory function", "real memory function", "extrapolated"],
)
def test_corrected_result_meets_the_balanced_builder_within_its_errors(route, flux):
    with route():
        ours = im.Solver(*hunds.ring(flux), builder="natural", tol=5e-3, axis="imaginary")
        ours = ours.greens_function()
    theirs = balanced_ring(flux)
    G, times = theirs.matsubara(20), np.linspace(0, 15, 31)
    assert abs(ours.matsubara(20) - G).max() / abs(G).max() <= ours.matsubara_error <= 5e-3
    assert abs(ours.retarded_time(times) - theirs.retarded_time(times)).max() <= ours.error


def test_anchoring_mends_a_wrong_width_at_the_matsubara_points_and_nears_it_on_the_real_axis():
    def sigma(width):
        poles, residues = np.array([-2 - 0.5j, 0.1 - 1j * width]), np.array([1.0, 0.3])
        return SelfEnergy(np.array([[0.2 + 0j]]), poles, residues[:, None, None] + 0j)

    bath = Poles(np.array([-1j]), np.array([[0.5]]), np.array([[0.5]]))
    true, wrong, z = sigma(0.5), sigma(0.6), matsubara_points(Scales(0.1, 1.0, 8.0, 0.05, False))
    memory = mock.Mock(side_effect=true, static=true.static, greens=lambda z: true.greens(z, bath))
    found, every = anchored(wrong, memory, z, 1e-4), 0.05j * np.pi * np.arange(1, 200, 2)
    assert_allclose(found.greens(every, bath), true.greens(every, bath), atol=3e-4)
    axis = np.linspace(-3, 3, 61) + 0j
    assert abs(found(axis) - true(axis)).max() < 0.2 * abs(wrong(axis) - true(axis)).max()


def test_extrapolation_removes_an_error_that_follows_its_power():
    def sigma(cut):
        error = cut**EXTRAPOLATION.power
        residues = np.array([1.0, 0.7, 3 * error, 2 * error])[:, None, None] + 0j
        poles = np.array([-2 - 0.5j, 1.5 - 0.4j, 0.3 - 0.6j, -1 - 1j])
        return SelfEnergy(np.array([[0.2 + error + 0j]]), poles, residues)

    bath = Poles(np.array([-1j]), np.array([[0.5]]), np.array([[0.5]]))
    scales, z = Scales(0.1, 1.0, 8.0, 0.05, False), np.array([0.0, 0.7, 0.16j, 1j])
    found = extrapolated(sigma(1e-4), sigma(1e-3), richardson_factor(1e-4, 1e-3), bath, scales)
    assert abs(found(z) - sigma(0)(z)).max() < 0.05 * abs(sigma(1e-4)(z) - sigma(0)(z)).max()


@pytest.mark.parametrize("seed", range(4))
def test_extrapolation_does_not_magnify_the_noise_of_two_cuts_on_the_real_axis(seed):
    rng = np.random.default_rng(seed)
    omega = np.linspace(-3, 3, 1201) + 0j

    def noisy():
        poles = rng.uniform(-1.5, 1.5, 30) - 1j * rng.uniform(0.03, 0.2, 30)
        residues = 1e-3 * (rng.normal(size=30) + 1j * rng.normal(size=30))
        parts = np.r_[-2 - 0.5j, 1.5 - 0.4j, poles], np.r_[1.0, 0.7, residues][:, None, None]
        return SelfEnergy(np.zeros((1, 1), complex), *parts)

    bath = Poles(np.array([-1j]), np.array([[0.5]]), np.array([[0.5]]))
    fine, coarse = noisy(), noisy()
    found = extrapolated(fine, coarse, 1.0, bath, Scales(0.1, 1.0, 8.0, 0.0, False))
    assert la.norm(found(omega) - fine(omega)) < la.norm(fine(omega) - coarse(omega))


@pytest.mark.parametrize("seed", [None, 1, 2])
def test_spin_orbit_coupling_is_real_in_a_quartet_and_a_doublet_from_any_basis(seed):
    hamiltonian = im.kanamori(3, 3.0, 0.5, -0.7).hamiltonian + hunds.spin_orbit(0.3)
    if seed is not None:
        phases = np.exp(2j * np.pi * np.random.default_rng(seed).random(6))
        hamiltonian = im.channels.frame.Frame(np.diag(phases)).operator(hamiltonian)
    found = adapted(hamiltonian, [0] * 6)
    turned = found.frame.operator(hamiltonian)
    assert sorted(np.unique(found.multiplets, return_counts=True)[1]) == [2, 4]
    assert not any(value.imag for value in terms_of(turned).values())
    assert np.linalg.matrix_rank(charges_of(turned, 6)) == 4  # N and J_z are conserved
    assert_allclose(la.eigvalsh(turned.matrix(6)), la.eigvalsh(hamiltonian.matrix(6)), atol=1e-9)


def test_only_flavours_with_the_same_bath_are_mixed():
    hops = quadratic(np.array([[0, 0.2, 0.1], [0.2, 0.3, 0.4j], [0.1, -0.4j, -0.2]]))
    unitary = adapted(hops + im.n(0) * im.n(1), [0, 1, 0]).frame.unitary
    assert_allclose(abs(unitary[1]), [0, 1, 0], atol=1e-12)
    assert abs(unitary[0, 2]) > 0.1


def test_transverse_field_at_zero_temperature_is_the_longitudinal_one_turned():
    bath, turn = im.SemicircularBath(1.0, beta=np.inf), la.expm(0.6j * np.array([[0, 1], [1, 0]]))
    levels = np.diag([-0.75, -0.45])
    along, across = (
        im.Solver(im.HamiltonianChannel(1.5 * im.n(0) * im.n(1) + quadratic(x)), bath, builder=y)
        for x, y in ((levels, "balanced"), (turn @ levels @ turn.conj().T, "natural"))
    )
    one, other, times = along.greens_function(), across.greens_function(), [0.5, 3.0, 12.0]
    expected = turn @ one.retarded_time(times) @ turn.conj().T
    assert_allclose(other.retarded_time(times), expected, atol=one.error + other.error)
