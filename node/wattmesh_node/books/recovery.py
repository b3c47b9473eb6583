"""Gets the days that a restored ledger lacks back from the member's partners."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date, timedelta

from wattmesh_node.books.bookkeeper import Bookkeeper
from wattmesh_node.deals.sealing import Sealing
from wattmesh_node.deals.witness import Witnessing
from wattmesh_node.ledger.journal import Journal
from wattmesh_node.net.peers import Peers
from wattmesh_node.runtime.calendar import Calendar
from wattmesh_node.runtime.clock import Clock
from wattmesh_node.runtime.logs import Log
from wattmesh_node.runtime.progress import Phase
from wattmesh_protocol.errors import FailureError
from wattmesh_protocol.messages import AskRecords, Records, Step
from wattmesh_protocol.timetable import CLOSING, LAPSE_DAYS

_DAYS_AT_ONCE = 100


@dataclass(slots=True)
class Recovery:
    journal: Journal
    calendar: Calendar
    books: Bookkeeper
    witnessing: Witnessing
    sealing: Sealing
    peers: Peers
    log: Log
    partners_on: Callable[[date], list[str]]
    clock: Clock
    _awaited: dict[date, set[str]] = field(default_factory=dict)
    """For each lost day, the partners that have yet to answer."""
    _asked: dict[date, float] = field(default_factory=dict)
    _partial: set[date] = field(default_factory=set)
    """Lost days for which one of them never did."""

    def begin(self) -> None:
        """The days that a restored copy had not closed, and those that may have been settled again since."""
        journal, own, gap = self.journal, self.calendar.timetable.period, self.journal.gap
        if gap.restored_on is None or self.calendar.today > gap.first_safe + timedelta(LAPSE_DAYS):
            return
        charter = journal.directory.charter
        ended = charter.date_at(journal.lost_since) if journal.lost_since else own.first
        first = own.since(ended - timedelta(charter.on(ended).correction_days + 2)).first
        lost = (first + timedelta(offset) for offset in range((gap.first_safe - first).days))
        journal.recovering = {day for day in lost if day in own}

    def on_lost_ledger(self, peer: str) -> None:
        """It was deleted, or an old copy was put back by hand. Going on as before could sell energy twice."""
        fault = f"{peer} holds orders that this member signed, and that its ledger lacks"
        if self.clock.is_replay:
            raise FailureError(f"{self.journal.ledger.path}: {fault}. Put its whole ledger back.")
        first_safe = self.journal.add_gap(self.calendar.charter.date_at(self.clock.now()))
        self.log.error("ledger_behind", reason=fault, trades_again=first_safe)
        self.begin()

    def ask(self) -> None:
        journal, now = self.journal, self.peers.time()
        for day in sorted(journal.recovering)[:_DAYS_AT_ONCE]:
            if journal.progress.gate < self.calendar.timetable.gate(Step(CLOSING, day, 1)):
                break
            if day not in self._awaited:
                self._awaited[day] = {*self.partners_on(day), *self.sealing.keepers(day)}
            if now >= self._asked.get(day, now):
                self._asked[day] = now + self.peers.deadline_s
                self._ask_about(day)
        self._take_up()

    async def keep_asking(self) -> None:
        """Between a live node's steps, which are hours apart."""
        while True:
            await self.peers.pause()
            if self.journal.recovering and self.journal.progress.phase == Phase.OVER:
                self.ask()
                self.books.update()

    async def wait(self, until: float) -> None:
        """At the end of trading, when no later step will ask again."""
        while self.journal.recovering and self.peers.time() < until:
            self.ask()
            await self.peers.pause()

    def end_night(self, night: date) -> None:
        # On a rehearsal's fast clock, all five nights could pass within one deadline.
        self._asked.clear()
        for day in self.journal.recovering:
            if (night - self.counted_from(day)).days >= LAPSE_DAYS:
                self._partial.update([day] * bool(self._awaited.get(day, True)))
                self._awaited[day] = set()
        self._take_up()

    def counted_from(self, night: date) -> date:
        """A restored member has had no chance to ask before."""
        gap = self.journal.gap
        return max(night, gap.restored_on) if gap.restored_on and night < gap.first_safe else night

    def on_records(self, peer: str, told: Records) -> None:
        try:
            is_open = self.witnessing.take(peer, told)
        finally:
            self.journal.commit()
        if told.is_final and told.day in self._awaited:
            # Orders that a former key has sealed are asked for again, until all who can help have answered.
            if is_open or self._expected(told.day) <= self.sealing.pads.keys():
                self._awaited[told.day].discard(peer)
            self._take_up()

    def _take_up(self) -> None:
        """In order, as each day's battery begins where the last one's ended."""
        for day in sorted(self.journal.recovering):
            if day not in self._awaited or self._expected(day):
                return
            self.journal.recovering.remove(day)
            self._partial.update([day] * bool(self._awaited.pop(day)))
            self._asked.pop(day, None)
            self.witnessing.note_lost_orders(day)
            if day in self.journal.open_days:
                self.books.meter_recovered(day, is_whole=day not in self._partial)
                self.log.info("day_recovered", day=day, deals=len(self.journal.day(day).deals))
            if later := self.witnessing.put_off.pop(day, None):
                self.books.update()
                self.witnessing.stages[day], self._awaited[day] = min(later), set().union(*later.values())
                self.journal.recovering.add(day)
                self._ask_about(day)
                return

    def _expected(self, day: date) -> set[str]:
        return {peer for peer in self._awaited[day] if peer not in self.peers.shut_out}

    def _ask_about(self, day: date) -> None:
        self.peers.send(sorted(self._awaited[day]), AskRecords(day, self.journal.lost_since))
