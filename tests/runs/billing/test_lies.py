"""A member adds false figures to a masked sum. The others' invoices are held against an honest run's."""

from datetime import date
from decimal import Decimal

import pytest

from tests.runs.billing.support import booked, invoice, signed, write_billing
from tests.runs.years.support import run_in, statement, street_in_spring
from tests.support import FOUR, rows_of
from wattmesh._audit.run import audit
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_node.deals import summing

LIED_ON, CONVENER = date(2017, 3, 31), "home-03"
"""The month's last day, as later bids go by what the pool has given."""
PLENTY = 10**7


def lie(monkeypatch, liar, added, stage="pool"):
    """In the pool, these cells are the supply."""
    change_in = summing.change_in

    def false_change(sums, part, terms, totals):
        change, step = change_in(sums, part, terms, totals), part.basis.root.step
        if (sums.owner, step.kind, step.day) == (liar, stage, LIED_ON) and not totals:
            change[24:48] += added
        return change

    monkeypatch.setattr(summing, "change_in", false_change)


def billed(cli, street, folder, code):
    simulate(run_in(street, folder / "run"))
    invoice(cli, folder / "run", "2017-03", write_billing(folder, FOUR), folder / "march", code)
    return signed(folder / "march", "net")


@pytest.mark.parametrize(
    ("liar", "added", "terms"),
    [
        (CONVENER, PLENTY, {}),
        pytest.param("home-02", PLENTY, {}, marks=pytest.mark.soak),
        pytest.param("home-04", -PLENTY, {"sharing": "pro-rata"}, marks=pytest.mark.soak),
        pytest.param(
            "home-01", -PLENTY, {"markets": ("auction", "retail"), "battery_wh": 3000}, marks=pytest.mark.soak
        ),
    ],
)
def test_a_false_figure_in_the_pool_changes_no_honest_invoice(cli, tmp_path, monkeypatch, liar, added, terms):
    terms = {"markets": ("retail",), "sharing": "own-keys", "forecast": "perfect"} | terms
    street = street_in_spring(tmp_path / "street", days=7, **terms)
    true = billed(cli, street, tmp_path / "true", 0)
    lie(monkeypatch, liar, added)
    assert billed(cli, street, tmp_path / "false", 1) == {name: true[name] for name in FOUR if name != liar}
    assert f"pool/{LIED_ON}/1/{CONVENER}" in (tmp_path / "false/run/nodes" / liar / "log.jsonl").read_text()


@pytest.mark.soak
def test_the_next_month_takes_none_of_it_back(cli, tmp_path, monkeypatch):
    street = street_in_spring(tmp_path / "street", days=36, markets=("retail",), sharing="own-keys")
    lie(monkeypatch, "home-02", PLENTY)
    billed(cli, street, tmp_path, 1)
    assert cli("report", tmp_path / "run").code == 1
    invoice(cli, tmp_path / "run", "2017-04", tmp_path / "billing.toml", tmp_path / "april")
    for name, own in statement(cli, tmp_path / "run", "2017-04")["members"].items():
        assert Decimal(own["exact"]) == sum(
            amount for (by, _), amount in booked(tmp_path / "run", ["2017-04"]).items() if by == name
        )


@pytest.mark.soak
def test_a_pool_that_is_settled_anew_sells_nothing_that_the_cooperative_has_sold(cli, tmp_path, monkeypatch):
    street = street_in_spring(tmp_path / "street", days=6, markets=("retail", "cooperative"), trial_days=0)
    lie(monkeypatch, "home-02", -PLENTY)
    simulate(run := run_in(street, tmp_path / "run"))
    assert cli("report", run.folder).code == 1
    rows = [row for row in rows_of(run.folder / "flows.csv") if row["node"] == "home-01"]
    sold = {row["slot_start"] for row in rows if row["market"] == "cooperative"}
    bought = {row["slot_start"] for row in rows if row["market"] == "utility" and Decimal(row["amount"]) > 0}
    assert any(slot.startswith(str(LIED_ON)) for slot in sold) and sold.isdisjoint(bought)


@pytest.mark.soak
@pytest.mark.parametrize("liar", FOUR)
def test_a_false_figure_in_a_cluster_holds_up_only_its_senders_invoice(tmp_path, monkeypatch, liar):
    street = street_in_spring(tmp_path / "street", days=6, markets=("storage",), battery_wh=3000)
    lie(monkeypatch, liar, 500, "storage")
    simulate(run := run_in(street, tmp_path / "run"))
    verdict = audit(run.folder)
    assert verdict.marked == {liar} and all(finding.members for finding in verdict.findings)
