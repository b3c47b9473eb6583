"""Fills: one party's share of a deal's trades."""

import numpy as np

from wattmesh_orchestrator.arithmetic.rows import split_by, sum_by
from wattmesh_orchestrator.deal.rule import refuse_any
from wattmesh_protocol.tables import BOOKING, FILL, ORDER, TRADE, Bookings, Fill, Fills, Orders, Trades
from wattmesh_protocol.units import MAX_PRICE, Ints

# The columns of a trade that make up each side's fill.
_SELLERS = np.array(Fill(TRADE.sell_order, TRADE.buyer, TRADE.energy_wh, TRADE.price))
_BUYERS = np.array(Fill(TRADE.buy_order, TRADE.seller, TRADE.energy_wh, TRADE.price))
_BOTH = np.concatenate([_SELLERS, _BUYERS])


def fills_of(trades: Trades, party: int) -> Fills:
    """One party's side of the trades, in their order."""
    own = trades.compress((trades[:, TRADE.seller] == party) | (trades[:, TRADE.buyer] == party), axis=0)
    is_sold = own[:, TRADE.seller, None] == party
    return np.where(is_sold, own.take(_SELLERS, axis=1), own.take(_BUYERS, axis=1))


def fills_by_party(trades: Trades, parties: int) -> list[Fills]:
    party = trades.take([TRADE.seller, TRADE.buyer], axis=1).ravel()
    return split_by(party, trades.take(_BOTH, axis=1).reshape(-1, len(FILL)), parties)


def check_fills(orders: Orders, fills: Fills, party: int, parties: int) -> None:
    """What holds in every market: no more energy than was ordered, and at no worse a price."""
    order, other, energy_wh, price = fills.T
    ordered_wh, limit = orders[:, ORDER.energy_wh], orders[:, ORDER.limit]
    refuse_any((order < 0) | (order >= len(orders)), "a fill is for an order that was not made")
    refuse_any((other < 0) | (other >= parties) | (other == party), "a fill has no other party")
    refuse_any(energy_wh <= 0, "a fill has no energy")
    refuse_any(np.abs(price) > MAX_PRICE, "a fill's price is out of range")
    refuse_any(sum_by(order, energy_wh, len(orders)) > np.abs(ordered_wh), "more energy than was ordered")
    refuse_any((price - limit[order]) * ordered_wh[order] > 0, "a price beyond the order's limit")


def bookings_of(orders: Orders, fills: Fills) -> Bookings:
    rows: Ints = orders[:, : len(BOOKING)].take(fills[:, FILL.order], axis=0)
    energy_wh = fills[:, FILL.energy_wh]
    rows[:, BOOKING.energy_wh] = np.where(rows[:, ORDER.energy_wh] > 0, energy_wh, -energy_wh)
    rows[:, BOOKING.price] = fills[:, FILL.price]
    return rows


def fills_for(orders: Orders, held: Fills, bookings: Bookings, party: int) -> Fills:
    """Adds the fills that would give these bookings with one party, as far as the orders have room."""
    room_wh, fills = np.abs(orders[:, ORDER.energy_wh]), held.tolist()
    np.subtract.at(room_wh, held[:, FILL.order], held[:, FILL.energy_wh])
    for slot, bought_wh, price in bookings.tolist():
        sign, left_wh = np.sign(bought_wh), abs(bought_wh)
        is_alike = (orders[:, ORDER.slot] == slot) & (orders[:, ORDER.energy_wh] * sign > 0)
        for order in np.flatnonzero(is_alike & ((orders[:, ORDER.limit] - price) * sign >= 0)).tolist():
            if taken_wh := min(left_wh, int(room_wh[order])):
                fills.append([order, party, taken_wh, price])
                room_wh[order], left_wh = room_wh[order] - taken_wh, left_wh - taken_wh
    return np.array(fills, np.int64) if fills else held
