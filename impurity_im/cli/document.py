"""A job file as plain data, and its sweep."""

import itertools
import keyword
import math
import re
import tomllib
from collections.abc import Iterator
from typing import Any

from ..core import checks, limits
from ..core.errors import InputError
from .expressions import RESERVED, Text
from .tables import as_table, mesh_from, numbers_in

_SPACES = str.maketrans({"\xa0": " ", "\u202f": " ", "\u200b": "", "\u3000": " "})
_MARKS = str.maketrans({"“": '"', "”": '"', "„": '"', "‘": "'", "’": "'", "−": "-", "–": "-"})
_DEEP_KEY = re.compile(rf"""(?:\.[ \t]*[\w"'-]{{1,200}}+[ \t]*){{{2 * limits.NESTING}}}""")
_TOO_DEEP = f"Tables or lists are nested more than {limits.NESTING} deep, which is the limit."


def parse(text: str) -> dict[str, Any]:
    """Word processors' spaces, quotes and minus signs are taken where TOML would refuse them."""
    if _DEEP_KEY.search(text):
        raise InputError(_TOO_DEEP)
    try:
        document = _toml(text)
    except InputError:
        if text.isascii():
            raise
        document = _toml(text.translate(_SPACES | _MARKS))
    level: list[Any] = [document]
    for _ in range(limits.NESTING):
        inner = (x.values() if isinstance(x, dict) else x for x in level)
        level = []
        for value in (value for values in inner for value in values):
            if isinstance(value, dict | list):
                level.append(value)
            elif type(value) is int and value.bit_length() > 64:
                checks.finite(value, "An integer")
    if level:
        raise InputError(_TOO_DEEP)
    return document


def _toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1][:100] if place else text.rstrip()[-40:]
        raise InputError(f"{error}, so it is not TOML: {line!r}") from error
    except RecursionError as error:
        raise InputError(_TOO_DEEP) from error
    except ValueError as error:
        raise InputError(
            f"An integer has thousands of digits, but the limit is {limits.MAGNITUDE:g}."
        ) from error


def swept(table: Any) -> dict[str, list[Any]]:
    """The values of each dotted key of [sweep]."""

    def leaves(node: dict[str, Any], prefix: str) -> Iterator[tuple[str, list[Any]]]:
        for key, value in node.items():
            if isinstance(value, dict) and not _is_range(value):
                yield from leaves(value, f"{prefix}{key}.")
                continue
            if not isinstance(value, list) or not all(isinstance(x, int | float) for x in value):
                value = mesh_from(value, f"sweep.{prefix}{key}").tolist()
            limits.require(len(value), limits.SWEEP_POINTS, f"[sweep] {key} has {{}} values")
            yield prefix + key, value

    table = as_table(table, "sweep")
    is_grid = checks.flag(table.pop("grid", False), "[sweep] grid")
    parameters = dict(leaves(table, ""))
    lengths = {key: len(values) for key, values in parameters.items()}
    if is_grid and (count := math.prod(lengths.values())) and parameters:
        limits.require(min(count, 10**18), limits.SWEEP_POINTS, "[sweep] has a grid of {} points")
        columns = zip(*itertools.product(*parameters.values()), strict=True)
        return dict(zip(parameters, map(list, columns), strict=True))
    if len(set(lengths.values())) != 1 or not min(lengths.values()):
        raise InputError(
            f"[sweep] has the lengths {lengths}, but it needs keys such as channel.U = [1, 2, 3], "
            "all with the same number of values. For every combination, add grid = true."
        )
    return parameters


def _is_range(table: dict[str, Any]) -> bool:
    """A sweep may also move the `stop` of a mesh, which is then a list."""
    return any(
        not isinstance(table.get(key, []), list | dict) for key in ("start", "stop", "points")
    )


def _copied(value: Any) -> Any:
    """The tables anew. Lists of numbers, which may be long, are shared."""
    if isinstance(value, dict):
        return {key: _copied(item) for key, item in value.items()}
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return list(map(_copied, value))
    return value


def at_point(document: dict[str, Any], parameters: dict[str, list[Any]], k: int) -> dict[str, Any]:
    """The job at point k of its sweep."""
    document = _copied(document)
    for key, values in parameters.items():
        *tables, last = key.split(".")
        node: Any = document
        document.setdefault("solver", {})
        document.setdefault("parameters", {})
        for name in tables:
            choices = {str(i): x for i, x in enumerate(node)} if isinstance(node, list) else node
            if not isinstance(choices.get(name), dict | list):
                raise InputError(f"[sweep] {key}: {checks.unknown('table', name, choices)}")
            node = choices[name]
        for table in node if isinstance(node, list) else [node]:
            if not tables or not isinstance(table, dict):
                raise InputError(f"[sweep] {key} must name a key of a table, such as channel.U.")
            table[last] = values[k]
    return document


def with_parameters(document: dict[str, Any]) -> dict[str, Any]:
    """Each text gets the values of [parameters]. One of those may use the ones above it."""
    values: dict[str, Any] = {}

    def marked(value: Any) -> Any:
        if isinstance(value, str):
            (text := Text(value)).values = values
            return text
        if isinstance(value, dict):
            return {key: marked(item) for key, item in value.items()}
        if isinstance(value, list) and any(isinstance(x, str | list | dict) for x in value):
            return list(map(marked, value))
        return value

    table = as_table(document.get("parameters", {}), "parameters")
    limits.require(len(table), limits.LEVELS, "[parameters] has {} names")
    for name, value in table.items():
        if name in RESERVED or keyword.iskeyword(name) or not name.isidentifier():
            raise InputError(
                f"[parameters] {checks.shown(name)} cannot be a name in a formula. Take a word "
                f"other than {', '.join(RESERVED)}."
            )
        value = numbers_in(marked(value), f"[parameters] {name}")
        if type(value) not in (int, float, complex) or value != value:
            raise InputError(
                f"[parameters] {name} = {checks.shown(value)}, but it must be a number."
            )
        values[name] = value
    return marked(document) if values else document
