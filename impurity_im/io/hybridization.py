"""From a user's table or TRIQS file to a bath."""

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..baths.models import TabulatedBath
from ..core import checks
from ..core.checks import Array
from ..core.errors import InputError
from ..core.storage import PathLike
from .text import read_table
from .triqs import read_real_axis

# The factor that turns the column into J, its name, and the sign that it must have.
CONVENTIONS = {
    "density": (1.0, "J", "J ≥ 0"),
    "minus-im": (1 / np.pi, "−Im Δ", "−Im Δ ≥ 0"),
    "im": (-1 / np.pi, "Im Δ", "Im Δ ≤ 0"),
    "re-im": (-1 / np.pi, "Im Δ", "Im Δ ≤ 0"),
}
NOISE = 0.02  # the most negative J that is clipped, as a share of the largest
_UNDECAYED = 0.01


def read_hybridization(
    path: PathLike,
    *,
    convention: str | None = None,
    beta: float,
    mu: float = 0.0,
    group: str | None = None,
    block: str | None = None,
    column: int | None = None,
) -> TabulatedBath:
    """A bath from a text table or a TRIQS HDF5 file on the real axis. See docs/files.md.

    `convention` says what a table's columns hold: "density", "minus-im", "im" or "re-im".
    `column` picks a flavour, counted from 0: a column after ω, a pair for "re-im", or an index in a
    TRIQS block. `group` and `block` pick the TRIQS function. Equal flavours need no choice.
    """
    beta, mu = checks.zero_to_inf(beta, "beta"), checks.finite(mu, "mu")
    column = checks.optional(checks.whole)(column, "column")
    path = checks.path(path, "path")
    if convention not in (None, *CONVENTIONS):
        raise checks.unknown("convention", convention, CONVENTIONS)
    if not _is_hdf5(path):
        if group is not None or block is not None:
            raise InputError(
                f"{path} is a text table, which has no group or block. Choose a column."
            )
        omega, density = _from_table(path, convention, column)
    elif convention in (None, "re-im"):
        omega, density = _from_triqs(path, group, block, column)
    else:
        raise InputError(
            f"convention = {convention!r}, but {path} is a TRIQS file, which holds Δ itself. "
            "Leave it out."
        )
    return TabulatedBath(omega, density, beta=beta, mu=mu)


def _is_hdf5(path: PathLike) -> bool:
    try:
        with Path(path).open("rb") as file:
            return file.read(4) == b"\x89HDF"
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error


def _from_table(path: PathLike, convention: str | None, column: int | None) -> tuple[Array, Array]:
    table = read_table(path)
    omega, values = table.values[:, 0], table.values[:, 1:]
    paired = convention in (None, "re-im")
    _refuse_matsubara(path, omega, values[:, -1])
    if table.is_complex and not paired:
        raise InputError(
            f"convention = {convention!r}, but {path} holds complex numbers. Leave it out."
        )
    if convention is None and values.shape[1] != 2 and not table.is_complex:
        raise InputError(
            f"{path} has {values.shape[1] + 1} columns, which codes fill in different ways. Pass a "
            'convention: "density" for J = −Im Δ/π, "minus-im" for −Im Δ, "im" for Im Δ, or '
            '"re-im" for pairs.'
        )
    if paired and values.shape[1] % 2:
        raise InputError(
            f'{table.where(0)}: "re-im" needs a pair for each flavour, but there are '
            f"{values.shape[1]} columns after ω."
        )
    steps = np.sign(np.diff(omega))
    if (
        turns := np.flatnonzero(steps * np.sign(np.median(steps) or omega[-1] - omega[0]) < 0)
    ).size:
        row = turns[0] + 1
        raise InputError(
            f"{table.where(row)}: ω = {omega[row]:.6g} follows {omega[row - 1]:.6g}, but the mesh "
            "must run one way. If the file holds several tables, split it."
        )
    columns = dict(enumerate((values[:, 1::2] if paired else values).T))
    chosen = _choose(path, "column", column, columns)
    return _cleaned(omega, chosen, convention or "re-im", table.where)


def _refuse_matsubara(path: PathLike, omega: Array, last: Array) -> None:
    """Odd multiples of one frequency, with a last column that falls no faster than 1/ω."""
    first = abs(omega).min()
    if len(omega) < 4 or first == 0:
        return
    multiples = omega / first
    odd = np.allclose(multiples, 2 * np.floor(multiples / 2) + 1, rtol=1e-4, atol=1e-3)
    far = abs(omega).argmax()
    middle = np.argsort(abs(omega))[len(omega) // 2]
    slow = abs(last[far] * omega[far]) > 0.8 * abs(last[middle] * omega[middle]) > 0
    if odd and slow and (omega.min() > 0 or np.allclose(last, -last[::-1])):
        raise InputError(
            f"{path} looks like a table on the Matsubara axis, at beta = {np.pi / first:.6g}, but "
            "Δ is needed on the real axis. From eDMFT, take Delta.imp or Ac.inp in place of "
            "Delta.inp."
        )


def _from_triqs(
    path: PathLike, group: str | None, block: str | None, column: int | None
) -> tuple[Array, Array]:
    group, blocks = read_real_axis(path, group)
    values = _choose(path, "block", block, {name: values for name, (_, values) in blocks.items()})
    block = block or next(iter(blocks))
    omega, name = blocks[block][0], f"{path}: {group}/{block}"
    diagonal = diagonal_of(checks.numeric_array(values, name), omega, name)
    chosen = _choose(name, "column", column, dict(enumerate(diagonal.T)))
    return _cleaned(omega, chosen.imag, "re-im", lambda row: f"{name}, point {row}")


def _choose(source: PathLike, kind: str, choice: Any, options: Mapping[Any, Array]) -> Array:
    first = next(iter(options.values()))
    if choice is None:
        size = 1e-8 * abs(first[np.isfinite(first)]).max(initial=0)
        if all(
            x.shape == first.shape and np.allclose(x, first, rtol=0, atol=size, equal_nan=True)
            for x in options.values()
        ):
            return first
        raise InputError(
            f"{source} holds flavours that differ. Choose a {kind} from: "
            f"{', '.join(map(str, options))}."
        )
    if choice not in options:
        raise InputError(f"{source}: {checks.unknown(kind, choice, map(str, options))}")
    return options[choice]


def diagonal_of(delta: Array, omega: Array, name: str) -> Array:
    """The diagonal of Δ (points, size, size). An off-diagonal one is refused."""
    diagonal = np.einsum("wii->wi", delta)
    rest = abs(delta * (1 - np.eye(delta.shape[1])))
    if rest.max() > 1e-8 * abs(diagonal).max():
        point, i, j = np.unravel_index(rest.argmax(), rest.shape)
        raise InputError(
            f"{name} has the off-diagonal element [{i}, {j}] = {delta[point, i, j]:.3g} at ω = "
            f"{omega[point]:.6g}, but each flavour must have a bath of its own. Rotate to a basis "
            "in which Δ is diagonal; hopping within the impurity is allowed."
        )
    return diagonal


def _cleaned(
    omega: Array, column: Array, convention: str, where: Callable[[int], str]
) -> tuple[Array, Array]:
    other = "minus-im" if "Im Δ ≤" in CONVENTIONS[convention][2] else "im"
    hint = f' If this column is {CONVENTIONS[other][1]}, pass convention="{other}".'
    density = physical_density(
        omega, column, convention, where, hint if convention != "re-im" else ""
    )
    for end in (0, len(omega) - 1):
        if density[end] > _UNDECAYED * density.max():
            warnings.warn(
                f"{where(end)}: J has not decayed at the window's end, ω = {omega[end]:.6g}, "
                f"where it is {density[end] / density.max():.0%} of its peak. It is taken as 0 "
                "beyond.",
                stacklevel=4,
            )
            break
    new = np.r_[True, (np.diff(omega) != 0) | (np.diff(density) != 0)]
    return omega[new], density[new]


def physical_density(
    omega: Array, column: Array, convention: str, where: Callable[[int], str], hint: str = ""
) -> Array:
    """J from a column. Small negative noise is clipped, and a wrong sign is refused."""
    factor, name, rule = CONVENTIONS[convention]
    density = factor * column
    lowest, peak = int(density.argmin()), abs(density).max()
    if density[lowest] < -NOISE * peak:
        raise InputError(
            f"{where(lowest)}: {name} = {column[lowest]:+.3g} at ω = {omega[lowest]:.6g}, "
            f"but a retarded Δ has {rule}.{hint}"
        )
    if density[lowest] < -1e-12 * peak:
        warnings.warn(
            f"{where(lowest)}: J is slightly negative, down to {density[lowest]:.2g}. "
            f"That noise is clipped to 0 at {(density < 0).sum()} points.",
            stacklevel=5,
        )
    return np.maximum(density, 0.0)
