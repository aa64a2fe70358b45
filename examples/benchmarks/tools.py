"""Timing, memory and their plot, for the benchmarks."""

import resource
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).resolve().parent.parent))
from common import SMALL, panels, save

__all__ = ["SMALL", "allocated", "plot_costs", "resident", "row", "timed"]


def timed(work, repeats=3, patience=5.0):
    """The best time, and the value. A run that is longer than `patience` is not repeated."""
    best = float("inf")
    for _ in range(1 if SMALL else repeats):
        start = time.perf_counter()
        value = work()
        best = min(best, time.perf_counter() - start)
        if best > patience:
            break
    return best, value


def allocated(work):
    """The most megabytes that `work` holds at once, in arrays and Python objects."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def resident():
    """The most megabytes that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 976.6
    )


def row(*cells):
    print(
        "| " + " | ".join(f"{x:.3g}" if isinstance(x, float) else str(x) for x in cells) + " |",
        flush=True,
    )


def plot_costs(name, points, ylabel):
    """Error against time and memory. `points` holds rows of (error, seconds, MB) for each label."""
    for k, (axes, unit) in enumerate(zip(panels(2), ("seconds", "MB"), strict=True), start=1):
        for label, found in points.items():
            axes.loglog(*np.array(found).T[[k, 0]], "o", label=label if k == 2 else None)
        low, high = np.log10(axes.get_xlim())  # whole decades, or the ticks' labels collide
        axes.set(xlabel=unit, ylabel=ylabel, xlim=10 ** np.array([np.floor(low), np.ceil(high)]))
    save(name)
