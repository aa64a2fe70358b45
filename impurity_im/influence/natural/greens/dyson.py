"""From the columns of G and F to G on the real axis.

Σ = F/G settles long before the truncated G does. So Σ is fitted by poles below the real axis, and
G follows from Dyson's equation with the bath's own Δ. All energies count from μ.

See docs/theory/selected-ci.md, Eq. (9).
"""

import math

import attrs
import numpy as np
import scipy.linalg as la

from ....core.checks import Array
from ....numerics.exponentials import ExponentialSum
from ....numerics.matsubara import lowest_frequency
from ..model import Model
from ..orbitals.poles import Poles
from ..orbitals.scales import Scales
from ..parameters import FIT, GREENS
from .block import GreensBlock
from .fit import SampledFunction, SelfEnergy

_FINER = 30  # than the points, for the mesh from which they are picked


def probes_for(scales: Scales, accuracy: float, peaks: Array, ceiling: float = math.inf) -> Array:
    """Points a little above the real axis, as dense as they are high, and lower near `peaks`.

    Among those they also stay below the `ceiling`.
    """
    floor = max(
        FIT.cold_floor * scales.low, min(FIT.warm_floor * scales.temperature, 0.5 * scales.low)
    )
    floor, slope = floor * scales.blur, FIT.probe_slope * scales.blur
    if scales.temperature:  # so that finer cuts also test how well the fit reaches the axis
        floor *= min((accuracy / FIT.floor_accuracy) ** FIT.floor_power, 1)
    x = np.arange(0, math.log1p(FIT.probe_span * slope * scales.high / floor), slope / _FINER)
    omega = floor / slope * np.expm1(x)
    omega = np.r_[-omega[:0:-1], omega]
    height = floor + slope * abs(omega)
    near = -FIT.peak_height * peaks.imag + FIT.peak_slope * abs(omega[:, None] - peaks.real)
    inner = peaks.real.clip(-scales.high, scales.high)
    outside = abs(omega - omega.clip(inner.min(initial=0), inner.max(initial=0)))
    lowest = np.minimum(near.min(axis=1, initial=np.inf), max(ceiling, floor) + slope * outside)
    height = np.clip(lowest, height / FIT.most_lowering, height)
    passed = np.cumsum(np.gradient(omega) / height / FIT.probe_spacing).astype(int)
    return (omega + 1j * height)[np.diff(passed, prepend=-1) > 0]


def fitted(
    block: GreensBlock, model: Model, scales: Scales, accuracy: float
) -> tuple[SelfEnergy, float, float]:
    """h + Σ, and the errors in G(t) and in G(iω_n) that the steps and the fit leave.

    A first pass shows where G has sharp peaks, at which Σ must be known closer to the axis. What
    the steps could not reach in that pass is not asked of them in the second.
    """
    block.lengthen()
    rate, z = model.rate, probes_for(scales, accuracy, np.zeros(0, complex))
    goal = GREENS.steps_share * accuracy
    change = _settle(block, z, scales, rate, goal, 2 * GREENS.patience)
    sigma, misfit = _fitted_at(block, z, scales, rate, accuracy)
    found = realised(block.bath, sigma)
    sizes = abs(found.amplitudes[:, 0]).max(axis=(1, 2))
    least = (2 if scales.temperature else FIT.cold_peak) * accuracy  # steps cost less at T = 0
    is_warm = model.is_in_time and scales.temperature > 0
    is_doubted = is_warm and change > GREENS.doubted_share * accuracy
    has_followed = is_doubted and _follow(block, found, rate, accuracy)
    # A point at the height y tells G(t) up to t ≈ 1 / y, and the fit guesses the rest.
    heaviest = max(block.recurrences, key=lambda x: x.weight)
    ceiling = FIT.followed_height * heaviest.size / max(heaviest.steps, 1) if is_warm else math.inf
    closer = probes_for(scales, accuracy, found.poles[sizes > least], ceiling)
    if has_followed or len(closer) > len(z) + 1:
        z, change = closer, _settle(block, closer, scales, rate, max(goal, change), GREENS.patience)
        sigma, misfit = _fitted_at(block, z, scales, rate, accuracy)
    y = lowest_frequency(model.beta or math.inf, rate) * np.array(GREENS.checked_frequencies)
    if scales.has_gap and not model.is_in_time:
        sigma, misfit = _through(1j * y, sigma, block, _samples(block, z, scales, rate))
    return sigma, change + misfit, _imaginary_error(block, sigma, y)


def _through(
    z: Array, sigma: SelfEnergy, block: GreensBlock, samples: SampledFunction
) -> tuple[SelfEnergy, float]:
    """Σ with the residues that meet the block at the imaginary points `z`, and its new misfit.

    Narrow bands give Σ more lines than the fit has poles. Their sum at iω_n is still well known.
    """
    local = block.local(z)
    sizes = abs(block.greens(z, local)).max(axis=(1, 2))
    weight = FIT.imaginary_weight * sizes**2 / sizes.max()
    misfit, residues = samples.through(sigma.poles, z, local - sigma.static, weight)
    return attrs.evolve(sigma, residues=residues), misfit


def _follow(block: GreensBlock, greens: ExponentialSum, rate: float, accuracy: float) -> bool:
    """Take enough steps to follow each side for as long as its G(t) lasts. Say if any were due.

    The steps give F as a polynomial in L, which is e^{−iLt} only up to t = steps / |L|. Later times
    hold noise. It hardly shows above the axis, but a sharp peak of G passes it on to G(t).
    """
    times = np.geomspace(*GREENS.followed_times, GREENS.followed_points) / rate
    sizes = abs(greens(times)[:, 0]).max(axis=(1, 2))
    needed = {}
    for x in block.recurrences:
        lasting = times[x.weight * sizes > GREENS.followed_size * accuracy].max(initial=0)
        needed[x] = min(GREENS.following_steps * x.size * lasting, GREENS.most_following * x.steps)
    has_followed = False
    while block.lengthen([x for x in needed if x.steps < needed[x]]):
        has_followed = True
    return has_followed


def _imaginary_error(block: GreensBlock, sigma: SelfEnergy, y: Array) -> float:
    """What the fit and the steps leave in G(iy)."""
    z = 1j * y
    whole = block.greens(z, block.local(z))
    shorter = (block.greens(z, block.local(z, x)) for x in block.recurrences if not x.is_complete)
    steps = max((abs(x - whole).max() for x in shorter), default=0.0)
    return float(steps + abs(sigma.greens(z, block.bath) - whole).max())


def _settle(
    block: GreensBlock, z: Array, scales: Scales, rate: float, goal: float, tries: int
) -> float:
    """Take steps until the last ones change G(t) by less than the `goal`, and give that change.

    A mode that grows keeps a recurrence from settling, and the next cut may have none. So after
    so many `tries`, it goes on only while the change falls. At T > 0 the change has a floor, so
    the goal is eased in proportion to the steps beyond those that resolve the points.
    """
    # At T > 0 the frequencies lie inside the spectrum, where the steps resolve them later.
    history, least = [], GREENS.warm_steps if scales.temperature else 1
    while True:
        local = block.local(z)
        weight = _weights(block, z, local, scales, rate)
        changes = {
            x: float((weight * abs(block.local(z, x) - local).max(axis=(1, 2))).max())
            for x in block.recurrences
            if not x.is_complete
        }
        unsettled = []
        for x in changes:
            excess = x.steps / (least * x.steps_for(z.imag.min()))
            eased = min(max(excess, 1), GREENS.most_easing) if scales.temperature else 1
            if excess < 1 or changes[x] > eased * goal:
                unsettled.append(x)
        history.append(max(changes.values(), default=0.0))
        early, late = history[-2 * GREENS.patience : -GREENS.patience], history[-GREENS.patience :]
        is_stuck = len(history) > tries and min(late) > GREENS.progress * min(early)
        if is_stuck or not block.lengthen(unsettled):
            return history[-1]


def _fitted_at(
    block: GreensBlock, z: Array, scales: Scales, rate: float, accuracy: float
) -> tuple[SelfEnergy, float]:
    """h + Σ from its values at `z`, and the misfit."""
    tolerance = FIT.fit_share * min(accuracy, FIT.loosest_fit)
    misfit, poles, residues = _samples(block, z, scales, rate).fit(tolerance)
    return SelfEnergy(block.static(), poles, residues), misfit


def _samples(block: GreensBlock, z: Array, scales: Scales, rate: float) -> SampledFunction:
    local = block.local(z)
    weight = _weights(block, z, local, scales, rate)
    return SampledFunction(z, local - block.static(), weight, scales.is_fermi_liquid, scales.blur)


def _weights(block: GreensBlock, z: Array, local: Array, scales: Scales, rate: float) -> Array:
    """What an error of Σ near each point does to G(t), if it lasts as long as G does there."""
    own = np.einsum("zii->zi", local)
    on_axis = own - 1j * z.imag[:, None] * np.gradient(own, axis=0) / np.gradient(z)[:, None]
    widths = np.maximum(-on_axis.imag, 0) - np.einsum("zii->zi", block.bath(z)).imag
    decay = widths.min(axis=1) + rate / FIT.least_decay
    reach = z.imag * (1 + z.imag / decay)
    if scales.has_gap:  # within which G is small, but is all that G(iω_n) sees
        reach = np.maximum(reach, FIT.gap_weight * scales.low * (abs(z.real) < scales.low))
    return np.asarray(abs(block.greens(z, local)).max(axis=(1, 2)) ** 2 * reach)


def realised(bath: Poles, sigma: SelfEnergy) -> ExponentialSum:
    """Dyson's equation as an eigenvalue problem, in which each pole of Σ and of Δ is a level."""
    static, poles, residues = sigma.static, sigma.poles, sigma.residues
    size, one = len(static), np.eye(len(static))
    roots = np.sqrt(la.norm(residues, axis=(1, 2))) + 1e-150
    levels = [np.repeat(poles, size)]
    out = [(residues / roots[:, None, None]).swapaxes(0, 1).reshape(size, size * len(poles))]
    into = [np.kron(roots[:, None], one)]
    levels, out, into = [*levels, bath.levels], [*out, bath.out], [*into, bath.into]
    matrix = np.block(
        [[static, np.hstack(out)], [np.vstack(into), np.diag(np.concatenate(levels))]]
    )
    found, right = la.eig(matrix)
    left = la.solve(right, np.eye(len(matrix), size + len(levels[0])) + 0j)
    rows = left[:, :size], left @ np.vstack([static, into[0]])
    amplitudes = -1j * np.einsum("ak,fkb->kfab", right[:size], np.array(rows))
    return ExponentialSum(
        found.real - 1j * np.maximum(abs(found.imag), 1e-12 * abs(found).max()), amplitudes
    )


def lasting_until(functions: ExponentialSum, model: Model, tol: float) -> float:
    """The time up to which G(t) can be known, which has an end if it has a line that lasts."""
    poles = (functions.poles - model.mu) / model.rate
    # A Kondo peak is as wide as it is far from μ. A bound state is not.
    sharp = -poles.imag < np.minimum(
        GREENS.sharp_width, GREENS.sharp_share * abs(poles.real) + GREENS.sharp_floor
    )
    lasting = float(abs(functions.amplitudes[sharp, 0].sum(axis=0)).max())
    if model.is_discrete:
        return GREENS.horizon / model.rate
    # The phase of a weak line matters only much later.
    return (
        GREENS.horizon / model.rate * max(GREENS.weak_line / lasting, 1)
        if lasting > GREENS.lasting_share * tol
        else math.inf
    )
