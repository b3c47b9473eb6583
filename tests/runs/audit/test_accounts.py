"""One member from day to day: its bill, its battery, and the promise that it pays no more than alone."""

from dataclasses import replace

import pytest

from tests.node.ledger.support import (
    BATTERY,
    EXPORT,
    IMPORT,
    MIDWAY,
    MON,
    TUE,
    WED,
    WH,
    charter_with,
    closed,
    flows,
    sale,
)
from tests.support import auction_terms, retail_terms
from wattmesh_protocol.slots import Period

ROUNDING = 2 * IMPORT
"""What a battery's owner may lose in a day: 2 Wh, at the most that they could have saved it."""


def lost(amount, day=MON, name="bob"):
    return [f"{name}, {day}: has paid {amount} more than it would alone."]


def buy_one_wh(run, dearer_by, day=MON, battery=None):
    """Bob lacks one Wh, and pays ann so much more for it than the utility asks."""
    run.meter(day, ann={12: -1})
    if battery:
        run.meter_with(battery, "bob", {12: 1}, day)
    else:
        run.meter(day, bob={12: 1})
    run.trade(sale(1, IMPORT + dearer_by, day=day, charter=run.charter))


@pytest.mark.parametrize(("dearer_by", "findings"), [(-1, []), (0, []), (1, lost("0.000000001"))])
def test_a_buyer_pays_no_more_than_alone(run, dearer_by, findings):
    buy_one_wh(run, dearer_by)
    assert run.findings() == findings


@pytest.mark.parametrize(("price", "findings"), [(EXPORT, []), (EXPORT - 1, lost("0.0000001", name="ann"))])
def test_a_seller_earns_no_less_than_alone(run, price, findings):
    run.meter(ann={12: -100}, bob={12: 100})
    run.trade(sale(100, price))
    assert run.findings() == findings


@pytest.mark.parametrize(("dearer_by", "findings"), [(-7, []), (-6, lost("0.000000001"))])
def test_the_fee_counts_towards_a_loss(run, dearer_by, findings):
    run.charter = charter_with(fee=7)
    buy_one_wh(run, dearer_by)
    assert run.findings() == findings


def test_with_no_battery_one_days_saving_excuses_no_loss_on_the_next(run):
    buy_one_wh(run, -100_000)
    buy_one_wh(run, 1, TUE)
    assert run.findings() == lost("0.000000001", TUE)


@pytest.mark.parametrize(
    "risk",
    [
        {"auction": auction_terms(firm=True)},
        {"retail": retail_terms(zero_cost=True)},
        {"markets": ("retail", "cooperative")},
    ],
    ids=["firm contracts", "zero cost", "cooperative"],
)
@pytest.mark.parametrize("battery", [None, BATTERY], ids=["no battery", "battery"])
def test_a_member_may_lose_under_a_rule_that_says_so(run, risk, battery):
    run.charter = charter_with(**risk)
    buy_one_wh(run, 10**7, battery=battery)
    assert run.findings() == []


@pytest.mark.parametrize("keep_price", [IMPORT, -IMPORT])
@pytest.mark.parametrize(("beyond", "findings"), [(0, []), (1, lost("0.000000001"))])
def test_a_batterys_owner_may_lose_only_its_rounding(run, keep_price, beyond, findings):
    buy_one_wh(run, ROUNDING + beyond, battery=replace(BATTERY, keep_price=keep_price))
    assert run.findings() == findings


@pytest.mark.parametrize(("beyond", "findings"), [(0, []), (1, lost("0.000000001", WED))])
def test_a_batterys_savings_and_rounding_add_up_over_the_days(run, beyond, findings):
    buy_one_wh(run, -50_000, MON, BATTERY)
    buy_one_wh(run, -20_000, TUE, BATTERY)
    buy_one_wh(run, 70_000 + 3 * ROUNDING + beyond, WED, BATTERY)
    assert run.findings() == findings


@pytest.mark.parametrize(("beyond", "findings"), [(0, []), (1, lost("0.0000001"))])
def test_energy_bought_into_a_battery_counts_at_its_buying_price(run, beyond, findings):
    run.meter(ann={12: -100})
    run.meter_with(BATTERY, "bob", {}, level_wh=300, alone_wh=300)
    run.trade(sale(100, EXPORT + ROUNDING // 100 + beyond))
    assert run.findings() == findings
    assert run.days[0].levels == {"bob": (300 * WH, 400 * WH, 300 * WH)}


@pytest.mark.parametrize(("beyond", "findings"), [(0, []), (1, lost("0.0000001", name="ann"))])
def test_energy_sold_out_of_a_battery_must_earn_its_buying_price(run, beyond, findings):
    run.meter_with(BATTERY, "ann", {}, level_wh=300, alone_wh=300)
    run.meter(bob={12: 100})
    run.trade(sale(100, EXPORT - ROUNDING // 100 - beyond))
    assert run.findings() == findings


def test_an_owner_who_has_once_speculated_may_lose(run):
    buy_one_wh(run, 10**7, MON, replace(BATTERY, speculates=True))
    buy_one_wh(run, 0, TUE, BATTERY)
    assert run.findings() == []


def bob_stores_100_wh(run):
    """His panels give 50 Wh, and he buys 100 more. That leaves 150 Wh, where alone he would have 50."""
    run.meter(ann={12: -100})
    run.meter_with(BATTERY, "bob", {12: -50})
    run.trade(sale(100, EXPORT))


def not_carried(day):
    return [f"bob, {day}: its battery does not begin as the day before left it."]


@pytest.mark.parametrize(
    ("level_wh", "alone_wh", "findings"),
    [(150, 50, []), (151, 50, not_carried(TUE)), (150, 49, not_carried(TUE)), (150, 150, not_carried(TUE))],
)
def test_a_battery_begins_each_day_as_the_last_left_it(run, level_wh, alone_wh, findings):
    bob_stores_100_wh(run)
    run.meter_with(BATTERY, "bob", {}, TUE, level_wh, alone_wh)
    assert [finding for finding in run.findings() if "alone" not in finding] == findings


def test_on_its_first_day_a_battery_is_as_it_would_be_alone(run):
    run.meter_with(BATTERY, "bob", {}, level_wh=1, alone_wh=0)
    assert run.findings() == not_carried(MON)


def test_a_level_that_is_not_on_record_is_taken_from_the_day_before(run):
    bob_stores_100_wh(run)
    run.meter_with(BATTERY, "bob", {20: 120}, TUE, level_wh=None, alone_wh=50)
    assert run.findings() == []
    assert run.days[1].levels == {"bob": (150 * WH, 30 * WH, 0)}
    assert flows(run.days[1].books["bob"]) == {("battery", "battery", 20): (120, 0)}


def test_a_first_level_that_is_not_on_record_is_the_level_alone(run):
    run.meter_with(BATTERY, "bob", {20: 120}, level_wh=None, alone_wh=500)
    assert run.findings() == [] and run.days[0].levels == {"bob": (500 * WH, 380 * WH, 380 * WH)}


@pytest.mark.parametrize(
    ("bill", "bill_alone", "is_right"),
    [(100 * MIDWAY, 100 * IMPORT, True), (100 * MIDWAY - 1, 100 * IMPORT, False), (100 * MIDWAY, 0, False)],
)
def test_the_closing_must_state_both_bills_exactly(run, bill, bill_alone, is_right):
    run.meter(ann={12: -100}, bob={12: 100})
    run.trade(sale())
    run.add("bob", closed(bill, bill_alone))
    fault = "bob, 2017-04-03: the closing entry differs from a bill of 0.019."
    assert run.findings() == ([] if is_right else [fault])


@pytest.mark.parametrize(
    ("level_wh", "alone_wh", "is_right"), [(150, 50, True), (151, 50, False), (150, 0, False)]
)
def test_the_closing_must_state_both_levels_exactly(run, level_wh, alone_wh, is_right):
    bob_stores_100_wh(run)
    run.add("bob", closed(100 * EXPORT, 0, level_wh, alone_wh))
    fault = "bob, 2017-04-03: the closing entry differs from a bill of 0.008."
    assert run.findings() == ([] if is_right else [fault])


def test_a_batterys_owner_is_named_once_for_one_loss(run):
    buy_one_wh(run, 10**7, MON, BATTERY)
    buy_one_wh(run, 0, TUE, BATTERY)
    assert run.marks() == [(*lost("0.0094"), "bob")]


@pytest.mark.parametrize(("level_wh", "findings"), [(150, []), (151, not_carried(WED))])
def test_a_month_takes_a_battery_as_it_finds_it_and_follows_it_from_there(run, level_wh, findings):
    bob_stores_100_wh(run)
    run.meter_with(BATTERY, "bob", {}, TUE, 150, 50)
    run.meter_with(BATTERY, "bob", {}, WED, level_wh, 50)
    assert run.marks(within=Period(TUE, 2)) == [(finding, "bob") for finding in findings]
    assert run.booked() == [(TUE, "bob"), (WED, "bob")]


@pytest.mark.parametrize(
    ("levels_wh", "findings"), [((100, 50), []), ((150, 50), []), ((99, 50), not_carried(TUE))]
)
def test_the_charge_of_a_battery_that_has_become_smaller_is_cut_to_fit_or_kept(run, levels_wh, findings):
    bob_stores_100_wh(run)
    run.meter_with(replace(BATTERY, capacity_wh=100), "bob", {}, TUE, *levels_wh)
    assert run.findings() == findings
