"""The four kinds of battery that a member's day can have: none, by the rule, planned, and measured.

Each has a `model`, which is the battery whose level the books carry from day to day, if there is one.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from wattmesh_orchestrator.accounts.battery import Battery, dispatch
from wattmesh_protocol.tables import Cell
from wattmesh_protocol.units import MAX_PRICE, Ints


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
    own_marks: Ints | None = None
    """Those of its own plan, where it follows contracts instead."""


ModelledBattery: TypeAlias = RuleBattery | PlannedBattery


class Measured(NamedTuple):
    """A real battery's slot: its flow, the most that it has taken for, and the least that it has given for.

    Where it was not steered to take or to give, that price is the widest there is.
    """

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
    swings: Ints | None = None
    """Rows of Swing, for the model to run on. With none, it has only each slot's net."""

    @property
    def steered(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """The slots in which it took from its mates on purpose, and those in which it gave to them."""
        _, limit, floor = Measured(*self.slots.T)
        has_limit, has_floor = limit < MAX_PRICE, floor > -MAX_PRICE
        return has_limit & ~has_floor, has_floor & ~has_limit

    def level_after(self, level: int) -> int:
        """What its measured flows leave. Each time it runs full or empty, any drift of this sum ends."""
        flow_wh = Measured(*self.slots.T).flow_wh
        return dispatch(self.model.spec.store, level, flow_wh, -flow_wh, flow_wh)[1] if self.model else 0


BatteryKind: TypeAlias = NoBattery | ModelledBattery | MeasuredBattery
