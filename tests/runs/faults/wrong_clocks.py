"""Live daemons on virtual time, with clocks that a test can set, and meters that know the true time."""

import asyncio
import sqlite3
from contextlib import closing, suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from tests.support import APRIL, FOUR, log_of, street_folder
from wattmesh_deploy.simulation.network import MemoryTransport, Network
from wattmesh_deploy.simulation.virtual_time import VirtualLoop
from wattmesh_node import daemon
from wattmesh_node.live.clock import LiveClock
from wattmesh_node.settings.assignment import Assignment
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.live import Live
from wattmesh_node.settings.node import load_node
from wattmesh_protocol.codec import encode_frame
from wattmesh_protocol.messages import AskStatus
from wattmesh_protocol.service import decode_answer

HOUR, DAY = 3600, 86400
SPEED = 3600
EPOCH = datetime(2017, 4, 3, 7, tzinfo=UTC).timestamp()
"""The start of APRIL in the street. All hours in these tests count from it."""
OPENING = EPOCH - 8 * HOUR


def play(folder, story, members=3, until=76):
    """Tells the story, and lets the street run on until its third day has closed."""

    async def told():
        street = Street(folder, members)
        with patch.object(daemon, "NetworkTransport", street.transport):
            await story(street)
            await street.until(until)
            await street.stop()
        return street

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(told())


@cache
def _founded(members):
    """The same files each time, as keys decide ties."""
    with TemporaryDirectory() as scratch:
        folder = street_folder(Path(scratch, "street"), FOUR[:members], days=12)
        return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


class _Transport(MemoryTransport):
    def open(self, handlers):
        super().open(handlers)
        self.respond = handlers.respond

    async def is_refused(self, peer):
        return False


class Street:
    """It begins at 16:00 on the day before APRIL, which is the first day of a member that starts then."""

    def __init__(self, folder, members):
        self.folder, self.names = folder, FOUR[:members]
        for path, content in _founded(members).items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).write_bytes(content)
            (folder / path).chmod(0o600)
        self.community = load_community(folder)
        self.ahead_s = dict.fromkeys(self.names, 0)
        self._loop, self.network = asyncio.get_running_loop(), Network(None)
        self._began, self._daemons, self._transports = self._loop.time(), {}, {}
        self._unmetered = {name: self.meter_file(name).read_text().splitlines(True) for name in self.names}
        for name, rows in self._unmetered.items():
            self.meter_file(name).write_text(rows.pop(0))
        self._meter(EPOCH)

    def home(self, name):
        return self.folder / "nodes" / name

    def meter_file(self, name):
        return self.home(name) / "meter.csv"

    def true_time(self):
        return OPENING + (self._loop.time() - self._began) * SPEED

    def clock(self, name):
        clock = LiveClock(Live(time_scale=SPEED, opening=OPENING, founded=-DAY / SPEED - HOUR))
        clock.wall = lambda: (self.true_time() + self.ahead_s[name] - OPENING) / SPEED
        return clock

    def start(self, *names):
        for name in names or self.names:
            reload, clock = partial(self._assignment, name), self.clock(name)
            served = daemon.Daemon(reload(), self.home(name), None, live_clock=clock, reload=reload)
            self._daemons[name] = asyncio.create_task(served.serve(None))

    async def stop(self, *names):
        for name in names or list(self._daemons):
            (task := self._daemons.pop(name)).cancel()
            with suppress(asyncio.CancelledError):
                await task

    async def until(self, hour):
        while (left_s := EPOCH + hour * HOUR - self.true_time()) > 0:
            await asyncio.sleep(min(left_s, 450) / SPEED)
            self._meter(self.true_time())
            assert not [task.result() for task in self._daemons.values() if task.done()]

    def status(self, name):
        return decode_answer(self._transports[name].respond(True, encode_frame(AskStatus())))

    def clock_troubles(self, name):
        return [trouble for trouble in self.status(name).troubles if "clock" in trouble]

    def closed(self, name):
        """The days that it has ever closed, by their distance from APRIL."""
        days = (
            datetime.fromisoformat(line["day"]).date() for line in log_of(self.folder, name, "day_closed")
        )
        return [(day - APRIL) // timedelta(1) for day in days]

    def written(self, name):
        with closing(sqlite3.connect(self.home(name) / "ledger.db")) as db:
            return db.execute("SELECT kind, day FROM entries WHERE day > '' ORDER BY number").fetchall()

    def _assignment(self, name):
        settings = replace(load_node(self.home(name), self.community, live=True), deadline_s=0.25)
        return Assignment(settings, self.community.charter, self.community.replay)

    def transport(self, context, listener, name, *_):
        self._transports[name] = _Transport(self.network, name)
        return self._transports[name]

    def _meter(self, until):
        slot_s = self.community.charter.slot_minutes * 60
        for name, rows in self._unmetered.items():
            while datetime.fromisoformat(rows[0].split(",")[0]).timestamp() + slot_s <= until:
                with self.meter_file(name).open("a") as file:
                    file.write(rows.pop(0))
