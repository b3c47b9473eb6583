"""A home with a battery, a car and two heaters, whose devices are set as docs/devices.md has them."""

import re
from contextlib import asynccontextmanager
from pathlib import Path

import numpy as np

from tests.heavy.mosquitto import until
from tests.heavy.test_mqtt_link import Bench
from tests.support import APRIL, ROOT, edit
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.node import load_node

PAGE = (ROOT / "docs/devices.md").read_text()
BY_HOME_ASSISTANT, BY_EVCC = re.findall(r"(?s)```toml\n(\[mqtt\.devices.*?)```", PAGE)
PACKAGES = ROOT / "docs/examples/home-assistant"
HOME = """
[battery]
capacity_kwh = 10
charge_kw = 6
discharge_kw = 6
[household]
tasks = [{ name = "heater", power_kw = 2, hours = 3 }]
vehicles = [{ name = "car", capacity_kwh = 40, charge_kw = 6.4, charge_efficiency = 0.9 }]
heat = [{ name = "heat pump", power_kw = 3, cop = 3, store_kwh = 12, yearly_kwh = 3650, use = "water" }]
[mqtt]
host = "127.0.0.1"
grid = { topic = "grid", unit = "W" }
battery = { topic = "flow", unit = "W" }
"""


class DeviceBench(Bench):
    def __init__(self, folder: Path, devices: str):
        super().__init__(folder)
        street = folder / "street"
        with (street / "nodes/home-01/node.toml").open("a") as settings:
            settings.write(HOME + devices)
        flags = "producer = true\nbattery = {0}\nflexible = {0}"
        edit(street / "community.toml", flags.format("false"), flags.format("true"))
        self.settings = load_node(street / "nodes/home-01", load_community(street))

    @asynccontextmanager
    async def node(self, **plans_wh):
        with self.home(name="home-01") as home:
            home.meter.keep_advice(APRIL, {name: np.resize(wh, 24) for name, wh in plans_wh.items()})
            await until(home.is_subscribed)
            yield home
