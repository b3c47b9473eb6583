"""One of four live daemons that `wattmesh node` has started, between gates."""

import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from benchmarks.communities import START, founded, quarter_hours
from benchmarks.measures import Figure, wattmesh
from wattmesh_node.runtime.logs import LOG_FILE

MEMBERS, DAYS, IDLE_S = 4, 7, 30
_FIRST_PORT = 7400


def figures() -> Iterator[Figure]:
    with TemporaryDirectory() as empty:
        yield Figure("a first start's peak RSS, as numba compiles", _peak_mb(NUMBA_CACHE_DIR=empty), "MB")
        peak_mb = _peak_mb(NUMBA_CACHE_DIR=empty)
    yield Figure(f"a lone daemon's peak RSS over {DAYS} days", peak_mb, "MB", most=210)
    with founded(quarter_hours(), MEMBERS) as folder, ExitStack() as running:
        on_free_ports(folder, MEMBERS)
        begins = datetime.now(UTC).isoformat()
        _edit(folder, "# [live]", f"[live]\nstart = {START}\ndays = 1\ntime_scale = 1\nbegins = {begins}\n#")
        nodes = sorted(folder.glob("nodes/*"))
        daemon, *_ = [_started(node, running) for node in nodes]
        while daemon.is_running() and not all((node / LOG_FILE).exists() for node in nodes):
            time.sleep(1)
        time.sleep(10)
        before = sum(daemon.cpu_times()[:2])
        time.sleep(IDLE_S)
        yield Figure("idle, of one core", 100 * (sum(daemon.cpu_times()[:2]) - before) / IDLE_S, "%")
        memory = daemon.memory_info()
        yield Figure("its RSS", memory.rss / 1e6, "MB")
        yield Figure(
            "    without libraries' files, which can be dropped", (memory.rss - memory.shared) / 1e6, "MB"
        )


def _peak_mb(**environment: str) -> float:
    with founded(quarter_hours(), 1) as folder:
        on_free_ports(folder, 1)
        arguments = *folder.glob("nodes/*"), "--start", START, "--days", DAYS
        return wattmesh("node", *arguments, **environment).peak_mb


def _started(node: Path, running: ExitStack) -> psutil.Process:
    command = [Path(sys.executable).with_name("wattmesh"), "node", node]
    process = running.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
    running.callback(process.terminate)
    return psutil.Process(process.pid)


def on_free_ports(folder: Path, members: int) -> None:
    with ExitStack() as held:
        for number in range(members):
            port = held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
            _edit(folder, f':{_FIRST_PORT + number}"', f':{port}"')


def _edit(folder: Path, old: str, new: str) -> None:
    path = folder / "community.toml"
    path.write_text(path.read_text().replace(old, new))
