"""Reads a whole community from one file: a member for each meter, or for each home's meters together."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh_formats.meters.community_totals import (
    added_up,
    check_totals,
    equal_to_the_rest,
    named_as_totals,
)
from wattmesh_formats.meters.directions import mean_day
from wattmesh_formats.meters.exports import Contents, read_export
from wattmesh_formats.meters.meter_file import Meter, meter_of
from wattmesh_formats.meters.names import is_grand_total, meter_in, role_in, without_unit
from wattmesh_formats.meters.review import Review
from wattmesh_formats.series.channels import MOST_LISTED, Channel, named
from wattmesh_formats.tables.hints import COLUMN_HINTS, NO_HINTS, Hints, UnsettledError, with_fallback
from wattmesh_formats.tables.sheet import first_few, quoted, shown
from wattmesh_formats.tables.table import read_table
from wattmesh_formats.tables.text import read_bytes
from wattmesh_formats.tables.vocabulary import GENERATION, LOAD
from wattmesh_formats.times.timing import UTC
from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_protocol.errors import InputError

_NOTES_OF_A_KIND = 3
# What a main meter may count beyond those behind it, for cables and shared rooms.
_LOSSES = 0.12


@dataclass(frozen=True, slots=True)
class Member:
    """One member's meters, by their names in the file, and their readings added up."""

    meters: dict[str, Meter]
    readings: Readings


def understand_members(
    files: Mapping[Path, Hints],
    zone: ZoneInfo | None,
    table: Mapping[str, str],
    on_notes: Callable[[Path, Sequence[str]], None],
) -> dict[str, Member]:
    """`table` gives any meter its member, or "" to leave it out. A member may be in several files."""
    homes, known = defaultdict[str, dict[str, Meter]](dict), dict[str, None]()
    for path, hints in files.items():
        contents = with_fallback(
            replace(hints, each_meter=True), partial(read_export, path, read_bytes(path), zone)
        )
        points = _points(contents.channels)
        owners = _owners(points) | {point: table[point] for point in points if point in table}
        known |= dict.fromkeys((*points, *owners.values()))
        if unknown := [name for name in hints.by_meter if name not in known and len(files) == 1]:
            raise InputError(f'{path}: has no meter "{shown(unknown[0])}", but {_listed(list(points))}.')
        meters = _without_totals(contents, points, owners, table, zone)
        on_notes(path, [*contents.review.notes, *_notes_of(meters)])
        for point, meter in meters.items():
            home = homes[owners[point]]
            if point in home and _overlap(home[point].readings, meter.readings):
                raise InputError(
                    f"{path}: {quoted(point)} is in an earlier file too, for the same time. Rename one."
                )
            home[f"{point} in {path.name}" if point in home else point] = meter
    asked = [*table, *(name for hints in files.values() for name in hints.by_meter)]
    if unknown := [name for name in asked if name not in known]:
        raise InputError(f"There is no meter {quoted(unknown[0])}, but {_listed(list(known))}.")
    return {name: Member(own, added_up(own, zone or UTC)) for name, own in homes.items()}


def _without_totals(
    contents: Contents,
    points: dict[str, list[Channel]],
    owners: dict[str, str],
    table: Mapping[str, str],
    zone: ZoneInfo | None,
) -> dict[str, Meter]:
    path, review = contents.channels[0].path, contents.review
    totals = [point for point in named_as_totals(list(points)) if point not in table]
    wanted = {point: own for point, own in points.items() if point not in totals and owners[point]}
    if not (meters := _read_points(contents, wanted, owners, zone)):
        raise InputError(f"{path}: has no meter but {_listed(list(points))}, which is left out.")
    if (total := equal_to_the_rest(meters, zone or UTC)) and total not in table:
        totals.append(total)
        del meters[total]
    elif (total := equal_to_the_rest(meters, zone or UTC, _LOSSES)) and total not in table:
        raise InputError(
            f"{path}: {quoted(total)} is always near the sum of the others, so it may be their total. "
            'Pass --members TABLE, with the columns "meter" and "member". An empty member leaves it out.'
        )
    elif len(meters) + len(totals) == len(points):
        stated: dict[str, Meter] = {}
        for total in filter(is_grand_total, totals):
            # What cannot be read proves nothing.
            with suppress(InputError):
                stated |= _read_points(contents, {total: points[total]}, owners, zone)
        check_totals(path, stated, meters, zone or UTC, review)
    if totals:
        review.notes.append(f"Totals, which are no members: {_listed(totals)}.")
    return meters


def read_members_table(path: Path) -> dict[str, str]:
    table, members = read_table(path, ("meter", "member")), dict[str, str]()
    for row, (meter, member) in enumerate(zip(table.columns["meter"], table.columns["member"], strict=True)):
        if members.setdefault(meter, member) != member:
            raise table.error(row, "meter", "An earlier row gives it another member. Remove one of them.")
    return members


def _listed(names: list[str]) -> str:
    return first_few(list(map(quoted, names)), MOST_LISTED)


def _points(channels: list[Channel]) -> dict[str, list[Channel]]:
    """The channels of each meter."""
    if not any(channel.meter for channel in channels):
        return {channels[0].path.stem: channels}
    known = {channel.meter for channel in channels if role_in(channel.name)}
    points = defaultdict[str, list[Channel]](list)
    for channel in channels:
        # "Flat 2 dishwasher" lies behind the meter of "Flat 2", where that has a direction.
        heads = (channel.meter[: end.start()] for end in re.finditer("[ _]", channel.meter))
        behind = next((head for head in heads if head in known and not channel.role), None)
        points[behind or channel.meter or without_unit(channel.name)].append(channel)
    return {point: _with_its_load(point, own) for point, own in points.items()}


def _with_its_load(point: str, channels: list[Channel]) -> list[Channel]:
    """Beside "Flat 2 solar", plain "Flat 2" is the load, unless it may be the net or the export."""
    others = [channel for channel in channels if channel.role != GENERATION]
    if len(others) != 1 or len(channels) == 1 or (own := others[0]).role or own.meter != point:
        return channels
    is_load = np.nanmin(own.values) >= 0 and mean_day(own, None).flows_at_night
    return [replace(one, role=LOAD) if one is own and is_load else one for one in channels]


def _owners(points: dict[str, list[Channel]]) -> dict[str, str]:
    """Names that differ only in a direction, such as "Hall" and "Hall solar", are one owner's."""
    names = {point: own[0].owner or point for point, own in points.items()}
    homes = {name: meter_in(name) for name in names.values()}
    counts = Counter(homes.values())
    return {
        point: homes[name] if homes[name] and counts[homes[name]] > 1 else name
        for point, name in names.items()
    }


def _read_points(
    contents: Contents, points: dict[str, list[Channel]], owners: dict[str, str], zone: ZoneInfo | None
) -> dict[str, Meter]:
    """--direction answers the meters that leave theirs open, or else holds for all that name none."""
    hints = contents.review.hints

    def read(point: str, direction: str | None, answer: str | None) -> Meter:
        channels, fallback = points[point], hints.fallback or NO_HINTS
        own: dict[str, Any] = {
            **{hint: tuple(n for n in getattr(hints, hint) if named(channels, n)) for hint in COLUMN_HINTS},
            "direction": None if any(role_in(one.name) or one.declared for one in channels) else direction,
            "fallback": replace(fallback, direction=answer or fallback.direction),
            **hints.by_meter.get(owners[point], {}),
            **hints.by_meter.get(point, {}),
        }
        try:
            return with_fallback(
                replace(hints, **own), lambda own: meter_of(contents.format, channels, zone, Review(own))
            )
        except UnsettledError as error:
            alone = f'For this meter alone, write "{shown(point, 70)}=" before the value.'
            raise UnsettledError(error.fault, *error.hints, otherwise=alone) from None

    try:
        meters = {point: read(point, None, None) for point in points}
    except UnsettledError as error:
        if not hints.direction or "direction" not in error.hints:
            raise
        return {point: read(point, None, hints.direction) for point in points}
    return {point: read(point, hints.direction, None) for point in points} if hints.direction else meters


def _notes_of(meters: dict[str, Meter]) -> Iterator[str]:
    """What holds for many meters is said for a few."""
    alike = defaultdict[str, list[str]](list)
    for point, meter in meters.items():
        for note in meter.notes:
            alike[note[:12]].append(f"{shown(point, 70)}: {note}")
    for notes in alike.values():
        yield from notes[:_NOTES_OF_A_KIND]
        if len(notes) > _NOTES_OF_A_KIND:
            yield f"And {len(notes) - _NOTES_OF_A_KIND:,} more like that."


def _overlap(one: Readings, other: Readings) -> bool:
    same_way = (one.load_wh.any() and other.load_wh.any()) or (
        one.generation_wh.any() and other.generation_wh.any()
    )
    return bool(same_way) and max(one.start, other.start) < min(one.end, other.end)
