"""Ctrl-C while the command is still importing NumPy and SciPy, before it can catch anything."""

import os
import signal
import sys
import threading
from typing import Any


def _leave(*_: Any) -> None:
    os.write(2, b"Interrupted.\n")
    os._exit(130)


def _is_command() -> bool:
    name = (sys.argv or [""])[0]
    if name == "-m":
        name = sys.orig_argv[-len(sys.argv)].removeprefix("-m")
    return os.path.basename(name).removesuffix(".exe") in ("impurity-im", "impurity_im")


def end() -> None:
    """From here on Ctrl-C raises KeyboardInterrupt again."""
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)


if (
    _is_command()
    and threading.current_thread() is threading.main_thread()
    and signal.getsignal(signal.SIGINT) is signal.default_int_handler
):
    signal.signal(signal.SIGINT, _leave)
