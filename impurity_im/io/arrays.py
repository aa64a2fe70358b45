"""Tables that NumPy has saved, as .npy or .npz. Nothing in them is unpickled."""

import io
import math
import re
import tokenize
import zipfile
import zlib
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ..core import checks, limits
from ..core.checks import Array
from ..core.errors import InputError
from ..core.storage import PathLike
from .text import Cells

MESH_NAME = re.compile(r"(omega|om|ω|w|freq[a-z]*|e|eps[a-z]*|energ[a-z]*|mesh)(?![a-z])", re.I)
_DAMAGE = (
    *(ValueError, EOFError, OSError, RuntimeError, SyntaxError, TypeError, OverflowError),
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError),
)


def is_numpy(data: bytes) -> bool:
    return data.startswith((b"\x93NUMPY", b"PK\x03\x04"))


def cells_of(path: PathLike, data: bytes, group: str | None) -> Cells:
    """`group` names one table of an archive that has several."""
    try:
        arrays = _archive(path, data) if data[:2] == b"PK" else {"": _array(path, io.BytesIO(data))}
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path} is cut short, damaged or not numbers: {error}") from error
    if group is not None:
        if group not in arrays:
            raise InputError(f"{path}: {checks.unknown('group', group, arrays)}")
        meshes = {k: x for k, x in arrays.items() if MESH_NAME.match(k) and x.ndim == 1}
        arrays = meshes | {group: arrays[group]}
    if len(arrays) == 1 and (fields := (only := next(iter(arrays.values()))).dtype.names):
        arrays = {name: only[name] for name in fields}
    arrays = {k: x for k, x in arrays.items() if x.size > 1 and x.dtype.kind in "iufc"}
    names = sorted(arrays, key=lambda k: (not MESH_NAME.match(k), k.lower().startswith("im")))
    parts = [np.squeeze(arrays[name]) for name in names]
    if len(parts) == 1 and parts[0].ndim == 2:
        return Cells(_upright(parts[0]))
    if len(parts) > 1 and parts[0].ndim == 1:
        count = len(parts[0])
        parts = [x if len(x) == count else x.T for x in parts]
        parts = [
            x.reshape(count, -1) if x.shape == (count, *x.shape[-1:] * 2) else x for x in parts
        ]
        if all(len(x) == count and x.ndim <= 2 for x in parts):
            return Cells(np.column_stack(parts) * 1.0, header=names)
    shapes = ", ".join(f"{k} {x.shape}".strip() for k, x in arrays.items()) or "no array"
    raise InputError(
        f"{path} holds {shapes}, but a table is one array of columns, or a mesh and arrays as long "
        "as that. If it has several, choose a group."
    )


def _upright(table: Array) -> Array:
    """`np.save(path, [omega, density])` makes each column a row."""
    steps = np.diff(table[0].real)
    is_mesh = (steps >= 0).all() or (steps <= 0).all()
    return (table.T if len(table) < table.shape[1] and is_mesh else table) * 1.0


def _archive(path: PathLike, data: bytes) -> dict[str, Array]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [x for x in archive.infolist() if x.filename.endswith(".npy")]
        if not members:
            raise InputError(f"{path} is a spreadsheet or a zip archive. Save the table as CSV.")
        size = sum(x.file_size for x in members)
        limits.require(size, limits.FILE_BYTES, f"{path} unpacks to {{}} bytes")
        return {x.filename[:-4]: _array(path, io.BytesIO(archive.read(x))) for x in members}


def _array(path: PathLike, file: IO[bytes]) -> Array:
    header = (
        npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
    )
    shape, _, kind = header(file)
    limits.require(math.prod(shape) * kind.itemsize, limits.FILE_BYTES, f"{path} holds {{}} bytes")
    file.seek(0)
    return np.load(file, allow_pickle=False)
