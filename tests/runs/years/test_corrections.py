"""Late readings, held against a run that had the right ones from the start."""

import shutil
from dataclasses import replace
from datetime import date
from decimal import Decimal

import msgspec
import pytest

from tests.paired_pool import settle_in_pairs
from tests.runs.billing.support import booked, invoice, owed_to_community, signed, write_billing
from tests.runs.years.support import (
    DAYS,
    FIRST,
    copy_of,
    corrected,
    flows_of,
    paid_in,
    run_in,
    simulated,
    spoil,
    stated_in,
    statement,
    street_in_spring,
)
from tests.runs.years.two_years import unsigned
from tests.support import FOUR, SHORT_ORDERS, SIX, edit, has_logged, log_of, rows_of
from wattmesh_deploy.simulation.network import Network
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_node.explain.own_ledger import open_history
from wattmesh_node.ledger.backup import back_up, restore
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.node import load_nodes
from wattmesh_protocol.charter import Amendment
from wattmesh_protocol.directory import Directory, Revocation
from wattmesh_protocol.markets import MARKETS
from wattmesh_protocol.slots import Period

pytestmark = pytest.mark.soak

MONTHS = ("2017-03", "2017-04")


@pytest.mark.parametrize(
    ("terms", "wrongs"),
    [
        ({"markets": ("retail",)}, {"home-01": 3}),
        ({"markets": ("retail",), "fee": 20_000}, {"home-01": 0.2, "home-02": 2}),
        ({"markets": ("retail",)}, dict.fromkeys(FOUR, 0)),
        ({"markets": ("retail",), "battery_wh": 30_000}, {"home-01": 3}),
        ({"markets": ("retail", "storage"), "battery_wh": 8000, "forecast": "perfect"}, {"home-02": 0.1}),
        ({"markets": ("retail", "storage"), "shared_battery_wh": 20_000, "fee": 20_000}, {"home-01": 3}),
        ({"markets": ("retail",), "fee": 20_000, "two_registers": True}, {"home-01": 0.2, "home-03": 3}),
        ({"markets": ("retail",), "battery_wh": 3000, "two_registers": True}, {"home-01": 0}),
    ],
)
def test_the_flows_end_as_with_the_right_readings_from_the_start(cli, tmp_path, terms, wrongs):
    right = street_in_spring(tmp_path / "right", **terms)
    run = simulated(cli, corrected(cli, right, wrongs), "run", "--sign")
    assert flows_of(run) == flows_of(simulated(cli, right, "true"))
    assert stated_in(cli, run, MONTHS) == paid_in(run)


def test_a_month_that_is_not_invoiced_takes_its_own_corrections(cli, tmp_path):
    right = street_in_spring(tmp_path / "right", markets=("retail",))
    run, true = simulated(cli, corrected(cli, right, {"home-01": 3}), "run"), simulated(cli, right, "true")
    for month in MONTHS:
        ours, theirs = (cli("statement", one, "--month", month).out.splitlines() for one in (run, true))
        notes = [line for line in ours if "for corrections to 2 days from 2017-03-28" in line]
        assert [line for line in ours if line not in notes] == theirs and bool(notes) == (month == MONTHS[0])


@pytest.mark.parametrize("factor", [0.3, 3])
def test_all_markets_settle_again_under_the_contracts_that_they_had(cli, tmp_path, factor):
    right = street_in_spring(tmp_path / "right", markets=MARKETS, battery_wh=3000, trial_days=0)
    run, true = (
        simulated(cli, corrected(cli, right, {"home-01": factor}), "run"),
        simulated(cli, right, "true"),
    )

    def metered(folder):
        rows = [row for row in rows_of(folder / "flows.csv") if row["node"] == "home-01"]
        return round(sum(float(row["energy_kwh"]) for row in rows if row["slot_start"][:10] == DAYS[1]), 3)

    again = {line["deal"].split("/")[0] for line in log_of(run, "home-01") if "+" in line.get("deal", "")}
    assert {"delivery+5", "pool+5", "storage+5", "undo-auction+5"} <= again and "day-ahead+5" not in again
    assert metered(run) == metered(true) and stated_in(cli, run, MONTHS) == paid_in(run)


@pytest.mark.parametrize("markets", [("retail",), ("auction",)])
def test_daemons_give_the_same_flows_and_a_member_that_has_left_takes_part(cli, tmp_path, markets):
    right = street_in_spring(tmp_path / "right", markets=markets)
    edit(right / "community.toml", 'name = "home-02"', 'name = "home-02"\nleaves = 2017-03-31')
    wrong = corrected(cli, right, {"home-01": 3, "home-02": 0.5})
    run = simulated(cli, wrong, "run")
    assert cli("emulate", wrong, "--out", tmp_path / "emulated", "--processes", 2).code == 0
    assert flows_of(tmp_path / "emulated") == flows_of(run) and has_logged(run, "home-02", "day_closed_anew")
    if markets == ("retail",):
        assert flows_of(run) == flows_of(simulated(cli, right, "true"))


def in_march(run):
    return [row for row in flows_of(run) if row < "2017-04-01"]


def unplugged(run, name, from_day, until_day=None):
    """Plays the run with one member's node switched off for some days, or for good."""
    simulate(replace(run, period=Period(FIRST, from_day)))
    others = [node for node in run.nodes if node.name != name]
    simulate(replace(run, nodes=others, period=Period(FIRST, until_day or run.period.days)))
    if until_day:
        simulate(run)


@pytest.mark.parametrize("terms", [{}, {"battery_wh": 3000, "fee": 20_000}])
def test_a_leaver_that_unplugs_its_node_holds_up_no_correction(cli, tmp_path, terms):
    right = street_in_spring(tmp_path / "right", SIX, markets=("retail",), **terms)
    edit(right / "community.toml", 'name = "home-02"', 'name = "home-02"\nleaves = 2017-03-31')
    run = run_in(corrected(cli, right, {"home-01": 0.1}), tmp_path / "run")
    unplugged(run, "home-02", 5)
    assert cli("report", run.folder).code == 0
    true = simulated(cli, right, "true")
    assert flows_of(run.folder) == flows_of(true)
    assert rows_of(run.folder / "bills.csv") == rows_of(true / "bills.csv")

    stated, paid, march = (
        stated_in(cli, run.folder, MONTHS),
        paid_in(true),
        statement(cli, run.folder, MONTHS[0]),
    )
    assert stated.pop("home-02") != paid.pop("home-02") and stated == paid
    shares = (
        row for row in rows_of(true / "flows.csv") if (row["node"], row["market"]) == ("home-02", "retail")
    )
    booked = statement(cli, run.folder, MONTHS[0])["members"]["home-02"]["neighbours"]["pool"]
    ((name, is_open),) = march["open"].items()
    assert name == "home-02" and abs(sum(Decimal(row["amount"]) for row in shares) - booked - is_open) <= 0.01
    assert "is open" in cli("statement", run.folder, "--month", MONTHS[0]).out
    shutil.rmtree(run.node_folder("home-02"))
    assert abs(statement(cli, run.folder, MONTHS[0])["open"]["home-02"] - is_open) <= Decimal("0.01")


@pytest.mark.parametrize("away", ["home-02", "home-03", "home-04"])
def test_a_member_that_was_away_books_the_change_when_it_returns(cli, tmp_path, away):
    right = street_in_spring(tmp_path / "right", markets=("retail",))
    run = run_in(corrected(cli, right, {"home-01": 3}), tmp_path / "run")
    unplugged(run, away, 6, 9)
    assert cli("report", run.folder).code == 0
    assert in_march(run.folder) == in_march(simulated(cli, right, "true"))
    assert stated_in(cli, run.folder, MONTHS) == paid_in(run.folder)
    assert not statement(cli, run.folder, MONTHS[0])["open"]


def test_two_corrections_on_two_sides_of_a_partition_both_count_in_the_end(cli, tmp_path, monkeypatch):
    right = street_in_spring(tmp_path / "right", markets=("retail",))
    run, carry = (
        run_in(corrected(cli, right, {"home-01": 3, "home-04": 0.5}), tmp_path / "run"),
        Network.carry,
    )

    def carry_within_sides(network, sender, receiver, frame):
        if (sender < "home-03") == (receiver < "home-03"):
            carry(network, sender, receiver, frame)

    simulate(replace(run, period=Period(FIRST, 7)))
    with monkeypatch.context() as patch:
        patch.setattr(Network, "carry", carry_within_sides)
        simulate(replace(run, period=Period(FIRST, 8)))
    assert all(has_logged(run.folder, name, "day_closed_anew") for name in FOUR)
    simulate(run)
    assert cli("report", run.folder).code == 0
    assert in_march(run.folder) == in_march(simulated(cli, right, "true"))
    assert stated_in(cli, run.folder, MONTHS) == paid_in(run.folder)


def test_a_day_that_was_settled_in_pairs_is_corrected_without_its_leaver(cli, tmp_path, monkeypatch):
    right = street_in_spring(tmp_path / "right", SIX, markets=("retail",))
    edit(right / "community.toml", 'name = "home-02"', 'name = "home-02"\nleaves = 2017-03-31')
    run = run_in(corrected(cli, right, {"home-01": 1.5}), tmp_path / "run")
    run = replace(run, charter=msgspec.structs.replace(run.charter, retail=SHORT_ORDERS))
    with monkeypatch.context() as patch:
        settle_in_pairs(patch)
        simulate(replace(run, period=Period(FIRST, 5)))
    simulate(replace(run, nodes=[node for node in run.nodes if node.name != "home-02"]))
    assert cli("report", run.folder).code == 0
    paid, true = paid_in(run.folder), paid_in(simulated(cli, right, "true"))
    assert stated_in(cli, run.folder, MONTHS) == paid
    # The leaver's trades stand, so the others share a little otherwise.
    assert all(abs(paid[name] - true[name]) < Decimal("0.25") for name in SIX)
    assert any(row.startswith(DAYS[0]) and ",retail,pool," in row for row in flows_of(run.folder))


@pytest.mark.parametrize("factor", [0.2, 0.999])
def test_with_all_usual_markets_a_correction_moves_bills_only_as_far_as_its_energy(cli, tmp_path, factor):
    """The meter had shown too much generation, some of which was delivered to a member that has gone."""
    street = street_in_spring(tmp_path / "street", SIX, battery_wh=5000)
    edit(street / "community.toml", 'name = "home-02"', 'name = "home-02"\nleaves = 2017-03-31')
    rows = [row for row in rows_of(street / "nodes/home-01/meter.csv") if row["timestamp"][:10] == DAYS[0]]
    better = {row["timestamp"]: round(float(row["generation_kwh"]) * factor, 3) for row in rows}
    lost_kwh = sum(float(row["generation_kwh"]) - better[row["timestamp"]] for row in rows)
    (file := tmp_path / "better.csv").write_text(
        "timestamp,load_kwh,generation_kwh\n"
        + "".join(f"{row['timestamp']},{row['load_kwh']},{better[row['timestamp']]}\n" for row in rows)
    )
    unplugged(before := run_in(street, tmp_path / "before"), "home-02", 5)
    assert cli("correct", street / "nodes/home-01", file, "--known", "2017-04-02").code == 0
    unplugged(after := run_in(street, tmp_path / "after"), "home-02", 5)
    assert cli("report", before.folder).code == cli("report", after.folder).code == 0
    old, new = paid_in(before.folder), paid_in(after.folder)
    metered = [
        sum(float(row["energy_kwh"]) for row in rows_of(run.folder / "flows.csv") if row["node"] == "home-01")
        for run in (before, after)
    ]
    assert metered[1] - metered[0] == pytest.approx(lost_kwh)
    days = [line["day"] for name in SIX for line in log_of(after.folder, name, "day_closed_anew")]
    assert days.count(DAYS[0]) == 5
    # At the import price, with a cent for rounding.
    assert all(abs(new[name] - old[name]) <= 0.3 * lost_kwh + 0.01 for name in SIX)


def test_a_partner_that_is_revoked_at_once_blocks_no_correction(cli, tmp_path):
    street = street_in_spring(tmp_path / "street", markets=("auction", "retail"), forecast="perfect")
    spoil(zeros := copy_of(street, "zeros"), "home-01", DAYS, 0)
    file = spoil(zeros, "home-01", DAYS, 1)
    assert cli("correct", street / "nodes/home-01", file, "--known", "2017-04-02").code == 0
    run = run_in(street, tmp_path / "run")
    simulate(replace(run, period=Period(FIRST, 5)))

    def paid_to_corrector():
        assert cli("report", run.folder).code == 0
        rows = (row for row in rows_of(run.folder / "flows.csv") if row["node"] == "home-01")
        during = (row for row in rows if f"{DAYS[0]}T07" <= row["slot_start"] < "2017-03-30T07")
        return {row["counterparty"] for row in during if Decimal(row["amount"])}

    assert "home-02" in paid_to_corrector()
    revocation = unsigned(Revocation("home-02", date(2017, 3, 31), 0))
    others = [node for node in run.nodes if node.name != "home-02"]
    simulate(replace(run, nodes=others, certificates=(revocation,)))
    assert not paid_to_corrector()
    assert stated_in(cli, run.folder, MONTHS)["home-01"] == paid_in(run.folder)["home-01"]


@pytest.mark.parametrize(
    ("corrector", "away", "until_day"),
    [
        ("home-01", "home-02", None),
        ("home-02", "home-01", None),
        ("home-01", "home-02", 9),
    ],
)
def test_a_delivery_that_a_corrected_meter_lacks_is_cut_though_its_partner_is_away(
    cli, tmp_path, corrector, away, until_day
):
    """The meter really showed nothing on those days, so its member can have no trade, and nothing to pay."""
    street = street_in_spring(tmp_path / "street", markets=("auction", "retail"), forecast="perfect")
    zeros = copy_of(street, "zeros")
    spoil(zeros, corrector, DAYS, 0)
    file = spoil(zeros, corrector, DAYS, 1)
    assert cli("correct", street / "nodes" / corrector, file, "--known", "2017-04-02").code == 0
    unplugged(run := run_in(street, tmp_path / "run"), away, 6, until_day)
    assert cli("report", run.folder).code == 0
    rows = [
        r for r in rows_of(run.folder / "flows.csv") if f"{DAYS[0]}T07" <= r["slot_start"] < "2017-03-30T07"
    ]
    assert not [
        row for row in rows if corrector in (row["node"], row["counterparty"]) and Decimal(row["amount"])
    ]
    assert any(row["node"] == away and row["market"] == "auction" for row in rows)
    assert sum(Decimal(row["amount"]) for row in rows if row["market"] != "utility") == 0
    stated, paid = stated_in(cli, run.folder, MONTHS), paid_in(run.folder)
    is_open = statement(cli, run.folder, MONTHS[0])["open"]
    assert set(is_open) == (set() if until_day else {away}) and stated[corrector] == paid[corrector]
    if until_day:
        assert stated == paid
    else:
        in_march = booked(run.folder, MONTHS[:1])
        owed = owed_to_community(in_march, away)
        assert (
            abs(statement(cli, run.folder, MONTHS[0])["members"][away]["community"] + is_open[away] - owed)
            <= 0.02
        )
        invoice(cli, run.folder, MONTHS[0], write_billing(tmp_path, FOUR, vat="0", fee="0"), tmp_path / "out")
        assert abs(signed(tmp_path / "out", "net")[away] - owed) <= 0.01


def test_a_correction_settles_later_days_again_only_while_a_battery_carries_it(cli, tmp_path):
    right = street_in_spring(tmp_path / "right", markets=("retail",), battery_wh=1000)
    run = simulated(cli, corrected(cli, right, {"home-01": 3}, known="2017-04-05"), "run")
    assert flows_of(run) == flows_of(simulated(cli, right, "true"))
    assert max(line["day"] for line in log_of(run, "home-02", "day_closed_anew")) <= "2017-03-30"


def test_without_a_date_a_run_has_them_from_the_start_and_a_file_leaves_its_other_side_alone(cli, tmp_path):
    right = street_in_spring(tmp_path / "right")
    file = spoil(wrong := copy_of(right, "wrong"), "home-02", DAYS, 2)
    assert cli("correct", wrong / "nodes/home-02", file).code == 0
    load = tmp_path / "load.csv"
    rows = rows_of(right / "nodes/home-01/meter.csv")[30:60]
    load.write_text("Time;Consumption (kWh)\n" + "".join(f"{r['timestamp']};{r['load_kwh']}\n" for r in rows))
    assert "its generation as metered" in cli("correct", wrong / "nodes/home-01", load).out
    for community in (right, wrong):
        edit(community / "community.toml", '"auction", "storage", ', "")
    run = simulated(cli, wrong, "run")
    assert flows_of(run) == flows_of(simulated(cli, right, "true"))
    assert not has_logged(run, "home-01", "day_closed_anew")


def test_a_bad_correction_gets_one_message_and_changes_nothing(cli, tmp_path):
    community = street_in_spring(tmp_path / "street")
    edit(community / "community.toml", "seed = 0", "seed = 0\ncorrection_days = 3")
    home, file = community / "nodes/home-01", spoil(community, "home-01", DAYS, 1)
    (other_year := tmp_path / "other.csv").write_text(file.read_text().replace("2017-", "2019-"))
    (junk := tmp_path / "junk.csv").write_text("hello\n")
    for arguments, words in (
        ((home, file, "--known", "2017-04-05"), "only days from 2017-04-02 to 2017-04-05 can be corrected"),
        ((home, file, "--known", "2017-03-27"), "can be corrected"),
        ((home, file, "--known", "soon"), "Write a date"),
        ((home, other_year), "has readings from 2019-03-28"),
        ((home, junk), "junk.csv"),
        ((home, tmp_path / "none.csv"), "none.csv"),
        ((community, file), "Name a member's folder"),
    ):
        ended = cli("correct", *arguments)
        assert ended.code == 2 and words in ended.err and ended.err.count("\n") == 1, ended.err
    assert not (home / "corrections").exists()


def test_days_that_missed_an_amendment_are_corrected_under_the_charter_that_they_had(cli, tmp_path):
    right = street_in_spring(tmp_path / "right", markets=("retail",))
    wrong = corrected(cli, right, {"home-01": 3}, known="2017-04-04")
    run = run_in(wrong, tmp_path / "run")
    simulate(replace(run, period=Period(FIRST, 6)))
    late = Amendment(date(2017, 3, 27), 1, msgspec.msgpack.encode({"fee": 30_000}), "", (), ())
    simulate(replace(run, charter=msgspec.structs.replace(run.charter, amendments=(late,))))
    assert cli("report", run.folder).code == 0 and has_logged(run.folder, "home-01", "amendment_missed")
    march = [
        [row for row in flows_of(one) if row < "2017-04-01T07"]
        for one in (run.folder, simulated(cli, right, "true"))
    ]
    assert march[0] == march[1] and any(",fee," in row for row in flows_of(run.folder))


@pytest.mark.parametrize(
    "terms", [{"markets": ("retail",)}, {"markets": ("auction", "retail"), "two_registers": True}]
)
def test_a_restore_without_readings_or_corrections_gives_the_same_statements(cli, tmp_path, terms):
    community = corrected(cli, street_in_spring(tmp_path / "right", days=20, **terms), {"home-01": 3})
    run = run_in(community, tmp_path / "run")
    ledger = run.node_folder("home-01") / "ledger.db"
    simulate(replace(run, period=Period(FIRST, 1)))
    back_up(ledger, tmp_path / "copy.db")
    simulate(replace(run, period=Period(FIRST, 10)))

    def first_bills():
        with open_history(ledger) as history:
            return [history.read(day).closings[0].bill for day in Period(FIRST, 6).dates()]

    before, bills = statement(cli, run.folder, MONTHS[0])["members"]["home-01"], first_bills()

    ledger.unlink()
    shutil.rmtree(community / "nodes/home-01/corrections")
    spoil(community, "home-01", [str(day) for day in Period(FIRST, 10).dates()], 0)
    run = replace(run, nodes=load_nodes(load_community(community)))
    own = run.assignment(run.nodes[0])
    restore(
        tmp_path / "copy.db", ledger.parent, Directory(own.charter), "home-01", own.signer(), date(2017, 4, 5)
    )
    simulate(run)
    assert cli("report", run.folder).code == 0
    # The readings of the five lost days were worked out from its orders, and the statement says so.
    march = statement(cli, run.folder, MONTHS[0])
    assert march["members"]["home-01"] == before | {"estimated_slots": 120}
    assert first_bills() == bills and not march["notes"]
