"""The auction as a deal: the call holds one lot per slot, and each lot is one game."""

from collections.abc import Sequence

import numpy as np

from wattmesh_orchestrator.auction.game import MAX_SUB_GAMES, Games, Kernel
from wattmesh_orchestrator.rule import (
    Rule,
    lot_of,
    require,
    require_lots,
    require_one_order_a_slot,
    require_sold_by_convener,
)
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
    table,
)
from wattmesh_protocol.units import Ints

# After the slot, an order's columns are those of `Lot` or `Bid`.
ASK, CONCESSION, SUB_GAMES = 3, 4, 5
OPENING, SENSITIVITY = 3, 4


class AuctionRule(Rule):
    market = "auction"
    is_ahead = True
    call_columns = 6
    offer_columns = 5

    def __init__(self, kernel: Kernel, rounds: int, *, firm: bool = False) -> None:
        self.delivers = self.moves_batteries = firm
        self._kernel = kernel
        self._rounds = rounds

    def check_call(self, call: Ints) -> None:
        require_lots(call)
        require((call[:, ASK] >= call[:, LIMIT]).all(), "an ask below its floor")
        require((call[:, CONCESSION] >= 0).all(), "an ask that rises")
        sub_games = call[:, SUB_GAMES]
        require(((sub_games >= 1) & (sub_games <= MAX_SUB_GAMES)).all(), "too many sub-games, or none")

    def check_offer(self, call: Ints, offer: Ints) -> None:
        require_one_order_a_slot(offer)
        require(set(offer[:, SLOT].tolist()) <= set(call[:, SLOT].tolist()), "a bid in a slot with no lot")
        require((offer[:, WH] > 0).all(), "a bidder must buy")
        require((offer[:, OPENING] <= offer[:, LIMIT]).all(), "an opening bid above its limit")
        require((offer[:, SENSITIVITY] >= 0).all(), "a bid that falls")

    def decide(self, call: Ints, offers: Sequence[Ints]) -> Ints:
        if not offers:
            return empty(TRADE_COLUMNS)
        bids, offer, order = stack(offers)
        lot = lot_of(call, bids)
        by_lot = lot.argsort(kind="stable")
        starts = lot[by_lot].searchsorted(np.arange(len(call) + 1)).astype(np.int64)
        awards = self._kernel(Games(_lots(call), bids[by_lot, 1:], starts, self._rounds)).awards
        won = by_lot[awards[:, 0]]
        return table(CONVENER, lot[won], offer[won] + 1, order[won], awards[:, 1], awards[:, 2])

    def check_fills(self, call: Ints, offer: Ints, fills: Ints) -> None:
        require_sold_by_convener(fills)
        bids = offer[fills[:, FILL_ORDER]]
        lowest = np.maximum(bids[:, OPENING], call[lot_of(call, bids), LIMIT])
        require((fills[:, FILL_PRICE] >= lowest).all(), "a price that was never bid or asked")


def _lots(call: Ints) -> Ints:
    lots = call[:, 1:].copy()
    lots[:, 0] *= -1
    return lots
