"""A node's log: one JSON object to a line."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

import msgspec

from wattmesh_protocol.slots import instant_text

LOG_FILE = "log.jsonl"
MAX_LOG_BYTES = 20 * 2**20
ROTATED_LOGS = 5
LEVELS = ("debug", "info", "warning", "error")

_BUFFER_BYTES = 32 * 1024
_encoder = msgspec.json.Encoder()


class Log:
    """Hands on each event of this level and above, with its level and its details."""

    def __init__(self, write: Callable[[str, str, dict[str, object]], None], level: str) -> None:
        self._write, self._level = write, level
        self.shows = frozenset(LEVELS[LEVELS.index(level) :])

    def about(self, **subject: object) -> "Log":
        return Log(lambda level, event, details: self._write(level, event, subject | details), self._level)

    def debug(self, event: str, **details: object) -> None:
        if "debug" in self.shows:
            self._write("debug", event, details)

    def info(self, event: str, **details: object) -> None:
        if "info" in self.shows:
            self._write("info", event, details)

    def warning(self, event: str, **details: object) -> None:
        if "warning" in self.shows:
            self._write("warning", event, details)

    def error(self, event: str, **details: object) -> None:
        self._write("error", event, details)


class _Lines:
    """When the file is full it becomes log.jsonl.1, that one .2, and so on."""

    def __init__(self, path: Path, echo: Callable[[bytes], None] | None, *, buffered: bool) -> None:
        self._buffered = buffered
        self._path = path
        self._echo = echo
        self._open()

    def _open(self) -> None:
        self.file = self._path.open("a+b", buffering=_BUFFER_BYTES if self._buffered else 0)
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
        try:
            if self._size + len(line) >= MAX_LOG_BYTES:
                self._rotate()
            self._size += self.file.write(line + b"\n")
        except OSError:
            pass  # On a full disk it is the ledger that stops the node, with a message that says why.
        if self._echo:
            self._echo(line)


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

    def write(level: str, event: str, details: dict[str, object]) -> None:
        line = {"time": _time_text(now()), "level": level, "node": node, "event": event, **details}
        if trading_time:
            line["clock"] = instant_text(int(trading_time()))
        lines.write(_encoder.encode(line))

    lines = _Lines(path, echo, buffered=buffered)
    try:
        yield Log(write, level)
    finally:
        with suppress(OSError):
            lines.file.close()


def silent_log() -> Log:
    return Log(lambda *_: None, "error")


@lru_cache(maxsize=1)
def _time_text(instant: float) -> str:
    seconds, microseconds = divmod(round(instant * 10**6), 10**6)
    return f"{instant_text(seconds)[:-1]}.{microseconds:06}Z"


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
