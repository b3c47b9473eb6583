"""The auction as a deal: each lot in the call is one game.

A slot may have several lots, and a buyer several bids. The lots are played in turn, cheapest first, each for
what the bids still lack. So a kernel only ever sees one lot.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.arithmetic.rows import places_in, stack
from wattmesh_orchestrator.auction.game import LOT, MAX_SUB_GAMES, Games, Kernel
from wattmesh_orchestrator.deal.rule import Rule, lot_of, refuse_any, require_sold_by_convener
from wattmesh_protocol.charter import MAX_BIDDERS
from wattmesh_protocol.tables import (
    CONVENER,
    FILL,
    ORDER,
    TRADE,
    Cell,
    Fills,
    Orders,
    Trade,
    Trades,
    empty,
    table,
)
from wattmesh_protocol.units import Ints

MAX_BLOCKS = 16
"""The most lots, or bids of one buyer, in a slot."""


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
        refuse_any(call[:, LOT_ORDER.energy_wh] >= 0, "the convener must sell")
        _require_blocks(call)
        slot, floor = call[:, LOT_ORDER.slot], call[:, LOT_ORDER.floor]
        refuse_any((floor[1:] < floor[:-1]) & (slot[1:] == slot[:-1]), "a slot's floors must not fall")
        refuse_any(call[:, LOT_ORDER.ask] < floor, "an ask below its floor")
        refuse_any(call[:, LOT_ORDER.concession] < 0, "an ask that rises")
        sub_games = call[:, LOT_ORDER.sub_games]
        refuse_any((sub_games < 1) | (sub_games > MAX_SUB_GAMES), "too many sub-games, or none")

    def check_offer(self, call: Orders, offer: Orders) -> None:
        _require_blocks(offer)
        lot_of(call, offer)
        refuse_any(offer[:, BID_ORDER.energy_wh] <= 0, "a bidder must buy")
        refuse_any(offer[:, BID_ORDER.opening] > offer[:, BID_ORDER.limit], "an opening bid above its limit")
        refuse_any(offer[:, BID_ORDER.sensitivity] < 0, "a bid that falls")

    def decide(self, call: Orders, offers: Sequence[Orders]) -> Trades:
        if not offers:
            return empty(TRADE)
        bids, offer, order = stack(offers)
        by_slot = bids[:, BID_ORDER.slot].argsort(kind="stable")
        bids, offer, order = bids[by_slot], offer[by_slot], order[by_slot]
        turn, awards = places_in(call[:, LOT_ORDER.slot]), []
        for number in range(turn.max(initial=0) + 1):
            awards.append(self._play(call, np.flatnonzero(turn == number), bids))
            np.subtract.at(bids[:, BID_ORDER.energy_wh], awards[-1][1], awards[-1][2])
        played = np.concatenate(awards, axis=1)
        lot, won, energy_wh, price = played[:, played[0].argsort(kind="stable")]
        return table(Trade(CONVENER, lot, offer[won] + 1, order[won], energy_wh, price))

    def _play(self, call: Orders, lots: Ints, bids: Orders) -> Ints:
        """Plays lots of different slots. Returns rows of each award's lot, bid, energy and price."""
        terms, bid = call[lots], BidOrder(*bids.T)
        game: Ints = terms[:-1, LOT_ORDER.slot].searchsorted(np.asarray(bid.slot))
        can_win = (terms[game, LOT_ORDER.slot] == bid.slot) & (terms[game, LOT_ORDER.floor] <= bid.limit)
        (playing,) = (can_win & (bid.energy_wh > 0)).nonzero()
        if len(playing) > MAX_BIDDERS:
            keenest = playing[np.lexsort((-bid.limit[playing], game[playing]))]
            playing = np.sort(keenest[places_in(game[keenest]) < MAX_BIDDERS])
        starts = game[playing].searchsorted(np.arange(len(lots) + 1)).astype(np.int64)
        games = Games(
            terms[:, LOT_ORDER.energy_wh :].copy(), bids[playing, BID_ORDER.energy_wh :], starts, self._rounds
        )
        games.lots[:, LOT.energy_wh] *= -1
        bidder, energy_wh, price = self._kernel(games).awards.T
        return np.array([lots[game[playing[bidder]]], playing[bidder], energy_wh, price])

    def check_fills(self, call: Orders, offer: Orders, fills: Fills) -> None:
        require_sold_by_convener(fills)
        least = np.maximum(offer[:, BID_ORDER.opening], call[:, LOT_ORDER.floor][lot_of(call, offer)])
        refuse_any(fills[:, FILL.price] < least[fills[:, FILL.order]], "a price that was never bid or asked")


def _require_blocks(orders: Orders) -> None:
    slot = orders[:, ORDER.slot]
    refuse_any(slot[1:] < slot[:-1], "orders must be in rising slots")
    refuse_any(slot[MAX_BLOCKS:] == slot[:-MAX_BLOCKS], "too many orders in one slot")
