"""The bodies of entries, and the entries that belong to no day."""

import struct
from dataclasses import asdict, replace
from datetime import date

import msgpack
import msgspec
import numpy as np
import pytest
import zstandard

from tests.node.ledger.support import (
    BATTERY,
    CHARTER,
    EXPORT,
    IMPORT,
    MON,
    TUE,
    WED,
    Line,
    admission,
    metered,
    reading,
    refused,
    rules_of,
    sql,
    write_ledger,
)
from wattmesh_node.ledger.history import History
from wattmesh_node.ledger.profiles import Profile
from wattmesh_node.ledger.records import Gap, Opening, decode_record, read_directory, read_opening
from wattmesh_node.ledger.store import Entry, LedgerReader
from wattmesh_orchestrator.accounts.battery_kinds import MeasuredBattery, PlannedBattery, RuleBattery
from wattmesh_protocol.directory import Directory
from wattmesh_protocol.errors import PeerError


def read(path, reader, *arguments):
    with LedgerReader(path) as ledger:
        return reader(ledger, *arguments)


def entry(kind, body):
    return Entry(1, 0, "", kind, "", body, b"")


def test_a_profile_is_a_table_of_load_generation_and_both_prices():
    body = msgspec.msgpack.encode(Profile.of("metering", metered({0: 7, 1: -9}, slots=2)))
    slots = struct.pack("<8i", 7, 0, 300_000, 80_000, 0, 9, 300_000, 80_000)
    assert msgpack.unpackb(body) == {"stage": "metering", "slots": slots}
    day = decode_record(entry("reading", body)).day()
    columns = day.load_wh, day.generation_wh, day.import_price, day.export_price
    assert [column.tolist() for column in columns] == [[7, 0], [0, 9], [300_000] * 2, [80_000] * 2]


RULE = RuleBattery(BATTERY, 3600, 5)
PLANNED = PlannedBattery(BATTERY, 3600, 5, np.array([[1, 2, 3, 4]]))
SLOT = np.array([[-7, 8, 9]])
SWINGS = np.array([[0, 600, -5], [0, 3000, 5]])
CHARGED = {"charged": [asdict(BATTERY), 3600, 5]}
STEERED = CHARGED | {"steering": struct.pack("<4i", 1, 2, 3, 4)}
MEASURED = {"measured": struct.pack("<3i", -7, 8, 9)}


@pytest.mark.parametrize(
    ("battery", "fields"),
    [
        (RULE, CHARGED),
        (PLANNED, STEERED),
        (MeasuredBattery(SLOT), MEASURED),
        (MeasuredBattery(SLOT, RULE), CHARGED | MEASURED),
        (MeasuredBattery(SLOT, PLANNED), STEERED | MEASURED),
        (
            MeasuredBattery(SLOT, RULE, SWINGS),
            CHARGED | MEASURED | {"swings": SWINGS.astype("<i4").tobytes()},
        ),
    ],
)
def test_a_profile_keeps_each_kind_of_battery_in_the_fields_that_ledgers_have(battery, fields):
    body = msgspec.msgpack.encode(Profile.of("metering", replace(metered({}, slots=1), battery=battery)))
    always = {"stage": "metering", "slots": struct.pack("<4i", 0, 0, IMPORT, EXPORT)}
    assert list(msgpack.unpackb(body).items()) == list(
        msgpack.unpackb(msgpack.packb(always | fields)).items()
    )
    np.testing.assert_equal(asdict(decode_record(entry("reading", body)).day().battery), asdict(battery))


@pytest.mark.parametrize("swings", [[[0, 600, 1]], [[1, 3600, 1]], [[0, 3600, 1], [0, 0, 1]]])
def test_swings_that_do_not_fill_the_slots_are_refused(swings):
    day = replace(metered({}, slots=1), battery=MeasuredBattery(SLOT, RULE, np.array(swings)))
    with refused("its swings do not fill its slots", PeerError):
        Profile.of("metering", day).day()


@pytest.mark.parametrize(
    ("kind", "body"),
    [
        ("recipe", b"\x80"),
        ("charge", b"\xc1"),
        ("charge", 12),
        ("charge", msgpack.packb({"level": "full"})),
        ("charge", b"\x81\xa1x" + b"\x91" * 100_000),
        ("charge", zstandard.compress(msgpack.packb({"level": 1}))[:-1]),
        ("charge", zstandard.compress(msgpack.packb({"level": 1, "more": bytes(2**20)}))),
        ("charge", zstandard.ZstdCompressor(write_content_size=False).compress(msgpack.packb({"level": 1}))),
    ],
    ids=[
        "unknown kind",
        "not msgpack",
        "not bytes",
        "wrong type",
        "nested too deep",
        "cut",
        "too long",
        "no size",
    ],
)
def test_a_body_that_cannot_be_decoded_is_refused(kind, body):
    with refused("it cannot be decoded: ...", PeerError):
        decode_record(entry(kind, body))


OPENING = Line("", "opening", Opening(CHARTER, "bob"))


@pytest.mark.parametrize("first", [reading({}), Line("", "opening", b"\xc1")])
def test_a_ledger_must_begin_with_its_opening(path, first):
    write_ledger(path, "bob", [first, OPENING], opening=False)
    with refused(f"{path}: entry 1 is not the opening of a ledger."):
        read(path, read_opening)


def test_an_emptied_ledger_has_no_opening(path):
    sql(write_ledger(path, "bob"), "DELETE FROM entries")
    with refused(f"{path}: entry 1 is not the opening of a ledger."):
        read(path, read_opening)


def test_certificates_extend_the_roster(path):
    write_ledger(path, "bob", [Line("", "certificate", admission("dan")), Line("", "gap", Gap(MON))])
    assert list(read(path, read_directory, Directory(CHARTER)).roster) == ["ann", "bob", "cat", "dan"]


@pytest.mark.parametrize(
    ("record", "fault"),
    [
        (admission("dan", invited_by="bob"), "a certificate with a false signature."),
        (b"\xc1", "it cannot be decoded: ..."),
    ],
    ids=["false", "garbled"],
)
def test_a_false_certificate_is_refused(path, record, fault):
    write_ledger(path, "bob", [Line("", "certificate", record)])
    with refused(f"{path}: entry 2 (certificate) cannot be accepted: {fault}"):
        read(path, read_directory, Directory(CHARTER))


@pytest.mark.parametrize(("gaps", "first_safe"), [([], date.min), ([TUE], TUE), ([MON, WED, TUE], WED)])
def test_the_latest_gap_counts(path, gaps, first_safe):
    write_ledger(path, "bob", [Line("", "gap", Gap(day)) for day in gaps])
    history = read(path, lambda ledger: History(ledger, Directory(CHARTER), "bob", rules_of))
    assert history.gap.first_safe == history.void_before == first_safe
