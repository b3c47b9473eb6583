"""Reads the time stamps of a table whose columns are known by name."""

from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh_formats.tables.hints import UnsettledError
from wattmesh_formats.tables.table import Table
from wattmesh_formats.times.stamps import read_stamps
from wattmesh_formats.times.wall_clock import commonest, localise
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import HOUR_S, instant_text
from wattmesh_protocol.units import Ints


@dataclass(frozen=True, slots=True)
class Timeline:
    start: int
    interval_s: int
    rows: Ints
    """The table's rows in time order."""


def read_instants(table: Table, column: str, zone: ZoneInfo) -> Ints:
    """Each row's instant. A stamp with no offset is on the zone's wall clock."""
    try:
        stamps = read_stamps(table, column, None)
    except UnsettledError as error:
        raise InputError(f"{error.fault} Write ISO 8601, such as 2017-04-03T14:00:00+02:00.") from None
    instants, skipped = localise(stamps.wall, stamps.offset_s, zone)
    if skipped.any():
        mend = f"Clocks in {zone.key} skip that time. Add each row's offset."
        raise table.error(int(skipped.argmax()), column, mend)
    return instants


def read_timeline(table: Table, column: str, zone: ZoneInfo) -> Timeline:
    """An unbroken run of equal intervals."""
    instants = read_instants(table, column, zone)
    if len(instants) < 2:
        raise InputError(f"{table.path}: has only one row. At least a day of data is needed.")
    rows = instants.argsort(kind="stable").astype(np.int64)
    steps = np.diff(instants[rows])
    if (repeats := np.flatnonzero(steps == 0)).size:
        earlier, later = sorted(rows[repeats[0] : repeats[0] + 2])
        raise table.error(
            later, column, f"Line {table.lines[earlier]} has the same time. Remove one of them."
        )
    interval_s = commonest(steps)
    if interval_s % 60 or HOUR_S % interval_s:
        raise InputError(f"{table.path}: its rows are {interval_s / 60:g} minutes apart. Use 15, 30 or 60.")
    if (breaks := np.flatnonzero(steps != interval_s)).size:
        expected = instant_text(int(instants[rows[breaks[0]]]) + interval_s)
        raise table.error(
            rows[breaks[0] + 1], column, f"A row for {expected} should come next. Fill the gap."
        )
    return Timeline(int(instants[rows[0]]), interval_s, rows)
