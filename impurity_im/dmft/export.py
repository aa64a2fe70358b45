"""Results as TRIQS files."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import checks
from ..core.checks import Array
from ..core.errors import InputError
from ..core.storage import PathLike
from ..io.triqs_output import BlockFunction, write_functions
from ..measure.greens import GreensFunction
from .facade import DMFTResult
from .inputs import checked_mesh
from .result import Loop

_REAL_POINTS, _MATSUBARA_POINTS = 4001, 1025  # unless the user gives a mesh; the second is TRIQS's


def write_triqs(
    path: PathLike, result: Any, omega: ArrayLike | None = None, *, group: str | None = None
) -> None:
    """Write G_w and Sigma_w, and in equilibrium G_iw and Sigma_iw, as TRIQS BlockGf groups.

    `result` comes from `DMFTSolver.solve`, or from `greens_function` or `dmft.run`. The last two
    get the blocks up and down, or one block if flavours mix spins, and a Green's function needs the
    mesh `omega`. A loop also gives Delta_w, Delta_iw, mu, Z and its energies. An archive that
    exists keeps all that other programs wrote in it. With a `group`, such as "results/iteration_3",
    they go there, and all else in the archive is kept.
    """
    write_functions(path, *triqs_functions(result, omega), group)


def triqs_functions(
    result: Any, omega: ArrayLike | None
) -> tuple[dict[str, BlockFunction], dict[str, Any]]:
    """The functions, and the numbers."""
    greens = getattr(result, "greens_function", result)
    if not isinstance(greens, GreensFunction):
        raise InputError(
            f"result is {checks.kind_of(result)}, but only Green's functions can be written for "
            "TRIQS."
        )
    if greens.has_matsubara and (doubt := greens.doubt):
        warnings.warn(f"G_iw and Sigma_iw are written, but: {doubt}", stacklevel=3)
    functions = {}
    if isinstance(result, DMFTResult) and omega is None:
        for name in ("G", "Sigma"):
            functions[f"{name}_w"] = BlockFunction(getattr(result, f"{name}_w"), omega=result.omega)
            if blocks := getattr(result, f"{name}_iw"):
                functions[f"{name}_iw"] = BlockFunction(dict(blocks.items()), beta=greens.beta)
        return functions, {}
    sources, numbers = {"G": greens.retarded, "Sigma": greens.self_energy}, {}
    if isinstance(result, Loop):
        sources["Delta"], numbers = result.hybridization, _numbers(result)
        omega = (
            np.linspace(result.omega[0], result.omega[-1], _REAL_POINTS) if omega is None else omega
        )
    if omega is None:
        raise InputError("omega is missing: give the real frequencies at which to write G and Σ.")
    mesh = checked_mesh(omega, "omega")
    for name, source in sources.items():
        functions[f"{name}_w"] = BlockFunction(_by_spin(greens, source(mesh)), omega=mesh)
        if greens.has_matsubara:
            values = source(greens.mu + 1j * greens.matsubara_frequencies(_MATSUBARA_POINTS))
            functions[f"{name}_iw"] = BlockFunction(_by_spin(greens, values), beta=greens.beta)
    return functions, numbers


def _numbers(loop: Loop) -> dict[str, Any]:
    found: dict[str, Any] = {"mu": loop.mu, "kinetic_energy": loop.kinetic_energy}
    if np.isfinite(loop.greens_function.mu):  # a steady state has no Fermi level
        found["Z"] = loop.quasiparticle_weight
    return found | ({} if loop.interaction is None else {"interaction_energy": loop.interaction})


def _by_spin(greens: GreensFunction, values: Array) -> dict[str, Array]:
    if values.shape[1] % 2 or np.any(greens.functions.amplitudes[..., ::2, 1::2]):
        return {"all": values}
    return {"up": values[:, ::2, ::2], "down": values[:, 1::2, 1::2]}
