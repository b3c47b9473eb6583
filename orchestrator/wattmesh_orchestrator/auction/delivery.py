"""Metered settlement as a deal: a contract delivers what its seller had spare and its buyer lacked."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from wattmesh_orchestrator.rule import Rule, lot_of, require, require_lots, require_sold_by_convener
from wattmesh_orchestrator.splitting import share_out
from wattmesh_protocol.orders import (
    CONVENER,
    FILL_ORDER,
    FILL_PRICE,
    LIMIT,
    SLOT,
    TRADE_COLUMNS,
    WH,
    empty,
    stack,
    sum_by,
    table,
)
from wattmesh_protocol.units import MAX_PRICE, Ints


class DeliveryRule(Rule):
    """The call holds the seller's metered spare energy, and an offer a buyer's claim on each contract."""

    delivers = True

    def __init__(self, market: str) -> None:
        self.market = market

    def check_call(self, call: Ints) -> None:
        require_lots(call)

    def check_offer(self, call: Ints, offer: Ints) -> None:
        require(set(offer[:, SLOT].tolist()) <= set(call[:, SLOT].tolist()), "a claim on a slot with no lot")
        require((offer[:, WH] > 0).all(), "a claim must buy")
        require((offer[:, LIMIT] >= call[lot_of(call, offer), LIMIT]).all(), "a claim below the floor")

    def decide(self, call: Ints, offers: Sequence[Ints]) -> Ints:
        if not offers:
            return empty(TRADE_COLUMNS)
        claims, offer, order = stack(offers)
        lot = lot_of(call, claims)
        delivered_wh = share_out(-call[:, WH], claims[:, WH], lot)
        return table(CONVENER, lot, offer + 1, order, delivered_wh, claims[:, LIMIT])[delivered_wh > 0]

    def check_fills(self, call: Ints, offer: Ints, fills: Ints) -> None:
        require_sold_by_convener(fills)
        require((fills[:, FILL_PRICE] == offer[fills[:, FILL_ORDER], LIMIT]).all(), "not the agreed price")


def spare_for(contracts: Ints, spare_wh: Ints) -> Ints:
    """The seller's call. Contracts are rows of slot, energy and price."""
    slot = contracts[:, SLOT]
    deliverable_wh = np.minimum(spare_wh, sum_by(slot, contracts[:, WH], len(spare_wh)))
    floor = np.full(len(spare_wh), MAX_PRICE)
    np.minimum.at(floor, slot, contracts[:, LIMIT])
    return table(np.arange(len(spare_wh)), -deliverable_wh, floor)[deliverable_wh > 0]


def claims_on(calls: Sequence[Ints], contracts: Sequence[Ints], lacking_wh: Ints) -> list[Ints]:
    """The buyer's offer to each seller: what it lacked, shared over the contracts that can deliver."""
    live = []
    for call, held in zip(calls, contracts, strict=True):
        floor = np.full(len(lacking_wh), MAX_PRICE + 1)
        floor[call[:, SLOT]] = call[:, LIMIT]
        live.append(held[held[:, LIMIT] >= floor[held[:, SLOT]]])
    claims, seller, _ = stack(live)
    claims[:, WH] = share_out(lacking_wh, claims[:, WH], claims[:, SLOT])
    return [claims[(seller == index) & (claims[:, WH] > 0)] for index in range(len(calls))]


def within_contracts(claims: Ints, contracts: Ints) -> bool:
    left: Counter[tuple[int, int]] = Counter()
    for slot, energy_wh, price in contracts.tolist():
        left[slot, price] += energy_wh
    for slot, energy_wh, price in claims.tolist():
        left[slot, price] -= energy_wh
    return min(left.values(), default=0) >= 0
