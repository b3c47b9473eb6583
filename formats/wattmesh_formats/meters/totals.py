"""Takes the rows that total a longer period out of a channel, and holds the other rows against them."""

from dataclasses import replace

import numpy as np

from wattmesh_formats.meters.names import is_grand_total
from wattmesh_formats.meters.registers import only_rises
from wattmesh_formats.meters.review import TOLERANCE, Review, Use
from wattmesh_formats.series.channels import Channel, listed
from wattmesh_formats.tables.numbers import BLANKS, count_numbers, is_number
from wattmesh_formats.tables.sheet import Row
from wattmesh_formats.tables.table import Table
from wattmesh_formats.tables.vocabulary import MEAN, NOT_ENERGY, says, unit_of
from wattmesh_formats.times.headings import is_sum_row
from wattmesh_formats.times.layout import Layout, sample
from wattmesh_formats.times.stamps import NO_OFFSET, Stamps, has_hours, kind_of, read_stamps
from wattmesh_formats.times.wall_clock import commonest, distinct, localise
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import DAY_S, HOUR_S
from wattmesh_protocol.units import Floats, Ints

# Across a clock change, an hour looks like two.
_LONGEST_INTERVAL_S = 2 * HOUR_S
_PARTS_OF_A_TOTAL = 6
_LONGEST_FOOTER = 12
_LEAVES_THEM_OUT = "That leaves them out. If they are readings, give each its interval instead."


def without_totals(channel: Channel, review: Review) -> Channel:
    is_checked, has_totals = not (channel.aside or channel.fault), False
    for find in (_by_their_span, _by_their_sum, _alone_in_their_day):
        if not (rows := find(channel)).size:
            continue
        totals, channel = channel.of_rows(rows), _without(channel, rows)
        review.values[Use.TOTAL] += totals.count
        note = f"Rows with a total are left out: {len(rows):,}, first at line {totals.lines[0]}."
        review.notes.extend([note] * (note not in review.notes))
        has_totals |= find is _by_their_sum or _span_other_rows(totals, channel)
        # A file may begin with a row for each day, and only later have intervals. Those days total nothing.
        if is_checked and not has_totals and totals.in_order[1].any():
            fault = f"{len(rows):,} rows last over an hour, and no shorter rows lie within them."
            review.contradiction(totals.place(0), fault, _LEAVES_THEM_OUT)
        if is_checked and find is _by_their_span:
            _check_totals(channel, totals, review)
    return channel


def _without(channel: Channel, rows: Ints) -> Channel:
    return channel.of_rows(np.delete(np.arange(len(channel.values)), rows))


def _by_their_span(channel: Channel) -> Ints:
    """Rows that say that they last for hours, or for several of the rows beside them."""
    stamps, known = channel.timing.stamps, ~np.isnan(channel.values)
    shortest_s = stamps.length_s[known & (stamps.length_s > 0)].min(initial=DAY_S)
    rows = np.flatnonzero(stamps.length_s >= 2 * shortest_s - 60) if shortest_s <= HOUR_S else np.arange(0)
    if not rows.size:
        return rows
    starts = np.unique(np.delete(stamps.wall, rows)[np.delete(known, rows)])
    start, length_s = stamps.wall[rows], stamps.length_s[rows]
    covered = np.searchsorted(starts, start + length_s) - np.searchsorted(starts, start)
    return rows[(length_s > _LONGEST_INTERVAL_S) | (covered > 1)]


def _by_their_sum(channel: Channel) -> Ints:
    """Rows with no regular stamp of their own that equal a day, a month or all the rest."""
    size, instants = np.abs(np.nan_to_num(channel.values)), channel.timing.instants
    rows = np.array([row for row in (0, len(size) - 1) if _stands_apart(channel, row, size)], np.int64)
    known = np.flatnonzero(~np.isnan(channel.values))
    if len(channel.in_order[0]) < len(known):
        order = known[np.lexsort((size[known], instants[known]))]
        rows = np.append(rows, order[1:][np.diff(instants[order]) == 0])
    rows = np.unique(rows[size[rows] > 2 * size.mean()])
    if not 0 < len(rows) <= len(size) // _PARTS_OF_A_TOTAL:
        return rows[:0]
    wall, parts = channel.timing.stamps.wall[rows], _without(channel, rows)
    periods = [(wall * 0, wall * 0 + 2**34)]
    for unit in "DM":
        for period in ((wall - back).astype("M8[s]").astype(f"M8[{unit}]") for back in (0, 1)):
            start, end = ((period + n).astype("M8[s]").astype(np.int64) for n in (0, 1))
            periods.append((start, end))
    starts, ends = (
        np.array([period[side] + shift for period in periods for shift in (0, 1)]) for side in (0, 1)
    )
    sums, counts = (
        _sums(one, parts.timing.stamps.wall, starts, ends)
        for one in (parts.values, np.abs(np.sign(parts.values)))
    )
    fits = np.isclose(sums, channel.values[rows], rtol=0.005, atol=0) & (counts >= _PARTS_OF_A_TOTAL)
    return rows[np.flatnonzero(fits.any(axis=0))]


def _stands_apart(channel: Channel, row: int, size: Floats) -> bool:
    """Whether a large row lies between the others' steps, or outside the whole days that it adds up."""
    if size[row] <= 2 * size.mean():
        return False
    wall, others = channel.timing.stamps.wall[row], distinct(np.delete(channel.timing.stamps.wall, row))
    if len(others) < _PARTS_OF_A_TOTAL:
        return False
    step_s = commonest(np.diff(others))
    if (wall - others[0]) % step_s:
        return True
    is_outside = not others[0] <= wall <= others[-1] and (np.ptp(others) + step_s) % DAY_S == 0
    return bool(is_outside and wall % DAY_S == 0 and np.isclose(2 * size[row], size.sum(), 0.001))


def _sums(values: Floats, times: Ints, start: Ints, end: Ints) -> Floats:
    """From each start up to its end."""
    order = times.argsort(kind="stable")
    before = np.append(0, np.nan_to_num(values[order]).cumsum())
    return np.asarray(
        before[np.searchsorted(times[order], end)] - before[np.searchsorted(times[order], start)]
    )


def _alone_in_their_day(channel: Channel) -> Ints:
    """A list of days above or below the intervals. Its rows have a date alone, which reads as midnight."""
    stamps = channel.timing.stamps
    rows_a_day = np.bincount(day := stamps.day - stamps.day.min())
    rows = np.flatnonzero((rows_a_day[day] == 1) & (stamps.second == 0))
    return rows if 2 < len(rows) < len(day) and not only_rises(channel) else rows[:0]


def _span_other_rows(totals: Channel, parts: Channel) -> bool:
    start, length_s = totals.timing.stamps.wall, totals.timing.stamps.length_s
    return bool(_sums(parts.values * 0 + 1, parts.timing.stamps.wall, start, start + length_s).any())


def _check_totals(parts: Channel, totals: Channel, review: Review) -> None:
    """A total is the sum of the rows within its span, or no less where some of them are missing."""
    instants, values = parts.in_order
    if len(values) < 2 or parts.is_power or (np.diff(values) >= 0).all():
        return
    stamps, step_s = totals.timing.stamps, np.median(np.diff(instants))
    start = totals.timing.instants
    end = localise(stamps.wall + (stamps.length_s + 59) // 60 * 60, stamps.offset_s, totals.timing.zone)[0]
    stated = np.abs(totals.values)
    # A total in whole units may have been rounded to them.
    slack = TOLERANCE * stated + np.where(stated % 1 == 0, 1, 0.05)
    wrong = ~np.isnan(stated)
    for shift in {"start": (0,), "end": (1,)}.get(parts.timing.marks or "", (0, 1)):
        sums = np.abs(_sums(values, instants, start + shift, end + shift))
        whole = _sums(values * 0 + step_s, instants, start + shift, end + shift) >= end - start
        wrong &= np.where(whole, np.abs(sums - stated), (sums - stated) * (values.min() >= 0)) > slack
    if wrong.any():
        at = int(wrong.argmax())
        fault = f"a total is {stated[at]:g}, but the rows of its period add up to {sums[at]:g}."
        review.contradiction(totals.place(at), fault)
    elif whole.any():
        review.agreed.append("its totals against their rows")


def check_beside(channels: list[Channel], layout: Layout, review: Review) -> bool:
    """Whether this table, beside that of the channels, holds totals. Those for days are a check."""
    table = layout.table
    dates = next(name for name, cells in table.columns.items() if kind_of(cells[0]) in ("date", "both"))
    if has_hours(sample(table.columns[dates])):
        return False
    days = read_stamps(table, dates, review.hints.date_order or "day-first").day
    stamps = Stamps(days, days * 0, days * 0 + NO_OFFSET, days * 0 + DAY_S)
    review.notes.append(f"The table of totals from column #{layout.places[dates] + 1} on is left out.")
    review.values[Use.TOTAL] += sum(map(count_numbers, table.columns.values()))
    for name in table.columns if len(days) > 1 and np.ptp(days) < len(days) else ():
        same = [channel for channel in channels if channel.name.rstrip("'") == name.rstrip("'")]
        if len(same) == 1:
            values, timing = table.floats(name, review.hints.decimal), replace(same[0].timing, stamps=stamps)
            _check_totals(
                same[0], replace(same[0], timing=timing, values=values, lines=np.array(table.lines)), review
            )
    return True


def check_sum_rows(channels: list[Channel], layout: Layout, review: Review) -> None:
    """Holds a column against the sums above and below it, and a row for a day against that at its end."""
    # A title may give any total, such as that of the days.
    rows = [(layout.header_line, cells) for cells in layout.above if is_grand_total(_label(cells))]
    rows = [(line, cells) for line, cells in (*rows, *layout.undated) if is_sum_row(cells)]
    rows = [row for row in rows if not any(says(other, _label(row[1])) for other in (NOT_ENERGY, MEAN))]
    channels = [
        c for c in channels if (review.hints.unit or c.unit or "W").endswith("h") and not only_rises(c)
    ]
    review.values[Use.TOTAL] += count_numbers(layout.day_sums.columns["sum"] if layout.day_sums else ())
    if layout.day_sums and sum(len(one.values) for one in channels) == len(layout.table.lines):
        _check_sums(channels, layout.day_sums, review)
    for channel in channels if rows else ():
        if channel.column and len(channel.values) == len(layout.table.lines):
            cells = ["".join(cells[channel.column - 1 : channel.column]).strip() for _, cells in rows]
            sums = {
                "sum": [cell * (is_number(cell) and unit_of(cell) in (None, channel.unit)) for cell in cells]
            }
            _check_sums(
                [channel], replace(layout.table, lines=[line for line, _ in rows], columns=sums), review
            )


def check_undated(channels: list[Channel], layout: Layout, review: Review) -> None:
    """A row with no time is a sum or a remark if a word says so. If not, it may be a reading."""
    by_place = {channel.column - 1: channel for channel in channels if channel.column}
    strays, run = [], list[int]()
    for line, cells in layout.undated:
        numbers = [place for place, cell in enumerate(cells) if is_number(cell.strip())]
        is_sum = is_sum_row(cells)
        review.values[Use.TOTAL if is_sum else Use.UNDATED] += len(numbers)
        if is_sum or not numbers or cells[0].startswith("#"):
            continue
        run = [*run[-_LONGEST_FOOTER:], line] if run and run[-1] == line - 1 else [line]
        has_no_label = all(cell.strip().lower() in BLANKS for cell in cells[: numbers[0]])
        unexplained = (
            at for at in numbers if at in by_place and not _is_sum_of(cells[at], by_place[at], layout)
        )
        if len(run) > _LONGEST_FOOTER or (has_no_label and any(True for _ in unexplained)):
            strays.append(run[0] if len(run) > _LONGEST_FOOTER else line)
    if strays:
        fault = "numbers with no time stand here, and they are not the sum of their column."
        review.contradiction(f"{layout.table.path}, line {strays[0]}", fault, _LEAVES_THEM_OUT)


def _is_sum_of(cell: str, channel: Channel, layout: Layout) -> bool:
    try:
        stated = replace(layout.table, lines=[0], columns={"sum": [cell.strip()]}).floats("sum")[0]
    except InputError:
        return False
    return bool(stated == 0 or np.isclose(stated, np.nansum(channel.values), TOLERANCE))


def _label(cells: Row) -> str:
    return next((cell for cell in cells if cell.strip() and not is_number(cell.strip())), "")


def _check_sums(channels: list[Channel], sums: Table, review: Review) -> None:
    try:
        stated = np.abs(sums.floats("sum", review.hints.decimal))
    except InputError:
        return
    own, whole = abs(sum(np.nansum(one.values) for one in channels)), np.nansum(stated)
    # There may be sums for parts, one for the whole, or both. A whole number may have been rounded.
    if np.isclose([*stated, whole, whole / 2], own, TOLERANCE, 0.5 * (whole % 1 == 0)).any():
        review.agreed.append("its row of sums")
    elif whole:
        fault = f"the file's sums for {listed(channels)} come to {whole:g}, but its values add up to {own:g}."
        if np.isclose(own / whole, (2, 4, 6, 12), TOLERANCE).any():
            fault += " If they are mean power, name their unit with --unit instead."
        review.contradiction(f"{sums.path}, line {sums.lines[-1]}", fault)
