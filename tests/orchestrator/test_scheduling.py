import itertools
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pytest

from tests.orchestrator.homes import (
    CELLS,
    LONG,
    SHORT,
    assert_feasible,
    by_slot,
    cost_of,
    day_of,
    openings,
    optimum,
    outlook_for,
    own_day,
    peak_charges,
    random_home,
    random_outlook,
    random_prices,
    rolled,
    unmet_heat_wh,
    with_random_heat,
)
from wattmesh_orchestrator.scheduling.choices import DRAIN, RESERVE, START, WORTH
from wattmesh_orchestrator.scheduling.household import (
    FixedTask,
    Household,
    Panels,
    Task,
    Trip,
    Vehicle,
    Window,
)
from wattmesh_orchestrator.scheduling.layout import lay_out
from wattmesh_orchestrator.scheduling.own_plan import HomeBattery
from wattmesh_orchestrator.scheduling.plan import plan_of
from wattmesh_orchestrator.scheduling.programme import Programme
from wattmesh_orchestrator.scheduling.response import best_response, flexible_wh
from wattmesh_orchestrator.scheduling.scenarios import fast_forward

RISING = np.arange(1, 25) * 10_000
NIGHT = np.where(np.arange(24) < 6, 100_000, 400_000)


def planned(household, day=None, battery=None, **sides):
    own = own_day(household, outlook_for(day, 2, **{"bought": RISING, "sold": 0} | sides), battery)
    return plan_of(own, own.schedule)


def roll_beside_one_programme(seeds):
    for seed in seeds:
        random = np.random.default_rng(seed)
        (household, battery), days = random_home(random, wild=False), int(random.integers(3, 10))
        whole = random_outlook(random, days, negative=seed % 3 == 0)
        household = replace(
            household, connection_w=(None, 7000, 11_000)[seed % 4 % 3], curtails=seed % 5 == 0
        )
        plans = rolled(household, whole, days, battery)
        levels = assert_feasible(plans, household, whole.horizon, battery)
        assert not any(plan.shortfalls for plan in plans), seed
        least = optimum(household, whole, battery, levels)
        assert least - 0.03 <= cost_of(plans, household, battery) <= least + 0.02 * abs(least) + 0.03, seed


@pytest.mark.soak
def test_plans_made_day_by_day_cost_what_one_programme_for_the_whole_period_does():
    roll_beside_one_programme(range(12))


@pytest.mark.soak
def test_plans_made_day_by_day_cost_what_one_programme_does_for_many_homes():
    roll_beside_one_programme(range(12, 80))


def roll_at_a_tight_connection(seeds):
    """The sun passes the limit on most days. A bill may be near zero, so its two sides are the measure."""
    for seed in seeds:
        random = np.random.default_rng([seed, 34])
        (household, battery), days = random_home(random, wild=False), int(random.integers(3, 8))
        while not battery:
            battery = random_home(random, wild=False)[1]
        whole = random_outlook(random, days, negative=seed % 3 == 0)
        whole = whole._replace(generation_wh=whole.generation_wh * 3)
        limit_w = int(random.integers(5000, 9000))
        household = replace(household if seed % 2 else Household(), connection_w=limit_w, curtails=True)
        plans = rolled(household, whole, days, battery)
        least = optimum(household, whole, battery, assert_feasible(plans, household, whole.horizon, battery))
        turnover = sum(abs(plan.meter.amounts_alone()).sum() for plan in plans) / 1e9
        assert not any(plan.shortfalls for plan in plans), seed
        assert abs(cost_of(plans, household, battery) - least) <= 0.01 * turnover, seed


def test_plans_at_a_tight_connection_cost_what_one_programme_does():
    roll_at_a_tight_connection(range(8))


@pytest.mark.soak
def test_plans_at_a_tight_connection_cost_what_one_programme_does_for_many_homes():
    roll_at_a_tight_connection(range(8, 60))


def roll_with_heat_and_a_peak_charge(seeds, days=None):
    """Up to the end of a month whose clocks change. Some heaters are too weak, and some connections too."""
    for seed in seeds:
        random = np.random.default_rng([seed, 33])
        (household, battery), count = random_home(random, wild=False), days or int(random.integers(3, 10))
        end = (date(2017, 4, 1), date(2017, 11, 1))[seed % 2]
        whole = random_outlook(random, count, seed % 3 == 0, end - timedelta(count))
        household, whole = with_random_heat(random, household, whole)
        household = replace(household, connection_w=9000 if seed % 4 == 3 else None, curtails=seed % 4 == 3)
        peak = int(random.choice([1e6, 4e6, 12e6])), int(random.choice([0, 2500]))
        plans = rolled(household, whole, count, battery, peak=peak)
        levels, unmet_wh = (
            assert_feasible(plans, household, whole.horizon, battery),
            unmet_heat_wh(plans, household, whole),
        )
        # A store's content is carried over midnight in whole Wh.
        rounding_wh, must_wh = 4 * unmet_wh.size, optimum(household, whole, battery, levels, peak, None)
        assert unmet_wh.sum() <= must_wh + rounding_wh, seed
        for heater, by_day in zip(household.heaters, unmet_wh, strict=True):
            named = [any(heater.name == name for name, _ in plan.shortfalls) for plan in plans]
            assert all(is_named or wh < 10 for is_named, wh in zip(named, by_day, strict=True)), seed
        least = optimum(household, whole, battery, levels, peak, must_wh + 0.01)
        peaks = peak_charges(np.concatenate([plan.net_wh for plan in plans]) / 1000, whole.horizon, *peak)
        assert cost_of(plans, household, battery, peaks) == pytest.approx(least, rel=0.02), seed


def test_homes_with_heat_and_a_peak_charge_cost_what_one_programme_does():
    roll_with_heat_and_a_peak_charge(range(8))


@pytest.mark.soak
def test_many_homes_with_heat_and_a_peak_charge_cost_what_one_programme_does():
    roll_with_heat_and_a_peak_charge(range(8, 48))


def test_weak_heaters_with_leaky_stores_get_a_plan_and_meet_what_they_can():
    for seed in range(12):
        random = np.random.default_rng([seed, 35])
        household, whole = with_random_heat(random, Household(), random_outlook(random, 7), (0.9, 1.6))
        losses = (
            replace(heater, loss_per_hour=random.choice([0.1, 0.2, 0.5])) for heater in household.heaters
        )
        household = replace(household, heaters=tuple(losses))
        unmet_wh = unmet_heat_wh(rolled(household, whole, 7, peak=(4_000_000, 0)), household, whole)
        assert unmet_wh.sum() <= optimum(household, whole, unmet_wh=None) + 4 * unmet_wh.size, seed


@pytest.mark.parametrize("negative", [False, True])
def test_the_best_response_of_heaters_costs_what_cvxpy_finds(negative):
    for seed in range(10):
        random = np.random.default_rng([seed, negative])
        household, outlook = with_random_heat(
            random, Household(), random_outlook(random, 7, negative), (0.8, 3)
        )
        outlook = outlook._replace(export_price=outlook.import_price)
        met_wh = lay_out(household, outlook).choices.store_slots[:, DRAIN]
        unmet_wh = np.sum([need.demand_wh for need in outlook.heat] - met_wh)
        assert unmet_wh == pytest.approx(optimum(household, outlook, unmet_wh=None), rel=1e-4, abs=3), seed
        # Behind a leak, the very last Wh that can be met has no bound on its cost, and so no solver agrees.
        needs = zip(outlook.heat, np.maximum(met_wh - 1, 0), strict=True)
        outlook = outlook._replace(heat=[need._replace(demand_wh=wh) for need, wh in needs])
        home, prices = lay_out(household, outlook), outlook.import_price * 1.0
        ours = (home.base_wh + flexible_wh(home.choices, best_response(home.choices, prices))) @ prices / 1e9
        assert ours == pytest.approx(optimum(household, outlook), abs=0.001), seed


@pytest.mark.parametrize("negative", [False, True])
def test_the_best_response_costs_what_cvxpy_finds(negative):
    for seed in range(12):
        random = np.random.default_rng([seed, negative])
        household, outlook = random_home(random, wild=False)[0], random_outlook(random, 4, negative)
        # A day that the car's trips fit slot for slot, as cvxpy's programme knows no time within one.
        cars = (
            replace(car, trips=(Trip(Window(480, 1020), car.trips[0].energy_wh),))
            for car in household.vehicles
        )
        household, outlook = (
            replace(household, vehicles=tuple(cars)),
            outlook._replace(export_price=outlook[3]),
        )
        home, prices = lay_out(household, outlook), outlook.import_price * 1.0
        home.choices.store_slots[:, WORTH] = 0
        schedule = best_response(home.choices, prices)
        ours = (
            (home.base_wh + flexible_wh(home.choices, schedule)) @ prices + home.choices.wear(schedule)
        ) / 1e9
        assert ours == pytest.approx(
            optimum(household, outlook, None, [0] * len(household.vehicles)), abs=0.01
        )


def test_the_best_response_and_the_programme_agree_on_any_home():
    def cost(home, schedule, prices):
        choices = home.choices
        levels = choices.store_specs[:, [START]] + (schedule.stored - choices.store_slots[:, 2]).cumsum(
            axis=1
        )
        held = (np.minimum(levels, choices.store_specs[:, [RESERVE]]) * choices.store_slots[:, WORTH]).sum()
        return (flexible_wh(choices, schedule) @ prices + choices.wear(schedule) - held) / 1e9

    for seed in range(60):
        random = np.random.default_rng(seed)
        outlook = random_outlook(random, 2, negative=seed % 2)
        home = lay_out(random_home(random)[0], outlook._replace(export_price=outlook.import_price))
        programme, prices = Programme([home]), outlook.import_price * 1.0
        programme.close()
        programme.solver.minimise()
        ours, solved = best_response(home.choices, prices), programme.schedules()[0]
        assert -0.003 < cost(home, ours, prices) - cost(home, solved, prices) < 0.0002, seed


def test_any_home_gets_a_plan_that_it_can_follow_or_is_told_why_not():
    for seed in range(40):
        random = np.random.default_rng([seed, 2])
        (household, battery), whole = random_home(random), random_outlook(random, 4)
        household = replace(household, connection_w=int(random.integers(400, 9000)) if seed % 2 else None)
        assert_feasible(rolled(household, whole, 3, battery), household, whole.horizon, battery)


def test_an_unbroken_task_starts_at_the_best_of_all_minutes():
    random = np.random.default_rng(1)
    for _ in range(60):
        outlook, start = random_outlook(random, 2), int(random.integers(1440))
        horizon, weekday = outlook.horizon, frozenset({outlook.horizon.today.date.weekday()})
        task = Task(
            "wash", 6000, int(random.integers(1, 200)), Window(start, (start + 600) % 1440, weekday), False
        )
        choices, prices = (
            lay_out(Household(tasks=(task,)), outlook).choices,
            random_prices(random, horizon.slots),
        )
        ((_, first, end),) = openings(task.window, horizon)
        costs = [
            by_slot(horizon, (at, at + task.minutes)) @ prices for at in range(first, end - task.minutes + 1)
        ]
        assert flexible_wh(choices, best_response(choices, prices * 1.0)) @ prices == 100 * min(costs)


@pytest.mark.parametrize(("when", "hours"), [(SHORT, 5), (LONG, 7)])
def test_a_night_window_follows_the_wall_clock(when, hours):
    plan = planned(Household((FixedTask("heater", 1000, Window(22 * 60, 4 * 60)),)), day_of(when))
    assert plan.load_wh.tolist() == [1000] * (hours - 2) + [0] * 18 + [1000] * 2


@pytest.mark.parametrize("interruptible", [False, True])
def test_a_window_belongs_to_the_day_on_which_it_begins(interruptible):
    wednesday_night = Window(22 * 60, 2 * 60, frozenset({2}))
    household = Household(tasks=(Task("wash", 1000, 240, wednesday_night, interruptible),))
    load_wh = np.concatenate([plan.load_wh for plan in rolled(household, outlook_for(days=4), 3)])
    assert load_wh.nonzero()[0].tolist() == [22, 23, 24, 25]


def test_tasks_that_cannot_fit_do_their_best_and_are_named():
    hour = Window(600, 660)
    plan = planned(Household(tasks=(Task("pump", 1000, 120, hour), Task("wash", 1000, 120, hour, False))))
    assert [shortfall.name for shortfall in plan.shortfalls] == ["pump", "wash"]
    assert plan.advice_wh["pump"][9:12].tolist() == [0, 1000, 0]
    assert plan.advice_wh["wash"][9:12].tolist() == [0, 1000, 1000]


def test_a_car_that_cannot_make_its_trip_leaves_as_full_as_it_can():
    car = Vehicle("van", 40_000, 4000, 10_000, 3000, trips=(Trip(Window(180, 600), 30_000),))
    plan = planned(Household(vehicles=(car,)))
    assert plan.load_wh[:10].tolist() == [3000] * 3 + [0] * 7
    assert [shortfall.message[:37] for shortfall in plan.shortfalls] == [
        "van is 15.450 kWh short for its trip,"
    ]


@pytest.mark.parametrize("leaves", [0, 7 * 60, 7 * 60 + 20])
def test_a_trip_gets_the_charge_that_it_asks_for(leaves):
    trip = Trip(Window(leaves, leaves + 300, frozenset({3})), 5000, leave_wh=38_000)
    car = Vehicle("car", 40_000, 4000, 10_000, 7000, charge_efficiency=1000, trips=(trip,))
    plans = rolled(Household(vehicles=(car,)), outlook_for(days=3, bought=NIGHT), 2)
    load_wh = np.concatenate([plan.load_wh for plan in plans])
    assert load_wh[: 25 + leaves // 60].sum() == pytest.approx(28_000, abs=2) and not plans[1].shortfalls
    assert load_wh @ np.tile(NIGHT, 2) == pytest.approx(2.8e9, rel=1e-3)


def test_a_car_charges_on_a_cheap_day_for_the_days_after():
    car = Vehicle(
        "car", 60_000, 6000, 20_000, 7000, charge_efficiency=1000, trips=(Trip(Window(480, 1020), 10_000),)
    )
    bought = np.where(np.arange(240) < 24, 100_000, 400_000)
    plans = rolled(Household(vehicles=(car,)), outlook_for(days=10, bought=bought), 4)
    assert [int(plan.load_wh.sum()) for plan in plans[:2]] == [50_000, 0]


def test_a_planned_battery_comes_back_to_its_floor_and_does_not_cycle_for_nothing():
    low = HomeBattery(CELLS, CELLS.level(1405), True)
    assert planned(Household(), battery=low, bought=300_000).net_wh.tolist() == [100] + [0] * 23
    lossless = replace(CELLS, charge_efficiency=1000, discharge_efficiency=1000, wear=0)
    assert not planned(
        Household(), battery=HomeBattery(lossless, lossless.level(5000), True), bought=0
    ).net_wh.any()


def test_a_plan_does_not_count_on_selling_from_a_battery_that_takes_only_modes():
    """Its charge can earn nothing, so the wash takes it. One that could sell would leave it to the night."""
    hours = np.arange(24)
    bought, sold = np.where(hours < 6, 100_000, 600_000), np.where(hours >= 18, 500_000, 0)
    outlook = outlook_for(load=3000 * (hours == 5), bought=bought, sold=sold)
    household = Household(tasks=(Task("wash", 2000, 60, Window(300, 720)),))

    def net_wh(takes_modes):
        cells = replace(CELLS, charge_w=0, wear=0, takes_modes=takes_modes)
        return rolled(household, outlook, 1, HomeBattery(cells, cells.level(7000), True))[0].net_wh

    assert net_wh(takes_modes=False)[5] == 5000 and not net_wh(takes_modes=True).any()


def test_a_plan_counts_only_on_what_a_battery_under_the_rule_will_do():
    """It would empty into the car at night, and leave the evening to the dear hours."""
    wash = Task("wash", 3000, 60, interruptible=False)
    sun, evening = (np.where(np.arange(24) == hour, wh, 0) for hour, wh in ((12, 3000), (19, 2000)))
    outlook = outlook_for(days=4, load=evening, generation=sun, bought=NIGHT, sold=20_000)
    battery = HomeBattery(CELLS, CELLS.level(4000), False)

    def cost_at(window):
        household = Household(tasks=(replace(wash, window=window),))
        return cost_of(rolled(household, outlook, 4, battery), household, battery)

    assert cost_at(Window()) <= min(cost_at(Window(at, at + 60)) for at in range(0, 1440, 60)) + 0.002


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
    assert (roomy.load_wh[:3].tolist(), roomy.shortfalls) == ([2000] * 3, ())
    assert tight.load_wh[:3].tolist() == [1500] * 3
    assert [shortfall.message[:23] for shortfall in tight.shortfalls] == ["pump is 1.500 kWh short"]


@pytest.mark.parametrize("is_planned", [False, True])
def test_only_a_planned_battery_is_counted_on_to_keep_the_connection(is_planned):
    household = Household(tasks=(Task("kiln", 3000, 60, Window(600, 660)),), connection_w=1000)
    plan = planned(household, battery=HomeBattery(CELLS, CELLS.level(1500), is_planned))
    assert plan.net_wh.max() <= 1000 and plan.load_wh[10] == (3000 if is_planned else 1000)
    assert [shortfall.name for shortfall in plan.shortfalls] == ([] if is_planned else ["kiln"])


def test_a_car_takes_the_generation_that_the_connection_cannot():
    car, sun = Vehicle("car", 60_000, 0, 30_000, 7000), np.where(np.arange(24) == 12, 8000, 0)
    plan = planned(Household(vehicles=(car,), connection_w=5000), generation=sun, bought=300_000, sold=80_000)
    assert (plan.net_wh[12], plan.shortfalls) == (-5000, ())


def test_fast_forward_selection_adds_the_scenario_that_helps_most():
    samples = np.random.default_rng(3).normal(size=(30, 4))

    def distance(kept):
        return sum(min(np.linalg.norm(sample - samples[index]) for index in kept) for sample in samples)

    kept, probabilities = fast_forward(samples, 4)
    for count, other in itertools.product(range(4), range(30)):
        assert distance(kept[: count + 1]) <= distance([*kept[:count], other]) + 1e-9
    heirs = [min(kept, key=lambda index: np.linalg.norm(sample - samples[index])) for sample in samples]
    assert probabilities.tolist() == [heirs.count(index) / 30 for index in kept]
