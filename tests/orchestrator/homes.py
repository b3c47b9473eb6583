"""Generated households, and a check of a plan against the household itself, minute by minute."""

from dataclasses import dataclass
from datetime import date, datetime
from functools import cache

import numpy as np

from wattmesh_orchestrator.scheduling.household import FixedTask, Household, Task, Trip, Vehicle, Window
from wattmesh_protocol.slots import trading_day

SHORT, ORDINARY, LONG = date(2017, 3, 26), date(2017, 4, 12), date(2017, 10, 29)


def day_of(when=ORDINARY, slot_minutes=60):
    return trading_day(when, "Europe/Copenhagen", slot_minutes)


@dataclass(frozen=True)
class Cells:
    capacity_wh: int = 10_000
    floor_wh: int = 1500
    charge_w: int = 3000
    discharge_w: int = 3000
    charge_efficiency: int = 950
    discharge_efficiency: int = 950
    wear: int = 20_000


def random_home(random):
    """A household, a day, and a battery with its charge. Half of the windows wrap, and some are too short."""

    def number(low, high):
        return int(random.integers(low, high + 1))

    def window():
        return Window(number(0, 1439), number(0, 1440))

    def cells():
        capacity_wh = number(2000, 60_000)
        powers = number(500, 11_000), number(0, 3) and number(500, 7000)
        efficiencies = min(1000, number(800, 1030)), min(1000, number(800, 1030))
        return Cells(capacity_wh, number(0, capacity_wh // 3), *powers, *efficiencies, number(0, 1) * 9000)

    def vehicle(name):
        made = cells()
        trips = tuple(Trip(window(), number(0, made.capacity_wh // 2)) for _ in range(number(0, 2)))
        return Vehicle(name, **vars(made), midnight_wh=number(0, made.capacity_wh), trips=trips)

    day = day_of((SHORT, ORDINARY, LONG)[number(0, 2)], (60, 60, 60, 30, 15)[number(0, 4)])
    tasks = [
        Task(f"task {n}", number(50, 3000), number(5, 400), window(), bool(number(0, 1)))
        for n in range(number(0, 5))
    ]
    vehicles = tuple(vehicle(f"car {n}") for n in range((0, 1, 1, 1, 2)[number(0, 4)]))
    battery = cells() if number(0, 2) == 0 else None
    household = Household((FixedTask("fridge", number(1, 300), window()),), tuple(tasks), vehicles)
    return household, day, battery, number(0, battery.capacity_wh) if battery else 0


def random_prices(random, slots, negative=True):
    prices = random.integers(0, 300_000, slots)
    if negative:
        start = random.integers(slots)
        prices[start : start + random.integers(1, 9)] -= 300_000
    return (prices // 50_000 * 50_000 if random.integers(4) == 0 else prices).astype(np.float64)


@cache
def _wall_clock(day):
    clock = [datetime.fromtimestamp(at, day.zone) for at in range(day.start, day.end, 900)]
    return np.array([local.hour * 60 + local.minute + n for local in clock for n in range(15)])


def minutes_in(window, day):
    wall = _wall_clock(day)
    inside = (wall - window.start_minute) % 1440 < ((window.end_minute - window.start_minute) % 1440 or 1440)
    return inside.reshape(day.slots, -1)


def assert_feasible(plan, household, day, battery=None, charge_wh=0):
    warned = {warning.name for warning in plan.warnings}
    assert plan.load_wh.dtype == plan.battery_wh.dtype == np.int64
    for task in household.tasks:
        drawn, need_wh = plan.appliances[task.name], task.power_w * task.minutes // 60
        most = task.power_w * minutes_in(task.window, day).sum(axis=1) / 60
        assert drawn.min() >= 0
        assert drawn.sum() == need_wh or (task.name in warned and drawn.sum() < need_wh)
        if task.interruptible or task.name not in warned:
            assert (drawn < most + 1).all()
        if not task.interruptible and drawn.any():
            running = np.flatnonzero(drawn)
            assert (np.abs(drawn[running[0] + 1 : running[-1]] - task.power_w * day.slot_s / 3600) < 1).all()
    for car in household.vehicles:
        _assert_store(car, car.midnight_wh, car.trips, plan.appliances[car.name], day, car.name in warned)
    if battery:
        _assert_store(battery, charge_wh, (), -plan.battery_wh, day, "battery" in warned)


def _assert_store(cells, start_wh, trips, drawn, day, warned):
    away = [minutes_in(trip.away, day) for trip in trips]
    home_h = (~np.any([minutes_in(Window(), day) & False, *away], axis=0)).sum(axis=1) / 60
    assert (drawn <= cells.charge_w * home_h + 1e-6).all()
    assert (-drawn <= cells.discharge_w * home_h + 1e-6).all()
    used = np.zeros(day.slots)
    for trip, minutes in zip(trips, away, strict=True):
        used += trip.energy_wh * minutes.sum(axis=1) / max(1, minutes.sum())
    level = start_wh
    for flow, use in zip(drawn.tolist(), used.tolist(), strict=True):
        level += (
            flow * (cells.charge_efficiency / 1000 if flow > 0 else 1000 / cells.discharge_efficiency) - use
        )
        assert level <= cells.capacity_wh + 1e-6
        assert flow >= 0 or level >= cells.floor_wh - 1e-6
        assert warned or not use or level >= cells.floor_wh - 2
        level = max(0, level)
    assert warned or level >= max(start_wh, cells.floor_wh) - 2
