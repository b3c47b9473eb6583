"""What is unfinished, lost or unsigned is noted, and does not fail the audit."""

import pytest

from tests.node.ledger.support import (
    IMPORT,
    MIDWAY,
    MON,
    TUE,
    WED,
    Deal,
    auction,
    charter_with,
    closed,
    flows,
    nonzero,
    reading,
    sale,
)

LOST = "Days lost from a restored ledger, and booked from the other side's alone: "
INCOMPLETE = (
    "Incomplete bills, which leave out slots with no reading: {} ({} slots). "
    "Hand in the readings with `wattmesh correct`."
)


@pytest.fixture
def run(run):
    run.charter = charter_with(("ann", "bob"))
    run.add("ann")
    run.add("bob")
    return run


def notes_of(run):
    verdict = run.audit()
    assert verdict.findings == []
    return verdict.notes


def close_sale(run, name, day=MON):
    sign, utility = (1, IMPORT) if name == "bob" else (-1, 80_000)
    run.meter(day, **{name: {12: sign * 100}})
    run.add(name, closed(sign * 100 * MIDWAY, sign * 100 * utility, day=day))


def test_a_finished_run_needs_no_note(run):
    run.trade(sale())
    close_sale(run, "ann")
    close_sale(run, "bob")
    assert notes_of(run) == []


def test_an_unsigned_run(run):
    run.charter = charter_with(("ann", "bob"), signed=False)
    run.trade(Deal("pool", {"ann": []}, charter=run.charter))
    assert notes_of(run)[0] == "This run was simulated without signatures, so none were checked."
    assert run.audit().signatures == 0


@pytest.mark.parametrize(
    ("absent", "named"),
    [("c", "c"), ("cdefg", "c, d, e, f, g"), ("cdefgh", "c, d, e, f, g and 1 more")],
)
def test_members_with_no_ledger(run, absent, named):
    run.charter = charter_with(("ann", "bob", *absent))
    assert notes_of(run) == [f"Members with no ledger here: {named}."]


def test_a_day_is_open_from_its_first_reading_or_deal(run):
    run.expect(ann={})
    run.meter(MON, bob={})
    run.meter(TUE, bob={})
    run.trade(Deal("pool", {"ann": []}, day=WED))
    assert notes_of(run) == ["Days not yet closed: ann (1), bob (2)."]


def test_deals_that_nobody_has_decided_are_in_doubt_and_not_booked(run):
    run.meter(ann={12: -100}, bob={12: 100})
    for deal in (sale(), sale(day=TUE)):
        run.trade(deal, ann=deal.undecided("ann"), bob=deal.undecided("bob"))
    doubts = [f"pool/{day}/1/ann at {name}" for day in (MON, TUE) for name in ("ann", "bob")]
    assert notes_of(run)[1:] == [f"Deals still in doubt: {', '.join(doubts)}."]
    assert flows(run.days[0].books["bob"]) == {("utility", "utility", 12): (100, 100 * IMPORT)}


def test_the_conveners_outcome_binds_a_member_that_has_yet_to_hear_it(run):
    run.meter(ann={12: -100}, bob={12: 100})
    run.trade(deal := sale(), bob=deal.undecided("bob"))
    assert notes_of(run)[1:] == ["Deals still in doubt: pool/2017-04-03/1/ann at bob."]
    assert flows(run.days[0].books["bob"]) == {("retail", "ann", 12): (100, 100 * MIDWAY)}


@pytest.mark.parametrize(("lost", "kept", "sign"), [("ann", "bob", -1), ("bob", "ann", 1)])
def test_a_lost_day_is_booked_from_the_other_side_and_shows_no_saving(run, lost, kept, sign):
    for day in (MON, TUE):
        run.trade(sale(day=day), **{lost: []})
        close_sale(run, kept, day)
    run.restore(lost, WED)
    assert notes_of(run) == [f"{LOST}{lost} (2).", INCOMPLETE.format(lost, 48)]
    books, meter = run.days[0].books[lost], run.days[0].meters[lost]
    assert flows(books) == {("retail", kept, 12): (sign * 100, sign * 100 * MIDWAY)}
    used, idle = (meter.load_wh, meter.generation_wh)[::sign]
    assert (nonzero(used), nonzero(idle), meter.bill_alone()) == ({12: 100}, {}, sign * 100 * MIDWAY)


def test_a_lost_day_gathers_the_trades_of_all_its_partners_and_no_others(run):
    run.charter = charter_with()
    run.meter(ann={12: -100, 13: -5}, cat={12: -300, 13: 5})
    run.trade(sale(100, 100_000), sale(300, 200_000, seller="cat"), bob=[])
    run.trade(sale(5, slot=13, buyer="cat", wave=2))
    run.restore("bob", TUE)
    assert notes_of(run)[1:] == [f"{LOST}bob (1).", INCOMPLETE.format("bob", 24)]
    (booked,) = run.days
    assert flows(booked.books["bob"]) == {
        ("retail", "ann", 12): (100, 100 * 100_000),
        ("retail", "cat", 12): (300, 300 * 200_000),
    }
    meter = booked.meters["bob"]
    assert (nonzero(meter.net_wh), nonzero(meter.import_price)) == ({12: 400}, {12: 175_000})


def test_the_mean_price_of_a_lost_slot_is_whole_and_rounded_down(run):
    run.meter(ann={12: -3, 13: -1})
    run.trade(sale(1, 100_000), sale(2, 200_000, wave=2), sale(1, 90_000, slot=13, wave=3), bob=[])
    run.restore("bob", TUE)
    assert run.findings() == [] and run.days[0].meters["bob"].bill_alone() == 3 * 166_666 + 90_000


def test_a_lost_slot_whose_trades_cancel_has_no_price(run):
    run.charter = charter_with()
    run.meter(ann={12: -100}, cat={12: 100})
    run.trade(sale(100, 100_000), sale(100, 150_000, seller="bob", buyer="cat"), bob=[])
    run.restore("bob", TUE)
    assert run.findings() == [] and nonzero(run.days[0].meters["bob"].import_price) == {}


def test_what_a_restored_ledger_holds_of_a_lost_day_is_void(run):
    run.expect(ann={12: -100})
    run.meter(bob={12: 999})
    run.trade(deal := auction(), bob=deal.undecided("bob"))
    run.restore("bob", TUE)
    assert notes_of(run) == ["Days not yet closed: ann (1)."] and run.days == []


def test_a_deal_stays_in_doubt_when_its_convener_has_lost_the_day(run):
    run.meter(bob={12: 100})
    run.trade(deal := sale(), bob=deal.undecided("bob"))
    run.restore("ann", TUE)
    doubt = "Deals still in doubt: pool/2017-04-03/1/ann at bob."
    assert notes_of(run)[1:] == [doubt, INCOMPLETE.format("ann", 24)]
    assert flows(run.days[0].books["bob"]) == {("utility", "utility", 12): (100, 100 * IMPORT)}


@pytest.mark.parametrize(
    ("first_safe", "closing"), [(MON, []), (TUE, [closed(0, 0)])], ids=["its first safe day", "a closed day"]
)
def test_a_restore_excuses_neither(run, first_safe, closing):
    run.meter(ann={12: -100}, bob={})
    run.trade(sale(), bob=closing)
    run.restore("bob", first_safe)
    assert run.findings() == ["Deal pool/2017-04-03/1/ann: bob's ledger lacks the offer that it signed."]


def test_a_day_that_waits_for_its_prices_is_open(run):
    run.add("ann", reading({})._replace(kind="unpriced"))
    assert notes_of(run) == ["Days not yet closed: ann (1)."]
