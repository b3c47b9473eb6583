"""Associations as a deal: each of the buyer's requests is cleared, and the shares become contracts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.arithmetic.rows import sum_by
from wattmesh_orchestrator.association.clearing import as_delivered, clear
from wattmesh_orchestrator.deal.group_rule import GroupRule, require_within, sides_of
from wattmesh_orchestrator.deal.rule import require
from wattmesh_protocol.group_terms import AssociationTerms
from wattmesh_protocol.tables import FILL, ORDER, TRADE, Cell, Fills, Orders, Trade, Trades, empty, table
from wattmesh_protocol.units import MAX_WH, PPM, Ints


class RegionOrder(NamedTuple):
    slot: Cell
    energy_wh: Cell
    limit: Cell
    region: Cell
    refusal: Cell
    """The buyer refuses a market price above it, and a prosumer a share of fewer Wh."""


REGION_ORDER = RegionOrder(*range(5))

# With a fill from each of 100 prosumers for every request, the buyer's outcome still fits in one frame.
MAX_REQUESTS = 600


class AssociationRule(GroupRule):
    market = "association"
    delivers = False
    is_ahead = True
    call_columns = offer_columns = REGION_ORDER

    def __init__(self, terms: AssociationTerms, slot_availability_ppm: Ints | None = None) -> None:
        """The network's availability in each slot comes on top of the routes'."""
        self._terms, self._slot_availability_ppm = terms, slot_availability_ppm
        self._availability_ppm, self._overhead = grid_of(terms)

    def check_bids(self, bids: Orders) -> None:
        require(len(bids) <= MAX_REQUESTS, "too many requests")
        self._check_regions(bids)
        place = bids[:, ORDER.slot] * len(self._terms.regions) + bids[:, REGION_ORDER.region]
        require((np.diff(place) > 0).all(), "requests must rise by slot and then region, one for each")

    def check_asks(self, asks: Orders) -> None:
        self._check_regions(asks)
        ask = RegionOrder(*asks.T)
        require((ask.energy_wh < 0).all(), "an order with no energy")
        require(((ask.refusal >= 0) & (ask.refusal <= -ask.energy_wh)).all(), "no such share")

    def _check_regions(self, orders: Orders) -> None:
        require_within(orders[:, REGION_ORDER.region], 0, len(self._terms.regions) - 1, "no such region")

    def decide(self, call: Orders, offers: Sequence[Orders]) -> Trades:
        sides = sides_of(call, offers)
        available_wh = -sides.asks[:, ORDER.energy_wh]
        if self._slot_availability_ppm is not None:
            available_wh = available_wh * self._slot_availability_ppm[sides.asks[:, ORDER.slot]] // PPM
        left_wh, trades = available_wh.copy(), [empty(TRADE)]
        for request, (slot, demand_wh, limit, region, penalty) in enumerate(sides.bids.tolist()):
            rows = np.flatnonzero(sides.asks[:, ORDER.slot] == slot)
            ask = RegionOrder(*sides.asks[rows].T)
            route = self._availability_ppm[ask.region, region], self._overhead[ask.region, region]
            capacity_wh, price = as_delivered(available_wh[rows], ask.limit, *route)
            capacity_wh = np.where(price <= limit, np.minimum(capacity_wh, left_wh[rows]), 0)
            cleared = clear(capacity_wh, price, demand_wh, self._terms, ask.refusal, penalty)
            left_wh[rows] -= cleared.sold_wh
            parties = sides.seller[rows], sides.order[rows], sides.buyer, request
            trades.append(table(Trade(*parties, cleared.sold_wh, cleared.paid_price))[cleared.sold_wh > 0])
        return np.concatenate(trades)

    def check_purchases(self, bids: Orders, fills: Fills) -> None:
        request = fills[:, FILL.order]
        excess = fills[:, FILL.energy_wh] * (fills[:, FILL.price] - bids[request, REGION_ORDER.refusal])
        require((sum_by(request, excess, len(bids)) <= 0).all(), "a market price above the penalty price")

    def check_sales(self, asks: Orders, fills: Fills) -> None:
        least_wh = asks[fills[:, FILL.order], REGION_ORDER.refusal]
        require((fills[:, FILL.energy_wh] >= least_wh).all(), "a share that was refused")


def grid_of(terms: AssociationTerms) -> tuple[Ints, Ints]:
    """Availability in ppm and overhead, each by the prosumer's region and then the request's."""
    availability_ppm = PPM * np.eye(len(terms.regions), dtype=np.int64)
    overhead = np.zeros_like(availability_ppm)
    for origin, destination, share_ppm, price in terms.routes:
        route = terms.regions.index(origin), terms.regions.index(destination)
        availability_ppm[route], overhead[route] = share_ppm, price
    return availability_ppm, overhead


def request_orders(demand_wh: Ints, penalty_price: Ints | int) -> Orders:
    """The buyer's orders, from its demand by slot and region. The penalty price limits each contract too."""
    slot, region = np.nonzero(demand_wh > 0)
    penalty = np.broadcast_to(penalty_price, demand_wh.shape)[slot, region]
    return table(RegionOrder(slot, np.minimum(demand_wh[slot, region], MAX_WH), penalty, region, penalty))


def prosumer_orders(spare_wh: Ints, ask: Ints | int, region: int, least_share_ppm: int = 0) -> Orders:
    """A prosumer's orders, from its forecast for each slot. It refuses less than that share of its energy."""
    energy_wh = np.minimum(spare_wh, MAX_WH)
    least_wh = -(-energy_wh * least_share_ppm // PPM)
    return table(RegionOrder(np.arange(len(spare_wh)), -energy_wh, ask, region, least_wh))[energy_wh > 0]
