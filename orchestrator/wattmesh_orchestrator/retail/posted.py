"""The pool at a posted price, or at the median. A member's limit then only decides whether it takes part."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.accounts.positions import Position
from wattmesh_orchestrator.arithmetic.compiled import Column, compiled
from wattmesh_orchestrator.arithmetic.wide_sums import joined, plus
from wattmesh_orchestrator.deal.rule import require
from wattmesh_orchestrator.retail.pool import PoolRule
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.retail_terms import RetailTerms
from wattmesh_protocol.tables import BOOKING, FILL, ORDER, Bookings, Cell, Fills, Orders, Trades
from wattmesh_protocol.units import MAX_PRICE, MAX_WH, Ints


class PoolOrder(NamedTuple):
    """One for every slot, also with no energy."""

    slot: Cell
    energy_wh: Cell
    limit: Cell
    middle: Cell
    """Between the member's two tariffs."""


POOL_ORDER = PoolOrder(*range(4))


class PostedPoolRule(PoolRule):
    call_columns = offer_columns = POOL_ORDER

    def __init__(self, terms: RetailTerms) -> None:
        super().__init__(terms)
        self._posted = None if isinstance(terms.price, str) else terms.price

    def check_call(self, call: Orders) -> None:
        _check_every_slot(call)

    def check_offer(self, call: Orders, offer: Orders) -> None:
        require(len(offer) == len(call), "orders for other slots than the call's")
        self.check_call(offer)

    def decide(self, call: Orders, offers: Sequence[Orders]) -> Trades:
        orders = np.array([call, *offers])
        _, energy_wh, limit, middle = orders.transpose(2, 0, 1)
        price = median(middle) if self._posted is None else self._posted
        is_admitted = np.where(energy_wh > 0, limit >= price, limit <= price) & (energy_wh != 0)
        # All who are admitted get one limit, and so share pro rata. The others get one that nothing meets.
        limit[:] = np.where(is_admitted, price, np.where(energy_wh < 0, MAX_PRICE + 1, -MAX_PRICE - 1))
        return super().decide(orders[0], list(orders[1:]))

    def check_fills(self, call: Orders, offer: Orders, fills: Fills) -> None:
        super().check_fills(call, offer, fills)
        require(self._posted is None or (fills[:, FILL.price] == self._posted).all(), "not the posted price")


def median(rows: Ints) -> Ints:
    ranked = np.sort(rows, axis=0)
    middle: Ints = (ranked[len(rows) // 2] + ranked[(len(rows) - 1) // 2]) // 2
    return middle


@compiled
def _check_every_slot(orders: Orders) -> None:
    for row in range(len(orders)):
        if orders[row, ORDER.slot] != row:
            raise PeerError("not one order for each slot")
        if abs(orders[row, POOL_ORDER.middle]) > MAX_PRICE:
            raise PeerError("a price out of range")


@compiled
def middle_of(limit: Column, export_price: Column, above: int) -> Column:
    """Halfway between the two, and so much above that."""
    middle = np.empty(len(limit), np.int64)
    for slot in range(len(limit)):
        halfway = min(max((limit[slot] + export_price[slot]) // 2, -MAX_PRICE), MAX_PRICE)
        middle[slot] = min(max(halfway + above, -MAX_PRICE), MAX_PRICE)
    return middle


@compiled
def posted_orders(left_wh: Column, limit: Column, export_price: Column) -> Orders:
    orders: Ints = np.empty((len(left_wh), len(POOL_ORDER)), np.int64)
    for slot, middle in enumerate(middle_of(limit, export_price, 0)):
        own, order = limit[slot] if left_wh[slot] > 0 else export_price[slot], orders[slot]
        order[ORDER.slot], order[POOL_ORDER.middle] = slot, middle
        order[ORDER.energy_wh] = min(max(left_wh[slot], -MAX_WH), MAX_WH) if abs(own) <= MAX_PRICE else 0
        order[ORDER.limit] = min(max(own, -MAX_PRICE), MAX_PRICE)
    return orders


def lately_above_middle(pools: Sequence[Position]) -> int | None:
    """How far the pool's price has lain above the member's own middle, by the energy that it traded."""
    amount = traded_wh = 0
    for pool in pools:
        if len(pool.bookings) and pool.orders.shape[1] == len(POOL_ORDER):
            high, low, energy_wh = _above_middle(pool.orders, pool.bookings)
            amount, traded_wh = amount + joined(high, low), traded_wh + energy_wh
    return amount // traded_wh if traded_wh else None


@compiled
def _above_middle(orders: Orders, bookings: Bookings) -> tuple[int, int, int]:
    """The amount in two parts, and the energy."""
    high = low = traded_wh = 0
    for row in range(len(bookings)):
        energy_wh = abs(bookings[row, BOOKING.energy_wh])
        above = bookings[row, BOOKING.price] - orders[bookings[row, BOOKING.slot], POOL_ORDER.middle]
        high, low = plus(high, low, energy_wh * above)
        traded_wh += energy_wh
    return high, low, traded_wh
