"""A plant's income on its owners' statements and invoices, held against flows.csv."""

import json
import random
import shutil
from collections import Counter
from datetime import date, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest

from tests.runs.billing.support import invoice, signed, text_of, write_billing
from tests.runs.years.support import paid_in, simulated, spoil, stated_in, statement, street_in_spring
from tests.support import FOUR, edit, rows_of, street_folder
from wattmesh_node.page.overview import overview
from wattmesh_node.settings.community import load_community
from wattmesh_protocol.owners import parts_of

MONTHS = MARCH, APRIL = "2017-03", "2017-04"
ALL, CENT = (*FOUR, "store"), Decimal("0.01")
AMENDED, LEAVES = date(2017, 3, 29), date(2017, 4, 1)


def shares_on(day):
    """home-04 leaves, and its share then stays with the store."""
    if day < AMENDED:
        return {"home-01": Decimal("0.25"), "home-02": Decimal("0.75")}
    return {"home-02": Decimal("0.5"), "home-04" if day < LEAVES else "store": Decimal("0.5")}


def income_in(run):
    income = Counter()
    for row in rows_of(run / "flows.csv"):
        if row["node"] == "store":
            day = datetime.fromisoformat(row["slot_start"]).astimezone(ZoneInfo("America/Los_Angeles")).date()
            income["store"] += Decimal(row["amount"])
            income.update({name: -share * Decimal(row["amount"]) for name, share in shares_on(day).items()})
    return income


def with_store(cli, folder):
    street = street_in_spring(folder, days=36, shared_battery_wh=20_000, markets=("storage", "retail"))
    edit(street / "community.toml", '# owners = "all"', "owners = { home-01 = 25, home-02 = 75 }")
    assert not cli(
        "amend", street, "--start", AMENDED, "--member", "store", "--set", "owners=home-02,home-04"
    ).code
    assert "Its share of store stays with store" in cli("revoke", street, "home-04", "--start", LEAVES).out
    return street


def test_parts_add_up_exactly_and_each_is_within_a_unit():
    chance = random.Random(1)
    for _ in range(200):
        weights = Counter({str(n): chance.randrange(1, 10**9) for n in range(chance.randrange(1, 9))})
        parts = parts_of(amount := chance.randrange(-(10**15), 10**15), weights)
        assert sum(parts.values()) == amount
        assert all(abs(parts[n] * weights.total() - amount * weights[n]) < weights.total() for n in weights)


@pytest.mark.soak
def test_owners_get_the_income_through_an_amendment_a_leave_a_late_plant_and_a_correction(cli, tmp_path):
    street = with_store(cli, tmp_path / "street")
    right = spoil(street, "home-03", ["2017-03-27", "2017-03-30"], 0.3)
    first, billing = (
        simulated(cli, street, "first", "--days", 8),
        write_billing(tmp_path / "treasurer", ALL, vat="0", fee="0"),
    )
    income, paid = income_in(first), paid_in(first)
    assert min(abs(income[name]) for name in ("home-01", "home-02", "home-04")) > 10 * CENT
    stated = stated_in(cli, first, MONTHS)
    assert sum(stated.values()) == sum(paid.values())
    assert all(abs(stated[name] - paid[name] + income[name]) < Decimal("1e-7") for name in ALL)
    assert {row["node"]: Decimal(row["income"]) for row in rows_of(first / "bills.csv")} == {
        name: round(Decimal(income[name]), 2) for name in ALL
    }
    assert "Income of store" in cli("statement", first, "--month", MARCH, "--member", "home-01").out
    alone = statement(cli, first / "nodes/home-01", MARCH)["members"]["home-01"]
    assert (alone["income"], alone["plants_left_out"]) == ({}, ["store"])

    # The store's ledger is late, which costs nobody else an invoice.
    lacking = shutil.copytree(first, tmp_path / "lacking", ignore=shutil.ignore_patterns("store"))
    assert "leaves out the income of store" in invoice(cli, lacking, MARCH, billing, tmp_path / "out", 1).out
    invoice(cli, first, MARCH, billing, tmp_path / "out")
    invoiced = signed(tmp_path / "out", "gross")
    assert not cli("correct", street / "nodes/home-03", right).code
    ended = simulated(cli, street, "ended")
    assert abs(income_in(ended)["home-01"] - income["home-01"]) > CENT
    invoice(cli, ended, APRIL, billing, tmp_path / "out")
    invoiced.update(signed(tmp_path / "out", "gross"))
    owed = Counter({name: -amount for name, amount in income_in(ended).items()})
    for row in rows_of(ended / "flows.csv"):
        owed[row["node"]] += Decimal(row["amount"]) * (row["market"] != "utility")
    assert all(abs(invoiced[name] - owed[name]) <= CENT / 2 for name in ALL), (invoiced, owed)
    assert "Your share of common plants" in text_of(tmp_path / "out/2017-04-home-04.pdf")
    assert "Paid out to the owners" in text_of(tmp_path / "out/2017-04-store.pdf")
    page = overview(ended / "nodes/home-02/ledger.db", date(2017, 4, 1), None)["month"]
    assert "Income of store" in dict(page["owed"])

    assert cli("audit", ended).code == 0
    path = ended / "nodes/home-02/invoiced/2017-04.json"
    final = json.loads(path.read_text())
    final["income_days"]["store"]["2017-04-01"] += 10**7
    path.write_text(json.dumps(final))
    assert "is not the sum of its days" in cli("audit", ended).out
    final["own"]["income"]["store"][3] += 10**7
    path.write_text(json.dumps(final))
    audited = cli("audit", ended)
    assert audited.code == 1 and "home-02, 2017-04-01: its final statement has" in audited.out


def test_a_plant_pays_no_membership_fee_in_a_month_without_income(cli, tmp_path):
    homes = ("home-02", "home-04")  # Neither has panels, so the store stays empty.
    street = street_in_spring(tmp_path / "street", homes, 7, shared_battery_wh=1000, markets=("storage",))
    edit(street / "community.toml", '# owners = "all"', 'owners = "all"')
    billing = write_billing(tmp_path, (*homes, "store"))
    invoice(cli, simulated(cli, street, "run"), MARCH, billing, tmp_path / "out")
    assert signed(tmp_path / "out", "net") == dict.fromkeys(homes, Decimal("2.50"))


def test_a_long_list_of_owners_takes_several_amendments_and_can_be_ended(cli, tmp_path):
    street = street_folder(tmp_path / "street", days=3, members=90, shared_battery_wh=1000)
    homes = [name for name in load_community(street).charter.names if name != "store"]
    for day, owners in (("2017-04-02", ",".join(homes)), ("2017-04-03", "all"), ("2017-04-04", "[]")):
        assert not cli("amend", street, "--start", day, "--member", "store", "--set", f"owners={owners}").code
    charter = load_community(street).directory().charter
    owners = [charter.on(date(2017, 4, day)).roster["store"].owners for day in (1, 2, 3, 4)]
    assert owners == [(), tuple((name, 1) for name in homes), "all", ()] and len(charter.amendments) > 3


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--member", "store", "--set", "owners={home-01=0.5,home-02=0.4}"), "add up to 0.9"),
        (("--member", "store", "--set", "owners=home-1"), 'Did you mean "home-01"?'),
        (("--member", "home-01", "--set", "owners=home-02"), '"home-01" has owners itself'),
        (("--set", "owners=all"), "Pass --member PLANT"),
    ],
)
def test_wrong_owners_are_refused(cli, tmp_path, flags, message):
    street = street_folder(tmp_path / "street", days=3, shared_battery_wh=1000)
    edit(street / "community.toml", '# owners = "all"', 'owners = ["home-01"]')
    ended = cli("amend", street, "--start", "2017-04-02", *flags)
    assert ended.code == 2 and message in ended.err
