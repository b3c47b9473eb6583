"""Splits a table into channels of energy: one for each column of numbers and each kind of row."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from wattmesh_formats.meters.names import is_a_quantity, meter_in, role_in, says_another_quantity
from wattmesh_formats.meters.review import Review, Use
from wattmesh_formats.series.channels import Channel, column_number, in_view
from wattmesh_formats.series.row_kinds import constant_labels, kinds_of_row
from wattmesh_formats.tables import vocabulary
from wattmesh_formats.tables.hints import Hints
from wattmesh_formats.tables.numbers import count_numbers, is_number, unit_in
from wattmesh_formats.tables.sheet import quoted
from wattmesh_formats.tables.table import Table
from wattmesh_formats.tables.vocabulary import (
    EXPORT,
    GENERATION,
    LOAD,
    has_other_unit,
    role_of,
    role_of_title,
    says,
    unit_of,
)
from wattmesh_formats.times.headings import headings
from wattmesh_formats.times.layout import Layout, is_numeric, sample
from wattmesh_formats.times.timing import Timing
from wattmesh_formats.times.wall_clock import distinct
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import DAY_S
from wattmesh_protocol.units import Floats, Ints

_OBIS = re.compile(r"\b[12] (8|29) \d\b")
_FEW_CODES = 5


def energy_channels(layout: Layout, timing: Timing, review: Review) -> list[Channel]:
    rest = {name: cells for name, cells in layout.table.columns.items() if name not in timing.columns}
    numeric = [name for name, cells in rest.items() if is_numeric(cells)]
    columns = _energy_columns(layout, timing, numeric, review.hints)
    review.values[Use.OTHER] += sum(count_numbers(rest[n]) for n in numeric if n not in columns)
    channels = list(_by_kind(layout, timing, columns, review))
    channels = _with_titles(_under_headings(channels, layout, list(columns), review.hints), layout.titles)
    return [replace(one, declared=True) for one in channels] if _is_a_bill(channels, numeric) else channels


def _energy_columns(layout: Layout, timing: Timing, numeric: list[str], hints: Hints) -> dict[str, bool]:
    """Each with whether its name sets it aside. One that the user names is energy, whatever it is."""
    cells, rows_a_time = layout.table.columns, len(timing.stamps.wall) / len(distinct(timing.stamps.wall))
    is_wide = hints.each_meter and rows_a_time < 1.5
    asked, numbers = set(map(vocabulary.words, hints.columns)), set(map(column_number, hints.columns))
    wanted = [n for n in numeric if vocabulary.words(n) in asked or layout.places.get(n, -2) + 1 in numbers]
    amounts = [n for n in numeric if n in wanted or _may_be_energy(n, cells[n], rows_a_time, is_wide)]
    shares = [n for n in amounts if not says(vocabulary.NOT_ENERGY, n)]
    possible = [n for n in amounts if n in wanted or not says_another_quantity(n)] or shares
    columns = [n for n in possible if n in wanted or unit_of(n) or role_of(n) or says(vocabulary.VALUE, n)]
    varying = [n for n in possible if len(possible) == 1 or len(set(sample(cells[n]))) > 1]
    # A home's column may have any name.
    are_names = is_wide and 2 * sum(map(bool, map(unit_of, amounts))) <= len(amounts)
    if are_names or (not any(role_in(n) or unit_of(n) for n in columns) and any(map(role_of, columns))):
        columns = possible
    elif not any(unit_of(n) or says(vocabulary.VALUE, n) or unit_in(cells[n][0]) for n in columns):
        # Where no header has a unit, the lack of one tells nothing.
        columns += [n for n in varying if not columns or not all(map(str.isdigit, sample(cells[n])))]
    # A column of energy that is mostly words is no label.
    columns += [
        name
        for name in cells.keys() - {*numeric, *timing.columns}
        if unit_of(name) and role_of(name) and sample(cells[name])
        if not (has_other_unit(name) or says_another_quantity(name) or says(vocabulary.IDENTIFIER, name))
    ]
    aside = [
        n for n in amounts if are_names or unit_of(n) or (n in shares and (is_wide or n not in possible))
    ]
    return {name: name not in columns for name in cells if name in columns or name in aside}


def _may_be_energy(name: str, cells: list[str], rows_a_time: float, is_wide: bool) -> bool:
    some = sample(cells)
    if has_other_unit(name) or says(_OBIS, cells[0]):
        return False
    if unit_of(name):
        return True
    is_whole = all(map(str.isdigit, some))
    if is_whole and rows_a_time >= 1.5 and says(vocabulary.OWNER, name):
        return False
    if says(vocabulary.STATUS, name):
        return is_wide and len(set(some)) > _FEW_CODES
    # "Meter no. 7" above changing numbers is that meter's energy.
    is_a_name = len(set(some)) > _FEW_CODES and (is_wide or any(map(str.isdigit, name)))
    return not is_whole or is_a_name or not says(vocabulary.IDENTIFIER, name)


def _is_a_bill(channels: list[Channel], numeric: list[str]) -> bool:
    """A supplier charges for consumption and credits production, and sees only what passes the grid meter."""
    priced = {role_of(name) for name in numeric if says(vocabulary.MONEY, name)}
    return priced >= {LOAD, GENERATION} and any(
        one.role == GENERATION and np.nanmax(one.values) <= 0 for one in in_view(channels)
    )


def _amounts(table: Table, column: str, decimal: str | None) -> tuple[Floats, str | None, InputError | None]:
    """Its numbers and their unit. After a fault they only serve to tell whether the column is needed."""
    try:
        return table.floats(column, decimal, remarks=True), _unit_in_cells(table, column), None
    except InputError as fault:
        legible = replace(table, columns={column: [cell * is_number(cell) for cell in table.columns[column]]})
        with suppress(InputError):
            if not np.isnan(values := legible.floats(column, decimal)).all():
                return values, None, fault
        return np.ones(len(table.lines)), None, fault


def _by_kind(layout: Layout, timing: Timing, columns: dict[str, bool], review: Review) -> Iterator[Channel]:
    table, lines = layout.table, np.array(layout.table.lines)
    amounts = {name: _amounts(table, name, review.hints.decimal) for name in columns}
    others = replace(table, columns={n: cells for n, cells in table.columns.items() if n not in amounts})
    kinds = [
        (labels, rows, constant_labels(others, timing, rows))
        for labels, rows in kinds_of_row(table, timing, list(columns))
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
        fields = [t for n, t in constants.items() if t not in (meter, owner) and _is_another_supply(n, t)]
        if fields or has_other_unit(meaning):
            note = f"Rows of {quoted(fields[0] if fields else meaning)} are no electricity, and are left out."
            review.notes.extend([note] * (review.hints.each_meter and note not in review.notes))
            review.values[Use.OTHER] += len(rows) * len(columns)
            continue
        # Meters with the same stamps share them, and all that is worked out from them.
        own = own if len(kinds) == 1 or own.stamps.equals(timing.stamps[rows]) else timing.of_rows(rows)
        own_lines = lines[rows] if len(kinds) > 1 else lines
        said = {text: role for text in short if (role := role_of_title(text))}
        for column, (all_values, unit, fault) in amounts.items():
            if np.isnan(values := all_values[rows]).all():
                continue
            telling = [text for text in said if text not in labels.values() and not role_of(column)]
            name = " ".join(filter(None, (label, *telling[:1], column)))
            role = role_in(meaning) or role_of(column) or _agreed(said.values()) or role_of(label)
            if role == LOAD and {EXPORT, GENERATION} & set(said.values()) and not labels:
                role = None
            yield Channel(
                table.path,
                name,
                own,
                values,
                own_lines,
                role,
                unit or unit_of(meaning) or unit_of(column) or _agreed(map(unit_of, short)),
                family=_family(name, meter if meter in constants.values() else ""),
                declared=says(_OBIS, name) or any(says(vocabulary.DIRECTION, n) for n in constants),
                column=layout.places[column] + 1 if column in layout.places else None,
                meter=meter or meter_in(column),
                owner=owner,
                table_timing=whole,
                aside=columns[column] or says_another_quantity(meaning),
                fault=fault,
            )


def _is_another_supply(header: str, cell: str) -> bool:
    """M3 is a unit under a header such as "Unit", and else may be a name."""
    is_a_name = says(vocabulary.OWNER, header) or (cell == "M3" and not says(vocabulary.IDENTIFIER, header))
    return says(vocabulary.NOT_ELECTRICITY, cell) and is_a_quantity(cell) and not is_a_name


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
    if not any(channel.role for channel in in_view(channels)):
        role = _agreed({role_of_title(title) for title in titles} - {vocabulary.NET})
        channels = [replace(channel, role=channel.role or role) for channel in channels]
    if not any(channel.unit for channel in in_view(channels)):
        # The W of "1 W Main St" is no unit.
        unit = _agreed(
            unit_of(t) for t in titles if unit_of(t) != "W" or t.rstrip(")]").endswith(("W", "att"))
        )
        channels = [replace(channel, unit=channel.unit or unit) for channel in channels]
    return channels
