"""Keeps the weather of a live node's forecasts up to date, and warns when it has none."""

from dataclasses import dataclass
from datetime import timedelta
from functools import partial

from wattmesh_formats.weather.dated import read_dated_weather, weather_text
from wattmesh_node.live.clock import LiveClock
from wattmesh_node.live.feeds.following import Follower, pause
from wattmesh_node.runtime.atomic_files import write_atomically
from wattmesh_node.runtime.logs import Log
from wattmesh_node.runtime.tasks import together
from wattmesh_node.settings.weather_source import AHEAD_S, BEHIND_S, SourcedForecaster
from wattmesh_orchestrator.accounts.weather import WeatherSeries
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.errors import FailureError, InputError
from wattmesh_protocol.slots import HOUR_S


@dataclass
class WeatherWatch:
    forecaster: SourcedForecaster
    charter: Charter
    clock: LiveClock
    log: Log
    _fault: str | None = None
    _has_looked: bool = False

    def recall(self) -> None:
        """Takes up the weather that the node knew when it stopped."""
        self.forecaster.weather = self.forecaster.cached().updated(self.forecaster.weather, self._since())

    async def run(self) -> None:
        await together([self._follow(), self._warn_when_missing()])

    async def _follow(self) -> None:
        follower, source = Follower(self.clock, self._learn, self._note_fault), self.forecaster.source
        if not isinstance(source, str):
            return await follower.follow_file(
                source, partial(read_dated_weather, source, self.forecaster.zone)
            )
        while True:
            fetch = partial(self.forecaster.fetch, self._since(), int(self.clock.now()) + AHEAD_S)
            await follower.ask_feed(source, fetch, fresh_s=HOUR_S)

    async def _warn_when_missing(self) -> None:
        warned = None
        while True:
            await pause(self.clock)
            day = self.charter.day(self.clock.today(self.charter) + timedelta(1))
            if self._has_looked and day != warned and not self.forecaster.weather.covers(day.start, day.end):
                self.log.warning("weather_missing", day=day.date)
                warned = day

    def _since(self) -> int:
        return int(self.clock.now() - BEHIND_S) // HOUR_S * HOUR_S

    def _learn(self, weather: WeatherSeries) -> None:
        self._fault, self._has_looked = None, True
        self.forecaster.weather = self.forecaster.weather.updated(weather, self._since())
        try:
            write_atomically(self.forecaster.cache, weather_text(self.forecaster.weather).encode())
        except (FailureError, InputError) as error:
            self.log.warning("weather_not_cached", reason=str(error))

    def _note_fault(self, fault: str) -> None:
        if fault != self._fault:
            self.log.warning("weather_unreadable", reason=fault)
        self._fault, self._has_looked = fault, True
