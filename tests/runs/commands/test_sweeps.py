"""Sweeps on this machine's cores, and on a real Dask scheduler and workers on loopback."""

import json
import os
import pickle
import shutil
import signal
import socket
import sys
import time

import psutil
import pytest
from distributed import LocalCluster

import wattmesh
from tests.made_up_weather import OPEN_METEO, send_weather
from tests.price_server import ENERGY_CHARTS
from tests.runs.years.support import spoil
from tests.support import edit, started, street_folder, wait_until
from wattmesh._results import seeds as _seeds
from wattmesh_deploy.processes import sweeps
from wattmesh_deploy.processes.forks import cores
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.node import load_nodes
from wattmesh_orchestrator.accounts.positions import Position
from wattmesh_protocol.errors import FailureError, InputError

ON_LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
    "threads_per_worker": 1,
}


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    return street_folder(tmp_path_factory.mktemp("sweeps") / "street")


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=2, **ON_LOOPBACK) as started:
        yield started


def process_id(_):
    time.sleep(0.2)
    return os.getpid()


def test_a_sweep_gives_what_each_seed_gives_alone(cli, street):
    ended = cli("sweep", street, "--seeds", 3, "--first-seed", 5, "--days", 2, "--faults", "--json")
    community, rows = wattmesh.Community.load(street), json.loads(ended.out)["seeds"]
    assert ended.code == 0 and [row["seed"] for row in rows] == [5, 6, 7]
    alone = [community.simulate(days=2, seed=seed, faults=True) for seed in (5, 6, 7)]
    assert [row["saving"] for row in rows] == [result.saving for result in alone]
    assert [row["traded_kwh"] for row in rows] == pytest.approx(
        [r.markets["traded_kwh"].sum() for r in alone]
    )
    assert community.sweep([7, 5], days=2, faults=True)["saving"].tolist() == [
        alone[2].saving,
        alone[0].saving,
    ]
    assert "Seeds simulated: 3" in cli("sweep", street, "--seeds", 3, "--days", 1).out


@pytest.mark.soak
def test_a_sweep_names_the_seeds_that_break_a_promise(cli, tmp_path, monkeypatch):
    # Without the pool there are later waves, in which a member that forgets its reservations sells twice.
    street = street_folder(tmp_path / "street", markets=("auction",))
    monkeypatch.setattr(Position, "committed", property(lambda position: position.bookings))
    ended = cli("sweep", street, "--seeds", 12, "--days", 3, "--faults")
    assert ended.code == 1 and "is bound to" in ended.err and "Replay it with: wattmesh simulate" in ended.err
    with pytest.raises(FailureError, match="with seed"):
        wattmesh.Community.load(street).sweep(range(12), days=3, faults=True)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("seeds", bad) for bad in ([], [-1], ["a"], 5, range(10**12))),
        ("days", "x"),
        ("days", 1.9),
        ("dask", 5),
    ],
)
def test_a_bad_argument_is_named(street, name, value):
    with pytest.raises(InputError, match=f"(?i){name[:4]}"):
        wattmesh.Community.load(street).sweep(**{"seeds": [1]} | {name: value})


@pytest.mark.parametrize("seeds", [0, -1, 100_001, 10**30])
def test_the_command_states_its_limit(cli, street, seeds):
    ended = cli("sweep", street, "--seeds", seeds)
    assert ended.code == 2 and "1 to 100,000" in ended.err


def sent_by_sweep(cli, street, monkeypatch):
    sent = []
    with monkeypatch.context() as patched:
        patched.setattr(_seeds, "sweep", lambda work, *_: sent.append(pickle.dumps(work)) or [])
        ended = cli("sweep", street, "--seeds", 1, "--start", "2017-04-02", "--days", 2)
    assert sent, ended.err
    return sent[0]


def test_no_secret_is_sent_to_the_workers(cli, tmp_path, feed, monkeypatch):
    home = (street := street_folder(tmp_path / "street")) / "nodes/home-01"
    (home / "password").touch(0o600)
    (home / "password").write_text("sesame-of-the-page")
    prices, weather = f"{feed.url}{ENERGY_CHARTS}&key=sesame", f"{feed.url}{OPEN_METEO}&apikey=sesame"
    edit(home / "node.toml", "# page = { port = 7380", 'page = { password_file = "password", port = 7380')
    edit(home / "node.toml", "import = 0.30", f'import = {{ url = "{prices}", margin = 0.2 }}')
    edit(home / "node.toml", 'forecast = "past"', f'forecast = {{ weather = "{weather}" }}')
    feed.mishaps = [send_weather]
    sent = sent_by_sweep(cli, street, monkeypatch)
    assert b"sesame" not in sent
    for node in load_nodes(load_community(street)):
        assert node.name.encode() in sent
        assert node.keys.signing_seed not in sent and node.keys.link_secret not in sent
    assert pickle.loads(sent)(0).saving > 0 and len(feed.requests) == 2


def test_a_worker_that_lacks_the_communitys_folder_still_has_its_corrections(cli, tmp_path, monkeypatch):
    street = street_folder(tmp_path / "street", markets=("retail",))
    right = pickle.loads(sent_by_sweep(cli, street, monkeypatch))(0)
    assert not cli("correct", street / "nodes/home-01", spoil(street, "home-01", ["2017-04-02"], 0)).code
    sent = sent_by_sweep(cli, street, monkeypatch)
    shutil.rmtree(street)
    assert pickle.loads(sent)(0).saving == right.saving


def test_rows_replace_only_an_earlier_table_of_rows(cli, street, tmp_path):
    def sweep_to(out):
        return cli("sweep", street, "--vary", "seed=1", "--days", 1, "--out", out)

    readings = (own := shutil.copy(street / "nodes/home-01/meter.csv", tmp_path / "home-01.csv")).read_bytes()
    assert "is not overwritten" in sweep_to(own).err and own.read_bytes() == readings
    assert [sweep_to(tmp_path / "rows.csv").code for _ in range(2)] == [0, 0]


def test_all_cores_work():
    assert len(set(sweeps.sweep(process_id, range(3 * cores())))) == cores()


@pytest.mark.soak
@pytest.mark.parametrize("victim", ["worker", "parent", "interrupt"])
def test_a_sweep_that_is_stopped_leaves_nothing_behind(street, tmp_path, victim):
    if cores() == 1:
        pytest.skip("one core needs no workers")
    with started(
        "sweep", street, "--seeds", 5000, "--days", 3, "--faults", env=os.environ | {"TMPDIR": str(tmp_path)}
    ) as sweep:
        wait_until(lambda: len(list(tmp_path.iterdir())) >= 2)
        workers = psutil.Process(sweep.pid).children()
        os.kill(
            workers[0].pid if victim == "worker" else sweep.pid,
            signal.SIGINT if victim == "interrupt" else signal.SIGKILL,
        )
        _, said = sweep.communicate(timeout=60)
    assert (
        sweep.returncode == {"worker": 3, "parent": -9, "interrupt": 130}[victim] and "Traceback" not in said
    )
    assert len(list(tmp_path.iterdir())) <= (victim == "worker")
    wait_until(lambda: not any(w.is_running() and w.status() != psutil.STATUS_ZOMBIE for w in workers))


def test_of_two_failures_the_earlier_case_is_told(monkeypatch):
    def fail(case):
        time.sleep(case)
        raise InputError(f"after {case}")

    monkeypatch.setattr(sweeps, "cores", lambda: 2)
    with pytest.raises(InputError, match=r"after 0\.3"):
        sweeps.sweep(fail, [0.3, 0, 0, 0])


@pytest.mark.daemons
def test_a_cluster_gives_what_this_machine_gives(cli, street, cluster, tmp_path):
    address, workers = cluster.scheduler_address, {worker.pid for worker in cluster.workers.values()}
    assert set(sweeps.sweep(process_id, range(8), address)) == workers

    seeds = ("sweep", street, "--seeds", 4, "--days", 2, "--faults", "--json")
    assert json.loads(cli(*seeds, "--dask", address).out) == json.loads(cli(*seeds).out)

    def figures(out, *more):
        return json.loads(cli("study", "cooperative", "--json", "--out", tmp_path / out, *more).out)[
            "figures"
        ]

    tasks = cluster.scheduler.n_tasks
    assert figures("there", "--dask", address) == figures("here")
    assert cluster.scheduler.n_tasks > tasks


@pytest.mark.daemons
def test_a_users_own_function_goes_to_the_cluster_and_its_error_comes_back(street, cluster):
    community = wattmesh.Community.load(street)
    community.set_forecast("home-02", lambda history, slots: (0.25, 0))
    there = community.sweep([1], days=1, dask=cluster.scheduler_address)
    assert there["saving"].tolist() == [community.simulate(days=1, seed=1).saving]
    community.set_strategy("home-01", lambda situation: 1 / 0)
    with pytest.raises(InputError, match="home-01's strategy") as raised:
        community.sweep([1], days=1, dask=cluster.scheduler_address)
    assert isinstance(raised.value.__cause__, ZeroDivisionError)


@pytest.mark.daemons
def test_a_cluster_that_cannot_work_is_named(cli, street, cluster, monkeypatch):
    def sweep_on(address):
        ended = cli("sweep", street, "--seeds", 1, "--days", 1, "--dask", address)
        return ended.code, ended.err.splitlines()[-1]

    with monkeypatch.context() as patch:
        patch.setattr(sweeps, "_installed", os.getpid)
        code, message = sweep_on(cluster.scheduler_address)
        assert code == 2 and "lacks wattmesh" in message
    monkeypatch.setattr(sweeps, "CLUSTER_ANSWERS_WITHIN_S", 1)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        code, message = sweep_on(f"tcp://127.0.0.1:{unused.getsockname()[1]}")
        assert code == 3 and "No Dask scheduler" in message
    with LocalCluster(n_workers=0, **ON_LOOPBACK) as idle:
        code, message = sweep_on(idle.scheduler_address)
        assert code == 3 and "no worker" in message
    for address in ("", "tcp://127.0.0.1:port", "gopher://127.0.0.1:1"):
        code, message = sweep_on(address)
        assert code == 2 and "no Dask address" in message
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "pip install" in sweep_on(cluster.scheduler_address)[1]
