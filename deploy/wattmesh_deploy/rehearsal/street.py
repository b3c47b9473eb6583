"""Starts a rehearsal's broker, homes and daemons, connects them, and ends them."""

import subprocess
import sys
from collections.abc import Callable, Collection
from contextlib import ExitStack
from dataclasses import replace

import msgspec

from wattmesh_deploy.community.runs import Run
from wattmesh_deploy.emulation import emulate
from wattmesh_deploy.rehearsal import home_process
from wattmesh_deploy.rehearsal.battery import EmulatedBattery
from wattmesh_deploy.rehearsal.broker import PASSWORD_FILE, USER, running_broker
from wattmesh_deploy.rehearsal.home import HomeSpec
from wattmesh_deploy.rehearsal.pace import ClockHandle, Timekeeper, clock_handles, ticking
from wattmesh_deploy.rehearsal.paced_clock import PacedClock
from wattmesh_node.home.control import round_s_at
from wattmesh_node.kernels.precompile import precompile
from wattmesh_node.live.devices.mqtt import topic_word
from wattmesh_node.settings.community import NODE_FILE
from wattmesh_node.settings.devices import BATTERY, Device
from wattmesh_node.settings.live import Live
from wattmesh_node.settings.mqtt import PERCENT, Feed, read_broker
from wattmesh_node.settings.node import NodeSettings
from wattmesh_node.settings.section import Section
from wattmesh_protocol.errors import FailureError
from wattmesh_protocol.messages import Step
from wattmesh_protocol.timetable import PRICES, Timetable
from wattmesh_protocol.units import MILLI

RECORD_FILE = "home.csv"

_ROUNDS_TO_LAPSE = 6
_LEAD_ROUNDS = 1.4
"""How late a process may be before the time waits. Its news is then still fresh for its mates."""


def home_of(run: Run, node: NodeSettings, speed: int) -> HomeSpec:
    """The member's home as its settings describe it."""
    start, end = run.charter.day(run.period.first).start, run.charter.day(run.period.last).end
    readings, battery = node.site.readings.padded(start, end), None
    if declared := node.site.battery:
        battery = EmulatedBattery(
            capacity_wh=declared.capacity_wh,
            floor_wh=declared.floor_wh,
            charge_w=declared.charge_w,
            discharge_w=declared.discharge_w,
            charge_efficiency=declared.charge_efficiency / MILLI,
            discharge_efficiency=declared.discharge_efficiency / MILLI,
            charge_wh=declared.charge_wh(node.site.first_level),
            lapse_s=_ROUNDS_TO_LAPSE * round_s_at(speed),
        )
    sides = readings.load_wh.tolist(), readings.generation_wh.tolist()
    return HomeSpec(node.name, run.charter.seed, start, readings.slot_s, *sides, battery)


def rehearse(
    run: Run,
    speed: int,
    disobedient: Collection[str] = (),
    missing: Collection[str] = (),
    on_progress: Callable[[int], None] = lambda done: None,
) -> int:
    """Plays a `live_copy`, in which the named members' batteries are faulty. Returns the restarts."""
    start = run.charter.day(run.period.first).start
    opening = Timetable(run.charter, run.period).gate(Step(PRICES, run.period.first, 1))
    with ExitStack() as stack:
        port, homes = stack.enter_context(running_broker(run.folder)), {}
        taken = stack.enter_context(clock_handles(2 * len(run.nodes), speed))
        keeper = Timekeeper(taken[0], opening, _LEAD_ROUNDS * round_s_at(speed))
        for node, handle in zip(run.nodes, taken[::2], strict=True):
            spec = home_of(run, node, speed)
            if spec.battery:
                battery = replace(spec.battery, obeys=node.name not in disobedient)
                spec = replace(spec, battery=None if node.name in missing else battery)
            homes[node.name] = stack.enter_context(_start_home(handle))
            _tell(homes[node.name], msgspec.json.encode(_setup(run, spec, port, handle)))
        # The clock must not run while anything is still loading.
        for node in run.nodes:
            precompile(run.charter, node)
        for name, home in homes.items():
            if not (home.stdout and home.stdout.readline()):
                raise FailureError(f"The emulated home of {name} did not start.")
        stack.enter_context(ticking(keeper))
        live = Live(run.period.first, run.period.days, speed, opening=opening)
        clocks = {name: PacedClock(live, handle) for name, handle in zip(homes, taken[1::2], strict=True)}
        nodes = [_metered_by_home(run, node, port, start) for node in run.nodes]
        restarts = emulate(replace(run, nodes=nodes), None, on_progress, clocks)
        if ended := [name for name, home in homes.items() if home.poll() is not None]:
            raise FailureError(f"The emulated homes of {', '.join(ended)} ended early. Rehearse again.")
    return restarts


def _start_home(handle: ClockHandle) -> "subprocess.Popen[bytes]":
    # In a group of its own, so that Ctrl-C reaches only us, and we end all in order.
    command = [sys.executable, "-m", home_process.__name__]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, pass_fds=[handle.descriptor], process_group=0
    )


def _tell(home: "subprocess.Popen[bytes]", line: bytes) -> None:
    if home.stdin:
        home.stdin.write(line + b"\n")
        home.stdin.flush()


def _meter_topic(name: str) -> str:
    return f"homes/{topic_word(name)}/meter"


def _setup(run: Run, spec: HomeSpec, port: int, handle: ClockHandle) -> home_process.Setup:
    report_s = max(step for step in range(1, int(round_s_at(handle.speed)) + 1) if spec.slot_s % step == 0)
    topics = _meter_topic(spec.name), f"wattmesh/{topic_word(spec.name)}/set_point_battery"
    record = run.node_folder(spec.name) / RECORD_FILE
    login = USER, (run.folder / PASSWORD_FILE).read_text()
    return home_process.Setup(spec, port, login, *topics, report_s, handle, str(record))


def _metered_by_home(run: Run, node: NodeSettings, port: int, start: int) -> NodeSettings:
    """The node keeps only the past of its meter file, and learns the rest from its home."""
    topic, devices = _meter_topic(node.name), {}

    def registers(positive: str, negative: str) -> list[dict[str, object]]:
        feed = {"topic": topic, "unit": "Wh", "time_field": "time"}
        return [{**feed, "field": positive}, {**feed, "field": negative, "scale": -1}]

    mqtt = {"host": "127.0.0.1", "port": port, "grid": registers(*home_process.GRID_REGISTERS)}
    mqtt |= {"username": USER, "password_file": str(run.folder.absolute() / PASSWORD_FILE)}
    if node.site.battery:
        mqtt["battery"] = registers(*home_process.BATTERY_REGISTERS)
        devices[BATTERY] = Device(Feed(topic, PERCENT, "charge", None), control=True)
    broker = read_broker(Section(run.node_folder(node.name) / NODE_FILE, "", {"mqtt": mqtt}, ["mqtt"]))
    past = node.site.readings.between(node.site.readings.start, start)
    return replace(node, broker=broker, devices=devices, site=replace(node.site, readings=past))
