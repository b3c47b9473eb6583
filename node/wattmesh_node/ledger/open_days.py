"""The days that a member is still trading, and what its closed ones carry over to them."""

from abc import abstractmethod
from collections.abc import Sequence
from datetime import date, timedelta

import msgspec

from wattmesh_node.ledger import records
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.history import MemberDays, Rulebook
from wattmesh_node.ledger.records import Closing, Record
from wattmesh_node.runtime.progress import Progress
from wattmesh_orchestrator.accounts.books import Flows
from wattmesh_orchestrator.accounts.monthly import MonthlyCharges
from wattmesh_orchestrator.accounts.positions import Position
from wattmesh_protocol.directory import Directory
from wattmesh_protocol.messages import MAX_CORRECTION_DAYS


class OpenDays(MemberDays):
    """All that the books, the planner and the markets' roles need of a journal.

    A node's `Journal` keeps the days in its ledger. A run that gives only figures keeps them in memory.
    """

    def __init__(self, directory: Directory, owner: str, rules: Rulebook, gate: int = 0) -> None:
        super().__init__(directory, owner, rules)
        self.progress = Progress(gate)
        self.open_days: dict[date, DayRecord] = {}
        self._history: dict[str, dict[date, list[Position]]] = {}
        self.billed = self.unbilled_slots = 0
        self.last_closed: tuple[date, Closing] | None = None
        self.savings: dict[date, int] = {}
        """Of the days that have closed within a week of the last."""
        self.guessed_days: set[date] = set()
        """The recent ones that are billed on guessed prices."""
        self.monthly = MonthlyCharges()
        self.recovering: set[date] = set()
        """Days that must not close yet, as partners may still tell of deals that a restored ledger lacks."""

    @abstractmethod
    def add(self, day: date, kind: str, record: Record) -> None:
        """To that day, which it opens if need be."""

    @abstractmethod
    def commit(self) -> None:
        """Makes what has been added outlast a crash."""

    def day(self, day: date) -> DayRecord:
        if day not in self.open_days:
            self.open_days[day] = self.blank(day)
        return self.open_days[day]

    def latest(self, day: date) -> DayRecord:
        """Open or closed."""
        return self.open_days.get(day) or self.read(day)

    def history(self, stage: str, days: Sequence[date]) -> list[Position]:
        """A stage's positions on these days. Closed days are read once, and kept while they are asked for."""
        known = self._history.get(stage, {})
        closed = self._history[stage] = {day: known[day] for day in days if day in known}
        for day in days:
            if day not in closed and day not in self.open_days:
                closed[day] = self.read(day).last_in(stage)
        return [
            p for day in days for p in (closed[day] if day in closed else self.open_days[day].last_in(stage))
        ]

    def awaiting_prices(self) -> list[date]:
        """The days that are metered, but cannot be billed yet."""
        return sorted(day for day, record in self.open_days.items() if record.awaits_prices)

    def close_books(self, day: date, books: list[Flows]) -> Closing:
        self.close(day, closing := self.open_days[day].closing_for(books))
        return closing

    def close(self, day: date, closing: Closing) -> None:
        """A closing also tells a restart what it would otherwise have to read the whole ledger for."""
        record = self.open_days[day]
        self.billed += int(closing.bill) - int(record.closings[-1].bill if record.closings else 0)
        unmetered = int((~record.meter.is_known).sum()) if record.meter else 0
        self.unbilled_slots += unmetered - (record.closings[-1].unmetered_slots if record.closings else 0)
        closing = msgspec.structs.replace(
            closing,
            unmetered_slots=unmetered,
            unbilled_slots=self.unbilled_slots,
            awaits_invoice=True,
            guessed_slots=len(record.guessed),
        )
        oldest = min(other for other, held in self.open_days.items() if other == day or held.is_begun)
        self.add(
            day, records.CLOSING, msgspec.structs.replace(closing, billed=str(self.billed), open_from=oldest)
        )
        self._note_closed(day, closing)
        self.monthly.forget_before(oldest - timedelta(2 * MAX_CORRECTION_DAYS))
        for stage, closed in self._history.items():
            closed[day] = record.last_in(stage)
        del self.open_days[day]

    def _note_closed(self, day: date, closing: Closing) -> None:
        self.monthly.note(day, closing.month)
        (self.guessed_days.add if closing.guessed_slots else self.guessed_days.discard)(day)
        if self.last_closed is None or day >= self.last_closed[0]:
            self.last_closed = day, closing
        savings, since = (
            self.savings | {day: closing.alone - int(closing.bill)},
            self.last_closed[0] - timedelta(7),
        )
        self.savings = {other: saving for other, saving in savings.items() if other > since}
