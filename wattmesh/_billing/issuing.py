"""Issues a month's documents for the members that have none yet, and writes out all that the month has."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing
from dataclasses import dataclass, field
from datetime import timedelta
from itertools import count
from pathlib import Path
from time import time

from wattmesh._audit.findings import Verdict
from wattmesh._audit.ledgers import Ledgers, open_ledgers
from wattmesh._billing.bank_files import DebitTerms, bank_files
from wattmesh._billing.books import MonthsBooks, OnProgress
from wattmesh._billing.documents import Bill, documents_of
from wattmesh._billing.out_folder import (
    BANK_FILE,
    member_file,
    other_months_files,
    table_text,
    write_files,
    write_month,
)
from wattmesh._billing.pdf import pdf_of
from wattmesh._billing.record import Issued, Record, issued_in, open_record, record_path
from wattmesh._billing.settings import Billing
from wattmesh._billing.sheet import legible
from wattmesh._results.statements import shared_days
from wattmesh_deploy.processes.forks import forked_map
from wattmesh_deploy.processes.gc_tuning import rare_collections
from wattmesh_formats.tables.sheet import first_few, quoted
from wattmesh_formats.tables.text import read_bytes
from wattmesh_node.explain.month import LOOK_BACK
from wattmesh_node.explain.statement import INVOICED_FOLDER, Statement, encode_final, keep_finals
from wattmesh_node.ledger.store import LedgerError
from wattmesh_node.runtime.atomic_files import write_atomically, writing
from wattmesh_node.runtime.optional_files import exists, is_folder, paths_in
from wattmesh_node.runtime.private_files import make_folder
from wattmesh_node.settings.community import COMMUNITY_FILE, node_folder
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import Period

PREVIEW = "preview"
_LAST_SUFFIX = ".last"
"""Of the file beside the record that holds its last number, and so shows when it is lost or set back."""


@dataclass(slots=True)
class Outcome:
    bills: list[Bill] = field(default_factory=list)
    """Those of this run."""
    bank_files: dict[str, str] = field(default_factory=dict)
    """The names of this run's, by their kind."""
    earlier: list[Issued] = field(default_factory=list)
    earlier_bank_files: list[str] = field(default_factory=list)
    refused: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Invoicing:
    billing: Billing
    month: Period
    out: Path
    is_preview: bool
    processes: int
    progress: Callable[[str], AbstractContextManager[OnProgress]]
    on_wait: Callable[[], None]

    def run(self, folder: Path) -> Outcome:
        month, path, verdict = self.month.first, record_path(self.billing.path), Verdict()
        with rare_collections(), ExitStack() as stack:
            if (ledgers := open_ledgers(folder, stack, verdict, self.processes, self.month)) is None:
                raise LedgerError(verdict.findings[0].message)
            books = MonthsBooks(ledgers, verdict, self.month, shared_days(folder, self.month))
            if not exists(path):  # A first run that fails then leaves no record behind.
                self._check_members(books, set())
            record = stack.enter_context(open_record(path, self.on_wait))
            self._check_members(books, record.members(month))
            other_months_files(self.out, record, month)
            self._check_record(ledgers, record)
            with self.progress("Auditing") as show:
                books.read(record, self.processes, show)
            bills = list(self._bills(books, record))
            outcome = Outcome(
                bills, {}, record.documents(month), list(filter(BANK_FILE.fullmatch, record.names(month)))
            )
            outcome.refused, outcome.notes = books.refused, [*books.notes(), *self._notes(bills)]
            if self.is_preview:
                self._preview(bills)
                return outcome
            if bills or outcome.earlier:
                make_folder(self.out)
                self._issue(books, outcome, record)
                write_atomically(path.with_suffix(_LAST_SUFFIX), b"%d\n" % (record.next_number() - 1))
                write_month(self.out, record, month)
                try:
                    self._make_final(ledgers, record)
                except InputError as error:
                    outcome.notes.append(f"`statement` will not show the month as final there. {error}")
        return outcome

    def _check_members(self, books: MonthsBooks, invoiced: set[str]) -> None:
        if not invoiced and not books.ledgers.dates(self.month):
            raise InputError(f"No ledger has a day in {self.month.first:%Y-%m}. Choose another month.")
        self.billing.check_lists(books.trading() - invoiced)

    def _check_record(self, ledgers: Ledgers, record: Record) -> None:
        for path, issued in self._unrecorded(ledgers, record):
            raise InputError(
                f"{path}: shows that {issued}, but {record.path} lacks that. Use the billing file of that "
                "time, with its latest record beside it. A second invoice would debit the members twice."
            )

    def _unrecorded(self, ledgers: Ledgers, record: Record) -> Iterator[tuple[Path, str]]:
        since = f"{self.month.first - LOOK_BACK:%Y-%m}"
        for name, folder in self._member_folders(ledgers):
            known = record.months(name)
            for path in paths_in(folder / INVOICED_FOLDER):
                if path.match("[0-9]*-[0-9][0-9].json") and path.stem >= since and path.stem not in known:
                    yield path, f"{path.stem} has been invoiced"
        last = read_bytes(path).strip()[:15] if exists(path := record.path.with_suffix(_LAST_SUFFIX)) else b""
        if last.isdigit() and int(last) >= record.next_number():
            yield path, f"the number {int(last)} has been issued"

    def _bills(self, books: MonthsBooks, record: Record) -> Iterator[Bill]:
        billing, numbers, charter = self.billing, count(record.next_number()), books.ledgers.charter
        # A simulation may lie in the future, and no document is dated before its days.
        issued = max(charter.date_at(time()), books.shared.last + timedelta(1))
        billed = {name: own for name, own in books.statements.items() if own.own_days or own.corrected_days}
        billing.check_lists(billed)
        for statement in books.statements.values():
            statement.is_final, statement.invoiced = True, issued
        for name, statement in billed.items():
            payer, pays = billing.payer(name), _pays_membership(statement, charter)
            documents = documents_of(statement, billing, payer, numbers, pays_membership=pays)
            bill = Bill(statement, payer, documents, issued, issued + timedelta(billing.due_days))
            if bill.mandate and (holder := record.holder_of(bill.mandate.reference)) not in (None, name):
                raise payer.error(
                    "mandate", f'"{holder}" has been debited under it. Give {quoted(name)} its own.'
                )
            if bill.mandate and bill.mandate.signed > issued:
                raise payer.error("mandate_date", f"That is after the invoice's date, {issued}. Mend it.")
            if documents:
                yield bill

    def _notes(self, bills: Sequence[Bill]) -> Iterator[str]:
        parties = {bill.statement.member: bill.payer.party for bill in bills} | {
            "the community": self.billing.party
        }
        texts = {name: " ".join((party.name, *party.address)) for name, party in parties.items()}
        if respelt := [name for name, text in texts.items() if bills and legible(text) != text]:
            yield f"The PDF's font lacks letters for {first_few(respelt, 10)}, which it spells in Latin ones."
        if not all(bill.is_sepa for bill in bills):
            yield "SEPA takes only euros, so there are no files for the bank. Members pay by transfer."
        yield from dict.fromkeys(line for bill in bills for line in bill.statement.left_to_treasurer)

    def _pdfs(self, bills: Sequence[Bill]) -> Iterator[tuple[str, bytes]]:
        drawn = forked_map(
            lambda bill: pdf_of(self.billing, bill, is_preview=self.is_preview), bills, self.processes
        )
        with self.progress("Writing") as show, closing(drawn):
            for done, (bill, pdf) in enumerate(zip(bills, drawn, strict=True), start=1):
                yield member_file(self.month.first, bill.statement.member, ".pdf"), pdf
                show(done, len(bills))

    def _preview(self, bills: Sequence[Bill]) -> None:
        write_files(self.out, ((f"{PREVIEW}-{name}", pdf) for name, pdf in self._pdfs(bills)))
        write_files(
            self.out, [(f"{PREVIEW}.csv", table_text(row for bill in bills for row in issued_in(bill)))]
        )

    def _issue(self, books: MonthsBooks, outcome: Outcome, record: Record) -> None:
        month, bills, former = self.month.first, outcome.bills, record.debit_terms()
        for name, pdf in list(self._pdfs(bills)):
            record.add_file(month, name, pdf)
        for bill in bills:
            record.add_bill(bill, DebitTerms.of(self.billing, bill))
            record.add_file(
                month, member_file(month, bill.statement.member, ".json"), encode_final(bill.statement)
            )
        for kind, content in bank_files(self.billing, bills, bills[0].due, former) if bills else ():
            # An earlier file may be with the bank already, so members that come later get one of their own.
            before = sum(name.startswith(kind) for name in outcome.earlier_bank_files)
            outcome.bank_files[kind] = f"{kind}-{before + 1}.xml" if before else f"{kind}.xml"
            record.add_file(month, outcome.bank_files[kind], content)
        for statement in books.statements.values():
            record.add_final(statement)
        record.commit()
        with writing(self.out):
            for preview in self.out.glob(f"{PREVIEW}-{month:%Y-%m}-*.pdf"):
                preview.unlink()
            (self.out / f"{PREVIEW}.csv").unlink(missing_ok=True)

    def _make_final(self, ledgers: Ledgers, record: Record) -> None:
        for name, folder in self._member_folders(ledgers):
            keep_finals(folder, record.finals(name, self.month.first - LOOK_BACK).values())

    def _member_folders(self, ledgers: Ledgers) -> Iterator[tuple[str, Path]]:
        """`statement` finds final statements beside the ledgers, and `deploy` in the community's folder."""
        street = self.billing.path.parent
        for name, reader in ledgers.readers.items():
            yield name, reader.path.parent
            if exists(street / COMMUNITY_FILE) and is_folder(node_folder(street, name)):
                yield name, node_folder(street, name)


def _pays_membership(statement: Statement, charter: Charter) -> bool:
    """Neither the outside buyer nor a plant does, and no leaver that only has a correction."""
    days = [charter.on(day).roster[statement.member] for day in statement.own_days]
    return bool(days) and not any(member.buyer or member.owners for member in days)
