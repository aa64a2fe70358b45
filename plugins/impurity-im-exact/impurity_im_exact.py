"""The builder `exact`: every state of a few levels, with no truncation.

A level is a pole of the bath's kernel, so a Lorentzian at β = 0 is one damped level. Each gets the
two modes α and β of docs/methods.md, which stand before the impurity's and start in their vacuum.
"""

import functools
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import expm_multiply

import impurity_im as im
from impurity_im import extend

Array = NDArray[Any]
MAX_SITES = 10  # flavours and levels together


@attrs.frozen(eq=False)
class ExactInfluence(extend.Influence):
    stored_as = "exact-influence"

    def builder(self) -> "ExactBuilder":
        return ExactBuilder()


@attrs.frozen
class ExactBuilder(extend.InfluenceBuilder):
    tasks = frozenset(extend.Task) - {extend.Task.DRIVE}

    def build(self, bath: extend.Bath) -> ExactInfluence:
        return ExactInfluence(extend.fit_kernel(bath, 1e-8), extend.describe(bath))

    def maps(self, problem: extend.Problem) -> Iterator["ExactMap"]:
        kernels = [x and x.kernel for x in self.influences(problem)]
        yield ExactMap(problem, kernels)


class ExactMap(extend.LinearMap):
    def __init__(self, problem: extend.Problem, kernels: list[Any]) -> None:
        super().__init__(problem, kernels, extend.Truncation(0.0), "exact")
        self.levels = sum(len(kernel.poles) for kernel in kernels if kernel)
        if self.levels + problem.flavours > MAX_SITES:
            raise im.InputError(
                f"The model has {problem.flavours} flavours and {self.levels} levels, but the "
                f"builder 'exact' takes {MAX_SITES} in all. Use BalancedBuilder."
            )
        self.accuracy = min(problem.tol, 1e-7)
        self.parity = sp.diags_array((-1.0) ** np.bitwise_count(np.arange(4**self.levels)))

    def amplitudes(self, charge: tuple[int, ...]) -> float:
        return 4 ** (self.levels + self.problem.flavours)  # of all sectors, so an upper bound

    def sector(self, charge: tuple[int, ...], generator: sp.sparray) -> "ExactSector":
        return ExactSector(self, charge, generator)

    def lifted(self, superoperator: sp.sparray) -> sp.csr_array:
        """On the levels too. Its odd part passes their modes, and takes their parity."""
        parity = sp.diags_array(self.problem.superspace.parity * 1.0)
        odd = (superoperator - parity @ superoperator @ parity) / 2
        both = sp.kron(abs(self.parity), superoperator - odd) + sp.kron(self.parity, odd)
        return sp.csr_array(both)

    def _annihilators(self) -> Iterator[sp.csr_array]:
        size = 4**self.levels * self.problem.superspace.size
        for k in range(2 * self.levels):
            string = sp.diags_array((-1.0) ** np.bitwise_count(np.arange(2**k)))
            lower = sp.kron(string, sp.eye_array(2, k=1))
            yield sp.csr_array(sp.kron(lower, sp.eye_array(size >> (k + 1))))

    @functools.cached_property
    def baths(self) -> sp.csr_array:
        """The generator, but for the impurity's own."""
        space, modes = self.problem.superspace, self._annihilators()
        total = 0j * self.lifted(sp.eye_array(space.size))
        for a, kernel in enumerate(self.kernels):
            l, r = (self.lifted(space.mode(a, bra=bra)) for bra in (False, True))
            for A, (B1, B2), C in zip(*kernel.state_space(), strict=True) if kernel else ():
                alpha, beta = next(modes), next(modes)
                total += A * alpha.T @ alpha + np.conj(A) * beta.T @ beta
                total -= 1j * (C * (l.T + r) @ alpha + alpha.T @ (B1 * l + B2 * r.T))
                total -= 1j * np.conj(C) * beta @ (l - r.T)
                total -= 1j * (np.conj(B2) * l.T - np.conj(B1) * r) @ beta.T
        return total


class ExactSector(extend.Sector):
    """Holds the amplitudes that the generator links to the impurity's `states`."""

    def __init__(self, owner: ExactMap, charge: tuple[int, ...], generator: sp.sparray) -> None:
        super().__init__(owner, charge)
        whole = owner.baths + owner.lifted(generator)
        group = connected_components(abs(whole), directed=False)[1]
        self.kept = np.flatnonzero(np.isin(group, group[self.states]))
        self.amplitudes = len(self.kept)
        self._owner, self._generator = owner, whole[self.kept][:, self.kept]
        self._vacuum = np.searchsorted(self.kept, self.states)

    @property
    def probe(self) -> extend.Probe:
        return extend.Probe(np.eye(len(self.states)), self._vacuum)

    def prepare(self, impurity: Array) -> Array:
        vector = np.zeros(self.amplitudes, complex)
        vector[self._vacuum] = impurity[self.states]
        return vector

    covector = prepare

    def apply(self, superoperator: sp.sparray, vector: Array, source: "ExactSector") -> Array:
        return self._owner.lifted(superoperator)[self.kept][:, source.kept] @ vector

    def advance(
        self, vector: Array, times: Array, probe: extend.Probe, *, transposed: bool = False
    ) -> tuple[Array, Array]:
        generator, readings = self._generator.T if transposed else self._generator, []
        for step in np.diff(times, prepend=0):
            vector = expm_multiply(step * generator, vector)
            readings.append(probe(vector))
        return vector, np.array(readings)


@extend.hookimpl
def impurity_im_builders() -> dict[str, type]:
    return {"exact": ExactBuilder}
