"""The entries that hold a day as tables: readings, forecasts, plans and what orders rest on."""

from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta, Struct

from wattmesh_orchestrator.accounts.battery import Battery, Marks
from wattmesh_orchestrator.accounts.battery_kinds import (
    BatteryKind,
    Measured,
    MeasuredBattery,
    ModelledBattery,
    NoBattery,
    PlannedBattery,
    RuleBattery,
)
from wattmesh_orchestrator.accounts.charges import NO_CHARGES, Charges, StandingCharge
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.accounts.readings import zero
from wattmesh_orchestrator.accounts.swings import SWING, are_whole
from wattmesh_orchestrator.accounts.worth import POOL_PROSPECT, PoolProspect, Worth
from wattmesh_orchestrator.deal.rule import check_orders
from wattmesh_orchestrator.scheduling.household import Carried, Shortfall
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.tables import ORDER, Cell, Orders, pack, table, unpack
from wattmesh_protocol.units import MAX_STANDING_CHARGE, MAX_WH, Ints


class MeterSlot(NamedTuple):
    load_wh: Cell
    generation_wh: Cell
    import_price: Cell
    export_price: Cell


class PlanNotes(Struct, frozen=True, omit_defaults=True):
    carried: Carried
    shortfalls: tuple[Shortfall, ...]
    risk: int
    """How much more than its own plan the member would pay if no neighbour traded."""
    carried_alone: Carried | None = None
    """What its own plans would have left, once the network's limit has moved load across midnight."""


class Profile(Struct, frozen=True, omit_defaults=True):
    """A day's load, generation and tariffs, as metered or as forecast for a stage."""

    stage: str
    slots: bytes
    """Rows of `MeterSlot`. Import is load less generation where that is positive, plus `two_way`."""
    charged: tuple[Battery, int, int] | None = None
    """A modelled battery, the length of a slot, and its level alone."""
    steering: bytes = b""
    """A planned battery's `Marks` for each slot."""
    connection_wh: Annotated[int, Meta(ge=0, le=MAX_WH)] | None = None
    standing_charge: Annotated[int, Meta(ge=0, le=MAX_STANDING_CHARGE)] = 0
    """Only in ledgers from before there were `charges`."""
    moved: bytes = b""
    """The net load beyond that of the member's own plan."""
    notes: PlanNotes | None = None
    measured: bytes = b""
    """Rows of `Measured`, for a real battery."""
    two_way: bytes = b""
    """The lesser of each slot's import and export."""
    quality: bytes = b""
    """For each slot: 0 if measured, 1 if estimated (or a guessed price, under `TARIFF`), and 2 if unknown."""
    netting: bool = False
    swings: bytes = b""
    """Rows of `Swing`, for a steered battery."""
    own_steering: bytes = b""
    """The marks of its own plan, where `steering` follows contracts."""
    charges: Charges | None = None
    hides_own_use: bool = False

    @classmethod
    def of(
        cls,
        stage: str,
        day: MeteredDay,
        notes: PlanNotes | None = None,
        steered: PlannedBattery | None = None,
    ) -> "Profile":
        """A plan has `notes`, and may have the marks of a `steered` battery that it does not describe."""
        model = day.battery.model
        steered = model if isinstance(model, PlannedBattery) else steered
        real = day.battery if isinstance(day.battery, MeasuredBattery) else None
        return cls(
            stage,
            pack(table(MeterSlot(day.load_wh, day.generation_wh, day.import_price, day.export_price))),
            (model.spec, model.slot_s, model.level_alone) if model else None,
            pack(steered.marks) if steered else b"",
            day.connection_wh,
            0,
            b"" if day.moved_wh is None else pack(day.moved_wh),
            notes,
            pack(real.slots) if real else b"",
            pack(day.two_way_wh) if day.has_two_way else b"",
            day.quality.astype(np.uint8).tobytes() if day.quality.any() else b"",
            day.netting,
            pack(real.swings) if real and real.swings is not None else b"",
            pack(steered.own_marks) if steered and steered.own_marks is not None else b"",
            None if day.charges == NO_CHARGES else day.charges,
            day.hides_own_use,
        )

    def day(self) -> MeteredDay:
        load_wh, generation_wh, import_price, export_price = self._table.T
        moved_wh = unpack(self.moved, (0,)).reshape(len(load_wh)) if self.moved else None
        stored = Charges((StandingCharge(self.standing_charge),)) if self.standing_charge else NO_CHARGES
        terms = self._battery(), self.connection_wh, self.charges or stored, moved_wh
        two_way_wh = unpack(self.two_way, (0,)).reshape(len(load_wh)) if self.two_way else zero()
        quality = (
            np.frombuffer(self.quality, np.uint8).reshape(len(load_wh)).astype(np.int64)
            if self.quality
            else zero()
        )
        if self.two_way and not 0 <= two_way_wh.min() <= two_way_wh.max() <= MAX_WH:
            raise PeerError("its two-way energy is out of range")
        sides = load_wh, generation_wh, import_price, export_price
        return MeteredDay(*sides, *terms, two_way_wh, quality, self.netting, hides_own_use=self.hides_own_use)

    @property
    def marks(self) -> Ints | None:
        return self._marks_in(self.steering)

    @property
    def own_marks(self) -> Ints | None:
        return self._marks_in(self.own_steering)

    def _marks_in(self, packed: bytes) -> Ints | None:
        if not packed:
            return None
        marks = unpack(packed, (0,)).reshape(len(self._table), -1)
        if marks.shape[1] not in (len(Marks._fields) - len(Marks._field_defaults), len(Marks._fields)):
            raise PeerError("its battery's marks do not fit its slots")
        return marks

    @property
    def _table(self) -> Ints:
        return unpack(self.slots, MeterSlot(*range(4)))

    def _battery(self) -> BatteryKind:
        model: ModelledBattery | None = None
        if self.charged:
            marks = self.marks
            model = (
                RuleBattery(*self.charged)
                if marks is None
                else PlannedBattery(*self.charged, marks, self.own_marks)
            )
        if self.measured:
            slots = unpack(self.measured, Measured(*range(3))).reshape(len(self._table), 3)
            swings = unpack(self.swings, SWING) if self.swings else None
            if swings is not None and not are_whole(swings, len(slots), model.slot_s if model else None):
                raise PeerError("its swings do not fill its slots")
            return MeasuredBattery(slots, model, swings)
        return model or NoBattery()


class Valuation(Struct, frozen=True, omit_defaults=True):
    """What a member's orders in a stage rest on, beside that stage's forecast.

    A story gives its reasons from this, and the audit bounds orders that go beyond the forecast.
    """

    stage: str
    pool: bytes = b""
    """Rows of `PoolProspect`."""
    cases: bytes = b""
    """A net load for each case and slot, where the forecast is not taken as it is."""
    wave: int = 1
    """It holds from this wave on."""
    movable: bytes = b""
    """In that wave alone, the orders of its appliances and battery, for load that they would move."""

    @classmethod
    def of(cls, stage: str, pool: PoolProspect | None, cases_wh: Ints | None) -> "Valuation":
        return cls(stage, pack(table(pool)) if pool else b"", b"" if cases_wh is None else pack(cases_wh))

    @property
    def movable_orders(self) -> Orders:
        return unpack(self.movable, ORDER)

    def check(self, forecast: MeteredDay) -> None:
        """Raises PeerError or ValueError if its tables do not fit the day."""
        self.cases_wh(forecast)
        self._pool(len(forecast.load_wh))
        if self.movable:
            check_orders(self.movable_orders, len(forecast.load_wh))

    def cases_wh(self, forecast: MeteredDay) -> Ints:
        cases_wh = unpack(self.cases, (0,)) if self.cases else forecast.alone[0]
        return cases_wh.reshape(-1, len(forecast.load_wh))

    def worth(self, forecast: MeteredDay, fee: Ints | int) -> Worth:
        slots = len(forecast.load_wh)
        prospect = PoolProspect(*self._pool(slots).T)
        return Worth(*forecast.prices, np.full(slots, fee), prospect, self.cases_wh(forecast))

    def _pool(self, slots: int) -> Ints:
        pool = unpack(self.pool, POOL_PROSPECT) if self.pool else np.zeros((slots, 3), np.int64)
        return pool.reshape(slots, 3)
