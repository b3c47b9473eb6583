"""Reads a whole community from one file: a member for each meter, or for each home's meters together.

A meter within 12% of a sum of others may be a main meter, so the user must decide. A column such as "Flat 2
battery" belongs to "Flat 2" and is not used. Neither is "Flat 2 cooker", if it never exceeds that flat's
import.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh_formats.meters.community_totals import (
    added_up,
    equal_to_the_rest,
    misfit,
    named_as_totals,
)
from wattmesh_formats.meters.directions import mean_day
from wattmesh_formats.meters.doubtful_names import ASK_FOR_A_TABLE, with_doubts_settled
from wattmesh_formats.meters.exports import Contents, export_reader
from wattmesh_formats.meters.meter_file import Meter, meter_of
from wattmesh_formats.meters.names import is_grand_total, meter_in, role_in, spaced, without_unit
from wattmesh_formats.meters.operators.deliveries import is_message
from wattmesh_formats.meters.review import TOLERANCE, Review, Use
from wattmesh_formats.series.channels import Channel, in_view, listed_names, named
from wattmesh_formats.tables.hints import COLUMN_HINTS, NO_HINTS, Hints, UnsettledError, with_fallback
from wattmesh_formats.tables.sheet import quoted, shown
from wattmesh_formats.tables.table import read_table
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
    on_values: Callable[[Counter[Use]], None] = lambda _: None,
    remembered: Mapping[str, str] | None = None,
) -> dict[str, Member]:
    """`table` gives any meter its member, or "" to leave it out. A member may be in several files.

    `remembered` is such a table from earlier files, so these need not have all its meters.
    """
    homes, known = defaultdict[str, dict[str, Meter]](dict), dict[str, None]()
    asked = list(map(spaced, table))
    table = {spaced(meter): spaced(member) for meter, member in {**(remembered or {}), **table}.items()}
    files = {
        path: replace(hints, by_meter={spaced(n): own for n, own in hints.by_meter.items()})
        for path, hints in files.items()
    }
    # An operator's messages continue and correct each other, so they are read as one file.
    together = defaultdict[Path | None, list[Path]](list)
    for path in files:
        together[None if is_message(path) else path].append(path)
    for paths in together.values():
        hints = files[paths[0]]
        contents = with_fallback(replace(hints, each_meter=True), export_reader(paths, zone))
        path = contents.channels[0].path
        channels = [
            replace(one, meter=spaced(one.meter), owner=spaced(one.owner)) for one in contents.channels
        ]
        points = _points(with_doubts_settled(channels, table, contents.review), table)
        owners = _owners(points) | {point: table[point] for point in points if point in table}
        known |= dict.fromkeys((*points, *owners.values()))
        if unknown := [name for name in hints.by_meter if name not in known and len(files) == 1]:
            raise InputError(f'{path}: has no meter "{shown(unknown[0])}", but {listed_names(list(points))}.')
        meters = _without_totals(contents, points, owners, table, zone)
        on_notes(path, [*contents.review.notes, *_notes_of(meters)])
        on_values(sum((meter.values for meter in meters.values()), contents.review.values))
        for point, meter in meters.items():
            home = homes[owners[point]]
            if point in home and _overlap(home[point].readings, meter.readings):
                raise InputError(
                    f"{path}: {quoted(point)} is in an earlier file too, for the same time. Rename one."
                )
            home[f"{point} in {path.name}" if point in home else point] = meter
    asked += [name for hints in files.values() for name in hints.by_meter]
    if unknown := [name for name in asked if name not in known]:
        raise InputError(f"There is no meter {quoted(unknown[0])}, but {listed_names(list(known))}.")
    return {name: Member(own, added_up(own, zone or UTC)) for name, own in homes.items()}


def _without_totals(
    contents: Contents,
    points: dict[str, list[Channel]],
    owners: dict[str, str],
    table: Mapping[str, str],
    zone: ZoneInfo | None,
) -> dict[str, Meter]:
    """A name only raises the question whether a meter is a total. The numbers answer it."""
    path, review = contents.channels[0].path, contents.review
    totals = [point for point in named_as_totals(list(points)) if point not in table]
    declined: dict[str, Meter] = {}
    for point in (point for point in points if totals and not owners[point]):
        with suppress(InputError):
            declined |= _read_points(contents, {point: points[point]}, owners, zone)

    def read() -> dict[str, Meter]:
        wanted = {point: own for point, own in points.items() if point not in totals and owners[point]}
        return _read_points(contents, wanted, owners, zone)

    def near_the_sum(point: str) -> InputError:
        fault = f"{quoted(point)} is always near the sum of other meters, so it may be their total."
        return InputError(f"{path}: {fault} {ASK_FOR_A_TABLE}")

    meters = read()
    for point in sorted(
        totals, key=lambda point: (is_grand_total(point), np.nansum(points[point][0].values))
    ):
        among = [meters, meters | declined] if declined else [meters]
        apart = min(_misfit(contents, point, points[point], others, zone) for others in among)
        if apart <= TOLERANCE:
            continue
        if is_grand_total(point) and meters:
            fault = f"{quoted(point)} is not the sum of the meters, so one may be missing or misread."
            review.contradiction(
                path, fault, "That leaves it out. If it is a meter, name it in --members TABLE."
            )
        elif apart <= _LOSSES:
            raise near_the_sum(point)
        else:
            totals.remove(point)
            meters = read()
            review.notes.append(f"{quoted(point)} is no sum of other meters, so it is taken for a meter.")
    if not meters:
        raise InputError(f"{path}: has no meter but {listed_names(list(points))}, which is left out.")
    if (total := equal_to_the_rest(meters, zone or UTC)) and total not in table:
        totals.append(total)
        del meters[total]
    elif (total := equal_to_the_rest(meters, zone or UTC, _LOSSES)) and total not in table:
        raise near_the_sum(total)
    if totals:
        review.notes.append(f"Totals, which are no members: {listed_names(totals)}.")
    for point in points.keys() - meters:
        review.values[Use.TOTAL if point in totals else Use.DECLINED] += sum(
            one.count for one in points[point]
        )
    return meters


def _misfit(
    contents: Contents, point: str, channels: list[Channel], meters: dict[str, Meter], zone: ZoneInfo | None
) -> float:
    """Of the channel that is furthest from being a total of the meters. Its direction does not matter."""
    hints = replace(
        contents.review.hints, direction="import", checks="warn", load_column=(), generation_column=()
    )
    is_grand, misfits = is_grand_total(point), []
    for channel in (one for one in in_view(channels) if one.in_order[1].any()):
        try:
            total = with_fallback(hints, partial(_read_meter, contents.format, [channel], zone))
        except InputError:
            return inf
        misfits.append(
            misfit(total.readings, meters.values(), zone or UTC, by_sum=is_grand) if meters else inf
        )
    return max(misfits, default=0 if is_grand else inf)


def _read_meter(format: str, channels: list[Channel], zone: ZoneInfo | None, hints: Hints) -> Meter:
    return meter_of(format, channels, zone, Review(hints))


def read_members_table(path: Path) -> dict[str, str]:
    table, members = read_table(path, ("meter", "member")), dict[str, str]()
    for row, (meter, member) in enumerate(zip(table.columns["meter"], table.columns["member"], strict=True)):
        if members.setdefault(meter, member) != member:
            raise table.error(row, "meter", "An earlier row gives it another member. Remove one of them.")
    return members


def _points(channels: list[Channel], table: Mapping[str, str]) -> dict[str, list[Channel]]:
    """The channels of each meter."""
    if not any(channel.meter for channel in in_view(channels)):
        return {spaced(channels[0].path.stem): channels}
    known = {channel.meter for channel in in_view(channels) if role_in(channel.name)}
    points = defaultdict[str, list[Channel]](list)
    for channel in channels:
        # "Flat 2 dishwasher" lies behind the meter of "Flat 2", where that has a direction.
        heads = (channel.meter[: end.start()] for end in re.finditer("[ _]", channel.meter))
        is_own = channel.role or channel.aside or channel.meter in table
        behind = next((head for head in heads if head in known and not is_own), None)
        points[behind or channel.meter or without_unit(channel.name)].append(channel)
    return {point: _with_its_load(point, own) for point, own in points.items()}


def _with_its_load(point: str, channels: list[Channel]) -> list[Channel]:
    """Beside "Flat 2 solar", plain "Flat 2" is the load, unless it may be the net or the export."""
    others = [channel for channel in in_view(channels) if channel.role != GENERATION]
    if len(others) != 1 or len(in_view(channels)) == 1 or (own := others[0]).role or own.meter != point:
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
            "direction": None
            if any(role_in(one.name) or one.declared for one in in_view(channels))
            else direction,
            "fallback": replace(fallback, direction=answer or fallback.direction),
            **hints.by_meter.get(owners[point], {}),
            **hints.by_meter.get(point, {}),
        }
        try:
            return with_fallback(replace(hints, **own), partial(_read_meter, contents.format, channels, zone))
        except UnsettledError as error:
            alone = f'For this meter alone, write "{shown(point, 70)}=" before the value.'
            if behind := sorted(
                {one.meter for one in in_view(channels) if one.meter.startswith(point)} - {point}
            ):
                alone += f" If {listed_names(behind)} is a meter of its own, name it in --members TABLE."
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
