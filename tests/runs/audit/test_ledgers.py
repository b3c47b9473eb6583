"""The audit's first step: a run's ledgers must be whole, and of one community."""

import pytest
from msgspec.structs import replace

from tests.node.ledger.support import (
    CHARTER,
    MON,
    TUE,
    WED,
    Line,
    admission,
    charter_with,
    flows,
    journal_of,
    reading,
    refused,
    sale,
    sql,
    write_ledger,
)
from tests.support import keys_of
from wattmesh._audit.run import audit
from wattmesh_node.ledger.store import LedgerReader
from wattmesh_protocol.directory import Directory, claim_in
from wattmesh_protocol.errors import FailureError, InputError


def trade_on(run, *days, buyer="bob"):
    for day in days:
        run.meter(day, **{"ann": {12: -100}, buyer: {12: 100}})
        run.trade(sale(day.day, day=day, buyer=buyer))


def test_a_folder_with_no_ledger_is_refused(run):
    with refused(f"{run.folder}: holds no nodes/NAME/ledger.db. Name the folder of a run.", InputError):
        run.audit()


def test_a_simulation_that_is_writing_is_refused(run):
    trade_on(run, MON)
    (run.folder / "undo.json").touch()
    with refused(
        f"{run.folder}: its simulation is writing the ledgers, or was stopped as it did. "
        "Wait for it, or repeat its command with --resume.",
        InputError,
    ):
        run.audit()


def test_more_ledgers_than_files_may_be_open_are_refused(run, monkeypatch):
    trade_on(run, MON)
    monkeypatch.setattr("resource.getrlimit", lambda which: (3, 3))
    with refused("A process may open 3 files, but this needs ...", FailureError):
        run.audit()


def test_every_damaged_ledger_is_named_and_the_sound_one_is_booked(run):
    names = ("ann", "bob", "cat", "dan", "eve", "fay")
    run.charter = charter_with(names)
    run.meter(**{name: {} for name in names})
    write_ledger(run.path("dan"), "dan", charter=run.charter, key="ann")
    run.write()
    run.path("ann").write_text("not a database " * 99)
    sql(run.path("bob"), "UPDATE entries SET gate = 1 WHERE number = 2")
    sql(run.path("cat"), "DELETE FROM entries")
    write_ledger(
        run.path("fay"), "fay", [Line("", "certificate", admission("gus"))], run.charter, opening=False
    )
    sql(run.path("fay"), "DELETE FROM seal")
    verdict = run.audit()
    assert [finding.message for finding in verdict.findings][:4] == [
        f"{run.path('ann')}: cannot be opened (file is not a database).",
        f"{run.path('bob')}: entry 2 (reading 2017-04-03) was changed after it was written.",
        f"{run.path('cat')}: entry 1 is not the opening of a ledger.",
        f"{run.path('dan')}: the seal was changed: the signature is not dan's for this community.",
    ]
    assert verdict.findings[4].message.startswith(f"{run.path('fay')}: the seal, over no entries")
    assert [finding.members for finding in verdict.findings] == [(n,) for n in names if n != "eve"]
    assert (verdict.ledgers, run.booked()) == (6, [(MON, "eve")])
    assert verdict.notes == ["Days not yet closed: eve (1)."]


def test_a_second_ledger_of_one_member(run):
    trade_on(run, MON)
    write_ledger(run.path("cat"), "bob")
    assert run.findings() == [f"{run.path('cat')}: is a second ledger of bob."]


def test_of_two_ledgers_of_one_member_the_one_in_anothers_folder_is_at_fault(run):
    run.charter = charter_with(("ann", "b b"))
    write_ledger(run.path("b%20b"), "b b", charter=run.charter)
    write_ledger(run.path("ann"), "b b", charter=run.charter)
    assert run.marks() == [(f"{run.path('ann')}: is a second ledger of b b.", "ann")]


@pytest.mark.parametrize("odd", ["ann", "cat"])
def test_the_ledger_whose_charter_differs_from_the_majoritys_is_named(run, odd):
    run.meter(ann={}, bob={}, cat={})
    write_ledger(run.path(odd), odd, charter=charter_with(fee=1))
    assert run.marks() == [(f"{run.path(odd)}: entry 1 (opening) has other settings than the rest.", odd)]


def test_a_newcomer_is_known_by_a_certificate_in_any_ledger(run):
    trade_on(run, MON, buyer="dan")
    for name in ("dan", "eve"):
        run.add(name, Line("", "certificate", admission(name)))
    assert run.findings() == [] and list(run.days[0].charter.roster) == ["ann", "bob", "cat", "dan", "eve"]


def test_a_member_cannot_invite_anyone(run):
    run.add("bob", Line("", "certificate", admission("dan", invited_by="bob")))
    fault = "entry 2 (certificate) cannot be accepted: a certificate with a false signature"
    assert run.findings() == [f"{run.path('bob')}: {fault}."]


def test_a_garbled_gap_is_a_finding(run):
    run.add("bob", Line("", "gap", b"\xc1"))
    (finding,) = run.findings()
    assert finding.startswith(f"{run.path('bob')}: entry 2 (gap) cannot be accepted: it cannot be decoded")


def test_an_entry_that_does_not_fit_costs_only_its_owner_that_day(run):
    trade_on(run, MON, TUE, WED)
    run.add("bob", sale(day=TUE).lines("bob")[0])
    (finding,) = run.audit().findings
    fault = "entry 14 (call pool/2017-04-04/1/ann) does not fit the entries before it: a second call"
    assert finding.message == f"{run.path('bob')}: {fault}"
    assert finding.members == ("bob",)
    assert run.booked() == [(MON, "ann", "bob"), (TUE, "ann"), (WED, "ann", "bob")]


@pytest.fixture
def teams(monkeypatch):
    """The sizes of the teams that the audit asks for. Their work is done here, with no process started."""
    sizes = []

    def map_here(work, cases, processes, in_child=lambda: None):
        sizes.append(processes)
        if processes > 1:
            in_child()
        yield from map(work, cases)

    monkeypatch.setattr("wattmesh._audit.ledgers.forked_map", map_here)
    return sizes


@pytest.mark.parametrize(("options", "size"), [({}, 1), ({"processes": 2}, 2)])
def test_days_come_in_order_however_many_processes_check_chains_and_days(run, teams, options, size):
    trade_on(run, WED, MON, TUE)
    progress = []
    verdict = run.audit(on_progress=lambda *counts: progress.append(counts), **options)
    assert verdict.passed and progress == [(1, 3), (2, 3), (3, 3)] and teams == [size, size]
    assert [flows(booked.books["bob"])["retail", "ann", 12][0] for booked in run.days] == [3, 4, 5]


def test_each_process_opens_the_ledgers_for_itself(run, teams, monkeypatch):
    trade_on(run, MON)
    run.write()
    opened, usual = [], LedgerReader._open
    monkeypatch.setattr(LedgerReader, "_open", lambda reader: (opened.append(reader.path), usual(reader)))
    assert audit(run.folder, processes=2).passed
    assert opened == [run.path("ann"), run.path("bob")] * (1 + len(teams))


def test_a_ledger_that_is_being_written_is_audited_as_it_was_at_the_start(run, teams):
    trade_on(run, MON, TUE)
    run.write()
    with journal_of(run.path("bob"), "bob", CHARTER) as journal:

        def write_more(booked):
            journal.add(*reading({}, TUE, slots=1)[:3])
            journal.commit()

        assert audit(run.folder, write_more, processes=2).passed and teams == [1, 1]
    assert not audit(run.folder).passed


def test_two_ledgers_that_admit_one_name_with_different_keys_are_both_read(run):
    directory, ticket = Directory(CHARTER), keys_of("ticket")
    other = replace(
        claim_in(admission("dan")), signing_key=keys_of("eve").signing_key, link_key=keys_of("eve").link_key
    )
    run.add("ann", Line("", "certificate", admission("dan")), reading({}))
    run.add("bob", Line("", "certificate", directory.certify(other, ticket.signing_seed)), reading({}))
    assert run.marks() == [] and run.booked() == [(MON, "ann", "bob")]


def test_a_chain_is_checked_as_it_was_when_its_ledger_was_opened(run, monkeypatch):
    trade_on(run, MON)
    run.write()
    with journal_of(run.path("bob"), "bob", CHARTER) as journal:

        def write_first(work, cases, *_):
            journal.add(*reading({}, TUE)[:3])
            journal.commit()
            yield from map(work, cases)

        monkeypatch.setattr("wattmesh._audit.ledgers.forked_map", write_first)
        assert run.marks() == []


def test_an_error_in_booking_a_sound_day_is_not_swallowed(run, monkeypatch):
    trade_on(run, MON)
    monkeypatch.setattr("wattmesh_node.ledger.day_state.book", lambda *_: [][0])
    with pytest.raises(IndexError):
        run.audit()
