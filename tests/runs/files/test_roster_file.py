"""A large community's ledgers hold no roster, and still open, alone and as backups."""

import shutil
from datetime import timedelta

import pytest

from tests.support import APRIL, home, run_of, street
from wattmesh._audit.run import audit
from wattmesh_deploy.community.runs import open_run
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_node.ledger import roster_file
from wattmesh_node.ledger.backup import back_up, restore
from wattmesh_node.ledger.records import read_opening
from wattmesh_node.ledger.store import LEDGER_FILE, LedgerReader
from wattmesh_protocol.directory import Directory


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(roster_file, "MOST_IN_A_LEDGER", 3)
    run = run_of(tmp_path / "run", [home(name) for name in list(street())[:4]], days=1)
    simulate(run)
    return run


def file_of(run, name):
    (path,) = run.node_folder(name).glob("roster-*.bin")
    return path


def charter_in(path):
    with LedgerReader(path) as ledger:
        return read_opening(ledger).charter


def test_a_run_stores_the_roster_once_and_passes_its_audit(run):
    assert len({file_of(run, node.name).stat().st_ino for node in run.nodes}) == 1
    ledger = (run.node_folder("home-01") / LEDGER_FILE).read_bytes()
    assert not any(member.link_key in ledger for member in run.charter.members)
    assert audit(run.folder).passed


def test_a_members_folder_opens_by_itself(run, tmp_path, cli):
    shutil.copytree(run.node_folder("home-01"), tmp_path / "home-01")
    shutil.rmtree(run.folder)
    assert charter_in(tmp_path / "home-01" / LEDGER_FILE) == run.charter
    assert cli("explain", tmp_path / "home-01", "--at", f"{APRIL} 13:00").code == 0


@pytest.mark.parametrize("content", [None, b"", b"\x90"])
def test_a_lost_roster_marks_one_bill_and_comes_back_when_the_node_starts(run, content):
    (path := file_of(run, "home-02")).unlink()
    if content is not None:
        path.write_bytes(content)
    verdict = audit(run.folder)
    assert verdict.marked == {"home-02"} and f"needs {path.name}" in verdict.findings[0].message
    simulate(run)
    assert audit(run.folder).passed


def test_a_resumed_run_finds_its_roster(run):
    assert open_run(run.folder, run.charter, run.nodes, run.period, resume=True).charter == run.charter


@pytest.mark.parametrize("has_copy", [True, False])
def test_a_backup_carries_it_and_a_restore_puts_it_back(run, tmp_path, has_copy):
    folder, copy = run.node_folder("home-01"), tmp_path / "copy.db"
    back_up(folder / LEDGER_FILE, copy)
    shutil.rmtree(folder)
    folder.mkdir()
    assert charter_in(copy) == run.charter
    signer = run.assignment(run.nodes[0]).signer()
    restore(
        copy if has_copy else None,
        folder,
        Directory(run.charter),
        "home-01",
        signer,
        run.period.last + timedelta(1),
    )
    assert charter_in(folder / LEDGER_FILE) == run.charter
