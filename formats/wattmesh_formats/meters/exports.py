"""Finds the channels of energy in a meter file of any format."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, zip_longest
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh_formats.meters.columns import energy_channels
from wattmesh_formats.meters.nem12 import is_nem12, read_nem12
from wattmesh_formats.meters.operators.deliveries import message_format, messages_at, read_deliveries
from wattmesh_formats.meters.plain import QUALITIES, ROLES
from wattmesh_formats.meters.review import Review, Use
from wattmesh_formats.meters.sheets import channels_of_sheets
from wattmesh_formats.meters.totals import check_beside, check_sum_rows, check_undated, without_totals
from wattmesh_formats.meters.unlabelled import kept_apart
from wattmesh_formats.series.channels import Channel, in_view
from wattmesh_formats.series.row_kinds import kinds_of_row
from wattmesh_formats.tables.hints import Hints, UnsettledError
from wattmesh_formats.tables.numbers import count_numbers
from wattmesh_formats.tables.sheet import TITLE_ROWS, Sheet, shown
from wattmesh_formats.tables.sheet_files import is_markup, is_markup_table, read_sheets
from wattmesh_formats.tables.table import check_header, plain_name
from wattmesh_formats.tables.text import decode, read_bytes
from wattmesh_formats.tables.vocabulary import role_of, unit_of
from wattmesh_formats.times.headings import side_by_side, with_block_titles
from wattmesh_formats.times.layout import Layout, find_layout, no_layout_error
from wattmesh_formats.times.stamps import has_hours
from wattmesh_formats.times.timing import UTC, Timing, read_timing
from wattmesh_orchestrator.accounts.readings import Quality
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import HOUR_S

PLAIN = "the plain meter format"

_NUMBERS_OF_A_COVER = 12


class _NoEnergyError(InputError):
    """A table of other things."""


@dataclass(frozen=True, slots=True)
class Contents:
    format: str
    channels: list[Channel]
    review: Review


def export_reader(paths: Sequence[Path], zone: ZoneInfo | None) -> Callable[[Hints], Contents]:
    """For one file of any format, or for an operator's messages, which may fill folders."""
    first, *more = files = [file for path in paths for file in messages_at(path)]
    if not more:
        return partial(read_export, first, read_bytes(first), zone)
    return lambda hints: _of_messages(first.parent, ((one, read_bytes(one)) for one in files), zone, hints)


def _of_messages(
    source: Path, files: Iterable[tuple[Path, bytes]], zone: ZoneInfo | None, hints: Hints
) -> Contents:
    review = Review(hints)
    return Contents(*read_deliveries(source, files, zone, review), review)


def read_export(path: Path, content: bytes, zone: ZoneInfo | None, hints: Hints) -> Contents:
    """Each channel has a name of its own, one series of values, and no totals among them."""
    if message_format(content):
        return _of_messages(path, [(path, content)], zone, hints)
    found = _read(path, content, zone, hints)
    series = [one if found.format == PLAIN else without_totals(one, found.review) for one in found.channels]
    if not (series := [one for one in series if one.count]):
        raise InputError(f"{path}: has only totals. Export readings 5 to 60 minutes apart.")
    channels = kept_apart(in_view(series), found.review) + [one for one in series if one.aside]
    # Members keep the order of the file.
    places = {meter: place for place, meter in enumerate(dict.fromkeys(one.meter for one in series))}
    channels.sort(key=lambda one: places.get(one.meter, 0))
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

        channels = read_green_button(path, decode(path, content), zone or UTC, review := Review(hints))
        return _nonempty(path, "Green Button XML", channels, review)
    read: dict[str, Contents] = {}
    headers, summaries, others = [], list[Contents](), list[tuple[Sheet, InputError | None]]()
    for sheet in read_sheets(path, content):
        try:
            found = _from_sheet(sheet, zone, hints)
        except InputError as error:
            others.append((sheet, error))
            continue
        if found and any(map(_is_series, found.channels)):
            read[sheet.name if sheet.name not in read else f"{sheet.name} {len(read) + 1}"] = found
            headers.append((sheet.rows[0], len(sheet.rows)))
        else:
            summaries += filter(None, [found])
            others.append((sheet, None))
    if not read:
        largest, refusal = max(others, key=lambda one: (bool(one[1]), len(one[0].rows)), default=(None, None))
        if summaries and not (refusal and largest and _tells_many_hours(largest)):
            return summaries[0]
        raise refusal or no_layout_error(path, largest)
    found = _as_one(read)
    for sheet, refusal in others:
        is_alike = any(sheet.rows[:1] == [header] and len(sheet.rows) > rows // 2 for header, rows in headers)
        _leave_out(sheet, refusal, is_alike or _tells_many_hours(sheet), found.review)
    return found


def _as_one(read: dict[str, Contents]) -> Contents:
    first, *more = read.values()
    if not more:
        return first
    for own in more:
        first.review.notes.extend(own.review.notes)
        first.review.values.update(own.review.values)
    channels = channels_of_sheets({name: own.channels for name, own in read.items()}, first.review)
    return replace(first, format=f"{first.format}, on {len(read)} sheets", channels=channels)


def _is_series(channel: Channel) -> bool:
    """A summary has a row for each meter or month instead."""
    steps_s = np.diff(channel.in_order[0])
    return bool(len(steps_s) and np.median(steps_s) <= 6 * HOUR_S)


def _tells_many_hours(sheet: Sheet) -> bool:
    columns = zip_longest(*(cells[:20] for cells in sheet.rows[: 2 * TITLE_ROWS]), fillvalue="")
    return any(len(own := list(set(cells))) > 20 and has_hours(own) for cells in columns)


def _leave_out(sheet: Sheet, refusal: InputError | None, has_readings: bool, review: Review) -> None:
    """Other sheets may hold anything, but readings that cannot be read are not passed over unasked."""
    use = Use.OTHER if isinstance(refusal, _NoEnergyError) else Use.UNDATED
    numbers = count_numbers(chain.from_iterable(sheet.rows))
    if has_readings and refusal and use != Use.OTHER:
        if isinstance(refusal, UnsettledError):
            raise refusal
        place, use = f'{sheet.path}, sheet "{shown(sheet.name)}"', Use.DECLINED
        review.contradiction(place, f"cannot be read. {refusal}", "That leaves the sheet out.")
    elif numbers > _NUMBERS_OF_A_COVER:
        review.notes.append(f'The sheet "{shown(sheet.name)}" holds no intervals of energy, and is left out.')
    review.values[use] += numbers


def _nonempty(path: Path, format: str, channels: list[Channel], review: Review) -> Contents:
    if not channels:
        raise InputError(f"{path}: is {format} with no electric energy 5 to 60 minutes apart. Export that.")
    return Contents(format, channels, review)


def _from_sheet(sheet: Sheet, zone: ZoneInfo | None, hints: Hints) -> Contents | None:
    if is_nem12(sheet):
        return _nonempty(sheet.path, "NEM12", read_nem12(sheet, zone or UTC, review := Review(hints)), review)
    if not (layout := find_layout(sheet)):
        return None
    review, channels = Review(hints, layout.notes), []
    if plain := _plain_channels(layout, zone, hints):
        check_undated(plain, layout, review)
        others = (
            cells
            for name, cells in layout.table.columns.items()
            if plain_name(name) not in ("timestamp", *ROLES)
        )
        review.values[Use.OTHER] += sum(map(count_numbers, others))
        return Contents(PLAIN, plain, review)
    tables, refused = side_by_side(with_block_titles(layout)), []
    for table in tables:
        try:
            channels += energy_channels(table, _timing(table, zone, hints), review)
        except InputError as error:
            refused.append((table, error))
    for table, refusal in refused:
        if not channels or not check_beside(channels, table, review):
            raise refusal
    if not channels:
        header = shown(", ".join(layout.table.columns), 200)
        raise _NoEnergyError(
            f'{sheet.path}: has no electric energy or power in "{header}". '
            "Export that, or name its column with --load-column NAME."
        )
    sound = [one for one in in_view(channels) if not one.fault]
    if not sound and (fault := next((one.fault for one in in_view(channels)), None)):
        raise fault
    check_sum_rows(sound, layout, review)
    check_undated(in_view(channels), layout, review)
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
