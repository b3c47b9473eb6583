"""The audit of a whole run, day by day."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from wattmesh._audit import balances
from wattmesh._audit.accounts import Account
from wattmesh._audit.deals import DealAudit
from wattmesh._audit.findings import Verdict
from wattmesh._audit.ledgers import Ledgers, open_ledgers
from wattmesh_node.deals.outcomes import copy_for
from wattmesh_node.ledger.day import DayRecord, DealRecord
from wattmesh_node.ledger.records import OUTCOME
from wattmesh_node.ledger.store import LedgerError
from wattmesh_orchestrator.books import Line, MeteredDay
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.messages import DealId
from wattmesh_protocol.slots import TradingDay


@dataclass(frozen=True, slots=True)
class BookedDay:
    """The books of each member that has metered the day."""

    charter: Charter
    day: TradingDay
    meters: dict[str, MeteredDay]
    books: dict[str, list[Line]]
    levels: dict[str, tuple[int, int, int]]
    """Each battery at the day's start, at its end, and at its end alone."""


def audit(folder: Path, on_day: Callable[[BookedDay], None] = lambda day: None) -> Verdict:
    verdict = Verdict()
    with ExitStack() as stack:
        ledgers = open_ledgers(folder, stack, verdict)
        try:
            if ledgers:
                _Auditor(ledgers, verdict).run(on_day)
        except LedgerError as error:
            verdict.fail(str(error))
    return verdict


class _Auditor:
    def __init__(self, ledgers: Ledgers, verdict: Verdict) -> None:
        self._ledgers = ledgers
        self._verdict = verdict
        self._accounts: dict[str, Account] = {}
        self._lost_days: Counter[str] = Counter()
        self._doubts: list[str] = []
        self._open_days: Counter[str] = Counter()

    def run(self, on_day: Callable[[BookedDay], None]) -> None:
        charter = self._ledgers.charter
        for date, records in self._ledgers.days():
            day = charter.day(date)
            lost = [
                n
                for n, record in records.items()
                if date < self._ledgers.first_safe[n] and not record.closing
            ]
            for name in lost:
                del records[name]
            shapes = [balances.check_profiles(day, record, self._verdict) for record in records.values()]
            if self._check_deals(records, lost) and all(shapes):
                on_day(self._check_books(day, records, lost))
        self._write_notes()

    def _check_deals(self, records: dict[str, DayRecord], lost: list[str]) -> bool:
        deals: dict[DealId, dict[str, DealRecord]] = {}
        for name, record in records.items():
            for deal, held in record.deals.items():
                deals.setdefault(deal, {})[name] = held
        sound = [
            DealAudit(self._ledgers, deal, held, self._verdict, lost).run() for deal, held in deals.items()
        ]
        if not all(sound):
            return False
        for name, record in records.items():
            self._open_days[name] += record.closing is None and bool(record.meter or record.deals)
            for deal in record.in_doubt():
                self._doubts.append(f"{deal} at {name}")
                # The convener's signed word binds a member that has yet to hear it.
                if deal.convener not in lost and (outcome := deals[deal][deal.convener].outcome):
                    record.add(OUTCOME, copy_for(name, outcome))
        return True

    def _check_books(self, day: TradingDay, records: dict[str, DayRecord], lost: list[str]) -> BookedDay:
        charter, verdict = self._ledgers.charter, self._verdict
        booked = BookedDay(charter, day, {}, {}, {})
        for name, record in records.items():
            balances.check_within_forecasts(day, record, verdict)
            balances.check_deliveries(record, verdict)
            if record.meter:
                account = self._accounts.setdefault(name, Account(may_lose=bool(charter.risky_rules)))
                account.check_conduct(day, record, charter.cooperative, verdict)
                account.begin(day.date, record, verdict)
                lines = record.lines(charter.fee)
                booked.meters[name], booked.books[name] = record.meter, lines
                account.end(day.date, record, lines, verdict)
                balances.check_within_meter(day, record, lines, verdict)
                if record.meter.charged and account.levels:
                    booked.levels[name] = record.level or 0, *account.levels
        for name in lost:
            if lines := balances.mirror_of(name, booked.books):
                self._lost_days[name] += 1
                booked.meters[name], booked.books[name] = balances.meter_for(lines), lines
        balances.check_both_sides(day, booked.books, set(records) - set(booked.books), verdict)
        return booked

    def _write_notes(self) -> None:
        charter, notes = self._ledgers.charter, self._verdict.notes
        if not charter.signed:
            notes.append("This run was simulated without signatures, so none were checked.")
        if absent := [member.name for member in charter.members if member.name not in self._ledgers.readers]:
            notes.append(f"Members with no ledger here: {_some(absent)}.")
        if unfinished := [f"{name} ({days})" for name, days in self._open_days.items() if days]:
            notes.append(f"Days not yet closed: {_some(unfinished)}.")
        if lost := [f"{name} ({days})" for name, days in self._lost_days.items()]:
            notes.append(
                f"Days lost from a restored ledger, and booked from the other side's alone: {_some(lost)}."
            )
        if self._doubts:
            notes.append(f"Deals still in doubt: {_some(self._doubts)}.")


def _some(items: list[str], most: int = 5) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")
