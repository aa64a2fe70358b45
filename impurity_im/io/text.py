"""Numeric tables as people and programs write them."""

import cmath
import codecs
import re
from collections.abc import Iterator
from pathlib import Path

import attrs
import numpy as np

from ..baths.models import MAX_TABLE_POINTS
from ..core.checks import Array
from ..core.errors import InputError
from ..core.storage import PathLike
from ..runtime.memory import readable

MAX_FILE_BYTES = 256_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", '"': " ", "'": " ", "\ufeff": "", "\x1a": "", "\u200b": ""}
)
_COMMENT = re.compile(r"[#!%]")
_FAILED_CELL = re.compile(r"#(DIV/0!|N/A|VALUE!|NUM!|REF!|NAME\?|NULL!)")  # which is no comment
_PAIR = re.compile(r"\(([^(),]*),([^(),]*)\)")  # Fortran's (re, im)
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,?\d+([eEdD][-+]?\d+)?")
_BARE_EXPONENT = re.compile(r"([-+]?\d*\.\d*)([-+]\d{3})")  # Fortran's 1.0-100


@attrs.frozen(eq=False)
class Table:
    """Real `values`, one row for each of the file's `lines`. A complex entry gives two columns."""

    path: PathLike
    values: Array
    lines: Array
    is_complex: bool

    def where(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"


def read_text(path: PathLike, limit: int = MAX_FILE_BYTES) -> str:
    """A file's text with plain newlines, in whichever encoding it marks."""
    try:
        if (size := Path(path).stat().st_size) > limit:
            raise InputError(f"{path} is {readable(size)}, but the limit is {readable(limit)}.")
        with Path(path).open("rb") as file:
            data = file.read(limit)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:200].count(0) > len(data[:200]) // 4:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("latin-1")  # numbers read alike in every legacy code page
    if "\0" in text:
        raise InputError(f"{path} is a binary file, or cut short, and not text.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_table(path: PathLike) -> Table:
    text = read_text(path)
    if (count := text.count("\n")) > 2 * MAX_TABLE_POINTS + 1000:
        raise InputError(f"{path} has {count} lines, but the limit is {MAX_TABLE_POINTS} rows.")
    if failed := _FAILED_CELL.search(text):
        number = text.count("\n", 0, failed.start()) + 1
        raise InputError(
            f"{path}, line {number}: {failed[0]} is a spreadsheet's error, not a number."
        )
    lines = text.translate(_TYPOGRAPHY).rstrip().split("\n")
    start = _end_of_header(path, lines)
    values, numbers = _plain_rows(lines, start) or _any_rows(path, lines, start)
    if len(values) > MAX_TABLE_POINTS:
        raise InputError(
            f"{path} has {len(values)} rows, but the limit is {MAX_TABLE_POINTS}. Thin it out."
        )
    if len(values) < 2:
        raise InputError(
            f"{path} holds {len(values)} rows of two or more numbers, but a table needs at least "
            "2. A row holds numbers only."
        )
    return _split_complex(Table(path, values, numbers, False))


def _rows(lines: list[str], start: int) -> Iterator[tuple[int, list[str]]]:
    """The number and the fields of each line from `start` on that holds any."""
    for number, line in enumerate(lines[start:], start=start + 1):
        if fields := _fields(_COMMENT.split(line, maxsplit=1)[0]):
            yield number, fields


def _end_of_header(path: PathLike, lines: list[str]) -> int:
    """The index of the first line with two or more numbers and nothing else."""
    above: tuple[int, list[str]] = (0, [])
    for number, fields in _rows(lines, 0):
        if len(fields) > 1 and None not in map(_number, fields):
            if len(above[1]) == len(fields) and _looks_like_data(above[1]):
                _numbers(path, *above)
            return number - 1
        above = number, fields
    if len(above[1]) > 1 and _number(above[1][0]) is not None:  # such as a column of text
        _numbers(path, *above)
    return len(lines)


def _plain_rows(lines: list[str], start: int) -> tuple[Array, Array] | None:
    """NumPy's reader, which is much faster, if every line is a row of plain numbers."""
    if start == len(lines):
        return None
    try:
        delimiter = "," if "," in lines[start] else None
        values = np.loadtxt(lines[start:], delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    is_plain = len(values) == len(lines) - start and np.isfinite(values).all()
    return (values, start + 1 + np.arange(len(values))) if is_plain else None


def _any_rows(path: PathLike, lines: list[str], start: int) -> tuple[Array, Array]:
    entries: list[complex] = []  # row after row
    numbers: list[int] = []
    width = 1
    for number, fields in _rows(lines, start):
        entries += _numbers(path, number, fields)
        if numbers and len(fields) != width:
            raise InputError(
                f"{path}, line {number}: this row has {len(fields)} columns, "
                f"but line {numbers[-1]} has {width}."
            )
        width = len(fields)
        numbers.append(number)
    return np.array(entries).reshape(-1, width), np.array(numbers)


def _fields(line: str) -> list[str]:
    if "(" in line:
        line = _PAIR.sub(r"\1,\2" if "," in _PAIR.sub("", line) else r" \1 \2 ", line)
    if ";" in line:
        fields = line.replace(",", ".").split(";")
    elif "," not in line:
        return line.split()
    elif len(words := line.split()) > 1 and all(map(_DECIMAL_COMMA.fullmatch, words)):
        return line.replace(",", ".").split()
    else:
        fields = line.split(",")
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _number(field: str) -> complex | None:
    # Python would read 1_0 as 10, and an accountant's negative (1.5) as +1.5.
    if "_" in field or (field.startswith("(") and "j" not in field.lower()):
        return None
    try:
        return float(field)
    except ValueError:
        text = field.lower().replace("d", "e").replace("+-", "-")
    if bare := _BARE_EXPONENT.fullmatch(text):
        return float("e".join(bare.groups()))
    try:
        value = complex(text) if any(map(str.isdigit, text)) or "nan" in text else None
    except ValueError:
        return None
    return value if value is None or "j" in text else value.real


def _looks_like_data(fields: list[str]) -> bool:
    """A first row with a typing error must not pass for a header."""
    numbers = sum(_number(field) is not None for field in fields)
    if re.match(r"[-+]?\.?\d", fields[0]):
        return numbers > 0
    return numbers == len(fields) - 1 and any("." in field for field in fields)


def _numbers(path: PathLike, line: int, fields: list[str]) -> list[complex]:
    values = []
    for column, field in enumerate(fields, start=1):
        if (value := _number(field)) is None or not cmath.isfinite(value):
            raise InputError(
                f"{path}, line {line}: column {column} is {field[:40]!r}, but it must be a "
                "finite number."
            )
        values.append(value)
    return values


def _split_complex(table: Table) -> Table:
    values = table.values
    if values.dtype.kind != "c":
        return table
    if (rows := np.flatnonzero(values[:, 0].imag)).size:
        raise InputError(
            f"{table.where(rows[0])}: ω = {values[rows[0], 0]} is complex, but the table must be "
            "on the real axis, and not on the Matsubara axis."
        )
    pairs = np.ascontiguousarray(values[:, 1:]).view(float)
    return attrs.evolve(table, values=np.column_stack([values[:, 0].real, pairs]), is_complex=True)
