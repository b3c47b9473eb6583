import itertools
import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from tests.orchestrator.homes import (
    LONG,
    SHORT,
    Cells,
    assert_feasible,
    day_of,
    minutes_in,
    random_home,
    random_prices,
)
from wattmesh_orchestrator.scheduling.choices import lay_out
from wattmesh_orchestrator.scheduling.household import (
    FixedTask,
    Household,
    Panels,
    Task,
    Trip,
    Vehicle,
    Window,
)
from wattmesh_orchestrator.scheduling.plan import plan_of
from wattmesh_orchestrator.scheduling.programme import COST_SCALE, Programme
from wattmesh_orchestrator.scheduling.response import best_response, flexible_wh
from wattmesh_orchestrator.scheduling.scenarios import fast_forward
from wattmesh_protocol.units import AMOUNT_SCALE

RISING = np.arange(1, 26) * 10_000.0


def planned(household, day=None, prices=RISING, battery=None, charge_wh=0):
    day = day or day_of()
    home = lay_out(household, day, np.zeros(day.slots, np.int64), battery, charge_wh)
    return plan_of(home, best_response(home, prices[: day.slots]), prices[: day.slots])


def cost_of(home, schedule, prices):
    _, _, _, _, yields, wear = home.choices.store_specs.T
    worn = np.maximum(-schedule.stored, 0).sum(axis=1) @ (yields * wear)
    return (home.base_wh + flexible_wh(home.choices, schedule)) @ prices + worn


def compare_with_solver(seeds, count, negative):
    """Homes are independent, so one solve gives the optimum of many. Only negative prices need binaries."""
    for seed in seeds:
        random = np.random.default_rng([seed, negative])
        day = random_home(random)[1]
        homes, prices = [], np.array([random_prices(random, day.slots, negative) for _ in range(count)])
        for row in prices:
            household, _, battery, charge_wh = random_home(random)
            homes.append(lay_out(household, day, np.zeros(day.slots, np.int64), battery, charge_wh))
            plan = plan_of(homes[-1], best_response(homes[-1], row), row)
            assert_feasible(plan, household, day, battery, charge_wh)
        programme = Programme(homes, whole=negative)
        programme.minimise(COST_SCALE * (cp.sum(cp.multiply(programme.flexible, prices)) + programme.wear))
        for home, row, solved in zip(homes, prices, programme.schedules(), strict=True):
            ours, theirs = cost_of(home, best_response(home, row), row), cost_of(home, solved, row)
            assert ours == pytest.approx(theirs, abs=AMOUNT_SCALE / 100_000)


def test_the_best_response_costs_what_the_solver_finds():
    compare_with_solver(range(6), 25, negative=False)
    compare_with_solver(range(7), 8, negative=True)


@pytest.mark.soak
def test_the_best_response_costs_what_the_solver_finds_for_thousands():
    compare_with_solver(range(10, 42), 50, negative=False)
    compare_with_solver(range(10, 60), 8, negative=True)


def test_an_unbroken_task_starts_at_the_best_of_all_minutes():
    random = np.random.default_rng(1)
    for _ in range(60):
        day = random_home(random)[1]
        start = int(random.integers(1440))
        task = Task("wash", 6000, int(random.integers(1, 200)), Window(start, (start + 600) % 1440), False)
        prices = random_prices(random, day.slots)
        by_minute = np.where(minutes_in(task.window, day), 100 * prices[:, None], np.inf).ravel()
        best = np.lib.stride_tricks.sliding_window_view(by_minute, task.minutes).sum(axis=1).min()
        assert planned(Household(tasks=(task,)), day, prices).load_wh @ prices == best


@pytest.mark.parametrize(("when", "hours"), [(SHORT, 5), (LONG, 7)])
def test_a_night_window_follows_the_wall_clock(when, hours):
    plan = planned(Household((FixedTask("heater", 1000, Window(22 * 60, 4 * 60)),)), day_of(when))
    assert plan.load_wh.tolist() == [1000] * (hours - 2) + [0] * 18 + [1000] * 2


def test_a_task_runs_only_on_its_days():
    weekend = Window(weekdays=frozenset({5, 6}))
    household = Household(tasks=(Task("wash", 1000, 60, weekend),))
    assert [planned(household, day).load_wh.sum() for day in (day_of(), day_of(SHORT))] == [0, 1000]


def test_tasks_that_cannot_fit_do_their_best_and_are_named():
    hour = Window(600, 660)
    plan = planned(Household(tasks=(Task("pump", 1000, 120, hour), Task("wash", 1000, 120, hour, False))))
    assert [warning.name for warning in plan.warnings] == ["pump", "wash"]
    assert plan.appliances["pump"][9:12].tolist() == [0, 1000, 0]
    assert plan.appliances["wash"][9:12].tolist() == [1000, 1000, 0]


def test_a_car_that_cannot_make_its_trip_leaves_as_full_as_it_can():
    car = Vehicle("van", 40_000, 4000, 10_000, 3000, trips=(Trip(Window(180, 600), 30_000),))
    plan = planned(Household(vehicles=(car,)))
    assert plan.load_wh[:10].tolist() == [3000] * 3 + [0] * 7
    assert [warning.message[:37] for warning in plan.warnings] == ["van is 15.450 kWh short for its trip,"]


def test_a_battery_below_its_floor_comes_back_and_does_not_cycle_for_nothing():
    plan = planned(Household(), prices=np.full(24, 300_000.0), battery=Cells(), charge_wh=1405)
    assert plan.battery_wh.tolist() == [-100] + [0] * 23
    assert not planned(
        Household(), prices=np.zeros(24), battery=Cells(wear=0), charge_wh=5000
    ).battery_wh.any()


def test_panels_follow_equation_29():
    panels = Panels(30, 0.157, 900, Window(180, 1140), temperature_c=35)
    pv_wh = planned(Household(panels=panels)).pv_wh
    assert pv_wh.sum() == pytest.approx(0.157 * 30 * 900 * 16 / 2 * 0.95, abs=8)
    assert not pv_wh[:3].any() and not pv_wh[19:].any()


def test_a_connection_limit_spreads_the_load_or_names_what_it_sheds():
    household = Household(
        tasks=(Task("wash", 2000, 60, Window(0, 180), False), Task("pump", 2000, 120, Window(0, 180)))
    )
    roomy, tight = (planned(replace(household, connection_w=limit_w)) for limit_w in (2000, 1500))
    assert (roomy.load_wh[:3].tolist(), roomy.warnings) == ([2000] * 3, ())
    assert tight.load_wh[:3].tolist() == [1500, 1500, 1000]
    assert [warning.name for warning in tight.warnings] == ["wash"]


def test_a_battery_that_the_connection_keeps_below_its_floor_feeds_no_task():
    household = Household(tasks=(Task("pump", 2000, 60, Window(60, 120)),), connection_w=1000)
    battery = Cells(floor_wh=5000, discharge_efficiency=1000)
    plan = planned(household, battery=battery)
    assert plan.net_wh.max() <= 1000
    assert_feasible(plan, household, day_of(), battery)


def test_generated_homes_stay_within_their_connection():
    random = np.random.default_rng(2)
    for _ in range(10):
        household, _, battery, charge_wh = random_home(random)
        household = pickle.loads(
            pickle.dumps(replace(household, connection_w=int(random.integers(400, 5000))))
        )
        plan = planned(household, day_of(), random.uniform(0, 300_000, 24), battery, charge_wh)
        assert np.abs(plan.net_wh).max() <= household.connection_w
        assert_feasible(plan, household, day_of(), battery, charge_wh)


def test_fast_forward_selection_adds_the_scenario_that_helps_most():
    samples = np.random.default_rng(3).normal(size=(30, 4))

    def distance(kept):
        return sum(min(np.linalg.norm(sample - samples[index]) for index in kept) for sample in samples)

    kept, probabilities = fast_forward(samples, 4)
    for count, other in itertools.product(range(4), range(30)):
        assert distance(kept[: count + 1]) <= distance([*kept[:count], other]) + 1e-9
    heirs = [min(kept, key=lambda index: np.linalg.norm(sample - samples[index])) for sample in samples]
    assert probabilities.tolist() == [heirs.count(index) / 30 for index in kept]
