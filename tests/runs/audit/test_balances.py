"""Nobody trades beyond its forecast, its meter or its contracts, and both sides book the same."""

from dataclasses import replace

import pytest

from tests.node.ledger.support import (
    BATTERY,
    EXPORT,
    IMPORT,
    MIDWAY,
    MON,
    TUE,
    Deal,
    Line,
    auction,
    by_slot,
    cells,
    charter_with,
    closed,
    flows,
    forecast,
    nonzero,
    reading,
    sale,
)
from tests.runs.audit.support import meter_of, profile
from tests.runs.audit.test_former_rules import mate
from tests.support import auction_terms
from wattmesh_node.ledger.profiles import Valuation

NOON = "2017-04-03T12:00:00Z"
FIRM = charter_with(auction=auction_terms(firm=True))


def test_the_books_of_a_sound_day(run):
    run.charter = charter_with(fee=7)
    run.meter(ann={12: -130}, bob={12: 100, 20: 40})
    run.trade(sale(charter=run.charter))
    assert run.findings() == []
    (booked,) = run.days
    assert booked.charter == run.charter and booked.levels == {}
    assert nonzero(booked.meters["bob"].net_wh) == {12: 100, 20: 40}
    assert flows(booked.books["ann"]) == {
        ("retail", "bob", 12): (-100, -100 * MIDWAY),
        ("utility", "utility", 12): (-30, -30 * EXPORT),
    }
    assert flows(booked.books["bob"]) == {
        ("retail", "ann", 12): (100, 100 * MIDWAY),
        ("fee", "network", 12): (0, 700),
        ("utility", "utility", 20): (40, 40 * IMPORT),
    }


@pytest.mark.parametrize("profile", [reading, forecast])
@pytest.mark.parametrize("slots", [23, 25])
def test_a_profile_must_have_the_days_slots(run, profile, slots):
    run.meter(ann={})
    run.add("bob", profile({}, slots=slots))
    assert run.findings() == ["bob, 2017-04-03: a reading or forecast does not have 24 slots."]
    assert run.booked() == [(MON, "ann")]


@pytest.mark.parametrize("profile", [reading, forecast])
@pytest.mark.parametrize("efficiency", [0, 1])
def test_a_battery_must_give_back_something(run, profile, efficiency):
    battery = replace(BATTERY, charge_efficiency=efficiency, discharge_efficiency=1)
    run.add("bob", profile({}, battery=battery))
    fault = "bob, 2017-04-03: its battery's efficiency is not above zero."
    assert run.findings() == ([] if efficiency else [fault])


@pytest.mark.parametrize(("slot", "is_outside"), [(-1, True), (0, False), (23, False), (24, True)])
def test_an_order_in_doubt_must_be_for_a_slot_of_the_day(run, slot, is_outside):
    run.expect(ann={0: -100, 23: -100})
    run.meter(ann={})
    run.add("ann", auction(slot=slot).undecided("ann")[0])
    fault = "ann, 2017-04-03: it is bound to an order for a slot outside the day."
    assert run.findings() == [fault] * is_outside and len(run.days) == (not is_outside)


UNSETTLED = ["bob, 2017-04-03: the day was settled before its meter and battery were known."]


@pytest.mark.parametrize("known", [[], [reading({12: 100}, battery=BATTERY)]], ids=["no meter", "no level"])
class TestBeforeMeterAndBatteryAreKnown:
    def test_a_day_cannot_close(self, run, known):
        run.add("bob", *known, closed(0, 0))
        assert run.findings() == UNSETTLED and run.days == []

    def test_nothing_can_be_settled(self, run, known):
        run.meter(ann={12: -100})
        run.add("bob", *known)
        run.trade(sale())
        assert run.findings() == UNSETTLED

    def test_a_firm_contract_can_be_made(self, run, known):
        run.charter = FIRM
        run.expect(ann={12: -100}, bob={12: 100})
        run.meter(ann={12: -100})
        run.add("bob", *known)
        run.trade(auction(charter=FIRM))
        assert run.findings() == []


@pytest.mark.parametrize("charter", [charter_with(), FIRM], ids=["metered", "firm"])
@pytest.mark.parametrize(
    ("ann_wh", "bob_wh", "fault"),
    [
        (-100, 100, None),
        (-99, 100, f"ann, {NOON}: is bound to sell 100 Wh, but its forecast allows 99 Wh."),
        (-100, 99, f"bob, {NOON}: is bound to buy 100 Wh, but its forecast allows 99 Wh."),
        (-100, -500, f"bob, {NOON}: is bound to buy 100 Wh, but its forecast allows 0 Wh."),
    ],
)
def test_contracts_add_up_to_no_more_than_the_forecast(run, charter, ann_wh, bob_wh, fault):
    run.charter = charter
    run.expect(ann={12: ann_wh, 13: -999}, bob={12: bob_wh, 13: 999})
    run.trade(auction(60, charter=charter), auction(40, wave=2, charter=charter))
    assert run.findings() == ([fault] if fault else [])


def test_with_no_forecast_nothing_can_be_promised_and_the_first_slot_is_named(run):
    run.expect(ann={12: -1, 13: -1})
    run.trade(auction(1), auction(1, slot=13, wave=2))
    assert run.findings() == [f"bob, {NOON}: is bound to buy 1 Wh, but its forecast allows 0 Wh."]


def test_a_contract_stands_when_a_later_forecast_falls(run):
    run.expect(ann={12: -100}, bob={12: 10})
    run.expect("intraday-9", ann={12: -10}, bob={12: 100})
    run.trade(auction())
    assert run.findings() == []


def test_what_a_battery_will_cover_cannot_be_bought_ahead(run):
    run.expect(ann={12: -100})
    run.add("bob", forecast({12: 100}, battery=BATTERY, alone_wh=30))
    run.trade(auction())
    assert run.findings() == [f"bob, {NOON}: is bound to buy 100 Wh, but its forecast allows 70 Wh."]


@pytest.mark.parametrize(
    ("name", "worth", "fault"),
    [
        ("bob", {"cases": cells([by_slot({12: 10}), by_slot({12: 100})])}, None),
        ("bob", {"movable": cells([(12, 30, 1), (12, 10, 1)])}, None),
        ("bob", {"movable": cells([(12, 39, 1), (13, 50, 1)])}, "buy 100 Wh, but its forecast allows 99"),
        ("ann", {"movable": cells([(12, 40, 1)])}, "sell 100 Wh, but its forecast allows 60"),
    ],
    ids=["a case", "movable", "too little", "a sale"],
)
def test_a_case_on_record_or_load_that_could_move_may_go_beyond_the_forecast(run, name, worth, fault):
    run.expect(**{name: {12: 60 if name == "bob" else -60}})
    run.add(name, Line(MON, "worth", Valuation("day-ahead", **worth)), *auction().lines(name))
    assert run.findings() == ([f"{name}, {NOON}: is bound to {fault} Wh."] if fault else [])


def test_a_restored_ledger_may_lack_the_forecast_of_its_contract(run):
    run.add("bob", *auction().lines("bob"))
    run.lose("bob")
    assert run.findings() == []


@pytest.mark.parametrize(("level_wh", "allowed_wh"), [(100, None), (99, 99)])
def test_a_battery_may_sell_what_it_holds(run, level_wh, allowed_wh):
    run.meter_with(BATTERY, "ann", {}, level_wh=level_wh, alone_wh=level_wh)
    run.add("ann", *sale().lines("ann"))
    fault = f"ann, {NOON}: sold 100 Wh, but its meter allows {allowed_wh} Wh."
    assert run.findings() == ([fault] if allowed_wh else [])


@pytest.mark.parametrize(("sign", "verb"), [(1, "bought"), (-1, "sold")])
def test_a_trade_in_a_cluster_counts_against_the_meter_too(run, sign, verb):
    own, other = (mate((sign * way * 100,), 0, 0, top=0) for way in (1, -1))
    seller, buyer = ("ann", "bob")[::sign]
    deal = Deal("storage", {"ann": other, "bob": own}, [(seller, 1, buyer, 0, 100, 19)])
    run.meter(bob={0: sign * 99})
    run.add("bob", *deal.lines("bob"))
    assert run.findings()[0] == f"bob, 2017-04-03T00:00:00Z: {verb} 100 Wh, but its meter allows 99 Wh."


def test_a_purchase_and_a_sale_in_one_slot_need_a_meter_that_went_both_ways(run):
    run.add("bob", profile(meter_of({}, {12: 70})))
    run.add("bob", *sale().lines("bob"), *sale(seller="bob", buyer="ann", wave=2).lines("bob"))
    assert run.findings() == [f"bob, {NOON}: sold 100 Wh, but its meter allows 70 Wh."]


def test_a_stage_with_only_sales_hides_no_delivery_of_the_next(run):
    run.expect(bob={13: -5})
    run.meter(bob={12: 100, 13: -5})
    sold = {"energy_wh": 5, "slot": 13, "seller": "bob", "buyer": "cat"}
    for deal in (auction(**sold), sale(stage="delivery", **sold), sale(stage="association-delivery")):
        run.add("bob", *deal.lines("bob"))
    assert run.findings() == [f"bob, {deal.id.step}: took more from ann than it had won."]


def test_an_order_in_doubt_counts_in_whole(run):
    deal = auction()
    run.expect(ann={12: -100}, bob={12: 99})
    run.trade(deal, ann=deal.undecided("ann"), bob=deal.undecided("bob"))
    assert run.findings() == [f"bob, {NOON}: is bound to buy 100 Wh, but its forecast allows 99 Wh."]


@pytest.mark.parametrize(
    ("charter", "fault"), [(FIRM, False), (charter_with(), True)], ids=["firm", "metered"]
)
def test_only_a_firm_contract_can_be_traded_back(run, charter, fault):
    run.charter = charter
    run.expect(ann={12: -100}, bob={12: 100}, cat={12: 40})
    back = auction(40, seller="bob", buyer="cat", stage="intraday-9", charter=charter)
    run.trade(auction(charter=charter), back)
    assert run.findings() == [f"bob, {NOON}: is bound to sell 40 Wh, but its forecast allows 0 Wh."] * fault


@pytest.mark.parametrize(
    ("ann_wh", "bob_wh", "fault"),
    [
        (-100, 100, None),
        (-101, 101, None),
        (-99, 100, f"ann, {NOON}: sold 100 Wh, but its meter allows 99 Wh."),
        (-100, 99, f"bob, {NOON}: bought 100 Wh, but its meter allows 99 Wh."),
        (-100, -5, f"bob, {NOON}: bought 100 Wh, but its meter allows 0 Wh."),
    ],
)
def test_deliveries_add_up_to_no_more_than_the_meter(run, ann_wh, bob_wh, fault):
    run.meter(ann={12: ann_wh}, bob={12: bob_wh})
    run.trade(sale(60, EXPORT), sale(40, EXPORT + 10_000, wave=2))
    assert [finding for finding in run.findings() if "meter" in finding] == ([fault] if fault else [])


def test_one_wh_beyond_the_meter_is_found_and_the_first_slot_is_named(run):
    run.meter(ann={12: -1, 13: -1}, bob={})
    run.trade(sale(1, EXPORT), sale(1, EXPORT, slot=13, wave=2))
    assert run.findings() == [f"bob, {NOON}: bought 1 Wh, but its meter allows 0 Wh."]


def test_a_firm_contract_may_go_beyond_the_meter(run):
    run.charter = FIRM
    run.expect(ann={12: -100}, bob={12: 100})
    run.meter(ann={12: -70}, bob={12: 100})
    run.trade(auction(charter=FIRM))
    assert run.findings() == []
    assert flows(run.days[0].books["ann"])["utility", "utility", 12] == (30, 30 * IMPORT)


@pytest.mark.parametrize(
    ("delivery", "is_covered"),
    [
        ({}, True),
        ({"energy_wh": 1}, True),
        ({"energy_wh": 101}, False),
        ({"price": MIDWAY - 1}, False),
        ({"slot": 13}, False),
        ({"seller": "cat"}, False),
        ({"stage": "association-delivery"}, False),
    ],
    ids=str,
)
def test_a_delivery_needs_a_contract_of_its_market_seller_slot_and_price(run, delivery, is_covered):
    spare, lacking = {12: -200, 13: -200}, {12: 200, 13: 200}
    run.expect(ann=spare, bob=lacking)
    run.meter(ann=spare, bob=lacking, cat=spare)
    run.trade(auction(), deal := sale(**{"stage": "delivery"} | delivery))
    fault = f"bob, {deal.id.step}: took more from {deal.convener} than it had won."
    assert run.findings() == ([] if is_covered else [fault])


@pytest.mark.parametrize("terms", [(99, MIDWAY), (100, MIDWAY - 1)], ids=["energy", "price"])
def test_two_members_must_agree_even_when_their_convener_has_lost_the_day(run, terms):
    orders = {"cat": [], "ann": [(12, -100, MIDWAY)], "bob": [(12, 100, MIDWAY)]}
    fills = {"bob": [(0, Deal("pool", orders).parties.index("ann"), *terms)]}
    run.meter(ann={12: -100}, bob={12: 100})
    run.trade(Deal("pool", orders, [("ann", 0, "bob", 0, 100, MIDWAY)], fills=fills), cat=[])
    run.restore("cat", TUE)
    fault = "ann, 2017-04-03: its retail flows with bob differ from bob's books."
    assert run.marks() == [(fault, "ann", "bob")]
