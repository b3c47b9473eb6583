"""What a node takes back when its clock was ahead, and how a part of a ledger is found and checked."""

from datetime import date

import pytest

from tests.node.ledger.days import amendment
from tests.node.ledger.support import (
    CHARTER,
    FRI,
    MON,
    THU,
    TUE,
    WED,
    Line,
    LineAt,
    closed,
    entries_of,
    forecast,
    journal_of,
    reading,
    refused,
    sale,
    signer,
    sql,
    write_ledger,
)
from wattmesh_node.ledger import store
from wattmesh_node.ledger.records import Gap, Missed, Start, decode_record
from wattmesh_node.ledger.retraction import last_offer_gate, retract_since, start_that_ran_ahead
from wattmesh_node.ledger.store import Ledger, LedgerReader, Retraction
from wattmesh_protocol.directory import claim_in
from wattmesh_protocol.signing import Verifier

WEEK_S = 7 * 86400


def at(gate, *lines):
    return [LineAt(gate, *line) for line in lines]


def standing(path):
    return [(entry.day[-2:], entry.kind) for entry in entries_of(path)[1:]]


def missed(start, last):
    return Line("", "missed", Missed(claim_in(amendment(start)), last))


def test_all_since_the_gate_is_taken_back_but_what_was_signed_and_what_that_rests_on(path):
    tuesday = [forecast({}, TUE), *sale(day=TUE).undecided("bob"), reading({}, TUE)]
    undated = [Line("", "start", Start(1)), Line("", "gap", Gap(MON)), missed(TUE, TUE), missed(MON, MON)]
    later = [closed(7, 7), *tuesday, forecast({}, WED), reading({}, WED), missed(WED, THU), *undated]
    write_ledger(path, "bob", [*at(49, reading({}), *sale(day=FRI).undecided("bob")), *at(50, *later)])
    with journal_of(path) as journal:
        journal.add(*closed(8, 8, day=WED)[:3])
        assert not journal.ledger.has_retractions and last_offer_gate(journal) == 50
        assert retract_since(journal, 50) == {MON, WED}
        assert journal.ledger.has_retractions and journal.ledger.days() == [MON, TUE, FRI]
    assert standing(path) == [
        *(("03", "reading"), ("07", "call"), ("07", "offer")),
        *(("04", "forecast"), ("04", "call"), ("04", "offer")),
        *(("", "gap"), ("", "missed"), ("", "missed"), ("", "retraction")),
    ]
    with journal_of(path) as journal:
        assert (journal.billed, journal.progress.gate, journal.ledger.last.deal) == (0, 50, "")
        assert [own.last for own in journal.missed] == [TUE, MON]


def test_a_restore_that_was_dated_too_late_is_moved_to_the_true_day(path):
    gaps = [
        Line("", "gap", gap) for gap in (Gap(MON), Gap(WED, TUE), Gap(date(2030, 1, 3), date(2030, 1, 1)))
    ]
    write_ledger(path, "bob", [*at(30, *gaps, reading({})), *at(60, Line("", "start", Start(1)))])
    with journal_of(path) as journal:
        assert retract_since(journal, 60, TUE) == set() and last_offer_gate(journal) == 0
    kept = [(e.gate, e.day, e.deal, decode_record(e)) for e in entries_of(path, kind="gap")]
    assert kept == [(30, "", "", gap) for gap in (Gap(MON), Gap(WED, TUE), Gap(THU, TUE))]
    assert not entries_of(path, kind="start")


@pytest.mark.parametrize(
    ("founded", "since", "now", "ran_s", "gate"),
    [
        (0, 0, 5030, 30, 5000),
        (0, 0, 5029, 30, 100),
        (0, 100, 630, 30, 100),
        (0, 0, 629, 30, None),
        (0, 101, 630, 30, None),
        (101, 0, 630, 30, None),
        (0, 0, 600, -30, 100),
        (0, 0, 599, -30, None),
        (0, 0, 10**7, WEEK_S, 5000),
        (0, 0, 10**7, WEEK_S + 1, None),
    ],
)
def test_the_clock_may_have_leapt_at_the_last_start_that_leaves_time_for_all_it_ran_since(
    path, founded, since, now, ran_s, gate
):
    # It went on from gate 100 with 4,500 on its clock, ran for 500 seconds, and then for `ran_s` from 9,000.
    starts = [LineAt(100, "", "start", Start(4500)), LineAt(5000, "", "start", Start(9000))]
    write_ledger(path, "bob", [*starts, *at(9000 + ran_s, reading({}))])
    with journal_of(path) as journal:
        assert start_that_ran_ahead(journal, founded, since, now) == gate


@pytest.fixture
def week(path):
    """Its entries 2 to 7."""
    return write_ledger(path, "bob", [reading({}, day) for day in (MON, TUE, WED, TUE, THU, FRI)])


def test_days_are_found_within_their_bounds_and_a_retracted_one_only_if_asked_for(week):
    with Ledger(week, signer("bob"), durable=False) as ledger:
        assert (ledger.days(TUE, WED), ledger.days(THU)) == ([TUE, WED], [THU, FRI])
        assert [entry.number for entry in ledger.entries_since(TUE, ["reading", "plan"], WED)] == [3, 5, 4]
        assert (ledger.numbers_of(TUE, WED), ledger.numbers_of(MON, MON)) == (range(2, 6), range(1, 3))
        assert not ledger.numbers_of(date.max, date.max) and ledger.first_day() == MON
        ledger.retract(0, Retraction([2, 3]))
        ledger.retract(0, Retraction([5]))
        assert (ledger.first_day(), ledger.first_day(or_retracted=True)) == (WED, MON)
        ledger.add(9, "d", "start", "e", Start(1))
        (unwritten,) = ledger.unwritten()
        ledger.commit()
        assert ledger.last_of() == unwritten
        ledger.check_seal(ledger.check_chain(), "bob", Verifier(CHARTER))


def test_a_ledger_without_days_has_no_first_and_one_that_is_no_date_is_damage(path):
    with LedgerReader(write_ledger(path, "bob")) as ledger:
        assert ledger.first_day() is None
    sql(path, "UPDATE entries SET day = 'Monday'")
    with LedgerReader(path) as ledger, refused(f"{path}: is damaged (...'Monday')."):
        ledger.first_day()


@pytest.mark.parametrize("number", range(1, 8))
@pytest.mark.parametrize("damage", ["UPDATE entries SET gate = 1", "DELETE FROM entries"])
def test_a_check_of_some_entries_reaches_one_beyond_them_and_rests_on_the_link_before(week, damage, number):
    sql(week, f"{damage} WHERE number = {number}")
    with LedgerReader(week) as ledger:
        assert ledger.check_chain(range(0))
        if number in (3, 4, 5):
            with refused(f"{week}: entry {number} ..."):
                ledger.check_chain(range(3, 5))
        elif number == 2 and "DELETE" in damage:
            with refused(f"{week}: entry 3 ..."):
                ledger.check_chain(range(3, 5))
        else:
            assert ledger.check_chain(range(3, 5)).number >= 6


def test_a_check_from_the_first_entry_needs_no_link_before_it(week):
    with LedgerReader(week) as ledger:
        assert ledger.check_chain(range(1, 3)).number == 7


@pytest.mark.parametrize(
    ("checked", "number", "is_found"), [(3, 3, False), (3, 4, True), (3, 7, True), (7, 1, True)]
)
def test_a_start_checks_the_last_entries_of_a_long_ledger(week, monkeypatch, checked, number, is_found):
    monkeypatch.setattr(store, "CHECKED_AT_START", checked)
    sql(week, f"UPDATE entries SET gate = 1 WHERE number = {number}")
    if is_found:
        with refused(f"{week}: entry {number} ..."):
            Ledger(week, signer("bob"))
    else:
        Ledger(week, signer("bob")).close()


def test_an_entry_whose_text_is_no_longer_text_is_named(week):
    sql(week, "UPDATE entries SET kind = CAST(x'ff' AS TEXT) WHERE number = 4")
    with refused(f"{week}: entry 4 (...) was changed after it was written."), LedgerReader(week) as ledger:
        ledger.check_chain()
