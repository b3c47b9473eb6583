"""How a member sells and bids by default."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from wattmesh_orchestrator.arithmetic.compiled import Column, compiled
from wattmesh_orchestrator.arithmetic.rows import sources_of, sum_by, unstack
from wattmesh_orchestrator.arithmetic.sharing import share_out
from wattmesh_orchestrator.auction.bid_prices import BidPrices
from wattmesh_orchestrator.auction.game import MAX_PRESSURE, MAX_SUB_GAMES, caution_shifts
from wattmesh_orchestrator.auction.rule import BID_ORDER, LOT_ORDER, LotOrder
from wattmesh_protocol.tables import ORDER, Orders
from wattmesh_protocol.units import MAX_PRICE, Ints, total

PIECE_WH = 100
"""A lot gets a sub-game for each piece of this size."""
CONCESSION_ROUNDS = 100
"""A seller gives up its margin over this many rounds, however long the game is."""


def usual_prices(limit: Ints, floor: Ints) -> BidPrices:
    return BidPrices(limit, _lowest(len(limit)), floor, ask=limit)


def at_pool_price(usual: BidPrices, price: Ints, is_known: bool, calls: Sequence[Orders]) -> BidPrices:
    """Nobody takes worse than the pool will give. A buyer goes by the sellers' median, if that is near it."""
    floor = np.maximum(usual.floor, price)
    limit = _sellers_median(np.concatenate(calls), len(calls), price, is_known) if calls else price
    return BidPrices(np.minimum(usual.limit, limit), usual.opening, floor, ask=floor)


@compiled
def _sellers_median(lots: Orders, calls: int, price: Column, is_known: bool) -> Column:
    """Of their floors. Where the price is known, it is kept to within 2% above that."""
    floors, counts = np.full((len(price), calls + 1), MAX_PRICE + 1), np.zeros(len(price), np.int64)
    for row in range(len(lots)):
        slot, floor = lots[row, ORDER.slot], lots[row, LOT_ORDER.floor]
        place = counts[slot]
        while place and floors[slot, place - 1] > floor:
            floors[slot, place] = floors[slot, place - 1]
            place -= 1
        floors[slot, place] = floor
        counts[slot] += 1
    medians = np.empty(len(price), np.int64)
    for slot, known in enumerate(price):
        heard = floors[slot, counts[slot] // 2]
        medians[slot] = min(max(heard, known), known + abs(known) // 50) if is_known else heard
    return medians


@compiled
def could_cover(lots: Orders, lacking_wh: Column) -> bool:
    covered = 0
    for row in range(len(lots)):
        covered += lacking_wh[lots[row, ORDER.slot]] > 0
    return covered > 0


@compiled
def lots_for(spare_wh: Column, floor: Column, ask: Column) -> Orders:
    """The call that sells each slot's spare energy, opening at `ask`."""
    lots, count = np.empty((len(spare_wh), len(LOT_ORDER)), np.int64), 0
    for slot, energy_wh in enumerate(spare_wh):
        if energy_wh > 0:
            lot, count, first = lots[count], count + 1, max(ask[slot], floor[slot])
            lot[ORDER.slot], lot[ORDER.energy_wh], lot[LOT_ORDER.floor] = slot, -energy_wh, floor[slot]
            lot[LOT_ORDER.ask], lot[LOT_ORDER.concession] = first, (first - floor[slot]) // CONCESSION_ROUNDS
            lot[LOT_ORDER.sub_games] = min(max(energy_wh // PIECE_WH, 1), MAX_SUB_GAMES)
    return lots[:count]


def bids_for(
    calls: Sequence[Orders], lacking_wh: Ints, limit: Ints, rounds: int, opening: Ints | None = None
) -> list[Orders]:
    """An offer for each call. The need is spread by the size of the lots, so winning all is not too much."""
    opening = _lowest(len(limit)) if opening is None else opening
    bids, rows = _bids(np.concatenate(calls), lacking_wh, limit, opening, rounds, _rise(rounds))
    return unstack(bids, sources_of(calls)[rows], len(calls)) if len(bids) else [bids] * len(calls)


@compiled
def _bids(
    lots: Orders, lacking_wh: Column, limit: Column, opening: Column, rounds: int, rise: int
) -> tuple[Orders, Column]:
    """The bids, and the row of the lot that each is for."""
    wanted_wh = np.zeros(len(lots), np.int64)
    for row, lot in enumerate(lots):
        if lot[LOT_ORDER.floor] <= limit[lot[ORDER.slot]]:
            wanted_wh[row] = -lot[ORDER.energy_wh]
    wanted_wh = share_out(lacking_wh, wanted_wh, lots[:, ORDER.slot])
    bids, rows, count = np.empty((len(lots), len(BID_ORDER)), np.int64), np.empty(len(lots), np.int64), 0
    for row, lot in enumerate(lots):
        if wanted_wh[row] > 0:
            slot, bid = lot[ORDER.slot], bids[count]
            first = max(lot[LOT_ORDER.floor], min(opening[slot], limit[slot]))
            bid[ORDER.slot], bid[ORDER.energy_wh], bid[ORDER.limit] = slot, wanted_wh[row], limit[slot]
            bid[BID_ORDER.opening] = first
            # The gentlest rise that still reaches the limit in the last round. Each may round off one unit.
            bid[BID_ORDER.sensitivity] = min(-(-(limit[slot] - first + rounds) * 2**30 // rise), MAX_PRESSURE)
            rows[count], count = row, count + 1
    return bids[:count], rows[:count]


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


@lru_cache(maxsize=8)
def _lowest(slots: int) -> Ints:
    return np.broadcast_to(np.int64(-MAX_PRICE), slots)


@lru_cache(maxsize=8)
def _rise(rounds: int) -> int:
    """How far a sensitivity of 2**30 takes a bid in a whole sub-game."""
    return sum(waited << 30 - shift for waited, shift in enumerate(caution_shifts(rounds).tolist(), start=1))
