import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import erfcx

from impurity_im.influence.balanced.modes import Modes
from impurity_im.influence.balanced.occupations import histogram, list_occupations
from impurity_im.numerics.exponentials import ExponentialSum, fit_exponentials
from impurity_im.numerics.faber import Exponential
from impurity_im.numerics.hilbert import GrowingKernel
from impurity_im.numerics.krylov import VectorSpace, fixed_point
from impurity_im.numerics.lattice import ChargeLattice
from impurity_im.numerics.orthonormal import DecayingFunctions
from impurity_im.numerics.svd import truncate

SEEDS = st.integers(0, 10**6)


@given(SEEDS, st.sampled_from([0.1, 10, 1000]), st.sampled_from([1, 0.6]))
def test_faber_series_is_the_exponential_even_from_too_small_an_ellipse(seed, stiffness, shortfall):
    rng = np.random.default_rng(seed)
    values = -stiffness * rng.random(12) ** 4 + 1j * rng.uniform(-5, 9, 12)
    matrix = np.diag(values) + np.triu(rng.normal(size=(12, 12)), 1) / 10
    start = rng.normal(size=12) + 0j

    def recurrence(x, y, scale, shift, keep, total, weight):
        y[:] = scale * (matrix @ x - shift * x) + keep * y
        total += weight * x

    times = np.array([0, 0.01, 1.3, 20.0])
    _, found = Exponential(VectorSpace(), shortfall * values, 1e-10).advance(
        recurrence, start, times, np.copy
    )
    assert_allclose(found, [la.expm(matrix * t) @ start for t in times], atol=1e-7)


@given(SEEDS)
def test_exponential_fit_extrapolates_across_scales(seed):
    rng = np.random.default_rng(seed)
    poles = 3 + np.array([40, 2, 1, 0.1]) * (rng.uniform(-1, 1, 4) - 1j * rng.uniform(0.1, 1, 4))
    signal = ExponentialSum(poles, rng.normal(size=(4, 2)) + 0j)
    fit, _ = fit_exponentials(signal(0.02 * np.arange(2000)), 0.02, 1e-9)
    assert_allclose(
        fit(np.geomspace(0.01, 500, 50)), signal(np.geomspace(0.01, 500, 50)), atol=1e-5
    )


@given(SEEDS, st.booleans())
def test_block_svd_discards_no_more_than_allowed_and_no_less(seed, partial):
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(-1, 2, 150), rng.integers(-1, 2, 120)
    matrix = (
        (rng.normal(size=(150, 40)) * 0.4 ** np.arange(40))
        @ rng.normal(size=(40, 120))
        * (rows[:, None] == columns)
    )
    cut = truncate(
        matrix + 0j, rows, columns, 1e-8, expected=np.repeat([-1, 0, 1], 8) if partial else None
    )
    exact = la.svdvals(matrix)
    assert_allclose(cut.values, exact[: len(cut.values)], rtol=1e-3)
    assert (
        la.norm(matrix - matrix @ cut.vectors.conj().T @ cut.vectors) ** 2
        <= 1.001e-8 * la.norm(matrix) ** 2
    )
    assert (exact[len(cut.values) - 2 :] ** 2).sum() > 1e-8 * (exact**2).sum()


@given(st.lists(st.lists(st.integers(-3, 3), min_size=4, max_size=4), max_size=4), SEEDS)
def test_lattice_label_is_constant_on_a_coset(vectors, seed):
    rng = np.random.default_rng(seed)
    lattice = ChargeLattice.spanned_by(vectors)
    point = rng.integers(-5, 5, 4)
    assert lattice.label(point) == lattice.label(
        point + sum(rng.integers(-3, 4) * np.array(v) for v in vectors)
    )


def test_lattice_keeps_a_parity_apart():
    lattice = ChargeLattice.spanned_by([(1, 1), (1, -1)])
    assert lattice.label((2, 0)) == lattice.label((0, 0)) != lattice.label((1, 0))


@pytest.mark.parametrize("seed", range(5))
def test_occupations_are_listed_and_counted_as_by_brute_force(seed):
    rng = np.random.default_rng(seed)
    cost, discount = rng.integers(5, 20, 5), rng.integers(0, 5, 5)
    filled = (np.arange(2**10)[:, None] >> np.arange(10)) & 1
    costs = filled @ np.tile(cost, 2) - (filled * np.tile(discount, 2)).max(axis=1)
    modes = Modes(*[None] * 4, cost, discount, None)
    assert_allclose(list_occupations([modes], 40).cost, np.sort(costs[costs <= 40]))
    assert_allclose(
        sum(histogram(modes, 40).values()), np.bincount(costs[costs <= 40], minlength=41)
    )


@pytest.mark.parametrize("roughness", [0.0, 0.05, 5.0])
def test_rough_steps_do_not_move_the_fixed_point(roughness):
    """The last are too rough to serve at all."""
    rates = np.linspace(0.05, 1, 30)
    goal = np.cos(np.arange(30))

    def step(x, rates=rates):
        return np.r_[x[0], x[1:] + rates * (goal * x[0] - x[1:])]

    found = fixed_point(
        VectorSpace(),
        step,
        np.eye(31, dtype=complex)[0],
        lambda x: x,
        lambda x: x,
        tolerance=1e-8,
        least_gain=1.0,
        capacity=31,
        max_iterations=300,
        offer=lambda best: None,
        rough_step=lambda x: step(x, rates * (1 + roughness * goal)),
    )
    assert abs(found.vector[1:] - goal).max() <= 1e-8


def test_restarts_do_not_forget_the_slowest_mode():
    """Each component relaxes to the first one, and the second takes 1,000 steps to do so."""
    factors = np.r_[1, 0.999, np.linspace(0, 0.9, 30)]
    found = fixed_point(
        VectorSpace(),
        lambda x: factors * x + (1 - factors) * x[0],
        np.eye(32, dtype=complex)[0],
        lambda x: x[1:2],
        lambda x: x,
        tolerance=1e-4,
        least_gain=1.0,
        capacity=24,
        max_iterations=600,
        offer=lambda best: None,
    )
    assert abs(found.vector[1] - 1) <= found.error <= 1e-4
    assert found.gain == pytest.approx(1000, rel=0.1)


def test_kernel_that_has_grown_with_its_mesh_gives_the_transform_of_the_table():
    rng, kernel = np.random.default_rng(3), GrowingKernel()
    mesh, z = np.linspace(-1, 1, 5), np.zeros(0)
    for _ in range(4):
        mesh = np.union1d(mesh, rng.uniform(-1, 1, 3))
        z = np.r_[z, rng.normal(size=4) + 1j * rng.uniform(0.05, 1, 4)]
        kernel = kernel.on(mesh, z)
    # Of the line y = x on (−1, 1).
    assert_allclose(kernel.matrix @ mesh, z * np.log((z + 1) / (z - 1)) - 2, atol=1e-9)


def test_window_between_two_decaying_waves_is_an_error_function():
    poles, discount, length = np.array([-0.3 - 1j, -0.2 + 2j, -1.5]), 0.1, 3.0
    functions = DecayingFunctions(poles, discount)
    waves = np.vstack([DecayingFunctions(x[None], discount).overlap(functions) for x in poles])
    rates = 2 * discount - poles[:, None] - poles.conj()
    integrals = np.sqrt(np.pi) * length / 2 * erfcx(rates * length / 2)
    found = waves @ functions.windowed(length) @ waves.conj().T
    assert_allclose(found, np.outer(functions.b, functions.b) * integrals, atol=1e-8)
