"""What a battery does for its mates. Its owner works that out alone, so nobody sees the home's need.

Within its quota a battery is sure to be filled. It trades only where its owner cannot lose: stored energy
sells for the owner's highest import price, less any losses that the sale avoids, and energy that it has
bought that day for what it cost, with losses and wear.
"""

from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.accounts.battery import LEVEL_PER_WH, BatteryTerms
from wattmesh_orchestrator.storage.orders import MateDay
from wattmesh_orchestrator.storage.prices import ClusterPrices
from wattmesh_protocol.tables import Cell, table
from wattmesh_protocol.units import Ints


class MateSlot(NamedTuple):
    """A home's need, its battery's limits of power, and its tariffs."""

    need_wh: int
    in_wh: int
    out_wh: int
    limit: int
    floor: int


def can_give_wh(store: BatteryTerms, level: int, level_alone: int, slot: MateSlot, price: int) -> int:
    """Beyond its home's need. Below `keep_price`, only what it would not hold alone, or has yet to store."""
    if price < max(store.cost, slot.floor):
        return 0
    flow_wh, after = store.serve(level, *slot[:3])
    most_wh = store.most_out_wh(level, slot.out_wh) - flow_wh
    if price >= store.keep_price:
        return most_wh
    extra_wh = (after - store.serve(level_alone, *slot[:3])[1]) // LEVEL_PER_WH
    return max(0, min(most_wh, extra_wh), -flow_wh * (price >= store.unstored_price))


def can_take_wh(store: BatteryTerms, level: int, slot: MateSlot, price: int, fee: int) -> int:
    """Beyond what it takes from its home."""
    if price > min(store.buy_price - fee, slot.limit):
        return 0
    room_wh = min(slot.in_wh, max(0, store.top - level) // store.gain)
    return max(0, room_wh + store.serve(level, *slot[:3])[0])


def on_its_own(day: MateDay) -> tuple[Ints, Ints]:
    """By slot, with no trades: what the home has left after its battery, and the battery's weight.

    That is its charge, so that an empty one takes little of a quota that it could not use. Above a quarter of
    the capacity the weight stays the same, and so tells nothing of the home.
    """
    store, level, left_wh, held_wh = day.terms, day.level, day.need_wh - day.steered_wh, day.need_wh * 0
    for number, slot in enumerate(table((day.need_wh, day.in_wh, day.out_wh)).tolist() if store.top else ()):
        flow_wh, level = store.serve(level, *slot)
        left_wh[number], held_wh[number] = slot[0] - flow_wh, store.most_out_wh(level, store.usable_wh // 4)
    return left_wh, held_wh - (-store.usable_wh // 64)


def within_quota(
    day: MateDay, prices: ClusterPrices, fees: Cell, left_wh: Ints, quota_wh: Ints
) -> tuple[Ints, Ints]:
    """What the home still orders of all that it has left, and what its battery gives (or takes, if negative).

    The quota first covers the home itself. The battery's trades are filled whole, but the home's perhaps not
    at all, so it follows the lowest and the highest level that it may have. No slot looks at a later one.
    """
    own_wh = left_wh.clip(np.minimum(quota_wh, 0), np.maximum(quota_wh, 0))
    left_wh, store, given = left_wh - own_wh, day.terms, []
    low = high = alone = day.level
    slots = map(MateSlot._make, table((day.need_wh, day.in_wh, day.out_wh, day.limit, day.floor)).tolist())
    rest = table((left_wh, quota_wh - own_wh, prices.charging, prices.discharging, fees)).tolist()
    for slot, (left, quota, charging, discharging, fee) in zip(slots, rest, strict=True):
        given_wh, (need_wh, in_wh, out_wh, *_), served = 0, slot, MateSlot(slot.need_wh - left, *slot[1:])
        if quota > 0:
            given_wh = min(quota, can_give_wh(store, low, alone, served, discharging))
        elif quota < 0:
            given_wh = max(quota, -can_take_wh(store, high, served, charging, fee))
        _, low = store.serve(low, need_wh + given_wh - min(left, 0), in_wh, out_wh)
        _, high = store.serve(high, need_wh + given_wh - max(left, 0), in_wh, out_wh)
        _, alone = store.serve(alone, need_wh, in_wh, out_wh)
        given.append(given_wh)
    return left_wh, np.array(given, np.int64)
