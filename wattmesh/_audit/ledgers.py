"""Opens all the ledgers of a run, and reads them side by side, a day at a time."""

from collections.abc import Iterator
from contextlib import ExitStack
from datetime import date
from pathlib import Path

from wattmesh._audit.findings import Evidence, Verdict
from wattmesh_deploy.folders import allow_many_open_files
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.records import encode_record, read_opening
from wattmesh_node.ledger.store import LEDGER_FILE, LedgerError, LedgerReader
from wattmesh_orchestrator.auction.kernels import DEFAULT_KERNEL, load_kernel
from wattmesh_orchestrator.rules import rules_for
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.messages import DealId, Signed
from wattmesh_protocol.signing import Verifier


class Ledgers:
    def __init__(self, charter: Charter, readers: dict[str, LedgerReader]) -> None:
        self.charter = charter
        self.verifier = Verifier(charter)
        self.rules = rules_for(charter, load_kernel(DEFAULT_KERNEL))
        self.readers = readers

    def days(self) -> Iterator[tuple[date, dict[str, DayRecord]]]:
        for day in sorted({day for reader in self.readers.values() for day in reader.days()}):
            yield day, {n: DayRecord(n, self.rules).read(r, day=str(day)) for n, r in self.readers.items()}

    def evidence(self, holder: str, deal: DealId, signed: Signed) -> Evidence:
        reader, body = self.readers[holder], encode_record(signed)
        number = next((e.number for e in reader.entries(day=str(deal.step.day)) if e.body == body), 0)
        parts = (signed.statement, signed.signature, signed.attachment)
        return Evidence(str(reader.path), number, *(part.hex() for part in parts))


def open_ledgers(folder: Path, stack: ExitStack, verdict: Verdict) -> Ledgers | None:
    """None when a ledger is damaged or from another community. The verdict then says which."""
    paths = sorted((folder / "nodes").glob(f"*/{LEDGER_FILE}"))
    if not paths:
        raise InputError(f"{folder}: holds no nodes/NAME/{LEDGER_FILE}. Name the folder of a run.")
    allow_many_open_files()
    verdict.ledgers = len(paths)
    readers: dict[str, LedgerReader] = {}
    charters: dict[Charter, tuple[Verifier, list[Path]]] = {}
    for path in paths:
        try:
            reader = stack.enter_context(LedgerReader(path))
            last, opening = reader.check_chain(), read_opening(reader)
            if opening.charter not in charters:
                charters[opening.charter] = Verifier(opening.charter), []
            verifier, holders = charters[opening.charter]
            holders.append(path)
            if last:
                reader.check_seal(last, opening.member, verifier)
            if readers.setdefault(opening.member, reader) is not reader:
                raise LedgerError(f"{path}: is a second ledger of {opening.member}.")
        except LedgerError as error:
            verdict.fail(str(error))
    ranked = sorted(charters, key=lambda charter: -len(charters[charter][1]))
    for path in (path for other in ranked[1:] for path in charters[other][1]):
        verdict.fail(f"{path}: entry 1 (opening) has another charter than {charters[ranked[0]][1][0]}.")
    return Ledgers(ranked[0], dict(sorted(readers.items()))) if verdict.passed else None
