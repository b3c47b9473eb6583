"""A running node's view of its ledger: the open days in memory, and the closed ones on disk."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date, timedelta
from functools import lru_cache

import msgspec

from wattmesh_node.ledger import records
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.day_state import DealRecord
from wattmesh_node.ledger.history import Rulebook
from wattmesh_node.ledger.open_days import OpenDays
from wattmesh_node.ledger.records import Closing, Gap, Lapse, Missed, Opening, Record, Reopening, Witness
from wattmesh_node.ledger.roster_file import keep_beside
from wattmesh_node.ledger.signed import SignedOrders, SignedOutcome
from wattmesh_node.ledger.store import Ledger
from wattmesh_orchestrator.accounts.positions import Position
from wattmesh_orchestrator.deal.rule import Rule
from wattmesh_protocol.charter import Amendment, Charter
from wattmesh_protocol.directory import Directory, claim_in
from wattmesh_protocol.errors import InputError, PeerError
from wattmesh_protocol.messages import (
    MAX_CORRECTION_DAYS,
    Call,
    Certificate,
    DealId,
    Head,
    Resettlement,
    Signed,
)
from wattmesh_protocol.signing import Verifier
from wattmesh_protocol.timetable import first_unbegun_day

_day_text = lru_cache(maxsize=16)(date.isoformat)


def _heads_of(record: DayRecord) -> list[Head]:
    newest = (sums.newest for sums in record.sums.values())
    return [outcome.basis.head for outcome in newest if outcome and outcome.basis.earlier]


class Journal(OpenDays):
    def __init__(self, ledger: Ledger, given: Directory, owner: str, rules: Rulebook) -> None:
        """`given` has the certificates that came with the settings. Those that are news are stored."""
        super().__init__(Directory(given.founding), owner, rules, ledger.last.gate if ledger.last else 0)
        self.ledger = ledger
        self.lapsed: dict[DealId, None] = {}
        """Recent deals whose days have closed without their outcomes."""
        self.latest_of: dict[str, Signed] = {}
        self.reopenings = Counter[date]()
        """Of recent days. Only a change in the count means anything."""
        self._heads: dict[date, list[Head]] = {}
        keep_beside([ledger.path], given.founding)
        if ledger.last is None:
            self._write("", records.OPENING, Opening.of(given.founding, owner))
        else:
            self._check_same(records.read_opening(ledger), given.founding)
            ledger.check_seal(
                ledger.last, owner, Verifier(records.read_directory(ledger, self.directory).charter)
            )
            self._load_undated(ledger)
            self._recover()
        self._take_certificates(given.certificates)
        ledger.commit()

    def rules_on(self, day: date) -> Mapping[str, Rule]:
        return record.rules if (record := self.open_days.get(day)) else super().rules_on(day)

    def read(self, day: date, known: dict[bytes, SignedOrders] | None = None, **equal: str) -> DayRecord:
        return self.blank(day).read(self.ledger, known, None, day=str(day), **equal)

    def deal(self, deal: DealId) -> DealRecord | None:
        day = self.open_days.get(deal.step.day) or self.read(deal.step.day, deal=str(deal))
        return day.deals.get(deal)

    def in_doubt(self) -> list[DealId]:
        return [deal for day in self.open_days.values() for deal in day.doubts]

    def awaited_outcomes(self) -> dict[str, list[DealId]]:
        """The deals in doubt that others must decide, by convener."""
        awaited: dict[str, list[DealId]] = {}
        for day in self.open_days.values():
            for deal in day.doubts:
                if deal.convener != self.owner:
                    awaited.setdefault(deal.convener, []).append(deal)
        return awaited

    def add(self, day: date, kind: str, record: Record, deal: DealId | None = None) -> None:
        self._write(_day_text(day), kind, record, deal)
        self.day(day).add(kind, record)

    def reopen(self, day: date, later: int | None = None) -> None:
        """To settle it again so many days later, or else to book what has come since it closed."""
        record = self.open_days[day] = self.latest(day)
        if record.closing or later is not None:
            for closed in self._history.values():
                closed.pop(day, None)
            self.reopenings[day] += 1
            self._heads.pop(day, None)
            booked = (
                self.directory.charter.date_at(self.progress.gate)
                if later is None
                else day + timedelta(later)
            )
            self.add(day, records.REOPENING, Reopening(later, booked, cuts=later is not None))

    def add_orders(self, placed: SignedOrders) -> None:
        message = placed.message
        deal, kind = message.deal, records.CALL if isinstance(message, Call) else records.OFFER
        self._write(_day_text(deal.step.day), kind, placed.signed, deal)
        self.open_days[deal.step.day].add_orders(placed)
        self.latest_of[message.author] = placed.signed

    def add_outcome(self, decided: SignedOutcome) -> Position:
        deal = decided.message.deal
        self.reopen(deal.step.day)
        self._write(_day_text(deal.step.day), records.OUTCOME, decided.signed, deal)
        self.lapsed.pop(deal, None)
        return self.open_days[deal.step.day].add_outcome(decided)

    def add_totals(self, deal: DealId, outcome: Signed) -> None:
        self.reopen(deal.step.day)
        self.add(deal.step.day, records.TOTALS, outcome, deal)

    def heads_since(self, first: date) -> list[Head]:
        """Of the totals that have changed since their first sums. Earlier days are forgotten."""
        self.reopenings = Counter({day: count for day, count in self.reopenings.items() if day >= first})
        known = self._heads
        heads = {day: known[day] if day in known else _heads_of(self.latest(day)) for day in self.reopenings}
        self._heads = {day: own for day, own in heads.items() if day not in self.open_days}
        return [head for day in sorted(heads) for head in heads[day]]

    def close(self, day: date, closing: Closing) -> None:
        if day in self.reopenings:
            self._heads[day] = _heads_of(self.open_days[day])
        super().close(day, closing)

    def add_witness(self, deal: DealId, witness: Witness) -> None:
        self.reopen(deal.step.day)
        self.add(deal.step.day, records.WITNESS, witness, deal)

    def lapse(self, deal: DealId) -> None:
        self.add(deal.step.day, records.LAPSE, Lapse(deal), deal)
        self.lapsed[deal] = None

    def add_dispute(self, deal: DealId, signed: Signed) -> None:
        """Evidence about a closed day is only ever read from disk."""
        self._write(_day_text(deal.step.day), records.DISPUTE, signed, deal)
        if deal.step.day in self.open_days:
            self.open_days[deal.step.day].add(records.DISPUTE, signed)
        self.lapsed.pop(deal, None)
        self.commit()

    def add_certificate(self, certificate: Certificate) -> bool:
        """Tells whether it is news. A false one raises PeerError."""
        if not self.directory.add(certificate):
            return False
        self._write("", records.CERTIFICATE, certificate)
        if isinstance(amendment := claim_in(certificate), Amendment):
            bound = [day for day, record in self.open_days.items() if record.positions or record.meter]
            last = max([*bound, self.last_closed[0] if self.last_closed else date.min])
            if last >= amendment.start:
                self._add_undated(records.MISSED, Missed(amendment, last))
            for day, record in self.open_days.items():
                record.rules = super().rules_on(day)
        return True

    def add_resettlement(self, resettlement: Resettlement) -> None:
        self._add_undated(records.RESETTLEMENT, resettlement)

    def add_idle(self, *, for_good: bool) -> None:
        self._add_undated(records.IDLE, records.Idle(for_good))
        self.commit()

    def add_start(self, clock: int) -> None:
        self._add_undated(records.START, records.Start(clock))
        self.commit()

    def add_gap(self, today: date) -> date:
        """The lost ledger may have signed for any day before the one returned, so those are sat out."""
        first_safe = first_unbegun_day(self.directory.charter, today)
        self._add_undated(records.GAP, Gap(first_safe, today))
        self.commit()
        return first_safe

    def commit(self) -> None:
        self.ledger.commit()

    def _add_undated(self, kind: str, record: Record) -> None:
        self._write("", kind, record)
        self.note(self.progress.gate, record)

    def _write(self, day: str, kind: str, record: Record, deal: DealId | None = None) -> None:
        self.ledger.add(self.progress.gate, day, kind, str(deal or ""), record)

    def _take_certificates(self, certificates: Sequence[Certificate]) -> None:
        for certificate in certificates:
            # The ledger may know better: of a key that has since been replaced, say.
            with suppress(PeerError):
                self.add_certificate(certificate)

    def _check_same(self, opening: Opening, charter: Charter) -> None:
        path = self.ledger.path
        if opening.member != self.owner:
            raise InputError(
                f"{path}: belongs to {opening.member}, not {self.owner}. Check name in node.toml."
            )
        before, now = msgspec.structs.asdict(opening.charter), msgspec.structs.asdict(charter)
        if changed := [name for name in now if before[name] != now[name]]:
            raise InputError(
                f"{path}: was begun with other community settings ({', '.join(changed)}). "
                "Put community.toml back as it was, and make the change with `wattmesh amend`."
            )

    def _recover(self) -> None:
        since, billed = date.min, None
        if entry := self.ledger.last_of(records.CLOSING):
            with records.accepting(self.ledger, entry):
                if isinstance(last := records.decode_record(entry), Closing) and last.open_from:
                    # A day that is settled again needs the monthly charges of its whole month.
                    since = (last.open_from - timedelta(MAX_CORRECTION_DAYS)).replace(day=1)
                    billed = int(last.billed)
                    self.unbilled_slots = last.unbilled_slots
        is_closed, with_lapses = {}, set()
        for entry in self.ledger.entries_since(since, (records.CLOSING, records.REOPENING, records.LAPSE)):
            with records.accepting(self.ledger, entry):
                day, record = date.fromisoformat(entry.day), records.decode_record(entry)
                is_closed[day] = isinstance(record, Closing)
                self.reopenings.update([day] * isinstance(record, Reopening))
                with_lapses |= {day} if isinstance(record, Lapse) else set()
                if isinstance(record, Closing):
                    self.billed += int(record.bill)
                    self._note_closed(day, record)
        self.billed = self.billed if billed is None else billed
        for day in self.ledger.days(since):
            if not is_closed.get(day) and day >= self.void_before:
                self.open_days[day] = self.read(day)
                for held in self.open_days[day].deals.values():
                    self.latest_of |= {p.message.author: p.signed for p in (held.call, *held.offers.values())}
            if day in with_lapses:
                self.lapsed |= self.latest(day).lapsed
