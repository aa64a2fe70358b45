"""Results as TRIQS files."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import checks
from ..core.checks import Array
from ..core.errors import InputError
from ..core.storage import PathLike
from ..io.triqs import BlockFunction, write_functions
from ..measure.greens import GreensFunction
from .facade import DMFTResult
from .inputs import checked_mesh


def write_triqs(path: PathLike, result: Any, omega: ArrayLike | None = None) -> None:
    """Write G_w and Sigma_w, and in equilibrium G_iw and Sigma_iw, as TRIQS BlockGf groups.

    `result` comes from `DMFTSolver.solve`, or from `greens_function` or `dmft.run`. The last two
    need the mesh `omega`, and get the blocks up and down, or one block if flavours mix spins.
    """
    write_functions(path, triqs_functions(result, omega))


def triqs_functions(result: Any, omega: ArrayLike | None) -> dict[str, BlockFunction]:
    greens = getattr(result, "greens_function", result)
    if not isinstance(greens, GreensFunction):
        raise InputError(
            f"result is {checks.kind_of(result)}, but only Green's functions can be written for "
            "TRIQS."
        )
    if isinstance(result, DMFTResult) and omega is None:
        mesh = result.omega
        real = [result.G_w, result.Sigma_w]
        imaginary = [x and dict(x.items()) for x in (result.G_iw, result.Sigma_iw)]
    elif omega is None:
        raise InputError("omega is missing: give the real frequencies at which to write G and Σ.")
    else:
        mesh = checked_mesh(omega, "omega")
        real = [_by_spin(greens, f(mesh)) for f in (greens.retarded, greens.self_energy)]
        imaginary = [None, None]
        if greens.has_matsubara:
            z = greens.mu + 1j * greens.matsubara_frequencies(1025)
            imaginary = [_by_spin(greens, f(z)) for f in (greens.retarded, greens.self_energy)]
    functions = {}
    if greens.has_matsubara and (doubt := greens.doubt):
        warnings.warn(f"G_iw and Sigma_iw are written, but: {doubt}", stacklevel=3)
    for name, on_real, on_imaginary in zip(("G", "Sigma"), real, imaginary, strict=True):
        functions[f"{name}_w"] = BlockFunction(on_real, omega=mesh)
        if on_imaginary is not None:
            functions[f"{name}_iw"] = BlockFunction(on_imaginary, beta=greens.beta)
    return functions


def _by_spin(greens: GreensFunction, values: Array) -> dict[str, Array]:
    if values.shape[1] % 2 or np.any(greens.functions.amplitudes[..., ::2, 1::2]):
        return {"all": values}
    return {"up": values[:, ::2, ::2], "down": values[:, 1::2, 1::2]}
