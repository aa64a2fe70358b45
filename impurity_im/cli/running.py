"""Running a job's points. A sweep keeps each as it ends, and goes on past one that fails."""

import contextlib
import warnings
from pathlib import Path

import attrs

from ..core.errors import AccuracyWarning, InputError, Terminated
from ..influence.problem import Built
from ..measure.results import Result
from ..runtime import progress
from ..runtime.clock import Deadline
from ..runtime.parallel import Communicator
from ..solver.estimate import bounded_error
from ..solver.registry import load
from ..solver.runner import Context
from ..solver.solver import built_ahead, in_context
from .display import described
from .folder import POINTS
from .job import Job


@attrs.frozen
class Failure:
    message: str
    is_bad_input: bool


def point_name(job: Job, k: int) -> str:
    return f"{POINTS}/{job.digests[k]}.h5"


def checkpoint_name(k: int) -> str:
    return f"checkpoint-{k}.h5"


def run_job(job: Job, communicator: Communicator, folder: Path) -> list[Result | Failure]:
    """The points go to groups of ranks, unless each starts from the last."""
    if not job.parameters:
        return [_solve(job, 0, communicator, folder, [], None)]
    every = range(len(job.solvers))
    found: list[Result | Failure | None] = communicator.on_first(
        lambda: [_finished(job, k, folder) for k in every]
    )
    missing = [k for k in every if found[k] is None]
    if kept := len(found) - len(missing):
        progress.note(f"{kept} of {len(found)} points are kept from an earlier run in {folder}.")
    shared: Built = []
    with contextlib.suppress(Exception):  # the point whose bath is at fault will meet it again
        shared = built_ahead([job.solvers[k] for k in missing], communicator)

    def point(k: int, group: Communicator) -> Result | Failure:
        Deadline(communicator=group).check(grace=0.0)
        progress.note(f"Point {k + 1} of {len(found)}: {job.label(k)}")
        earlier = [x for x in found[:k] if isinstance(x, Result)] if job.is_chained else []
        try:
            last = earlier[-1] if earlier else None
            result = _solve(job, k, group, folder, shared, last)
            with warnings.catch_warnings(action="ignore"):  # they come again with the output
                job.tasks[k].report(result)
        except Terminated:
            raise
        except Exception as error:
            return Failure(described(error), isinstance(error, InputError))
        group.on_first(lambda: result.save(folder / point_name(job, k)))
        return result

    for batch in [[k] for k in missing] if job.is_chained else [missing]:
        for k, outcome in zip(batch, communicator.divide(point, batch), strict=True):
            found[k] = outcome
    return [x for x in found if x is not None]


def _finished(job: Job, k: int, folder: Path) -> Result | None:
    try:
        result = load(folder / point_name(job, k))
    except InputError:
        return None
    error = bounded_error(getattr(result, "greens_function", result), job.solvers[k].axis) or 0.0
    if not getattr(result, "converged", True) or error > 3 * job.solvers[k].tol:
        message = f"The kept point with {job.label(k)} fell short of tol: {result}."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return result


def _solve(
    job: Job,
    k: int,
    communicator: Communicator,
    folder: Path,
    built: Built,
    earlier: Result | None,
) -> Result:
    solver = attrs.evolve(job.solvers[k], comm=communicator, checkpoint=folder / checkpoint_name(k))
    return job.tasks[k].after(earlier).run(in_context(solver, Context(built)))
