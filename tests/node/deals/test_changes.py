"""What a member adds to a total, round by round and as its day is settled again."""

import numpy as np
import pytest

from tests.node.deals.harness import DAY
from tests.node.deals.peers import packed
from wattmesh_node.deals.masking import change_in
from wattmesh_node.ledger.sums import Part, StageSums
from wattmesh_orchestrator.accounts.positions import Position
from wattmesh_orchestrator.deal.sum_rule import SumRule
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import Basis, DealId, Step, SumOutcome

FIRST, SECOND, THIRD = (DealId(Step(stage, DAY, 1), "ash") for stage in ("pool", "pool+1", "pool+2"))
TERMS = packed([[0, 1]])


class Halving(SumRule):
    """For each price it adds its energy, and then half of that in each further round."""

    market = counterparty = "test"

    def addend(self, orders, terms, totals):
        return np.full(len(terms), orders[0, 1] >> len(totals))


def part_of(rule, energy_wh, *chain):
    return Part(Position(chain[-1], rule, np.array([[0, energy_wh, 1]])), Basis(chain[-1], chain[:-1]))


def counted(energy_wh, rounds, *, rests_on_totals=False):
    """The member was in so many of the first sum's two rounds."""
    rule = Halving()
    rule.rests_on_totals = rests_on_totals
    sums = StageSums("ash", rule, {FIRST: part_of(rule, energy_wh, FIRST)})
    sums.decide(SumOutcome(FIRST, bytes(32), (), b"", Basis(FIRST), TERMS, (bytes(8),) * 2, (rounds,)))
    return sums


def test_the_changes_of_all_rounds_add_up_to_the_last_addend():
    rule = Halving()
    sums, part = StageSums("ash", rule), part_of(rule, 800, FIRST)
    changes = [change_in(sums, part, TERMS, [bytes(8)] * done).tolist() for done in range(4)]
    assert changes == [[800, 1, 0], [-400, 0, 0], [-200, 0, 0], [-100, 0, 0]]


@pytest.mark.parametrize(
    ("rounds", "energy_wh", "change"),
    [(2, 800, [400, 0, 0]), (1, 800, [0, 0, 0]), (1, 500, [-300, 1, 0]), (0, 800, [800, 1, 0])],
)
def test_new_orders_take_the_place_of_what_the_total_holds(rounds, energy_wh, change):
    sums = counted(800, rounds)
    assert change_in(sums, part_of(sums.rule, energy_wh, FIRST, SECOND), TERMS, []).tolist() == change


@pytest.mark.parametrize(
    ("rounds", "energy_wh", "chain", "is_new"),
    [
        (2, 800, (FIRST, SECOND), 0),
        (2, 500, (FIRST, SECOND), 1),
        (1, 800, (FIRST, SECOND), 1),
        (2, 800, (FIRST, SECOND, THIRD), 1),
    ],
    ids=["nothing missed", "new orders", "missed a round", "missed a change"],
)
def test_where_addends_rest_on_totals_a_member_that_missed_one_has_a_change(rounds, energy_wh, chain, is_new):
    sums = counted(800, rounds, rests_on_totals=True)
    assert change_in(sums, part_of(sums.rule, energy_wh, *chain), TERMS, [])[-2] == is_new


def test_no_change_is_added_under_terms_of_another_form():
    sums = counted(800, 2)
    with pytest.raises(PeerError, match=r"^other terms than the day's first sum had$"):
        change_in(sums, part_of(sums.rule, 800, FIRST, SECOND), TERMS * 2, [])
