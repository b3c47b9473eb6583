"""Fills: one party's share of a deal's trades."""

from itertools import pairwise

import numpy as np

from wattmesh_orchestrator.arithmetic.compiled import Column, compiled
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.tables import BOOKING, FILL, ORDER, TRADE, Bookings, Fills, Orders, Trades
from wattmesh_protocol.units import MAX_PRICE, Ints

_SIDES = (TRADE.seller, TRADE.sell_order, TRADE.buyer), (TRADE.buyer, TRADE.buy_order, TRADE.seller)


@compiled
def fills_of(trades: Trades, party: int) -> Fills:
    """One party's side of the trades, in their order."""
    fills, count = np.empty((len(trades), len(FILL)), np.int64), 0
    for trade in trades:
        seller, buyer = trade[TRADE.seller], trade[TRADE.buyer]
        if party in (seller, buyer):
            fill, count = fills[count], count + 1
            fill[FILL.order] = trade[TRADE.sell_order if party == seller else TRADE.buy_order]
            fill[FILL.party] = buyer if party == seller else seller
            fill[FILL.energy_wh], fill[FILL.price] = trade[TRADE.energy_wh], trade[TRADE.price]
    return fills[:count]


def fills_by_party(trades: Trades, parties: int) -> list[Fills]:
    fills, starts = _by_party(trades, parties)
    return [fills[start:end] for start, end in pairwise(starts.tolist())]


@compiled
def _by_party(trades: Trades, parties: int) -> tuple[Fills, Column]:
    """Both sides of the trades, by party and then in their order, and where each party's begin."""
    starts = np.zeros(parties + 2, np.int64)
    for row in range(len(trades)):
        starts[trades[row, TRADE.seller] + 2] += 1
        starts[trades[row, TRADE.buyer] + 2] += 1
    for party in range(parties):
        starts[party + 2] += starts[party + 1]
    fills: Ints = np.empty((2 * len(trades), len(FILL)), np.int64)
    for row in range(len(trades)):
        for own, order, other in _SIDES:
            place = starts[trades[row, own] + 1]
            starts[trades[row, own] + 1] += 1
            fills[place, FILL.order], fills[place, FILL.party] = trades[row, order], trades[row, other]
            fills[place, FILL.energy_wh] = trades[row, TRADE.energy_wh]
            fills[place, FILL.price] = trades[row, TRADE.price]
    return fills, starts[:-1]


@compiled
def check_fills(orders: Orders, fills: Fills, party: int, parties: int) -> None:
    """What holds in every market: no more energy than was ordered, and at no worse a price."""
    filled_wh = np.zeros(len(orders), np.int64)
    for fill in fills:
        order = fill[FILL.order]
        if not 0 <= order < len(orders):
            raise PeerError("a fill is for an order that was not made")
        if not 0 <= fill[FILL.party] < parties or fill[FILL.party] == party:
            raise PeerError("a fill has no other party")
        if fill[FILL.energy_wh] <= 0:
            raise PeerError("a fill has no energy")
        if abs(fill[FILL.price]) > MAX_PRICE:
            raise PeerError("a fill's price is out of range")
        filled_wh[order] += fill[FILL.energy_wh]
        if filled_wh[order] > abs(orders[order, ORDER.energy_wh]):
            raise PeerError("more energy than was ordered")
        if (fill[FILL.price] - orders[order, ORDER.limit]) * orders[order, ORDER.energy_wh] > 0:
            raise PeerError("a price beyond the order's limit")


@compiled
def bookings_of(orders: Orders, fills: Fills) -> Bookings:
    rows: Ints = np.empty((len(fills), len(BOOKING)), np.int64)
    for row, order in enumerate(fills[:, FILL.order]):
        sign = 1 if orders[order, ORDER.energy_wh] > 0 else -1
        rows[row, BOOKING.slot], rows[row, BOOKING.price] = orders[order, ORDER.slot], fills[row, FILL.price]
        rows[row, BOOKING.energy_wh] = fills[row, FILL.energy_wh] * sign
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
