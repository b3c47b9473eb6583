"""What a member's home does on a day with no trades: its forecast, its outlook, and its battery's course."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np

from wattmesh_node.books.day_prices import DayPrices
from wattmesh_node.books.outlook import outlook_of
from wattmesh_node.books.site_meter import SiteMeter
from wattmesh_node.ledger import records
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.open_days import OpenDays
from wattmesh_node.ledger.profiles import Profile
from wattmesh_node.runtime.calendar import Calendar
from wattmesh_node.runtime.logs import Log
from wattmesh_node.settings.devices import BATTERY
from wattmesh_orchestrator.accounts.battery import Battery
from wattmesh_orchestrator.accounts.battery_kinds import (
    BatteryKind,
    NoBattery,
    PlannedBattery,
    RuleBattery,
)
from wattmesh_orchestrator.accounts.charges import Charges
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_orchestrator.accounts.tariffs import NoPricesError
from wattmesh_orchestrator.scheduling.horizon import WEEK, horizon_of
from wattmesh_orchestrator.scheduling.household import Household
from wattmesh_orchestrator.scheduling.layout import Outlook, lay_out
from wattmesh_orchestrator.scheduling.steering import steer
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.messages import Step
from wattmesh_protocol.slots import Period
from wattmesh_protocol.units import Ints

_RUN_IN = timedelta(7)
"""In so long a battery runs full or empty, and then holds what it would alone."""


@dataclass(frozen=True)
class HomeModel:
    journal: OpenDays
    calendar: Calendar
    site_meter: SiteMeter
    log: Log

    @property
    def prices(self) -> DayPrices:
        return DayPrices(self.journal, self.calendar.charter, self.site_meter)

    def household_on(self, day: date) -> Household | None:
        return None if self.calendar.is_switched_off("flexible", day) else self.site_meter.site.household

    def battery_on(self, day: date) -> Battery | None:
        return None if self.calendar.is_switched_off("battery", day) else self.site_meter.site.battery

    def priced_battery_on(self, day: date, prices: tuple[Ints, Ints]) -> Battery | None:
        charter, site = self.calendar.charter.on(day), self.site_meter.site
        # A common store also sells what its own panels put in, and fees may rise while it holds energy.
        may_lose = charter.roster[self.calendar.member].producer or bool(charter.fee_bands)
        fees, peak = charter.fees(day), self.charges_on(day).peak
        return self.battery_on(day) and site.battery_at(prices, fees, peak, may_lose=may_lose)

    def lends_battery(self, day: date) -> bool:
        """Whether its cluster may steer it: not one that takes no watts, and none under a peak charge.

        To charge from mates would add to the draw, and what it sells may be missed.
        """
        site = self.site_meter.site
        if site.battery and site.battery.takes_modes:
            return False
        has_peak = self.charges_on(day).peak or site.charges_on(day + _RUN_IN).peak
        return site.shares_battery or not (site.plans_battery or has_peak)

    def charges_on(self, day: date) -> Charges:
        """A day keeps those that it was opened with."""
        priced = record.priced if (record := self.journal.open_days.get(day)) else None
        return priced.charges if priced else self.site_meter.site.charges_on(day)

    def is_unclosed(self, day: date) -> bool:
        last_closed = self.journal.last_closed
        return day in self.journal.open_days or last_closed is None or day > last_closed[0]

    def expect(self, step: Step) -> MeteredDay:
        """A stage's forecast. It is stored, so that all waves, and a restarted node, use the same one."""
        record = self.journal.day(step.day)
        if step.stage not in record.forecasts:
            prices, now = (
                self.prices.of(step.day),
                self.calendar.timetable.gate(Step(step.stage, step.day, 1)),
            )
            # No trade moves a planned battery, so its charge is known before the last days have closed.
            level = (
                self.level_alone_at(step.day, now)
                if self.site_meter.site.plans_battery
                else self.closed_levels()[0]
            )
            expected = self.priced(step.day, self.forecast(step), prices, level, now)
            self.journal.add(step.day, records.FORECAST, Profile.of(step.stage, expected))
        return record.forecasts[step.stage]

    def forecast(self, step: Step) -> Readings:
        """Without prices, and not stored."""
        day, now = (
            self.calendar.charter.day(step.day),
            self.calendar.timetable.gate(Step(step.stage, step.day, 1)),
        )
        return self.site_meter.expected(day, now, self.journal.day(step.day).plan)

    def begin(self, day: date) -> None:
        """Puts a live day's prices and its battery's plan on record, so that no later edit changes them."""
        if day not in self.calendar.timetable.period or not self.is_unclosed(day):
            return
        record, trading_day = self.journal.day(day), self.calendar.charter.day(day)
        with suppress(NoPricesError):
            if not record.prices:
                self.prices.open(day)
                self.journal.commit()
            is_planned = self.site_meter.site.plans_battery and self.battery_on(day)
            if is_planned and record.steering is None and (live := self.site_meter.live):
                level, now = self.level_alone_at(day, trading_day.start), trading_day.start
                readings = self.site_meter.expected(trading_day, now, record.plan)
                expected = self.priced(day, readings, self.prices.of(day), level, now)
                live.keep_advice(day, {"battery": expected.alone[0] - expected.net_wh})
                self.journal.add(day, records.FORECAST, Profile.of(records.STEERED, expected))
                self.journal.commit()

    def priced(
        self,
        day: date,
        readings: Readings | MeteredDay,
        prices: tuple[Ints, Ints],
        level: int,
        now: int | None,
    ) -> MeteredDay:
        """A forecast that is made `now`, or else the reading."""
        site, record, slot_s = (
            self.site_meter.site,
            self.journal.day(day),
            self.calendar.charter.slot_minutes * 60,
        )
        battery, household = self.priced_battery_on(day, prices), self.household_on(day) or Household()
        kind: BatteryKind = NoBattery()
        if battery:
            model = battery, slot_s, min(level, battery.store.top)
            if site.plans_battery:
                marks = self._steering(day, battery, model[2], household, prices, now)
                kind = PlannedBattery(*model, marks, record.own_marks)
            else:
                kind = RuleBattery(*model)
        meter = MeteredDay(
            readings.load_wh,
            readings.generation_wh,
            *prices,
            kind,
            household.limit_wh(slot_s) if battery or household.curtails else None,
            self.charges_on(day),
            netting=record.priced.netting if record.priced else site.nets_on(day),
        )
        if now is None:
            moved_wh = record.plan.moved_wh if record.plan else None
            moved_wh = None if moved_wh is None else moved_wh * readings.is_known
            meter = replace(meter, moved_wh=moved_wh).with_readings(readings)
        # A live meter shows what was really given up.
        return meter if now is None and self.site_meter.live else self.curtailed(day, meter)

    def curtailed(self, day: date, meter: MeteredDay) -> MeteredDay:
        household = self.household_on(day)
        return meter.curtailed() if household and household.curtails else meter

    def _steering(
        self,
        day: date,
        battery: Battery,
        level: int,
        household: Household,
        prices: tuple[Ints, Ints],
        now: int | None,
    ) -> Ints:
        """Unless a plan has fixed it, from what is known at the day's start at the latest."""
        record, start = self.journal.day(day), self.calendar.charter.day(day).start
        if record.steering is not None:
            return record.steering
        outlook = self.outlook(day, WEEK, start if now is None else min(now, start), prices)
        if record.plan:
            outlook = outlook._replace(
                load_wh=outlook.load_wh + np.resize(record.plan.net_wh, outlook.horizon.slots)
            )
        peak_wh = None
        if outlook.peak:
            from wattmesh_orchestrator.scheduling.own_plan import HomeBattery, own_schedule

            bare = Household(connection_w=household.connection_w, curtails=household.curtails)
            peak_wh = own_schedule(
                lay_out(bare, outlook), HomeBattery(battery, level, is_planned=True)
            ).peak_wh
        return steer(battery, household, outlook, outlook.load_wh - outlook.generation_wh, peak_wh)

    def outlook(self, day: date, days: int, now: int, prices: tuple[Ints, Ints] | None) -> Outlook:
        horizon, peak = horizon_of(self.calendar.charter.day(day), days), self.charges_on(day).peak
        return outlook_of(self.site_meter, horizon, now, prices, peak, self.paid_peak_w(day, now))

    def paid_peak_w(self, day: date, now: int) -> int:
        """The draw up to which a day adds nothing to its month's peak charge, by what is known at `now`.

        An earlier day that has begun, and is not metered yet, counts as read so far and as expected after.
        """
        if not (peak := self.charges_on(day).peak):
            return 0
        paid = self.journal.monthly.beside(day, peak.name).others.paid
        today = self.calendar.charter.date_at(now)
        for earlier in Period(day.replace(day=1), day.day - 1).dates():
            record = self.journal.open_days.get(earlier)
            meter = record.meter if record else None
            if not meter and 0 <= (today - earlier).days <= 1:
                meter = self._so_far(earlier, now)
            if meter and (month := meter.month_at_closing(meter.alone[0]).get(peak.name)):
                paid = max(paid, month.own.paid)
        return max(peak.least_w, paid // peak.per_kw)

    def _so_far(self, day: date, now: int) -> MeteredDay | None:
        """A day that is still to be metered, as read until `now` and as expected after, with no trades."""
        is_open = day in self.calendar.timetable.period and self.is_unclosed(day)
        if not is_open or (record := self.journal.day(day)).meter:
            return None
        with suppress(InputError):
            readings = self.site_meter.so_far(self.calendar.charter.day(day), now, record.plan)
            level = self.level_alone_left(day)
            return self.priced(day, readings, self.prices.of(day), level, now)
        return None

    def level_alone_at(self, day: date, now: int) -> int:
        """What the battery should begin a day with: by its own word, or by all that is read until `now`."""
        before, level = day - timedelta(1), self.level_alone_left(day)
        charge = self.site_meter.devices.charge(BATTERY) if self.site_meter.devices else None
        if not ((battery := self.battery_on(before)) and (expected := self._so_far(before, now))):
            return level
        if charge is None:
            return expected.alone[1]
        today = self.calendar.charter.day(before)
        rest = expected.modelled_in(slice((now - today.start) // today.slot_s, None))
        return rest.battery_wh(int(charge * battery.store.top))[1]

    def level_alone_left(self, day: date) -> int:
        """What the last metered day before this one leaves in the battery, had it not traded."""
        if (earlier := self.open_day_before(day)) is None:
            return self.closed_levels()[1]
        return earlier.metered.alone[1] if earlier.metered.battery.model else self.site_meter.site.first_level

    def open_day_before(self, day: date) -> DayRecord | None:
        """The last metered day before this one, unless that one is closed."""
        journal = self.journal
        closed = journal.last_closed[0] if journal.last_closed and journal.last_closed[0] < day else date.min
        earlier = [
            other for other, record in journal.open_days.items() if record.meter and closed < other < day
        ]
        return journal.open_days[max(earlier)] if earlier else None

    def closed_levels(self) -> tuple[int, int]:
        """The battery's level after the last closed day: as it is, and as it would be alone."""
        first_level = self.site_meter.site.first_level
        if self.journal.last_closed:
            day, closing = self.journal.last_closed
            levels = closing.level, closing.level_alone
            # No charge at all may also mean that the battery is new.
            if any(levels) or not first_level or self.journal.latest(day).metered.battery.model:
                return levels
        return first_level, first_level
