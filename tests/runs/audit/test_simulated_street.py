"""The ledgers of a simulated street, changed after the run."""

import json
import shutil
import sqlite3
from contextlib import closing

import msgspec
import numpy as np
import pytest

from tests.runs.audit.support import rewrite
from tests.support import keys_of, street_run
from wattmesh._audit.run import audit
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_node.ledger.profiles import Profile
from wattmesh_node.ledger.records import Closing, read_opening
from wattmesh_node.ledger.store import Ledger, LedgerReader
from wattmesh_protocol.signing import Signer


@pytest.fixture(scope="session")
def honest(tmp_path_factory):
    folder = tmp_path_factory.mktemp("honest")
    simulate(street_run(folder))
    assert audit(folder).passed
    return folder


@pytest.fixture
def run(honest, tmp_path):
    return shutil.copytree(honest, tmp_path / "run")


def execute(run, statement):
    with closing(sqlite3.connect(run / "nodes/home-02/ledger.db")) as ledger, ledger:
        assert ledger.execute(statement).rowcount == 1


@pytest.mark.parametrize("number", [1, 7])
@pytest.mark.parametrize(
    "change",
    [
        "gate = gate + 1",
        "day = '2017-04-09'",
        "kind = 'dispute'",
        "deal = 'x'",
        "body = CAST(substr(body, 1, length(body) - 1) || x'07' AS BLOB)",
        "body = 12",
        "link = zeroblob(32)",
        "number = 9999",
    ],
)
def test_any_changed_cell_is_named(run, change, number):
    execute(run, f"UPDATE entries SET {change} WHERE number = {number}")
    assert f"home-02/ledger.db: entry {number} " in audit(run).findings[0].message


@pytest.mark.parametrize(
    ("statement", "named"),
    [
        ("DELETE FROM entries WHERE number = 5", "entry 5 is missing"),
        ("DELETE FROM entries WHERE number = (SELECT max(number) FROM entries)", "added or removed"),
        ("UPDATE entries SET body = CAST(x'ff' AS TEXT) WHERE number = 7", "entry 7 "),
        ("UPDATE seal SET entries = 3", "seal"),
        ("UPDATE seal SET signature = zeroblob(64)", "seal"),
        ("UPDATE seal SET signature = 'text'", "seal"),
        ("DELETE FROM seal", "seal"),
    ],
)
def test_a_removed_row_or_a_changed_seal_is_named(run, statement, named):
    execute(run, statement)
    (finding,) = audit(run).findings
    assert "home-02" in finding.message and named in finding.message


def test_the_command_fails_with_the_finding_in_text_and_in_json(cli, run):
    execute(run, "DELETE FROM entries WHERE number = 5")
    as_text, as_json = cli("audit", run), cli("audit", run, "--json")
    (finding,) = json.loads(as_json.out)["findings"]
    assert (as_text.code, as_json.code) == (1, 1) and finding["message"] in as_text.out
    assert "home-02/ledger.db: entry 5 is missing" in finding["message"]


def test_a_damaged_ledger_costs_the_others_no_bill(cli, run):
    execute(run, "DELETE FROM entries WHERE number = 5")
    assert cli("report", run).code == 1
    bills = (run / "bills.csv").read_text()
    assert "\nhome-01," in bills and "\nhome-02," not in bills and (run / "flows.csv").exists()
    assert "entry 5 is missing" in (run / "report.html").read_text()


def test_a_ledger_that_is_cut_or_from_another_run_fails_and_a_missing_one_is_noted(run, tmp_path):
    path = run / "nodes/home-02/ledger.db"
    path.write_bytes(path.read_bytes()[:9000])
    assert "home-02" in audit(run).findings[0].message
    path.unlink()
    verdict = audit(run)
    assert verdict.passed and verdict.notes == ["Members with no ledger here: home-02."]
    simulate(street_run(tmp_path / "other"))
    shutil.copy(tmp_path / "other/nodes/home-02/ledger.db", path)
    assert "other settings" in audit(run).findings[0].message


def cheaper(entry, record):
    if entry.kind != "outcome" or not record.attachment:
        return record
    cells = np.frombuffer(record.attachment, "<i4").copy()
    cells[-1] -= 1
    return msgspec.structs.replace(record, attachment=cells.tobytes())


def without_deliveries(entry, record):
    return None if entry.deal.startswith("delivery") else record


def with_a_lower_bill(entry, record):
    return Closing("0", record.bill_alone) if entry.kind == "closing" else record


def without_generation(kind):
    def edit(entry, record):
        if entry.kind != kind:
            return record
        day = record.day()
        day.generation_wh[:] = 0
        return Profile.of(record.stage, day)

    return edit


def with_forged_calls(entry, record):
    return msgspec.structs.replace(record, signature=bytes(64)) if entry.kind == "call" else record


@pytest.mark.parametrize(
    ("name", "edit", "finding"),
    [
        ("home-02", cheaper, "home-02 booked trades that the outcome does not give it"),
        ("home-01", cheaper, "home-01 signed an outcome that its offers do not give"),
        ("home-02", without_deliveries, "home-02's ledger lacks the offer that it signed"),
        ("home-01", without_deliveries, "home-01's ledger lacks what it sent"),
        ("home-02", with_a_lower_bill, "the closing entry differs"),
        ("home-01", without_generation("reading"), "but its meter allows 0 Wh"),
        ("home-01", without_generation("forecast"), "but its forecast allows 0 Wh"),
        ("home-02", with_forged_calls, "home-02 holds a false statement"),
    ],
)
def test_a_member_cannot_rewrite_its_own_ledger_unseen(run, name, edit, finding):
    rewrite(run, name, edit)
    verdict = audit(run)
    assert any(finding in found.message for found in verdict.findings) and verdict.marked == {name}


def test_only_its_owner_can_seal_a_ledger(run):
    rewrite(run, "home-02", lambda entry, record: record)
    assert audit(run).passed
    rewrite(run, "home-02", lambda entry, record: record, key="home-01")
    assert "the seal was changed" in audit(run).findings[0].message


def test_each_ledger_passes_alone(honest):
    assert all(audit(folder).passed for folder in (honest / "nodes").iterdir())


@pytest.mark.parametrize("name", ["home-01", "home-02"])
def test_a_copy_that_was_taken_at_any_moment_is_no_finding(run, name):
    path = run / "nodes" / name / "ledger.db"
    with LedgerReader(path) as reader:
        signer, entries = (
            Signer(read_opening(reader).charter, keys_of(name).signing_seed),
            list(reader.entries()),
        )
    for length in list({(e.deal.partition("/")[0], e.kind): e.number for e in entries}.values())[::-1]:
        with Ledger(path, signer, durable=False) as ledger:
            ledger.cut_back(min(length, ledger.last.number))
        assert audit(run).findings == [], entries[length - 1]
