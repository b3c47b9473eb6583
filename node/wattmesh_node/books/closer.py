"""Sees that every day closes: it asks partners for what a member lacks, and in the end stops waiting.

protocol/closing.pml is a model of this rule.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import date, timedelta

from wattmesh_node.books.bookkeeper import Bookkeeper
from wattmesh_node.deals.witness import Witnessing
from wattmesh_node.ledger.journal import Journal
from wattmesh_node.net.peers import Peers
from wattmesh_node.runtime.calendar import Calendar
from wattmesh_node.runtime.clock import Clock
from wattmesh_node.runtime.logs import Log
from wattmesh_node.runtime.progress import Phase
from wattmesh_protocol.errors import FailureError
from wattmesh_protocol.messages import (
    MAX_CORRECTION_DAYS,
    Ask,
    AskRecords,
    DealId,
    Head,
    Hello,
    Records,
    Step,
)
from wattmesh_protocol.timetable import CLOSING, LAPSE_DAYS, STAGES

_DAYS_AT_ONCE = 100
_MOST_HEADS = 5000
_NO_DEALS = 2**62
"""A gate after all others."""


@dataclass(slots=True)
class Closer:
    journal: Journal
    calendar: Calendar
    books: Bookkeeper
    witnessing: Witnessing
    peers: Peers
    log: Log
    partners_on: Callable[[date], list[str]]
    clock: Clock
    _awaited: dict[date, set[str]] = field(default_factory=dict)
    """For each lost day, the partners that have yet to answer."""
    _silent: set[date] = field(default_factory=set)
    """Lost days for which it has stopped waiting for one of them."""
    _asked: dict[date, float] = field(default_factory=dict)
    _heard_of: dict[tuple[date, str, str], Head] = field(default_factory=dict)
    """By day, stage and peer, totals that may be newer than the member's own."""
    _not_needed: set[Head] = field(default_factory=set)

    def begin_recovery(self) -> None:
        """The days that a restored copy had not closed, and those that may have been settled again since."""
        journal, own = self.journal, self.calendar.timetable.period
        if journal.gap.restored_on is None or self.calendar.today > journal.gap.first_safe + timedelta(
            LAPSE_DAYS
        ):
            return
        charter = journal.directory.charter
        ended = charter.date_at(journal.lost_since) if journal.lost_since else own.first
        days = own.since(ended - timedelta(charter.on(ended).correction_days + 2))
        lost = (
            days.first + timedelta(offset) for offset in range((journal.gap.first_safe - days.first).days)
        )
        journal.recovering = {day for day in lost if day in own}

    def on_lost_ledger(self, peer: str) -> None:
        """It was deleted, or an old copy was put back by hand. Going on as before could sell energy twice."""
        fault = f"{peer} holds orders that this member signed, and that its ledger lacks"
        if self.clock.is_replay:
            raise FailureError(f"{self.journal.ledger.path}: {fault}. Put its whole ledger back.")
        first_safe = self.journal.add_gap(self.calendar.charter.date_at(self.clock.now()))
        self.log.error("ledger_behind", reason=fault, trades_again=first_safe)
        self.begin_recovery()

    def ask_for_lost_days(self) -> None:
        journal, now = self.journal, self.peers.time()
        for day in sorted(journal.recovering)[:_DAYS_AT_ONCE]:
            if journal.progress.gate < self.calendar.timetable.gate(Step(CLOSING, day, 1)):
                break
            if day not in self._awaited:
                self._awaited[day] = {*self.partners_on(day), *self.witnessing.summing.sealing.keepers(day)}
            if now >= self._asked.get(day, now):
                self._asked[day] = now + self.peers.deadline_s
                self._ask(self._awaited[day], AskRecords(day, journal.lost_since))
        self._take_up_recovered()

    async def keep_asking(self) -> None:
        """Between a live node's steps, which are hours apart."""
        while True:
            await self.peers.pause()
            if self.journal.recovering and self.journal.progress.phase == Phase.OVER:
                self.ask_for_lost_days()
                self.books.update()

    def end_night(self, night: date) -> None:
        journal, window = self.journal, self.journal.directory.charter.on(night).correction_days
        oldest = night - timedelta(max(window, LAPSE_DAYS + 2))
        journal.lapsed = {
            deal: None for deal in journal.lapsed if self._counted_from(deal.step.night) >= oldest
        }
        unknown = [deal for deal in (*journal.in_doubt(), *journal.lapsed) if deal.step.night <= night]
        for day in dict.fromkeys(deal.step.day for deal in unknown):
            since = min(self.calendar.timetable.gate(deal.step) for deal in unknown if deal.step.day == day)
            self._ask(self.partners_on(day), AskRecords(day, since))
        for deal in journal.lapsed:
            self.peers.send({deal.convener} - {journal.owner}, Ask(deal, "outcome"))
        for day in sorted(journal.recovering):
            if (night - self._counted_from(day)).days >= LAPSE_DAYS:
                self._silent |= {day} if self._awaited.get(day, True) else set()
                self._awaited[day] = set()
        self._take_up_recovered()
        self._ask_for_totals()
        if len(self._not_needed) > _MOST_HEADS:
            self._not_needed.clear()
        self.lapse(
            d for d in journal.in_doubt() if (night - self._counted_from(d.step.night)).days >= LAPSE_DAYS
        )

    def lapse(self, deals: Iterable[DealId]) -> None:
        for deal in list(deals):
            self.journal.lapse(deal)
            self.log.warning("deal_lapsed", deal=str(deal), peer=deal.convener)

    async def wait_for_lost_days(self, until: float) -> None:
        """At the end of trading, when no later step will ask again."""
        while self.journal.recovering and self.peers.time() < until:
            self.ask_for_lost_days()
            await self.peers.pause()

    def on_hello(self, peer: str, hello: Hello) -> None:
        """A member that was away, or cut off, learns here that a total has changed."""
        first = self.calendar.today - timedelta(MAX_CORRECTION_DAYS)
        own = set(self.journal.heads_since(first)) if hello.heads else ()
        for head in hello.heads:
            day, kind = head.last.step.day, head.last.step.kind
            is_news = head not in own and head not in self._not_needed
            if is_news and day >= first and day in self.calendar.timetable.period and kind in STAGES:
                self._heard_of[day, kind, peer] = head
        self._ask_for_totals(peer)

    def _ask_for_totals(self, only: str | None = None) -> None:
        first = self.calendar.today - timedelta(MAX_CORRECTION_DAYS)
        for (day, kind, peer), head in list(self._heard_of.items()):
            if only not in (None, peer) or day in self.journal.recovering:
                continue
            record = self.journal.latest(day)
            if day >= first and kind in record.sums and record.sums[kind].lacks(head):
                self._ask([peer], AskRecords(day, _NO_DEALS))
            elif day < first or not (record.doubts or record.lapsed):
                self._not_needed.add(self._heard_of.pop((day, kind, peer)))

    def on_ask(self, peer: str, ask: AskRecords) -> None:
        self.peers.send([peer], self.witnessing.answer(peer, ask))

    def on_records(self, peer: str, told: Records) -> None:
        try:
            is_open = self.witnessing.take(peer, told)
        finally:
            self.journal.commit()
        # Orders that a former key has sealed are asked for again, until all who can help have answered.
        unheard = self._awaited.get(told.day, set()) - self.witnessing.summing.sealing.pads.keys()
        if (
            told.is_final
            and told.day in self._awaited
            and (is_open or not any(map(self._can_answer, unheard)))
        ):
            self._awaited[told.day].discard(peer)
            self._take_up_recovered()

    def _take_up_recovered(self) -> None:
        """In order, as each day's battery begins where the last one's ended."""
        for day in sorted(self.journal.recovering):
            if day not in self._awaited or any(map(self._can_answer, self._awaited[day])):
                return
            self.journal.recovering.remove(day)
            is_whole = not (self._awaited.pop(day) or day in self._silent)
            self._asked.pop(day, None)
            self.witnessing.note_lost_orders(day)
            if day in self.journal.open_days:
                self.books.meter_recovered(day, is_whole=is_whole)
                self.log.info("day_recovered", day=day, deals=len(self.journal.day(day).deals))
            if later := self.witnessing.put_off.pop(day, None):
                self.books.update()
                self.witnessing.stages[day], self._awaited[day] = min(later), set().union(*later.values())
                self.journal.recovering.add(day)
                self._ask(self._awaited[day], AskRecords(day, self.journal.lost_since))
                return

    def _counted_from(self, night: date) -> date:
        """A restored member has had no chance to ask before."""
        gap = self.journal.gap
        return max(night, gap.restored_on) if gap.restored_on and night < gap.first_safe else night

    def _ask(self, partners: Iterable[str], ask: AskRecords) -> None:
        self.peers.send(sorted(filter(self._can_answer, partners)), ask)

    def _can_answer(self, peer: str) -> bool:
        return peer not in self.peers.shut_out
