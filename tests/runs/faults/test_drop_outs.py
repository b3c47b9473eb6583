"""Members that vanish or lie in the middle of the pool's sum."""

import asyncio
from decimal import Decimal

import numpy as np
import pytest

from tests.support import (
    APRIL,
    SIX,
    check_books,
    day_of,
    home,
    log_of,
    net_kwh_in,
    rows_of,
    run_of,
    street,
    street_run,
)
from wattmesh._results.figures import totals_of
from wattmesh._results.writing import write_results
from wattmesh_deploy.simulation.network import Network
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_node.deals import summing
from wattmesh_node.deals.summing import Summing
from wattmesh_orchestrator.deal.neighbours import neighbours_in
from wattmesh_protocol.codec import decode_deal_message, decode_frame
from wattmesh_protocol.messages import Addend, Roll, Signed, SumOutcome, Unlock

POOL = {"markets": ("retail",), "days": 1}


def place_of(run, turn=0):
    ring = neighbours_in(run.charter).on(APRIL)
    places = ring.tree(ring.ring, APRIL, turn, ())
    return next((name, place.below) for name, place in places.items() if not place.above)


def cut_off(monkeypatch, name, is_last, for_s):
    """From its first frame of that kind on, nothing goes to or from the member. Returns all frames sent."""
    carry, since, sent = Network.carry, [], []

    def carry_unless_cut(network, sender, receiver, frame):
        message, now = decode_frame(frame), asyncio.get_running_loop().time()
        sent.append((sender, message))
        since.extend([now] * (sender == name and is_last(message)))
        if not (since and name in (sender, receiver) and now < since[0] + for_s):
            carry(network, sender, receiver, frame)

    monkeypatch.setattr(Network, "carry", carry_unless_cut)
    return sent


def pooled(folder):
    rows = rows_of(folder / "flows.csv")
    return [row for row in rows if row["market"] == "retail" and row["slot_start"] < "2017-04-04T07"]


def played(run):
    simulate(run)
    verdict = write_results(run.folder).verdict
    assert verdict.passed, verdict.findings
    check_books(run.folder, net_kwh_in(run), 24 * run.period.days)
    return pooled(run.folder)


def without(tmp_path, name):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Network, "carry", CARRY)
        return played(street_run(tmp_path / "without", [other for other in SIX if other != name], **POOL))


CARRY = Network.carry


def test_a_member_that_drops_out_costs_a_retry_and_its_late_addend_opens_nothing(tmp_path, monkeypatch):
    run = street_run(tmp_path / "run", SIX, **POOL)
    gone = place_of(run)[1][2]
    sent = cut_off(monkeypatch, gone, lambda message: isinstance(message, Addend), 3600)
    assert played(run) == without(tmp_path, gone) != []
    assert {message.attempt for _, message in sent if isinstance(message, Roll)} == {0, 1}
    assert {message.attempt for _, message in sent if isinstance(message, Unlock)} == {1}
    first = {sender: m.cells for sender, m in sent if isinstance(m, Addend) and m.cells and m.attempt == 0}
    assert len(first) == 5
    assert (np.abs(sum(np.frombuffer(cells, "<i8") for cells in first.values())) > 2**32).all()


def test_a_member_that_drops_out_after_its_addend_keeps_its_share(tmp_path, monkeypatch):
    run, whole = (
        street_run(tmp_path / "run", SIX, **POOL),
        played(street_run(tmp_path / "whole", SIX, **POOL)),
    )
    cut_off(monkeypatch, place_of(run)[1][0], lambda message: isinstance(message, Unlock), 3600)
    assert played(run) == whole


def is_outcome(message):
    return isinstance(message, Signed) and isinstance(decode_deal_message(message.content), SumOutcome)


@pytest.mark.parametrize(
    "is_last", [lambda message: isinstance(message, Roll), is_outcome], ids=["roll", "outcome"]
)
def test_a_convener_that_vanishes_for_good_costs_the_others_a_turn(tmp_path, monkeypatch, is_last):
    run = street_run(tmp_path / "run", SIX, **POOL | {"days": 7})
    convener = place_of(run)[0]
    cut_off(monkeypatch, convener, is_last, 10**9)
    assert played(run) == without(tmp_path, convener) != []
    assert all(len(log_of(run.folder, name, "day_closed")) == 7 for name in SIX)


def test_a_retry_falls_when_the_first_outcome_turns_up(tmp_path, monkeypatch):
    run, whole = (
        street_run(tmp_path / "run", SIX, **POOL),
        played(street_run(tmp_path / "whole", SIX, **POOL)),
    )
    cut_off(monkeypatch, place_of(run)[0], is_outcome, 3600)
    assert played(run) == whole
    assert [line["deal"].split("/")[2] for line in log_of(run.folder, place_of(run)[1][-1], "booked")] == [
        "2",
        "1",
    ]


@pytest.mark.parametrize("place", [None, 0, 3], ids=["convener", "first", "other"])
def test_the_audit_names_a_member_that_sums_one_thing_and_books_another(tmp_path, monkeypatch, place):
    run, change_in = street_run(tmp_path, SIX, **POOL), summing.change_in
    liar = place_of(run)[0] if place is None else place_of(run)[1][place]

    def false_change(sums, *arguments):
        change = change_in(sums, *arguments)
        change[12] += 500 * (sums.owner == liar)
        return change

    monkeypatch.setattr(summing, "change_in", false_change)
    simulate(run)
    (finding,) = write_results(tmp_path).verdict.findings
    assert liar in finding.message and (finding.members == (liar,) or place is None)
    assert all(Decimal(row["saving"]) >= 0 for row in rows_of(tmp_path / "bills.csv"))


def test_a_member_refuses_totals_of_another_form(tmp_path, monkeypatch):
    decide = Summing._decide

    def decide_falsely(side, own, terms, totals, rounds):
        monkeypatch.setattr(Summing, "_book", lambda *_: None)
        decide(side, own, terms, (totals[0][:-8],), rounds)

    monkeypatch.setattr(Summing, "_decide", decide_falsely)
    simulate(run := street_run(tmp_path, SIX, **POOL))
    for name in place_of(run)[1]:
        assert "totals of the wrong size" in log_of(tmp_path, name, "outcome_refused")[0]["reason"]


def many(folder):
    homes = list(street().values())
    # Sections are fair samples of producers and consumers, but not of their sizes.
    nodes = [home(f"h{n:02}", readings=homes[n % 12 if n % 5 else n % 3]) for n in range(70)]
    return run_of(folder, nodes, signed=False, **POOL)


def test_a_tree_of_sections_reaches_the_bound_as_a_direct_run_does(tmp_path):
    played(run := many(tmp_path))
    totals = write_results(tmp_path).totals
    assert totals.saving == pytest.approx(totals.saving_bound, rel=1e-3)
    assert totals_of(run.charter, run.nodes, run.period).bills == totals.bills


@pytest.mark.parametrize("kind", [Addend, Roll])
def test_a_section_whose_convener_drops_out_settles_by_itself(tmp_path, monkeypatch, kind):
    run = many(tmp_path)
    head = place_of(run)[1][1]
    cut_off(monkeypatch, head, lambda message: isinstance(message, kind), 3600)
    traded = {row["node"] for row in played(run)} - {"pool", head}
    assert len(traded) >= 60


@pytest.mark.soak
def test_a_member_that_drops_out_does_not_cost_its_section_its_place_in_the_pool(tmp_path, monkeypatch):
    run = many(tmp_path)
    ring = neighbours_in(run.charter).on(APRIL)
    gone = ring.tree(ring.ring, APRIL, 0, ())[place_of(run)[1][1]].below[5]
    cut_off(monkeypatch, gone, lambda message: isinstance(message, Addend), 3600)
    played(run)
    shares = [
        day_of(tmp_path, node.name, APRIL).share("pool") for node in run.nodes[::3] if node.name != gone
    ]
    assert len({share.total.tobytes() for share in shares}) == 1
