"""Cars, tasks and planned batteries bid for load that they can move, and follow what they win."""

from dataclasses import replace

import numpy as np
import pytest

from tests.orchestrator.homes import random_home
from tests.runs.explain.support import explained, text_of
from tests.runs.markets.test_plans import CAR, START, Street, at, banded
from tests.support import APRIL, FOUR, ROOT, home, log_of
from tests.support import street as measured
from wattmesh._demo.street import TERMS, street_meters
from wattmesh._results.figures import totals_of
from wattmesh_deploy.community.assembly import charter_for
from wattmesh_deploy.community.founding import found
from wattmesh_node.home.planner import Planner
from wattmesh_node.markets.auction import AuctionRole
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.node import load_nodes
from wattmesh_orchestrator.accounts.battery import battery_of
from wattmesh_orchestrator.accounts.tariffs import Series
from wattmesh_protocol.slots import Period

pytestmark = pytest.mark.soak

FLAT = "import = 0.40\nexport = 0.05\n"
NOON = range(10, 14)
SUN = 0, at(NOON, 3), ""
LOSSLESS = "charge_efficiency = 1\ndischarge_efficiency = 1\n"
EVENING_CAR = f"{CAR}capacity_kwh = 40\ncharge_kw = 7\n{LOSSLESS}"
EVENING_CAR += 'trips = [{ from = "18:00", to = "20:00", km = 40 }]\n'
WASHER = '[[household.tasks]]\nname = "washer"\npower_kw = 1\nhours = 2\n'
BATTERY = f'[battery]\ncapacity_kwh = 6\ncontrol = "planned"\nwear = 0\n{LOSSLESS}'


@pytest.fixture
def street(cli, tmp_path):
    return Street(cli, tmp_path)


@pytest.mark.parametrize(
    ("settings", "kwh"), [(EVENING_CAR, 8), (WASHER, 2), (BATTERY, 6)], ids=["car", "task", "battery"]
)
@pytest.mark.parametrize("firm", [(), ("--firm",)], ids=["metered", "firm"])
def test_all_that_can_move_runs_on_a_neighbours_sun(street, settings, kwh, firm):
    street.found(FLAT, "--markets", "auction", *firm, home=(at(range(16, 24), 1), 0, settings), sun=SUN).play(
        2
    )
    assert street.by_hour("energy_kwh")[:24][NOON].sum() == pytest.approx(kwh, abs=0.02)
    saved = sum(bill["saving"] for bill in street.bills.values())
    assert saved == pytest.approx(2 * kwh * (0.40 - 0.05), abs=0.03)
    assert all(bill["saving"] > 0 for bill in street.bills.values()) and log_of(
        street.run, "home", "replanned"
    )


def test_a_day_whose_plan_follows_contracts_keeps_its_standing_charge(street):
    street.found(FLAT + "standing_charge = 0.5", "--markets", "auction", home=(0, 0, WASHER), sun=SUN).play(2)
    assert log_of(street.run, "home", "replanned")
    assert street.bills["home"]["bill_alone"] == pytest.approx(2 * (2 * 0.40 + 0.5))


@pytest.mark.parametrize("lots", [[], [[12, -(10**8), -(10**9), 10**9, 0, 1]] * 16], ids=["none", "absurd"])
def test_odd_lots_do_not_upset_a_home_that_can_move_load(street, monkeypatch, lots):
    street.found(FLAT, "--markets", "auction", home=(1, 0, EVENING_CAR + BATTERY), sun=SUN)
    monkeypatch.setattr(AuctionRole, "call", lambda _: np.array(lots, np.int64).reshape(-1, 6))
    community = load_community(street.folder)
    totals = totals_of(community.charter, load_nodes(community), Period(START.date(), 1))
    assert totals.trading_saving_of("home") >= 0


def test_a_car_bids_no_more_than_the_night_would_cost_it(street):
    tariffs = {"home": banded(0.40, ("00:00", "06:00", 0.10)), "sun": FLAT}
    street.found(tariffs, "--markets", "auction", "--firm", home=(0, 0, EVENING_CAR), sun=SUN).play(2)
    home, noon = street.bills["home"], f"{START.date()} 12:00"
    assert home["bill"] <= home["bill_alone"] and street.by_hour("energy_kwh")[:24][NOON].sum() > 7.9
    story = text_of(explained(street.cli, street.run / "nodes/home", noon, "home"))
    assert "It would pay up to 0.10 for that" in story and "its plan then moved" in story


def test_with_no_stake_a_car_does_not_leave_a_cheap_night_for_a_seller_that_may_fail(street):
    tariffs = {"home": banded(0.40, ("00:00", "06:00", 0.10)), "sun": FLAT}
    street.found(tariffs, "--markets", "auction", home=(0, 0, EVENING_CAR), sun=SUN).play(2)
    assert street.bills["home"]["saving"] == 0 == street.by_hour("energy_kwh")[:24][NOON].sum()


def test_the_street_saves_more_than_the_same_plans_would_with_no_regard_to_contracts(tmp_path, monkeypatch):
    meters = {name: street_meters()[name] for name in FOUR}
    found(
        tmp_path / "s",
        meters,
        replace(TERMS, markets=("auction",)),
        None,
        sorted(ROOT.glob("docs/examples/*.toml")),
    )
    community = load_community(tmp_path / "s")
    case = community.charter, load_nodes(community), Period(APRIL, 3)
    following = totals_of(*case)
    monkeypatch.setattr(Planner, "may_follow_contracts", lambda *_: False)
    regardless = totals_of(*case)
    assert following.bills_alone == pytest.approx(regardless.bills_alone, rel=0.001)
    assert following.saving > 1.2 * regardless.saving and following.paying(1) == 0


@pytest.mark.parametrize("seed", range(4))
def test_plans_that_follow_keep_the_promises_under_faults(tmp_path, street, seed):
    firm = ("--firm",) * (seed % 2)
    homes = {
        "home": (1, 0, EVENING_CAR + WASHER + BATTERY),
        "store": (1, 0, BATTERY),
        "sun": (0, at(NOON, 9), ""),
    }
    street.found(FLAT, "--markets", "auction", *firm, **homes).play(2, "--faults", "--seed", seed)
    assert "Audit passed" in street.ended.out and all(bill["saving"] >= 0 for bill in street.bills.values())


def any_home(name, random):
    readings = measured()[name]
    hours = readings.slot_starts() // 3600 % 24
    prices = (300_000, 300_000, 120_000, 400_000, -20_000), (80_000, 80_000, 20_000, -10_000)
    tariffs = [Series("", readings.start, 3600, random.choice(own, 24)[hours]) for own in prices]
    node, control = (
        home(name, readings=replace(readings, generation_wh=2 * readings.generation_wh), tariffs=tariffs),
        random.integers(3),
    )
    battery = battery_of(7000, *tariffs) if control else None
    household = random_home(random, wild=random.random() < 0.25)[0]
    return replace(
        node, site=replace(node.site, household=household, battery=battery, plans_battery=bool(control == 2))
    )


@pytest.mark.parametrize("seed", range(30))
def test_with_exact_forecasts_no_home_pays_more_than_by_its_own_plan(seed):
    random = np.random.default_rng(seed)
    nodes, markets = [any_home(name, random) for name in FOUR], ("auction", "retail")[: 1 + (seed % 3 == 2)]
    charter = charter_for(nodes, TERMS.timezone, markets=markets, fee=30_000 * (seed % 2))
    totals = totals_of(charter, nodes, Period(APRIL, 3))
    assert totals.traded_wh and min(map(totals.trading_saving_of, FOUR)) > -0.005e9
