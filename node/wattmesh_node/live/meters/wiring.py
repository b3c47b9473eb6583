"""What each source of a live meter measures."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from wattmesh_formats.tables.vocabulary import are_two_directions
from wattmesh_node.settings.mqtt import BATTERY_FLOW, GENERATION, GRID, LOAD, POWER_UNITS, Feed, channel_of

POWER, REGISTER, ROWS = "power", "register", "rows"
IMPORT, EXPORT, ESTIMATED = f"{GRID} import", f"{GRID} export", "estimated"
FILE_SOURCES = dict.fromkeys((LOAD, GENERATION, IMPORT, EXPORT, ESTIMATED), ROWS)
"""Of a growing file. The last is above zero in each row that the file itself calls an estimate."""

EXPORT_WORDS = {"export", "exported", "returned", "ret", "reverse", "out"}


class Wire(NamedTuple):
    channel: str
    kind: str
    """Whether it gives W, a register in Wh, or rows of Wh for an interval."""
    scale: float
    on_change: bool
    sleeps: bool
    """It may fall silent while it has nothing to count, as an inverter does at night."""
    is_signed: bool
    """It shows both directions in one number."""


def kinds_of(feeds: Mapping[str, Feed]) -> dict[str, str]:
    """With no feed, the meter is a growing file."""
    return {
        name: POWER if feed.unit in POWER_UNITS else REGISTER for name, feed in feeds.items()
    } or FILE_SOURCES


def wiring(kinds: Mapping[str, str], feeds: Mapping[str, Feed]) -> dict[str, Wire]:
    is_grid, wires = _is_grid_meter(kinds, feeds), {}
    channels = list(map(channel_of, kinds))
    for (source, kind), channel in zip(kinds.items(), channels, strict=True):
        scale, on_change = (feed.scale, feed.on_change) if (feed := feeds.get(source)) else (1, False)
        is_net = kind == REGISTER and channel in (GRID, BATTERY_FLOW) and channels.count(channel) == 1
        sleeps = kind != ROWS and channel in (GENERATION, BATTERY_FLOW)
        wires[source] = Wire(channel, kind, scale, on_change, sleeps, kind == POWER or is_net)
        if is_grid and channel != BATTERY_FLOW:
            wires[source] = wires[source]._replace(channel=GRID, scale=scale if channel == LOAD else -scale)
    return wires


def _is_grid_meter(kinds: Mapping[str, str], feeds: Mapping[str, Feed]) -> bool:
    """Whether `load` and `generation` name the two directions of one meter, or `load` its signed power."""
    if set(map(channel_of, kinds)) == {LOAD} and set(kinds.values()) == {POWER}:
        return True
    taken: list[str] = []
    given: list[str] = []
    for source, feed in feeds.items():
        if (channel := channel_of(source)) in (LOAD, GENERATION):
            (taken if channel == LOAD and feed.scale > 0 else given).append(feed.place)
    return bool(given) and all(any(_is_export_of(other, name) for other in taken) for name in given)


def _is_export_of(taken: str, given: str) -> bool:
    """By the words of devices' makers, or those of meter files."""
    others, words = (set(re.findall("[a-z0-9]+", name.lower())) for name in (taken, given))
    return bool(words & EXPORT_WORDS and words - EXPORT_WORDS <= others) or are_two_directions(taken, given)
