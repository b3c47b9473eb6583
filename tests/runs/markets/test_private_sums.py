"""Masked sums give the exact totals, and a curious neighbour no home's load."""

from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest

from tests.runs.markets.test_retail import POOL, with_household
from tests.support import home, keys_of, log_of, retail_terms, run_of, street
from wattmesh_deploy.simulation.network import Network
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_node.deals import group_sum
from wattmesh_node.deals.ring_sum import RingSum
from wattmesh_orchestrator.deal.neighbours import neighbours_in
from wattmesh_orchestrator.retail.sums import SUMS
from wattmesh_protocol.codec import decode_frame
from wattmesh_protocol.masks import mask, pair_key
from wattmesh_protocol.messages import Sums

ROUNDS = 6
CELLS = 1000


def run_among(folder, count, **terms):
    readings = list(street().values())
    nodes = [with_household(home(f"h{n}", readings=readings[n % 12])) for n in range(count)]
    retail = retail_terms(**{"rounds": ROUNDS} | terms)
    return run_of(folder, nodes, days=1, retail=retail, **POOL)


def made_up(place, number):
    return np.random.default_rng([place, number]).integers(1, 10_000, (1, CELLS))


FIGURES = {"moving": made_up, "constant": lambda place, _: made_up(place, 1)}


@pytest.fixture
def iterate(tmp_path, monkeypatch):
    """Plays a day, and returns all that happened in its iteration. Members go by their places in the ring."""

    def iterate(count, figures=None, is_cut=lambda *_: False, is_masked=True, **terms):
        run = run_among(tmp_path, count, **terms)
        ring = list(neighbours_in(run.charter).on(run.period.first).ring)
        day = SimpleNamespace(ring=ring, tables={}, totals={}, frames=[], labels=set())
        add_up, carry, latest = RingSum.add_up, Network.carry, [-1]

        async def recorded(ring_sum, step, number, table, until):
            key = ring.index(ring_sum.calendar.member), number
            day.tables[key] = figures(*key) if figures else table
            day.totals[key] = await add_up(ring_sum, step, number, day.tables[key], until)
            return table + number if figures else day.totals[key]

        def noted_mask(key, label, cells):
            day.labels.add(label)
            return mask(key, label, cells) * is_masked

        def overheard(network, sender, receiver, frame):
            if isinstance(message := decode_frame(frame), Sums):
                latest[0] = max(latest[0], message.round)
                if message.round and message.table:
                    day.frames.append((ring.index(receiver), np.frombuffer(message.table, "<i8")))
            if not is_cut(ring.index(sender), ring.index(receiver), latest[0]):
                carry(network, sender, receiver, frame)

        monkeypatch.setattr(RingSum, "add_up", recorded)
        monkeypatch.setattr(Network, "carry", overheard)
        monkeypatch.setattr(group_sum, "mask", noted_mask)
        simulate(run)
        assert all(log_of(tmp_path, name, "planned") for name in ring)
        return day

    return iterate


def losing(places, first, last=255):
    """Those members are cut off for these rounds. The roll call is round 0."""
    return lambda sender, receiver, number: first <= number <= last and bool({sender, receiver} & set(places))


def sum_of(day, places, number):
    return sum(day.tables[place, number] for place in places)


@pytest.mark.parametrize(
    ("count", "loop"), [*((count, "averaged") for count in (1, 2, 5, 11, 33)), (7, "paper")]
)
def test_every_member_gets_the_exact_sum_in_every_round(iterate, count, loop):
    day = iterate(count, loop=loop)
    assert len(day.totals) >= 2 * count
    assert all((got == sum_of(day, range(count), number)).all() for (_, number), got in day.totals.items())


@pytest.mark.parametrize("lost", range(6))
def test_the_others_go_on_with_the_last_figures_of_a_member_that_drops_out(iterate, lost):
    day, others = iterate(6, made_up, losing([lost], 3)), set(range(6)) - {lost}
    expected = sum_of(day, others, ROUNDS) + day.tables[lost, 2]
    assert all((day.totals[place, ROUNDS] == expected).all() for place in others)
    assert (day.totals[lost, ROUNDS] == day.tables[lost, ROUNDS]).all()


@pytest.mark.parametrize("back_after", [2, 255])
def test_a_member_that_misses_the_roll_call_is_left_out_for_the_day(iterate, back_after):
    day = iterate(6, is_cut=losing([2], -1, back_after))
    assert {day.totals[place, ROUNDS][SUMS.members, 0] for place in (0, 1, 3, 4, 5)} == {5}


def test_a_member_that_comes_back_during_the_roll_call_spoils_no_sum_unsaid(tmp_path, iterate):
    day = iterate(6, made_up, losing([2], -1, 0))
    for place in (0, 1, 3, 4, 5):
        counted = [place] if log_of(tmp_path, day.ring[place], "sums_withheld") else [0, 1, 3, 4, 5]
        assert (day.totals[place, ROUNDS] == sum_of(day, counted, ROUNDS)).all()


@pytest.mark.parametrize(("count", "first"), [(5, -1), (5, 3), (4, -1), (12, 1)])
def test_too_few_members_or_a_broken_first_round_give_no_sum(tmp_path, iterate, count, first):
    day = iterate(count, made_up, losing([0], first))
    assert all((day.totals[place, ROUNDS] == day.tables[place, ROUNDS]).all() for place in range(count))
    assert [len(log_of(tmp_path, name, "sums_withheld")) for name in day.ring] == [1] * count


def test_a_group_with_no_sum_still_passes_on_and_uses_the_others(iterate):
    day = iterate(33, made_up, losing([0], 1))
    second = sum_of(day, range(16, 33), ROUNDS)
    assert all((day.totals[place, ROUNDS] == second).all() for place in range(16, 33))
    assert all((day.totals[p, ROUNDS] == second + day.tables[p, ROUNDS]).all() for p in range(1, 16))


@pytest.mark.parametrize(("count", "counted"), [(6, range(1, 6)), (5, [])])
def test_a_member_without_figures_does_not_count_towards_the_five(iterate, count, counted):
    day = iterate(count, lambda place, number: made_up(place, number) * (place > 0))
    assert (day.totals[0, ROUNDS] == sum_of(day, counted, ROUNDS)).all()


class Span:
    """All sums and differences of some tables, by each cell's lowest bit.

    Whatever whole multiples of the tables add up to, with any wrapping around, lies in it.
    """

    def __init__(self, cells, tables):
        self.cells, self.basis = cells, {}
        for table in tables:
            if rest := self.reduced(table):
                self.basis[rest.bit_length()] = rest

    def reduced(self, table):
        bits = int.from_bytes(np.packbits(table.ravel()[: self.cells] & 1).tobytes())
        while bits.bit_length() in self.basis:
            bits ^= self.basis[bits.bit_length()]
        return bits

    def meets(self, tables):
        """Whether it holds any combination of these."""
        both = Span(self.cells, ())
        both.basis = dict(self.basis)
        for table in tables:
            if rest := both.reduced(table):
                both.basis[rest.bit_length()] = rest
        return len(both.basis) < len(self.basis) + len(Span(self.cells, tables).basis)


def known_to(day, curious, *, overhears):
    """From its frames, its own tables and every mask that its key opens. It may be given lost frames too."""
    cells, secret = day.tables[0, 1].size, keys_of(day.ring[curious]).link_secret
    keys = [pair_key(secret, keys_of(name).link_key) for name in day.ring]
    return Span(
        cells,
        [
            *(table for receiver, table in day.frames if overhears or receiver == curious),
            *(table for (place, _), table in day.tables.items() if place == curious),
            *(mask(key, label, cells + 2) for key in keys for label in day.labels),
        ],
    )


def exposed(day, curious, homes, *, overhears):
    """The sets of so many other homes, of whose tables alone it can work out some combination."""
    known, others = known_to(day, curious, overhears=overhears), set(range(len(day.ring))) - {curious}
    return [
        places
        for places in combinations(others, homes)
        if known.meets([table for (place, _), table in day.tables.items() if place in places])
    ]


FAULTS = {
    "none": losing([], 0),
    "absent": losing([1], -1),
    "late for the roll call": losing([1], -1, 0),
    "lost in the first round": losing([1], 1),
    "lost in the second": losing([1], 2),
    "lost and back": losing([1], 3, 3),
    "too many lost": losing([1, 4, 5], 3),
    "one after another": lambda *frame: any(losing([place], place + 2)(*frame) for place in range(3)),
    "heard by some": lambda sender, receiver, number: number >= 3 and (sender, receiver) == (0, 1),
}


@pytest.mark.parametrize("figures", FIGURES)
@pytest.mark.parametrize("fault", FAULTS)
def test_a_curious_neighbour_learns_nothing_of_fewer_than_four_homes(iterate, fault, figures):
    day = iterate(7, FIGURES[figures], FAULTS[fault])
    assert not any(exposed(day, curious, 3, overhears=True) for curious in range(7))


def test_without_masks_the_attack_finds_single_homes(iterate):
    day = iterate(7, made_up, is_masked=False)
    assert any(exposed(day, curious, 1, overhears=False) for curious in range(7))


def test_the_attack_finds_the_sum_that_a_neighbour_is_meant_to_learn(iterate):
    day = iterate(5, made_up)
    assert exposed(day, 0, 4, overhears=False) == [(1, 2, 3, 4)]


@pytest.mark.parametrize("fault", ["none", "lost in the second"])
@pytest.mark.parametrize("is_masked", [True, False])
def test_a_real_homes_plan_is_found_only_without_masks(iterate, is_masked, fault):
    day = iterate(6, is_cut=FAULTS[fault], is_masked=is_masked)
    knowledge = [known_to(day, curious, overhears=False) for curious in range(6)]
    found = [
        {place for (place, _), table in day.tables.items() if not known.reduced(table)} for known in knowledge
    ]
    assert (found == [{curious} for curious in range(6)]) == is_masked


def test_the_moves_of_the_only_home_that_moves_do_show(iterate):
    day = iterate(6, lambda place, number: made_up(place, 1 if place else number))
    assert (day.totals[3, 2] - day.totals[3, 1] == day.tables[0, 2] - day.tables[0, 1]).all()
    assert known_to(day, 3, overhears=True).reduced(day.tables[0, 1])
