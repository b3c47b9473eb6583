"""Finds every series of prices in a file, on all its sheets, and chooses the one that is meant.

Of several currencies, the community's is taken. Sheets with one column for different dates are joined.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh_formats.prices.units import currency_of, is_price_unit, known_unit, names_money
from wattmesh_formats.series.channels import Channel, listed, named
from wattmesh_formats.series.row_kinds import constant_labels, kinds_of_row
from wattmesh_formats.tables import vocabulary
from wattmesh_formats.tables.hints import Hints, UnsettledError
from wattmesh_formats.tables.numbers import is_number
from wattmesh_formats.tables.sheet import shown
from wattmesh_formats.tables.sheet_files import read_sheets
from wattmesh_formats.tables.table import Table, plain_name
from wattmesh_formats.tables.text import read_bytes
from wattmesh_formats.tables.vocabulary import says, unit_of, words
from wattmesh_formats.times.headings import headings, side_by_side
from wattmesh_formats.times.layout import Layout, find_layout, is_numeric, no_layout_error, sample
from wattmesh_formats.times.timing import Timing, read_timing
from wattmesh_formats.times.wall_clock import distinct
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import DAY_S
from wattmesh_protocol.units import Ints

# SMARD names areas in words, where everyone else has the codes of the bidding zones.
_AREAS = {
    "de lu": "deutschland luxemburg|germany luxembourg",
    "de": "deutschland|germany",
    "at": "osterreich|austria",
    "be": "belgien|belgium",
    "ch": "schweiz|switzerland",
    "cz": "tschechien|czech",
    "dk1": "danemark 1|denmark 1",
    "dk2": "danemark 2|denmark 2",
    "fr": "frankreich|france",
    "hu": "ungarn|hungary",
    "it north": "italien|italy",
    "nl": "niederlande|netherlands",
    "no2": "norwegen 2|norway 2",
    "pl": "polen|poland",
    "se4": "schweden 4|sweden 4",
    "si": "slowenien|slovenia",
}
# Beside the coupled day-ahead auction, which tariffs follow, ENTSO-E lists EXAA's and the intraday ones.
_OTHER_AUCTION = re.compile(r"sequence [2-9]|intraday")
_FEW_CODES = 5
_OF_A_PRICE = re.compile(r"status|qualit|\b(area|zone|code|id|type|flag)$")


@dataclass(frozen=True, eq=False)
class Candidate:
    """A column's rows of one kind. Its numbers are read only once it is chosen."""

    name: str
    remarks: list[str]
    """What its rows and the other headers say of it."""
    titles: list[str]
    table: Table
    column: str
    place: int | None
    rows: Ints
    timing: Timing

    @property
    def said(self) -> str:
        return " ".join([self.name, *self.remarks])

    @property
    def is_plain(self) -> bool:
        return plain_name(self.column) == "price" and "timestamp" in map(plain_name, self.timing.columns)

    def channel(self, decimal: str | None) -> Channel:
        cells, lines = self.table.columns[self.column], np.array(self.table.lines)[self.rows]
        own = replace(self.table, lines=lines.tolist(), columns={self.column: [cells[n] for n in self.rows]})
        return Channel(
            own.path,
            self.name,
            self.timing,
            own.floats(self.column, decimal, remarks=not self.is_plain),
            lines,
        )


def find_prices(
    path: Path, zone: ZoneInfo, hints: Hints, currency: str | None
) -> tuple[list[Candidate], list[str]]:
    """The parts of one series, such as a sheet for each year, and notes on the rest of the file."""
    found, notes, headers = list[tuple[str, Candidate]](), [], []
    refused, first = list[tuple[str, Layout, InputError]](), None
    for sheet in read_sheets(path, read_bytes(path)):
        first = first or sheet
        if not (whole := find_layout(sheet)):
            continue
        notes += whole.notes
        for layout in side_by_side(whole):
            try:
                found += [(sheet.name, one) for one in _candidates(layout, sheet.name, zone, hints)]
                headers.append(layout.header)
            except InputError as error:
                refused.append((sheet.name, layout, error))
    for name, layout, refusal in sorted(refused, key=lambda one: -len(one[1].table.lines)):
        if not found or layout.header in headers or isinstance(refusal, UnsettledError):
            raise refusal
        table = f'The table under "{shown(", ".join(layout.table.columns))}"'
        notes.append(f"{table}{f' on the sheet {shown(name)}' if name else ''} is left out. {refusal}")
    if not found:
        raise no_layout_error(path, first)
    # A summary has a row for each day or month.
    series = _by_name([one for one in found if _is_within_days(one[1].timing)] or found)
    chosen = _choose([parts[0] for parts in series.values()], hints, currency)
    if others := [_as_named(parts[0]) for name, parts in series.items() if name != chosen.name]:
        notes.append(f"Not used: {listed(others)}.")
    return series[chosen.name], notes


def _is_within_days(timing: Timing) -> bool:
    return bool(np.diff(distinct(timing.stamps.wall)).min(initial=DAY_S) < DAY_S / 2)


def _is_entsoe(columns: Iterable[str]) -> bool:
    return any(name.upper().startswith("MTU") for name in columns)


def _candidates(layout: Layout, sheet: str, zone: ZoneInfo, hints: Hints) -> list[Candidate]:
    if layout.day_per_row:
        # The hours' columns have become the last one, and have lost the money in their names.
        *rest, (_, prices) = layout.table.columns.items()
        layout = replace(layout, table=replace(layout.table, columns={**dict(rest), "price": prices}))
    table = layout.table
    if _is_entsoe(table.columns):
        # The dates of a single day cannot show their order.
        hints = replace(hints, date_order=hints.date_order or "day-first")
    timing = read_timing(layout, zone, hints)
    columns = _amounts(layout, timing, hints.area)
    in_header = [
        name for name in layout.header if "|" in name or (layout.day_per_row and is_price_unit(name))
    ]
    above, found = [cells for _, cells in headings(layout, columns)], []
    others = replace(table, columns={n: cells for n, cells in table.columns.items() if n not in columns})
    for labels, rows in _kinds(table, timing, columns):
        own, constants = timing.of_rows(rows), constant_labels(others, timing, rows).values()
        for column in columns:
            if any(is_number(table.columns[column][row]) for row in rows):
                name = " ".join([*labels, *(cells.get(column, "") for cells in above), column.rstrip("'")])
                unit = known_unit(timing.columns, column)
                remarks = list(filter(None, [*constants, *dict.fromkeys(in_header), unit]))
                place = layout.places[column] + 1 if column in layout.places else None
                found.append(
                    Candidate(name, remarks, [*layout.titles, sheet], table, column, place, rows, own)
                )
    if not found:
        raise InputError(
            f"{table.path}: has no column of prices as bare numbers. "
            f"Put their unit in the header, or give it the columns timestamp and price."
        )
    return found


def _amounts(layout: Layout, timing: Timing, area: str | None) -> list[str]:
    """The columns of numbers, without codes such as a status or an area's number."""
    if layout.day_per_row:
        return ["price"]
    numeric, amounts = [], []
    has_labels = len(timing.stamps.wall) >= 1.5 * len(distinct(timing.stamps.wall))
    for name, cells in layout.table.columns.items():
        some = sample(cells)
        is_price = _is_named_as_price(name) and not says(_OF_A_PRICE, name)
        if name in timing.columns or not (is_numeric(cells) or (is_price and any(map(is_number, some)))):
            continue
        numeric.append(name)
        is_whole = all(cell.isdigit() or cell.count(".") > 1 for cell in some)
        are_few = len(set(some)) <= min(_FEW_CODES, len(some) / 2)
        is_label = are_few and (has_labels or all(len(cell) == 1 for cell in some))
        is_code = is_whole and (is_label or says(vocabulary.IDENTIFIER, name))
        if is_price or not is_code or words(name) == words(area or ""):
            amounts.append(name)
    return amounts or numeric


def _is_named_as_price(name: str) -> bool:
    return says(vocabulary.PRICE, name) or names_money(name) or is_price_unit(name)


def _kinds(table: Table, timing: Timing, columns: list[str]) -> Iterator[tuple[list[str], Ints]]:
    """Labels that never share a time are remarks on one series, unless they change its unit."""
    kinds = [(list(labels.values()), rows) for labels, rows in kinds_of_row(table, timing, columns)]
    wall = timing.stamps.wall
    if len(distinct(wall)) > 0.9 * len(wall) and not any(unit_of(" ".join(labels)) for labels, _ in kinds):
        kinds = [([], np.arange(len(wall)))]
    return iter(kinds)


def _by_name(found: list[tuple[str, Candidate]]) -> dict[str, list[Candidate]]:
    """Namesakes for different times are parts of one series. For the same times they are rivals."""
    alike, series = defaultdict[str, list[tuple[str, Candidate]]](list), {}
    for sheet, one in found:
        alike[one.name].append((sheet, one))
    for name, own in alike.items():
        parts = sorted((one for _, one in own), key=lambda one: one.timing.instants.min())
        if all(a.timing.instants.max() < b.timing.instants.min() for a, b in pairwise(parts)):
            series[name] = parts
            continue
        by_sheet = len({sheet for sheet, _ in own}) == len(own)
        for number, (sheet, one) in enumerate(own, start=1):
            longer = f"{sheet} {name}" if by_sheet else f"{name} {number}"
            series[longer] = [replace(one, name=longer)]
    return series


def _as_named(one: Candidate, name: str = "") -> Channel:
    """With no values: only to be listed, or found by its name."""
    return Channel(one.table.path, name or one.name, one.timing, np.zeros(0), one.rows, column=one.place)


def _choose(found: list[Candidate], hints: Hints, currency: str | None) -> Candidate:
    path = found[0].table.path
    if hints.area is not None:
        candidates = _of_area(found, hints.area)
    else:
        candidates = [one for one in found if one.is_plain] or found
    # `area` may name any column. One that is plainly something else gives way to those beside it.
    prices = [one for one in candidates if not _is_another_quantity(one.column)]
    if not (candidates := prices or (candidates if hints.area is not None else [])):
        names = listed(list(map(_as_named, found)))
        raise UnsettledError(f"{path}: has no column of prices, but {names}.", "area")
    if _is_entsoe(candidates[0].timing.columns):
        main = [one for one in candidates if not says(_OTHER_AUCTION, one.said)]
        if not main and len(candidates) == len(found) and not says(_OTHER_AUCTION, hints.area or ""):
            others = listed([_as_named(one, one.said) for one in candidates])
            raise UnsettledError(f"{path}: has no day-ahead prices of sequence 1 yet, only {others}.", "area")
        candidates = main or candidates
    for wanted in (currency_of(currency or ""), "eur"):
        if wanted and any(currency_of(one.name) == wanted for one in candidates):
            candidates = [one for one in candidates if currency_of(one.name) in (wanted, None)]
            break
    if len(candidates) > 1:
        names = listed(list(map(_as_named, candidates)))
        raise UnsettledError(f"{path}: has several series of prices: {names}.", "area")
    return candidates[0]


def _is_another_quantity(column: str) -> bool:
    is_amount = unit_of(column) or re.search(r"volum|menge|quantit|temperat|%", words(column))
    return bool(is_amount or says(vocabulary.IDENTIFIER, column)) and not _is_named_as_price(column)


def _of_area(found: list[Candidate], area: str) -> list[Candidate]:
    if exact := [one for one in found if one.name == area]:
        return exact
    # A file of one area may name it in a column of its own.
    described = {_as_named(one, one.said): one for one in found}
    for name in [*filter(None, _AREAS.get(words(area), "").split("|")), area]:
        if fits := named(list(described), name, loosely=name == area):
            return [described[fit] for fit in fits]
    raise UnsettledError(
        f'{found[0].table.path}: has no area "{area}", but {listed(list(described))}.', "area"
    )
