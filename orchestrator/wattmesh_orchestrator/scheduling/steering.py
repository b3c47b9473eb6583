"""Steers a planned battery: the levels up to which it buys and stores, and down to which it serves and sells.

Each lies where one more Wh in the battery is worth just what that Wh costs or earns now. Its worth is found
exactly for each way that the days might go, backwards from the end, and then averaged.

The average is over up to 28 days of the member's past. A forecast from a file is believed as it is.
"""

import numpy as np

from wattmesh_orchestrator.accounts.battery import LEVEL_PER_WH, Battery, Marks
from wattmesh_orchestrator.accounts.battery_kinds import PlannedBattery
from wattmesh_orchestrator.scheduling.choices import HIGH, LOW, MOST_IN, MOST_OUT, store_slots
from wattmesh_orchestrator.scheduling.household import Household
from wattmesh_orchestrator.scheduling.layout import Outlook
from wattmesh_protocol.slots import HOUR_S
from wattmesh_protocol.units import MAX_WH, PRICE_SCALE, Floats, Ints

_TIE = 1e-3


def steer(
    battery: Battery, household: Household, outlook: Outlook, need_wh: Ints, peak_wh: Floats | None
) -> Ints:
    """A row of Marks for each of today's slots. `need_wh` is the home's whole net load over the horizon."""
    store, day = battery.store, outlook.horizon.today
    floor, top, gain = (value / LEVEL_PER_WH for value in (store.floor, store.top, store.gain))
    most_in, most_out = battery.power_wh(day.slot_s)
    limit_wh = household.limit_wh(day.slot_s) or np.inf
    drawn_wh = np.minimum(limit_wh, np.full(len(need_wh), np.inf) if peak_wh is None else peak_wh)
    bought, sold = outlook.import_price, outlook.export_price
    spare = np.maximum(sold, 0) if household.curtails else sold
    # Where buying is cheaper than what is spare, that must still be taken first, so both have their mean.
    own_share = (-need_wh / (drawn_wh - need_wh).clip(1, max(1, min(most_in, (top - floor) / gain)))).clip(
        0, 1
    )
    buying = (bought + own_share * np.maximum(spare - bought, 0)) / gain
    # Where prices would pay for going both ways at once, charging comes first.
    storing = np.minimum(spare / gain, buying)
    serving = np.minimum(bought - store.wear, buying)
    selling = np.minimum(sold - store.wear, np.minimum(storing, serving))
    stakes = np.array([buying, serving, storing, selling])
    overload = 10 * max(np.abs(stakes).max(), PRICE_SCALE / 10)
    worths = np.unique(np.append(stakes, [-overload, 0, overload]))
    # What the connection cannot take is free. The battery leaves it only if room is worth more than energy.
    least_taken = np.where(household.curtails & (worths[:-1] < 0), 0, -np.inf)

    needs_wh = need_wh + (np.zeros((1, 1)) if outlook.errors_wh is None else outlook.errors_wh)
    # For each scenario and each of the worths, the level up to which a Wh is worth more than that.
    levels = np.tile(np.where(worths[:-1] < 0, top, floor), (len(needs_wh), 1))
    marks = np.empty((day.slots, len(stakes) + 1))
    for slot in reversed(range(len(need_wh))):
        if slot < day.slots:
            prices = np.append(stakes[:, slot] + [_TIE, _TIE, -_TIE, -_TIE], -_TIE)
            marks[slot] = _levels_worth(levels, worths, prices, floor, top)
        need, above = needs_wh[:, slot, None], Marks(*(worths[:-1] >= stakes[:, slot, None]))
        flow = np.where(need > 0, need * ~above.keep, need * above.store_to)
        if battery.takes_modes:
            flow = np.where(above.buy_to & (need + most_in <= limit_wh), -most_in, flow)
        else:
            flow = np.where(above.buy_to, -most_in, np.where(above.sell_to, flow, most_out))
        flow = flow.clip(need - drawn_wh[slot], np.maximum(need + limit_wh, least_taken))
        flow = flow.clip(-most_in, most_out)
        levels = (levels + np.where(flow > 0, flow, flow * gain)).clip(floor, top)
    if battery.takes_modes:
        # No mode keeps it from storing what is spare, or has it sell.
        marks[:, 2:] = top
    *usual, rescue_to = np.ceil(marks.T - 1e-6)
    gives_up = household.curtails and household.connection_w is not None
    if peak_wh is None and not gives_up:
        return np.column_stack(usual).astype(np.int64)
    peak_w = np.minimum(np.ceil(drawn_wh[: day.slots] - 1e-3) * (HOUR_S // day.slot_s), MAX_WH)
    return np.column_stack([*usual, peak_w, np.where(gives_up, rescue_to, np.ceil(top))]).astype(np.int64)


def as_run(battery: PlannedBattery, drawn_wh: Ints) -> tuple[Floats, Floats, Floats]:
    """As a store of `Choices` that ends where these flows leave it, and what they add to it in each slot.

    Its charge counts what can be drawn out, as marks do.
    """
    store = battery.spec.store
    start, floor, top, gain = np.divide(
        [battery.level_alone, store.floor, store.top, store.gain], LEVEL_PER_WH
    )
    stored = np.where(drawn_wh > 0, drawn_wh * gain, drawn_wh)
    levels, slots = start + stored.cumsum(), store_slots(len(drawn_wh), gain)
    slots[MOST_IN], slots[MOST_OUT] = battery.spec.power_wh(battery.slot_s)
    slots[LOW], slots[HIGH] = np.minimum(floor, levels), np.maximum(top, levels)
    slots[LOW, -1] = slots[HIGH, -1] = levels[-1]
    return slots, np.array([start, floor, top, 0, 1, 1, store.wear]), stored


def marks_for(battery: PlannedBattery, before: Floats, stored: Floats, need_wh: Ints) -> Ints:
    """The marks that add `stored` to its charge in place of `before`, if the home needs what is expected."""
    level = np.rint(battery.level_alone / LEVEL_PER_WH + stored.cumsum()).astype(np.int64)
    drawn_wh = np.where(stored > 0, stored * LEVEL_PER_WH / battery.spec.store.gain, stored)
    # Above zero the home draws from the grid, so the battery buys or holds back. Below, it lets go or sells.
    grid_wh, marks = np.rint(need_wh + drawn_wh), battery.marks.T.copy()
    up_to, down_to = Marks(*np.minimum(marks, level)), Marks(*np.maximum(marks, level))
    levels = [
        np.where((grid_wh > 0) & (stored > 0), level, up_to.buy_to),
        np.where((grid_wh > 0) & (need_wh > 0), level, up_to.keep),
        np.where((grid_wh < 0) & (need_wh < 0), level, down_to.store_to),
        np.where((grid_wh < 0) & (stored < 0), level, down_to.sell_to),
    ]
    is_changed = (np.abs(stored - before) >= 1) | (np.abs((stored - before).cumsum()) >= 1)
    np.copyto(marks[: len(levels)], levels, where=is_changed)
    return marks.T


def _levels_worth(levels: Floats, worths: Floats, prices: Floats, floor: float, top: float) -> Floats:
    """The levels up to which a Wh is worth more than each price, on average over the scenarios."""
    falling = np.argsort(-levels, axis=None)
    steps = np.broadcast_to(np.diff(worths) / len(levels), levels.shape).ravel()[falling]
    ladder = np.concatenate([[top], levels.ravel()[falling], [floor]])
    found: Floats = ladder[(worths[0] + np.append(0, steps.cumsum())).searchsorted(prices)]
    return found
