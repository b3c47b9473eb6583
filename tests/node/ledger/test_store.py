"""The ledger file: its format, its one writer, and each kind of damage."""

import shutil
import sqlite3
from hashlib import blake2b

import msgpack
import psutil
import pytest
import zstandard
from nacl.signing import VerifyKey

from tests.node.ledger.support import CHARTER, MON, TUE, entries_of, refused, signer, sql
from tests.support import keys_of
from wattmesh_node.ledger.bodies import content_of
from wattmesh_node.ledger.store import Entry, Ledger, LedgerReader
from wattmesh_protocol.errors import InputError

ROWS = [
    (0, "", "opening", "", "a"),
    (10, str(TUE), "call", "pool/x", "b"),
    (20, str(MON), "reading", "", "c"),
    (30, str(TUE), "reading", "", "d"),
]
LAST = "entry 4 (reading 2017-04-04)"


def append(path, rows):
    with Ledger(path, signer("ann"), durable=False) as ledger:
        for row in rows:
            ledger.add(*row)
        ledger.commit()


def chained(rows):
    """The links as docs/architecture.md defines them."""
    link, entries = b"", []
    for number, (*columns, record) in enumerate(rows, start=1):
        row = (*columns, msgpack.packb(record))
        link = blake2b(link + msgpack.packb([number, *row]), digest_size=32).digest()
        entries.append((number, *row, link))
    return entries


def check(path, owner="ann"):
    with LedgerReader(path) as reader:
        last = reader.check_chain()
        reader.check_seal(last, owner, signer("cat"))
        return last


@pytest.fixture
def written(path):
    append(path, ROWS)
    return path


@pytest.mark.parametrize("first", [1, 3, 4])
def test_the_file_is_as_documented_however_it_was_committed(path, first):
    append(path, ROWS[:first])
    append(path, ROWS[first:])
    assert sql(path, "SELECT number, gate, day, kind, deal, body, link FROM entries") == chained(ROWS)
    ((entries, link, signature),) = sql(path, "SELECT entries, link, signature FROM seal")
    assert (entries, link) == (4, chained(ROWS)[-1][-1])
    VerifyKey(keys_of("ann").signing_key).verify(b"wattmesh seal 1\n" + CHARTER.context + link, signature)
    assert sql(path, "PRAGMA user_version") == [(3,)]
    assert check(path) == Entry(*chained(ROWS)[-1])


@pytest.mark.parametrize(("length", "is_compressed"), [(5, False), (2**20, True), (2**20 + 1, False)])
def test_a_body_is_compressed_where_that_is_shorter_and_can_be_read_back(path, length, is_compressed):
    record = bytes(length - 5)
    append(path, [(0, "", "opening", "", record)])
    body = check(path).body
    assert msgpack.unpackb(zstandard.decompress(body) if is_compressed else body) == record
    assert content_of(body) == msgpack.packb(record)


def test_a_ledger_of_the_first_format_opens_and_gets_the_newest_when_it_is_written_to(written):
    sql(written, "PRAGMA user_version = 1")
    append(written, [])
    assert check(written).number == 4 and sql(written, "PRAGMA user_version") == [(1,)]
    append(written, ROWS[1:2])
    assert check(written).number == 5 and sql(written, "PRAGMA user_version") == [(3,)]


def test_entries_are_picked_by_every_column_named_and_days_come_in_order(written):
    def numbers(**equal):
        return [entry.number for entry in entries_of(written, **equal)]

    assert (numbers(), numbers(day=str(TUE)), numbers(day=str(TUE), kind="reading")) == (
        [1, 2, 3, 4],
        [2, 4],
        [4],
    )
    with LedgerReader(written) as reader:
        assert reader.days() == [MON, TUE]


def test_an_entry_is_named_by_its_deal_or_its_day_and_briefly():
    names = [str(Entry(*row)) for row in chained([*ROWS[:3], (0, "", "call", "x" * 999, b"")])]
    assert names[:3] == ["entry 1 (opening)", "entry 2 (call pool/x)", "entry 3 (reading 2017-04-03)"]
    assert names[3] == "entry 4 (call ".ljust(200, "x") + ")"


def test_nothing_is_on_disk_before_the_commit_and_nothing_twice_after_it(path):
    append(path, ROWS[:2])
    with Ledger(path, signer("ann"), durable=False) as ledger:
        for row in ROWS[2:]:
            ledger.add(*row)
        assert ledger.unwritten() == [Entry(*row) for row in chained(ROWS)[2:]]
        assert check(path).number == ledger.last.number == 2
        ledger.commit()
        ledger.commit()
        assert check(path) == ledger.last == Entry(*chained(ROWS)[-1]) and ledger.unwritten() == []


def test_a_reader_keeps_its_view_while_the_node_writes(written):
    with Ledger(written, signer("ann"), durable=False) as ledger, LedgerReader(written) as reader:
        ledger.add(*ROWS[1])
        ledger.commit()
        assert not reader.is_at_rest and reader.check_chain().number == 4
        reader.reopen()
        assert reader.check_chain().number == 5


def test_reading_a_ledger_at_rest_writes_nothing_beside_it(written):
    with LedgerReader(written) as reader:
        assert reader.is_at_rest and reader.check_chain().number == 4
        assert list(written.parent.iterdir()) == [written]


def test_a_reader_sees_what_a_crash_left_in_the_write_ahead_file_and_changes_nothing(
    written, tmp_path_factory
):
    with Ledger(written, signer("ann"), durable=False) as ledger:
        ledger.add(*ROWS[1])
        ledger.commit()
        crashed = shutil.copytree(written.parent, tmp_path_factory.mktemp("crash") / "ann") / written.name
    before = crashed.read_bytes()
    assert check(crashed).number == 5 and crashed.read_bytes() == before


@pytest.mark.parametrize(("options", "synchronous"), [({}, 2), ({"durable": False}, 0)])
def test_a_commit_waits_for_the_disk_unless_told_not_to(path, monkeypatch, options, synchronous):
    connect, made = sqlite3.connect, []
    monkeypatch.setattr(sqlite3, "connect", lambda *a, **k: made.append(connect(*a, **k)) or made[-1])
    with Ledger(path, signer("ann"), **options):
        assert made[0].execute("PRAGMA synchronous").fetchone() == (synchronous,)


def test_a_ledger_that_is_cut_back_is_sealed_anew_and_goes_on_from_there(written):
    with Ledger(written, signer("ann"), durable=False) as ledger:
        ledger.cut_back(2)
        assert check(written) == Entry(*chained(ROWS)[1])
        ledger.add(*ROWS[3])
        ledger.commit()
    assert check(written) == Entry(*chained([*ROWS[:2], ROWS[3]])[-1])


def test_a_commit_that_fails_at_the_seal_writes_no_entry(written):
    sql(written, "ALTER TABLE seal ADD COLUMN full CHECK (entries < 5)")
    fault = "cannot be written, so the node stops. Check the disk for space and faults"
    with refused(f"{written}: {fault} (CHECK constraint failed...)."):
        append(written, ROWS[1:])
    assert check(written).number == 4


def test_there_is_one_writer_at_a_time(written):
    in_use = f"{written}: is in use by another daemon. Stop that one first."
    with Ledger(written, signer("ann")), refused(in_use, InputError):
        Ledger(written, signer("ann"))
    with Ledger(written, signer("ann")) as ledger:
        assert ledger.last.number == 4


def writer(path):
    return Ledger(path, signer("ann"))


@pytest.mark.parametrize("opener", [LedgerReader, writer])
class TestAFileThatIsNoLedger:
    def test_of_another_program(self, path, opener):
        sql(path, "CREATE TABLE recipes (name)")
        before, files = path.read_bytes(), psutil.Process().num_fds()
        with refused(f"{path}: is not a wattmesh ledger."):
            opener(path)
        assert path.read_bytes() == before and psutil.Process().num_fds() <= files

    def test_of_a_later_format(self, written, opener):
        sql(written, "PRAGMA user_version = 4")
        with refused(f"{written}: has ledger format 4, not 3. Upgrade wattmesh.", InputError):
            opener(written)

    def test_of_text(self, path, opener):
        path.write_text("not a database " * 99)
        with refused(f"{path}: cannot be opened (file is not a database)."):
            opener(path)

    def test_in_no_folder(self, path, opener):
        with refused(f"{path / 'ledger.db'}: cannot be opened (...)."):
            opener(path / "ledger.db")


def test_a_ledger_that_is_gone_cannot_be_reopened(written):
    with LedgerReader(written) as reader:
        written.write_text("not a database " * 99)
        with refused(f"{written}: cannot be opened (file is not a database)."):
            reader.reopen()


CHANGED = "was changed after it was written."
WRONG_INDEX = "UPDATE sqlite_master SET sql = replace(sql, '(day)', '(kind)') WHERE type = 'index'"


@pytest.mark.parametrize("opener", [check, writer])
@pytest.mark.parametrize(
    ("damage", "fault"),
    [
        ("DELETE FROM entries WHERE number = 1", "entry 1 is missing."),
        ("DELETE FROM entries WHERE number = 3", "entry 3 is missing."),
        ("UPDATE entries SET gate = 1 WHERE number = 1", f"entry 1 (opening) {CHANGED}"),
        ("UPDATE entries SET body = x'00' WHERE number = 4", f"{LAST} {CHANGED}"),
        (
            "UPDATE entries SET deal = CAST(x'ff' AS TEXT) WHERE number = 2",
            f"entry 2 (call \ufffd) {CHANGED}",
        ),
        ("DROP TABLE entries", "is damaged (no such table: entries)."),
        # The chain is whole, but a day's entries would not be found.
        (f"PRAGMA writable_schema = ON; {WRONG_INDEX}", "is damaged (row 1 missing from index...)."),
    ],
)
def test_a_broken_chain_is_refused(written, opener, damage, fault):
    sql(written, damage)
    with refused(f"{written}: {fault}"):
        opener(written)


def test_an_emptied_ledger_is_not_taken_for_a_new_one(written):
    sql(written, "DELETE FROM entries")
    with refused(f"{written}: entry 1 is missing."):
        writer(written)


def test_a_day_that_is_no_date_is_damage(path):
    append(path, [(0, "Monday", "reading", "", b"")])
    with LedgerReader(path) as reader, refused(f"{path}: is damaged (...'Monday')."):
        reader.days()


@pytest.mark.parametrize(
    ("damage", "sealed", "last"),
    [
        ("DELETE FROM entries WHERE number = 4", 4, "entry 3 (reading 2017-04-03)"),
        ("DELETE FROM seal", "no", LAST),
        ("INSERT INTO seal SELECT * FROM seal", 4, LAST),
        ("UPDATE seal SET entries = 5", 5, LAST),
        ("UPDATE seal SET link = zeroblob(32)", 4, LAST),
        ("UPDATE seal SET signature = 'text'", 4, LAST),
    ],
)
def test_a_seal_must_fit_the_last_entry(written, damage, sealed, last):
    sql(written, damage)
    with refused(
        f"{written}: the seal, over {sealed} entries, does not fit the last one, {last}. "
        "The seal was changed, or entries were added or removed."
    ):
        check(written)


def test_a_seal_must_be_there_and_be_its_owners(written):
    with refused(f"{written}: the seal was changed: the signature is not bob's for this community."):
        check(written, owner="bob")
    sql(written, "DROP TABLE seal")
    with refused(f"{written}: is damaged (no such table: seal)."):
        check(written)


def test_entries_that_are_left_unread_may_outlive_their_file(tmp_path, monkeypatch):
    dropped = []
    monkeypatch.setattr("sys.unraisablehook", dropped.append)
    append(tmp_path / "ledger.db", ROWS)
    with LedgerReader(tmp_path / "ledger.db") as reader:
        entries = reader.entries()
        assert next(entries).number == 1
    del entries
    assert not dropped
