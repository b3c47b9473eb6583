"""The pool's settlement as a deal: it nets what the members' meters have left, slot by slot."""

from collections.abc import Sequence

import numpy as np
from numba import njit

from wattmesh_orchestrator.compiled import Column, Table, compiled
from wattmesh_orchestrator.rule import Rule, require_one_order_a_slot
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.orders import (
    BUY_ORDER,
    BUYER,
    FILL_ORDER,
    FILL_PRICE,
    LIMIT,
    SELL_ORDER,
    SELLER,
    SLOT,
    TRADE_COLUMNS,
    TRADE_PRICE,
    TRADE_WH,
    WH,
    table,
)
from wattmesh_protocol.retail_terms import RetailTerms
from wattmesh_protocol.units import MAX_PRICE, Ints, bounded_wh

_HALF_BITS = 14


class PoolRule(Rule):
    """All parties are alike, the convener too: each has at most one order a slot, to buy or to sell."""

    market = "retail"
    delivers = True

    def __init__(self, terms: RetailTerms) -> None:
        self._zero_cost = terms.zero_cost

    def check_call(self, call: Ints) -> None:
        _check_orders(call)

    def check_offer(self, call: Ints, offer: Ints) -> None:
        _check_orders(offer)

    def decide(self, call: Ints, offers: Sequence[Ints]) -> Ints:
        lengths = np.array([len(orders) for orders in (call, *offers)], np.int64)
        return _clear(np.concatenate([call, *offers]), lengths, self._zero_cost)

    def check_fills(self, call: Ints, offer: Ints, fills: Ints) -> None:
        _check_one_price(offer, fills)


def pool_orders(left_wh: Ints, import_price: Ints, export_price: Ints, fee: int, terms: RetailTerms) -> Ints:
    """A member's orders for what it still lacks (positive) or has spare, at what the utility would give."""
    limit = np.where(left_wh > 0, import_price - fee, terms.margin if terms.zero_cost else export_price)
    orders = table(np.arange(len(left_wh)), bounded_wh(left_wh), limit)
    return orders.compress((left_wh != 0) & (np.abs(limit) <= MAX_PRICE), axis=0)


@compiled
def _check_orders(orders: Table) -> None:
    require_one_order_a_slot(orders)
    for order in orders:
        if order[WH] == 0:
            raise PeerError("an order has no energy")


@compiled
def _check_one_price(offer: Table, fills: Table) -> None:
    price = np.zeros(len(offer), np.int64)
    for fill in fills:
        price[fill[FILL_ORDER]] = fill[FILL_PRICE]
    for fill in fills:
        if price[fill[FILL_ORDER]] != fill[FILL_PRICE]:
            raise PeerError("two prices in one slot")


@njit(cache=True)
def _cross(orders: Ints, buyers: Ints, sellers: Ints) -> tuple[int, int, int]:
    """Where supply meets demand: the energy, and the limits of the last seller and the last buyer."""
    b = s = bought_wh = sold_wh = volume_wh = floor = ceiling = 0
    while b < len(buyers) and s < len(sellers) and orders[buyers[b], LIMIT] >= orders[sellers[s], LIMIT]:
        floor, ceiling = orders[sellers[s], LIMIT], orders[buyers[b], LIMIT]
        demand_wh, supply_wh = bought_wh + orders[buyers[b], WH], sold_wh - orders[sellers[s], WH]
        volume_wh = min(demand_wh, supply_wh)
        if demand_wh == volume_wh:
            b, bought_wh = b + 1, demand_wh
        if supply_wh == volume_wh:
            s, sold_wh = s + 1, supply_wh
    return volume_wh, floor, ceiling


@njit(cache=True)
def _share(orders: Ints, queue: Ints, left_wh: int, shares: Ints) -> None:
    """Fills keener limits first, and equal limits pro rata by largest remainders."""
    first = 0
    while left_wh:
        end, claimed_wh = first, 0
        while end < len(queue) and orders[queue[end], LIMIT] == orders[queue[first], LIMIT]:
            shares[queue[end]] = abs(orders[queue[end], WH])
            claimed_wh += shares[queue[end]]
            end += 1
        if claimed_wh > left_wh:
            odd_wh, remainders = left_wh, np.empty(end - first, np.int64)
            for index, row in enumerate(queue[first:end]):
                # Claim times energy, in two halves: among a thousand large parties it would pass 64 bits.
                high, low = divmod(shares[row], 1 << _HALF_BITS)
                whole, carried = divmod(high * left_wh, claimed_wh)
                rest, remainders[index] = divmod((carried << _HALF_BITS) + low * left_wh, claimed_wh)
                shares[row] = (whole << _HALF_BITS) + rest
                odd_wh -= shares[row]
            for _ in range(odd_wh):
                largest = remainders.argmax()
                shares[queue[first + largest]] += 1
                remainders[largest] = -1
            return
        first, left_wh = end, left_wh - claimed_wh


@compiled
def _clear(orders: Table, lengths: Column, zero_cost: bool) -> Table:
    slots = 0
    for row in range(len(orders)):
        slots = max(slots, orders[row, SLOT] + 1)
    # Each slot's buyers, and its sellers, keenest first and otherwise in tie order.
    queues, counts = np.empty((slots, 2, len(lengths)), np.int64), np.zeros((slots, 2), np.int64)
    party, number = np.empty(len(orders), np.int64), np.empty(len(orders), np.int64)
    row = 0
    for owner in range(len(lengths)):
        for order in range(lengths[owner]):
            party[row], number[row] = owner, order
            slot, side = orders[row, SLOT], 1 if orders[row, WH] < 0 else 0
            queue, place = queues[slot, side], counts[slot, side]
            while place > 0 and (orders[queue[place - 1], LIMIT] - orders[row, LIMIT]) * (1 - 2 * side) < 0:
                queue[place] = queue[place - 1]
                place -= 1
            queue[place] = row
            counts[slot, side] += 1
            row += 1

    trades, made = np.empty((len(orders), TRADE_COLUMNS), np.int64), 0
    shares = np.zeros(len(orders), np.int64)
    for slot in range(slots):
        buyers, sellers = queues[slot, 0, : counts[slot, 0]], queues[slot, 1, : counts[slot, 1]]
        volume_wh, floor, ceiling = _cross(orders, buyers, sellers)
        price = floor if zero_cost else (floor + ceiling) // 2
        _share(orders, buyers, volume_wh, shares)
        _share(orders, sellers, volume_wh, shares)
        # The north-west corner walk: each trade uses up a buyer or a seller.
        b = s = 0
        while b < len(buyers) and s < len(sellers):
            buy, sell = buyers[b], sellers[s]
            energy_wh = min(shares[buy], shares[sell])
            if energy_wh > 0:
                trade = trades[made]
                trade[SELLER], trade[SELL_ORDER] = party[sell], number[sell]
                trade[BUYER], trade[BUY_ORDER] = party[buy], number[buy]
                trade[TRADE_WH], trade[TRADE_PRICE] = energy_wh, price
                made += 1
            shares[buy] -= energy_wh
            shares[sell] -= energy_wh
            b += shares[buy] == 0
            s += shares[sell] == 0
    return trades[:made]
