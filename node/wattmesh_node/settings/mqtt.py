"""A member's [mqtt]: its broker, and the sources that add up to its load and its generation."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from wattmesh_formats.tables.text import read_text
from wattmesh_node.settings.passwords import is_loopback, read_password
from wattmesh_node.settings.section import Section

LOAD, GENERATION = CHANNELS = ("load", "generation")
GRID, BATTERY_FLOW = "grid", "battery"
PERCENT, CELSIUS = "%", "°C"
POWER_UNITS = {"W": 1.0, "kW": 1000.0}
ENERGY_UNITS = {"Wh": 1.0, "kWh": 1000.0, "Wmin": 1 / 60}

_FEED_KEYS = ("topic", "unit", "field", "time_field", "scale", "on_change")
_SCALE_UNIT = 10**12


@dataclass(frozen=True, slots=True)
class Feed:
    """One value on one topic. A unit of power makes it power, and a unit of energy a register."""

    topic: str
    unit: str
    field: str | None
    time_field: str | None
    scale: float = 1
    on_change: bool = False
    """It is sent only when it changes, so its silence is no gap."""

    @property
    def place(self) -> str:
        return f"{self.topic} {self.field or ''}".strip()


@dataclass(frozen=True, slots=True)
class Broker:
    host: str
    port: int
    tls: bool
    ca_file: Path | None
    username: str | None
    password: str | None = field(repr=False)
    prefix: str
    discovery_prefix: str
    feeds: dict[str, Feed]
    """By the name of their source: its channel, and in a sum also its topic and field."""


def channel_of(source: str) -> str:
    return source.partition(" ")[0]


def broker_section(top: Section) -> Section:
    keys = ("host", "port", "tls", "ca_file", "username", "password_file", "prefix", "discovery_prefix")
    return top.section("mqtt", (*keys, *CHANNELS, GRID, BATTERY_FLOW, "devices"))


def read_broker(top: Section, *, live: bool = True) -> Broker | None:
    """Only a live node connects to it."""
    if "mqtt" not in top:
        return None
    section = broker_section(top)
    host, tls, password = section.text("host"), section.flag("tls", "ca_file" in section), None
    if live and not re.fullmatch(r"[\w.:%\[\]-]+", host):
        raise section.error("host", "must be a name or an IP address alone, with no port or user.")
    if "ca_file" in section:
        read_text(section.file("ca_file"))
    if "password_file" in section:
        password = read_password(section.file("password_file"), f"{top.path}: mqtt.password_file")
    if live and password and not (tls or "tls" in section or is_loopback(host)):
        raise section.error(
            "tls",
            f'is missing, so the password would go to "{host}" in clear. Write tls = true, or name the '
            "broker's authority in ca_file. If you trust that network, write tls = false.",
        )
    if LOAD in section and GRID in section:
        raise section.error(GRID, "is given beside load. The bill needs one meter, so keep one of them.")
    for part in (GENERATION, BATTERY_FLOW):
        if part in section and LOAD not in section and GRID not in section:
            raise section.error(LOAD, f"is missing. A meter needs it, or grid, beside {part}.")
    return Broker(
        host=host,
        port=section.whole("port", 1, 65535, 8883 if tls else 1883),
        tls=tls,
        ca_file=section.file("ca_file") if "ca_file" in section else None,
        username=section.text("username") if "username" in section or password else None,
        password=password,
        prefix=read_topic(section, "prefix", "wattmesh"),
        discovery_prefix=read_topic(section, "discovery_prefix", "homeassistant"),
        feeds={
            name: feed
            for channel in (*CHANNELS, GRID, BATTERY_FLOW)
            for name, feed in _feeds(section, channel).items()
        },
    )


def _feeds(broker: Section, channel: str) -> dict[str, Feed]:
    if channel not in broker:
        return {}
    if not broker.is_list(channel):
        return {channel: _feed(broker.section(channel, _FEED_KEYS))}
    # Named by what they read, so that stored samples stay theirs when the list is edited.
    parts = [_feed(part) for part in broker.sections(channel, _FEED_KEYS)]
    feeds = {f"{channel} {feed.place}": feed for feed in parts}
    if not 0 < len(feeds) == len(parts):
        raise broker.error(channel, "must list one source or more, and each topic and field only once.")
    return feeds


def _feed(feed: Section) -> Feed:
    value_field, time_field = (feed.text(key) if key in feed else None for key in ("field", "time_field"))
    if time_field and not value_field:
        raise feed.error("field", "is missing. A payload with a time_field is JSON, so name its value too.")
    scale = feed.units("scale", _SCALE_UNIT, -(10**6) * _SCALE_UNIT, 10**6 * _SCALE_UNIT, _SCALE_UNIT)
    if not scale:
        raise feed.error("scale", "is 0, which would erase every reading. Use -1 to turn the sign.")
    topic, unit = read_topic(feed, "topic"), feed.choice("unit", [*POWER_UNITS, *ENERGY_UNITS])
    return Feed(topic, unit, value_field, time_field, scale / _SCALE_UNIT, feed.flag("on_change", False))


def read_topic(section: Section, key: str, default: str | None = None) -> str:
    topic = section.text(key, default)
    if not topic or set(topic) & set("+#\0"):
        raise section.error(key, f'is "{topic}". Name one topic, with no + or #.')
    return topic
