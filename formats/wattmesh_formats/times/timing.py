"""Works out which columns tell the time, on whose clock, and which end of an interval they mark."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh_formats.tables import vocabulary
from wattmesh_formats.tables.hints import Hints, UnsettledError, flag_text
from wattmesh_formats.tables.numbers import is_number
from wattmesh_formats.tables.table import Table
from wattmesh_formats.tables.vocabulary import says, zone_of
from wattmesh_formats.times.layout import Layout, are_serials, sample
from wattmesh_formats.times.stamps import (
    NO_OFFSET,
    ZONE,
    Stamps,
    has_hours,
    kind_of,
    length_between,
    read_stamps,
)
from wattmesh_formats.times.wall_clock import distinct, localise, offsets_at
from wattmesh_formats.times.zones import stated_zone
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import DAY_S, HOUR_S
from wattmesh_protocol.units import Ints

UTC = ZoneInfo("UTC")

_PERIODS_IN_AN_HOUR = (1, 2, 4, 6, 12)


@dataclass(frozen=True)
class Timing:
    stamps: Stamps
    zone: ZoneInfo
    clock: str
    """Whose clock the stamps are on, in words."""
    marks: str | None
    """"start" or "end", where the file or the user says which."""
    counted: bool = False
    """Times may count on from midnight, whatever the clocks do that day."""
    columns: tuple[str, ...] = ()

    def of_rows(self, rows: Ints) -> "Timing":
        return replace(self, stamps=self.stamps[rows])

    @cached_property
    def instants(self) -> Ints:
        """By the usual reading of the clock, which is good enough to compare rows. Columns share it."""
        return localise(self.stamps.wall, self.stamps.offset_s, self.zone)[0]


def read_timing(layout: Layout, zone: ZoneInfo | None, hints: Hints) -> Timing:
    table = layout.table
    kinds = {name: kind for name, cells in table.columns.items() if (kind := _kind(name, cells))}
    dates = [name for name, kind in kinds.items() if kind == "date"]
    pairs: list[tuple[str, str | None]] = [(name, None) for name, kind in kinds.items() if kind == "both"]
    order = list(kinds)
    for name, kind in kinds.items():
        if kind in ("time", "count") and dates:
            usable = [date for date in dates if not says(vocabulary.ASIDE, date)] or dates
            before = [date for date in usable if order.index(date) < order.index(name)]
            pairs.append((before[-1] if before else usable[0], name))
    if not pairs:
        raise InputError(
            f"{table.path}: has no column with the time of day. Export readings 5 to 60 minutes apart."
        )

    def rank(pair: tuple[str, str | None]) -> tuple[bool, ...]:
        name, stamp = _name(pair), table.columns[pair[1] or pair[0]][0]
        exact = zone_of(name) == "UTC" or re.search(r"(Z|:\d\d ?[-+]\d\d:?\d\d)$", stamp) is not None
        counts = kinds[pair[1] or pair[0]] == "count"
        return says(vocabulary.ASIDE, name), counts, _side(pair) == "end", not exact, _side(pair) != "start"

    best = min(pairs, key=rank)
    zones = [name for name, cells in table.columns.items() if name not in kinds and _is_zone(cells)]
    stamps, marks = _read(table, best, kinds, zones, hints)
    marks = marks or _side(best) or ("start" if stamps.length_s.any() else None)
    ends = [pair for pair in pairs if _side(pair) == "end" and zone_of(_name(pair)) == zone_of(_name(best))]
    if ends and best not in ends and kinds[end := ends[0][1] or ends[0][0]] != "count":
        marks = "start"
        if all(table.columns[end]) and kind_of(table.columns[end][0]):
            stamps = replace(stamps, length_s=_lengths(table, stamps, best, ends[0], hints))
    zone, clock = _clock(layout, _name(best), stamps, zone, hints)
    counted = layout.day_per_row or kinds[best[1] or best[0]] == "count" or stamps.second.max() >= DAY_S
    # "Quartier Nord" may be a meter, in whole Wh.
    columns = [n for n, kind in kinds.items() if kind != "count" or n in best or _counts_on(table.columns[n])]
    return Timing(stamps, zone, clock, hints.stamps or marks, bool(counted), (*columns, *zones))


def _counts_on(cells: list[str]) -> bool:
    return len(set(np.diff([int(cell) for cell in cells[:20] if cell.isdecimal()]))) < 5


def _lengths(
    table: Table, stamps: Stamps, start: tuple[str, str | None], end: tuple[str, str | None], hints: Hints
) -> Ints:
    date, time = end
    until = read_stamps(table, time or date, hints.date_order or (time and "day-first"), dated=not time)
    day = stamps.day if time else until.day
    if time and date != start[0] and all(table.columns[date]):
        with suppress(InputError):
            day = read_stamps(table, date, hints.date_order).day
    has_offsets = (stamps.offset_s != NO_OFFSET) & (until.offset_s != NO_OFFSET)
    shift_s = np.where(has_offsets, until.offset_s - stamps.offset_s, 0)
    return length_between(stamps.wall, day * DAY_S + until.second - shift_s)


def _name(pair: tuple[str, str | None]) -> str:
    return " ".join(filter(None, pair))


def _side(pair: tuple[str, str | None]) -> str | None:
    for name in filter(None, reversed(pair)):
        if says(vocabulary.START, name) != says(vocabulary.END, name):
            return "start" if says(vocabulary.START, name) else "end"
    return None


def _kind(name: str, cells: list[str]) -> str | None:
    some = sample(cells)
    kinds = [kind_of(cell) for cell in some]
    if 2 * kinds.count(None) < len(kinds):
        if 2 * kinds.count("time") > len(kinds):
            return "time" if len(set(some)) > 1 else None
        return "both" if "both" in kinds and (has_hours(some) or len(cells) == 1) else "date"
    if not some or vocabulary.unit_of(name) or vocabulary.role_of(name) or not all(map(is_number, some)):
        return None
    if says(vocabulary.COUNT, name) and all(cell.isdigit() and len(cell) < 5 for cell in some):
        return "count" if len(set(some)) > 1 else None
    if are_serials(cells):
        return "both"
    if says(vocabulary.TIME, name) and all(
        re.fullmatch(r"[2-7]\d{4}([.,]\d+)?|\d{9,13}(\.\d+)?", c) for c in some
    ):
        return "date" if all(len(cell) == 5 for cell in some) else "both"
    return None


def _is_zone(cells: list[str]) -> bool:
    some = sample(cells)
    return bool(some) and all(re.fullmatch(ZONE, cell.lower()) and not is_number(cell) for cell in some)


def _read(
    table: Table, pair: tuple[str, str | None], kinds: dict[str, str], zones: list[str], hints: Hints
) -> tuple[Stamps, str | None]:
    date, time = pair
    columns = dict(table.columns)
    if time and not all(columns[date]):
        # A spreadsheet may give the date only on each day's first row.
        last = ""
        columns[date] = [last := cell or last for cell in columns[date]]
    if zones and kinds[clock := time or date] != "count":
        columns[clock] = [
            f"{cell} {zone if zone[:1].isalpha() else 'UTC' + zone}" if zone else cell
            for cell, zone in zip(columns[clock], columns[zones[0]], strict=True)
        ]
    table = replace(table, columns=columns)
    stamps = read_stamps(table, date, hints.date_order)
    if not time:
        return stamps, None
    if kinds[time] == "count":
        second, length_s, marks = _counted(table, time, stamps.day)
        return Stamps(stamps.day, second, np.broadcast_to(NO_OFFSET, len(second)), length_s), marks
    times = read_stamps(table, time, "day-first", dated=False)
    # 00:00 straight after 23:45 of the same date closes that day.
    closes = (times.second[1:] == 0) & (times.second[:-1] >= DAY_S - HOUR_S) & (np.diff(stamps.day) == 0)
    closing = np.append(False, closes) & (times.second[0] > 0)
    return replace(times, day=stamps.day, second=times.second + DAY_S * closing), None


def _counted(table: Table, column: str, day: Ints) -> tuple[Ints, Ints, str | None]:
    """Hours or periods numbered from 0 or from 1, or times such as 1430."""
    counts = table.integers(column, 1, 0, 2500)
    if counts.max() > 300:
        return counts // 100 * HOUR_S + counts % 100 * 60, counts * 0, None
    first = int(counts.min() > 0)
    per_hour = next(n for n in _PERIODS_IN_AN_HOUR if counts.max() <= 25 * n)
    if np.ptp(day) == 0 and counts.max() < 22 * per_hour and not re.match("h|ora|uur|stu", column.lower()):
        raise table.error(
            int(counts.argmax()), column, "That is too few to tell their length. Export whole days."
        )
    length_s = HOUR_S // per_hour
    return (counts - first) * length_s, np.broadcast_to(length_s, len(counts)), "start"


def _clock(
    layout: Layout, name: str, stamps: Stamps, zone: ZoneInfo | None, hints: Hints
) -> tuple[ZoneInfo, str]:
    if (stamps.offset_s != NO_OFFSET).all():
        return zone or UTC, "as the stamps' own offsets say"
    if hints.file_timezone:
        return hints.file_timezone, f"{hints.file_timezone.key}, as you said"
    if named := stated_zone(layout, name, stamps, zone):
        return named, f"{named.key}, as the file says"
    if zone is None:
        raise UnsettledError(f"{layout.table.path}: its stamps name no time zone.", "timezone")
    return zone, f"{zone.key}, as the file names no zone (else pass {flag_text('file_timezone')})"


def settle_marks(timing: Timing, path: Path) -> tuple[str, str]:
    """Whether stamps mark the start or the end, and why. Exports hold whole days, so midnight tells."""
    if timing.marks:
        return timing.marks, ""
    stamps = timing.stamps
    wall = distinct(stamps.wall)
    if len(wall) < 2:
        return "start", ""
    if stamps.second.max() >= DAY_S and stamps.second.min() > 0:
        return "end", "since days run to 24:00"
    ends = np.array([stamps.wall.argmin(), stamps.wall.argmax()])
    clocks = [stamps.wall[ends]]
    if (stamps.offset_s != NO_OFFSET).all():
        instants = clocks[0] - stamps.offset_s[ends]
        clocks.append(instants + offsets_at(instants, timing.zone))
    first_step, last_step = (min(HOUR_S, int(np.diff(part).min())) for part in (wall[:9], wall[-9:]))
    for first, last in (clock % DAY_S for clock in clocks):
        if first == 0:
            return "start", "since the first is at midnight" + " (else pass --stamps end)" * bool(last == 0)
        if first == first_step and last == 0:
            return "end", "since they run from just after midnight to midnight"
    first, last = clocks[-1] % DAY_S
    if first == first_step or last == 0:
        raise UnsettledError(f"{path}: its stamps may mark the start or the end of each interval.", "stamps")
    if last == DAY_S - last_step:
        return "start", "since the last interval then ends at midnight"
    return "start", "as is usual, for the file does not say (else pass --stamps end)"
