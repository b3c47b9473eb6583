"""The micro-grid behind a node: its meter, tariffs, forecast and battery."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from wattmesh_node.forecasters import Forecaster
from wattmesh_node.live.meter import LiveMeter
from wattmesh_orchestrator.forecasting import HISTORY_DAYS
from wattmesh_orchestrator.metering import MeteredDay
from wattmesh_orchestrator.readings import Readings
from wattmesh_orchestrator.scheduling.household import Household
from wattmesh_orchestrator.storage.battery import Battery
from wattmesh_orchestrator.tariffs import Tariff
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import DAY_S, Period, TradingDay
from wattmesh_protocol.units import MAX_WH


@dataclass(frozen=True, slots=True)
class Site:
    source: str
    readings: Readings
    import_tariff: Tariff
    export_tariff: Tariff
    forecaster: Forecaster
    battery: Battery | None = None
    first_level: int = 0
    household: Household | None = None
    live: LiveMeter | None = None
    """Takes the place of `readings`, which are then only its history."""

    def metered(self, day: TradingDay, plan: MeteredDay | None = None) -> MeteredDay:
        """A live meter has seen the planned appliances run. Recorded readings get them on top."""
        if self.live:
            return self._priced(self.live.read_day(day, plan.load_wh if plan else 0), day, None)
        return self._priced(self.readings.between(day.start, day.end), day, plan)

    def expected(self, day: TradingDay, now: int, plan: MeteredDay | None = None) -> MeteredDay:
        """The forecaster is given only the readings that are complete at `now`."""
        since = now - (now - day.start) % day.slot_s - HISTORY_DAYS * DAY_S
        past = self.live.past(since, now) if self.live else self.readings.between(since, now)
        return self._priced(self.forecaster(past, day), day, plan)

    def check_covers(self, charter: Charter, period: Period) -> None:
        if not period.days:
            return
        whole = whole_days(self.readings, ZoneInfo(charter.timezone))
        if period.first not in whole or period.last not in whole:
            has = f"whole days from {whole.first} to {whole.last}" if whole.days else "no whole day"
            raise InputError(
                f"{self.source}: has {has}, but {period.first} to {period.last} is asked for. "
                "Choose dates within the data."
            )
        for date in period.dates():
            day = charter.day(date)
            if (day.start - self.readings.start) % day.slot_s:
                raise InputError(f"{self.source}: {date} begins within a slot. Use shorter slots.")
        for day in map(charter.day, (period.first, period.last)):
            self.expected(day, charter.day(period.first).start - DAY_S)

    def _priced(self, readings: Readings, day: TradingDay, plan: MeteredDay | None) -> MeteredDay:
        prices = self.import_tariff.prices(day), self.export_tariff.prices(day)
        load_wh, generation_wh = readings.load_wh, readings.generation_wh
        if plan:
            load_wh = (load_wh + plan.load_wh).clip(0, MAX_WH)
            generation_wh = (generation_wh + plan.generation_wh).clip(0, MAX_WH)
        return MeteredDay(load_wh, generation_wh, *prices)


def whole_days(readings: Readings, zone: ZoneInfo) -> Period:
    first = datetime.fromtimestamp(readings.start - 1, zone).date() + timedelta(days=1)
    return Period(first, max(0, (datetime.fromtimestamp(readings.end, zone).date() - first).days))
