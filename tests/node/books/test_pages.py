"""A day's pages where a slot has both import and export, a charge or a reward."""

from dataclasses import replace

import numpy as np
import pytest

from tests.node.ledger.days import traded
from tests.node.ledger.support import (
    BATTERY,
    EXPORT,
    IMPORT,
    RULES,
    TINY_BATTERY,
    WH,
    by_slot,
    charter_with,
    metered,
    nonzero,
    rows,
    rules_of,
)
from tests.support import auction_terms
from wattmesh_orchestrator.accounts.books import Flows, bill, book, parts_of, turnover, with_own_accounts
from wattmesh_orchestrator.accounts.charges import Charges, PeakCharge, StandingCharge
from wattmesh_orchestrator.accounts.cuts import taken_back
from wattmesh_orchestrator.accounts.deliveries import Deliveries
from wattmesh_orchestrator.accounts.monthly import Bills, MonthSoFar
from wattmesh_orchestrator.accounts.positions import net_trades
from wattmesh_orchestrator.deal.fills import fills_by_party, fills_for

FIRM = rules_of(charter_with(auction=auction_terms(firm=True)))


def two_way(net_wh, two_way_wh, battery=None):
    return replace(metered(net_wh, battery), two_way_wh=by_slot(two_way_wh))


def page(books, market):
    (flows,) = (own for own in books if own.market == market)
    return flows


def lines(books, market):
    flows = page(books, market)
    return list(zip(flows.counterparties, flows.directions, map(nonzero, flows.energy_wh), strict=True))


def test_a_counterparty_has_two_rows_only_if_energy_went_both_ways_within_a_slot():
    held = [
        traded(
            "pool",
            ("bob", 1, 1, 9),
            ("bob", 1, -10, 7),
            ("ann", 2, 5, 9),
            ("ann", 3, -6, 7),
            ("cat", 2, 1, 9),
        ),
        traded("undo-retail+2", ("ann", 2, -2, 9)),
        traded("day-ahead", ("ann", 4, 8, 9), ("ann", 4, -3, 9), rules=FIRM),
    ]
    books = book(two_way({1: 100, 2: 4, 3: -6, 4: 5}, {1: 30}), held, 0)
    both_ways = [("bob", 1, {1: 1}), ("bob", -1, {1: -10})]
    assert lines(books, "retail") == [("ann", 0, {2: 3, 3: -6}), *both_ways, ("cat", 0, {2: 1})]
    assert lines(books, "auction") == [("ann", 0, {4: 5})]
    assert lines(books, "utility") == [("utility", 1, {1: 129}), ("utility", -1, {1: -20})]
    assert turnover(page(books, "retail")) == (5, 45, 16, 112)
    own = page(books, "retail").only_with("bob")
    assert (lines([own], "retail"), turnover(own), own.summed_account) == (both_ways, (1, 9, 10, 70), "pool")
    assert page(books, "auction").summed_account == ""
    assert bill(books) == 45 - 112 + 45 + 129 * IMPORT - 20 * EXPORT


def test_the_utility_has_one_row_once_no_slot_has_both_sides_left():
    meter = two_way({1: 100, 2: -9}, {1: 30})
    books = book(meter, [traded("pool", ("ann", 1, -30, 7))], 0)
    assert lines(books, "utility") == [("utility", 0, {1: 130, 2: -9})]
    assert lines(book(meter, [], 0), "utility")[1] == ("utility", -1, {1: -30, 2: -9})


def test_a_sale_of_what_the_meter_exported_leaves_the_battery_alone_and_one_among_batteries_does_not():
    meter = two_way({}, {1: 30, 2: 30, 3: 30, 4: 30}, BATTERY)
    held = [
        traded("pool", ("ann", 1, -20, 7)),
        traded("storage", ("ann", 2, -20, 7)),
        traded("day-ahead", ("ann", 3, -50, 7), ("ann", 4, 45, 7), rules=FIRM),
    ]
    books = book(meter, held, 0, 500 * WH)
    assert lines(books, "battery") == [("battery", 0, {2: 20, 3: 20, 4: -15})]
    assert [own for *_, own in lines(books, "utility")] == [{1: 30, 2: 30, 3: 30}, {1: -10, 2: -30, 4: -30}]


def test_each_kind_of_trade_first_takes_from_the_register_that_it_fits():
    meter = two_way({}, dict.fromkeys(range(7), 30))
    held = [
        traded("pool", ("ann", 0, 10, 7), ("ann", 1, -40, 7), ("ann", 6, 50, 7)),
        traded("undo-retail+2", ("ann", 6, -45, 7)),
        traded("storage", ("ann", 2, 11, 7), ("ann", 3, -12, 7)),
        traded("day-ahead", ("ann", 4, 13, 7), ("ann", 5, -14, 7), rules=FIRM),
        traded("day-ahead", ("cat", 4, 99, 7)),
        traded("delivery", ("cat", 2, -3, 7), ("cat", 4, -3, 7)),
    ]
    delivered = Deliveries.of(held, 24)
    assert list(map(nonzero, delivered)) == [
        {0: 10, 6: 5},
        {1: 40, 2: 3, 4: 3},
        {4: 13, 5: -14},
        {2: 11, 3: -12},
    ]
    left_wh = [own[:7].tolist() for own in delivered.two_way_left_wh(meter)]
    assert left_wh == [[20, 30, 19, 30, 17, 30, 25], [30, 0, 27, 18, 27, 16, 30]]
    assert nonzero(delivered.net_wh(meter)) == {1: -10}
    undone = Deliveries.of([traded("undo-retail+2", ("ann", 0, -5, 7), ("ann", 0, 6, 7))], 24)
    assert [own[0] for own in undone.two_way_left_wh(meter)] == [30, 30]


@pytest.mark.parametrize(
    ("net_wh", "two_way_wh", "bought_wh", "sold_wh", "firm_wh", "more_wh"),
    [
        (100, 0, 100, 0, 0, (0, 0)),
        (100, 0, 101, 0, 0, (1, 0)),
        (-100, 0, 0, 130, 0, (-30, 0)),
        (0, 0, 1, 0, 0, (1, 0)),
        (100, 0, 0, 0, 150, (0, 0)),
        (100, 0, 0, 50, 150, (0, 0)),
        (100, 0, 20, 0, 90, (10, 0)),
        (0, 20, 30, 30, 0, (0, 10)),
        (0, 20, 0, 0, 50, (0, 0)),
        (0, 20, 0, 0, -50, (0, 0)),
        (0, 20, 5, 0, 20, (5, 0)),
        (0, 20, 0, 5, -20, (-5, 0)),
    ],
)
def test_a_meter_must_cover_all_trades_but_firm_contracts(
    net_wh, two_way_wh, bought_wh, sold_wh, firm_wh, more_wh
):
    delivered = Deliveries(*(by_slot({0: wh}) for wh in (bought_wh, sold_wh, firm_wh, 0)))
    assert tuple(delivered.overdrawn_wh(two_way({0: net_wh}, {0: two_way_wh}), 0)[:, 0]) == more_wh


def test_a_reward_is_only_for_energy_that_passed_from_one_grid_meter_to_another():
    meter, fee = metered({0: 10, 1: 10, 2: 50, 3: -5, 4: -9}), by_slot({0: 1, 1: -1, 2: -3, 3: -3, 4: -3})
    trades = ("ann", 0, 30, 7), ("ann", 1, 30, 7), ("ann", 2, 20, 7), ("ann", 3, -12, 7), ("ann", 4, -4, 7)
    books = book(meter, [traded("day-ahead", *trades, rules=FIRM)], fee)
    assert nonzero(page(books, "fee").amount[0]) == {0: 30, 1: -10, 2: -60, 3: 21}
    books = book(metered({0: 10}), [traded("day-ahead", trades[0], rules=FIRM)], -1)
    assert nonzero(page(books, "fee").amount[0]) == {0: -10}


def test_charges_follow_the_grid_meter_whoever_supplied_it_and_vat_is_a_part_of_its_own():
    charges = Charges((StandingCharge(1200), PeakCharge(6)), vat_ppm=200_000)
    month = {"peak charge": MonthSoFar(Bills(), Bills(600, 1, 1))}
    meter = replace(metered({1: 500, 2: -1010}, BATTERY), charges=charges, month=month)
    books = book(meter, [traded("pool", ("ann", 1, 380, 7))], 0, 100 * WH)
    charged = [("standing charge", 0, {}), ("peak charge", 0, {})]
    assert lines(books, "utility") == [("utility", 0, {1: 20, 2: -10}), *charged]
    assert parts_of(meter, page(books, "utility")) == {
        "imports": 20 * 250_000,
        "standing charge": 1000,
        "peak charge": 1500,
        "exports": -10 * EXPORT,
        "VAT": 20 * 50_000 + 200 + 300,
    }


def test_a_batterys_flows_may_be_given_and_it_is_otherwise_empty():
    meter, bought = metered({1: 100}, BATTERY), by_slot({1: 30})[None]
    pages = [Flows("retail", ["ann"], bought, bought * 7, RULES["pool"])]
    assert lines(with_own_accounts(meter, pages, 0), "utility") == [("utility", 0, {1: 70})]
    books = with_own_accounts(meter, pages, 0, battery_wh=by_slot({1: 25}))
    assert lines(books, "utility") == [("utility", 0, {1: 45})]


def test_a_purchase_and_a_sale_at_one_price_both_stand_until_each_is_taken_back():
    held = [
        traded("pool", ("ann", 2, 5, 9), ("ann", 1, 1, 7), ("ann", 1, -1, 7), ("cat", 1, 4, 7)),
        traded("undo-retail+2", ("ann", 2, -2, 9), ("cat", 1, -4, 7)),
    ]
    ((key, own),) = net_trades(held).items()
    assert (key, own.tolist()) == (("retail", "ann"), [[1, 1, 7], [1, -1, 7], [2, 3, 9]])


def test_bookings_fill_the_orders_of_their_slot_and_side_whose_limits_they_keep():
    orders = rows((2, 9, 7), (1, 0, 7), (1, -9, 7), (1, 9, 6), (1, 10, 7), (1, 1, 8), (1, 9, 9), (1, -9, 6))
    held = rows((4, 1, 3, 5))
    fills = fills_for(orders, held, rows((1, 10, 7), (1, 20, 7), (1, -4, 6)), 2)
    assert fills.tolist() == [
        [4, 1, 3, 5],
        [4, 2, 7, 7],
        [5, 2, 1, 7],
        [6, 2, 2, 7],
        [6, 2, 7, 7],
        [7, 2, 4, 6],
    ]
    assert fills_for(orders, held[:0], rows((3, 1, 1)), 2).shape == (0, 4) and fills.dtype == np.int64


def test_purchases_in_two_markets_both_take_from_the_import_and_with_none_there_is_no_fee():
    meter, held = (
        two_way({}, {1: 30}),
        [traded("pool", ("ann", 1, 7, 1)), traded("delivery", ("ann", 1, 9, 1))],
    )
    assert lines(book(meter, held, 0), "utility") == [("utility", 1, {1: 14}), ("utility", -1, {1: -30})]
    assert bill(with_own_accounts(metered({1: -10}, TINY_BATTERY), [], 5)) == -6 * EXPORT


def test_what_trading_a_contract_back_has_cost_counts_as_paid():
    held = traded("day-ahead", ("ann", 1, 8, 9), ("ann", 1, -8, 7), rules=FIRM)
    books = book(metered({}), [held, traded("pool", ("pool", 1, 1, 1))], 0)
    assert (
        turnover(page(books, "auction")) == (0, 16, 0, 0) and page(books, "retail").summed_account == "pool"
    )


def test_a_cut_is_an_undoing_that_is_filled_in_whole():
    cut = taken_back(traded("delivery", ("ann", 1, 9, 7)).deal, RULES["undo-auction"], rows((1, 5, 7)))
    assert cut.orders.tolist() == cut.bookings_with("ann").tolist() == [[1, -5, 7]] and not len(cut.notice)


def test_each_party_gets_its_own_side_of_every_trade():
    fills = fills_by_party(rows((0, 5, 2, 6, 10, 7), (2, 3, 1, 4, 20, 8)), 3)
    expected = [[[5, 2, 10, 7]], [[4, 2, 20, 8]], [[6, 0, 10, 7], [3, 1, 20, 8]]]
    assert [own.tolist() for own in fills] == expected
