"""`meter --mqtt` on a real Mosquitto, against the recipes in docs/examples/meters."""

import json
import re
import threading
import tomllib
from contextlib import contextmanager

import pytest

from tests.heavy.mosquitto import broker, client, configure
from tests.heavy.test_mqtt_recipes import DAY, DEVICES, RECIPES
from tests.support import free_port

pytestmark = pytest.mark.hosts

NOISE = [
    ("zigbee2mqtt/fridge", '{"power": 80, "energy": 212.4, "voltage": 230}'),
    ("zigbee2mqtt/hall", '{"temperature": 21.5, "battery": 97}'),
    ("camera/door", b"\xff\xd8" * 50_000),
]


@contextmanager
def sending(folder, messages, *, once_asked=False):
    configure(folder, port := free_port(), "allow_anonymous true")
    with broker(folder, port), client(port, "R/#") as (sender, asked):
        sender.publish(
            "N/c0619ab12345/system/0/Serial", '{"value": "c0619ab12345"}', 1, True
        ).wait_for_publish(20)
        done = threading.Event()

        def send():
            while not done.wait(0.1):
                for message in messages if asked or not once_asked else ():
                    sender.publish(*message)

        (thread := threading.Thread(target=send)).start()
        try:
            yield sender, ("meter", "--mqtt", f"127.0.0.1:{port}", "--seconds", 1)
        finally:
            done.set()
            thread.join()


def sources(lines):
    return {
        (channel, *sorted(source.items()))
        for channel, own in lines.items()
        for source in (own if isinstance(own, list) else [own])
        if isinstance(source, dict)
    }


@pytest.mark.parametrize("device", DEVICES)
def test_each_recipe_is_found_among_other_traffic(cli, tmp_path, device):
    messages = [message for hour in range(6, 17) for message in DEVICES[device][0](DAY.start + hour * 3600)]
    with sending(tmp_path, [*dict(messages).items(), *NOISE], once_asked=device == "victron") as (_, command):
        out = cli(*command).out
    # With no grid meter, the member is asked, and the fridge is among the choices.
    assert ("Which of them" in out) == (device == "tasmota") and "212.400 kWh" in out
    pasted = re.sub(r"(?ms)^Below them.*?$|^# \d\. zigbee.*?^\]$", "", out[out.index("[mqtt]") :])
    assert sources(tomllib.loads(pasted)["mqtt"]) == sources(tomllib.loads(RECIPES[device]))


def test_an_old_retained_value_is_shown_but_not_chosen_and_a_slow_tasmota_is_named(cli, tmp_path):
    with sending(tmp_path, []) as (sender, command):
        sender.publish("tele/house/LWT", "Online", 1, True).wait_for_publish(20)
        nothing = cli(*command)
        assert nothing.code == 3 and "tele/house has not reported yet" in nothing.err
        sender.publish("old/grid", '{"import_kwh": 5, "export_kwh": 2}', 1, True).wait_for_publish(20)
        assert "an old value" in cli(*command).out
        assert json.loads(cli(*command, "--json").out)["toml"] is None


def test_a_broker_that_is_away_or_refuses_is_named(cli, tmp_path):
    configure(tmp_path, port := free_port(), "allow_anonymous false")
    assert "does not answer" in cli("meter", "--mqtt", f"127.0.0.1:{port}").err
    with broker(tmp_path, port):
        assert "Check --username" in cli("meter", "--mqtt", f"127.0.0.1:{port}").err
    assert "Write a host" in cli("meter", "--mqtt", f"mqtt://127.0.0.1:{port}").err
