"""However often a month is invoiced, and whatever goes wrong, each member is billed once."""

import multiprocessing
import os
import shutil
import signal
import sqlite3
import sys
from contextlib import closing
from itertools import count

import pytest

from tests.node.ledger.support import sql
from tests.runs.billing.support import (
    CREDITOR_ID,
    check_schema,
    contents,
    iban,
    invoice,
    moved,
    payments,
    signed,
    text_of,
    write_billing,
)
from tests.runs.years.support import leave_out, simulated, spoil, statement, street_in_spring
from tests.support import FOUR, edit, rows_of
from wattmesh._billing import out_folder
from wattmesh._billing.record import Record
from wattmesh._cli.main import main

pytestmark = pytest.mark.soak

MARCH = "2017-03"
ACCOUNTS = {iban(n): name for n, name in enumerate(FOUR, start=1)}


def check_billed_once(out):
    assert [row["number"] for row in rows_of(out / "invoices.csv")] == list("123456")
    assert {ACCOUNTS[account]: amount for account, amount in moved(out).items()} == signed(out, "gross")
    assert len(list(out.glob("*.pdf"))) == len(moved(out)) == 4


def forked(run, billing, out, prepare=lambda: None):
    def command():
        prepare()
        sys.argv = [
            "wattmesh",
            *map(str, ("invoice", run, "--month", MARCH, "--billing", billing, "--out", out)),
        ]
        main()

    process = multiprocessing.get_context("fork").Process(target=command)
    process.start()
    return process


def test_a_second_run_gives_the_same_files_anywhere_even_with_other_settings(
    cli, run, spring, billing, tmp_path
):
    invoice(cli, run, MARCH, billing, out := tmp_path / "out")
    check_billed_once(out)
    first = contents(out)
    write_billing(billing.parent, FOUR[:2], {"home-01": {"name": "Another"}}, vat="0.07")
    (out / f"{MARCH}-home-01.pdf").write_text("spoilt")
    fetched_anew = shutil.copytree(spring / "run", tmp_path / "fetched")
    for folder, target in ((run, out), (fetched_anew, tmp_path / "other")):
        ended = invoice(cli, folder, MARCH, billing, target)
        assert contents(target) == first and "only once" in ended.out and "Nothing new" in ended.out
        assert statement(cli, folder, MARCH)["final"]


@pytest.mark.parametrize(
    ("owner", "name", "calls"), [(Record, "add_final", 2), (out_folder, "write_atomically", 3)]
)
def test_a_run_that_is_killed_half_way_is_completed_by_the_next(
    cli, run, billing, tmp_path, owner, name, calls
):
    def prepare():
        real, turns = getattr(owner, name), count()

        def fatal(*arguments, **options):
            if next(turns) == calls:
                os.kill(os.getpid(), signal.SIGKILL)
            real(*arguments, **options)

        setattr(owner, name, fatal)

    (process := forked(run, billing, out := tmp_path / "out", prepare)).join(60)
    assert process.exitcode == -signal.SIGKILL
    written = contents(out)
    assert len(written) == (calls if owner is out_folder else 0)
    invoice(cli, run, MARCH, billing, out)
    check_billed_once(out)
    assert contents(out).items() >= written.items()


def test_runs_at_once_issue_one_set(run, billing, tmp_path):
    processes = [forked(run, billing, tmp_path / name) for name in ("one", "one", "two")]
    for process in processes:
        process.join(90)
    assert [process.exitcode for process in processes] == [0] * 3
    check_billed_once(tmp_path / "one")
    assert contents(tmp_path / "one") == contents(tmp_path / "two")


def test_members_that_were_refused_get_the_next_numbers_and_a_bank_file_of_their_own(
    cli, run, spring, billing, tmp_path
):
    sql(run / "nodes/home-02/ledger.db", "UPDATE entries SET body = body || x'00' WHERE number = 9")
    (run / "nodes/home-03/ledger.db").unlink()
    ended = invoice(cli, run, MARCH, billing, out := tmp_path / "out", code=1)
    assert "home-02. The audit has a finding" in ended.err and "home-03. The ledger is not here" in ended.err
    assert signed(out, "gross").keys() == {"home-01", "home-04"}
    first = contents(out)
    shutil.copytree(spring / "run", run, dirs_exist_ok=True)
    assert "in debits-2.xml" in invoice(cli, run, MARCH, billing, out).out
    check_billed_once(out)
    assert contents(out)["invoices.csv"].startswith(first.pop("invoices.csv"))
    assert contents(out).items() >= first.items()


def test_an_unknown_slot_and_an_old_ledger_hold_up_only_their_members(cli, billing, tmp_path):
    street = street_in_spring(tmp_path / "street", days=9, markets=("retail",))
    right = spoil(street, "home-01", ["2017-03-30"], 1)
    leave_out(street, "home-01", "2017-03-30T1")
    gappy = simulated(cli, street, "gappy", "--days", 7)
    ended = invoice(cli, gappy, MARCH, billing, out := tmp_path / "out", code=1)
    assert "Not billed: home-01. There is no reading for 10 slots" in ended.err and len(moved(out)) == 3
    assert "simulate again, and invoice that folder" in ended.err
    finals = {name: own["final"] for name, own in statement(cli, gappy, MARCH)["members"].items()}
    assert finals == {name: name != "home-01" for name in FOUR}
    assert "is a draft" in invoice(cli, gappy, "2017-04", billing, tmp_path / "april", code=1).err
    assert not (tmp_path / "april").exists()

    corrected = cli("correct", street / "nodes/home-01", right, "--known", "2017-04-02")
    assert corrected.code == 0 and "the night after 2017-04-02" in corrected.out
    invoice(cli, mended := simulated(cli, street, "mended"), MARCH, billing, out)
    check_billed_once(out)
    april = statement(cli, mended, "2017-04")["members"]
    assert (
        april["home-02"]["corrections"]["days"] == ["2017-03-30"]
        and not april["home-01"]["corrections"]["days"]
    )


def test_a_lost_record_is_noticed(cli, run, spring, billing, tmp_path):
    invoice(cli, run, MARCH, billing, out := tmp_path / "out")
    first = contents(out)
    billing.with_suffix(".db").unlink()
    billing.with_suffix(".last").unlink()
    assert "debit the members twice" in invoice(cli, run, MARCH, billing, tmp_path / "other", code=2).err
    fetched_anew = shutil.copytree(spring / "run", tmp_path / "fetched")
    assert "is not overwritten" in invoice(cli, fetched_anew, MARCH, billing, out, code=2).err
    assert contents(out) == first and not (tmp_path / "other").exists()


def test_a_lost_record_is_noticed_in_the_communitys_folder_when_the_run_is_new(cli, run, spring, tmp_path):
    billing = write_billing(shutil.copytree(spring / "street", tmp_path / "street"), FOUR)
    invoice(cli, run, MARCH, billing, tmp_path / "out")
    billing.with_suffix(".db").unlink()
    billing.with_suffix(".last").unlink()
    simulated_anew = shutil.copytree(spring / "run", tmp_path / "anew")
    ended = invoice(cli, simulated_anew, MARCH, billing, tmp_path / "other", code=2)
    assert "debit the members twice" in ended.err and not (tmp_path / "other").exists()


@pytest.mark.parametrize("is_backed_up", [False, True])
def test_a_lost_or_old_record_is_noticed_when_the_run_and_the_folder_are_new(
    cli, run, spring, billing, tmp_path, is_backed_up
):
    (run / "nodes/home-02/ledger.db").unlink()
    invoice(cli, run, MARCH, billing, tmp_path / "out", code=1)
    backup = (record := billing.with_suffix(".db")).read_bytes()
    invoice(cli, shutil.copytree(spring / "run", tmp_path / "whole"), MARCH, billing, tmp_path / "out")
    record.write_bytes(backup) if is_backed_up else record.unlink()
    fetched_anew = shutil.copytree(spring / "run", tmp_path / "fetched")
    ended = invoice(cli, fetched_anew, MARCH, billing, tmp_path / "other", code=2)
    assert "debit the members twice" in ended.err and not (tmp_path / "other").exists()


def test_a_changed_account_or_creditor_is_flagged_in_the_next_debit_alone(
    cli, billing, tmp_path, monkeypatch
):
    street = street_in_spring(tmp_path / "street", FOUR[1::2], days=37, markets=())
    run = simulated(cli, street, "run")

    def amendments(month):
        invoice(cli, run, month, billing, out := tmp_path / month)
        check_schema(out / "debits.xml")
        return {
            account: [part.text for part in details.iter() if part.text]
            for account, debit in payments(out / "debits.xml").items()
            if debit.findtext(".//{*}AmdmntInd") == "true"
            for details in debit.iterfind(".//{*}AmdmntInfDtls")
        }

    assert not amendments(MARCH)
    edit(billing.with_name("members.csv"), iban(2), iban(22))
    assert amendments("2017-04") == {iban(22): ["SMNDA"]}
    edit(billing, "Sunny Street", "Sunny Town")
    edit(billing, CREDITOR_ID, "DE79ZZZ01234567890")
    monkeypatch.setattr("wattmesh._billing.books.is_over", lambda *_: True)
    former = ["Sunny Street", CREDITOR_ID, "SEPA"]
    assert amendments("2017-05") == {iban(22): former, iban(4): former}


def test_a_record_that_is_newer_or_damaged_is_named(cli, run, billing, tmp_path):
    invoice(cli, run, MARCH, billing, out := tmp_path / "out")
    with closing(sqlite3.connect(record := billing.with_suffix(".db"))) as db:
        db.execute("PRAGMA user_version = 2")
    assert "has format 2, not 1" in invoice(cli, run, MARCH, billing, out, code=2).err
    record.write_bytes(b"spoilt" * 1000)
    assert "billing.db: is damaged" in invoice(cli, run, MARCH, billing, out, code=3).err


def test_another_community_cannot_take_this_ones_documents_for_its_own(cli, run, billing, tmp_path):
    invoice(cli, run, MARCH, billing, tmp_path / "out")
    other = simulated(cli, street_in_spring(tmp_path / "street", days=7, markets=()), "other")
    assert "billing file of its own" in invoice(cli, other, MARCH, billing, tmp_path / "two", code=2).err


def test_a_preview_issues_nothing(cli, run, billing, tmp_path):
    invoice(cli, run, MARCH, billing, out := tmp_path / "out", flags=["--preview"])
    table, text = (out / "preview.csv").read_bytes(), text_of(out / f"preview-{MARCH}-home-02.pdf")
    assert "PREVIEW, not issued" in text and "RF" not in text and not list(out.glob("*.xml"))
    assert not statement(cli, run, MARCH)["final"]
    edit(billing.with_name("members.csv"), "Household 2", "Mended Name")
    invoice(cli, run, MARCH, billing, out)
    check_billed_once(out)
    assert (out / "invoices.csv").read_bytes() == table and "Mended Name" in text_of(
        out / f"{MARCH}-home-02.pdf"
    )
