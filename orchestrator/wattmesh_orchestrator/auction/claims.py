"""What a seller offers to deliver, and what a buyer claims, under their contracts."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from wattmesh_orchestrator.arithmetic.compiled import Column, compiled
from wattmesh_orchestrator.arithmetic.rows import sum_by
from wattmesh_orchestrator.arithmetic.sharing import share_out
from wattmesh_protocol.tables import BOOKING, ORDER, Bookings, Orders
from wattmesh_protocol.units import MAX_PRICE, Ints


@compiled
def spare_for(contracts: Bookings, spare_wh: Column) -> Orders:
    """The seller's call: what it has for its contracts, at their lowest price."""
    contracted_wh = sum_by(contracts[:, BOOKING.slot], contracts[:, BOOKING.energy_wh], len(spare_wh))
    floor = np.full(len(spare_wh), MAX_PRICE)
    for row in range(len(contracts)):
        slot = contracts[row, BOOKING.slot]
        floor[slot] = min(floor[slot], contracts[row, BOOKING.price])
    lots: Ints = np.empty((len(spare_wh), len(ORDER)), np.int64)
    count = 0
    for slot, had_wh in enumerate(spare_wh):
        energy_wh = min(had_wh, contracted_wh[slot])
        if energy_wh > 0:
            lot, count = lots[count], count + 1
            lot[ORDER.slot], lot[ORDER.energy_wh], lot[ORDER.limit] = slot, -energy_wh, floor[slot]
    return lots[:count]


def claims_on(calls: Sequence[Orders], contracts: Sequence[Bookings], lacking_wh: Ints) -> list[Orders]:
    """The buyer's offer to each seller: what it lacked, shared over the contracts that can deliver."""
    sizes = np.array([(len(call), len(own)) for call, own in zip(calls, contracts, strict=True)], np.int64)
    claims, ends = _claims(np.concatenate(calls), np.concatenate(contracts), sizes, lacking_wh)
    return [claims[start:end] for start, end in pairwise([0, *ends.tolist()])]


@compiled
def _claims(lots: Orders, contracts: Bookings, sizes: Ints, lacking_wh: Column) -> tuple[Orders, Column]:
    """The claims, and where each seller's end. `sizes` has each seller's number of lots and of contracts."""
    wanted_wh, seller_of = np.zeros(len(contracts), np.int64), np.empty(len(contracts), np.int64)
    first_lot = first = 0
    for seller in range(len(sizes)):
        floor = np.full(len(lacking_wh), MAX_PRICE + 1)
        for row in range(first_lot, first_lot + sizes[seller, 0]):
            floor[lots[row, ORDER.slot]] = lots[row, ORDER.limit]
        for row in range(first, first + sizes[seller, 1]):
            can_deliver = contracts[row, BOOKING.price] >= floor[contracts[row, BOOKING.slot]]
            wanted_wh[row], seller_of[row] = contracts[row, BOOKING.energy_wh] * can_deliver, seller
        first_lot, first = first_lot + sizes[seller, 0], first + sizes[seller, 1]
    claims: Ints = np.empty((len(contracts), len(ORDER)), np.int64)
    ends, count = np.zeros(len(sizes), np.int64), 0
    for row, energy_wh in enumerate(share_out(lacking_wh, wanted_wh, contracts[:, BOOKING.slot])):
        if energy_wh > 0:
            claims[count, ORDER.slot] = contracts[row, BOOKING.slot]
            claims[count, ORDER.energy_wh] = energy_wh
            claims[count, ORDER.limit] = contracts[row, BOOKING.price]
            count += 1
            ends[seller_of[row]] += 1
    for seller in range(1, len(ends)):
        ends[seller] += ends[seller - 1]
    return claims, ends


@compiled
def backed_by(contracts: Bookings, had_wh: Column, offered_wh: Column) -> Column:
    """The most that a member's contracts deliver in each slot.

    The share that it had of all that it offered counts twice. Once would only undo what a boast has won.
    """
    backed_wh = sum_by(contracts[:, BOOKING.slot], contracts[:, BOOKING.energy_wh], len(had_wh))
    for slot, had in enumerate(had_wh):
        most = max(offered_wh[slot], had, 1)
        backed_wh[slot] = min(backed_wh[slot] * had // most * had // most, had)
    return backed_wh


@compiled
def within_contracts(claims: Orders | Bookings, contracts: Bookings) -> bool:
    """Whether the contracts cover the claims, in each slot and at each price."""
    terms = np.empty(len(contracts) + len(claims), np.int64)
    for row in range(len(terms)):
        own = contracts[row] if row < len(contracts) else claims[row - len(contracts)]
        terms[row] = own[BOOKING.slot] * 2**32 + own[BOOKING.price]
    left_wh = last = 0
    # Among equal terms, the contracts stay before the claims.
    for row in np.argsort(terms, kind="mergesort"):
        left_wh, last = left_wh if terms[row] == last else 0, terms[row]
        if row < len(contracts):
            left_wh += contracts[row, BOOKING.energy_wh]
        else:
            left_wh -= claims[row - len(contracts), BOOKING.energy_wh]
            if left_wh < 0:
                return False
    return True
