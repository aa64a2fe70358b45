"""TRIQS's HDF5 layout of Green's functions, old and new."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ..baths.models import MAX_TABLE_POINTS
from ..core import checks
from ..core.checks import Array
from ..core.errors import InputError
from ..core.storage import PathLike, atomic, open_hdf5

_FUNCTIONS = ("Gf", "GfReFreq", "GfImFreq", "GfImTime")
_REAL_MESHES = ("MeshReFreq", "MeshReFreqPts", "PointMesh")
_MAX_ENTRIES = 50_000_000


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _type(node: Any) -> str:
    return _text(node.attrs.get("Format", node.attrs.get("TRIQS_HDF5_data_scheme", "")))


def _blocks(node: Any) -> dict[str, Any]:
    if _type(node) != "BlockGf":
        return {node.name.rsplit("/", 1)[-1]: node}
    names = node["block_names"]
    listed = (
        names[()] if hasattr(names, "dtype") else [names[str(k)][()] for k in range(len(names))]
    )
    return {name: node[name] for name in map(_text, listed)}


def _functions(group: Any, depth: int = 0) -> dict[str, Any]:
    """Every Green's function below `group`, by its path."""
    found = {}
    for node in group.values():
        if node is None or hasattr(node, "dtype"):
            continue
        if _type(node) in ("BlockGf", *_FUNCTIONS):
            found[node.name.strip("/")] = node
        elif depth < 6:
            found |= _functions(node, depth + 1)
    return found


def _mesh_type(node: Any) -> str:
    return _type(next(iter(_blocks(node).values()))["mesh"])


def read_real_axis(path: PathLike, group: str | None) -> tuple[str, dict[str, tuple[Array, Array]]]:
    """The group's name, and each block's mesh and values, of shape (points, size, size)."""
    with open_hdf5(path) as file:
        functions = _functions(file)
        if group is None:
            group = _default_group(path, functions)
        elif group not in file or _type(file[group]) not in ("BlockGf", *_FUNCTIONS):
            raise InputError(f"{path}: {checks.unknown('group', group, functions)}")
        if (mesh := _mesh_type(file[group])) not in _REAL_MESHES:
            axis = "the Matsubara axis" if mesh == "MeshImFreq" else f"a {mesh}"
            raise InputError(f"{path}: {group} is on {axis}, but Δ is needed on the real axis.")
        return group, {name: _read(path, node) for name, node in _blocks(file[group]).items()}


def _default_group(path: PathLike, functions: Mapping[str, Any]) -> str:
    real = [name for name, node in functions.items() if _mesh_type(node) in _REAL_MESHES]
    named = [name for name in real if name.rsplit("/", 1)[-1] in ("Delta", "Delta_w")]
    choices = [name for name in named if "/" not in name] or named or real
    if len(choices) == 1:
        return choices[0]
    if choices:
        raise InputError(
            f"{path} holds several functions on a real mesh. Choose a group from: "
            f"{', '.join(choices)}."
        )
    if functions:
        raise InputError(
            f"{path} holds {', '.join(functions)} on the Matsubara axis or in imaginary time only, "
            "but Δ is needed on the real axis."
        )
    raise InputError(f"{path} holds no TRIQS Green's function.")


def _read(path: PathLike, node: Any) -> tuple[Array, Array]:
    mesh, data = node["mesh"], node["data"]
    points = len(mesh["points"]) if "points" in mesh else int(mesh["size"][()])
    if max(points, len(data)) > MAX_TABLE_POINTS or data.size > _MAX_ENTRIES:
        raise InputError(
            f"{path}: {node.name} has shape {data.shape}, but the limit is {MAX_TABLE_POINTS} "
            f"points and {_MAX_ENTRIES} numbers."
        )
    omega = (
        mesh["points"][()]
        if "points" in mesh
        else np.linspace(mesh["min"][()], mesh["max"][()], points)
    )
    values = data[()]
    if "__complex__" in data.attrs:
        values = values[..., 0] + 1j * values[..., 1]
    values = values.reshape(-1, 1, 1) if values.ndim == 1 else values
    if (
        values.ndim != 3
        or values.shape[1] != values.shape[2]
        or len(values) != points
        or points < 2
    ):
        raise InputError(
            f"{path}: {node.name} has data of shape {data.shape} on a mesh of {points} points."
        )
    return checks.real_vector(omega, f"{path}: the mesh of {node.name}"), values


@attrs.frozen(eq=False)
class BlockFunction:
    """Blocks of shape (points, size, size), on a real mesh, or from ω₀ on at `beta`."""

    blocks: Mapping[str, Array]
    omega: Array | None = None
    beta: float | None = None


def write_functions(path: PathLike, functions: Mapping[str, BlockFunction]) -> None:
    import h5py

    with atomic(path) as temporary, h5py.File(temporary, "w") as file:
        for name, function in functions.items():
            group = _typed(file, name, "BlockGf")
            names = _typed(group, "block_names", "List")
            for k, (block, values) in enumerate(function.blocks.items()):
                names[str(k)] = block
                _write(_typed(group, block, "Gf"), function, values)


def _typed(parent: Any, name: str, kind: str, **members: Any) -> Any:
    group = parent.create_group(name)
    group.attrs["Format"] = kind
    group.update(members)
    return group


def _write(group: Any, function: BlockFunction, values: Array) -> None:
    omega = function.omega
    if omega is None:
        values = np.concatenate([values[::-1].conj().swapaxes(1, 2), values])
        domain = {"beta": function.beta, "statistic": "F"}
        mesh = _typed(
            group, "mesh", "MeshImFreq", size=len(values), positive_freq_only=np.int32(0), **domain
        )
        mesh.create_group("domain").update(domain)
    else:
        order = np.argsort(omega, kind="stable")
        omega, values = omega[order], values[order]
        if np.allclose(
            omega, np.linspace(omega[0], omega[-1], len(omega)), rtol=0, atol=1e-12 * np.ptp(omega)
        ):
            _typed(group, "mesh", "MeshReFreq", min=omega[0], max=omega[-1], size=len(omega))
        else:
            _typed(group, "mesh", "MeshReFreqPts", points=omega)
    group["data"] = np.stack([values.real, values.imag], axis=-1)
    group["data"].attrs["__complex__"] = "1"
