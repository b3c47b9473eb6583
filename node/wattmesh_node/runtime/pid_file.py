"""The file in a member's folder that holds its daemon's process id while it runs."""

import os
from contextlib import suppress
from pathlib import Path

PID_FILE = "pid"


def running_pid(folder: Path) -> int | None:
    """None too where a crash or a power cut has left the file behind."""
    with suppress(OSError, ValueError, OverflowError):
        pid = int((folder / PID_FILE).read_text())
        with suppress(PermissionError):  # It is there, and another user's.
            os.getpgid(pid)
        return pid
    return None
