"""Replays each device's messages through Mosquitto, to its recipe in docs/examples/meters."""

import json
import re
import socket
from contextlib import ExitStack
from datetime import UTC, date, datetime, timedelta, timezone

import msgspec
import numpy as np
import pytest

from tests.heavy.mosquitto import Home, SetClock, broker, client, configure, until
from tests.support import ROOT, free_port, street_folder
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.node import load_node
from wattmesh_protocol.slots import trading_day

pytestmark = pytest.mark.hosts

RECIPES = {
    path.stem: re.split(r"(?m)^host = .*\n", path.read_text())[1]
    for path in ROOT.glob("docs/examples/meters/*.toml")
}
DAY = trading_day(date(2024, 10, 27), "Europe/Berlin", 60)
START = DAY.start - 10 * 3600

# The truth, as Wh in each minute from START. Hours count from the day's start.
HOURS = np.arange(36 * 60) / 60 - 10
RANDOM = np.random.default_rng(0)
PHASES = (60 + 900 * RANDOM.random((3, len(HOURS) // 20)) ** 4).repeat(20, axis=1) / 60
SOLAR = 3000 * np.sin((HOURS % 24 - 8.5) / 9.5 * np.pi).clip(0) * (HOURS % 24 > 8.5) / 60
HOUSE, PHASE_NET = PHASES.sum(axis=0), PHASES - [SOLAR, 0 * SOLAR, 0 * SOLAR]
IMPORT, EXPORT = (HOUSE - SOLAR).clip(0), (SOLAR - HOUSE).clip(0)
PHASE_IMPORT, PHASE_EXPORT = PHASE_NET.clip(0), (-PHASE_NET).clip(0)
IS_LOW_TARIFF = (HOURS % 24 < 8) | (HOURS % 24 >= 22)


def register_wh(minutes_wh, now):
    return 1_234_567 + float(minutes_wh[: (now - START) // 60].sum())


def register_kwh(minutes_wh, now):
    return round(register_wh(minutes_wh, now) / 1000, 3)


def home_assistant(now):
    tariffs = {"import_tariff_1": IMPORT * IS_LOW_TARIFF, "import_tariff_2": IMPORT * ~IS_LOW_TARIFF}
    for name, energy in (tariffs | {"export": EXPORT}).items():
        if (state := register_kwh(energy, now)) != register_kwh(energy, max(now - 300, START)):
            yield f"ha/sensor/grid_{name}/state", str(state)


def shelly_3em(now):
    for phase in range(3):
        for name, energy in (("total", PHASE_IMPORT), ("total_returned", PHASE_EXPORT)):
            yield f"shellies/shellyem3-C45BBE/emeter/{phase}/{name}", f"{register_wh(energy[phase], now):.1f}"


def shelly_pro_3em(now):
    totals = {"total_act": PHASE_IMPORT, "total_act_ret": PHASE_EXPORT}
    status = {name: round(register_wh(energy.sum(axis=0), now), 2) for name, energy in totals.items()}
    yield "shellypro3em-a0dd6c/status/emdata:0", json.dumps({"id": 0, **status})


def tasmota(now):
    stamp = f"{datetime.fromtimestamp(now, timezone(timedelta(hours=1))):%Y-%m-%dT%H:%M:%S}"
    has_power = SOLAR[max((now - START) // 60 - 5, 0) : (now - START) // 60 + 1].any()
    for name, energy in {"house": HOUSE, **({"solar": SOLAR} if has_power else {})}.items():
        yield (
            f"tele/{name}/SENSOR",
            json.dumps({"Time": stamp, "ENERGY": {"Total": register_kwh(energy, now)}}),
        )


def dsmr(now):
    telegram = {
        f"electricity_{side}_{tariff}": f"{register_kwh(energy * when, now):.3f}"
        for side, energy in (("delivered", IMPORT), ("returned", EXPORT))
        for tariff, when in ((1, IS_LOW_TARIFF), (2, ~IS_LOW_TARIFF))
    }
    yield "dsmr/json", json.dumps({"timestamp": f"{datetime.fromtimestamp(now, UTC):%FT%T}Z", **telegram})


def victron(now):
    for name, energy in (("Forward", IMPORT), ("Reverse", EXPORT)):
        yield f"N/c0619ab12345/grid/30/Ac/Energy/{name}", json.dumps({"value": register_kwh(energy, now)})


# Its messages, their QoS, whether they are retained, and the true load and generation.
DEVICES = {
    "home-assistant": (home_assistant, 1, True, IMPORT, EXPORT),
    "shelly-3em": (shelly_3em, 0, False, PHASE_IMPORT.sum(axis=0), PHASE_EXPORT.sum(axis=0)),
    "shelly-pro-3em": (shelly_pro_3em, 1, False, PHASE_IMPORT.sum(axis=0), PHASE_EXPORT.sum(axis=0)),
    "tasmota": (tasmota, 0, False, HOUSE, SOLAR),
    "dsmr": (dsmr, 1, True, IMPORT, EXPORT),
    "victron": (victron, 0, False, IMPORT, EXPORT),
}
BROKER_DOWN, NODE_DOWN = (11, 13.5), (19, 21)


class Replay:
    def __init__(self):
        self.clock, self.unsent = SetClock(START), []

    async def run_to(self, hour, sender=None, keepalives=(), homes=None):
        """With no sender the broker is down, and a device that sends with QoS 1 keeps its messages."""
        while (now := self.clock.time) < DAY.start + hour * 3600:
            if homes:
                # A GX device sends only for a minute after a keep-alive, so each step needs its own.
                keepalives.clear()
                await homes["victron"].tick()
                await until(lambda: keepalives)
            due, self.unsent = self.unsent, []
            due += [(name, *message) for name, (sends, *_) in DEVICES.items() for message in sends(now)]
            for name, topic, payload in due:
                _, qos, is_retained, *_ = DEVICES[name]
                if sender and (homes or name != "victron"):
                    sender.publish(topic, payload, qos, is_retained)
                elif qos:
                    self.unsent.append((name, topic, payload))
            if sender:
                sender.publish("nothing", "", 1).wait_for_publish(20)
            for name, topic, payload in due if homes else ():
                await until(lambda arrival=(topic, payload, now), home=homes[name]: arrival in home.arrived)
            self.clock.time += 300


async def test_each_recipe_meters_the_autumn_day_through_a_night_and_two_outages(tmp_path):
    assert RECIPES.keys() == DEVICES.keys()
    street, port, replay = street_folder(tmp_path / "street", ("home-01", "home-02")), free_port(), Replay()
    community = load_community(street)
    settings = load_node(street / "nodes/home-01", community)
    charter = msgspec.structs.replace(community.charter, timezone="Europe/Berlin")
    configure(tmp_path, port, "allow_anonymous true")

    def start_homes(stack):
        return {
            name: stack.enter_context(
                Home(tmp_path / name, settings, charter, replay.clock, f"port = {port}\n{recipe}")
            )
            for name, recipe in RECIPES.items()
        }

    async def run_with(homes, hour):
        with client(port, "R/c0619ab12345/keepalive") as (sender, keepalives):
            await until(lambda: all(home.is_subscribed() for home in homes.values()))
            for home in homes.values():  # Or each step would wait for a delayed ACK.
                home._link._client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await replay.run_to(hour, sender, keepalives, homes)

    with ExitStack() as brokers, ExitStack() as nodes:
        brokers.enter_context(broker(tmp_path, port))
        homes = start_homes(nodes)
        await run_with(homes, 0.2)
        for home in homes.values():
            home.meter.read_day(charter.day(DAY.date - timedelta(1)), 0)
        await run_with(homes, 6)
        assert {name: home.troubles() for name, home in homes.items()} == {name: [] for name in homes}
        assert homes["tasmota"].silent_sources() == ["generation"]
        await run_with(homes, BROKER_DOWN[0])
        brokers.close()
        await until(lambda: not any(home.is_subscribed() for home in homes.values()))
        await replay.run_to(BROKER_DOWN[1])
        brokers.enter_context(broker(tmp_path, port))
        await run_with(homes, NODE_DOWN[0])
        nodes.close()
        with client(port) as (sender, _):
            await replay.run_to(NODE_DOWN[1], sender)
        homes = start_homes(nodes)
        await run_with(homes, 25.2)
        metered = {name: home.meter.read_day(DAY, 0) for name, home in homes.items()}

    # A gap runs from the last reading before an outage, so it reaches into the slot before.
    in_outage = np.isin(np.arange(25), [10, 11, 12, 13, 18, 19, 20])
    for name, readings in metered.items():
        got = np.array([readings.load_wh, readings.generation_wh])
        truth = np.array(DEVICES[name][3:])[:, 10 * 60 : 35 * 60].reshape(2, 25, 60).sum(axis=2)
        day_error, slot_error_wh = abs(got.sum(axis=1) / truth.sum(axis=1) - 1), abs(got - truth)
        outside_wh, inside_wh = slot_error_wh[:, ~in_outage].max(), slot_error_wh[:, in_outage].max()
        print(
            f"| {name} | {day_error[0]:.2%} | {day_error[1]:.2%} | {outside_wh:.0f} Wh | {inside_wh:.0f} Wh |"
        )
        assert day_error.max() < 0.01, name
        assert outside_wh < 0.01 * truth.max(), name
        assert inside_wh < 0.25 * truth.max(), f"{name}: an outage's energy has landed in one slot"
        assert not homes[name].logged("reading_refused") + homes[name].logged("register_reset"), name
