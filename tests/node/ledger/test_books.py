"""A day's pages and bills, from its meter, its battery and its trades."""

from dataclasses import replace

import numpy as np

from tests.node.ledger.support import (
    BATTERY,
    EXPORT,
    IMPORT,
    TINY_BATTERY,
    WH,
    by_slot,
    flows,
    metered,
    nonzero,
    position,
    reserved,
)
from wattmesh_orchestrator.accounts.battery_kinds import RuleBattery
from wattmesh_orchestrator.accounts.books import bill, book
from wattmesh_orchestrator.accounts.metering import MeteredDay


def test_each_market_has_a_page_and_the_utility_takes_the_rest():
    held = [
        position(("cat", 1, 10, 200), ("ann", 1, 20, 100), ("ann", 2, -30, 150), stage="storage"),
        position(("ann", 1, 5, 120), stage="storage"),
        position(("cat", 1, -7, 90)),
        position(("ann", 1, 999, 1), stage="day-ahead"),
        reserved((1, 999, 1), stage="delivery"),
    ]
    books = book(metered({1: 100, 2: -50}), held, fee=3)
    assert [flows.market for flows in books] == ["battery", "retail", "storage", "fee", "utility"]
    assert flows(books) == {
        ("retail", "cat", 1): (-7, -630),
        ("storage", "ann", 1): (25, 2600),
        ("storage", "ann", 2): (-30, -4500),
        ("storage", "cat", 1): (10, 2000),
        ("fee", "network", 1): (0, 35 * 3),
        ("utility", "utility", 1): (72, 72 * IMPORT),
        ("utility", "utility", 2): (-20, -20 * EXPORT),
    }
    assert bill(books) == -530 + 105 + 72 * IMPORT - 20 * EXPORT
    assert {table.dtype for flows in books for table in flows[2:4]} == {np.dtype(np.int64)}
    assert {table.shape[1:] for flows in books for table in flows[2:4]} == {(24,)}


def test_the_battery_takes_what_the_trades_leave_and_costs_nothing():
    meter = metered({1: 100, 2: -1500, 3: 400}, BATTERY, alone_wh=999)
    assert flows(book(meter, [position(("ann", 1, 30, 100), ("ann", 2, -200, 100))], 0, level=50 * WH)) == {
        ("battery", "battery", 1): (50, 0),
        ("battery", "battery", 2): (-1000, 0),
        ("battery", "battery", 3): (400, 0),
        ("retail", "ann", 1): (30, 3000),
        ("retail", "ann", 2): (-200, -20_000),
        ("utility", "utility", 1): (20, 20 * IMPORT),
        ("utility", "utility", 2): (-300, -300 * EXPORT),
    }


def test_a_battery_is_empty_unless_its_level_is_given():
    assert bill(book(metered({12: -10}, TINY_BATTERY), [], 0)) == -6 * EXPORT


def test_a_bill_can_pass_64_bits():
    load_wh, price = np.full(96, 10**8), np.full(96, 10**9)
    meter = MeteredDay(load_wh, load_wh * 0, price, price)
    assert bill(book(meter, [], 0)) == meter.bill_alone() == 96 * 10**17


def test_even_one_wh_is_imported_at_the_import_price_and_exported_at_the_export_price():
    assert metered({0: 1, 1: -1}).bill_alone() == IMPORT - EXPORT


def test_with_no_battery_nothing_is_stored():
    meter = metered({0: -70, 1: 30})
    flow_wh, level = meter.battery_wh(5 * WH)
    assert (nonzero(flow_wh), level) == ({}, 0)
    assert (nonzero(meter.alone[0]), meter.alone[1]) == ({0: -70, 1: 30}, 0)
    assert [limit_wh.tolist() for limit_wh in meter.battery_limits_wh] == [[0] * 24] * 2


def test_alone_a_battery_runs_on_from_its_own_level():
    meter = metered({0: 50, 1: -70, 2: 30}, BATTERY, alone_wh=20)
    assert (nonzero(meter.alone[0]), meter.alone[1]) == ({0: 30}, 40 * WH)
    assert meter.bill_alone() == 30 * IMPORT


def test_a_battery_keeps_to_its_power_and_rests_where_a_cycle_would_not_pay():
    charged = RuleBattery(replace(BATTERY, charge_w=400, discharge_w=200), 900, 0)
    # In the second slot selling pays more than storing, and in the fourth buying costs less than drawing.
    import_price, export_price = np.array([IMPORT] * 3 + [EXPORT - 1]), np.array([EXPORT, IMPORT + 1, 0, 0])
    load_wh, generation_wh = by_slot({2: 500, 3: 500}, 4), by_slot({0: 500, 1: 500}, 4)
    flow_wh, level = MeteredDay(load_wh, generation_wh, import_price, export_price, charged).battery_wh(0)
    assert (flow_wh.tolist(), level) == ([-100, 0, 50, 0], 50 * WH)
