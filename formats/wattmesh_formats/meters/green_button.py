"""Green Button XML: an Atom feed of NAESB ESPI records."""

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh_formats.meters.review import Review, Use
from wattmesh_formats.series.channels import Channel
from wattmesh_formats.tables.vocabulary import EXPORT, IMPORT, NET
from wattmesh_formats.tables.xml_elements import elements_of, fields_of
from wattmesh_formats.times.stamps import Stamps
from wattmesh_formats.times.timing import Timing
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import HOUR_S

# ESPI's codes.
_UNITS = {"72": "Wh", "38": "W"}
_ROLES = {"1": IMPORT, "19": EXPORT, "4": NET}
_ELECTRICITY = ("0", "1", "2")
_CUMULATIVE = ("1", "2", "3", "9")
_USAGE_POINT = re.compile("UsagePoint/([^/]+)")


@dataclass(slots=True)
class _Entry:
    links: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    reading_type: dict[str, str] | None = None
    readings: list[tuple[int, int, float]] = field(default_factory=list)


def read_green_button(path: Path, text: str, zone: ZoneInfo, review: Review) -> list[Channel]:
    entries = _entries(path, text)
    types = [entry for entry in entries if entry.reading_type is not None]
    if not types or not any(entry.readings for entry in entries):
        raise InputError(f"{path}: is XML, but holds no Green Button readings. Export them, or a CSV file.")
    by_link = {link: entry for entry in types for link in entry.links["self"]}
    # A MeterReading links to its type, and its blocks lie under its own address or one that it names.
    type_at = {
        address.rstrip("/"): by_link[link]
        for entry in entries
        for link in entry.links["related"]
        if link in by_link
        for address in entry.links["self"] + entry.links["related"]
        if address not in by_link
    }
    streams: dict[str, tuple[_Entry, list[tuple[int, int, float]]]] = {}
    latest = types[0]
    for entry in entries:
        latest = entry if entry.reading_type is not None else latest
        if entry.readings:
            owners = [link.partition("/IntervalBlock")[0] for link in entry.links["up"] + entry.links["self"]]
            owner = next((link for link in entry.links["up"] + owners if link in type_at), None)
            key = owner.partition("/IntervalBlock")[0] if owner else f"type {types.index(latest)}"
            streams.setdefault(key, (type_at[owner] if owner else latest, []))[1].extend(entry.readings)
    channels = [
        (_channel(path, number, entry.reading_type or {}, readings, zone), _USAGE_POINT.search(link))
        for number, (link, (entry, readings)) in enumerate(streams.items(), start=1)
    ]
    for (one, _), (_, readings) in zip(channels, streams.values(), strict=True):
        review.values[Use.OTHER] += 0 if one else len(readings)
    return [replace(one, meter=point[1] if point else "", declared=True) for one, point in channels if one]


def _entries(path: Path, text: str) -> list[_Entry]:
    entries = [_Entry()]
    try:
        for element in elements_of(path, text):
            tag = element.tag
            if tag == "IntervalReading":
                fields = fields_of(element)
                value = float(fields.get("value") or "nan")
                entries[-1].readings.append((int(fields["start"]), int(fields.get("duration") or 0), value))
                element.clear()
            elif tag == "ReadingType":
                entries[-1].reading_type = fields_of(element)
            elif tag == "link":
                entries[-1].links[element.get("rel", "")].append(element.get("href", ""))
            elif tag == "entry":
                entries.append(_Entry())
                element.clear()
    except (KeyError, ValueError):
        count = sum(len(entry.readings) for entry in entries) + 1
        raise InputError(
            f"{path}: IntervalReading {count} lacks a start or a value. Export it again."
        ) from None
    return entries


def _channel(
    path: Path, number: int, kind: dict[str, str], readings: list[tuple[int, int, float]], zone: ZoneInfo
) -> Channel | None:
    """None for gas, water, reactive energy, and sums for days or bills."""
    if kind.get("uom") not in _UNITS or kind.get("commodity", "1") not in _ELECTRICITY:
        return None
    power = kind.get("powerOfTenMultiplier") or "0"
    if power not in map(str, range(-12, 13)) or not all(
        10**8 < start < 2**33 and 0 <= length_s < 2**33 and not abs(value) > 1e18
        for start, length_s, value in readings
    ):
        raise InputError(f"{path}: channel {number} has a time or a value out of range. Export it again.")
    starts, lengths_s, values = map(np.array, zip(*readings, strict=True))
    if np.median(lengths_s) > HOUR_S or np.isnan(values).all():
        return None
    role = _ROLES.get(kind.get("flowDirection", ""))
    timing = Timing(Stamps.of(starts, lengths_s), zone, "UTC, as Green Button has it", "start")
    name = f"channel {number}"
    # Some utilities mark energy per interval as cumulative, so the values have the last word.
    said = f"{name} (cumulative)" if kind.get("accumulationBehaviour") in _CUMULATIVE else name
    return Channel(
        path, said, timing, values * 10.0 ** int(power), starts * 0, role, _UNITS[kind["uom"]], name
    )
