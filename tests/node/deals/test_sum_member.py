"""A member of a masked sum seals its orders, masks its addend, and books its share of a sound total."""

import pytest
from msgspec.structs import replace

from tests.node.deals.harness import DAY
from tests.node.deals.peers import (
    AUCTION,
    NEXT_DAY,
    amend_for_all,
    call,
    community,
    hashed,
    offer_for,
    outcome,
    packed,
    receipt,
    signed_by,
    with_fills,
)
from tests.node.deals.summing_peers import (
    AGAIN,
    FIRST_TOTALS,
    POOL,
    SECOND_TURN,
    TERMS,
    addend,
    bills,
    change,
    dropped_out,
    in_turn,
    own_call,
    own_offer,
    pool_of,
    prices,
    seed,
    settle_again,
    sum_call,
    sum_offer,
    sum_outcome,
    to_each,
    total,
    unlock,
)
from wattmesh_node.ledger.records import Masks, Salt
from wattmesh_protocol.messages import (
    Addend,
    Ask,
    AskStatus,
    Basis,
    Call,
    DealId,
    Pass,
    Roll,
    Signed,
    Step,
    Unlock,
)

NAMES = LEAD, OWN, THIRD, FOURTH = in_turn(4)
DEAL = DealId(POOL, LEAD)
ROLL = Roll(DEAL, 0, (OWN, THIRD), TERMS, ())


class Member:
    """It lacks 1 kWh, and has offered for it in the pool's first turn. The second turn would be its own."""

    def __init__(self, start, days=1):
        self.node = node = start(OWN, {12: 1000}, pool_of(NAMES), days)
        amend_for_all(node)
        node.reach(POOL)
        self.call = sum_call(node, LEAD)
        node.hear(LEAD, self.call)
        ((_, self.offer),) = node.sent()

    def outcome(self, totals=FIRST_TOTALS, **changes):
        return sum_outcome(self.node, self.call, [self.offer], totals, **changes)

    def told(self, message, peer=LEAD):
        """What it answers, and only to that peer."""
        self.node.hear(peer, message)
        sent = self.node.sent()
        assert {to for to, _ in sent} <= {peer}
        return [answer for _, answer in sent]


@pytest.fixture
def member(start):
    return Member(start)


def test_it_offers_sealed_orders_and_pays_for_its_share_of_the_supply(member):
    node = member.node
    assert member.offer == own_offer(node, member.call, 1000)
    assert [(line["deal"], line["energy_wh"]) for line in node.logged("offered")] == [(str(DEAL), 1000)]
    assert node.as_client(AskStatus(), as_operator=True).phase == "offered"
    assert member.told(ROLL) == [addend(node, ROLL, OWN, change(1000))]
    assert member.told(decided := member.outcome([total(4000, 1600)])) == []
    assert node.written() == [("call", member.call), ("offer", member.offer), ("outcome", decided)]
    assert node.stored("masks", DEAL, Masks) == [Masks(DEAL, {THIRD: seed(node, DEAL, OWN, THIRD)})]
    assert [salt.deal for salt in node.stored("salt", DEAL, Salt)] == [DEAL]
    node.reach(SECOND_TURN)
    assert node.sent() == []
    # 0.4 kWh at 0.20, and 0.6 kWh at 0.30.
    assert bills(node) == ["0.26"]


def test_each_new_roll_is_masked_anew_and_only_its_first_two_members_have_the_key(member):
    node = member.node
    places = [(OWN, THIRD, FOURTH), (FOURTH, OWN, THIRD), (THIRD, FOURTH, OWN), (THIRD, OWN), (OWN,)]
    for attempt, (members, has_key) in enumerate(zip(places, (True, True, False, True, False), strict=True)):
        roll, asked = Roll(DEAL, attempt, members, TERMS, ()), Unlock(DEAL, attempt)
        assert member.told(roll) == [addend(node, roll, OWN, change(1000))]
        assert member.told(asked) == [unlock(node, roll) if has_key else asked]
    member.told(member.outcome())
    assert node.count_written("masks") == 1


def test_it_has_no_key_and_no_second_addend_for_a_roll_that_is_not_the_last(member):
    node, newer = member.node, replace(ROLL, attempt=1)
    assert member.told(Unlock(DEAL, 0)) == [Unlock(DEAL, 0)]
    (answered,) = member.told(newer)
    assert member.told(newer) == member.told(replace(newer, members=(OWN,))) == [answered]
    assert member.told(ROLL) == []
    for asked in (Unlock(DEAL, 0), Unlock(DEAL, 2), Unlock(DealId(SECOND_TURN, LEAD), 1)):
        assert member.told(asked) == [asked]
    assert member.told(Unlock(DealId(POOL, THIRD), 1), THIRD) == [Unlock(DealId(POOL, THIRD), 1)]
    assert member.told(Unlock(DEAL, 1), THIRD) == member.told(Addend(DEAL, 1, b""), THIRD) == []
    assert member.told(Unlock(DEAL, 1)) == [unlock(node, newer)]


def test_in_a_second_round_it_adds_only_what_has_changed(member):
    member.told(ROLL)
    second = Roll(DEAL, 1, ROLL.members, TERMS, (total(1000, 400, two_way=1),))
    assert member.told(second) == [addend(member.node, second, OWN, change(new=0))]


def test_it_orders_nothing_at_a_price_above_its_limit(member):
    dear = replace(ROLL, terms=prices(300_001))
    assert member.told(dear) == [addend(member.node, dear, OWN, change(0))]


def test_a_false_roll_gets_no_addend(member):
    for members in ((THIRD, FOURTH), (OWN, OWN), (OWN, "stranger")):
        assert member.told(replace(ROLL, members=members)) == []
    assert member.told(ROLL, THIRD) == []
    others = replace(ROLL, deal=DealId(POOL, THIRD))
    assert member.told(others, THIRD) == [dropped_out(others)]
    assert member.node.reasons() == [*[(LEAD, "a false roll")] * 3, (THIRD, "about a deal between others")]


def test_it_drops_out_of_a_round_with_unsound_terms_or_totals(member):
    rolls = [
        Roll(DEAL, 0, ROLL.members, TERMS[:-8], ()),
        Roll(DEAL, 1, ROLL.members, prices(2**31 - 1), ()),
        Roll(DEAL, 2, ROLL.members, TERMS, (total()[:-8],)),
    ]
    assert [member.told(roll) for roll in rolls] == [[dropped_out(roll)] for roll in rolls]
    faults = "too few or too many prices", "a price out of range", "totals of the wrong size"
    assert member.node.reasons() == [(LEAD, fault) for fault in faults]


def test_once_it_has_the_outcome_it_answers_no_roll(member):
    member.node.hear(LEAD, ROLL, member.outcome())
    assert member.node.sent() == [] and member.told(ROLL) == [dropped_out(ROLL)]


def test_it_adds_nothing_more_once_its_convener_is_silent(member):
    member.told(ROLL)
    member.node.wait(11)
    assert member.node.sent(Addend) == [] and member.node.logged("in_doubt")


def test_after_a_restart_it_drops_out_but_still_books_what_it_had_added(member):
    node = member.node
    member.told(ROLL)
    node.restart()
    node.hear(LEAD, member.call)
    node.wait(1)
    assert set(node.sent()) == {(LEAD, Ask(DEAL, "outcome"))}
    assert node.as_client(AskStatus(), as_operator=True).phase == "offered"
    assert member.told(ROLL) == [dropped_out(ROLL)]
    member.told(member.outcome())
    assert bills(node) == ["0.26"]


FILLS = [[12, 0, 1000, 100_000]]
BAD_OUTCOMES = [
    ("it answers another call", lambda m: m.outcome(call=hashed(b""))),
    ("it answers another call", lambda m: m.outcome(basis=Basis(DEAL, unless=(DealId(SECOND_TURN, OWN),)))),
    ("rounds with no totals", lambda m: m.outcome(rounds=(1,))),
    ("rounds with no totals", lambda m: m.outcome(rounds=(1, 2))),
    ("too few or too many prices", lambda m: m.outcome(terms=TERMS[:-8])),
    ("totals of the wrong size", lambda m: m.outcome([total(1000, 400) + bytes(8)])),
    ("trades attached to a sum", lambda m: m.outcome(notice=packed([[0, 0]]))),
    ("another kind of deal", lambda m: outcome(m.node, m.offer, FILLS)),
    ("trades attached to a sum", lambda m: with_fills(m.outcome(receipts=(receipt(m.offer, FILLS),)), FILLS)),
]


@pytest.mark.parametrize(("reason", "made"), BAD_OUTCOMES)
def test_an_unsound_outcome_is_kept_as_evidence_and_not_booked(member, reason, made):
    member.told(decided := made(member))
    assert member.node.reasons("outcome_refused") == [(LEAD, reason)]
    assert member.node.written()[2:] == [("dispute", decided)]


def test_a_member_that_is_left_out_of_a_total_buys_from_the_utility(member):
    node = member.node
    member.told(sum_outcome(node, member.call, [sum_offer(node, THIRD, member.call)], [total(1000, 400)]))
    assert node.reasons("outcome_refused") == [] and bills(node) == ["0.30"]


def test_after_a_failed_sum_it_convenes_a_new_one(member):
    member.told(sum_outcome(member.node, member.call))
    member.node.reach(SECOND_TURN)
    assert sorted(member.node.sent()) == to_each(
        sorted((LEAD, THIRD, FOURTH)), own_call(member.node, 1000, SECOND_TURN)
    )


def test_it_waits_four_phases_for_the_outcome_and_then_retries_unless_that_sum_has_counted(member):
    node = member.node
    node.wait(118.5, peers_answer=True)
    assert set(node.sent(Ask)) == {(LEAD, Ask(DEAL, "outcome"))} and not node.logged("in_doubt")
    node.wait(4, peers_answer=True)
    assert node.logged("in_doubt") == [{"deal": str(DEAL), "peer": LEAD}]
    node.reach(SECOND_TURN)
    assert {signed for _, signed in node.sent(Signed)} == {own_call(node, 1000, SECOND_TURN, unless=(DEAL,))}


def test_it_waits_one_phase_for_the_call_and_then_passes(start):
    node = start(OWN, {12: 1000}, pool_of(NAMES))
    node.reach(POOL)
    node.wait(28.5, peers_answer=True)
    assert set(node.sent()) == {(LEAD, Ask(DEAL, "call"))}
    node.wait(3, peers_answer=True)
    assert node.sent(Pass, Signed) == [(LEAD, Pass(DEAL))]


def test_it_joins_no_second_total_while_the_first_may_count(start):
    node = start(FOURTH, {12: 1000}, pool_of(NAMES))
    node.reach(POOL)
    node.hear(LEAD, sum_call(node, LEAD))
    node.reach(SECOND_TURN)
    node.hear(OWN, sum_call(node, OWN, SECOND_TURN))
    assert node.sent(Pass, Signed) == [(OWN, Pass(DealId(SECOND_TURN, OWN)))]
    node.reach(last_turn := Step("pool", DAY, 3))
    node.hear(THIRD, retry := sum_call(node, THIRD, last_turn, unless=(DEAL,)))
    assert node.sent(Pass, Signed) == [(THIRD, own_offer(node, retry, 1000))]


def test_a_convener_that_was_absent_is_waited_for_once_it_calls(start):
    lead, own = names = in_turn(2)
    node, last_turn = start(own, {12: 1000}, pool_of(names)), Step("pool", DAY, 3)
    node.wait(node.gate(last_turn) - 1 - node.now())
    assert node.logged("peer_absent")
    node.hear(lead, sum_call(node, lead, last_turn))
    node.wait(3)
    node.hear(lead, roll := Roll(DealId(last_turn, lead), 0, (own,), TERMS, ()))
    assert node.sent(Addend) == [(lead, addend(node, roll, own, change(1000)))]


def test_with_energy_in_doubt_it_stays_out_of_its_clusters_sum_in_every_turn(start):
    charter = community(("ash",), ("birch",), firm=True, markets=("auction", "storage"))
    node, first_turn = start("birch", {12: 1000}, charter), Step("storage", DAY, 1)
    in_doubt = offer_for(node)
    clustered = offer_for(node, [[0, 0, 0, 0, 0]], DealId(Step("clustering", DAY, 1), "ash"))
    node.hear("ash", outcome(node, clustered, notice=packed([[0, 0], [1, 0]])))
    node.reach(first_turn)
    node.hear("ash", sum_call(node, "ash", first_turn, prices(200_000) * 4))
    assert node.sent(Pass, Signed) == [("ash", Pass(DealId(first_turn, "ash")))] and node.reasons() == []
    node.hear("ash", outcome(node, in_doubt))
    node.reach(Step("storage", DAY, 2))
    assert node.sent(Pass, Signed) == []


FALSE_CALLS = [
    ("a false basis", {"root": DealId(SECOND_TURN, LEAD)}),
    ("a false basis", {"earlier": (DealId(Step("pool", NEXT_DAY, 1), LEAD),)}),
    ("a false basis", {"unless": (DealId(Step("storage", DAY, 1), LEAD),)}),
    ("a false basis", {"unless": (DEAL,)}),
    ("too few or too many prices", {"shown": b""}),
]


def test_a_false_call_counts_as_a_pass(start):
    node = start(OWN, {12: 1000}, pool_of(NAMES))
    node.reach(POOL)
    false = [sum_call(node, LEAD, **fields) for _, fields in FALSE_CALLS]
    plain = signed_by(LEAD, Call(DEAL, b""), node)
    node.hear(LEAD, *false, with_fills(sum_call(node, LEAD), [[1]]), plain)
    reasons = [*(reason for reason, _ in FALSE_CALLS), "orders with an attachment", "another kind of deal"]
    assert node.reasons() == [(LEAD, reason) for reason in reasons]
    assert node.sent() == [(LEAD, Pass(DEAL))] and node.written() == []


def test_an_auction_takes_no_sealed_orders(start):
    node = start("birch", {12: 1000})
    node.hear("ash", sum_call(node, "ash", AUCTION))
    assert node.reasons() == [("ash", "another kind of deal")]
    node.hear("ash", call(node))
    node.reach(AUCTION)
    ((_, offered),) = node.sent(Signed)
    node.hear("ash", sum_outcome(node, sum_call(node, "ash", AUCTION), [offered], [total(1000, 400)]))
    assert node.reasons("outcome_refused") == [("ash", "another kind of deal")]


@pytest.mark.parametrize(("was_counted", "added"), [(True, change(new=0)), (False, change(1000))])
def test_as_a_day_is_settled_again_it_adds_what_the_total_lacks_of_its_orders(start, was_counted, added):
    member = Member(start, days=2)
    node, others = member.node, [sum_offer(member.node, THIRD, member.call)]
    member.told(sum_outcome(node, member.call, [member.offer] if was_counted else others, [total(1000, 400)]))
    settle_again(node, LEAD)
    node.reach(AGAIN)
    node.hear(FOURTH, called := sum_call(node, FOURTH, AGAIN, earlier=(DEAL,)))
    offered = own_offer(node, called, 1000)
    assert node.sent(Signed) == [(FOURTH, offered)]
    roll = replace(ROLL, deal=DealId(AGAIN, FOURTH))
    assert member.told(roll, FOURTH) == [addend(node, roll, OWN, added)]
    member.told(sum_outcome(node, called, [offered], [total(2000, 1400)]), FOURTH)
    assert bills(node) == ["0.26" if was_counted else "0.30", "0.23"]
