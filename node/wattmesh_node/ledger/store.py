"""The ledger file: entries that a node only ever appends, each chained to the last, under a signed seal."""

import fcntl
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import date
from itertools import starmap
from pathlib import Path
from typing import Any, Self

import msgspec

from wattmesh_node.ledger.bodies import body_of, content_of
from wattmesh_node.runtime.optional_files import exists
from wattmesh_node.runtime.private_files import ensure_private_file
from wattmesh_protocol.errors import FailureError, InputError, PeerError
from wattmesh_protocol.messages import digest
from wattmesh_protocol.signing import SEAL, Signer, Verifier

LEDGER_FILE = "ledger.db"
FORMAT = 3
"""Earlier formats have the same tables, with fewer kinds of entry and no compressed ones."""
CHECKED_AT_START = 5000
RETRACTION = "retraction"

_encoder = msgspec.msgpack.Encoder()
_APPLICATION_ID = int.from_bytes(b"watt")
_SCHEMA = (
    """CREATE TABLE entries (
        number INTEGER PRIMARY KEY, gate INTEGER NOT NULL, day TEXT NOT NULL, kind TEXT NOT NULL,
        deal TEXT NOT NULL, body BLOB NOT NULL, link BLOB NOT NULL)""",
    "CREATE INDEX entries_by_day ON entries (day)",
    "CREATE TABLE seal (entries INTEGER NOT NULL, link BLOB NOT NULL, signature BLOB NOT NULL)",
    "INSERT INTO seal VALUES (0, x'', x'')",
    f"PRAGMA application_id = {_APPLICATION_ID}",
)


class LedgerError(FailureError):
    """The ledger is damaged or cannot be written. The node must stop."""


class Entry(msgspec.Struct, frozen=True):
    number: int
    gate: int
    """The step that its owner had reached."""
    day: str
    kind: str
    deal: str
    body: bytes
    link: bytes

    def __str__(self) -> str:
        return f"entry {self.number} ({self.kind} {self.deal or self.day}".rstrip()[:200] + ")"


class Retraction(msgspec.Struct, frozen=True):
    """These entries were written on a clock that was ahead. They stay in the chain, and count for nothing."""

    numbers: list[int]


_DAYS = "day BETWEEN ? AND ?"
_COLUMNS = ", ".join(Entry.__struct_fields__)


def _link(previous: bytes, columns: tuple[object, ...]) -> bytes:
    return digest(previous + _encoder.encode(columns))


def write_ahead_log(path: Path) -> Path:
    """SQLite keeps it beside the real file, and not beside a symbolic link."""
    return Path(f"{os.path.realpath(path)}-wal")


class LedgerReader:
    """Sees the ledger as it was when opened, while its node may go on writing."""

    # An audit holds thousands open, and reads each page once or twice.
    _CACHE_KB = 32

    def __init__(self, path: Path) -> None:
        self.path = path
        self._resources = ExitStack()
        self._standing = "entries"
        try:
            with self._failing("cannot be opened"):
                # With no write-ahead file no node is at work. SQLite then needs no right to write there.
                self.is_at_rest = not exists(write_ahead_log(path))
                self._open()
        except BaseException:
            self.close()
            raise

    def _open(self) -> None:
        # With locks, opening a file takes SQLite longer for each one that is open already.
        unlocked = "&immutable=1&vfs=unix-none" * self.is_at_rest
        self._connect(f"{self.path.resolve().as_uri()}?mode=ro{unlocked}")
        self._db.execute("BEGIN")
        self._check_format()
        self._hide_retracted()

    def reopen(self) -> None:
        """For a forked process, which must not use its parent's connection. One at rest holds no lock."""
        with self._failing("cannot be opened"):
            self._db.close()
            self._open()

    def _connect(self, uri: str) -> None:
        self._db = sqlite3.connect(uri, uri=True, isolation_level=None)
        self._resources.callback(self._db.close)
        self._db.execute(f"PRAGMA cache_size = -{self._CACHE_KB}")

    def _check_format(self) -> None:
        application, version = (self._pragma(name) for name in ("application_id", "user_version"))
        if application != _APPLICATION_ID:
            raise LedgerError(f"{self.path}: is not a wattmesh ledger.")
        if version not in range(1, FORMAT + 1):
            raise InputError(f"{self.path}: has ledger format {version}, not {FORMAT}. Upgrade wattmesh.")

    @property
    def has_retractions(self) -> bool:
        return self._standing != "entries"

    def _hide_retracted(self) -> None:
        retractions = self._stored_rows("entries WHERE day = '' AND kind = ?", RETRACTION)
        bodies = (content_of(entry.body) for entry in starmap(Entry, retractions))
        if numbers := [n for body in bodies for n in msgspec.msgpack.decode(body, type=Retraction).numbers]:
            self._standing = f"(SELECT * FROM entries WHERE number NOT IN ({', '.join(map(str, numbers))}))"

    def _pragma(self, name: str) -> object:
        return self._db.execute(f"PRAGMA {name}").fetchone()[0]

    def entries(self, **equal: str | int) -> Iterator[Entry]:
        """Entries in order, with the given values in the named columns."""
        where = " AND ".join(f"{column} = ?" for column in equal) or "1"
        return self._select(f"WHERE {where} ORDER BY 1", *equal.values())

    def entries_since(self, day: date, kinds: Sequence[str], last: date = date.max) -> Iterator[Entry]:
        where = f"day BETWEEN ? AND ? AND kind IN ({', '.join('?' * len(kinds))})"
        return self._select(f"WHERE {where} ORDER BY day, 1", str(day), str(last), *kinds)

    def entries_from(self, gate: int) -> Iterator[Entry]:
        return self._select("WHERE gate >= ? ORDER BY 1", gate)

    def last_of(self, kind: str | None = None) -> Entry | None:
        return next(self._select("WHERE kind = coalesce(?, kind) ORDER BY 1 DESC LIMIT 1", kind), None)

    def _select(self, clauses: str, *values: object) -> Iterator[Entry]:
        return starmap(Entry, self._stored_rows(f"{self._standing} {clauses}", *values))

    def _stored_rows(self, clauses: str, *values: object) -> Iterator[tuple[Any, ...]]:
        with self._failing("is damaged"):
            cursor = self._db.execute(f"SELECT {_COLUMNS} FROM {clauses}", values)
            # Rows that are left unread would close the cursor itself, which fails once the file is closed.
            yield from iter(cursor.fetchone, None)

    def days(self, first: date = date.min, last: date = date.max) -> list[date]:
        within = (
            ("day > ''", ()) if (first, last) == (date.min, date.max) else (_DAYS, (str(first), str(last)))
        )
        with self._failing("is damaged"):
            rows = self._db.execute(
                f"SELECT DISTINCT day FROM {self._standing} WHERE {within[0]} ORDER BY 1", within[1]
            )
            return [date.fromisoformat(str(day)) for (day,) in rows]

    def first_day(self, *, or_retracted: bool = False) -> date | None:
        source = "entries" if or_retracted else self._standing
        with self._failing("is damaged"):
            (day,) = self._db.execute(f"SELECT min(day) FROM {source} WHERE day > ''").fetchone()
            return date.fromisoformat(str(day)) if day else None

    def numbers_of(self, first: date, last: date) -> range:
        """From the entry before the first about these days, which may once have been one, to the last."""
        with self._failing("is damaged"):
            query = f"SELECT min(number), max(number) FROM entries WHERE {_DAYS}"
            lowest, highest = self._db.execute(query, (str(first), str(last))).fetchone()
        return range(max(lowest - 1, 1), highest + 1) if lowest else range(0)

    def check_chain(self, numbers: range | None = None) -> Entry | None:
        """Checks all entries, or these. Returns the ledger's last. The error names the first bad one."""
        try:
            self._follow_chain(numbers)
        except LedgerError:
            # Slower, but it reads damaged text all the same, so that the chain can name its entry.
            self._db.text_factory = lambda text: text.decode(errors="replace")
            self._follow_chain(numbers)
        return self.last_of()

    def _follow_chain(self, numbers: range | None) -> None:
        rows, first, link = self._stored_rows("entries ORDER BY 1"), 1, b""
        if numbers is not None:
            # One more is read, whatever its number, so that entries cut from the end of these are missed.
            first = numbers.start
            rows = self._stored_rows("entries WHERE number >= ? ORDER BY 1 LIMIT ?", first, len(numbers) + 1)
            link = next(
                (before[-1] for before in self._stored_rows("entries WHERE number = ?", first - 1)), b""
            )
        for number, row in enumerate(rows if numbers != range(0) else (), start=first):
            if row[0] != number:
                raise LedgerError(f"{self.path}: entry {number} is missing.")
            if row[-1] != (link := _link(link, row[:-1])):
                raise LedgerError(f"{self.path}: {Entry(*row)} was changed after it was written.")
        with self._failing("is damaged"):
            if numbers is None and (verdict := self._pragma("integrity_check(1)")) != "ok":
                raise sqlite3.DatabaseError(verdict)

    def check_seal(self, last: Entry, owner: str, verifier: Verifier) -> None:
        """Only the owner can seal a chain, so nobody else can shorten it or work out its links anew."""
        with self._failing("is damaged"):
            seals = self._db.execute("SELECT entries, link, signature FROM seal").fetchall()
        if len(seals) != 1 or seals[0][:2] != (last.number, last.link) or type(seals[0][2]) is not bytes:
            sealed = seals[0][0] if seals else "no"
            raise LedgerError(
                f"{self.path}: the seal, over {sealed} entries, does not fit the last one, {last}. "
                "The seal was changed, or entries were added or removed."
            )
        try:
            verifier.verify(owner, SEAL, last.link, seals[0][2])
        except PeerError as error:
            raise LedgerError(f"{self.path}: the seal was changed: {error}.") from None

    def carried_roster(self) -> bytes:
        """Only a backup has one."""
        with suppress(sqlite3.Error, TypeError):
            return bytes(self._db.execute("SELECT CAST(body AS BLOB) FROM roster").fetchone()[0])
        return b""

    def copy_to(self, target: sqlite3.Connection) -> None:
        self._db.backup(target)

    def close(self) -> None:
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def _failing(self, fault: str) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, ValueError) as error:
            raise LedgerError(f"{self.path}: {fault} ({error}).") from error


class Ledger(LedgerReader):
    """The one writer. Without `durable` it survives a crash of the process, but not of the machine."""

    _CACHE_KB = 256
    _TUNING: tuple[str, ...] = ()

    def __init__(self, path: Path, signer: Signer, *, durable: bool = True) -> None:
        self._signer = signer
        self._durable = durable
        self.last: Entry | None = None
        self._queued: list[tuple[int, str, str, str, msgspec.Struct]] = []
        super().__init__(path)

    def _open(self) -> None:
        self._lock()
        ensure_private_file(self.path)
        self._connect(self.path.resolve().as_uri())
        is_new = self._pragma("schema_version") == 0
        if not is_new:
            self._check_format()
        synchronous = f"synchronous = {'FULL' if self._durable else 'OFF'}"
        for pragma in (*self._TUNING, synchronous, "journal_mode = WAL"):
            self._db.execute(f"PRAGMA {pragma}")
        self.last = None if is_new else self.check_chain(self._recent())
        if not is_new and self.last is None:
            raise LedgerError(f"{self.path}: entry 1 is missing.")
        if not is_new:
            self._hide_retracted()

    def _recent(self) -> range | None:
        """A start must not take longer year after year. `backup` and `audit` check all."""
        with suppress(LedgerError):
            if (last := self.last_of()) and last.number > CHECKED_AT_START:
                return range(last.number - CHECKED_AT_START, last.number)
        return None

    def _lock(self) -> None:
        # The folder is locked, as closing a second handle on the file would drop SQLite's own locks.
        # Links may lead several members' ledgers into one folder. There each has a file for its lock.
        real = self.path.resolve()
        if real.name == LEDGER_FILE:
            lock = os.open(real.parent, os.O_RDONLY)
        else:
            lock = os.open(f"{real}-lock", os.O_RDONLY | os.O_CREAT, 0o644)
        self._resources.callback(os.close, lock)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{self.path}: is in use by another daemon. Stop that one first.") from None

    def add(self, gate: int, day: str, kind: str, deal: str, record: msgspec.Struct) -> None:
        """Queues an entry for the next commit."""
        self._queued.append((gate, day, kind, deal, record))

    def commit(self) -> None:
        """Writes all queued entries, or none."""
        if not self._queued:
            return
        rows = self._rows()
        with self._writing(last := Entry(*rows[-1])):
            for statement in () if self.last else _SCHEMA:
                self._db.execute(statement)
            self._db.executemany("INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
            if self._pragma("user_version") != FORMAT:
                self._db.execute(f"PRAGMA user_version = {FORMAT}")
        self.last = last
        self._queued.clear()

    def retract(self, gate: int, retraction: Retraction) -> None:
        self.add(gate, "", RETRACTION, "", retraction)
        self.commit()
        self._hide_retracted()

    def unwritten(self) -> list[Entry]:
        return list(starmap(Entry, self._rows()))

    def _rows(self) -> list[tuple[Any, ...]]:
        rows, (length, link) = [], (self.last.number, self.last.link) if self.last else (0, b"")
        for number, (gate, day, kind, deal, record) in enumerate(self._queued, start=length + 1):
            link = _link(link, columns := (number, gate, day, kind, deal, body_of(record)))
            rows.append((*columns, link))
        return rows

    def cut_back(self, length: int) -> None:
        """Drops all later entries. Only a simulation, which takes all its ledgers back together, may."""
        self.last = next(self.entries(number=length))
        with self._writing(self.last):
            self._db.execute("DELETE FROM entries WHERE number > ?", (length,))

    @contextmanager
    def _writing(self, last: Entry) -> Iterator[None]:
        """One transaction, which ends with the seal over `last`."""
        seal = (last.number, last.link, self._signer.signature(SEAL, last.link))
        with self._failing("cannot be written, so the node stops. Check the disk for space and faults"):
            self._db.execute("BEGIN")
            yield
            self._db.execute("UPDATE seal SET entries = ?, link = ?, signature = ?", seal)
            self._db.execute("COMMIT")
