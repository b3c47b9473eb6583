"""Metered settlement as a deal: a contract delivers what its seller had spare and its buyer lacked."""

from collections.abc import Sequence

import numpy as np

from wattmesh_orchestrator.compiled import Column, Table, compiled
from wattmesh_orchestrator.rule import Rule, lot_of, require_lots, require_sold_by_convener
from wattmesh_orchestrator.sharing import share_out
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.orders import (
    CONVENER,
    FILL_ORDER,
    FILL_PRICE,
    LIMIT,
    SLOT,
    TRADE_COLUMNS,
    WH,
    empty,
    sources_of,
    stack,
    sum_by,
    table,
    unstack,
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
        _check_claims(call, offer)

    def decide(self, call: Ints, offers: Sequence[Ints]) -> Ints:
        if not offers:
            return empty(TRADE_COLUMNS)
        claims, offer, order = stack(offers)
        lot = lot_of(call, claims)
        delivered_wh = share_out(-call[:, WH], claims[:, WH], lot)
        return table(CONVENER, lot, offer + 1, order, delivered_wh, claims[:, LIMIT])[delivered_wh > 0]

    def check_fills(self, call: Ints, offer: Ints, fills: Ints) -> None:
        _check_delivered(offer, fills)


@compiled
def _check_claims(call: Table, offer: Table) -> None:
    for row, lot in enumerate(lot_of(call, offer)):
        if offer[row, WH] <= 0:
            raise PeerError("a claim must buy")
        if offer[row, LIMIT] < call[lot, LIMIT]:
            raise PeerError("a claim below the floor")


@compiled
def _check_delivered(offer: Table, fills: Table) -> None:
    require_sold_by_convener(fills)
    for fill in fills:
        if fill[FILL_PRICE] != offer[fill[FILL_ORDER], LIMIT]:
            raise PeerError("not the agreed price")


def spare_for(contracts: Ints, spare_wh: Ints) -> Ints:
    """The seller's call. Contracts are rows of slot, energy and price."""
    slot = contracts[:, SLOT]
    deliverable_wh = np.minimum(spare_wh, sum_by(slot, contracts[:, WH], len(spare_wh)))
    floor = np.full(len(spare_wh), MAX_PRICE)
    np.minimum.at(floor, slot, contracts[:, LIMIT])
    return table(np.arange(len(spare_wh)), -deliverable_wh, floor)[deliverable_wh > 0]


def claims_on(calls: Sequence[Ints], contracts: Sequence[Ints], lacking_wh: Ints) -> list[Ints]:
    """The buyer's offer to each seller: what it lacked, shared over the contracts that can deliver."""
    lots = np.concatenate(calls)
    floor = np.full((len(calls), len(lacking_wh)), MAX_PRICE + 1)
    floor[sources_of(calls), lots[:, SLOT]] = lots[:, LIMIT]
    claims, seller = np.concatenate(contracts), sources_of(contracts)
    deliverable_wh = claims[:, WH] * (claims[:, LIMIT] >= floor[seller, claims[:, SLOT]])
    claims[:, WH] = share_out(lacking_wh, deliverable_wh, claims[:, SLOT])
    claimed = claims[:, WH] > 0
    return unstack(claims[claimed], seller[claimed], len(calls))


def within_contracts(claims: Ints, contracts: Ints) -> bool:
    """Whether the contracts cover the claims, in each slot and at each price."""
    rows = np.concatenate([contracts, claims * (1, -1, 1)])
    return _never_short(rows, np.lexsort((rows[:, LIMIT], rows[:, SLOT])))


@compiled
def _never_short(rows: Table, ranking: Column) -> bool:
    """The ranking keeps each slot and price together, with its contracts before its claims."""
    slot = price = left_wh = 0
    for row in ranking:
        if rows[row, SLOT] != slot or rows[row, LIMIT] != price:
            slot, price, left_wh = rows[row, SLOT], rows[row, LIMIT], 0
        left_wh += rows[row, WH]
        if left_wh < 0:
            return False
    return True
