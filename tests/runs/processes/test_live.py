"""Daemons on a fast wall clock, while members come, go, move and lose their ledgers."""

import json
import re
import signal
import sys
import urllib.error
import urllib.request
from contextlib import ExitStack
from datetime import date
from decimal import Decimal
from pathlib import Path

import pytest
import zmq
from prometheus_client.parser import text_string_to_metric_families

from tests.support import (
    edit,
    free_port,
    give_free_ports,
    has_logged,
    log_of,
    rehearse,
    rows_of,
    started,
    street_folder,
    wait_until,
)
from wattmesh._audit.run import audit
from wattmesh_deploy.community.founder import endpoints
from wattmesh_node.net.client import ask_nodes
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.keys import read_keys
from wattmesh_protocol.codec import encode_frame
from wattmesh_protocol.messages import AskStatus, Ping

pytestmark = pytest.mark.daemons

THREE = ("home-01", "home-02", "home-03")
PRICES = ("--import-price", "0.30", "--export-price", "0.08")


@pytest.fixture
def street(tmp_path):
    give_free_ports(street := street_folder(tmp_path / "street", THREE, days=70))
    return street


@pytest.fixture
def start():
    with ExitStack() as stack:
        yield lambda folder: stack.enter_context(started("node", folder))


def closed_with_saving(street, name):
    lines = log_of(street, name, "day_closed") if has_logged(street, name, "day_closed") else []
    return [line["day"] for line in lines if line["bill"] != line["bill_alone"]]


def days_traded(street, name):
    """By slots after noon UTC, which lie on the same date in the street."""
    rows = (
        row for row in rows_of(street / "flows.csv") if row["node"] == name and row["market"] != "utility"
    )
    return sorted({row["slot_start"][:10] for row in rows if row["slot_start"][11:13] > "12"})


def stop(daemons):
    for daemon in daemons.values():
        daemon.terminate()
    assert {daemon.wait(30) for daemon in daemons.values()} == {0}


def get(port, path):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            f"http://127.0.0.1:{port}{path}", timeout=10
        ) as answer:
            return answer.status, answer.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def test_a_member_joins_and_trades_and_a_revoked_one_is_shut_out(cli, tmp_path, street, start, street_files):
    rehearse(street, day_s=5, days=60, begins_in_s=5)
    metrics, new = free_port(), tmp_path / "new"
    edit(street / "nodes/home-01/node.toml", "[meter]", f"[metrics]\nport = {metrics}\n[meter]")
    assert cli("invite", street, "newcomer", "--out", tmp_path / "invitation").code == 0
    founding = (street / "founding.key").rename(tmp_path / "safe")
    daemons = {name: start(street / "nodes" / name) for name in THREE}
    wait_until(lambda: all(has_logged(street, name, "started") for name in THREE))

    peer = re.findall(r'address = "(.*)"', (street / "community.toml").read_text())[1]
    joining = ("--address", f"127.0.0.1:{free_port()}", "--peer", peer, "--meter", street_files[3], *PRICES)
    assert cli("join", tmp_path / "invitation", new, *joining).code == 0
    assert "has been used" in cli("join", tmp_path / "invitation", tmp_path / "thief", *joining).err
    edit(new / "nodes/newcomer/node.toml", "deadline_s = 10", "deadline_s = 2")
    daemons["newcomer"] = start(new / "nodes/newcomer")
    wait_until(lambda: closed_with_saving(new, "newcomer") and closed_with_saving(street, "home-03"))

    statuses = json.loads(cli("status", street, "--json", "--wait", 20).out)
    assert {name: status["members"] for name, status in statuses.items()} == dict.fromkeys(daemons, 4)
    assert cli("status", street / "nodes/home-02").code == 0 and "operator.key" in cli("status", new).err
    founder = read_keys(founding, load_community(street).client_keys.guest_key, "the founder")
    nodes = endpoints(load_community(street), load_community(street).directory())
    assert not ask_nodes(founder.link_secret, nodes, AskStatus(), 0.5), "a guest must not see the status"
    families = text_string_to_metric_families(get(metrics, "/metrics")[1])
    assert {family.name: family.samples[0].value for family in families}["wattmesh_members"] == 4
    assert get(metrics, "/health") == (200, "ok\n")

    founding.rename(street / "founding.key")
    daemons["home-03"].send_signal(signal.SIGSTOP)  # Its links stay open, and it hears of nothing.
    revoked = cli("revoke", street, "home-03").out
    daemons["home-03"].send_signal(signal.SIGCONT)
    assert "2 members have been told" in revoked  # The newcomer hears it from them.
    left = re.search(r"from (.*)\.", revoked)[1]
    wait_until(lambda: closed_with_saving(new, "newcomer")[-1] > left)
    assert any("revoked" in line["reason"] for line in log_of(street, "home-01", "message_dropped"))
    wait_until(lambda: has_logged(street, "home-03", "key_refused"))
    shut_out = cli("status", street / "nodes/home-03")
    assert shut_out.code == 3 and "may be revoked" in shut_out.out
    stop(daemons)

    (new / "nodes/newcomer").rename(street / "nodes/newcomer")
    assert cli("report", street).code == 0
    assert days_traded(street, "home-03")[-1] < left < days_traded(street, "newcomer")[-1]


def test_a_member_that_moves_and_loses_its_ledger_comes_back_and_signs_nothing_twice(
    cli, tmp_path, street, start
):
    rehearse(street, day_s=5, days=60, begins_in_s=5)
    daemons = {name: start(street / "nodes" / name) for name in THREE}
    home = street / "nodes/home-01"
    wait_until(lambda: closed_with_saving(street, "home-01"))
    assert cli("backup", home, tmp_path / "copy.db").code == 0
    assert "nothing is overwritten" in cli("backup", home, tmp_path / "copy.db").err
    assert "in the way" in cli("restore", home, tmp_path / "copy.db").err

    copied = len(closed_with_saving(street, "home-01"))
    lost = wait_until(lambda: closed_with_saving(street, "home-01")[copied:])[0]
    daemons["home-01"].kill()
    daemons["home-01"].wait()
    for file in home.glob("ledger.db*"):
        file.unlink()
    first_safe = re.search(r"again from (.*)\.", cli("restore", home, tmp_path / "copy.db").out)[1]
    edit(home / "node.toml", "[meter]", f'address = "127.0.0.1:{free_port()}"\n[meter]')
    daemons["home-01"] = start(home)
    wait_until(lambda: closed_with_saving(street, "home-01")[-1] >= first_safe)
    stop(daemons)

    lines = log_of(street, "home-01")
    restarted = lines[[line["event"] for line in lines].index("resumed") :]
    assert (
        min(line["deal"].split("/")[1] for line in restarted if line["event"] in ("called", "offered"))
        >= first_safe
    )
    assert "did not stop cleanly" in log_of(street, "home-01", "restarted")[0]["reason"]
    assert log_of(street, "home-02", "roster_changed")[0]["by"] == "whereabouts"
    assert cli("report", street).code == 0 and "restored ledger" not in " ".join(audit(street).notes)
    closed = [line["day"] for line in restarted if line["event"] == "day_closed"]
    assert (
        lost in closed
        and len(closed) == (date.fromisoformat(max(closed)) - date.fromisoformat(min(closed))).days + 1
    )
    assert lost in days_traded(street, "home-01")
    trades = [
        row
        for row in rows_of(street / "flows.csv")
        if row["market"] != "utility" and row["slot_start"] < first_safe
    ]
    assert sum(Decimal(row["amount"]) for row in trades) == 0


@pytest.mark.skipif(sys.platform != "linux", reason="the guard asks Linux")
def test_a_member_with_a_key_cannot_fill_a_daemons_memory_or_files(cli, street):
    rehearse(street, day_s=600, days=60, begins_in_s=0)
    community = load_community(street)
    keys = read_keys(street / "nodes/home-02/secret.key", community.charter.roster["home-02"].link_key, "")
    with ExitStack() as stack:
        daemon = stack.enter_context(started("node", street / "nodes/home-01"))
        wait_until(lambda: has_logged(street, "home-01", "started"))
        context = stack.enter_context(zmq.Context())

        def dial():
            stack.callback((dealer := context.socket(zmq.DEALER)).close, linger=0)
            dealer.curve_secretkey, dealer.curve_publickey = keys.link_secret, keys.link_key
            dealer.curve_serverkey, dealer.reconnect_ivl = community.charter.roster["home-01"].link_key, -1
            dealer.connect(f"tcp://{community.addresses['home-01']}")
            return dealer

        def peak_mb():
            return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{daemon.pid}/status").read_text())[1]) / 1024

        before = peak_mb()
        for cuts, part in enumerate([bytes(2**20)] * 4 + [bytes(2**12)], start=1):
            dial().send_multipart([zmq.Frame(part)] * (2**30 // len(part)), copy=False)
            wait_until(lambda cuts=cuts: len(log_of(street, "home-01", "link_cut")) >= cuts)
        assert peak_mb() - before < 250
        for _ in range(300):
            dial().send(encode_frame(Ping()))
        wait_until(lambda: "too many" in log_of(street, "home-01", "link_cut")[-1]["reason"])
        wait_until(lambda: len(list(Path(f"/proc/{daemon.pid}/fd").iterdir())) < 60)
        assert json.loads(cli("status", street / "nodes/home-01", "--json").out)["home-01"]
