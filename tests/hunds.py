"""Small models that go the way of a Hund's metal."""

import contextlib
from unittest import mock

import numpy as np

import impurity_im as im
from impurity_im import c, c_dag, n
from impurity_im.influence.natural.model import Guess


@contextlib.contextmanager
def in_eigenstates():
    """Any warm model has its core in the eigenbasis, and Σ from its memory function."""
    with as_hunds_metal(lambda self, model, beta: beta < np.inf):
        yield


@contextlib.contextmanager
def as_hunds_metal(suits_eigenstates=lambda self, model, beta: False):
    """Among determinants, any model is extrapolated in the cut."""
    with (
        mock.patch.object(Guess, "suits_eigenstates", suits_eigenstates),
        mock.patch.object(Guess, "is_hunds_metal", lambda self, model: not model.is_discrete),
    ):
        yield


def ring_hamiltonian(flux):
    """Three unlike flavours. With a flux, no choice of phases makes it real."""
    hops = (
        0.3 * c_dag(0) * c(1) + 0.2 * c_dag(1) * c(2) + 0.25 * np.exp(1j * flux) * c_dag(2) * c(0)
    )
    interaction = 1.4 * n(0) * n(1) + 0.9 * n(1) * n(2) + 1.1 * n(0) * n(2)
    return interaction - 0.9 * n(0) - 0.5 * n(1) - 0.7 * n(2) + hops + hops.dagger()


def ring(flux):
    baths = [im.LorentzianBath(0.3 + 0.1 * a, 1.5, 0.1 * a, beta=2.0, mu=0.1) for a in range(3)]
    return im.HamiltonianChannel(ring_hamiltonian(flux)), baths


def spin_orbit(strength):
    """λ L·S in a t2g shell, whose orbitals act as l = 1 with the opposite sign."""
    pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    orbital = -1j * np.cross(np.eye(3)[:, None], np.eye(3))
    matrix = -strength / 2 * sum(np.kron(x, y) for x, y in zip(orbital, pauli, strict=True))
    return sum(matrix[a, b] * c_dag(a) * c(b) for a, b in np.argwhere(matrix).tolist())
