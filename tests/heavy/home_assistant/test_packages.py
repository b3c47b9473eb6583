"""The shipped packages in the real Home Assistant, behind a real Mosquitto and a node's gateway."""

import asyncio
import json
import os
import re
import shutil
import subprocess
import time
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path

import pytest

from tests.heavy.devices import BY_HOME_ASSISTANT, PACKAGES, PAGE, DeviceBench
from tests.heavy.mosquitto import client, until
from wattmesh_node.live.devices.mqtt import topic_word

pytestmark = pytest.mark.home_assistant

HERE = Path(__file__).parent
OWN, FOLLOWING = ("Self-consumption", "on", "off"), ("Remote control", "off", "on")


class House:
    """The inverter and the relays keep their state in a file, which outlasts Home Assistant."""

    def __init__(self, folder, port):
        self.folder, self.port, self.process = folder, port, None
        shutil.copytree(PACKAGES, folder / "packages")
        (folder / "configuration.yaml").write_text(re.search(r"```yaml\n(.*?)```", PAGE, re.DOTALL)[1])
        self.devices = folder / "devices.json"
        self.devices.write_text(json.dumps({"mode": OWN[0], "relay": OWN[1], "boost": OWN[2], "power": 0}))

    def start(self):
        python = os.environ.get("WATTMESH_HOME_ASSISTANT") or pytest.fail("Use `make test-home-assistant`.")
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(
                [python, HERE / "core.py", self.folder, str(self.port)], stderr=log
            )

    def kill(self):
        self.process.kill()
        self.process.wait(20)

    def read(self):
        return json.loads(self.devices.read_text())

    def state(self):
        devices = self.read()
        return devices["mode"], devices["relay"], devices["boost"]

    async def assert_released(self, cause, within_s):
        began = time.monotonic()
        await until(lambda: self.state() == OWN, within_s)
        print(f"{cause}: released after {time.monotonic() - began:.1f} s")


@asynccontextmanager
async def commanded(house, home):
    """Commands all devices until they follow, and on through the block, with a power that keeps changing."""

    async def command():
        for step in range(1200):
            home.devices.command("battery", -1500 - step % 2)
            home.devices.command("heater", 0)
            home.devices.command("heat pump", 900)
            await asyncio.sleep(0.25)

    task = asyncio.create_task(command())
    try:
        await until(lambda: house.state() == FOLLOWING and house.read()["power"] in (-1500, -1501), 90)
        yield
    finally:
        task.cancel()


@pytest.fixture
def bench(tmp_path):
    return DeviceBench(tmp_path, BY_HOME_ASSISTANT)


@pytest.fixture
def house(bench):
    house = House(bench.folder / "house", bench.port)
    yield house
    house.kill()
    assert "Error" not in (house.folder / "log").read_text().replace("Error returned from MQTT", "")


async def test_no_device_follows_a_set_point_that_is_not_valid(bench, house):
    with bench.broker("allow_anonymous true"), client(bench.port) as (other, _):
        house.start()
        async with bench.node() as home:
            # -4500 W is within the package's limits, but not the inverter's.
            for payload in ("null", "soon", "nan", "5001", "-4500"):
                async with commanded(house, home):
                    pass
                await asyncio.sleep(0.1)
                for device in ("battery", "heater", topic_word("heat pump")):
                    other.publish(f"wattmesh/home-01/set_point_{device}", payload)
                await house.assert_released(payload, 5)
                assert house.read()["power"] in (-1500, -1501)
            async with commanded(house, home):
                pass
            home.devices.command("heater", 2000)
            home.devices.command("heat pump", 0)
            await until(lambda: house.state() == ("Remote control", "on", "off"), 5)
        assert (house.folder / "log").read_text().count("Dropped sensor.") == 4
        bench.settings.devices.clear()
        async with bench.node() as home:
            for _ in range(12):
                home.devices.command("battery", 700)
                home.devices.command("heater", 0)
                home.devices.command("heat pump", 900)
                await asyncio.sleep(0.25)
            assert house.state() == OWN and house.read()["power"] != 700


async def test_devices_are_released_when_the_node_or_the_broker_is_gone(bench, house):
    with ExitStack() as broker:
        broker.enter_context(bench.broker("allow_anonymous true"))
        house.start()
        async with bench.node() as home:
            async with commanded(house, home):
                pass
            await house.assert_released("a silent node", 35)
            async with commanded(house, home):
                pass
            home._link._client.socket().shutdown(2)
            await house.assert_released("a crashed node", 5)
            async with commanded(house, home):
                pass
        await house.assert_released("a stopped node", 5)
        async with bench.node() as home, commanded(house, home):
            broker.close()
            await house.assert_released("no broker", 5)


@pytest.mark.parametrize("end", ["terminate", "kill"])
async def test_a_missing_price_shows_as_unknown_and_a_charge_lasts_as_long_as_home_assistant(
    bench, house, end, monkeypatch
):
    price = house.folder / "price"
    with bench.broker("allow_anonymous true"), client(bench.port) as (other, _):
        async with bench.node() as home:
            house.start()
            await until(lambda: any(payload == "online" for _, payload, _ in home.arrived), 90)
            for prices, state in (([0.3] * 24, "0.3"), ([None] * 24, "unknown")):
                monkeypatch.setattr("wattmesh_node.live.gateway.expected_prices", lambda *_, own=prices: own)
                for _ in range(100):
                    await home.tick()
                    await asyncio.sleep(0.2)
                    if price.exists() and price.read_text() == state:
                        break
                assert price.read_text() == state
            await bench.send(other, home, 0, bench.settings.devices["battery"].charge.topic, "0")
            bench.clock.time += 3 * 86400
            assert home.devices.charge("battery") == 0
            getattr(house.process, end)()
            await until(lambda: home.devices.doubt("battery") == "Home Assistant is offline", 60)


async def test_devices_are_released_across_a_restart_of_home_assistant(bench, house):
    with bench.broker("allow_anonymous true"):
        house.start()
        async with bench.node() as home:
            async with commanded(house, home):
                house.process.terminate()
                await until(lambda: house.process.poll() is not None, 60)
                assert house.state() == OWN
            house.start()
            async with commanded(house, home):
                house.kill()
            assert house.state() == FOLLOWING
            house.start()
            await house.assert_released("a crash, with the start", 60)
