"""The cheapest way to run a vehicle (Eqs. 10-19) or a store of heat: exact wherever waste does not pay."""

import numpy as np

from wattmesh_orchestrator.arithmetic.compiled import compiled
from wattmesh_orchestrator.scheduling.choices import (
    DRAIN,
    GAIN,
    HIGH,
    KEPT,
    LOW,
    MOST_IN,
    MOST_OUT,
    RESERVE,
    START,
    TILT,
    WEAR,
    WORTH,
    YIELD,
)
from wattmesh_protocol.units import Floats

COST, SIZE, SLOT = range(3)

SAME_WH = 1e-7


@compiled
def rank(offers: Floats, first: int, end: int, cost: float, size: float, slot: float) -> int:
    """Adds to a list that is sorted by COST, after its equals, and returns the list's new end."""
    place = end
    while place > first and offers[place - 1, COST] > cost:
        for column in range(3):
            offers[place, column] = offers[place - 1, column]
        place -= 1
    offers[place, COST], offers[place, SIZE], offers[place, SLOT] = cost, size, slot
    return end + 1


@compiled
def by_merit_order(
    slots: Floats, specs: Floats, edges: Floats, prices: Floats, other_wh: Floats, stored: Floats
) -> bool:
    """Fills `stored`, beside the home's other flexible load. It is the cheapest if the costs are convex.

    It discharges all it can, and keeps a sorted list of ways to hold more. A level that is too low takes
    the cheapest of them, and one that could be too high drops the dearest. Where a store leaks, levels and
    the list count in what it would have to hold at the start, of which `scales` make one Wh in each slot.
    """
    count, steps = prices.shape
    offers, first, end, convex = np.empty((count * (steps + 2), 3)), 0, 0, True
    lowest = highest = specs[START]
    scales, scale = np.empty(count), 1.0
    for slot in range(count):
        scales[slot] = scale = scale / specs[KEPT]
        other, gain = other_wh[slot], slots[GAIN, slot]
        flow = min(max(edges[slot, 0] - other, -slots[MOST_OUT, slot]), slots[MOST_IN, slot])
        stored[slot] = flow * gain if flow > 0 else flow / specs[YIELD]
        lowest += (stored[slot] - slots[DRAIN, slot]) * scale
        highest += (stored[slot] - slots[DRAIN, slot]) * scale
        dearest = -np.inf
        for step in range(steps):
            reach, price = min(edges[slot, step + 1] - other, slots[MOST_IN, slot]), prices[slot, step]
            while flow < reach:
                if flow < 0:
                    size, cost = (min(reach, 0.0) - flow) / specs[YIELD], (price - specs[WEAR]) * specs[YIELD]
                    flow, cost = min(reach, 0.0), cost - TILT * count
                else:
                    size, cost, flow = (reach - flow) * gain, price / gain, reach
                # Below zero it would pay to charge and discharge at once, which Eq. 14 forbids.
                convex, dearest = convex and cost >= dearest, max(dearest, cost)
                end = rank(offers, first, end, (dearest + TILT * (count - slot)) / scale, size * scale, slot)
                highest += size * scale
        low, high = slots[LOW, slot] * scale, slots[HIGH, slot] * scale
        while first < end and low - lowest > SAME_WH * scale:
            taken, origin = min(offers[first, SIZE], low - lowest), int(offers[first, SLOT])
            stored[origin] += taken / scales[origin]
            lowest += taken
            offers[first, SIZE] -= taken
            first += int(offers[first, SIZE] <= 0)
        while first < end and highest - high > SAME_WH * scale:
            dropped = min(offers[end - 1, SIZE], highest - high)
            highest -= dropped
            offers[end - 1, SIZE] -= dropped
            end -= int(offers[end - 1, SIZE] <= 0)
        if slots[WORTH, slot]:
            end = _reward(offers, first, end, specs[RESERVE] * scale - lowest, slots[WORTH, slot] / scale)
    for place in range(first, end):
        if offers[place, COST] < 0:
            origin = int(offers[place, SLOT])
            stored[origin] += offers[place, SIZE] / scales[origin]
    return convex


@compiled
def _reward(offers: Floats, first: int, end: int, wanted_wh: float, worth: float) -> int:
    """Makes the cheapest so many Wh cheaper still. Returns the list's new end."""
    for place in range(first, end):
        cost, size, slot = offers[place]
        if wanted_wh <= 0:
            break
        offers[place, COST], offers[place, SIZE] = cost - worth, min(size, wanted_wh)
        if size > wanted_wh:
            return rank(offers, place + 1, end, cost, size - wanted_wh, slot)
        wanted_wh -= size
    return end
