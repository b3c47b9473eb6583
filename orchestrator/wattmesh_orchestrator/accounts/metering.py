"""One day of a member's meter and tariffs, as read or as forecast, with its battery."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.accounts.battery import LEVEL_PER_WH, Battery, dispatch, follow
from wattmesh_protocol.tables import Cell
from wattmesh_protocol.units import Ints, total


class BatteryDay(NamedTuple):
    """A battery on one day."""

    battery: Battery
    slot_s: int
    level_alone: int
    """At the day's start, had its owner never traded."""


class Measured(NamedTuple):
    """A real battery's slot: its flow, and the prices within which its cluster's control loop has traded."""

    flow_wh: Cell
    limit: Cell
    floor: Cell


@dataclass(frozen=True)
class MeteredDay:
    load_wh: Ints
    generation_wh: Ints
    import_price: Ints
    export_price: Ints
    charged: BatteryDay | None = None
    steering: Ints | None = None
    """A planned battery's Marks, in a row for each slot."""
    connection_wh: int | None = None
    standing_charge: int = 0
    moved_wh: Ints | None = None
    """How much higher the net load is than by the member's own plan, from planning with its neighbours."""
    measured: Ints | None = None
    """A row of Measured for each slot. The model in `charged` then only says how it would run alone."""

    @cached_property
    def net_wh(self) -> Ints:
        return self.load_wh - self.generation_wh

    @property
    def prices(self) -> tuple[Ints, Ints]:
        return self.import_price, self.export_price

    def utility_amounts(self, energy_wh: Ints) -> Ints:
        return energy_wh * np.where(energy_wh > 0, self.import_price, self.export_price)

    @property
    def shares_battery(self) -> bool:
        """Whether trades move it. A planned one follows its own meter, and a measured one has had its day."""
        return self.charged is not None and self.steering is None and self.measured is None

    @property
    def has_own_plan(self) -> bool:
        """Whether the readings would have been others with no neighbours."""
        return self.moved_wh is not None or (self.measured is not None and self.charged is not None)

    @cached_property
    def battery_limits_wh(self) -> tuple[Ints, Ints]:
        """The most that the rule, and trades with it, may put in and take out."""
        if self.charged is None or not self.shares_battery:
            return np.zeros_like(self.load_wh), np.zeros_like(self.load_wh)
        in_wh, out_wh = self.charged.battery.limits_wh(
            self.charged.slot_s, self.import_price, self.export_price
        )
        if (limit_wh := self.connection_wh) is None:
            return in_wh, out_wh
        return (limit_wh - self.net_wh).clip(0, in_wh), (limit_wh + self.net_wh).clip(0, out_wh)

    def battery_wh(self, level: int, bought_wh: Ints | int = 0) -> tuple[Ints, int]:
        """The battery's flows and last level. Like the utility's, they follow from meter and trades."""
        if self.measured is not None:
            return self.measured[:, 0], self._modelled.battery_wh(level)[1]
        if self.charged is None:
            return np.zeros(len(self.load_wh), np.int64), 0
        battery, slot_s, _ = self.charged
        if self.steering is not None:
            return follow(battery, slot_s, level, self.net_wh, self.steering, self.connection_wh)
        return dispatch(battery.store, level, self.net_wh - bought_wh, *self.battery_limits_wh)

    @cached_property
    def alone(self) -> tuple[Ints, int]:
        """The flows with the utility, and the battery's last level, with no market."""
        flow_wh, level = self.battery_wh(self.charged.level_alone if self.charged else 0)
        return self.net_wh - flow_wh, level

    @cached_property
    def _modelled(self) -> "MeteredDay":
        return replace(self, measured=None)

    def bill_alone(self) -> int:
        """For the same readings."""
        return total(self.utility_amounts(self.alone[0])) + self.standing_charge

    def bill_by_own_plan(self) -> int:
        """With no market, and with no neighbour to plan with."""
        return self._by_own_plan.bill_beside(self._on_its_own)

    def net_by_own_plan_wh(self) -> Ints:
        """What the grid would then see."""
        return self._by_own_plan.alone[0]

    @property
    def _on_its_own(self) -> "MeteredDay":
        """A battery that its cluster has run would have followed its model."""
        return self._modelled if self.measured is not None and self.charged else self

    @property
    def _by_own_plan(self) -> "MeteredDay":
        meter = self._on_its_own
        return meter if self.moved_wh is None else replace(meter, load_wh=self.load_wh - self.moved_wh)

    def bill_beside(self, other: "MeteredDay") -> int:
        """The bill alone, less the most that its battery's charge beyond the other's can be worth."""
        fuller = max(0, self.alone[1] - other.alone[1])
        return self.bill_alone() - fuller * max(0, int(self.import_price.max())) // LEVEL_PER_WH

    def level_after(self, level: int, first_slot: int) -> int:
        """The battery's last level, alone, if it has this one when that slot begins."""
        rest = slice(first_slot, None)
        sides = self.load_wh[rest], self.generation_wh[rest], self.import_price[rest], self.export_price[rest]
        steering = None if self.steering is None else self.steering[rest]
        return MeteredDay(*sides, self.charged, steering, self.connection_wh).battery_wh(level)[1]

    def with_plan(self, load_wh: Ints) -> "MeteredDay":
        """With this load on top. Where it is negative, it counts as generation."""
        drawn_wh = np.maximum(load_wh, 0)
        return replace(
            self, load_wh=self.load_wh + drawn_wh, generation_wh=self.generation_wh + drawn_wh - load_wh
        )

    def curtailed(self) -> "MeteredDay":
        """Without the generation that the home alone would export at a loss, or past its connection."""
        if self.moved_wh is not None:
            own = replace(self, load_wh=self.load_wh - self.moved_wh, moved_wh=None).curtailed()
            meter = replace(self, moved_wh=None).curtailed()
            return replace(meter, moved_wh=meter.net_wh - own.net_wh)
        spare_wh = np.maximum(-self.alone[0], 0)
        kept_wh = np.minimum(spare_wh, self.connection_wh or spare_wh) * (self.export_price >= 0)
        return replace(self, generation_wh=np.maximum(self.generation_wh - spare_wh + kept_wh, 0))
