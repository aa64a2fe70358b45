"""Progress, as records on the logger `impurity_im`. The command draws them."""

import logging

LOGGER = logging.getLogger("impurity_im")


def note(text: str) -> None:
    """A finished stage, at level INFO."""
    LOGGER.info(text)


def tick(label: str, done: float, total: float | None = None) -> None:
    """A step within a stage, at level DEBUG."""
    LOGGER.debug("%s: %g", label, done, extra={"tick": (label, done, total)})
