"""Reads a table of fixed keys."""

from collections.abc import Collection, Mapping
from pathlib import Path

from wattmesh_formats.tables.spelling import member_finder
from wattmesh_formats.tables.table import read_table
from wattmesh_node.settings.section import nearest
from wattmesh_protocol.charter import WHOLE_KEY
from wattmesh_protocol.errors import InputError

_WHOLE = 10**15
# A spreadsheet writes a sixth as 0.166666666666667.
_ROUNDING = _WHOLE // 10**8


def read_keys(path: Path, members: Collection[str]) -> dict[str, float]:
    table = read_table(path, ("member",), ("key", "share"))
    if len(columns := [name for name in table.columns if name != "member"]) != 1:
        raise InputError(f"{path}: needs one column named key, beside member.")
    keys, rows = table.integers(columns[0], _WHOLE, 0, 100 * _WHOLE).tolist(), dict[str, int]()
    find = member_finder(members)
    for row, cell in enumerate(table.columns["member"]):
        if (name := find(cell)) is None:
            raise table.error(row, "member", f"No member has that name. {nearest(cell, members)}")
        if (first := rows.setdefault(name, row)) != row:
            raise table.error(
                row, "member", f"Line {table.lines[first]} has it too. Give each one fixed key."
            )
    is_percent = 99 * _WHOLE <= sum(keys) <= 101 * _WHOLE and "%" not in "".join(table.columns[columns[0]])
    whole = _WHOLE * (100 if is_percent else 1)
    if sum(keys) > whole + whole // _WHOLE * _ROUNDING:
        raise InputError(
            f"{path}: the keys add up to {100 * sum(keys) / whole:.9g}%, and 100% is the most. "
            "Lower them, and write a quarter as 0.25 or as 25%."
        )
    return {name: keys[row] / max(whole, sum(keys)) for name, row in rows.items()}


def in_units(keys: Mapping[str, float]) -> dict[str, int]:
    """As the roster holds them, for the members that have one."""
    return {name: units for name, key in sorted(keys.items()) if (units := round(key * WHOLE_KEY))}
