"""Splits a table into channels of energy: one for each column of numbers and each kind of row."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from wattmesh_formats.meters.names import meter_in, role_in
from wattmesh_formats.series.channels import Channel, column_number
from wattmesh_formats.series.row_kinds import constant_labels, kinds_of_row
from wattmesh_formats.tables import vocabulary
from wattmesh_formats.tables.hints import Hints, UnsettledError
from wattmesh_formats.tables.numbers import unit_in
from wattmesh_formats.tables.sheet import shown
from wattmesh_formats.tables.table import Table
from wattmesh_formats.tables.vocabulary import EXPORT, GENERATION, LOAD, role_of, role_of_title, says, unit_of
from wattmesh_formats.times.headings import headings
from wattmesh_formats.times.layout import Layout, is_numeric, sample
from wattmesh_formats.times.timing import Timing
from wattmesh_formats.times.wall_clock import distinct
from wattmesh_protocol.slots import DAY_S
from wattmesh_protocol.units import Ints

_OBIS = re.compile(r"\b[12] (8|29) \d\b")


def energy_channels(layout: Layout, timing: Timing, hints: Hints) -> list[Channel]:
    columns = _energy_columns(layout, timing, hints)
    channels = _under_headings(list(_by_kind(layout, timing, columns, hints)), layout, columns, hints)
    return _with_titles(channels, layout.titles)


def _energy_columns(layout: Layout, timing: Timing, hints: Hints) -> list[str]:
    """A column that the user names counts as energy, whatever its header says."""
    rest = {name: cells for name, cells in layout.table.columns.items() if name not in timing.columns}
    rows_a_time = len(timing.stamps.wall) / len(distinct(timing.stamps.wall))
    numeric = [name for name, cells in rest.items() if is_numeric(cells)]
    asked, numbers = set(map(vocabulary.words, hints.columns)), set(map(column_number, hints.columns))
    wanted = [n for n in numeric if vocabulary.words(n) in asked or layout.places.get(n, -2) + 1 in numbers]
    possible = [n for n in numeric if n in wanted or _may_be_energy(n, rest[n], rows_a_time)]
    possible = [n for n in possible if n in wanted or not says(vocabulary.ALLOTTED, n)] or possible
    columns = [n for n in possible if n in wanted or unit_of(n) or role_of(n) or says(vocabulary.VALUE, n)]
    # A home's column may have any name.
    is_wide = hints.each_meter and rows_a_time < 1.5
    by_name_alone = not any(role_in(n) or unit_of(n) for n in columns) and any(map(role_of, columns))
    if by_name_alone or (is_wide and 2 * sum(map(bool, map(unit_of, possible))) <= len(possible)):
        columns = possible
    columns = columns or [n for n in possible if len(possible) == 1 or len(set(sample(rest[n]))) > 1]
    if is_wide:
        passed = [n for n in numeric if n not in columns and not says(vocabulary.ALLOTTED, n)]
        if passed:
            _note_passed_over(layout, passed, columns, hints)
    # A column of energy that is mostly words is a fault, and not a label.
    return columns + [
        name
        for name, cells in rest.items()
        if name not in numeric and unit_of(name) and role_of(name) and sample(cells)
        if _may_be_energy(name, cells, 1) and not says(vocabulary.ALLOTTED, name)
    ]


def _note_passed_over(layout: Layout, passed: list[str], columns: list[str], hints: Hints) -> None:
    """With a column for each meter. Raises if one that is passed over may be a meter too."""
    names = ", ".join(f'"{shown(name)}"' for name in passed[:20])
    # "Max Huber (kWh)" is a member, and "Flat 1 battery (kWh)" or "Gas (kWh)" is not.
    rests = {meter_in(vocabulary.NOT_ENERGY.sub("", vocabulary.words(n))) for n in passed if unit_of(n)}
    known = tuple(f"{vocabulary.words(meter_in(name))} " for name in columns)
    if hints.checks != "warn" and any(rest and not f"{rest} ".startswith(known) for rest in rests):
        otherwise = "Repeat it for each that is. If none is, pass --checks warn."
        raise UnsettledError(
            f"{layout.table.path}: {names} may be meters.", "load_column", otherwise=otherwise
        )
    layout.notes.append(f"Not taken for meters: {names}. If one is, name it with --load-column.")


def _may_be_energy(name: str, cells: list[str], rows_a_time: float) -> bool:
    if says(vocabulary.NOT_ENERGY, name) or re.search(r"(?i)(/|\bp(er|ro|ar|or) ) ?[km]wh", name):
        return False
    if unit_of(name) or not all(map(str.isdigit, some := sample(cells))):
        # An OBIS code looks like a number.
        return not says(_OBIS, cells[0])
    if rows_a_time >= 1.5 and says(vocabulary.OWNER, name):
        return False
    # "Meter no. 7" above changing numbers is that meter's energy.
    return not says(vocabulary.IDENTIFIER, name) or (any(map(str.isdigit, name)) and len(set(some)) > 5)


def _by_kind(layout: Layout, timing: Timing, columns: list[str], hints: Hints) -> Iterator[Channel]:
    table, lines = layout.table, np.array(layout.table.lines)
    numbers = {name: table.floats(name, hints.decimal) for name in columns}
    units = {name: _unit_in_cells(table, name) for name in columns}
    others = replace(table, columns={n: cells for n, cells in table.columns.items() if n not in numbers})
    kinds = [
        (labels, rows, constant_labels(others, timing, rows))
        for labels, rows in kinds_of_row(table, timing, columns)
    ]
    own, whole = timing, None
    if len(kinds) > 1:
        wall = timing.stamps.wall
        whole = timing.of_rows(np.flatnonzero((wall < wall.min() + DAY_S) | (wall > wall.max() - DAY_S)))
    for (labels, rows, constants), (meter, owner) in zip(kinds, _meters_of(kinds), strict=True):
        label = " ".join(labels.values())
        # A person's name says nothing of the energy.
        short = [t for n, t in constants.items() if len(t.split()) <= 4 and t != owner]
        meaning = " ".join(text for text in labels.values() if text != owner)
        if says(vocabulary.NOT_ENERGY, meaning) or any(says(vocabulary.NOT_ELECTRICITY, t) for t in short):
            continue
        # Meters with the same stamps share them, and all that is worked out from them.
        own = own if len(kinds) == 1 or own.stamps.equals(timing.stamps[rows]) else timing.of_rows(rows)
        own_lines = lines[rows] if len(kinds) > 1 else lines
        said = {text: role for text in short if (role := role_of_title(text))}
        for column, all_values in numbers.items():
            if np.isnan(values := all_values[rows]).all():
                continue
            telling = [text for text in said if text not in labels.values() and not role_of(column)]
            name = " ".join(filter(None, (label, *telling[:1], column)))
            role = role_in(meaning) or role_of(column) or _agreed(said.values()) or role_of(label)
            if role == LOAD and {EXPORT, GENERATION} & set(said.values()) and not labels:
                role = None
            unit = units[column] or unit_of(meaning) or unit_of(column) or _agreed(map(unit_of, short))
            yield Channel(
                table.path,
                name,
                own,
                values,
                own_lines,
                role,
                unit,
                family=_family(name, meter if meter in constants.values() else ""),
                declared=says(_OBIS, name) or any(says(vocabulary.DIRECTION, n) for n in constants),
                column=layout.places[column] + 1 if column in layout.places else None,
                meter=meter or meter_in(column),
                owner=owner,
                table_timing=whole,
            )


def _meters_of(kinds: list[tuple[dict[str, str], Ints, dict[str, str]]]) -> Iterator[tuple[str, str]]:
    """For each kind of row, its meter and that meter's owner."""
    telling = [n for n in kinds[0][2] if len({constants.get(n) for _, _, constants in kinds}) > 1]
    owners = [name for name in telling if says(vocabulary.OWNER, name)]
    meters = [name for name in telling if says(vocabulary.METER, name) and name not in owners] or owners
    for labels, _, constants in kinds:
        owner = constants.get(owners[0], "") if owners else ""
        meter = constants.get(meters[0], "") if meters else ""
        if not meter or (role_in(meter) and meter != owner):
            meter = " ".join(filter(None, map(meter_in, [meter] if meter else labels.values())))
        yield meter, owner


def _under_headings(
    channels: list[Channel], layout: Layout, columns: list[str], hints: Hints
) -> list[Channel]:
    """Rows above the header may give each column its meter, owner, direction and unit."""
    rows = headings(layout, columns)
    owners = [row for row in rows if says(vocabulary.OWNER, row[0])]
    meters = [row for row in rows if says(vocabulary.METER, row[0])] or owners
    meters = meters or [row for row in rows if not row[0] and any(map(meter_in, row[1].values()))]
    meters = meters or [row for row in rows if hints.each_meter and any(map(meter_in, row[1].values()))]
    column_at = {layout.places[name] + 1: name for name in columns if name in layout.places}
    found = []
    for channel in channels:
        if not rows or (column := column_at.get(channel.column or 0)) is None:
            found.append(channel)
            continue
        meter, owner = (among[0][1][column] if among else "" for among in (meters, owners))
        said = {name: cells[column] for name, cells in rows if cells[column] not in (meter, owner)}
        declared = _agreed(role_of(cell) for name, cell in said.items() if says(vocabulary.DIRECTION, name))
        role = declared or channel.role or _agreed(map(role_of_title, said.values())) or role_of(meter)
        name = " ".join([meter, channel.name.rstrip("'")]) if meter else channel.name
        found.append(
            replace(
                channel,
                name=name,
                role=role,
                unit=channel.unit or _agreed(map(unit_of, said.values())),
                family=_family(name, meter),
                declared=channel.declared or bool(declared),
                meter=meter or channel.meter,
                owner=owner,
            )
        )
    return found


def _family(name: str, meter: str) -> str:
    """The name without its tariff, and without the number that goes with one."""
    rest, tariffs = vocabulary.TARIFF.subn("", vocabulary.words(name))
    return " ".join([meter, *(word for word in rest.split() if not (tariffs and word in "123"))])


def _unit_in_cells(table: Table, column: str) -> str | None:
    cells = table.columns[column]
    if not any(map(unit_in, sample(cells))):
        return None
    units = {unit_of(unit_in(cell)): cell for cell in dict.fromkeys(cells) if unit_in(cell)}
    if len(units) > 1 or None in units:
        odd = list(units.values())[-1]
        raise table.error(cells.index(odd), column, "Give the whole column in one unit of energy or power.")
    return next(iter(units))


def _agreed(answers: Iterable[str | None]) -> str | None:
    given = set(answers) - {None}
    return given.pop() if len(given) == 1 else None


def _with_titles(channels: list[Channel], titles: list[str]) -> list[Channel]:
    """The titles speak only where no channel does."""
    if not any(channel.role for channel in channels):
        role = _agreed({role_of_title(title) for title in titles} - {vocabulary.NET})
        channels = [replace(channel, role=role) for channel in channels]
    if not any(channel.unit for channel in channels):
        # The W of "1 W Main St" is no unit.
        unit = _agreed(
            unit_of(t) for t in titles if unit_of(t) != "W" or t.rstrip(")]").endswith(("W", "att"))
        )
        channels = [replace(channel, unit=unit) for channel in channels]
    return channels
