"""A job file, read and checked whole before anything is solved."""

import hashlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ..channels.base import lindbladian_at
from ..core import checks, limits
from ..core.errors import InputError
from ..core.storage import describe
from ..core.version import __version__
from ..io.files import read_text
from ..runtime import memory
from ..solver.choice import require_room
from ..solver.solver import Solver
from .catalogue import TASKS
from .document import at_point, parse, swept, with_parameters
from .lattice_tasks import LatticeQuenchTable
from .tables import (
    Files,
    as_table,
    baths_from,
    call,
    channel_from,
    component_from,
    lattice_from,
    reservoirs_from,
    shells_from,
)
from .tasks import JobTask


@attrs.frozen(eq=False)
class Job:
    """One solver and one task for each point. `parameters` is empty unless the job is a sweep.

    A point's digest stands for all that its result depends on, with the files that it reads.
    """

    name: str
    solvers: list[Solver]
    tasks: list[JobTask]
    parameters: dict[str, list[Any]]
    digests: list[str]

    @property
    def is_chained(self) -> bool:
        return self.tasks[0].is_chained

    def label(self, k: int) -> str:
        return ", ".join(f"{key} = {values[k]}" for key, values in self.parameters.items())


def read_job(path: Path) -> Job:
    text = read_text(path, limits.JOB_BYTES)
    try:
        return _job(path, text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _job(path: Path, text: str) -> Job:
    document, files = parse(text), Files(path.parent)
    known = ["parameters", "channel", "bath", "solver", "sweep", *TASKS]
    for key in sorted(document.keys() - set(known)):
        raise checks.unknown("table", key, known)
    sweep = swept(with_parameters(document)["sweep"]) if "sweep" in document else {}
    document.pop("sweep", None)
    _require_used(sweep, document)
    job = Job(path.stem, [], [], sweep, [])
    count, numbers = max(map(len, job.parameters.values()), default=1), 0
    for k in range(count):
        own = at_point(document, job.parameters, k)
        solver, task = _point(with_parameters(own), files)
        digest = hashlib.sha256(__version__.encode())
        earlier = job.digests[-1:] if task.is_chained else []
        size = _absorb(digest, [own, earlier, describe([task, list(files.used)])])
        files.used.clear()
        numbers += size
        limits.require(
            numbers + size * (count - 1 - k),
            limits.NUMBERS,
            f"With {count} points, the job's meshes and tables hold {{}} numbers",
            "Use fewer points, or split the sweep.",
        )
        job.solvers.append(solver)
        job.tasks.append(task)
        job.digests.append(digest.hexdigest()[:24])
    return job


def _require_used(sweep: dict[str, list[Any]], document: dict[str, Any]) -> None:
    """A misspelt parameter would give the same result at every point."""

    def texts(value: Any) -> Iterator[str]:
        if isinstance(value, dict | list):
            for item in value.values() if isinstance(value, dict) else value:
                yield from texts(item)
        elif isinstance(value, str):
            yield from re.findall(r"\w+", value)

    for table, _, name in (key.partition(".") for key in sweep):
        if table == "parameters" and name not in set(texts(document)):
            raise InputError(
                f'[sweep] parameters.{name} is in no formula. Use it in quotes, as mu = "{name}/2".'
            )


def _absorb(digest: Any, value: Any) -> int:
    """Add plain data to a digest, and count its numbers."""
    if isinstance(value, np.ndarray):
        digest.update(value.tobytes())
        return value.size
    if isinstance(value, dict):
        value = [list(pair) for pair in sorted(value.items())]
    if isinstance(value, list):
        digest.update(b"[%d" % len(value))
        return sum(_absorb(digest, item) for item in value)
    digest.update(f"{value!r},".encode())
    return 20  # a value outside an array takes as long as that many within


def _with_reservoirs(value: Any, where: str, files: Files) -> dict[str, Any]:
    if "reservoirs" in (table := as_table(value, where)):
        table["reservoirs"] = reservoirs_from(table["reservoirs"], f"{where}.reservoirs", files)
    return table


def _point(document: dict[str, Any], files: Files) -> tuple[Solver, JobTask]:
    names = [name for name in TASKS if name in document]
    if len(names) != 1:
        found = " and ".join(f"[{name}]" for name in names) or "none"
        raise InputError(
            f"A job needs one of the tables {', '.join(f'[{x}]' for x in TASKS)}, but has {found}."
        )
    name, table = names[0], as_table(document[names[0]], names[0])
    has_shells = name == "dmft" and "shells" in table
    for needed in ["channel"] * (not has_shells) + ["bath"] * (name != "dmft"):
        if needed not in document:
            raise InputError(f"The table [{needed}] is missing.")
    if name == "dmft":
        if "bath" in document:
            raise InputError("A [dmft] job takes no [bath]: its lattice gives the bath.")
        table["lattice"] = lattice_from(table.get("lattice", {}), "dmft.lattice", files)
        table = _with_reservoirs(table, "dmft", files)
        if "quench" in table:
            own = _with_reservoirs(table["quench"], "dmft.quench", files)
            table["quench"] = call(LatticeQuenchTable, own, "dmft.quench")
    if has_shells:
        table["shells"] = shells_from(table["shells"], document.get("channel"))
        channel = max(table["shells"], key=lambda x: len(x.orbitals)).channel
    else:
        channel = channel_from(document["channel"], "channel")
    flavours = lindbladian_at(channel, 0.0).flavours
    baths = baths_from(document.get("bath", []), flavours, files)

    def solver(
        tol: float = 1e-3,
        builder: str | Any = None,
        propagator: str | Any = "numpy",
        max_memory: Any = None,
        max_time: Any = None,
        axis: str = "real",
    ) -> Solver:
        if builder is not None:
            builder = component_from("builder", builder, "solver.builder")
        propagator = component_from("propagator", propagator, "solver.propagator")
        options = {"max_memory": max_memory, "max_time": max_time, "propagator": propagator}
        return Solver(channel, baths, tol=tol, builder=builder, axis=axis, **options)

    task = call(TASKS[name], table, name)
    made = call(solver, document.get("solver", {}), "solver")
    if flavours > 10:
        require_room(flavours, made.max_memory or memory.current_limit())
    task.check(made, flavours)
    return made, task
