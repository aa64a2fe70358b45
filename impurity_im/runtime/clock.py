"""The time that a solve may take."""

import copy
import math
import time

from ..core.errors import OutOfTime
from .parallel import Team


class Deadline:
    """All ranks of the team must call it alike. It stops nothing until it `is_armed`."""

    def __init__(self, seconds: float | None = None, team: Team | None = None) -> None:
        self.seconds, self.is_armed = seconds, False
        self._end, self._team = time.monotonic() + (seconds or math.inf), team or Team()

    def on(self, team: Team) -> "Deadline":
        """The same deadline, for some of the ranks."""
        moved = copy.copy(self)
        moved._team = team
        return moved

    def cancel(self) -> None:
        """Make the next check fail."""
        self.seconds, self._end, self.is_armed = 0.0, -math.inf, True

    def has_passed(self) -> bool:
        return self.seconds is not None and any(self._team.gather(time.monotonic() > self._end))

    def check(self) -> None:
        if self.is_armed and self.has_passed():
            raise OutOfTime
