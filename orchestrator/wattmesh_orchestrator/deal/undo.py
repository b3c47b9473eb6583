"""Takes back a market's trades, before their day is settled again. It is a deal like any other."""

from collections.abc import Iterable, Sequence

import numpy as np

from wattmesh_orchestrator.arithmetic.rows import stack
from wattmesh_orchestrator.deal.rule import Rule, lot_of, require, require_one_order_a_slot
from wattmesh_protocol.tables import (
    CONVENER,
    ORDER,
    TRADE,
    Bookings,
    Fills,
    Orders,
    Trade,
    Trades,
    empty,
    table,
)


class UndoRule(Rule):
    """The seller convenes, and buys back. Each buyer offers all that it bought, at the prices it paid."""

    delivers = takes_back = True

    def __init__(self, undone: Rule) -> None:
        self.market, self.moves_batteries = undone.market, undone.moves_batteries

    def check_call(self, call: Orders) -> None:
        require((call[:, ORDER.energy_wh] > 0).all(), "the convener must buy back")
        require_one_order_a_slot(call)

    def check_offer(self, call: Orders, offer: Orders) -> None:
        require((offer[:, ORDER.energy_wh] < 0).all(), "an offer must sell back")
        is_within = offer[:, ORDER.limit] <= call[lot_of(call, offer), ORDER.limit]
        require(is_within.all(), "a price above what was paid")

    def decide(self, call: Orders, offers: Sequence[Orders]) -> Trades:
        if not offers:
            return empty(TRADE)
        rows, offer, order = stack(offers)
        energy_wh, price = -rows[:, ORDER.energy_wh], rows[:, ORDER.limit]
        return table(Trade(offer + 1, order, CONVENER, lot_of(call, rows), energy_wh, price))

    def check_fills(self, call: Orders, offer: Orders, fills: Fills) -> None:
        whole = [
            [row, CONVENER, -energy_wh, price] for row, (_, energy_wh, price) in enumerate(offer.tolist())
        ]
        require(fills.tolist() == whole, "trades that are taken back in part")


def buying_back(sales: Iterable[Bookings]) -> Orders:
    """One order for each slot, which covers these sales."""
    by_slot: dict[int, tuple[int, int]] = {}
    for slot, bought_wh, price in np.concatenate(list(sales)).tolist():
        energy_wh, limit = by_slot.get(slot, (0, price))
        by_slot[slot] = energy_wh - bought_wh, max(limit, price)
    return np.array([(slot, *by_slot[slot]) for slot in sorted(by_slot)], np.int64)


def selling_back(bought: Bookings) -> Orders:
    return np.array(bought * (1, -1, 1), np.int64)
