"""The integer tables that every market speaks, and their bytes.

A table's row is a named tuple, such as `Fill`. Its instance in capitals holds the number of each column, so
`fills[:, FILL.price]` is a column, in numpy and in numba alike. `table(Fill(...))` builds one from columns.
Party 0 is the convener, and the offers follow in the order of their receipts.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, NewType, TypeAlias

import numpy as np

from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.units import Ints

Cell: TypeAlias = Any
"""A number in a row, a column of a table, or the place of that column."""
Columns: TypeAlias = tuple[int, ...]


class Order(NamedTuple):
    """Positive energy buys at the limit or below, and negative energy sells. A market may add columns."""

    slot: Cell
    energy_wh: Cell
    limit: Cell


class Trade(NamedTuple):
    """A row of a deal's whole outcome."""

    seller: Cell
    sell_order: Cell
    buyer: Cell
    buy_order: Cell
    energy_wh: Cell
    price: Cell


class Fill(NamedTuple):
    """A trade as one party is told it: its own order, and the other party."""

    order: Cell
    party: Cell
    energy_wh: Cell
    price: Cell


class Booking(NamedTuple):
    """A fill as its party books it, in the form of an order: positive energy is bought."""

    slot: Cell
    energy_wh: Cell
    price: Cell


class Term(NamedTuple):
    """A price that a member shows before a sum, or one that all its members then go by."""

    slot: Cell
    price: Cell


TERM = Term(*range(2))
ORDER, TRADE, FILL, BOOKING = Order(*range(3)), Trade(*range(6)), Fill(*range(4)), Booking(*range(3))
NOTICE_PARTY = 0
"""Every notice begins with this column."""

# Each table has a type of its own, so that mypy notices one that is passed for another.
_Order = NewType("_Order", int)
_Trade = NewType("_Trade", int)
_Fill = NewType("_Fill", int)
_Booking = NewType("_Booking", int)
_Notice = NewType("_Notice", int)
Orders: TypeAlias = np.ndarray[tuple[int, _Order], np.dtype[np.int64]]
Trades: TypeAlias = np.ndarray[tuple[int, _Trade], np.dtype[np.int64]]
Fills: TypeAlias = np.ndarray[tuple[int, _Fill], np.dtype[np.int64]]
Bookings: TypeAlias = np.ndarray[tuple[int, _Booking], np.dtype[np.int64]]
Notice: TypeAlias = np.ndarray[tuple[int, _Notice], np.dtype[np.int64]]

CONVENER = 0
MAX_ORDERS = 30_000

_CELL = np.dtype("<i4")


def table(columns: Sequence[Ints | int]) -> Ints:
    """Columns side by side. A plain number fills its column."""
    rows = next(len(column) for column in columns if isinstance(column, np.ndarray))
    result = np.empty((rows, len(columns)), np.int64)
    for index, column in enumerate(columns):
        result[:, index] = column
    return result


def empty(columns: Columns) -> Ints:
    return np.empty((0, len(columns)), np.int64)


def pack(cells: Ints) -> bytes:
    return cells.astype(_CELL).tobytes()


def unpack(content: bytes, columns: Columns) -> Ints:
    rows, spare_bytes = divmod(len(content), len(columns) * _CELL.itemsize)
    if spare_bytes:
        raise PeerError(f"{len(content)} bytes are no table of {len(columns)} columns")
    return np.ndarray((rows, len(columns)), _CELL, content).astype(np.int64)
