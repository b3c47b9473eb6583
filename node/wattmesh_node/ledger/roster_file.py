"""A large community's roster lies in a file beside each ledger, whose opening holds only its hash.

The ledgers of a run share one file. A backup carries the roster inside, so that it opens by itself.
"""

import sqlite3
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import msgspec

from wattmesh_node.ledger.store import LedgerError, LedgerReader
from wattmesh_node.runtime.atomic_files import write_atomically
from wattmesh_protocol.charter import Charter, Member
from wattmesh_protocol.messages import digest

MOST_IN_A_LEDGER = 128

_last_read: dict[tuple[object, ...], bytes | None] = {}


def is_kept_apart(charter: Charter) -> bool:
    return len(charter.members) > MOST_IN_A_LEDGER


def keep_beside(ledgers: Iterable[Path], charter: Charter) -> None:
    """Writes the file where it is missing or damaged. Where they can, later ones link to the first."""
    first = None
    for path in (_path_for(ledger, charter.roster_digest) for ledger in ledgers if is_kept_apart(charter)):
        if first:
            with suppress(OSError):
                path.hardlink_to(first)
        if _content_at(path, charter.roster_digest) is None:
            write_atomically(path, msgspec.msgpack.encode(charter.members))
        first = first or path


def carry_in(copy: sqlite3.Connection, charter: Charter) -> None:
    if is_kept_apart(charter):
        copy.execute(
            "CREATE TABLE IF NOT EXISTS roster AS SELECT ? AS body", [msgspec.msgpack.encode(charter.members)]
        )
        copy.commit()


def with_roster(ledger: LedgerReader, bare: Charter, roster: bytes) -> Charter:
    path = _path_for(ledger.path, roster)
    if (content := _content_at(path, roster) or _checked(ledger.carried_roster(), roster)) is None:
        raise LedgerError(
            f"{ledger.path}: needs {path.name} beside it, which is missing or damaged. "
            "Copy it from another member, or start the node with the community.toml that it began with."
        )
    return _joined(bare, content)


def _path_for(ledger: Path, roster: bytes) -> Path:
    return ledger.with_name(f"roster-{roster[:4].hex()}.bin")


def _content_at(path: Path, roster: bytes) -> bytes | None:
    """Links to one file are read once."""
    with suppress(OSError):
        status = path.stat()
        key = status.st_dev, status.st_ino, status.st_mtime_ns, status.st_size, roster
        if key not in _last_read:
            _last_read.clear()
            _last_read[key] = _checked(path.read_bytes(), roster)
        return _last_read[key]
    return None


def _checked(content: bytes, roster: bytes) -> bytes | None:
    return content if digest(content) == roster else None


@lru_cache(maxsize=2)
def _joined(bare: Charter, content: bytes) -> Charter:
    """A run's ledgers share the result. A roster for each would grow with the square of the members."""
    return msgspec.structs.replace(bare, members=msgspec.msgpack.decode(content, type=tuple[Member, ...]))
