"""Finds the meters among a broker's messages, and the sources that node.toml needs for each."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from wattmesh_node.live.meters.samples import read_payload
from wattmesh_node.live.meters.wiring import EXPORT_WORDS
from wattmesh_node.settings.mqtt import BATTERY_FLOW, ENERGY_UNITS, GENERATION, GRID, LOAD, POWER_UNITS, Feed

_UNITS = POWER_UNITS | ENERGY_UNITS
_MOST_KWH = 500_000
"""A home's register that is higher counts Wh."""


class _Device(NamedTuple):
    label: str
    pattern: str
    """For a topic, a space and a field. Its first group is the meter, and `out` marks an export register."""
    unit: str
    channel: str | None = None
    time_field: str | None = None


_DEVICES = (
    _Device("Shelly 3EM", r"(shellies/shellyem3-[^/]+)/emeter/\d/total(?P<out>_returned)? ", "Wh", GRID),
    _Device("Shelly EM", r"(shellies/[^/]+/emeter/\d)/total(?P<out>_returned)? ", "Wh"),
    _Device("Shelly Pro 3EM", r"(.+)/status/emdata:0 total_act(?P<out>_ret)?", "Wh", GRID),
    _Device("Shelly Pro EM", r"(.+/status/em1data:\d) total_act(?P<out>_ret)?_energy", "Wh"),
    _Device("Shelly", r"(.+/status/(?:switch|pm1):\d) aenergy\.total", "Wh"),
    _Device("Tasmota", r"(.+)/SENSOR ENERGY\.Total", "kWh", None, "Time"),
    _Device("Tasmota", r"(.+)/SENSOR \w*\.(?:Total|E)_(?:in|(?P<out>out))", "kWh", GRID, "Time"),
    _Device("DSMR", r"(.+/json) electricity_(?:delivered|(?P<out>returned))_\d", "kWh", GRID, "timestamp"),
    _Device("DSMR", r"(.+/reading)/electricity_(?:delivered|(?P<out>returned))_\d ", "kWh", GRID),
    _Device("Victron", r"(.*N/\w+/grid/\d+)/Ac/Energy/(?:Forward|(?P<out>Reverse)) value", "kWh", GRID),
    _Device("Victron", r"(.*N/\w+/pvinverter/\d+)/Ac/Energy/Forward value", "kWh", GENERATION),
)
_IN = {"import", "imported", "delivered", "in", "forward", "consumed", "consumption"}
_COUNTS = {"energy", "import", "imported", "export", "exported", "consumed", "consumption"}
_CHANNEL_WORDS = {
    BATTERY_FLOW: {"battery", "batt"},
    GRID: {"grid", "mains", "p1", "dsmr", "smartmeter"},
    GENERATION: {"solar", "pv", "inverter", "generation", "yield"},
}
_NO_READING = {
    *("today", "yesterday", "day", "daily", "week", "weekly", "month", "monthly", "year", "yearly", "period"),
    *("apparent", "reactive", "factor", "max", "min", "peak", "average", "limit", "set", "setpoint"),
    *("price", "cost", "forecast", "capacity", "time", "changed", "updated", "tx", "wattmesh"),
}
_PART = re.compile(r"\b(?:(?P<tariff>(?:tariff? ?|t)[1-4])|l[1-3]|phase ?[1-3abc])\b")


class Reading(NamedTuple):
    feed: Feed
    value: float
    """In the feed's unit."""
    is_guessed: bool = False
    """Nothing states its unit."""


@dataclass(slots=True)
class FoundMeter:
    name: str
    channel: str
    readings: list[Reading] = field(default_factory=list)

    @property
    def has_registers(self) -> bool:
        return self.readings[0].feed.unit in ENERGY_UNITS


def find_meters(messages: Mapping[str, bytes]) -> list[FoundMeter]:
    """From each topic's last payload. Grid meters come first, and registers before power."""
    values = {(topic, path): value for topic in messages for path, value in _numbers(topic, messages[topic])}
    known: dict[str, FoundMeter] = {}
    for (topic, path), value in values.items():
        for device in _DEVICES:
            if match := re.fullmatch(device.pattern, f"{topic} {path or ''}"):
                is_out = bool(match.groupdict().get("out"))
                feed = Feed(topic, device.unit, path, device.time_field, -1 if is_out else 1)
                meter = FoundMeter(f"{device.label} {match[1]}", device.channel or _channel(_words(match[1])))
                known.setdefault(match[1], meter).readings.append(_readable(feed, value, messages[topic]))
                break
    # Such a device's other values are its phases, its power and the like.
    stems = tuple(re.sub(r"/status/.*", "", stem) + "/" for stem in known)
    others = {place: value for place, value in values.items() if not f"{place[0]}/".startswith(stems)}
    meters = [
        _by_direction(meter) for meter in (*known.values(), *_by_names(others, _stated_units(messages)))
    ]
    order = (GRID, LOAD, GENERATION, BATTERY_FLOW)
    return sorted(meters, key=lambda meter: (order.index(meter.channel), not meter.has_registers, meter.name))


def _by_names(
    values: Mapping[tuple[str, str | None], float], stated: Mapping[tuple[str, str | None], str]
) -> Iterator[FoundMeter]:
    """Values whose names differ only in direction, tariff or phase are one meter."""
    groups: dict[tuple[str, bool], dict[tuple[float, str], list[Reading]]] = {}
    for (topic, path), value in values.items():
        words = _words(f"{topic} {path or ''}")
        written = next((unit for unit in _UNITS if unit.lower() in words[-2:]), None)
        guess = "W" if "power" in words else None
        if _COUNTS & {*words} and not (guess and "energy" not in _words(path or topic)[-2:]):
            guess = "Wh" if abs(value) > _MOST_KWH else "kWh"
        guess = None if {"voltage", "current", "frequency", "temperature"} & {*words[-2:]} else guess
        unit = stated.get((topic, path)) or written or guess
        if unit not in _UNITS or _NO_READING & {*words}:
            continue
        assert unit is not None
        # Home Assistant's statestream has this form, and repeats no state.
        on_change = bool(re.fullmatch(r".+/sensor/[^/]+/state", topic))
        feed = Feed(topic, unit, path, None, -1 if EXPORT_WORDS & {*words} else 1, on_change)
        text = " ".join(word for word in words if word not in _IN | EXPORT_WORDS)
        part = (
            "tariff" if any(p["tariff"] for p in _PART.finditer(text)) else "phase" * bool(_PART.search(text))
        )
        name = " ".join(
            word for word in _PART.sub("", text).split() if word not in ("sensor", "state", "total")
        )
        reading = Reading(feed, value, is_guessed=not (written or (topic, path) in stated))
        groups.setdefault((name, unit in POWER_UNITS), {}).setdefault((feed.scale, part), []).append(reading)
    for (name, _), parts in groups.items():
        meter = FoundMeter(name, _channel(name.split()))
        for scale in (1, -1):
            # A total beside its own tariffs or phases must not count twice.
            whole = parts.get((scale, ""), [])[:1]
            meter.readings += whole or parts.get((scale, "tariff")) or parts.get((scale, "phase"), [])
        yield meter


def _by_direction(meter: FoundMeter) -> FoundMeter:
    """A meter that has counted much in both directions is at the grid. Of a generator only one counts."""
    readings = sorted(meter.readings, key=lambda own: (-own.feed.scale, own.feed.topic, own.feed.field or ""))
    taken, given = ([own for own in readings if own.feed.scale == scale] for scale in (1, -1))
    less, more = sorted(sum(abs(own.value) for own in side) for side in (taken, given))
    if meter.channel == LOAD and less > more / 50:
        return FoundMeter(meter.name, GRID, readings)
    if meter.channel == GENERATION or (meter.channel == LOAD and sum(own.value for own in given) == more > 0):
        side = max(taken, given, key=lambda side: (sum(abs(own.value) for own in side), len(side)))
        turned = [own._replace(feed=replace(own.feed, scale=-1 if own.value < 0 else 1)) for own in side]
        return FoundMeter(meter.name, GENERATION, turned)
    if meter.channel == GRID and not given and readings[0].feed.unit in ENERGY_UNITS:
        return FoundMeter(meter.name, LOAD, readings)
    return FoundMeter(meter.name, meter.channel, taken if meter.channel == LOAD and taken else readings)


def _channel(words: list[str]) -> str:
    return next((channel for channel, own in _CHANNEL_WORDS.items() if own & {*words}), LOAD)


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).lower())


def _readable(feed: Feed, value: float, payload: bytes) -> Reading:
    """Without its stamp, if that is missing or of a form that a node cannot read."""
    try:
        read_payload(payload, feed)
    except ValueError:
        feed = replace(feed, time_field=None)
    return Reading(feed, value)


def _numbers(topic: str, payload: bytes) -> Iterator[tuple[str | None, float]]:
    """Each field that a node could read as a number."""
    paths: list[str | None] = [None]
    with suppress(ValueError, RecursionError):
        paths += list(_paths(json.loads(payload)))[:200]
    for path in paths:
        with suppress(ValueError):
            value = read_payload(payload, Feed(topic, "W", path, None))[1]
            if value is not None and f"{topic}{path}".isprintable() and not topic.endswith("/config"):
                yield path, value


def _paths(document: object, above: str = "") -> Iterator[str]:
    if isinstance(document, dict | list):
        for key, inner in document.items() if isinstance(document, dict) else enumerate(document):
            yield from _paths(inner, f"{above}{key}.")
    elif above:
        yield above[:-1]


def _stated_units(messages: Mapping[str, bytes]) -> dict[tuple[str, str | None], str]:
    """As Home Assistant's discovery, and the attributes of its statestream, give them."""
    units: dict[tuple[str, str | None], str] = {}
    for topic, payload in messages.items():
        with suppress(ValueError, RecursionError, AttributeError, KeyError, TypeError):
            if topic.endswith("/unit_of_measurement"):
                units[topic.rpartition("/")[0] + "/state", None] = payload.decode().strip('"')
            elif topic.endswith("/config"):
                config = json.loads(payload)
                state = (config.get("state_topic") or config["stat_t"]).replace("~", config.get("~", "~"))
                template = config.get("value_template") or config.get("val_tpl") or "{{ value }}"
                # A template that calculates gives another unit than the payload's.
                if plain := re.fullmatch(r"\{\{ *value(?:_json\.([\w.]+))? *\}\}", template):
                    units[state, plain[1]] = str(config.get("unit_of_measurement") or config["unit_of_meas"])
    return units
