"""A member's own steps: it meters each day, carries its battery's charge forward, and closes its books."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np

from wattmesh_node.books.home_model import HomeModel
from wattmesh_node.books.lost_readings import BEFORE_POOL, by_pool_orders, covering
from wattmesh_node.books.site_meter import SiteMeter
from wattmesh_node.ledger import records
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.open_days import OpenDays
from wattmesh_node.ledger.profiles import Profile
from wattmesh_node.runtime.calendar import Calendar
from wattmesh_node.runtime.logs import Log
from wattmesh_node.settings.corrections import CorrectionsError
from wattmesh_node.settings.devices import BATTERY
from wattmesh_orchestrator.accounts.battery_kinds import (
    MeasuredBattery,
    RuleBattery,
)
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.accounts.swings import STEP_S, renewed, swings_of
from wattmesh_orchestrator.accounts.tariffs import NoPricesError
from wattmesh_protocol.messages import Step, stage_name
from wattmesh_protocol.slots import TradingDay
from wattmesh_protocol.timetable import CLOSING, METERING
from wattmesh_protocol.units import amount_text


@dataclass(frozen=True)
class Bookkeeper:
    journal: OpenDays
    calendar: Calendar
    site_meter: SiteMeter
    home: HomeModel
    log: Log

    def meter(self, day: date) -> None:
        if not self.home.is_unclosed(day) or (record := self.journal.day(day)).meter or record.unpriced:
            return
        trading_day, is_lost = self.calendar.charter.day(day), day < self.journal.gap.first_safe
        readings = (self.site_meter.recalled if is_lost else self.site_meter.metered)(
            trading_day, record.plan
        )
        if not self.site_meter.live and len(missing := np.flatnonzero(~readings.is_known)):
            self.log.warning(
                "readings_missing", slot=trading_day.slot_name(int(missing[0])), slots=len(missing)
            )
        zeros = readings.load_wh * 0
        unpriced = MeteredDay(zeros, zeros, zeros, zeros).with_readings(readings)
        unpriced = self._with_real_battery(unpriced, trading_day)
        if not self._add_reading(day, unpriced):
            self.journal.add(day, records.UNPRICED, Profile.of(METERING, unpriced))
            if not self.site_meter.site.corrections.faults_since(day):
                self.log.warning("day_awaits_prices", day=day)

    def update(self) -> None:
        """Closes what can be closed. A day in doubt or without prices stays open, while later days go on."""
        journal, metered, can_all_settle = self.journal, {}, True
        for day, record in sorted(journal.open_days.items()):
            if not record.meter:
                self.home.prices.renew(day)
            if record.unpriced and not record.meter:
                self._add_reading(day, record.unpriced)
            if record.meter:
                metered[day], can_all_settle = record, can_all_settle and record.can_settle
        if not can_all_settle:
            self._carry_charge(list(metered))
        for day, record in metered.items():
            due = self.calendar.timetable.gate(Step(stage_name(CLOSING, record.later), day, 1))
            is_due = journal.progress.gate >= due
            if is_due and record.can_settle and not record.doubts and day not in journal.recovering:
                event = "day_closed_anew" if record.closings else "day_closed"
                monthly = record.metered.charges.monthly
                record.place_in({part.name: journal.monthly.beside(day, part.name) for part in monthly})
                closing = journal.close_books(day, record.books(journal.charter_on(day).fees(day)))
                paid, alone = amount_text(int(closing.bill)), amount_text(closing.alone)
                self.log.info(event, day=day, bill=paid, bill_alone=alone)
        journal.commit()

    def reading_anew(self, day: date, record: DayRecord, today: date) -> tuple[MeteredDay, int]:
        """A metered day with its late readings and corrections, and the level that the day before leaves."""
        meter, trading_day = record.metered, self.calendar.charter.day(day)
        with suppress(CorrectionsError):  # The day is settled again once they can be read.
            meter = self.site_meter.corrected(
                self._revised(trading_day, record), trading_day, record.plan, today
            )
        meter, _ = self.home.prices.with_true_prices(day, record, meter)
        if meter is not record.metered and not self.site_meter.live:
            meter = self.home.curtailed(day, meter)
        if not (model := meter.battery.model):
            return meter, 0
        before = self.journal.latest(day - timedelta(1))
        if not (before.can_settle and before.metered.battery.model):
            return meter, model.level_alone if record.level is None else record.level
        top = model.spec.store.top
        model = replace(model, level_alone=min(before.metered.alone[1], top))
        return meter.with_model(model), min(before.level_after(before.level or 0), top)

    def replace_reading(self, step: Step, meter: MeteredDay, level: int) -> None:
        record, profile = self.journal.day(step.day), Profile.of(step.stage, meter)
        if profile != Profile.of(step.stage, record.metered):
            self.journal.add(step.day, records.READING, profile)
        self.home.prices.renew(step.day)
        if meter.battery.model and level != record.level:
            self.journal.add(step.day, records.CHARGE, records.Charge(level))

    def meter_recovered(self, day: date, *, is_whole: bool) -> None:
        """The readings may be lost too. `is_whole` says that all partners have told of their deals."""
        if (record := self.journal.day(day)).meter is None:
            return
        meter, level = self.reading_anew(day, record, day + timedelta(record.later or 0))
        stages = {step.stage for step in self.calendar.timetable.steps_on(day)}
        if (is_whole or stages.isdisjoint(BEFORE_POOL)) and not record.lacks_share:
            meter = by_pool_orders(record, meter)
        self.replace_reading(Step(METERING, day, 1), covering(record, meter, level), level)

    def _revised(self, day: TradingDay, record: DayRecord) -> MeteredDay:
        if not ((live := self.site_meter.live) and (readings := live.revised_day(day))):
            return record.metered
        meter = self._with_real_battery(record.metered.with_readings(readings), day)
        if isinstance(real := meter.battery, MeasuredBattery) and real.model and real.swings is not None:
            newer = swings_of(live.home_net_wh(day, STEP_S), real.model.spec, day.slot_s)
            swings = renewed(real.swings, newer, meter.net_wh, meter.quality < record.metered.quality)
            meter = replace(meter, battery=replace(real, swings=swings))
        moved_wh = record.plan.moved_wh if record.plan else None
        return meter if moved_wh is None else replace(meter, moved_wh=moved_wh * readings.is_known)

    def _with_real_battery(self, meter: MeteredDay, day: TradingDay) -> MeteredDay:
        if not (live := self.site_meter.live):
            return meter
        measured, battery = live.measured(day), self.home.battery_on(day.date)
        if isinstance(meter.battery, MeasuredBattery):
            return replace(meter, battery=replace(meter.battery, slots=measured))
        if not (battery or measured[:, 0].any()):
            return meter
        devices = self.site_meter.devices
        is_run = devices and devices.is_controlled(BATTERY)
        swings = swings_of(live.home_net_wh(day, STEP_S), battery, day.slot_s) if battery and is_run else None
        return replace(meter, battery=MeasuredBattery(measured, meter.battery.model, swings))

    def _add_reading(self, day: date, readings: MeteredDay) -> bool:
        """Tells whether it could. A simulated battery's charge follows from the earlier days' prices too."""
        is_simulated = self.site_meter.site.battery and not self.site_meter.live
        if is_simulated and min(self.journal.awaiting_prices(), default=day) < day:
            return False
        try:
            prices, plan = self.home.prices.for_bill(day), self.journal.day(day).plan
            readings = self.site_meter.corrected(readings, self.calendar.charter.day(day), plan, day)
        except (NoPricesError, CorrectionsError):
            return False
        meter = self.home.priced(day, readings, prices, self.home.level_alone_left(day), None)
        if self.site_meter.hides_own_use(readings, plan):
            meter = replace(meter, hides_own_use=True)
        if isinstance(real := readings.battery, MeasuredBattery):
            is_run = self.site_meter.devices and self.site_meter.devices.is_controlled(BATTERY)
            # With no prices it ran as it would alone, and later days have carried its model past it.
            if is_run and not self._is_overtaken(day):
                meter = replace(meter, battery=replace(real, model=meter.battery.model))
            else:
                meter = replace(meter, battery=MeasuredBattery(real.slots))
        self.journal.add(day, records.READING, Profile.of(METERING, meter))
        if guessed := self.journal.day(day).guessed:
            self.log.warning("prices_guessed", day=day, slots=len(guessed))
        return True

    def _is_overtaken(self, day: date) -> bool:
        """Whether a later day was billed while this one awaited its prices."""
        journal = self.journal
        billed = [other for other, record in journal.open_days.items() if record.meter]
        billed += [journal.last_closed[0]] if journal.last_closed else []
        return journal.day(day).awaits_prices and max(billed, default=day) > day

    def _carry_charge(self, metered: list[date]) -> None:
        """While a deal that moves the battery is in doubt, the level may be anything.

        It is known again when that deal is resolved, or when an empty and a full battery would have met.
        """
        low = high = 0
        for day in metered:
            record = self.journal.day(day)
            if not (model := record.metered.battery.model):
                low = high = self.site_meter.site.first_level
                continue
            if record.level is None and self.home.open_day_before(day) is None:
                low = high = self.home.closed_levels()[0]
            store = model.spec.store
            low, high = min(low, store.top), min(high, store.top)
            if record.level is None and low == high:
                self.journal.add(day, records.CHARGE, records.Charge(low))
            if record.level is not None:
                low = high = record.level
            doubts = (record.positions[deal].rule.moves_batteries for deal in record.doubts)
            is_shared = isinstance(record.metered.battery, RuleBattery)
            if is_shared and (day in self.journal.recovering or any(doubts)):
                low, high = min(low, store.floor), max(high, store.top)
            else:
                low, high = record.level_after(low), record.level_after(high)
