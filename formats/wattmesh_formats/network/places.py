"""The table of `member,node`: at which node of a network each member is connected."""

from collections.abc import Collection, Sequence
from difflib import get_close_matches
from pathlib import Path

from wattmesh_formats.tables.numbers import is_number
from wattmesh_formats.tables.sheet import first_few, quoted
from wattmesh_formats.tables.spelling import member_finder
from wattmesh_formats.tables.table import read_table
from wattmesh_protocol.errors import InputError

_MAX_ID = 2**31 - 1


def read_places(path: Path, members: Sequence[str], live_nodes: Collection[int]) -> dict[str, int]:
    """Rows for others than `members` are passed over: the operator's list may hold those who have left."""
    table = read_table(path, ("member", "node"))
    if wrong := [row for row, cell in enumerate(table.columns["node"]) if not is_number(cell)]:
        raise table.error(wrong[0], "node", "Write the id that the node has in the network's file.")
    # In thousandths, so that 3.5 is refused and not rounded.
    nodes = table.integers("node", 1000, -1000 * _MAX_ID, 1000 * _MAX_ID).tolist()
    rows, find = dict[str, int](), member_finder(members)
    for row, cell in enumerate(table.columns["member"]):
        if not (name := find(cell) or cell):
            raise table.error(row, "member", "Name the member, or remove the row.")
        if nodes[rows.setdefault(name, row)] != nodes[row]:
            raise table.error(row, "member", f"Line {table.lines[rows[name]]} puts it elsewhere. Keep one.")
    if missing := [name for name in members if name not in rows]:
        if close := get_close_matches(missing[0], sorted(rows.keys() - set(members))[:1000], 1):
            raise table.error(rows[close[0]], "member", f"Did you mean {quoted(missing[0])}?")
        names = first_few(list(map(quoted, missing)), 1)
        raise InputError(f"{path}: has no row for {names}. Give each member a node.")
    for row in map(rows.__getitem__, members):
        if nodes[row] % 1000 or nodes[row] // 1000 not in live_nodes:
            raise table.error(row, "node", "The network has no node of that id that a source supplies.")
    return {name: nodes[rows[name]] // 1000 for name in members}
