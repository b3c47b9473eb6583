"""Runs nodes as a daemon: on real sockets, with their files, until they finish or a signal comes."""

import asyncio
import os
import signal
import socket
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import Path

from wattmesh_node.assembly import build_node
from wattmesh_node.backups.daily import DailyBackup
from wattmesh_node.ledger import records
from wattmesh_node.ledger.store import LEDGER_FILE, Ledger
from wattmesh_node.live.clock import LiveClock
from wattmesh_node.live.feeds.price_watch import PriceWatch
from wattmesh_node.live.feeds.settings_watch import METRICS_HINT, SettingsWatch
from wattmesh_node.live.feeds.weather_watch import WeatherWatch
from wattmesh_node.live.gateway import Gateway
from wattmesh_node.net.context import LinkContext
from wattmesh_node.net.ports import listen
from wattmesh_node.net.routing import NetworkTransport
from wattmesh_node.node import Node
from wattmesh_node.runtime.atomic_files import write_atomically
from wattmesh_node.runtime.clock import Clock, ReplayClock
from wattmesh_node.runtime.logs import LOG_FILE, Log, ThrottledLog, open_log
from wattmesh_node.runtime.optional_files import exists
from wattmesh_node.runtime.pid_file import PID_FILE
from wattmesh_node.runtime.private_files import make_private
from wattmesh_node.runtime.progress import Progress
from wattmesh_node.runtime.tasks import Work, first_to_end, together
from wattmesh_node.runtime.version import running_version
from wattmesh_node.settings.assignment import Assignment
from wattmesh_node.settings.keys import ClientKeys
from wattmesh_node.settings.node import NodeSettings
from wattmesh_node.settings.weather_source import SourcedForecaster
from wattmesh_protocol.directory import Directory
from wattmesh_protocol.errors import FailureError, InputError
from wattmesh_protocol.slots import MAX_DAYS, Period
from wattmesh_protocol.timetable import Timetable


class _ReplayTime:
    """A replay's trading clock stands at the gate of its step."""

    def __init__(self, assignment: Assignment) -> None:
        self.progress = Progress(0)
        self._first_gate, _ = next(Timetable(assignment.charter, assignment.period).since(0), (0, None))

    def now(self) -> float:
        return self.progress.gate or self._first_gate


@dataclass(frozen=True, slots=True)
class Daemon:
    assignment: Assignment
    folder: Path
    listener: socket.socket
    on_day_traded: Callable[[int], None] = lambda days: None
    echo: Callable[[bytes], None] | None = None
    client_keys: ClientKeys | None = None
    live_clock: LiveClock | None = None
    """Without it, the daemon replays recorded days."""
    reload: Callable[[], Assignment] | None = None
    """Reads the member's settings again. With it, a node takes up an edit while it runs."""
    death: str | None = None
    """How its last process ended, if a supervisor saw it die."""

    async def serve(self, context: LinkContext) -> None:
        settings, replayed = self.assignment.settings, _ReplayTime(self.assignment)
        trading_time: Callable[[], float] | None = replayed.now
        if self.live_clock:
            trading_time = self.live_clock.now if self.live_clock.live.opening else None
        running_version()  # Before an upgrade can change the files.
        make_private(self.folder.resolve())
        with ExitStack() as stack:
            try:
                where = self.folder / LOG_FILE, settings.name, settings.log_level
                log = stack.enter_context(open_log(*where, time.time, self.echo, trading_time=trading_time))
            except OSError as error:
                raise InputError(f"{error.filename}: cannot be written ({error.strerror}).") from None
            try:
                assignment: Assignment | None = self.assignment
                death = self.death
                while assignment:
                    with ExitStack() as parts:
                        ledger = parts.enter_context(Ledger(self.folder / LEDGER_FILE, assignment.signer()))
                        replayed.progress = Progress(ledger.last.gate if ledger.last else 0)
                        if death or exists(self.folder / PID_FILE):
                            log.warning("restarted", reason=death or "its last process did not stop cleanly")
                        death = None
                        assignment = await self._run(assignment, context, ledger, log, replayed, parts)
            except asyncio.CancelledError:
                log.info("stopped")
                raise
            except (FailureError, InputError) as error:
                log.error("failed", reason=str(error))
                raise
            except Exception:
                log.error("failed", reason=traceback.format_exc())
                raise

    async def _run(
        self,
        assignment: Assignment,
        context: LinkContext,
        ledger: Ledger,
        log: Log,
        replayed: _ReplayTime,
        stack: ExitStack,
    ) -> Assignment | None:
        """Returns the settings with which to start anew, if any. A node can safely stop at any point."""
        given, settings, gateway = assignment, assignment.settings, None
        stack.callback((self.folder / PID_FILE).unlink, missing_ok=True)
        with suppress(FailureError, InputError):  # On a full disk the ledger has the last word.
            write_atomically(self.folder / PID_FILE, f"{os.getpid()}\n".encode(), durable=False)
        clock: Clock = ReplayClock()
        if self.live_clock:
            clock, throttled = self.live_clock, ThrottledLog(log, time.time, about="source")
            gateway = Gateway(settings, assignment.charter, self.folder, clock, throttled, stack)
            tomorrow = clock.today(assignment.charter) + timedelta(1)
            # A first start on a clock that was ahead has chosen a day that is too late.
            begun = min(_first_day(ledger, assignment) or tomorrow, tomorrow)
            period = Period(clock.live.start or begun, clock.live.days or MAX_DAYS)
            assignment = replace(assignment, period=period)
        transport = NetworkTransport(
            context, self.listener, settings.name, settings.keys, settings.deadline_s, self.client_keys
        )
        node = build_node(assignment, transport, clock, ledger, log, gateway)
        replayed.progress, watchdog = node.journal.progress, node.service.watchdog

        beside = [watchdog.watch_pace(), watchdog.probe_silent_peers(transport.is_refused)]
        beside += self._servers(settings, node, log, stack)
        if gateway:
            beside += _live_tasks(assignment, node, gateway, log)
        if gateway and settings.backup:
            where = assignment.charter, self.folder.resolve(), settings.backup
            backup = DailyBackup(settings, *where, time.time, gateway.is_clock_wrong, log)
            node.service.trouble_checks.append(backup.troubles)
            beside.append(backup.run())

        def begin_day() -> None:
            if isinstance(clock, LiveClock) and node.calendar.has_reached(
                day := clock.today(assignment.charter)
            ):
                node.books.home.begin(day)

        watch = SettingsWatch(self.folder, assignment, self.reload, log) if self.reload else None
        if watch:
            node.service.trouble_checks.append(watch.troubles)
            beside.append(watch.until_changed(node.journal, begin_day))
        await first_to_end([node.run(self.on_day_traded), *beside])
        if node.clock_check and node.clock_check.must_restart:
            node.clock_check.take_back()
            # Whether a price file reaches far enough was judged by the old clock.
            with suppress(InputError):
                return self.reload() if self.reload else given
            return given
        return watch.assignment if watch and watch.assignment is not assignment else None

    def _servers(self, settings: NodeSettings, node: Node, log: Log, stack: ExitStack) -> Iterator[Work]:
        if settings.metrics:
            from wattmesh_node.live.health.metrics import serve_metrics

            listener = stack.enter_context(listen(settings.metrics, METRICS_HINT))
            yield serve_metrics(listener, node.service.status)
        if settings.page:
            from wattmesh_node.page.launcher import PageLauncher

            yield PageLauncher(settings, self.folder, node.service, log).run(settings.page)


def _first_day(ledger: Ledger, assignment: Assignment) -> date | None:
    """A restored ledger may hold no day yet, and must still ask for all that its member has traded."""
    if ledger.last is None:
        return None
    if (first := ledger.first_day(or_retracted=True)) or not any(ledger.entries(day="", kind=records.GAP)):
        return first
    if joins := Directory(assignment.charter, assignment.certificates).roster[assignment.settings.name].joins:
        return joins
    start = next(map(records.decode_record, ledger.entries(day="", kind=records.START)), None)
    return (
        assignment.charter.date_at(start.clock) + timedelta(1) if isinstance(start, records.Start) else None
    )


def _live_tasks(assignment: Assignment, node: Node, gateway: Gateway, log: Log) -> Iterator[Work]:
    """What runs beside the trading on the wall clock, and not in a replay."""
    settings, clock = assignment.settings, gateway.clock
    yield from (gateway.run(node.journal), node.membership.keep_in_touch(), node.recovery.keep_asking())
    yield node.parcels.keep_offering()
    if node.clock_check:
        gateway.is_clock_wrong = node.clock_check.is_wrong
        yield node.clock_check.watch()
    node.service.trouble_checks.append(node.resettler.troubles)
    if node.control:
        node.service.trouble_checks.append(node.control.troubles)
        yield node.control.run()
    if tariffs := settings.sourced_tariffs():
        prices = PriceWatch(tariffs, node.journal, node.calendar, clock, log, node.books.update)
        node.service.trouble_checks.append(prices.troubles)
        prices.recall()
        yield prices.run()
    if isinstance(settings.site.forecaster, SourcedForecaster):
        weather = WeatherWatch(settings.site.forecaster, assignment.charter, clock, log)
        weather.recall()
        yield weather.run()


def run_daemons(daemons: list[Daemon], lifeline: int | None = None) -> bool:
    """Tells whether all finished. SIGTERM, SIGINT or the closing of `lifeline` stops them cleanly."""

    async def serve_all() -> None:
        with LinkContext() as context:
            await together(daemon.serve(context) for daemon in daemons)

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
