import exact
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import impurity_im as im
from impurity_im.channels.base import Lindbladian
from impurity_im.channels.superspace import superspace
from impurity_im.cli.expressions import parse_operator

D = [x.toarray() for x in exact.annihilators(3)]
FACTOR = st.tuples(st.booleans(), st.integers(0, 2))
TERMS = st.lists(
    st.tuples(st.sampled_from([1, -0.5, 2j, 0.25 - 1j]), st.lists(FACTOR, max_size=4)),
    min_size=1,
    max_size=3,
)


def both(terms):
    """The same polynomial as an operator, and as a product of Jordan-Wigner matrices."""
    operator, matrix = 0 * im.n(2), np.zeros((8, 8), complex)
    for value, word in terms:
        term, product = value, value * np.eye(8)
        for creates, a in word:
            term = term * (im.c_dag if creates else im.c)(a)
            product = product @ (D[a].T if creates else D[a])
        operator, matrix = operator + term, matrix + product
    return operator, matrix


@given(TERMS, TERMS)
def test_algebra_matches_jordan_wigner_matrices(first, second):
    (a, x), (b, y) = both(first), both(second)
    assert_allclose(
        (a * b - np.float64(2) * b.dagger() + 1 - a / 4).matrix(3),
        x @ y - 2 * y.conj().T + np.eye(8) - x / 4,
    )


@given(TERMS)
def test_printed_operator_reads_back(terms):
    operator, matrix = both(terms)
    assert_allclose(parse_operator(repr(operator), "text").matrix(3), matrix)


@given(TERMS, TERMS)
def test_superfermion_generator_is_the_lindblad_equation_on_even_states(first, second):
    h, x = both([(v, w[: len(w) // 2 * 2]) for v, w in first])
    jump, y = both([(v, [*w[: len(w) // 2 * 2], (False, 1)]) for v, w in second])
    space = superspace(3)
    rho = np.diag(np.arange(8.0)) + (D[0].T @ D[2]) * 1j
    x, rate = x + x.conj().T, y.conj().T @ y
    change = space.generator(Lindbladian.checked(h + h.dagger(), [jump])) @ space.vector(rho)
    expected = -1j * (x @ rho - rho @ x) + y @ rho @ y.conj().T - (rate @ rho + rho @ rate) / 2
    assert_allclose(space.matrix(change), expected, atol=1e-12)


def test_anderson_has_the_documented_levels():
    assert_allclose(np.diag(im.anderson(3, -1, 0.25).hamiltonian.matrix()), [0, -0.75, -1.25, 1])
    assert im.anderson(3).hamiltonian == 3 * im.n(0) * im.n(1) - 1.5 * (im.n(0) + im.n(1))
