"""A node answers from its ledger, and passes only once it can no longer place orders."""

import pytest

from tests.node.deals.harness import DAY
from tests.node.deals.peers import (
    ASHS,
    AUCTION,
    ELMS,
    METERING,
    NEXT_DAY,
    call_in,
    community,
    offer_for,
    outcome,
)
from wattmesh_protocol.messages import Ask, DealId, Here, Pass, Ping, Step


def answers(node, peer, deal, want):
    """Every ask also gets a sign of life, which tells a slow node from a silent one."""
    node.sent()
    node.hear(peer, Ask(deal, want))
    sent = node.sent(object)
    assert {to for to, _ in sent} == {peer} and isinstance(sent[-1][1], Here)
    return [message for _, message in sent[:-1]]


def test_a_ping_is_answered_with_where_the_node_is(start):
    node = start("birch")
    node.reach(AUCTION)
    node.hear("cedar", Ping())
    ((peer, here),) = node.sent(object)
    ten_at_night = node.charter.day(DAY).start - 2 * 3600
    assert (peer, here.context, here.gate, here.finished) == (
        "cedar",
        node.charter.context,
        ten_at_night,
        False,
    )


def test_it_passes_on_each_thing_only_once_its_phase_is_over(start):
    node = start("ash", {}, community(("ash", "elm"), ("birch",)))
    assert answers(node, "birch", ASHS, "call") == [] == answers(node, "elm", ELMS, "offer")
    node.reach(AUCTION)
    assert answers(node, "birch", ASHS, "call") == [Pass(ASHS)]
    assert answers(node, "elm", ELMS, "offer") == []
    node.hear("elm", Pass(ELMS))
    assert answers(node, "elm", ELMS, "offer") == [Pass(ELMS)]
    assert answers(node, "birch", ASHS, "outcome") == []


def test_it_passes_on_a_day_on_which_it_does_not_trade(start):
    deal = DealId(Step("day-ahead", NEXT_DAY, 1), "ash")
    assert answers(start("ash", {12: -500}), "birch", deal, "call") == [Pass(deal)]


def test_a_convener_repeats_its_call_and_has_no_outcome_before_it_decides(start):
    node = start("ash", {12: -500})
    called = call_in(node)
    assert answers(node, "birch", ASHS, "call") == [called]
    assert answers(node, "birch", ASHS, "outcome") == []


@pytest.mark.parametrize("day_is_closed", [False, True])
def test_a_member_repeats_its_offer(start, day_is_closed):
    node = start("birch", {12: 500}, days=2)
    signed = offer_for(node)
    if day_is_closed:
        node.hear("ash", outcome(node, signed))
        node.reach(Step("metering", NEXT_DAY, 1))
    assert len(node.logged("day_closed")) == day_is_closed
    assert answers(node, "ash", ASHS, "offer") == [signed]


def test_a_later_step_asks_again_for_an_outcome_in_doubt(start):
    node = start("birch", {12: 600})
    offer_for(node)
    node.reach(METERING)
    assert node.sent(Ask) == [("ash", Ask(ASHS, "outcome"))]


def in_doubt_at_the_end(start):
    node = start("birch", {12: 600})
    offered = offer_for(node)
    node.reach(Step("closing", DAY, 1), early_s=60)
    node.wait(60)
    node.sent()
    return node, offered


def test_at_the_end_it_waits_for_an_outcome_in_doubt_and_then_closes_the_day(start):
    node, offered = in_doubt_at_the_end(start)
    node.wait(3)
    assert node.sent(Ask) == [("ash", Ask(ASHS, "outcome"))] * 3 and not node.logged("day_closed")
    node.hear("ash", outcome(node, offered))
    assert len(node.logged("day_closed")) == 1


def test_at_the_end_it_waits_once_more_for_a_convener_that_is_absent(start):
    node = start("birch", {12: 1000}, community(consumers=("birch",), firm=True))
    offered = offer_for(node)
    node.wait(node.gate(Step("closing", DAY, 1)) + 5 - node.now())
    assert node.logged("peer_absent") and not node.logged("finished")
    node.hear("ash", outcome(node, offered, [[0, 0, 500, 200_000]]))
    node.finish()
    assert [line["bill"] for line in node.logged("day_closed")] == ["0.25"]


def test_the_last_wait_for_an_outcome_ends(start):
    node, _ = in_doubt_at_the_end(start)
    node.wait(300, peers_answer=True)
    assert node.logged("finished") == [{"in_doubt": [str(ASHS)]}]
