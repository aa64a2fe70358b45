"""A job's files: the result, a text table and a plot."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..checks import Array
from ..dmft.export import write_triqs
from ..measure.results import Result, Sweep
from ..storage import atomic
from ..version import __version__
from .job import Job
from .tasks import Report, SpectrumTask


def reports_of(job: Job, results: Sequence[Result]) -> list[Report]:
    reports = [task.report(result) for task, result in zip(job.tasks, results, strict=True)]
    for report, result in zip(reports, results, strict=True):
        report.numbers["error"] = np.nan if result.error is None else result.error
    return reports


def summary(job: Job, reports: Sequence[Report]) -> dict[str, Array]:
    """The swept parameters and the key numbers, with one row for each point."""
    numbers = {
        name: [report.numbers.get(name, np.nan) for report in reports]
        for name in reports[0].numbers
    }
    return {name: np.array(values, float) for name, values in (job.parameters | numbers).items()}


def as_text(columns: Mapping[str, Array], digits: int = 10) -> str:
    names = [name.replace(" ", "_") for name in columns]
    width = max(digits + 7, *map(len, names))
    rows = [
        " ".join(f"{value:{width}.{digits}g}" for value in row)
        for row in zip(*columns.values(), strict=True)
    ]
    return (
        "\n".join(
            ["#" + " ".join(name.rjust(width) for name in names), *(" " + row for row in rows)]
        )
        + "\n"
    )


def write_output(
    job: Job, results: list[Result], reports: Sequence[Report], folder: Path
) -> list[str]:
    """No file replaces an earlier one until all are complete."""
    names = []
    with contextlib.ExitStack() as stack:

        def file(name: str) -> Path:
            names.append(name)
            return stack.enter_context(atomic(folder / name))

        (Sweep(job.parameters, results) if job.parameters else results[0]).save(file("result.h5"))
        header = f"# {job.name}, by impurity-im {__version__}\n"
        if job.parameters or not reports[0].curves:
            file("table.txt").write_text(header + as_text(summary(job, reports)), "utf-8")
        for k, (task, result, report) in enumerate(zip(job.tasks, results, reports, strict=True)):
            suffix = f"-{k}" if job.parameters else ""
            if report.curves:
                numbers = "".join(
                    f"# {name} = {value:.10g}\n" for name, value in report.numbers.items()
                )
                file(f"table{suffix}.txt").write_text(
                    header + numbers + as_text(report.curves), "utf-8"
                )
            if isinstance(task, SpectrumTask) and task.triqs:
                write_triqs(file(f"triqs{suffix}.h5"), result, task.omega)
        _figure(job, reports).savefig(file("plot.png"), format="png", dpi=130)
    return names


def _panels(columns: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Columns named panel[label], by panel. Equal curves are drawn once."""
    panels: dict[str, dict[str, Any]] = {}
    for name, values in columns.items():
        panel, _, label = name.removesuffix("]").partition("[")
        curves = panels.setdefault(panel, {})
        if twin := next(
            (x for x in curves if np.ndim(values) and np.allclose(curves[x], values, atol=1e-7)),
            None,
        ):
            label, values = f"{twin}, {label}", curves.pop(twin)
        curves[label] = values
    return panels


def _figure(job: Job, reports: Sequence[Report]) -> Any:
    from matplotlib.figure import Figure

    plots: list[tuple[str, str, list[tuple[Any, Any, str]]]] = []  # x label, y label, lines
    first = next(iter(job.parameters), "")
    if reports[0].curves:
        x = next(iter(reports[0].curves))
        each = [_panels({k: v for k, v in report.curves.items() if k != x}) for report in reports]
        for panel in list(each[0])[: 1 if job.parameters else None]:
            lines = []
            for k, (report, panels) in enumerate(zip(reports, each, strict=True)):
                point = f"{first} = {job.parameters[first][k]:g}" if first else ""
                for label, y in panels[panel].items():
                    lines.append(
                        (
                            report.curves[x],
                            y,
                            point if first and len(panels[panel]) == 1 else f"{point} {label}",
                        )
                    )
            plots.append((x, panel, lines))
    table = summary(job, reports)
    numbers = {
        k: v
        for k, v in table.items()
        if k not in (*job.parameters, "error", "converged", "iterations")
    }
    if first:
        for panel, curves in list(_panels(numbers).items())[:3]:
            plots.append((first, panel, [(table[first], y, label) for label, y in curves.items()]))

    figure = Figure(figsize=(4.2 * max(len(plots), 1.3), 3.6), layout="constrained")
    error = table["error"].max()
    figure.suptitle(
        job.name + ("" if np.isnan(error) else f" (estimated error {error:.0e})"), parse_math=False
    )
    if not plots:
        axes = figure.subplots()
        axes.bar_label(
            axes.barh(list(numbers), [value[0] for value in numbers.values()]), fmt="%.5g"
        )
        axes.margins(x=0.2)
    for k, (x, y, lines) in enumerate(plots):
        axes = figure.add_subplot(1, len(plots), k + 1, xlabel=x, ylabel=y)
        for xs, ys, label in lines:
            axes.plot(xs, ys, "o-" if len(xs) < 30 else "-", label=label.strip())
        if 1 < len(lines) <= 10:
            axes.legend(fontsize="small")
    return figure
