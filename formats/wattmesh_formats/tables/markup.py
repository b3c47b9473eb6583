"""Reads what portals save as .xls, though it is a web page or Excel's old XML."""

import re
from collections.abc import Iterator
from html import unescape
from pathlib import Path

from wattmesh_formats.tables.sheet import Sheet
from wattmesh_formats.tables.workbook import sheet_of
from wattmesh_protocol.errors import InputError

# Tags are only counted off, as such pages are seldom well formed. So no entity of a DTD is ever expanded.
_TAG = re.compile(r"<(/?)(?:\w++:)?(\w*+)([^<>]*+)>([^<]*+)")
_SHEET = re.compile(r"<(?:\w++:)?Worksheet\s([^<>]*+)>")
_WIDEST = 3000
_SPANNED_CELLS = 200_000


def read_markup(path: Path, text: str) -> Iterator[Sheet]:
    page, *tabs = _SHEET.split(text)
    # A cell takes four letters or more to write, so only spans can make more of them than this.
    room = _SPANNED_CELLS + len(text) // 4

    def bounded(rows: Iterator[list[str]]) -> Iterator[list[str]]:
        nonlocal room
        for row in rows:
            if (room := room - len(row)) < 0:
                raise InputError(
                    f"{path}: is over the limit of {_SPANNED_CELLS:,} merged cells. Save it as CSV."
                )
            yield row

    for attributes, tab in zip(tabs[::2], tabs[1::2], strict=True) if tabs else [("", page)]:
        name = re.search(r'Name="([^"]*)"', attributes)
        yield sheet_of(path, unescape(name[1]) if name else "", bounded(_rows(tab)))


def _rows(text: str) -> Iterator[list[str]]:
    row: list[str] = []
    # By place, the last row that a merged cell from above reaches.
    merged: dict[int, int] = {}
    number, place = 0, None
    for closing, tag, attributes, after in map(re.Match.groups, _TAG.finditer(text)):
        if (tag := tag.lower()) in ("td", "th", "cell", "tr", "row", "table", "comment"):
            place = None
        if tag in ("tr", "row") and not closing:
            yield from [_plain(row)] * bool(number)
            row, number = [], number + 1
        elif tag in ("td", "th", "cell") and not closing and len(row) < _WIDEST:
            said = {n: int(v) for n, v in re.findall(r"\b(\w{5,11})=[\"']?(\d{1,4})", attributes.lower())}
            while merged.get(len(row), -1) >= number or len(row) + 1 < said.get("index", 0):
                row.append("")
            place = len(row)
            row += [""] * max(said.get("colspan", 1), said.get("mergeacross", 0) + 1)
            if said.get("rowspan", 1) > 1:
                merged |= dict.fromkeys(range(place, len(row)), number + said["rowspan"] - 1)
        if place is not None:
            row[place] += f" {after}" if tag == "br" else after
    yield _plain(row)


def _plain(row: list[str]) -> list[str]:
    return [cell and " ".join(unescape(cell).split()) for cell in row]
