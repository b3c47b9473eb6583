"""Reads the meter files that a community is made from, and works out on which days each member trades."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import NamedTuple, TypeAlias, TypeVar
from zoneinfo import ZoneInfo

from wattmesh_deploy.community.meter_numbers import numbers_in
from wattmesh_formats.meters.members import understand_members
from wattmesh_formats.meters.meter_file import in_slots, understand_meter
from wattmesh_formats.meters.operators.deliveries import is_message
from wattmesh_formats.tables.hints import NO_HINTS, Hints
from wattmesh_formats.tables.sheet import quoted
from wattmesh_formats.tables.spelling import folded
from wattmesh_node.runtime.optional_files import is_folder, paths_in
from wattmesh_node.settings.community import name_fault
from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import HOUR_S, SLOT_MINUTES, Period, midnight

_EXPORTS = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".xml")

_Source = TypeVar("_Source", Path, str)

OnNotes: TypeAlias = Callable[[Path, Sequence[str]], None]
"""Is told what was assumed about a file."""


class Stay(NamedTuple):
    """As in the roster: None is from the community's first day, or to its last."""

    joins: date | None = None
    leaves: date | None = None


def warn_of(path: Path, notes: Sequence[str]) -> None:
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=4)


def meter_files(paths: Sequence[Path]) -> list[Path]:
    """A folder stands for the meter exports in it."""
    files = []
    for path in paths:
        inside = list(filter(_may_be_export, paths_in(path))) if is_folder(path) else [path]
        if not inside:
            raise InputError(
                f"{path}: holds no file that ends in {', '.join(_EXPORTS)}. Name the files themselves."
            )
        files += inside
    return files


def _may_be_export(file: Path) -> bool:
    is_about_the_data = file.stem.lower() in ("readme", "license", "licence", "notice")
    is_export = file.suffix.lower() in _EXPORTS or is_message(file)
    return is_export and file.name[0] not in ".~" and not is_about_the_data


def read_meters(
    paths: Sequence[Path],
    timezone: str,
    slot_minutes: int | None = None,
    hints: Mapping[Path, Hints] | None = None,
    on_notes: OnNotes = warn_of,
) -> dict[str, Readings]:
    """A member for each file, named by its stem."""
    sources: dict[str, Path] = {}
    for path in paths:
        if fault := name_fault(path.stem):
            mend = "Rename the file" + ", or pass --each-meter" * is_message(path)
            raise InputError(f"{path}: cannot name a member. {fault} {mend}.")
        # Some file systems take two such names for one.
        if other := sources.get(folded(path.stem)):
            raise InputError(f"{path} and {other} would both be the member {path.stem}. Rename one.")
        sources[folded(path.stem)] = path
    files = {path: (hints or {}).get(path, NO_HINTS) for path in paths}
    return {path.stem: own for path, own in read_files(files, timezone, slot_minutes, on_notes).items()}


def read_files(
    files: Mapping[Path, Hints], timezone: str, slot_minutes: int | None, on_notes: OnNotes
) -> dict[Path, Readings]:
    """In slots as long as the longest interval, unless told otherwise."""
    zone, raw, file_of = ZoneInfo(timezone), {}, dict[str, Path]()
    for path, hints in files.items():
        understood = understand_meter(path, zone, hints)
        for point in understood.points if is_message(path) else ():
            if (other := file_of.setdefault(point, path)) != path:
                raise InputError(
                    f"{path} and {other} both have {quoted(point)}, and would be two members. "
                    "For a member of each metering point, pass --each-meter."
                )
        on_notes(path, understood.notes)
        raw[path] = understood.readings
    meters = _in_slots(raw, slot_minutes, zone)
    for path, readings in meters.items():
        if not readings.whole_days(zone).days:
            raise InputError(f"{path}: holds no whole day in {timezone}. Export at least one.")
    return meters


def read_each_meter(
    files: Mapping[Path, Hints],
    timezone: str,
    slot_minutes: int | None,
    table: Mapping[str, str],
    on_notes: OnNotes = warn_of,
    on_numbers: Callable[[dict[str, str]], None] = lambda _: None,
) -> tuple[dict[str, Readings], dict[str, Stay]]:
    """A member whose data begins late joins on that day, and one whose data ends early leaves."""
    zone, names = ZoneInfo(timezone), dict[str, str]()
    members = understand_members(files, zone, table, on_notes)
    on_numbers(numbers_in(members, table))
    for name in members:
        other = names.setdefault(folded(name), name)
        if fault := name_fault(name) or (other != name and f'It is too much like "{other}".'):
            raise InputError(f"{quoted(name)} cannot name a member. {fault} Give it another with --members.")
    meters = _in_slots({name: member.readings for name, member in members.items()}, slot_minutes, zone)
    start, end = min(one.start for one in meters.values()), max(one.end for one in meters.values())
    if not (period := next(iter(meters.values())).padded(start, end).whole_days(zone)).days:
        raise InputError(f"{next(iter(files))}: holds no whole day in {timezone}. Export at least one.")
    stays = {}
    for name, readings in meters.items():
        first, last = (datetime.fromtimestamp(at, zone).date() for at in (readings.start, readings.end - 1))
        if first > period.last or last < period.first:
            raise InputError(
                f'"{name}" has no readings on a whole day of the file. Leave it out with --members.'
            )
        first, after = max(first, period.first), min(last, period.last) + timedelta(days=1)
        stays[name] = Stay(first if first > period.first else None, after if after in period else None)
        meters[name] = readings.padded(midnight(first, zone), midnight(after, zone))
        if lacking_s := max(0, readings.start - meters[name].start) + max(0, meters[name].end - readings.end):
            on_notes(
                Path(name), [f"Its first and last days lack {lacking_s / HOUR_S:g} h, which are unknown."]
            )
    return meters, stays


def _in_slots(
    raw: Mapping[_Source, Readings], minutes: int | None, zone: ZoneInfo
) -> dict[_Source, Readings]:
    longest_s = max(readings.slot_s for readings in raw.values())
    slot_s = 60 * (minutes or next(minutes for minutes in SLOT_MINUTES if minutes * 60 >= longest_s))
    return {source: in_slots(readings, slot_s, zone, Path(source)) for source, readings in raw.items()}


def common_days(meters: Mapping[str, Readings], timezone: str, stays: Mapping[str, Stay]) -> Period:
    """The days for which every member has readings, as far as it is a member on them."""
    periods = {name: readings.whole_days(ZoneInfo(timezone)) for name, readings in meters.items()}
    founders = [name for name in periods if not stays.get(name, Stay()).joins] or list(periods)
    stayers = [name for name in periods if not stays.get(name, Stay()).leaves] or list(periods)
    latest = max(founders, key=lambda name: periods[name].first)
    earliest = min(stayers, key=lambda name: periods[name].last)
    first, last = periods[latest].first, periods[earliest].last
    if last < first:
        raise InputError(
            f"The meter files have no day in common: {earliest} ends on {last}, "
            f"and {latest} begins on {first}. Export the same dates for all."
        )
    return Period(first, (last - first).days + 1)
