"""Daemons on a fast wall clock, while members come, go, move and lose their ledgers."""

import json
import re
import signal
import socket
import urllib.error
import urllib.request
from contextlib import ExitStack

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support import (
    edit,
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

pytestmark = pytest.mark.daemons

THREE = ("home-01", "home-02", "home-03")
PRICES = ("--import-price", "0.30", "--export-price", "0.08")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@pytest.fixture
def street(tmp_path):
    give_free_ports(street := street_folder(tmp_path / "street", THREE))
    return street


@pytest.fixture
def start():
    with ExitStack() as stack:
        yield lambda folder: stack.enter_context(started("node", folder))


def days_closed(street, name):
    return (
        [line["day"][-2:] for line in log_of(street, name, "day_closed")]
        if has_logged(street, name, "day_closed")
        else []
    )


def days_traded(street, name):
    flows = rows_of(street / "flows.csv")
    return sorted(
        {
            r["slot_start"][8:10]
            for r in flows
            if r["node"] == name and r["market"] != "utility" and r["slot_start"][11:13] > "12"
        }
    )


def get(port, path):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            f"http://127.0.0.1:{port}{path}", timeout=10
        ) as answer:
            return answer.status, answer.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def test_a_member_joins_and_trades_and_a_revoked_one_is_shut_out(cli, tmp_path, street, start, street_files):
    rehearse(street, day_s=8, days=6, begins_in_s=8)
    metrics = free_port()
    edit(street / "nodes/home-01/node.toml", "[meter]", f"[metrics]\nport = {metrics}\n[meter]")
    assert (
        cli("invite", street, "newcomer", "--start", "2017-04-06", "--out", tmp_path / "invitation").code == 0
    )
    founding = (street / "founding.key").rename(tmp_path / "safe")
    daemons = {name: start(street / "nodes" / name) for name in THREE}
    wait_until(lambda: all(has_logged(street, name, "started") for name in THREE))

    peer = re.findall(r'address = "(.*)"', (street / "community.toml").read_text())[1]
    joining = ("--address", f"127.0.0.1:{free_port()}", "--peer", peer, "--meter", street_files[3], *PRICES)
    assert cli("join", tmp_path / "invitation", tmp_path / "new", *joining).code == 0
    assert "has been used" in cli("join", tmp_path / "invitation", tmp_path / "thief", *joining).err
    edit(tmp_path / "new/nodes/newcomer/node.toml", "deadline_s = 10", "deadline_s = 2")
    daemons["newcomer"] = start(tmp_path / "new/nodes/newcomer")

    wait_until(lambda: "04" in days_closed(street, "home-01"))
    statuses = json.loads(cli("status", street, "--json").out)
    assert {name: status["members"] for name, status in statuses.items()} == dict.fromkeys(daemons, 4)
    assert (
        "home-02" in cli("status", street / "nodes/home-02").out
        and "operator.key" in cli("status", tmp_path / "new").err
    )
    gauges = {
        family.name: family.samples[0].value
        for family in text_string_to_metric_families(get(metrics, "/metrics")[1])
    }
    assert (gauges["wattmesh_members"], gauges["wattmesh_peers"]) == (4, 3) and get(metrics, "/health") == (
        200,
        "ok\n",
    )

    wait_until(lambda: "05" in days_closed(street, "home-03"))
    founding.rename(street / "founding.key")
    daemons["home-03"].send_signal(signal.SIGSTOP)  # Its links stay open.
    assert "3 members have been told" in cli("revoke", street, "home-03").out
    daemons["home-03"].send_signal(signal.SIGCONT)
    assert [daemons[name].wait(90) for name in ("home-01", "home-02", "newcomer")] == [0] * 3
    daemons["home-03"].terminate()
    daemons["home-03"].wait(30)
    assert "revoked" in log_of(street, "home-01", "message_dropped")[0]["reason"]

    (tmp_path / "new/nodes/newcomer").rename(street / "nodes/newcomer")
    assert cli("report", street).code == 0
    assert days_traded(street, "home-03") == ["03", "04", "05"] and days_traded(street, "newcomer")[-2:] == [
        "07",
        "08",
    ]


def test_a_member_that_moves_and_loses_its_ledger_comes_back_and_signs_nothing_twice(
    cli, tmp_path, street, start
):
    rehearse(street, day_s=6, days=7, begins_in_s=8)
    daemons = {name: start(street / "nodes" / name) for name in THREE}
    home = street / "nodes/home-01"
    wait_until(lambda: days_closed(street, "home-01"))
    assert cli("backup", home, tmp_path / "copy.db").code == 0
    assert "nothing is overwritten" in cli("backup", home, tmp_path / "copy.db").err
    assert "in the way" in cli("restore", home, tmp_path / "copy.db").err

    wait_until(lambda: "04" in days_closed(street, "home-01"))
    daemons["home-01"].kill()
    daemons["home-01"].wait()
    for file in home.glob("ledger.db*"):
        file.unlink()
    assert "trades again from 2017-04-07" in cli("restore", home, tmp_path / "copy.db").out
    edit(home / "node.toml", "[meter]", f'address = "127.0.0.1:{free_port()}"\n[meter]')
    daemons["home-01"] = start(home)
    assert [daemon.wait(90) for daemon in daemons.values()] == [0] * 3

    assert log_of(street, "home-02", "roster_changed")[0]["by"] == "whereabouts"
    assert cli("report", street).code == 0 and "restored ledger" in " ".join(audit(street).notes)
    assert {"03", "04", "08", "09"} <= set(days_traded(street, "home-01")) and "06" not in days_traded(
        street, "home-01"
    )
    trades = [row for row in rows_of(street / "flows.csv") if row["market"] != "utility"]
    assert sum(round(float(row["amount"]) * 1e9) for row in trades) == 0
