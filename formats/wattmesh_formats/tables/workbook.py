"""Reads the sheets of an xlsx or xls file as text, once it is known to be safe to unpack."""

import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

from wattmesh_formats.tables.sheet import MAX_CELLS, Sheet
from wattmesh_protocol.errors import InputError

MAX_UNPACKED_BYTES = 400 * 2**20
MAX_PACKING_RATIO = 100

_SMALL_BYTES = 2**20
_EXCEL_ROWS = 2**20
# So many empty cells may come, and more for each that holds something.
_EMPTY_CELLS, _EMPTY_FOR_EACH = 8_000_000, 20


def read_workbook(path: Path, content: bytes) -> Iterator[Sheet]:
    try:
        _check_archive(path, content)
        import openpyxl

        # openpyxl parses with defusedxml, which refuses entities. It warns of styles, which do not matter.
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for tab in sorted(book.worksheets, key=lambda tab: tab.sheet_state != "visible"):
            # Some portals state a size of one cell.
            tab.reset_dimensions()
            with warnings.catch_warnings(action="ignore"):
                sheet = sheet_of(path, tab.title, tab.iter_rows(values_only=True))
            yield sheet
    except InputError:
        raise
    except Exception:
        # A damaged file fails in zipfile, zlib, the XML parser or openpyxl, each with errors of its own.
        raise InputError(f"{path}: is not a text file or a sound workbook. Save it as xlsx or CSV.") from None


def read_old_workbook(path: Path, content: bytes) -> Iterator[Sheet]:
    import xlrd

    def value(kind: int, stored: Any) -> object:
        if kind == xlrd.XL_CELL_DATE:
            return timedelta(stored) if stored < 2 else xlrd.xldate_as_datetime(stored, book.datemode)
        return xlrd.error_text_from_code[stored] if kind == xlrd.XL_CELL_ERROR else stored

    try:
        # xlrd would print its warnings among the command's output.
        book = xlrd.open_workbook(
            file_contents=content, logfile=io.StringIO(), on_demand=True, ragged_rows=True
        )
        for number in range(book.nsheets):
            tab = book.sheet_by_index(number)
            rows = (list(map(value, tab.row_types(row), tab.row_values(row))) for row in range(tab.nrows))
            if not tab.visibility:
                yield sheet_of(path, tab.name, rows)
            book.unload_sheet(number)
    except InputError:
        raise
    except Exception:
        raise InputError(f"{path}: is an encrypted or damaged workbook. Save it as xlsx or CSV.") from None


def _check_archive(path: Path, content: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # zipfile never gives more than the stated size, so a false one gains nothing.
        unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > min(MAX_UNPACKED_BYTES, max(_SMALL_BYTES, MAX_PACKING_RATIO * len(content))):
            raise InputError(
                f"{path}: unpacks to {unpacked // 2**20} MB, over the limit of "
                f"{MAX_UNPACKED_BYTES // 2**20} MB or {MAX_PACKING_RATIO} times its size. Save it as CSV."
            )
        if "[Content_Types].xml" not in archive.namelist():
            raise InputError(
                f"{path}: is an archive, not an xlsx file. Unpack it, or save it as xlsx or CSV."
            )
        # openpyxl builds a whole row before it gives any of it, so the tags are counted first.
        tags = texts = 0
        for member in archive.infolist() if unpacked > _EMPTY_CELLS else ():
            with archive.open(member) as part:
                while chunk := part.read(_SMALL_BYTES):
                    tags, texts = tags + chunk.count(b"<"), texts + chunk.count(b"</") - chunk.count(b"></")
                    _check_not_hollow(path, tags, texts)


def _check_not_hollow(path: Path, cells: int, filled: int) -> None:
    if cells > _EMPTY_CELLS + _EMPTY_FOR_EACH * filled:
        raise InputError(f"{path}: is over the limit of {_EMPTY_CELLS:,} empty cells. Save it as CSV.")


def sheet_of(path: Path, name: str, rows: Iterable[Sequence[object]]) -> Sheet:
    sheet, count, filled = Sheet(path, [], [], "", name), 0, 0
    for line, values in enumerate(rows, start=1):
        count += len(values)
        if count > MAX_CELLS or line > _EXCEL_ROWS:
            raise InputError(
                f"{path}: is over the limit of {_EXCEL_ROWS:,} rows or {MAX_CELLS:,} cells. Cut it."
            )
        cells = ["" if value is None else _text(value) for value in values]
        filled += len(cells) - cells.count("")
        _check_not_hollow(path, count, filled)
        if any(cells):
            sheet.rows.append(tuple(cells))
            sheet.lines.append(line)
    return sheet


def _text(value: object) -> str:
    """Times are fractions of a day in a workbook, so they are rounded to the second."""
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min  # noqa: DTZ901
    if isinstance(value, datetime) and value.year == 1900:
        value = value - datetime(1899, 12, 31)  # noqa: DTZ001
    if isinstance(value, timedelta):
        seconds = round(value.total_seconds())
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    if isinstance(value, datetime):
        return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(value, float):
        # With an exponent, 1.234 cannot be taken for a thousand.
        return f"{value:.15g}e0" if 1 <= abs(value) < 1000 and value % 1 else f"{value:.15g}"
    return str(value).strip()
