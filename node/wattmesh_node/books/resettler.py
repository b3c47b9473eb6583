"""Decides which days a member wants settled again, agrees on them with the others, and reopens them."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import NamedTuple

from wattmesh_node.books.bookkeeper import Bookkeeper
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.journal import Journal
from wattmesh_node.net.peers import Peers
from wattmesh_node.runtime.calendar import Calendar
from wattmesh_node.runtime.logs import Log
from wattmesh_node.settings.corrections import CorrectionsError
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_protocol.markets import POOL, UNDO
from wattmesh_protocol.messages import MAX_CORRECTION_DAYS, Resettlement, Step
from wattmesh_protocol.slots import Period
from wattmesh_protocol.timetable import CLOSING

_TRIES = 4
"""For one day and correction, so that a neighbour who never answers does not cost a settlement each night."""


class _Version(NamedTuple):
    """How often a day's readings have been corrected, and how often late readings have changed them."""

    corrections: int = 0
    revisions: int = 0


@dataclass(slots=True)
class Resettler:
    journal: Journal
    calendar: Calendar
    books: Bookkeeper
    peers: Peers
    log: Log
    _too_late: dict[date, Resettlement] = field(default_factory=dict)
    _content: dict[date, tuple[_Version, date | None]] = field(default_factory=dict)
    """Days that need nothing, with the version of their readings and their last resettlement then."""
    _tries: Counter[tuple[date, _Version]] = field(default_factory=Counter)
    _told_of: set[object] = field(default_factory=set)

    def hear(self, wish: Resettlement) -> bool:
        """Each night's days are all that any member wishes for. Tells whether they have grown."""
        charter, night = self.journal.directory.charter, wish.night
        if abs((night - self.calendar.today).days) > MAX_CORRECTION_DAYS:
            return False
        first, last = max(wish.first, self._window(night).first), min(wish.last, night)
        if first > last:
            return False
        # A battery carries a change over into every later day.
        last = night if any(member.battery for member in charter.on(last).members) else last
        is_late = self.journal.progress.gate >= self.calendar.timetable.gate(Step(CLOSING, night, 1))
        held = (self._too_late if is_late else self.journal.resettlements).get(night)
        held = held or Resettlement(night, date.max, date.min, False)
        grown = Resettlement(
            night, min(first, held.first), max(last, held.last), wish.is_news or held.is_news
        )
        if is_late:
            self._too_late[night] = grown
        elif grown != held:
            self.journal.add_resettlement(grown)
            self.journal.commit()
            self.calendar.adopt(charter, self.journal.resettlements)
        return not is_late and grown != held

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
        self._too_late = {held: past for held, past in self._too_late.items() if held >= window.first}
        past = [*self.journal.resettlements.values(), *self._too_late.values()]
        past = [other for other in past if other.is_news and window.first <= other.night < night]
        for correction in corrections:
            # In a replay the others wait for nobody, so they are told in advance.
            if correction.known and correction.known > night and correction.first <= min(night, own.last):
                self.hear(Resettlement(correction.known, correction.first, min(correction.last, night), True))
        known = [correction for correction in corrections if correction.is_known_on(night)]
        revisions = live.revisions() if (live := self.books.site_meter.live) else {}
        for day in window.dates()[:-1] if known or revisions or past else ():
            if day in own and day not in self.journal.open_days:
                version = _Version(sum(c.first <= day <= c.last for c in known), revisions.get(day, 0))
                self._consider(day, night, version, past)
        self._content = {day: state for day, state in self._content.items() if day in window}

    def troubles(self) -> list[str]:
        return self.books.site_meter.site.corrections.faults_since(self._window(self.calendar.today).first)

    def reopen(self, step: Step) -> None:
        """A day that is still open is left out, and catches up later."""
        record = self.journal.latest(step.day)
        if (
            record.later != step.later
            and step.day not in self.journal.recovering
            and self._may_reopen(record)
        ):
            self.journal.reopen(step.day, step.later)

    def takes_part(self, step: Step) -> bool:
        record = self.journal.open_days.get(step.day)
        return record is not None and record.later == step.later

    def meter(self, step: Step) -> None:
        """Trades that could not be taken back must still be covered, or the old reading stays for now."""
        record = self.journal.day(step.day)
        meter, level = self.books.reading_anew(step.day, record, step.night)
        if not record.is_overdrawn() and record.delivered().overdrawn_wh(meter, level).any():
            self._tell_of_wait(step.day, {peer for _, peer in record.standing(step.later)})
        else:
            self.books.replace_reading(step, meter, level)

    def _consider(self, day: date, night: date, version: _Version, past: list[Resettlement]) -> None:
        last_news = max((other.night for other in past if other.first <= day <= other.last), default=None)
        if (state := (version, last_news)) == self._content.get(day, (_Version(), None)):
            return
        record, tries = self.journal.read(day), (day, version)
        if record.closing is None or self._tries[tries] >= _TRIES:
            self._content[day] = state
            return
        meter, level = self.books.reading_anew(day, record, night)
        is_news = not meter.has_readings_of(record.metered)
        is_overdrawn = record.later is not None and record.is_overdrawn()
        if not (is_news or is_overdrawn or (last_news and _has_missed(record, day, last_news))):
            self._content[day] = state
        elif self._is_held_up(record, meter, level, is_news=is_news):
            if is_news:
                self._tell_of_wait(day, {peer for _, peer in record.standing(-1) if self._is_away(peer)})
        else:
            self.hear(Resettlement(night, day, day, is_news and not self._tries[tries]))
            self._tries[tries] += 1

    def _is_held_up(self, record: DayRecord, meter: MeteredDay, level: int, *, is_news: bool) -> bool:
        """By trades with members who are away, and so cannot take them back."""
        away = {peer for _, peer in record.standing(-1) if self._is_away(peer)}
        if not away or not is_news or not self._may_reopen(record):
            return bool(away)
        return bool(record.delivered(away).overdrawn_wh(meter, level).any())

    def _may_reopen(self, record: DayRecord) -> bool:
        """A battery's trades with its mates only make sense together."""
        if record.closing is None:
            return False
        sharing = {
            rule.market for kind, rule in record.rules.items() if kind in UNDO and rule.moves_batteries
        }
        mates = [peer for market, peer in record.standing(-1) if market in sharing]
        return not (record.metered.battery.model and any(map(self._is_away, mates)))

    def _is_away(self, peer: str) -> bool:
        return peer in self.peers.absent or peer in self.peers.shut_out

    def _window(self, night: date) -> Period:
        days = self.journal.directory.charter.on(night).correction_days
        return Period(night - timedelta(days), days + 1)

    def _tell_of_wait(self, day: date, peers: set[str]) -> None:
        self._warn_once("correction_waits", day=str(day), peers=tuple(sorted(peers)))

    def _warn_once(self, event: str, **details: object) -> None:
        if (key := (event, *details.values())) not in self._told_of:
            self._told_of.add(key)
            self.log.warning(event, **details)


def _has_missed(record: DayRecord, day: date, night: date) -> bool:
    """Whether the member had no full part in that night's settlement of the day, and none since."""
    later = (night - day).days
    if record.later != later:
        return record.later is None or record.later < later
    pools = [p for deal, p in record.positions.items() if deal.step.later == later and deal.step.kind == POOL]
    is_left_out = any(record.owner not in position.parties or len(position.parties) < 2 for position in pools)
    return is_left_out or bool(record.standing(later))
