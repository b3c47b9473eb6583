"""Reads a column of dates, times of day, or both, however they are spelt.

A million stamps have only a few shapes once each digit is a 0. Each shape is matched once, and the digits
are then taken from all its cells together.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from wattmesh_formats.tables.hints import UnsettledError
from wattmesh_formats.tables.table import Table
from wattmesh_formats.tables.vocabulary import month_of
from wattmesh_protocol.slots import DAY_S, FIRST_DATE, HOUR_S, LAST_DATE
from wattmesh_protocol.units import Ints

NO_OFFSET = 10**6

_OFFSETS_H = {
    **dict.fromkeys(("z", "utc", "gmt", "wet"), 0),
    **dict.fromkeys(("bst", "west", "cet", "mez"), 1),
    **dict.fromkeys(("cest", "mesz", "eet"), 2),
    "eest": 3,
    "aest": 10,
    "aedt": 11,
    "nzst": 12,
    "nzdt": 13,
    "edt": -4,
    "est": -5,
    "cdt": -5,
    "cst": -6,
    "mdt": -6,
    "mst": -7,
    "pdt": -7,
    "pst": -8,
}
ZONE = (
    rf"\(?(?P<zone>{'|'.join(_OFFSETS_H)})?"
    r"(?:(?P<sign>[-+])(?P<offset_h>\d\d?)(?::?(?P<offset_min>\d\d))?)?\)?"
)
_NAME = r"(?P<name>[^\W\d]{3,})\.?"
_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)(?!\d)",
    r"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)[-/.] ?(?P<year>\d{4}|\d\d)(?!\d)",
    rf"(?P<day>\d\d?)(?:st|nd|rd|th|er|\.)?[-/ ]?(?:de )?{_NAME}[-/, ]*(?:de )?(?P<year>\d{{4}}|\d\d)(?!\d)",
    rf"{_NAME} (?P<day>\d\d?)(?:st|nd|rd|th)?,? (?P<year>\d{{4}})",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
)
_TIME = r"(?P<hour>\d\d?){}(?P<minute>\d\d)(?:[:.](?P<sec>\d\d)(?:[.,](?P<tenth>\d)\d*)?)?"
_HALF = r" ?(?:(?P<half>[ap])\.? ?m\.?|uhr|h)?"
_TIMES = (
    _TIME.format("[:.h]") + _HALF,
    r"(?P<hour>\d\d)(?P<minute>\d\d)(?P<sec>\d\d)?",
    r"(?P<hour>\d\d?) ?(?:(?P<half>[ap])\.?m\.?|h|uhr)?",
)
# "O'clock" in the Nordic languages, which comes before the time.
_AT = r"(?:klo?\.? ?)"
_WEEKDAY = r"'?(?:[^\W\d]{2,}\.?,? )??"
_PATTERNS = (
    *(
        rf"{_WEEKDAY}{date}(?:[t_:]|,? +(?:at |um |à |- |{_AT})?|){time} ?{ZONE}"
        for time in _TIMES
        for date in _DATES
    ),
    *(_WEEKDAY + date for date in _DATES),
    rf"{_TIME.format('[:h]')}{_HALF} ?{ZONE}",
    _AT + r"(?P<hour>\d\d?)(?:[:.](?P<minute>\d\d))?",
    r"(?P<hour>\d\d?) ?(?:(?P<half>[ap])\.?m\.?|h|uhr)",
)
_HOUR = re.compile(r"(?P<hour>\d\d?)")
_HOURS = re.compile(rf"((?:.*[ ,])?{_AT}?00?) ?[-\u2013] ?(00?)(?: ?(?:h|uhr))?", re.IGNORECASE)
_RANGE = re.compile(r" ?[-/~\u2013] ?| (?:to|bis|tot|à|a) ")
_ZEROS = str.maketrans("123456789\n\xa0\u202f", "000000000   ")
_FIELDS = (
    *("year", "month", "day", "first", "second"),
    *("hour", "minute", "sec", "tenth", "offset_h", "offset_min"),
)
_LONGEST = 100
_REPEATS = 4
_EXCEL_DAY_OF_1970 = 25569
_MEND = "Write a date and time, such as 2017-04-03T14:00:00+02:00."


@dataclass(frozen=True, slots=True)
class Stamps:
    """Times as they are written. `second` counts from midnight, and may pass 24:00."""

    day: Ints
    second: Ints
    offset_s: Ints
    length_s: Ints
    """How long the row says that it lasts, or 0."""

    @classmethod
    def of(cls, instants: Ints, length_s: Ints | int = 0) -> "Stamps":
        zeros = np.zeros_like(instants)
        return cls(instants // DAY_S, instants % DAY_S, zeros, zeros + length_s)

    @property
    def wall(self) -> Ints:
        return self.day * DAY_S + self.second

    def equals(self, other: "Stamps") -> bool:
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in self.__slots__)

    def __getitem__(self, rows: Ints) -> "Stamps":
        return Stamps(self.day[rows], self.second[rows], self.offset_s[rows], self.length_s[rows])


def kind_of(cell: str) -> str | None:
    """One of "date", "time" and "both", or None if the cell is no stamp."""
    match, _ = _matches(cell[: _LONGEST + 1].strip().translate(_ZEROS))
    if not match:
        return None
    parts = match.groupdict()
    if "year" not in parts:
        return "time"
    # A meter's number has the shape of 20240601 too.
    if cell.strip()[:8].isdigit() and not re.match(
        r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\D|$|\d{4})", cell.strip()
    ):
        return None
    return "both" if "hour" in parts else "date"


def has_hours(cells: list[str]) -> bool:
    """Whether these stamps differ in their time of day. A spreadsheet writes a bare date with 00:00."""
    times = set()
    for cell in cells:
        match, _ = _matches(cell[: _LONGEST + 1].translate(_ZEROS))
        parts = [name for name in ("hour", "minute", "half") if match and match.groupdict().get(name)]
        times.add("".join(cell[slice(*match.span(name))] for name in parts if match).lstrip("0"))
    return len(times) > 1


@lru_cache(maxsize=1024)
def _matches(shape: str) -> tuple[re.Match[str] | None, re.Match[str] | None]:
    """A stamp, and the end of the range if it begins one."""
    if len(shape) > _LONGEST or "0" not in shape:
        return None, None
    if hours := _HOURS.fullmatch(shape):
        start = _HOUR.fullmatch(shape, *hours.span(1)) or _match(shape, *hours.span(1))
        if start and "hour" in start.groupdict():
            return start, _HOUR.fullmatch(shape, *hours.span(2))
    # 00:00-00:15 is a range, though 2024-06-01T00:00-07:00 has an offset.
    whole = _match(shape, 0, len(shape))
    if whole and ("year" in whole.groupdict() or not whole.groupdict().get("sign")):
        return whole, None
    for mark in _RANGE.finditer(shape):
        start, end = _match(shape, 0, mark.start()), _match(shape, mark.end(), len(shape))
        if start and end and "hour" in start.groupdict() and "hour" in end.groupdict():
            return start, end
    return whole, None


def _match(shape: str, start: int, end: int) -> re.Match[str] | None:
    if not re.search(r"0[-/.: ]?[^\W\d]|0[-/.:] ?0|0{8}|, 0000|0 0000|^[Kk][Ll]", shape):
        return None
    for pattern in _PATTERNS:
        match = re.compile(pattern, re.IGNORECASE).fullmatch(shape, start, end)
        if match and ("name" not in match.groupdict() or month_of(match["name"])):
            return match
    return None


def read_stamps(table: Table, column: str, date_order: str | None, *, dated: bool = True) -> Stamps:
    """Without `dated`, only the time of day is read."""
    cells = table.columns[column]
    if cells.count(cells[0]) > _REPEATS:
        return _read_once_each(table, column, date_order, dated)
    if dated and not kind_of(cells[0]) and re.fullmatch(r"\d{5}([.,]\d+)?|\d{9,13}(\.\d+)?", cells[0]):
        return _from_numbers(table, column)
    parts = {name: np.zeros(len(cells), np.int64) for name in (*_FIELDS, "length_s", "offset_s", "form")}
    dotted = False
    for shape, rows in _by_shape(cells):
        start, end = _matches(shape)
        if not start or ("year" if dated else "hour") not in start.groupdict():
            raise table.error(rows[0], column, _MEND if dated else "Write a time, such as 14:00.")
        text = "".join(cells if len(rows) == len(cells) else [cells[row] for row in rows.tolist()])
        digits = np.frombuffer(text.encode("ascii", "replace"), np.uint8).reshape(len(rows), -1)
        found = _fields(start, digits)
        if end:
            until = _fields(end, digits)
            days = _days_between(found, until) if "year" in end.groupdict() else 0
            found["length_s"] = length_between(_second(found), _second(until) + days * DAY_S)
        dotted |= start.groupdict().get("mark") == "."
        for name, values in found.items():
            parts[name][rows] = values
    wrong = (parts["hour"] > 25) | (parts["minute"] > 59) | (parts["sec"] > 59) | (parts["offset_h"] > 14)
    if wrong.any():
        raise table.error(int(wrong.argmax()), column, "There is no such time. Mend it.")
    day = _days(table, column, parts, date_order, dotted) if dated else np.zeros(len(cells), np.int64)
    return Stamps(day, _second(parts), parts["offset_s"], parts["length_s"])


def length_between(start: Ints, end: Ints) -> Ints:
    """An end before its start is past midnight, or else in autumn's second hour, which tells nothing."""
    early_s = start - end
    return np.where(early_s < 0, -early_s, np.where(early_s > HOUR_S, -early_s % DAY_S, 0))


def _days_between(start: dict[str, Ints], end: dict[str, Ints]) -> Ints:
    """Where the day or the month may come first, the shorter reading counts."""
    readings = []
    for order in (("first", "second"), ("second", "first")):
        first, last = (
            _day_numbers(one["year"], one["month"] + one[order[0]], one["day"] + one[order[1]])
            for one in (start, end)
        )
        readings.append(np.where((first >= 0) & (last >= first), last - first, 2**20))
    return np.array(np.minimum(*readings) % 2**20, np.int64)


def _read_once_each(table: Table, column: str, date_order: str | None, dated: bool) -> Stamps:
    """A file of many meters repeats each stamp for every one of them."""
    cells = table.columns[column]
    lines = dict(zip(reversed(cells), reversed(table.lines), strict=True))
    numbers = {cell: number for number, cell in enumerate(sorted(lines, key=lines.__getitem__))}
    few = replace(table, lines=[lines[cell] for cell in numbers], columns={column: list(numbers)})
    rows = np.fromiter(map(numbers.__getitem__, cells), np.int64, len(cells))
    return read_stamps(few, column, date_order, dated=dated)[rows]


def _by_shape(cells: list[str]) -> Iterator[tuple[str, Ints]]:
    shapes = "\0".join(cells).translate(_ZEROS).split("\0")
    numbers = {shape: number for number, shape in enumerate(dict.fromkeys(shapes))}
    codes = np.zeros(len(cells), np.int64) if len(numbers) == 1 else np.array([numbers[s] for s in shapes])
    order = codes.argsort(kind="stable")
    yield from zip(numbers, np.split(order, np.bincount(codes).cumsum()[:-1]), strict=True)


def _fields(match: re.Match[str], digits: np.ndarray) -> dict[str, Ints]:
    groups, zeros = match.groupdict(), np.zeros(len(digits), np.int64)
    found = dict.fromkeys(_FIELDS, zeros)
    for name in _FIELDS:
        for place in range(*match.span(name)) if groups.get(name) else ():
            found[name] = found[name] * 10 + digits[:, place] - ord("0")
    short_year = len(groups.get("year") or "") == 2
    # 1 is for dates such as 01/02/2024, and 2 for 01/02/24.
    found["form"] = zeros + (1 + short_year if groups.get("first") else 0)
    found["year"] = found["year"] + 2000 * short_year
    if groups.get("name"):
        found["month"] = zeros + (month_of(groups["name"]) or 0)
    if half := groups.get("half"):
        found["hour"] = found["hour"] % 12 + 12 * (half in "pP")
    if groups.get("sign"):
        found["offset_s"] = int(f"{groups['sign']}1") * (
            found["offset_h"] * HOUR_S + found["offset_min"] * 60
        )
    else:
        zone = groups.get("zone")
        found["offset_s"] = zeros + (_OFFSETS_H[zone.lower()] * HOUR_S if zone else NO_OFFSET)
    return found


def _second(parts: dict[str, Ints]) -> Ints:
    return parts["hour"] * HOUR_S + parts["minute"] * 60 + parts["sec"] + parts["tenth"] // 5


def _days(table: Table, column: str, parts: dict[str, Ints], date_order: str | None, dotted: bool) -> Ints:
    year, first, second, open_form = parts["year"], parts["first"], parts["second"], parts["form"] > 0
    orders = {"day-first": (year, second, first), "month-first": (year, first, second)}
    if date_order or not open_form.any():
        orders = {"": orders[date_order or "day-first"]}
    elif parts["form"].min() == 2 and np.ptp(year) > 1:
        orders["year-first"] = (first + 2000, second, year - 2000)
    readings = {
        order: _day_numbers(
            *(np.where(open_form, one, parts[name]) for one, name in zip(fields, _FIELDS, strict=False))
        )
        for order, fields in orders.items()
    }
    valid = {order: days for order, days in readings.items() if days.min() >= 0}
    if not valid:
        row = max(int(days.argmin()) for days in readings.values())
        if not FIRST_DATE.year <= year[row] <= LAST_DATE.year:
            raise table.error(row, column, f"The year must lie from {FIRST_DATE.year} to {LAST_DATE.year}.")
        raise table.error(row, column, "There is no such date, in the order of the other rows. Mend it.")
    closest, *others = sorted(valid.values(), key=np.ptp)
    if all(np.array_equal(closest, days) for days in others):
        return closest
    # Read the wrong way round, days that follow each other lie a month apart.
    if np.ptp(closest) < 2 * len(np.unique(closest)) < min(map(np.ptp, others)):
        return closest
    if dotted and "day-first" in valid:
        return valid["day-first"]
    row = int((closest != others[0]).argmax())
    raise UnsettledError(f"{table.fault(row, column)} The day or the month may come first.", "date_order")


def _day_numbers(year: Ints, month: Ints, day: Ints) -> Ints:
    """Days since 1970, and -1 where there is no such date."""
    months = (year - 1970) * 12 + month - 1
    first, next_first = ((months + n).astype("M8[M]").astype("M8[D]").astype(np.int64) for n in (0, 1))
    real = (month >= 1) & (month <= 12) & (day >= 1) & (first + day <= next_first)
    return np.where(real & (year >= FIRST_DATE.year) & (year <= LAST_DATE.year), first + day - 1, -1)


def _from_numbers(table: Table, column: str) -> Stamps:
    """A spreadsheet's days since 1900, or seconds or milliseconds since 1970."""
    values = table.floats(column)
    serial = values[0] < 10**5
    # Five decimals of a day are a second out, so a spreadsheet's times are rounded to the minute.
    seconds = (
        np.rint((values - _EXCEL_DAY_OF_1970) * 1440) * 60
        if serial
        else values / (1000 if values[0] > 1e11 else 1)
    )
    if not (real := (seconds > 366 * DAY_S) & (seconds < 2**33)).all():
        raise table.error(int(real.argmin()), column, _MEND)
    stamps = Stamps.of(np.rint(seconds).astype(np.int64))
    return Stamps(stamps.day, stamps.second, stamps.offset_s + NO_OFFSET * serial, stamps.length_s)
