"""Exact answers for baths that flavours share, and for superconductors."""

import exact
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp


class Cluster:
    """An impurity with discrete baths, given as a dict like a solver's, by diagonalisation."""

    def __init__(self, hamiltonian, baths):
        self.n = n = hamiltonian.flavours
        levels = [
            (group, energy, np.atleast_1d(v), bath)
            for group, bath in baths.items()
            for energy, v in zip(bath.energies, bath.couplings, strict=True)
        ]
        self.beta, self.mu = levels[0][-1].beta, levels[0][-1].mu
        self.fillings = [exact.fermi(e, bath.beta, bath.mu) for _, e, _, bath in levels]
        d, self.extra = exact.annihilators(n + len(levels)), 2 ** len(levels)
        h, self.flows = self.lift(hamiltonian), [0] * n
        for f, (group, energy, couplings, _) in zip(d[n:], levels, strict=True):
            h = h + energy * (f.T @ f).toarray()
            for a, v in zip(group, couplings, strict=True):
                hop = (v * d[a].T @ f).toarray()
                h, self.flows[a] = h + hop + hop.conj().T, self.flows[a] - 1j * (hop - hop.conj().T)
        number = sum(x.T @ x for x in d).diagonal()
        free, self.u = la.eigh(h - self.mu * np.diag(number))
        self.excess = free - free[0]
        self.energies = free + self.mu * number @ abs(self.u) ** 2
        weights = np.exp(-self.beta * self.excess) if self.beta < np.inf else self.excess < 1e-9
        self.weights = weights / weights.sum()
        self.d = [self.u.conj().T @ (x @ self.u) for x in d[:n]]

    def lift(self, operator):
        return sp.kron(operator.matrix(self.n), sp.eye(self.extra)).toarray()

    def reduced(self, state):
        return np.einsum("iaja->ij", state.reshape(2**self.n, self.extra, 2**self.n, self.extra))

    @property
    def gibbs(self):
        return self.u * self.weights @ self.u.conj().T

    def currents(self, state):
        return np.array([np.einsum("ij,ji->", x, state).real for x in self.flows])

    def phases(self, time):
        return np.exp(1j * time * (self.energies[:, None] - self.energies))

    def quench(self, initial, time):
        start = np.kron(exact.product_state(initial), exact.product_state(self.fillings))
        return self.u @ (self.u.conj().T @ start @ self.u * self.phases(-time)) @ self.u.conj().T

    def retarded_time(self, times):
        d, both = np.reshape(self.d, (self.n, -1)), self.weights[:, None] + self.weights
        return np.array([-1j * d * (both * self.phases(t)).ravel() @ d.conj().T for t in times])

    def _products(self, A, B):
        A, B = (self.u.conj().T @ self.lift(x) @ self.u for x in (A, B))
        A, B = (x - self.weights @ np.diag(x) * np.eye(len(x)) for x in (A, B))
        return A * B.T

    def correlation(self, A, B, times):
        products = self.weights[:, None] * self._products(A, B)
        return np.array([(products * self.phases(t)).sum() for t in times])

    def susceptibility(self, A, B, z):
        change, gaps = self.weights[:, None] - self.weights, self.energies - self.energies[:, None]
        return (self._products(A, B) * change / (gaps - z)).sum()

    def isothermal(self, A, B):
        change, gaps = self.weights[:, None] - self.weights, self.excess - self.excess[:, None]
        is_equal = abs(gaps) < 1e-9
        kernel = np.where(is_equal, self.beta * self.weights, change / (gaps + is_equal))
        return (self._products(A, B) * kernel).sum()


def lorentzian_delta(z, gamma, width, center=0.0):
    return gamma * width / (z - center + 1j * width)


def landauer(levels, leads, omega, derivative=False):
    """The current from the first of two leads (Δ on omega, β, μ), or its conductance."""
    (left, *first), (right, *second) = leads
    G = np.linalg.inv(omega[:, None, None] * np.eye(len(levels)) - levels - left - right)
    widths = [1j * (x - x.conj().swapaxes(1, 2)) for x in (left, right)]
    passing = np.einsum("wab,wbc,wcd,wad->w", widths[0], G, widths[1], G.conj()).real
    f, g = exact.fermi(omega, *first), exact.fermi(omega, *second)
    window = first[0] * f * (1 - f) if derivative else (f - g) / (2 * np.pi)
    return np.trapezoid(passing * window, omega)


def bcs_delta(z, gamma, gap, cutoff, phase):
    """For the modes (d↑, d†↓), above the real axis."""
    root = np.sqrt(gap**2 - z**2)
    shape = np.array(
        [[z, 0 * z + gap * np.exp(1j * phase)], [0 * z + gap * np.exp(-1j * phase), z]]
    )
    return np.moveaxis(-2 * gamma / np.pi * np.arctan(cutoff / root) / root * shape, -1, 0)


def free_supercurrent(eps, leads, beta):
    """Into the dot from the first lead (gamma, gap, cutoff, phase), from the free energy."""
    if beta < np.inf:
        y, weights = np.pi / beta * (2 * np.arange(200_000) + 1), 1 / beta
    else:
        y = np.geomspace(1e-6, 1e5, 4000)
        weights = np.gradient(y) / (2 * np.pi)

    def free_energy(turn):
        delta = bcs_delta(1j * y, *leads[0][:3], leads[0][3] + turn)
        delta += sum(bcs_delta(1j * y, *x) for x in leads[1:])
        inverse = 1j * y[:, None, None] * np.eye(2) - np.diag([eps, -eps]) - delta
        return -2 * np.sum(weights * np.log(abs(np.linalg.det(inverse))))

    # With the phase moved into the tunnelling, ∂H/∂φ is half the rate at which the lead fills.
    return -2 * (free_energy(1e-4) - free_energy(-1e-4)) / 2e-4
