"""Reads the logs of all nodes as one, in time order, in bounded memory.

The reader adds each warning's advice, so that lines stay short, and old logs get it too.
"""

import heapq
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from io import BytesIO
from operator import itemgetter
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import msgspec

from wattmesh_node.runtime.logs import LEVELS, LOG_FILE, log_files
from wattmesh_node.runtime.optional_files import exists, is_file, is_folder
from wattmesh_protocol.errors import users_file

LogLine: TypeAlias = dict[str, Any]

HEAD = ("time", "level", "node", "event")
_POLL_S = 0.2
_HELD_BYTES = 1 << 21
"""Of all logs together. Decoded, they take several times as much."""
_LONGEST_LINE = 1 << 20
_decode = msgspec.json.Decoder(dict).decode


@dataclass(frozen=True, slots=True)
class Moment:
    """A slot or a day. Instants are text in UTC, which sorts as time does."""

    day: str
    start: str
    end: str

    def concerns(self, line: LogLine) -> bool:
        """Whether the line was written then, or tells of orders for then, or of that day as a whole."""
        if self.start <= trading_time(line) < self.end:
            return True
        if line.get("day") != self.day and f"/{self.day}/" not in str(line.get("deal") or line.get("step")):
            return False
        match line.get("span"), line.get("slot"):
            case [str(first), str(last)], _:
                return first < self.end and last >= self.start
            case _, str(first):
                # An older line gives only the first of its slots.
                return first < self.end and (line.get("slots", 1) != 1 or first >= self.start)
        return True


@dataclass(frozen=True, slots=True)
class Filter:
    level: str = LEVELS[0]
    event: str | None = None
    deal: str | None = None
    """A deal's id, or its first parts."""
    since: str | None = None
    until: str | None = None
    at: Moment | None = None

    def tests(self) -> Iterator[Callable[[LogLine], bool]]:
        """Only those that are asked for, as each runs for millions of lines."""
        lower, deal = LEVELS[: LEVELS.index(self.level)], f"{(self.deal or '').rstrip('/')}/"
        if event := self.event:
            yield lambda line: line["event"] == event
        if lower:
            yield lambda line: line["level"] not in lower
        if self.deal:
            yield lambda line: f"{line.get('deal')}/".startswith(deal)
        if since := self.since:
            yield lambda line: trading_time(line) >= since
        if until := self.until:
            yield lambda line: trading_time(line) < until
        if self.at:
            yield self.at.concerns


def trading_time(line: LogLine) -> str:
    return str(line.get("clock") or line["time"])


def written_at(line: LogLine) -> float:
    """0 for a time that cannot be read."""
    with suppress(ValueError):
        return max(0, datetime.fromisoformat(line["time"]).timestamp())
    return 0


def log_paths(folder: Path) -> list[Path]:
    """Of a run's or a community's folder, or of one member's."""
    if is_file(folder / LOG_FILE):
        return [folder / LOG_FILE]
    # `glob` would pass over a folder that may not be entered, without a word.
    members = (folder / "nodes").iterdir() if is_folder(folder / "nodes") else ()
    return sorted(member / LOG_FILE for member in members if exists(member / LOG_FILE))


def read_logs(
    folder: Path,
    wanted: Filter,
    only: Path | None = None,
    *,
    follow: bool = False,
    skipped: Counter[Path] | None = None,
    last_bytes: float = math.inf,
    keep_following: Callable[[], bool] = lambda: True,
) -> Iterator[LogLine]:
    """`skipped` counts the lines of each log that are torn, or no log lines at all.

    Of each log, only the `last_bytes` are read.
    """
    reader = _Reader(list(wanted.tests()), follow, Counter() if skipped is None else skipped, last_bytes)
    while True:
        is_last = not (follow and keep_following())
        paths = [path for path in log_paths(folder) if only in (None, path)]
        chunk_bytes = min(max(_HELD_BYTES // max(len(paths), 1), 1 << 12), 1 << 18)
        yield from heapq.merge(*(reader.new_lines(p, chunk_bytes) for p in paths), key=itemgetter("time"))
        if is_last:
            return
        time.sleep(_POLL_S)


@dataclass(slots=True)
class _Reader:
    tests: list[Callable[[LogLine], bool]]
    follows: bool
    skipped: Counter[Path]
    last_bytes: float
    offsets: dict[int, int] = field(default_factory=dict)

    def new_lines(self, log: Path, chunk_bytes: int) -> Iterator[LogLine]:
        """Holds no file open between chunks, as there may be thousands, and any may be rotated meanwhile."""
        parts = self._starts(log_files(log.parent)).items()
        while chunk := next(filter(None, (self._next_chunk(log, *p, chunk_bytes) for p in parts)), None):
            lines = list(filter(None, map(parse_line, chunk)))
            if len(lines) < len(chunk):
                self.skipped[log] += len(chunk) - len(lines) - chunk.count(b"\n")
            for test in self.tests:
                lines = list(filter(test, lines))
            del chunk
            yield from lines

    def _starts(self, parts: list[Path]) -> dict[Path, int]:
        """Where in each file the log's last bytes begin."""
        starts, size = dict.fromkeys(parts, 0), 0
        for part in reversed(parts):
            with suppress(OSError):
                size += part.stat().st_size
                starts[part] = int(max(0, size - self.last_bytes))
        return starts

    def _next_chunk(self, log: Path, part: Path, start: int, chunk_bytes: int) -> list[bytes]:
        """A file is known by its first line, which rotation does not change."""
        with users_file(part, "read", "Allow reading it."):
            try:
                file = part.open("rb")
            except FileNotFoundError:
                return []
            with file:
                identity = hash((log, file.readline(_LONGEST_LINE)))
                if start and identity not in self.offsets:
                    self.offsets[identity] = file.seek(start) + _rest_of_line(file)
                file.seek(self.offsets.get(identity, 0))
                chunk = BytesIO(file.read(chunk_bytes) + file.readline(_LONGEST_LINE)).readlines()
                size = sum(map(len, chunk))
                if chunk and not chunk[-1].endswith(b"\n"):
                    if len(chunk[-1]) >= _LONGEST_LINE:
                        size += _rest_of_line(file)
                    elif self.follows:  # It is still being written.
                        size -= len(chunk.pop())
        self.offsets[identity] = self.offsets.get(identity, 0) + size
        return chunk


def _rest_of_line(file: BinaryIO) -> int:
    """Its length, without holding it."""
    size = 0
    while piece := file.readline(_LONGEST_LINE):
        size += len(piece)
        if piece.endswith(b"\n"):
            break
    return size


def parse_line(raw: bytes) -> LogLine | None:
    """None for a line that a crash or a full disk cut short, or that another program wrote."""
    try:
        line: LogLine = _decode(raw)
        is_log = type(line["time"]) is type(line["level"]) is type(line["node"]) is type(line["event"]) is str
    except (ValueError, KeyError, RecursionError):
        return None
    return line if is_log else None
