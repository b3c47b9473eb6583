"""Runs nodes as a daemon: on real sockets, with their files, until they finish or a signal comes."""

import asyncio
import os
import signal
import socket
import traceback
from collections.abc import Callable, Coroutine, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from wattmesh_node.clock import ReplayClock
from wattmesh_node.ledger.store import LEDGER_FILE, Ledger, LedgerError
from wattmesh_node.logs import LOG_FILE, open_log
from wattmesh_node.net.zeromq import Switchboard, ZeroMqTransport
from wattmesh_node.node import Assignment, Node
from wattmesh_protocol.errors import InputError

PID_FILE = "pid"


@dataclass(frozen=True, slots=True)
class Daemon:
    assignment: Assignment
    folder: Path
    listener: socket.socket
    addresses: Mapping[str, str]
    on_day_traded: Callable[[int], None] = lambda days: None
    echo: Callable[[bytes], None] | None = None

    async def serve(self, switchboard: Switchboard) -> None:
        settings, charter, clock = self.assignment.settings, self.assignment.charter, ReplayClock()
        with ExitStack() as files:
            try:
                log = files.enter_context(
                    open_log(self.folder / LOG_FILE, settings.name, settings.log_level, clock.now, self.echo)
                )
            except OSError as error:
                raise InputError(f"{error.filename}: cannot be written ({error.strerror}).") from None
            try:
                ledger = files.enter_context(Ledger(self.folder / LEDGER_FILE, self.assignment.signer()))
                files.callback((self.folder / PID_FILE).unlink, missing_ok=True)
                _write_pid(self.folder / PID_FILE)
                transport = ZeroMqTransport(
                    switchboard, self.listener, settings.keys, charter, self.addresses
                )
                await Node(self.assignment, transport, clock, ledger, log, self.on_day_traded).run()
            except asyncio.CancelledError:
                log.info("stopped")
                raise
            except (LedgerError, InputError) as error:
                log.error("failed", reason=str(error))
                raise
            except Exception:
                log.error("failed", reason=traceback.format_exc())
                raise


def _write_pid(path: Path) -> None:
    # Renamed into place, so that nobody reads half a number. On a full disk the ledger has the last word.
    draft = path.with_suffix(".new")
    with suppress(OSError):
        draft.write_text(f"{os.getpid()}\n")
        draft.replace(path)
    draft.unlink(missing_ok=True)


def run_daemons(daemons: list[Daemon], lifeline: int | None = None) -> bool:
    """Tells whether all finished. SIGTERM, SIGINT or the closing of `lifeline` stops them cleanly."""

    async def serve_all() -> None:
        with Switchboard() as switchboard:
            try:
                async with asyncio.TaskGroup() as group:
                    for daemon in daemons:
                        group.create_task(daemon.serve(switchboard))
            except ExceptionGroup as failures:
                raise failures.exceptions[0] from None

    return asyncio.run(_until_stopped(serve_all(), lifeline))


async def _until_stopped(work: Coroutine[Any, Any, None], lifeline: int | None) -> bool:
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
