"""Which members can be billed for a month, with their audited statements, and why the others cannot."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import date, timedelta

from wattmesh._audit.booked import BookedDay
from wattmesh._audit.findings import Verdict
from wattmesh._audit.ledgers import Ledgers
from wattmesh._audit.run import Auditor
from wattmesh._billing.record import Record
from wattmesh._results.statements import is_over
from wattmesh_formats.tables.sheet import first_few
from wattmesh_node.explain.income import add_income
from wattmesh_node.explain.month import LOOK_BACK, MemberMonth, SettledDay, origin_of
from wattmesh_node.explain.statement import Statement
from wattmesh_node.explain.wording import slots_text
from wattmesh_node.ledger.history import History
from wattmesh_node.ledger.store import LedgerError
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import Period, stretches

OnProgress = Callable[[int, int], None]


@dataclass(slots=True)
class MonthsBooks:
    ledgers: Ledgers
    verdict: Verdict
    month: Period
    shared: Period
    """The days of the month that there are to bill."""
    statements: dict[str, Statement] = field(default_factory=dict)
    """Of the members that can be billed now."""
    refused: dict[str, str] = field(default_factory=dict)
    _months: dict[str, MemberMonth] = field(default_factory=dict)
    _opened: dict[str, MemberMonth] = field(default_factory=dict)
    """Also of those that have been invoiced."""
    _shareless: dict[str, list[date]] = field(default_factory=dict)
    """The days on which a member's share of a total is in no ledger that is here."""
    _passed_over: dict[str, list[str]] = field(default_factory=dict)
    """Earlier months, with the members that have days in them and no invoice."""

    def trading(self) -> set[str]:
        days = self.shared.since(min(self.ledgers.dates(self.month), default=self.month.first))
        return {member.name for member in self.ledgers.charter.members if member.days_in(days).days}

    def read(self, record: Record, processes: int, on_progress: OnProgress) -> None:
        ledgers, invoiced = self.ledgers, record.members(self.month.first)
        for name, history in ledgers.histories.items():
            try:
                self._open(history, record)
            except LedgerError as error:
                self.verdict.fail(str(error), members=[name])
        audited = self._audited(processes, on_progress) if self._months else {}
        for name, own in self._months.items():
            try:
                if statement := own.statement(audited.pop(name, {})):
                    self.statements[name] = statement
            except LedgerError as error:
                self.verdict.fail(str(error), members=[name])
        trading = self.trading()
        due = trading | self.statements.keys() | self.verdict.marked | self._lacking_ledgers()
        for name in sorted(due - invoiced):
            if reason := self._reason_against(name, is_trading=name in trading):
                self.refused[name] = reason
                self.statements.pop(name, None)
        # Those who have left get their corrections with everybody's month, and not before it is over.
        if trading and trading <= self.refused.keys():
            self.statements.clear()
        add_income(ledgers.charter, self._opened, self.statements)

    def notes(self) -> Iterator[str]:
        for month, names in sorted(self._passed_over.items()):
            yield f"{month} has not been invoiced for {first_few(names, 5)}. Invoice that month too."
        for name in sorted(self._shareless.keys() & self.statements.keys()):
            yield (
                f"{name} is billed no change to its share of {self._shareless[name][0]}, which its ledger "
                "lacks. Only the ledgers of all who traded on that day can give it."
            )
        if self.shared != self.month:
            yield (
                f"The readings end on {self.shared.last}. If more of this month's days come, they go on the "
                "next month's documents."
            )

    def _open(self, history: History, record: Record) -> None:
        name = history.owner
        finals = record.finals(name, self.month.first - LOOK_BACK)
        own = self._opened[name] = MemberMonth(history, self.month, finals, is_issued=True)
        if not own.final:
            self._months[name] = own
            for month in own.months_passed_over():
                self._passed_over.setdefault(f"{month:%Y-%m}", []).append(name)
        elif own.final.origin != origin_of(self.ledgers.charter) and own.days_unlike(own.final):
            raise InputError(
                f"{record.path}: has invoiced {name} for {self.month.first:%Y-%m}, from another community's "
                "books, or a simulation's. Give each community a billing file of its own."
            )

    def _lacking_ledgers(self) -> set[str]:
        """The members of the days that this month corrects, such as leavers, whose ledgers are not here."""
        statements = (own.final or self.statements.get(name) for name, own in self._opened.items())
        days = {day for statement in statements if statement for day in statement.corrected_days}
        lacking = (m for m in self.ledgers.charter.members if m.name not in self.ledgers.histories)
        return {member.name for member in lacking if any(map(member.trades_on, days))}

    def _corrected_days(self) -> set[date]:
        """A leaver's ledger may never learn of a correction, so those that others were billed count too."""
        days = {day for own in self._months.values() for day in own.changed_days()}
        latest = (max(final.month for final in own.finals) for own in self._months.values() if own.finals)
        since = min([self.month.first - timedelta(1), *latest])
        finals = (final for own in self._opened.values() for final in own.finals)
        billed = (final.corrected_days for final in finals if since < final.month <= self.month.first)
        return days | set().union(*billed).intersection(self.ledgers.dates(None))

    def _audited(self, processes: int, on_progress: OnProgress) -> dict[str, dict[date, SettledDay]]:
        """The month, and each earlier day that any member has a correction to."""
        ledgers, audited = self.ledgers, dict[str, dict[date, SettledDay]]()
        days, done = self._corrected_days() | set(ledgers.dates(self.month)), set[date]()

        def on_day(booked: BookedDay) -> None:
            day = booked.day.date
            for name in self._months.keys() & booked.books.keys():
                if name in booked.shareless:
                    self._shareless.setdefault(name, []).append(day)
                # An invoice knows more of a lost day than some of the ledgers do.
                if (
                    day not in self.month
                    and not booked.has_all_shares
                    and ledgers.histories[name].was_lost(day)
                ):
                    continue
                charter = ledgers.histories[name].charter_on(day)
                audited.setdefault(name, {})[day] = SettledDay.of(
                    booked.books[name], booked.meters[name], charter, name, booked.battery_gains.get(name, 0)
                )
            done.add(day)
            on_progress(len(done), len(days))

        for stretch in stretches(days):
            Auditor(ledgers, self.verdict, stretch, None).run(on_day, processes, lambda done, total: None)
        return audited

    def _reason_against(self, name: str, *, is_trading: bool) -> str | None:
        if found := next((f for f in self.verdict.findings if name in f.members or not f.members), None):
            return f"The audit has a finding. {found.message}"
        if name not in self.ledgers.histories:
            return "The ledger is not here. Fetch it, or ask the member for a backup."
        statement, history = self.statements.get(name), self.ledgers.histories[name]
        if is_trading and not (statement and is_over(self.ledgers, history, self.shared)):
            return (
                f"The statement is a draft, as the ledger has not closed {self.shared.last}. Use a later one."
            )
        if statement and statement.is_draft:
            return "The statement is a draft, as one of its days has not closed. Use a later ledger."
        if lacking := [day for day in self._shareless.get(name, ()) if day in self.month]:
            return (
                f"The ledger lacks its share of a total on {lacking[0]}, so the month would not add up. "
                "Add a sound and recent ledger of each member that traded on that day."
            )
        if statement and statement.unknown_slots:
            slots = slots_text(statement.unknown_slots)
            return f"There is no reading for {slots}. Hand in the readings with `wattmesh correct`."
        return None
