"""What devices get from a node through a real Mosquitto. evcc is replayed, after its server/mqtt.go."""

import json
import re
from contextlib import asynccontextmanager
from dataclasses import replace
from datetime import date, datetime, timedelta
from functools import partial
from itertools import pairwise

import jinja2
import numpy as np
import pytest
import yaml

from tests.heavy.devices import BY_EVCC, BY_HOME_ASSISTANT, HOME, PACKAGES, DeviceBench
from tests.heavy.mosquitto import client, until
from wattmesh_deploy.simulation.unrecorded import UnrecordedMember
from wattmesh_node.books.site_meter import SiteMeter
from wattmesh_node.ledger.history import rulebook
from wattmesh_orchestrator.accounts.tariffs import NoPricesError
from wattmesh_orchestrator.auction.kernels import load_kernel
from wattmesh_orchestrator.scheduling.choices import START
from wattmesh_protocol.messages import Step
from wattmesh_protocol.slots import Period
from wattmesh_protocol.timetable import PRICES

pytestmark = pytest.mark.hosts

LOADPOINT, MODE = "evcc/loadpoints/1", "evcc/site/batteryMode/set"
CAR = {
    f"{LOADPOINT}/connected": "true",
    f"{LOADPOINT}/vehicleName": "db:3",
    f"{LOADPOINT}/vehicleSoc": "41.5",
}
# From 01:00 to 03:00, and again at 04:00.
CAR_WH = [0, 6400, 3200, 0, 1000, *[0] * 19]


class Listener:
    def __init__(self, bench, home, other, heard):
        self.bench, self.home, self.other, self.heard = bench, home, other, heard

    async def replay(self, second, states):
        """One cycle of evcc."""
        for topic, payload in {"evcc/updated": str(self.bench.day.start + second), **states}.items():
            await self.bench.send(self.other, self.home, second, topic, payload)

    async def sent(self, ending="/set"):
        """What the node has sent on such topics since the last call."""
        self.home._link.send("end", "")
        await until(lambda: any(message.topic == "end" for message in self.heard))
        found = [message for message in self.heard if message.topic.endswith(ending)]
        self.heard.clear()
        assert not any(message.retain or message.qos for message in found)
        return [(message.topic, message.payload.decode()) for message in found]

    async def goals(self, second, states):
        await self.replay(second, states)
        await self.home.tick()
        return {topic: json.loads(payload) for topic, payload in await self.sent()}


@asynccontextmanager
async def listening(bench, **plans_wh):
    with bench.broker("allow_anonymous true"), client(bench.port, "#") as (other, heard):
        async with bench.node(**plans_wh) as home:
            yield Listener(bench, home, other, heard)


@pytest.mark.parametrize(("package", "watts"), [("battery", -1500), ("appliance", 2000), ("heat_pump", 900)])
async def test_each_package_follows_a_sensor_that_the_node_announces(tmp_path, package, watts):
    (automation,) = yaml.safe_load((PACKAGES / f"wattmesh_{package}.yaml").read_text())["automation"]
    async with listening(DeviceBench(tmp_path, BY_HOME_ASSISTANT), heater=[2000], car=[0]) as street:
        await street.home.tick()
        street.home.devices.command("battery", -1500.2)
        street.home.devices.command("heat pump", 900)
        street.home.stack.close()
        await until(lambda: sum(message.payload == b"null" for message in street.heard) == 3)
    configs = [json.loads(message.payload) for message in street.heard if message.topic.endswith("/config")]
    # Home Assistant names an entity after its device and itself.
    sensors = {
        "sensor." + re.sub(r"\W+", "_", f"{c['device']['name']} {c['name']}").lower(): c for c in configs
    }
    sensor = sensors[automation["triggers"][0]["entity_id"]]
    payloads = [
        message.payload.decode() for message in street.heard if message.topic == sensor["state_topic"]
    ]
    states = [
        jinja2.Template(sensor["value_template"]).render(
            value=payload, is_number=re.compile(r"-?\d+").fullmatch
        )
        for payload in payloads
    ]
    assert states == [str(watts), "None"]
    assert (sensor["unit_of_measurement"], sensor["expire_after"]) == ("W", 30)
    assert json.loads(sensor["json_attributes_template"]) == {"control": True}
    assert "is_state_attr(set_point, 'control', true)" in json.dumps(automation)
    advice = sensors["sensor.wattmesh_home_01_set_point_car"]
    assert json.loads(advice["json_attributes_template"]) == {"control": False}


async def test_a_heat_pump_heats_until_its_store_is_as_planned_and_is_left_alone_when_in_doubt(tmp_path):
    """The store runs from 35 to 55 degrees. It is to be half full at 01:00, and to rest after that."""
    bench = DeviceBench(tmp_path, BY_HOME_ASSISTANT)
    topic = bench.settings.devices["heat pump"].charge.topic
    steps = [
        (0, "unavailable", "null"),
        (10, "34", "2000"),
        (20, "44.9", "2000"),
        (30, "45", "0"),
        (40, "44.2", "0"),
        (50, "43.9", "2000"),
        (60, "-127", "null"),
        (3600, "40", "0"),
        (3610, "35", "null"),
    ]
    async with listening(bench, **{"heat pump": [2000, *[0] * 23]}) as street:
        street.home.meter.keep_advice(bench.day.date, {"heat pump": np.full(24, 6000)}, of_heat=True)
        for second, degrees, watts in steps:
            await bench.send(street.other, street.home, second, topic, degrees)
            await street.home.tick()
            sent = [
                text for name, text in await street.sent("") if re.search("/set_point_heat_pump_[^/]*$", name)
            ]
            assert sent[-1] == watts, degrees
        assert [line["reason"] for line in street.home.logged("reading_refused")] == [
            "-127 is no temperature from 0 to 100°C"
        ]


@pytest.mark.parametrize(("degrees", "held_wh"), [("50", 9000), ("unavailable", 0)])
async def test_tomorrows_plan_starts_from_the_stores_temperature(tmp_path, degrees, held_wh):
    """The hours from 21:00 take 8.2% of a day's 10 kWh of hot water."""
    bench = DeviceBench(tmp_path, BY_HOME_ASSISTANT)
    member = UnrecordedMember(
        bench.settings, bench.charter, Period(bench.day.date, 2), rulebook(load_kernel("numpy"))
    )
    step = Step(PRICES, bench.day.date + timedelta(1), 1)
    member.journal.progress.gate = member.planner.calendar.timetable.gate(step)
    async with listening(bench, **{"heat pump": [0]}) as street:
        topic, home = bench.settings.devices["heat pump"].charge.topic, street.home
        await bench.send(street.other, home, 21 * 3600, topic, degrees)
        meter = SiteMeter(bench.settings.site, home.meter, home.devices)
        planner = replace(member.planner, home=replace(member.planner.home, site_meter=meter))
        iteration, _ = planner.begin(step)
        planner.store(step, iteration, is_priced=True)
        (levels_wh,) = home.meter.advice(step.day, of_heat=True).values()
    start_wh = iteration.own.choices.store_specs[-1, START]
    assert start_wh == pytest.approx(max(0, held_wh - 820), abs=2)
    assert levels_wh[0] == pytest.approx(max(0, start_wh - 45), abs=3)


async def test_a_set_point_out_of_range_releases_the_device_with_one_log_line(tmp_path):
    async with listening(DeviceBench(tmp_path, BY_EVCC)) as street:
        for watts in (6004, 9000, float("nan"), float("-inf"), -6000):
            street.home.devices.command("battery", watts)
        sent = await street.sent("")
        assert [line["reason"] for line in street.home.logged("set_point_refused")] == [
            "9000 W is not from -6000 to 6000"
        ]
    assert [text for topic, text in sent if topic.endswith("battery")] == ["6000", *["null"] * 3, "-6000"]
    assert [text for topic, text in sent if topic == MODE] == ["charge", "null"]


async def test_a_batterys_mode_is_repeated_for_evccs_watchdog_and_released_once(tmp_path):
    bench = DeviceBench(tmp_path, BY_EVCC)
    with bench.broker("allow_anonymous true"), client(bench.port, MODE) as (_, heard):
        async with bench.node() as home:
            for watts in (None, 0, 0, -3000, None, 6000, 6000):
                home.devices.command("battery", watts)
        await until(lambda: len(heard) >= 6)
    assert [message.payload for message in heard] == [
        b"hold",
        b"hold",
        b"null",
        b"charge",
        b"charge",
        b"null",
    ]


async def test_every_sensor_turns_null_into_unknown(tmp_path):
    async with listening(DeviceBench(tmp_path, BY_HOME_ASSISTANT), heater=[0]) as street:
        await street.home.tick()
        street.home.devices.release()
        street.home._link.send("end", "")
        await until(lambda: any(message.topic == "end" for message in street.heard))
    configs = [json.loads(message.payload) for message in street.heard if message.topic.endswith("/config")]
    assert {config["name"] for config in configs} == {
        "Price",
        "Balance",
        *(f"Set-point {name}" for name in ("heater", "heat pump", "battery")),
    }
    for config in configs:
        render = partial(
            jinja2.Template(config["value_template"]).render, is_number=lambda text: text != "null"
        )
        assert (render(value="null"), render(value="-0.03")) == ("None", "-0.03")


async def test_dead_and_slow_sources_are_named_through_a_broker(tmp_path):
    bench = DeviceBench(tmp_path, BY_HOME_ASSISTANT)
    charge, heat = (bench.settings.devices[name].charge.topic for name in ("battery", "heat pump"))
    sources = HOME.partition('host = "127.0.0.1"')[2]
    with bench.broker("allow_anonymous true"), client(bench.port) as (other, _), bench.home(sources) as home:
        await until(home.is_subscribed)

        async def tell(second, **values):
            for topic, payload in values.items():
                await bench.send(other, home, second, topic, payload)
            return home.sense(bench.clock.time, 65), home.doubts(65)

        await tell(0, **{charge: "0", heat: "45"})
        for second in (10 * 3600, 20 * 3600, 20 * 3600 + 10):
            sensed, doubts = await tell(second, grid="500", flow="0")
        assert (sensed.home_w, sensed.charge, doubts, home.troubles()) == (500, 0, [], [])
        assert await tell(second + 1, grid="unavailable") == (None, ["grid says that it has no value"])
        await tell(second + 2, grid="500", **{"homeassistant/status": "offline"})
        assert home.troubles() == [
            "heat pump is left to its thermostat, as its temperature is unknown: Home Assistant is offline"
        ]
        await tell(second + 3, **{"homeassistant/status": "online"})
        assert home.devices.charge("heat pump") == 0.5
        for later in (300, 600):
            sensed, doubts = await tell(second + 2 + later, grid="500")
        assert not sensed and doubts[0] == "grid reports every 300 s, and control needs a reading every 65 s"


async def test_charges_come_from_evcc_only_while_it_lives(tmp_path):
    bench = DeviceBench(tmp_path, BY_EVCC)
    with bench.broker("allow_anonymous true"), client(bench.port) as (other, heard):
        left = {"evcc/updated": "1491202800", "evcc/site/battery/soc": "0", **CAR}
        for topic, payload in left.items():
            other.publish(topic, payload, 1, retain=True).wait_for_publish(20)
        async with bench.node() as home:
            street = Listener(bench, home, other, heard)

            def charges():
                return home.devices.charge("battery"), home.devices.charge("car")

            await until(lambda: len(home.arrived) == len(left))
            assert charges() == (None, None)
            await street.replay(10, {})
            assert charges() == (0, 0.415)
            await street.replay(20, {"evcc/site/battery/soc": "87", f"{LOADPOINT}/vehicleSoc": "0"})
            assert charges() == (0.87, None)
            bench.clock.time += 300
            assert charges() == (None, None)
            await street.replay(400, {"evcc/site/battery/soc": "101", f"{LOADPOINT}/vehicleSoc": "NaN"})
            assert charges() == (None, None) and len(home.logged("reading_refused")) == 2


async def test_a_car_is_given_each_stretch_of_charging_as_a_plan_with_an_end(tmp_path):
    energy, level = f"{LOADPOINT}/planEnergy/set", "evcc/vehicles/db:3/planSoc/set"
    end = {"time": "2017-04-03T10:00:00Z"}
    async with listening(DeviceBench(tmp_path, BY_EVCC), car=CAR_WH) as street:
        assert await street.goals(10, CAR) == {}
        assert await street.goals(3600, {f"{LOADPOINT}/connected": "false"}) == {}
        # Half an hour late: 3.2 + 3.2 kWh at the plug are 14.4% of the car.
        assert await street.goals(5400, CAR) == {energy: {"value": 6.4, **end}, level: {"value": 56, **end}}
        assert await street.goals(5430, CAR) == {}
        assert await street.goals(7200, {f"{LOADPOINT}/vehicleSoc": "0"}) == {energy: {"value": 3.2, **end}}
        assert (await street.goals(7230, {f"{LOADPOINT}/vehicleSoc": "99"}))[level] == {"value": 100, **end}
        assert list(await street.goals(7260, {f"{LOADPOINT}/vehicleName": "a/#"})) == [energy]
        assert len(street.home.logged("reading_refused")) == 1
        street.bench.clock.time = street.bench.day.start + 4 * 3600
        await street.home.tick()
        assert await street.sent() == []


@pytest.mark.parametrize(
    ("devices", "car_wh"),
    [(BY_EVCC.replace("control = true", ""), 6400), (BY_EVCC, 9000)],
    ids=["advice", "too much"],
)
async def test_evcc_gets_neither_advice_nor_a_plan_out_of_range(tmp_path, devices, car_wh):
    async with listening(DeviceBench(tmp_path, devices), car=[car_wh], battery=[0]) as street:
        assert await street.goals(10, CAR) == {}
        assert street.home.devices.charge("car") == 0.415


@pytest.mark.parametrize(("priced_days", "hours"), [(2, 24 + 25), (1, 24)])
async def test_the_tariff_covers_what_is_known_of_today_and_a_long_tomorrow(tmp_path, priced_days, hours):
    bench, today = DeviceBench(tmp_path, ""), date(2017, 11, 4)
    usual = bench.settings.site.import_tariff

    class Known:
        def prices(self, day):
            if (day.date - today).days >= priced_days:
                raise NoPricesError("not yet")
            return usual.prices(day)

    bench.settings = replace(bench.settings, site=replace(bench.settings.site, import_tariff=Known()))
    bench.clock.time = start = bench.charter.day(today).start
    tariff = yaml.safe_load((PACKAGES.parent / "evcc/tariff.yaml").read_text())["tariffs"]["grid"]
    async with listening(bench) as street:
        await street.home.tick()
        await street.sent()
        with client(bench.port, tariff["forecast"]["topic"]) as (_, heard):
            await until(lambda: heard)
    rates = json.loads(heard[0].payload)
    assert rates[0] == {"start": "2017-11-04T07:00:00Z", "end": "2017-11-04T08:00:00Z", "value": 0.3}
    assert all(one["end"] == following["start"] for one, following in pairwise(rates))
    assert datetime.fromisoformat(rates[-1]["end"]).timestamp() == start + hours * 3600
