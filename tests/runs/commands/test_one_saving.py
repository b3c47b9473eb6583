"""A saving is the same figure by every door, and holds nothing that is still to be paid for."""

import json
import re
from datetime import date
from decimal import Decimal

import numpy as np
import pytest

from tests.runs.billing.support import invoice, text_of, write_billing
from tests.runs.years.support import simulated
from tests.support import APRIL, FOUR, ROOT, edit, rows_of, street_folder
from wattmesh import Community
from wattmesh_node.page.overview import overview

BATTERY = "[battery]\ncapacity_kwh = 20\n"
CAR = """[household]
tasks = [{ name = "car", power_kw = 11, hours = 2, from = "22:00", to = "07:00", interruptible = true }]
"""
CENT = Decimal("0.01")


def bills_in(run):
    return {row["node"]: row for row in rows_of(run / "bills.csv")}


def check_month(cli, run, month):
    """The report's doors against the member's own. Returns the savings."""
    table = cli("report", run, "--month", month).out
    bills, stated = (
        bills_in(run),
        json.loads(cli("statement", run, "--month", month, "--json").out)["members"],
    )
    data = re.search(r'id="data">(.*?)</script>', (run / "report.html").read_text())[1]
    reported = {member["name"]: member for member in json.loads(data)["members"]}
    for name, row in bills.items():
        figures = [row[key] for key in ("bill", "bill_alone", "saving")]
        page = overview(run / "nodes" / name / "ledger.db", date.fromisoformat(f"{month}-15"), None)["month"]
        assert [f"{page[key] / 100:.2f}" for key in ("total", "alone", "saving")] == figures
        assert [f"{stated[name][key]:.2f}" for key in ("total", "alone", "saving")] == figures
        assert [reported[name][key] for key in ("bill", "alone", "saving")] == figures
        assert re.search(rf"^{name} +(\S+) +(\S+) .* (\S+) *$", table, re.M).groups() == tuple(figures)
    return {name: Decimal(row["saving"]) for name, row in bills.items()}


@pytest.fixture
def init(cli, tmp_path, street_files):
    def made(*flags):
        terms = "--timezone", "America/Los_Angeles", "--import-price", 0.3, "--sharing", "own-keys"
        ended = cli("init", tmp_path / "street", "--meters", *street_files[:4], *terms, *flags)
        assert ended.code == 0, ended.err
        return tmp_path / "street"

    return made


def test_batteries_that_end_emptier_than_alone_are_no_saving_by_any_door(cli, init, tmp_path):
    street = init("--export-price", 0.08, "--markets", "storage,retail")
    for name in ("home-01", "home-03"):
        settings = street / "nodes" / name / "node.toml"
        settings.write_text(settings.read_text() + BATTERY)
    shared = street / "community.toml"
    shared.write_text(re.sub(r'(?s)(name = "home-0[13]".*?battery = )false', r"\1true", shared.read_text()))
    days = "--start", "2017-03-30", "--days", 3
    run = simulated(cli, street, "run", *days, "--processes", 1)
    whole, said = bills_in(run), cli("report", run).out
    emptied = Decimal(re.search(r"The batteries end with ([\d.]+) EUR less", said)[1])
    saving = Decimal(re.search(r"neighbours saved ([\d.]+)", said)[1])

    # With no market, each pays its bill alone in cash.
    compared = json.loads(cli("compare", street, *days, "--rules", "alone,markets", "--json").out)["rules"]
    in_cash = sum(compared["alone"]["bills"].values()) - sum(compared["markets"]["bills"].values())
    assert emptied > Decimal("0.5") and abs(Decimal(in_cash) - emptied - saving) <= CENT
    (swept,) = json.loads(cli("sweep", street, *days, "--seeds", 1, "--json").out)["seeds"]
    result = Community.load(street).simulate(start="2017-03-30", days=3)
    assert {f"{own:.2f}" for own in (compared["markets"]["saving"], swept["saving"], result.saving)} == {
        str(saving)
    }
    assert result.bills["saving"].sum() == pytest.approx(result.saving)
    for name, row in whole.items():
        assert row["bill_alone"] == f"{compared['alone']['bills'][name]:.2f}"
        bill, alone, gain = (Decimal(row[key]) for key in ("bill", "bill_alone", "battery_gain"))
        assert alone - bill + gain == Decimal(row["saving"])

    march, april = (check_month(cli, run, month) for month in ("2017-03", "2017-04"))
    assert all(abs(march[name] + april[name] - Decimal(whole[name]["saving"])) <= 3 * CENT for name in whole)
    invoice(cli, run, "2017-03", write_billing(tmp_path / "treasurer", FOUR), out := tmp_path / "out")
    for name, own in march.items():
        assert re.search(rf"against your utility alone: \D*{own}", text_of(out / f"2017-03-{name}.pdf"))


def test_charging_that_is_put_off_past_a_months_end_is_no_saving_by_any_door(cli, init, tmp_path):
    (tmp_path / "car.toml").write_text(CAR)
    cars = "--households", tmp_path / "car.toml", "--forecast", "perfect"
    street = init("--export-price", 0.3, "--markets", "retail", *cars)
    (tmp_path / "limit.csv").write_text("from,to,import_kw\n2017-03-30 00:00,2017-04-02 00:00,30")
    assert cli("limit", street, tmp_path / "limit.csv").code == 0
    run = simulated(cli, street, "run", "--start", "2017-03-30", "--days", 4, "--processes", 1)
    assert "kWh off past the last day" in cli("report", run, "--month", "2017-03").out
    # At one price for everything there is nothing to save, in either month.
    for month in ("2017-03", "2017-04"):
        assert max(map(abs, check_month(cli, run, month).values())) <= CENT

    network = "--network", ROOT / "docs/examples/planning/feeder.json", "--voltage-band", 0.001
    assert cli("report", run).code == cli("feeder", run, *network).code == cli("report", run).code == 0
    page = (run / "report.html").read_text()
    assert page.index('id="overload"') < page.index("</header>") and "feeder-outdated" not in page
    cli("report", run, "--month", "2017-03")
    page = (run / "report.html").read_text()
    peak, alone = map(float, re.search(r"was ([\d.]+) kW\.\s+Alone, it would be ([\d.]+) kW", page).groups())
    assert peak <= 30 < 44 <= alone and "Trading lowered" in page
    assert 'id="feeder"' in page and "feeder-outdated" in page


def test_whatif_counts_what_a_store_still_holds_as_a_saving_does_and_its_owner_gets_that():
    """ash has 6 kWh spare at noon, and birch lacks only 1, so a store of 4 kWh ends the day with 3."""
    spare, lacking = np.zeros((2, 24))
    spare[11], lacking[19] = 6, 1
    street = Community("Europe/Berlin", markets=["storage", "retail"])
    street.add("ash", "2027-05-03", np.zeros(24), spare, import_price=0.30, export_price=0.10)
    street.add("birch", "2027-05-03", lacking, import_price=0.30, export_price=0.10)
    lossless = {"charge_efficiency": 1, "discharge_efficiency": 1, "wear": 0, "charge_kw": 9}
    added = street.whatif({"owners": ["birch"], "battery": {"capacity_kwh": 4, **lossless}})
    # It saves 0.30 - 0.10 on one kWh. It holds three that would have earned 0.10, and counts them at 0.20.
    assert added["gain"] == pytest.approx(0.2 + 3 * (0.2 - 0.1))

    street.add_store(4, import_price=0.30, export_price=0.10)
    street.set({f"store.battery.{key}": value for key, value in lossless.items()})
    result, swept = street.simulate(), street.sweep(vary={"network_fee": [0]})
    savings = dict(zip(("ash", "birch", "store"), result.bills["saving"].tolist(), strict=True))
    gains = {name: own["before"] - own["after"] for name, own in added["members"].items()}
    assert gains == pytest.approx({"ash": savings["ash"], "birch": savings["birch"] + savings["store"]})
    assert swept["saving"] == pytest.approx(result.bills["saving"])
    assert swept["bill_alone"] - swept["bill"] + swept["battery_gain"] == pytest.approx(swept["saving"])


def test_whatif_counts_charging_that_a_limit_puts_off_past_the_last_day(cli, init, tmp_path):
    (tmp_path / "car.toml").write_text(CAR)
    street = init("--export-price", 0.3, "--markets", "retail", "--forecast", "perfect")
    asked = "whatif", street, "--add", tmp_path / "car.toml", "--start", "2017-03-30", "--days", 2
    unlimited = json.loads(cli(*asked, "--json").out)
    (tmp_path / "limit.csv").write_text("from,to,import_kw\n2017-03-30 00:00,2017-04-02 00:00,6")
    assert cli("limit", street, tmp_path / "limit.csv").code == 0
    # At one price for everything, it costs the same whenever the cars charge.
    assert json.loads(cli(*asked, "--json").out)["gain"] == pytest.approx(unlimited["gain"], abs=0.01)
    assert "is in no bill yet" in cli(*asked).out


def test_an_owners_own_statement_and_page_say_that_they_lack_its_plants_income(cli, tmp_path):
    street = street_folder(tmp_path / "street", markets=("storage", "retail"), shared_battery_wh=20_000)
    edit(street / "community.toml", '# owners = "all"', 'owners = "all"')
    home = simulated(cli, street, "run", "--start", APRIL, "--days", 1) / "nodes/home-01"
    page = overview(home / "ledger.db", APRIL, None)["month"]
    for said in (cli("statement", home).out, " ".join([*page["settling"], *page["caveats"]])):
        assert "That is without your share of store" in said and "leaves out the income of store" in said
    assert "without your share" not in cli("statement", home.parent.parent, "--member", "home-01").out
