"""The three integer tables that every market speaks: orders, trades and fills.

Orders say what a party will do: positive energy buys at the limit or below, and negative energy sells at the
limit or above. A market may add columns. Trades are a deal's whole outcome, and fills one party's share.
Party 0 is the convener, and the offers follow in the order of their receipts.
"""

from collections.abc import Sequence

import numpy as np

from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.units import MAX_PRICE, MAX_WH, Ints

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
    rows = next(len(column) for column in columns if isinstance(column, np.ndarray))
    result = np.empty((rows, len(columns)), np.int64)
    for index, column in enumerate(columns):
        result[:, index] = column
    return result


def empty(columns: int) -> Ints:
    return np.empty((0, columns), np.int64)


def stack(tables: Sequence[Ints]) -> tuple[Ints, Ints, Ints]:
    """All rows together, with the table that each came from and its number there."""
    lengths = np.array([len(rows) for rows in tables], np.int64)
    source = np.repeat(np.arange(len(tables), dtype=np.int64), lengths)
    return np.concatenate(tables), source, np.arange(len(source)) - (lengths.cumsum() - lengths)[source]


def sum_by(keys: Ints, values: Ints, size: int) -> Ints:
    sums = np.zeros(size, np.int64)
    np.add.at(sums, keys, values)
    return sums


def pack(cells: Ints) -> bytes:
    return cells.astype(_CELL).tobytes()


def unpack(content: bytes, columns: int) -> Ints:
    if len(content) % (columns * _CELL.itemsize):
        raise PeerError(f"{len(content)} bytes are no table of {columns} columns")
    return np.frombuffer(content, _CELL).astype(np.int64).reshape(-1, columns)


def check_orders(orders: Ints, slots: int) -> None:
    if len(orders) > MAX_ORDERS:
        raise PeerError(f"{len(orders)} orders are over the limit of {MAX_ORDERS}")
    if not len(orders):
        return
    largest = np.abs(orders).max(axis=0).tolist()
    if orders[:, SLOT].min() < 0 or largest[SLOT] >= slots:
        raise PeerError("an order is for a slot outside the day")
    if largest[WH] > MAX_WH or max(largest) > MAX_PRICE:
        raise PeerError("an order's energy or price is out of range")


def fills_of(trades: Ints, party: int) -> Ints:
    """One party's side of the trades, in their order."""
    sells = trades[:, SELLER] == party
    involved = sells | (trades[:, BUYER] == party)
    own, sells = trades[involved], sells[involved]
    order = np.where(sells, own[:, SELL_ORDER], own[:, BUY_ORDER])
    return table(order, own[:, SELLER] + own[:, BUYER] - party, own[:, TRADE_WH], own[:, TRADE_PRICE])


def check_fills(orders: Ints, fills: Ints, party: int, parties: int) -> None:
    """What holds in every market: no more energy than was ordered, and at no worse a price."""
    if not len(fills):
        return
    lowest, highest = fills.min(axis=0).tolist(), fills.max(axis=0).tolist()
    if lowest[FILL_ORDER] < 0 or highest[FILL_ORDER] >= len(orders):
        raise PeerError("a fill is for an order that was not made")
    if lowest[FILL_PARTY] < 0 or highest[FILL_PARTY] >= parties or (fills[:, FILL_PARTY] == party).any():
        raise PeerError("a fill has no other party")
    if lowest[FILL_WH] <= 0:
        raise PeerError("a fill has no energy")
    if max(-lowest[FILL_PRICE], highest[FILL_PRICE]) > MAX_PRICE:
        raise PeerError("a fill's price is out of range")
    if (sum_by(fills[:, FILL_ORDER], fills[:, FILL_WH], len(orders)) > np.abs(orders[:, WH])).any():
        raise PeerError("more energy than was ordered")
    filled = orders[fills[:, FILL_ORDER]]
    if ((fills[:, FILL_PRICE] - filled[:, LIMIT]) * filled[:, WH] > 0).any():
        raise PeerError("a price beyond the order's limit")
