"""The control loop against made-up batteries that lag, over links that lag."""

from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np
import pytest

from tests.support import street
from wattmesh_orchestrator.accounts.battery import NO_BATTERY, Battery
from wattmesh_orchestrator.storage.control import STALE_ROUNDS, ControlLoop, Sensed, SlotTerms
from wattmesh_orchestrator.storage.orders import MateDay
from wattmesh_orchestrator.storage.rule import StorageRule

CELLS = Battery(6000, 0, 3000, 3000, 950, 950, 20_000, 300_000, 80_000)
BUY, SELL, HOUR = 300_000, 80_000, 3600


@dataclass
class Home:
    watts: np.ndarray
    battery: Battery | None = None
    charge_wh: float = 0
    obeys: bool = True
    marks: np.ndarray | None = None
    flow_w: float = 0
    asked_w: float | None = None
    grid_wh: list = field(default_factory=list)
    history: list = field(default_factory=list)

    def step(self, home_w, seconds):
        wanted_w = home_w if self.asked_w is None or not self.obeys else self.asked_w
        self.flow_w += (np.clip(wanted_w, -3000, 3000) - self.flow_w) * min(1, seconds / 15)
        most_w = np.array([-(6000 - self.charge_wh) / 0.95, self.charge_wh * 0.95]) * HOUR / seconds
        self.flow_w = float(np.clip(self.flow_w, *most_w)) * bool(self.battery)
        self.charge_wh -= self.flow_w * seconds / HOUR * (1 / 0.95 if self.flow_w > 0 else 0.95)


def run(homes, hours, round_s=30, lag=0, is_cut=lambda now: False):
    """`lag` is how many rounds a mate's report is late by."""
    loops, sent = [ControlLoop(round_s) for _ in homes], deque(maxlen=lag + 1)
    for start in range(0, hours * HOUR, HOUR):
        so_far = np.zeros((len(homes), 2))
        terms = [
            SlotTerms(start, HOUR, BUY, SELL, 0, battery=home.battery, marks=home.marks) for home in homes
        ]
        for loop in loops * (start % (24 * HOUR) == 0):
            loop.begin_day()
        for now in range(start, start + HOUR, round_s):
            powers = [home.watts[now // 60 % len(home.watts)] for home in homes]
            sensed = [
                Sensed(wh[0], w, wh[1], home.flow_w, home.charge_wh / 6000)
                for home, wh, w in zip(homes, so_far, powers, strict=True)
            ]
            sent.append(
                (now, [loop.report(now, *own) for loop, *own in zip(loops, terms, sensed, strict=True)])
            )
            for place, (home, loop) in enumerate(zip(homes, loops, strict=True)):
                reports, own = [*sent[0][1]], place
                reports[place] = sent[-1][1][place]
                if is_cut(now) or sent[0][0] < start:
                    reports, own = [reports[place]], 0
                if home.battery:
                    home.asked_w = loop.decide(now, terms[place], sensed[place], reports, own).discharge_w
                home.step(powers[place], round_s)
                home.history.append((powers[place], home.asked_w))
                so_far[place] += np.array([powers[place], home.flow_w]) * round_s / HOUR
        for home, (home_wh, battery_wh) in zip(homes, so_far, strict=True):
            home.grid_wh.append(home_wh - battery_wh)
    return loops


def street_homes(seed, days=2):
    random, homes = np.random.default_rng(seed), []
    for name, scale, battery in (
        ("home-01", 2, None),
        ("home-03", 1, CELLS),
        ("home-02", 1, CELLS),
        ("home-04", 1, None),
    ):
        readings, hours = street()[name], slice(250 * 24, (250 + days) * 24)
        shares = random.gamma(2, 1, (days * 24, 60))
        load_w = readings.load_wh[hours, None] * shares / shares.mean(axis=1, keepdims=True)
        homes.append(Home((load_w - scale * readings.generation_wh[hours, None]).ravel(), battery))
    return homes


def cost(grid_wh, charge_wh):
    """Of the cluster as one, less what its batteries hold."""
    net_wh = np.sum(grid_wh, axis=0)
    return (net_wh @ np.where(net_wh > 0, BUY, SELL) - charge_wh * SELL) / 1e9


def cost_by_the_rule(homes, is_shared):
    needs = [np.rint(home.watts.reshape(-1, 24, 60).mean(axis=2)).astype(np.int64) for home in homes]
    stores, levels, grid_wh, day = (
        [h.battery.store if h.battery else NO_BATTERY for h in homes],
        [0] * 4,
        [],
        np.ones(24, int),
    )
    for today in zip(*needs, strict=True):
        orders = [
            MateDay(need, BUY * day, SELL * day, store, level, *[day * 3000 * bool(store.top)] * 2).orders()
            for need, store, level in zip(today, stores, levels, strict=True)
        ]
        bought = np.zeros((4, 24), np.int64)
        for seller, _, buyer, slot, wh, _ in (
            StorageRule(0, "marginal").decide(orders[0], orders[1:]) if is_shared else ()
        ):
            bought[[seller, buyer], slot] += -wh, wh
        left = np.array(today)
        for (place, slot), wh in np.ndenumerate(left - bought):
            flow, levels[place] = stores[place].serve(levels[place], int(wh), 3000, 3000)
            left[place, slot] -= flow
        grid_wh.append(left)
    return cost(np.hstack(grid_wh), sum(levels) / 950_000)


@pytest.mark.parametrize("lag", [0, STALE_ROUNDS - 1])
def test_the_loop_comes_near_the_rule_and_no_two_batteries_charge_each_other(lag):
    shared, apart = street_homes(1), street_homes(1)
    run(shared, 48, 60, lag)
    for home in apart:
        for hour in home.watts.reshape(-1, 60):
            home.grid_wh.append(sum(home.step(w, 60) or w - home.flow_w for w in hour) / 60)
    costs = [
        cost([home.grid_wh for home in homes], sum(home.charge_wh for home in homes))
        for homes in (apart, shared)
    ]
    by_rule = cost_by_the_rule(shared, False) - cost_by_the_rule(shared, True)
    assert by_rule > 1 and costs[0] - costs[1] > 0.85 * by_rule
    beyond = [
        [0 if asked is None else (asked > max(w, 0)) * 1 - (asked < min(w, 0)) for w, asked in home.history]
        for home in shared[1:3]
    ]
    assert {-1, 1} <= set(beyond[0] + beyond[1]) and (np.prod(beyond, axis=0) >= 0).all()


@pytest.mark.parametrize("lag", range(STALE_ROUNDS))
def test_steady_homes_get_steady_set_points_however_late_their_mates(lag):
    homes = [Home(np.array([-4000.0])), Home(np.array([500.0]), CELLS), Home(np.array([0.0]), CELLS)]
    run(homes, 1, round_s=5, lag=lag)
    for home in homes[1:]:
        assert np.ptp([asked for _, asked in home.history[60:-12]]) < 60
    assert abs(sum(home.grid_wh[0] for home in homes)) < 30


def test_a_battery_is_left_to_its_home_once_its_mates_are_silent():
    homes = [Home(np.array([-2000.0])), Home(np.array([0.0]), CELLS)]
    run(homes, 1, is_cut=lambda now: now >= 1800)
    assert homes[1].history[59][1] < -1900 and {asked for _, asked in homes[1].history[60:]} == {None}


def test_mates_stop_counting_on_a_battery_that_does_not_obey():
    homes = [
        Home(np.array([-2000.0])),
        Home(np.array([0.0]), CELLS, obeys=False),
        Home(np.array([0.0]), CELLS),
    ]
    loops = run(homes, 1, round_s=5)
    assert [loop.is_disobedient for loop in loops] == [False, True, False]
    assert homes[2].grid_wh[0] == pytest.approx(2000, abs=20)


def test_a_planned_battery_follows_its_marks_and_no_mate_feeds_it():
    planned = Home(np.array([500.0]), CELLS, marks=np.array([1805, 1805, 5700, 5700]))
    homes = [planned, Home(np.array([0.0]), replace(CELLS, keep_price=250_000), 6000)]
    run(homes, 1, round_s=5)
    assert planned.grid_wh[0] == pytest.approx(2500, abs=20) and homes[1].grid_wh[0] == pytest.approx(
        -500, abs=20
    )
