"""What a seller offers to deliver, and what a buyer claims, under their contracts."""

from collections.abc import Sequence

import numpy as np

from wattmesh_orchestrator.arithmetic.rows import slot_and_price, sources_of, sum_by, unstack
from wattmesh_orchestrator.arithmetic.sharing import share_out
from wattmesh_protocol.tables import BOOKING, ORDER, Bookings, Order, Orders, table
from wattmesh_protocol.units import MAX_PRICE, Ints


def spare_for(contracts: Bookings, spare_wh: Ints) -> Orders:
    """The seller's call: what it has for its contracts, at their lowest price."""
    slot, contracted_wh, price = contracts.T
    floor = np.full(len(spare_wh), MAX_PRICE)
    np.minimum.at(floor, slot, price)
    energy_wh = np.minimum(spare_wh, sum_by(slot, contracted_wh, len(spare_wh)))
    return table(Order(np.arange(len(spare_wh)), -energy_wh, floor))[energy_wh > 0]


def claims_on(calls: Sequence[Orders], contracts: Sequence[Bookings], lacking_wh: Ints) -> list[Orders]:
    """The buyer's offer to each seller: what it lacked, shared over the contracts that can deliver."""
    lots, floor = np.concatenate(calls), np.full((len(calls), len(lacking_wh)), MAX_PRICE + 1)
    floor[sources_of(calls), lots[:, ORDER.slot]] = lots[:, ORDER.limit]
    (slot, contracted_wh, price), seller = np.concatenate(contracts).T, sources_of(contracts)
    energy_wh = share_out(lacking_wh, contracted_wh * (price >= floor[seller, slot]), slot)
    is_claimed = energy_wh > 0
    return unstack(table(Order(slot, energy_wh, price))[is_claimed], seller[is_claimed], len(calls))


def backed_by(contracts: Bookings, had_wh: Ints, offered_wh: Ints) -> Ints:
    """The most that a member's contracts deliver in each slot.

    The share that it had of all that it offered counts twice. Once would only undo what a boast has won.
    """
    contracted_wh = sum_by(contracts[:, BOOKING.slot], contracts[:, BOOKING.energy_wh], len(had_wh))
    most_wh = np.maximum(np.maximum(offered_wh, had_wh), 1)
    backed_wh: Ints = contracted_wh * had_wh // most_wh * had_wh // most_wh
    return np.minimum(backed_wh, had_wh)


def within_contracts(claims: Orders | Bookings, contracts: Bookings) -> bool:
    """Whether the contracts cover the claims, in each slot and at each price."""
    rows = np.concatenate([claims, contracts])
    rows[: len(claims), BOOKING.energy_wh] *= -1
    terms = slot_and_price(rows)
    left_wh = sum_by(np.sort(terms).searchsorted(terms), rows[:, BOOKING.energy_wh], len(rows))
    return not np.count_nonzero(left_wh < 0)
