"""The step of μ towards a given filling.

In a metal, the lattice first finds its own μ at fixed Σ, which gives J its right shape at once. The
impurity's μ then moves by

    δμ = s + U δN,        U = 1/κ − 1/κ₀,

where s is the lattice's step, and δN are the missing electrons. κ₀ is the heated atom's ∂N/∂μ at
fixed Σ, and κ its true one. So the step is exact without interaction, and vanishes at the fixed
point. Where κ is too sharp for that estimate, as for bound pairs or next to a Mott insulator, the
loop pins the impurity's filling by a few solves for ρ alone.

In a gap nothing depends on μ, so there the whole spectrum moves rigidly: to the gap's middle, or to
the edge at which the filling is met.

See docs/theory/dmft.md, Eq. (5).
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeGuard

import attrs
import numpy as np
import scipy.linalg as la
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import brentq

from ..baths.base import fermi
from ..channels.base import Lindbladian
from ..core.checks import Array
from ..measure.correlations import RETARDED
from ..measure.greens import GreensFunction
from ..numerics.sampling import interpolated
from .atoms import HeatedCell
from .embedding import Embedding
from .parameters import FILLING


@attrs.frozen
class Step:
    """μ moves by `rise`. The lattice is summed with μ higher by `shift`, and Σ moved by `rigid`.

    If the filling lies in a gap, that is `gap` wide.
    """

    rise: float = 0.0
    shift: float = 0.0
    is_rigid: bool = False
    gap: float = 0.0

    @property
    def rigid(self) -> float:
        return self.rise * self.is_rigid


@attrs.frozen(eq=False)
class Gap:
    """It has the two `edges`, and `electrons` below it."""

    edges: Array
    electrons: float


@attrs.frozen(eq=False)
class CountedStates:
    """The cell's `states` below each point of `omega`, good to `accuracy` for each shell."""

    omega: Array
    states: Array
    beta: float
    accuracy: float
    shells: int

    @classmethod
    def of(
        cls, greens: Sequence[GreensFunction], embedding: Embedding, omega: Array
    ) -> "CountedStates":
        cell, states = embedding.cell, 0 * omega
        if len(cell.ligands):
            mesh, density = embedding.ligand_spectrum()
            omega = np.union1d(omega, mesh)
            states = cumulative_trapezoid(interpolated(omega, mesh, density), omega, initial=0)
            states += (len(cell.ligands) - states[-1]) / 2
        for impurity, own in zip(cell.impurities, greens, strict=True):
            retarded = own.part(RETARDED)
            weights = 1j * np.einsum("kii->k", retarded.amplitudes)
            logs = np.log(omega[:, None] - retarded.poles)
            below = np.maximum.accumulate(((logs[0] - logs) @ weights).imag / np.pi)
            beyond = (impurity.flavours - below[-1]) / 2  # those off the mesh
            states = states + impurity.copies * (below + beyond)
        return cls(
            omega, np.maximum.accumulate(states), embedding.beta, embedding.tol, len(cell.sites)
        )

    def gap_near(self, electrons: float) -> Gap | None:
        """The gap at about this filling, if there is one with bands on both sides."""
        omega, states = self.omega, self.states
        margin = self.shells * min(
            max(FILLING.least_margin, FILLING.margin_errors * self.accuracy), FILLING.most_margin
        )
        if not states[0] + margin < electrons < states[-1] - margin:
            return None
        low, high = np.interp(electrons + margin * np.array([-1, 1]), states, omega)
        inner = np.interp(low + (high - low) * np.array(FILLING.inner_points), omega, states)
        if inner[2] - inner[0] > FILLING.gap_states * margin:  # a metal has 0.8
            return None
        edges = np.interp(inner[1] + margin / FILLING.edge_share * np.array([-1, 1]), states, omega)
        is_whole = (
            abs(inner[1] - round(inner[1])) < FILLING.whole_filling * self.accuracy * self.shells
        )
        return Gap(edges, round(inner[1]) if is_whole else float(inner[1]))

    def filled_in_gap(self, electrons: float) -> Gap | None:
        """A gap at this whole filling that holds a few states, if there is one.

        Carriers make such states. They go once μ has left the band.
        """
        margin = self.shells * FILLING.wide_margin
        if electrons % 1 or not self.states[0] + margin < electrons < self.states[-1] - margin:
            return None
        low, high = np.interp(electrons + margin * np.array([-1, 1]), self.states, self.omega)
        inner = np.interp(
            low + (high - low) * np.array(FILLING.inner_points), self.omega, self.states
        )
        is_gap = np.ptp(inner) < FILLING.filled_in * margin
        return Gap(np.array([low, high]), electrons) if is_gap else None

    def carriers(self, gap: Gap) -> float:
        """The thermal electrons or holes, whichever are more, with μ in the gap's middle."""
        omega, weights = self.omega[1:], np.diff(self.states)
        excited = fermi(abs(omega - gap.edges.mean()), self.beta, 0.0) * weights
        return float(max(excited[omega > gap.edges[1]].sum(), excited[omega < gap.edges[0]].sum()))

    def level_for(self, electrons: float) -> float:
        """The μ at which this spectrum holds so many."""
        middles, weights = (self.omega[1:] + self.omega[:-1]) / 2, np.diff(self.states)
        return _root(
            lambda mu: self.states[0] + fermi(middles, self.beta, mu) @ weights - electrons,
            float(np.ptp(self.omega)),
        )


def _root(excess: Callable[[float], float], far: float) -> float:
    """Of a rising function, or the nearer of ±`far`."""
    if excess(far) <= 0 or excess(-far) >= 0:
        return -math.copysign(far, excess(0.0))
    return float(brentq(excess, -far, far, xtol=1e-10 * far))


def _has_band_gap(embedding: Embedding, electrons: float) -> bool:
    """Whether the cold lattice with no interaction has its μ jump at this filling."""
    parts = [Lindbladian(x.hamiltonian).one_body(x.flavours) for x in embedding.cell.impurities]
    levels = la.block_diag(*parts)
    mean = float(np.trace(levels).real / len(levels))
    levels = levels - mean * np.eye(len(levels))
    free = attrs.evolve(
        embedding, local=lambda z: levels + 0 * z[:, None, None], mu=mean, beta=math.inf
    )
    margins = FILLING.least_margin * np.array([-2, -1, 1, 2])
    steps = np.diff([free.shift_for(electrons + x, FILLING.least_margin) for x in margins])
    return bool(steps[1] > 2 * (steps[0] + steps[2]))  # in a band it equals their sum


def _may_be_in_gap(filling: float, held: float, tol: float, accuracy: float) -> bool:
    """Whether the filling is a gap's, or the `held` electrons are still those of an undoped one.

    Two sublattices can have a gap at half an electron for each.
    """
    aim, own = (round(2 * x) / 2 for x in (filling, held))
    noise = FILLING.whole_filling * accuracy
    is_undoped = abs(held - own) < FILLING.undoped * abs(filling - own) + noise
    return abs(filling - aim) <= tol / 2 + noise or is_undoped


def _rigid_step(
    spectrum: CountedStates,
    embedding: Embedding,
    filling: float,
    held: float,
    tol: float,
    is_repulsive: bool,
    is_pinned: bool,
) -> Step | None:
    """To the middle of a gap, or to the edge at which the `filling` is met, if μ is in one."""

    def is_rigid(gap: Gap | None) -> TypeGuard[Gap]:
        """Pairs open a gap too, but μ moves them in and out within it."""
        if gap is None:
            return False
        is_mott = gap.electrons % 1 == 0 and is_repulsive
        return is_mott or _has_band_gap(embedding, gap.electrons)

    if is_rigid(gap := spectrum.gap_near(filling)):
        doping = filling - gap.electrons
        if abs(doping) <= tol / 2 and spectrum.carriers(gap) < embedding.tol / 2:
            middle, width = float(gap.edges.mean()), float(np.ptp(gap.edges))
            middle *= abs(middle) > FILLING.centred * width
            return Step(rise=middle, is_rigid=True, gap=width)
    # A cell with ligands starts as an insulator, whose first solve may bind holes above μ.
    is_early = len(embedding.cell.ligands) and embedding.tol > tol
    if is_early and is_repulsive and (gap := spectrum.filled_in_gap(filling)):
        return Step(rise=float(gap.edges.mean()), is_rigid=True, gap=float(np.ptp(gap.edges)))
    if not is_pinned and is_rigid(gap := spectrum.gap_near(held)):
        doping = filling - gap.electrons
        is_inside = gap.edges[0] < 0 < gap.edges[1] and abs(doping) > tol / 2
        if is_inside and abs(held - gap.electrons) < FILLING.undoped * abs(doping):
            edge = spectrum.level_for(
                filling + np.interp(0, spectrum.omega, spectrum.states) - held
            )
            return Step(rise=edge, is_rigid=True)
    return None


def step_towards(
    filling: float,
    missing: float,
    tol: float,
    greens: Sequence[GreensFunction],
    embedding: Embedding,
    omega: Array,
    heated: HeatedCell,
    is_pinned: bool,
) -> Step:
    """For the impurities that have these G. `tol` is the user's, and `omega` spans their spectra.

    If the loop `is_pinned`, it finds the impurity's μ by itself, and needs no more than a start.
    """
    cell, held = embedding.cell, filling - missing
    each = [float(x.steady_state.occupations.sum()) for x in greens]
    interaction = heated.static_interaction(
        [filling / len(cell.sites)] if cell.is_uniform else each
    )
    is_repulsive = interaction > 0 if cell.is_uniform else heated.is_repulsive(each)
    # The ligands' spectrum costs a sum over k, and a crystal has gaps at whole fillings only.
    if not len(cell.ligands) or _may_be_in_gap(filling, held, tol, len(cell.sites) * embedding.tol):
        spectrum = CountedStates.of(greens, embedding, omega)
        if step := _rigid_step(spectrum, embedding, filling, held, tol, is_repulsive, is_pinned):
            return step
    y, weights = embedding.frequencies
    poles = np.hstack([np.linalg.eigvals(np.linalg.inv(x.retarded(1j * y))) for x in greens])
    ligands = held - np.dot(each, [x.copies for x in cell.impurities])

    def at_fixed_sigma(shift: float) -> float:
        return float((1 / 2 + 2 * weights @ (1 / (poles + shift)).real) @ cell.copies + ligands)

    # Counted from G's own filling, the solver's error leaves no shift at the fixed point.
    aim = at_fixed_sigma(0.0) + missing
    shift = embedding.shift_for(aim, tol)
    if not (bare := _root(lambda x: at_fixed_sigma(x) - aim, embedding.end)) * missing > 0:
        return Step(rise=shift, shift=shift)
    lengthening = max(interaction, -bare / missing) * missing
    half_bandwidth = cell.half_bandwidth
    return Step(
        rise=shift + float(np.clip(lengthening, -half_bandwidth, half_bandwidth)), shift=shift
    )


def pinned(excess: Callable[[float], float], mu: float, slope: float, tolerance: float) -> float:
    """The μ near `mu` at which the rising `excess` is within `tolerance` of 0.

    Each value costs a solve. So the first step takes the given `slope`, and the later ones the
    secant, or the middle of the bracket where that leaves it.
    """
    below, above, now = -math.inf, math.inf, excess(mu)
    for _ in range(FILLING.most_solves):
        if abs(now) <= tolerance:
            break
        below, above = (mu, above) if now < 0 else (below, mu)
        following = mu - now / slope
        if not below < following < above:
            following = (below + above) / 2
        before, now = now, excess(following)
        mu, slope = following, max((now - before) / (following - mu), slope / FILLING.flattening)
    return mu
