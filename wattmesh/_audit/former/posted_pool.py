"""The pool in pairs at a posted price, or at the median."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wattmesh._audit.former.pool import PoolRule
from wattmesh_orchestrator.deal.rule import refuse_any, require
from wattmesh_orchestrator.retail.pool import median
from wattmesh_protocol.retail_terms import RetailTerms
from wattmesh_protocol.tables import FILL, ORDER, Cell, Fills, Orders, Trades
from wattmesh_protocol.units import MAX_PRICE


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
        require(np.array_equal(call[:, ORDER.slot], np.arange(len(call))), "not one order for each slot")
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
        call, *offers = orders
        return super().decide(call, offers)

    def check_fills(self, call: Orders, offer: Orders, fills: Fills) -> None:
        super().check_fills(call, offer, fills)
        require(self._posted is None or (fills[:, FILL.price] == self._posted).all(), "not the posted price")
