"""A job's plot."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.checks import Array
from .job import Job
from .tasks import Report

_NOT_DRAWN = ("error", "converged", "iterations", "failed")


class _Plot(NamedTuple):
    x_label: str
    y_label: str
    lines: list[tuple[Array, Array, str]]  # x, y and label


def figure_of(job: Job, reports: Sequence[Report], summary: Mapping[str, Array]) -> Any:
    """The curves, a sweep's numbers against its first parameter, or else the numbers as bars."""
    from matplotlib.figure import Figure

    numbers = {k: v for k, v in summary.items() if k not in (*job.parameters, *_NOT_DRAWN)}
    swept = next(iter(job.parameters), "")
    points = [f"{swept} = {value:g}" for value in job.parameters[swept]] if swept else [""]
    plots = list(_curves(reports, points))[: 1 if swept else None]
    for panel, curves in list(_panels(numbers).items())[: 3 if swept else 0]:
        plots.append(_Plot(swept, panel, [(summary[swept], y, k) for k, y in curves.items()]))

    figure = Figure(figsize=(4.2 * max(len(plots), 1.3), 3.6), layout="constrained")
    error = np.fmax.reduce(summary["error"])
    accuracy = "" if np.isnan(error) else f" (estimated error {error:.0e})"
    figure.suptitle(job.name + accuracy, parse_math=False)
    if not plots:
        axes = figure.subplots()
        axes.bar_label(axes.barh(list(numbers), [x[0] for x in numbers.values()]), fmt="%.5g")
        axes.margins(x=0.2)
    for k, plot in enumerate(plots, start=1):
        axes = figure.add_subplot(1, len(plots), k, xlabel=plot.x_label, ylabel=plot.y_label)
        for x, y, label in plot.lines:
            axes.plot(x, y, "o-" if len(x) < 30 else "-", label=label.strip())
        if 1 < len(plot.lines) <= 10:
            axes.legend(fontsize="small")
    return figure


def _curves(reports: Sequence[Report], points: Sequence[str]) -> Iterator[_Plot]:
    if (x := next((name for report in reports for name in report.curves), None)) is None:
        return
    each = [_panels({k: v for k, v in report.curves.items() if k != x}) for report in reports]
    for panel in dict.fromkeys(name for panels in each for name in panels):
        lines = []
        for report, panels, point in zip(reports, each, points, strict=True):
            for label, y in panels.get(panel, {}).items():
                name = point if point and len(panels[panel]) == 1 else f"{point} {label}"
                lines.append((report.curves[x], y, name))
        yield _Plot(x, panel, lines)


def _panels(columns: Mapping[str, Array]) -> dict[str, dict[str, Array]]:
    """Columns named panel[label], by panel. Equal curves are drawn once."""
    panels: dict[str, dict[str, Array]] = {}
    for name, values in columns.items():
        panel, _, label = name.removesuffix("]").partition("[")
        curves = panels.setdefault(panel, {})
        if twin := next(
            (k for k, y in curves.items() if np.allclose(y, values, atol=1e-7, equal_nan=True)),
            None,
        ):
            label, values = f"{twin}, {label}", curves.pop(twin)
        curves[label] = values
    return panels
