"""Twelve members add up their tables over one another's real masks, in two groups of six."""

import asyncio
from contextlib import closing
from datetime import timedelta
from functools import partial
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest

from tests.node.deals.harness import DAY
from tests.node.deals.peers import community, ring_of
from tests.support import keys_of, member
from wattmesh_deploy.simulation.virtual_time import VirtualLoop
from wattmesh_node.deals.group_sum import GroupSum
from wattmesh_node.deals.inbox import Inbox
from wattmesh_node.deals.ring_sum import RingSum
from wattmesh_node.net.peers import Peers
from wattmesh_node.runtime.calendar import Calendar
from wattmesh_node.runtime.clock import Clock
from wattmesh_node.runtime.logs import ThrottledLog, silent_log
from wattmesh_node.runtime.progress import Progress
from wattmesh_protocol.charter import Amendment
from wattmesh_protocol.codec import decode_frame
from wattmesh_protocol.messages import Here, Resettlement, Step, Sums
from wattmesh_protocol.slots import Period

PRICES, REOPENING = Step("prices", DAY, 1), Step("reopening+0", DAY, 1)
RING = ring_of(f"home-{number}" for number in range(12))
ROSTER = {RING[0]: {"flexible": True}, "buyer": {"buyer": True}}
LATER_FEE = Amendment(DAY + timedelta(days=30), 1, msgspec.msgpack.encode({"fee": 7}), "", (), ())
CHARTER = msgspec.structs.replace(
    community((), [*RING, "buyer"], ROSTER, markets=("retail",)), amendments=(LATER_FEE,)
)


@pytest.fixture(autouse=True)
def groups_of_six(monkeypatch):
    monkeypatch.setattr("wattmesh_node.deals.ring_sum.SECTION_SIZE", 6)


def played(names, play, is_lost=lambda sender, message: False):
    """What `play` returns for each member, when all run it at once."""
    members = {}

    def deliver(sender, receiver, message):
        if is_lost(sender, message) or (own := members.get(receiver)) is None:
            return
        (own.on_sums if isinstance(message, Sums) else own.on_ask)(sender, message)
        own.peers.on_any_message(sender)
        if not is_lost(receiver, message):
            members[sender].peers.on_here(receiver, Here(CHARTER.context, 0, False, 0, bytes(32)))

    def send(sender, receiver, frame):
        loop.call_soon(deliver, sender, receiver, decode_frame(frame))

    async def play_all():
        for name in names:
            progress, inbox, log = Progress(0), Inbox(), silent_log()
            calendar = Calendar(name, CHARTER, Period(DAY, 1), progress)
            calendar.adopt(CHARTER, {DAY: Resettlement(DAY, DAY, DAY, True)})
            next(inbox.follow(calendar, 0))
            transport = SimpleNamespace(send=partial(send, name))
            peers = Peers(transport, CHARTER.context, 10, Clock(loop.time), log, progress, tuple)
            throttled = ThrottledLog(log, loop.time)
            members[name] = RingSum(calendar, progress, inbox, peers, throttled, keys_of(name).link_secret)
        return await asyncio.gather(*(play(place, members[name]) for place, name in enumerate(names)))

    with closing(VirtualLoop()) as loop:
        return loop.run_until_complete(play_all())


def totals_of(rounds, **network):
    """Each round has a figure for each place on the ring. Returns the total that each has in each round."""

    async def play(place, sums):
        tables = (np.array([[figures[place]], [-figures[place]]]) for figures in rounds)
        totals = [await sums.add_up(PRICES, number, table, 1000) for number, table in enumerate(tables, 1)]
        assert all(total.shape == (2, 1) and total.dtype == np.int64 and not total.sum() for total in totals)
        return [int(total[0, 0]) for total in totals]

    return [list(totals) for totals in zip(*played(RING, play, **network), strict=True)]


def silent_from(number, place):
    return lambda sender, message: sender == RING[place] and message.round >= number


BITS = [2**place for place in range(12)]
ALL, FIRST_GROUP = sum(BITS), sum(BITS[:6])
SECOND_GROUP = ALL - FIRST_GROUP


def times(factor):
    return [factor * bit for bit in BITS]


def test_every_member_has_the_plain_sum_after_each_round():
    assert totals_of([BITS, times(5), times(-2)]) == [[factor * ALL] * 12 for factor in (1, 5, -2)]


def test_a_groups_sum_cannot_overflow_that_of_the_ring():
    assert totals_of([[2**50, *BITS[1:]]]) == [[2**48 + SECOND_GROUP] * 12]


def test_a_member_with_nothing_to_hide_stays_out_and_adds_its_later_figures_at_home():
    first, second = totals_of([[*BITS[:2], 0, *BITS[3:]], BITS])
    assert first == [ALL - 4] * 12 and second == [ALL - 4 * (place != 2) for place in range(12)]


def test_four_members_with_figures_are_too_few_for_a_group():
    (totals,) = totals_of([figures := [0, 0, *BITS[2:]]])
    assert totals == [SECOND_GROUP + own for own in figures[:6]] + [SECOND_GROUP] * 6


def test_a_member_that_drops_out_costs_its_group_one_round_and_its_last_figures_stay():
    _, second, third = totals_of([BITS, times(3), times(5)], is_lost=silent_from(2, place=2))
    staying = [0, 1, 3, 4, 5]
    assert [second[place] for place in staying] == [3 * (SECOND_GROUP + BITS[place]) for place in staying]
    assert second[6:] == [3 * SECOND_GROUP] * 6
    assert {third[place] for place in range(12) if place != 2} == {5 * (ALL - 4) + 4}


def test_a_group_that_loses_a_member_in_its_first_round_sums_no_more():
    _, second = totals_of([BITS, times(3)], is_lost=silent_from(1, place=2))
    assert second[6:] == [3 * SECOND_GROUP] * 6 and second[1] == 3 * (SECOND_GROUP + 2)


def test_a_member_never_answers_two_roll_calls_alike_as_its_masks_rest_on_the_answer():
    sums = [GroupSum(CHARTER.members, 0, bytes(32), b"") for _ in range(1000)]
    assert len({own.roll_call(has_figures=True)[0] for own in sums}) == 1000


def test_the_masks_cancel_in_a_group_of_the_largest_size():
    members = [member(f"home-{place}") for place in range(32)]
    group = [
        GroupSum(members, place, keys_of(own.name).link_secret, b"") for place, own in enumerate(members)
    ]
    roll = sum(own.roll_call(has_figures=True) for own in group)
    for own in group:
        own.take_roll(roll)
    cells = sum(own.masked(1, np.array([place])) for place, own in enumerate(group))
    assert group[0].unmasked(1, np.array([0]), cells).tolist() == [31 * 32 // 2]


def test_the_buyer_is_counted_among_those_who_have_a_change():
    async def play(place, sums):
        return (await sums.count(REOPENING, np.array([2**place]), 1000)).tolist()

    # Peers expect a count in round 1.
    assert played([*RING, "buyer"], play, lambda _, message: message.round != 1) == [[2**13 - 1]] * 13
