"""`whatif`, against arithmetic on the meter files, and against streets that were set up by hand."""

import csv
import io
import json
import shutil
from collections import Counter
from decimal import Decimal

import numpy as np
import pytest

from benchmarks.store import greedy_gain
from benchmarks.weather import DATA
from tests.runs.years.support import paid_in, simulated
from tests.support import FOUR, edit, rows_of, street_folder
from wattmesh._results.planning import cases
from wattmesh._results.planning.cases import whole_years
from wattmesh_deploy.processes import sweeps

DAYS = ("2017-04-03", "2017-04-04", "2017-04-05")
RUN = ("--start", DAYS[0], "--days", len(DAYS))
STORE = "[battery]\ncapacity_kwh = 20\n"
CAR = """[[household.vehicles]]
name = "car"
capacity_kwh = 60
charge_kw = 11
trips = [{ from = "07:00", to = "19:00", km = 95 }]
"""
TYPICAL_YEAR = DATA / "weather/pvgis_tmy_45.000_8.000_2005_2023.csv"


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    return street_folder(tmp_path_factory.mktemp("whatif") / "street", markets=("storage", "retail"))


@pytest.fixture
def whatif(cli, tmp_path, street, monkeypatch):
    # Each fork would load the solver anew. The sweeps below use all cores.
    monkeypatch.setattr(sweeps, "cores", lambda: 1)

    def run(text, *flags, folder=street, code=0):
        (tmp_path / "add.toml").write_text(text)
        ended = cli("whatif", folder, "--add", tmp_path / "add.toml", *(flags or ("--json",)), *RUN)
        assert ended.code == code, ended.err
        return (
            json.loads(ended.out)
            if not code and "--json" in (flags or ("--json",))
            else ended.out + ended.err
        )

    return run


def column(path, name):
    return np.array([float(row[name]) for row in rows_of(path) if row["timestamp"][:10] in DAYS])


def net_kwh(street):
    meters = [street / "nodes" / name / "meter.csv" for name in FOUR]
    return sum(column(meter, "load_kwh") - column(meter, "generation_kwh") for meter in meters)


def street_bill(net):
    """The pool matches all that can be matched, so the street pays for its net."""
    return (net * np.where(net > 0, 0.30, 0.08)).sum()


def roof_file(street, folder):
    """It has a third of what home-01's panels give."""
    rows = rows_of(street / "nodes/home-01/meter.csv")
    lines = (f"{row['timestamp']},0,{float(row['generation_kwh']) / 3:.3f}\n" for row in rows)
    (folder / "roof.csv").write_text("timestamp,load_kwh,generation_kwh\n" + "".join(lines))
    return column(folder / "roof.csv", "generation_kwh")


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def gains(result):
    return {name: own["before"] - own["after"] for name, own in result["members"].items()}


def test_a_shared_roof_gains_what_the_meters_say_and_shows_who_loses(whatif, street, tmp_path):
    roof, before, net = roof_file(street, tmp_path), contents(street), net_kwh(street)
    text = 'cost = 900\nyears = 9\nowners = { home-02 = 0.75, home-04 = 0.25 }\n[meter]\nfile = "roof.csv"\n'
    result = whatif(text)
    assert result["gain"] == pytest.approx(street_bill(net) - street_bill(net - roof), abs=1e-3)
    assert list(result["members"]) == list(FOUR) and sum(gains(result).values()) == pytest.approx(
        result["gain"]
    )
    # Those with panels now sell less to their neighbours.
    assert max(gains(result)["home-01"], gains(result)["home-03"]) < 0
    assert result["payback_years"] is result["npv"] is None
    assert result["peak_export_kw"] == pytest.approx(-(net - roof).min())
    assert result["without"]["peak_kw"] == pytest.approx(net.max())
    out = whatif(text, "--out", tmp_path / "rows.csv")
    assert "These pay more than before: home-0" in out and "no payback for less than a year" in out
    assert [row["share"] for row in rows_of(tmp_path / "rows.csv")] == ["0", "0.75", "0", "0.25"]
    in_home = whatif('member = "home-02"\n[meter]\nfile = "roof.csv"\n')
    assert in_home["gain"] == pytest.approx(result["gain"], abs=1e-3)
    assert contents(street) == before


@pytest.mark.skipif(not TYPICAL_YEAR.exists(), reason="The public data is not at hand.")
def test_panels_come_on_top_of_those_that_a_home_has(whatif, cli, street, tmp_path):
    copy = shutil.copytree(street, tmp_path / "copy")
    shutil.copy(TYPICAL_YEAR, copy / "nodes/home-01/own.csv")
    shutil.copy(TYPICAL_YEAR, tmp_path / "year.csv")
    with (copy / "nodes/home-01/node.toml").open("a") as file:
        file.write('[weather]\nfile = "own.csv"\npanels = [{ peak_kw = 2 }]\n')
    panels = "panels = [{ peak_kw = 3, azimuth_deg = 90 }]\n"
    result = whatif(f'member = "home-01"\n[weather]\n{panels}', folder=copy)
    shared = whatif(f'cost_per_kw = 1000\n[weather]\nfile = "year.csv"\n{panels}', folder=copy)
    assert shared["gain"] == pytest.approx(result["gain"], abs=0.01) and shared["cost"] == 3000
    edit(
        copy / "nodes/home-01/node.toml", "peak_kw = 2 }", "peak_kw = 2 }, { peak_kw = 3, azimuth_deg = 90 }"
    )
    paid = paid_in(simulated(cli, copy, "run", *RUN))
    assert result["gain"] > 1
    assert {n: own["after"] for n, own in result["members"].items()} == pytest.approx(
        {name: float(paid[name]) for name in FOUR}, abs=0.01
    )


def test_a_store_equals_one_that_init_made_and_its_income_is_shared_equally(whatif, cli, street, tmp_path):
    result = whatif(STORE)
    assert result["gain"] == pytest.approx(
        greedy_gain(((n, 0.3, 0.08) for n in net_kwh(street)), 0, 20), abs=0.02
    )
    built = street_folder(tmp_path / "built", markets=("storage", "retail"), shared_battery_wh=20_000)
    paid = paid_in(simulated(cli, built, "run", *RUN))
    *_, store = json.loads(cli("sweep", built, "--vary", "network_fee=0", "--json", *RUN).out)["rows"]
    after = {name: float(paid[name] + paid["store"] / 4) - store["battery_gain"] / 4 for name in FOUR}
    assert {name: own["after"] for name, own in result["members"].items()} == pytest.approx(after)
    # A second store serves beside the first, which has no owners and gets no share.
    second = whatif(STORE, folder=built)
    assert list(second["owners"]) == list(FOUR) and "store" in second["members"]
    edit(built / "community.toml", '# owners = "all"', 'owners = "all"')
    grown = whatif(f'member = "store"\n{STORE}', folder=built)
    assert list(grown["owners"]) == list(grown["members"]) == list(FOUR)
    assert {name: own["before"] for name, own in grown["members"].items()} == pytest.approx(after)
    assert "has its own" in whatif(f'member = "store"\nowners = "all"\n{STORE}', folder=built, code=2)
    double = whatif(STORE.replace("20", "40"))
    assert second["gain"] == pytest.approx(double["gain"] - result["gain"], abs=0.05)


def test_a_second_battery_joins_the_first_and_owners_share_what_it_saves_that_home(whatif, cli, tmp_path):
    folder = street_folder(tmp_path / "street", markets=("retail",), battery_wh=2000)
    text = 'member = "home-01"\n[battery]\ncapacity_kwh = 4\n'
    own, shared = (whatif(more + text, folder=folder) for more in ("", 'owners = ["home-01", "home-02"]\n'))
    edit(toml := folder / "nodes/home-01/node.toml", "capacity_kwh = 2.000", "capacity_kwh = 6")
    toml.write_text(toml.read_text().replace("charge_kw = 1.000", "charge_kw = 3"))
    paid = paid_in(simulated(cli, folder, "run", *RUN))
    assert {name: one["after"] for name, one in own["members"].items()} == {n: float(paid[n]) for n in FOUR}
    half = gains(own)["home-01"] / 2
    assert half > 0.1 and shared["gain"] == own["gain"] and list(own["owners"]) == ["home-01"]
    assert gains(shared) == pytest.approx(
        gains(own) | {"home-01": half, "home-02": gains(own)["home-02"] + half}
    )


def test_a_car_and_a_heater_raise_the_bills_by_what_they_use(whatif, tmp_path):
    folder = street_folder(tmp_path / "street", names=("home-02", "home-04"), markets=("retail",))
    assert whatif(f'member = "home-02"\n{CAR}', folder=folder)["gain"] == pytest.approx(
        -3 * 20 * 0.3, abs=0.01
    )
    stamps = (row["timestamp"] for row in rows_of(folder / "nodes/home-02/meter.csv"))
    (tmp_path / "heat.csv").write_text("timestamp,heat_kwh\n" + "".join(f"{at},1.5\n" for at in stamps))
    heat = '[[household.heat]]\nname = "pump"\npower_kw = 2\ncop = 3\ndemand = "heat.csv"\n'
    assert gains(whatif(heat, folder=folder)) == pytest.approx({"home-02": -5.4, "home-04": -5.4}, abs=0.01)
    assert "It uses 36 kWh that the street did not use" in whatif(heat, "--days", 3, folder=folder)
    cheaper = whatif(f'member = "home-04"\n[tariff]\nimport = 0.2\n{heat}', folder=folder)["members"][
        "home-04"
    ]
    assert cheaper["after"] == pytest.approx(cheaper["before"] * 2 / 3 + 36 * 0.2, abs=0.01)


def test_all_members_share_by_their_days_and_a_named_owner_who_leaves_keeps_a_row(
    whatif, cli, street, tmp_path
):
    copy = shutil.copytree(street, tmp_path / "copy")
    cli("revoke", copy, "home-04", "--start", DAYS[1])
    result = whatif(STORE, folder=copy)
    assert list(result["members"]) == list(FOUR) and result["owners"]["home-04"]["share"] == 0.1
    named = whatif(f'owners = ["home-04"]\n{STORE}', folder=copy)
    assert gains(named)["store"] > 0.1 and sum(gains(named).values()) == pytest.approx(result["gain"])


@pytest.mark.parametrize(
    ("days", "expected"),
    [(363, (0, 0)), (364, (1, 364)), (366, (1, 366)), (500, (1, 365)), (731, (2, 731)), (900, (2, 730))],
)
def test_only_whole_years_count(days, expected):
    assert whole_years(days) == expected


def test_payback_and_npv_rest_on_the_whole_years_alone(whatif, monkeypatch):
    """With a year of two days, the third is left out."""
    monkeypatch.setattr(cases, "YEAR_DAYS", 2)
    monkeypatch.setattr(cases, "MEAN_YEAR_DAYS", 2)
    money = "cost = 10\ncost_per_kwh = 1\nyears = 3\nrate = 0.1\nother_savings = -1\n"
    result = whatif(money + STORE)
    monkeypatch.setitem(globals(), "RUN", ("--start", DAYS[0], "--days", 2))
    year = whatif(money + STORE)
    yearly = year["gain"] - 1
    assert result["gain"] > year["gain"] > 2 and result["payback_years"] == pytest.approx(30 / yearly)
    assert result["npv"] == pytest.approx(yearly * (1 - 1.1**-3) / 0.1 - 30)
    assert sum(own["npv"] for own in result["owners"].values()) == pytest.approx(result["npv"])
    assert result["owners"]["home-01"]["payback_years"] == pytest.approx(
        7.5 / (gains(year)["home-01"] - 0.25)
    )
    assert whatif(money.replace("-1", "-99") + STORE)["payback_years"] is None


def test_a_grid_sizes_the_addition_and_plays_each_street_once(whatif, monkeypatch):
    counts, sweep = [], cases.sweep
    monkeypatch.setattr(
        cases, "sweep", lambda work, runs, *rest: counts.append(len(runs)) or sweep(work, runs, *rest)
    )
    varied = ("--vary", "network_fee=0,0.05", "--vary", "battery.capacity_kwh=0,20", "--vary", "cost=1,2")
    result = whatif(f"cost_per_kwh = 10\n{STORE}", *varied, "--json")
    assert counts == [2 + 4] and len(result["rows"]) == 8 * 4
    by_case = {tuple(case["settings"].values()): case for case in result["cases"]}
    assert by_case[0, 20, 2]["members"] == whatif(STORE)["members"] and by_case[0, 20, 2]["cost"] == 202
    assert (
        by_case[0, 20, 1]["gain"] > by_case[0.05, 20, 1]["gain"] > 0 == round(by_case[0.05, 0, 1]["gain"], 2)
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cost = 5\n", "add.toml: adds nothing"),
        ("[batery]\n", 'add.toml: batery is not a setting. Did you mean "battery"?'),
        ("battery = 5\n", "add.toml: battery is 5. It must be a table."),
        ("[battery]\n", "add.toml: battery.capacity_kwh is missing"),
        (f"{STORE}cost = 5\n", "add.toml: battery.cost belongs above the first table"),
        (f"rate = 3\n{STORE}", "Write 3% as 0.03."),
        (f'member = "home-2"\n{STORE}', 'Did you mean "home-02"?'),
        (f"owners = {{ home-01 = 0.5 }}\n{STORE}", "add.toml: owners has shares that add up to 0.5"),
        (f"cost_per_kw = 5\n{STORE}", "cost_per_kw is for panels and turbines"),
        ("[weather]\npanels = [{ peak_kw = 5 }]\n", "add.toml: weather.file is missing"),
        ('[meter]\nfile = "none.csv"\n', "none.csv"),
        ("[meter]\nscale = 2\n", "meter.file is missing"),
        ("[tariff]\nimport = 0.2\n", "add.toml: adds nothing"),
        (CAR.replace("= 11", "= -1"), "add.toml: household.vehicles[1].charge_kw is -1"),
    ],
)
def test_a_mistake_is_named_before_anything_runs(whatif, monkeypatch, text, message):
    monkeypatch.setattr(cases, "sweep", None)
    assert message in whatif(text, code=2)


def test_the_outside_buyer_gets_and_owns_nothing(whatif, tmp_path):
    folder = street_folder(tmp_path / "street", markets=("storage", "retail", "association"))
    for head in ('member = "buyer"', 'owners = ["buyer"]', 'member = "home-01"\nowners = ["buyer"]'):
        assert '"buyer" is the outside buyer' in whatif(f"{head}\n{STORE}", folder=folder, code=2)
    assert list(whatif(STORE, folder=folder)["members"]) == list(FOUR)


def test_a_store_needs_the_storage_market(whatif):
    assert 'needs the market "storage"' in whatif(STORE, "--vary", "markets=retail", code=2)


def test_a_sweep_gives_a_row_for_each_case_and_member_as_an_edited_street_would(cli, tmp_path):
    folder = street_folder(tmp_path / "street", markets=("storage", "retail"), battery_wh=5000)
    flags = ("--vary", "network_fee=0,0.05", "--vary", "battery.capacity_kwh=5,10", *RUN)
    rows = list(csv.DictReader(io.StringIO(cli("sweep", folder, *flags).out)))
    assert Counter((row["network_fee"], row["battery.capacity_kwh"]) for row in rows) == {
        (fee, size): 4 for fee in ("0", "0.05") for size in ("5", "10")
    }
    edit(folder / "community.toml", "network_fee = 0.00", "network_fee = 0.05")
    for name in ("home-01", "home-03"):
        edit(folder / "nodes" / name / "node.toml", "capacity_kwh = 5.000", "capacity_kwh = 10")
    paid = paid_in(simulated(cli, folder, "run", *RUN))
    assert {row["member"]: Decimal(row["bill"]) for row in rows[-4:]} == {name: paid[name] for name in FOUR}


def test_values_may_be_words_lists_and_tables_and_seeds_are_one_more_setting(cli, street, tmp_path):
    bands = '{ price = 0.3, bands = [{ from = "22:00", to = "06:00", price = 0.1 }] }'
    flags = ("--vary", "markets=[],[auction,retail]", "--vary", f"home-02.tariff.import={bands}")
    flags += ("--vary", "forecast=perfect", "--vary", "co2_g_per_kwh=500", "--seeds", 2, "--days", 1)
    result = json.loads(cli("sweep", street, *flags, "--json").out)
    assert [(case["settings"]["markets"], case["settings"]["seed"]) for case in result["cases"]] == [
        (markets, seed) for markets in ([], ["auction", "retail"]) for seed in (0, 1)
    ]
    alone, *_, traded = result["cases"]
    assert alone["saving"] == 0 < traded["saving"] and alone["co2_kg"] > traded["co2_kg"]
    assert sum(row["co2_kg"] for row in result["rows"][:4]) == pytest.approx(alone["co2_kg"])
    assert "Wrote 16 rows" in cli("sweep", street, *flags, "--out", tmp_path / "rows.csv").out
    assert json.loads(rows_of(tmp_path / "rows.csv")[-1]["markets"]) == ["auction", "retail"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((), "Say what to sweep"),
        (("--vary", "network_fee"), "Write a setting and its values"),
        (("--vary", "network_fee=0,,1"), "Write a setting and its values"),
        (
            ("--vary", "network_fee=0,high"),
            'With network_fee=high: network_fee is "high". It must be a number.',
        ),
        (("--vary", "netwrk_fee=0"), 'Did you mean "network_fee"?'),
        (("--vary", "seed=0", "--vary", "seed=1"), "names seed twice"),
        (("--vary", "markets=retail,association"), "need a buyer"),
        (("--vary", "seed=1", "--days", 99), "Choose dates within the data"),
        (("--vary", "auction.rounds=1,2", "--seeds", 10**20), "over 10,000 cases"),
        (("--vary", "seed=1", "--out", "no/such/rows.csv"), "in a folder that exists"),
    ],
)
def test_a_bad_grid_is_named_before_anything_runs(cli, street, monkeypatch, flags, message):
    monkeypatch.setattr(cases, "sweep", None)
    ended = cli("sweep", street, *flags)
    assert ended.code == 2 and message in ended.err
