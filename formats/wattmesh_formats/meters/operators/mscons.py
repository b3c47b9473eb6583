"""MSCONS, the EDIFACT message for metered consumption, as German, Austrian and Swiss operators write it.

Import and export are the OBIS codes 1.29.0 and 2.29.0, or those with 5, 8 or 9 for 29, and tariffs are added
up. Reactive energy, gas, counter readings, sums of over an hour and a community's shares are not used.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta, timezone
from pathlib import Path
from zoneinfo import ZoneInfo

from pydifact.control.characters import Characters
from pydifact.exceptions import EDISyntaxError, ValidationError
from pydifact.parser import Parser
from pydifact.tokenizer import Tokenizer

from wattmesh_formats.meters.operators.messages import UNITS, Message, Register, Value
from wattmesh_formats.meters.review import Review
from wattmesh_formats.tables.hints import UnsettledError
from wattmesh_formats.tables.sheet import shown
from wattmesh_formats.tables.vocabulary import EXPORT, IMPORT
from wattmesh_orchestrator.accounts.readings import Quality
from wattmesh_protocol.errors import InputError

# A quantity's qualifier. The others, such as 67, 201, 187 and Z18, are substitutes, forecasts or provisional.
_QUALITIES = {
    **dict.fromkeys(("220", "46", "79", "136"), Quality.MEASURED),
    **dict.fromkeys(("20", "Z30"), Quality.UNKNOWN),
}
# The qualifiers of times.
_START, _END, _PERIOD, _CREATED, _VERSION = "163", "164", "672", "137", "293"
_CANCELLATION = "1"
_TIME = re.compile(r"(\d{8})(\d\d)?(\d\d)?(\d\d)?(?:([-+]\d\d?)(?:00)?)?")
_OBIS = re.compile(
    r"(?:(?P<medium>\d+)-\d+:)?(?P<quantity>\d+)\.(?P<kind>\d+)(?:\.(?P<tariff>\d+))?(?P<rest>.*)"
)
_ROLES = {"1": IMPORT, "2": EXPORT}
# A message need not name the unit, since the kind of an OBIS code implies it. 5 is mean power.
_UNIT_OF_KIND = {"29": "kWh", "9": "kWh", "8": "kWh", "5": "kW"}
# Austria's suffixes for what a community has allotted.
_ALLOTTED = re.compile(r"G\.0(?:[2-9]|1T)|P\.01T")

_AGAIN = "Ask the operator for the file again."


class _Segment(list[str | list[str]]):
    def at(self, element: int, component: int = 0) -> str:
        """Empty where the segment leaves it out. The tag is element 0."""
        found = self[element] if element < len(self) else ""
        components = [found] if isinstance(found, str) else found
        return components[component].strip() if component < len(components) else ""


@dataclass(slots=True)
class _Group:
    """A segment, and the times that follow it, by their qualifiers."""

    number: int
    segment: _Segment
    times: dict[str, str] = field(default_factory=dict)


def read_mscons(path: Path, text: str, zone: ZoneInfo | None, review: Review) -> list[Message]:
    messages, groups = [], list[_Group]()
    for number, segment in enumerate(_segments(path, text), start=1):
        tag = segment.at(0)
        if tag == "UNH" and groups:
            break
        if tag == "UNH" and segment.at(2) != "MSCONS":
            raise InputError(f'{path}: is EDIFACT of the type "{shown(segment.at(2))}". Ask for MSCONS.')
        if tag == "DTM" and groups:
            groups[-1].times[segment.at(1)] = segment.at(1, 1)
        elif tag == "UNT" and groups:
            messages.append(_message(path, groups, zone))
            if (count := number - groups[0].number + 1) != int(
                segment.at(1) if segment.at(1).isdecimal() else 0
            ):
                fault = f"message {len(messages)} has {count:,} segments, but says {shown(segment.at(1))}."
                # Where values have no times of their own, a lost one would shift all that follow.
                if any(group.segment.at(0) == "QTY" and not group.times for group in groups):
                    review.contradiction(path, fault)
                else:
                    review.notes.append(f"In {path.name}, {fault}")
            groups = []
        elif tag == "UNH" or (groups and tag not in ("STS", "CCI", "MEA")):
            groups.append(_Group(number, segment))
    if groups or not messages:
        raise InputError(f"{path}: message {len(messages) + 1} is cut short, with no UNT segment. {_AGAIN}")
    return messages


def _segments(path: Path, text: str) -> Iterator[_Segment]:
    text, characters = text.strip(), None
    try:
        if text.startswith("UNA"):
            characters, text = Characters.from_str(text[:9]), text[9:].lstrip()
        # Senders break lines after each segment, or at any place.
        text = text + "\n" if characters and characters.segment_terminator == "\n" else text.replace("\n", "")
        # `Parser.parse` would warn of every directory that it has no tables for.
        yield from map(
            _Segment, Parser().convert_tokens_to_raw_segments(Tokenizer().get_tokens(text, characters))
        )
    except (EDISyntaxError, ValidationError):
        raise InputError(f"{path}: is EDIFACT that is cut short within a segment. {_AGAIN}") from None


def _message(path: Path, groups: list[_Group], zone: ZoneInfo | None) -> Message:
    message, point, code = Message(path), "", ""
    outer: dict[str, str] = {}
    last = None
    for group in groups:
        segment, tag = group.segment, group.segment.at(0)
        try:
            if made := group.times.get(_VERSION) or (tag == "BGM" and group.times.get(_CREATED)):
                message.created = _instants(made, zone or ZoneInfo("UTC"))[0]
            if tag == "BGM":
                message.document, message.is_cancellation = segment.at(2), segment.at(3) == _CANCELLATION
            elif tag == "RFF" and segment.at(1) == "ACW":
                message.cancelled_document = segment.at(1, 1)
            elif tag == "LOC":
                # Older guides put the metering point where a place's name goes.
                point, code, outer, last = segment.at(2) or segment.at(2, 3), "", group.times, None
            elif tag == "LIN":
                code, last = segment.at(3), None
            elif tag == "PIA" and segment.at(1) == "5":
                # Some senders do not escape the colon in an OBIS code.
                is_split = re.fullmatch(r"\d+-\d+", segment.at(2))
                code, last = f"{segment.at(2)}:{segment.at(2, 1)}" if is_split else segment.at(2), None
            elif tag == "QTY":
                register = _register(point, code, segment.at(1, 2).upper())
                last = _value(group, outer, last, zone)
                # A counter's reading is for an instant.
                register = register if last.length_s else register._replace(is_electricity=False)
                message.values.setdefault(register, []).append(last)
        except (KeyError, ValueError, OverflowError):
            raise InputError(
                f"{path}, segment {group.number:,}: this {shown(tag)} has a number or a time that "
                f"cannot be read. {_AGAIN}"
            ) from None
        except _NoZoneError:
            raise UnsettledError(f"{path}: its times name no time zone.", "timezone") from None
    return message


class _NoZoneError(Exception):
    pass


def _register(point: str, code: str, unit: str) -> Register:
    if not code:
        return Register(point, unit, None, UNITS.get(unit), is_electricity=not unit or unit in UNITS)
    obis = _OBIS.fullmatch(code)
    if (
        not obis
        or obis["medium"] not in (None, "1")
        or obis["quantity"] not in _ROLES
        or obis["kind"] not in _UNIT_OF_KIND
        or (unit and unit not in UNITS)
        or _ALLOTTED.search(obis["rest"])
    ):
        return Register(point, code, is_electricity=False)
    role, unit = _ROLES[obis["quantity"]], UNITS.get(unit, _UNIT_OF_KIND[obis["kind"]])
    return Register(point, code, role, unit, tariff=int(obis["tariff"] or 0))


def _value(group: _Group, outer: dict[str, str], last: Value | None, zone: ZoneInfo | None) -> Value:
    """`outer` has the times of the metering point, from which values with none of their own count on."""
    times, period_s = group.times, 60 * int(outer.get(_PERIOD, 0))
    if _START in times:
        start = _first_after(times[_START], last.start if last else 0, zone)
    elif times or not period_s:
        start, period_s = _first_after(next(iter(times.values()), "") or outer[_START], 0, zone), 0
    else:
        start = last.start + last.length_s if last else _first_after(outer[_START], 0, zone)
    length_s = _first_after(times[_END], start, zone) - start if _END in times else period_s
    quality = _QUALITIES.get(group.segment.at(1), Quality.ESTIMATED)
    return Value.of(start, length_s, group.segment.at(1, 1), quality)


def _first_after(text: str, earlier: int, zone: ZoneInfo | None) -> int:
    """With no offset, a time in the autumn's repeated hour has two meanings."""
    first, second = _instants(text, zone)
    return first if first > earlier else max(first, second)


def _instants(text: str, zone: ZoneInfo | None) -> tuple[int, int]:
    if not (match := _TIME.fullmatch(text)):
        raise ValueError
    day, *clock, offset_h = match.groups()
    if not (offset_h or zone):
        raise _NoZoneError
    hours, minutes, seconds = (int(part or 0) for part in clock)
    if hours > 24 or max(minutes, seconds) > 59:
        raise ValueError
    wall = datetime.fromisoformat(day) + timedelta(hours=hours, minutes=minutes, seconds=seconds)
    time = wall.replace(tzinfo=timezone(timedelta(hours=int(offset_h))) if offset_h else zone)
    return int(time.timestamp()), int(time.replace(fold=1).timestamp())
