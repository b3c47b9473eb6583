"""Turns a schedule into whole watt-hours that the appliances can really follow."""

import math
from dataclasses import dataclass

import numpy as np

from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.scheduling.choices import (
    CAPACITY,
    DRAIN,
    FLOOR,
    GAIN,
    KEPT,
    LOW,
    MOST_IN,
    MOST_OUT,
    SKIPPED,
    START,
    YIELD,
    Schedule,
)
from wattmesh_orchestrator.scheduling.household import Carried, Household, Shortfall, tag
from wattmesh_orchestrator.scheduling.own_day import OwnDay
from wattmesh_protocol.units import Floats, Ints, kwh_text

CONNECTION = "connection"

_NOISE_WH = 1e-4
_MEND = "Raise the limit, or move other loads."


@dataclass(frozen=True, slots=True)
class Plan:
    load_wh: Ints
    """All appliances, on top of the meter's load. A discharging vehicle counts as negative."""
    pv_wh: Ints
    """By Eq. 29, on top of the meter's generation."""
    meter: MeteredDay
    """What the meter is expected to read."""
    advice_wh: dict[str, Ints]
    """What each flexible appliance and the battery draws, and what is curtailed. For the owner alone."""
    heat_wh: dict[str, Ints]
    """What each heater's store holds at the end of each slot. For the owner too."""
    carried: Carried
    shortfalls: tuple[Shortfall, ...]

    @property
    def net_wh(self) -> Ints:
        return self.meter.alone[0]


class Plans:
    """Those of one day's schedules. Each is made once."""

    def __init__(self, own: OwnDay) -> None:
        self._own, self._made = own, dict[bytes, Plan]()

    def of(self, schedule: Schedule) -> Plan:
        if (key := b"".join(part.tobytes() for part in schedule)) not in self._made:
            self._made[key] = plan_of(self._own, schedule)
        return self._made[key]


def plan_of(own: OwnDay, schedule: Schedule) -> Plan:
    """All is rounded down first. Each appliance then makes up its odd Wh where the connection has room."""
    home, choices, horizon = own.home, own.choices, own.home.outlook.horizon
    slots, specs, (least_wh, most_wh) = horizon.today.slots, choices.store_specs, own.room_wh
    tasks, runs = np.floor(schedule.tasks + _NOISE_WH), np.zeros((len(own.runs), slots))
    short_wh, carried, held_wh = dict[str, float](), Carried(), dict[str, list[float]]()
    for row, (task, _, _), start in zip(runs, own.runs, schedule.starts.tolist(), strict=True):
        row[:] = horizon.energy_wh(task.power_w, start, start + task.minutes)[:slots]
        if start == SKIPPED:
            short_wh[task.name] = task.power_w * task.minutes // 60
        elif start + task.minutes > horizon.midnight:
            carried.unfinished[tag(task.name)] = max(0, horizon.midnight - start)
    stored = schedule.stored
    stores = np.floor(choices.at_plugs(stored) + _NOISE_WH)
    load_wh = tasks.sum(axis=0) + runs.sum(axis=0) + stores.sum(axis=0)
    names = [store.name for store in home.household.stores]
    for store, (name, flows) in enumerate(zip(names, stores, strict=True)):
        load_wh -= flows
        asked, room = home.choices.store_slots[store, :, :slots], (least_wh - load_wh, most_wh - load_wh)
        flows[:], held_wh[name], short = _follow(asked, specs[store], stored[store], *room)
        load_wh += flows
        # Rounding alone may leave a few Wh.
        carried.charge_wh[tag(name)], short_wh[name] = (
            int(held_wh[name][-1] + _NOISE_WH),
            short * (short >= 5),
        )
    for index, ((task, _, _), whole) in enumerate(zip(own.tasks, tasks, strict=True)):
        load_wh -= whole
        most = np.minimum(choices.task_most[index], most_wh - load_wh)
        # A store that was left short gives less than the solver counted on, and then the tasks give way.
        np.minimum(whole, np.maximum(most, 0), out=whole)
        _top_up(whole, schedule.tasks[index], math.ceil(choices.task_need[index] - _NOISE_WH), most)
        load_wh += whole
        left_wh, later_wh = own.whole_need_wh[index] - whole.sum(), own.later_wh[index]
        if left_wh > 0 and later_wh > _NOISE_WH:
            carried.unfinished[tag(task.name)] = int(whole.sum())
        elif left_wh > 0:
            short_wh[task.name] = left_wh

    names += [each.task.name for each in own.tasks + own.runs]
    appliances = {name: np.zeros(slots, np.int64) for name in names}
    for name, row in zip(names, np.concatenate([stores, tasks, runs]).astype(np.int64), strict=True):
        appliances[name] += row
    flexible_wh = load_wh.astype(np.int64)
    meter = own.meter(flexible_wh)
    net_wh = meter.alone[0]
    if meter.battery.model:
        appliances["battery"] = net_wh - meter.net_wh
    if home.household.curtails:
        appliances["curtailment"] = meter.net_wh - own.unplanned.net_wh - flexible_wh
    shortfalls = (*home.shortfalls, *_limit_shortfalls(home.household, home.limit_wh, short_wh, net_wh))
    heat_wh = {heater.name: np.array(held_wh[heater.name], np.int64) for heater in home.household.heaters}
    planned_wh = home.fixed_wh[:slots] + flexible_wh
    return Plan(planned_wh, home.pv_wh[:slots], meter, appliances, heat_wh, carried, shortfalls)


def _follow(
    slots: Floats, specs: Floats, stored: Floats, least: Floats, most: Floats
) -> tuple[list[int], list[float], float]:
    """Whole flows that keep the level at or just above the schedule's; those levels; and any shortfall."""
    level, floor, capacity, kept, yield_ = specs[[START, FLOOR, CAPACITY, KEPT, YIELD]].tolist()
    flows, levels, owed, short, stranded = [], [], 0.0, 0.0, 0.0

    def at_plug(change: float, gain: float) -> float:
        return float(change / gain if change > 0 else change * yield_)

    columns = np.vstack([slots[[MOST_IN, MOST_OUT, DRAIN, LOW, GAIN]], stored, least, most]).T.tolist()
    for most_in, most_out, drain, low, gain, change, least_wh, most_wh in columns:
        owed, level = owed * kept + change, level * kept - drain
        flow = min(max(math.ceil(at_plug(owed, gain) - _NOISE_WH), least_wh), most_wh)
        emptiest = math.ceil(at_plug(min(0.0, floor - level), gain) - 1e-9)
        # A heater with no store must still meet its demand, so it may pass its top by part of a Wh.
        fullest = max(math.floor(max(0.0, capacity - level) / gain + 1e-9), math.ceil(-level / gain - 1e-9))
        flow = int(min(max(flow, -most_out, emptiest), most_in, fullest))
        change = flow * gain if flow > 0 else flow / yield_
        owed, level = owed - change, level + change
        short = max(short, low - level + (stranded if level < 0 else 0))
        stranded, level = stranded + max(0.0, -level), max(0.0, level)
        flows.append(flow)
        levels.append(level)
    return flows, levels, short


def _top_up(whole: Floats, exact: Floats, need_wh: int, most: Floats) -> None:
    """Adds the missing Wh by largest remainders, where there is room."""
    if (missing := need_wh - int(whole.sum())) > 0:
        ranking = np.argsort(whole - exact, kind="stable")
        whole[ranking[whole[ranking] < most[ranking]][:missing]] += 1


def _limit_shortfalls(
    household: Household, limit_wh: int | None, short_wh: dict[str, float], net_wh: Ints
) -> list[Shortfall]:
    if limit_wh is None:
        return []
    shortfalls, heaters = [], [heater.name for heater in household.heaters]
    for name in filter(short_wh.get, short_wh):
        lacks = f"{kwh_text(round(short_wh[name]))} kWh{' of heat' * (name in heaters)}"
        shortfalls.append(
            Shortfall(name, f"{name} is {lacks} short, as the connection cannot carry it. {_MEND}")
        )
    if (over_wh := int(np.abs(net_wh).max()) - limit_wh) > 0:
        fault = f"The connection is over its limit by up to {kwh_text(over_wh)} kWh in a slot."
        shortfalls.append(Shortfall(CONNECTION, f"{fault} {_MEND}"))
    return shortfalls
