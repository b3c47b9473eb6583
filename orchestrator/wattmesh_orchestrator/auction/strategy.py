"""How a member turns blocks of energy, each with its limit or floor, into lots and bids.

By default a lot opens at its seller's import price less the fee, and a bid at the lot's floor. Funds limit
an offer here and not in the game, so that no kernel needs a 64-bit product or a division.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from wattmesh_orchestrator.arithmetic.portable import power
from wattmesh_orchestrator.arithmetic.rows import places_in, sources_of, sum_by, unstack
from wattmesh_orchestrator.arithmetic.sharing import share_fairly, share_out
from wattmesh_orchestrator.auction.game import MAX_PRESSURE, MAX_SUB_GAMES, caution_shifts
from wattmesh_orchestrator.auction.rule import BidOrder, LotOrder
from wattmesh_protocol.tables import ORDER, Order, Orders, table
from wattmesh_protocol.units import MILLI, PPM, Ints, total

PIECE_WH = 500
"""A lot gets a sub-game for each piece of this size."""
CONCESSION_ROUNDS = 120
"""A seller gives up its margin over this many rounds, however long the game is."""
_KEENNESS = 16
"""A lot that leaves a buyer 4% less to gain than the best draws half as much of its bids."""
_UNDERCUT = 6
"""What a floor lies below the others' counts so many times less, or a false one would take their sales."""


def lots_for(sales: Orders, ask: Ints) -> Orders:
    """The call that sells these blocks, opening at each slot's `ask`."""
    slot, energy_wh, floor = Order(*sales.T)
    ask, sub_games = np.maximum(ask[slot], floor), (-energy_wh // PIECE_WH).clip(1, MAX_SUB_GAMES)
    return table(LotOrder(slot, energy_wh, floor, ask, (ask - floor) // CONCESSION_ROUNDS, sub_games))


def bids_for(
    calls: Sequence[Orders], purchases: Orders, rounds: int, opening: Ints | None = None
) -> list[Orders]:
    """An offer for each call. A block is spread over the lots, so that winning everywhere is not too much.

    Cheap lots get most of it. That falls off smoothly, so that to undercut by a hair gains next to nothing.
    """
    lots, block, seller = LotOrder(*np.concatenate(calls).T), Order(*purchases.T), sources_of(calls)
    row, lot = ((block.slot[:, None] == lots.slot) & (block.limit[:, None] >= lots.floor)).nonzero()
    margin = np.maximum(block.limit[row] - _counted_floors(lots, seller)[lot], 0) + 1
    best = np.zeros(len(purchases), np.int64)
    np.maximum.at(best, row, margin)
    appeal = 1 + (PPM * power(margin / best[row], _KEENNESS * MILLI)).astype(np.int64)
    # A bid for each call and block. A call's first lot in a slot is its cheapest.
    _, first, bid = np.unique(seller[lot] * len(purchases) + row, return_index=True, return_inverse=True)
    offered_wh, weights = (sum_by(bid, -lots.energy_wh[lot] * each, len(first)) for each in (1, appeal))
    row, lot = row[first], lot[first]
    # Others want the cheap lots too, so it counts on half of one at most, unless it is short of all.
    by_size_wh = share_out(block.energy_wh, offered_wh, row)
    wanted_wh = share_fairly(block.energy_wh, weights, row, caps=np.maximum(by_size_wh, offered_wh // 2))
    slot, limit, floor = block.slot[row], block.limit[row], lots.floor[lot]
    start = floor if opening is None else opening[slot].clip(floor, limit)
    # The gentlest rise that still reaches the limit in the last round. Each may round off one unit.
    sensitivity = np.minimum(-(-(limit - start + rounds) * 2**30 // _rise(rounds)), MAX_PRESSURE)
    bids, is_wanted = table(BidOrder(slot, wanted_wh, limit, start, sensitivity)), wanted_wh > 0
    return unstack(bids[is_wanted], seller[lot][is_wanted], len(calls))


def _counted_floors(lots: LotOrder, seller: Ints) -> Ints:
    """Those below the median of the sellers' lowest floors in their slot are drawn up towards it."""
    is_lowest = places_in(seller * 2**32 + lots.slot) == 0
    slot, floor = lots.slot[is_lowest], lots.floor[is_lowest]
    rising = np.lexsort((floor, slot))
    slot, floor = slot[rising], floor[rising]
    median = floor[(slot.searchsorted(lots.slot) + slot.searchsorted(lots.slot, "right")) // 2]
    counted: Ints = np.maximum(lots.floor, median - (median - lots.floor) // _UNDERCUT)
    return counted


def largest_calls(calls: Sequence[Orders], lacking_wh: Ints, most: int) -> list[Orders]:
    """The calls, emptied but for those that could cover most of the need."""
    cover_wh = [np.minimum(offered_wh([call], len(lacking_wh)), lacking_wh).sum() for call in calls]
    chosen = sorted(range(len(calls)), key=lambda index: -cover_wh[index])[:most]
    return [call if index in chosen else call[:0] for index, call in enumerate(calls)]


def offered_wh(calls: Sequence[Orders], slots: int) -> Ints:
    lots = np.concatenate(calls)
    return sum_by(lots[:, ORDER.slot], -lots[:, ORDER.energy_wh], slots)


def affordable(offers: Sequence[Orders], fees: Ints, funds: int) -> list[Orders]:
    """As much of each bid as the funds cover at its limit, with all cut by the same share."""
    bids = BidOrder(*np.concatenate(offers).T)
    if (needed := total(bids.energy_wh * np.maximum(bids.limit + fees[bids.slot], 0))) < funds:
        return list(offers)
    cut_wh = [energy_wh * max(0, funds) // max(1, needed) for energy_wh in bids.energy_wh.tolist()]
    cut = table(bids._replace(energy_wh=np.array(cut_wh, np.int64)))
    is_left = cut[:, ORDER.energy_wh] > 0
    return unstack(cut[is_left], sources_of(offers)[is_left], len(offers))


@cache
def _rise(rounds: int) -> int:
    """How far a sensitivity of 2**30 takes a bid in a whole sub-game."""
    return sum(waited << 30 - shift for waited, shift in enumerate(caution_shifts(rounds).tolist(), start=1))
