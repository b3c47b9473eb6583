"""Decides which days a member wants settled again, agrees on them with the others, and reopens them."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from wattmesh_node.books.allocated_days import carries_otherwise, is_left_out, may_be_left_out
from wattmesh_node.books.bookkeeper import Bookkeeper
from wattmesh_node.deals.ring_sum import RingSum
from wattmesh_node.ledger.journal import Journal
from wattmesh_node.net.peers import Peers
from wattmesh_node.runtime.calendar import Calendar
from wattmesh_node.runtime.clock import Clock
from wattmesh_node.runtime.logs import Log
from wattmesh_node.settings.corrections import CorrectionsError
from wattmesh_protocol.messages import MAX_CORRECTION_DAYS, Resettlement, Step
from wattmesh_protocol.sharing import ALLOCATED
from wattmesh_protocol.slots import Period
from wattmesh_protocol.timetable import CLOSING

_TRIES = 4
"""For one day and correction, so that a neighbour who never answers does not cost a settlement each night."""


class _Version(NamedTuple):
    """How often a day's readings have been corrected, and how often late readings have changed them."""

    corrections: int = 0
    revisions: int = 0
    true_prices: int = 0
    """For how many slots they are known, where a day has been billed on a guess."""


@dataclass(slots=True)
class Resettler:
    journal: Journal
    calendar: Calendar
    books: Bookkeeper
    peers: Peers
    clock: Clock
    log: Log
    _content: dict[date, tuple[tuple[_Version, int], set[str]]] = field(default_factory=dict)
    """Days that need nothing for now: their version and count of reopenings, and whom they wait for."""
    _tries: Counter[tuple[date, _Version]] = field(default_factory=Counter)
    _wished: dict[date, list[date]] = field(default_factory=dict)
    """For the coming night, the days that this member has a change for."""
    _reopened: Step | None = None

    def hear(self, wish: Resettlement) -> bool:
        """Each night's days are all that any member wishes for. Tells whether they have grown."""
        charter, night = self.journal.directory.charter, wish.night
        if abs((night - self.calendar.today).days) > MAX_CORRECTION_DAYS:
            return False
        # A wish for a later night could outlast its member's revocation. Only a replay needs such notice.
        if not self.clock.is_replay and night > charter.date_at(self.clock.now()):
            return False
        first, last = max(wish.first, self._window(night).first), min(wish.last, night)
        if first > last:
            return False
        # A battery carries a change over into every later day, and an allocation its rounding.
        if (era := charter.on(last)).sharing in ALLOCATED or any(member.battery for member in era.members):
            last = night
        if self.journal.progress.gate >= self.calendar.timetable.gate(Step(CLOSING, night, 1)):
            return False
        held = self.journal.resettlements.get(night) or Resettlement(night, date.max, date.min, False)
        grown = Resettlement(
            night, min(first, held.first), max(last, held.last), wish.is_news or held.is_news
        )
        if grown != held:
            self._agree_on(grown)
        return grown != held

    def wish(self, night: date) -> None:
        window, own = self._window(night), self.calendar.timetable.period
        try:
            corrections = self.books.site_meter.site.corrections.since(window.first)
        except CorrectionsError as error:
            # A live node must go on metering and running its home.
            if not self.books.site_meter.live:
                raise
            self.log.warning("correction_unreadable", reason=str(error))
            corrections = []
        self._wished = {night: []}
        for correction in corrections:
            # In a replay the others wait for nobody, so they are told in advance.
            if correction.known and correction.known > night and correction.first <= min(night, own.last):
                self.hear(Resettlement(correction.known, correction.first, min(correction.last, night), True))
        known = [correction for correction in corrections if correction.is_known_on(night)]
        revisions = live.revisions() if (live := self.books.site_meter.live) else {}
        is_allocated = any(era.sharing in ALLOCATED for era in self.journal.directory.charter.eras)
        guessed, meter = self.journal.guessed_days, self.books.site_meter
        may_differ = known or revisions or self.journal.reopenings or is_allocated or guessed
        for day in window.dates()[:-1] if may_differ else ():
            if day in own and day not in self.journal.open_days:
                trading_day = self.calendar.charter.day(day)
                true_prices = trading_day.slots - len(meter.guessed(trading_day)) if day in guessed else 0
                version = _Version(
                    sum(c.first <= day <= c.last for c in known), revisions.get(day, 0), true_prices
                )
                self._consider(day, night, version)
        self._content = {day: state for day, state in self._content.items() if day in window}

    def troubles(self) -> list[str]:
        return self.books.site_meter.site.corrections.faults_since(self._window(self.calendar.today).first)

    async def reopen(self, step: Step, sums: RingSum, patience_s: float) -> None:
        """Only if some member has a change for the day. One that is still open catches up later."""
        wished, night = self._wished.get(step.night), self.journal.resettlements[step.night]
        # After a restart it no longer knows what it wished for.
        has_today = wished is None or step.day in wished or self._begins_otherwise(step)
        flags = np.array([has_today, wished is None or any(day > step.day for day in wished), 1])
        today, later, present = await sums.count(step, flags, self.peers.time() + patience_s)
        if today > 0:
            record = self.journal.latest(step.day)
            if record.closing and record.later != step.later and step.day not in self.journal.recovering:
                self.journal.reopen(step.day, step.later)
                ring, self._reopened = self.calendar.ring_on(step.day), step
                self.journal.day(step.day).is_short_handed = present < len(ring.ring) + bool(ring.buyer)
        elif later <= 0 and step.day < night.last:
            self._agree_on(Resettlement(night.night, night.first, step.day, night.is_news))

    def takes_part(self, step: Step) -> bool:
        record = self.journal.open_days.get(step.day)
        return record is not None and record.later == step.later

    def meter(self, step: Step) -> None:
        """Where trades that still stand pass the new reading, the later markets make up for it."""
        self.books.replace_reading(
            step, *self.books.reading_anew(step.day, self.journal.day(step.day), step.night)
        )

    def _agree_on(self, resettlement: Resettlement) -> None:
        self.journal.add_resettlement(resettlement)
        self.journal.commit()
        self.calendar.adopt(self.journal.directory.charter, self.journal.resettlements)

    def _begins_otherwise(self, step: Step) -> bool:
        """Whether the day before has ended with another charge in its battery, or another remainder."""
        last = self._reopened
        if not (last and (last.night, last.day) == (step.night, step.day - timedelta(1))):
            return False
        if carries_otherwise(self.journal, step.day):
            return True
        if not (self.books.site_meter.site.battery and (record := self.journal.latest(step.day)).closing):
            return False
        meter, level = self.books.reading_anew(step.day, record, step.night)
        new, old = meter.battery.model, record.metered.battery.model
        return bool(new and old and (level, new.level_alone) != (record.level, old.level_alone))

    def _consider(self, day: date, night: date, version: _Version) -> None:
        charter, reopenings = self.journal.charter_on(day), self.journal.reopenings
        count = reopenings[day] + reopenings[day - timedelta(1)] * (charter.sharing in ALLOCATED)
        state, tries = (version, count), (day, version)
        if day not in self._content and not may_be_left_out(self.journal, day):
            self._content[day] = (_Version(), 0), set()
        seen, awaited = self._content.get(day, (None, set()))
        if state == seen and (not awaited or any(map(self.peers.is_away, awaited))):
            return
        record = self.journal.read(day)
        if record.closing is None or self._tries[tries] >= _TRIES:
            self._content[day] = state, set()
            return
        anew, _ = self.books.reading_anew(day, record, night)
        # A true price that equals its guess is news too, as statements name the days that rest on guesses.
        has_prices = {*record.guessed} - {*self.books.site_meter.guessed(charter.day(day))}
        is_news = bool(has_prices) or not anew.has_readings_of(record.metered)
        # Trades in pairs stand where their other sides were away, until those are back.
        awaited = {peer for _, peer in record.standing(record.later)} if record.later is not None else set()
        is_overdrawn = record.later is not None and record.is_overdrawn()
        can_mend = not any(map(self.peers.is_away, awaited)) if awaited else is_overdrawn
        is_misallocated = is_left_out(record, charter) or carries_otherwise(self.journal, day)
        if is_news or record.is_behind() or can_mend or is_misallocated:
            self.hear(Resettlement(night, day, day, is_news))
            self._wished[night].append(day)
            self._tries[tries] += 1
        else:
            self._content[day] = state, awaited
            del self._tries[tries]

    def _window(self, night: date) -> Period:
        days = self.journal.directory.charter.on(night).correction_days
        return Period(night - timedelta(days), days + 1)
