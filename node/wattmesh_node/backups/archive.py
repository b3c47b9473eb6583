"""One zip file with all that a member needs to go on after its disk has died."""

import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile
from zlib import error as ZlibError

from wattmesh_node.ledger.backup import back_up
from wattmesh_node.ledger.store import LEDGER_FILE
from wattmesh_node.live.meters.store import METER_STORE
from wattmesh_node.runtime.atomic_files import (
    DRAFT_PREFIX,
    atomic_path,
    make_members_folder,
    writing,
)
from wattmesh_node.runtime.optional_files import exists, is_file, is_folder
from wattmesh_node.runtime.private_files import make_folder
from wattmesh_node.settings.certificates import CERTIFICATES_FILE
from wattmesh_node.settings.community import COMMUNITY_FILE, NODE_FILE, community_of
from wattmesh_node.settings.named_files import files_named_in
from wattmesh_node.settings.node import name_in
from wattmesh_protocol.errors import FailureError, InputError

_MARK, FORMAT = b"wattmesh backup, format ", 1
_OWN = Path("nodes/member")
_PASSING = ("pid", "*-wal", "*-shm", f"{DRAFT_PREFIX}*")


def write_archive(folder: Path, file: Path) -> None:
    """Also while the node runs, but not in its process: closing a database's file drops SQLite's locks."""
    folder = folder.resolve()
    with (
        atomic_path(file, new=True) as draft,
        ZipFile(draft, "w", ZIP_DEFLATED, strict_timestamps=False) as archive,
    ):
        archive.comment = _MARK + b"%d" % FORMAT
        for path, place in _places(folder).items():
            copy = draft.with_name(f"copy-of-{path.name}")
            if place == _OWN / LEDGER_FILE:
                back_up(path, copy)
            elif place == _OWN / METER_STORE:
                _copy_database(path, copy)
            with suppress(FileNotFoundError):  # A log may have been rotated meanwhile.
                archive.write(copy if exists(copy) else path, place)


def _places(folder: Path) -> dict[Path, Path]:
    """The member's own files, and those of the community's folder that its node reads."""
    street = folder.parent.parent
    places = {
        path: _OWN / path.relative_to(folder)
        for path in sorted(folder.rglob("*"))
        if not any(Path(part).match(name) for part in path.relative_to(folder).parts for name in _PASSING)
    }
    named = (Path(os.path.normpath(folder / name)) for name in files_named_in(folder))
    for path in (street / COMMUNITY_FILE, street / CERTIFICATES_FILE, *named):
        if path.is_relative_to(street) and path not in places:
            places[path] = path.relative_to(street)
    return {path: place for path, place in places.items() if is_file(path)}


def _copy_database(path: Path, copy: Path) -> None:
    try:
        with (
            closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as source,
            closing(sqlite3.connect(copy)) as target,
        ):
            source.backup(target)
    except sqlite3.Error as error:
        raise FailureError(f"{path}: cannot be copied ({error}). Check the disks.") from None


@contextmanager
def unpacked(file: Path, folder: Path) -> Iterator[Path]:
    """Puts back each file that the folder lacks. The ledger is only handed over, as it must be restored."""
    folder = folder.resolve()
    if folder.parent.name != _OWN.parent.name:
        raise InputError(f"{folder}: is no member's folder. Name one such as DIR/nodes/NAME.")
    make_folder(street := folder.parent.parent)
    with writing(street), TemporaryDirectory(prefix=DRAFT_PREFIX, dir=street) as scratch:
        _extract(file, root := Path(scratch))
        if exists(folder / NODE_FILE) and _whose(folder) != _whose(root / _OWN):
            raise InputError(f"{file}: is the backup of another member or community than {folder}.")
        for path in sorted(root.rglob("*")):
            is_own = path.is_relative_to(root / _OWN)
            target = folder / path.relative_to(root / _OWN) if is_own else street / path.relative_to(root)
            if is_folder(path):
                make_members_folder(target)
            elif not exists(target) and target != folder / LEDGER_FILE:
                Path(f"{target}-wal").unlink(missing_ok=True)  # It belongs to the file that is lost.
                with atomic_path(target) as draft:
                    shutil.copyfile(path, draft)
        yield root / _OWN / LEDGER_FILE


def _extract(file: Path, root: Path) -> None:
    try:
        with ZipFile(file) as archive:
            if not archive.comment.startswith(_MARK):
                raise InputError(f"{file}: is no backup that wattmesh wrote.")
            if archive.comment != _MARK + b"%d" % FORMAT:
                raise InputError(f"{file}: has a newer format than {FORMAT}. Upgrade wattmesh.")
            archive.extractall(root)
    except (BadZipFile, ZlibError, EOFError) as error:
        raise InputError(f"{file}: is damaged ({error}). Take the backup of the day before.") from None


def _whose(folder: Path) -> tuple[str, str]:
    return name_in(folder), community_of(folder).charter.community
