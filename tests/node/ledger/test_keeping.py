"""What keeps a ledger whole: the roster beside it, a new seal for new keys, and a restore from nothing."""

import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor

import msgspec
import pytest

from tests.node.ledger.support import (
    CHARTER,
    MON,
    THU,
    TUE,
    WED,
    Line,
    admission,
    charter_with,
    entries_of,
    journal_of,
    reading,
    refused,
    sale,
    signer,
    sql,
    write_ledger,
)
from tests.support import keys_of
from wattmesh_node.ledger import roster_file
from wattmesh_node.ledger.backup import back_up, reseal, restore
from wattmesh_node.ledger.bodies import body_of, content_of
from wattmesh_node.ledger.records import decode_record, read_directory, read_opening
from wattmesh_node.ledger.store import LedgerReader
from wattmesh_protocol.directory import Directory, NewKeys
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.signing import Verifier

ROSTER = f"roster-{CHARTER.roster_digest.hex()[:8]}.bin"


@pytest.fixture
def large(path, monkeypatch):
    monkeypatch.setattr(roster_file, "MOST_IN_A_LEDGER", 2)
    roster_file._joined.cache_clear()
    with journal_of(path):
        return path


def charter_in(path):
    with LedgerReader(path) as ledger:
        return read_opening(ledger).charter


def put_back(copy, folder, today=TUE):
    folder.mkdir(exist_ok=True)
    return restore(copy, folder, Directory(CHARTER), "bob", signer("bob"), today)


def test_only_a_roster_beyond_the_limit_lies_beside_the_ledger(large):
    opening = decode_record(entries_of(large)[0])
    assert (opening.charter.members, opening.member, opening.roster) == ((), "bob", CHARTER.roster_digest)
    assert large.with_name(ROSTER).read_bytes() == msgspec.msgpack.encode(CHARTER.members)
    with journal_of(large):
        assert charter_in(large) == CHARTER
    small, pair = large.with_name("pair.db"), charter_with(("ann", "bob"))
    with journal_of(small, charter=pair):
        assert decode_record(entries_of(small)[0]).charter == pair


def test_a_roster_with_other_keys_is_refused_and_a_start_puts_the_true_one_back(large):
    assert charter_in(large) == CHARTER
    large.with_name(ROSTER).write_bytes(msgspec.msgpack.encode(charter_with(("ann", "bob")).members))
    with refused(f"{large}: needs {ROSTER} beside it, ..."):
        charter_in(large)
    with journal_of(large):
        assert charter_in(large) == CHARTER


def test_the_ledgers_of_a_run_share_one_roster(large):
    folders = [large.parent / name for name in "abc"]
    for folder in folders:
        folder.mkdir()
    (folders[1] / ROSTER).write_bytes(b"damaged")
    roster_file.keep_beside([large, *(folder / "ledger.db" for folder in folders)], CHARTER)
    assert [(folder / ROSTER).samefile(large.with_name(ROSTER)) for folder in folders] == [True, False, True]
    assert (folders[1] / ROSTER).read_bytes() == large.with_name(ROSTER).read_bytes()


def test_a_backup_carries_the_roster_and_a_restore_lays_it_beside_the_ledger(large, tmp_path_factory):
    copy, folder = tmp_path_factory.mktemp("copies") / "copy.db", large.parent / "new"
    back_up(large, copy)
    assert charter_in(copy) == CHARTER
    put_back(copy, folder)
    assert (folder / ROSTER).read_bytes() == large.with_name(ROSTER).read_bytes()
    sql(copy, "DELETE FROM roster")
    with refused(f"{copy}: needs {ROSTER} beside it, ..."):
        charter_in(copy)


def test_a_member_with_no_copy_begins_from_nothing(path):
    (stale := path.with_name("ledger.db-shm")).write_bytes(b"of the lost ledger")
    assert put_back(None, path.parent) == THU and not stale.exists()
    assert [entry.kind for entry in entries_of(path)] == ["opening", "gap"]


def test_a_restore_on_a_clock_that_lies_before_the_copys_last_deal_is_refused(tmp_path):
    copy = write_ledger(tmp_path / "copy.db", "bob", sale().undecided("bob"), gate=CHARTER.day(WED).start)
    with refused(f"This host's clock says {TUE}, but {copy} has a deal of {WED}. ...", InputError):
        put_back(copy, tmp_path / "new")
    assert not list((tmp_path / "new").iterdir())
    put_back(copy, tmp_path / "new", WED)


def test_a_log_that_was_left_beside_the_target_keeps_a_backup_from_being_written(path):
    write_ledger(path, "bob")
    path.with_name("copy.db-wal").touch()
    with refused("...", InputError):
        back_up(path, path.with_name("copy.db"))


def with_new_keys():
    directory, keys = Directory(CHARTER), keys_of("bob anew")
    claim = NewKeys("bob", keys_of("bob").link_key, keys.signing_key, keys.link_key, MON)
    directory.add(directory.certify(claim, keys_of("founder").signing_seed))
    return directory


def test_new_keys_seal_the_ledger_with_their_certificate_in_it(path):
    write_ledger(path, "bob", [reading({})])
    directory = with_new_keys()
    assert reseal(path, directory, "bob", signer("bob anew")) is True
    with LedgerReader(path) as ledger:
        ledger.check_seal(last := ledger.check_chain(), "bob", Verifier(directory.charter))
    assert [decode_record(last)] == directory.certificates


def test_new_keys_seal_no_ledger_that_is_absent_in_use_or_sealed_by_another(path):
    def try_new_keys():
        return reseal(path, with_new_keys(), "bob", signer("bob anew"))

    assert try_new_keys() is False and not path.exists()
    with journal_of(path):
        assert try_new_keys() is False
    shutil.copy(write_ledger(path.with_name("other.db"), "bob", key="ann"), path)
    assert try_new_keys() is False and len(entries_of(path)) == 1


def test_a_ledger_that_cannot_take_the_new_seal_says_so(path):
    write_ledger(path, "bob")
    sql(path, "CREATE UNIQUE INDEX one_a_day ON entries (day)")
    with refused(f"{path}: cannot be sealed with new keys (UNIQUE...). Check the disk."):
        reseal(path, with_new_keys(), "bob", signer("bob anew"))


def test_a_copy_that_the_disk_cannot_take_is_not_left_behind(path, monkeypatch):
    def fill_disk(reader, target):
        raise sqlite3.OperationalError("disk is full")

    monkeypatch.setattr(LedgerReader, "copy_to", fill_disk)
    with refused(f"{path.with_name('copy.db')}: cannot be written (disk is full). ..."):
        back_up(write_ledger(path, "bob"), path.with_name("copy.db"))
    assert list(path.parent.iterdir()) == [path]


def test_only_its_owner_can_read_a_new_ledger_and_a_reader_makes_none(path):
    with refused(f"{path}: cannot be opened ..."):
        LedgerReader(path)
    assert not path.exists() and write_ledger(path, "bob").stat().st_mode & 0o077 == 0


def test_any_thread_can_compress_a_body_and_read_it_back_and_half_a_frame_is_refused():
    record = reading({}).record
    with ThreadPoolExecutor() as threads:
        body, content = threads.submit(lambda: (own := body_of(record), content_of(own))).result()
    assert content == msgspec.msgpack.encode(record) and len(body) < len(content)
    with pytest.raises(ValueError, match="decompress"):
        content_of(body[:-3])


def test_a_file_of_no_format_is_refused_and_a_certificate_under_a_day_changes_no_roster(path):
    write_ledger(path, "bob", [Line(MON, "certificate", admission("dan"))])
    with LedgerReader(path) as ledger:
        assert read_directory(ledger, Directory(CHARTER)).charter == CHARTER
    sql(path, "PRAGMA user_version = 0")
    with refused(f"{path}: has ledger format 0, ...", InputError):
        LedgerReader(path)
