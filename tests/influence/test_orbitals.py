import exact
import numpy as np
import pytest
from numpy.testing import assert_allclose

import impurity_im as im
from impurity_im import c, c_dag, n
from impurity_im.channels.base import lindbladian_at
from impurity_im.channels.symmetry import equivalences

LEVELS = [
    im.DiscreteBath([e], [v], beta=1.5)
    for e, v in ((0.3, 0.4), (0.3, 0.4), (-0.5, 0.3), (-0.2, 0.5))
]
HOPPING = (0.2 - 0.3j) * c_dag(0) * c(2) + 0.25j * c_dag(1) * c(3) + 0.1 * c_dag(0) * c(3)
KANAMORI = im.kanamori(2, 2.0, 0.4, eps=[-1.5, -2.2])
MIXED = im.HamiltonianChannel(KANAMORI.hamiltonian + HOPPING + HOPPING.dagger())


def test_kanamori_has_the_known_two_electron_multiplets():
    pairs = np.flatnonzero(np.bitwise_count(np.arange(16)) == 2)
    energies = np.linalg.eigvalsh(
        im.kanamori(2, 5.0, 1.0, eps=0).hamiltonian.matrix()[np.ix_(pairs, pairs)]
    )
    assert_allclose(energies, [2, 2, 2, 4, 4, 6])  # U − 3J, U − J and U + J


@pytest.mark.parametrize("channel", [KANAMORI, MIXED], ids=["kanamori", "complex-hopping"])
@pytest.mark.parametrize("initial", [(1, 0, 0, 1), (1, 1, 0, 0)])
def test_two_orbital_quench_matches_exact_diagonalisation(channel, initial):
    times = [0.8, 2.0]
    expected = exact.discrete_quench(channel.hamiltonian, LEVELS, initial, times)
    assert_allclose(
        im.Solver(channel, LEVELS, tol=5e-5).quench(initial, times).density_matrix,
        expected,
        atol=1e-4,
    )


def test_three_orbital_quench_matches_exact_diagonalisation():
    channel = im.kanamori(3, 2.0, 0.3, eps=[-3.0, -3.4, -2.5])
    none = im.DiscreteBath([], [], beta=1)
    baths = [LEVELS[0], none, none, LEVELS[2], LEVELS[3], none]
    initial = (1, 0, 0, 1, 1, 1)
    expected = exact.discrete_quench(channel.hamiltonian, baths, initial, [1.5])
    assert_allclose(
        im.Solver(channel, baths, tol=1e-4).quench(initial, [1.5]).density_matrix,
        expected,
        atol=1e-4,
    )


def test_itebd_agrees_on_two_orbitals():
    bath = im.LorentzianBath(0.3, 1.0, 0.2, beta=0)
    solvers = (
        im.Solver(KANAMORI, bath, tol=3e-4),
        im.Solver(KANAMORI, bath, builder=im.ITEBDBuilder(0.1, 1e-12)),
    )
    assert_allclose(*(x.quench((1, 0, 0, 1), [1.5]).density_matrix for x in solvers), atol=1e-3)
    assert_allclose(*(x.greens_function().retarded_time([0.5, 2.0]) for x in solvers), atol=2e-3)


def test_whole_matrix_g_of_free_orbitals_with_complex_hopping():
    h = np.array([[0.3, 0.2 - 0.3j, 0.1], [0.2 + 0.3j, -0.4, 0], [0.1, 0, 0.1]])
    channel = im.HamiltonianChannel(
        sum(h[a, b] * c_dag(a) * c(b) for a in range(3) for b in range(3))
    )
    greens = im.Solver(channel, im.LorentzianBath(0.5, 1.5, beta=1.0)).greens_function()
    omega = np.linspace(-2, 2, 9)
    expected = np.linalg.inv((omega - 0.75 / (omega + 1.5j))[:, None, None] * np.eye(3) - h)
    assert_allclose(greens.retarded(omega), expected, atol=3e-3)
    lesser = exact.fermi(omega, 1.0)[:, None, None] * (expected.conj().swapaxes(1, 2) - expected)
    assert_allclose(greens.lesser(omega), lesser, atol=5e-3)


def test_rows_found_by_symmetry_equal_those_computed():
    hopping = sum(0.3 * c_dag(s) * c(2 + s) for s in range(2))
    channel = im.HamiltonianChannel(
        im.kanamori(2, 1.0, 0.2, eps=-0.5).hamiltonian + hopping + hopping.dagger()
    )
    unequal = [im.LorentzianBath(0.3, 1.0 + 1e-12 * a, beta=0) for a in range(4)]
    ours, theirs = (
        im.Solver(channel, x, builder=im.BalancedBuilder(1e-4)).greens_function()
        for x in (unequal[0], unequal)
    )
    assert abs(ours.retarded_time([1.0])[0, 1, 3]) > 0.05
    assert_allclose(ours.retarded_time([1.0, 3.0]), theirs.retarded_time([1.0, 3.0]), atol=1e-4)


@pytest.mark.parametrize(
    ("channel", "baths", "expected"),
    [
        (im.kanamori(3, 1, 0.2), [0] * 6, [0] * 6),
        (KANAMORI, [0] * 4, [0, 0, 2, 2]),
        (im.anderson(1, field=0.1), [0, 0], [0, 1]),
        (im.anderson(1, pair_loss=1), [0, 0], [0, 0]),
        (im.anderson(1), [0, 1], [0, 1]),
        (im.LindbladChannel(n(0) * n(1), [c(0)]), [0, 0], [0, 1]),
    ],
)
def test_equivalent_flavours_are_found(channel, baths, expected):
    assert [
        image[a] for a, image in enumerate(equivalences(lindbladian_at(channel, 0), baths))
    ] == expected


def test_equal_baths_are_built_once():
    built = []

    class Counting(im.InfluenceBuilder):
        def build(self, bath):
            built.append(bath)
            return im.BalancedBuilder(1e-2).build(bath)

    baths = [im.LorentzianBath(0.3, width, beta=0) for width in (1, 1, 2, 2)]
    solver = im.Solver(KANAMORI, baths, builder=Counting())
    solver.quench((1, 0, 0, 1), [0.1])
    solver.steady_state()
    assert built == baths[::2]
