"""Runs nodes as a daemon: on real sockets, with their files, until they finish or a signal comes."""

import asyncio
import os
import signal
import socket
import time
import traceback
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from wattmesh_node.clock import ReplayClock
from wattmesh_node.drafts import write_whole
from wattmesh_node.ledger.store import LEDGER_FILE, Ledger
from wattmesh_node.live.station import Station
from wattmesh_node.logs import LOG_FILE, Complaints, Log, open_log
from wattmesh_node.net.ports import listen
from wattmesh_node.net.switchboard import Switchboard
from wattmesh_node.net.zeromq import ZeroMqTransport
from wattmesh_node.node import Assignment, Node
from wattmesh_node.settings.keys import Visitors
from wattmesh_node.settings.live import Live
from wattmesh_node.tasks import Work, first_to_end, together
from wattmesh_protocol.errors import FailureError, InputError

PID_FILE = "pid"


@dataclass(frozen=True, slots=True)
class Daemon:
    assignment: Assignment
    folder: Path
    listener: socket.socket
    on_day_traded: Callable[[int], None] = lambda days: None
    echo: Callable[[bytes], None] | None = None
    visitors: Visitors | None = None
    live: Live | None = None

    async def serve(self, switchboard: Switchboard) -> None:
        settings = self.assignment.settings
        with ExitStack() as stack:
            try:
                log = stack.enter_context(
                    open_log(self.folder / LOG_FILE, settings.name, settings.log_level, time.time, self.echo)
                )
            except OSError as error:
                raise InputError(f"{error.filename}: cannot be written ({error.strerror}).") from None
            try:
                await self._run(switchboard, log, stack)
            except asyncio.CancelledError:
                log.info("stopped")
                raise
            except (FailureError, InputError) as error:
                log.error("failed", reason=str(error))
                raise
            except Exception:
                log.error("failed", reason=traceback.format_exc())
                raise

    async def _run(self, switchboard: Switchboard, log: Log, stack: ExitStack) -> None:
        assignment, settings, station = self.assignment, self.assignment.settings, None
        ledger = stack.enter_context(Ledger(self.folder / LEDGER_FILE, assignment.signer()))
        stack.callback((self.folder / PID_FILE).unlink, missing_ok=True)
        with suppress(FailureError, InputError):  # On a full disk the ledger has the last word.
            write_whole(self.folder / PID_FILE, f"{os.getpid()}\n".encode())
        if self.live:
            complaints = Complaints(log, time.time, about="source")
            station = Station(settings, assignment.charter, self.folder, self.live.clock, complaints, stack)
            settings = replace(settings, site=replace(settings.site, live=station.meter))
            period = self.live.period(assignment.charter, ledger.days()[:1] if ledger.last else [])
            assignment = replace(assignment, settings=settings, period=period)
        transport = ZeroMqTransport(switchboard, self.listener, settings.keys, self.visitors)
        clock = self.live.clock if self.live else ReplayClock()
        node = Node(assignment, transport, clock, ledger, log, self.on_day_traded)

        beside = []
        if settings.metrics:
            from wattmesh_node.live.metrics import serve_metrics

            listener = stack.enter_context(listen(settings.metrics, "Change metrics.port in node.toml."))
            beside.append(serve_metrics(listener, node.reception.status))
        if station:
            node.reception.troubles = station.troubles
            beside += [station.run(node.journal), node.keep_in_touch()]
        await first_to_end([node.run(), *beside])


def run_daemons(daemons: list[Daemon], lifeline: int | None = None) -> bool:
    """Tells whether all finished. SIGTERM, SIGINT or the closing of `lifeline` stops them cleanly."""

    async def serve_all() -> None:
        with Switchboard() as switchboard:
            await together(daemon.serve(switchboard) for daemon in daemons)

    return asyncio.run(_until_stopped(serve_all(), lifeline))


async def _until_stopped(work: Work, lifeline: int | None) -> bool:
    loop, task = asyncio.get_running_loop(), asyncio.create_task(work)

    def stop() -> None:
        if lifeline is not None:
            loop.remove_reader(lifeline)
        if not task.cancelling():
            task.cancel()

    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop)
    if lifeline is not None:
        loop.add_reader(lifeline, stop)
    with suppress(asyncio.CancelledError):
        await task
    return not task.cancelled()
