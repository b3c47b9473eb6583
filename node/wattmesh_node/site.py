"""The micro-grid behind a node: its meter, tariffs, forecast and battery."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from wattmesh_node.forecasters import Forecaster
from wattmesh_orchestrator.books import MeteredDay
from wattmesh_orchestrator.forecasting import HISTORY_DAYS
from wattmesh_orchestrator.readings import Readings
from wattmesh_orchestrator.scheduling.household import Household
from wattmesh_orchestrator.storage.battery import Battery
from wattmesh_orchestrator.tariffs import Tariff
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import DAY_S, Period, TradingDay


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

    def metered(self, day: TradingDay) -> MeteredDay:
        return self._priced(self.readings.between(day.start, day.end), day)

    def expected(self, day: TradingDay, now: int) -> MeteredDay:
        """The forecaster is given only the readings that are complete at `now`."""
        return self._priced(self.forecaster(self.readings.between(now - HISTORY_DAYS * DAY_S, now), day), day)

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

    def _priced(self, readings: Readings, day: TradingDay) -> MeteredDay:
        prices = self.import_tariff.prices(day), self.export_tariff.prices(day)
        return MeteredDay(readings.load_wh, readings.generation_wh, *prices)


def whole_days(readings: Readings, zone: ZoneInfo) -> Period:
    first = datetime.fromtimestamp(readings.start - 1, zone).date() + timedelta(days=1)
    return Period(first, max(0, (datetime.fromtimestamp(readings.end, zone).date() - first).days))
