"""Peers say hello, and what they say in it may be false."""

from datetime import date, timedelta

import pytest

from tests.node.deals.harness import DAY, GREETING
from tests.node.deals.peers import (
    ASHS,
    AUCTION,
    NEXT_DAY,
    bid,
    call,
    community,
    hashed,
    hello,
    offer,
    offer_for,
    signed_by,
)
from wattmesh_protocol.messages import (
    Ask,
    AskRecords,
    AskStatus,
    AskSums,
    Call,
    DealId,
    Hello,
    Here,
    Outcome,
    Pass,
    Ping,
    Records,
    Resettlement,
    Step,
    Sums,
)
from wattmesh_protocol.messages import Testimony as Told

ENDS = [date.min, date(1971, 1, 1), DAY, date(2999, 12, 31), date.max]
METERING = Step("metering", DAY, 1)


def test_it_greets_until_it_is_answered_and_answers_a_greeting(start):
    node = start("birch", days=2)
    assert node.greeted == ["ash", "cedar"]
    node.hear("ash", GREETING)
    assert node.sent() == [("ash", hello(node))]
    node.hear("ash", hello(node), hello(node))
    assert node.sent() == [("ash", hello(node))]
    node.pass_night(DAY)
    assert [peer for peer, message in node.sent() if message == GREETING] == ["cedar"]


def test_a_peer_with_another_roster_is_not_heard_until_it_has_the_same(start):
    node = start("birch")
    node.reach(METERING)
    node.hear("ash", Hello(bytes(32), (Resettlement(DAY, DAY, DAY, True),), None), Ping())
    assert all("lists other members or flags" in reason for _, reason in node.reasons())
    assert node.reasons() and node.sent(Here) == [] and node.count_written("resettlement") == 0
    node.hear("ash", hello(node), Ping())
    assert len(node.sent(Here)) == 1


@pytest.mark.parametrize(("version", "host"), [(1, "its"), (3, "this")])
def test_a_peer_of_another_wire_version_is_named_until_it_has_the_same(start, version, host):
    node, ping = start("birch"), bytes([version]) + b"\x91\xa4ping"
    node.hear("ash", ping, ping)
    reason = f"it speaks version {version} of the wire protocol, and this node version 2. "
    reason += f"Upgrade wattmesh on {host} host"
    assert [(line["peer"], line["reason"]) for line in node.logged("peer_version_differs")] == [
        ("ash", reason)
    ]
    assert node.sent(Ping) == [("ash", Ping())]
    assert node.as_client(AskStatus(), as_operator=True).troubles == [f"ash: {reason}"]
    assert "Run the same wattmesh on both hosts" in node.as_client(ping).refusal
    node.hear("ash", Ping())
    assert node.as_client(AskStatus(), as_operator=True).troubles == []


def test_a_wish_to_settle_again_is_cut_to_the_window_stored_once_and_passed_on(start):
    node = start("birch", charter=community(correction_days=3), days=2)
    node.reach(METERING)
    node.hear("cedar", hello(node))
    node.sent()
    node.hear("ash", *[hello(node, Resettlement(NEXT_DAY, date.min, date.max, True))] * 2)
    cut = Resettlement(NEXT_DAY, NEXT_DAY - timedelta(3), NEXT_DAY, True)
    assert dict(node.sent())["cedar"] == hello(node, cut) and node.count_written("resettlement") == 1


def test_a_member_cannot_book_later_nights_to_outlast_its_revocation(start):
    node = start("birch", days=2)
    node.reach(METERING)
    nights = [DAY + timedelta(days) for days in range(180)]
    node.hear("ash", hello(node, *(Resettlement(night, date.min, night, True) for night in nights)))
    node.sent()
    node.hear("cedar", GREETING)
    ((_, told),) = node.sent(Hello)
    assert [wish.night for wish in told.resettlements] == [DAY, NEXT_DAY]


def test_wishes_at_the_ends_of_the_calendar_do_no_harm(start):
    node = start("birch", {12: 100}, days=2)
    node.reach(METERING)
    node.hear("ash", hello(node, *(Resettlement(n, a, b, True) for n in ENDS for a in ENDS for b in ENDS)))
    node.finish()
    assert [line["day"] for line in node.logged("day_closed")] == [str(DAY), str(NEXT_DAY)]


STAGES = [
    "pool+0",
    "pool+180",
    "pool+181",
    "pool+",
    "+1",
    "pool+-1",
    "day-ahead+1",
    "prices+1",
    "undo-retail",
]
STAGES += ["undo-retail+1", "undo-auction+180", "reopening", "reopening+1", "closing+1", "metering+1", "pool"]


@pytest.mark.parametrize("day", ENDS, ids=str)
@pytest.mark.parametrize("name", ["ash", "birch"])
def test_no_stage_and_no_date_in_any_message_stops_it(start, name, day):
    node = start(name, {12: 100}, community(markets=("auction", "retail")), days=6)
    for step in (Step(stage, day, 1) for stage in STAGES):
        theirs, own = DealId(step, "cedar"), DealId(step, name)
        called = signed_by("cedar", Call(theirs, b""), node)
        decided = signed_by("cedar", Outcome(theirs, bytes(32), (), b""), node)
        offered = offer(node, "cedar", called, [])
        asks = Ask(own, "call"), Ask(own, "outcome"), Ask(theirs, "offer"), AskSums(step, 1, 0)
        told = (Records(day, True, (Told(called, either, decided, b""),)) for either in (None, offered))
        node.hear("cedar", called, decided, offered, Pass(theirs), Sums(step, 1, 0, b""), *asks, *told)
        node.hear("cedar", hello(node, latest=called), AskRecords(day, -(2**63)), AskRecords(day, 2**64 - 1))
    assert node.written() == [] and node.logged("flood_dropped") == []
    node.finish()
    assert len(node.logged("day_closed")) == 6


def test_a_day_that_has_no_whole_slots_does_not_stop_it(start):
    node = start("birch", charter=community(timezone="Australia/Lord_Howe"))
    deal = DealId(Step("day-ahead", date(2024, 10, 6), 1), "ash")
    called = call(node, deal=deal)
    decided = signed_by("ash", Outcome(deal, hashed(called.content), (), b""), node)
    told = Told(called, offer(node, "cedar", called, [bid(1, 1)]), decided, b"")
    node.hear("cedar", Records(deal.step.day, True, (told,)))
    assert node.reasons() == [("cedar", "no such day")]


def test_it_tells_a_peer_the_last_orders_that_the_peer_has_signed(start):
    node = start("birch", {12: 1000})
    offer_for(node)
    node.restart()
    node.hear("ash", GREETING)
    assert node.sent(Hello) == [("ash", hello(node, latest=call(node)))]


def test_shown_its_own_forgotten_offer_it_signs_no_second_one(start):
    node = start("birch", {12: 1000}, community(waves=2))
    offered = offer_for(node)
    node.lose_ledger(is_restored=False)
    node.hear("ash", *[hello(node, latest=offered)] * 2)
    assert [line["trades_again"] for line in node.logged("ledger_behind")] == [str(NEXT_DAY)]
    node.hear("ash", call(node, deal=DealId(Step("day-ahead", DAY, 2), "ash")))
    node.pass_night(DAY)
    assert node.written() == []


def test_a_peer_cannot_make_it_believe_that_its_ledger_is_behind(start):
    node = start("birch", {12: 1000})
    forged = signed_by("ash", Call(DealId(AUCTION, "birch"), b""), node)
    for latest in (offer_for(node, deal=ASHS), call(node, deal=DealId(AUCTION, "cedar")), forged):
        node.hear("ash", hello(node, latest=latest))
    assert node.reasons() == [("ash", "the signature is not birch's for this community")]
    assert node.count_written("gap") == 0
