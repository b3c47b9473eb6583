"""A day closes without the outcome of a deal, and with what its other parties have told."""

import pytest

from tests.node.ledger.support import EXPORT, IMPORT, MIDWAY, MON, TUE, Deal, cells, charter_with, flows
from wattmesh_node.ledger.records import Lapse, Witness
from wattmesh_protocol.messages import Signed

ORDERS = {"cat": [], "ann": [(12, -100, MIDWAY)], "bob": [(12, 100, MIDWAY)]}
DEAL = Deal("pool", ORDERS, [("ann", 0, "bob", 0, 100, MIDWAY)])
OUTCOME = DEAL.outcome("nobody")


def lapse(run, *witnesses, **instead):
    """Cat convenes, and withholds the outcome from bob."""
    run.meter(ann={12: -100}, bob={12: 100}, cat={})
    told = [DEAL.line("witness", witness) for witness in witnesses]
    run.trade(DEAL, bob=[*DEAL.undecided("bob"), *told, DEAL.line("lapse", Lapse(DEAL.id))], **instead)


def test_without_a_witness_both_sides_turn_to_the_utility(run):
    lapse(run)
    verdict = run.audit()
    assert verdict.passed
    assert verdict.notes[-1] == f"Deals that lapsed, as their outcomes never came: {DEAL.id} at bob."
    assert flows(run.days[0].books["ann"]) == {("utility", "utility", 12): (-100, -100 * EXPORT)}
    assert flows(run.days[0].books["bob"]) == {("utility", "utility", 12): (100, 100 * IMPORT)}


def test_with_a_witness_the_trade_stands(run):
    lapse(run, Witness("ann", OUTCOME, cells([12, 100, MIDWAY])))
    assert run.marks() == []
    assert flows(run.days[0].books["ann"]) == {("retail", "bob", 12): (-100, -100 * MIDWAY)}
    assert flows(run.days[0].books["bob"]) == {("retail", "ann", 12): (100, 100 * MIDWAY)}


FALSE_WORD = f"Deal {DEAL.id}: bob holds other trades as ann's word than ann has booked.", "ann", "bob"


def test_a_false_witness_marks_both_and_changes_nothing_in_the_others_books(run):
    lapse(run, Witness("ann", OUTCOME, cells([12, 100, MIDWAY - 1])))
    assert run.marks() == [FALSE_WORD]
    assert flows(run.days[0].books["ann"]) == {("retail", "bob", 12): (-100, -100 * MIDWAY)}


def test_a_party_that_never_heard_the_outcome_cannot_have_been_a_witness(run):
    unheard = [*DEAL.undecided("ann"), DEAL.line("lapse", Lapse(DEAL.id))]
    lapse(run, Witness("ann", OUTCOME, cells([12, 100, 1])), ann=unheard)
    assert run.marks() == [FALSE_WORD]


def test_a_witnessed_outcome_must_be_signed_by_its_convener(run):
    lapse(run, Witness("ann", Signed(OUTCOME.content, bytes(64)), cells([12, 100, MIDWAY])))
    fault = "bob holds a false statement: the signature is not cat's for this community"
    (finding,) = run.audit().findings
    assert (finding.message, finding.members) == (f"Deal {DEAL.id}: {fault}.", ("bob",))
    assert [shown.entry for shown in finding.evidence] == [5], "after the opening, reading, call and offer"


@pytest.mark.parametrize("has_lapsed", [False, True], ids=["in doubt", "lapsed"])
def test_a_deal_in_one_market_excuses_no_difference_in_another(run, has_lapsed):
    unheard = Deal("day-ahead", {"dan": [(3, -1, 1, 1, 0, 1)], "bob": [(3, 1, 1, 1, 0)]})
    run.charter = charter_with(("ann", "bob", "cat", "dan"))
    run.expect(bob={3: 1})
    run.add("bob", *unheard.undecided("bob"), *[unheard.line("lapse", Lapse(unheard.id))] * has_lapsed)
    fills = {"bob": [(0, DEAL.parties.index("ann"), 99, MIDWAY)]}
    two_faced = Deal("pool", ORDERS, [("ann", 0, "bob", 0, 100, MIDWAY)], fills=fills)
    run.meter(ann={12: -100}, bob={12: 100})
    for name in ("ann", "bob"):
        run.add(name, *two_faced.lines(name))
    assert run.marks() == [(f"ann, {MON}: its retail flows with bob differ from bob's books.", "ann", "bob")]


def test_lapses_add_up_over_the_days(run):
    deals = [Deal("pool", ORDERS, day=day) for day in (MON, TUE)]
    for deal in deals:
        run.add("bob", *deal.undecided("bob"), deal.line("lapse", Lapse(deal.id)))
    assert run.audit().notes[-1].endswith(f"never came: {deals[0].id} at bob, {deals[1].id} at bob.")
