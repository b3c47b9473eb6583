"""Reads a column of time stamps as an unbroken run of equal intervals."""

from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh_node.inputs.table import Table
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import FIRST_DATE, HOUR_S, LAST_DATE, instant_text
from wattmesh_protocol.units import Ints


@dataclass(frozen=True, slots=True)
class Timeline:
    start: int
    interval_s: int
    rows: Ints
    """The table's rows in time order."""


def read_timeline(table: Table, column: str, zone: ZoneInfo) -> Timeline:
    stamps = [_stamp(table, column, row) for row in range(len(table.lines))]
    if len(stamps) < 2:
        raise InputError(f"{table.path}: has only one row. At least a day of data is needed.")
    instants = _instants(table, column, stamps, zone)
    rows = instants.argsort(kind="stable").astype(np.int64)
    steps = np.diff(instants[rows])
    if (repeats := np.flatnonzero(steps == 0)).size:
        earlier, later = sorted(rows[repeats[0] : repeats[0] + 2])
        raise table.error(
            later, column, f"Line {table.lines[earlier]} has the same time. Remove one of them."
        )
    lengths, counts = np.unique(steps, return_counts=True)
    interval_s = int(lengths[counts.argmax()])
    if interval_s % 60 or HOUR_S % interval_s:
        raise InputError(f"{table.path}: its rows are {interval_s / 60:g} minutes apart. Use 15, 30 or 60.")
    if (breaks := np.flatnonzero(steps != interval_s)).size:
        expected = instant_text(int(instants[rows[breaks[0]]]) + interval_s)
        raise table.error(
            rows[breaks[0] + 1], column, f"A row for {expected} should come next. Fill the gap."
        )
    return Timeline(int(instants[rows[0]]), interval_s, rows)


def _stamp(table: Table, column: str, row: int) -> datetime:
    try:
        stamp = datetime.fromisoformat(table.columns[column][row])
    except ValueError:
        raise table.error(row, column, "Write ISO 8601, such as 2017-04-03T14:00:00+02:00.") from None
    if not FIRST_DATE <= stamp.date() <= LAST_DATE:
        raise table.error(row, column, f"The year must lie from {FIRST_DATE.year} to {LAST_DATE.year}.")
    return stamp


def _instants(table: Table, column: str, stamps: list[datetime], zone: ZoneInfo) -> Ints:
    """A stamp with no offset is on the community's wall clock, where an autumn hour comes twice."""
    instants = np.empty(len(stamps), np.int64)
    newest_first = stamps[0].replace(tzinfo=None) > stamps[-1].replace(tzinfo=None)
    seen: set[datetime] = set()
    for row in reversed(range(len(stamps))) if newest_first else range(len(stamps)):
        stamp = stamps[row]
        if stamp.tzinfo is None:
            first, second = (stamp.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
            if second < first:
                raise table.error(row, column, f"Clocks in {zone.key} skip that time. Add each row's offset.")
            instants[row] = second if stamp in seen else first
            seen.add(stamp)
        else:
            instants[row] = stamp.timestamp()
    return instants
