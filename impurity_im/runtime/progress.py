"""Progress, as records on the logger `impurity_im`. The command draws them."""

import contextlib
import logging
import os
import sys

LOGGER = logging.getLogger("impurity_im")


def say(text: str, stream: str = "stderr") -> None:
    """Print a line. That nobody reads it any more, as after `| head`, must not end a run."""
    if (file := getattr(sys, stream)) is None:
        return
    try:
        print(text, file=file, flush=True)
    except (OSError, ValueError):
        with contextlib.suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), file.fileno())  # or Python would fail again as it exits


def note(text: str) -> None:
    """A finished stage, at level INFO."""
    LOGGER.info(text)


def tick(label: str, done: float, total: float | None = None) -> None:
    """A step within a stage, at level DEBUG."""
    LOGGER.debug("%s: %g", label, done, extra={"tick": (label, done, total)})
