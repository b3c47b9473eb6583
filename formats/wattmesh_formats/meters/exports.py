"""Finds the channels of energy in a meter file of any format."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh_formats.meters.columns import energy_channels
from wattmesh_formats.meters.nem12 import is_nem12, read_nem12
from wattmesh_formats.meters.plain import QUALITIES, ROLES
from wattmesh_formats.meters.review import Review
from wattmesh_formats.meters.sheets import channels_of_sheets
from wattmesh_formats.meters.totals import check_beside, check_sum_rows, without_totals
from wattmesh_formats.meters.unlabelled import kept_apart
from wattmesh_formats.series.channels import Channel
from wattmesh_formats.series.row_kinds import kinds_of_row
from wattmesh_formats.tables.hints import Hints, UnsettledError
from wattmesh_formats.tables.sheet import Sheet, shown
from wattmesh_formats.tables.sheet_files import is_markup, is_markup_table, read_sheets
from wattmesh_formats.tables.table import check_header, plain_name
from wattmesh_formats.tables.text import decode
from wattmesh_formats.tables.vocabulary import role_of, unit_of
from wattmesh_formats.times.headings import side_by_side, with_block_titles
from wattmesh_formats.times.layout import Layout, find_layout, no_layout_error
from wattmesh_formats.times.timing import UTC, Timing, read_timing
from wattmesh_orchestrator.accounts.readings import Quality
from wattmesh_protocol.errors import InputError

PLAIN = "the plain meter format"


@dataclass(frozen=True, slots=True)
class Contents:
    format: str
    channels: list[Channel]
    review: Review


def read_export(path: Path, content: bytes, zone: ZoneInfo | None, hints: Hints) -> Contents:
    """Each channel has a name of its own, one series of values, and no totals among them."""
    found = _read(path, content, zone, hints)
    series = [one if found.format == PLAIN else without_totals(one, found.review) for one in found.channels]
    channels = kept_apart(series, found.review)
    by_name: dict[str, Channel] = {}
    for channel in channels:
        name = channel.name
        while name in by_name:
            name += "'"
        by_name[name] = channel if name == channel.name else replace(channel, name=name)
    return replace(found, channels=list(by_name.values()))


def _read(path: Path, content: bytes, zone: ZoneInfo | None, hints: Hints) -> Contents:
    if is_markup(content) and not is_markup_table(content):
        from wattmesh_formats.meters.green_button import read_green_button

        channels = read_green_button(path, decode(path, content), zone or UTC)
        return _nonempty(path, "Green Button XML", channels, hints)
    largest, refusal = None, None
    sheets = read_sheets(path, content)
    for sheet in sheets:
        is_largest = largest is None or len(sheet.rows) > len(largest.rows)
        largest = sheet if is_largest else largest
        try:
            found = _from_sheet(sheet, zone, hints)
        except InputError as error:
            # A workbook may open with a sheet of sums.
            refusal = error if is_largest or not refusal else refusal
            continue
        if found:
            return _with_other_sheets(found, sheet, sheets, zone)
    raise refusal or no_layout_error(path, largest)


def _with_other_sheets(
    found: Contents, first: Sheet, others: Iterator[Sheet], zone: ZoneInfo | None
) -> Contents:
    review, sheets = found.review, {first.name: found.channels}
    are_meters = review.hints.each_meter and len({channel.meter for channel in found.channels}) == 1
    for sheet in others:
        try:
            if more := _from_sheet(sheet, zone, review.hints):
                sheets[sheet.name] = more.channels
                review.notes.extend(more.review.notes)
        except InputError as error:
            # Other sheets may hold anything, but one under the same header holds readings too.
            is_alike = sheet.rows[:1] == first.rows[:1] and len(sheet.rows) > len(first.rows) // 2
            matters = are_meters or is_alike
            if matters and isinstance(error, UnsettledError):
                raise
            if matters:
                review.contradiction(f'{sheet.path}, sheet "{shown(sheet.name)}"', f"cannot be read. {error}")
            elif len(sheet.rows) > 24:
                review.notes.append(f'The sheet "{shown(sheet.name)}" cannot be read, and is left out.')
    if len(sheets) == 1:
        return found
    channels = channels_of_sheets(sheets, each_meter=review.hints.each_meter)
    return replace(found, format=f"{found.format}, on {len(sheets)} sheets", channels=channels)


def _nonempty(path: Path, format: str, channels: list[Channel], hints: Hints) -> Contents:
    if not channels:
        raise InputError(f"{path}: is {format} with no electric energy 5 to 60 minutes apart. Export that.")
    return Contents(format, channels, Review(hints))


def _from_sheet(sheet: Sheet, zone: ZoneInfo | None, hints: Hints) -> Contents | None:
    if is_nem12(sheet):
        return _nonempty(sheet.path, "NEM12", read_nem12(sheet, zone or UTC), hints)
    if not (layout := find_layout(sheet)):
        return None
    review, channels = Review(hints, layout.notes), []
    if plain := _plain_channels(layout, zone, hints):
        return Contents(PLAIN, plain, review)
    tables, refused = side_by_side(with_block_titles(layout)), []
    for table in tables:
        try:
            channels += energy_channels(table, _timing(table, zone, hints), hints)
        except InputError as error:
            refused.append((table, error))
    for table, refusal in refused:
        if not channels or not check_beside(channels, table, review):
            raise refusal
    if not channels:
        header = shown(", ".join(layout.table.columns), 200)
        raise InputError(
            f'{sheet.path}: has no electric energy or power in "{header}". '
            "Export that, or name its column with --load-column NAME."
        )
    check_sum_rows(channels, layout, review)
    return Contents("a table with a row for each day" if layout.day_per_row else "a table", channels, review)


def _is_plain(layout: Layout) -> bool:
    header = set(map(plain_name, layout.header))
    has_only_its_own = {"import_kwh", "export_kwh"} & header and header <= {"timestamp", "quality", *ROLES}
    return "timestamp" in header and bool("load_kwh" in header or has_only_its_own)


def _timing(layout: Layout, zone: ZoneInfo | None, hints: Hints) -> Timing:
    timing = read_timing(layout, zone, hints)
    return replace(timing, marks=timing.marks or "start") if _is_plain(layout) else timing


def _plain_channels(layout: Layout, zone: ZoneInfo | None, hints: Hints) -> list[Channel]:
    """Empty unless the header is that of the plain format, and names no other energy and no meters."""
    table, header = layout.table, [plain_name(name) for name in layout.header]
    if not _is_plain(layout):
        return []
    known = ["timestamp", "load_kwh", "generation_kwh", *(name for name in header if name in ROLES)]
    check_header(table.path, layout.header_line, header, known)
    others = [name for name in header if name not in (*known, "quality")]
    if any(role_of(name) and unit_of(name) for name in others):
        return []
    timing, lines, channels = _timing(layout, zone, hints), np.array(table.lines), []
    energy_columns = [name for name in table.columns if plain_name(name) in ROLES]
    if others and len(list(kinds_of_row(table, timing, energy_columns))) > 1:
        return []
    said = next((cells for name, cells in table.columns.items() if plain_name(name) == "quality"), None)
    quality = None if said is None else np.array([QUALITIES.get(cell.lower(), 0) for cell in said], np.int64)
    for name in table.columns:
        if role := ROLES.get(plain_name(name)):
            values = table.floats(name, hints.decimal)
            if (values < 0).any() and "load_kwh" not in header:
                return []
            if (values < 0).any():
                raise table.error(int((values < 0).argmax()), name, "It must lie from 0 to 100000.")
            if np.isnan(values).all():
                layout.notes.append(f"{plain_name(name)} has no values.")
            else:
                values = np.where(quality == Quality.UNKNOWN, 0, values)
                channel = Channel(table.path, name, timing, values, lines, role, "kWh", quality=quality)
                channels.append(replace(channel, column=layout.places[name] + 1))
    return channels
