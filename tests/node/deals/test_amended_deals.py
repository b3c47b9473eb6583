"""Deals among members that know an amendment, or of whom only one does."""

import pytest

from tests.node.deals.harness import DAY
from tests.node.deals.peers import (
    ASHS,
    AUCTION,
    ELMS,
    amend,
    bid,
    call,
    call_in,
    community,
    hashed,
    offer,
    outcome,
    signed_by,
    with_fills,
)
from wattmesh_protocol import messages
from wattmesh_protocol.messages import AskRecords, Call, Here, Outcome, Pass, Records, Signed

NOT_ASHS = "the signature is not ash's for this community"
MAY_LACK = f"{NOT_ASHS}. One of the two may lack an amendment for {DAY}"


def here(node, claims):
    return Here(node.charter.context, 0, False, int(node.now()), hashed(claims))


@pytest.mark.parametrize(
    ("differ", "may_differ"),
    [
        (lambda node: amend(node, DAY), True),
        (lambda node: node.hear("ash", here(node, b"an amendment")), True),
        (lambda node: node.hear("ash", here(node, b"")), False),
    ],
    ids=["it has one", "the peer has one", "neither has"],
)
def test_a_call_that_may_be_signed_under_other_settings_counts_as_a_pass(start, differ, may_differ):
    node = start("birch", {12: 1000})
    differ(node)
    node.reach(AUCTION)
    node.hear("ash", signed_by("cedar", Outcome(ASHS, hashed(b""), (), b""), node))
    node.hear("cedar", unverified := signed_by("cedar", Call(ASHS, b""), node))
    assert node.sent() == []
    node.hear("ash", unverified)
    assert node.sent() == [("ash", Pass(ASHS))] * may_differ and node.written() == []
    reason = MAY_LACK if may_differ else NOT_ASHS
    assert node.reasons() == [("ash", reason), ("cedar", NOT_ASHS), ("ash", reason)]


def test_a_member_buys_from_two_sellers_under_the_settings_of_the_day(start):
    node = start("birch", {12: 1000}, community(("ash", "elm"), ("birch",)))
    amend(node)
    for deal in (ASHS, ELMS):
        node.hear(deal.convener, call(node, deal=deal))
    node.reach(AUCTION)
    for peer, offered in node.sent(Signed):
        node.hear(peer, outcome(node, offered, [[0, 0, 500, 200_000]]))
    assert [line["amount"] for line in node.logged("booked")] == ["0.10"] * 2


def test_a_convener_tells_a_member_its_own_trades_and_gets_them_back_after_a_restore(start):
    node = start("ash", {12: -500})
    amend(node)
    offered = offer(node, "birch", called := call_in(node), [bid(100, 200_000)])
    node.hear("birch", offered)
    node.hear("cedar", Pass(ASHS))
    decided, before = outcome(node, offered, [[0, 0, 100, 200_000]]), node.written()
    for peer in ("birch", "cedar"):
        node.hear(peer, AskRecords(DAY, 0))
    testimony = messages.Testimony(called, offered, decided, b"")
    assert [told.deals for _, told in node.sent(Records)] == [(testimony,), ()]

    node.lose_ledger()
    amend(node)
    node.hear(
        "birch", Records(DAY, True, (messages.Testimony(called, offered, with_fills(decided, []), b""),))
    )
    assert node.written() == before
