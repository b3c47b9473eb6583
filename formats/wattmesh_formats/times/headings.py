"""What a sheet says around its table: rows of headings above the header, titles between blocks of rows, and
more tables beside the first."""

from bisect import bisect_left
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise

from wattmesh_formats.tables import vocabulary
from wattmesh_formats.tables.numbers import is_number
from wattmesh_formats.tables.sheet import Row
from wattmesh_formats.tables.vocabulary import role_of, says, unit_of
from wattmesh_formats.times.layout import Layout, is_numeric, sample
from wattmesh_formats.times.stamps import kind_of

BLOCK = "block"
"""The column that `with_block_titles` adds."""


def headings(layout: Layout, columns: list[str]) -> list[tuple[str, dict[str, str]]]:
    """Each row above the header that tells these columns apart: its own name, and its cell for each."""
    places = {name: layout.places[name] for name in columns if name in layout.places}
    found, begins = [], set[int]()
    for row in layout.above if len(places) > 1 else ():
        cells = [cell.strip() for cell in row] + [""] * len(layout.header)
        first, last, spread = min(places.values()), "", {}
        # A merged cell reaches to the next one, or to where a row above it changes.
        for place in range(first, max(places.values()) + 1):
            last = spread[place] = cells[place] or ("" if place in begins else last)
        own = {name: spread[place] for name, place in places.items()}
        if cells[first] and len(set(own.values()) - {""}) > 1 and not any(map(_is_figure, own.values())):
            begins |= {place for place in spread if spread[place] != spread.get(place - 1)}
            found.append((" ".join(cells[:first]).strip(), own))
    return found


def _is_figure(cell: str) -> bool:
    return kind_of(cell) is not None or (is_number(cell) and not cell.isdigit())


def with_block_titles(layout: Layout) -> Layout:
    """Where titles stand between the rows, each row is labelled with what sets its block's titles apart."""
    table, between = layout.table, defaultdict[int, list[str]](list)
    for line, cells in [*((0, row) for row in (*layout.above, tuple(layout.header))), *layout.undated]:
        if (row := bisect_left(table.lines, line)) < len(table.lines) and not is_sum_row(cells):
            between[row] += [text for cell in cells[:100] if (text := cell.strip()) and not _is_figure(text)]
    if len(between) < 2 or 0 not in between or BLOCK in table.columns:
        return layout
    # The first block stands under the titles of the whole file too.
    everywhere = set.intersection(*map(set, between.values()))
    titles = [[cell for cell in cells if cell not in everywhere] for cells in between.values()]
    if not (most := max(map(len, titles[1:]))):
        return layout
    labels: list[str] = []
    for own, (row, next_row) in zip(titles, pairwise([*between, len(table.lines)]), strict=True):
        labels += [" ".join(own[-most:])] * (next_row - row)
    return replace(layout, table=replace(table, columns={**table.columns, BLOCK: labels}))


def is_sum_row(cells: Row) -> bool:
    texts = [cell.strip() for cell in cells[:100]]
    return any(map(is_number, texts)) and any(
        says(vocabulary.TOTAL, text) or "summe" in text for text in texts if not is_number(text)
    )


def side_by_side(layout: Layout) -> list[Layout]:
    """The tables of a sheet, each of which has its own dates and then its own energy."""
    table, names = layout.table, list(layout.table.columns)
    kinds = "".join(_letter(name, table.columns[name]) for name in names) if layout.places else ""
    firsts = [at for at in range(len(kinds)) if kinds[at] == "d" and kinds[:at].rstrip(" ").endswith("e")]
    firsts = [at for at in firsts if "d" in kinds[:at] and "e" in kinds[at:]]
    parts = []
    for first, end in pairwise([0, *firsts, len(names)]) if firsts else ():
        dates = table.columns[names[kinds.index("d", first)]]
        # Under a short table, there may be words such as "Total".
        rows = [row for row, cell in enumerate(dates) if any(map(str.isdigit, cell))]
        columns = {name: [table.columns[name][row] for row in rows] for name in names[first:end]}
        own = replace(table, lines=[table.lines[row] for row in rows], columns=columns)
        parts.append(replace(layout, table=own))
    return parts or [layout]


def _letter(name: str, cells: list[str]) -> str:
    """d for dates that may begin a table, and e for energy."""
    if not (some := sample(cells)):
        return " "
    if kind_of(some[0]) in ("date", "both"):
        return " " if says(vocabulary.END, name) or says(vocabulary.ASIDE, name) else "d"
    is_energy = unit_of(name) or role_of(name) or says(vocabulary.VALUE, name)
    return "e" if is_energy and is_numeric(cells) else " "
