"""From a line of a table to its fields, and from a field to a number."""

import csv
import math
import re

FULL_WIDTH = {0xFF01 + k: 0x21 + k for k in range(94)}  # East Asian forms of ASCII
TYPOGRAPHY = FULL_WIDTH | str.maketrans("−–“”‘’\u202f", "--\"\"''\xa0", "\u200b")
_FAILED_CELL = r"#(?:DIV/0!|N/A|VALUE!|NUM!|REF!|NAME\?|NULL!|#{3,}(?=[,;\t]|$))"
_BEFORE_COMMENT = re.compile(rf"(?:[^#!%/]+|(?<=\d)%|/(?!/)|(?<=[\d.])#(?=[IQ])|{_FAILED_CELL})*+")
_PAIR = re.compile(r"\(([^(),]*),([^(),]*)\)")  # Fortran's (re, im)
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) ([-+]) (?=[\d.]+(?:[eE][-+]?\d+)?(?:im|[ij])\b)")
_DECIMAL_COMMA = re.compile(r"[-+]?(?:\d+,?\d*|,\d+)(?:[eEdD][-+]?\d+)?")
_BARE_EXPONENT = re.compile(r"([-+]?\d*\.\d*)([-+]\d{3})")  # Fortran's 1.0-100
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[,.'\xa0 ])\d{3}(?:(?P=mark)\d{3})*(?:[.,]\d+)?")
_MISSING = re.compile(r"\*{3,}|[-+]?1\.#(?:INF|IND|QNAN)0*|[-+]?nan\(\w+\)", re.IGNORECASE)
_LONGEST = 400  # characters of a number


def fields_of(line: str) -> list[str]:
    """Without the comment. A decimal comma stays, for `number_in` to read."""
    if not line.lstrip().startswith("####"):
        line = _BEFORE_COMMENT.match(line)[0]  # type: ignore[index]
    elif not any(mark in line for mark in ",;\t") or re.search("[a-zA-Z]{2}", line):
        return []
    line = _SPACED_COMPLEX.sub(r"\1", line.strip(" |"))
    if "(" in line:
        line = _PAIR.sub(r"\1,\2" if "," in _PAIR.sub("", line) else r" \1 \2 ", line)
    bare = re.sub(r'"[^"]*"', "0", line) if '"' in line else line
    delimiter = next((mark for mark in ";|" if mark in bare), "," if "," in bare else " ")
    words = bare.split()
    if delimiter == "," and len(words) > 1 and not re.search(r",\s|\s,", bare):
        delimiter = " " if "\t" in bare or all(map(_DECIMAL_COMMA.fullmatch, words)) else ","
    if delimiter == " " and "\t" in line:
        fields = [""] * line.startswith("\t")
        for cell in map(str.strip, line.split("\t")):
            fields += [cell] if '"' in cell or _GROUPED.fullmatch(cell) else cell.split()
    elif '"' in line and len(line) < 100_000:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        fields = line.split(None if delimiter == " " else delimiter)
    fields = [field.strip().lstrip("=").strip("\"'").strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def is_ambiguous(field: str) -> bool:
    """Such as 1,234, which is a thousand times more in some countries than in others."""
    return len(field) <= 8 and bool(re.fullmatch(r"[-+]?[1-9]\d{0,2}[,.]\d{3}", field))


def _plain(field: str) -> str:
    """With no marks between thousands, and a decimal point."""
    if field.endswith("-") and field[0] != "-":
        field = "-" + field[:-1]
    if (grouped := _GROUPED.fullmatch(field)) and not is_ambiguous(field):
        field = field.replace(grouped["mark"], "")
    return field.replace(",", ".").lower().replace("*^", "e").replace("+-", "-")


def number_in(field: str) -> complex | None:
    """NaN for a value that the writer could not print, and None for anything else."""
    # Python would read 1_0 as 10, and an accountant's negative (1.5) as +1.5.
    if "_" in field or len(field) > _LONGEST or re.fullmatch(r"\([^ijIJ]*\)", field):
        return None
    try:
        return float(field)
    except ValueError:
        if _MISSING.fullmatch(field):
            return math.nan
    text = re.sub(r"\*?(?:im|i)(\)?)$", r"j\1", _plain(field).replace("d", "e"))
    if bare := _BARE_EXPONENT.fullmatch(text):
        return float("e".join(bare.groups()))
    try:
        value = complex(text) if re.search(r"\d|nan", text) else None
    except ValueError:
        return None
    return value if value is None or "j" in text else value.real
