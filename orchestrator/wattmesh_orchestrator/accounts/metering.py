"""One day of a member's meter and tariffs, as read or as forecast, with its battery."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from wattmesh_orchestrator.accounts.battery import LEVEL_PER_WH, Marks, dispatch, follow
from wattmesh_orchestrator.accounts.battery_kinds import (
    BatteryKind,
    MeasuredBattery,
    ModelledBattery,
    NoBattery,
    PlannedBattery,
    RuleBattery,
)
from wattmesh_orchestrator.accounts.charges import NO_CHARGES, Charges, GridMeter
from wattmesh_orchestrator.accounts.monthly import ALONE, OWN_PLAN, Bills, Month, MonthSoFar
from wattmesh_orchestrator.accounts.readings import Quality, Readings, zero
from wattmesh_orchestrator.accounts.swings import SWING, Served, served
from wattmesh_protocol.units import MAX_WH, Ints, total

_AT_REST = np.array(Marks(buy_to=0, keep=0, store_to=0, sell_to=MAX_WH, peak_w=MAX_WH, rescue_to=0))
_ALIKE_WH = 5


@dataclass(frozen=True)
class MeteredDay:
    load_wh: Ints
    generation_wh: Ints
    import_price: Ints
    export_price: Ints
    battery: BatteryKind = field(default_factory=NoBattery)
    connection_wh: int | None = None
    charges: Charges = NO_CHARGES
    moved_wh: Ints | None = None
    """How much higher the net load is than by the member's own plan, from planning with its neighbours."""
    two_way_wh: Ints = field(default_factory=zero)
    quality: Ints = field(default_factory=zero)
    """Both as in Readings. A modelled battery acts on a slot's net, and rests where that is unknown."""
    netting: bool = False
    """Whether the utility sets a slot's import and export against each other."""
    month: Month = field(default_factory=dict)
    """As the day last closed. Until it does, it pays no monthly charge."""
    hides_own_use: bool = False
    """Whether it has only a grid meter, so that load and generation lack what it used of its own energy."""

    def __post_init__(self) -> None:
        for name in ("two_way_wh", "quality"):
            if not getattr(self, name).ndim:
                object.__setattr__(self, name, np.zeros(len(self.load_wh), np.int64))

    def with_readings(self, readings: "Readings | MeteredDay") -> "MeteredDay":
        names = "load_wh", "generation_wh", "two_way_wh", "quality"
        return replace(self, **{name: getattr(readings, name) for name in names})

    def has_readings_of(self, other: "MeteredDay") -> bool:
        return all(map(np.array_equal, self.columns, other.columns))

    @property
    def columns(self) -> tuple[Ints, Ints, Ints, Ints]:
        return self.load_wh, self.generation_wh, self.two_way_wh, self.quality

    @cached_property
    def net_wh(self) -> Ints:
        return self.load_wh - self.generation_wh

    @property
    def is_known(self) -> NDArray[np.bool_]:
        return self.quality < Quality.UNKNOWN.value

    @property
    def has_two_way(self) -> bool:
        return bool(np.count_nonzero(self.two_way_wh))

    @property
    def billed_two_way_wh(self) -> Ints:
        """What is both bought and sold in each slot, beyond its net."""
        return self.two_way_wh * 0 if self.netting else self.two_way_wh

    def sides_wh(self, net_wh: Ints) -> tuple[Ints, Ints]:
        """The import and the export that are billed, if the grid sees this net. `alone[0]` is one."""
        return np.maximum(net_wh, 0) + self.billed_two_way_wh, np.maximum(-net_wh, 0) + self.billed_two_way_wh

    @property
    def prices(self) -> tuple[Ints, Ints]:
        return self.import_price, self.export_price

    def utility_amounts(self, energy_wh: Ints) -> Ints:
        return energy_wh * np.where(energy_wh > 0, self.import_price, self.export_price)

    @property
    def has_own_plan(self) -> bool:
        """Whether the readings would have been others with no neighbours."""
        is_run_by_cluster = isinstance(self.battery, MeasuredBattery) and self.battery.model is not None
        is_month_apart = any(own.others.alone != own.others.own_plan for own in self.month.values())
        is_month_apart |= any(own.booked.alone != own.booked.own_plan for own in self.month.values())
        is_moved = self.moved_wh is not None or self._by_own_marks is not None
        return is_moved or is_run_by_cluster or is_month_apart

    @property
    def _by_own_marks(self) -> PlannedBattery | None:
        if isinstance(model := self.battery.model, PlannedBattery) and model.own_marks is not None:
            return replace(model, marks=model.own_marks, own_marks=None)
        return None

    @cached_property
    def battery_limits_wh(self) -> tuple[Ints, Ints]:
        """The most that the rule, and trades with it, may put in and take out."""
        if not isinstance(battery := self.battery, RuleBattery):
            return np.zeros_like(self.load_wh), np.zeros_like(self.load_wh)
        in_wh, out_wh = battery.spec.limits_wh(battery.slot_s, self.import_price, self.export_price)
        in_wh, out_wh = in_wh * self.is_known, out_wh * self.is_known
        if (limit_wh := self.connection_wh) is None:
            return in_wh, out_wh
        return (limit_wh - self.net_wh).clip(0, in_wh), (limit_wh + self.net_wh).clip(0, out_wh)

    def battery_wh(self, level: int, bought_wh: Ints | int = 0) -> tuple[Ints, int]:
        """The battery's flows and last level. Like the utility's, they follow from meter and trades."""
        match self.battery:
            case NoBattery():
                return np.zeros(len(self.load_wh), np.int64), 0
            case RuleBattery(spec):
                return dispatch(spec.store, level, self.net_wh - bought_wh, *self.battery_limits_wh)
            case PlannedBattery(spec, slot_s, marks=marks):
                marks = np.where(self.is_known[:, None], marks, _AT_REST[: marks.shape[1]])
                return follow(spec, slot_s, level, self.net_wh, marks, self.connection_wh)
            case MeasuredBattery(slots, model) as battery:
                return slots[:, 0], self._served(battery, model, level).level if model else 0

    @cached_property
    def alone(self) -> tuple[Ints, int]:
        """The flows with the utility, and the battery's last level, with no market."""
        flow_wh, level = self.battery_wh(model.level_alone if (model := self.battery.model) else 0)
        return self.net_wh - flow_wh, level

    def charged(self, net_wh: Ints, bill: int) -> dict[str, Ints]:
        """Each of its charges by slot, if the grid sees this net. A monthly one is in its highest slot."""
        charged = {}
        for part in self.charges.parts:
            amounts = charged[part.name] = part.amounts(self._grid_meter(net_wh))
            if part.is_monthly:
                month = self.month.get(part.name)
                due = month.due(bill, int(amounts.max())) if month else 0
                charged[part.name] = np.where(np.arange(len(amounts)) == amounts.argmax(), due, 0)
        return charged

    def month_at_closing(self, net_wh: Ints) -> dict[str, MonthSoFar]:
        """With the day's own highest amounts. The grid has seen this net."""
        closed = {}
        for part in self.charges.monthly:
            month = self.month.get(part.name) or MonthSoFar(Bills(), Bills())
            nets_wh = net_wh, self.alone[0], self.net_by_own_plan_wh()
            own = Bills._make(int(part.amounts(self._grid_meter(wh)).max()) for wh in nets_wh)
            closed[part.name] = MonthSoFar(month.others, month.booked, own)
        return closed

    def _grid_meter(self, net_wh: Ints) -> GridMeter:
        return GridMeter(*self.sides_wh(net_wh), self.charges.slot_s)

    def amounts_alone(self, bill: int = ALONE) -> Ints:
        import_wh, export_wh = self.sides_wh(self.alone[0])
        for_energy = import_wh * self.import_price - export_wh * self.export_price
        return sum(self.charged(self.alone[0], bill).values(), for_energy)

    def bill_alone(self) -> int:
        """For the same readings."""
        return total(self.amounts_alone())

    def bill_by_own_plan(self) -> int:
        """With no market, and with no neighbour to plan with."""
        return self._by_own_plan.bill_beside(self._on_its_own, OWN_PLAN)

    def net_by_own_plan_wh(self) -> Ints:
        """What the grid would then see."""
        return self._by_own_plan.alone[0]

    def energy_by_own_plan_wh(self) -> tuple[int, int]:
        """Its whole load, and its whole generation."""
        own = self._by_own_plan
        return int(own.load_wh.sum()), int(own.generation_wh.sum())

    def spare_alone_wh(self) -> Ints:
        """What its own load and battery leave, whatever it has sold. It is 0 where the reading is unknown."""
        return np.where(self.is_known, -self._on_its_own.alone[0], 0).clip(0, MAX_WH)

    @property
    def _on_its_own(self) -> "MeteredDay":
        # Not cached, as a day that held itself would outlive its use until the collector ran.
        return self._by_its_model or self

    @cached_property
    def _by_its_model(self) -> "MeteredDay | None":
        """A battery that its cluster has run would have followed its model."""
        if not (isinstance(battery := self.battery, MeasuredBattery) and (model := battery.model)):
            return None
        flow_wh, two_way_wh, _ = self._served(battery, model, model.level_alone)
        # An inverter lags, and its model does not. Where it did as the model, the meter shows what that cost.
        is_alike = ~np.any(battery.steered, axis=0) & (np.abs(flow_wh - battery.slots[:, 0]) <= _ALIKE_WH)
        two_way_wh = np.where(is_alike, self.two_way_wh, two_way_wh)
        slots = np.column_stack([flow_wh, battery.slots[:, 1:]])
        return replace(self, battery=replace(battery, slots=slots), two_way_wh=two_way_wh)

    def _served(self, battery: MeasuredBattery, model: ModelledBattery, level: int) -> Served:
        if (swings := battery.swings) is None:
            flow_wh, level = replace(self, battery=model).battery_wh(level)
            return Served(flow_wh, self.two_way_wh, level)
        return served(
            model, level, swings[self.is_known[swings[:, SWING.slot]]], self.net_wh, self.connection_wh
        )

    @property
    def _by_own_plan(self) -> "MeteredDay":
        meter = self if self.moved_wh is None else replace(self, load_wh=self.load_wh - self.moved_wh)
        return (meter.with_model(model) if (model := self._by_own_marks) else meter)._on_its_own

    def bill_beside(self, other: "MeteredDay", bill: int = ALONE) -> int:
        """The bill alone, less the most that its battery's charge beyond the other's can be worth."""
        fuller = max(0, self.alone[1] - other.alone[1])
        worth = fuller * max(0, int(self.import_price.max())) // LEVEL_PER_WH
        return total(self.amounts_alone(bill)) - worth

    def modelled_in(self, slots: slice) -> "MeteredDay":
        """Those slots alone, with the model of the battery."""
        sides = (
            self.load_wh[slots],
            self.generation_wh[slots],
            self.import_price[slots],
            self.export_price[slots],
        )
        model = self.battery.model
        if isinstance(model, PlannedBattery):
            model = replace(model, marks=model.marks[slots])
        return MeteredDay(*sides, model or NoBattery(), self.connection_wh, quality=self.quality[slots])

    def with_model(self, model: ModelledBattery) -> "MeteredDay":
        """What was measured stays."""
        if isinstance(self.battery, MeasuredBattery):
            return replace(self, battery=replace(self.battery, model=model))
        return replace(self, battery=model)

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
        two_way_wh = self.two_way_wh * (self.export_price >= 0)
        lost_wh = spare_wh - kept_wh + self.two_way_wh - two_way_wh
        return replace(self, generation_wh=np.maximum(self.generation_wh - lost_wh, 0), two_way_wh=two_way_wh)
