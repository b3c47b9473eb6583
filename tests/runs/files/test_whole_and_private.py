"""What commands leave on the disk: whole files or none, which only their owner can read."""

import os
from itertools import count

import pytest

import wattmesh
from tests.runs.files.support import at_change, contents, hampered, put_back, with_room_for
from tests.support import APRIL, has_logged, rehearse, started, wait_until
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.keys import keys_in

ONE_DAY = f"--start {APRIL} --days 1"
FAIL_OR_KILL = [False, pytest.param(True, marks=pytest.mark.daemons)]
NEW_KEYS = ["rekey street home-01", "handover street", "handover street --out heir.key"]
WRITERS = [
    *NEW_KEYS,
    "rekey street/nodes/home-01",
    "init new --meters better.csv --timezone UTC --import-price 0.3 --export-price 0.08",
    "invite street dan --out invitation",
    "amend street --start 2018-01-01 --set seed=1",
    "revoke street home-02",
    "correct street/nodes/home-01 better.csv",
    "backup street/nodes/home-01 copy.db",
    "report street",
    "keys street --out keys.csv",
    "meter better.csv --out plain.csv",
    "fpga bundle board",
    "deploy street compose --out containers",
]


@pytest.fixture(autouse=True)
def open_umask():
    before = os.umask(0)
    yield
    assert os.umask(before) == 0


def open_to_others(*folders):
    return [p for top in folders for p in (top, *top.rglob("*")) if p.stat().st_mode & 0o077]


def afresh(traded, here):
    os.chdir(put_back(traded, here))


@pytest.mark.parametrize("command", WRITERS)
def test_a_full_disk_changes_nothing_and_what_is_written_is_private(cli, traded, here, command):
    assert cli(*command.split()).code == 0 and contents(here) != contents(traded)
    assert open_to_others(*here.iterdir()) == [here / "better.csv"]
    largest = max(len(new) for name, new in contents(here).items() if new != contents(traded).get(name))
    for size in (0, min(largest - 1, 2000)):
        afresh(traded, here)
        ended = hampered(with_room_for(size), *command.split())
        assert ended.code == 3 and "Check the disk" in ended.err and ended.err.count("\n") == 1
        assert contents(here) == contents(traded)


@pytest.mark.soak
@pytest.mark.parametrize("kill", FAIL_OR_KILL)
@pytest.mark.parametrize("command", NEW_KEYS)
def test_new_keys_that_are_cut_short_at_any_point_change_nothing_or_can_be_finished(
    cli, traded, here, command, kill
):
    street = here / "street"

    def lost_keys():
        directory = load_community(street).directory()
        held = {keys_in(p).signing_key for p in here.rglob("*") if p.suffix in (".key", ".pending", ".old1")}
        return {directory.founding_key, directory.roster["home-01"].signing_key} - held

    assert cli(*command.split()).code == 0
    for number in count():
        afresh(traded, here)
        if (ended := hampered(at_change(number, kill=kill), *command.split())).code == 0:
            break
        assert not lost_keys()
        assert kill or "new key is certified" in ended.err or contents(here) == contents(traded)
        assert (here / "heir.key").exists() or cli(*command.split()).code == 0
        if "--out" in command:
            (here / "heir.key").replace(street / "founding.key")
        assert not lost_keys() and not list(here.rglob("*.pending"))
        assert cli("amend", street, "--start", "2018-01-01", "--set", "seed=1").code == 0
        assert cli("audit", street).code == 0
    assert number >= 6


@pytest.mark.parametrize("kill", FAIL_OR_KILL)
def test_an_init_that_is_cut_short_leaves_all_of_a_community_or_none(cli, here, kill):
    command = "init {} --meters better.csv --timezone UTC --import-price 0.3 --export-price 0.08"
    assert cli(*command.format("whole").split()).code == 0
    for number in count():
        if hampered(at_change(number, kill=kill), *command.format(number).split()).code == 0:
            break
        assert (here / str(number)).exists() or cli(*command.format(number).split()).code == 0
        assert contents(here / str(number)).keys() == contents(here / "whole").keys()
    assert number >= 8


def test_a_run_is_private_by_every_door_and_an_older_one_becomes_so(cli, here):
    community = wattmesh.Community.load(here / "street")
    community.simulate(APRIL, 1, out=here / "api/run")
    assert cli(*f"simulate street --out run {ONE_DAY}".split()).code == 0
    assert open_to_others(here / "api", here / "run") == []
    for path in (here / "run", *(here / "run").rglob("*")):
        path.chmod(0o755)
    assert cli(*f"simulate street --out run {ONE_DAY} --resume".split()).code == 0
    assert open_to_others(here / "run") == []


def test_the_folder_that_the_user_works_in_keeps_its_mode(cli, here):
    (work := here / "work").mkdir(0o755)
    os.chdir(work)
    assert cli(*f"simulate ../street --out . {ONE_DAY}".split()).code == 0
    assert open_to_others(work) == [work]


def test_a_live_node_makes_an_older_folder_private_and_keeps_it_so(here):
    rehearse(here / "street", day_s=100, days=3, begins_in_s=100)
    for path in (home := here / "street/nodes/home-01", home / "ledger.db", home / "meter.csv"):
        path.chmod(0o755)
    with started("node", home):
        wait_until(lambda: has_logged(here / "street", "home-01", "resumed"))
        assert (home / "meter.db-wal").exists()
        assert (home / "ledger.db-shm").exists() and open_to_others(home) == []


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_what_root_writes_for_a_daemons_user_is_that_users(cli, here):
    for path in (street := here / "street", *street.rglob("*")):
        os.chown(path, 4321, 4321)
    street.chmod(0o755)
    assert cli("rekey", street, "home-01").code == 0
    assert cli("correct", street / "nodes/home-01", "better.csv").code == 0
    assert {path.stat().st_uid for path in street.rglob("*")} == {4321}
    assert open_to_others(street) == [street, street / "certificates.toml"]
