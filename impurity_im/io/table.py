"""The one reader of tables: a mesh, and columns of values on it."""

import re
import warnings

import attrs
import numpy as np

from ..core import limits
from ..core.checks import Array
from ..core.errors import InputError
from ..core.storage import PathLike
from . import arrays, text
from .files import decoded, read_bytes

_INDEX_NAME = re.compile(r"(|i|n|k|id|idx|index|no\.?|nr\.?|row|point|unnamed: ?0)", re.I)


@attrs.frozen(eq=False)
class Table:
    """The file's columns from `first` on, of which that one is the mesh."""

    path: PathLike
    cells: text.Cells
    first: int = 0

    @property
    def is_complex(self) -> bool:
        return self.cells.values.dtype.kind == "c"

    @property
    def mesh(self) -> Array:
        return self.cells.values[:, self.first].real

    @property
    def columns(self) -> Array:
        """After the mesh, of shape (columns, points). A complex entry gives two."""
        rest = np.ascontiguousarray(self.cells.values[:, self.first + 1 :])
        return (rest.astype(complex).view(float) if self.is_complex else rest.astype(float)).T

    def where(self, row: int) -> str:
        lines = self.cells.lines
        return f"{self.path}, " + (f"row {row}" if lines is None else f"line {lines[row]}")

    def require_finite(self, column: int) -> None:
        """Only what is used has to be. The mesh is column −1."""
        values = self.mesh if column < 0 else self.columns[column]
        if (rows := np.flatnonzero(~(abs(values) <= limits.MAGNITUDE))).size:
            k = self.first + 1 + (column // 2 if self.is_complex else column)
            field = self.cells.flaws.get(k, f"{values[rows[0]]:g}")
            raise text.not_a_number(self.where(rows[0]), k, field)


def read_cells(path: PathLike, group: str | None = None) -> text.Cells:
    if arrays.is_numpy(data := read_bytes(path)):
        return arrays.cells_of(path, data, group)
    if group is not None:
        raise InputError(f"{path} is a text table, which has no group or block. Choose a column.")
    return text.cells_of(path, decoded(path, data))


def read_table(path: PathLike, group: str | None = None) -> Table:
    table = Table(path, cells := _mesh_first(read_cells(path, group)))
    limits.require(len(cells.values), limits.POINTS, f"{path} has {{}} rows", "Thin it out.")
    if len(cells.values) < 2 or cells.values.shape[1] < 2:
        raise InputError(
            f"{path} holds {len(cells.values)} rows of two or more numbers, but a table needs at "
            "least 2. A row holds numbers only."
        )
    table.require_finite(-1)
    table = _without_index(table)
    table.require_finite(-1)
    if (rows := np.flatnonzero((mesh := cells.values[:, table.first]).imag)).size:
        raise InputError(
            f"{table.where(rows[0])}: ω = {mesh[rows[0]]} is complex, but the table must be on the "
            "real axis, and not on the Matsubara axis."
        )
    _check_mesh(table)
    return table


def _mesh_first(cells: text.Cells) -> text.Cells:
    """A header may show that the columns stand in another order."""
    names = cells.header[: cells.values.shape[1]]
    meshes = [k for k, name in enumerate(names) if arrays.MESH_NAME.match(name)]
    if len(names) < cells.values.shape[1] or len(meshes) != 1 or len(cells.values) < 2:
        return cells
    order = [*meshes, *(k for k in range(len(names)) if k not in meshes)]
    if [names[k].lower()[:2] for k in order[1:]] == ["im", "re"]:
        order[1:] = order[:0:-1]
    with np.errstate(invalid="ignore"):
        if _INDEX_NAME.fullmatch(names[0]) or not _runs_one_way(cells.values[:, order[0]].real):
            return cells
        if meshes[0] and _runs_one_way(cells.values[:, 0].real):
            return cells
    flaws = {order.index(k): field for k, field in cells.flaws.items()}
    return text.Cells(cells.values[:, order], cells.lines, [names[k] for k in order], flaws)


def _runs_one_way(values: Array) -> bool:
    steps = np.diff(values)
    return bool(2 * np.count_nonzero(steps) > len(steps) and not steps.min() < 0 < steps.max())


def _without_index(table: Table) -> Table:
    """Pandas, R and spreadsheets number the rows in a column of their own."""
    values, header, mesh = table.cells.values, table.cells.header, table.mesh
    if (mesh % 1).any() or mesh.min() < 0 or (header and arrays.MESH_NAME.match(header[0])):
        width = values.shape[1]
        if not (len(header) == width - 1 > 1 and mesh[0] == 1 and (np.diff(mesh) == 1).all()):
            return table
    is_named = bool(header) and (
        bool(_INDEX_NAME.fullmatch(header[0])) or len(header) == values.shape[1] - 1
    )
    counts = len(mesh) > 3 and (abs(np.diff(mesh)) == 1).all()
    has_rest = values.shape[1] > 2
    with np.errstate(invalid="ignore"):
        has_mesh = has_rest and _runs_one_way(values[:, 1].real)
    counted = f"{table.path}: the first column counts {mesh[0]:g}, {mesh[1]:g}, …"
    if (is_named and has_rest and (has_mesh or not header[0])) or (counts and has_mesh):
        if not is_named:
            warnings.warn(
                f"{counted}, so the second is taken as ω. If the first is ω, head it 'omega'.",
                stacklevel=4,
            )
        return attrs.evolve(table, first=1)
    if counts and mesh.min() <= 1:
        warnings.warn(f"{counted} as row numbers do, but it is taken as ω.", stacklevel=4)
    return table


def _check_mesh(table: Table) -> None:
    mesh = table.mesh
    steps = np.diff(mesh)
    way = np.sign(np.median(np.sign(steps)) or mesh[-1] - mesh[0] or 1)
    if (turns := np.flatnonzero(steps * way < 0)).size:
        row = turns[0] + 1
        raise InputError(
            f"{table.where(row)}: ω = {mesh[row]:.6g} follows {mesh[row - 1]:.6g}, but the mesh "
            "must run one way. If the file holds several tables, split it."
        )
    if mesh[0] == mesh[-1]:
        raise InputError(f"{table.path} has ω = {mesh[0]:.6g} in every row.")
    for end in (0, -1):
        is_far = len(mesh) > 4 and abs(steps[end]) > 0.75 * np.ptp(mesh)
        if is_far and table.columns[:, end].all():
            warnings.warn(
                f"{table.where(end)}: ω = {mesh[end]:.6g} lies far from the rest of the mesh, but "
                "is taken as a point of it. If this line is no row, put # before it.",
                stacklevel=4,
            )
