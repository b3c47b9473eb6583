"""What a home has to run, as its owner describes it. None of this leaves the node."""

from dataclasses import dataclass, field
from typing import NamedTuple

from wattmesh_protocol.messages import digest
from wattmesh_protocol.slots import DAY_MINUTES, window_minutes

EVERY_DAY = frozenset(range(7))


@dataclass(frozen=True, slots=True)
class Window:
    """From one wall-clock minute up to another. It belongs to the day on which it begins."""

    start_minute: int = 0
    end_minute: int = DAY_MINUTES
    weekdays: frozenset[int] = EVERY_DAY

    @property
    def minutes(self) -> int:
        return window_minutes(self.start_minute, self.end_minute)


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
    leave_wh: int = 0
    """The least charge to set out with."""


@dataclass(frozen=True, slots=True)
class Vehicle:
    """Eqs. 10-19. Efficiencies are in thousandths, and wear is a price for each kWh discharged."""

    name: str
    capacity_wh: int
    floor_wh: int
    midnight_wh: int
    """Its first charge, to which it returns each midnight where that costs nothing."""
    charge_w: int
    discharge_w: int = 0
    charge_efficiency: int = 950
    discharge_efficiency: int = 900
    wear: int = 0
    trips: tuple[Trip, ...] = ()


@dataclass(frozen=True, slots=True)
class Heater:
    """Fills a store of heat that leaks: a buffer, a tank, or the building's own mass."""

    name: str
    power_w: int
    """Electrical."""
    store_wh: int = 0
    """Of heat."""
    loss_per_hour: float = 0

    def kept(self, slot_s: int) -> float:
        """The share of its heat that outlasts a slot."""
        return float((1 - self.loss_per_hour) ** (slot_s / 3600))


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
    curtails: bool = False
    """Whether it gives up generation rather than export at a loss or past its connection."""
    heaters: tuple[Heater, ...] = ()

    @property
    def stores(self) -> tuple[Vehicle | Heater, ...]:
        return *self.vehicles, *self.heaters

    def limit_wh(self, slot_s: int) -> int | None:
        return None if self.connection_w is None else self.connection_w * slot_s // 3600


@dataclass(frozen=True, slots=True)
class Carried:
    """What one day's plan leaves to the next. It goes in the ledger, so it holds each appliance's `tag`."""

    charge_wh: dict[str, int] = field(default_factory=dict)
    unfinished: dict[str, int] = field(default_factory=dict)
    """How far each has come: in Wh, or in minutes if it cannot be interrupted."""

    def is_near(self, other: "Carried") -> bool:
        """Rounding alone may set two apart by a few Wh."""
        return self.unfinished == other.unfinished and all(
            abs(charge_wh - other.charge_wh.get(key, 0)) < 5 for key, charge_wh in self.charge_wh.items()
        )


def tag(name: str) -> str:
    return digest(name.encode()).hex()[:12]


class Shortfall(NamedTuple):
    """A warning for the owner, about the appliance or limit that it names."""

    name: str
    message: str
