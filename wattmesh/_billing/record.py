"""All that was ever issued, in one SQLite file beside billing.toml.

Its user_version is its format. `documents` has amounts in cents, `files` each PDF, final statement and bank
file as it was issued, and `mandates` each reference that has been debited, with its last terms.

A run issues everything in one transaction, and only then writes files. So a crash leaves all or nothing, and
of two runs at once, the second finds the work done.
"""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from datetime import date
from pathlib import Path
from typing import NamedTuple

from wattmesh._billing.bank_files import DebitTerms
from wattmesh._billing.documents import Bill
from wattmesh_node.explain.statement import Statement, decode_final, encode_final
from wattmesh_node.runtime.atomic_files import writing
from wattmesh_node.runtime.private_files import ensure_private_file
from wattmesh_protocol.errors import FailureError, InputError

FORMAT = 1

_APPLICATION_ID = int.from_bytes(b"bill")
_SCHEMA = (
    """CREATE TABLE statements (
        member TEXT NOT NULL, month TEXT NOT NULL, body BLOB NOT NULL, PRIMARY KEY (member, month))""",
    """CREATE TABLE documents (
        number INTEGER PRIMARY KEY, member TEXT NOT NULL, kind TEXT NOT NULL, energy_wh INTEGER NOT NULL,
        net INTEGER NOT NULL, vat INTEGER NOT NULL, month TEXT NOT NULL, UNIQUE (month, member, kind))""",
    """CREATE TABLE files (
        month TEXT NOT NULL, name TEXT NOT NULL, body BLOB NOT NULL, PRIMARY KEY (month, name))""",
    """CREATE TABLE mandates (
        reference TEXT PRIMARY KEY COLLATE NOCASE, member TEXT NOT NULL,
        iban TEXT NOT NULL, creditor TEXT NOT NULL, creditor_id TEXT NOT NULL)""",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT}",
)


class Issued(NamedTuple):
    """A document, with its amounts in cents."""

    number: int
    member: str
    kind: str
    energy_wh: int
    net: int
    vat: int


def issued_in(bill: Bill) -> list[Issued]:
    member = bill.statement.member
    return [Issued(own.number, member, own.kind, own.energy_wh, own.net, own.vat) for own in bill.documents]


def record_path(billing_file: Path) -> Path:
    return billing_file.resolve().with_suffix(".db")


@contextmanager
def open_record(path: Path, on_wait: Callable[[], None]) -> Iterator["Record"]:
    """No other run can use it meanwhile. What is not committed is forgotten."""
    with writing(path):
        ensure_private_file(path)
    try:
        with closing(sqlite3.connect(path, timeout=1, isolation_level=None)) as db:
            yield Record(path, db, on_wait)
    except sqlite3.OperationalError as error:
        raise FailureError(f"{path}: cannot be used ({error}). Check the disk, and run this again.") from None
    except sqlite3.DatabaseError as error:
        raise FailureError(f"{path}: is damaged ({error}). Put its latest backup in its place.") from None


class Record:
    def __init__(self, path: Path, db: sqlite3.Connection, on_wait: Callable[[], None]) -> None:
        self.path, self._db, self._on_wait = path, db, on_wait
        self._patiently("PRAGMA synchronous = EXTRA")
        self._patiently("BEGIN IMMEDIATE")
        application, version = (
            db.execute(f"PRAGMA {key}").fetchone()[0] for key in ("application_id", "user_version")
        )
        if not db.execute("SELECT 1 FROM sqlite_schema").fetchone():
            for statement in _SCHEMA:
                db.execute(statement)
        elif application != _APPLICATION_ID:
            raise InputError(f"{path}: is no record of invoices, but has its name. Move it away.")
        elif version != FORMAT:
            raise InputError(f"{path}: has format {version}, not {FORMAT}. Upgrade wattmesh.")

    def commit(self) -> None:
        self._patiently("COMMIT")
        self._patiently("BEGIN IMMEDIATE")

    def _patiently(self, statement: str) -> None:
        """SQLite's own wait would not hear Ctrl-C."""
        while True:
            try:
                self._db.execute(statement)
                return
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                    raise
                self._on_wait()

    def finals(self, member: str, since: date) -> dict[date, Statement]:
        """By month."""
        query = "SELECT body FROM statements WHERE member = ? AND month >= ?"
        finals = (
            decode_final(body, self.path) for (body,) in self._db.execute(query, (member, f"{since:%Y-%m}"))
        )
        return {final.month: final for final in finals}

    def members(self, month: date) -> set[str]:
        """Those whose statements are final."""
        query = "SELECT member FROM statements WHERE month = ?"
        return {member for (member,) in self._db.execute(query, (f"{month:%Y-%m}",))}

    def months(self, member: str) -> set[str]:
        """Those for which its statement is final, as YYYY-MM."""
        query = "SELECT month FROM statements WHERE member = ?"
        return {month for (month,) in self._db.execute(query, (member,))}

    def documents(self, month: date) -> list[Issued]:
        query = f"SELECT {', '.join(Issued._fields)} FROM documents WHERE month = ? ORDER BY number"
        return list(map(Issued._make, self._db.execute(query, (f"{month:%Y-%m}",))))

    def next_number(self) -> int:
        return int(self._db.execute("SELECT coalesce(max(number), 0) + 1 FROM documents").fetchone()[0])

    def holder_of(self, mandate: str) -> str | None:
        """The member that has been debited under it."""
        row = self._db.execute("SELECT member FROM mandates WHERE reference = ?", (mandate,)).fetchone()
        return row[0] if row else None

    def debit_terms(self) -> dict[str, DebitTerms]:
        query = f"SELECT upper(reference), {', '.join(DebitTerms._fields)} FROM mandates"
        return {reference: DebitTerms(*terms) for reference, *terms in self._db.execute(query)}

    def names(self, month: date) -> list[str]:
        query = "SELECT name FROM files WHERE month = ? ORDER BY rowid"
        return [name for (name,) in self._db.execute(query, (f"{month:%Y-%m}",))]

    def file(self, month: date, name: str) -> bytes:
        query = "SELECT body FROM files WHERE month = ? AND name = ?"
        return bytes(self._db.execute(query, (f"{month:%Y-%m}", name)).fetchone()[0])

    def month_of_file(self, name: str, content: bytes) -> str | None:
        row = self._db.execute(
            "SELECT month FROM files WHERE name = ? AND body = ?", (name, content)
        ).fetchone()
        return row[0] if row else None

    def month_of_number(self, number: int) -> str | None:
        row = self._db.execute("SELECT month FROM documents WHERE number = ?", (number,)).fetchone()
        return row[0] if row else None

    def add_final(self, statement: Statement) -> None:
        row = statement.member, f"{statement.month:%Y-%m}", encode_final(statement)
        self._db.execute("INSERT INTO statements VALUES (?, ?, ?)", row)

    def add_bill(self, bill: Bill, terms: DebitTerms) -> None:
        member, month = bill.statement.member, f"{bill.statement.month:%Y-%m}"
        rows = [(*own, month) for own in issued_in(bill)]
        self._db.executemany("INSERT INTO documents VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
        if bill.mandate:
            row = bill.mandate.reference, member, *terms
            self._db.execute("INSERT OR REPLACE INTO mandates VALUES (?, ?, ?, ?, ?)", row)

    def add_file(self, month: date, name: str, content: bytes) -> None:
        self._db.execute("INSERT INTO files VALUES (?, ?, ?)", (f"{month:%Y-%m}", name, content))
