"""What a home has to run, as its owner describes it. None of this leaves the node."""

from dataclasses import dataclass
from typing import Protocol

DAY_MINUTES = 1440
EVERY_DAY = frozenset(range(7))


@dataclass(frozen=True, slots=True)
class Window:
    """From one wall-clock minute up to another. If it wraps, it holds both ends of the same day."""

    start_minute: int = 0
    end_minute: int = DAY_MINUTES
    weekdays: frozenset[int] = EVERY_DAY


@dataclass(frozen=True, slots=True)
class FixedTask:
    """Runs throughout its window."""

    name: str
    power_w: int
    window: Window = Window()


@dataclass(frozen=True, slots=True)
class Task:
    """Needs so many minutes at full power within its window (Eqs. 3-9)."""

    name: str
    power_w: int
    minutes: int
    window: Window = Window()
    interruptible: bool = True


@dataclass(frozen=True, slots=True)
class Trip:
    away: Window
    energy_wh: int


class Storage(Protocol):
    """Efficiencies are in thousandths, and wear is a price for each kWh discharged."""

    @property
    def capacity_wh(self) -> int: ...
    @property
    def floor_wh(self) -> int: ...
    @property
    def charge_w(self) -> int: ...
    @property
    def discharge_w(self) -> int: ...
    @property
    def charge_efficiency(self) -> int: ...
    @property
    def discharge_efficiency(self) -> int: ...
    @property
    def wear(self) -> int: ...


@dataclass(frozen=True, slots=True)
class Vehicle:
    """A Storage that goes on trips, and holds `midnight_wh` at both ends of the day (Eqs. 10-19)."""

    name: str
    capacity_wh: int
    floor_wh: int
    midnight_wh: int
    charge_w: int
    discharge_w: int = 0
    charge_efficiency: int = 950
    discharge_efficiency: int = 900
    wear: int = 0
    trips: tuple[Trip, ...] = ()


@dataclass(frozen=True, slots=True)
class Panels:
    """Generation by Eq. 29, under an irradiance that rises and falls as a squared sine."""

    area_m2: float
    efficiency: float
    peak_irradiance_w_m2: float
    daylight: Window
    temperature_c: float = 25.0


@dataclass(frozen=True, slots=True)
class Household:
    """All of it comes on top of the meter's load and generation."""

    fixed: tuple[FixedTask, ...] = ()
    tasks: tuple[Task, ...] = ()
    vehicles: tuple[Vehicle, ...] = ()
    panels: Panels | None = None
    connection_w: int | None = None
    """The most that the home may draw or feed in."""
