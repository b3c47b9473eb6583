"""A stored deal must be played again to just the trades that its release made of it."""

import numpy as np
import pytest

from tests.node.ledger.support import charter_with, rows
from tests.runs.audit.former_cases import WH, cluster, decided, fingerprint, pool, posted_pool, profiles
from tests.support import retail_terms
from wattmesh._audit.former import former_rule
from wattmesh_orchestrator.deal.fills import check_fills, fills_of
from wattmesh_protocol.errors import PeerError

MOST = 10**9


def rule_for(kind, price="marginal", zero_cost=False, measured=False, size=3):
    retail = retail_terms(price=price, zero_cost=zero_cost)
    return former_rule(
        charter_with(retail=retail, fee=2, cluster_size=size, measured=measured), kind, [(), ()]
    )


# Each fingerprint was taken from the rules of release 0caeff2 itself, on the same random deals.
@pytest.mark.parametrize(
    ("kind", "terms", "make", "count", "released"),
    [
        ("pool", {}, pool, 40, "0976638eb66f"),
        ("pool", {"zero_cost": True}, pool, 15, "185e18ad83dc"),
        ("pool", {"price": "median"}, posted_pool, 20, "e7515cf49d74"),
        ("pool", {"price": 3}, posted_pool, 10, "98568df15779"),
        ("clustering", {}, profiles, 40, "eace3544952b"),
        ("clustering", {"size": 5}, profiles, 40, "36220ab5f178"),
        ("storage", {}, cluster, 60, "87147391f053"),
        ("storage", {"price": "median", "measured": True}, cluster, 60, "87147391f053"),
        ("storage", {"price": "median"}, cluster, 60, "cc61407b9597"),
        ("storage", {"price": 16}, cluster, 20, "5386c61c1bd7"),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_random_deals_end_as_under_the_release(kind, terms, make, count, released):
    rule = rule_for(kind, **terms)
    deals = list(decided(rule, make, count))
    assert fingerprint(rule, deals) == released
    for call, offers, trades in deals[:15]:
        rule.check_call(call)
        for party, offer in enumerate(offers, 1):
            rule.check_offer(call, offer)
            check_fills(offer, fills_of(trades, party), party, 1 + len(offers))
            rule.check_fills(call, offer, fills_of(trades, party))


def test_only_clusters_from_profiles_have_a_former_rule():
    assert former_rule(charter_with(), "clustering", [()]) is None
    assert former_rule(charter_with(), "day-ahead", [(), ()]) is None


def test_a_pool_serves_the_keenest_first_and_the_last_two_set_its_price():
    offers = [rows((0, 30, 20)), rows((0, 90, 31)), rows((0, -50, 40))]
    trades = rule_for("pool").decide(rows((0, -100, 9)), offers)
    assert trades.tolist() == [[0, 0, 2, 0, 90, 14], [0, 0, 1, 0, 10, 14]]


def fault_of(check, *tables):
    try:
        check(*(np.array(table, np.int64) for table in tables))
    except PeerError as error:
        return str(error)
    return None


@pytest.mark.parametrize(
    ("offer", "fault"),
    [
        ([(0, 5, 9, MOST), (1, 0, 9, -MOST)], None),
        ([(0, 5, 9, 7), (1, 0, 9, -MOST - 1)], "a price out of range"),
        ([(1, 5, 9, 7), (0, 5, 9, 7)], "not one order for each slot"),
        ([(0, 5, 9, 7)], "orders for other slots than the call's"),
    ],
)
def test_at_a_posted_price_each_slot_has_one_order(offer, fault):
    assert fault_of(rule_for("pool", 7).check_offer, [(0, 0, 0, 0), (1, 0, 0, 0)], offer) == fault


@pytest.mark.parametrize(
    ("price", "fills", "fault"),
    [
        (7, [(0, 0, 1, 7), (0, 2, 1, 7), (1, 0, 1, 7)], None),
        (7, [(0, 0, 1, 7), (1, 0, 1, 8)], "not the posted price"),
        ("median", [(0, 0, 1, 7), (1, 0, 1, 8)], None),
        ("median", [(0, 0, 1, 7), (1, 0, 1, 8), (1, 2, 1, 7)], "two prices in one slot"),
    ],
)
def test_a_member_of_a_pool_takes_only_its_slots_one_price(price, fills, fault):
    orders = [(0, 5, 9, 7), (1, 5, 9, 7)]
    assert fault_of(rule_for("pool", price).check_fills, orders, orders, fills) == fault


def mate(needs_wh=(0,), in_wh=5, out_wh=5, measured=0, export=8, **changes):
    """Its battery takes 10 Wh with no losses, buys at 12 and keeps at 25. Its tariffs are 30 and 8."""
    terms = {"level": 0, "floor": 0, "top": 10 * WH, "gain": WH, "keep": 25, "buy": 12, "wear": 1} | changes
    buys = [(slot, max(wh, 0) + in_wh, 30, wh, in_wh) for slot, wh in enumerate(needs_wh)]
    sells = [(slot, min(wh, 0) - out_wh, export, wh, out_wh) for slot, wh in enumerate(needs_wh)]
    return [*buys, *sells, *((0, 0, measured, *divmod(term, 10**9)) for term in terms.values())]


@pytest.mark.parametrize(
    ("changes", "is_sound"),
    [
        ({"gain": 1, "top": 0, "wear": 0, "in_wh": 0, "out_wh": 0}, True),
        ({"keep": MOST, "buy": -MOST, "wear": MOST}, True),
        *(({name: -1}, False) for name in ("level", "floor", "top", "wear", "in_wh", "out_wh")),
        *(({name: MOST + 1}, False) for name in ("keep", "buy", "wear")),
    ],
    ids=str,
)
def test_a_mates_battery_must_be_possible(changes, is_sound):
    fault = fault_of(rule_for("storage").check_call, mate(**changes))
    assert fault == (None if is_sound else "an impossible battery")


def test_no_release_had_a_measured_battery_in_its_orders():
    assert (
        fault_of(rule_for("storage").check_call, mate(measured=1))
        == "orders that do not follow from the need"
    )


@pytest.mark.parametrize(
    ("fills", "fault"),
    [
        ([(0, 0, 4, 10), (3, 0, 4, 13)], None),
        ([(0, 0, 3, 10), (0, 2, 1, 11)], "a purchase at a loss"),
        ([(0, 0, 4, 10), (3, 0, 3, 13), (3, 2, 1, 12)], "a sale at a loss"),
        ([(0, 0, 4, 10), (3, 0, 5, 99)], "more energy than the battery allows"),
    ],
)
def test_a_mate_stores_at_its_price_less_the_fee_and_sells_that_at_its_cost(fills, fault):
    assert fault_of(rule_for("storage").check_fills, mate((0, 0)), mate((0, 0)), fills) == fault


def test_a_mate_sells_cheaply_only_what_it_holds_beyond_its_own():
    """Of 6 Wh, 2 need not go in (at 12), 2 were bought (at 13), and 2 would have been its own (at 25)."""
    orders, check = mate((0, -2)), rule_for("storage").check_fills
    assert fault_of(check, orders, orders, [(0, 0, 4, 10), (3, 0, 5, 16), (3, 2, 1, 20)]) is None
    assert (
        fault_of(check, orders, orders, [(0, 0, 4, 10), (3, 0, 5, 16), (3, 2, 1, 19)]) == "a sale at a loss"
    )


def test_a_mate_spares_its_battery_at_a_whole_price():
    """A stored kWh has cost it 12 / 0.7, which is 17, and the fee is 2."""
    orders, check = mate((7,), out_wh=7, level=7 * WH, gain=700_000), rule_for("storage").check_fills
    assert fault_of(check, orders, orders, [(0, 0, 7, 15)]) is None
    assert fault_of(check, orders, orders, [(0, 0, 6, 15), (0, 2, 1, 16)]) == "a purchase at a loss"


def without_battery(need_wh, export=8):
    return mate((need_wh,), 0, 0, export=export, top=0)


@pytest.mark.parametrize("price", ["marginal", 14])
@pytest.mark.parametrize(
    ("mates", "trades"),
    [
        ([mate(buy=0), without_battery(-3, export=-5)], [[1, 1, 0, 0, 3, -4]]),
        (
            [mate(level=5 * WH, keep=10, buy=20), without_battery(3), without_battery(-3, 15)],
            [[0, 1, 1, 0, 3, 20]],
        ),
    ],
    ids=["a negative price is rounded down", "a seller stores nothing"],
)
def test_a_clusters_slot(price, mates, trades):
    call, *offers = map(np.array, mates)
    assert rule_for("storage", price).decide(call, offers).tolist() == trades


def test_a_posted_price_holds_whatever_the_members_show():
    trades = rule_for("pool", 7).decide(rows((0, -5, 2, 4)), [rows((0, 5, 9, 4))])
    assert trades.tolist() == [[0, 0, 1, 0, 5, 7]]


def test_a_profiles_first_row_gives_its_battery():
    call, *offers = (rows((0, 0, 0, 0, capacity_wh), (1, 0, 0, 0, 9 - capacity_wh)) for capacity_wh in (1, 2))
    assert rule_for("clustering", size=1).notice(call, offers).tolist() == [[0, 1], [1, 0]]


def test_a_battery_that_keeps_a_millionth_gains_nothing_by_rounding():
    full, empty = mate(gain=1, level=10 * WH), mate((-1,), gain=1)
    check = rule_for("storage").check_fills
    assert fault_of(check, full, full, [(0, 0, 1, 0)]) == "more energy than the battery allows"
    assert fault_of(check, empty, empty, [(1, 0, 1, 8)]) is None
