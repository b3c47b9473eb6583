"""What a ledger says about all its days: whose it is, under which charter, and what was lost or came late."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from datetime import date
from functools import lru_cache

import msgspec

from wattmesh_node.ledger import records
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.records import Gap, Idle, Missed, Record, Start
from wattmesh_node.ledger.signed import SignedOrders
from wattmesh_node.ledger.store import LedgerReader
from wattmesh_orchestrator.auction.game import Kernel
from wattmesh_orchestrator.deal.rule import Rule
from wattmesh_orchestrator.rules import rules_for, rules_on
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.directory import Directory
from wattmesh_protocol.messages import Resettlement, Step

Rulebook = Callable[[Charter], Mapping[str, Rule]]


def rulebook(kernel: Kernel) -> Rulebook:
    return lru_cache(maxsize=16)(lambda charter: rules_for(charter, kernel))


class MemberDays(ABC):
    """One member's days and the terms of each, wherever they are kept."""

    def __init__(self, directory: Directory, owner: str, rules: Rulebook) -> None:
        self.directory, self.owner, self._rules = directory, owner, rules
        self.gap = Gap(date.min)
        self.lost_since = 0
        """The gate at which the restored copy ended."""
        self._gaps: list[tuple[int, Gap]] = []
        self.void_before = date.min
        self.has_ended = False
        self.resettlements: dict[date, Resettlement] = {}
        self.missed: list[Missed] = []
        self.starts: list[tuple[int, Start]] = []
        """Each after its gate."""

    @abstractmethod
    def read(self, day: date, known: dict[bytes, SignedOrders] | None = None, **equal: str) -> DayRecord:
        """The day as it is kept. Entries that differ from `equal` may be left out."""

    def _load_undated(self, ledger: LedgerReader) -> None:
        """All but the certificates, which `directory` must hold already."""
        for entry in ledger.entries(day=""):
            if entry.kind not in (records.OPENING, records.CERTIFICATE):
                with records.accepting(ledger, entry):
                    self.note(entry.gate, records.decode_record(entry))

    def note(self, gate: int, record: Record) -> None:
        match record:
            case Gap() if record.first_safe >= self.gap.first_safe:
                self.gap, self.lost_since = record, gate
                self._gaps.append((gate, record))
                self.void_before = self.void_before if record.restored_on else record.first_safe
            case Idle():
                self.has_ended = record.for_good
            case Missed():
                self.missed.append(record)
            case Start():
                self.starts.append((gate, record))
            case Resettlement():
                self.resettlements = {**self.resettlements, record.night: record}

    def was_lost(self, day: date) -> bool:
        """Whether the day's first settlement lies between the end of a copy and its restore."""
        end = self.directory.charter.day(day).end
        return any(gap.restored_on and gate < end and day < gap.restored_on for gate, gap in self._gaps)

    def charter_on(self, day: date) -> Charter:
        """Without the amendments that came after the member had bound itself for that day."""
        charter = self.directory.charter
        if self.missed and (missed := self.missed_on(day)):
            known = tuple(amendment for amendment in charter.amendments if amendment not in missed)
            charter = msgspec.structs.replace(charter, amendments=known)
        return charter.on(day)

    def missed_on(self, day: date) -> list[object]:
        return [late.amendment for late in self.missed if late.amendment.start <= day <= late.last]

    def may_sign(self, step: Step) -> bool:
        """A day that has missed an amendment is still settled again, with those that missed it too."""
        return step.night >= self.gap.first_safe and (step.later is not None or not self.missed_on(step.day))

    def rules_on(self, day: date) -> Mapping[str, Rule]:
        charter = self.charter_on(day)
        return rules_on(day, charter, self._rules(charter))

    def blank(self, day: date) -> DayRecord:
        return DayRecord(self.owner, self.rules_on(day))


class History(MemberDays):
    """The audit, the statement and the member's page all read a ledger's days through this."""

    def __init__(self, ledger: LedgerReader, directory: Directory, owner: str, rules: Rulebook) -> None:
        super().__init__(directory, owner, rules)
        self.ledger = ledger
        self._load_undated(ledger)

    def read(self, day: date, known: dict[bytes, SignedOrders] | None = None, **equal: str) -> DayRecord:
        return self.blank(day).read(self.ledger, known, None, day=str(day), **equal)
