"""From TRIQS-style blocks to flavours, baths and levels."""

import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from ..baths.base import Bath, filling_of
from ..baths.kernel import fit_kernel
from ..baths.matrices import (
    NOISE,
    ROUNDING,
    as_matrices,
    dagger,
    from_real_parts,
    real_parts,
    strength,
)
from ..baths.models import DiscreteBath, TabulatedBath, discrete_levels
from ..core import checks, limits
from ..core.checks import Array
from ..core.errors import InputError
from ..io.density import warn_if_cut_off
from ..io.hybridization import physical_density, shared_density
from ..io.triqs_objects import as_blocks, mesh_points
from ..measure.keldysh import density_of, within
from ..numerics.hilbert import hilbert
from ..numerics.patterns import blocks_of
from .occupied import occupied_bath
from .parameters import OUTPUT

_CONSTANT = 1e-9  # a real Δ that varies by less than this share is a level
_QUANTILES = np.linspace(0.02, 0.98, 49)  # of J's weight, at which Re Δ is checked


def checked_structure(value: Any, name: str) -> tuple[tuple[str, int], ...]:
    try:
        pairs = [
            (block, size)
            for block, size in (value.items() if isinstance(value, Mapping) else value)
        ]
    except (TypeError, ValueError):
        pairs = []
    names = [block for block, _ in pairs]
    if (
        not names
        or not all(isinstance(x, str) and x and "/" not in x for x in names)
        or len(set(names)) < len(names)
    ):
        raise InputError(
            f"{name} = {value!r}, but it must be distinct names with sizes, such as [('up', 1), "
            "('down', 1)]."
        )
    sizes = [
        checks.count(len(x) if isinstance(x, list) else x, f"The size of block {b!r}")
        for b, x in pairs
    ]
    if sum(sizes) > limits.FLAVOURS:
        raise InputError(f"{name} has {sum(sizes)} flavours, but the limit is {limits.FLAVOURS}.")
    return tuple(zip(names, sizes, strict=True))


def checked_mesh(value: Any, name: str) -> Array:
    omega = checks.real_vector(mesh_points(value), name)
    if len(omega) > limits.POINTS or len(np.unique(omega)) < 2:
        raise InputError(
            f"{name} has {len(omega)} points, but it needs from 2 distinct ones to {limits.POINTS}."
        )
    return omega


def flavours_of_blocks(gf_struct: Sequence[tuple[str, int]]) -> dict[str, list[int]]:
    order = sorted((i, k) for k, (_, size) in enumerate(gf_struct) for i in range(size))
    return {
        block: [order.index((i, k)) for i in range(size)]
        for k, (block, size) in enumerate(gf_struct)
    }


@attrs.frozen(eq=False)
class Hybridization:
    """The baths, and Δ's constant part. A Δ that came on a real mesh is kept as it is solved.

    `delta` has the shape (points, flavours, flavours). So has `filled`, which is J f if f is given.
    """

    delta: Array | None
    shift: Array
    baths: dict[tuple[int, ...], Bath]
    filled: Array | None = None

    def at(self, z: Array) -> Array:
        """Δ on the mesh of the result."""
        if self.delta is not None:
            return self.delta
        found = np.tile(self.shift, (len(z), 1, 1))
        for group, bath in self.baths.items():
            if isinstance(bath, TabulatedBath):
                own = hilbert(bath.omega, as_matrices(bath.density), z)
            else:
                assert isinstance(bath, DiscreteBath)
                energies, weights = discrete_levels(bath)
                own = np.tensordot(1 / (z[:, None] - energies), weights, 1)
            found[:, np.array(group)[:, None], group] += own
        return found

    @classmethod
    def of(
        cls,
        Delta_w: Any,
        occupation: Any,
        index: dict[str, list[int]],
        omega: Array,
        beta: float,
        lesser: Mapping[str, Any] | None = None,
    ) -> "Hybridization":
        is_thermal = occupation is None and lesser is None
        if not isinstance(occupation, Mapping):
            occupation = dict.fromkeys(index, occupation)
        Delta_w = by_block(Delta_w, index, "Delta_w")
        occupation = by_block(occupation, index, "occupation")
        flavours = sum(map(len, index.values()))
        delta = np.zeros((len(omega), flavours, flavours), complex)
        filled, known = 0 * delta, dict[bytes, tuple[Array, Array]]()
        found = cls(delta, 0 * delta[0], {}, None if is_thermal else filled)
        for block, own in index.items():
            name = f"Delta_w[{block!r}]"
            given = block_matrices(Delta_w[block], len(omega), len(own), name)
            where, sizes = functools.partial("{}, point {}".format, name), abs(given).max(axis=0)
            if lesser is not None:
                own_filled = checked_filled(lesser[block], given, omega, f"Delta_lesser[{block!r}]")
                sizes = sizes + abs(own_filled).max(axis=0)
            for places in blocks_of(sizes > ROUNDING * sizes.max()):
                group, part = tuple(own[k] for k in places), given[:, places[:, None], places]
                if len(group) > 1:
                    density = shared_density(omega, part, where)
                else:
                    density = physical_density(omega, part[:, 0, 0].imag, "im", where)
                bath, at = None, np.ix_(group, group)
                if density.any():
                    if not places[0]:
                        warn_if_cut_off(omega, strength(density), where)
                    bath = TabulatedBath(omega, density, occupation[block], beta=beta)
                    if lesser is None:
                        found.baths[group] = bath
                        taken = filling_of(bath, omega)[:, None, None] * as_matrices(density)
                    else:
                        taken = within(own_filled[:, places[:, None], places], as_matrices(density))
                        found.baths[group] = occupied_bath(omega, as_matrices(density), taken)
                    filled[:, at[0], at[1]] = taken
                part = (part + dagger(part)) / 2 - 1j * np.pi * as_matrices(density)
                if (key := part.tobytes()) not in known:
                    known[key] = _constant_part(part, omega, bath)
                found.shift[at], delta[:, at[0], at[1]] = known[key]
        return found


def checked_filled(value: Any, delta: Array, omega: Array, name: str) -> Array:
    """J f from a block's Δ^<, which is refused unless it lies between 0 and the J of `delta`."""
    filled, density = (
        block_matrices(value, len(delta), delta.shape[1], name) / (2j * np.pi),
        density_of(delta),
    )
    even, noise = (filled + dagger(filled)) / 2, NOISE * abs(density).max()
    faults = {
        "is not anti-Hermitian": abs(filled - even).max(axis=(1, 2)),
        "has f below 0": -np.linalg.eigvalsh(even)[:, 0],
        "has f above 1": -np.linalg.eigvalsh(density - even)[:, 0],
    }
    for fault, sizes in faults.items():
        if sizes.max() > noise:
            at = sizes.argmax()
            raise InputError(
                f"{name} {fault} at ω = {omega[at]:.6g}, where its trace is "
                f"{2j * np.pi * np.trace(filled[at]):.4g} and that of J is "
                f"{np.trace(density[at]).real:.4g}. It must be 2πi J f, with f between 0 and 1."
            )
    return np.asarray(even)


def level_matrix(levels: Any, index: dict[str, list[int]], scale: float) -> Array:
    """What is not Hermitian is dropped as rounding, if it is tiny beside them or the `scale`."""
    levels = by_block(levels, index, "levels")
    flavours = sum(map(len, index.values()))
    matrix = np.zeros((flavours, flavours), complex)
    for block, own in index.items():
        matrix[np.ix_(own, own)] = _levels(levels[block], len(own), f"levels[{block!r}]", scale)
    return matrix


def cleaned_levels(levels: Array, least: float) -> Array:
    """Levels within `least` of each other are made equal, and entries below it 0."""
    own = np.diag(levels).real
    real, imaginary = (x * (abs(x) > least) for x in (levels.real, levels.imag))
    levels = real + 1j * imaginary
    for same in blocks_of(abs(own[:, None] - own) <= least):
        levels[same, same] = own[same].mean()
    return np.asarray(levels)


def by_block(values: Any, index: dict[str, list[int]], name: str) -> Mapping[str, Any]:
    if not isinstance(values := as_blocks(values), Mapping):
        raise InputError(
            f"{name} is {checks.kind_of(values)}, but it must be a dict with the keys "
            f"{list(index)}."
        )
    for key in values.keys() - index.keys():
        raise InputError(f"{name}: {checks.unknown('block', key, index)}")
    for key in index.keys() - values.keys():
        raise InputError(f"{name} lacks the block {key!r}.")
    return values


def block_matrices(value: Any, points: int, size: int, name: str) -> Array:
    delta = checks.numeric_array(value, name)
    if delta.shape == (points,) or (delta.shape == () and delta == 0):
        return np.broadcast_to(delta, points)[:, None, None] * np.eye(size)
    if delta.shape != (points, size, size):
        raise InputError(
            f"{name} has shape {delta.shape}, but it must be ({points},) or ({points}, {size}, "
            f"{size})."
        )
    return delta


def _levels(value: Any, size: int, name: str, scale: float) -> Array:
    levels = checks.numeric_array(value, name)
    if levels.shape in ((), (size,)):
        levels = np.diag(np.broadcast_to(levels, size))
    if levels.shape != (size, size) or abs(levels - levels.conj().T).max() > ROUNDING * max(
        abs(levels).max(), scale
    ):
        raise InputError(
            f"{name} = {value}, but it must be a real number, {size} of them, or a Hermitian "
            f"{size} × {size} matrix."
        )
    return (levels + levels.conj().T) / 2


def _constant_part(delta: Array, omega: Array, bath: TabulatedBath | None) -> tuple[Array, Array]:
    """The constant in Re Δ, which acts as a level, and the Δ that is in fact solved.

    The solver sees only Im Δ. So the real part is compared with its Kramers-Kronig transform.
    """
    real = real_parts((delta + dagger(delta)) / 2)
    if bath is None:
        if np.ptp(real, axis=0).max() > _CONSTANT * abs(delta).max():
            raise InputError(
                "A block of Delta_w is real and not constant, but a retarded Δ is complex: it "
                "enters through J = −Im Δ / π. Give isolated poles a width that the mesh resolves."
            )
        return from_real_parts(real.mean(axis=0)), delta
    kernel = fit_kernel(attrs.evolve(bath, beta=0.0, occupation=None), OUTPUT.transform_tolerance)
    implied = kernel.matrix(omega + 0j)
    implied = real_parts((implied + dagger(implied)) / 2)
    # The weights favour the band, and suit any mesh.
    order = np.argsort(omega)
    mass = np.cumsum(-np.einsum("wii->w", delta).imag[order] * np.gradient(omega[order]))
    excess = (real - implied)[order[np.searchsorted(mass, _QUANTILES * mass[-1])]]
    constant = np.median(excess, axis=0)
    scatter = float(np.median(abs(excess - constant), axis=0).max())
    constant *= abs(constant) > max(
        OUTPUT.constant_scatter * scatter, OUTPUT.least_constant * kernel.rate
    )
    if scatter < OUTPUT.most_scatter * kernel.rate:
        return from_real_parts(constant), delta
    if real.any() and not constant.any():
        warnings.warn(
            f"Re Δ differs by about {scatter:.2g} from the Kramers-Kronig transform of Im Δ, "
            "which is used in its place. The mesh may be too short or too coarse.",
            stacklevel=4,
        )
    return from_real_parts(constant), delta + from_real_parts(implied + constant - real)
