"""`forecast.weather` in node.toml: the file or feed whose weather a member's forecasts use."""

from contextlib import suppress
from pathlib import Path
from urllib.parse import parse_qs, urlsplit
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh_formats.weather.dated import read_answer, read_dated_weather, url_for_period
from wattmesh_formats.weather.weather_file import is_typical_year, read_weather
from wattmesh_node.settings.section import Section
from wattmesh_node.settings.tariff import is_web_address
from wattmesh_orchestrator.accounts.forecasting import HISTORY_DAYS
from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_orchestrator.accounts.weather import NO_WEATHER, STEP_S, WeatherSeries
from wattmesh_orchestrator.accounts.weather_model import FromWeather
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.messages import digest
from wattmesh_protocol.slots import DAY_S, instant_text

BEHIND_S = (HISTORY_DAYS + 1) * DAY_S
AHEAD_S = 9 * DAY_S
"""The week-ahead auction's day ends within this."""

_EXAMPLE = "https://api.open-meteo.com/v1/forecast?latitude=52.52&longitude=13.41"


class SourcedForecaster(FromWeather):
    """Its weather is what a file, or a feed at a URL, has given so far."""

    def __init__(self, source: Path | str, cache: Path, zone: ZoneInfo, *, generates: bool) -> None:
        super().__init__(NO_WEATHER, generates=generates)
        self.source, self.cache, self.zone = source, cache, zone

    def fetch(self, start: int, end: int) -> WeatherSeries:
        # Only a node with a feed pays for loading HTTP and TLS.
        from wattmesh_node.runtime.downloads import download

        return download(url_for_period(str(self.source), start, end), read_answer)

    def prepare_replay(self, start: int, end: int, fetched: dict[str, WeatherSeries]) -> None:
        """Members share what is `fetched`, by URL. A source with nothing for the whole time is a mistake."""
        if isinstance(url := self.source, str) and not self.weather.covers(start - BEHIND_S, end):
            # The first day's first forecast is made a week before it, from the weeks before that.
            self.weather = fetched[url] = fetched.get(url) or self.fetch(start - BEHIND_S - AHEAD_S, end)
        if np.isnan(self.weather.means(start, end, STEP_S)).all():
            span = f"from {instant_text(start)} to {instant_text(end)}"
            raise InputError(f"{self.source}: has no weather {span}. Add it, or choose other dates.")

    def cached(self) -> WeatherSeries:
        with suppress(InputError):
            return read_dated_weather(self.cache, self.zone)
        return NO_WEATHER


def read_weather_forecaster(
    forecast: Section, readings: Readings, zone: ZoneInfo, *, generates: bool, live: bool
) -> SourcedForecaster:
    text = forecast.text("weather")
    source = text if "://" in text or "latitude=" in text else forecast.file("weather")
    cache = forecast.path.with_name(f"weather-{digest(text.encode()).hex()[:12]}.csv")
    forecaster = SourcedForecaster(source, cache, zone, generates=generates)
    if isinstance(source, str):
        if not is_web_address(text) or {"latitude", "longitude"} - {*parse_qs(urlsplit(text).query)}:
            raise forecast.error("weather", f"must be a file, or an address such as `{_EXAMPLE}`.")
        return forecaster
    try:
        if not is_typical_year(source):
            forecaster.weather = read_dated_weather(source, zone)
        elif live:
            raise forecast.error("weather", "is a typical year. A live node needs a forecast with dates.")
        else:
            forecaster.weather = typical_weather(source, readings.start, readings.end + AHEAD_S)
    except InputError:
        # A file that has served before may just be half written. The running node warns of it.
        if not live or forecaster.cached() is NO_WEATHER:
            raise
    return forecaster


def typical_weather(path: Path, start: int, end: int) -> WeatherSeries:
    year = read_weather(path)
    hours = year.hours_at(np.arange(start, end, STEP_S))
    return WeatherSeries(start, np.column_stack([year.temp_air, year.ghi, year.wind_speed])[hours])
