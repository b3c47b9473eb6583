"""Columns of text under a header, and their cells as numbers."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from difflib import get_close_matches
from itertools import chain
from operator import itemgetter
from pathlib import Path

import numpy as np

from wattmesh_formats.tables.hints import UnsettledError
from wattmesh_formats.tables.numbers import (
    BLANKS,
    SpellingError,
    is_number,
    is_remark,
    plain_numbers,
    sure_mark,
    unit_in,
)
from wattmesh_formats.tables.sheet import TITLE_ROWS, Sheet, shown
from wattmesh_formats.tables.sheet_files import read_sheets
from wattmesh_formats.tables.text import read_bytes
from wattmesh_formats.tables.vocabulary import unit_of, words
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.units import Floats, Ints, parse_decimal, scaled

_LARGEST = 1e15
_CELLS_AT_ONCE = 100_000
_BARE = re.compile(r"(?:[-\d.\n]++|nan)*+", re.ASCII)
# A member may be named #1.
_COMMENT = re.compile(r"#(?!\d)")
# A lost letter, a control code, or a letter in UTF-8 that was read as two.
_GARBLED = re.compile("[\ufffd\x80-\x9f]|\xc3[\xa0-\xbf]")
_SUM_ROW = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|totaal|totale|somme|suma):?", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Table:
    path: Path
    lines: list[int]
    columns: dict[str, list[str]]
    separator: str = ","
    decimal_mark: str = ""
    """The one that the file's cells prove, if any."""

    def fault(self, row: int, column: str) -> str:
        cell = shown(self.columns[column][row])
        quoted = f'"{cell}"' if cell else "empty"
        return f"{self.path}, line {self.lines[row]}: {shown(column, 80)} is {quoted}."

    def error(self, row: int, column: str, mend: str) -> InputError:
        return InputError(f"{self.fault(row, column)} {mend}")

    def integers(self, column: str, scale: int, lowest: int, highest: int) -> Ints:
        """A column of decimal numbers in whole units, of which `scale` make one."""
        cells = self.columns[column]
        distinct = dict.fromkeys(cells, 0)
        try:
            numbers = plain_numbers(distinct, self.separator, self.decimal_mark)
        except SpellingError as error:
            mend = f"{error.mend} Write it as 1234 or as 1.234." if error.open else error.mend
            raise self.error(cells.index(error.cell), column, mend) from None
        for cell, number in zip(distinct, numbers, strict=True):
            unit = unit_in(cell).lower()
            named = column.rpartition("_")[2]
            if unit and unit != named and (unit != "%" or "w" in named or "price" in column):
                raise self.error(cells.index(cell), column, "Write the number alone, in the column's unit.")
            value = parse_decimal(number) / (100 if unit == "%" else 1)
            distinct[cell] = scaled(value, scale) if value.is_finite() else highest + 1
            if not lowest <= distinct[cell] <= highest:
                bounds = f"{Decimal(lowest) / scale:f} to {Decimal(highest) / scale:f}"
                raise self.error(cells.index(cell), column, f"It must lie from {bounds}.")
        return np.fromiter(map(distinct.__getitem__, cells), np.int64, len(cells))

    def floats(self, column: str, decimal: str | None = None, *, remarks: bool = False) -> Floats:
        """A column of numbers, with NaN where a cell says that there is none. `remarks` may say so too."""
        cells = self.columns[column]
        values = self._bare_floats(cells) if decimal is None else None
        if values is None:
            distinct = [cell for cell in dict.fromkeys(cells) if cell.lower() not in BLANKS]
            distinct = [cell for cell in distinct if not (remarks and is_remark(cell))]
            large = unit_of(column) in ("W", "Wh")
            forced = {None: "", "point": ".", "comma": ","}[decimal]
            try:
                numbers = plain_numbers(distinct, self.separator, self.decimal_mark, forced, large=large)
            except SpellingError as error:
                fault = f"{self.fault(cells.index(error.cell), column)} {error.mend}"
                raise (UnsettledError(fault, "decimal") if error.open else InputError(fault)) from None
            known = dict(zip(distinct, map(float, numbers), strict=True))
            values = np.array([known.get(cell, np.nan) for cell in cells])
        if (huge := np.flatnonzero(np.abs(values) > _LARGEST)).size:
            raise self.error(huge[0], column, "That is too large. Mend it, or leave the cell empty.")
        return values

    def _bare_floats(self, cells: list[str]) -> Floats | None:
        """The quick way, for a column with only digits and the file's own decimal mark."""
        if len(cells) > _CELLS_AT_ONCE:
            starts = range(0, len(cells), _CELLS_AT_ONCE)
            parts = [
                part
                for at in starts
                if (part := self._bare_floats(cells[at : at + _CELLS_AT_ONCE])) is not None
            ]
            return np.concatenate(parts) if len(parts) == len(starts) else None
        text = "\n".join([cell or "nan" for cell in cells] if "" in cells else cells)
        if self.decimal_mark == "," and "." not in text:
            text = text.replace(",", ".")
        elif "." not in (self.decimal_mark, self.separator.replace(",", ".")):
            return None
        try:
            values = np.fromiter(map(float, text.split("\n")), np.float64) if _BARE.fullmatch(text) else None
        except ValueError:
            return None
        return values if values is not None and len(values) == len(cells) else None


def read_table(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    name_of: Callable[[str], str] | None = None,
) -> Table:
    """The named columns of a CSV or xlsx file. Case, spaces and brackets in a name do not matter."""
    beginning = None
    for sheet in read_sheets(path, read_bytes(path)):
        beginning = beginning or sheet.beginning()
        for at, cells in enumerate(sheet.rows[:TITLE_ROWS]):
            header = list(map(name_of or plain_name, cells))
            if set(required) <= set(header):
                known = [*required, *optional]
                check_header(path, sheet.lines[at], header, known)
                names = {header.index(name): name for name in known if name in header}
                return _legible(table_of(sheet, _data_rows(sheet, at, header), names, len(header)))
    raise InputError(
        f"{path}: needs a header line with the column{'s' * (len(required) > 1)} {' and '.join(required)}, "
        f"but {beginning}."
    )


def _legible(table: Table) -> Table:
    """A file that mixes encodings would change a member's name without a word."""
    for column, cells in table.columns.items():
        if _GARBLED.search(" ".join(cells)):
            row = next(row for row, cell in enumerate(cells) if _GARBLED.search(cell))
            raise table.error(row, column, "Its letters are garbled. Save the file as UTF-8.")
    return table


def _data_rows(sheet: Sheet, at: int, header: list[str]) -> list[int]:
    """The rows under the header, without comments, the header again, a row of units, or sums at the foot."""
    rows = [
        row
        for row, cells in enumerate(sheet.rows[at + 1 :], start=at + 1)
        if cells != sheet.rows[at] and not _COMMENT.match(cells[0].lstrip())
    ]
    if rows and not any(map(is_number, first := sheet.rows[rows[0]])):
        units = [(unit_of(cell), unit_of(name)) for cell, name in zip(first, header, strict=False)]
        is_dashes = not "".join(first).strip("- ")
        if is_dashes or (
            any(named for _, named in units) and all(own == named for own, named in units if named)
        ):
            del rows[0]
    if len(rows) > 1 and _SUM_ROW.fullmatch((last := sheet.rows[rows[-1]])[0].strip()):
        if sum(bool(cell.strip()) for cell in last) >= sum(map(bool, header)):
            raise InputError(
                f'{sheet.path}, line {sheet.lines[rows[-1]]}: "{last[0].strip()}" may be a row of sums. '
                "Remove it, or move it up if it is not."
            )
        del rows[-1]
    return rows


def plain_name(cell: str) -> str:
    """A row of units under the header may repeat the name's last word."""
    return "_".join(dict.fromkeys(word for word in words(cell).split() if word.isalnum()))


def table_of(sheet: Sheet, rows: Sequence[int], names: dict[int, str], width: int) -> Table:
    """These rows of the sheet, and the columns at these places."""
    if not rows:
        raise InputError(f"{sheet.path}: has a header but no rows. Export the data again.")
    body, lines = [sheet.rows[row] for row in rows], [sheet.lines[row] for row in rows]
    if set(map(len, body)) != {width}:
        for at, cells in enumerate(body):
            if len(cells) < width:
                body[at] = cells + ("",) * (max(names) + 1 - len(cells))
            elif "".join(cells[width:]).strip():
                raise InputError(
                    f"{sheet.path}, line {lines[at]}: has more cells than the header. "
                    "Use a decimal point, or put the number in quotes."
                )
    columns = {name: list(map(str.strip, map(itemgetter(place), body))) for place, name in names.items()}
    for column in columns.values():
        # ="0012" is how a portal stops a spreadsheet from reading a number.
        if column[0].startswith('="'):
            column[:] = [
                cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell for cell in column
            ]
    mark = sure_mark(chain.from_iterable(cells[:: len(cells) // 100 + 1] for cells in columns.values()))
    return Table(sheet.path, lines, columns, sheet.separator, mark)


def check_header(path: Path, line: int, header: list[str], known: Sequence[str]) -> None:
    absent = [name for name in known if name not in header]
    for name in header:
        if name in known and header.count(name) > 1:
            raise InputError(f"{path}, line {line}: there are two columns named {name}. Remove one.")
        # A misspelt optional column would otherwise be dropped without a word.
        if name not in known and (meant := get_close_matches(name, absent, 1)):
            raise InputError(
                f'{path}, line {line}: "{name}" is no known column. Name it {meant[0]}, or remove it.'
            )
