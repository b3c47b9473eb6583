"""The retail paper's households (Tables I to V), and its prices."""

import csv
from dataclasses import replace
from datetime import date
from functools import cache
from importlib.resources import files

import numpy as np

from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.scheduling.household import (
    FixedTask,
    Household,
    Panels,
    Task,
    Trip,
    Vehicle,
    Window,
)
from wattmesh_protocol.slots import DAY_MINUTES, trading_day

DAY = trading_day(date(2017, 4, 12), "Europe/Copenhagen", 60)
MARGIN = 15_000

_FIXED = (FixedTask("refrigerator", 1667), FixedTask("telephone", 5), FixedTask("other fixed", 50))
# Watts, hours of use, the window's mean start and end, and their standard deviation in hours.
_INTERRUPTIBLE = {
    "dishwasher": (1320, 0.5, 20, 22.75, 3),
    "air conditioner": (1200, 7.25, 12, 8.5, 3),
    "oven": (1200, 0.5, 19, 20.75, 1),
    "iron": (1200, 0.5, 19, 19.75, 1),
    "kettle": (1000, 0.5, 6.75, 7.75, 2.5),
    "hairdryer": (900, 0.25, 20.5, 21.5, 2.5),
    "microwave": (200, 0.25, 18.75, 20, 1.5),
    "toaster": (200, 0.25, 7.25, 8.5, 2),
    "other interruptible": (120, 0.5, 0, 24, 3),
}
# Watts, hours of use, the mean earliest start, the latest start, and the earliest's standard deviation.
_UNBROKEN = {
    "washing machine": (1400, 1, 9, 21.5, 1.5),
    "computer": (150, 2.25, 9, 23, 2),
    "television": (90, 6.75, 10, 23.5, 3),
    "other unbroken": (90, 3, 0, 24, 3),
}
# Capacity, charging and discharging power, and Wh a km.
_VEHICLES = ((30_000, 4800, 4100, 210), (40_000, 6400, 5500, 240))


@cache
def april_tariffs() -> MeteredDay:
    """No meter, and the mean of each hour of April 2017 in DK2, plus and minus the retailer's margin."""
    rows = csv.DictReader((files("wattmesh") / "data/dk2_april_2017.csv").read_text().splitlines())
    by_day = np.array([float(row["price_eur_per_mwh"]) for row in rows]).reshape(-1, DAY.slots)
    wholesale = np.rint(1000 * by_day.mean(axis=0)).astype(np.int64)
    nothing = np.zeros(DAY.slots, np.int64)
    return MeteredDay(nothing, nothing, wholesale + MARGIN, wholesale - MARGIN)


def paper_households(players: int, seed: int) -> list[Household]:
    """The first half are prosumers."""
    random = np.random.default_rng(seed)
    return [_household(random, prosumer=index < players // 2) for index in range(players)]


def with_ratio(household: Household, ratio: float) -> Household:
    """The same energy, with `ratio` times as much inflexible load to each unit of flexible load."""
    fixed_wh = 24 * sum(task.power_w for task in household.fixed)
    flexible_wh = sum(task.power_w * task.minutes / 60 for task in household.tasks)
    flexible_wh += sum(trip.energy_wh for vehicle in household.vehicles for trip in vehicle.trips)
    scale = (fixed_wh + flexible_wh) / (ratio * fixed_wh + flexible_wh)
    return replace(
        household,
        fixed=tuple(replace(task, power_w=round(task.power_w * scale * ratio)) for task in household.fixed),
        tasks=tuple(replace(task, power_w=round(task.power_w * scale)) for task in household.tasks),
        vehicles=tuple(
            replace(car, trips=tuple(Trip(trip.away, round(trip.energy_wh * scale)) for trip in car.trips))
            for car in household.vehicles
        ),
    )


def _household(random: np.random.Generator, prosumer: bool) -> Household:
    def minute(mean_h: float, deviation_h: float) -> int:
        return round(60 * random.normal(mean_h, deviation_h))

    tasks = []
    for name, (power_w, hours, start_h, end_h, deviation_h) in _INTERRUPTIBLE.items():
        start = minute(start_h, deviation_h)
        window = Window(start % DAY_MINUTES, (start + round(60 * (end_h - start_h))) % DAY_MINUTES)
        tasks.append(Task(name, power_w, round(60 * hours), window))
    for name, (power_w, hours, earliest_h, latest_h, deviation_h) in _UNBROKEN.items():
        minutes, end = round(60 * hours), min(DAY_MINUTES, round(60 * (latest_h + hours)))
        start = min(max(0, minute(earliest_h, deviation_h)), end - minutes)
        tasks.append(Task(name, power_w, minutes, Window(start, end), interruptible=False))
    capacity_wh, charge_w, discharge_w, wh_per_km = _VEHICLES[random.integers(len(_VEHICLES))]
    leaves = max(0, minute(8.5, 2))
    away = Window(leaves, min(DAY_MINUTES, max(leaves + 60, minute(17.5, 2))))
    trip = Trip(away, round(wh_per_km * max(0, random.normal(28.9, 12.7))))
    car = Vehicle(
        "car", capacity_wh, capacity_wh // 5, capacity_wh // 2, charge_w, discharge_w, trips=(trip,)
    )
    panels = Panels(round(random.uniform(20, 50), 1), 0.157, 900, Window(3 * 60, 19 * 60))
    return Household(_FIXED, tuple(tasks), (car,), panels if prosumer else None)
