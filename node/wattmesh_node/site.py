"""The micro-grid behind a node: its meter, its tariffs and its forecast."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from wattmesh_orchestrator.books import MeteredDay
from wattmesh_orchestrator.forecasting import HISTORY_DAYS, forecast
from wattmesh_orchestrator.readings import Readings
from wattmesh_orchestrator.tariffs import Tariff
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import DAY_S, Period, TradingDay

FORECASTS = ("past", "perfect")


@dataclass(frozen=True, slots=True)
class Site:
    source: str
    readings: Readings
    import_tariff: Tariff
    export_tariff: Tariff
    forecast_method: str = FORECASTS[0]

    def metered(self, day: TradingDay) -> MeteredDay:
        return self._priced(self.readings.between(day.start, day.end), day)

    def expected(self, day: TradingDay, now: int) -> MeteredDay:
        """The forecast for a day, from the readings that are complete at `now`."""
        if self.forecast_method == "perfect":
            return self.metered(day)
        return self._priced(forecast(self.readings.between(now - HISTORY_DAYS * DAY_S, now), day), day)

    def check_covers(self, charter: Charter, period: Period) -> None:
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
        for date in (period.first, period.last):
            self.metered(charter.day(date))

    def _priced(self, readings: Readings, day: TradingDay) -> MeteredDay:
        prices = self.import_tariff.prices(day), self.export_tariff.prices(day)
        return MeteredDay(readings.load_wh, readings.generation_wh, *prices)


def whole_days(readings: Readings, zone: ZoneInfo) -> Period:
    first = datetime.fromtimestamp(readings.start - 1, zone).date() + timedelta(days=1)
    return Period(first, max(0, (datetime.fromtimestamp(readings.end, zone).date() - first).days))
