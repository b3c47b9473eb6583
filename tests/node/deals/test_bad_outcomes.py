"""A member books no outcome that breaks its offer, and keeps the signed ones as evidence."""

import pytest

from tests.node.deals.peers import (
    ASHS,
    LOT,
    NEXT_DAY,
    call,
    community,
    offer,
    offer_for,
    outcome,
    packed,
    receipt,
    signed_by,
    with_fills,
)
from wattmesh_protocol.codec import decode_deal_message
from wattmesh_protocol.messages import DealId, Receipt, Signed, Step

FILL = [0, 0, 200, 150_000]


@pytest.fixture
def node(start):
    """It will bid for 500 Wh, from 0.10 up to 0.30."""
    return start("birch", {12: 1000}, community(firm=True))


def beside(node, signed, *names, fills=(FILL,)):
    others = (Receipt(name, bytes(32)) for name in names)
    return outcome(node, signed, fills, receipts=(*others, receipt(signed, fills)))


def filled(*fills):
    return lambda node, signed: outcome(node, signed, fills)


def noticed(*parties):
    return lambda node, signed: outcome(node, signed, [FILL], notice=packed([parties]))


BREACHES = [
    ("a fill is for an order that was not made", filled([1, 0, 200, 150_000])),
    ("a fill has no other party", filled([0, 1, 200, 150_000])),
    ("a fill has no other party", filled([0, 2, 200, 150_000])),
    ("a fill has no energy", filled([0, 0, 0, 150_000])),
    ("more energy than was ordered", filled(FILL, [0, 0, 301, 150_000])),
    ("a price beyond the order's limit", filled([0, 0, 200, 300_001])),
    ("a price that was never bid or asked", filled([0, 0, 200, 99_999])),
    ("a seller other than the convener", lambda n, s: beside(n, s, "cedar", fills=[[0, 1, 200, 150_000]])),
    ("12 bytes are no table of 4 columns", filled([0, 0, 200])),
    ("it answers another call", lambda n, s: outcome(n, s, [FILL], call=bytes(32))),
    ("a false party", lambda n, s: beside(n, s, "nobody")),
    ("a false party", lambda n, s: beside(n, s, "ash")),
    ("a false party", lambda n, s: beside(n, s, "birch")),
    ("a false party", lambda n, s: beside(n, s, "cedar", "cedar")),
    ("a notice about a false party", noticed(0, 2)),
    ("a notice about a false party", noticed(-1)),
    ("a notice about a false party", noticed(1, 1)),
]


@pytest.mark.parametrize(("reason", "breach"), BREACHES)
def test_an_outcome_that_breaks_the_offer_is_kept_as_evidence_and_never_paid(node, reason, breach):
    signed = offer_for(node)
    decided = breach(node, signed)
    node.hear("ash", decided)
    assert node.logged("outcome_refused") == [{"deal": str(ASHS), "peer": "ash", "reason": reason}]
    assert node.written()[2:] == [("dispute", decided)]

    node.hear("ash", outcome(node, signed, [FILL]))
    assert node.logged("stale_dropped") == [{"peer": "ash", "deal": str(ASHS)}]
    node.finish()
    assert [line["bill"] for line in node.logged("day_closed")] == ["0.30"]


@pytest.mark.parametrize(
    ("sound", "amount"),
    [
        (filled([0, 0, 500, 300_000]), "0.15"),
        (filled([0, 0, 1, 100_000]), "0.0001"),
        (noticed(1, 0), "0.03"),
        (lambda node, signed: beside(node, signed, "cedar"), "0.03"),
    ],
)
def test_an_outcome_at_the_edge_of_the_offer_is_booked(node, sound, amount):
    node.hear("ash", sound(node, offer_for(node)))
    assert [line["amount"] for line in node.logged("booked")] == [amount]


def for_another_offer(node, signed):
    return outcome(node, offer(node, "birch", call(node), [[12, 900, 300_000, 0, 0]]), [FILL])


def with_only_a_neighbours_receipt(node, signed):
    return outcome(node, signed, [FILL], receipts=(Receipt("cedar", receipt(signed, [FILL]).digest),))


@pytest.mark.parametrize(
    "unvouched",
    [
        lambda node, signed: with_fills(outcome(node, signed, [FILL]), [[0, 0, 200, 250_000]]),
        lambda node, signed: with_fills(outcome(node, signed, [FILL]), []),
        lambda node, signed: outcome(node, signed, [FILL], receipts=()),
        for_another_offer,
        with_only_a_neighbours_receipt,
    ],
)
def test_fills_that_no_receipt_vouches_for_are_neither_booked_nor_evidence(node, unvouched):
    signed = offer_for(node)
    node.hear("ash", unvouched(node, signed))
    assert node.reasons() == [("ash", "trades that have no receipt")]
    node.hear("ash", true := outcome(node, signed, [FILL]))
    assert node.written()[2:] == [("outcome", true)]


def test_an_outcome_under_another_key_is_dropped(node):
    true = outcome(node, offer_for(node), [FILL])
    forged = signed_by("cedar", decode_deal_message(true.content), node)
    node.hear("ash", Signed(true.content, forged.signature, true.attachment))
    node.hear("cedar", true)
    assert node.reasons() == [
        ("ash", "the signature is not ash's for this community"),
        ("cedar", "another member's statement"),
    ]
    assert node.logged("booked") == []


def test_a_repeated_outcome_is_booked_once_whatever_its_fills(node):
    decided = outcome(node, offer_for(node), [FILL])
    node.hear("ash", decided, decided, with_fills(decided, [FILL, FILL]))
    assert node.written()[2:] == [("outcome", decided)]
    assert node.logged("stale_dropped") == [{"peer": "ash", "deal": str(ASHS)}] * 2


@pytest.mark.parametrize("fills", [[[0, 0, 500, 300_000]], []])
def test_a_second_outcome_is_evidence_with_or_without_its_fills_and_the_first_holds(node, fills):
    signed = offer_for(node)
    first = outcome(node, signed, [FILL])
    second = with_fills(outcome(node, signed, [[0, 0, 500, 300_000]]), fills)
    node.hear("ash", first, second, outcome(node, signed))
    assert node.reasons("outcome_refused") == [("ash", "a second, different outcome")]
    assert node.written()[2:] == [("outcome", first), ("dispute", second)]
    node.finish()
    assert [line["bill"] for line in node.logged("day_closed")] == ["0.27"]


def test_an_outcome_for_an_offer_that_it_never_made_is_dropped(node):
    node.hear("ash", for_another_offer(node, None))
    assert node.reasons() == [("ash", "the outcome of a deal in which this node made no offer")]
    assert node.written() == []


def test_a_restored_ledger_books_nothing_for_the_days_that_it_gave_up(start):
    node = start("birch", {12: 1000}, days=2)
    lost = outcome(node, offer_for(node), [FILL])
    node.restart(void_before=NEXT_DAY)
    node.hear("ash", lost)
    assert node.logged("stale_dropped") == [{"peer": "ash", "deal": str(ASHS)}]
    deal = DealId(Step("day-ahead", NEXT_DAY, 1), "ash")
    node.hear("ash", outcome(node, offer_for(node, [LOT], deal), [FILL]))
    assert [line["deal"] for line in node.logged("booked")] == [str(deal)]
