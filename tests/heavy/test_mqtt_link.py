"""What a gateway gets from a real Mosquitto, and what it leaves there."""

import json
import socket
import ssl
import subprocess

import numpy as np
import pytest

from tests.heavy.mosquitto import Home, SetClock, broker, client, configure, until
from tests.support import APRIL, edit, free_port, street_folder
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.node import load_node

pytestmark = pytest.mark.hosts


class Bench:
    def __init__(self, folder):
        community = load_community(street_folder(folder / "street", ("home-01", "home-02")))
        self.folder, self.port, self.charter = folder, free_port(), community.charter
        self.settings = load_node(folder / "street/nodes/home-01", community)
        self.day = self.charter.day(APRIL)
        self.clock = SetClock(self.day.start)

    def broker(self, *lines):
        configure(self.folder, self.port, *lines)
        return broker(self.folder, self.port)

    def home(self, mqtt="", name="home"):
        return Home(
            self.folder / name, self.settings, self.charter, self.clock, f"port = {self.port}\n{mqtt}"
        )

    async def send(self, sender, home, second, topic, payload):
        self.clock.time = self.day.start + second
        sender.publish(topic, payload, 1)
        await until(lambda: (topic, payload, self.clock.time) in home.arrived)


@pytest.fixture
def bench(tmp_path):
    return Bench(tmp_path)


async def test_an_outage_that_overflows_the_brokers_queue_is_spread_evenly(bench):
    sources = """load = { topic = "plain", unit = "Wh" }
generation = { topic = "stamped", unit = "Wh", field = "wh", time_field = "at" }"""

    def messages(second):
        stamped = json.dumps({"wh": 1 + second / 12, "at": bench.day.start + second})
        return ("plain", str(1 + second / 6)), ("stamped", stamped)

    with bench.broker("allow_anonymous true"), client(bench.port) as (sender, _):
        with bench.home(sources) as home:
            await until(home.is_subscribed)
            for message in messages(0):
                await bench.send(sender, home, 0, *message)
        for second in range(10, 4 * 3600, 10):
            sent = [sender.publish(*message, 1) for message in messages(second)]
        sent[-1].wait_for_publish(20)
        bench.clock.time += 4 * 3600 - 10
        with bench.home(sources) as home:
            await until(lambda: home.is_subscribed() and len(home.arrived) >= 1000)
            for message in messages(4 * 3600):
                await bench.send(sender, home, 4 * 3600, *message)
            readings = home.meter.read_day(bench.day, 0)
    assert (readings.load_wh[:4].tolist(), readings.generation_wh[:4].tolist()) == ([600] * 4, [300] * 4)


async def test_health_names_each_silent_source_but_lets_an_inverter_sleep(bench):
    sources = 'load = [{ topic = "a", unit = "W" }, { topic = "b", unit = "W" }]\n'
    sources += 'generation = { topic = "c", unit = "W", field = "w", time_field = "at" }'
    with bench.broker("allow_anonymous true"), client(bench.port) as (sender, _), bench.home(sources) as home:
        await until(home.is_subscribed)
        for topic in "ab":
            await bench.send(sender, home, 16 * 3600, topic, "1")
        assert (home.troubles(), home.silent_sources()) == ([], ["generation"])
        await bench.send(sender, home, 25 * 3600, "a", "1")
        assert home.troubles() == ["load b: no reading for 3 hours", "generation: no reading for 24 hours"]
        for second in (25 * 3600, 25 * 3600 + 300):
            await bench.send(
                sender, home, second, "c", json.dumps({"w": 1, "at": bench.day.start + second + 1200})
            )
        assert home.troubles()[1:] == ["generation: its clock is 20 minutes ahead"]


async def test_advice_ends_with_its_node_and_what_older_runs_retained_is_cleared(bench):
    with (bench.folder / "street/nodes/home-01/node.toml").open("a") as settings:
        settings.write('[[household.tasks]]\nname = "washer"\npower_kw = 2\nhours = 1\n')
    edit(bench.folder / "street/community.toml", "battery = false\nflexible = false", "flexible = true")
    bench.settings = load_node(bench.folder / "street/nodes/home-01", load_community(bench.folder / "street"))
    configs = f"homeassistant/sensor/wattmesh_{bench.charter.community[:8]}_home"
    with bench.broker("allow_anonymous true"):
        with client(bench.port, "#") as (other, heard):
            old = "wattmesh/home/price", "wattmesh/home/set_point_sold", f"{configs}/set_point_sold/config"
            for topic in (*old, f"{configs}/set_point_washer/config", "wattmesh/neighbour/set_point_car"):
                other.publish(topic, "2000", 1, retain=True).wait_for_publish(20)
            with bench.home() as home:
                await until(lambda: {message.topic for message in heard if not message.payload} == set(old))
                home.meter.keep_advice(APRIL, {"washer": np.full(24, 1400)})
                await home.tick()
                await until(
                    lambda: (
                        ("wattmesh/home/set_point_washer", b"1400") in ((m.topic, m.payload) for m in heard)
                    )
                )
        with client(bench.port, "#") as (other, heard):
            other.publish("end")
            await until(lambda: heard and heard[-1].topic == "end")
    left = {message.topic: message.payload for message in heard if message.retain}
    states = {topic for topic in left if topic.startswith("wattmesh/home/")}
    assert states == {f"wattmesh/home/{key}" for key in ("status", "plan", "tariff", "balance")}
    assert left["wattmesh/home/status"] == b"offline" and "wattmesh/neighbour/set_point_car" in left
    sensors = [json.loads(payload) for topic, payload in left.items() if topic.startswith(configs)]
    assert {sensor["name"]: (sensor["state_class"], sensor.get("expire_after")) for sensor in sensors} == {
        "Price": ("measurement", 60),
        "Balance": ("total", None),
        "Set-point washer": ("measurement", 30),
    }


def make_certificates(folder, address):
    """As the usual guides do: the authority has no key usage, which strict verification demands."""
    (folder / "names").write_text(f"subjectAltName = IP:{address}\n")
    key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"
    for command in (
        f"req -x509 {key} -subj /CN=authority -keyout ca.key -out ca.crt",
        f"req -x509 {key} -subj /CN=stranger -keyout other.key -out other.crt",
        f"req {key} -subj /CN=broker -keyout broker.key -out broker.csr",
        "x509 -req -in broker.csr -CA ca.crt -CAkey ca.key -CAcreateserial -extfile names -out broker.crt",
    ):
        subprocess.run(["openssl", *command.split()], cwd=folder, check=True, capture_output=True)
    return f"certfile {folder}/broker.crt", f"keyfile {folder}/broker.key"


@pytest.fixture
def strict_tls(monkeypatch):
    """Python 3.13's default context, on any version."""
    usual = ssl.create_default_context

    def strict(**options):
        context = usual(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)


async def test_a_home_made_authority_is_accepted_under_strict_defaults(bench, strict_tls):
    with bench.broker("allow_anonymous true", *make_certificates(bench.folder, "127.0.0.1")):
        context = ssl.create_default_context(cafile=bench.folder / "ca.crt")
        with (
            socket.create_connection(("127.0.0.1", bench.port)) as plain,
            pytest.raises(ssl.SSLError, match="key usage"),
        ):
            context.wrap_socket(plain, server_hostname="127.0.0.1")
        with bench.home('ca_file = "../ca.crt"') as home:
            await until(home.is_subscribed)
            assert not home.logged("broker_lost")


@pytest.mark.parametrize(
    ("authority", "address", "reason"),
    [
        ("other.crt", "127.0.0.1", "unable to get local issuer certificate"),
        ("ca.crt", "192.0.2.1", "IP address mismatch"),
        ("ca.crt", "127.0.0.1", "Not authorized"),
    ],
)
async def test_a_broker_that_cannot_be_used_is_named_with_the_reason(bench, authority, address, reason):
    with (
        bench.broker("allow_anonymous false", *make_certificates(bench.folder, address)),
        bench.home(f'ca_file = "../{authority}"') as home,
    ):
        await until(lambda: len(home.logged("broker_lost")) >= 2)
        assert all(reason in line["reason"] for line in home.logged("broker_lost"))
        assert reason in home.troubles()[-1]
