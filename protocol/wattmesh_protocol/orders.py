"""The three integer tables that every market speaks: orders, trades and fills.

Orders say what a party will do: positive energy buys at the limit or below, and negative energy sells at the
limit or above. A market may add columns. Trades are a deal's whole outcome, and fills one party's share.
Party 0 is the convener, and the offers follow in the order of their receipts.
"""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import numpy as np

from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.units import Ints

SLOT, WH, LIMIT = range(3)
ORDER_COLUMNS = 3
FILL_ORDER, FILL_PARTY, FILL_WH, FILL_PRICE = range(4)
FILL_COLUMNS = 4
SELLER, SELL_ORDER, BUYER, BUY_ORDER, TRADE_WH, TRADE_PRICE = range(6)
TRADE_COLUMNS = 6

CONVENER = 0
MAX_ORDERS = 30_000

_CELL = np.dtype("<i4")


def table(*columns: Ints | int) -> Ints:
    """Columns side by side. A plain number fills its column."""
    rows = [len(column) for column in columns if isinstance(column, np.ndarray)]
    result = np.empty((rows[0], len(columns)), np.int64)
    for index, column in enumerate(columns):
        result[:, index] = column
    return result


@cache
def empty(columns: int) -> Ints:
    return np.empty((0, columns), np.int64)


def stack(tables: Sequence[Ints]) -> tuple[Ints, Ints, Ints]:
    """All rows together, with the table that each came from and its number there."""
    source = sources_of(tables)
    return np.concatenate(tables), source, np.arange(len(source)) - source.searchsorted(source)


def sources_of(tables: Sequence[Ints]) -> Ints:
    """For each row of all tables together, the table that it came from."""
    return np.arange(len(tables), dtype=np.int64).repeat(np.array(list(map(len, tables)), np.int64))


def unstack(rows: Ints, source: Ints, tables: int) -> list[Ints]:
    """The reverse of `stack`, for rows that are still in the order of their tables."""
    return [rows[start:end] for start, end in pairwise(source.searchsorted(np.arange(tables + 1)).tolist())]


def sum_by(keys: Ints, values: Ints, size: int) -> Ints:
    sums = np.zeros(size, np.int64)
    np.add.at(sums, keys, values)
    return sums


def pack(cells: Ints) -> bytes:
    return cells.astype(_CELL).tobytes()


def unpack(content: bytes, columns: int) -> Ints:
    rows, spare_bytes = divmod(len(content), columns * _CELL.itemsize)
    if spare_bytes:
        raise PeerError(f"{len(content)} bytes are no table of {columns} columns")
    return np.ndarray((rows, columns), _CELL, content).astype(np.int64) if rows else empty(columns)
