"""Every day closes: without an outcome that is withheld, or with what partners tell of it."""

from datetime import timedelta

import pytest
from msgspec.structs import replace

from tests.node.deals.harness import DAY
from tests.node.deals.peers import (
    NEXT_DAY,
    bid,
    call,
    call_in,
    community,
    hello,
    offer,
    outcome,
    packed,
    receipt,
    with_fills,
)
from tests.support import SHORT_ORDERS
from wattmesh_protocol import messages
from wattmesh_protocol.messages import Ask, AskRecords, DealId, Records, Signed, Step

LAST_NIGHT = DAY + timedelta(5)
POOL = DealId(Step("pool", DAY, 1), "ash")


def bills(node):
    lines = node.logged("day_closed") + node.logged("day_closed_anew")
    return [line["bill"] for line in lines if line["day"] == str(DAY)]


def records(called, offered, decided, bookings=b"", day=DAY):
    return Records(day, True, (messages.Testimony(called, offered, decided, bookings),))


class Pool:
    """Birch lacks 1 kWh and offers for it in a pool that ash convenes, where cedar sells."""

    def __init__(self, start, producers=("ash", "cedar")):
        charter = community(producers, ("birch",), markets=("retail",), retail=SHORT_ORDERS)
        self.node = node = start("birch", {12: 1000}, charter, days=8)
        node.reach(POOL.step)
        node.wait(1)
        ((_, ask),) = node.sent(Ask)
        self.deal = ask.deal
        self.convener = self.deal.convener
        self.witness, *self.others = sorted({*producers} - {self.convener})
        self.call = call(node, [], self.deal)
        node.hear(self.convener, self.call)
        ((_, self.offer),) = node.sent(Signed)
        self.theirs = offer(node, self.witness, self.call, [[12, -400, 80_000]])
        fills = [[0, 2, 400, 200_000]]
        receipts = receipt(self.offer, fills), receipt(self.theirs, [[0, 1, 400, 200_000]])
        self.outcome = outcome(node, self.offer, fills, receipts=receipts)

    def word(self, *rows):
        return records(self.call, None, with_fills(self.outcome, []), packed(rows))


@pytest.fixture
def pool(start, paired_pool):
    return Pool(start)


def test_a_withheld_outcome_is_asked_for_all_round_and_lapses_on_the_fifth_night(pool):
    node = pool.node
    node.pass_night(LAST_NIGHT - timedelta(1))
    asked = AskRecords(DAY, node.gate(POOL.step))
    assert set(node.sent(AskRecords)) == {(pool.witness, asked), (pool.convener, asked)}
    assert bills(node) == []
    node.pass_night(LAST_NIGHT)
    assert node.logged("deal_lapsed") == [{"deal": str(pool.deal), "peer": pool.convener}]
    assert bills(node) == ["0.30"]

    node.restart()
    node.pass_night(LAST_NIGHT + timedelta(1))
    assert (pool.convener, Ask(pool.deal, "outcome")) in node.sent(Ask)
    node.hear(pool.convener, pool.outcome)
    node.finish()
    assert bills(node) == ["0.30", "0.26"]


@pytest.mark.parametrize(
    ("rows", "bill"),
    [
        ([[12, 400, 200_000]], "0.26"),
        ([[12, 2**31 - 1, 200_000]], "0.20"),
        ([[12, 400, 300_001]], "0.30"),
        ([[12, -400, 200_000], [13, 400, 1], [-1, 400, 1], [99, 400, 1], [12, 0, 1]], "0.30"),
        ([[12, 400, -(2**31)]], "0.30"),
    ],
    ids=["true", "more than ordered", "too dear", "never ordered", "a price out of range"],
)
def test_a_witness_is_believed_once_and_only_within_the_members_own_orders(pool, rows, bill):
    pool.node.hear(pool.witness, pool.word(*rows), pool.word([12, 600, 100_000]))
    pool.node.pass_night(LAST_NIGHT)
    assert bills(pool.node) == [bill] and pool.node.count_written("witness") == 1


@pytest.mark.parametrize(("is_same", "count"), [(True, 2), (False, 1)])
def test_a_second_witness_must_tell_of_the_same_outcome(start, paired_pool, is_same, count):
    pool = Pool(start, ("ash", "cedar", "elm"))
    node, (other,) = pool.node, pool.others
    offers = pool.offer, pool.theirs, offer(node, other, pool.call, [[12, -100, 80_000]])
    for name, ranked in ((pool.witness, offers), (other, offers if is_same else offers[::-1])):
        decided = outcome(node, pool.offer, receipts=tuple(map(receipt, ranked)))
        node.hear(name, records(pool.call, None, decided, packed([[12, 100, 200_000]])))
    assert node.count_written("witness") == count


def test_a_witness_may_tell_of_as_many_trades_as_a_deal_can_have(pool):
    pool.node.hear(pool.witness, pool.word(*[[12, 1, 1]] * 30_000))
    assert pool.node.count_written("witness") == 1


def test_a_member_that_has_the_outcome_needs_no_witness(pool):
    pool.node.hear(pool.convener, pool.outcome)
    pool.node.hear(pool.witness, pool.word([12, 600, 100_000]))
    assert pool.node.count_written("witness") == 0


def test_a_witness_that_comes_after_the_closing_closes_the_day_anew(pool):
    pool.node.pass_night(LAST_NIGHT)
    pool.node.hear(pool.witness, pool.word([12, 400, 200_000]))
    pool.node.finish()
    assert bills(pool.node) == ["0.30", "0.26"]


FALSE_RECORDS = [
    ("a testimony that is no deal", lambda p: records(p.outcome, None, p.outcome)),
    ("a testimony that is no deal", lambda p: records(p.offer, None, p.outcome)),
    ("a testimony that is no deal", lambda p: records(p.call, None, p.call)),
    ("a testimony that is no deal", lambda p: records(with_fills(p.call, [[1]]), None, p.outcome)),
    ("parts of two deals", lambda p: records(p.call, None, p.outcome, day=NEXT_DAY)),
    ("parts of two deals", lambda p: records(call(p.node, [[12, -1, 1]], p.deal), None, p.outcome)),
    ("another call", lambda p: records(p.call, p.call, p.outcome)),
    ("no such step", lambda p: records(call(p.node), None, p.outcome)),
    ("the signature is not", lambda p: records(p.call, None, replace(p.outcome, signature=bytes(64)))),
    ("4 bytes are no table", lambda p: p.word([1])),
    ("more trades than", lambda p: p.word(*[[12, 1, 1]] * 80_000)),
]


@pytest.mark.parametrize(("reason", "told"), FALSE_RECORDS)
def test_false_records_are_dropped(pool, reason, told):
    pool.node.hear(pool.witness, told(pool))
    ((peer, given),) = pool.node.reasons()
    assert peer == pool.witness and given.startswith(reason)
    assert len(pool.node.written()) == 2 and pool.node.count_written("witness") == 0


def test_it_tells_each_party_only_what_concerns_that_party(pool):
    node, bare = pool.node, with_fills(pool.outcome, [])
    node.hear(pool.witness, AskRecords(DAY, 0))
    assert node.sent(Records) == [(pool.witness, Records(DAY, False, ()))]
    node.hear(pool.convener, pool.outcome)
    node.pass_night(DAY)
    for peer in (pool.witness, pool.convener):
        node.hear(peer, AskRecords(DAY, 0), AskRecords(DAY, node.gate(POOL.step) + 1))
    assert [told for _, told in node.sent(Records)] == [
        records(pool.call, None, bare, packed([[12, -400, 200_000]])),
        Records(DAY, True, ()),
        records(pool.call, pool.offer, bare),
        Records(DAY, True, ()),
    ]


def test_a_restored_member_takes_back_what_it_has_signed_and_nothing_else(pool):
    node = pool.node
    node.lose_ledger()
    node.hear(pool.convener, records(pool.call, pool.theirs, pool.outcome))
    node.hear(pool.witness, pool.word([12, 400, 200_000]))
    later = call(node, [], DealId(Step("pool+1", DAY, 1), pool.convener))
    in_later_night = offer(node, "birch", later, [[12, 1000, 300_000]])
    node.hear(
        pool.convener, replace(records(later, in_later_night, outcome(node, in_later_night)), is_final=False)
    )
    assert node.written() == node.reasons() == []
    node.hear(pool.convener, records(pool.call, pool.offer, pool.outcome))
    assert node.written() == [("call", pool.call), ("offer", pool.offer), ("outcome", pool.outcome)]
    node.finish()
    assert bills(node) == ["0.26"]


def test_a_restored_member_closes_its_day_though_a_partner_never_answers(pool):
    node = pool.node
    node.lose_ledger()
    node.hear(pool.witness, hello(node))
    node.pass_night(LAST_NIGHT)
    assert bills(node) == []
    node.pass_night(LAST_NIGHT + timedelta(1))
    assert bills(node) == ["0.30"]


def test_a_restored_convener_decides_again_only_from_the_offers_that_it_had(start):
    node = start("ash", {12: -500}, days=3)
    called = call_in(node)
    offers = {name: offer(node, name, called, [bid(100, 200_000)]) for name in ("birch", "cedar")}
    for name, offered in offers.items():
        node.hear(name, offered)
    before, decided = node.written(), with_fills(node.sent(Signed)[0][1], [])
    node.lose_ledger()
    node.hear("birch", records(called, offers["birch"], decided))
    node.hear("cedar", records(called, offer(node, "cedar", called, [bid(300, 200_000)]), decided))
    assert node.reasons() == [("cedar", "an offer that the outcome does not rest on")]
    assert node.written() == [("call", called)]
    node.hear("cedar", records(called, offers["cedar"], decided))
    assert sorted(node.written(), key=repr) == sorted(before, key=repr)


def test_a_restored_convener_closes_its_day_anew_when_the_last_offer_comes_back(start):
    node = start("ash", {12: -500}, community(firm=True, seed=2), days=8)
    called = call_in(node)
    offers = {name: offer(node, name, called, [bid(100, 200_000)]) for name in ("birch", "cedar")}
    for name, offered in offers.items():
        node.hear(name, offered)
    decided = with_fills(node.sent(Signed)[0][1], [])
    node.lose_ledger()
    node.hear("birch", records(called, None, decided), records(called, offers["birch"], decided))
    node.pass_night(LAST_NIGHT)
    node.hear("cedar", records(called, offers["cedar"], decided))
    node.pass_night(LAST_NIGHT + timedelta(1))
    # All at 0.08, and then 0.2 kWh of it at 0.20.
    assert bills(node) == ["-0.04", "-0.064"]


def test_no_witness_reopens_a_day_that_was_given_up(pool):
    pool.node.restart(void_before=NEXT_DAY)
    pool.node.hear(pool.witness, pool.word([12, 400, 200_000]))
    assert pool.node.reasons() == [(pool.witness, "no such day")] and pool.node.count_written("witness") == 0
