from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog

from wattmesh_orchestrator.accounts.bound import trading_bound
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.arithmetic.rows import sum_by
from wattmesh_orchestrator.deal.fills import check_fills, fills_of
from wattmesh_orchestrator.deal.rule import check_orders
from wattmesh_orchestrator.retail.pool import PoolRule, pool_orders
from wattmesh_orchestrator.retail.prices import retail_price, surplus_price
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.retail_terms import RetailTerms
from wattmesh_protocol.tables import ORDER, empty
from wattmesh_protocol.units import MAX_PRICE, MAX_WH, total

RULE = PoolRule(RetailTerms())


def meter_of(net_wh, import_price, export_price):
    net_wh, *prices = (
        np.array(row, np.int64) for row in np.broadcast_arrays(net_wh, import_price, export_price)
    )
    return MeteredDay(np.maximum(net_wh, 0), np.maximum(-net_wh, 0), *prices)


def settled(meters, fee=0, terms=None):
    """Each member's energy bought and bill, after all the checks that a node makes."""
    terms = terms or RetailTerms()
    rule, slots = PoolRule(terms), len(meters[0].net_wh)
    orders = [pool_orders(*m.sides_wh(m.net_wh), *m.prices, fee, terms) for m in meters]
    trades = rule.decide(orders[0], orders[1:])
    bought, bills = [], []
    for party, (meter, own) in enumerate(zip(meters, orders, strict=True)):
        fills = fills_of(trades, party)
        check_orders(own, slots)
        rule.check_offer(orders[0], own)
        check_fills(own, fills, party, len(meters))
        rule.check_fills(orders[0], own, fills)
        filled = own[fills[:, 0]]
        signed_wh = np.sign(filled[:, 1]) * fills[:, 2]
        bought.append(sum_by(filled[:, 0], signed_wh, slots))
        paid = total(signed_wh * fills[:, 3]) + fee * total(np.maximum(signed_wh, 0))
        bills.append(paid + total(meter.utility_amounts(meter.net_wh - bought[-1])))
    slot_and_price = [(orders[seller][order, 0], price) for seller, order, *_, price in trades.tolist()]
    assert len(set(slot_and_price)) == len(dict(slot_and_price))
    assert np.bincount([slot for slot, _ in slot_and_price], minlength=1).max() <= len(meters) - 1
    return np.array(bought), bills


def test_the_pool_reaches_the_bound_and_nobody_loses_whatever_the_tariffs():
    random = np.random.default_rng(0)
    for _ in range(200):
        most_wh, unit = ((3, 1), (5000, 50_000), (MAX_WH, MAX_PRICE // 8))[random.integers(3)]
        fee = int(random.integers(2)) * unit
        meters = [
            meter_of(
                random.integers(-most_wh, most_wh + 1, 5),
                *(unit * random.integers((-2, -4), (8, 4), (5, 2)).T),
            )
            for _ in range(random.integers(1, 12))
        ]
        bought_wh, bills = settled(meters, fee)
        savings = [meter.bill_alone() - bill for meter, bill in zip(meters, bills, strict=True)]
        assert not bought_wh.sum(axis=0).any()
        assert min(savings) >= 0
        assert sum(savings) == trading_bound(meters, fee).saving


@pytest.mark.parametrize(("parties", "most_wh"), [(7, 10), (32, 5000), (3000, MAX_WH)])
def test_equal_tariffs_share_by_largest_remainders(parties, most_wh):
    random = np.random.default_rng(parties)
    claims = random.integers(most_wh // 2, most_wh + 1, parties).tolist()
    lots = [claim * 9 // 10 for claim in claims]
    orders = [np.array([[0, wh, 10 if wh > 0 else 5]]) for wh in (*claims, *(-lot for lot in lots))]
    trades = RULE.decide(empty(ORDER), orders)
    exact = [Fraction(claim * sum(lots), sum(claims)) for claim in claims]
    expected = [int(share) for share in exact]
    for index in sorted(range(parties), key=lambda n: -(exact[n] % 1))[: sum(lots) - sum(expected)]:
        expected[index] += 1
    assert sum_by(trades[:, 2] - 1, trades[:, 4], parties).tolist() == expected


def test_the_default_price_lies_halfway_and_empty_books_give_no_trades():
    assert settled([meter_of([1000], 300, 80), meter_of([-400], 300, 80)])[1] == [
        400 * 190 + 600 * 300,
        -400 * 190,
    ]
    assert (
        RULE.decide(empty(ORDER), []).shape
        == RULE.decide(np.array([[3, 5, 9]]), [empty(ORDER)]).shape
        == (0, 6)
    )


def merit_order_price(surpluses_wh, demand_wh, wholesale, delta):
    """The dual of Eq. 27, over each prosumer's offer (Eq. 22) in small blocks."""
    offered = np.arange(1, demand_wh + 1, 5.0)
    prices = np.concatenate([delta + wholesale * np.maximum(0, 1 - own / offered) for own in surpluses_wh])
    result = linprog(
        prices, A_eq=np.ones((1, len(prices))), b_eq=[demand_wh], bounds=(0, 5), options={"presolve": False}
    )
    return result.eqlin.marginals[0]


def test_with_the_zero_cost_rule_buyers_pay_the_merit_order_price():
    random, terms = np.random.default_rng(1), RetailTerms(zero_cost=True)
    for _ in range(20):
        surpluses, demands = random.integers(300, 2000, 3), random.integers(300, 3000, 4)
        wholesale = int(random.integers(10_000, 90_000))
        meters = [meter_of([wh], wholesale + terms.margin, wholesale) for wh in (*demands, *-surpluses)]
        expected = merit_order_price(surpluses, demands.sum(), wholesale, terms.margin)
        bills = settled(meters, terms=terms)[1]
        assert np.array(bills[:4]) / demands == pytest.approx(expected, rel=0.01)
        import_price = meters[0].import_price / 1
        spare_price = surplus_price(terms, import_price, meters[0].export_price / 1)
        closed_form = retail_price(surpluses.sum(), demands.sum(), spare_price, import_price)
        assert closed_form == pytest.approx(sum(bills[:4]) / demands.sum())


def test_the_zero_cost_rule_can_cost_a_seller_money():
    meters = [meter_of([1000], 300_000, 80_000), meter_of([-1000], 300_000, 80_000)]
    assert settled(meters, terms=RetailTerms(zero_cost=True))[1][1] > meters[1].bill_alone()


def test_bad_orders_and_fills_are_refused():
    with pytest.raises(PeerError, match="a sale before a purchase"):
        RULE.check_offer(empty(ORDER), np.array([[1, 5, 9], [1, -5, 9]]))
    with pytest.raises(PeerError, match="no energy"):
        RULE.check_call(np.array([[1, 0, 9]]))
    with pytest.raises(PeerError, match="two prices"):
        RULE.check_fills(empty(ORDER), np.array([[1, 5, 9]]), np.array([[0, 1, 2, 7], [0, 2, 2, 8]]))
