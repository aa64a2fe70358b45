"""From the decaying functions to balanced modes and ordered probes, for the G that a run has met.

A row C of coefficients stands for the pair of kernels C e^{Aτ} B, where A and B hold the functions
twice. See docs/theory/lattice-quench.md, Eqs. (3) and (4).
"""

from collections.abc import Sequence

import attrs
import numpy as np
import scipy.linalg as la

from ....core.checks import Array
from ....core.storage import Record
from ....numerics.orthonormal import DecayingFunctions
from ....numerics.svd import svd
from ...scales import Window
from ..modes import BalancedKernel, Modes
from .parameters import PROBES, TAPER
from .spectrum import Support


def twice(matrix: Array) -> Array:
    """For the greater and the lesser part."""
    return np.asarray(la.block_diag(matrix, matrix))


@attrs.frozen(eq=False)
class Encountered(Record):
    """For each kind of flavour, the mean C† C over time: of its Δ / v², and of its G."""

    stored_as = "encountered-kernels"
    functions: DecayingFunctions
    baths: Array
    greens: Array

    def on(self, functions: DecayingFunctions) -> "Encountered":
        change = twice(self.functions.overlap(functions))
        return Encountered(
            functions, *(change.conj().T @ x @ change for x in (self.baths, self.greens))
        )


def outer(rows: Array) -> Array:
    """Σ C† C, over the first axis of the rows (samples, kinds, coefficients)."""
    return np.asarray(rows.conj().transpose(1, 2, 0) @ rows.swapaxes(0, 1))


@attrs.frozen(eq=False)
class Probes:
    """Their amplitudes obey dY/dt = L Y + Y `turn` + [l†ρ, rρ] `feed`, and G has C = ⟨l Y⟩ `read`.

    They are orthonormal, so any number of the first ones is stable alone. Their `weights` fall.
    """

    turn: Array
    feed: Array
    read: Array
    weights: Array


@attrs.frozen(eq=False)
class Compression:
    """For each kind of flavour, its `probes` and the `modes` of its bath.

    The C of such modes is the matrix that takes a row of coefficients to the modes' own row. The
    `tapering` takes the coefficients of G to those of Δ / v². No probe has less than the
    `least_weight`, in cuts.
    """

    functions: DecayingFunctions
    modes: Sequence[Modes]
    probes: Sequence[Probes]
    tapering: Array
    least_weight: float

    @classmethod
    def of(cls, met: Encountered, support: Support, cut: float) -> "Compression":
        functions, hopping = met.functions, support.problem.hopping
        tapering, baths = support.tapering(functions, cut), met.baths
        if support.taper:
            baths = baths + twice(support.taper.disturbance(functions, tapering))
        A, B = twice(functions.A), twice(functions.b[:, None]) + 0j
        return cls(
            functions,
            [_modes(A, B, support.decay, hopping**4 * x, support.window, cut) for x in baths],
            [_probes(A, B, functions.discount, x, hopping) for x in met.greens],
            twice(tapering),
            (TAPER if support.taper else PROBES).least_weight,
        )


def _root(gramian: Array) -> tuple[Array, Array]:
    """The roots of its eigenvalues, in falling order, and its eigenvectors."""
    values, vectors = la.eigh(gramian)
    return np.sqrt(values[::-1].clip(0)), vectors[:, ::-1]


def _windowed_root(A: Array, inputs: Array, width: float) -> Array:
    """R with R R† = P, where A P + P A† + X + X† = 0 and X = (width − A)⁻¹ inputs."""
    x = la.solve(width * np.eye(len(A)) - A, inputs)
    sizes, vectors = _root(la.solve_continuous_lyapunov(A, -(x + x.conj().T)))
    return np.asarray(vectors * sizes)


def _modes(A: Array, B: Array, decay: float, met: Array, window: Window, cut: float) -> Modes:
    """The Gramians discount late times at the rate `decay`."""
    shifted = A + (1j * window.center - decay) * np.eye(len(A))
    controllable = _windowed_root(shifted, B @ B.conj().T, window.width)
    observable = _windowed_root(shifted.conj().T, met, window.width)
    u, sigma, vh = svd(observable.conj().T @ controllable)
    kept = sigma >= min(cut, sigma[0] * cut**0.5)
    sigma = sigma[kept]
    right = controllable @ vh[kept].conj().T / np.sqrt(sigma)
    left = (observable @ u[:, kept] / np.sqrt(sigma)).conj().T
    kernel = BalancedKernel(left @ A @ right, left @ B, right[None], sigma, sigma < 0, window, -1)
    return kernel.modes(0.0, sigma[0])


def _probes(A: Array, B: Array, discount: float, met: Array, hopping: float) -> Probes:
    shifted = A.conj().T - discount * np.eye(len(A))
    sizes, basis = _root(la.solve_continuous_lyapunov(shifted, -met))
    turn = basis.conj().T @ shifted @ basis - discount * np.eye(len(A))
    unit = hopping**0.5  # which leaves the amplitudes with no dimension
    weights = PROBES.emphasis * np.sqrt(hopping * sizes)
    return Probes(turn, unit * B.conj().T @ basis, basis.conj().T / unit, weights)
