"""Reads the files that `clear` works on."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh_formats.tables.spelling import folded
from wattmesh_formats.tables.table import Table, read_table
from wattmesh_formats.times.timeline import read_instants
from wattmesh_orchestrator.association.clearing import as_delivered
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import HOUR_S
from wattmesh_protocol.units import MAX_PRICE, MAX_WH, PPM, PRICE_SCALE, WH_PER_KWH, Ints

MAX_CELLS = 10**7


@dataclass(frozen=True, slots=True)
class Prosumers:
    """Capacity and price are as delivered: after availability and overhead."""

    names: list[str]
    capacity_wh: Ints
    price: Ints
    least_wh: Ints


@dataclass(frozen=True, slots=True)
class Producers:
    """Energy is by slot and then member. It is 0 where the file has no row."""

    names: list[str]
    kind: Ints
    estimate_wh: Ints
    actual_wh: Ints
    slot_s: int


def read_prosumers(path: Path) -> Prosumers:
    table = read_table(path, ("member", "capacity_kwh", "price"), ("availability", "overhead", "least_kwh"))
    names = _names(table)
    _refuse_repeats(table, names, "the same member")

    def optional(column: str, scale: int, highest: int, default: int) -> Ints:
        if column in table.columns:
            return table.integers(column, scale, 0, highest)
        return np.full(len(names), default)

    capacity_wh, price = as_delivered(
        table.integers("capacity_kwh", WH_PER_KWH, 0, MAX_WH),
        table.integers("price", PRICE_SCALE, -MAX_PRICE, MAX_PRICE),
        optional("availability", PPM, PPM, PPM),
        optional("overhead", PRICE_SCALE, MAX_PRICE, 0),
    )
    return Prosumers(names, capacity_wh, price, optional("least_kwh", WH_PER_KWH, MAX_WH, 0))


def read_producers(path: Path) -> Producers:
    table = read_table(path, ("slot_start", "member", "forecast_kwh", "actual_kwh"), ("kind",))
    names = list(dict.fromkeys(_names(table)))
    member = _numbered(table.columns["member"])
    starts, slot = np.unique(read_instants(table, "slot_start", ZoneInfo("UTC")), return_inverse=True)
    _refuse_repeats(table, (slot * len(names) + member).tolist(), "the same member and slot")
    slots = int(slot.max()) + 1
    if slots * len(names) > MAX_CELLS:
        raise InputError(
            f"{path}: {len(names):,} members times {slots:,} slots is over the limit of {MAX_CELLS:,}. "
            "Clear a shorter period."
        )
    kinds = _numbered(table.columns.get("kind", [""] * len(member)))
    first_row = np.unique(member, return_index=True)[1]
    if (changed := np.flatnonzero(kinds != kinds[first_row[member]])).size:
        line = table.lines[first_row[member[changed[0]]]]
        raise table.error(changed[0], "kind", f"Line {line} gives this member another kind. Keep to one.")
    estimate_wh, actual_wh = np.zeros((2, slots, len(names)), np.int64)
    estimate_wh[slot, member] = table.integers("forecast_kwh", WH_PER_KWH, 0, MAX_WH)
    actual_wh[slot, member] = table.integers("actual_kwh", WH_PER_KWH, 0, MAX_WH)
    return Producers(names, kinds[first_row], estimate_wh, actual_wh, _slot_s(starts))


def _slot_s(starts: Ints) -> int:
    """Slots may be left out. Off the quarter-hours, a slot is the shortest step, or an hour at most."""
    steps_s = np.append(np.diff(starts), HOUR_S)
    grid_s = int(np.gcd.reduce(steps_s))
    return grid_s if grid_s % (HOUR_S // 4) == 0 else int(steps_s.min())


def _names(table: Table) -> list[str]:
    names = table.columns["member"]
    if "" in names:
        raise table.error(names.index(""), "member", "Give each row a member's name.")
    spellings: dict[str, str] = {}
    for name in dict.fromkeys(names):
        if (first := spellings.setdefault(folded(name), name)) != name:
            fault = f"Line {table.lines[names.index(first)]} spells this name in another way. Keep to one."
            raise table.error(names.index(name), "member", fault)
    return names


def _numbered(cells: list[str]) -> Ints:
    numbers: dict[str, int] = {}
    return np.array([numbers.setdefault(cell, len(numbers)) for cell in cells], np.int64)


def _refuse_repeats(table: Table, keys: Sequence[Hashable], what: str) -> None:
    first_row: dict[Hashable, int] = {}
    for row, key in enumerate(keys):
        if (first := first_row.setdefault(key, row)) != row:
            raise table.error(
                row, "member", f"It is a duplicate: line {table.lines[first]} has {what}. Remove one."
            )
