"""Rehearsals in which batteries, nodes and links fail, or that are broken off."""

import os
import re
import signal
import time

import psutil
import pytest
from paho.mqtt import MQTTException, publish

from tests.heavy.homes import (
    LONGEST_S,
    SPEED,
    check_flows_match_meters,
    check_pays_no_more_than_utility,
    record_of,
    rehearsal,
)
from tests.support import FOUR, edit, log_of, street_folder, wait_until

pytestmark = pytest.mark.homes

KILLED, DISOBEDIENT, MISSING, CUT_OFF = "home-01", "home-03", "home-05", "home-02"
SOUND = ("home-04", "home-08")
LAPSE_MINUTES = round(6 * 0.03 * SPEED / 60)
# What the inverter's lag of 5 s lets through at full power, and rounding.
LAG_WH = 6


def wait_for_minute(run, name, condition):
    """Returns how many minutes the home has recorded by then."""

    def reached():
        record = record_of(run, name)
        time.sleep(0.03)
        return record and condition(len(record), record[-1]) and len(record)

    return wait_until(reached, LONGEST_S)


def signal_node(run, name, number):
    os.kill(int((run / "nodes" / name / "pid").read_text()), number)


def test_faulty_batteries_a_killed_node_and_a_cut_link_cost_the_others_nothing(tmp_path):
    names, run = sorted([KILLED, DISOBEDIENT, MISSING, CUT_OFF, *SOUND]), tmp_path / "run"
    street = street_folder(tmp_path / "street", names, battery_wh=3000)
    edit(street / "community.toml", "cluster_size = 5", "cluster_size = 6")
    with rehearsal(street, run, 3, "--disobedient", DISOBEDIENT, "--missing-battery", MISSING) as process:
        before = wait_for_minute(run, KILLED, lambda _, last: last.steered_s == 60 and last.minute < 30)
        signal_node(run, KILLED, signal.SIGKILL)
        after = len(record_of(run, KILLED))
        for _ in range(2):  # By then the home has heard all that its node sent.
            after = wait_for_minute(run, KILLED, lambda count, _, seen=after: count > seen)
        # Through the second evening's auctions and clustering, and the night's settlement.
        wait_for_minute(run, CUT_OFF, lambda count, _: count > max(42 * 60, after + 5 * 60))
        signal_node(run, CUT_OFF, signal.SIGSTOP)
        try:
            wait_for_minute(run, CUT_OFF, lambda count, _: count > 53 * 60)
        finally:
            signal_node(run, CUT_OFF, signal.SIGCONT)
        out, err = process.communicate(timeout=LONGEST_S)
    assert process.returncode == 0 and "Audit passed" in out and "started again: 1." in out, out + err

    for name in (*SOUND, DISOBEDIENT, MISSING):
        check_flows_match_meters(run, name)
        check_pays_no_more_than_utility(run, name)
    assert any(line["peer"] == CUT_OFF for name in SOUND for line in log_of(run, name, "peer_absent"))
    assert not any(minute.steered_s for minute in record_of(run, DISOBEDIENT))
    assert not any(minute.battery_wh for minute in record_of(run, MISSING))
    assert log_of(run, MISSING, "set_point_missed")

    # The node stays away for three hours.
    alone = record_of(run, KILLED)[after + LAPSE_MINUTES + 1 : before + 3 * 60]
    assert alone and not any(minute.steered_s for minute in alone)
    for minute in alone:
        is_at_limit = minute.charge_wh in (0, 3000) or abs(minute.battery_wh) >= 1500 / 60 - LAG_WH
        assert abs(minute.beyond_home_wh) <= LAG_WH and (is_at_limit or abs(minute.grid_wh) <= LAG_WH)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_rehearsal_that_is_broken_off_leaves_no_process(tmp_path, number):
    street, run = street_folder(tmp_path / "street", FOUR[:2], battery_wh=3000), tmp_path / "run"
    with rehearsal(street, run, 7) as process:
        wait_for_minute(run, "home-01", lambda *_: True)
        children = psutil.Process(process.pid).children(recursive=True)
        assert "mosquitto" in [child.name() for child in children] and len(children) >= 5
        process.send_signal(number)
        # They share its stderr, which ends only with the last of them.
        _, err = process.communicate(timeout=60)
    assert "Traceback" not in err and ("Interrupted" in err) == (number == signal.SIGINT)
    wait_until(lambda: all(map(has_ended, children)), 30)


def test_only_who_can_read_the_runs_folder_gets_into_its_broker(tmp_path):
    street, run = street_folder(tmp_path / "street", FOUR[:2]), tmp_path / "a run"
    with rehearsal(street, run, 7):
        wait_for_minute(run, "home-01", lambda *_: True)
        port = int(re.search(r"listener (\d+)", (run / "mosquitto.conf").read_text())[1])
        for login in (None, {"username": "wattmesh", "password": "another"}):
            with pytest.raises(MQTTException, match="Not authorized"):
                publish.single("hello", hostname="127.0.0.1", port=port, auth=login)
        login = {"username": "wattmesh", "password": (file := run / "mqtt.password").read_text()}
        publish.single("hello", hostname="127.0.0.1", port=port, auth=login)
        assert not file.stat().st_mode & 0o077
        wait_until(lambda: log_of(run, "home-01", "broker_connected"), LONGEST_S)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
