"""Metered settlement as a deal: a contract delivers what its seller had spare and its buyer lacked.

What a member does not claim may still go to the pool, as holding it back would cost an honest member that
missed one step. Both sides prefer a contract's price to the pool's, and the audit names a habit of skipping.
"""

from collections.abc import Sequence

from wattmesh_orchestrator.arithmetic.rows import stack
from wattmesh_orchestrator.arithmetic.sharing import share_out
from wattmesh_orchestrator.deal.rule import Rule, lot_of, refuse_any, require_lots, require_sold_by_convener
from wattmesh_protocol.tables import CONVENER, FILL, ORDER, TRADE, Fills, Orders, Trade, Trades, empty, table


class DeliveryRule(Rule):
    """The call holds the seller's metered spare energy, and an offer a buyer's claim on each contract."""

    delivers = True

    def __init__(self, market: str) -> None:
        self.market = market

    def check_call(self, call: Orders) -> None:
        require_lots(call)

    def check_offer(self, call: Orders, offer: Orders) -> None:
        floor = call[:, ORDER.limit][lot_of(call, offer)]
        refuse_any(offer[:, ORDER.energy_wh] <= 0, "a claim must buy")
        refuse_any(offer[:, ORDER.limit] < floor, "a claim below the floor")

    def decide(self, call: Orders, offers: Sequence[Orders]) -> Trades:
        if not offers:
            return empty(TRADE)
        claims, offer, order = stack(offers)
        lot = lot_of(call, claims)
        delivered_wh = share_out(-call[:, ORDER.energy_wh], claims[:, ORDER.energy_wh], lot)
        trades = Trade(CONVENER, lot, offer + 1, order, delivered_wh, claims[:, ORDER.limit])
        return table(trades)[delivered_wh > 0]

    def check_fills(self, call: Orders, offer: Orders, fills: Fills) -> None:
        require_sold_by_convener(fills)
        agreed = offer[:, ORDER.limit][fills[:, FILL.order]]
        refuse_any(fills[:, FILL.price] != agreed, "not the agreed price")
