"""The pool as a deal in pairs, whose convener saw all orders."""

from collections.abc import Sequence

import numpy as np

from wattmesh_orchestrator.arithmetic.rows import slot_and_price, stack, sum_by
from wattmesh_orchestrator.arithmetic.sharing import share_out
from wattmesh_orchestrator.deal.rule import Rule, refuse_any, require_one_order_a_slot
from wattmesh_protocol.retail_terms import RetailTerms
from wattmesh_protocol.tables import FILL, ORDER, TRADE, Fills, Orders, Trade, Trades, empty, table
from wattmesh_protocol.units import MAX_PRICE, Ints


class PoolRule(Rule):
    """All parties are alike, the convener too: each has at most one order a slot, to buy or to sell."""

    market = "retail"
    delivers = True

    def __init__(self, terms: RetailTerms) -> None:
        self._zero_cost = terms.zero_cost

    def check_call(self, call: Orders) -> None:
        require_one_order_a_slot(call)
        refuse_any(call[:, ORDER.energy_wh] == 0, "an order has no energy")

    def check_offer(self, call: Orders, offer: Orders) -> None:
        self.check_call(offer)

    def decide(self, call: Orders, offers: Sequence[Orders]) -> Trades:
        orders, party, number = stack([call, *offers])
        if not len(orders):
            return empty(TRADE)
        slot, limit = orders[:, ORDER.slot], orders[:, ORDER.limit]
        buy, sell, energy_wh = _matched(orders, _filled_wh(orders))
        # The least keen buyer and seller of a slot set its price.
        floor, ceiling = np.full((2, slot.max() + 1), [[-MAX_PRICE], [MAX_PRICE]])
        np.maximum.at(floor, slot[sell], limit[sell])
        np.minimum.at(ceiling, slot[buy], limit[buy])
        price = (floor if self._zero_cost else (floor + ceiling) // 2)[slot[buy]]
        return table(Trade(party[sell], number[sell], party[buy], number[buy], energy_wh, price))

    def check_fills(self, call: Orders, offer: Orders, fills: Fills) -> None:
        priced = np.unique(fills[:, [FILL.order, FILL.price]], axis=0)[:, 0]
        refuse_any(priced[1:] == priced[:-1], "two prices in one slot")


def _filled_wh(orders: Orders) -> Ints:
    """Fills keener limits first, and equal limits pro rata. A level is the orders of one slot and limit."""
    energy_wh = orders[:, ORDER.energy_wh]
    _, first, level = np.unique(slot_and_price(orders), return_index=True, return_inverse=True)
    slot, levels = orders[:, ORDER.slot][first], len(first)
    demand_wh, supply_wh = (sum_by(level, np.maximum(side, 0), levels) for side in (energy_wh, -energy_wh))
    # At each level, its slot's supply at that limit or below, less the demand at that limit or above.
    supplied_wh, demanded_wh = (np.append(0, side.cumsum()) for side in (supply_wh, demand_wh))
    excess_wh = supplied_wh[1:] - supplied_wh[slot.searchsorted(slot)]
    excess_wh -= demanded_wh[slot.searchsorted(slot, "right")] - demanded_wh[:-1]
    available_wh = np.maximum(np.append(demand_wh + excess_wh, supply_wh - excess_wh), 0)
    return share_out(available_wh, np.abs(energy_wh), level + levels * (energy_wh < 0))


def _matched(orders: Orders, filled_wh: Ints) -> tuple[Ints, Ints, Ints]:
    """The buying order, the selling order and the energy of each trade.

    A slot's buyers and sellers stand in two queues, keenest first, and each trades with those beside it.
    """
    slot, side, (filled,) = orders[:, ORDER.slot], np.sign(orders[:, ORDER.energy_wh]), filled_wh.nonzero()
    queue = filled[np.lexsort(((-side * orders[:, ORDER.limit])[filled], slot[filled]))]
    buyers, sellers = queue[side[queue] == 1], queue[side[queue] == -1]
    # Each slot balances, so the two running sums meet at its end.
    bought_wh, sold_wh = filled_wh[buyers].cumsum(), filled_wh[sellers].cumsum()
    ends = np.union1d(bought_wh, sold_wh)
    return buyers[bought_wh.searchsorted(ends)], sellers[sold_wh.searchsorted(ends)], np.diff(ends, prepend=0)
