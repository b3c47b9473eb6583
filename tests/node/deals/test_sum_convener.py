"""The convener of a masked sum adds up signed addends, and signs a total only if all masks have cancelled."""

import numpy as np
import pytest
from msgspec.structs import replace

from tests.node.deals.harness import DAY
from tests.node.deals.peers import amend_for_all, call_in, community, hashed, offer, opened, packed, signed_by
from tests.node.deals.summing_peers import (
    AGAIN,
    POOL,
    SECOND_TURN,
    SHOWN,
    TERMS,
    addend,
    answer,
    bills,
    change,
    dropped_out,
    in_turn,
    own_call,
    pool_of,
    prices,
    settle_again,
    signed_addend,
    sum_call,
    sum_offer,
    sum_outcome,
    to_each,
    total,
    unlock,
)
from tests.paired_pool import settle_in_pairs
from tests.support import SHORT_ORDERS
from wattmesh_node.ledger.records import Tally
from wattmesh_protocol.messages import (
    Ask,
    AskStatus,
    DealId,
    Offer,
    Outcome,
    Pass,
    Roll,
    Signed,
    Step,
    SumOffer,
    Unlock,
)


class Convener:
    """It has 400 Wh to spare, and has called the rest of its pool."""

    def __init__(self, start, size=6, days=1, is_retry=False):
        names = in_turn(size)
        self.node = node = start(names[is_retry], {12: -400}, pool_of(names), days)
        amend_for_all(node)
        if is_retry:
            node.hear(names[0], sum_call(node, names[0]))
        self.call_in(SECOND_TURN if is_retry else POOL)

    def call_in(self, step):
        self.node.reach(step)
        sent = self.node.sent(Signed)
        self.deal, self.others = DealId(step, self.node.name), tuple(peer for peer, _ in sent)
        (self.call,) = {signed for _, signed in sent}

    def gather(self, count, shown=TERMS):
        """So many offer, and the rest pass. Returns the roll that is then due."""
        members = self.others[:count]
        self.offers = {name: sum_offer(self.node, name, self.call, shown) for name in members}
        for name in self.others:
            self.node.hear(name, self.offers.get(name, Pass(self.deal)))
        return Roll(self.deal, 0, members, TERMS, ())

    def has_decided(self, members=(), totals=(), **changes):
        """Whether just that outcome has gone to all who offered, since the last look."""
        decided = sum_outcome(self.node, self.call, [self.offers[m] for m in members], totals, **changes)
        return self.node.sent(Signed) == to_each(sorted(self.offers), decided)


@pytest.fixture
def lead(start):
    return Convener(start)


def test_it_adds_up_the_addends_and_sells_its_share(lead):
    node = lead.node
    assert lead.call == own_call(node, -400) and {node.name, *lead.others} == node.charter.roster.keys()
    assert node.as_client(AskStatus(), as_operator=True).phase == "called"
    roll = lead.gather(3)
    assert node.sent() == to_each(roll.members, roll)
    changes = change(100), change(0, 600), change(400)
    addends = tuple(addend(node, roll, *own) for own in zip(roll.members, changes, strict=True))
    for name, added in reversed([*zip(roll.members, addends, strict=True)]):
        assert node.sent() == []
        node.hear(name, added)
    assert node.sent() == to_each(roll.members[:2], Unlock(lead.deal, 0))
    for name in roll.members[:2]:
        node.hear(name, unlock(node, roll))
    assert lead.has_decided(roll.members, [total(500, 1000)])
    assert node.stored("tally", lead.deal, Tally) == [Tally(roll, addends, unlock(node, roll).key)]
    assert [line["energy_wh"] for line in node.logged("called") + node.logged("decided")] == [-400, -200]
    # Half of its 0.4 kWh at 0.20, and half at 0.08.
    assert bills(node) == ["-0.056"]


def test_a_pair_needs_no_masks_and_meets_at_the_middle_of_its_prices(start):
    lead = Convener(start, size=2)
    roll = lead.gather(1, prices(210_000))
    answer(lead.node, roll, [change(300)])
    assert lead.has_decided(roll.members, [total(300, 400)])
    assert [tally.key for tally in lead.node.stored("tally", lead.deal, Tally)] == [b""]


@pytest.mark.parametrize(("size", "fewest"), [(2, 2), (5, 3), (6, 3), (12, 5)])
def test_with_too_few_members_to_hide_each_other_the_sum_fails_at_once(start, size, fewest):
    lead = Convener(start, size)
    lead.gather(fewest - 2, SHOWN)
    assert opened(lead.node.written()[-1][1], lead.node).has_failed and lead.has_decided(terms=SHOWN)


def test_half_of_the_pool_is_enough_for_a_first_sum(lead):
    roll = lead.gather(2)
    answer(lead.node, roll, [change(100), change(200)])
    assert lead.has_decided(roll.members, [total(300, 400)])


@pytest.mark.parametrize(("count", "is_enough"), [(2, False), (3, True)])
def test_a_retry_beside_a_sum_in_doubt_needs_a_majority(start, count, is_enough):
    lead = Convener(start, is_retry=True)
    roll = lead.gather(count)
    assert lead.node.sent(Roll) == to_each(roll.members, roll) * is_enough


FALSE_ADDENDS = [
    (None, lambda node, roll, name: dropped_out(roll)),
    ("the signature is not", lambda node, roll, name: addend(node, roll, name, change(9), roll.members[0])),
    (
        "the signature is not",
        lambda node, roll, name: replace(addend(node, roll, name, change(9)), cells=change(8).tobytes()),
    ),
    (
        "the signature is not",
        lambda node, roll, name: addend(node, replace(roll, terms=SHOWN), name, change(9)),
    ),
    ("masked figures of the wrong size", lambda node, roll, name: signed_addend(node, roll, name, total(9))),
]


@pytest.mark.parametrize(("reason", "made"), FALSE_ADDENDS)
def test_without_one_proper_addend_the_rest_mask_anew(lead, reason, made):
    node, first = lead.node, lead.gather(3)
    *rest, last = first.members
    node.sent()
    node.hear(last, made(node, first, last), addend(node, first, last, change(9)))
    for name in rest:
        node.hear(name, addend(node, first, name, change(9)))
    assert [(peer, why[: len(reason)]) for peer, why in node.reasons()] == [(last, reason)] * bool(reason)
    second = replace(first, attempt=1, members=tuple(rest))
    assert node.sent() == to_each(rest, second)
    node.hear(rest[0], addend(node, first, rest[0], change(9)))
    node.hear(last, signed_addend(node, second, last, b"short"))
    answer(node, second, [change(100), change(200)])
    assert lead.has_decided(rest, [total(300, 400)]) and len(node.reasons()) == bool(reason)


def test_a_member_gets_one_phase_for_its_addend_and_a_sum_that_is_then_too_small_fails(lead):
    node, roll = lead.node, lead.gather(2)
    ready, slow = roll.members
    node.sent()
    node.hear(ready, addend(node, roll, ready, change(100)))
    node.wait(28.5, peers_answer=True)
    assert set(node.sent(Roll, Signed)) == {(slow, roll)}
    node.wait(3, peers_answer=True)
    assert lead.has_decided()


def test_members_get_two_phases_for_their_offers(lead):
    lead.node.wait(58.5, peers_answer=True)
    assert set(lead.node.sent(Ask, Signed)) == set(to_each(lead.others, Ask(lead.deal, "offer")))
    lead.node.wait(3, peers_answer=True)
    assert [kind for kind, _ in lead.node.written()] == ["call", "outcome"]


def locked(lead, count):
    """Each of so many members has added a demand of 100 Wh."""
    roll = lead.gather(count)
    for name in roll.members:
        lead.node.hear(name, addend(lead.node, roll, name, change(100)))
    lead.node.sent()
    return roll


def test_the_key_of_either_of_the_first_two_members_is_enough(lead):
    node, roll = lead.node, locked(lead, 3)
    node.hear(roll.members[0], Unlock(lead.deal, 0), Unlock(lead.deal, 1, hashed(b"of another attempt")))
    node.wait(1)
    assert node.sent() == [(roll.members[1], Unlock(lead.deal, 0))]
    node.hear(roll.members[1], unlock(node, roll))
    assert lead.has_decided(roll.members, [total(300, 400)])


def test_if_neither_gives_the_key_the_rest_go_on_without_them(lead):
    node, roll = lead.node, locked(lead, 4)
    node.hear(roll.members[2], Unlock(lead.deal, 0, hashed(b"of another member")))
    for name in roll.members[:2]:
        node.hear(name, Unlock(lead.deal, 0))
    second = replace(roll, attempt=1, members=(rest := roll.members[2:]))
    assert node.sent() == to_each(rest, second)
    answer(node, second, [change(100), change(200)])
    assert lead.has_decided(rest, [total(300, 400)])


def test_with_a_false_key_the_sum_fails(lead):
    roll = locked(lead, 2)
    for name in roll.members:
        lead.node.hear(name, Unlock(lead.deal, 0, hashed(b"false")))
    assert lead.has_decided()


def test_a_sum_whose_check_cell_is_not_zero_fails(lead):
    spoilt = change(100)
    spoilt[-1] = 1
    answer(lead.node, lead.gather(2), [change(100), spoilt])
    assert lead.has_decided()


@pytest.mark.parametrize("demand_wh", [2**48, -(2**48), 2**48 + 1, -(2**48) - 1])
def test_a_total_out_of_range_is_not_signed(lead, demand_wh):
    answer(lead.node, roll := lead.gather(2), [change(demand_wh), change(0)])
    is_in_range = abs(demand_wh) == 2**48
    assert lead.has_decided(roll.members, [total(demand_wh, 400)]) if is_in_range else lead.has_decided()


@pytest.mark.parametrize("staying", [0, 1])
def test_a_member_that_drops_out_after_the_first_round_stays_in_the_total(lead, staying):
    node, roll = lead.node, lead.gather(2)
    answer(node, roll, [change(500, 300, two_way=1), change(200)])
    first = total(700, 700, two_way=1)
    second = replace(roll, attempt=1, totals=(first,))
    assert node.sent(Roll)[2:] == to_each(roll.members, second)
    for place, name in enumerate(roll.members):
        node.hear(name, addend(node, second, name, change()) if place < staying else dropped_out(second))
    answer(node, replace(second, attempt=2, members=roll.members[:staying]), [change(-100, new=0)] * staying)
    last = total(700 - 100 * staying, 700, two_way=1)
    assert lead.has_decided(roll.members, [first, last], rounds=(2, 1 + staying, 1))
    assert node.count_written("tally") == 1 + staying


def test_if_the_second_round_is_spoilt_the_first_total_stands(lead):
    node, roll, first = lead.node, lead.gather(2), total(700, 700, two_way=1)
    answer(node, roll, [change(500, 300, two_way=1), change(200)])
    answer(node, replace(roll, attempt=1, totals=(first,)), [change(2**49), change()])
    assert lead.has_decided(roll.members, [first])


def test_an_unsound_offer_is_left_out_and_still_hears_the_outcome(lead):
    node, (plain, unpriced, astray, *sound) = lead.node, lead.others
    answered = hashed(lead.call.content)
    node.hear(plain, signed_by(plain, Offer(lead.deal, plain, answered, packed([[12, 9, 300_000]])), node))
    lead.offers = {name: sum_offer(node, name, lead.call, TERMS) for name in sound} | {
        unpriced: sum_offer(node, unpriced, lead.call, TERMS[:-8]),
        astray: signed_by(astray, SumOffer(lead.deal, astray, hashed(b""), TERMS, b""), node),
    }
    for name, offered in lead.offers.items():
        node.hear(name, offered)
    answer(node, Roll(lead.deal, 0, tuple(sound), TERMS, ()), [change(100), change(200)])
    assert lead.has_decided(sound, [total(300, 400)])
    assert node.reasons() == [(plain, "another kind of deal")]
    refused = [(unpriced, "too few or too many prices"), (astray, "another call")]
    assert node.reasons("offer_refused") == refused


def test_after_a_restart_it_ends_its_sum_as_failed_and_calls_no_more(lead):
    node = lead.node
    node.restart()
    node.wait(1)
    assert node.written()[1:] == [("outcome", sum_outcome(node, lead.call, terms=b""))]
    node.restart()
    node.wait(1)
    assert node.sent(Signed) == [] and len(node.written()) == 2


def test_a_pool_in_pairs_that_an_upgrade_has_interrupted_ends_with_no_trades(start):
    names = in_turn(2)
    with pytest.MonkeyPatch.context() as earlier_version:
        settle_in_pairs(earlier_version)
        node = start(names[0], {12: -400}, community((), names, markets=("retail",), retail=SHORT_ORDERS))
        called = call_in(node, POOL)
    node.restart()
    node.wait(1)
    ended = Outcome(DealId(POOL, node.name), hashed(called.content), (), b"")
    assert node.written()[1:] == [("outcome", signed_by(node.name, ended, node))]
    assert bills(node) == ["-0.032"]


def test_a_cluster_adds_up_a_row_for_each_slot(start):
    node = start("ash", {12: -400}, community(("ash",), ("birch",), markets=("storage",)))
    node.hear("birch", offer(node, "birch", call_in(node, Step("clustering", DAY, 1)), [[0, 0, 0, 0, 0]]))
    called = call_in(node, Step("storage", DAY, 1))
    node.hear("birch", sum_offer(node, "birch", called, opened(called, node).orders))
    ((_, roll),) = node.sent(Roll)
    # 24 slots and a row of counts, each of six cells. The first of a slot is what the homes lack.
    cells = np.zeros(25 * 6 + 2, "<i8")
    cells[[12 * 6, -2]] = 300, 1
    node.hear("birch", signed_addend(node, roll, "birch", cells.tobytes()))
    # 0.3 kWh at 0.19, and 0.1 kWh at 0.08.
    assert bills(node) == ["-0.065"]


@pytest.fixture
def again(start):
    """It has sold 300 Wh at 0.20 in a pool of three, which it now convenes again."""
    lead = Convener(start, size=3, days=2)
    answer(lead.node, lead.gather(2), [change(100), change(200)])
    settle_again(lead.node, lead.others[0])
    lead.call_in(AGAIN)
    return lead


def test_a_change_is_added_to_the_days_total_at_the_days_prices(again):
    node = again.node
    assert again.call == own_call(node, -400, AGAIN, earlier=(DealId(POOL, node.name),))
    answer(node, roll := again.gather(1, prices(100_000)), [change(-200)])
    assert again.has_decided(roll.members, [total(100, 400)])
    assert bills(node) == ["-0.068", "-0.044"]


def test_a_convener_adds_its_own_correction_even_if_nobody_else_is_there(start):
    lead = Convener(start, size=3, days=2)
    answer(lead.node, lead.gather(2), [change(100), change(200)])
    lead.node.correct({12: -250})
    lead.call_in(AGAIN)
    lead.gather(0)
    assert lead.node.written()[-1][1] == sum_outcome(lead.node, lead.call, [], [total(300, 250)])
    assert bills(lead.node) == ["-0.068", "-0.05"]


def test_a_change_is_added_to_the_total_of_the_last_round(start):
    lead = Convener(start, size=3, days=2)
    node, roll = lead.node, lead.gather(1, prices(210_000))
    answer(node, roll, [change(500, 300, two_way=1)])
    answer(node, replace(roll, attempt=1, totals=(total(500, 700, two_way=1),)), [change(-100, new=0)])
    settle_again(node, lead.others[0])
    lead.call_in(AGAIN)
    answer(node, lead.gather(1), [change(0, -300, two_way=-1)])
    assert lead.has_decided(roll.members, [total(400, 400)])


@pytest.mark.parametrize("count", [0, 2])
def test_if_nobody_has_a_change_the_first_total_stands(again, count):
    answer(again.node, roll := again.gather(count), [change(new=0)] * count)
    assert again.has_decided(roll.members) and bills(again.node) == ["-0.068"] * 2
