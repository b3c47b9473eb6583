"""A member's days as metered and as forecast, and their prices."""

from dataclasses import dataclass, replace
from datetime import date
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh_node.books.corrected_days import corrected
from wattmesh_node.live.devices.devices import Devices
from wattmesh_node.live.meters.meter import LiveMeter
from wattmesh_node.settings.price_sources import guessed_slots, sourced_among
from wattmesh_node.settings.site import Site
from wattmesh_orchestrator.accounts.forecasting import HISTORY_DAYS
from wattmesh_orchestrator.accounts.heat import HeatNeed
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_orchestrator.accounts.weather import NO_WEATHER
from wattmesh_orchestrator.accounts.weather_model import FromWeather
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import DAY_S, Period, TradingDay
from wattmesh_protocol.units import MAX_WH, Ints


@dataclass(frozen=True, slots=True)
class SiteMeter:
    site: Site
    live: LiveMeter | None = None
    """Takes the place of the site's readings, which are then only its history."""
    devices: Devices | None = None

    def metered(self, day: TradingDay, plan: MeteredDay | None = None) -> Readings:
        """A live meter has seen the planned appliances run. Recorded readings get them on top."""
        if self.live:
            return self.live.read_day(day, plan.load_wh if plan else 0)
        return _with_plan(self.site.readings.between(day.start, day.end), plan)

    def recalled(self, day: TradingDay, plan: MeteredDay | None = None) -> Readings:
        """For a day that a lost ledger has metered. A live meter no longer has its samples."""
        if self.live and day.end <= self.live.metered_to:
            return _with_plan(self.live.recall(day), plan)
        return self.metered(day, plan)

    def corrected(
        self, readings: MeteredDay, day: TradingDay, plan: MeteredDay | None, today: date
    ) -> MeteredDay:
        if not (known := [c for c in self.site.corrections.since(day.date) if c.is_known_on(today)]):
            return readings
        planned_wh = np.array([plan.load_wh, plan.generation_wh]) if plan and not self.live else None
        meter = corrected(readings, day, known, planned_wh)
        if meter is not readings:
            meter = replace(meter, hides_own_use=self.hides_own_use(meter, plan))
        if plan and plan.moved_wh is not None and readings.moved_wh is not None:
            return replace(
                meter, moved_wh=np.where(meter.is_known > readings.is_known, plan.moved_wh, readings.moved_wh)
            )
        return meter

    def hides_own_use(self, readings: Readings | MeteredDay, plan: MeteredDay | None = None) -> bool:
        """Whether a grid meter has both drawn and fed in, and nothing shows what stayed behind it."""
        sides_wh = np.array([readings.load_wh, readings.generation_wh])
        if plan and not self.live:
            sides_wh = (sides_wh - [plan.load_wh, plan.generation_wh]).clip(0)
        by_grid = self.live or self.site.readings.registers
        return bool(
            by_grid and sides_wh.any(axis=1).all() and (sides_wh.min(axis=0) <= readings.two_way_wh).all()
        )

    def past(self, day: TradingDay, now: int) -> Readings:
        """A forecaster is given only the readings that are complete at `now`."""
        since = now - (now - day.start) % day.slot_s - HISTORY_DAYS * DAY_S
        return (
            self.live.past(since, now)
            if self.live
            else self.site.readings.between(since, now).to_learn_from()
        )

    def expected(self, day: TradingDay, now: int, plan: MeteredDay | None = None) -> Readings:
        return _with_plan(self.site.forecaster(self.past(day, now), day), plan)

    def so_far(self, day: TradingDay, now: int, plan: MeteredDay | None) -> Readings:
        """As read until `now`, and as expected after. A live meter has seen the planned appliances run."""
        past = self.past(day, now)
        read = _with_plan(past.padded(day.start, day.end), None if self.live else plan)
        expected = _with_plan(self.site.forecaster(past, day), plan)
        is_read = (past.start <= day.slot_starts()) & (day.slot_starts() < past.end)
        load_wh = np.where(is_read, read.load_wh, expected.load_wh)
        generation_wh = np.where(is_read, read.generation_wh, expected.generation_wh)
        return Readings(day.start, day.slot_s, load_wh, generation_wh)

    def heat(self, day: TradingDay) -> list[HeatNeed]:
        forecaster = self.site.forecaster
        weather = forecaster.weather if isinstance(forecaster, FromWeather) else NO_WEATHER
        return [demand.on(day, weather) for demand in self.site.heat]

    def prices(self, day: TradingDay) -> tuple[Ints, Ints]:
        return self.site.import_tariff.prices(day), self.site.export_tariff.prices(day)

    def guessed(self, day: TradingDay) -> tuple[int, ...]:
        return guessed_slots([self.site.import_tariff, self.site.export_tariff], day)

    def may_bill_guess(self, day: TradingDay) -> bool:
        sourced = sourced_among([self.site.import_tariff, self.site.export_tariff])
        return all(tariff.source.fills_gaps for tariff in sourced if tariff.lacks(day))

    def check_covers(self, charter: Charter, period: Period) -> None:
        if not period.days:
            return
        self.site.corrections.since(date.min)  # Refuses what cannot be read.
        whole = self.site.readings.whole_days(ZoneInfo(charter.timezone))
        if period.first not in whole or period.last not in whole:
            has = f"whole days from {whole.first} to {whole.last}" if whole.days else "no whole day"
            raise InputError(
                f"{self.site.source}: has {has}, but {period.first} to {period.last} is asked for. "
                "Choose dates within the data."
            )
        for day in map(charter.day, period.dates()):
            if (day.start - self.site.readings.start) % day.slot_s:
                raise InputError(f"{self.site.source}: {day.date} begins within a slot. Use shorter slots.")
        for day in map(charter.day, (period.first, period.last)):
            self.expected(day, charter.day(period.first).start - DAY_S)
            self.prices(day)
            self.heat(day)


def _with_plan(readings: Readings, plan: MeteredDay | None) -> Readings:
    if plan is None:
        return readings
    load_wh = (readings.load_wh + plan.load_wh * readings.is_known).clip(0, MAX_WH)
    generation_wh = (readings.generation_wh + plan.generation_wh * readings.is_known).clip(0, MAX_WH)
    return replace(readings, load_wh=load_wh, generation_wh=generation_wh)
