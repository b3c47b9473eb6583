"""A channel: one series of numbers from a file, with what the file says about it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from pathlib import Path

import numpy as np

from wattmesh_formats.tables.sheet import LONGEST_NAME, first_few, quoted, shown
from wattmesh_formats.tables.vocabulary import words
from wattmesh_formats.times.stamps import Stamps
from wattmesh_formats.times.timing import Timing
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.units import Floats, Ints

_MOST_LISTED = 20


@dataclass(frozen=True, eq=False)
class Channel:
    """Numbers over time, in the file's order and unit. NaN stands for none."""

    path: Path
    name: str
    timing: Timing
    values: Floats
    lines: Ints
    role: str | None = None
    unit: str | None = None
    family: str = ""
    """Channels of one family are parts of one whole, such as a day and a night register."""
    cumulative: bool = False
    declared: bool = False
    """Whether a field that is meant for it gives the direction, and not just a word in the name."""
    column: int | None = None
    """Counted from 1."""
    meter: str = ""
    """What sets its meter apart from others in the file."""
    owner: str = ""
    table_timing: Timing | None = None
    """Its table's first and last day, if it has only some rows: a meter may begin at any hour."""
    quality: Ints | None = None
    """Each row's Quality, if the file states it. A row that it calls unknown has the value 0."""
    aside: bool = False
    """Whether its name suggests another quantity or a share. Names mislead, so it is still accounted for."""
    fault: InputError | None = None
    """Why some cells cannot be read. That matters only if the channel is used."""

    @property
    def count(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.values)))

    @property
    def is_power(self) -> bool:
        """False while the unit is unknown."""
        return self.unit in ("W", "kW", "MW")

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}" if self.lines[row] else str(self.path)

    def of_rows(self, rows: Ints) -> "Channel":
        timing, quality = self.timing.of_rows(rows), None if self.quality is None else self.quality[rows]
        return replace(self, timing=timing, values=self.values[rows], lines=self.lines[rows], quality=quality)

    @cached_property
    def in_order(self) -> tuple[Ints, Floats]:
        """The instants that have a value, each once, and those values."""
        known = ~np.isnan(self.values)
        rows = slice(None) if known.all() else known
        instants, values = self.timing.instants[rows], self.values[rows]
        if (np.diff(instants) > 0).all():
            return instants, values
        instants, firsts = np.unique(instants, return_index=True)
        return instants, values[firsts]


def aligned(channels: Sequence[Channel]) -> list[Floats]:
    """Their values at the instants for which all have one."""
    shared = reduce(np.intersect1d, (channel.in_order[0] for channel in channels))
    return [values[np.searchsorted(instants, shared)] for instants, values in (c.in_order for c in channels)]


def joined(parts: Sequence[Channel]) -> Channel:
    """The rows of them all, under the name of the first."""
    stamps = (
        np.concatenate([getattr(one.timing.stamps, name) for one in parts]) for name in Stamps.__slots__
    )
    return replace(
        parts[0],
        timing=replace(parts[0].timing, stamps=Stamps(*stamps)),
        values=np.concatenate([one.values for one in parts]),
        lines=np.concatenate([one.lines for one in parts]),
        quality=np.concatenate([one.lines * 0 if one.quality is None else one.quality for one in parts]),
        fault=next((one.fault for one in parts if one.fault), None),
    )


def in_view(channels: Sequence[Channel]) -> list[Channel]:
    return [channel for channel in channels if not channel.aside]


def listed(channels: Sequence[Channel]) -> str:
    """Each in a way that `named` understands."""
    plain, names = [channel.name.rstrip("'") for channel in channels[: _MOST_LISTED + 1]], []
    for channel, name in zip(channels, plain, strict=False):
        needs_number = channel.column and (len(name) > LONGEST_NAME or plain.count(name) > 1)
        names.append(quoted(channel.name) + (f" (#{channel.column})" if needs_number else ""))
    return first_few(names, _MOST_LISTED, len(channels))


def listed_names(names: Sequence[str]) -> str:
    return first_few(list(map(quoted, names)), _MOST_LISTED)


def blank_ends(channels: list[Channel]) -> list[str]:
    """A note, if the first or last rows have no value. They shorten the period, and so are no gap."""
    for row in (0, -1):
        if all(np.isnan(channel.values[row]) for channel in channels):
            line = channels[0].lines[row]
            return [f"Rows with no value at the file's start or end, such as line {line}, are left out."]
    return []


def column_number(name: str) -> int | None:
    return int(match[1]) if (match := re.fullmatch(r"#(\d{1,6})", name.strip())) else None


def named(channels: list[Channel], name: str, *, loosely: bool = True) -> list[Channel]:
    """The channels with this name or number, or else with its words in theirs, or, `loosely`, its letters."""
    if exact := [
        channel for channel in channels if name in (channel.name, shown(channel.name, LONGEST_NAME))
    ]:
        return exact
    if (number := column_number(name)) is not None:
        return [channel for channel in channels if channel.column == number]
    wanted, names = words(name), [words(channel.name) for channel in channels]
    for fits in (
        wanted.__eq__,
        lambda own: f" {wanted} " in f" {own} ",
        lambda own: loosely and len(wanted) > 3 and wanted in own,
    ):
        if wanted and (found := [one for one, own in zip(channels, names, strict=True) if fits(own)]):
            return found
    return []
