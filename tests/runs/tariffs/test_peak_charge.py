"""The charge on a month's highest draw: by hand, by every door, and beside the markets."""

import random
from collections import Counter
from dataclasses import replace
from datetime import date, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import wattmesh
from tests.runs.markets.test_following import any_home
from tests.runs.markets.test_plans import set_up
from tests.runs.tariffs.support import FLAT, SPRING, Homes, drawing, sunny
from tests.runs.years.support import statement
from tests.support import FOUR, SIX, by_two_registers, day_of, home, rows_of, run_of, street
from wattmesh._audit.run import audit
from wattmesh._demo.street import TERMS
from wattmesh._results.figures import totals_of
from wattmesh._results.writing import write_results
from wattmesh_deploy.community.assembly import charter_for
from wattmesh_deploy.simulation.crashes import CrashError
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_node.ledger.journal import Journal
from wattmesh_orchestrator.accounts.charges import Charges, PeakCharge
from wattmesh_orchestrator.accounts.monthly import MonthlyCharges
from wattmesh_protocol.slots import Period

pytestmark = pytest.mark.soak

PEAK = FLAT + "peak = { per_kw = 4.0, least_kw = 2.5 }\n"
CHARGE = "peak charge"
RISING = drawing(1, d27h18=3, d28h18=6, d30h18=5, d1h18=2)


def test_each_month_pays_for_its_highest_slot_whoever_supplies_it(cli, tmp_path):
    homes = Homes(cli, tmp_path, SPRING)
    homes.found("--markets", "retail", tariff=PEAK, home=RISING, mill=drawing(-10)).play()
    assert homes.paid(to=CHARGE) == {3: 24, 4: 10} and homes.paid("mill", CHARGE) == {3: 10, 4: 10}
    # The mill supplies all 155 kWh at 0.19, which would cost 0.30 alone.
    assert homes.bills["home"] == (Decimal("63.45"), Decimal("80.50"))
    story = cli("explain", homes.run / "nodes/home", "--at", "2027-03-28T18:00").out
    assert "raised the month's peak charge by 12.00" in " ".join(story.split())

    # The same by the doors that keep no ledger.
    community = wattmesh.Community.load(homes.folder)
    compared = community.compare(rules=["alone", "pro-rata", "markets"])
    bills = dict(zip(zip(compared["rule"], compared["node"], strict=True), compared["bill"], strict=True))
    assert [bills[rule, "home"] for rule in ("alone", "pro-rata", "markets")] == pytest.approx(
        [80.5, 63.45, 63.45]
    )
    assert community.sweep([0])["saving"].tolist() == pytest.approx([155 * 0.22])


def test_a_run_within_a_month_pays_for_the_peak_of_its_own_days(cli, tmp_path):
    homes = Homes(cli, tmp_path, SPRING).found(tariff=PEAK, home=RISING)
    assert homes.play("--start", "2027-03-29", "--days", 2).paid(to=CHARGE) == {3: 20}


def test_a_quarter_hour_counts_by_its_power(cli, tmp_path):
    homes = Homes(cli, tmp_path, minutes=15)
    homes.found(tariff=PEAK, home=lambda local: 8 if (local.fold, local.minute) == (1, 30) else 1)
    assert homes.play().paid(to=CHARGE) == {10: 32, 11: 10}


@pytest.mark.parametrize(
    ("before", "change", "paid"),
    [
        (PEAK, "peak = { per_kw = 5.0 }", {3: 25, 4: 10}),  # 5 kW at 5.00 pass 6 kW at 4.00.
        (PEAK, "peak = { per_kw = 4.5 }", {3: 24, 4: 9}),
        (PEAK, "peak = { per_kw = 0 }", {3: 24}),
        (PEAK, "vat = 0.25", {3: 25, 4: 12.5}),
        (FLAT, "peak = { per_kw = 4.0 }", {3: 20, 4: 8}),
    ],
)
def test_each_slot_counts_at_the_price_of_its_own_day(cli, tmp_path, before, change, paid):
    tariff = f"{before}[[tariff.changes]]\nstart = 2027-03-29\n{change}"
    assert Homes(cli, tmp_path, SPRING).found(tariff=tariff, home=RISING).play().paid(to=CHARGE) == paid


@pytest.mark.parametrize("known", ["2027-03-30", "2027-04-01"])
@pytest.mark.parametrize(("wrong_kw", "wrong"), [(9, 36), (2, 10), (None, 10)])
def test_a_correction_raises_or_lowers_the_months_peak(cli, tmp_path, known, wrong_kw, wrong):
    def misread(local):
        return wrong_kw if local.day == 28 and local.hour >= 12 else RISING(local)

    homes = Homes(cli, tmp_path, SPRING).found(tariff=PEAK, home=misread, roof=sunny)
    right = homes.meter_file("right", lambda local: RISING(local) if local.day == 28 else None)
    assert cli("correct", homes.folder / "nodes/home", right, "--known", known).code == 0
    assert homes.play("--sign").paid(to=CHARGE) == {3: 24, 4: 10}
    assert homes.bills["home"][1] == Decimal("80.50")
    stated = [statement(cli, homes.run, month)["members"]["home"] for month in ("2027-03", "2027-04")]
    assert [own["utility_parts"][CHARGE] for own in stated] == [24, 10]
    # Before the correction, that day had claimed another amount.
    assert day_of(homes.run, "home", date(2027, 3, 28)).closings[0].month[CHARGE].own.paid == wrong * 10**9


def test_a_node_that_crashes_as_each_day_closes_knows_its_months_peak(cli, tmp_path, monkeypatch):
    close, crashed = Journal.close, set()

    def close_and_crash(journal, day, closing):
        close(journal, day, closing)
        if journal.owner == "home" and day not in crashed:
            crashed.add(day)
            if day.day % 2:
                journal.commit()
            raise CrashError("as it closed")

    monkeypatch.setattr(Journal, "close", close_and_crash)
    homes = Homes(cli, tmp_path, SPRING).found(tariff=PEAK, home=RISING, roof=sunny).play("--faults")
    assert len(crashed) == 6 and homes.paid(to=CHARGE) == {3: 24, 4: 10}


def test_the_audit_finds_a_node_that_forgets_what_its_month_has_paid(cli, tmp_path, monkeypatch):
    homes = Homes(cli, tmp_path, SPRING).found(tariff=PEAK, home=RISING)
    beside = MonthlyCharges.beside
    monkeypatch.setattr(MonthlyCharges, "beside", lambda _, day, name: beside(MonthlyCharges(), day, name))
    assert cli("simulate", homes.folder, "--out", homes.run).code == 1
    finding = "home, 2027-03: its days do not add up to the month's peak charge."
    for within, found in ((None, 1), (Period(date(2027, 3, 1), 31), 1), (Period(date(2027, 3, 28), 2), 0)):
        assert [own.message for own in audit(homes.run, within=within).findings] == [finding] * found


def test_a_common_store_charges_within_the_power_that_it_pays_for(cli, tmp_path):
    homes = Homes(cli, tmp_path)
    homes.found("--shared-battery-kwh", 20, home=drawing(1), roof=lambda local: -9 * (sunny(local) < 0))
    set_up(homes.folder, "store", PEAK, "[battery]\ncapacity_kwh = 20\nshared = true")
    assert homes.play().paid("store", CHARGE) == {10: 10, 11: 10}
    stored = [
        row
        for row in rows_of(homes.run / "flows.csv")
        if (row["node"], row["market"]) == ("store", "battery")
    ]
    assert min(Decimal(row["energy_kwh"]) for row in stored) == Decimal("-2.5")


@pytest.mark.parametrize("seed", range(20))
def test_no_market_raises_a_members_peak_charge(tmp_path, seed):
    """Some members' batteries serve their mates. Held against the same homes with no market."""
    chance, nodes = random.Random(seed), []
    for name in SIX:
        readings = by_two_registers(street()[name]) if seed % 3 == 2 else None
        node = home(name, "perfect", chance.choice([2000, 10_000, 30_000]), readings)
        charges = Charges((PeakCharge(chance.choice([10**6, 12 * 10**6]), chance.choice([0, 500])),))
        site = replace(node.site, plans_battery=bool(node.site.battery) and chance.random() < 0.3)
        nodes.append(
            replace(node, site=replace(site, charges={date.min: charges}) if chance.random() < 0.7 else site)
        )
    markets = chance.choice([("storage",), ("auction", "storage", "retail"), ("auction", "storage")])
    peaks, bills = [], []
    for held in (markets, ()):
        run = run_of(tmp_path / str(len(held)), nodes, date(2017, 3, 29), 5, markets=held, signed=False)
        simulate(run)
        results = write_results(run.folder)
        assert results.verdict.passed and bool(results.totals.traded_wh) == bool(held)
        peaks.append(peak_charges_in(run))
        bills.append(results.totals)
    assert peaks[0] and all(peaks[0][key] <= alone for key, alone in peaks[1].items())
    assert all(bills[0].bills[name] <= bills[1].bills[name] for name, _ in peaks[1])


@pytest.mark.parametrize("seed", range(9))
def test_with_exact_forecasts_a_home_under_a_peak_charge_pays_no_more_than_by_its_own_plan(seed):
    chance, nodes = np.random.default_rng(seed), []
    for node in (any_home(name, chance) for name in FOUR):
        charges = Charges(
            (PeakCharge(int(chance.choice([10**6, 8 * 10**6])), int(chance.choice([0, 2500]))),)
        )
        nodes.append(replace(node, site=replace(node.site, charges={date.min: charges})))
    markets = [("auction", "storage", "retail"), ("auction",), ("storage", "retail")][seed % 3]
    charter = charter_for(nodes, TERMS.timezone, markets=markets, fee=-50_000 * (seed % 2))
    months = []

    def note(booked):
        months.extend(meter.month[CHARGE] for meter in booked.meters.values())

    totals = totals_of(charter, nodes, Period(date(2017, 3, 30), 4), note)
    assert totals.traded_wh and min(map(totals.trading_saving_of, FOUR)) > -0.005e9
    # Plans are rounded to whole Wh, at up to 8.00 a kW.
    assert all(
        max(own.others.paid, own.own.paid) <= max(own.others.own_plan, own.own.own_plan) + 0.02e9
        for own in months
    )


def peak_charges_in(run):
    """By member and month. Where a meter is netted, it is checked against the highest slot in flows.csv."""
    drawn_kwh, paid, zone = Counter(), Counter(), ZoneInfo(run.charter.timezone)
    for row in rows_of(run.folder / "flows.csv"):
        start = datetime.fromisoformat(row["slot_start"])
        key = row["node"], start.astimezone(zone).month
        drawn_kwh[key, start] += Decimal(row["energy_kwh"]) * (row["market"] != "battery")
        if row["counterparty"] == CHARGE:
            paid[key] += Decimal(row["amount"])
    for node in run.nodes:
        if (peak := node.site.charges[date.min].peak) and not node.site.readings.two_way_wh.any():
            for month in (3, 4):
                kw = max(kwh for (key, _), kwh in drawn_kwh.items() if key == (node.name, month))
                assert paid[node.name, month] == max(kw, Decimal(peak.least_w) / 1000) * peak.per_kw / 10**6
    return paid
