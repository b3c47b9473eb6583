"""Finds the named columns in a CSV file, and reads their cells as numbers."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal, DecimalException
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from wattmesh_node.inputs.text import read_text
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.units import Ints, scaled

_SEPARATORS = ",;\t|"
_TITLE_LINES = 50
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)


@dataclass(frozen=True, slots=True)
class Table:
    path: Path
    lines: list[int]
    columns: dict[str, list[str]]

    def error(self, row: int, column: str, mend: str) -> InputError:
        cell = self.columns[column][row][:40]
        shown = f'"{cell}"' if cell else "empty"
        return InputError(f"{self.path}, line {self.lines[row]}: {column} is {shown}. {mend}")

    def integers(self, column: str, scale: int, lowest: int, highest: int) -> Ints:
        """A column of decimal numbers in whole units, of which `scale` make one."""
        cells = self.columns[column]
        decimal_comma = any("," in cell for cell in cells)
        values: dict[str, int] = {}
        for row, cell in enumerate(cells):
            if cell in values:
                continue
            text = cell.replace(",", ".").replace("\N{MINUS SIGN}", "-")
            if decimal_comma and "." in cell:
                raise self.error(row, column, "The column mixes points and commas. Use one decimal mark.")
            if not _NUMBER.fullmatch(text):
                raise self.error(row, column, "Write a number, such as 0.25.")
            try:
                values[cell] = scaled(Decimal(text), scale)
            except DecimalException:
                values[cell] = highest + 1
            if not lowest <= values[cell] <= highest:
                raise self.error(row, column, f"It must lie from {lowest // scale} to {highest // scale}.")
        return np.array([values[cell] for cell in cells], np.int64)


def read_table(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> Table:
    lines = read_text(path, legacy=True).split("\n")
    header_line, separator, header = _find_header(path, lines, required)
    _check_header(path, header_line, header, [*required, *optional])
    places = {name: header.index(name) for name in (*required, *optional) if name in header}
    table = Table(path, [], {name: [] for name in places})
    reader = csv.reader(lines[header_line:], delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if not "".join(cells).strip() or cells[0].startswith("#"):
                continue
            table.lines.append(header_line + reader.line_num)
            if "".join(cells[len(header) :]).strip():
                raise InputError(
                    f"{path}, line {table.lines[-1]}: has more cells than the header. "
                    "Use a decimal point, or put the number in quotes."
                )
            for name, place in places.items():
                table.columns[name].append(cells[place].strip() if place < len(cells) else "")
    except csv.Error as error:
        raise InputError(f"{path}, line {header_line + reader.line_num}: {error}. Mend that line.") from None
    if not table.lines:
        raise InputError(f"{path}: has a header but no rows. Export the data again.")
    return table


def _find_header(path: Path, lines: list[str], required: Sequence[str]) -> tuple[int, str, list[str]]:
    for number, line in enumerate(lines[:_TITLE_LINES], start=1):
        for separator in _SEPARATORS:
            cells = next(csv.reader([line[:10_000]], delimiter=separator, skipinitialspace=True), [])
            header = [re.sub(r"\W+", "_", cell.lower()).strip("_") for cell in cells]
            if set(required) <= set(header):
                return number, separator, header
    first = next((line.strip()[:60] for line in lines[:_TITLE_LINES] if line.strip()), None)
    found = f'it begins with "{first}"' if first else "it is empty"
    raise InputError(f"{path}: needs a header line with the columns {' and '.join(required)}, but {found}.")


def _check_header(path: Path, line: int, header: list[str], known: list[str]) -> None:
    absent = [name for name in known if name not in header]
    for name in header:
        if name in known and header.count(name) > 1:
            raise InputError(f"{path}, line {line}: there are two columns named {name}. Remove one.")
        # A misspelt optional column would otherwise be dropped without a word.
        if name not in known and (meant := get_close_matches(name, absent, 1)):
            raise InputError(
                f'{path}, line {line}: "{name}" is no known column. Name it {meant[0]}, or remove it.'
            )
