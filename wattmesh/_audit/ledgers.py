"""Opens the ledgers that are at hand, and reads them side by side, a day at a time."""

import os
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from datetime import date
from functools import partial
from pathlib import Path
from typing import TypeVar
from urllib.parse import unquote

from wattmesh._audit.findings import Evidence, Verdict
from wattmesh_deploy.community.founder import add_valid
from wattmesh_deploy.community.runs import UNDO_FILE
from wattmesh_deploy.processes.forks import forked_map
from wattmesh_deploy.processes.open_files import allow_many_open_files
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.history import History, Rulebook, rulebook
from wattmesh_node.ledger.records import (
    CERTIFICATE,
    GAP,
    Gap,
    Witness,
    decode_record,
    read_directory,
    read_opening,
)
from wattmesh_node.ledger.signed import SignedOrders
from wattmesh_node.ledger.store import LEDGER_FILE, Entry, LedgerError, LedgerReader, write_ahead_log
from wattmesh_node.runtime.optional_files import exists, is_absent, paths_in
from wattmesh_node.settings.certificates import certificates_at
from wattmesh_node.settings.community import NODE_FILE
from wattmesh_orchestrator.auction.kernels import DEFAULT_KERNEL, load_kernel
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.directory import Directory
from wattmesh_protocol.errors import InputError, PeerError
from wattmesh_protocol.messages import DealId, Signed, Step
from wattmesh_protocol.signing import Verifier
from wattmesh_protocol.slots import DAY_S, Period
from wattmesh_protocol.timetable import Timetable

_T = TypeVar("_T")
_Case = TypeVar("_Case")


class Ledgers:
    def __init__(self, histories: dict[str, History], last_gates: dict[str, int]) -> None:
        self.histories, self.last_gates = histories, last_gates
        self.readers = {name: history.ledger for name, history in histories.items()}
        self.charter = _fullest_charter([history.directory for history in histories.values()])
        self.verifiers = {name: _verifier_of(history, self.charter) for name, history in histories.items()}
        self._losses = {name: list(_losses_of(reader)) for name, reader in self.readers.items()}

    def dates(self, within: Period | None) -> list[date]:
        span = (within.first, within.last) if within else ()
        return sorted({day for reader in self.readers.values() for day in reader.days(*span)})

    def records(self, day: date, verdict: Verdict) -> dict[str, DayRecord]:
        """Leaves out a member whose entries make no sense."""
        known: dict[bytes, SignedOrders] = {}
        found = {}
        for name, history in self.histories.items():
            with _reporting(verdict, name):
                found[name] = history.read(day, known)
        return found

    def may_lack(self, name: str, step: Step) -> bool:
        return self.ends_before(name, step) or self.has_lost(name, step)

    def ends_before(self, name: str, step: Step) -> bool:
        """Whether the ledger was copied, or its node stopped, before the step was over."""
        return self.last_gates[name] <= self.gate(name, step)

    def has_lost(self, name: str, step: Step) -> bool:
        """Whether the step fell between the end of a copy and its restore."""
        losses = self._losses[name]
        return any(step.night < first_safe and self.gate(name, step) >= since for since, first_safe in losses)

    def gate(self, name: str, step: Step) -> int:
        try:
            return Timetable(self.histories[name].directory.charter, Period(step.day, 1)).gate(step)
        except KeyError:
            # A step that no timetable has excuses nothing.
            return -1

    def evidence(self, holder: str, deal: DealId, signed: Signed) -> Evidence:
        reader = self.readers[holder]
        held = ((entry.number, decode_record(entry)) for entry in reader.entries(day=str(deal.step.day)))
        number = next(
            (n for n, own in held if signed == (own.outcome if isinstance(own, Witness) else own)), 0
        )
        parts = (signed.content, signed.signature, signed.attachment)
        return Evidence(str(reader.path), number, *(part.hex() for part in parts))


def ledger_paths(folder: Path) -> list[Path]:
    """Of a run or a community, or of one member."""
    paths = [home / LEDGER_FILE for home in paths_in(folder / "nodes") or [folder]]
    if not (paths := [path for path in paths if not is_absent(path)]):
        raise InputError(f"{folder}: holds no nodes/NAME/{LEDGER_FILE}. Name the folder of a run.")
    if exists(folder / UNDO_FILE):
        raise InputError(
            f"{folder}: its simulation is writing the ledgers, or was stopped as it did. "
            "Wait for it, or repeat its command with --resume."
        )
    return paths


def open_ledgers(
    folder: Path, stack: ExitStack, verdict: Verdict, processes: int = 1, within: Period | None = None
) -> Ledgers | None:
    """One that is damaged or from another community is a finding, and is left out."""
    paths, opened = ledger_paths(folder), []
    allow_many_open_files(sum(3 if os.path.lexists(write_ahead_log(path)) else 1 for path in paths))
    verdict.ledgers = len(paths)
    for path in paths:
        with _reporting(verdict, _owner_by(path)):
            opened.append(stack.enter_context(LedgerReader(path)))
    lasts = list(forked_map(partial(_last_entry, within), opened, _usable(processes, opened)))
    rules, directories = rulebook(load_kernel(DEFAULT_KERNEL)), dict[object, Directory]()
    histories, last_gates, owners = dict[Charter, dict[str, History]](), {}, set[str]()
    # Of two ledgers of one member, the one in another member's folder is at fault.
    for reader, last in sorted(zip(opened, lasts, strict=True), key=lambda pair: _is_misplaced(pair[0])):
        with _reporting(verdict, _owner_by(reader.path)):
            if isinstance(last, LedgerError):
                raise last
            history = _history_of(reader, rules, directories)
            if history.owner in owners or last is None:
                raise LedgerError(f"{reader.path}: is a second ledger of {history.owner}.")
            owners.add(history.owner)
            reader.check_seal(last, history.owner, Verifier(history.directory.charter))
            histories.setdefault(history.directory.founding, {})[history.owner] = history
            last_gates[history.owner] = last.gate
    most, *others = sorted(histories.values(), key=len, reverse=True) or [{}]
    for name, history in (item for apart in others for item in apart.items()):
        fault = f"{history.ledger.path}: entry 1 (opening) has other settings than the rest."
        verdict.fail(fault, members=[name])
    if not most:
        return None
    _check_keys(folder, most, verdict)
    return Ledgers(dict(sorted(most.items())), {name: last_gates[name] for name in most})


def read_apart(
    work: Callable[[_Case], _T], cases: Sequence[_Case], readers: Collection[LedgerReader], processes: int
) -> Generator[_T, None, None]:
    def reopen() -> None:
        for reader in readers:
            reader.reopen()

    return forked_map(work, cases, _usable(processes, readers), reopen)


def _usable(processes: int, readers: Collection[LedgerReader]) -> int:
    """Only one while a node is still writing: each would then see another ledger."""
    return processes if all(reader.is_at_rest for reader in readers) else 1


def _history_of(reader: LedgerReader, rules: Rulebook, directories: dict[object, Directory]) -> History:
    """Ledgers with the same certificates share one directory, which is checked once."""
    opening = read_opening(reader)
    key = opening.charter, *(entry.body for entry in reader.entries(day="", kind=CERTIFICATE))
    if key not in directories:
        directories[key] = read_directory(reader, Directory(opening.charter))
    return History(reader, directories[key], opening.member, rules)


def _fullest_charter(directories: list[Directory]) -> Charter:
    """With the certificates of all ledgers, as an older one knows only some."""
    merged = Directory(directories[0].founding)
    for directory in dict.fromkeys(directories):
        with suppress(PeerError):
            merged.include(directory)
    return merged.charter


def _check_keys(folder: Path, histories: dict[str, History], verdict: Verdict) -> None:
    """A thief can cut a ledger back to before the certificate that replaced the key, and seal that."""
    directories = [history.directory for history in histories.values()]
    filed, is_members = Directory(directories[0].founding), not is_absent(folder / NODE_FILE)
    add_valid(filed, certificates_at(folder.resolve().parent.parent if is_members else folder))
    newest = _fullest_charter([filed, *directories])
    for name, history in histories.items():
        former = newest.roster[name].former_keys if newest.signed and name in newest.roster else ()
        if any(key.signing_key == history.directory.roster[name].signing_key for key in former):
            verdict.fail(
                f"{history.ledger.path}: is sealed with a key that has been replaced, so whoever has that "
                f"key may have written it. Start {name}'s node with its new key, which seals its ledger "
                "anew, and use that ledger or a new backup of it.",
                members=[name],
            )


def _verifier_of(history: History, fullest: Charter) -> Verifier:
    """A ledger that leaves out a certificate must not keep a replaced key alive."""
    verifier = Verifier(fullest)
    verifier.trust(fullest, history.charter_on)
    return verifier


def _losses_of(reader: LedgerReader) -> Iterator[tuple[int, date]]:
    """For each restore, the gate from which entries may be lost, and the first day that is whole again."""
    for entry in reader.entries(day="", kind=GAP):
        if isinstance(gap := decode_record(entry), Gap) and gap.restored_on:
            # A copy that was put back by hand may run on for a day before a peer tells its node.
            yield entry.gate - DAY_S, gap.first_safe


def _last_entry(within: Period | None, reader: LedgerReader) -> Entry | LedgerError | None:
    try:
        # A forked process needs a connection of its own. Closing it at once gives its memory to the next.
        with LedgerReader(reader.path) if reader.is_at_rest else nullcontext(reader) as own:
            return own.check_chain(own.numbers_of(within.first, within.last) if within else None)
    except LedgerError as error:
        return error


def _is_misplaced(reader: LedgerReader) -> bool:
    with suppress(LedgerError):
        return read_opening(reader).member != _owner_by(reader.path)
    return False


def _owner_by(path: Path) -> str:
    """A damaged ledger may not say."""
    return unquote(path.absolute().parent.name)


@contextmanager
def _reporting(verdict: Verdict, member: str) -> Iterator[None]:
    try:
        yield
    except LedgerError as error:
        verdict.fail(str(error), members=[member])
