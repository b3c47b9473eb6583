"""Reads single samples: from an MQTT payload, or from the new lines of a growing meter file."""

import csv
import json
import math
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from wattmesh_node.settings.live import CHANNELS, ENERGY_UNITS, POWER_UNITS, Feed
from wattmesh_protocol.units import WH_PER_KWH

MAX_PAYLOAD_BYTES = 64 * 1024
_LAST_INSTANT = 32_000_000_000
_COLUMNS = ("timestamp", "load_kwh", "generation_kwh")


def read_payload(payload: bytes, feed: Feed, zone: ZoneInfo) -> tuple[float | None, float]:
    """Its own time, if it has one, and its value in W or Wh. Anything else raises ValueError."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise ValueError(f"it is over {MAX_PAYLOAD_BYTES} bytes")
    try:
        document = json.loads(payload) if feed.field else payload.decode()
        time = _instant(_at(document, feed.time_field), zone) if feed.time_field else None
        return time, _number(_at(document, feed.field)) * (POWER_UNITS | ENERGY_UNITS)[feed.unit]
    except (LookupError, TypeError, RecursionError, OverflowError) as error:
        raise ValueError(f"it lacks the field that node.toml names: {error!r}") from None


def _at(document: object, path: str | None) -> object:
    for key in path.split(".") if path else ():
        document = document[int(key)] if isinstance(document, list) else document[key]  # type: ignore[index]
    return document


def _number(value: object) -> float:
    if isinstance(value, bool) or not math.isfinite(number := float(str(value))) or abs(number) > 1e15:
        raise ValueError(f"{value!r} is no reading")
    return number


def _instant(value: object, zone: ZoneInfo) -> float:
    """ISO 8601, or seconds or milliseconds since 1970."""
    if isinstance(value, int | float):
        instant = value / 1000 if value > _LAST_INSTANT else float(value)
    else:
        stamp = datetime.fromisoformat(str(value).strip())
        instant = stamp.replace(tzinfo=stamp.tzinfo or zone).timestamp()
    if not 0 < instant < _LAST_INSTANT:
        raise ValueError(f"{value!r} is no time")
    return instant


class GrowingFile:
    """A plain meter file that another program appends to, and may replace."""

    def __init__(self, path: Path, zone: ZoneInfo) -> None:
        self._path = path
        self._zone = zone
        self._inode = self._offset = 0
        self._header: list[str] = []

    def new_rows(self) -> Iterator[tuple[float, dict[str, float]] | str]:
        """Each row's time and Wh by channel, or what is wrong with it. A line still being written waits."""
        try:
            with self._path.open("rb") as file:
                status = self._path.stat()
                if status.st_ino != self._inode or status.st_size < self._offset:
                    self._inode, self._offset, self._header = status.st_ino, 0, []
                file.seek(self._offset)
                lines = [line for line in file if line.endswith(b"\n")]
        except OSError as error:
            yield f"{self._path} cannot be read: {error.strerror}"
            return
        self._offset += sum(map(len, lines))
        for line in filter(bytes.strip, lines):
            try:
                cells = [cell.strip() for cell in next(csv.reader([line.decode("utf-8-sig")]))]
                if self._header:
                    yield self._row(dict(zip(self._header, cells, strict=False)))
                self._header = self._header or cells
            except (ValueError, KeyError, csv.Error) as error:
                yield f"{self._path}: {line[:80]!r} is no row of {', '.join(_COLUMNS)}: {error}"

    def _row(self, cells: dict[str, str]) -> tuple[float, dict[str, float]]:
        energies_kwh = _number(cells["load_kwh"]), _number(cells.get("generation_kwh", 0))
        by_channel = {channel: kwh * WH_PER_KWH for channel, kwh in zip(CHANNELS, energies_kwh, strict=True)}
        return _instant(cells["timestamp"], self._zone), by_channel
