"""Three shortcuts for insulators, which the plain iteration approaches only slowly.

None of them picks the phase. The distance from the fixed point is measured without them, a gap is
only cleared where the lattice has no band, and a peak that was taken out gets a second trial.

See docs/dmft.md.
"""

import math

import attrs
import numpy as np

from ..channels.operators import n
from ..core.checks import Array
from ..lattices.bands import BetheLattice
from ..numerics.hilbert import hilbert
from ..numerics.sampling import cell_widths, interpolated
from .embedding import Embedding
from .parameters import MESH, SHORTCUT
from .point import Point

HARD_GAP, DYING_PEAK, MOTT_EDGES = "hard gap", "dying peak", "Mott edges"
SHORTCUTS = frozenset({HARD_GAP, DYING_PEAK, MOTT_EDGES})


@attrs.frozen(eq=False)
class Shortened:
    """The next `point`, and the shortcuts that `acted`.

    `peaks` has the rows of J that were taken out, and `ratios` what the plain iteration had made of
    their weight. `faded` is the share of any peak that has fallen below the resolution.
    """

    point: Point
    acted: list[str] = attrs.field(factory=list)
    peaks: Array | None = None
    ratios: Array | None = None
    faded: float = 0.0


def shortened(
    point: Point,
    image: Point,
    embedding: Embedding,
    shift: float,
    occupations: Array,
    allowed: frozenset[str],
) -> Shortened:
    """The `image` of `point`, after the `allowed` shortcuts. `shift` is the lattice's own of μ."""
    entries, acted, peaks, ratios = embedding.cell.entries, [], None, None
    if allowed - {HARD_GAP}:
        image = image.on(np.union1d(point.omega, image.omega))
    omega, old, new = image.omega, point.on(image.omega).hybridization, image.hybridization

    def take(name: str, rows: Array) -> Array:
        if not np.array_equal(rows, new) and name not in acted:
            acted.append(name)
        return rows

    if DYING_PEAK in allowed and embedding.beta * embedding.cell.half_bandwidth > SHORTCUT.colder:
        ratios, dying = _dying_peaks(omega, old, new, entries.variances)
        if (dying := dying * _is_undoped(occupations)[:, None]).any():
            peaks, new = old * dying, take(DYING_PEAK, new * ~dying)
    cleared = _without_band(embedding, new, omega, shift) & (HARD_GAP in allowed)
    if peaks is not None:
        cleared |= peaks.any(axis=1)
    new = take(HARD_GAP, _with_hard_gap(omega, new, embedding, cleared))
    share = (
        SHORTCUT.slope_share
        if _is_whole(occupations)
        else SHORTCUT.paired_share * _is_paired(embedding)
    )
    if MOTT_EDGES in allowed and share and len(omega) <= SHORTCUT.most_points:
        hopping, middle = np.sqrt(entries.variances), np.searchsorted(omega, 0.0)
        if all((np.pi * x[:, middle] < SHORTCUT.gapped * hopping).all() for x in (old, new)):
            moved = entries.allowed(_past_mott_edges(omega, old, new, embedding, shift, share))
            if (np.pi * moved[:, middle] < SHORTCUT.gapped * hopping).all():
                new = take(MOTT_EDGES, _with_hard_gap(omega, moved, embedding, cleared))
    return Shortened(
        attrs.evolve(image, hybridization=entries.allowed(new)) if acted else image,
        acted,
        peaks,
        ratios,
    )


def _is_whole(occupations: Array) -> bool:
    return bool(abs(occupations.sum() - round(occupations.sum())) < SHORTCUT.commensurate)


def _is_paired(embedding: Embedding) -> bool:
    """Whether one orbital binds its electrons in pairs, which open a gap at any filling."""
    state = embedding.greens[0].steady_state
    return len(state.occupations) == 2 and state.expect(n(0) * n(1)) > state.occupations.prod()


def _is_undoped(occupations: Array) -> Array:
    """For each flavour."""
    return np.asarray(_is_whole(occupations) | (abs(2 * occupations - 1) < SHORTCUT.commensurate))


def without_faded_peaks(
    point: Point, image: Point, embedding: Embedding, occupations: Array, tol: float
) -> tuple[Point, float]:
    """The `image` without any dying peak whose share of Δ(t = 0) is below `tol`, and that share.

    This is the loop's resolution, and no shortcut. Such a peak would ask for an ever lower Kondo
    scale, where a solve to `tol` no longer tells its weight.
    """
    entries, mesh = embedding.cell.entries, np.union1d(point.omega, image.omega)
    if embedding.beta * embedding.cell.half_bandwidth <= SHORTCUT.colder:
        return image, 0.0
    old, new = (x.on(mesh).hybridization for x in (point, image))
    dying = _dying_peaks(mesh, old, new, entries.variances)[1] * _is_undoped(occupations)[:, None]
    shares = (new * dying) @ cell_widths(mesh) / entries.variances
    if not (faded := dying.any(axis=1) & (shares < tol)).any():
        return image, 0.0
    rows = _with_hard_gap(mesh, new * ~(dying & faded[:, None]), embedding, faded)
    return attrs.evolve(image, omega=mesh, hybridization=entries.allowed(rows)), float(
        shares[faded].max()
    )


def _without_band(embedding: Embedding, rows: Array, omega: Array, shift: float) -> Array:
    """For each flavour, whether its J at the Fermi level is weak, and due to Im Σ alone."""
    hopping = np.sqrt(embedding.cell.entries.variances)
    gaps = np.array(
        [
            abs(omega[_filled(x, t, embedding)]).min(initial=omega[-1])
            for x, t in zip(rows, hopping, strict=False)
        ]
    )
    is_cold = (
        embedding.beta * hopping.max() >= SHORTCUT.cold
        or gaps.min() * embedding.beta >= SHORTCUT.wide_gap
    )
    if not is_cold or not gaps.any():
        return np.zeros(len(gaps), bool)
    return np.asarray((gaps > 0) & ~embedding.has_band(shift))


def _filled(row: Array, hopping: float, embedding: Embedding) -> Array:
    """The points at which J is more than noise."""
    return np.flatnonzero(np.pi * row > max(embedding.tol, SHORTCUT.gap_noise) * hopping)


def _with_hard_gap(omega: Array, rows: Array, embedding: Embedding, cleared: Array) -> Array:
    """In the cold, noise at the Fermi level would make a metal with a tiny Kondo scale."""
    rows, middle = rows.copy(), np.searchsorted(omega, 0.0)
    for a in np.flatnonzero(cleared):
        states = _filled(rows[a], math.sqrt(embedding.cell.entries.variances[a]), embedding)
        low = states[states <= middle].max(initial=-1)
        rows[a, low + 1 : states[states >= middle].min(initial=len(omega))] = 0
    return rows


def _past_mott_edges(
    omega: Array, old: Array, new: Array, embedding: Embedding, shift: float, share: float
) -> Array:
    cell, new = embedding.cell, new.copy()
    z = np.r_[
        omega + 1j * MESH.lift * cell.half_bandwidth,
        1j * SHORTCUT.far_height * embedding.end,
    ]
    zeta = np.einsum("wii->iw", embedding.zeta(z))
    for a in np.unique(cell.entries.representatives):
        local, variance = z - zeta[a], float(cell.entries.variances[a])
        if (weight := -local[-1].imag * z[-1].imag) > variance > 0:
            sigma = local[:-1] - local[-1].real
            new[a] = _with_response(
                omega, old[a], new[a], zeta[a, :-1] + shift, sigma, weight, variance, share
            )
    return new


def _with_response(
    omega: Array,
    old: Array,
    new: Array,
    zeta: Array,
    sigma: Array,
    weight: float,
    variance: float,
    share: float,
) -> Array:
    """One flavour's next J in a Mott insulator, where the lattice has made `new` of `old`.

    At fixed Σ the bands' edges only creep, and trail ripples. But there 1/Σ follows Δ at the same
    frequency, and Im 1/Σ over Im Δ tells by how much. So that response is iterated to the end here,
    on a semicircular band. It vanishes at the fixed point, which therefore stays the same. `sigma`
    is Σ less its constant, and `weight` is its integral. This `share` of the response is taken.
    """
    half_bandwidth = 2 * math.sqrt(variance)
    band, inverse = BetheLattice(half_bandwidth), 1 / sigma
    widths, distance = cell_widths(omega), abs(omega[:, None] - omega) / half_bandwidth
    near = widths * np.exp(-distance / SHORTCUT.slope_range)
    slope = (near @ (inverse.imag * old)) / (np.pi * near @ old**2 + 1e-200)
    # Too large a slope would close the gap. A lone moment has 3, and more only at a narrow gap.
    is_close = widths @ abs(new - old) < SHORTCUT.close * variance
    slope = np.clip(
        share * slope,
        0,
        (SHORTCUT.narrow_gap if is_close else SHORTCUT.lone_moment) / weight,
    )
    lift = 1j * MESH.lift * half_bandwidth
    step = hilbert(omega, new - old, omega + lift).real - 1j * np.pi * (new - old)
    fixed = step - variance * band.local_greens(zeta + lift)
    change = step - 1j * SHORTCUT.push * half_bandwidth  # so that it can leave the real axis
    for _ in range(SHORTCUT.response_rounds):
        moved = inverse - slope * change
        moved = moved.real + 1j * np.maximum(moved.imag, 0)
        found = fixed + variance * band.local_greens(zeta + sigma - 1 / moved + lift)
        change = (change + found.real + 1j * np.minimum(found.imag, np.pi * old)) / 2
    # The solver does not resolve the finest ripples, so Σ does not follow those.
    blur = np.exp(
        -(
            (
                distance
                / (SHORTCUT.ripple * (1 + SHORTCUT.ripple_growth * abs(omega) / half_bandwidth))
            )
            ** 2
        )
    )
    return np.asarray(new + blur @ (widths * (old - change.imag / np.pi - new) / (widths @ blur)))


def _peak_window(omega: Array, row: Array, variance: float) -> Array:
    """The points between the two minima of J around a lone peak at the Fermi level, or none."""
    near, middle = SHORTCUT.peak_range * math.sqrt(variance), np.searchsorted(omega, 0.0)
    window, (first, last) = np.zeros(len(omega), bool), np.searchsorted(omega, [-near, near])
    if first < middle < last:
        low, high = first + row[first:middle].argmin(), last - 1 - row[middle:last][::-1].argmin()
        window[low:high] = max(row[low], row[high]) < SHORTCUT.lone_peak * row[middle]
    return window


def _weight_ratios(omega: Array, old: Array, new: Array, windows: Array) -> tuple[Array, Array]:
    """Each row's new weight within its window, and that over the old one."""
    before, after = (x * windows @ cell_widths(omega) for x in (old, new))
    return after, np.divide(after, before, out=np.ones(len(old)), where=before > 0)


def _dying_peaks(omega: Array, old: Array, new: Array, variances: Array) -> tuple[Array, Array]:
    """The factor on each quasiparticle peak's weight, and where a peak that seems to die lies.

    In the cold such a peak only narrows, with ever slower solves. On the half-filled Bethe lattice,
    a light one of weight w changes by the factor (U_c / U)² (1 − 3w) in each iteration. So one that
    shrinks by clearly more than the second factor has no end but 0.
    """
    windows = np.array([_peak_window(omega, *x) for x in zip(new, variances, strict=True)])
    weights, ratios = _weight_ratios(omega, old, new, windows)
    is_light = weights < SHORTCUT.light_peak * variances
    dies = is_light & (
        ratios * variances
        < SHORTCUT.shrinking
        * (variances - SHORTCUT.weight_law * weights / ratios.clip(SHORTCUT.least_ratio))
    )
    return ratios, windows & dies[:, None]


def with_half_peaks(point: Point, omega: Array, peaks: Array) -> Point:
    """With the `peaks` that were taken out, which are on `omega`, at half their width."""
    point = point.on(np.union1d(point.omega, omega[peaks.any(axis=0)] / 2))
    rows = point.hybridization + interpolated(2 * point.omega, omega, peaks.T).T
    return attrs.evolve(point, hybridization=rows)


def peaks_die(trial: Point, image: Point, omega: Array, peaks: Array, ratios: Array) -> bool:
    """Whether the `image` of `with_half_peaks` confirms that the factors at w → 0 are below 1."""
    mesh, removed = np.union1d(trial.omega, image.omega), peaks.any(axis=1)
    windows = interpolated(mesh, omega, peaks.T).T > 0
    halves = _weight_ratios(
        mesh, trial.on(mesh).hybridization, image.on(mesh).hybridization, windows
    )[1]
    return bool((np.maximum(2 * halves - ratios, halves)[removed] < 1).all())
