"""Books under `pro-rata` and `fixed-keys`, held against an operator's allocation in exact fractions."""

import json
from collections import Counter, defaultdict
from dataclasses import replace
from datetime import date, datetime
from decimal import Decimal
from fractions import Fraction
from zoneinfo import ZoneInfo

import pytest

import wattmesh
from tests.formats.support import DATA, needs_data
from tests.runs.markets.test_retail import with_household
from tests.runs.years.support import FIRST, flows_of, paid_in, simulated, stated_in, street_in_spring
from tests.runs.years.test_corrections import MONTHS, corrected, run_in, unplugged
from tests.support import (
    APRIL,
    FOUR,
    SIX,
    TERMS,
    by_two_registers,
    edit,
    home,
    retail_terms,
    rows_of,
    run_of,
    street,
    street_folder,
    street_run,
)
from wattmesh._results.writing import write_results
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_node.markets import retail
from wattmesh_node.settings.community import load_community
from wattmesh_protocol.markets import MARKETS

pytestmark = pytest.mark.soak

HARD_METERS = DATA / "hard-meters"
PRICES = "--import-price", 0.30, "--export-price", 0.08
KEYS = {"home-01": Fraction(1, 10), "home-02": Fraction(1, 3), "home-04": Fraction(17, 30)}
NEW_KEYS = "--set", "sharing=fixed-keys", "--keys"
BOTH = pytest.mark.parametrize("sharing", ["pro-rata", "fixed-keys"])


def keys_file(folder, keys, name="keys.csv"):
    (path := folder / name).write_text("member,key\n" + "".join(f"{n},{float(k)}\n" for n, k in keys.items()))
    return path


def allocated_street(tmp_path, sharing, names=FOUR, **terms):
    keys = keys_file(tmp_path, KEYS) if sharing == "fixed-keys" else None
    usual = {"markets": ("retail",), "posted_price": 190_000, "two_registers": True, "keys": keys}
    return street_in_spring(tmp_path / "right", names, sharing=sharing, **usual | terms)


def by_the_operator(folder, keys_on=None, is_member=lambda name, day: True):
    """Wh by member, side and slot, from the meter files."""
    slots, exact = defaultdict(dict), {}
    for meter in folder.glob("nodes/*/meter.csv"):
        for row in rows_of(meter):
            at = datetime.fromisoformat(row["timestamp"])
            if is_member(meter.parent.name, at.date()):
                sides = row["import_kwh"], row.get("export_kwh", "0")
                slots[at][meter.parent.name] = [Fraction(kwh) * 1000 for kwh in sides]
    for at, meters in slots.items():
        need, spare = (sum(sides[side] for sides in meters.values()) for side in (0, 1))
        for name, (own, _) in meters.items():
            key = keys_on(at.date()).get(name, 0) if keys_on else own / (need or 1)
            exact[name, 1, at] = min(own, key * spare)
        used = sum(exact[name, 1, at] for name in meters)
        exact |= {(name, -1, at): used * own / (spare or 1) for name, (_, own) in meters.items()}
    return exact


def shared_wh(run):
    booked = Counter()
    for row in rows_of(run / "flows.csv"):
        if row["counterparty"] == "pool" and (wh := int(Decimal(row["energy_kwh"]) * 1000)):
            booked[row["node"], wh // abs(wh), datetime.fromisoformat(row["slot_start"])] += abs(wh)
    return booked


def check_allocation(run, exact, before=date.max):
    """Each slot is within a Wh, and each month is the nearest Wh."""
    booked, months = shared_wh(run), Counter()
    assert booked and booked.keys() <= exact.keys()
    for (name, side, at), wh in exact.items():
        if (day := at.astimezone(ZoneInfo(TERMS.timezone)).date()) < before:
            assert abs(booked[name, side, at] - wh) < 1.001, (name, side, at)
            months[name, side, day.month] += booked[name, side, at] - wh
    assert max(map(abs, months.values())) < 0.52


@needs_data
def test_the_operators_workbook_comes_out_at_its_own_shared_energy(cli, tmp_path):
    flags = "--each-meter", "--timezone", "Europe/Vienna", *PRICES, "--sharing", "pro-rata"
    assert cli("init", tmp_path / "s", "--meters", HARD_METERS / "operator_workbook.xlsx", *flags).code == 0
    run, shared = simulated(cli, tmp_path / "s", "run"), Counter()
    for (name, side, _), wh in shared_wh(run).items():
        shared[name, "CONSUMPTION" if side > 0 else "GENERATION"] += wh
    points = json.loads((HARD_METERS / "expected.json").read_text())["operator_workbook.xlsx"]["points"]
    assert shared == {(p["name"], p["direction"]): round(1000 * p["shared_kwh"]) for p in points.values()}
    rows = [row for row in rows_of(run / "flows.csv") if row["counterparty"] == "pool"]
    assert {Decimal(row["amount"]) / Decimal(row["energy_kwh"]) for row in rows} == {Decimal("0.19")}


@BOTH
def test_every_door_books_the_allocation_even_at_a_price_that_does_not_suit(cli, tmp_path, sharing):
    folder = allocated_street(tmp_path, sharing, days=8, fee=20_000)
    edit(folder / "nodes/home-02/node.toml", "import = 0.30\n", "import = 0.15\n")
    run = simulated(cli, folder, "run", "--sign")
    exact = by_the_operator(folder, (lambda day: KEYS) if sharing == "fixed-keys" else None)
    check_allocation(run, exact)
    bills = {row["node"]: row for row in rows_of(run / "bills.csv")}
    assert Decimal(bills["home-02"]["saving"]) < 0
    assert "under which a member can lose" in cli("report", run).out

    compared = json.loads(cli("compare", folder, "--json").out)["rules"]
    assert compared["markets"]["bills"] == pytest.approx({n: float(p) for n, p in paid_in(run).items()})
    assert (compared["static"]["bills"]["home-02"] != compared["alone"]["bills"]["home-02"]) and (
        wattmesh.Community.load(folder).sweep([0])["saving"][0]
        == pytest.approx(compared["markets"]["saving"])
    )

    assert "give back every trade to the Wh.\n" in cli("keys", run, "--out", tmp_path / "out.csv").out
    keyed, booked = Counter(), shared_wh(run)
    for row in rows_of(tmp_path / "out.csv"):
        for name, side in ((row["consumer"], 1), (row["producer"], -1)):
            keyed[name, side, datetime.fromisoformat(row["slot_start"])] += Decimal(row["energy_kwh"]) * 1000
    assert max(abs(keyed[cell] - booked[cell]) for cell in exact) <= 1

    story = cli("explain", run, "--member", "home-02", "--at", "2017-03-27 07:00").out
    why = (
        "its fixed key is 33.3333% of that"
        if sharing == "fixed-keys"
        else "the operator shares in proportion"
    )
    assert "The network operator's allocation" in story and why in " ".join(story.split()), story


@BOTH
def test_daemons_book_what_a_simulation_does(cli, tmp_path, sharing):
    folder = allocated_street(tmp_path, sharing, days=2, battery_wh=3000)
    assert cli("emulate", folder, "--out", tmp_path / "emulated", "--processes", 1).code == 0
    assert flows_of(tmp_path / "emulated") == flows_of(simulated(cli, folder, "run"))


def test_plans_still_move_load_toward_the_streets_spare_energy(tmp_path):
    def shared_with(name, **terms):
        run = street_run(tmp_path / name, edit=with_household, markets=("retail",), signed=False, **terms)
        simulate(run)
        assert write_results(run.folder).verdict.passed
        return sum(shared_wh(run.folder).values())

    terms = {"sharing": "pro-rata", "retail": retail_terms(price=190_000)}
    alone = terms | {"retail": retail_terms(price=190_000, rounds=1)}
    assert shared_with("together", **terms) > 1.05 * shared_with("alone", **alone)


@BOTH
def test_a_correction_ends_as_with_the_right_readings_from_the_start(cli, tmp_path, sharing):
    right = allocated_street(tmp_path, sharing, days=9)
    run = simulated(cli, corrected(cli, right, {"home-01": 0.3}, days=("2017-03-27",)), "run")
    assert flows_of(run) == flows_of(simulated(cli, right, "true"))
    assert stated_in(cli, run, MONTHS) == paid_in(run)


@BOTH
@pytest.mark.parametrize("away", ["home-01", "home-02"])
def test_a_member_whose_node_was_off_still_gets_what_the_operator_gave_it(cli, tmp_path, sharing, away):
    right = allocated_street(tmp_path, sharing)
    run = run_in(corrected(cli, right, {"home-03": 3}, "2017-03-30", ("2017-03-27",)), tmp_path / "run")
    unplugged(run, away, 3, 6)
    ended = cli("report", run.folder)
    assert ended.code == 0 and "still lacks a member" not in ended.out
    check_allocation(
        run.folder, by_the_operator(right, (lambda day: KEYS) if sharing == "fixed-keys" else None)
    )
    assert stated_in(cli, run.folder, MONTHS) == paid_in(run.folder)


def test_the_audit_says_that_an_allocation_lacks_a_member(cli, tmp_path):
    run = run_in(allocated_street(tmp_path, "pro-rata", days=2), tmp_path / "run")
    simulate(replace(run, nodes=run.nodes[:3]))
    simulate(replace(run, nodes=run.nodes[3:]))
    assert "differs from the operator's: home-04 (2)" in " ".join(cli("audit", run.folder).out.split())


def check_faults(folder, seed, members):
    homes = [by_two_registers(street()[name]) for name in SIX]
    nodes = [home(f"h{number:02}", readings=homes[number % 6]) for number in range(members)]
    roster = {node.name: {"fixed_key": 10**9 // members} for node in nodes}
    sharing = ("pro-rata", "fixed-keys")[seed % 2]
    terms = {"seed": seed, "signed": False, "markets": ("retail",), "retail": retail_terms(price=190_000)}
    simulate(run_of(folder, nodes, days=4, roster=roster, sharing=sharing, **terms), faults=True)
    verdict = write_results(folder).verdict
    assert verdict.passed and not verdict.named, (verdict.findings, verdict.named)


@pytest.mark.parametrize("seed", range(2))
def test_faults_break_no_promise(tmp_path, seed):
    check_faults(tmp_path, seed, 4)


@pytest.mark.parametrize("seed", range(2, 42))
def test_faults_break_no_promise_in_many_seeds(tmp_path, seed):
    check_faults(tmp_path, seed, 35 if seed < 4 else 3 + seed % 4)


def test_keys_change_by_amendment_and_lapse_with_their_member(cli, tmp_path):
    folder, later = allocated_street(tmp_path, "fixed-keys", days=8), {"home-03": 0.25, "home-04": 0.75}
    edit(folder / "community.toml", 'name = "home-03"', 'name = "home-03"\njoins = 2017-03-28')
    assert cli("revoke", folder, "home-02", "--start", "2017-03-29").code == 0
    assert (
        cli("amend", folder, "--start", "2017-03-31", *NEW_KEYS, keys_file(tmp_path, later, "b.csv")).code
        == 0
    )
    assert (
        "changes nothing" in cli("amend", folder, "--start", "2017-04-01", *NEW_KEYS, tmp_path / "b.csv").err
    )
    stays = {"home-02": (date.min, date(2017, 3, 29)), "home-03": (date(2017, 3, 28), date.max)}
    exact = by_the_operator(
        folder,
        lambda day: KEYS if day < date(2017, 3, 31) else {name: Fraction(k) for name, k in later.items()},
        lambda name, day: name not in stays or stays[name][0] <= day < stays[name][1],
    )
    check_allocation(simulated(cli, folder, "run"), exact)


def test_a_long_table_of_keys_takes_several_amendments(cli, tmp_path):
    folder = street_folder(tmp_path / "street", days=2, members=120)
    keys = {name: (1 + number) / 7260 for number, name in enumerate(load_community(folder).charter.names)}
    changes = "--set", "sharing=fixed-keys", "--set", "markets=retail"
    assert "No member has a fixed key" in cli("amend", folder, "--start", APRIL, *changes).err
    assert (
        "needs the sharing"
        in cli("amend", folder, "--start", APRIL, "--set", "seed=1", "--keys", keys_file(tmp_path, keys)).err
    )
    assert cli("amend", folder, "--start", APRIL, "--keys", tmp_path / "keys.csv", *changes).code == 0
    charter = load_community(folder).directory().charter
    assert len(charter.amendments) > 3 and not any(member.fixed_key for member in charter.members)
    assert {m.name: m.fixed_key / 1e9 for m in charter.on(APRIL).members} == pytest.approx(keys, abs=1e-9)


def test_the_audit_finds_a_member_that_claims_a_larger_key(cli, tmp_path, monkeypatch):
    folder, honest = allocated_street(tmp_path, "fixed-keys", days=1), retail.allocation_orders
    monkeypatch.setattr(retail, "allocation_orders", lambda *own: honest(*own[:-1], own[-1] or 10**8))
    ended = cli("simulate", folder, "--out", tmp_path / "run", "--processes", 1)
    assert ended.code == 1 and f"home-03, {FIRST}: it claimed a fixed key of 0.1, but has 0" in ended.out


def test_a_street_turns_to_an_allocation_by_amendment_and_keeps_its_earlier_days(cli, tmp_path):
    folder = street_in_spring(tmp_path / "street", days=4, two_registers=True)
    before, start = simulated(cli, folder, "before"), ("--start", "2017-03-28")
    assert (
        'would not apply the trades of the market "auction"'
        in cli("amend", folder, *start, "--set", "sharing=pro-rata").err
    )
    assert cli("amend", folder, *start, "--set", "sharing=pro-rata", "--set", "markets=retail").code == 0
    for refused in ("markets=retail,storage", "retail.price=marginal", "retail.zero_cost=true"):
        assert "network operator allocates" in cli("amend", folder, *start, "--set", refused).err
    after = simulated(cli, folder, "after")
    old, new = ([row for row in flows_of(run) if row < "2017-03-28T07"] for run in (before, after))
    assert old == new != []
    exact, booked = by_the_operator(folder), shared_wh(after)
    assert all(abs(booked[cell] - wh) < 1.001 for cell, wh in exact.items() if cell[2].day >= 28)


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        (["--live"], "--live needs --sharing"),
        (["--sharing", "prorata"], "pro-rata"),
        (["--sharing", "pro-rata", "--markets", "auction,retail"], 'trades of the market "auction"'),
        (["--sharing", "pro-rata", "--shared-battery-kwh", 9], "would not apply"),
        (["--sharing", "pro-rata", "--firm"], "would not apply"),
        (["--sharing", "fixed-keys"], "--keys FILE"),
        (["--sharing", "own-keys", "--firm"], "can only share what was metered"),
        (["--sharing", "own-keys", "--markets", "retail,cooperative"], "outside buyer"),
        (["--sharing", "own-keys", "--markets", "association"], "outside buyer"),
    ],
)
def test_init_refuses_what_the_operator_would_not_apply(cli, tmp_path, street_files, flags, reason):
    ended = cli("init", tmp_path / "s", "--meters", street_files[0], "--timezone", "UTC", *PRICES, *flags)
    assert ended.code == 2 and reason in ended.err and not (tmp_path / "s").exists()


def test_settings_and_the_api_refuse_the_same(cli, tmp_path):
    folder = street_folder(tmp_path / "street", days=3, markets=MARKETS, sharing="one-meter", firm=True)
    assert load_community(folder).charter.markets == MARKETS
    edit(folder / "community.toml", 'sharing = "one-meter"', 'sharing = "own-keys"')
    assert 'community.toml: sharing is "own-keys". The market' in cli("sweep", folder, "--seeds", 1).err
    with pytest.raises(wattmesh.InputError, match="would not apply"):
        wattmesh.Community("UTC", sharing="pro-rata", markets=["auction"])

    (tmp_path / "keyed").mkdir()
    folder = allocated_street(tmp_path / "keyed", "fixed-keys", days=1)
    edit(folder / "community.toml", "fixed_key = 0.1\n", "fixed_key = 0.2\n")
    assert "add up to 110%" in cli("sweep", folder, "--seeds", 1).err


def test_the_api_shares_by_keys():
    community = wattmesh.Community("UTC", sharing="fixed-keys", keys={"a": 0.25, "b": 0.75}, pool_price=0.2)
    for name, load, made in (("a", 2, 0), ("b", 1, 0), ("mill", 0, 4)):
        community.add(name, APRIL, [load] * 24, [made] * 24, import_price=0.30, export_price=0.08)
    hourly = {"a": 0.2 + 0.3, "b": 0.2, "mill": -2 * 0.2 - 2 * 0.08}
    bills = community.simulate().bills
    assert dict(zip(bills["node"], bills["bill"] / 24, strict=True)) == pytest.approx(hourly)


@pytest.mark.parametrize("terms", [{"battery_wh": 5000}, {"shared_battery_wh": 20_000, "fee": 10_000}])
def test_keys_express_all_that_own_keys_allows(cli, tmp_path, terms):
    folder = street_in_spring(tmp_path / "street", SIX, 3, two_registers=True, sharing="own-keys", **terms)
    run = simulated(cli, folder, "run")
    assert cli("keys", run, "--out", tmp_path / "keys.csv").code == 0
    unmatched = tmp_path / "keys-unmatched.csv"
    reasons = {row["reason"] for row in rows_of(unmatched)} if unmatched.exists() else set()
    assert reasons <= {"passed on by a member (each total is right)"}
    assert {"auction", "storage"} <= {row["market"] for row in rows_of(run / "flows.csv")}
