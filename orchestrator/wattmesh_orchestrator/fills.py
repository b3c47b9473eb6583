"""Fills: one party's share of a deal's trades."""

import numpy as np

from wattmesh_orchestrator.compiled import Table, compiled
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.orders import (
    BUY_ORDER,
    BUYER,
    FILL_COLUMNS,
    FILL_ORDER,
    FILL_PARTY,
    FILL_PRICE,
    FILL_WH,
    LIMIT,
    ORDER_COLUMNS,
    SELL_ORDER,
    SELLER,
    SLOT,
    TRADE_PRICE,
    TRADE_WH,
    WH,
)
from wattmesh_protocol.units import MAX_PRICE


@compiled
def fills_of(trades: Table, party: int) -> Table:
    """One party's side of the trades, in their order."""
    fills, count = np.empty((len(trades), FILL_COLUMNS), np.int64), 0
    for row in range(len(trades)):
        seller, buyer = trades[row, SELLER], trades[row, BUYER]
        if party in (seller, buyer):
            fills[count, FILL_ORDER] = trades[row, SELL_ORDER if party == seller else BUY_ORDER]
            fills[count, FILL_PARTY] = buyer if party == seller else seller
            fills[count, FILL_WH], fills[count, FILL_PRICE] = trades[row, TRADE_WH], trades[row, TRADE_PRICE]
            count += 1
    return fills[:count]


@compiled
def check_fills(orders: Table, fills: Table, party: int, parties: int) -> None:
    """What holds in every market: no more energy than was ordered, and at no worse a price."""
    filled_wh = np.zeros(len(orders), np.int64)
    for fill in fills:
        order = fill[FILL_ORDER]
        if not 0 <= order < len(orders):
            raise PeerError("a fill is for an order that was not made")
        if not 0 <= fill[FILL_PARTY] < parties or fill[FILL_PARTY] == party:
            raise PeerError("a fill has no other party")
        if fill[FILL_WH] <= 0:
            raise PeerError("a fill has no energy")
        if abs(fill[FILL_PRICE]) > MAX_PRICE:
            raise PeerError("a fill's price is out of range")
        filled_wh[order] += fill[FILL_WH]
        if filled_wh[order] > abs(orders[order, WH]):
            raise PeerError("more energy than was ordered")
        if (fill[FILL_PRICE] - orders[order, LIMIT]) * orders[order, WH] > 0:
            raise PeerError("a price beyond the order's limit")


@compiled
def filled(orders: Table, fills: Table) -> Table:
    """A row of slot, energy (positive: bought) and price for each fill."""
    rows = np.empty((len(fills), ORDER_COLUMNS), np.int64)
    for row in range(len(fills)):
        order = orders[fills[row, FILL_ORDER]]
        rows[row, SLOT], rows[row, LIMIT] = order[SLOT], fills[row, FILL_PRICE]
        rows[row, WH] = fills[row, FILL_WH] if order[WH] > 0 else -fills[row, FILL_WH]
    return rows
