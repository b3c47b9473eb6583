"""net_power.bin: each member's net energy in each slot, with the market and alone.

An audit of a year takes minutes, so it leaves this for the power flows. It is a row of msgpack records, each
after its length, and is written anew if it cannot be read.
"""

import datetime
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from wattmesh_protocol.slots import TradingDay, trading_day
from wattmesh_protocol.units import Ints

NET_POWER_FILE = "net_power.bin"


class _Day(msgspec.Struct, frozen=True):
    date: datetime.date
    timezone: str
    slot_minutes: int
    members: list[str]
    net_wh: bytes
    """With the market, and then alone if that differs."""


class PowerDay(NamedTuple):
    day: TradingDay
    members: list[str]
    net_wh: NDArray[np.int32]
    """By case, member and slot. The first case is with the market, and the last alone."""


_records: msgspec.msgpack.Decoder[_Day | bool] = msgspec.msgpack.Decoder(_Day | bool)


def day_bytes(day: TradingDay, market_wh: Mapping[str, Ints], alone_wh: Mapping[str, Ints]) -> bytes:
    cases = (np.array([case[name] for name in market_wh], "<i4").tobytes() for case in (market_wh, alone_wh))
    return _framed(
        _Day(day.date, day.zone.key, day.slot_s // 60, [*market_wh], b"".join(dict.fromkeys(cases)))
    )


def verdict_bytes(passed: bool) -> bytes:
    """The last record."""
    return _framed(passed)


def read_net_power(folder: Path) -> tuple[list[PowerDay], bool] | None:
    """The days, and whether the audit passed. None if the file is absent or damaged."""
    days = []
    with suppress(OSError, ValueError, KeyError), (folder / NET_POWER_FILE).open("rb") as file:
        while not isinstance(record := _records.decode(file.read(int.from_bytes(file.read(4)))), bool):
            if record.members:
                day = trading_day(record.date, record.timezone, record.slot_minutes)
                net_wh = np.frombuffer(record.net_wh, "<i4").reshape(-1, len(record.members), day.slots)
                days.append(PowerDay(day, record.members, net_wh))
        return days, record
    return None


def _framed(record: _Day | bool) -> bytes:
    content = msgspec.msgpack.encode(record)
    return len(content).to_bytes(4) + content
