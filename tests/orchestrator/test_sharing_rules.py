"""Each sharing rule against a brute force that shares no code with it."""

from fractions import Fraction
from functools import cache
from itertools import permutations, product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from wattmesh_orchestrator.sharing import closed_form, shapley
from wattmesh_orchestrator.sharing.allocation import allocate, received_wh
from wattmesh_orchestrator.sharing.day import SharedDay

SEEDS = pytest.mark.parametrize("seed", range(6))


def days_of(seed, members=5, same_tariffs=False, slots=(4, 3), two_way=False):
    """Prices vary by slot. Unless the tariffs are the same, they vary by member, cross, and go below zero."""
    draw, days = np.random.default_rng(seed), []
    for count in slots:
        shape = members, count
        if same_tariffs:
            prices = (np.broadcast_to(draw.integers(*span, count), shape) for span in ((25, 40), (1, 15)))
        else:
            prices = draw.integers(5, 40, shape), draw.integers(-5, 20, shape)
        days.append(SharedDay(draw.integers(-6, 7, shape), *prices, seed % 3 * 4))
        if two_way:
            days[-1] = days[-1]._replace(two_way_wh=draw.choice([0, 0, 2, 30], shape))
    return days


def slots_of(days):
    for day in days:
        sides = (np.maximum(way * day.net_wh, 0) + day.two_way_wh for way in (1, -1))
        for slot in zip(*(part.T.tolist() for part in (*sides, *day[1:3])), strict=True):
            yield *slot, day.fee


def bills_alone(days):
    return sum(
        np.multiply(lack, buys) - np.multiply(spare, sells) for lack, spare, buys, sells, _ in slots_of(days)
    )


def bills_pair_by_pair(days, taken, price):
    bills = bills_alone(days).astype(object)
    for lack, spare, buys, sells, fee in slots_of(days):
        for buyer, seller in product(range(len(lack)), repeat=2):
            if lack[buyer] and spare[seller]:
                wh = taken(buyer, lack[buyer], sum(spare), sum(lack)) * Fraction(spare[seller], sum(spare))
                paid = Fraction(buys[buyer] - fee + sells[seller], 2) if price is None else price
                bills[buyer] += wh * (paid + fee - buys[buyer])
                bills[seller] += wh * (sells[seller] - paid)
    return bills.astype(float)


@SEEDS
@pytest.mark.parametrize("price", [None, 0, 17])
def test_the_keys_bill_as_every_pair_would(seed, price):
    days, keys = days_of(seed), [Fraction(tenths, 10) for tenths in (4, 0, 1, 3, 1)]
    fixed = bills_pair_by_pair(days, lambda member, c, spare, _: min(c, keys[member] * spare), price)
    dynamic = bills_pair_by_pair(days, lambda _, c, spare, lack: c * min(1, Fraction(spare, lack)), price)
    assert bills_alone(days) - closed_form.static(days, np.array(keys, float), price) == pytest.approx(fixed)
    assert bills_alone(days) - closed_form.pro_rata(days, price) == pytest.approx(dynamic)


@SEEDS
def test_supply_demand_ratio_bills_at_the_published_buying_and_selling_prices(seed):
    days, bills = [day._replace(fee=0) for day in days_of(seed, same_tariffs=True)], np.zeros(5)
    for lack, spare, (buy, *_), (sell, *_), _ in slots_of(days):
        selling = buying = sell
        if sum(spare) < sum(lack):
            ratio = sum(spare) / sum(lack)
            selling = sell * buy / ((buy - sell) * ratio + sell)
            buying = selling * ratio + buy * (1 - ratio)
        bills += np.multiply(lack, buying) - np.multiply(spare, selling)
    assert bills_alone(days) - closed_form.supply_demand_ratio(days) == pytest.approx(bills)


@pytest.mark.parametrize(("export_price", "gains"), [(10, [5, 15]), (0, [0, 30]), (-30, [0, 60])])
def test_supply_demand_ratio_with_a_fee_and_at_the_formulas_pole(export_price, gains):
    day = SharedDay(np.array([[-1], [2]]), np.full((2, 1), 34), np.full((2, 1), export_price), 4)
    assert closed_form.supply_demand_ratio([day]) == pytest.approx(gains)


@SEEDS
def test_bill_sharing_splits_the_bill_of_one_common_meter(seed):
    days, cost, income = days_of(seed, same_tariffs=True), 0, 0
    for lack, spare, (buy, *_), (sell, *_), fee in slots_of(days):
        cost += max(0, sum(lack) - sum(spare)) * buy + min(sum(lack), sum(spare)) * fee
        income += max(0, sum(spare) - sum(lack)) * sell
    lack, spare = (np.sum([slot[side] for slot in slots_of(days)], axis=0) for side in (0, 1))
    bills = cost * lack / lack.sum() - income * spare / spare.sum()
    assert bills_alone(days) - closed_form.bill_sharing(days) == pytest.approx(bills)


@SEEDS
def test_the_baselines_only_move_money_between_members_whose_tariffs_differ(seed):
    days = days_of(seed)
    saving = pytest.approx(closed_form.pro_rata(days).sum())
    assert closed_form.supply_demand_ratio(days).sum() == saving
    assert closed_form.bill_sharing(days).sum() == saving


def best_saving(days, group):
    """Wh by Wh, the dearest buyer with the cheapest seller."""
    saving = 0
    for lack, spare, buys, sells, fee in slots_of(days):
        bids = sorted((buys[n] - fee for n in group for _ in range(lack[n])), reverse=True)
        asks = sorted(sells[n] for n in group for _ in range(spare[n]))
        saving += sum(max(0, bid - ask) for bid, ask in zip(bids, asks, strict=False))
    return saving


@SEEDS
def test_shapley_is_the_mean_over_all_orders_of_joining(seed):
    days = days_of(seed, members := seed + 1)
    worth, orders = cache(lambda group: best_saving(days, group)), list(permutations(range(members)))
    gains = np.zeros(members)
    for order, place in product(orders, range(members)):
        gains[order[place]] += worth(frozenset(order[: place + 1])) - worth(frozenset(order[:place]))
    assert shapley.shapley(days).gains == pytest.approx(gains / len(orders), abs=1e-9)


def best_saving_between_others(days, group):
    """By a linear programme over all pairs of two different members."""
    slots, saving = list(slots_of(days)), 0
    for lack, spare, buys, sells, fee in slots * (len(group) > 1):
        pairs = list(permutations(group, 2))
        limits = [[pair[side] == member for pair in pairs] for side in (0, 1) for member in group]
        most = [side[member] for side in (lack, spare) for member in group]
        saving -= linprog([sells[seller] + fee - buys[buyer] for buyer, seller in pairs], limits, most).fun
    return saving


@SEEDS
def test_shapley_lets_no_member_with_two_registers_supply_itself(seed):
    days = days_of(seed, 4, slots=(2, 1), two_way=True)
    worth, gains = cache(lambda group: best_saving_between_others(days, group)), np.zeros(4)
    for order, place in product(permutations(range(4)), range(4)):
        gains[order[place]] += (worth(frozenset(order[: place + 1])) - worth(frozenset(order[:place]))) / 24
    assert shapley.exact(days) == pytest.approx(gains, abs=1e-6)
    if not seed:
        sampled, errors = shapley.sampled(days)
        assert (abs(sampled - gains) <= 4 * errors).all() and sampled.sum() == pytest.approx(gains.sum())


@SEEDS
def test_the_formulas_share_all_that_members_with_two_registers_can_give_each_other(seed):
    days = days_of(seed, members := 1 + seed % 4, same_tariffs=True, two_way=True)
    saving = pytest.approx(best_saving_between_others(days, range(members)), abs=1e-6)
    for rule in (closed_form.pro_rata, closed_form.supply_demand_ratio, closed_form.bill_sharing):
        assert rule(days).sum() == saving


def test_a_static_key_is_of_the_others_spare_energy():
    day = SharedDay(np.zeros((2, 1), int), np.full((2, 1), 30), np.full((2, 1), 10), 0, np.array([[8], [2]]))
    # The first takes half of 2, and the second all 2 that it lacks.
    assert closed_form.static([day], np.full(2, 0.5), 10) == pytest.approx([20, 40])


def test_shapley_is_exact_up_to_16_members_and_then_as_near_as_its_error_says():
    assert shapley.shapley(days_of(1, 16)).errors is None
    gains, errors = shapley.shapley(days := days_of(1, 17))
    misses = (gains - shapley.exact(days)) / errors
    assert 0.5 < np.sqrt(np.mean(misses**2)) < 1.6 and errors.max() < 0.02 * gains.mean()
    assert gains.sum() == pytest.approx(best_saving(days, range(17)))


def test_shapley_is_the_same_however_many_bands_are_taken_at_once(monkeypatch):
    whole = shapley.exact(days := days_of(2))
    monkeypatch.setattr(shapley, "_CELLS_AT_ONCE", 7)
    assert shapley.exact(days) == pytest.approx(whole)


@pytest.mark.parametrize("net_wh", [-5, 0, 5])
def test_with_only_one_side_nobody_gains(net_wh):
    days = [SharedDay(np.full((17, 2), net_wh), np.full((17, 2), 30), np.full((17, 2), 8), 1)]
    rules = closed_form.pro_rata, closed_form.supply_demand_ratio, closed_form.bill_sharing
    for gains in (*(rule(days) for rule in rules), *shapley.shapley(days)):
        assert gains == pytest.approx(np.zeros(17), abs=1e-9)


@settings(max_examples=60)
@given(
    st.dictionaries(st.permutations("abcd").map(lambda names: tuple(names[:2])), st.integers(1, 9)),
    st.fixed_dictionaries(dict.fromkeys("abcd", st.tuples(*[st.just(0) | st.integers(0, 20)] * 2))),
)
def test_an_allocation_keeps_within_the_meters_and_gives_each_its_total_where_they_allow(traded, meters_wh):
    allocated, due_wh = allocate(traded, meters_wh), received_wh(traded)
    assert all(producer != consumer for producer, consumer in allocated)
    for name, (import_wh, export_wh) in meters_wh.items():
        given_wh, taken_wh = (sum(wh for pair, wh in allocated.items() if pair[n] == name) for n in (0, 1))
        assert taken_wh <= import_wh and given_wh <= export_wh
        assert min(import_wh, export_wh) or given_wh + taken_wh <= abs(due_wh[name])
    netted = {name: (max(2 * wh, 0), max(-2 * wh, 0)) for name, wh in due_wh.items()}
    assert received_wh(allocate(traded, netted)) == due_wh
    assert allocate(traded, dict.fromkeys("abcd", (30, 30))) == traded
