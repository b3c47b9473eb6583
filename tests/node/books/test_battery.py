"""A battery's flows, by the rule, by its marks and within a slot, worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest

from tests.node.ledger.support import BATTERY, WH, rows
from wattmesh_orchestrator.accounts.battery import Battery, Marks, battery_of, follow
from wattmesh_orchestrator.accounts.battery_kinds import PlannedBattery, RuleBattery
from wattmesh_orchestrator.accounts.swings import are_whole, renewed, served, swings_of
from wattmesh_orchestrator.accounts.tariffs import Series
from wattmesh_protocol.units import MAX_PRICE

LOSSY = Battery(1000, 100, 400, 200, 800, 900, 20_000, 300_001, 80_000)
"""Of a Wh put in, 0.72 can be drawn out again. So it holds from 90 to 900 Wh of those."""


def exactly(*values):
    assert all(isinstance(value, int | np.integer) for value in values)
    return values


def test_losses_and_wear_are_in_its_prices_and_are_rounded_against_a_trade():
    store = LOSSY.store
    assert exactly(store.cost, store.unstored_price, store.worth(WH)) == (111_112 + 20_000, 216_001, 111_111)
    assert exactly(store.usable_wh, LOSSY.charge_wh(450 * WH + 1), *LOSSY.power_wh(900)) == (
        810,
        500,
        100,
        50,
    )
    assert replace(LOSSY, floor_wh=2000).store.usable_wh == 0


def test_it_cycles_only_at_prices_that_pay_for_its_losses_and_wear():
    in_wh, out_wh = LOSSY.limits_wh(900, np.array([131_111, 131_112]), np.array([201_600, 201_601]))
    assert (in_wh.tolist(), out_wh.tolist()) == ([100, 0], [0, 50])
    paid_to_buy = replace(LOSSY, buy_price=-80_000)
    assert paid_to_buy.limits_wh(900, np.array([19_999, 20_000]), np.zeros(2))[1].tolist() == [0, 50]


@pytest.mark.parametrize(
    ("level", "need_wh", "expected"),
    [
        (500 * WH, 300, (50, 450 * WH)),
        (110 * WH + 7, 20, (20, 90 * WH + 7)),
        (111 * WH - 1, 21, (20, 90 * WH)),
        (80 * WH, 21, (0, 80 * WH)),
        (500 * WH, -300, (-100, 572 * WH)),
        (899 * WH, -300, (-2, 900 * WH)),
        (900 * WH, -300, (0, 900 * WH)),
        (950 * WH, -300, (0, 950 * WH)),
    ],
)
def test_it_serves_within_its_power_and_its_range_and_never_gains_energy(level, need_wh, expected):
    assert exactly(*LOSSY.store.serve(level, need_wh, 100, 50)) == expected


@pytest.mark.parametrize(
    ("need_wh", "marks", "wanted_wh"),
    [
        (300, (0, 400, 900, 900), 100),
        (300, (0, 600, 900, 900), 0),
        (-300, (0, 0, 573, 900), -102),
        (-300, (0, 0, 500, 900), 0),
        (30, (573, 573, 900, 900), -25),
        (-30, (573, 573, 900, 900), -30),
        (-30, (0, 0, 0, 398), 25),
        (30, (0, 0, 0, 398), 30),
        (300, (0, 900, 900, 900, 402), 200),
        (30, (0, 0, 900, 900, 402), 30),
    ],
)
def test_a_planned_one_keeps_to_its_marks_and_buys_or_sells_evenly_over_the_hour(need_wh, marks, wanted_wh):
    assert exactly(LOSSY.store.wanted_wh(500 * WH, need_wh, Marks(*marks), 900, 3600)) == (wanted_wh,)


BY_MODES = replace(BATTERY, charge_w=400, takes_modes=True)
BUYS, RESTS = (900, 900, 1000, 1000), (0, 1000, 0, 1000)


@pytest.mark.parametrize(
    ("battery", "need_wh", "marks", "limit_wh", "flow_wh"),
    [
        (BY_MODES, 100, BUYS, None, -200),
        (BY_MODES, 100, BUYS, 300, -200),
        (BY_MODES, 100, BUYS, 299, 0),
        (BATTERY, 100, BUYS, 299, -199),
        (BATTERY, 400, RESTS, 300, 100),
        (BATTERY, -400, RESTS, 300, -100),
        (BATTERY, -400, (*RESTS, 9999, 530), 300, -30),
    ],
)
def test_the_connection_comes_before_its_marks(battery, need_wh, marks, limit_wh, flow_wh):
    flows_wh, level = follow(battery, 1800, 500 * WH, np.array([need_wh]), rows(marks), limit_wh)
    assert exactly(*flows_wh, level) == (flow_wh, (500 - flow_wh) * WH)
    model = PlannedBattery(battery, 3600, 0, rows(marks))
    if len(marks) == 4:
        halves = rows((0, 1800, need_wh), (0, 1800, need_wh))
        whole = served(model, 500 * WH, halves, np.array([2 * need_wh]), limit_wh and 2 * limit_wh)
        assert exactly(*whole.flow_wh, whole.level) == (2 * flow_wh, (500 - 2 * flow_wh) * WH)


def test_one_that_takes_modes_buys_nothing_where_its_full_power_has_no_room():
    assert follow(BY_MODES, 1800, 0, np.array([100]), rows(BUYS), 299)[1] == 0


def test_a_common_store_bids_half_way_between_the_usual_cost_and_the_poorest_sale_that_pays():
    def priced(import_price, export_price, battery=LOSSY):
        store = battery.as_store(np.array(import_price), np.array(export_price), 1000)
        return exactly(store.buy_price, store.keep_price)

    # A kWh usually costs 0.072 with the fee. The sales bring 0.072, 0.144 and 0.216 after losses and wear.
    assert priced([121_001, 221_000, 321_000, 0], [90_000, 10, 71_000, 20]) == (108_000, 170_000)
    assert priced([71_000, 31_000], [71_000] * 2) == (36_000, 70_000)
    dearest = np.array([MAX_PRICE])
    assert replace(BATTERY, wear=10).as_store(dearest, dearest, -1000).keep_price == MAX_PRICE
    assert priced([-MAX_PRICE], [0], replace(BATTERY, wear=5))[0] == -MAX_PRICE
    assert priced([-MAX_PRICE], [0], replace(LOSSY, wear=MAX_PRICE))[0] == -MAX_PRICE


def test_a_usual_battery_is_full_in_two_hours_and_priced_by_its_owners_extremes():
    tariffs = (Series("", 0, 3600, np.array(prices)) for prices in ([7, 9], [2, 3]))
    battery = battery_of(1001, *tariffs)
    assert battery == Battery(1001, 0, 501, 501, 950, 950, 20_000, 9, 2) and exactly(battery.charge_w)


def test_a_swing_ends_where_the_home_turns_or_passes_the_batterys_power_and_with_its_slot():
    battery = replace(BATTERY, charge_w=120, discharge_w=179)
    swings = swings_of(np.array([-3, -2, -1, 0, 2, 3, 4, 5, -3, -3, 0, 0, 0, 0]), battery, 420)
    first = [[0, 60, -3], [0, 120, -3], [0, 120, 2], [0, 120, 7]]
    assert swings.tolist() == [*first, [1, 60, 5], [1, 120, -6], [1, 240, 0]]
    battery = replace(battery, discharge_w=180)
    assert swings_of(np.array([-1, 0, 3, 4, -3, 0]), battery, 120)[:, 1].tolist() == [60] * 6


@pytest.mark.parametrize(
    ("swings", "is_whole"),
    [
        ([(0, 59, 0), (0, 1, 0), (1, 60, 0)], True),
        ([(1, 60, 0), (0, 60, 0)], False),
        ([(0, 60, 0), (0, 0, 0), (1, 60, 0)], False),
        ([(0, 60, 0), (2, 60, 0)], False),
        ([(0, 60, 0), (1, 61, 0)], False),
    ],
)
def test_swings_fill_each_slot_in_order(swings, is_whole):
    assert are_whole(rows(*swings), 2, 60) == is_whole


def test_newer_swings_count_only_where_they_fit_the_reading_better_than_rounding_explains():
    old = rows(*((slot, 30, wh) for slot in range(20) for wh in (10, -3)))
    newer, net_wh = rows(*((slot, 60, 9 + slot % 2) for slot in range(20))), np.array([9, 10, 7, 7] * 5)
    expected = [
        row for slot in range(20) for row in (newer if slot % 4 in (1, 3) else old).tolist() if row[0] == slot
    ]
    assert renewed(old, newer, net_wh, np.arange(20) % 4 == 3).tolist() == expected


def test_what_a_correction_adds_is_spread_evenly_and_what_the_battery_cannot_take_goes_both_ways():
    model = RuleBattery(replace(BATTERY, charge_w=40, discharge_w=80), 3600, 0)
    swings = rows((0, 900, 50), (0, 900, -90), (0, 900, 40), (0, 900, -70), (1, 1800, 99), (1, 1800, -21))
    # The first slot's swings become 60, -80, 50 and -59. It gives 20 Wh a quarter, and takes 10.
    flow_wh, two_way_wh, level = served(model, 500 * WH, swings, np.array([-29, 78]), None)
    assert exactly(*flow_wh, *two_way_wh, level) == (20, 20, 70, 1, 460 * WH)
