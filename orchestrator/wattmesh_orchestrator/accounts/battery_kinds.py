"""The four kinds of battery that a member's day can have: none, by the rule, planned, and measured.

Each has a `model`, which is the battery whose level the books carry from day to day, if there is one.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self, TypeAlias

from wattmesh_orchestrator.accounts.battery import Battery
from wattmesh_protocol.tables import Cell
from wattmesh_protocol.units import Ints


@dataclass(frozen=True, slots=True)
class NoBattery:
    model: ClassVar[None] = None


@dataclass(frozen=True, slots=True)
class _Modelled:
    spec: Battery
    slot_s: int
    level_alone: int
    """At the day's start, had its owner never traded."""

    @property
    def model(self) -> Self:
        return self


@dataclass(frozen=True, slots=True)
class RuleBattery(_Modelled):
    """Takes in what is spare, and gives what is lacking. It is the only kind that trades can move."""


@dataclass(frozen=True, slots=True)
class PlannedBattery(_Modelled):
    """Follows its own meter within its marks, so it may also buy from the grid and sell to it."""

    marks: Ints
    """A row of Marks for each slot."""


ModelledBattery: TypeAlias = RuleBattery | PlannedBattery


class Measured(NamedTuple):
    """A real battery's slot: its flow, and the prices within which its cluster's control loop has traded."""

    flow_wh: Cell
    limit: Cell
    floor: Cell


@dataclass(frozen=True, slots=True)
class MeasuredBattery:
    """A real one, which has had its day."""

    slots: Ints
    """A row of Measured for each."""
    model: ModelledBattery | None = None
    """How it would have run alone. Only a battery that the node runs would have run otherwise."""


BatteryKind: TypeAlias = NoBattery | ModelledBattery | MeasuredBattery
