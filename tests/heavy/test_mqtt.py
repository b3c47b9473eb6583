"""A real Mosquitto broker on loopback, with TLS and a password."""

import json
import subprocess
import time
from contextlib import ExitStack
from decimal import Decimal

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.heavy.mosquitto import broker, configure
from tests.support import (
    APRIL,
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
from wattmesh_node.live.clock import LiveClock
from wattmesh_node.settings.community import load_community

pytestmark = pytest.mark.hosts

FEEDS = {
    "home-01": """load = { topic = "one/meter", unit = "kWh", field = "in.total", time_field = "at" }
generation = { topic = "one/meter", unit = "kWh", field = "out.total", time_field = "at" }
[[household.tasks]]
name = "kettle / urn"
power_kw = 2
hours = 1""",
    "home-02": 'load = { topic = "two/power", unit = "W" }',
}


def prepare_broker(folder, port):
    certificate = (
        "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    )
    subprocess.run(
        ["openssl", *certificate.split(), "-keyout", "key", "-out", "ca"],
        cwd=folder,
        check=True,
        capture_output=True,
    )
    subprocess.run(["mosquitto_passwd", "-c", "-b", "passwords", "meter", "sesame"], cwd=folder, check=True)
    (folder / "password").touch(0o600)
    (folder / "password").write_text("sesame\n")
    configure(
        folder, port, f"password_file {folder}/passwords", f"certfile {folder}/ca", f"keyfile {folder}/key"
    )


def test_a_day_settles_from_published_readings_across_a_restart_of_the_broker(cli, tmp_path):
    street, port, seen = street_folder(tmp_path / "street", ("home-01", "home-02")), free_port(), {}
    give_free_ports(street)
    prepare_broker(tmp_path, port)
    for name, feeds in FEEDS.items():
        with (street / "nodes" / name / "node.toml").open("a") as settings:
            settings.write(f'[mqtt]\nhost = "127.0.0.1"\nport = {port}\nca_file = "{tmp_path}/ca"\n')
            settings.write(f'username = "meter"\npassword_file = "{tmp_path}/password"\n{feeds}\n')
    edit(
        street / "community.toml",
        "producer = true\nbattery = false\nflexible = false",
        "producer = true\nflexible = true",
    )
    rehearse(street, day_s=30, days=1, begins_in_s=15)
    community = load_community(street)
    clock, day = LiveClock(community.live), community.charter.day(APRIL)

    meter = Client(CallbackAPIVersion.VERSION2)
    meter.tls_set(str(tmp_path / "ca"))
    meter.username_pw_set("meter", "sesame")
    meter.reconnect_delay_set(1, 1)
    meter.on_connect = lambda client, *_: client.subscribe([("homeassistant/#", 0), ("wattmesh/#", 0)])
    meter.on_message = lambda _, __, message: seen.update({message.topic: message.payload.decode()})

    def publish_until(hour):
        """The first home exports 2 kW from 10:00 to 16:00, and the second draws 1.5 kW all day."""
        while (now := clock.now()) < day.start + hour * 3600:
            if now > day.start - 7200:
                at = int(now) // 3600 * 3600
                exported = 2 * min(max((at - day.start) // 3600 - 10, 0), 6)
                meter.publish(
                    "one/meter", json.dumps({"at": at, "in": {"total": 7}, "out": {"total": exported}}), 1
                )
                meter.publish("two/power", "1500")
            time.sleep(0.02)

    with ExitStack() as stack:
        with broker(tmp_path, port):
            daemons = [stack.enter_context(started("node", street / "nodes" / name)) for name in FEEDS]
            meter.connect("127.0.0.1", port)
            meter.loop_start()
            stack.callback(meter.loop_stop)
            wait_until(lambda: all(has_logged(street, name, "broker_connected") for name in FEEDS))
            publish_until(2)
            wait_until(
                lambda: (
                    meter.publish("two/power", "unavailable")
                    and has_logged(street, "home-02", "reading_refused")
                )
            )
            publish_until(3)
        publish_until(4)
        with broker(tmp_path, port):
            publish_until(24.5)
            assert [daemon.wait(60) for daemon in daemons] == [0, 0]
            wait_until(lambda: seen["wattmesh/home-01/status"] == "offline", 10)

    assert cli("report", street).code == 0
    events = {name: [line["event"] for line in log_of(street, name)] for name in FEEDS}
    assert all(own.count("broker_connected") == 2 and "broker_lost" in own for own in events.values())
    assert "reading_refused" in events["home-02"]
    flows = rows_of(street / "flows.csv")
    # On this clock a second is 48 minutes, so the outage may be short enough to estimate, or be unknown.
    unknown = {row["node"]: int(row["unmetered_slots"]) for row in rows_of(street / "bills.csv")}
    drawn_kwh = sum(Decimal(row["energy_kwh"]) for row in flows if row["node"] == "home-02")
    assert drawn_kwh == Decimal("1.5") * (24 - unknown["home-02"]) >= 27 and unknown["home-01"] == 0
    assert ("readings_missing" in events["home-02"]) == bool(unknown["home-02"])
    sold_kwh = {
        kind: -sum(
            Decimal(r["energy_kwh"])
            for r in flows
            if r["node"] == "home-01" and (r["market"] == "utility") == kind
        )
        for kind in (True, False)
    }
    assert sum(sold_kwh.values()) == 12 and Decimal("7.5") <= sold_kwh[False] <= 9

    configs = [
        json.loads(payload) for topic, payload in seen.items() if topic.startswith("homeassistant/sensor/")
    ]
    assert {config["name"] for config in configs} == {"Price", "Balance", "Set-point kettle / urn"}
    assert all(float(seen[config["state_topic"]]) >= 0 for config in configs if config["name"] != "Balance")
