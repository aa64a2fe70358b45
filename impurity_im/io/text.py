"""The rows of a text table, apart from its titles, headers and comments."""

import cmath
import math
import re
import warnings
from collections.abc import Iterator
from itertools import islice

import attrs
import numpy as np

from ..core import limits
from ..core.checks import Array
from ..core.errors import InputError
from ..core.storage import PathLike
from .fields import TYPOGRAPHY, fields_of, is_ambiguous, number_in

_MOST_TITLES = 10_000  # lines
_LONGEST_LINE = 1_000_000
Row = tuple[int, list[str]]  # a line's number, and its fields


@attrs.frozen(eq=False)
class Cells:
    """Real or complex `values`, with a row for each of the `lines`, and the `header`'s fields.

    `flaws` has the text of each column's first entry that is not finite.
    """

    values: Array
    lines: Array | None = None
    header: list[str] = attrs.field(factory=list)
    flaws: dict[int, str] = attrs.field(factory=dict)


def cells_of(path: PathLike, text: str) -> Cells:
    if (count := text.count("\n")) > 2 * limits.POINTS + 1000:
        raise InputError(f"{path} has {count} lines, but the limit is {limits.POINTS} rows.")
    lines = (text if text.isascii() else text.translate(TYPOGRAPHY)).rstrip().split("\n")
    limits.require(max(map(len, lines)), _LONGEST_LINE, f"{path} has a line of {{}} characters")
    above, start = _titles(path, lines)
    if start == len(lines):
        return Cells(np.zeros((0, 2)))
    first, *following = islice(_rows(lines, start), 3)
    limits.require(len(first[1]) * (len(lines) - start), limits.NUMBERS, f"{path} has {{}} numbers")
    if len(following) == 2 and _is_count(first, following, lines):
        start = following[0][0] - 1
    cells = _plain_rows(lines, start) or _any_rows(path, lines, start)
    if above and _continues(above[-1][1], cells.values):
        _numbers(path, above[-1])
        raise _ragged(path, above[-1], start + 1, cells.values.shape[1])
    return attrs.evolve(cells, header=above[-1][1] if above else [])


def _rows(lines: list[str], start: int) -> Iterator[Row]:
    for number, line in enumerate(islice(lines, start, None), start=start + 1):
        if line and (fields := fields_of(line)) and not re.fullmatch(r"[-=+:\s]{3,}", fields[0]):
            yield number, fields


def _is_numeric(fields: list[str]) -> bool:
    """A spreadsheet's table may begin in any column."""
    given = fields[next(k for k, field in enumerate(fields) if field) :]
    return len(given) > 1 and None not in map(number_in, given)


def _titles(path: PathLike, lines: list[str]) -> tuple[list[Row], int]:
    """The rows above the first with two or more numbers, and that one's index."""
    above: list[Row] = []
    for row in islice(_rows(lines, 0), _MOST_TITLES):
        if _is_numeric(row[1]) or (_is_numeric(_before_notes(row[1])) and _begins_mesh(row, lines)):
            return above, row[0] - 1
        above.append(row)
    if above and len(above[-1][1]) > 1 and any(map(_looks_numeric, above[-1][1])):
        _numbers(path, above[-1])  # such as a column of text
    return above, len(lines)


def _before_notes(fields: list[str], width: int = 2) -> list[str]:
    """Without words that follow `width` or more numbers, as in a column of remarks."""
    end = next((k for k, x in enumerate(fields) if x and number_in(x) is None), len(fields))
    while end and not fields[end - 1]:
        end -= 1
    is_note = not any(map(_looks_numeric, fields[end:])) and not "".join(fields[end:]).startswith(
        "#"
    )
    return fields[:end] if sum(map(bool, fields[:end])) >= width and is_note else fields


def _leading(row: Row) -> float:
    value = number_in(next(filter(None, row[1])))
    return math.nan if value is None else value.real


def _begins_mesh(row: Row, lines: list[str]) -> bool:
    following = list(islice(_rows(lines, row[0]), 2))
    return len(following) < 2 or _is_next(*map(_leading, (row, *following)))


def _looks_numeric(field: str) -> bool:
    return bool(re.match(r"[-+(]?[.,]?\d", field))


def _is_count(first: Row, following: list[Row], lines: list[str]) -> bool:
    """Whether this row tells how many follow, and does not belong to their mesh."""
    counts = [int(x) for x in first[1] if x.isdecimal() and len(x) < 9]
    if not counts or max(counts) < 2 or not all(_is_numeric(row[1]) for row in following):
        return False
    if len(first[1]) == len(following[0][1]) and _begins_mesh(first, lines):
        return False
    return sum(1 for _ in _rows(lines, first[0])) in counts


def _is_next(x: float, first: float, second: float) -> bool:
    """Whether x could come before these two points of a mesh."""
    return x == first or 0 < (first - x) / (second - first or 1e-300) < 3.5


def _continues(fields: list[str], values: Array) -> bool:
    """A first row with a typing error must not pass for a title, as "300 K" does."""
    if len(values) < 2:
        return False
    width, given = values.shape[1], [field for field in fields if field]
    numbers = [x.real for x in map(number_in, given) if x is not None]
    leads = number_in(given[0]) is not None
    is_numbered = numbers in [list(range(k, k + max(len(numbers), 2))) for k in (0, 1)]
    if is_numbered and not _looks_numeric(fields[0]):
        return False
    if not leads and (last := number_in(given[0].split()[-1])) is not None:
        numbers.insert(0, last.real)  # as in "about -2"
    if numbers and (leads or len(numbers) >= width):
        is_count = len(given) != width and numbers[0] == len(values)
        if not is_count and _is_next(numbers[0], *values[:2, 0].real.tolist()):
            return True
    is_word = (_is_footer(fields) and len(fields[0]) > 1) or fields[0].rstrip(":=") in (
        "U",
        "T",
        "β",
    )
    rest = [number_in(field) is not None for field in fields[1:]]
    return len(fields) == width and all(rest) and not is_word


def _plain_rows(lines: list[str], start: int) -> Cells | None:
    """NumPy's reader, which is much faster, if every line is a row of plain numbers."""
    try:
        delimiter = "," if "," in lines[start] else None
        values = np.loadtxt(lines[start:], delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    is_plain = len(values) == len(lines) - start and np.isfinite(values).all()
    return Cells(values, start + 1 + np.arange(len(values))) if is_plain else None


def _any_rows(path: PathLike, lines: list[str], start: int) -> Cells:
    entries: list[complex] = []  # row after row
    numbers: list[int] = []
    flaws: dict[int, str] = {}
    marks: dict[tuple[str, bool], str] = {}
    rows, width, margin = _rows(lines, start), 0, 0
    for number, fields in rows:
        if not numbers:
            margin = next(k for k, field in enumerate(fields) if field)
        while not fields[0] and len(fields) > (width or len(fields) - margin):
            del fields[0]
        if len(fields) > width:
            fields = _before_notes(fields, max(width, 2))
        if numbers and _is_footer(fields) and all(_is_footer(x) for _, x in rows):
            if any(map(_looks_numeric, fields[1:])):
                warnings.warn(f"{path}, line {number}: {fields[0]!r} ends the table.", stacklevel=2)
            break
        own = _numbers(path, (number, fields))
        if numbers and len(fields) != width:
            raise _ragged(path, (number, fields), numbers[-1], width)
        for k, (field, value) in enumerate(zip(fields, own, strict=True)):
            if not cmath.isfinite(value):
                flaws.setdefault(k, field)
            if (mark := max(",.", key=field.rfind)) in field:
                marks.setdefault((mark, is_ambiguous(field)), f"line {number}: {field}")
        entries += own
        width = len(fields)
        numbers.append(number)
    for mark, other in (",.", ".,"):
        if (mark, True) in marks and (other, False) in marks and (mark, False) not in marks:
            raise InputError(
                f"{path}, {marks[mark, True]} may be a thousand or more, since the decimal mark is "
                f"{other!r} in {marks[other, False]}. Save it with no marks between thousands."
            )
    return Cells(np.array(entries).reshape(-1, width), np.array(numbers), flaws=flaws)


def _is_footer(fields: list[str]) -> bool:
    first = fields[0].lower()
    is_missing = first in ("na", "n/a", "null", "none") or number_in(first) is not None
    return bool(re.match(r"[^\W\d]{2}|&$", first)) and not is_missing


def _ragged(path: PathLike, row: Row, other: int, width: int) -> InputError:
    return InputError(
        f"{path}, line {row[0]}: this row has {len(row[1])} columns, but line {other} has {width}."
    )


def not_a_number(where: str, column: int, field: str) -> InputError:
    return InputError(
        f"{where}: column {column + 1} is {field[:40]!r}, but it must be a finite number."
    )


def _numbers(path: PathLike, row: Row) -> list[complex]:
    values = []
    for column, field in enumerate(row[1]):
        if (value := number_in(field)) is None:
            if field.startswith("#"):
                raise InputError(f"{path}, line {row[0]}: {field[:9]} is a spreadsheet's error.")
            hint = " Brackets may or may not mean a minus sign." * field.startswith("(")
            raise InputError(f"{not_a_number(f'{path}, line {row[0]}', column, field)}{hint}")
        values.append(value)
    return values
