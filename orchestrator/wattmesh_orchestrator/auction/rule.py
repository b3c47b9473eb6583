"""The auction as a deal: the call holds one lot per slot, and each lot is one game."""

from collections.abc import Sequence

import numpy as np

from wattmesh_orchestrator.auction.game import MAX_SUB_GAMES, Games, Kernel
from wattmesh_orchestrator.compiled import Table, compiled
from wattmesh_orchestrator.rule import (
    Rule,
    lot_of,
    require_lots,
    require_one_order_a_slot,
    require_sold_by_convener,
)
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.orders import (
    CONVENER,
    FILL_ORDER,
    FILL_PRICE,
    LIMIT,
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
        _check_lots(call)

    def check_offer(self, call: Ints, offer: Ints) -> None:
        _check_bids(call, offer)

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
        _check_awards(call, offer, fills)


@compiled
def _check_lots(call: Table) -> None:
    require_lots(call)
    for lot in call:
        if lot[ASK] < lot[LIMIT]:
            raise PeerError("an ask below its floor")
        if lot[CONCESSION] < 0:
            raise PeerError("an ask that rises")
        if not 1 <= lot[SUB_GAMES] <= MAX_SUB_GAMES:
            raise PeerError("too many sub-games, or none")


@compiled
def _check_bids(call: Table, offer: Table) -> None:
    require_one_order_a_slot(offer)
    lot_of(call, offer)
    for bid in offer:
        if bid[WH] <= 0:
            raise PeerError("a bidder must buy")
        if bid[OPENING] > bid[LIMIT]:
            raise PeerError("an opening bid above its limit")
        if bid[SENSITIVITY] < 0:
            raise PeerError("a bid that falls")


@compiled
def _check_awards(call: Table, offer: Table, fills: Table) -> None:
    require_sold_by_convener(fills)
    lots = lot_of(call, offer)
    for fill in fills:
        bid = fill[FILL_ORDER]
        if fill[FILL_PRICE] < max(offer[bid, OPENING], call[lots[bid], LIMIT]):
            raise PeerError("a price that was never bid or asked")


def _lots(call: Ints) -> Ints:
    lots = call[:, 1:].copy()
    lots[:, 0] *= -1
    return lots
