"""[household] in node.toml: appliances, vehicles, heaters and panels that the meter file does not hold."""

from collections.abc import Sequence

from wattmesh_node.settings import heat
from wattmesh_node.settings.section import Section
from wattmesh_orchestrator.scheduling.household import (
    FixedTask,
    Heater,
    Household,
    Panels,
    Task,
    Trip,
    Vehicle,
    Window,
)
from wattmesh_protocol.slots import DAY_MINUTES
from wattmesh_protocol.units import MAX_PRICE, MILLI, PRICE_SCALE

# With these, a home's load in a slot stays below MAX_WH.
MAX_ENTRIES = 32
_MAX_W = 500_000
_MAX_CAPACITY_WH = 10_000_000

_HOUSEHOLD = ("connection_kw", "curtail", "fixed", "tasks", "vehicles", "heat", "pv")
_WINDOW = ("from", "to", "days")
_VEHICLE = (
    *("name", "capacity_kwh", "floor_kwh", "midnight_kwh", "charge_kw", "discharge_kw"),
    *("charge_efficiency", "discharge_efficiency", "wear", "kwh_per_km", "trips"),
)
_PANELS = ("area_m2", "efficiency", "peak_irradiance_w_m2", "sunrise", "sunset", "temperature_c")


def read_household(top: Section) -> Household | None:
    if "household" not in top:
        return None
    home = top.section("household", _HOUSEHOLD)
    fixed = _entries(home, "fixed", ("name", "power_kw", *_WINDOW))
    tasks = _entries(home, "tasks", ("name", "power_kw", "hours", "interruptible", *_WINDOW))
    vehicles = _entries(home, "vehicles", _VEHICLE)
    heaters = heat_entries(top)
    _require_distinct_names([*fixed, *tasks, *vehicles, *heaters])
    return Household(
        tuple(FixedTask(task.text("name"), _watts(task, "power_kw"), _window(task)) for task in fixed),
        tuple(map(_task, tasks)),
        tuple(map(_vehicle, vehicles)),
        _panels(home.section("pv", _PANELS)) if "pv" in home else None,
        home.units("connection_kw", 1000, 1, 100 * _MAX_W) if "connection_kw" in home else None,
        home.flag("curtail", False),
        tuple(map(_heater, heaters)),
    )


def heat_entries(top: Section) -> list[Section]:
    return _entries(top.section("household", _HOUSEHOLD), "heat", heat.SETTINGS)


def _entries(parent: Section, key: str, known: Sequence[str]) -> list[Section]:
    entries = parent.sections(key, known)
    if len(entries) > MAX_ENTRIES:
        raise parent.error(key, f"has {len(entries)} entries. Merge some, to leave at most {MAX_ENTRIES}.")
    return entries


def _require_distinct_names(entries: Sequence[Section]) -> None:
    names = [entry.text("name") for entry in entries]
    for index, name in enumerate(names):
        if not name.strip() or name in names[:index]:
            raise entries[index].error("name", f'is "{name[:60]}". Give each appliance a name of its own.')


def _watts(entry: Section, key: str) -> int:
    return entry.units(key, 1000, 1, _MAX_W)


def _window(entry: Section, required: bool = False) -> Window:
    start = entry.minute_of_day("from") if required or "from" in entry else 0
    end = entry.minute_of_day("to") if required or "to" in entry else DAY_MINUTES
    return Window(start, end, entry.weekdays("days"))


def _task(task: Section) -> Task:
    hundredths = task.units("hours", 100, 1, 2400)
    return Task(
        task.text("name"),
        _watts(task, "power_kw"),
        round(hundredths * 60 / 100),
        _window(task),
        task.flag("interruptible", False),
    )


def _vehicle(car: Section) -> Vehicle:
    capacity_wh = car.units("capacity_kwh", 1000, 1, _MAX_CAPACITY_WH)
    floor_wh = car.units("floor_kwh", 1000, 0, capacity_wh, capacity_wh // 5)
    wh_per_km = car.units("kwh_per_km", 1000, 1, 10_000, 200)
    trips = _entries(car, "trips", ("km", "leave_with_kwh", *_WINDOW))
    return Vehicle(
        car.text("name"),
        capacity_wh,
        floor_wh,
        midnight_wh=car.units("midnight_kwh", 1000, 0, capacity_wh, max(floor_wh, capacity_wh // 2)),
        charge_w=_watts(car, "charge_kw"),
        discharge_w=car.units("discharge_kw", 1000, 0, _MAX_W, 0),
        charge_efficiency=car.units("charge_efficiency", MILLI, 500, MILLI, 950),
        discharge_efficiency=car.units("discharge_efficiency", MILLI, 500, MILLI, 900),
        wear=car.units("wear", PRICE_SCALE, 0, MAX_PRICE, 20_000),
        trips=tuple(
            Trip(
                _window(trip, required=True),
                trip.units("km", 1000, 0, 5_000_000) * wh_per_km // 1000,
                trip.units("leave_with_kwh", 1000, 0, capacity_wh, 0),
            )
            for trip in trips
        ),
    )


def _heater(heater: Section) -> Heater:
    return Heater(
        heater.text("name"),
        _watts(heater, "power_kw"),
        heater.units("store_kwh", 1000, 0, _MAX_CAPACITY_WH, 0),
        heater.units("loss_per_hour", 10**6, 0, 500_000, 0) / 10**6,
    )


def _panels(pv: Section) -> Panels:
    return Panels(
        area_m2=pv.units("area_m2", 100, 1, 5_000_000) / 100,
        efficiency=pv.units("efficiency", MILLI, 1, 500, 157) / MILLI,
        peak_irradiance_w_m2=pv.units("peak_irradiance_w_m2", 1, 0, 1400, 900),
        daylight=Window(pv.minute_of_day("sunrise"), pv.minute_of_day("sunset")),
        temperature_c=pv.units("temperature_c", 10, -600, 900, 250) / 10,
    )
