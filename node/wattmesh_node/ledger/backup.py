"""Copies a ledger while its node runs, and puts a copy back so that nothing can be signed twice."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import date
from itertools import count
from pathlib import Path

from wattmesh_node.ledger.history import rulebook
from wattmesh_node.ledger.journal import Journal
from wattmesh_node.ledger.records import read_directory, read_opening
from wattmesh_node.ledger.retraction import last_offer_gate
from wattmesh_node.ledger.roster_file import carry_in, keep_beside
from wattmesh_node.ledger.store import LEDGER_FILE, Ledger, LedgerError, LedgerReader, write_ahead_log
from wattmesh_node.runtime.atomic_files import atomic_path, check_free
from wattmesh_node.runtime.optional_files import exists, is_file
from wattmesh_orchestrator.auction.kernels import load_kernel
from wattmesh_protocol.directory import Directory
from wattmesh_protocol.errors import InputError, users_file
from wattmesh_protocol.signing import Signer, Verifier


def back_up(ledger: Path, copy: Path) -> int:
    """Returns the number of entries. The copy appears only once it has been checked."""
    check_free(write_ahead_log(copy))
    if ledger not in _files_of(ledger):
        raise InputError(f"{ledger}: there is no such ledger. Name the folder of a member that has run.")
    with _draft(ledger, copy, new=True) as draft:
        return _check(draft)


def restore(
    copy: Path | None, folder: Path, directory: Directory, name: str, signer: Signer, today: date
) -> date:
    """Returns the first day on which the member trades again. Without a copy, it begins from nothing."""
    path = (
        Path(os.path.realpath(folder / LEDGER_FILE))
        if (folder / LEDGER_FILE).is_symlink()
        else folder / LEDGER_FILE
    )
    if copy and not is_file(copy):
        raise InputError(f"{copy}: there is no such file. Check the path.")
    if exists(path):
        with suppress(LedgerError):
            _check(path)
            raise InputError(f"{path}: is in the way, and is sound. There is nothing to restore.")
        with suppress(LedgerError):
            Ledger(path, signer).close()  # This refuses while the daemon runs.
    with _draft(copy, path) as draft:
        with Ledger(draft, signer) as ledger:
            journal = Journal(ledger, directory, name, rulebook(load_kernel("numpy")))
            if (gate := last_offer_gate(journal)) and (dealt_on := directory.charter.date_at(gate)) > today:
                raise InputError(
                    f"This host's clock says {today}, but {copy} has a deal of {dealt_on}. Set the clock."
                )
            first_safe = journal.add_gap(today)
        keep_beside([folder / LEDGER_FILE], directory.founding)
        kept = next(old for n in count(1) if not _files_of(old := path.with_name(f"damaged-{n}-{path.name}")))
        for file in _files_of(path):
            file.rename(f"{kept}{file.name.removeprefix(path.name)}")
        Path(f"{path}-shm").unlink(missing_ok=True)
    return first_safe


class _UnsharedLedger(Ledger):
    """Needs no -shm file. On a full disk SQLite would leave that behind, and fail all readers with it."""

    def _connect(self, uri: str) -> None:
        super()._connect(f"{uri}?vfs=unix-excl")


def reseal(path: Path, directory: Directory, name: str, signer: Signer) -> bool:
    """Stores the certificate of the signer's new keys, unless the ledger is absent, damaged or in use."""
    try:
        _check(path)
    except (LedgerError, InputError):
        return False
    try:
        with _UnsharedLedger(path, signer) as ledger:
            Journal(ledger, directory, name, rulebook(load_kernel("numpy")))
    except InputError:
        return False
    except LedgerError as error:
        cause = error.__cause__ or error
        raise LedgerError(f"{path}: cannot be sealed with new keys ({cause}). Check the disk.") from None
    return True


def _files_of(ledger: Path) -> list[Path]:
    with users_file(ledger, "read", "Run this as a user who may."):
        return [file for file in (ledger, write_ahead_log(ledger)) if exists(file)]


@contextmanager
def _draft(source: Path | None, target: Path, *, new: bool = False) -> Iterator[Path]:
    """A copy of `source` with its write-ahead log, which becomes `target` unless there is an error."""
    if source:
        # Damage must be reported under the source's name: the draft is gone when anyone reads it.
        _check(source)
    with atomic_path(target, new=new) as draft:
        draft.touch()  # SQLite would not say what is wrong with the name.
        try:
            if source:
                with LedgerReader(source) as reader, closing(sqlite3.connect(draft)) as connection:
                    reader.copy_to(connection)
                    carry_in(connection, read_opening(reader).charter)
        except sqlite3.Error as error:
            raise LedgerError(f"{target}: cannot be written ({error}). Check the disk.") from None
        yield draft


def _check(path: Path) -> int:
    with LedgerReader(path) as reader:
        if (last := reader.check_chain()) is None:
            raise LedgerError(f"{path}: entry 1 is missing.")
        opening = read_opening(reader)
        reader.check_seal(
            last, opening.member, Verifier(read_directory(reader, Directory(opening.charter)).charter)
        )
        return last.number
