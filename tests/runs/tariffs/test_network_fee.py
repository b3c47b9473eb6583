"""A network fee by the time of day, and a reward for shared energy."""

import random
from collections import Counter
from dataclasses import replace
from datetime import date, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tests.runs.markets.test_plans import set_up
from tests.runs.tariffs.support import FLAT, Homes, drawing, sunny
from tests.runs.years.support import statement
from tests.support import (
    SIX,
    auction_terms,
    by_two_registers,
    edit,
    home,
    rows_of,
    run_of,
    street,
)
from wattmesh._results.figures import totals_of
from wattmesh._results.writing import write_results
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_orchestrator.accounts.battery import battery_of
from wattmesh_orchestrator.accounts.books import FEE, Flows, bill, with_own_accounts
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.auction.rule import AuctionRule
from wattmesh_protocol.bands import Band
from wattmesh_protocol.markets import MARKETS

BANDED = '{ price = 0.02, bands = [{ from = "12:00", to = "13:00", months = [10], price = -0.10 }] }'


@pytest.mark.parametrize("markets", ["retail", "auction", "storage"])
def test_each_slot_has_its_own_fee(cli, tmp_path, markets):
    homes = Homes(cli, tmp_path)
    homes.found("--network-fee", BANDED, "--markets", markets, home=drawing(1), roof=sunny).play()
    # The home buys 1 kWh at 11:00 and at 12:00 each day.
    assert homes.paid(market="fee") == {10: -0.16, 11: 0.04}
    assert [float(statement(cli, homes.run, f"2027-{m}")["members"]["home"]["fees"]) for m in (10, 11)] == [
        -0.16,
        0.04,
    ]
    # The two share 0.20 for a kWh under the fee, and 0.32 under the reward.
    assert sum(alone - paid for paid, alone in homes.bills.values()) == Decimal("1.44")
    if markets != "auction":
        # The price lies halfway: 0.18, and 0.24. October: 45 x 0.30 + 2 x (0.18 + 0.02 + 0.24 - 0.10).
        assert homes.paid() == {10: 14.18, 11: 7.00}
    story = cli("explain", homes.run / "nodes/home", "--at", "2027-10-31T12:00").out
    assert "a reward of 0.10" in " ".join(story.split())


def test_amendments_bring_bands_in_and_take_them_out(cli, tmp_path):
    homes = Homes(cli, tmp_path).found("--network-fee", "-0.05", home=drawing(1), roof=sunny)
    for start, change in (
        ("2027-10-31", f"network_fee={BANDED}"),
        ("2027-10-31", "network_fee.price=0.03"),
        ("2027-11-01", "network_fee=0.01"),
    ):
        ended = cli("amend", homes.folder, "--start", start, "--set", change)
        assert ended.code == 0, ended.err
    assert homes.play("--sign").paid(market="fee") == {10: -0.17, 11: 0.02}


@pytest.mark.parametrize(
    ("fee", "fault"),
    [
        ("{ bands = [] }", "network_fee.price is missing"),
        (
            '{ price = 0, bands = [{ from = "7", to = "09:00", price = 1 }] }',
            'network_fee.bands[1].from is "7"',
        ),
        ('{ file = "fees.csv" }', "network_fee.file is not a setting"),
    ],
)
def test_a_bad_fee_is_named_wherever_it_is_given(cli, tmp_path, fee, fault):
    homes = Homes(cli, tmp_path).found(home=sunny)
    prices = "--timezone", "UTC", "--import-price", 1, "--export-price", 0
    made = cli("init", tmp_path / "other", "--meters", tmp_path / "home.csv", *prices, "--network-fee", fee)
    amended = cli("amend", homes.folder, "--start", "2027-10-31", "--set", f"network_fee={fee}")
    edit(homes.folder / "community.toml", "network_fee = 0.00", f"network_fee = {fee}")
    played = cli("simulate", homes.folder, "--out", homes.run)
    for ended, origin in ((made, "--network-fee"), (amended, "--set"), (played, "community.toml")):
        assert ended.code == 2 and origin in ended.err and fault in ended.err


LOSSLESS = """\
capacity_kwh = 40
charge_kw = 7
discharge_kw = 7
wear = 0
charge_efficiency = 1
discharge_efficiency = 1
"""


@pytest.mark.parametrize("store", ['[[household.vehicles]]\nname = "car"', '[battery]\ncontrol = "planned"'])
def test_stores_pass_no_energy_back_and_forth_for_the_reward(cli, tmp_path, store):
    """The mill supplies the owners at all hours, which gives them a stake. No store has anything to add."""
    homes, owners = Homes(cli, tmp_path, (date(2027, 10, 28), 5)), ["ash", "birch", "cedar"]
    homes.found("--network-fee", "-0.20", mill=drawing(-3), **dict.fromkeys(owners, drawing(1)))
    for name in owners:
        set_up(homes.folder, name, FLAT, f"{store}\n{LOSSLESS}")
    homes.play()
    rewarded_kwh = sum(sum(homes.paid(name, market="fee").values()) for name in homes.bills) / -0.20
    # It feeds in 3 kW for 121 hours.
    assert 0.97 * 363 < rewarded_kwh < 363.1


def test_firm_contracts_in_a_circle_earn_nothing():
    """Each of three buys 5 kWh from one neighbour, and sells them to the other."""
    rule = AuctionRule(None, 1, firm=True)

    def reward(net_wh, bought_wh, sold_wh):
        meter = MeteredDay(*np.array([[max(net_wh, 0)], [max(-net_wh, 0)], [300_000], [80_000]]))
        energy_wh = np.array([[bought_wh], [-sold_wh]])
        books = with_own_accounts(meter, [Flows("auction", ["a", "b"], energy_wh, energy_wh, rule)], -1)
        return -bill(flows for flows in books if flows.market == FEE)

    assert [reward(net_wh, 5000, 5000) for net_wh in (0, 1000, -1000)] == [0, 0, 0]
    # Nor does energy that the seller takes from its utility. What it has really fed in does.
    assert reward(1000, 1000, 0) + reward(0, 0, 1000) == 0
    assert reward(1000, 1000, 0) + reward(0, 1000, 1000) + reward(-400, 0, 1000) == 400


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(n, marks=pytest.mark.soak) for n in range(3, 30))]
)
def test_a_reward_is_only_for_energy_between_two_meters_and_nobody_loses(tmp_path, seed):
    chance, is_firm = random.Random(seed), seed % 3 == 2
    nodes = [
        home(
            name,
            chance.choice(["past", "perfect"]),
            chance.choice([0, 3000, 10_000]),
            by_two_registers(street()[name]) if seed % 2 else None,
        )
        for name in SIX
    ]
    if chance.random() < 0.5:
        site = nodes[-1].site
        store = battery_of(20_000, site.import_tariff, site.export_tariff)
        nodes[-1] = replace(nodes[-1], site=replace(site, battery=store, shares_battery=True))
    reward, evening = -chance.choice([30_000, 110_000, 500_000]), chance.choice([0, 50_000, -200_000])
    terms = {"fee": reward, "fee_bands": (Band(16 * 60, 20 * 60, tuple(range(7)), evening),)}
    markets = MARKETS[:4] if seed % 4 == 1 else MARKETS[:3]
    auction = auction_terms(firm=is_firm, horizons=("day-ahead", "intraday"))
    run = run_of(tmp_path, nodes, days=3, markets=markets, auction=auction, signed=False, **terms)
    has_faults = seed % 5 == 4
    simulate(run, faults=has_faults)
    results = write_results(run.folder)
    # The audit holds each bill against the bill alone.
    assert results.verdict.passed, results.verdict.findings
    assert has_faults or totals_of(run.charter, run.nodes, run.period).bills == results.totals.bills

    net_kwh, bought_kwh, fees = Counter(), Counter(), Counter()
    for row in rows_of(run.folder / "flows.csv"):
        start, kwh = datetime.fromisoformat(row["slot_start"]), Decimal(row["energy_kwh"])
        if row["counterparty"] != "rounding":
            net_kwh[row["node"], start] += kwh * (row["market"] != "battery")
            bought_kwh[start] += max(kwh, 0) * (row["market"] in MARKETS)
            fees[start] += Decimal(row["amount"]) * (row["market"] == "fee")
    assert min(fees.values()) < 0
    for start, amount in fees.items():
        fee = (
            Decimal(evening if 16 <= start.astimezone(ZoneInfo(run.charter.timezone)).hour < 20 else reward)
            / 10**6
        )
        at = int(start.timestamp())
        two_way_kwh = sum(
            int(node.site.readings.between(at, at + 3600).two_way_wh.sum()) for node in run.nodes
        ) / Decimal(1000)
        sides = (sum(max(side * net_kwh[node.name, start], 0) for node in run.nodes) for side in (1, -1))
        if fee < 0:
            # A sum rounds each member's share to a Wh.
            assert amount / fee <= min(sides) + two_way_kwh + Decimal("0.012")
        if fee >= 0 or not is_firm:
            assert abs(amount - fee * bought_kwh[start]) <= abs(fee) * Decimal("0.012")
