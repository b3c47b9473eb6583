"""Finds the time zone that a file states for its stamps."""

import re
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from wattmesh_formats.tables.hints import UnsettledError
from wattmesh_formats.tables.vocabulary import says, zone_of
from wattmesh_formats.times.layout import Layout
from wattmesh_formats.times.stamps import NO_OFFSET, Stamps, kind_of
from wattmesh_formats.times.wall_clock import change_days, localise
from wattmesh_protocol.slots import DAY_S, HOUR_S

_ABOUT_ZONES = re.compile(r"zone|\btz\b|\btime(stamp)?s? (are )?in\b|zeiten in|fuseau|zona horaria|fuso")
_IANA_KEY = re.compile(r"\b[A-Z][a-z]+(?:/[A-Z][\w+-]*)+")
# As Windows names a zone: by its offset in winter, though its clocks change.
_WITH_PLACES = re.compile(r"\((?:UTC|GMT)[^)]*\) ?[A-Z][a-z]")
_ABOUT_DATES = re.compile("dat[eu]")
_keys = cache(available_timezones)


def stated_zone(layout: Layout, column: str, stamps: Stamps, community: ZoneInfo | None) -> ZoneInfo | None:
    """By the header of the stamps, or else by what speaks of a zone. When a file was made says nothing."""
    path, statements = layout.table.path, [column] if _zone_in(column) else _statements(layout)
    said = {key: text for text in statements if (key := _zone_in(text))}
    if any(not key.startswith("Etc/") for key in said):
        # An offset beside a zone's name is that of the day on which the file was made.
        said = {key: text for key, text in said.items() if not key.startswith("Etc/")}
    if len(said) > 1:
        raise UnsettledError(f"{path}: names several time zones: {', '.join(said)}.", "file_timezone")
    for key, text in said.items():
        if key == "UTC" or key.startswith("Etc/"):
            if community and _follow_its_changes(stamps, community):
                fault = (
                    f"{path}: names the zone {key}, but its stamps change with the clocks in {community.key}."
                )
                raise UnsettledError(fault, "file_timezone")
            if _WITH_PLACES.search(text) and "Universal" not in text:
                raise UnsettledError(
                    f"{path}: names {key}, but its clock may keep summer time.", "file_timezone"
                )
        return ZoneInfo(key)
    return None


def _zone_in(text: str) -> str | None:
    return next((key for key in _IANA_KEY.findall(text) if key in _keys()), None) or zone_of(text)


def _statements(layout: Layout) -> list[str]:
    """What follows a word such as "time zone", or stands under it, and any name such as Europe/Berlin."""
    found = [
        cells[0]
        for name, cells in layout.table.columns.items()
        if says(_ABOUT_ZONES, name) and "/" in cells[0]
    ]
    for row, below in zip(layout.above, [*layout.above[1:], []], strict=False):
        for place, cell in enumerate(row[:100]):
            if says(_ABOUT_ZONES, cell):
                # Neither a stamp nor its label, such as "Export UTC date", is the name of a zone.
                near = [
                    one
                    for one in (cell, *row[place + 1 : place + 2], *below[place : place + 1])
                    if not kind_of(one)
                ]
                found += [
                    one for one in near if _zone_in(one) and (one is cell or not says(_ABOUT_DATES, one))
                ][:1]
            elif any(key in _keys() for key in _IANA_KEY.findall(cell)):
                found.append(cell)
    return found


def _follow_its_changes(stamps: Stamps, zone: ZoneInfo) -> bool:
    """Whether just the hour that the zone skips has no rows, or the one that it repeats has twice as many."""
    for day in change_days(stamps.day, zone):
        hours = day * DAY_S + np.arange(-1, 25) * HOUR_S
        lengths_s = np.diff(localise(hours, hours * 0 + NO_OFFSET, zone)[0])
        rows = np.histogram(stamps.wall[np.abs(stamps.day - day) <= 1] + 0.5, hours)[0]
        odd = int((lengths_s != HOUR_S).argmax())
        if (
            odd
            and rows[odd - 1]
            and rows[odd] * HOUR_S == rows[odd - 1] * lengths_s[odd]
            and rows[odd + 1 :].any()
        ):
            return True
    return False
