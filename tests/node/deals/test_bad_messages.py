"""A message that makes no sense is dropped with one line in the log, and gets no answer."""

import pytest

from tests.node.deals.harness import DAY
from tests.node.deals.peers import (
    ASHS,
    AUCTION,
    LOT,
    METERING,
    bid,
    call,
    hashed,
    offer,
    packed,
    signed_by,
    with_fills,
)
from wattmesh_protocol.messages import Ask, AskStatus, AskSums, Call, DealId, Here, Pass, Ping, Step, Sums

OWN, CEDARS = DealId(AUCTION, "birch"), DealId(AUCTION, "cedar")
OTHER_SETTINGS = "its community settings differ from this node's. Give both the same community.toml"

NONSENSE = [
    ("an empty frame", lambda n: b""),
    ("a frame of 1048577 bytes is over the limit of 1048576", lambda n: b"\x02" * (2**20 + 1)),
    ("no such step", lambda n: Pass(DealId(METERING, "ash"))),
    ("no such step", lambda n: Ask(DealId(Step("pool", DAY, 1), "birch"), "call")),
    ("no such step", lambda n: call(n, deal=DealId(Step("day-ahead", DAY, 2), "ash"))),
    ("about a deal between others", lambda n: Pass(CEDARS)),
    ("about a deal between others", lambda n: Ask(CEDARS, "call")),
    ("about a deal between others", lambda n: offer(n, "ash", call(n, deal=CEDARS), [bid(1, 1)])),
    ("another member's statement", lambda n: call(n, deal=CEDARS)),
    ("'nobody' is not in the roster", lambda n: call(n, deal=DealId(AUCTION, "nobody"))),
    ("the signature is not ash's for this community", lambda n: signed_by("cedar", Call(ASHS, b""), n)),
    ("an offer to itself", lambda n: offer(n, "ash", call(n), [bid(1, 1)])),
    ("asks the wrong party", lambda n: Ask(OWN, "offer")),
    ("asks the wrong party", lambda n: Ask(ASHS, "call")),
    ("asks the wrong party", lambda n: Ask(ASHS, "outcome")),
    ("sums outside the price iteration", lambda n: Sums(AUCTION, 1, 0, b"")),
    ("sums outside the price iteration", lambda n: AskSums(AUCTION, 1, 0)),
    ("only the operator may ask for the status", lambda n: AskStatus()),
    (OTHER_SETTINGS, lambda n: Here(bytes(32), 0, False, 0, hashed(b""))),
]


@pytest.mark.parametrize(("reason", "message"), NONSENSE)
def test_nonsense_is_dropped(start, reason, message):
    node = start("birch", {12: 1000})
    node.hear("ash", message(node))
    assert node.reasons() == [("ash", reason)]
    assert node.sent(object) == [] and node.written() == []


def test_a_message_under_the_nodes_own_key_is_dropped(start):
    node = start("birch")
    node.hear("birch", Ping())
    assert node.reasons() == [("birch", "a message under this node's own key")]
    assert node.sent(object) == []


FAULTY_CALLS = {
    "orders with an attachment": lambda n: with_fills(call(n), [[1]]),
    "20 bytes are no table of 6 columns": lambda n: signed_by("ash", Call(ASHS, packed([LOT[:5]])), n),
    "an order is for a slot outside the day": lambda n: call(n, [LOT, [24, *LOT[1:]]]),
    "the convener must sell": lambda n: call(n, [[12, 500, *LOT[2:]]]),
}


@pytest.mark.parametrize("reason", FAULTY_CALLS)
def test_a_faulty_call_counts_as_a_pass_at_once(start, reason):
    node = start("birch", {12: 1000})
    node.reach(AUCTION)
    node.hear("ash", FAULTY_CALLS[reason](node))
    assert node.reasons() == [("ash", reason)]
    assert node.sent() == [("ash", Pass(ASHS))] and node.written() == []


def test_a_convener_cannot_change_its_call(start):
    node = start("birch", {12: 1000})
    node.hear("ash", call(node), call(node, [[12, -900, *LOT[2:]]]))
    node.reach(AUCTION)
    assert node.written()[0] == ("call", call(node))
    assert node.logged("stale_dropped") == [{"peer": "ash", "deal": str(ASHS)}]


def test_a_call_for_a_step_that_is_over_is_dropped(start):
    node = start("birch", {12: 1000})
    node.reach(METERING)
    node.hear("ash", call(node))
    assert node.logged("stale_dropped") == [{"peer": "ash", "deal": str(ASHS)}]
    assert node.written() == []


def test_a_flood_is_cut_off_after_a_burst_and_costs_other_peers_nothing(start):
    node = start("birch")
    node.hear("ash", *[Ping()] * 503)
    # The allowance is a float, so its last message may be rounded away.
    assert (answered := len(node.sent(Here))) in (499, 500)
    assert node.logged("flood_dropped") == [{"peer": "ash"}] * (503 - answered)
    node.hear("cedar", Ping())
    assert [peer for peer, _ in node.sent(Here)] == ["cedar"]
    node.wait(1)
    node.hear("ash", *[Ping()] * 200)
    assert len(node.sent(Here)) in (100, 101)


def test_a_large_frame_counts_as_one_more_message_for_each_64_kib(start):
    node = start("birch")
    node.hear("ash", bytes(10 * 2**16), *[Ping()] * 500)
    assert len(node.sent(Here)) in (488, 489)
