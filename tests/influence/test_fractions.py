"""Lanczos's continued fractions, against the inverse of the matrix."""

import itertools

import numpy as np
import scipy.linalg as la
from numpy.testing import assert_allclose

from impurity_im.influence.natural.greens.lanczos import Action, ContinuedFraction, Lanczos
from impurity_im.numerics.krylov import VectorSpace
from impurity_im.runtime.clock import Deadline


def damped_band(seed, size=1200):
    """A level in a wide band of decaying ones, and an unlike vector that reads it."""
    rng = np.random.default_rng(seed)
    levels = rng.uniform(-10, 10, size) - 1j * rng.uniform(0.1, 1, size)
    hops = (rng.normal(size=size) + 0.3j * rng.normal(size=size)) * 2 / size**0.5
    matrix = np.diag(levels)
    matrix[0], matrix[:, 0] = hops, hops
    return matrix, rng.normal(size=size) / size**0.5 + 0j


def recurrence(matrix, reader, steps, is_inside):
    size = len(matrix)
    action = Action([matrix.__matmul__], VectorSpace(), np.ones(size), False, 10.0, size)
    start = np.eye(1, size, dtype=complex)[0]
    found = Lanczos(action, [start], np.array([start, reader]), Deadline(None), 0, is_inside)
    found.extend(steps)
    return found


def exact(matrix, reader, z):
    """By eliminating the band."""
    pulled = matrix[0, 1:] / (z[:, None] - np.diag(matrix)[1:])
    first = 1 / (z - matrix[0, 0] - pulled @ matrix[0, 1:])
    return np.column_stack([first, first * (reader[0] + pulled @ reader[1:])])


def test_mean_over_lengths_has_no_chance_pole():
    z, worst = np.linspace(-2, 2, 200) + 0.1j, {False: 0.0, True: 0.0}
    for (matrix, reader), is_inside in itertools.product(map(damped_band, range(4)), worst):
        found, truth = recurrence(matrix, reader, 120, is_inside), exact(matrix, reader, z)
        misses = (abs(found.fraction(k)(z) - truth).max() for k in range(90, 120))
        worst[is_inside] = max(worst[is_inside], *misses)
    assert worst[True] < worst[False] / 3


def test_mean_over_lengths_keeps_the_digits_that_the_fraction_has():
    (matrix, reader), z = damped_band(0), np.array([1j, 3 + 2j, 1e4j, -1e8 + 1j])
    found = recurrence(matrix, reader, 300, True).fraction()(z)
    assert_allclose(found, exact(matrix, reader, z), rtol=1e-7, atol=1e-18)


def test_mean_over_lengths_is_that_of_the_leading_blocks():
    rng, z = np.random.default_rng(1), 0.3 + 0.2j
    diagonal, hops = (rng.normal(size=k) + 0.2j * rng.normal(size=k) for k in (12, 11))
    T = np.diag(diagonal) + np.diag(hops, 1) + np.diag(hops, -1)
    columns = np.array(
        [np.r_[la.inv(z * np.eye(k) - T[:k, :k])[0], np.zeros(12 - k)] for k in range(7, 13)]
    )
    changes = abs(np.diff(columns[:, 0]))
    weights = (changes[:-1] + changes[1:]) ** -2
    found = ContinuedFraction(diagonal, hops, np.eye(12), 4)(np.array([z]))[0]
    assert_allclose(found, weights @ columns[1:-1] / weights.sum(), atol=1e-12)
