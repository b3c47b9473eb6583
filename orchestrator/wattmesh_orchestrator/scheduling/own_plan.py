"""A home's cheapest schedule with no market: at its own two tariffs, beside its own battery."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from wattmesh_orchestrator.accounts.battery import Battery
from wattmesh_orchestrator.scheduling.choices import (
    HIGH,
    LOW,
    MOST_IN,
    MOST_OUT,
    START,
    YIELD,
    Costs,
    Schedule,
    store_slots,
)
from wattmesh_orchestrator.scheduling.layout import Home
from wattmesh_orchestrator.scheduling.response import flexible_wh, respond
from wattmesh_protocol.errors import FailureError
from wattmesh_protocol.units import MILLI, Floats

if TYPE_CHECKING:
    from wattmesh_orchestrator.scheduling.programme import Programme, StoreColumns

_EDGE_WH = 1e-3


class HomeBattery(NamedTuple):
    battery: Battery
    level: int
    """At the start of the plan."""
    is_planned: bool


class OwnSchedule(NamedTuple):
    schedule: Schedule
    peak_wh: Floats | None = None
    """For each slot, the draw under which a planned battery is to hold the home."""


def own_schedule(home: Home, battery: HomeBattery | None = None) -> OwnSchedule:
    """A home that only ever imports sees one price, and needs no solver."""
    outlook, peak = home.outlook, home.outlook.peak
    if not (home.flexible or (peak and battery and battery.is_planned)):
        return OwnSchedule(home.choices.idle())
    if battery is None and (outlook.export_price <= outlook.import_price).all():
        schedule, is_best = _at_import_price(home)
        net_wh = home.base_wh + flexible_wh(home.choices, schedule)
        raises_peak = peak and (peak.highest_wh(net_wh) > peak.paid_wh[peak.months]).any()
        only_imports = net_wh.min() > -_EDGE_WH and net_wh.max() <= (home.limit_wh or np.inf)
        if is_best and only_imports and not raises_peak:
            return OwnSchedule(schedule)
    from wattmesh_orchestrator.scheduling.programme import Programme

    programme = Programme([home])
    if battery:
        slots, specs = _as_store(home, battery)
        # A battery that is not planned may be empty, so no appliance counts on it to keep the connection.
        store = programme.add_store(
            slots, specs, programme.loads[0] if battery.is_planned else programme.meter
        )
    programme.close()
    if battery and battery.battery.takes_modes:
        # No mode has it sell, so only the home's own generation and its cars can be exported.
        from_cars_wh = home.choices.store_slots[:, MOST_OUT].sum(axis=0)
        programme.solver.bound(programme.exported, 0, np.maximum(from_cars_wh - home.base_wh, 0))
    if battery and not battery.is_planned:
        return OwnSchedule(_beside_rule(home, programme, store, slots, specs))
    if programme.solver.minimise() == np.inf:
        raise FailureError("The solver found no schedule for the household.")
    return OwnSchedule(programme.schedules()[0], peak.highest_wh(programme.net_wh) if peak else None)


def _at_import_price(home: Home) -> tuple[Schedule, bool]:
    """Also tells whether it is surely the cheapest. `best_response` would lengthen the first start."""
    prices, schedule = home.outlook.import_price[:, None].astype(np.float64), home.choices.idle()
    costs = Costs(np.tile([-np.inf, np.inf], (len(prices), 1)), prices)
    return schedule, respond(home.choices, schedule, costs, 1.0, np.zeros(len(schedule.starts)))


def _as_store(home: Home, held: HomeBattery) -> tuple[Floats, Floats]:
    battery, outlook, slot_s = held.battery, home.outlook, home.outlook.horizon.today.slot_s
    slots = store_slots(outlook.horizon.slots, battery.charge_efficiency / MILLI)
    slots[LOW], slots[HIGH] = battery.floor_wh, battery.capacity_wh
    slots[MOST_IN], slots[MOST_OUT] = (
        battery.power_wh(slot_s)
        if held.is_planned
        else battery.limits_wh(slot_s, outlook.import_price, outlook.export_price)
    )
    start_wh = min(max(battery.charge_wh(held.level), battery.floor_wh), battery.capacity_wh)
    levels = start_wh, battery.floor_wh, battery.capacity_wh, 0
    return slots, np.array([*levels, 1, battery.discharge_efficiency / MILLI, battery.wear])


def _beside_rule(
    home: Home, programme: "Programme", store: "StoreColumns", slots: Floats, specs: Floats
) -> Schedule:
    """A local search, from the plans for a battery that obeys, for none, and for no generation either.

    While it stays empty, full, at its power or following the meter in the same slots, the rule is linear.
    """
    solver, columns = programme.solver, np.concatenate([*store, programme.imported, programme.exported])
    free, starts = solver.bounds(columns), []
    for is_used in (1, 0):
        solver.bound(store.charged, 0, is_used * np.clip(-home.base_wh, 0, slots[MOST_IN]))
        solver.bound(store.discharged, 0, is_used * slots[MOST_OUT])
        solver.minimise()
        starts += programme.schedules()
    best, least = starts[-1], np.inf
    for schedule in (*starts, _at_import_price(home)[0]):
        # A slot on the edge between two of these is tried as each in turn.
        for edge_wh in (_EDGE_WH, -_EDGE_WH):
            need_wh = home.base_wh + flexible_wh(home.choices, schedule)
            solver.bound(columns, *_as_it_runs(need_wh, slots, specs, free, edge_wh))
            if (cost := solver.minimise()) < np.inf:
                schedule = programme.schedules()[0]
            if cost < least:
                best, least = schedule, cost
    return best


def _as_it_runs(need_wh: Floats, slots: Floats, specs: Floats, free: Floats, edge_wh: float) -> Floats:
    """The bounds that hold the rule's battery to what it does in each slot under this load."""
    bounds = free.reshape(2, 5, -1).copy()
    (low, high), level = bounds, specs[START]
    charged, discharged, held, imported, exported = range(5)
    for slot, (need, (most_in, most_out, _, floor, top, _, gain)) in enumerate(
        zip(need_wh, slots.T.tolist(), strict=True)
    ):
        if need > -edge_wh:
            flow, against, rest = discharged, [charged, exported], imported
            most, room, end, per_wh = most_out, (level - floor) * specs[YIELD], floor, -1 / specs[YIELD]
        else:
            flow, against, rest = charged, [discharged, imported], exported
            most, room, end, per_wh = most_in, (top - level) / gain, top, gain
        high[against, slot] = 0
        if abs(need) < min(most, room) - edge_wh:
            high[rest, slot] = 0
        elif most < room:
            low[flow, slot] = most
        else:
            low[held, slot] = high[held, slot] = end
        level += per_wh * min(abs(need), most, room)
    return bounds.reshape(2, -1)
