"""What members tell each other of their sums, and how one that was away or restored gets its share."""

from datetime import date, timedelta

import pytest
from msgspec.structs import replace

from tests.node.deals.harness import DAY
from tests.node.deals.peers import AUCTION, NEXT_DAY, amend, offer, outcome, with_fills
from tests.node.deals.summing_peers import (
    AGAIN,
    FIRST_TOTALS,
    POOL,
    SECOND_TURN,
    bills,
    in_turn,
    own_call,
    own_offer,
    pair_key,
    pool_of,
    settle_again,
    sum_call,
    sum_offer,
    sum_outcome,
    total,
)
from tests.support import keys_of
from wattmesh_node.ledger.records import Reopening, Salt
from wattmesh_protocol import messages
from wattmesh_protocol.charter import FormerKey
from wattmesh_protocol.codec import MAX_FRAME_BYTES, encode_frame
from wattmesh_protocol.messages import AskRecords, DealId, Pass, Records, Signed, Step
from wattmesh_protocol.spare_keys import pad_for

NAMES = LEAD, SECOND, OWN, OUTSIDER = in_turn(4)
PEERS, DEAL = (LEAD, SECOND, OUTSIDER), DealId(POOL, LEAD)
OLDER, OLD = keys_of("older"), keys_of("old")
REKEYED = {"former_keys": tuple(FormerKey(keys.signing_key, DAY, keys.link_key) for keys in (OLDER, OLD))}


def in_a_sum(node, totals=FIRST_TOTALS, convener=LEAD, step=POOL, keys=None, **basis):
    """As its convener would tell it to the node, which has ordered 1 kWh. SECOND or LEAD is in it too."""
    called = sum_call(node, convener, step, **basis)
    offered = own_offer(node, called, 1000, keys)
    offers = [offered, sum_offer(node, LEAD if convener == SECOND else SECOND, called)] * bool(totals)
    return messages.Testimony(called, offered, sum_outcome(node, called, offers, totals), b"")


def changed(node, totals, step=AGAIN, earlier=(DEAL,)):
    """The outcome of a sum that the node was not in."""
    return sum_outcome(node, sum_call(node, SECOND, step, earlier=earlier), [], totals)


def told(*deals, sums=(), pads=(), day=DAY):
    return Records(day, True, deals, sums, pads)


def asked(node, peer, since=0, day=DAY):
    node.hear(peer, AskRecords(day, since))
    ((_, records),) = node.sent(Records)
    return records


@pytest.fixture
def node(start):
    """It has offered for 1 kWh in the pool, and knows no outcome yet."""
    node = start(OWN, {12: 1000}, pool_of(NAMES), days=2)
    amend(node)
    node.hear(LEAD, sum_call(node, LEAD))
    node.reach(POOL)
    return node


def test_any_member_may_pass_on_the_outcome_of_a_sum(node):
    node.hear(OUTSIDER, told(sums=[in_a_sum(node).outcome]))
    assert bills(node) == ["0.26"] and node.count_written("totals") == 0


def test_a_member_that_was_away_books_by_the_newest_change_of_its_total(node):
    node.hear(LEAD, in_a_sum(node).outcome)
    node.pass_night(DAY)
    older = changed(node, [total(1000, 500)])
    newer = changed(
        node, [total(9, 9), total(1000, 700)], Step("pool+2", DAY, 1), (DEAL, DealId(AGAIN, SECOND))
    )
    failed = changed(node, [])
    of_another_total = changed(node, [total(1000, 1000)], earlier=(DealId(SECOND_TURN, SECOND),))
    node.hear(SECOND, told(sums=[failed, of_another_total, newer, older, newer]))
    assert node.stored("totals", DealId(Step("pool+2", DAY, 1), SECOND), Signed) == [newer]
    assert node.count_written("totals") == 1 and node.reasons() == []
    assert bills(node) == ["0.26", "0.23"]


def test_false_news_of_a_total_is_dropped(node):
    first, sound = in_a_sum(node), changed(node, [total(1000, 700)])
    node.hear(SECOND, told(sums=[sound]))
    node.hear(LEAD, first.outcome)
    long_ago = DAY - timedelta(days=9)
    false = [
        ("totals of the wrong size", told(sums=[changed(node, [total(1000, 700), bytes(8)])])),
        ("a total out of range", told(sums=[changed(node, [total(2**48 + 1, 700)])])),
        ("trades attached to a sum", told(sums=[with_fills(sound, [[1]])])),
        (
            f"the signature is not {SECOND}'s for this community",
            told(sums=[replace(sound, signature=bytes(64))]),
        ),
        ("no outcome of that day's sums", told(sums=[outcome(node, first.offer)])),
        ("no outcome of that day's sums", told(sums=[sound], day=NEXT_DAY)),
        (
            "no outcome of that day's sums",
            told(sums=[changed(node, [], Step("pool", long_ago, 1))], day=long_ago),
        ),
    ]
    node.hear(SECOND, *(records for _, records in false))
    assert node.reasons() == [(SECOND, reason) for reason, _ in false]
    assert node.count_written("totals") == 0


def test_totals_are_told_only_to_those_who_were_in_the_sum(node):
    first, late = in_a_sum(node), 2**62
    assert asked(node, SECOND) == Records(DAY, False, ())
    node.hear(LEAD, first.outcome)
    node.pass_night(DAY)
    assert asked(node, LEAD, node.gate(POOL)) == told(first, sums=(first.outcome,))
    assert asked(node, SECOND) == asked(node, LEAD, late) == told(sums=(first.outcome,))
    older = changed(node, [total(1000, 500)])
    newer = changed(node, [total(1000, 700)], Step("pool+2", DAY, 1))
    node.hear(SECOND, told(sums=[older, newer]))
    assert asked(node, SECOND) == told(sums=(first.outcome, newer))
    assert asked(node, SECOND, late) == told(sums=(newer,))
    assert asked(node, OUTSIDER) == told()


def test_anyone_is_told_that_a_sum_has_failed(node):
    node.hear(LEAD, failed := in_a_sum(node, []).outcome)
    assert asked(node, OUTSIDER).sums == (failed,) and asked(node, OUTSIDER, 2**62).sums == ()


def test_it_tells_no_more_than_fits_in_a_frame(node):
    node.hear(LEAD, first := sum_outcome(node, sum_call(node, LEAD), terms=bytes(600_000)))
    node.reach(SECOND_TURN)
    node.hear(SECOND, called := sum_call(node, SECOND, SECOND_TURN))
    node.hear(SECOND, sum_outcome(node, called, terms=bytes(600_000)))
    assert len(node.logged("booked")) == 2
    assert asked(node, LEAD) == Records(DAY, False, (), (first,))


def test_an_outcome_that_fills_a_whole_frame_is_not_passed_on(node):
    called = sum_call(node, LEAD)
    room = MAX_FRAME_BYTES - len(encode_frame(sum_outcome(node, called, terms=bytes(2**16)))) + 2**16
    node.hear(LEAD, sum_outcome(node, called, terms=bytes(room)))
    assert node.logged("booked") and asked(node, OUTSIDER).sums == ()


def test_nothing_is_told_of_a_day_beyond_the_calendar(node):
    node.hear(LEAD, AskRecords(date.max, 0))
    assert node.reasons() == [(LEAD, "no such day")] and node.sent(Records) == []


def test_only_a_member_with_former_keys_gets_pads_and_only_for_those(start):
    node = start(OWN, {}, pool_of(NAMES, {SECOND: REKEYED}))
    pads = tuple(pad_for(SECOND, pair_key(keys, OWN), node.charter.context) for keys in (OLD, OLDER))
    assert asked(node, SECOND).pads == pads and asked(node, LEAD).pads == ()
    assert asked(node, LEAD, day=NEXT_DAY) == told(day=NEXT_DAY)


def restored(start, name=OWN, roster=None, days=1, night=DAY):
    """It has lost DAY, and is asking the others about it."""
    node = start(name, {12: 1000}, pool_of(NAMES, roster), days)
    node.lose_ledger()
    amend(node)
    node.pass_night(night)
    return node


def test_a_restored_member_opens_the_orders_that_it_had_sealed(start):
    node = restored(start)
    first = in_a_sum(node)
    assert asked(node, SECOND) == Records(DAY, False, ())
    node.hear(SECOND, told(sums=[first.outcome]))
    node.hear(LEAD, told(first, first))
    node.hear(OUTSIDER, told())
    assert node.written() == [("call", first.call), ("offer", first.offer), ("outcome", first.outcome)]
    assert [salt.deal for salt in node.stored("salt", DEAL, Salt)] == [DEAL]
    assert bills(node) == ["0.26"] and node.count_written("totals") == 0


def test_a_restored_convener_gets_its_sum_back_from_any_member(start):
    node = restored(start, LEAD)
    called = own_call(node, 1000)
    offered = sum_offer(node, SECOND, called)
    decided = sum_outcome(node, called, [offered], [total(1000, 400)])
    for peer in (SECOND, OWN, OUTSIDER):
        node.hear(peer, told(*[messages.Testimony(called, offered, decided, b"")] * (peer != OWN)))
    assert node.written() == [("call", called), ("outcome", decided)] and bills(node) == ["0.26"]


def test_a_restored_member_takes_back_no_orders_beside_a_false_call(start):
    node = restored(start)
    node.hear(LEAD, told(in_a_sum(node, unless=(DEAL,))), told(in_a_sum(node, shown=b"")))
    sound = in_a_sum(node)
    node.hear(LEAD, told(replace(sound, offer=offer(node, OWN, sound.call, [[12, 1000, 300_000, 0]]))))
    faults = "a false basis", "too few or too many prices", "another kind of deal"
    assert node.reasons() == [(LEAD, fault) for fault in faults] and node.written() == []


def test_no_sum_is_taken_back_into_an_auction(start):
    node = start("birch", {12: 1000})
    node.lose_ledger()
    called = sum_call(node, "ash", AUCTION)
    offered = sum_offer(node, "birch", called)
    decided = sum_outcome(node, called, [offered], FIRST_TOTALS)
    node.hear("ash", told(messages.Testimony(called, offered, decided, b"")))
    assert node.reasons() == [("ash", "a sum in a stage that has none")] and node.written() == []


def test_a_member_that_has_lost_nothing_takes_back_no_orders(start):
    node = start(OWN, {12: 1000}, pool_of(NAMES))
    node.hear(LEAD, told(in_a_sum(node)))
    assert node.written() == node.reasons() == []


def test_a_total_whose_orders_nobody_gives_back_is_kept_so_that_they_are_never_added_twice(start):
    node = restored(start, days=2)
    counted, without_it = in_a_sum(node).outcome, changed(node, [total(1000, 700)])
    for peer in PEERS:
        node.hear(peer, told(sums=[counted, without_it]))
    settle_again(node, LEAD)
    node.reach(AGAIN)
    node.hear(OUTSIDER, sum_call(node, OUTSIDER, AGAIN, earlier=(DEAL,)))
    assert node.sent(Pass, Signed) == [(OUTSIDER, Pass(DealId(AGAIN, OUTSIDER)))]
    assert node.stored("totals", DEAL, Signed) == [counted] and node.count_written("totals") == 1


def test_a_change_whose_orders_are_lost_is_kept_beside_the_first_sum(start):
    node = restored(start)
    change = in_a_sum(node, [total(1000, 500)], SECOND, AGAIN, earlier=(DEAL,)).outcome
    node.hear(LEAD, told(in_a_sum(node)))
    for peer in (SECOND, OUTSIDER):
        node.hear(peer, told(sums=[change]))
    node.finish(within_s=7200)
    assert node.stored("totals", DealId(AGAIN, SECOND), Signed) == [change]


def pads_of(node, keeper):
    return tuple(pad_for(OWN, pair_key(keys, keeper), node.charter.context) for keys in (OLD, OLDER))


@pytest.mark.parametrize("keys", [OLD, OLDER], ids=["last keys", "earlier keys"])
def test_after_new_keys_the_pads_of_two_keepers_of_three_open_its_orders(start, keys):
    node = restored(start, roster={OWN: REKEYED})
    failed, counted = (
        in_a_sum(node, [], keys=keys),
        in_a_sum(node, convener=SECOND, step=SECOND_TURN, keys=keys),
    )
    node.hear(LEAD, told(failed, pads=pads_of(node, LEAD)))
    assert node.written() == node.reasons() == []
    node.hear(OUTSIDER, told(pads=pads_of(node, OUTSIDER)))
    node.sent()
    node.wait(11)
    assert {peer for peer, _ in node.sent(AskRecords)} == {LEAD, SECOND}
    node.hear(SECOND, Records(DAY, False, (), (), (bytes(32),)))
    node.hear(LEAD, told(failed, pads=pads_of(node, LEAD)))
    node.hear(OUTSIDER, told())
    node.hear(SECOND, told(counted))
    assert len(node.written()) == 6 and bills(node) == ["0.26"]


def test_a_lost_day_comes_back_one_settlement_after_another(start):
    node = restored(start, days=4, night=DAY + timedelta(days=3))
    chain, steps = (DEAL, DealId(AGAIN, SECOND)), (AGAIN, Step("pool+2", DAY, 1))
    first = in_a_sum(node)
    second = in_a_sum(node, [total(1000, 500)], SECOND, steps[0], earlier=chain[:1])
    third = in_a_sum(node, [total(1000, 700)], SECOND, steps[1], earlier=chain)
    failed = in_a_sum(node, [], SECOND, Step("pool+1", DAY, 2), earlier=chain[:1])
    by_second = told(third, second, failed, sums=(third.outcome, second.outcome))
    node.hear(SECOND, by_second)
    node.hear(LEAD, told(first))
    node.sent()
    node.hear(OUTSIDER, told())
    for _ in steps:
        assert [peer for peer, ask in node.sent(AskRecords) if ask.day == DAY] == [SECOND]
        node.hear(SECOND, replace(by_second, is_final=False))
        node.hear(LEAD, told(in_a_sum(node, [], LEAD, SECOND_TURN)))
        node.hear(SECOND, told())
    reopened = [Reopening(later, DAY + timedelta(later), cuts=True) for later in (1, 2)]
    assert node.stored("reopening", "", Reopening) == reopened and node.reasons() == []
    assert bills(node) == ["0.26", "0.25", "0.23"] and node.count_written("totals") == 0
