"""Keeps a live node's prices up to date: it reads a changed file again, and asks a feed for what it lacks.

It asks for tomorrow from noon, or from two hours before the day-ahead gate if that is earlier. It retries
every 15 to 18 minutes, or after the feed's Retry-After of up to six hours. Tariffs with one URL share a
request.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import partial

from wattmesh_node.ledger.journal import Journal
from wattmesh_node.live.clock import LiveClock
from wattmesh_node.live.feeds.following import Follower, pause
from wattmesh_node.runtime.calendar import Calendar
from wattmesh_node.runtime.logs import Log
from wattmesh_node.runtime.tasks import together
from wattmesh_node.settings.price_sources import PriceFeed, PriceFile, SourcedTariff, read_cache, write_cache
from wattmesh_orchestrator.accounts.tariffs import Series
from wattmesh_protocol.errors import FailureError, InputError
from wattmesh_protocol.messages import Step
from wattmesh_protocol.slots import DAY_S, HOUR_S, Period
from wattmesh_protocol.timetable import PRICES


@dataclass
class PriceWatch:
    tariffs: list[SourcedTariff]
    journal: Journal
    calendar: Calendar
    clock: LiveClock
    log: Log
    on_prices: Callable[[], None]
    _faults: dict[PriceFile | PriceFeed, str] = field(default_factory=dict)

    def troubles(self) -> list[str]:
        late = [f"no prices for {day}" for day in self._late()]
        # A feed may well fail before the prices are due.
        return late + [
            fault for source, fault in self._faults.items() if late or isinstance(source, PriceFile)
        ]

    def recall(self) -> None:
        """Takes up the prices that the node knew when it stopped."""
        for tariff in self.tariffs:
            tariff.known = read_cache(tariff.source.cache).updated(tariff.known, self._since())

    async def run(self) -> None:
        sources = dict.fromkeys(tariff.source for tariff in self.tariffs)
        following = (
            self._follower(s).follow_file(s.path, s.read)
            if isinstance(s, PriceFile)
            else self._follow_feed(s)
            for s in sources
        )
        await together([*following, self._warn_when_late()])

    def _follower(self, source: PriceFile | PriceFeed) -> Follower[Series]:
        return Follower(self.clock, partial(self._learn, source), partial(self._note_fault, source))

    async def _follow_feed(self, feed: PriceFeed) -> None:
        charter, own = self.calendar.charter, [tariff for tariff in self.tariffs if tariff.source == feed]
        # From noon, or with early gates from an hour before the first.
        lead_s = max(HOUR_S, (charter.gates.day_ahead_minute - 13 * 60) * 60)
        while True:
            if not (lacking := self._lacking(own, lead_s)):
                await pause(self.clock)
                continue
            # Today is always asked for, as Energy-Charts answers a period without any prices with an error.
            today = self.clock.today(charter)
            period = charter.day(min(*lacking, today)).start, charter.day(today + timedelta(1)).end
            await self._follower(feed).ask_feed(feed.url, partial(feed.published, *period))

    async def _warn_when_late(self) -> None:
        warned: list[date] = []
        while True:
            await pause(self.clock)
            late = self._late()
            for day in sorted({*late} - {*warned}):
                self.log.warning("prices_missing", day=day)
            for day in sorted({*warned} - {*late}):
                self.log.info("prices_arrived", day=day)
            warned = late

    def _late(self) -> list[date]:
        on_record = {
            day for day, record in self.journal.open_days.items() if record.prices and not record.guessed
        }
        today = self.clock.today(self.calendar.charter)
        return [
            day
            for day in self._lacking(self.tariffs, 0)
            if day not in on_record and (day >= today or day in self.journal.open_days)
        ]

    def _lacking(self, tariffs: list[SourcedTariff], lead_s: int) -> list[date]:
        """The days whose true prices are missing and due, or so near it. Some may have been billed."""
        charter, timetable, journal = self.calendar.charter, self.calendar.timetable, self.journal
        today = self.clock.today(charter)
        days = {*journal.open_days, today, today + timedelta(1), *self._correctable(tariffs)}

        def is_due(tariff: SourcedTariff, day: date) -> bool:
            later_s = DAY_S * tariff.lacks_only_tail(charter.day(day))
            return timetable.gate(Step(PRICES, day, 1)) + later_s <= self.clock.now() + lead_s

        return [
            day
            for day in sorted(days)
            if day in timetable.period
            and any(tariff.lacks(charter.day(day)) and is_due(tariff, day) for tariff in tariffs)
        ]

    def _correctable(self, tariffs: list[SourcedTariff]) -> list[date]:
        """The past days that are billed on a guess, or may come to be, while they can be settled again."""
        today = self.clock.today(self.calendar.charter)
        days = self.calendar.charter.on(today).correction_days + 1
        fills_gaps = any(tariff.source.fills_gaps for tariff in tariffs)
        window = Period(today - timedelta(days), days).dates()
        return [day for day in window if fills_gaps or day in self.journal.guessed_days]

    def _since(self) -> int:
        """The start of the first day that may still need prices, after however long a stop."""
        charter, closed = self.calendar.charter, self.journal.last_closed
        first = closed[0] if closed else self.calendar.timetable.period.first
        return charter.day(min([first, *self._correctable(self.tariffs), *self.journal.open_days])).start

    def _learn(self, source: PriceFile | PriceFeed, series: Series) -> None:
        self._faults.pop(source, None)
        for tariff in self.tariffs:
            if tariff.source == source:
                known = tariff.known = tariff.known.updated(series, self._since())
        try:
            write_cache(source.cache, known)
        except (FailureError, InputError) as error:
            self.log.warning("prices_not_cached", reason=str(error))
        self.on_prices()

    def _note_fault(self, source: PriceFile | PriceFeed, fault: str) -> None:
        if self._faults.get(source) != fault:
            self.log.warning("prices_unreadable", reason=fault)
        self._faults[source] = fault
