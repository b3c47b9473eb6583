"""A day's bills with no market: by its two registers, its battery, its charges and its own plan."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from tests.node.ledger.support import BATTERY, EXPORT, IMPORT, MON, TUE, WED, WH, rows
from wattmesh_orchestrator.accounts.battery_kinds import (
    MeasuredBattery,
    NoBattery,
    PlannedBattery,
    RuleBattery,
)
from wattmesh_orchestrator.accounts.charges import Charges, GridMeter, PeakCharge, StandingCharge
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.accounts.monthly import Bills, MonthlyCharges, MonthSoFar
from wattmesh_protocol.units import MAX_PRICE, MAX_WH

FREE = MAX_PRICE, -MAX_PRICE
BY_RULE, RESTS = (0, 0, 1000, 1000), (0, 1000, 0, 1000)


def day(*net_wh, used_wh=0, **fields):
    """`used_wh` is what the home uses of its own generation."""
    net, fields = np.array(net_wh), {k: np.array(v) if type(v) is list else v for k, v in fields.items()}
    prices = {"import_price": net * 0 + IMPORT, "export_price": net * 0 + EXPORT}
    return MeteredDay(net.clip(0) + used_wh, (-net).clip(0) + used_wh, **prices | fields)


def rule(alone_wh=0):
    return RuleBattery(BATTERY, 3600, alone_wh * WH)


def planned(*marks, alone_wh=0, own=None):
    return PlannedBattery(BATTERY, 3600, alone_wh * WH, rows(*marks), own and rows(*own))


def alone(meter):
    return meter.alone[0].tolist(), meter.alone[1] / WH


def test_both_registers_are_billed_unless_the_utility_nets_them():
    meter = day(300, -200, 0, two_way_wh=[50, 7, 0])
    assert meter.bill_alone() == 357 * IMPORT - 257 * EXPORT
    assert replace(meter, netting=True).bill_alone() == 300 * IMPORT - 200 * EXPORT
    assert replace(meter, netting=True).billed_two_way_wh.dtype == day(1).two_way_wh.dtype == np.int64


def test_a_day_has_the_readings_of_another_only_if_all_four_columns_agree():
    meter = day(3, used_wh=2, two_way_wh=[1], quality=[1])
    assert day(0).with_readings(meter).has_readings_of(meter)
    names = "load_wh", "generation_wh", "two_way_wh", "quality"
    assert not any(replace(meter, **{name: np.array([0])}).has_readings_of(meter) for name in names)


def test_trades_move_a_battery_only_where_the_reading_is_known_and_the_connection_has_room():
    meter = day(100, -100, 400, -400, 0, battery=rule(), quality=[0, 1, 0, 0, 2])
    assert [own.tolist() for own in meter.battery_limits_wh] == [[1000] * 4 + [0]] * 2
    limits_wh = [own.tolist() for own in replace(meter, connection_wh=300).battery_limits_wh]
    assert limits_wh == [[200, 400, 0, 700, 0], [400, 200, 700, 0, 0]]
    assert {own.dtype for own in meter.battery_limits_wh} == {np.dtype(np.int64)}


def test_a_planned_battery_follows_its_marks_within_the_connection_and_rests_where_nothing_is_known():
    meter = day(50, 500, 0, battery=planned((300, 300, 1000, 1000), (0, 100, 1000, 1000), (0, 0, 1000, 0)))
    assert alone(meter) == ([350, 300, -100], 0)
    assert alone(replace(meter, connection_wh=200)) == ([200, 350, 0], 0)
    assert alone(replace(meter, quality=np.array([0, 0, 2]))) == ([350, 300, 0], 100)
    assert meter.battery_wh(0, np.array([9, 9, 9]))[0].tolist() == [-300, 200, 100]


def test_a_real_battery_that_nobody_steers_is_as_measured_and_holds_nothing_in_the_books():
    meter = day(100, battery=MeasuredBattery(rows((70, *FREE))))
    assert alone(meter) == ([30], 0) and meter.battery.level_after(5) == 0 and not meter.has_own_plan
    assert meter.bill_by_own_plan() == 30 * IMPORT


def steered(*slots, **fields):
    """In each hour the home lacks 200 Wh and then has as much spare. Its model begins with 100."""
    swings = rows(*((slot, 1800, wh) for slot in range(len(slots)) for wh in (200, -200)))
    return day(*[0] * len(slots), battery=MeasuredBattery(rows(*slots), rule(100), swings), **fields)


def test_alone_a_steered_battery_would_have_followed_the_swings_within_each_slot():
    meter = steered((0, *FREE), (60, *FREE), two_way_wh=[200, 140])
    assert meter.has_own_plan and alone(meter) == ([0, -60], 200)
    assert meter.bill_alone() == 340 * IMPORT - 400 * EXPORT
    assert (meter.net_by_own_plan_wh().tolist(), meter.bill_by_own_plan()) == ([100, 0], 100 * IMPORT)
    assert steered((0, *FREE), quality=[2]).alone[1] == 100 * WH
    assert meter.battery_wh(900 * WH)[1] == 900 * WH


@pytest.mark.parametrize(
    ("slot", "two_way_wh"),
    [((-95, *FREE), 30), ((-94, *FREE), 0), ((-100, 5, -MAX_PRICE), 0), ((-100, MAX_PRICE, 5), 0)],
)
def test_where_it_ran_as_its_model_the_lag_of_its_inverter_is_in_the_bill_alone_too(slot, two_way_wh):
    meter = steered(slot, (0, *FREE), two_way_wh=[30, 4])
    assert meter.bill_by_own_plan() == 100 * IMPORT + (two_way_wh + 4) * (IMPORT - EXPORT)


def test_without_swings_the_model_runs_on_each_slots_net_and_with_them_it_keeps_the_connection():
    meter = day(300, -50, battery=MeasuredBattery(rows((0, *FREE), (0, *FREE)), rule(100)), two_way_wh=[7, 0])
    assert meter.bill_by_own_plan() == 207 * IMPORT - 7 * EXPORT and meter.alone[1] == 50 * WH
    real = MeasuredBattery(rows((0, *FREE)), planned((900, 900, 1000, 1000)), rows((0, 3600, 0)))
    assert day(0, battery=real, connection_wh=200).net_by_own_plan_wh().tolist() == [200]


def test_a_battery_was_steered_for_its_mates_where_just_one_of_its_prices_was_set():
    battery = MeasuredBattery(rows((0, *FREE), (0, 5, -MAX_PRICE), (0, MAX_PRICE, 5), (0, 5, 5)))
    assert np.array(battery.steered).tolist() == [[False, True, False, False], [False, False, True, False]]


def test_a_new_model_leaves_what_was_measured():
    assert day(0).with_model(rule(5)).battery == rule(5)
    battery = steered((60, *FREE)).with_model(rule(5)).battery
    assert (battery.model, battery.slots[0, 0]) == (rule(5), 60)


def test_the_bill_by_its_own_plan_has_the_load_where_it_would_have_been():
    meter = day(100, -40, used_wh=60, moved_wh=[70, -50])
    assert meter.has_own_plan and not day(1).has_own_plan and not day(1, battery=planned(RESTS)).has_own_plan
    assert (meter.net_by_own_plan_wh().tolist(), meter.bill_by_own_plan()) == ([30, 10], 40 * IMPORT)
    assert meter.energy_by_own_plan_wh() == (200, 160)


@pytest.mark.parametrize(
    ("marks", "own", "price", "bill"),
    [
        (RESTS, BY_RULE, [7, 9], -100 * 9),
        (RESTS, BY_RULE, [-7, -9], 0),
        (BY_RULE, RESTS, [7, 9 * 10**6], -100 * EXPORT),
    ],
    ids=["fuller", "worthless", "emptier"],
)
def test_what_its_own_plan_would_have_left_in_the_battery_counts_at_the_days_highest_price(
    marks, own, price, bill
):
    meter = day(-100, 0, battery=planned(marks, marks, own=[own] * 2), import_price=price)
    assert meter.has_own_plan and meter.bill_by_own_plan() == bill
    assert isinstance(meter.bill_by_own_plan(), int)


def test_what_is_spare_alone_comes_after_the_battery_and_is_nothing_where_unknown():
    meter = day(-1100, 1500, -2000, -MAX_WH - 9, battery=rule(), quality=[0, 0, 2, 0])
    assert meter.spare_alone_wh().tolist() == [100, 0, 0, MAX_WH - 991]
    assert day(-MAX_WH - 9).spare_alone_wh().tolist() == [MAX_WH]


def test_the_rest_of_a_day_runs_on_its_batterys_model():
    real = MeasuredBattery(rows(*[(0, *FREE)] * 3), planned(RESTS, (900, 900, 1000, 1000), (0, 0, 0, 0)))
    meter = day(1, 20, -3, battery=real, connection_wh=200, quality=[0, 0, 2], export_price=[4, 5, 6])
    rest = meter.modelled_in(slice(1, None))
    assert alone(rest) == ([200, -3], 180) and rest.bill_alone() == 200 * IMPORT - 3 * 6
    assert day(1, 2).modelled_in(slice(1, None)).battery == NoBattery()


def test_a_negative_planned_load_is_generation():
    meter = day(10, 10, used_wh=1).with_plan(np.array([5, -7]))
    assert (meter.load_wh.tolist(), meter.generation_wh.tolist()) == ([16, 11], [1, 8])


def test_a_home_gives_up_what_it_would_export_at_a_loss_or_past_its_connection():
    meter = day(-500, -500, 30, -100, used_wh=50, export_price=[0, -1, -1, 5], two_way_wh=[5, 6, 7, 0])
    for connection_wh, generation_wh in (None, [550, 44, 43, 150]), (200, [250, 44, 43, 150]):
        cut = replace(meter, connection_wh=connection_wh).curtailed()
        assert (cut.generation_wh.tolist(), cut.two_way_wh.tolist()) == (generation_wh, [5, 0, 0, 0])
    selling = day(-10, battery=planned((0, 0, 0, 0), alone_wh=500), export_price=[-1])
    assert selling.curtailed().generation_wh.tolist() == [0]


def test_load_that_was_moved_into_generation_that_is_given_up_has_moved_no_net():
    meter = day(-100, 50, 50, used_wh=200, export_price=[-1, -1, -1], moved_wh=[60, 80, 20]).curtailed()
    assert (meter.net_wh.tolist(), meter.moved_wh.tolist()) == ([0, 50, 50], [0, 50, 20])


PEAK = Charges((StandingCharge(11), PeakCharge(3, least_w=100)), slot_s=1800)


def test_a_day_pays_its_standing_charge_and_what_it_adds_to_the_months_peak():
    month = MonthSoFar(others=Bills(700, 800, 2000), booked=Bills(600, 500, 400))
    meter = day(100, 190, -9, two_way_wh=[0, 10, 0], charges=PEAK, moved_wh=[0, 50, 0])

    def charged(meter, bill):
        return {name: own.tolist() for name, own in meter.charged(meter.net_wh, bill).items()}

    assert charged(meter, 0) == {"standing charge": [11, 0, 0], "peak charge": [0, 0, 0]}
    meter = replace(meter, month={"peak charge": month})
    # 200 Wh in half an hour are 400 W.
    assert [charged(meter, bill)["peak charge"] for bill in range(3)] == [
        [0, due, 0] for due in (600, 700, 1600)
    ]
    assert meter.bill_alone() == 300 * IMPORT - 19 * EXPORT + 11 + 700
    assert meter.bill_by_own_plan() == 250 * IMPORT - 19 * EXPORT + 11 + 1600
    closing = meter.month_at_closing(np.array([20, 0, 0]))
    assert closing == {"peak charge": MonthSoFar(month.others, month.booked, Bills(300, 1200, 900))}


@pytest.mark.parametrize(
    ("others", "booked", "has_own_plan"),
    [((1, 2, 2), (1, 3, 3), False), ((1, 2, 4), (1, 3, 3), True), ((1, 2, 2), (1, 3, 4), True)],
)
def test_another_days_own_plan_can_set_the_whole_month_apart(others, booked, has_own_plan):
    assert day(1, month={"peak": MonthSoFar(Bills(*others), Bills(*booked))}).has_own_plan == has_own_plan


def test_a_peak_charge_stays_within_64_bits_and_vat_is_taken_out_to_the_nearest_unit():
    (amount,) = PeakCharge(10**10).amounts(GridMeter(np.array([9 * MAX_WH]), np.array([0]), 900)).tolist()
    assert amount == 4 * MAX_WH * 10**10 and isinstance(amount, int)
    amounts = 1900, 1901, 1903, 1904, 19 * 10**17 + 19
    assert [Charges(vat_ppm=900_000).without_vat(own) for own in amounts] == [
        1000,
        1001,
        1002,
        1002,
        10**18 + 10,
    ]
    assert [Charges(vat_ppm=200_000).without_vat(own) for own in (2, 3, 4)] == [2, 3, 3]
    assert Charges(vat_ppm=10**6 - 1).without_vat(1_999_998) == 999_999


def test_the_days_of_a_month_add_up_to_its_highest_amount_in_whatever_order_they_close():
    months, paid = MonthlyCharges(), {}
    for when, own in (
        (TUE, (5, 7, 1)),
        (MON, (9, 2, 1)),
        (date(2017, 5, 2), (99, 9, 9)),
        (WED, (6, 8, 0)),
        (MON, (1, 2, 3)),
    ):
        beside = months.beside(when, "peak")
        months.note(when, {"peak": MonthSoFar(beside.others, beside.booked, Bills(*own))})
        paid[when] = [beside.due(bill, own[bill]) for bill in range(3)]
    assert [paid[when] for when in (MON, TUE, WED)] == [
        [1, 0, 2],
        [5, 7, 1],
        [0, 1, 0],
    ] and not months.wrong()
    assert months.beside(MON, "other") == MonthSoFar(Bills(), Bills())
    months.note(TUE, {"other": MonthSoFar(Bills(), Bills())})
    assert months.wrong() == [(date(2017, 4, 1), "peak")]
