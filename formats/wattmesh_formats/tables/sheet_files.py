"""Splits a CSV file or a workbook into rows of text."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

from wattmesh_formats.tables.sheet import MAX_CELLS, MAX_ROWS, TITLE_ROWS, Row, Sheet
from wattmesh_formats.tables.text import decode
from wattmesh_protocol.errors import InputError

_SEPARATORS = "\t;|,"
_MANY_CELLS, _MOST_INTERNED = 4_000_000, 100_000
# ENTSO-E names a zone BZN|FR, and a spreadsheet saves that without quotes.
_WITHIN_A_CELL = re.compile(r'"[^"]*"|\bBZN\|')


def read_sheets(path: Path, content: bytes) -> Iterator[Sheet]:
    if content.startswith(b"PK\x03\x04"):
        from wattmesh_formats.tables.workbook import read_workbook

        yield from read_workbook(path, content)
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        from wattmesh_formats.tables.workbook import read_old_workbook

        yield from read_old_workbook(path, content)
    elif is_markup_table(content):
        from wattmesh_formats.tables.markup import read_markup

        yield from read_markup(path, decode(path, content))
    else:
        yield _split(path, decode(path, content))


def is_markup(content: bytes) -> bool:
    return re.match(rb"[\xef\xbb\xbf\xff\xfe\s]*<[?!\w]", content[:1000].replace(b"\0", b"")) is not None


def is_markup_table(content: bytes) -> bool:
    cell = rb"<(?:(?i:t[dh])|(?:ss:)?Cell)[\s>]"
    return is_markup(content) and re.search(cell, content[: 2**20].replace(b"\0", b"")) is not None


def _split(path: Path, text: str) -> Sheet:
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{path}: is over the limit of {MAX_ROWS:,} rows. Export a shorter period.")
    lines = text.split("\n")
    separator = _separator(lines)
    if separator not in text:
        # Columns that are lined up with spaces.
        lines, separator = [re.sub(" {2,}", "\t", line.strip()) for line in lines], "\t"
    if (cells := text.count(separator)) > MAX_CELLS:
        raise InputError(f"{path}: is over the limit of {MAX_CELLS:,} cells. Export fewer columns.")
    intern = _interned if cells > _MANY_CELLS else partial(map, tuple)
    if "```" in text:
        lines = ["" if line.startswith("```") else line for line in lines]
    if "#" in text:
        # A comment may hold a stray quote, which would swallow the rows after it.
        lines = [line.replace('"', "") if line.startswith("#") else line for line in lines]
    if '"' not in text:
        # With no quotes, a line is a row, and splitting it is several times as quick.
        empty = f"{separator} \t\xa0"
        numbers = [number for number, line in enumerate(lines, start=1) if line.strip(empty)]
        return Sheet(path, list(intern(lines[n - 1].split(separator) for n in numbers)), numbers, separator)
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    sheet, line = Sheet(path, [], [], separator), 1
    try:
        for row in intern(reader):
            if row and (row[0].strip() or "".join(row).strip()):
                sheet.rows.append(row)
                sheet.lines.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Mend that line.") from None
    # Only a quote that is never closed takes in the end of the file.
    if sheet.rows and line > len(lines) and sheet.rows[-1][-1].endswith("\n") and _open_quote(lines, sheet):
        raise InputError(f"{path}, line {sheet.lines[-1]}: a quote is never closed. Mend that line.")
    return sheet


def _interned(rows: Iterable[list[str]]) -> Iterator[Row]:
    """Keeps one copy of equal cells. A large file holds the same few thousand again and again."""
    seen: dict[str, str] = {}
    for cells in rows:
        yield tuple(map((seen.setdefault if len(seen) < _MOST_INTERNED else seen.get), cells, cells))


def _open_quote(lines: Sequence[str], sheet: Sheet) -> bool:
    return sum(line.count('"') for line in lines[sheet.lines[-1] - 1 :]) % 2 == 1


def _separator(lines: Sequence[str]) -> str:
    """A comma comes last, for it may be the decimal mark. Titles and comments have no say."""
    sample = [_WITHIN_A_CELL.sub("x", line[:2000]) for line in lines[: 2 * TITLE_ROWS] if line.strip()]
    sample = [line for line in sample if not line.startswith("#")]
    sample = sample[len(sample) // 3 :]
    counts = {mark: sum(mark in line.strip() for line in sample) for mark in _SEPARATORS}
    return next(mark for mark in _SEPARATORS if 2 * counts[mark] > max(counts.values()) or mark == ",")
