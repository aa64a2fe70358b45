"""Timing and memory for the benchmarks."""

import resource
import sys
import time
import tracemalloc
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parent.parent))
from common import SMALL, panels, save

__all__ = ["SMALL", "allocated", "panels", "resident", "row", "save", "timed"]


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
