"""How a member sells and bids by default."""

from collections.abc import Sequence

import numpy as np

from wattmesh_orchestrator.arithmetic.rows import sources_of, sum_by, unstack
from wattmesh_orchestrator.arithmetic.sharing import share_out
from wattmesh_orchestrator.auction.bid_prices import BidPrices
from wattmesh_orchestrator.auction.game import MAX_PRESSURE, MAX_SUB_GAMES, caution_shifts
from wattmesh_orchestrator.auction.rule import LOT_ORDER, BidOrder, LotOrder
from wattmesh_protocol.tables import ORDER, Orders, table
from wattmesh_protocol.units import MAX_PRICE, Ints, total

PIECE_WH = 100
"""A lot gets a sub-game for each piece of this size."""
CONCESSION_ROUNDS = 100
"""A seller gives up its margin over this many rounds, however long the game is."""


def usual_prices(limit: Ints, floor: Ints) -> BidPrices:
    return BidPrices(limit, np.full(len(limit), -MAX_PRICE), floor, ask=limit)


def at_pool_price(usual: BidPrices, price: Ints, is_known: bool, calls: Sequence[Orders]) -> BidPrices:
    """Nobody takes worse than the pool will give. A buyer goes by the sellers' median, if that is near it."""
    floor = np.maximum(usual.floor, price)
    limit = _sellers_median(calls, price, is_known) if calls else price
    return BidPrices(np.minimum(usual.limit, limit), usual.opening, floor, ask=floor)


def _sellers_median(calls: Sequence[Orders], price: Ints, is_known: bool) -> Ints:
    """Of their floors. Where the price is known, it is kept to within 2% above that."""
    lots, floors = np.concatenate(calls), np.full((len(price), len(calls)), MAX_PRICE + 1)
    floors[lots[:, ORDER.slot], sources_of(calls)] = lots[:, LOT_ORDER.floor]
    sellers = np.bincount(lots[:, ORDER.slot], minlength=len(price))
    heard: Ints = np.sort(floors)[np.arange(len(price)), sellers // 2]
    return heard.clip(price, price + np.abs(price) // 50) if is_known else heard


def could_cover(lots: Orders, lacking_wh: Ints) -> bool:
    return bool((lacking_wh[lots[:, ORDER.slot]] > 0).any())


def lots_for(spare_wh: Ints, floor: Ints, ask: Ints) -> Orders:
    """The call that sells each slot's spare energy, opening at `ask`."""
    ask, sub_games = np.maximum(ask, floor), (spare_wh // PIECE_WH).clip(1, MAX_SUB_GAMES)
    concession = (ask - floor) // CONCESSION_ROUNDS
    return table(LotOrder(np.arange(len(spare_wh)), -spare_wh, floor, ask, concession, sub_games))[
        spare_wh > 0
    ]


def bids_for(
    calls: Sequence[Orders], lacking_wh: Ints, limit: Ints, rounds: int, opening: Ints | None = None
) -> list[Orders]:
    """An offer for each call. The need is spread by the size of the lots, so winning all is not too much."""
    lots = LotOrder(*np.concatenate(calls).T)
    limit = limit[lots.slot]
    wanted_wh = share_out(lacking_wh, -lots.energy_wh * (lots.floor <= limit), lots.slot)
    first = lots.floor if opening is None else np.maximum(lots.floor, np.minimum(opening[lots.slot], limit))
    # The gentlest rise that still reaches the limit in the last round. Each may round off one unit.
    sensitivity = np.minimum(-(-(limit - first + rounds) * 2**30 // _rise(rounds)), MAX_PRESSURE)
    bids, is_wanted = table(BidOrder(lots.slot, wanted_wh, limit, first, sensitivity)), wanted_wh > 0
    return unstack(bids[is_wanted], sources_of(calls)[is_wanted], len(calls))


def largest_calls(calls: Sequence[Orders], lacking_wh: Ints, most: int) -> list[Orders]:
    """The calls, emptied but for those that could cover most of the need."""
    lots = (LotOrder(*call.T) for call in calls)
    cover_wh = [np.minimum(-lot.energy_wh, lacking_wh[lot.slot]).sum() for lot in lots]
    chosen = sorted(range(len(calls)), key=lambda index: -cover_wh[index])[:most]
    return [call if index in chosen else call[:0] for index, call in enumerate(calls)]


def offered_wh(calls: Sequence[Orders], slots: int) -> Ints:
    lots = np.concatenate(calls)
    return sum_by(lots[:, ORDER.slot], -lots[:, ORDER.energy_wh], slots)


def affordable(lacking_wh: Ints, cost: Ints, funds: int) -> Ints:
    """As much of the need as the funds cover at `cost` a Wh, cut by the same share in every slot."""
    if funds <= 0:
        return np.zeros_like(lacking_wh)
    needed = total(lacking_wh * np.maximum(cost, 0))
    if needed <= funds:
        return lacking_wh
    return np.array([energy_wh * funds // needed for energy_wh in lacking_wh.tolist()], np.int64)


def _rise(rounds: int) -> int:
    """How far a sensitivity of 2**30 takes a bid in a whole sub-game."""
    return sum(waited << 30 - shift for waited, shift in enumerate(caution_shifts(rounds).tolist(), start=1))
