"""The command `impurity-im`."""

import argparse
import contextlib
import logging
import os
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from ..errors import ConvergenceError, InputError, MemoryLimitError
from ..parallel import Team, launched_team
from ..progress import LOGGER
from ..registry import KINDS, registry
from ..version import __version__
from .job import read_job
from .output import as_text, reports_of, summary, write_output


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="impurity-im",
        description="Real-time dynamics of fermionic quantum impurities.",
        epilog="Exit status: 0 for a result, 1 if there is none to give, 2 for bad input.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser(
        "run",
        help="run a job file",
        description="Run a job file, and write result.h5, table.txt and plot.png. "
        "Under mpiexec, the ranks share the work.",
    )
    run.add_argument(
        "job", type=Path, metavar="JOB.toml", help="the job, such as examples/kondo_peak.toml"
    )
    run.add_argument(
        "--output", type=Path, metavar="DIR", help="the folder for the files (default: results/JOB)"
    )
    run.add_argument("--quiet", action="store_true", help="show no progress")
    commands.add_parser(
        "plugins", help="list the baths, channels, builders and propagators that jobs can name"
    )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options, team = _parser().parse_args(arguments), Team()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # names hold Greek letters
    try:
        if options.command == "plugins":
            return _plugins()
        team = launched_team()
        with _display(team.rank == 0, options.quiet), team.guard():
            _run(options.job, options.output or Path("results", options.job.stem), team)
    except (InputError, ConvergenceError, MemoryLimitError) as error:
        if team.rank == 0:
            print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("Interrupted. Earlier output is as it was.", file=sys.stderr)
        return 130
    return 0


def _run(path: Path, folder: Path, team: Team) -> None:
    start, job = time.perf_counter(), team.together(lambda: read_job(path))
    team.on_first(lambda: _require_writable(folder))
    results = job.run(team, folder)

    def finish() -> None:
        reports = reports_of(job, results)
        if job.parameters:
            print(as_text(summary(job, reports), digits=6), end="")
        else:
            for name, value in reports[0].numbers.items():
                shown = (
                    value
                    if isinstance(value, bool)
                    else f"{value:.2g}"
                    if name == "error"
                    else f"{value:.6g}"
                )
                print(f"{name:<24}{'not estimated' if np.isnan(value) else shown}")
        names = write_output(job, results, reports, folder)
        for checkpoint, result in zip(job.checkpoints(folder), results, strict=True):
            if getattr(result, "converged", True):
                checkpoint.unlink(missing_ok=True)
        listed = ", ".join(names) if len(names) < 6 else f"{len(names)} files"
        print(f"Wrote {listed} in {folder}, after {time.perf_counter() - start:.1f} s.")

    team.on_first(finish)


def _require_writable(folder: Path) -> None:
    """Find out now, and not after an hour's work."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(
            f"The output folder {folder} cannot be written: {nearest} is not a folder that you "
            "may write in."
        )


def _plugins() -> int:
    found = registry()
    for entry in sorted(found.entries, key=lambda x: (list(KINDS).index(x.kind), x.name)):
        print(f"{entry.kind:<12}{entry.name:<20}{entry.cls.__name__:<24}{entry.package}")
    for message in found.broken:
        print(f"warning: {message}", file=sys.stderr)
    for message in found.duplicates.values():
        print(f"error: {message}", file=sys.stderr)
    return 2 if found.duplicates else 0


class _Progress(logging.Handler):
    """Notes as lines, and ticks as a bar where there is a terminal."""

    def __init__(self) -> None:
        super().__init__()
        self._bar: Any = None
        self._label = ""

    def emit(self, record: logging.LogRecord) -> None:
        label, done, total = getattr(record, "tick", ("", 0, None))
        if label != self._label:
            self.close_bar()
        if not label:
            print(record.getMessage(), file=sys.stderr, flush=True)
            return
        if self._bar is None:
            self._bar, self._label = (
                tqdm(desc=label, total=total, leave=False, disable=None, unit=""),
                label,
            )
        self._bar.update(round(done) - self._bar.n)

    def close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar, self._label = None, ""


@contextlib.contextmanager
def _display(speaks: bool, quiet: bool) -> Iterator[None]:
    handler, level = _Progress(), LOGGER.level

    def show(message: Any, *details: Any, **more: Any) -> None:
        handler.close_bar()
        if speaks:
            print(f"warning: {message}", file=sys.stderr)

    if speaks and not quiet:
        LOGGER.addHandler(handler)
        LOGGER.setLevel(logging.DEBUG)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            yield
    finally:
        handler.close_bar()
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)
