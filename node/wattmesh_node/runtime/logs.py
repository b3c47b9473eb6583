"""A node's log: one JSON object to a line."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import TypeAlias

import msgspec
import structlog
from structlog.processors import JSONRenderer, add_log_level
from structlog.typing import EventDict, FilteringBoundLogger, Processor

from wattmesh_node.runtime.optional_files import exists
from wattmesh_protocol.slots import instant_text

LOG_FILE = "log.jsonl"
MAX_LOG_BYTES = 20 * 2**20
ROTATED_LOGS = 5
LEVELS = ("debug", "info", "warning", "error")

Log: TypeAlias = FilteringBoundLogger

_BUFFER_BYTES = 32 * 1024


class _RotatingFile:
    """Where structlog puts its lines. A full file becomes log.jsonl.1, that one .2, and so on."""

    def __init__(self, path: Path, echo: Callable[[bytes], None] | None, *, buffered: bool) -> None:
        self._buffered = buffered
        self._path = path
        self._echo = echo
        self._open()

    def _open(self) -> None:
        descriptor = os.open(self._path, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o600)
        self.file = os.fdopen(descriptor, "a+b", buffering=_BUFFER_BYTES if self._buffered else 0)
        self._size = self.file.seek(0, 2)
        # A crash may have cut the last line short.
        with suppress(OSError):
            self.file.seek(-1, 2)
            if self.file.read(1) != b"\n":
                self.file.write(b"\n")

    def _rotate(self) -> None:
        for older, newer in pairwise(log_files(self._path.parent, self._path.name)):
            if exists(newer):
                newer.replace(older)
        full = self.file
        self._open()
        full.close()

    def write(self, line: bytes) -> None:
        try:
            if self._size + len(line) >= MAX_LOG_BYTES:
                self._rotate()
            self._size += self.file.write(line + b"\n")
        except OSError:
            pass  # On a full disk it is the ledger that stops the node, with a message that says why.
        if self._echo:
            self._echo(line)

    debug = info = warning = error = write


@contextmanager
def open_log(
    path: Path,
    node: str,
    level: str,
    now: Callable[[], float],
    echo: Callable[[bytes], None] | None = None,
    *,
    buffered: bool = False,
    trading_time: Callable[[], float] | None = None,
) -> Iterator[Log]:
    """A buffered log is cheaper to write, but a process that is killed loses its last lines.

    `trading_time` is for a node that does not trade by `now`, as in a replay.
    """

    def add_times(_logger: object, _level: str, line: EventDict) -> EventDict:
        seconds, microseconds = divmod(round(now() * 10**6), 10**6)
        line["time"] = f"{instant_text(seconds)[:-1]}.{microseconds:06}Z"
        if trading_time:
            line["clock"] = instant_text(int(trading_time()))
        return line

    render = JSONRenderer(lambda line, default: msgspec.json.encode(line, enc_hook=default))
    lines = _RotatingFile(path, echo, buffered=buffered)
    log = bound_log(lines, level, [add_log_level, add_times, render])
    try:
        # Bound in this order, these keys begin every line.
        yield log.bind(time=None, level=None, node=node, event=None)
    finally:
        with suppress(OSError):
            lines.file.close()


def bound_log(output: object, level: str, processors: list[Processor]) -> Log:
    """It takes nothing from structlog's global configuration, which belongs to the user's own program."""
    wrapper = structlog.make_filtering_bound_logger(level)
    log: Log = structlog.wrap_logger(output, processors, wrapper, context_class=dict).bind()
    return log


def silent_log() -> Log:
    return bound_log(structlog.ReturnLogger(), "critical", [])


def log_files(folder: Path, name: str = LOG_FILE) -> list[Path]:
    """Those that a log may have, oldest first."""
    return [*(folder / f"{name}.{age}" for age in range(ROTATED_LOGS, 0, -1)), folder / name]


@dataclass(slots=True)
class _Window:
    opened: float
    write: Callable[..., object]
    lines: int = 0


class ThrottledLog:
    """Logs what peers do wrong at a bounded rate, so that none of them can fill the disk."""

    LINES = 10
    WINDOW_S = 60.0

    def __init__(self, log: Log, now: Callable[[], float], about: str = "peer") -> None:
        self._about = about
        self._log = log
        self._now = now
        self._windows: dict[tuple[str, str], _Window] = {}

    def warn(self, event: str, peer: str, **details: object) -> None:
        self._tell(self._log.warning, event, peer, details)

    def note(self, event: str, peer: str, **details: object) -> None:
        self._tell(self._log.info, event, peer, details)

    def flush(self) -> None:
        for key in list(self._windows):
            self._close(key)

    def _tell(self, write: Callable[..., object], event: str, peer: str, details: dict[str, object]) -> None:
        key, now = (event, peer), self._now()
        if key in self._windows and now - self._windows[key].opened >= self.WINDOW_S:
            self._close(key)
        window = self._windows.setdefault(key, _Window(now, write))
        window.lines += 1
        if window.lines <= self.LINES:
            write(event, **{self._about: peer}, **details)

    def _close(self, key: tuple[str, str]) -> None:
        window = self._windows.pop(key)
        if (unlogged := window.lines - self.LINES) > 0:
            window.write("lines_suppressed", **{self._about: key[1]}, of=key[0], count=unlogged)
