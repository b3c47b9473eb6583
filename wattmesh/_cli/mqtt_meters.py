"""What `meter --mqtt` prints: the meters that it has heard, and their lines for node.toml."""

import json
import re
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from wattmesh._cli.terminal import printable
from wattmesh_node.live.devices.listening import MOST_TOPICS, Heard, listen_to
from wattmesh_node.live.meters.recognition import FoundMeter, Reading, find_meters
from wattmesh_node.settings.mqtt import BATTERY_FLOW, GENERATION, GRID, LOAD, read_broker
from wattmesh_node.settings.passwords import is_loopback
from wattmesh_node.settings.section import Section
from wattmesh_protocol.errors import FailureError, InputError

_MEASURES = {
    GRID: "a grid meter",
    LOAD: "consumption, of the whole home or of one appliance",
    GENERATION: "generation",
    BATTERY_FLOW: "a battery",
}


def broker_settings(
    address: str, username: str | None, password_file: Path | None, ca_file: Path | None, tls: bool | None
) -> dict[str, object]:
    """As they will stand under [mqtt]."""
    if not (match := re.fullmatch(r"(?:([\w.-]+)|\[([0-9a-fA-F:]+)\])(?::([0-9]{1,5}))?", address, re.ASCII)):
        raise InputError(f"--mqtt is {address!r}. Write a host, such as 192.0.2.7 or 192.0.2.7:1883.")
    host = match[1] or match[2]
    if password_file and not username:
        raise InputError("--username is missing. A password needs one.")
    if password_file and tls is None and not (ca_file or is_loopback(host)):
        raise InputError(
            f"The password would go to {host} in clear. Add --tls or --ca-file, "
            "or --no-tls if you trust that network."
        )
    given = {"host": host, "port": match[3] and int(match[3]), "tls": tls, "username": username}
    paths = {"password_file": password_file, "ca_file": ca_file}
    given |= {key: str(path.absolute()) for key, path in paths.items() if path}
    return {key: value for key, value in given.items() if value is not None}


def show_meters(settings: dict[str, object], seconds: float, *, as_json: bool) -> None:
    broker = read_broker(Section(Path("--mqtt"), "", {"mqtt": settings}, ["mqtt"]))
    assert broker is not None
    print(f"Listening to {broker.host} for {seconds:g} seconds.", file=sys.stderr, flush=True)
    heard = listen_to(broker, seconds)
    meters, notes = find_meters(heard.payloads), list(_notes(heard))
    if not meters:
        raise FailureError(
            f"Nothing looks like a meter among the {len(heard.payloads):,} topics that were heard. "
            + " ".join(
                map(printable, notes or ["Switch MQTT on in the meter, or listen longer with --seconds."])
            )
        )
    chosen = _beyond_doubt(meters, heard)
    head = ["[mqtt]", *(f"{key} = {_toml(value)}" for key, value in settings.items())]
    lines = "\n".join([*head, *map(_sources, chosen)])
    if as_json:
        found = [_figures(meter) for meter in meters]
        print(json.dumps({"meters": found, "notes": notes, "toml": f"{lines}\n" if chosen else None}))
        return
    for number, meter in enumerate(meters, 1):
        print(f"{number}. {meter.name}: {_MEASURES[meter.channel]}")
        print(*(_row(reading, heard) for reading in meter.readings), sep="\n")
    for note in notes:
        print(printable(f"Note: {note}"))
    if chosen:
        print(
            f"\nCompare the values with your meter's display. Then add these lines to node.toml:\n\n{lines}"
        )
        return
    print("\nWhich of them measures your whole home? Add these lines to node.toml:", "", lines, sep="\n")
    print("\nBelow them, add one grid or load, and any generation. See docs/devices.md for a battery.")
    for number, meter in enumerate(meters, 1):
        if meter.channel != BATTERY_FLOW:
            print(f"\n# {number}. {meter.name}\n{_sources(meter)}")


def _beyond_doubt(meters: list[FoundMeter], heard: Heard) -> list[FoundMeter]:
    """A plug may measure the house or the fridge, so only a grid meter without a rival is taken unasked."""

    def best(channel: str) -> list[FoundMeter]:
        own = [meter for meter in meters if meter.channel == channel]
        own = [meter for meter in own if not all(_is_stale(r, heard) for r in meter.readings)]
        own = [meter for meter in own if meter.has_registers] or own
        return own if len(own) == 1 else []

    return best(GRID) and best(GRID) + best(GENERATION)


def _is_stale(reading: Reading, heard: Heard) -> bool:
    return reading.feed.topic not in heard.fresh and not reading.feed.on_change


def _notes(heard: Heard) -> Iterator[str]:
    if len(heard.payloads) >= MOST_TOPICS:
        yield f"Only the first {MOST_TOPICS:,} topics were looked at."
    for topic, payload in heard.payloads.items():
        device = topic.removesuffix("/LWT")
        if (
            device != topic
            and payload == b"Online"
            and not {f"{device}/SENSOR", f"{device}/STATE"} & heard.fresh
        ):
            yield f"Tasmota's {device} has not reported yet. Send it `TelePeriod 30`, or pass --seconds 310."


def _row(reading: Reading, heard: Heard) -> str:
    feed = reading.feed
    remarks = ["export"] * (feed.scale < 0 <= reading.value) + ["the unit is a guess"] * reading.is_guessed
    remarks += ["an old value, which the broker has kept"] * _is_stale(reading, heard)
    place = f"{feed.topic} {feed.field or ''}".strip()
    return f"   {reading.value:>15,.3f} {feed.unit:<3}  {place}" + f"  ({'; '.join(remarks)})" * bool(remarks)


def _sources(meter: FoundMeter) -> str:
    usual = {"field": None, "time_field": None, "scale": 1, "on_change": False}
    tables = []
    for reading in meter.readings:
        given = {
            key: own for key, own in asdict(reading.feed).items() if key not in usual or own != usual[key]
        }
        table = ", ".join(f"{key} = {_toml(value)}" for key, value in given.items())
        tables.append(f"    {{ {table} }},{'  # check the unit' * reading.is_guessed}\n")
    return f"{meter.channel} = [\n{''.join(tables)}]"


def _figures(meter: FoundMeter) -> dict[str, object]:
    sources = [
        asdict(own.feed) | {"value": own.value, "unit_is_guessed": own.is_guessed} for own in meter.readings
    ]
    return {"name": meter.name, "measures": meter.channel, "sources": sources}


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)
