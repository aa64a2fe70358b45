"""The energies at which an impurity talks to its baths."""

import math
from collections.abc import Sequence

import attrs
import numpy as np
import scipy.linalg as la

from ..baths.kernel import Kernel
from ..channels.base import Lindbladian
from ..channels.operators import c_dag, n, sparse_matrix
from ..checks import Array


@attrs.frozen
class Window:
    """A Lorentzian over frequency. Its `width` is the rate at which the impurity forgets."""

    center: float
    width: float


def transitions(
    moment: Lindbladian, kernels: Sequence[Kernel | None], warmth: float
) -> list[tuple[Array, Array]]:
    """Each flavour's addition energies and their weights, in the atom at temperature `warmth`."""
    flavours = len(kernels)
    hamiltonian = moment.hamiltonian
    for a, kernel in enumerate(kernels):
        hamiltonian -= _fermi_level(kernel) * n(a)
    matrix = sparse_matrix(hamiltonian, flavours).toarray()
    energies, states = la.eigh(matrix if matrix.imag.any() else matrix.real)
    population = np.exp(-(energies - energies[0]) / warmth)
    population /= population.sum()
    found = []
    for a, kernel in enumerate(kernels):
        element = abs(states.conj().T @ (sparse_matrix(c_dag(a), flavours) @ states)) ** 2
        weight = element * (population[:, None] + population)
        after, before = np.nonzero(weight > 1e-6 * weight.max())
        found.append((energies[after] - energies[before] + _fermi_level(kernel), weight[after, before]))
    return found


def _fermi_level(kernel: Kernel | None) -> float:
    steps = _steps(kernel)
    return float(steps.mean()) if len(steps) else 0.0


def _steps(kernel: Kernel | None) -> Array:
    return np.zeros(0) if kernel is None else kernel.mu[kernel.beta > 0]


def window(moments: Sequence[Lindbladian], kernels: Sequence[Kernel | None]) -> Window:
    """The Lorentzian that best matches the impurity's spectrum and the baths' Fermi edges.

    It is the maximum-likelihood one, so a level far from the others, as at infinite U, does not
    drag it away.
    """
    rate = max((kernel.rate for kernel in kernels if kernel is not None), default=0.0)
    if rate == 0:
        return Window(0.0, 1.0)
    points, weights = [], []
    for moment in moments:
        for kernel, (energy, weight) in zip(kernels, transitions(moment, kernels, math.inf), strict=True):
            if kernel is not None and kernel.rate:
                steps = _steps(kernel)
                points += [energy, steps]
                weights += [weight, np.full(len(steps), 0.6 / max(len(steps), 1))]
    z, weight = np.concatenate(points) + 1j * rate, np.concatenate(weights)
    best = complex(np.median(z.real), rate)
    for _ in range(200):
        pull = weight / ((z.real - best.real) ** 2 + (z.imag + best.imag) ** 2)
        center = pull @ z.real / pull.sum()
        new = complex(center, math.sqrt(pull @ abs(z - center) ** 2 / pull.sum()))
        best, change = new, abs(new - best)
        if change < 1e-3 * best.imag:
            break
    return Window(best.real, best.imag)
