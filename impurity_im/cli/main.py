"""The command `impurity-im`."""

import argparse
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from ..core.errors import ConvergenceError, InputError, MemoryLimitError
from ..core.version import __version__
from ..runtime.parallel import Team, launched_team
from ..solver.registry import KINDS, registry
from .display import display
from .job import read_job
from .output import printed, reports_of, write_output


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
        with display(team.rank == 0, options.quiet), team.guard():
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
    start = time.perf_counter()
    job = team.together(lambda: read_job(path))
    team.on_first(lambda: _require_writable(folder))
    results = job.run(team, folder)

    def finish() -> None:
        reports = reports_of(job, results)
        print(printed(job, reports), end="")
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
