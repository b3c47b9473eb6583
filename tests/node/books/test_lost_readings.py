"""A restored member works out its readings from its own orders, and keeps what an operator has allocated."""

from dataclasses import replace
from datetime import date

import msgspec
import numpy as np
import pytest

from tests.node.books.support import corrections
from tests.node.ledger.days import Sum, day_with, take, traded
from tests.node.ledger.support import (
    BATTERY,
    EXPORT,
    IMPORT,
    MIDWAY,
    MON,
    TUE,
    WED,
    WH,
    by_slot,
    charter_with,
    metered,
    nonzero,
    reading,
    rows,
    rules_of,
    sale,
)
from tests.support import auction_terms, retail_terms
from wattmesh_node.books.allocated_days import carried_mwh, carries_otherwise, is_left_out, may_be_left_out
from wattmesh_node.books.lost_readings import by_pool_orders, covering
from wattmesh_node.ledger.records import Charge

FIRM = rules_of(charter_with(auction=auction_terms(firm=True)))
UNKNOWN = replace(metered({}), quality=np.full(24, 2))


def columns(meter):
    """Load, generation and two-way energy, and the estimated slots."""
    return *map(nonzero, meter.columns[:3]), np.flatnonzero(meter.quality == 1).tolist()


def test_the_meter_had_what_was_traded_before_the_pool_and_what_was_first_ordered_there():
    day = day_with(
        traded("day-ahead", ("ann", 3, 11, 9), rules=FIRM),
        traded("delivery", ("ann", 1, 30, 9), ("ann", 2, -20, 9)),
        traded("storage", ("cluster", 1, 5, 9), ("cluster", 2, -7, 9)),
        traded("pool", ("pool", 1, 999, 9), wave=2),
        traded("pool", *(("pool", slot, wh, 9) for slot, wh in [(1, 70), (2, -10), (3, 4), (4, 9), (4, -6)])),
        traded("cooperative", ("ann", 2, -99, 9)),
    )
    expected = {1: 105, 3: 15, 4: 9}, {2: 37, 4: 6}, {4: 6}, [1, 2, 3, 4]
    assert columns(by_pool_orders(day, UNKNOWN)) == expected
    netted = replace(UNKNOWN, netting=True, two_way_wh=by_slot({5: 2}))
    assert columns(by_pool_orders(day, netted))[2] == {5: 2}
    assert columns(by_pool_orders(day, metered({}, BATTERY))) == ({}, {}, {}, [])
    assert by_pool_orders(day_with(), UNKNOWN) is UNKNOWN


def test_a_reading_stands_if_it_leaves_all_that_was_ordered_and_else_keeps_what_the_home_used():
    meter = replace(metered({}), load_wh=by_slot({1: 150, 2: 50, 3: 8}), generation_wh=by_slot({1: 50, 3: 8}))
    meter = replace(meter, two_way_wh=by_slot({3: 3}))

    def worked_out(second_wh):
        return columns(
            by_pool_orders(day_with(traded("pool", ("pool", 1, 90, 9), ("pool", 2, second_wh, 9))), meter)
        )

    assert worked_out(50) == columns(meter)
    assert worked_out(51) == ({1: 140, 2: 51, 3: 8}, {1: 50, 3: 8}, {}, [1, 2, 3])


@pytest.mark.parametrize(
    ("stage", "claimed_wh", "ordered_wh", "net_wh"),
    [
        ("delivery+2", 50, 80, 100),
        ("delivery+2", 50, 50, 100),
        ("delivery+2", 50, 49, 69),
        ("delivery+2", 50, 60, 80),
        ("delivery+2", 50, 81, 101),
        ("delivery+2", 500, 0, 100),
        ("delivery", 50, 50, 70),
    ],
)
def test_a_day_that_was_settled_again_had_a_lower_reading_unless_a_deal_in_doubt_held_the_rest_back(
    stage, claimed_wh, ordered_wh, net_wh
):
    delivery = traded(stage, ("ann", 1, 20, 9))
    delivery.orders = rows((1, claimed_wh, 9))
    pools = traded("pool", ("pool", 1, 7, 9)), traded("pool+2", ("pool", 1, ordered_wh, 9))
    day = day_with(delivery, *pools, traded("cooperative+2", ("ann", 1, -9, 9)), later=2)
    day.sums_in("pool")
    assert nonzero(by_pool_orders(day, metered({1: 100})).net_wh) == {1: net_wh}


def test_a_reading_is_raised_to_what_its_trades_prove_and_an_unknown_one_stays_unknown():
    day = day_with(
        traded("pool", ("ann", 1, 30, 9), ("cat", 1, -20, 9), ("ann", 2, -40, 9), ("ann", 3, 25, 9))
    )
    meter = replace(metered({3: 10, 4: 9}), quality=by_slot({1: 2, 2: 2}))
    assert columns(covering(day, meter, 0)) == ({1: 30, 3: 25, 4: 9}, {1: 20, 2: 40}, {1: 20}, [3])
    day = day_with(traded("pool", ("ann", 5, 6, 9), ("cat", 5, -6, 9)))
    assert columns(covering(day, meter, 0)) == ({3: 10, 4: 9, 5: 6}, {5: 6}, {5: 6}, [5])
    day = day_with(traded("storage", ("ann", 1, -100, 9)))
    assert nonzero(covering(day, metered({}, BATTERY), 60 * WH).net_wh) == {1: -40}


def test_a_delivery_that_is_cut_proves_nothing():
    day = day_with(traded("delivery", ("ann", 1, 5000, 9)), meter=metered({1: 5000}), later=2, has_cuts=True)
    assert nonzero(covering(day, metered({1: 100}, BATTERY), 40 * WH).net_wh) == {1: 100}


@pytest.mark.parametrize(
    ("markets", "is_whole", "lost", "net_wh"),
    [
        (("auction", "retail"), True, [], 100),
        (("auction", "retail"), False, [], 50),
        (("retail",), False, [], 100),
        (("retail",), True, Sum((1, 0), (1, 1), wave=2, stage="storage").heard_of, 50),
    ],
)
def test_its_orders_tell_a_recovered_reading_only_if_all_earlier_trades_are_known(
    home_of, markets, is_whole, lost, net_wh
):
    home = home_of(charter=charter_with(markets=markets))
    home.books.meter_recovered(MON, is_whole=is_whole)
    take(home.journal, reading({}), *Sum((100, 0), (400, 200)).lines, *lost)
    home.books.meter_recovered(MON, is_whole=is_whole)
    assert home.kinds(MON).count("reading") == 2 and nonzero(home.journal.read(MON).meter.net_wh) == {
        0: net_wh
    }


@pytest.mark.parametrize(("stage", "net_wh"), [("pool", {}), ("pool+1", {1: -7})])
def test_a_recovered_day_has_the_corrections_of_its_last_settlement_and_its_battery(home_of, stage, net_wh):
    home = home_of(corrections=corrections({1: -7}, known=TUE), battery=BATTERY)
    sold = sale(100, seller="bob", buyer="ann", stage=stage)
    take(home.journal, reading({}, battery=BATTERY), (MON, "charge", Charge(60 * WH), ""), *sold.lines("bob"))
    home.books.meter_recovered(MON, is_whole=True)
    day = home.journal.day(MON)
    assert (nonzero(day.meter.net_wh), day.level) == (net_wh | {12: -40 + 7 * bool(net_wh)}, 60 * WH)


BY_NEED = charter_with(markets=("retail",), sharing="pro-rata", retail=retail_terms(price=MIDWAY))


def allocated(day, carried=0):
    """Bob gets a third of 100 Wh, and books 33."""
    orders = [(0, 100, IMPORT, carried, 0), (0, 0, EXPORT, 0, 0)]
    return Sum(None, (300_000, 100_000), day=day, orders=orders).lines


def test_what_an_allocation_has_rounded_off_is_carried_to_the_next_day_of_the_month(home_of):
    journal, may = home_of(charter=BY_NEED).journal, date(2017, 5, 1)
    take(journal, *allocated(MON), *allocated(TUE, 333), *allocated(WED, 333))
    take(journal, *allocated(date(2017, 4, 30)), *allocated(may))
    days = MON, TUE, WED, may, date(2017, 5, 2)
    assert [carried_mwh(journal, day).tolist() for day in days] == [
        [own, 0] for own in (0, 333, -334, 0, 333)
    ]
    assert [carries_otherwise(journal, day) for day in days] == [False, False, True, False, False]
    assert [may_be_left_out(journal, day) for day in days] == [False] * 4 + [True]
    plain = home_of().journal
    assert not (carries_otherwise(plain, MON) or may_be_left_out(plain, MON))


def test_a_member_is_left_out_of_an_allocation_if_it_had_energy_and_no_total_holds_it(home_of):
    def is_missing(*lines, charter=BY_NEED):
        take(journal := home_of(charter=charter).journal, *lines)
        return is_left_out(journal.day(MON), charter)

    ann, bob, cat = BY_NEED.members
    as_buyer = msgspec.structs.replace(BY_NEED, members=(ann, msgspec.structs.replace(bob, buyer=True), cat))
    day = reading({0: 100})
    assert is_missing(day) and not is_missing(day, *allocated(MON)) and not is_missing(reading({}))
    assert not is_missing(day, *Sum((1, 0), (1, 1)).heard_of) and not is_missing()
    assert not is_missing(day, charter=as_buyer) and not is_missing(day, charter=charter_with())
