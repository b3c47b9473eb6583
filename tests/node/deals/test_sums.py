"""In the price iteration, halves of the ring swap their sums until each member has the whole."""

from datetime import timedelta

import numpy as np
import pytest

from tests.node.deals.harness import DAY
from tests.node.deals.peers import NEXT_DAY, community, ring_of
from tests.support import retail_terms
from wattmesh_protocol.messages import AskSums, Here, Ping, Step, Sums

PRICES = Step("prices", DAY, 1)
OWN_WH = 1


def table(demand_wh, members=1):
    """Demand, surplus, generation and members by slot, with all demand in the first slot."""
    cells = np.zeros((4, 24), "<i8")
    cells[0, 0], cells[3] = demand_wh, members
    return cells.tobytes()


def sums(depth, demand_wh, members=1, number=1, step=PRICES):
    return Sums(step, number, depth, table(demand_wh, members))


@pytest.fixture
def on_ring(start, monkeypatch):
    """Starts the member at one place of a ring, and returns its node and the ring.

    Each member stands for a whole group, as the sums between groups can be read. The masks within a group
    are in test_group_sum.py.
    """
    monkeypatch.setattr("wattmesh_node.deals.ring_sum.SECTION_SIZE", 1)

    def on_ring(size, place=0, rounds=9, days=1, markets=("retail",), buyer=None):
        ring = ring_of(f"home-{number}" for number in range(size))
        roster = {ring[place - 1]: {"flexible": True}}
        if buyer is not None:
            roster[ring[buyer]] = {"buyer": True}
        charter = community((), ring, roster, markets=markets, retail=retail_terms(rounds=rounds))
        return start(ring[place], {0: OWN_WH}, charter, days), ring

    return on_ring


def play_rounds(node, mate, rounds, step=PRICES):
    for number in rounds:
        node.hear(mate, sums(0, 10 * number, number=number, step=step))
    node.sent()


# The ring's size, a place, and from the smallest half up: the depth, whom it hears and whom it tells.
SWAPS = [
    (2, 0, [(0, 1, [1])]),
    (5, 0, [(1, 1, [1]), (0, 2, [2, 4])]),
    (5, 1, [(1, 0, [0]), (0, 3, [3])]),
    (5, 2, [(1, 3, [3, 4]), (0, 0, [0])]),
    (5, 3, [(2, 4, [4]), (1, 2, [2]), (0, 1, [1])]),
    (5, 4, [(2, 3, [3]), (1, 2, []), (0, 0, [])]),
    (8, 2, [(2, 3, [3]), (1, 0, [0]), (0, 6, [6])]),
    (8, 7, [(2, 6, [6]), (1, 5, [5]), (0, 3, [3])]),
]


@pytest.mark.parametrize(("size", "place", "swaps"), SWAPS)
def test_each_half_is_told_the_sum_of_the_other(on_ring, size, place, swaps):
    node, ring = on_ring(size, place, rounds=1)
    node.reach(PRICES)
    demand_wh, members = OWN_WH, 1
    for depth, source, told in swaps:
        assert node.sent() == [(ring[other], sums(depth, demand_wh, members)) for other in told]
        node.hear(ring[source], sums(depth, 10 * 10**depth, 2))
        demand_wh, members = demand_wh + 10 * 10**depth, members + 2
    assert [line["rounds"] for line in node.logged("planned")] == [1] and node.reasons() == []


@pytest.mark.parametrize(("told_wh", "counted_wh"), [(2**63 - 1, 2**48), (-(2**63), -(2**48))])
def test_a_wild_sum_cannot_overflow(on_ring, told_wh, counted_wh):
    node, ring = on_ring(4)
    node.hear(ring[1], sums(1, told_wh))
    node.reach(PRICES)
    assert node.sent()[-1] == (ring[2], sums(0, OWN_WH + counted_wh, 2))


@pytest.mark.parametrize("useless", [b"", bytes(8), table(5) + bytes(8)], ids=len)
def test_the_next_of_a_half_stands_in_for_one_with_no_proper_sum(on_ring, useless):
    node, ring = on_ring(16, 1)
    node.reach(PRICES)
    node.hear(ring[0], sums(3, 10))
    node.hear(ring[3], sums(2, 100))
    node.sent()
    for source, stand_in in ((5, 6), (6, 7)):
        node.hear(ring[source], Sums(PRICES, 1, 1, useless))
        assert node.sent() == [(ring[stand_in], AskSums(PRICES, 1, 1))]
    node.hear(ring[7], sums(1, 1000))
    assert node.sent() == [(ring[9], sums(0, 1111, 4))]


def test_a_silent_member_is_asked_again_and_then_left_out(on_ring):
    node, ring = on_ring(4)
    node.reach(PRICES)
    node.sent()
    node.wait(10)
    assert node.sent() == [(ring[1], AskSums(PRICES, 1, 1))] * 9 + [(ring[2], sums(0, OWN_WH))]


def test_a_stand_in_that_has_already_spoken_is_not_asked(on_ring):
    node, ring = on_ring(4)
    node.reach(PRICES)
    node.hear(ring[1], sums(1, 10))
    node.hear(ring[3], sums(0, 100))
    node.sent()
    node.hear(ring[2], Sums(PRICES, 1, 0, b""))
    assert node.sent() == [(ring[1], sums(1, OWN_WH, number=2))]


def test_once_time_is_up_it_asks_nobody_and_still_plans(on_ring):
    node, ring = on_ring(4)
    node.reach(PRICES)
    node.wait(269, peers_answer=True)
    assert node.logged("planned") == []
    node.wait(2, peers_answer=True)
    assert {peer for peer, _ in node.sent(AskSums)} == {ring[1]} and len(node.logged("planned")) == 1


@pytest.mark.parametrize(("place", "depth"), [(1, 0), (7, 0), (4, 1), (1, 3)])
def test_sums_from_a_member_that_is_no_source_are_dropped(on_ring, place, depth):
    node, ring = on_ring(8)
    node.hear(ring[place], sums(depth, 10))
    assert node.reasons() == [(ring[place], "sums from outside the other half")]


def test_sums_are_kept_for_two_rounds_ahead_and_no_more(on_ring):
    node, (_, mate) = on_ring(2)
    play_rounds(node, mate, (4, 3, 2, 1))
    node.reach(PRICES)
    node.wait(1)
    assert node.sent()[-2:] == [(mate, sums(0, OWN_WH, number=4)), (mate, AskSums(PRICES, 4, 0))]


@pytest.mark.parametrize(
    ("number", "answer"), [(2, b""), (3, table(OWN_WH)), (5, table(OWN_WH)), (7, None), (8, b"")], ids=type
)
def test_in_the_fifth_round_it_answers_for_two_rounds_back_and_holds_asks_for_two_ahead(
    on_ring, number, answer
):
    node, (_, mate) = on_ring(2)
    node.reach(PRICES)
    play_rounds(node, mate, range(1, 5))
    node.hear(mate, AskSums(PRICES, number, 0))
    *answers, (peer, here) = node.sent(object)
    assert answers == ([] if answer is None else [(mate, Sums(PRICES, number, 0, answer))])
    assert peer == mate and isinstance(here, Here)


def test_an_early_ask_is_answered_once_the_sum_is_known(on_ring):
    node, ring = on_ring(4)
    node.hear(ring[3], AskSums(PRICES, 1, 0))
    assert node.sent() == []
    node.reach(PRICES)
    node.hear(ring[1], sums(1, 10))
    assert node.sent()[1:] == [(ring[2], sums(0, 11, 2)), (ring[3], sums(0, 11, 2))]


def test_it_has_no_sums_for_a_round_that_it_never_played_or_a_day_that_it_does_not_trade(on_ring):
    node, (_, mate) = on_ring(2, rounds=1)
    node.reach(PRICES)
    play_rounds(node, mate, [1])
    for step, number in ((PRICES, 2), (Step("prices", NEXT_DAY, 1), 1)):
        node.hear(mate, sums(0, 10, number=number, step=step), AskSums(step, number, 0))
        assert node.sent() == [(mate, Sums(step, number, 0, b""))]


@pytest.mark.parametrize("second_day_heard_first", [False, True])
def test_it_keeps_the_last_days_sums_for_a_peer_that_lags(on_ring, second_day_heard_first):
    node, (_, mate) = on_ring(2, rounds=1, days=3)
    steps = [Step("prices", DAY + timedelta(days=days), 1) for days in range(3)]
    if second_day_heard_first:
        play_rounds(node, mate, [1], steps[1])
    for step, kept in zip(steps, ([0], [0, 1], [1, 2]), strict=True):
        node.reach(step)
        play_rounds(node, mate, [1], step)
        node.hear(mate, *(AskSums(asked, 1, 0) for asked in steps if asked.day <= step.day))
        assert [answer.step for _, answer in node.sent() if answer.table] == [steps[day] for day in kept]


def test_an_ask_about_a_day_far_ahead_gets_only_a_sign_of_life(on_ring):
    node, (_, mate) = on_ring(2, days=9)
    node.hear(mate, AskSums(Step("prices", DAY + timedelta(days=8), 1), 1, 0))
    assert [type(message) for _, message in node.sent(object)] == [Here]


def test_each_round_lets_a_peer_send_sixteen_more_messages(on_ring):
    node, ring = on_ring(3, place=1)
    node.reach(PRICES)
    node.hear(ring[0], sums(0, 10))
    node.hear(ring[0], *[Ping()] * 510)
    node.sent()
    node.hear(ring[2], sums(1, 10))
    node.hear(ring[0], *[Ping()] * 50)
    assert len(node.sent(Here)) in (16, 17)


@pytest.mark.parametrize("outside", [{"markets": ("auction",)}, {"buyer": 0}], ids=str)
def test_a_member_that_is_in_no_pool_plans_alone(on_ring, outside):
    node, _ = on_ring(3, **outside)
    node.reach(PRICES)
    assert node.sent() == [] and len(node.logged("planned")) == 1


def test_in_a_large_community_it_takes_leave_of_those_it_swapped_sums_with(on_ring):
    node, ring = on_ring(64, place=27, rounds=1)
    node.reach(Step("closing", DAY, 1))
    told = {peer for peer, here in node.sent(Here) if here.finished}
    assert told >= {ring[27 ^ 2**bit] for bit in range(6)} and len(told) < 32
