"""A job file: read, checked whole, and run."""

import copy
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import attrs

from ..channels.base import lindbladian_at
from ..channels.operators import sparse_matrix
from ..core import checks
from ..core.errors import InputError
from ..influence.problem import Experience
from ..io.text import read_text
from ..measure.results import Result
from ..runtime import progress
from ..runtime.parallel import Team
from ..solver.solver import Solver, shared_experience, with_experience
from .tables import (
    as_table,
    baths_from,
    call,
    channel_from,
    component_from,
    lattice_from,
    mesh_from,
)
from .tasks import TASKS, Task

_MAX_JOB_BYTES = 20_000_000
_MAX_POINTS = 10_000


@attrs.frozen(eq=False)
class Job:
    """One solver and one task for each point. `parameters` is empty unless the job is a sweep."""

    name: str
    solvers: list[Solver]
    tasks: list[Task]
    parameters: dict[str, list[Any]]

    def run(self, team: Team, folder: Path) -> list[Result]:
        """The points go to groups of ranks. Checkpoints are kept in `folder`."""
        built = shared_experience(self.solvers if self.parameters else [], team).built

        def point(k: int, group: Team) -> Result:
            if self.parameters:
                values = ", ".join(
                    f"{key} = {values[k]}" for key, values in self.parameters.items()
                )
                progress.note(f"Point {k + 1} of {len(self.solvers)}: {values}")
            solver = attrs.evolve(
                self.solvers[k], comm=group, checkpoint=self.checkpoints(folder)[k]
            )
            return self.tasks[k].run(with_experience(solver, Experience(built)))

        return team.divide(point, range(len(self.solvers)))

    def checkpoints(self, folder: Path) -> list[Path]:
        return [folder / f"checkpoint-{k}.h5" for k in range(len(self.solvers))]


def read_job(path: Path) -> Job:
    text = read_text(path, _MAX_JOB_BYTES)
    try:
        document = _document(text)
        for key in sorted(document.keys() - {"channel", "bath", "solver", "sweep", *TASKS}):
            raise checks.unknown("table", key, ["channel", "bath", "solver", "sweep", *TASKS])
        parameters = _parameters(document.pop("sweep")) if "sweep" in document else {}
        documents = [
            _at(document, parameters, k)
            for k in range(max(map(len, parameters.values()), default=1))
        ]
        solvers, tasks = zip(*(_point(each, path.parent) for each in documents), strict=True)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return Job(path.stem, list(solvers), list(tasks), parameters)


def _document(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1][:100] if place else text.rstrip()[-40:]
        raise InputError(f"{error}, so it is not TOML: {line!r}") from error


def _point(document: dict[str, Any], folder: Path) -> tuple[Solver, Task]:
    names = [name for name in TASKS if name in document]
    if len(names) != 1:
        found = " and ".join(f"[{name}]" for name in names) or "none"
        raise InputError(
            f"A job needs one of the tables {', '.join(f'[{x}]' for x in TASKS)}, but has {found}."
        )
    name, table = names[0], as_table(document[names[0]], names[0])
    for needed in {"channel"} | ({"bath"} if name != "dmft" else set()):
        if needed not in document:
            raise InputError(f"The table [{needed}] is missing.")
    if name == "dmft":
        if "bath" in document:
            raise InputError("A [dmft] job takes no [bath]: its lattice gives the bath.")
        table["lattice"] = lattice_from(table.get("lattice", {}), "dmft.lattice", folder)
    channel = channel_from(document["channel"], "channel")
    baths = baths_from(document.get("bath", []), lindbladian_at(channel, 0.0).flavours, folder)

    def solver(
        tol: Any = 1e-3,
        builder: Any = None,
        propagator: Any = "numpy",
        max_memory: Any = None,
        max_time: Any = None,
    ) -> Solver:
        if builder is not None:
            builder = component_from("builder", builder, "solver.builder")
        propagator = component_from("propagator", propagator, "solver.propagator")
        limits = {"max_memory": max_memory, "max_time": max_time}
        return Solver(channel, baths, tol=tol, builder=builder, propagator=propagator, **limits)

    task = call(TASKS[name], table, name)
    for observable in getattr(task, "observables", {}).values():
        sparse_matrix(observable, len(baths))  # refuses a flavour too many now, not after the run
    return call(solver, document.get("solver", {}), "solver"), task


def _parameters(table: Any) -> dict[str, list[Any]]:
    def leaves(node: dict[str, Any], prefix: str) -> Iterator[tuple[str, list[Any]]]:
        for key, value in node.items():
            if isinstance(value, dict) and not {"start", "stop", "points"} & value.keys():
                yield from leaves(value, f"{prefix}{key}.")
            elif isinstance(value, list) and all(isinstance(x, int | float) for x in value):
                yield prefix + key, value
            else:
                yield prefix + key, mesh_from(value, f"sweep.{prefix}{key}").tolist()

    parameters = dict(leaves(as_table(table, "sweep"), ""))
    lengths = {key: len(values) for key, values in parameters.items()}
    if len(set(lengths.values())) != 1 or not 0 < min(lengths.values()) <= _MAX_POINTS:
        raise InputError(
            f"[sweep] has the lengths {lengths}, but it needs keys such as channel.U = [1, 2, 3], "
            f"all with the same number of values, from 1 to {_MAX_POINTS}."
        )
    return parameters


def _at(document: dict[str, Any], parameters: dict[str, list[Any]], k: int) -> dict[str, Any]:
    """The job at point k of its sweep."""
    document = copy.deepcopy(document)
    for key, values in parameters.items():
        *tables, last = key.split(".")
        node: Any = document
        document.setdefault("solver", {})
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
