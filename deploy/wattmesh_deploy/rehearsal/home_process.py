"""An emulated home as a process that knows only MQTT. It reads its setup from stdin, and ends with that."""

import json
import math
import select
import socket
import sys
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import TextIO

import msgspec
from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

from wattmesh_deploy.rehearsal.home import Home, HomeSpec, Minute
from wattmesh_deploy.rehearsal.pace import ClockHandle, SharedTime

# A meter that is in use does not stand at zero.
_FIRST_READING_WH = 1_000_000
GRID_REGISTERS, BATTERY_REGISTERS = ("import", "export"), ("discharged", "charged")
_CHARGE_OF_NO_BATTERY = 50
"""A member that declares a battery, and has none, offers both energy and room."""


@dataclass(frozen=True, slots=True)
class Setup:
    spec: HomeSpec
    port: int
    login: tuple[str, str]
    meter_topic: str
    set_point_topic: str
    report_s: int
    """It divides a slot, so that each slot's edge has a reading."""
    handle: ClockHandle
    record_file: str


class _Device:
    def __init__(self, setup: Setup) -> None:
        self._setup, self._home = setup, Home(setup.spec)
        self._due, self._time = setup.spec.start, SharedTime(setup.handle)
        self._written = 0
        self._client = Client(CallbackAPIVersion.VERSION2)
        self._client.on_message = lambda _, __, message: self._on_set_point(message)
        self._client.on_socket_open = lambda _, __, link: _send_at_once(link)
        self._client.max_inflight_messages_set(0)
        self._client.username_pw_set(*setup.login)
        self._client.connect("127.0.0.1", setup.port)
        self._client.subscribe(setup.set_point_topic)

    def run(self, record: TextIO) -> None:
        spec = self._setup.spec
        print("slot_start,minute", *Minute._fields[1:], sep=",", file=record)
        while not select.select([sys.stdin], [], [], 0)[0]:
            self._catch_up()
            self._write(record)
            due = self._due if self._due <= spec.end else math.inf
            self._time.hold_for(due)
            wait_s = (due - self._time.now()) / self._setup.handle.speed
            if self._client.loop(min(max(wait_s, 0.001), 0.1)) != MQTTErrorCode.MQTT_ERR_SUCCESS:
                sys.exit(f"The home of {spec.name} has lost its broker.")

    def _catch_up(self) -> None:
        """A process that was held up still sends every reading, each with its true time."""
        now = min(self._time.now(), self._setup.spec.end)
        while self._due <= now:
            self._home.run_until(self._due)
            self._report()
            self._due += self._setup.report_s
        self._home.run_until(now)

    def _report(self) -> None:
        shown_wh, battery = (_FIRST_READING_WH + wh for wh in self._home.registers_wh), self._home.battery
        registers_wh = dict(zip(GRID_REGISTERS + BATTERY_REGISTERS, shown_wh, strict=True))
        charge = round(100 * battery.charge_wh / battery.capacity_wh, 1) if battery else _CHARGE_OF_NO_BATTERY
        reading = {"time": self._due, **registers_wh, "charge": abs(charge)}
        self._client.publish(self._setup.meter_topic, json.dumps(reading), qos=1)

    def _on_set_point(self, message: MQTTMessage) -> None:
        # A retained set-point may be of any age.
        if self._home.battery and not message.retain:
            self._catch_up()
            self._home.battery.hear(bytes(message.payload), self._time.now())

    def _write(self, record: TextIO) -> None:
        spec = self._setup.spec
        for start, *values in self._home.record[self._written :]:
            into_s = (start - spec.start) % spec.slot_s
            slot = datetime.fromtimestamp(start - into_s, UTC)
            record.write(f"{slot:%Y-%m-%dT%H:%M:%SZ},{into_s // 60},{','.join(map(str, values))}\n")
        self._written = len(self._home.record)
        record.flush()


def _send_at_once(link: object) -> None:
    """Nagle's algorithm would hold a reading back for longer than a fast round takes."""
    if isinstance(link, socket.socket):
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def main() -> None:
    if not (line := sys.stdin.readline()):
        return
    setup = msgspec.json.decode(line, type=Setup)
    device = _Device(setup)
    print("ready", flush=True)
    Path(setup.record_file).touch(0o600)
    with Path(setup.record_file).open("w") as record:
        device.run(record)


if __name__ == "__main__":
    main()
