"""Sees that every day closes: it asks partners for what a member lacks, and in the end stops waiting.

protocol/closing.pml is a model of this rule.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import date, timedelta

from wattmesh_node.books.recovery import Recovery
from wattmesh_node.deals.witness import Witnessing
from wattmesh_node.ledger.journal import Journal
from wattmesh_node.net.peers import Peers
from wattmesh_node.runtime.calendar import Calendar
from wattmesh_node.runtime.logs import Log
from wattmesh_protocol.messages import (
    MAX_CORRECTION_DAYS,
    Ask,
    AskRecords,
    DealId,
    Head,
    Hello,
)
from wattmesh_protocol.timetable import LAPSE_DAYS, STAGES

_MOST_HEADS = 5000
_NO_DEALS = 2**62
"""A gate after all others."""


@dataclass(slots=True)
class Closer:
    journal: Journal
    calendar: Calendar
    recovery: Recovery
    witnessing: Witnessing
    peers: Peers
    log: Log
    partners_on: Callable[[date], list[str]]
    _heard_of: dict[tuple[date, str, str], Head] = field(default_factory=dict)
    """By day, stage and peer, totals that may be newer than the member's own."""
    _not_needed: set[Head] = field(default_factory=set)

    def end_night(self, night: date) -> None:
        journal, window = self.journal, self.journal.directory.charter.on(night).correction_days
        oldest, since = night - timedelta(max(window, LAPSE_DAYS + 2)), self.recovery.counted_from
        journal.lapsed = {deal: None for deal in journal.lapsed if since(deal.step.night) >= oldest}
        unknown = [deal for deal in (*journal.in_doubt(), *journal.lapsed) if deal.step.night <= night]
        for day in dict.fromkeys(deal.step.day for deal in unknown):
            gate = min(self.calendar.timetable.gate(deal.step) for deal in unknown if deal.step.day == day)
            self.peers.send(self.partners_on(day), AskRecords(day, gate))
        for deal in journal.lapsed:
            self.peers.send({deal.convener} - {journal.owner}, Ask(deal, "outcome"))
        self.recovery.end_night(night)
        self._ask_for_totals()
        if len(self._not_needed) > _MOST_HEADS:
            self._not_needed.clear()
        self.lapse(d for d in journal.in_doubt() if (night - since(d.step.night)).days >= LAPSE_DAYS)

    def lapse(self, deals: Iterable[DealId]) -> None:
        for deal in list(deals):
            self.journal.lapse(deal)
            self.log.warning("deal_lapsed", deal=str(deal), peer=deal.convener)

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
                self.peers.send([peer], AskRecords(day, _NO_DEALS))
            elif day < first or not (record.doubts or record.lapsed):
                self._not_needed.add(self._heard_of.pop((day, kind, peer)))

    def on_ask(self, peer: str, ask: AskRecords) -> None:
        self.peers.send([peer], self.witnessing.answer(peer, ask))
