"""Finds the table in an export: its titles, its header and its rows, one row for each time."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from wattmesh_formats.tables import vocabulary
from wattmesh_formats.tables.numbers import BLANKS, is_number
from wattmesh_formats.tables.sheet import TITLE_ROWS, Row, Sheet, shown
from wattmesh_formats.tables.sheet_files import read_sheets
from wattmesh_formats.tables.table import Table, table_of
from wattmesh_formats.tables.text import read_bytes
from wattmesh_formats.tables.vocabulary import role_of, says, unit_of
from wattmesh_formats.times.stamps import has_hours, kind_of
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.units import Floats

_MAX_COLUMNS = 3000
_DATED_ROWS_SEEN = 40
_STEPS_SEEN = 6
_HOURS_IN_A_SHORT_DAY = 23
_CLOCK = r"\d\d?[:h]\d\d(?::\d\d)?(?: ?[AaPp][Mm])?"
_TIME_IN_NAME = re.compile(
    rf"{_CLOCK}(?: ?(?:-|to) ?{_CLOCK})?|^(?:[Kk]lo?\.? ?)?\d\d? ?(?:- ?\d\d?|[AaPp][Mm])$"
)
_COUNT_IN_NAME = re.compile(r"(?<![\d.])\d{1,3}(?=\D*$)")
_NAMED = (vocabulary.TIME, vocabulary.VALUE, vocabulary.PRICE)


@dataclass(frozen=True, slots=True)
class Layout:
    table: Table
    titles: list[str]
    """The cells above the header."""
    header: list[str]
    header_line: int
    day_per_row: bool
    notes: list[str]
    places: dict[str, int]
    """Each column's place in the file, from 0."""
    above: list[Row]
    """The rows above the header."""
    undated: list[tuple[int, Row]]
    """The rows below the header that are no data, each with its line."""
    day_sums: Table | None
    """Where each row is a day, the column that adds it up, as "sum"."""


def find_layout(sheet: Sheet) -> Layout | None:
    if not (found := _first_row(sheet.rows[: 2 * TITLE_ROWS])):
        return None
    first, place = found
    # A first row with a bad date must not pass for the header.
    while first and any(map(is_number, sheet.rows[first - 1])) and not _is_header(sheet.rows[first - 1]):
        first -= 1
    top, header = _header(sheet, first)
    if len(header) > _MAX_COLUMNS:
        raise InputError(f"{sheet.path}: is over the limit of {_MAX_COLUMNS:,} columns. Export fewer.")
    rows, passed = _body(sheet, first, place)
    header = _with_the_long_day(header, sheet)
    names = _names(header)
    table = _with_clock_times(_with_one_date(table_of(sheet, rows, names, len(header))))
    long = _one_row_a_time(table)
    sums = [n for n in table.columns if long and n not in long.columns and says(vocabulary.TOTAL, n)]
    return Layout(
        table=long or table,
        titles=[cell.strip() for cells in sheet.rows[:top] for cell in cells[:100] if cell.strip()],
        header=header,
        header_line=sheet.lines[top],
        day_per_row=long is not None,
        notes=_left_out(sheet, passed),
        places={} if long else {name: place for place, name in names.items()},
        above=sheet.rows[:top],
        undated=[(sheet.lines[row], sheet.rows[row]) for row in passed],
        day_sums=replace(table, columns={"sum": table.columns[sums[0]]}) if len(sums) == 1 else None,
    )


def read_layout(path: Path) -> Layout:
    """That of the first sheet which has one."""
    first = None
    for sheet in read_sheets(path, read_bytes(path)):
        first = first or sheet
        if layout := find_layout(sheet):
            return layout
    raise no_layout_error(path, first)


def no_layout_error(path: Path, sheet: Sheet | None) -> InputError:
    if sheet and sheet.rows and _is_header(sheet.rows[-1]) and len(sheet.rows[-1]) > 1:
        return InputError(f"{path}: has a header but no rows. Export the data again.")
    return InputError(
        f"{path}: has no rows with a date and a number, and {sheet.beginning() if sheet else 'it is empty'}. "
        "Export the readings as CSV or xlsx."
    )


def sample(cells: list[str]) -> list[str]:
    """Some cells that say something, from all parts of a column."""
    some = [cell for cell in cells[:20] + cells[20 :: len(cells) // 61 + 1] if cell.lower() not in BLANKS]
    return some or [cell for cell in dict.fromkeys(cells) if cell.lower() not in BLANKS][:80]


def is_numeric(cells: list[str]) -> bool:
    """However often a remark such as "no data" comes, it may count once."""
    some = sample(cells)
    return any(2 * sum(map(is_number, these)) > len(these) for these in (some, set(some)))


def _has_a_number(cells: Row) -> bool:
    return any(is_number(cell.strip()) for cell in cells)


def _is_header(cells: Row) -> bool:
    return any(says(pattern, cell) for cell in cells[:100] if not is_number(cell) for pattern in _NAMED)


def _date_places(cells: Row) -> list[int]:
    """A date is looked for near either end of a row."""
    return [*range(min(20, len(cells))), *range(max(20, len(cells) - 5), len(cells))]


def _as_days(cells: list[str]) -> Floats:
    """A spreadsheet's times as it stores them. Empty unless all are numbers."""
    try:
        return np.array([float(cell.replace(",", ".")) for cell in cells])
    except ValueError:
        return np.zeros(0)


def are_serials(cells: list[str]) -> bool:
    """Whether these are a spreadsheet's days since 1900, in even steps of 5 to 60 minutes."""
    days = _as_days(cells[:_STEPS_SEEN])
    if len(days) < _STEPS_SEEN or not ((days > 30_000) & (days < 70_000)).all():
        return False
    return any((abs(abs(np.diff(days)) * 1440 - step) < 0.02).all() for step in (5, 10, 15, 30, 60))


def _with_clock_times(table: Table) -> Table:
    """A spreadsheet's time of day that has lost its format is a fraction of a day."""
    for name, cells in table.columns.items():
        if says(vocabulary.TIME, name) and not unit_of(name) and not role_of(name):
            exact = _as_days(cells) * 1440
            minutes = exact.round().clip(0, 1440)
            if (abs(exact - minutes) < 0.1).all() and len(set(minutes)) > 20:
                cells[:] = [f"{minute // 60:02.0f}:{minute % 60:02.0f}" for minute in minutes.tolist()]
    return table


def _first_row(rows: list[Row]) -> tuple[int, int] | None:
    """The first row of data and the place of its date. Titles hold dates too, but a header follows them."""
    places: list[int | None] = []
    for cells in rows:
        places.append(
            next((at for at in _date_places(cells) if kind_of(cells[at]) in ("date", "both")), None)
        )
        if len(places) - places.count(None) > _DATED_ROWS_SEEN:
            break
    dated = [(row, place) for row, place in enumerate(places) if place is not None]
    # So many dates are no titles, even if their values are blank.
    if len(dated) <= _DATED_ROWS_SEEN:
        dated = [(row, at) for row, at in dated if _has_a_number(rows[row][:at] + rows[row][at + 1 :])]
    if dated:
        place = Counter(place for _, place in reversed(dated)).most_common(1)[0][0]
        ours = [row for row, at in dated if at == place]
        headers = [row for row in range(ours[-1]) if places[row] is None and _is_header(rows[row])]
        # Of the rows that may be the header, the last one that more than a title's few rows follow.
        first = next(
            (row for row in ours if not any(row < header <= row + 5 and len(ours) > 1 for header in headers)),
            ours[-1],
        )
        while first and places[first - 1] == place:
            first -= 1
        return first, place
    # Times may be bare numbers. Their steps tell, or else the header.
    for row, cells in enumerate(rows[:-_STEPS_SEEN]):
        for place in _date_places(cells):
            if are_serials(["".join(below[place : place + 1]) for below in rows[row : row + _STEPS_SEEN]]):
                return row, place
    for row, (header, cells) in enumerate(pairwise(rows), start=1):
        for place, (name, cell) in enumerate(zip(header[:20], cells, strict=False)):
            if says(vocabulary.TIME, name) and len(cells) > 1 and is_number(cell.strip()):
                return row, place
    return None


def _header(sheet: Sheet, first: int) -> tuple[int, list[str]]:
    """The header's row and its names. A row of units is joined to the names above it."""
    width = len(sheet.rows[first])
    above = [row for row in range(first) if sum(cell.strip("-=_: ") != "" for cell in sheet.rows[row]) > 1]
    # In a wide table, a row with a cell or two may stand between the header and the data.
    full = [
        row for row in above if 2 * sum(map(bool, sheet.rows[row])) > sum(map(bool, sheet.rows[first])) > 8
    ]
    if not (above := [row for row in above if row <= full[-1]] if full else above):
        return first, [""] * width
    top, names = above[-1], [cell.strip() for cell in sheet.rows[above[-1]]]
    if top + 1 < first and len(lower := sheet.rows[top + 1]) == len(names) and any(map(unit_of, lower)):
        return top, [f"{one} {two.strip(' -')}".strip() for one, two in zip(names, lower, strict=True)]
    only_units = all(not role_of(name) and (unit_of(name) or name[:1] in "[(-") for name in names[1:])
    if only_units and top - 1 in above and not any(map(kind_of, sheet.rows[top - 1])):
        upper = sheet.rows[top - 1]
        if len(upper) == len(names) and (not says(vocabulary.TIME, names[0]) or names[0][:1] in "[("):
            return top - 1, [f"{one.strip()} {two}".strip() for one, two in zip(upper, names, strict=True)]
    return top, names


def _with_the_long_day(header: list[str], sheet: Sheet) -> list[str]:
    """A header that names the times of 24 hours gains the 25th, for the autumn row that has it."""
    named = list(header)
    while named and not named[-1]:
        named.pop()
    times = [match[0] for name in named if (match := _TIME_IN_NAME.fullmatch(name))]
    if not times or len(times) % 24 or named[-1] != times[-1] or max(map(len, sheet.rows)) <= len(named):
        return header
    hour = len(times) // 24
    late = [
        re.sub(r"(?<![:\d])\d\d?(?=[:h])", lambda at: str(int(at[0]) + 24), time) for time in times[:hour]
    ]
    return named + late if all(re.match("2[45]", time) for time in late) else header


def _names(header: list[str]) -> dict[int, str]:
    names: dict[str, int] = {}
    for place, cell in enumerate(header):
        name = " ".join(cell.split()) or f"column {place + 1}"
        while name in names:
            name += "'"
        names[name] = place
    return {place: name for name, place in names.items()}


def _body(sheet: Sheet, first: int, place: int) -> tuple[list[int], list[int]]:
    """The rows of data, and the others. Words in place of a date mean sums, footers or more titles."""
    rows, passed = [], []
    # A day's sum may keep its date, and have the word in place of the time.
    time = next((at for at, cell in enumerate(sheet.rows[first][:20]) if kind_of(cell) == "time"), 0)
    beside = _places_of_tables(sheet.rows[first : first + _DATED_ROWS_SEEN])
    # Text from "0" up to ":" begins with a digit. The comparison is quick enough for a million rows.
    for row, cells in enumerate(sheet.rows[first:], start=first):
        cell = cells[place] if place < len(cells) else ""
        if time and time < len(cells) and cells[time] >= "A" and says(vocabulary.TOTAL, cells[time]):
            passed.append(row)
        elif (
            ("0" <= cell < ":" and len(cells) > 1 and "#" not in cells[0])
            or _is_data(cells, cell)
            or any(kind_of(cells[at]) for at in beside if at < len(cells))
        ):
            rows.append(row)
        else:
            passed.append(row)
    # A footer may begin with a number, such as a year.
    while rows and not kind_of("".join(sheet.rows[rows[-1]][place : place + 1])):
        if _has_a_number(sheet.rows[rows[-1]]):
            break
        rows.pop()
    return rows, passed


def _places_of_tables(rows: list[Row]) -> set[int]:
    """Where tables stand side by side, the places of their dates. Each has dates and then numbers."""
    for cells in rows:
        letters = {"date": "d", "both": "d", "time": " "}
        kinds = "".join(
            letters.get(kind_of(cell) or "", " n"[is_number(cell.strip())]) for cell in cells[:100]
        )
        if len(places := {table.start() for table in re.finditer("d[d ]*n", kinds)}) > 1:
            return places
    return set()


def _left_out(sheet: Sheet, passed: list[int]) -> list[str]:
    if not (rows := [row for row in passed if _has_a_number(sheet.rows[row])]):
        return []
    text = shown(" ".join(sheet.rows[rows[0]]).strip())
    return [
        f'Rows with no time are left out: {len(rows):,}, first at line {sheet.lines[rows[0]]} ("{text}").'
    ]


def _is_data(cells: Row, date: str) -> bool:
    if cells[0].startswith("#") and not date.startswith("##"):
        return False
    if not date.strip():
        return any(kind_of(cell) == "time" for cell in cells[:20])
    return kind_of(date) is not None or date.strip()[0] in "#0123456789" or date.startswith('="')


def _with_one_date(table: Table) -> Table:
    """Joins columns for the year, the month and the day."""
    parts = [
        next((name for name in table.columns if part.fullmatch(vocabulary.words(name))), None)
        for part in vocabulary.DATE_PARTS
    ]
    if not all(name and table.columns[name][0].isdigit() for name in parts):
        return table
    dates = ["-".join(cells) for cells in zip(*(table.columns[str(name)] for name in parts), strict=True)]
    rest = {name: cells for name, cells in table.columns.items() if name not in parts}
    return replace(table, columns={"date": dates, **rest})


def _one_row_a_time(table: Table) -> Table | None:
    """Unfolds a table that has a row for each day and a column for each time."""
    if len(table.columns) < _HOURS_IN_A_SHORT_DAY:
        return None
    for pattern, time_name in ((_TIME_IN_NAME, "time"), (_COUNT_IN_NAME, "period")):
        found = {
            name: match
            for name, cells in table.columns.items()
            if (match := pattern.search(name))
            and not name.startswith("column ")
            and (is_numeric(cells) or not sample(cells))
        }
        rests = {name: pattern.sub("", name).strip(" '_-") for name in found}
        common = {rest for rest, count in Counter(rests.values()).items() if count >= _HOURS_IN_A_SHORT_DAY}
        names = [name for name in found if rests[name] in common]
        if not names or any(_tells_the_hour(*column) for column in table.columns.items()):
            continue
        # What else is a number in such a row is its sum, or a count.
        columns = {
            name: [cell for cell in cells for _ in names]
            for name, cells in table.columns.items()
            if name not in found and not (is_numeric(cells) and _is_sum(name))
        }
        days = len(table.lines)
        columns[time_name] = [found[name][0] for name in names] * days
        if len(common) > 1:
            columns["channel"] = [rests[name] for name in names] * days
        sums = " ".join(name for name in table.columns if name not in found and name not in columns)
        said = f"{next(iter(common)) if len(common) == 1 else ''} {unit_of(sums) or ''}"
        value_name = " ".join(["value", *filter(None, (role_of(said), unit_of(said)))])
        columns[value_name] = [
            cell for cells in zip(*(table.columns[n] for n in names), strict=True) for cell in cells
        ]
        return replace(table, lines=[line for line in table.lines for _ in names], columns=columns)
    return None


def _tells_the_hour(name: str, cells: list[str]) -> bool:
    if kind_of(cells[0]) in ("both", "time"):
        return has_hours(sample(cells))
    is_count = vocabulary.COUNT.fullmatch(vocabulary.words(name)) and all(map(str.isdigit, sample(cells)))
    return bool(is_count) and len(set(cells[:100])) >= _HOURS_IN_A_SHORT_DAY


def _is_sum(name: str) -> bool:
    return bool(
        unit_of(name) or role_of(name) or says(vocabulary.REGISTER, name) or says(vocabulary.VALUE, name)
    )
