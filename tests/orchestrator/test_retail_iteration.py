from dataclasses import replace

import numpy as np
import pytest

from tests.orchestrator.homes import (
    assert_feasible,
    outlook_for,
    own_day,
    random_home,
    random_outlook,
    rolled,
)
from wattmesh._studies.retail import SEEDS, convergence
from wattmesh._studies.retail_day import (
    central_bound,
    community_bill,
    iterate,
    own_days,
    play_day,
    with_fixed_retailer,
)
from wattmesh._studies.retail_homes import paper_households
from wattmesh_orchestrator.retail.iteration import Iteration
from wattmesh_orchestrator.scheduling.household import Household, Task, Window
from wattmesh_orchestrator.scheduling.plan import plan_of
from wattmesh_protocol.retail_terms import RetailTerms


def at(**slots_wh):
    return [slots_wh.get(f"at_{slot}", 0) for slot in range(24)]


def member(household=None, terms=None, stake=0, seed=0, **sides):
    return Iteration(terms or RetailTerms(), own_day(household, outlook_for(**sides)), 0, stake, seed)


def finish(members, answering=lambda members, round_: members):
    while not members[0].done:
        totals = sum(member.contribution() for member in answering(members, members[0].round))
        for member in members:
            member.advance(totals)
    assert all(member.done for member in members)
    return [member.plan for member in members]


def test_the_default_converges():
    assert convergence(0).converged


def test_the_papers_loop_ends_on_a_state_that_it_has_been_in():
    plans, bills = iterate(own_days(paper_households(20, 0)), RetailTerms(loop="paper", zero_cost=True))
    assert len(set(bills)) > 1 and min(abs(bill - community_bill(plans)) for bill in bills) < 0.01


@pytest.mark.soak
def test_every_seed_converges():
    assert [seed for seed in range(SEEDS) if not convergence(seed).converged] == []


def test_nobody_pays_more_than_with_the_fixed_retailer_and_the_peak_falls():
    members = own_days(paper_households(30, 1))
    pool, fixed = play_day(members, RetailTerms()), with_fixed_retailer(members)
    assert (pool.bills <= fixed.bills).all() and pool.bills.sum() < 0.97 * fixed.bills.sum()
    assert pool.load_wh.sum(axis=0).max() <= 0.95 * fixed.load_wh.sum(axis=0).max()
    assert (play_day(members, RetailTerms()).net_wh == pool.net_wh).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_congestion_price_keeps_the_community_within_its_connection(seed):
    members = own_days(paper_households(20, seed))
    free, held = (play_day(members, RetailTerms(connection_w=limit)) for limit in (0, 60_000))
    assert np.abs(held.net_wh.sum(axis=0)).max() <= 60_000 < free.net_wh.sum(axis=0).max()
    assert held.bills.sum() < 1.03 * free.bills.sum()


def test_two_washers_take_a_sunny_hour_each():
    washer = Household(tasks=(Task("wash", 2000, 60, interruptible=False),))
    for seed in range(0, 20, 2):
        members = [member(washer, seed=seed + n) for n in range(2)]
        plans = finish([*members, member(generation=at(at_10=2000, at_13=2000))])
        assert sorted(plan.load_wh.argmax() for plan in plans[:2]) == [10, 13]


@pytest.mark.parametrize(
    ("night", "stake", "moved_wh"),
    [(250_000, 0, 0), (250_000, 5 * 10**7, 1000), (250_000, 10**9, 2000), (150_000, 10**9, 0)],
)
def test_a_load_moves_to_the_pool_where_that_is_cheaper_and_as_far_as_the_stake_goes(night, stake, moved_wh):
    """The pool's price is 0.19. If no neighbour came, each kWh would cost 0.30."""
    pump, bought = Household(tasks=(Task("pump", 2000, 60),)), [night] * 6 + [300_000] * 18
    owner = member(pump, stake=stake, bought=bought)
    assert finish([owner, member(generation=at(at_12=9000))])[0].load_wh[12] == pytest.approx(
        moved_wh, abs=50
    )
    assert owner.risk == pytest.approx(moved_wh * 50_000, abs=50 * 50_000)


def test_scenarios_make_a_plan_prefer_the_surer_surplus():
    pump = Household(tasks=(Task("pump", 2000, 60, Window(600, 720)),))

    def load_at_eleven(terms):
        # Both hours leave as much spare, but that at 10:00 is the small difference of two large figures.
        risky = member(None, terms, load=at(at_10=30_000), generation=at(at_10=31_500, at_11=1500))
        return finish([member(pump, terms), risky])[0].load_wh[11]

    assert load_at_eleven(RetailTerms(scenarios=1)) == pytest.approx(1000, abs=100)
    assert load_at_eleven(RetailTerms()) > 1250


def test_members_with_nothing_to_move_stop_after_two_rounds():
    members = [member(load=500), member(generation=at(at_12=2000))]
    assert members[0].contribution().tolist() == [[500] * 24, [0] * 24, [0] * 24, [1] * 24]
    assert not any(plan.load_wh.any() for plan in finish(members))
    assert members[0].round == 2
    assert members[0].prices[[0, 12]].tolist() == [300_000, 190_000]


@pytest.mark.parametrize("stake", [10**8, 10**10])
def test_members_that_stop_once_the_totals_are_steady_pay_what_all_the_rounds_would_give(stake, monkeypatch):
    owns = own_days(paper_households(30, 4))

    def played():
        members = [Iteration(RetailTerms(), own, 0, stake, n) for n, own in enumerate(owns)]
        return community_bill(finish(members)), members[0].round

    bill, rounds = played()
    monkeypatch.setattr("wattmesh_orchestrator.retail.averaged_loop._FIRST_TAPER", 40)
    longer_bill, longer = played()
    assert rounds < 20 and longer > 36 and bill == pytest.approx(longer_bill, rel=0.003)


def test_those_who_stay_do_well_when_others_drop_out():
    households = paper_households(40, 2)
    members = [Iteration(RetailTerms(), own, 0, 10**8, n) for n, own in enumerate(own_days(households))]
    plans = finish(members, lambda members, round_: members if round_ < 10 else members[10:])
    assert community_bill(plans[10:]) < 1.03 * central_bound(households[10:])


@pytest.mark.parametrize("loop", ["averaged", "paper"])
def test_any_totals_end_in_a_feasible_plan_that_risks_no_more_than_the_stake(loop):
    random = np.random.default_rng(4)
    for seed in range(30):
        (household, battery), whole = random_home(random), random_outlook(random, 3)
        household = replace(household, connection_w=(None, None, 5000)[seed % 3], curtails=seed % 5 == 0)
        terms = RetailTerms(
            rounds=int(random.integers(1, 12)), loop=loop, connection_w=5000 * (seed % 4 == 0)
        )

        def decide(own, terms=terms):
            side, alone = Iteration(terms, own, 0, 10**8), plan_of(own, own.schedule)
            while not side.done:
                table = side.contribution()
                others, nonsense = (
                    random.integers(*ends, table.shape) for ends in ((0, 9000), (-(2**63), 2**63))
                )
                side.advance(
                    (table + others, table + others, nonsense, 0 * table, table[:1])[random.integers(5)]
                )
            plan = side.plan
            assert all(
                abs(wh - alone.carried.charge_wh[car]) <= 3 for car, wh in plan.carried.charge_wh.items()
            )
            if loop == "averaged" and not terms.connection_w:
                assert plan.meter.bill_alone() <= alone.meter.bill_alone() + 1.05 * 10**8
            return plan

        assert_feasible(rolled(household, whole, 2, battery, decide), household, whole.horizon, battery)


def test_an_averaged_plan_keeps_to_a_homes_connection():
    members = own_days([replace(home, connection_w=4000) for home in paper_households(6, 3)])
    for plan in iterate(members, RetailTerms(rounds=12))[0]:
        assert np.abs(plan.net_wh).max() <= 4000 and not plan.shortfalls
