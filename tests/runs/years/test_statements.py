"""Statements, held against flows.csv."""

import shutil
from collections import Counter
from datetime import datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest

from tests.node.ledger.support import sql
from tests.runs.years.support import simulated, statement, street_in_spring
from tests.support import SIX, edit, rows_of

pytestmark = pytest.mark.soak

HALF_CENT = Decimal("0.005")


@pytest.fixture
def run(cli, tmp_path):
    return simulated(cli, street_in_spring(tmp_path / "street", SIX, days=8, fee=20_000), "run", "--sign")


def test_a_month_is_the_flows_of_its_local_days_and_is_settled_with_the_community(cli, run):
    march, owed = statement(cli, run, "2017-03"), Counter()
    for row in rows_of(run / "flows.csv"):
        if datetime.fromisoformat(row["slot_start"]).astimezone(ZoneInfo("America/Los_Angeles")).month == 3:
            owed[row["node"], row["counterparty"]] += Decimal(row["amount"])
    for name, own in march["members"].items():
        lines = {"utility": own["utility"], "network": own["fees"], **own["neighbours"]}
        assert all(
            abs(lines.get(to, 0) - amount) < 2 * HALF_CENT for (by, to), amount in owed.items() if by == name
        )
        assert all(
            abs(march["members"][peer]["neighbours"][name] + amount) <= 2 * HALF_CENT
            for peer, amount in own["neighbours"].items()
            if peer != "pool"
        )
        assert (own["number"], own["draft"], own["total"]) == (1, False, sum(lines.values()))
        assert abs(own["total"] - sum(amount for (by, _), amount in owed.items() if by == name)) <= HALF_CENT
        assert own["community"] == own["total"] - own["utility"]
        to_community = sum(amount for (by, to), amount in owed.items() if by == name and to != "utility")
        assert abs(own["community"] - to_community) <= HALF_CENT and not own["final"]
    assert len(march["members"]) == 6 and "transfers" not in march
    april = statement(cli, run, "2017-04")["members"]["home-02"]
    assert (april["number"], april["draft"]) == (2, True)


def test_a_members_own_ledger_gives_the_same_statement_and_a_report(cli, run, tmp_path):
    own = tmp_path / "mine"
    own.mkdir()
    shutil.copy(run / "nodes/home-02/ledger.db", own)
    alone, of_all = statement(cli, own, "2017-03"), statement(cli, run, "2017-03", "--member", "home-02")
    assert alone["members"] == of_all["members"]
    text = cli("statement", own, "--month", "2017-03").out
    assert text.startswith("Statement 1 for home-02: March 2017\n") and len(text.splitlines()) < 20
    reported = cli("report", own)
    assert reported.code == 0 and "home-02 saved" in reported.out
    assert rows_of(own / "bills.csv") == [
        row for row in rows_of(run / "bills.csv") if row["node"] == "home-02"
    ]


def test_a_damaged_ledger_costs_only_its_owner_a_statement_and_a_bill(cli, run):
    whole, bills = statement(cli, run, "2017-03")["members"], rows_of(run / "bills.csv")
    sql(run / "nodes/home-03/ledger.db", "UPDATE entries SET body = body || x'00' WHERE number = 9")
    ended = cli("statement", run, "--month", "2017-03")
    assert (
        ended.code == 1 and "home-03/ledger.db: entry 9" in ended.err and ended.out.count("Statement 1") == 5
    )
    assert statement(cli, run, "2017-03", "--member", "home-01")["members"]["home-01"] == whole["home-01"]
    assert cli("report", run).code == 1
    assert rows_of(run / "bills.csv") == [
        row | {"audit": "passed"} for row in bills if row["node"] != "home-03"
    ]


def test_the_reports_of_the_months_make_up_the_whole(cli, run):
    whole, parts = rows_of(run / "flows.csv"), []
    for month in ("2017-03", "2017-04"):
        assert cli("report", run, "--month", month).code == 0
        parts += rows_of(run / "flows.csv")
    assert parts == whole


def test_a_month_or_member_that_is_not_there_is_named(cli, run):
    for command, words in (
        ("statement --month 2017-13", "Write a year and a month"),
        ("statement --month 2016-01", "no ledger has a day in 2016-01. Days from 2017-03-"),
        ("statement --month 2017-03 --member home-1", "Did you mean"),
        ("audit --month 2016-01", "No ledger has a day in 2016-01"),
        ("report --month 2016-01", "No ledger has a day in 2016-01"),
    ):
        ended = cli(command.split()[0], run, *command.split()[1:])
        assert ended.code == 2 and words in ended.err
    assert len(rows_of(run / "bills.csv")) == 6
    assert cli("statement", run).out == cli("statement", run, "--month", "2017-04").out


def test_a_leavers_month_is_a_draft_for_as_long_as_its_days_can_be_settled_again_in_it(cli, tmp_path):
    street = street_in_spring(tmp_path / "street", days=9)
    assert cli("revoke", street, "home-02", "--start", "2017-03-28").code == 0
    assert "cannot be put off" in cli("revoke", street, "home-02", "--start", "2017-04-01").err
    for days, is_draft in ((5, True), (6, False), (9, False)):
        run = simulated(cli, street, f"run-{days}", "--days", days)
        assert statement(cli, run / "nodes/home-02", "2017-03")["draft"] == is_draft
    assert "home-02" not in statement(cli, run, "2017-04")["members"]


def test_the_community_breaks_even_in_a_stored_street_whose_member_is_named_pool(cli, tmp_path):
    street = street_in_spring(tmp_path / "street", days=2, battery_wh=3000)
    (street / "nodes/home-02").rename(street / "nodes/pool")
    for path in (street / "community.toml", street / "nodes/pool/node.toml"):
        edit(path, 'name = "home-02"', 'name = "pool"')
    march = statement(cli, simulated(cli, street, "run"), "2017-03")
    debts = {name: own["community"] for name, own in march["members"].items()}
    assert debts["pool"] > 0 and abs(sum(debts.values())) <= Decimal("0.03")
