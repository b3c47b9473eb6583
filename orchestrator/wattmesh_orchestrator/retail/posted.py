"""The pool at a posted price, or at the median. A member's limit then only decides whether it takes part."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.accounts.positions import Position
from wattmesh_orchestrator.deal.rule import refuse_any, require
from wattmesh_orchestrator.retail.pool import PoolRule
from wattmesh_protocol.retail_terms import RetailTerms
from wattmesh_protocol.tables import FILL, ORDER, Cell, Fills, Orders, Trades, table
from wattmesh_protocol.units import MAX_PRICE, Ints, bounded_wh, total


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
        refuse_any(call[:, ORDER.slot] != np.arange(len(call)), "not one order for each slot")
        refuse_any(np.abs(call[:, POOL_ORDER.middle]) > MAX_PRICE, "a price out of range")

    def check_offer(self, call: Orders, offer: Orders) -> None:
        require(len(offer) == len(call), "orders for other slots than the call's")
        self.check_call(offer)

    def decide(self, call: Orders, offers: Sequence[Orders]) -> Trades:
        orders = np.array([call, *offers])
        _, energy_wh, limit, middle = orders.transpose(2, 0, 1)
        price = median(middle) if self._posted is None else self._posted
        # All whom the price suits get it for their limit, and so share pro rata. The others order nothing.
        energy_wh *= np.where(energy_wh > 0, limit >= price, limit <= price)
        limit[:] = price
        return super().decide(orders[0], list(orders[1:]))

    def check_fills(self, call: Orders, offer: Orders, fills: Fills) -> None:
        super().check_fills(call, offer, fills)
        require(self._posted is None or (fills[:, FILL.price] == self._posted).all(), "not the posted price")


def median(rows: Ints) -> Ints:
    ranked = np.sort(rows, axis=0)
    middle: Ints = (ranked[len(rows) // 2] + ranked[(len(rows) - 1) // 2]) // 2
    return middle


def middle_of(limit: Ints, export_price: Ints, above: int) -> Ints:
    """Halfway between the two, and so much above that."""
    return _bounded(_bounded((limit + export_price) // 2) + above)


def posted_orders(left_wh: Ints, limit: Ints, export_price: Ints) -> Orders:
    own, middle = np.where(left_wh > 0, limit, export_price), middle_of(limit, export_price, 0)
    energy_wh = bounded_wh(left_wh) * (np.abs(own) <= MAX_PRICE)
    return table(PoolOrder(np.arange(len(left_wh)), energy_wh, _bounded(own), middle))


def _bounded(price: Ints) -> Ints:
    return np.minimum(np.maximum(price, -MAX_PRICE), MAX_PRICE)


def lately_above_middle(pools: Sequence[Position]) -> int | None:
    """How far the pool's price has lain above the member's own middle, by the energy that it traded."""
    amount = traded_wh = 0
    for pool in pools:
        if len(pool.bookings) and pool.orders.shape[1] == len(POOL_ORDER):
            slot, bought_wh, price = pool.bookings.T
            amount += total(np.abs(bought_wh) * (price - pool.orders[slot, POOL_ORDER.middle]))
            traded_wh += total(np.abs(bought_wh))
    return amount // traded_wh if traded_wh else None
