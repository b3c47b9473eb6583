"""Real daemons and commands on a host whose clock is wrong. The bills are checked on virtual time."""

import json
import subprocess
import sys
import time
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import pytest

from tests.runs.processes import shifted_clock
from tests.runs.processes.test_live import THREE, get
from tests.support import (
    edit,
    free_port,
    give_free_ports,
    has_logged,
    log_of,
    started,
    street_folder,
    wait_until,
)
from wattmesh._audit.run import audit

DAY = 86400


@pytest.fixture
def street(tmp_path):
    give_free_ports(street := street_folder(tmp_path / "street", THREE, live=True))
    for settings in street.glob("nodes/*/node.toml"):
        edit(settings, "deadline_s = 10", "deadline_s = 2")
    return street


@pytest.mark.daemons
def test_a_daemon_waits_for_its_clock_and_reopens_what_it_closed_alone(cli, tmp_path, street):
    home, port, shift = street / "nodes/home-01", free_port(), tmp_path / "shift"
    edit(home / "node.toml", "[meter]", f"[metrics]\nport = {port}\n[meter]")
    edit(
        street / "community.toml",
        "\nfounded",
        f"\nstart = {datetime.now(UTC).date() + timedelta(3)}\nfounded",
    )

    def set_clock(ahead_s):
        (tmp_path / "draft").write_text(str(ahead_s))
        (tmp_path / "draft").replace(shift)

    def logged(event):
        return log_of(street, "home-01", event) if has_logged(street, "home-01", event) else []

    set_clock(-time.time())
    with ExitStack() as stack:
        command = sys.executable, shifted_clock.__file__, shift, "node", home
        stack.callback((daemon := stack.enter_context(subprocess.Popen(command))).kill)
        wait_until(lambda: logged("clock_wrong"))
        code, troubles = get(port, "/health")
        assert code == 503 and "its clock lies before the community's founding" in troubles
        assert (status := cli("status", home)).code == 3 and "founding" in status.out
        assert "Set the clock by NTP" in cli("logs", home, "--event", "clock_wrong").out

        set_clock(30 * DAY)
        wait_until(lambda: len(logged("day_closed")) >= 25)
        set_clock(0)
        assert wait_until(lambda: logged("days_reopened"))[0]["days"] == len(closed := logged("day_closed"))

        for name in THREE[1:]:
            stack.enter_context(started("node", street / "nodes" / name))
        wait_until(lambda: all(has_logged(street, name, "started") for name in THREE))
        set_clock(DAY * 10)
        assert "ahead of home-0" in wait_until(lambda: logged("clock_wrong")[1:])[0]["reason"]
        set_clock(0)
        wait_until(lambda: len(logged("clock_set")) == 4)
        status = json.loads(cli("status", home, "--json", "--wait", 20).out)["home-01"]
        assert not status["stalled"] and status["last_closed_day"] is None and logged("day_closed") == closed
        daemon.terminate()
        assert daemon.wait(30) == 0
    verdict = audit(street)
    assert verdict.passed and "clock that was ahead: home-01" in " ".join(verdict.notes)


def test_commands_refuse_a_clock_from_before_the_founding(cli, tmp_path, street, monkeypatch):
    home, before = street / "nodes/home-01", time.time() - DAY
    edit(street / "community.toml", "\nfounded", "\nstart = 2017-04-03\nfounded")
    monkeypatch.setattr(time, "time", lambda: before)
    for command in (
        ("restore", home),
        ("correct", home, home / "meter.csv"),
        ("invite", street, "newcomer", "--out", tmp_path / "invitation"),
        ("amend", street, "--start", datetime.now(UTC).date() + timedelta(1), "--set", "network_fee=0.03"),
        ("revoke", street, "home-02"),
    ):
        refused = cli(*command)
        assert refused.code == 2 and "clock lies before the community's founding" in refused.err, command
