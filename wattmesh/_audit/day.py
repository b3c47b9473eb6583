"""The audit of one day. It needs no other day, so days can be audited side by side."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from enum import StrEnum

from wattmesh._audit import balances, both_sides, shares, sums
from wattmesh._audit.accounts import DayAccount
from wattmesh._audit.booked import BookedDay
from wattmesh._audit.conduct import Conduct
from wattmesh._audit.deals import DealAudit
from wattmesh._audit.findings import Verdict
from wattmesh._audit.ledgers import Ledgers
from wattmesh_node.books.allocated_days import is_left_out
from wattmesh_node.deals.outcomes import copy_for
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.day_state import DealRecord
from wattmesh_node.ledger.records import OUTCOME
from wattmesh_protocol.markets import POOL
from wattmesh_protocol.messages import DealId, Step
from wattmesh_protocol.timetable import CLOSING


class DayNote(StrEnum):
    """What can be unfinished about a member's day. The audit's notes come in this order."""

    UNCLOSED = "Days not yet closed"
    MIRRORED = "Days lost from a restored ledger, and booked from the other side's alone"
    OVERDRAWN = "Days with trades beyond a corrected meter, still to be taken back"
    BEHIND = "Days whose newest totals a member has yet to book"
    SHARELESS = "Days on which a ledger lacks its share of a total"
    WORKED_OUT = "Days on which a lost share was worked out from the other ledgers"
    POOLED_ANEW = "Days on which the pool's total was false, so that its shares come from the ledgers"
    LEFT_OUT = "Days whose allocation still lacks a member, and so differs from the operator's"


@dataclass(slots=True)
class AuditedDay:
    booked: BookedDay
    verdict: Verdict = field(default_factory=Verdict)
    accounts: dict[str, DayAccount] = field(default_factory=dict)
    lacks_levels: bool = False
    """Whether a battery's level is not on record. The day must then be audited again, with the levels."""
    has_false_pool: bool = False
    noted: defaultdict[DayNote, set[str]] = field(default_factory=lambda: defaultdict(set))
    doubts: list[str] = field(default_factory=list)
    lapsed: list[str] = field(default_factory=list)
    conduct: Conduct = field(default_factory=Conduct)


def audit_day(ledgers: Ledgers, day: date, levels: Mapping[str, int]) -> AuditedDay:
    """`levels` are the batteries' as the day before left them, for members still waiting to learn theirs."""
    audited = AuditedDay(BookedDay(ledgers.charter.on(day), ledgers.charter.day(day)))
    records, verdict = ledgers.records(day, audited.verdict), audited.verdict
    void = [
        n for n, record in records.items() if day < ledgers.histories[n].void_before and not record.closing
    ]
    for name in void:
        del records[name]
    misshapen = [name for name, record in records.items() if not _is_well_shaped(audited, record)]
    in_unsound_deals = _check_deals(ledgers, records, audited)
    records = {name: record for name, record in records.items() if name not in misshapen}
    for name, record in records.items():
        if record.meter and (model := record.meter.battery.model) and record.level is None:
            record.level, audited.lacks_levels = levels.get(name, model.level_alone), True
        # What follows from an unsound deal would only repeat its finding.
        with verdict.marking([name]):
            _book(ledgers, record, audited, is_checked=name not in in_unsound_deals)
    marked = verdict.marked
    sound = {name: record for name, record in records.items() if name not in marked}
    audited.conduct = Conduct.of(audited.booked.charter, sound)
    _complete_sums(ledgers, records, audited)
    audited.noted[DayNote.MIRRORED] = both_sides.reconcile(ledgers, records, void, audited.booked, verdict)
    return audited


def _complete_sums(ledgers: Ledgers, records: dict[str, DayRecord], audited: AuditedDay) -> None:
    """After each closing has been held against its own ledger, as a member closes on what it knows."""
    booked, verdict, day = audited.booked, audited.verdict, audited.booked.day.date
    sums.check_news(ledgers, records, verdict)
    marked = verdict.marked
    sound = {name: record for name, record in records.items() if name not in marked}
    noted = audited.noted
    noted[DayNote.BEHIND] = shares.catch_up(sound) & booked.books.keys()
    sound, unknown = {name: record for name, record in sound.items() if name in booked.books}, set[str]()
    for first, (name, *others) in shares.lacking_shares(sound).items():
        if others or name not in sound:
            unknown |= {name, *others}
        else:
            shares.work_out_share(sound[name], first, sound)
            noted[DayNote.WORKED_OUT].add(name)
    if audited.has_false_pool:
        noted[DayNote.POOLED_ANEW] = shares.pool_anew([records[name] for name in booked.books])
    for name in sorted(noted[DayNote.BEHIND] | noted[DayNote.WORKED_OUT] | noted[DayNote.POOLED_ANEW]):
        books = records[name].books(ledgers.histories[name].charter_on(day).fees(day))
        booked.add(records[name], books, records[name].closing_for(books))
    # A cluster that has settled again without a member may have given it what it has from the pool too.
    noted[DayNote.OVERDRAWN].update(name for name in noted[DayNote.BEHIND] if records[name].is_overdrawn())
    booked.shareless, booked.has_all_shares = unknown & records.keys() - marked, not (unknown or marked)
    noted[DayNote.SHARELESS] = booked.shareless
    with_orders = booked.books.keys() - noted[DayNote.WORKED_OUT]
    noted[DayNote.LEFT_OUT] = {name for name in with_orders if is_left_out(records[name], booked.charter)}
    shares.check_rounding(booked, verdict)


def _is_well_shaped(audited: AuditedDay, record: DayRecord) -> bool:
    with audited.verdict.marking([record.owner]):
        checks = balances.check_profiles, balances.check_slots
        return all(check(audited.booked.day, record, audited.verdict) for check in checks)


def _check_deals(ledgers: Ledgers, records: dict[str, DayRecord], audited: AuditedDay) -> set[str]:
    """Returns the members whose bills the unsound ones touch."""
    deals: dict[DealId, dict[str, DealRecord]] = {}
    for name, record in records.items():
        for deal, held in record.deals.items():
            deals.setdefault(deal, {})[name] = held
    audits = {deal: DealAudit(ledgers, deal, held, audited.verdict, records) for deal, held in deals.items()}
    marked = {deal: audit.run() for deal, audit in audits.items()}
    audited.has_false_pool = any(audit.has_false_total for d, audit in audits.items() if d.step.kind == POOL)
    for name, record in records.items():
        if record.closing is None and (record.meter or record.unpriced or record.deals):
            audited.noted[DayNote.UNCLOSED].add(name)
        audited.lapsed += [f"{deal} at {name}" for deal in record.lapsed]
        for deal in list(record.doubts):
            audited.doubts.append(f"{deal} at {name}")
            # The convener's signed word binds a member that has yet to hear it.
            own = deals[deal].get(deal.convener)
            if own and own.outcome and marked[deal].isdisjoint((name, deal.convener)):
                record.add(OUTCOME, copy_for(name, own.outcome))
    return {name for names in marked.values() for name in names}


def _book(ledgers: Ledgers, record: DayRecord, audited: AuditedDay, *, is_checked: bool) -> None:
    booked, name, verdict = audited.booked, record.owner, audited.verdict if is_checked else Verdict()
    day, charter = booked.day, ledgers.histories[name].charter_on(booked.day.date)
    is_restored = ledgers.has_lost(name, Step(CLOSING, day.date, 1))
    try:
        if not is_restored:
            balances.check_within_forecasts(day, record, verdict)
        balances.check_deliveries(record, verdict)
        balances.check_key(day, record, charter.roster[name].fixed_key, verdict)
        if record.meter is None:
            return
        own_books = record.books(charter.fees(day.date))
    except (IndexError, ValueError):
        # The fills of an unsound deal may name a party or a slot that there is not.
        if is_checked:
            raise
        return
    account = DayAccount.of(record, own_books, charter, is_restored=is_restored, is_checked=is_checked)
    audited.accounts[name] = account
    booked.add(record, own_books, account.closing)
    if not account.is_unfinished:
        balances.check_within_meter(day, record, verdict)
    elif record.is_overdrawn():
        audited.noted[DayNote.OVERDRAWN].add(name)
