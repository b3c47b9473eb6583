"""Months that follow each other, with joins, leaves and corrections, held against flows.csv."""

import json
import random
import shutil
from collections import Counter
from dataclasses import replace
from datetime import date, timedelta
from decimal import Decimal

import msgspec
import pytest

from tests.runs.billing.support import (
    booked,
    contents,
    iban,
    invoice,
    moved,
    owed_to_community,
    signed,
    text_of,
    write_billing,
)
from tests.runs.years.support import (
    FIRST,
    leave_out,
    paid_in,
    simulated,
    spoil,
    stated_in,
    statement,
    street_in_spring,
)
from tests.runs.years.test_corrections import DAYS, corrected, run_in, unplugged
from tests.support import FOUR, SIX, edit, rows_of
from wattmesh_deploy.remote.staging import MEMBER_FOLDER, stage
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_node.explain.statement import finals_in
from wattmesh_node.ledger import records
from wattmesh_node.ledger.journal import Journal
from wattmesh_node.page.overview import overview
from wattmesh_node.settings.community import load_community
from wattmesh_protocol.slots import Period

pytestmark = pytest.mark.soak

MONTHS = MARCH, APRIL, MAY = "2017-03", "2017-04", "2017-05"
HALF_CENT, FEE = Decimal("0.005"), Decimal("2.50")


def play_until(run, last):
    simulate(replace(run, period=Period(FIRST, (last - FIRST).days + 1)))


def random_street(cli, folder, chance, end):
    """Returns each member's first day, and its first day away."""
    terms = {
        "sharing": (sharing := chance.choice(["one-meter", "own-keys", "pro-rata"])),
        "markets": ("retail",)
        if sharing == "pro-rata"
        else chance.choice([("retail",), ("auction", "retail")]),
        "fee": chance.choice([0, 23_400, -50_000]),
        "two_registers": chance.random() < 0.5,
    }
    street_in_spring(folder, SIX, days=(end - FIRST).days + 1, **terms)
    stays = dict.fromkeys(SIX, (FIRST, end + timedelta(1)))
    span = min((end - FIRST).days - 10, 40)
    newcomer, leaver, gappy, *others = chance.sample(SIX, 5)
    stays[newcomer] = FIRST + timedelta(chance.randrange(1, span)), stays[newcomer][1]
    stays[leaver] = FIRST, FIRST + timedelta(chance.randrange(3, span))
    for name, key, day in ((newcomer, "joins", stays[newcomer][0]), (leaver, "leaves", stays[leaver][1])):
        edit(folder / "community.toml", f'name = "{name}"', f'name = "{name}"\n{key} = {day}')
    for name in (gappy, leaver, *others):
        day = FIRST + timedelta(chance.randrange(1, min(span - 6, (stays[name][1] - FIRST).days)))
        right = spoil(folder, name, [str(day)], 1 if name == gappy else chance.choice([0, 0.3, 4]))
        if name == gappy:
            leave_out(folder, name, f"{day}T1")
        known = min(day + timedelta(chance.randrange(2, 33)), end)
        assert cli("correct", folder / "nodes" / name, right, "--known", known).code == 0
    return stays, sharing == "one-meter"


@pytest.mark.parametrize(
    ("seed", "months"),
    [(0, MONTHS[:2]), *((seed, MONTHS) for seed in range(7))],
)
def test_the_documents_add_up_to_the_books_and_the_bank_to_the_fees_the_vat_and_the_utility(
    cli, tmp_path, seed, months
):
    chance = random.Random(seed)
    end = date(2017, 3 + len(months), 1) - timedelta(1)
    stays, one_meter = random_street(cli, tmp_path / "street", chance, end)
    billing = write_billing(tmp_path, SIX, {"home-01": {"vat": "0.13"}}, vat=chance.choice(["0.19", "0.055"]))
    run, issued = run_in(tmp_path / "street", tmp_path / "run"), {}
    ends = [*(date(2017, 4 + n, chance.randint(1, 9)) for n in range(len(months) - 1)), end]
    for count, last in enumerate(ends, start=1):
        play_until(run, last)
        # Any order, as members that were refused may have become billable.
        for month in [*chance.sample(MONTHS[: count - 1], count - 1), MONTHS[count - 1]]:
            before = statement(cli, run.folder, month)["members"]
            ended = cli(
                "invoice", run.folder, "--month", month, "--billing", billing, "--out", tmp_path / month
            )
            waiting = [name for name, own in before.items() if own["unmetered_slots"]]
            assert ended.code == bool(waiting) and all(name in ended.err for name in waiting), ended.err
            files = contents(tmp_path / month)
            assert files.pop("invoices.csv") and files.items() >= issued.get(month, {}).items()
            issued[month] = files
            for name, net in signed(tmp_path / month, "net").items():
                has_days = f"{stays[name][0]:%Y-%m}" <= month <= f"{stays[name][1] - timedelta(1):%Y-%m}"
                assert net == before[name]["community"] + FEE * has_days

    assert cli("report", run.folder).code == 0
    books, outs = booked(run.folder, months), [tmp_path / month for month in months]
    numbers = sorted(int(row["number"]) for out in outs for row in rows_of(out / "invoices.csv"))
    assert numbers == list(range(1, len(numbers) + 1))
    assert stated_in(cli, run.folder, months) == paid_in(run.folder)
    memberships = Counter()
    for number, (name, (first, away)) in enumerate(stays.items(), start=1):
        memberships[name] = FEE * len({day.month for day in Period(first, (away - first).days).dates()})
        net = sum(signed(out, "net")[name] for out in outs) - memberships[name]
        assert abs(net - owed_to_community(books, name, one_meter=one_meter)) <= HALF_CENT
        assert [moved(out).get(iban(number), 0) for out in outs] == [
            signed(out, "gross")[name] for out in outs
        ]

    kept = sum(
        n for (_, market), n in books.items() if market == "fee" or (one_meter and market == "utility")
    )
    vat = sum(signed(out, "vat").total() for out in outs)
    pools_rounding = books["pool", "retail"]
    banked = sum(sum(moved(out).values()) for out in outs)
    assert abs(banked + pools_rounding - (kept + memberships.total() + vat)) <= HALF_CENT * len(SIX)
    assert abs(pools_rounding) < Decimal("0.05")


@pytest.fixture
def late(cli, tmp_path):
    """A run in which home-01's readings of two days in March are corrected on April 4."""
    right = street_in_spring(tmp_path / "right", days=36, markets=("retail",), sharing="own-keys")
    return run_in(corrected(cli, right, {"home-01": 0.2}, known="2017-04-04"), tmp_path / "run")


def test_a_correction_to_an_invoiced_month_shows_its_kwh_and_days_on_the_next(cli, late, tmp_path):
    billing, out, run = write_billing(tmp_path / "wrong", FOUR), tmp_path / "out", late.folder
    play_until(late, date(2017, 4, 2))
    assert "can change until it is invoiced" in cli("statement", run, "--month", MARCH).out
    invoice(cli, run, MARCH, billing, out)
    march, files, sold = cli("statement", run, "--month", MARCH).out, contents(out), signed(out, "energy_kwh")
    assert march.count("This is final, as invoiced on") == 4
    simulate(late)
    assert cli("statement", run, "--month", MARCH).out == march and cli("report", run).code == 0

    rows = (
        row for row in rows_of(run / "flows.csv") if (row["node"], row["market"]) == ("home-01", "retail")
    )
    change = (
        sum(Decimal(row["energy_kwh"]) for row in rows if row["slot_start"] < "2017-04-01T07")
        - sold["home-01"]
    )
    stated = statement(cli, run, APRIL)["members"]["home-01"]["corrections"]
    assert (
        stated["days"] == list(DAYS)
        and change == stated["neighbours"]["bought_kwh"] - stated["neighbours"]["sold_kwh"] != 0
    )
    more_kwh, text = stated["neighbours"]["sold_kwh"], cli("statement", run, "--member", "home-01").out
    assert "for corrections to 2 days from 2017-03-28 to 2017-03-29" in text and f" {more_kwh:.3f} " in text

    edit(billing.with_name("members.csv"), "M-2,", "M-22,")
    edit(billing.with_name("members.csv"), "M-4,", "M-2,")
    assert '"home-02" has been debited under it' in invoice(cli, run, APRIL, billing, out, code=2).err
    edit(billing.with_name("members.csv"), "M-2,", "M-4,")
    invoice(cli, run, APRIL, billing, out)
    text = text_of(out / f"{APRIL}-home-01.pdf")
    assert f"Correction: Sold to the community {more_kwh:.3f}" in text and "28\N{EN DASH}29 Mar 2017" in text
    assert rows_of(out / "invoices.csv")[0]["number"] == "7"
    assert contents(out / MARCH) == {name: own for name, own in files.items() if MARCH not in name}

    # On its own host, a member needs only what came with its invoices.
    (home := tmp_path / "mine").mkdir()
    shutil.copy(run / "nodes/home-01/ledger.db", home)
    assert not statement(cli, home, MARCH)["final"]
    assert cli("statement", home, "--final", out / f"{MARCH}-home-01.json").out in march
    own, invoiced = (statement(cli, folder, APRIL)["members"]["home-01"] for folder in (home, run))
    assert own == invoiced | {"final": False, "invoiced": None} != invoiced
    assert overview(home / "ledger.db", date(2017, 3, 28), None)["month"]["invoiced"]
    assert 'no ledger of "home-02"' in cli("statement", home, "--final", out / f"{MARCH}-home-02.json").err
    assert "is no final statement" in cli("statement", home, "--final", out / f"{MARCH}-home-01.pdf").err

    # `deploy` brings them to the hosts, if the billing file lies in the community's folder.
    street = load_community(tmp_path / "wrong")
    stage(street, "home-01", street.addresses, tmp_path / "staged")
    assert len(finals_in(tmp_path / "staged/settings" / MEMBER_FOLDER, "home-01")) == 2


def test_a_final_statement_that_the_members_ledger_does_not_bear_out_is_noted(cli, run, billing, tmp_path):
    invoice(cli, run, MARCH, billing, out := tmp_path / "out")
    final = json.loads((file := out / f"{MARCH}-home-02.json").read_text())
    final["days"]["2017-03-27"][1]["fees"] += 10**9
    file.write_text(json.dumps(final))
    assert (
        "other amounts than its ledger has booked, for 2017-03-27"
        in cli("statement", run, "--final", file).out
    )
    file.write_text(json.dumps(final | {"format": 2}))
    assert "Upgrade wattmesh" in cli("statement", run, "--final", file).err


@pytest.mark.parametrize("ledger_is_late", [False, True])
def test_a_leaver_that_has_unplugged_its_node_is_still_billed_a_neighbours_correction(
    cli, billing, tmp_path, ledger_is_late
):
    right = street_in_spring(tmp_path / "right", days=36, markets=("retail",))
    edit(right / "community.toml", 'name = "home-02"', 'name = "home-02"\nleaves = 2017-03-31')
    run = run_in(corrected(cli, right, {"home-01": 0.1}, known="2017-04-10"), tmp_path / "run")
    play_until(run, date(2017, 4, 2))
    invoice(cli, run.folder, MARCH, billing, tmp_path / MARCH)
    unplugged(replace(run, period=Period(FIRST, 20)), "home-02", 8)
    assert "Nothing new" in invoice(cli, run.folder, APRIL, billing, tmp_path / APRIL, code=1).out
    simulate(replace(run, nodes=[node for node in run.nodes if node.name != "home-02"]))
    if ledger_is_late:
        lacking = shutil.copytree(run.folder, tmp_path / "lacking", ignore=shutil.ignore_patterns("home-02"))
        ended = invoice(cli, lacking, APRIL, billing, tmp_path / APRIL, code=1)
        assert "Not billed: home-02. The ledger is not here" in ended.err
    invoice(cli, run.folder, APRIL, billing, tmp_path / APRIL)
    assert cli("report", run.folder).code == 0
    march, april = (signed(tmp_path / month, "net")["home-02"] for month in MONTHS[:2])
    assert (
        april > 0
        and abs(march - FEE + april - owed_to_community(booked(run.folder, MONTHS), "home-02")) <= HALF_CENT
    )


def test_a_month_that_an_earlier_release_has_ended_keeps_its_bill(cli, late, billing, tmp_path, monkeypatch):
    def as_released(journal, day, kind, record, deal=None, add=Journal.add):
        is_closing = isinstance(record, records.Closing)
        add(
            journal,
            day,
            kind,
            msgspec.structs.replace(record, awaits_invoice=False) if is_closing else record,
            deal,
        )

    with monkeypatch.context() as released:
        released.setattr(Journal, "add", as_released)
        play_until(late, date(2017, 4, 2))
    march = statement(cli, late.folder, MARCH)
    simulate(late)
    assert statement(cli, late.folder, MARCH) == march and march["final"]
    assert statement(cli, late.folder, APRIL)["members"]["home-01"]["corrections"]["days"] == list(DAYS)
    assert "has not been invoiced" not in invoice(cli, late.folder, APRIL, billing, tmp_path / "out").out
    assert cli("report", late.folder).code == 0
    assert stated_in(cli, late.folder, MONTHS[:2]) == paid_in(late.folder)


def test_a_correction_in_another_currency_is_named_and_not_added(cli, billing, tmp_path):
    right = street_in_spring(tmp_path / "right", days=9, markets=("retail",))
    assert cli("amend", right, "--start", "2017-04-01", "--set", "currency=CHF").code == 0
    street = corrected(cli, right, {"home-01": 0.2}, known="2017-04-03")
    invoice(cli, simulated(cli, street, "before", "--days", 7), MARCH, billing, tmp_path / "out")
    invoice(cli, run := simulated(cli, street, "run"), MARCH, billing, tmp_path / "out")
    assert not statement(cli, run, APRIL)["members"]["home-01"]["corrections"]["days"]
    assert "2017-03-28 to 2017-03-29 were billed in another currency" in cli("statement", run).out


def test_a_month_that_is_passed_over_is_named_and_can_be_invoiced_later(cli, late, billing, tmp_path):
    simulate(late)
    assert "2017-03 has not been invoiced" in invoice(cli, late.folder, APRIL, billing, tmp_path / APRIL).out
    invoice(cli, late.folder, MARCH, billing, tmp_path / MARCH)
    assert cli("report", late.folder).code == 0
    books = booked(late.folder, MONTHS)
    for name in FOUR:
        net = sum(signed(tmp_path / month, "net")[name] - FEE for month in MONTHS[:2])
        assert abs(net - owed_to_community(books, name)) <= HALF_CENT
