"""Where two members' books differ, which side holds, and what the utility then takes."""

import pytest

from tests.node.ledger.support import (
    BATTERY,
    EXPORT,
    IMPORT,
    MIDWAY,
    MON,
    RULES,
    TUE,
    Deal,
    Line,
    auction,
    by_slot,
    cells,
    charter_with,
    flows,
    metered,
    reading,
    sale,
)
from tests.runs.audit.support import booked_day, changed, meter_of, profile, with_members
from tests.runs.audit.test_lapses import DEAL, FALSE_WORD, ORDERS, OUTCOME, lapse
from tests.runs.audit.test_what_there_is import gate
from wattmesh._audit.findings import Verdict
from wattmesh._audit.shares import check_rounding
from wattmesh_node.ledger.records import Reopening, Witness
from wattmesh_orchestrator.accounts.books import Flows

WITH_FEE = charter_with(fee=7)
DIFFER = f"ann, {MON}: its retail flows with bob differ from bob's books.", "ann", "bob"


def with_peers(run, name):
    return {key: flow for key, flow in flows(run.days[0].books[name]).items() if key[0] != "fee"}


@pytest.mark.parametrize(("cutter", "sign"), [("ann", -1), ("bob", 1)])
def test_a_delivery_that_is_cut_to_a_corrected_meter_is_cut_for_both(run, cutter, sign):
    run.expect(ann={12: -100}, bob={12: 100})
    run.meter(ann={12: -100}, bob={12: 100})
    run.trade(auction(), sale(stage="delivery"))
    run.add(cutter, Line(MON, "reopening", Reopening(1, TUE, cuts=True)), reading({12: sign * 60}))
    assert run.marks() == []
    left = {
        cutter: {},
        "bob" if sign < 0 else "ann": {
            ("utility", "utility", 12): (-sign * 40, 40 * (IMPORT if sign < 0 else -EXPORT))
        },
    }
    assert with_peers(run, "ann") == {("auction", "bob", 12): (-60, -60 * MIDWAY)} | left["ann"]
    assert with_peers(run, "bob") == {("auction", "ann", 12): (60, 60 * MIDWAY)} | left["bob"]


def test_a_restored_member_gets_its_partners_trades_and_keeps_its_others_and_its_battery(run):
    run.charter = WITH_FEE
    run.meter(ann={12: -100, 13: -30}, cat={14: -20})
    run.meter_with(BATTERY, "bob", {5: 50, 12: 150, 13: 30, 14: 20}, level_wh=50, alone_wh=50)
    run.expect(ann={13: -30})
    run.trade(sale(charter=WITH_FEE), bob=[])
    run.trade(auction(30, slot=13, charter=WITH_FEE), sale(30, slot=13, stage="delivery", charter=WITH_FEE))
    run.trade(sale(20, slot=14, seller="cat", charter=WITH_FEE))
    run.lose("bob")
    assert run.marks() == []
    assert flows(run.days[0].books["bob"]) == {
        ("battery", "battery", 5): (50, 0),
        ("retail", "ann", 12): (100, 100 * MIDWAY),
        ("auction", "ann", 13): (30, 30 * MIDWAY),
        ("retail", "cat", 14): (20, 20 * MIDWAY),
        **{("fee", "network", slot): (0, 7 * wh) for slot, wh in ((12, 100), (13, 30), (14, 20))},
        ("utility", "utility", 12): (50, 50 * IMPORT),
    }
    assert len(run.days[0].books["bob"]) == 6


def test_a_restored_batterys_flows_stay_as_its_own_ledger_has_them(run):
    run.meter(ann={12: -100})
    run.meter_with(BATTERY, "bob", {12: 100}, level_wh=30, alone_wh=30)
    run.trade(sale(70), bob=[])
    run.lose("bob")
    assert run.marks() == []
    assert flows(run.days[0].books["bob"]) == {
        ("battery", "battery", 12): (30, 0),
        ("retail", "ann", 12): (70, 70 * MIDWAY),
    }


def trade_both_ways(run, **instead):
    """Each meter has gone both ways at noon. Ann sells 30 Wh, and buys 20 at another price."""
    for name in ("ann", "bob"):
        run.add(name, *[profile(meter_of({}, {12: 50}))] * (name not in instead))
    run.trade(sale(30), sale(20, 100_000, seller="bob", buyer="ann", wave=2), **instead)


@pytest.mark.parametrize("is_lost", [False, True])
def test_a_purchase_is_the_mirror_of_a_sale_where_both_are_in_one_slot(run, is_lost):
    trade_both_ways(run, **{"bob": []} if is_lost else {})
    if is_lost:
        run.restore("bob", TUE)
    assert run.marks() == []
    (retail,) = (own for own in run.days[0].books["bob"] if own.market == "retail")
    assert retail.counterparties == ["ann", "ann"] and retail.rule.market == "retail"
    assert retail.energy_wh[:, 12].tolist() == [30, -20]
    assert retail.amount[:, 12].tolist() == [30 * MIDWAY, -20 * 100_000]


def two_faced(run, energy_wh=99, price=MIDWAY, true_price=MIDWAY):
    """Cat, whose ledger is not here, has told bob of another trade than ann."""
    orders = {"cat": [], "ann": [(12, -100, -MIDWAY)], "bob": ORDERS["bob"]}
    fills = {"bob": [(0, DEAL.parties.index("ann"), energy_wh, price)] * bool(energy_wh)}
    deal = Deal("pool", orders, [("ann", 0, "bob", 0, 100, true_price)], fills=fills, charter=run.charter)
    run.meter(ann={12: -100}, bob={12: 100})
    for name in ("ann", "bob"):
        run.add(name, *deal.lines(name))


@pytest.mark.parametrize(
    "told", [(99, 0, 0), (0, 0, 0), (0, MIDWAY, MIDWAY)], ids=["free energy", "none", "no trade"]
)
def test_a_difference_is_found_also_where_it_has_no_price_or_no_other_side(run, told):
    run.charter = charter_with(markets=("retail", "cooperative"))
    two_faced(run, *told)
    assert run.marks() == [DIFFER]


def test_an_excused_difference_hides_no_other(run):
    run.charter = charter_with(("abe", "al", "ann", "bob", "cat"))
    two_faced(run)
    run.meter(abe={13: -5}, al={13: 5, 14: -5})
    run.trade(sale(5, slot=13, seller="abe", buyer="al"), al=[])
    run.add("al", *sale(5, slot=14, seller="al", buyer="cat").lines("al"))
    run.gates["al"] = gate("pool", MON)
    assert run.marks() == [DIFFER]


def test_a_void_day_is_lost_only_for_a_member_that_trades_on_it(run):
    run.charter = with_members(cat={"joins": TUE})
    run.meter(ann={})
    for name in ("bob", "cat"):
        run.restore(name, TUE)
    assert run.audit().unmetered_slots == {"bob": 24}


@pytest.mark.parametrize(("is_restored", "findings"), [(True, []), (False, [FALSE_WORD])])
def test_a_witness_that_was_restored_since_may_lack_its_word(run, is_restored, findings):
    lapse(run, Witness("ann", OUTCOME, cells([12, 100, MIDWAY])), ann=DEAL.undecided("ann"), cat=[])
    run.restore("cat", TUE)
    if is_restored:
        run.lose("ann")
    assert run.marks() == findings


def test_a_restore_excuses_no_word_that_differs_from_what_the_witness_has_booked(run):
    lapse(run, Witness("ann", OUTCOME, cells([12, 99, MIDWAY])))
    run.lose("ann")
    assert run.marks() == [FALSE_WORD]


@pytest.mark.parametrize("first", ["absent", "restored"])
def test_a_word_that_cannot_be_checked_hides_no_false_one(run, first):
    run.charter = charter_with(("ann", "bob", "cat", "dan"))
    if first == "restored":
        run.add("dan", *Deal("pool", ORDERS | {"dan": [(3, 1, 1)]}).undecided("dan"))
        run.lose("dan")
    lapse(run, Witness("dan", OUTCOME, b""), Witness("ann", OUTCOME, cells([12, 99, MIDWAY])), cat=[])
    run.restore("cat", TUE)
    assert run.marks() == [FALSE_WORD]


def test_a_word_is_not_held_against_a_witness_that_is_marked_already(run):
    forged = changed(DEAL.lines("ann")[-1], signature=bytes(64))
    lapse(run, Witness("ann", OUTCOME, cells([12, 99, MIDWAY])), ann=[*DEAL.undecided("ann"), forged])
    assert [finding.members for finding in run.audit().findings] == [("ann",)]


@pytest.mark.parametrize(("sharing", "most_wh"), [("", 2), ("fixed-keys", 4)])
@pytest.mark.parametrize(("beyond", "sign"), [(0, 1), (1, 1), (1, -1)])
def test_shares_may_miss_their_total_only_by_each_members_rounding(sharing, most_wh, beyond, sign):
    booked = booked_day(charter_with(sharing=sharing), ann=metered({}), bob=metered({}))
    for name, energy_wh in (("ann", -100), ("bob", 100 + sign * (most_wh + beyond))):
        own = by_slot({12: energy_wh, 13: energy_wh})[None]
        booked.books[name].append(Flows("retail", ["pool"], own, own * 0, RULES["pool"]))
    check_rounding(booked, verdict := Verdict())
    fault = f"the shares of the pool differ from its totals by {most_wh + 1} Wh, which is more than rounding"
    assert [found.message for found in verdict.findings] == [f"2017-04-03T12:00:00Z: {fault}."] * beyond


def test_a_member_in_doubt_excuses_a_difference_while_the_convener_is_away(run):
    run.meter(ann={12: -100}, bob={12: 100})
    run.add("ann", *DEAL.lines("ann"))
    run.add("bob", *DEAL.undecided("bob"))
    assert run.marks() == [] and with_peers(run, "ann") == {("retail", "bob", 12): (-100, -100 * MIDWAY)}
