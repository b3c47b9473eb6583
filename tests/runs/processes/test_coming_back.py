"""Live daemons, while one member loses its disk, and another leaves as planned."""

import json
import re
import shutil
import sqlite3
import time
from contextlib import closing
from datetime import date, timedelta

import pytest

from tests.runs.billing.support import invoice, write_billing
from tests.runs.processes.test_live import PRICES, THREE, start, stop, street  # noqa: F401
from tests.support import APRIL, edit, has_logged, log_of, rehearse, wait_until
from wattmesh_node.settings.community import load_community

pytestmark = pytest.mark.daemons


def test_a_founding_member_with_no_backup_is_back_with_one_invitation(cli, tmp_path, street, start):  # noqa: F811
    edit(street / "community.toml", "# [live]", "[live]\n#")
    again = ("invite", street, "home-03", "--again", "--out")
    assert "nothing has changed" in cli(*again, tmp_path / "early").err
    assert not (tmp_path / "early").exists() and not load_community(street).certificates
    daemons = {name: start(street / "nodes" / name) for name in THREE}
    wait_until(lambda: all(has_logged(street, name, "started") for name in THREE))
    stop({"home-03": daemons.pop("home-03")})
    assert "add --again" in cli("invite", street, "home-03", "--out", tmp_path / "plain").err

    assert cli(*again, tmp_path / "mislaid").code == 0 and cli(*again, tmp_path / "invitation").code == 0
    assert "there is a newer one" in cli("join", tmp_path / "mislaid", tmp_path / "new", *PRICES).err
    assert "Name a new folder" in cli("join", tmp_path / "invitation", street, *PRICES).err
    shutil.rmtree(street / "nodes/home-03")
    assert "Joined again" in cli("join", tmp_path / "invitation", tmp_path / "new", *PRICES).out
    assert "has been used" in cli("join", tmp_path / "invitation", tmp_path / "thief", *PRICES).err
    secret = (tmp_path / "new/nodes/home-03/secret.key").read_text()
    assert not any(key in (tmp_path / "invitation").read_text() for key in re.findall('"(.{64})"', secret))
    own = load_community(tmp_path / "new")
    assert own.live.start == own.charter.date_at(time.time()) + timedelta(1)

    daemons["home-03"] = start(tmp_path / "new/nodes/home-03")
    wait_until(lambda: (json.loads(cli("status", street, "--json").out)["home-03"] or {}).get("peers") == 2)
    stop(daemons)


def test_a_month_that_was_invoiced_before_the_loss_is_not_refunded_after_it(cli, tmp_path, street, start):  # noqa: F811
    rehearse(street, day_s=3, days=60, begins_in_s=6)
    edit(street / "community.toml", f"start = {APRIL}\ndays = 60", "start = 2017-04-29\ndays = 30")
    daemons = {name: start(street / "nodes" / name) for name in THREE}

    def first_of_may(folder):
        """A day of today may close before the lost ones are back."""
        closed = (
            log_of(folder, "home-02", "day_closed") if has_logged(folder, "home-02", "day_closed") else []
        )
        return next((line for line in closed if line["day"] == "2017-05-01"), None)

    wait_until(lambda: first_of_may(street))
    stop({"home-02": daemons.pop("home-02")})
    invoice(cli, street, "2017-04", write_billing(tmp_path, THREE), tmp_path / "invoices")
    assert cli("invite", street, "home-02", "--again", "--out", tmp_path / "invitation").code == 0
    new = tmp_path / "new"
    assert cli("join", tmp_path / "invitation", new, *PRICES).code == 0
    daemons["home-02"] = start(home := new / "nodes/home-02")
    wait_until(lambda: first_of_may(new))
    stop(daemons)

    final = cli("statement", home, "--final", tmp_path / "invoices/2017-04-home-02.json")
    may = cli("statement", home, "--month", "2017-05")
    first, back = first_of_may(street), first_of_may(new)
    assert first["bill"] == back["bill"] != back["bill_alone"]
    assert final.code == 0 and "This is final" in final.out and "other amounts" not in final.out + final.err
    assert "May 2017" in may.out and "orrect" not in may.out.replace("`wattmesh correct`", ""), may.out


def test_a_leaver_is_watched_until_its_day_and_keeps_no_later_reading(cli, street, start):  # noqa: F811
    rehearse(street, day_s=3, days=60, begins_in_s=6)
    daemons = {name: start(street / "nodes" / name) for name in THREE}
    wait_until(lambda: all(has_logged(street, name, "started") for name in THREE))
    leaves = APRIL + timedelta(4)
    assert "2 members have been told" in cli("revoke", street, "home-03", "--start", leaves).out
    wait_until(lambda: f"home-03: its first day away is {leaves}" in cli("status", street).out)
    assert set(json.loads(cli("status", street, "--json").out)) == set(THREE)

    wait_until(
        lambda: any(
            date.fromisoformat(line["day"]) >= leaves for line in log_of(street, "home-01", "day_closed")
        )
    )
    assert not json.loads(cli("status", street / "nodes/home-03", "--json").out)["home-03"]["troubles"]
    stop({"home-03": daemons.pop("home-03")})
    closed = len(log_of(street, "home-01", "day_closed"))
    wait_until(lambda: len(log_of(street, "home-01", "day_closed")) > closed + 3)
    after = cli("status", street, "--wait", 2)
    assert after.code == 0 and "home-03" not in after.out
    assert not has_logged(street, "home-01", "peer_absent")
    stop(daemons)

    with closing(sqlite3.connect(street / "nodes/home-03/meter.db")) as store:
        (last,) = store.execute("SELECT max(time) FROM samples").fetchone()
    assert last == load_community(street).charter.day(leaves).start - 3600
    assert log_of(street, "home-03", "day_closed")[-1]["day"] == str(leaves - timedelta(1))
    assert not has_logged(street, "home-03", "readings_missing")
