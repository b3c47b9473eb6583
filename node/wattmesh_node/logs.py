"""A node's log: one JSON object to a line."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import msgspec
import structlog
from structlog.typing import EventDict, FilteringBoundLogger

LOG_FILE = "log.jsonl"
LEVELS = ("debug", "info", "warning", "error")

Log: TypeAlias = FilteringBoundLogger


class _Lines:
    def __init__(self, file: BinaryIO, echo: Callable[[bytes], None] | None) -> None:
        self._file = file
        self._echo = echo

    def write(self, line: bytes) -> None:
        # On a full disk it is the ledger that stops the node, with a message that says why.
        with suppress(OSError):
            self._file.write(line + b"\n")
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
    with path.open("a+b", buffering=0) as file:
        _end_torn_line(file)
        yield structlog.wrap_logger(_Lines(file, echo), processors=[render], wrapper_class=wrapper).bind()


def _end_torn_line(file: BinaryIO) -> None:
    with suppress(OSError):
        file.seek(-1, 2)
        if file.read(1) != b"\n":
            file.write(b"\n")


@dataclass(slots=True)
class _Window:
    opened: float
    lines: int = 0


class Complaints:
    """Logs what peers do wrong at a bounded rate, so that none of them can fill the disk."""

    LINES = 10
    WINDOW_S = 60.0

    def __init__(self, log: Log, now: Callable[[], float]) -> None:
        self._log = log
        self._now = now
        self._windows: dict[tuple[str, str], _Window] = {}

    def warn(self, event: str, peer: str, **details: object) -> None:
        if self._may_log(event, peer):
            self._log.warning(event, peer=peer, **details)

    def note(self, event: str, peer: str, **details: object) -> None:
        if self._may_log(event, peer):
            self._log.info(event, peer=peer, **details)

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
            self._log.warning("lines_suppressed", peer=key[1], of=key[0], count=unlogged)
