"""What a running node writes, and what a restarted one knows."""

from datetime import date

import pytest

from tests.node.ledger.support import (
    CHARTER,
    MIDWAY,
    MON,
    RULES,
    THU,
    TUE,
    WED,
    Line,
    admission,
    auction,
    charter_with,
    closed,
    entries_of,
    journal_of,
    nonzero,
    reading,
    refused,
    sale,
    write_ledger,
)
from wattmesh_node.ledger.records import Gap, Opening, decode_record
from wattmesh_node.ledger.signed import SignedOrders, SignedOutcome
from wattmesh_protocol.codec import decode_deal_message
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.messages import Step


def stored(path):
    return [(e.gate, e.day, e.kind, decode_record(e), e.deal) for e in entries_of(path)]


def at(gate, *lines):
    return [(gate, str(day), *rest) for day, *rest in lines]


def add(journal, *lines):
    for day, kind, record, _ in lines:
        if kind in ("call", "offer"):
            journal.day(day)
            journal.add_orders(SignedOrders.of(record, decode_deal_message(record.content), RULES["pool"]))
        elif kind == "outcome":
            journal.add_outcome(
                SignedOutcome.of(record, decode_deal_message(record.content), RULES["pool"], "bob")
            )
        else:
            journal.add(day, kind, record)


OPENING = (0, "", "opening", Opening(CHARTER, "bob"), "")


def test_a_new_ledger_holds_its_opening_at_once(path):
    with journal_of(path) as journal:
        assert stored(path) == [OPENING]
        assert (journal.progress.gate, journal.billed, journal.gap.first_safe) == (0, 0, date.min)
        assert journal.last_closed is None and journal.open_days == {}


def test_entries_carry_their_gate_day_and_deal(path):
    deal = sale()
    with journal_of(path) as journal:
        journal.progress.gate = 50
        add(journal, reading({12: 100}), *deal.undecided("bob"))
        assert journal.in_doubt() == [deal.id] and journal.awaited_outcomes() == {deal.id.convener: [deal.id]}
        journal.progress.gate = 60
        add(journal, deal.lines("bob")[-1])
        assert journal.in_doubt() == [] and nonzero(journal.day(MON).bought_wh()) == {12: 100}
        journal.commit()
    early = at(50, reading({12: 100}), *deal.undecided("bob"))
    assert stored(path) == [OPENING, *early, *at(60, deal.lines("bob")[-1])]


def test_a_restart_goes_on_with_the_open_days_and_their_reservations(path):
    monday, tuesday = sale(), sale(70, day=TUE)
    write_ledger(path, "bob", [*monday.lines("bob"), *tuesday.undecided("bob"), closed(5, 6)], gate=50)
    with journal_of(path) as journal:
        assert (journal.progress.gate, list(journal.open_days), journal.in_doubt()) == (
            50,
            [TUE],
            [tuesday.id],
        )
        assert list(journal.day(TUE).deals) == [tuesday.id]
        assert journal.day(TUE).positions[tuesday.id].committed.tolist() == [[12, 70, MIDWAY]]


def test_bills_add_up_and_the_latest_day_is_the_last_closed_in_whatever_order_they_close(path):
    closings = [closed(1, 9), closed(-20, 9, day=WED), closed(2**70, 9, day=TUE)]
    expected = (2**70 - 19, WED, closings[1].record.figures, {})

    def state(journal):
        day, closing = journal.last_closed
        return journal.billed, day, closing.figures, journal.open_days

    with journal_of(path) as journal:
        add(journal, *(reading({}, day) for day in (MON, TUE, WED)))
        for line in closings:
            journal.close(line.day, line.record)
        journal.commit()
        assert state(journal) == expected
    assert [record.open_from for *_, kind, record, _ in stored(path) if kind == "closing"] == [MON, TUE, TUE]
    with journal_of(path) as journal:
        assert state(journal) == expected


def test_a_day_that_closes_anew_counts_once_also_after_closings_that_carry_no_total(path):
    write_ledger(path, "bob", [closed(1, 9), closed(20, 9, day=TUE)])
    with journal_of(path) as journal:
        journal.reopen(MON, 2)
        journal.commit()
    with journal_of(path) as journal:
        assert (journal.billed, list(journal.open_days), journal.day(MON).later) == (21, [MON], 2)
        journal.close(MON, closed(300, 9).record)
        journal.commit()
    with journal_of(path) as journal:
        assert (journal.billed, journal.last_closed[0], journal.open_days) == (320, TUE, {})


def test_a_deal_is_found_on_an_open_day_and_on_a_closed_one(path):
    monday, tuesday = sale(), sale(70, day=TUE)
    write_ledger(path, "bob", [*monday.lines("bob"), closed(5, 6)])
    with journal_of(path) as journal:
        add(journal, *tuesday.undecided("bob"))
        assert journal.deal(monday.id).outcome == monday.outcome("bob")
        assert journal.deal(tuesday.id).offers["bob"].signed == tuesday.offers["bob"]
        assert [journal.deal(sale(wave=2, day=day).id) for day in (MON, TUE, WED)] == [None] * 3
        assert list(journal.open_days) == [TUE]


@pytest.mark.parametrize("closing", [[], [closed(5, 6)]], ids=["open", "closed"])
def test_a_dispute_is_on_disk_at_once_and_reopens_no_day(path, closing):
    deal, refusal = sale(), sale(200).outcome("bob")
    write_ledger(path, "bob", [*deal.lines("bob"), *closing], gate=50)
    with journal_of(path) as journal:
        journal.add_dispute(deal.id, refusal)
        assert stored(path)[-1:] == at(50, deal.line("dispute", refusal))
        assert journal.deal(deal.id).disputed == refusal and (MON in journal.open_days) == (not closing)


def test_history_is_one_stage_over_the_days_asked_for(path):
    deals = [sale(10), auction(15), sale(20, day=TUE), sale(30, day=WED)]
    lines = [line for deal in deals for line in deal.lines("bob")]
    write_ledger(path, "bob", [*lines, closed(0, 0), closed(0, 0, day=TUE)])
    with journal_of(path) as journal:

        def bought_wh(stage, *days):
            return [position.bookings[0, 1] for position in journal.history(stage, days)]

        assert bought_wh("pool", MON, TUE, WED, THU) == [10, 20, 30]
        assert bought_wh("day-ahead", MON, TUE, WED) == [15]
        add(journal, *sale(40, day=WED, wave=2).lines("bob"))
        assert bought_wh("pool", TUE, WED) == [20, 30, 40]


def test_history_keeps_a_closed_day_only_while_it_is_asked_for(path):
    write_ledger(path, "bob", [*sale().lines("bob"), closed(0, 0)])
    with journal_of(path) as journal:
        (first,) = journal.history("pool", [MON])
        assert journal.history("pool", [MON, TUE])[0] is first
        assert journal.history("pool", [TUE]) == []
        assert journal.history("pool", [MON])[0] is not first


def test_days_that_were_given_up_stay_shut(path):
    write_ledger(path, "bob", [*(reading({}, day=day) for day in (MON, TUE, WED)), Line("", "gap", Gap(TUE))])
    with journal_of(path) as journal:
        assert journal.void_before == TUE and list(journal.open_days) == [TUE, WED]


def test_a_gap_keeps_the_open_days_and_bars_signing_for_those_that_may_have_begun(path):
    write_ledger(path, "bob", [reading({})], gate=50)
    with journal_of(path) as journal:
        assert journal.add_gap(TUE) == THU
    assert stored(path)[-1:] == at(50, Line("", "gap", Gap(THU, TUE)))
    with journal_of(path) as journal:
        assert list(journal.open_days) == [MON] and journal.lost_since == 50
        steps = Step("pool", WED, 1), Step("pool+2", MON, 1), Step("pool", THU, 1), Step("pool+3", MON, 1)
        assert list(map(journal.may_sign, steps)) == [False, False, True, True]


def test_each_certificate_is_stored_once_and_known_after_a_restart(path):
    dan, eve = admission("dan"), admission("eve")
    for given, roster in ([dan], ["dan"]), ([dan, eve], ["dan", "eve"]), ([], ["dan", "eve"]):
        # A member that joined later is known to its own seal only by its certificate.
        with journal_of(path, "dan", certificates=given) as journal:
            assert list(journal.directory.roster) == ["ann", "bob", "cat", *roster]
    assert stored(path)[1:] == at(0, Line("", "certificate", dan), Line("", "certificate", eve))


def start(path, **options):
    with journal_of(path, **options):
        pass


def test_another_members_ledger_is_refused(path):
    write_ledger(path, "ann")
    with refused(f"{path}: belongs to ann, not bob. ...", InputError):
        start(path)


def test_a_ledger_begun_with_other_settings_is_refused(path):
    write_ledger(path, "bob")
    with refused(f"{path}: was begun with other community settings (seed, fee). ...", InputError):
        start(path, charter=charter_with(fee=1, seed=2))


def test_a_ledger_sealed_by_another_is_refused_and_left_as_it_is(path):
    before = write_ledger(path, "bob", key="ann").read_bytes()
    with refused(f"{path}: the seal was changed: the signature is not bob's for this community."):
        start(path, certificates=[admission("dan")])
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("line", "entry"),
    [
        (Line("", "gap", b"\xc1"), "gap"),
        (Line(MON, "closing", b"\xc1"), "closing 2017-04-03"),
        (closed("plenty", 0), "closing 2017-04-03"),
    ],
)
def test_a_garbled_gap_or_closing_is_named(path, line, entry):
    write_ledger(path, "bob", [line])
    with refused(f"{path}: entry 2 ({entry}) cannot be accepted: ..."):
        start(path)
