"""What a long solve writes from time to time, so that a killed one can resume."""

import contextlib
import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ..core.checks import Array
from ..core.errors import InputError, Terminated
from ..core.storage import PathLike, Savable, load, same_description
from . import termination
from .parallel import Communicator

INTERVAL = 60.0  # seconds between two writes, at least


@attrs.define(eq=False)
class _Content(Savable):
    """`runs` are the finished truncations. `stages` are this rank's vectors within the next."""

    stored_as = "solver-checkpoint"
    problem: dict[str, Any]
    runs: list[dict[str, Any]] = attrs.field(factory=list)
    stages: dict[str, Any] = attrs.field(factory=dict)
    fingerprint: Array = attrs.field(factory=lambda: np.zeros(0))
    writes: int = 0


class Checkpoint:
    """With no `path` it keeps nothing. Rank k > 0 writes a file of its own, `path`.k."""

    def __init__(
        self,
        path: PathLike | None = None,
        problem: Any = None,
        communicator: Communicator | None = None,
    ) -> None:
        self._communicator, self._content = communicator or Communicator(), _Content(problem)
        self._path = (
            None
            if path is None
            else Path(f"{path}.{self._communicator.rank}" if self._communicator.rank else path)
        )
        self._written, self._interval = time.monotonic(), INTERVAL
        if self._path is not None:
            found = self._communicator.together(self._read)
            self._content = attrs.evolve(found, runs=self._communicator.gather(found.runs)[0])
            writes = self._communicator.gather(found.writes)
            if len(set(writes)) > 1:  # killed between two ranks' writes
                self._content.stages, self._content.writes = {}, max(writes)

    def _read(self) -> _Content:
        if self._path is None or not os.path.exists(self._path):
            return self._content
        found = load(self._path)
        if not isinstance(found, _Content) or not same_description(
            found.problem, self._content.problem
        ):
            raise InputError(
                f"{self._path} is not a checkpoint of this problem. Remove it, or name another "
                "file."
            )
        return found

    @property
    def is_active(self) -> bool:
        return self._path is not None

    def finished(self, truncation: dict[str, Any], basis: Array) -> tuple[Any, float] | None:
        """The result of this truncation and its own error, if it is on file.

        If not, a run of it is taken to begin. The fingerprint `basis` tells baths and bases apart.
        Stored vectors also need as many ranks.
        """
        content = self._content
        for run in content.runs:
            if same_description(run["truncation"], truncation) and _same(run["basis"], basis):
                return run["result"], run["own_error"]
        same = _same(content.fingerprint, np.r_[basis, self._communicator.size])
        if not all(self._communicator.gather(same) if self.is_active else [same]):
            content.stages = {}
            content.fingerprint = np.r_[basis, self._communicator.size]
        return None

    def finish(
        self, truncation: dict[str, Any], basis: Array, result: Any, own_error: float
    ) -> None:
        if self.is_active:
            run = {"truncation": truncation, "basis": basis}
            self._content.runs.append(run | {"result": result, "own_error": own_error})
            self._content.stages = {}
            if self._is_due():
                self._write()

    def recall(self, stage: str) -> dict[str, Any] | None:
        return self._content.stages.get(stage)

    def forget(self) -> None:
        """The stages are those of a run that has failed."""
        self._content.stages = {}

    def keep(self, stage: str, values: Callable[[], dict[str, Any]]) -> None:
        """Store the `values` from which `stage` can go on, if it is time to write."""
        if self._is_due():
            self._content.stages[stage] = values()
            self._write()

    def _is_due(self) -> bool:
        is_due = time.monotonic() - self._written >= self._interval or termination.waited() >= 0
        return self.is_active and any(self._communicator.gather(is_due))

    def _write(self) -> None:
        start = time.monotonic()
        self._save()
        self._written = time.monotonic()
        self._interval = max(INTERVAL, 20 * (self._written - start)) if INTERVAL else 0
        if any(self._communicator.gather(termination.waited() >= 0)):
            raise Terminated

    def _save(self) -> None:
        """This rank's file. A solve is worth more than its checkpoint, so it goes on without."""
        self._content.writes += 1
        if self._path is not None:
            save_or_warn(self._content, self._path)

    @contextlib.contextmanager
    def saved_on_termination(self) -> Iterator[None]:
        with termination.watched(self.is_active):
            try:
                yield
            except Terminated:
                self._save()
                raise

    def remove(self) -> None:
        if self._path is not None:
            with contextlib.suppress(OSError):
                self._path.unlink()


def save_or_warn(content: Savable, path: PathLike) -> None:
    try:
        content.save(path)
    except InputError as error:
        warnings.warn(f"{error} The run goes on without this checkpoint.", stacklevel=2)


def _same(one: Array, other: Array) -> bool:
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-10, atol=1e-13)
