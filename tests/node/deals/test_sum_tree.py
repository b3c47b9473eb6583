"""A pool of over 32 adds up along a tree, in which a section's convener is a member of the deal above."""

import pytest
from msgspec.structs import replace

from tests.node.deals.harness import DAY
from tests.node.deals.peers import hashed, hello, ring_of, signed_by
from tests.node.deals.summing_peers import (
    POOL,
    SECOND_TURN,
    SHOWN,
    TERMS,
    addend,
    answer,
    bills,
    change,
    dropped_out,
    own_call,
    pool_of,
    prices,
    sum_call,
    sum_offer,
    sum_outcome,
    to_each,
    total,
)
from wattmesh_node.deals.summing import Summing
from wattmesh_protocol.messages import Addend, Ask, DealId, Pass, Records, Roll, Signed, Step, SumOffer

RING = ring_of(f"home-{number}" for number in range(34))
CHARTER = pool_of(RING)
ROOT, HEAD, *SECTION = RING[:17]
OTHER_HEAD = RING[17]
ABOVE, OWN = DealId(POOL, ROOT), DealId(POOL, HEAD)
MEMBERS = tuple(SECTION[:4])
ROLL_ABOVE, ROLL = Roll(ABOVE, 0, (HEAD, OTHER_HEAD), TERMS, ()), Roll(OWN, 0, MEMBERS, TERMS, ())
WHOLE = total(2000, 1000)


class Section:
    """Its convener lacks 1 kWh. Four of its members offer, and show a price of 0.21."""

    def __init__(self, start):
        self.node = node = start(HEAD, {12: 1000}, CHARTER)
        node.reach(POOL)
        self.call_above, self.call = sum_call(node, ROOT), own_call(node, 1000, root=ABOVE)
        node.hear(ROOT, self.call_above)
        assert node.sent() == to_each(SECTION, self.call)
        self.offers = [sum_offer(node, name, self.call, prices(210_000)) for name in MEMBERS]
        for name in SECTION:
            node.hear(name, self.offers[MEMBERS.index(name)] if name in MEMBERS else Pass(OWN))
        ((_, self.offer),) = node.sent()

    def add_up(self):
        self.node.hear(ROOT, ROLL_ABOVE)
        answer(self.node, ROLL, [change(100), change(200), change(0, 300), change(0, 400)])

    def outcome_above(self, totals=(WHOLE,), **changes):
        return sum_outcome(self.node, self.call_above, [self.offer], totals, **changes)

    def has_passed_down(self, offers, totals, **changes):
        decided = sum_outcome(self.node, self.call, offers, totals, **changes)
        return self.node.sent(Signed) == to_each(sorted(MEMBERS), decided)


@pytest.fixture
def section(start):
    return Section(start)


def test_a_section_offers_its_prices_adds_its_sum_and_passes_the_total_down(section):
    node, answered = section.node, hashed(section.call_above.content)
    assert section.offer == signed_by(HEAD, SumOffer(ABOVE, HEAD, answered, prices(210_000), b""), node)
    section.add_up()
    assert node.sent(Roll, Addend) == [
        *to_each(MEMBERS, ROLL),
        (ROOT, addend(node, ROLL_ABOVE, HEAD, change(1300, 700, new=5))),
    ]
    node.hear(ROOT, alone := replace(ROLL_ABOVE, attempt=1, members=(HEAD,)))
    assert node.sent() == [(ROOT, addend(node, alone, HEAD, change(1300, 700, new=5)))]
    node.hear(ROOT, section.outcome_above())
    assert section.has_passed_down(section.offers, [WHOLE])
    # Half of its 1 kWh at 0.20, and half at 0.30.
    assert bills(node) == ["0.25"]


@pytest.mark.parametrize("teller", [ROOT, OTHER_HEAD])
def test_after_a_restart_it_waits_for_the_total_and_still_knows_whom_it_has_counted(section, teller):
    node = section.node
    section.add_up()
    node.restart()
    node.wait(20)
    assert node.sent(Signed) == []
    decided = section.outcome_above()
    node.hear(teller, decided if teller == ROOT else Records(DAY, True, (), (decided,)))
    assert section.has_passed_down(section.offers, [WHOLE])


def test_a_total_that_was_booked_just_before_a_crash_is_passed_down_after_it(section):
    node = section.node
    section.add_up()
    node.wait(20)
    with pytest.MonkeyPatch.context() as crash:
        crash.setattr(Summing, "pass_down", lambda _: None)
        node.hear(ROOT, section.outcome_above())
    node.restart()
    node.wait(1)
    assert node.written()[-1] == ("outcome", sum_outcome(node, section.call, section.offers, [WHOLE]))


def test_a_convener_whose_ledger_is_behind_signs_no_outcome_as_it_may_have_signed_one(section):
    node = section.node
    section.add_up()
    node.hear(OTHER_HEAD, hello(node, latest=own_call(node, 1000, SECOND_TURN)))
    node.hear(ROOT, section.outcome_above())
    assert node.logged("ledger_behind") and node.sent(Signed) == []


def test_its_members_count_for_no_more_rounds_than_the_section_does(section):
    node, first = section.node, total(2000, 1000, two_way=1)
    section.add_up()
    node.hear(ROOT, replace(ROLL_ABOVE, attempt=1, totals=(first,)))
    answer(node, replace(ROLL, attempt=1, totals=(first,)), [change(-50, new=0)] * 4)
    node.hear(ROOT, section.outcome_above([first, WHOLE], rounds=(2, 1)))
    assert section.has_passed_down(section.offers, [first, WHOLE], rounds=(1,) * 5)


def test_a_section_that_the_total_leaves_out_books_nothing_of_it(section):
    node = section.node
    section.add_up()
    other = sum_offer(node, OTHER_HEAD, section.call_above)
    node.hear(ROOT, sum_outcome(node, section.call_above, [other], [WHOLE]))
    assert section.has_passed_down([], [])


def test_a_section_of_fewer_than_five_shows_no_sum(section):
    node = section.node
    node.hear(ROOT, ROLL_ABOVE)
    for name in MEMBERS:
        node.hear(name, dropped_out(ROLL) if name == MEMBERS[0] else addend(node, ROLL, name, change(100)))
    assert node.sent(Addend) == [(ROOT, dropped_out(ROLL_ABOVE))]


def test_a_sections_convener_waits_six_phases_for_the_outcome(section):
    section.node.wait(178.5, peers_answer=True)
    assert not section.node.logged("in_doubt")
    section.node.wait(4, peers_answer=True)
    assert section.node.logged("in_doubt") == [{"deal": str(ABOVE), "peer": ROOT}]


def test_a_section_that_is_not_called_passes(start):
    node = start(HEAD, {12: 1000}, CHARTER)
    node.hear(ROOT, Pass(ABOVE))
    node.reach(POOL)
    assert node.sent() == [*to_each(SECTION, Pass(OWN)), (ROOT, Pass(ABOVE))]


def test_a_section_that_is_not_called_in_the_last_turn_settles_by_itself(start):
    last_turn, (root, head) = Step("pool", DAY, 3), RING[2:4]
    node = start(head, {12: 1000}, CHARTER)
    node.hear(root, Pass(DealId(last_turn, root)))
    node.reach(last_turn)
    assert node.sent(Signed) == to_each([*RING[:2], *RING[4:17]], own_call(node, 1000, last_turn))


@pytest.mark.parametrize(("name", "want", "phases"), [(SECTION[0], "call", 2), (ROOT, "offer", 3)])
def test_each_level_of_the_tree_adds_a_phase_to_a_wait(start, name, want, phases):
    node = start(name, {12: 1000}, CHARTER)
    node.reach(POOL)
    node.wait(30 * phases - 2.5, peers_answer=True)
    node.sent()
    node.wait(1, peers_answer=True)
    assert {ask.want for _, ask in node.sent(Ask)} == {want}
    node.wait(3, peers_answer=True)
    node.sent()
    node.wait(2, peers_answer=True)
    assert node.sent(Ask) == []


def test_the_root_waits_two_phases_for_a_section_that_is_itself_waiting_for_a_member(start):
    node = start(ROOT, {12: 1000}, CHARTER)
    node.reach(POOL)
    called = own_call(node, 1000)
    assert node.sent() == to_each((HEAD, OTHER_HEAD), called)
    for name in (HEAD, OTHER_HEAD):
        node.hear(name, sum_offer(node, name, called))
    roll = replace(ROLL_ABOVE, terms=SHOWN)
    node.hear(OTHER_HEAD, addend(node, roll, OTHER_HEAD, change(0, 400)))
    node.wait(58.5, peers_answer=True)
    assert {asked for _, asked in node.sent(Roll)} == {roll}
    node.wait(2, peers_answer=True)
    assert (OTHER_HEAD, replace(roll, attempt=1, members=(OTHER_HEAD,))) in node.sent(Roll)
