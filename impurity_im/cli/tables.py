"""From a job file's tables to objects, with errors that name the key."""

import contextlib
import inspect
import os
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import attrs
import numpy as np

from ..baths.base import Bath, bath_size, is_paired
from ..channels.base import ImpurityChannel, LindbladChannel, is_driven, lindbladian_at
from ..channels.harmonics import spin_orbit
from ..channels.operators import Operator
from ..core import checks, limits
from ..core.checks import Array
from ..core.errors import InputError
from ..dmft.double_counting import SCHEMES
from ..dmft.readers import read_dos, read_wannier90
from ..dmft.shells import Shell
from ..io.hybridization import read_hybridization
from ..lattices.base import Lattice
from ..solver.leads import Ordered
from ..solver.registry import lookup, registry
from .expressions import Text, parse_number, parse_operator, parse_signal

T = TypeVar("T")
_NUMERIC = {"float", "int", "complex", "ndarray"}


def as_table(value: Any, where: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(
            f"{where} = {value!r}, but it must be a table: write [{where}] above its keys."
        )
    return dict(value)


def call(function: Callable[..., T], table: Any, where: str, *fixed: Any) -> T:
    """`function` with the keys of a table as its keywords."""
    table = as_table(table, where)
    parameters = list(inspect.signature(function).parameters.values())[len(fixed) :]
    named = {p.name: p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    try:
        if not any(p.kind == p.VAR_KEYWORD for p in parameters):
            for key in sorted(table.keys() - named.keys()):
                raise checks.unknown("key", key, named)
        for name, parameter in named.items():
            if parameter.default is parameter.empty and name not in table:
                raise InputError(f"The key {name!r} is missing.")
            kinds = set(re.findall(r"\w+", str(parameter.annotation)))
            if name in table and not kinds & {"str", "Operator"}:
                if kinds & _NUMERIC:
                    table[name] = numbers_in(table[name], name)
                elif "Any" in kinds:
                    with contextlib.suppress(InputError):  # it may be a name
                        table[name] = numbers_in(table[name], name)
            if isinstance(table.get(name), Text) and "Operator" not in kinds:
                table[name] = str(table[name])
        return function(*fixed, **table)
    except InputError as error:
        raise InputError(f"[{where}] {error}") from error


def numbers_in(value: Any, name: str) -> Any:
    """With each text in it worked out as a formula."""
    if isinstance(value, list) and any(isinstance(x, str | list) for x in value):
        return [numbers_in(x, name) for x in value]
    return parse_number(value, name) if isinstance(value, str) else value


def _type_of(kind: str, table: dict[str, Any], where: str) -> Any:
    if not isinstance(name := table.pop("type", None), str):
        near = "".join(
            f" Is {key!r} meant for it?" for key in table if sorted(key.lower()) == sorted("type")
        )
        raise InputError(
            f"[{where}] needs the key 'type', with a name that `impurity-im plugins` lists.{near}"
        )
    known = {entry.name for entry in registry().entries if entry.kind == kind}
    plain = unicodedata.normalize("NFKC", name).strip().lower()
    return lookup(kind, plain if name not in known and plain in known else name)


def component_from(kind: str, value: Any, where: str) -> Any:
    """A builder or a propagator, from its name or from a table."""
    table = {"type": value} if isinstance(value, str) else as_table(value, where)
    return call(_type_of(kind, table, where), table, where)


def channel_from(value: Any, where: str) -> ImpurityChannel:
    table = as_table(value, where)
    if (coupling := table.pop("spin_orbit", None)) is not None:
        term = call(spin_orbit, coupling, f"{where}.spin_orbit")
        return _with_term(channel_from(table, where), term, f"{where}.spin_orbit")
    cls = _type_of("channel", table, where)
    for key, parameter in inspect.signature(cls).parameters.items():
        if key in table and "Operator" in str(parameter.annotation):
            name, text = f"{where}.{key}", table[key]
            table[key] = (
                [parse_operator(x, name) for x in text]
                if isinstance(text, list)
                else parse_operator(text, name)
            )
    return call(cls, table, where)


def _with_term(channel: ImpurityChannel, term: Operator, where: str) -> ImpurityChannel:
    if term.flavours != (flavours := lindbladian_at(channel, 0.0).flavours):
        raise InputError(
            f"[{where}] names {term.flavours // 2} orbitals, but there are {flavours} flavours."
        )
    if is_driven(channel):
        return LindbladChannel(lambda t: channel.hamiltonian_at(t) + term, channel.jumps_at)
    moment = lindbladian_at(channel, 0.0)
    return LindbladChannel(moment.hamiltonian + term, moment.jumps)


def shells_from(value: Any, shared: Any) -> list[Shell]:
    """A shell with no channel of its own has the `shared` table's."""
    if not isinstance(value, list) or not value:
        raise InputError(
            f"dmft.shells = {checks.shown(value)}, but each must be a table [[dmft.shells]]."
        )
    limits.require(len(value), limits.CELL_ORBITALS, "The job has {} shells")
    default, shells = None if shared is None else channel_from(shared, "channel"), []
    for k, entry in enumerate(value):
        table = as_table(entry, where := f"dmft.shells.{k}")
        own = table.get("channel")
        table["channel"] = default if own is None else channel_from(own, f"{where}.channel")
        if table["channel"] is None:
            raise InputError(f"[{where}] has no channel, and the job has no table [channel].")
        counting = table.get("double_counting")
        if isinstance(counting, str) and counting.lower() not in SCHEMES:
            with contextlib.suppress(InputError):  # Shell then names the choices
                table["double_counting"] = parse_number(counting, "double_counting")
        shells.append(call(Shell, table, where))
    return shells


class Files:
    """The files that a job names, each read once. `used` lists what a point has taken from them."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._read: dict[str, Any] = {}
        self.used: list[Any] = []

    def read(self, reader: Callable[..., T], table: dict[str, Any], where: str) -> T:
        name = table.pop("file")
        if not isinstance(name, str) or "\0" in name:
            raise InputError(f"[{where}] file = {name!r}, but it must be a file's name in quotes.")
        path = self._folder / os.path.expanduser(name)
        if (key := repr((reader, path, table))) not in self._read:
            self._read[key] = call(reader, table, where, path)
        self.used.append(self._read[key])
        return self._read[key]


def _lead(table: dict[str, Any], where: str, files: Files) -> Bath:
    drive = {key: table.pop(key) for key in ("voltage", "amplitude") if key in table}
    lead = _lead_at_rest(table, where, files)
    try:
        return lead.driven(**{key: parse_signal(x, key) for key, x in drive.items()})
    except InputError as error:
        raise InputError(f"[{where}] {error}") from error


def _lead_at_rest(table: dict[str, Any], where: str, files: Files) -> Bath:
    if "file" not in table or table.get("type", "tabulated") != "tabulated":
        return call(_type_of("bath", table, where), table, where)
    table.pop("type", None)
    if table.get("axis") == "imaginary":  # which is fitted at its own beta
        return files.read(read_hybridization, table, where)
    thermal = {key: table.pop(key) for key in ("beta", "mu") if key in table}
    bath = files.read(read_hybridization, table | {"beta": 0.0}, where)
    return call(lambda beta, mu=0.0: attrs.evolve(bath, beta=beta, mu=mu), thermal, where)


def reservoirs_from(value: Any, where: str, files: Files) -> list[Bath]:
    """Each table is a lead, which every flavour has for itself."""
    tables = value if isinstance(value, list) else [value]
    limits.require(len(tables), limits.LEVELS, "The job has {} reservoirs")
    names = [f"{where}.{k}" for k in range(len(tables))]
    return [_lead(as_table(x, name), name, files) for x, name in zip(tables, names, strict=True)]


def _groups(chosen: Any, size: int, lead: Bath, flavours: int, where: str) -> list[tuple[int, ...]]:
    """The flavours that get a copy of this lead, or the groups that do."""
    if chosen is None and size > 1 and size != flavours and not is_paired(lead):
        raise InputError(
            f"[{where}] This lead is shared by {size} flavours. Say which, as in flavours = "
            f"[{list(range(0, 2 * size, 2))}, {list(range(1, 2 * size, 2))}]."
        )
    listed = list(range(flavours)) if chosen is None else chosen
    if isinstance(listed, list) and all(type(a) is int for a in listed):
        listed = list(dict.fromkeys(listed))
        listed = [listed[k : k + size] for k in range(0, len(listed), size)]
    if not isinstance(listed, list) or not all(
        isinstance(group, list)
        and all(type(a) is int and 0 <= a < flavours for a in group)
        and len(set(group)) == len(group) == size
        for group in listed
    ):
        raise InputError(
            f"[{where}] flavours = {chosen!r}, but it must list flavours from 0 to {flavours - 1}"
            + (f", in groups of {size}." if size > 1 else ".")
        )
    return list(dict.fromkeys(map(tuple, listed)))


def baths_from(value: Any, flavours: int, files: Files) -> Any:
    """Each table is a lead, for the `flavours` that it lists or for all."""
    if isinstance(value, list):
        limits.require(len(value), limits.LEVELS, "The job has {} leads")
    leads: list[tuple[tuple[int, ...], Bath]] = []
    for k, entry in enumerate(value if isinstance(value, list) else [value]):
        where = f"bath.{k}" if isinstance(value, list) else "bath"
        table = as_table(entry, where)
        chosen, amplitudes = table.pop("flavours", None), table.pop("coupled_to", None)
        lead = _lead(table, where, files)
        if amplitudes is not None:
            name = f"[{where}] coupled_to"
            lead = lead.coupled_to(checks.vector(numbers_in(amplitudes, name), name))
        leads += [(own, lead) for own in _groups(chosen, bath_size(lead), lead, flavours, where)]
    if any(len(own) > 1 for own, _ in leads):
        return Ordered(leads)
    own_leads = ([lead for own, lead in leads if own == (a,)] for a in range(flavours))
    return [sum(x[1:], x[0]) if x else None for x in own_leads]


def _cell(key: str, where: str) -> tuple[int, ...]:
    if not re.fullmatch(r"[(\[\s]*([+-]?\d{1,9}(\s*,\s*|\s+|(?=[)\]])|$)){1,3}[)\]\s]*", key):
        raise InputError(
            f'[{where}] hoppings has the key {checks.shown(key)}, but it must be a cell, as "1, 0".'
        )
    return tuple(map(int, re.findall(r"[+-]?\d+", key)))


def lattice_from(value: Any, where: str, files: Files) -> Lattice:
    table = as_table(value, where)
    if "file" in table:
        is_wannier = re.search(r"(?i)(hr|_tb)\.dat(\.\w+)?$", str(table["file"]))
        kind = table.pop("type", "wannier90" if is_wannier else "tabulated")
        reader: Any = read_wannier90 if kind in ("wannier90", "tight-binding") else read_dos
        return files.read(reader, table, where)
    for key in table.keys() & {"cell", "positions"}:
        table[key] = numbers_in(table[key], f"{where}.{key}")
    table.setdefault("type", "tight-binding" if "hoppings" in table else "bethe")
    if isinstance(hoppings := table.get("hoppings"), dict):
        table["hoppings"] = {
            _cell(key, where): numbers_in(x, f"{where}.hoppings") for key, x in hoppings.items()
        }
    return call(_type_of("lattice", table, where), table, where)


def _range(start: float, stop: float, points: int) -> Array:
    if checks.count(points, "points") > limits.POINTS:
        raise InputError(f"points = {points}, but the limit is {limits.POINTS}.")
    return np.linspace(checks.finite(start, "start"), checks.finite(stop, "stop"), int(points))


def mesh_from(value: Any, name: str) -> Array:
    """A list of numbers, or { start, stop, points }."""
    if isinstance(value, dict):
        value = call(_range, value, name)
    mesh = checks.real_vector(numbers_in(value, name), name)
    limits.require(len(mesh), limits.POINTS, f"{name} has {{}} points")
    if not len(mesh):
        raise InputError(f"{name} is empty, but it needs at least one point.")
    return mesh
