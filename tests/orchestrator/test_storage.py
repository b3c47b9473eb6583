from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wattmesh_orchestrator.accounts.battery import NO_BATTERY, Battery, battery_of
from wattmesh_orchestrator.accounts.battery_kinds import NoBattery, RuleBattery
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.accounts.tariffs import Flat
from wattmesh_orchestrator.deal.fills import check_fills, fills_of
from wattmesh_orchestrator.deal.rule import check_orders
from wattmesh_orchestrator.storage.clustering import form_clusters
from wattmesh_orchestrator.storage.orders import MateDay
from wattmesh_orchestrator.storage.rule import StorageRule
from wattmesh_protocol.errors import PeerError

USUAL = battery_of(10_000, Flat(300_000), Flat(80_000))
SLOTS = 12


def day_of(net_wh, battery=None, import_price=300_000, export_price=80_000):
    net_wh = np.array(net_wh)
    prices = (np.broadcast_to(price, len(net_wh)) for price in (import_price, export_price))
    kind = RuleBattery(battery, 3600, 0) if battery else NoBattery()
    return MeteredDay(np.maximum(net_wh, 0), np.maximum(-net_wh, 0), *prices, kind)


def orders_of(day, level=0, fee=0):
    store = day.battery.spec.store if day.battery.model else NO_BATTERY
    prices = day.import_price - fee, day.export_price
    return MateDay(day.net_wh, *prices, store, level, *day.battery_limits_wh).orders()


@st.composite
def members(draw):
    def column(low, high):
        return np.array(draw(st.lists(st.integers(low, high), min_size=SLOTS, max_size=SLOTS)))

    varies = draw(st.booleans())
    export_price = column(-5, 12) * 10_000 if varies else np.full(SLOTS, 80_000)
    import_price = export_price + (column(0, 30) * 10_000 if varies else 220_000)
    battery, level = None, 0
    if draw(st.booleans()):
        capacity_wh, power = draw(st.integers(1, 9000)), st.integers(0, 5000)
        efficiency, wear = st.sampled_from([1000, 950, 731]), draw(st.sampled_from([0, 20_000]))
        limits = (
            draw(st.integers(0, capacity_wh)) // 3,
            draw(power),
            draw(power),
            draw(efficiency),
            draw(efficiency),
        )
        battery = Battery(capacity_wh, *limits, wear, int(import_price.max()), int(export_price.min()))
        level = battery.level(draw(st.integers(0, capacity_wh)))
    return day_of(column(-4000, 3000), battery, import_price, export_price), level


def trade(cluster, fee, pool_price="marginal"):
    orders = [orders_of(day, level, fee) for day, level in cluster]
    return orders, StorageRule(fee, pool_price).decide(orders[0], orders[1:])


@pytest.mark.parametrize("pool_price", ["marginal", "median", 190_000])
@given(st.lists(members(), min_size=2, max_size=5), st.sampled_from([0, 0, 15_000]))
def test_every_mate_accepts_the_outcome_and_pays_no_more_than_alone(pool_price, cluster, fee):
    orders, trades = trade(cluster, fee, pool_price)
    for party, (day, level) in enumerate(cluster):
        fills, rule = fills_of(trades, party), StorageRule(fee, "marginal")
        check_orders(orders[party], SLOTS)
        rule.check_offer(orders[0], orders[party])
        check_fills(orders[party], fills, party, len(cluster))
        rule.check_fills(orders[0], orders[party], fills)

        bought_wh, paid = np.zeros(SLOTS, int), 0
        for order, _, energy_wh, price in fills.tolist():
            bought_wh[order % SLOTS] += energy_wh if order < SLOTS else -energy_wh
            paid += energy_wh * (price + fee if order < SLOTS else -price)
        (flow_wh, end), (flow_alone_wh, end_alone) = day.battery_wh(level, bought_wh), day.battery_wh(level)
        paid += day.utility_amounts(day.net_wh - bought_wh - flow_wh).sum()
        alone = day.utility_amounts(day.net_wh - flow_alone_wh).sum()
        if day.battery.model:
            store = day.battery.spec.store
            alone += store.worth(end - end_alone) + 2 * max(abs(store.keep_price), abs(store.buy_price))
        assert paid <= alone


@given(st.lists(members(), min_size=2, max_size=4), st.integers(0, SLOTS - 1))
def test_no_slot_depends_on_a_later_reading(cluster, cut):
    def changed(day):
        return replace(day, load_wh=np.where(np.arange(SLOTS) >= cut, 777, day.load_wh))

    before, after = trade(cluster, 0)[1], trade([(changed(day), level) for day, level in cluster], 0)[1]
    assert before[before[:, 3] < cut].tolist() == after[after[:, 3] < cut].tolist()


@given(members())
def test_a_battery_keeps_its_limits_and_creates_no_energy(member):
    day, level = member
    if not day.battery.model:
        return
    battery = day.battery.spec
    flows_wh, end = day.battery_wh(level)
    start_wh = charge_wh = level / battery.discharge_efficiency / 1000
    for flow_wh, need_wh in zip(flows_wh.tolist(), day.net_wh.tolist(), strict=True):
        assert -battery.charge_w <= flow_wh <= battery.discharge_w and min(need_wh, 0) <= flow_wh <= max(
            need_wh, 0
        )
        charge_wh -= flow_wh * (
            1000 / battery.discharge_efficiency if flow_wh > 0 else battery.charge_efficiency / 1000
        )
        assert min(start_wh, battery.floor_wh) - 1e-6 <= charge_wh <= battery.capacity_wh + 2 * SLOTS
    assert charge_wh - 2 * SLOTS <= battery.charge_wh(end) <= min(charge_wh + 1e-6, battery.capacity_wh)


def test_mates_cover_each_other_then_store_then_draw():
    cluster = [(day_of([-3000, 0]), 0), (day_of([1000, 2000]), 0), (day_of([0, 0], USUAL), 0)]
    # 2 kWh go in at the export price, and 1.805 come out half-way between their cost of 0.108643 and 0.30.
    assert trade(cluster, 0)[1].tolist() == [
        [0, 2, 1, 0, 1000, 190_000],
        [0, 2, 2, 0, 2000, 80_000],
        [2, 3, 1, 1, 1805, 204_321],
    ]


def test_a_battery_below_its_floor_charges_back_into_range():
    battery = replace(USUAL, floor_wh=1500, charge_efficiency=1000, discharge_efficiency=1000)
    flows_wh, level = day_of([500, -300, 500], battery).battery_wh(battery.level(1400))
    assert (flows_wh.tolist(), battery.charge_wh(level)) == ([0, -300, 200], 1500)


def test_a_battery_does_not_cycle_for_less_than_its_wear():
    assert not day_of([-1000, 1000], replace(USUAL, wear=215_000)).battery_wh(0)[0].any()


@pytest.mark.parametrize(
    ("fill", "fault"),
    [
        ([2, 0, 1000, 100_000], "a sale at a loss"),
        ([2, 0, 1000, 300_000], "more energy than the battery allows"),
        ([0, 0, 1000, 200_000], "a purchase at a loss"),
    ],
)
def test_an_owner_refuses_what_is_within_its_orders_but_costs_it(fill, fault):
    orders = orders_of(day_of([0, 0], USUAL), USUAL.level(5000 if "sale" in fault else 500))
    with pytest.raises(PeerError, match=fault):
        StorageRule(0, "marginal").check_fills(orders, orders, np.array([fill]))


@given(st.integers(1, 32), st.integers(1, 12), st.randoms())
def test_clusters_hold_everyone_and_keep_to_their_size(count, size, random):
    net_wh = np.array([[random.randint(-900, 900) for _ in range(4)] for _ in range(count)])
    sizes = np.bincount(form_clusters(net_wh, np.zeros(count, int), size))
    assert len(sizes) == -(-count // size) and sizes.max() <= size and sizes.max() - sizes.min() <= 1


def test_members_get_the_mates_that_complement_them():
    morning, evening = np.array([900, 0]), np.array([0, 800])
    for order in ([0, 1, 2, 3], [3, 0, 2, 1], [1, 2, 0, 3]):
        net_wh = np.array([-morning, -evening, morning, evening])[order]
        cluster = form_clusters(net_wh, np.zeros(4, int), 2)
        assert all(
            not (net_wh[a] + net_wh[b]).any()
            for a, b in combinations(range(4), 2)
            if cluster[a] == cluster[b]
        )
