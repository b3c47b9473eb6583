"""The auction as a deal: the call holds one lot per slot, and each lot is one game."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.arithmetic.rows import stack
from wattmesh_orchestrator.auction.game import LOT, MAX_SUB_GAMES, Games, Kernel
from wattmesh_orchestrator.deal.rule import (
    Rule,
    lot_of,
    refuse_any,
    require_lots,
    require_one_order_a_slot,
    require_sold_by_convener,
)
from wattmesh_protocol.tables import CONVENER, FILL, TRADE, Cell, Fills, Orders, Trade, Trades, empty, table


class LotOrder(NamedTuple):
    """A `Lot` in a call. It sells, so its energy is negative."""

    slot: Cell
    energy_wh: Cell
    floor: Cell
    ask: Cell
    concession: Cell
    sub_games: Cell


class BidOrder(NamedTuple):
    """A `Bid` in an offer."""

    slot: Cell
    energy_wh: Cell
    limit: Cell
    opening: Cell
    sensitivity: Cell


LOT_ORDER, BID_ORDER = LotOrder(*range(6)), BidOrder(*range(5))


class AuctionRule(Rule):
    market = "auction"
    is_ahead = True
    call_columns, offer_columns = LOT_ORDER, BID_ORDER

    def __init__(self, kernel: Kernel, rounds: int, *, firm: bool = False) -> None:
        self.delivers = self.moves_batteries = firm
        self._kernel = kernel
        self._rounds = rounds

    def check_call(self, call: Orders) -> None:
        require_lots(call)
        refuse_any(call[:, LOT_ORDER.ask] < call[:, LOT_ORDER.floor], "an ask below its floor")
        refuse_any(call[:, LOT_ORDER.concession] < 0, "an ask that rises")
        sub_games = call[:, LOT_ORDER.sub_games]
        refuse_any((sub_games < 1) | (sub_games > MAX_SUB_GAMES), "too many sub-games, or none")

    def check_offer(self, call: Orders, offer: Orders) -> None:
        require_one_order_a_slot(offer)
        lot_of(call, offer)
        refuse_any(offer[:, BID_ORDER.energy_wh] <= 0, "a bidder must buy")
        refuse_any(offer[:, BID_ORDER.opening] > offer[:, BID_ORDER.limit], "an opening bid above its limit")
        refuse_any(offer[:, BID_ORDER.sensitivity] < 0, "a bid that falls")

    def decide(self, call: Orders, offers: Sequence[Orders]) -> Trades:
        if not offers:
            return empty(TRADE)
        bids, offer, order = stack(offers)
        lot = lot_of(call, bids)
        by_lot = lot.argsort(kind="stable")
        starts = lot[by_lot].searchsorted(np.arange(len(call) + 1)).astype(np.int64)
        lots = call[:, LOT_ORDER.energy_wh :].copy()
        lots[:, LOT.energy_wh] *= -1
        games = Games(lots, bids[by_lot, BID_ORDER.energy_wh :], starts, self._rounds)
        bidder, energy_wh, price = self._kernel(games).awards.T
        won = by_lot[bidder]
        return table(Trade(CONVENER, lot[won], offer[won] + 1, order[won], energy_wh, price))

    def check_fills(self, call: Orders, offer: Orders, fills: Fills) -> None:
        require_sold_by_convener(fills)
        least = np.maximum(offer[:, BID_ORDER.opening], call[:, LOT_ORDER.floor][lot_of(call, offer)])
        refuse_any(fills[:, FILL.price] < least[fills[:, FILL.order]], "a price that was never bid or asked")
