"""Findings about one deal, and the signed evidence that comes with each."""

import msgpack
import pytest

from tests.node.ledger.support import (
    MIDWAY,
    MON,
    TUE,
    Deal,
    cells,
    charter_with,
    closed,
    entries_of,
    flows,
    sale,
)
from tests.runs.audit.support import changed, with_last
from wattmesh_node.ledger.records import decode_record
from wattmesh_protocol.messages import Signed

DEAL = sale()
CALL, OFFER, OUTCOME = DEAL.lines("bob")
ORDERS = {"ann": [(12, -100, MIDWAY)], "bob": [(12, 100, MIDWAY)]}


@pytest.fixture
def run(run):
    for day in (MON, TUE):
        run.meter(day, ann={12: -300}, bob={12: 300}, cat={12: 300})
    return run


def trading(energy_wh, price):
    """The orders of DEAL, with another outcome."""
    return Deal("pool", ORDERS, [("ann", 0, "bob", 0, energy_wh, price)])


def check_finding(run, fault, *evidence, marked, lost=""):
    """The one finding. Each piece of evidence must be in the ledger and entry that it names."""
    (finding,) = run.audit().findings
    assert finding.message == f"Deal pool/2017-04-03/1/ann: {fault}."
    for shown, (holder, signed) in zip(finding.evidence, evidence, strict=True):
        assert shown.ledger == str(run.path(holder))
        assert Signed(*map(bytes.fromhex, (shown.statement, shown.signature, shown.attachment))) == signed
        assert decode_record(*entries_of(run.path(holder), number=shown.entry)) == signed
    assert finding.members == tuple(marked.split())
    assert [booked.day.date for booked in run.days] == [MON, TUE]
    assert {"ann", "bob", "cat"} - {*finding.members, lost} <= set(run.days[0].books)


def test_sound_deals_pass_and_each_signature_is_counted_once(run):
    run.trade(DEAL, sale(wave=2), sale(day=TUE))
    verdict = run.audit()
    assert verdict.passed and (verdict.ledgers, verdict.deals, verdict.signatures) == (3, 3, 9)


@pytest.mark.parametrize("holder", ["ann", "bob"])
@pytest.mark.parametrize(
    ("place", "author"), [(0, "ann"), (1, "bob"), (2, "ann")], ids=["call", "offer", "outcome"]
)
def test_a_false_signature_is_found_even_where_another_ledger_has_the_true_one(run, holder, place, author):
    lines = DEAL.lines(holder)
    lines[place] = false = changed(lines[place], signature=bytes(64))
    run.trade(DEAL, **{holder: lines})
    fault = f"{holder} holds a false statement: the signature is not {author}'s for this community"
    check_finding(run, fault, (holder, false.record), marked=holder)


def test_a_true_signature_does_not_cover_another_statement(run):
    false = changed(OUTCOME, content=trading(50, MIDWAY).outcome("bob").content)._replace(kind="dispute")
    run.trade(DEAL, bob=[CALL, OFFER, OUTCOME, false])
    fault = "bob holds a false statement: the signature is not ann's for this community"
    check_finding(run, fault, ("bob", false.record), marked="bob")


def test_evidence_that_is_stored_in_an_unusual_encoding_names_its_entry(run):
    no_attachment = msgpack.packb(["signed", DEAL.call.content, bytes(64)])
    run.add("bob", DEAL.line("call", no_attachment))
    ((shown,),) = [finding.evidence for finding in run.audit().findings]
    assert (shown.entry, shown.statement, shown.signature) == (4, DEAL.call.content.hex(), "00" * 64)


def test_an_offer_from_outside_the_roster(run):
    deal = sale(buyer="eve")
    run.add("ann", *deal.lines("ann"))
    check_finding(
        run,
        "ann holds a false statement: 'eve' is not in the roster",
        ("ann", deal.offers["eve"]),
        marked="ann",
    )


def test_two_calls_for_one_deal(run):
    other = sale(200)
    run.trade(DEAL, bob=other.undecided("bob"))
    check_finding(
        run, "ann signed 2 different calls", ("ann", DEAL.call), ("bob", other.call), marked="ann bob"
    )


@pytest.mark.parametrize("kind", ["outcome", "dispute"])
def test_two_outcomes_for_one_deal(run, kind):
    other = trading(50, MIDWAY).outcome("bob")
    run.trade(DEAL, bob=[CALL, OFFER, DEAL.line(kind, other)])
    check_finding(
        run, "ann signed 2 different outcomes", ("ann", DEAL.outcome("ann")), ("bob", other), marked="ann bob"
    )


@pytest.mark.parametrize(
    ("deal", "fault"),
    [
        (trading(101, MIDWAY), "more energy than was ordered"),
        (trading(100, MIDWAY + 1), "a price beyond the order's limit"),
    ],
)
def test_a_just_dispute_blames_the_convener(run, deal, fault):
    run.trade(deal, bob=[CALL, OFFER, deal.line("dispute", deal.outcome("bob"))])
    evidence = ("bob", OFFER.record), ("bob", deal.outcome("bob"))
    check_finding(run, f"ann signed an outcome that breaks bob's offer: {fault}", *evidence, marked="ann bob")


def test_a_groundless_dispute_blames_the_member(run):
    run.trade(DEAL, bob=[CALL, OFFER, OUTCOME._replace(kind="dispute")])
    fault = "bob refused an outcome that keeps to its offer"
    check_finding(run, fault, ("bob", OFFER.record), ("bob", OUTCOME.record), marked="bob")


def test_a_member_that_made_no_offer_has_nothing_to_dispute(run):
    run.trade(DEAL, cat=[CALL, DEAL.line("dispute", DEAL.outcome("cat"))])
    check_finding(
        run, "cat refused an outcome that keeps to its offer", ("cat", DEAL.outcome("cat")), marked="cat"
    )


@pytest.mark.parametrize(
    ("orders", "fault"),
    [
        ({"ann": [(24, -100, MIDWAY)]}, "an order is for a slot outside the day"),
        ({"ann": [(12, 0, MIDWAY)]}, "an order has no energy"),
        ({"bob": [(24, 100, MIDWAY)]}, "an order is for a slot outside the day"),
        ({"bob": [(12, 0, MIDWAY)]}, "an order has no energy"),
    ],
)
def test_a_decision_on_orders_that_break_the_rules(run, orders, fault):
    run.trade(deal := Deal("pool", ORDERS | orders))
    check_finding(
        run,
        f"ann decided on orders that break the rules: {fault}",
        ("ann", deal.outcome("ann")),
        marked="ann bob",
    )


def test_a_decision_on_an_offer_to_another_call(run):
    run.add("ann", CALL, sale(200).lines("bob")[1], DEAL.lines("ann")[2])
    check_finding(
        run,
        "ann decided on orders that break the rules: another call",
        ("ann", DEAL.outcome("ann")),
        marked="ann",
    )


@pytest.mark.parametrize("deal", [trading(99, MIDWAY), trading(100, MIDWAY - 1), Deal("pool", ORDERS)])
def test_an_outcome_that_both_sides_accept_must_still_follow_the_rule(run, deal):
    run.trade(deal)
    check_finding(
        run,
        "ann signed an outcome that its offers do not give",
        ("ann", deal.outcome("ann")),
        marked="ann bob",
    )


def test_a_convener_cannot_book_other_trades_than_it_signed(run):
    dearer = changed(OUTCOME, attachment=cells([0, 0, 1, 0, 100, MIDWAY + 1]))
    run.trade(DEAL, ann=[CALL, OFFER, dearer])
    check_finding(
        run, "ann signed an outcome that its offers do not give", ("ann", dearer.record), marked="ann"
    )


@pytest.mark.parametrize("seed", range(4))
def test_ties_are_replayed_under_the_charters_seed(run, seed):
    run.charter = charter_with(seed=seed)
    orders = {"ann": [(12, -1, MIDWAY)], "bob": [(12, 1, MIDWAY)], "cat": [(12, 1, MIDWAY)]}
    first = min(("bob", "cat"), key=lambda name: DEAL.id.tie_key(seed, name))
    run.trade(Deal("pool", orders, [("ann", 0, first, 0, 1, MIDWAY)], charter=run.charter))
    assert run.findings() == []


@pytest.mark.parametrize(("kept", "proof"), [([], CALL), ([CALL, OFFER], OUTCOME)], ids=["call", "outcome"])
def test_a_convener_cannot_forget_what_it_sent(run, kept, proof):
    run.trade(DEAL, ann=kept, cat=[CALL])
    check_finding(run, "ann's ledger lacks what it sent to bob", ("bob", proof.record), marked="ann")


ANOTHER_OFFER = Deal("pool", ORDERS | {"bob": [(12, 99, MIDWAY)]}).lines("bob")[1]


@pytest.mark.parametrize("kept", [[], [CALL], [CALL, ANOTHER_OFFER]], ids=["nothing", "no offer", "another"])
def test_a_member_cannot_forget_its_offer(run, kept):
    run.trade(DEAL, bob=kept)
    check_finding(run, "bob's ledger lacks the offer that it signed", ("ann", OFFER.record), marked="bob")


@pytest.mark.parametrize("fills", [[0, 0, 100, MIDWAY - 1], [0, 0, 99, MIDWAY], []])
def test_a_member_cannot_book_other_fills(run, fills):
    false = changed(OUTCOME, attachment=cells(fills))
    run.trade(DEAL, bob=[CALL, OFFER, false])
    check_finding(
        run, "bob booked trades that the outcome does not give it", ("bob", false.record), marked="bob"
    )


def test_an_offer_that_came_too_late_is_void(run):
    without_bob = Deal("pool", {"ann": ORDERS["ann"]})
    run.trade(without_bob, bob=[CALL, OFFER, DEAL.line("outcome", without_bob.outcome("bob"))])
    assert run.findings() == []


def test_a_void_offer_has_no_fills(run):
    without_bob = Deal("pool", {"ann": ORDERS["ann"]})
    false = changed(without_bob.lines("ann")[-1], attachment=OUTCOME.record.attachment)
    run.trade(without_bob, bob=[CALL, OFFER, false])
    check_finding(
        run, "bob booked trades that the outcome does not give it", ("bob", false.record), marked="bob"
    )


@pytest.mark.parametrize(
    ("outcome", "fault"),
    [
        (changed(OUTCOME, attachment=cells([0, 0, 100, 1])).record, "trades that have no receipt"),
        (Deal("pool", ORDERS, fills={"bob": [0, 9, 100, 1]}).outcome("bob"), "a fill has no other party"),
    ],
    ids=["forged", "signed"],
)
def test_a_member_cannot_book_what_it_likes_when_the_convener_has_lost_the_day(run, outcome, fault):
    run.trade(DEAL, ann=[], bob=[CALL, OFFER, DEAL.line("outcome", outcome)])
    run.restore("ann", TUE)
    check_finding(
        run, f"bob booked what it should have refused: {fault}", ("bob", outcome), marked="bob", lost="ann"
    )


def test_one_unsound_deal_hides_no_other_and_all_days_are_booked(run):
    run.trade(DEAL, bob=[])
    run.trade(sale(wave=2), bob=[])
    run.trade(sale(wave=3), sale(day=TUE))
    assert run.findings() == [
        f"Deal pool/2017-04-03/{wave}/ann: bob's ledger lacks the offer that it signed." for wave in (1, 2)
    ]
    assert [booked.day.date for booked in run.days] == [MON, TUE]


THREE = Deal(
    "pool",
    {"ann": [(12, -200, MIDWAY)], "bob": ORDERS["bob"], "cat": ORDERS["bob"]},
    [
        ("ann", 0, name, 0, 100, MIDWAY)
        for name in sorted(("bob", "cat"), key=lambda n: DEAL.id.tie_key(0, n))
    ],
)


def test_a_price_that_is_off_by_a_millionth_marks_only_the_member_that_booked_it(run):
    run.trade(THREE, bob=with_last(THREE.lines("bob"), attachment=cells([0, 0, 100, MIDWAY - 1])))
    assert run.marks() == [(f"Deal {DEAL.id}: bob booked trades that the outcome does not give it.", "bob")]


def test_one_members_false_signature_hides_no_fault_of_another_in_the_same_deal(run):
    cheaper = with_last(THREE.lines("cat"), attachment=cells([0, 0, 100, MIDWAY - 1]))
    run.trade(THREE, bob=with_last(THREE.lines("bob"), signature=bytes(64)), cat=cheaper)
    run.add("ann", closed(0, 0))
    assert [finding.members for finding in run.audit().findings] == [("bob",), ("cat",), ("ann",)]


def test_a_member_in_doubt_is_bound_by_its_convener_whatever_a_third_has_booked(run):
    run.trade(THREE, bob=[], cat=THREE.undecided("cat"))
    assert run.audit().marked == {"bob"}
    assert flows(run.days[0].books["cat"])["retail", "ann", 12] == (100, 100 * MIDWAY)


def test_a_ledger_of_forged_statements_has_one_finding_for_the_deal(run):
    run.trade(DEAL, bob=[changed(line, signature=bytes(64)) for line in DEAL.lines("bob")])
    assert len(run.findings()) == 1


@pytest.mark.parametrize("stage", ["undo-retail", "estimate+3"])
def test_a_call_for_a_step_that_no_timetable_has_is_not_excused(run, stage):
    run.add("bob", Deal(stage, {"ann": []}).lines("ann")[0])
    assert run.marks() == [(f"Deal {stage}/{MON}/1/ann: ann's ledger lacks what it sent to bob.", "ann")]


def test_a_conveners_fault_does_not_touch_a_member_that_only_heard_its_call(run):
    run.trade(trading(99, MIDWAY), cat=[CALL])
    assert run.audit().marked == {"ann", "bob"}


@pytest.mark.parametrize(("cluster", "marked"), [(0, set()), (1, {"ann"})])
def test_clusters_that_were_formed_from_forecasts_are_formed_again(run, cluster, marked):
    forecasts = dict.fromkeys(("ann", "bob"), ((0, 0, 0, 5, 0), (1, 0, 0, -5, 0)))
    run.trade(Deal("clustering", forecasts, notice=[(0, 0), (1, cluster)]))
    assert run.audit().marked == marked


def test_what_follows_from_an_unsound_deal_is_no_second_finding(run):
    deal = sale(400)
    run.add("bob", *with_last(deal.lines("bob"), signature=bytes(64)), closed(0, 0))
    assert ["false statement" in finding for finding in run.findings()] == [True]
