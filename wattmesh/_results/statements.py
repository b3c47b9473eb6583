"""The statements of all ledgers that are at hand."""

from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from datetime import date, timedelta
from itertools import islice
from pathlib import Path

from wattmesh._audit.findings import Verdict
from wattmesh._audit.ledgers import Ledgers, open_ledgers
from wattmesh._audit.shares import catch_up, lacking_shares
from wattmesh._results.stories import ledgers_around
from wattmesh_deploy.community.runs import last_shared_day
from wattmesh_formats.tables.sheet import first_few
from wattmesh_node.explain.income import add_income
from wattmesh_node.explain.month import MemberMonth, is_past
from wattmesh_node.explain.statement import Statement, finals_in, keep_finals, read_final
from wattmesh_node.ledger import records
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.history import History
from wattmesh_node.ledger.store import LedgerError, LedgerReader
from wattmesh_node.runtime.optional_files import is_folder
from wattmesh_orchestrator.accounts.positions import Position
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.messages import Step
from wattmesh_protocol.slots import FIRST_DATE, Period
from wattmesh_protocol.tables import BOOKING
from wattmesh_protocol.timetable import CLOSING, LAPSE_DAYS
from wattmesh_protocol.units import cents, money_text, total


@dataclass(slots=True)
class Month:
    statements: dict[str, Statement] = field(default_factory=dict)
    members: list[str] = field(default_factory=list)
    """All whose ledgers are at hand."""
    open: Counter[str] = field(default_factory=Counter)
    """What members who were away will owe once they book the changed totals and deliveries."""
    verdict: Verdict = field(default_factory=Verdict)


def read_month(folder: Path, month: Period) -> Month:
    result, read, shared = Month(), [], shared_days(folder, month)
    with ExitStack() as stack:
        if (ledgers := open_ledgers(folder, stack, result.verdict, within=month)) is None:
            return result
        result.members, months, found = list(ledgers.histories), {}, {}
        for name, history in ledgers.histories.items():
            try:
                own = MemberMonth(history, month, finals_in(history.ledger.path.parent, name))
                if statement := own.statement():
                    found[name] = statement
                months[name] = own
            except (LedgerError, InputError) as error:
                result.verdict.fail(str(error), members=[name])
        add_income(ledgers.charter, months, found)
        for name, statement in found.items():
            if statement.days or statement.is_draft or statement.unknown_slots or statement.income_days:
                result.statements[name] = statement
                read.append(months[name])
                has_ended = is_over(ledgers, ledgers.histories[name], shared)
                _mark(statement, months[name], has_ended, result.verdict)
        _find_open(ledgers, read, result)
    return result


def _mark(statement: Statement, own: MemberMonth, has_ended: bool, verdict: Verdict) -> None:
    if not statement.invoiced:
        statement.is_draft |= not has_ended
        statement.is_final &= not statement.is_draft
        if own.lacks_a_final:
            verdict.notes.append(
                f"An earlier final statement of {statement.member} is missing here, so this one may repeat a "
                "correction. Pass the file that came with that invoice as --final."
            )
    elif unlike := own.days_unlike(statement):
        verdict.notes.append(
            f"{statement.member} was invoiced other amounts than its ledger has booked, for "
            f"{first_few(list(map(str, unlike)), 3)}. If its node was away, it books them when it is back. "
            "Any other difference goes on the next invoice."
        )


def take_final(folder: Path, file: Path) -> Statement:
    """Keeps a final statement beside its member's ledger."""
    final = read_final(file)
    with ledgers_around(folder, FIRST_DATE, Verdict(), final.member) as ledgers:
        home = ledgers.readers[final.member].path.parent
    keep_finals(home, [final])
    return final


def _find_open(ledgers: Ledgers, read: Collection[MemberMonth], month: Month) -> None:
    absent, cut = set[str](), Counter[str]()
    for day in sorted({day for own in read for day in own.unsure_days}) if month.members[1:] else ():
        days = ledgers.records(day, Verdict())
        booked = {name: _owed_for_shares(record) for name, record in days.items()}
        month.open.update({name: _owed_for_shares(days[name]) - booked[name] for name in catch_up(days)})
        for position in (position for record in days.values() for position in record.cuts()):
            cut[position.deal.convener] -= _amount(position)
        absent |= set().union(*lacking_shares(days).values()) - days.keys()
    if absent:
        # Without their ledgers, all that can be known is what the others' changes leave.
        month.open[", ".join(sorted(absent))] = -sum(own.shares_changed for own in read) - month.open.total()
    month.open.update(cut)
    month.open = Counter({name: amount for name, amount in sorted(month.open.items()) if cents(abs(amount))})
    for name, amount in month.open.items():
        month.verdict.notes.append(
            f"{money_text(abs(amount))} is open {'from' if amount > 0 else 'to'} {name}, as days were "
            "settled without it. Its statement lacks that amount, and an invoice from all ledgers has it."
        )


def _owed_for_shares(record: DayRecord) -> int:
    return sum(_amount(position) for position in record.positions.values() if position.is_summed)


def _amount(position: Position) -> int:
    return total(position.bookings[:, BOOKING.energy_wh] * position.bookings[:, BOOKING.price])


def closed_span(folder: Path, member: str | None) -> tuple[date, date]:
    """The first and last day that have a bill, in this member's ledger or in any."""
    days: list[date] = []
    with ledgers_around(folder, FIRST_DATE, Verdict(), member) as ledgers:
        for name in [member] if member else ledgers.readers:
            # A damaged ledger is named with the statements, and must not cost the others theirs.
            with suppress(LedgerError):
                reader = ledgers.readers[name]
                begun = reader.days()
                days += [*_first_closed(reader, begun), *_first_closed(reader, begun[::-1])]
    if not days:
        raise InputError(
            f"{folder}: no day has closed yet. A day closes in the night after it, at about 3:00."
        )
    return min(days), max(days)


def _first_closed(reader: LedgerReader, days: list[date]) -> Iterator[date]:
    return islice((day for day in days if any(reader.entries(day=str(day), kind=records.CLOSING))), 1)


def last_billed_day(folder: Path) -> date | None:
    return last_shared_day(folder if is_folder(folder / "nodes") else folder.absolute().parent.parent)


def shared_days(folder: Path, month: Period) -> Period:
    """The month, or its part up to the end of a network operator's file that a run has billed whole."""
    last = last_billed_day(folder)
    return Period(month.first, (last - month.first).days + 1) if last and last in month else month


def is_over(ledgers: Ledgers, history: History, month: Period) -> bool:
    """Whether the node is past the month's last night, with all that is settled again in it."""
    name = history.owner
    # An older version writes nothing once its member has left.
    if (leaves := history.directory.roster[name].leaves) and leaves <= month.last:
        has_left = ledgers.last_gates[name] >= ledgers.gate(name, Step(CLOSING, leaves - timedelta(1), 1))
        long_past = ledgers.gate(name, Step(CLOSING, month.last + timedelta(LAPSE_DAYS), 1))
        if has_left and max(ledgers.last_gates.values()) > long_past:
            return True
    return is_past(history, month.last)
