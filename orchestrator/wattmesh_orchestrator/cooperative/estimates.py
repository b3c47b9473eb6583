"""The deal ahead of the day: its trades put each estimate and the tariff on record, and move nothing."""

from collections.abc import Sequence

import numpy as np

from wattmesh_orchestrator.group_rule import GroupRule, require_within, sides_of
from wattmesh_orchestrator.rule import lot_of, require, require_one_order_a_slot
from wattmesh_orchestrator.sharing import share_out
from wattmesh_protocol.orders import FILL_ORDER, FILL_PRICE, LIMIT, SLOT, WH, sum_by, table
from wattmesh_protocol.units import MAX_PRICE, MAX_WH, Ints

MAX_SIZE = 17
"""Above the size factor of the largest order."""
MAX_TARIFF = MAX_PRICE // MAX_SIZE


class EstimateRule(GroupRule):
    """The buyer's limit is its tariff."""

    market = "cooperative"
    delivers = False
    is_ahead = True
    binds = False

    def check_bids(self, bids: Ints) -> None:
        require_one_order_a_slot(bids)
        require_within(bids[:, LIMIT], 0, MAX_TARIFF, "a tariff out of range")

    def check_asks(self, asks: Ints) -> None:
        require((asks[:, WH] < 0).all(), "an estimate of nothing needs no order")
        require((asks[:, LIMIT] <= 0).all(), "a member must take any tariff")

    def decide(self, call: Ints, offers: Sequence[Ints]) -> Ints:
        sides = sides_of(call, offers)
        rows = np.flatnonzero(np.isin(sides.asks[:, SLOT], sides.bids[:, SLOT]))
        asks = sides.asks[rows]
        bid = lot_of(sides.bids, asks)
        tariff = sides.bids[bid, LIMIT]
        recorded_wh = share_out(sides.bids[:, WH], -asks[:, WH], bid)
        trades = table(sides.seller[rows], sides.order[rows], sides.buyer, bid, recorded_wh, tariff)
        return trades[recorded_wh > 0]

    def check_purchases(self, bids: Ints, fills: Ints) -> None:
        require((fills[:, FILL_PRICE] == bids[fills[:, FILL_ORDER], LIMIT]).all(), "not the tariff")

    def check_sales(self, asks: Ints, fills: Ints) -> None:
        require_one_order_a_slot(asks[fills[:, FILL_ORDER]])


def tariff_orders(tariff: Ints) -> Ints:
    """The buyer's orders, from its base price for each slot. It stays out where that is negative."""
    return table(np.arange(len(tariff)), MAX_WH, np.minimum(tariff, MAX_TARIFF))[tariff >= 0]


def estimate_orders(estimate_wh: Ints) -> Ints:
    """A member's orders, from its estimate for each slot."""
    return table(np.arange(len(estimate_wh)), -np.minimum(estimate_wh, MAX_WH), 0)[estimate_wh > 0]


def declared_wh(trades: Ints, slots: int) -> Ints:
    """The estimate on record for each slot, from a member's rows of slot, signed energy and price."""
    return sum_by(trades[:, SLOT], np.abs(trades[:, WH]), slots)
