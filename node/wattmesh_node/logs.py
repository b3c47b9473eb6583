"""A node's log: one JSON object to a line."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeAlias

import msgspec
import structlog
from structlog.typing import EventDict, FilteringBoundLogger

LOG_FILE = "log.jsonl"
MAX_LOG_BYTES = 20 * 2**20
ROTATED_LOGS = 5
LEVELS = ("debug", "info", "warning", "error")

Log: TypeAlias = FilteringBoundLogger


class _Lines:
    """When the file is full it becomes log.jsonl.1, that one .2, and so on."""

    def __init__(self, path: Path, echo: Callable[[bytes], None] | None) -> None:
        self._path = path
        self._echo = echo
        self._open()

    def _open(self) -> None:
        self.file = self._path.open("a+b", buffering=0)
        self._size = self.file.seek(0, 2)
        # A crash may have cut the last line short.
        with suppress(OSError):
            self.file.seek(-1, 2)
            if self.file.read(1) != b"\n":
                self.file.write(b"\n")

    def _rotate(self) -> None:
        for older, newer in pairwise(log_files(self._path.parent, self._path.name)):
            if newer.exists():
                newer.replace(older)
        full = self.file
        self._open()
        full.close()

    def write(self, line: bytes) -> None:
        # On a full disk it is the ledger that stops the node, with a message that says why.
        with suppress(OSError):
            if self._size + len(line) >= MAX_LOG_BYTES:
                self._rotate()
            self._size += self.file.write(line + b"\n")
        if self._echo:
            self._echo(line)

    debug = info = warning = error = write


@contextmanager
def open_log(
    path: Path, node: str, level: str, now: Callable[[], float], echo: Callable[[bytes], None] | None = None
) -> Iterator[Log]:
    def render(_: Any, method: str, event: EventDict) -> bytes:
        time = datetime.fromtimestamp(now(), UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")
        return msgspec.json.encode({"time": time, "level": method, "node": node, "event": None, **event})

    wrapper = structlog.make_filtering_bound_logger(logging.getLevelNamesMapping()[level.upper()])
    lines = _Lines(path, echo)
    try:
        yield structlog.wrap_logger(lines, processors=[render], wrapper_class=wrapper).bind()
    finally:
        lines.file.close()


def log_files(folder: Path, name: str = LOG_FILE) -> list[Path]:
    """Those that a log may have, oldest first."""
    return [*(folder / f"{name}.{age}" for age in range(ROTATED_LOGS, 0, -1)), folder / name]


@dataclass(slots=True)
class _Window:
    opened: float
    lines: int = 0


class Complaints:
    """Logs what peers do wrong at a bounded rate, so that none of them can fill the disk."""

    LINES = 10
    WINDOW_S = 60.0

    def __init__(self, log: Log, now: Callable[[], float], about: str = "peer") -> None:
        self._about = about
        self._log = log
        self._now = now
        self._windows: dict[tuple[str, str], _Window] = {}

    def warn(self, event: str, peer: str, **details: object) -> None:
        if self._may_log(event, peer):
            self._log.warning(event, **{self._about: peer}, **details)

    def note(self, event: str, peer: str, **details: object) -> None:
        if self._may_log(event, peer):
            self._log.info(event, **{self._about: peer}, **details)

    def flush(self) -> None:
        for key in list(self._windows):
            self._close(key)

    def _may_log(self, event: str, peer: str) -> bool:
        key, now = (event, peer), self._now()
        if key in self._windows and now - self._windows[key].opened >= self.WINDOW_S:
            self._close(key)
        window = self._windows.setdefault(key, _Window(now))
        window.lines += 1
        return window.lines <= self.LINES

    def _close(self, key: tuple[str, str]) -> None:
        if (unlogged := self._windows.pop(key).lines - self.LINES) > 0:
            self._log.warning("lines_suppressed", **{self._about: key[1]}, of=key[0], count=unlogged)
