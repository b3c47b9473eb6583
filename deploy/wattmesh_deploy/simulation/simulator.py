"""Runs every node of a community in one process, and restarts those that a fault kills."""

import asyncio
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from wattmesh_deploy.runs import Run
from wattmesh_deploy.simulation.faults import Faults
from wattmesh_deploy.simulation.network import MemoryTransport, Network
from wattmesh_deploy.simulation.virtual_time import VirtualLoop
from wattmesh_deploy.simulation.watchdog import Watchdog
from wattmesh_node.clock import GateClock
from wattmesh_node.ledger.store import LEDGER_FILE, Entry, Ledger
from wattmesh_node.logs import LOG_FILE, open_log
from wattmesh_node.node import Node
from wattmesh_node.settings.node import NodeSettings
from wattmesh_orchestrator.auction.kernels import DEFAULT_KERNEL, load_kernel
from wattmesh_orchestrator.rules import rules_for
from wattmesh_protocol.signing import Signer
from wattmesh_protocol.timetable import GATE_SPACING_S, Timetable

# A node sends many frames for each write, and a crash at a write is the more telling one.
_SEND_WEIGHT, _WRITE_WEIGHT = 0.2, 1.0


class _CrashError(Exception):
    """Ends a node at once. What it had not committed is lost."""


@dataclass(frozen=True, slots=True)
class Simulated:
    injected: Counter[str] = field(default_factory=Counter)
    bytes_sent: Counter[str] = field(default_factory=Counter)


def simulate(
    run: Run, *, faults: bool = False, on_progress: Callable[[int], None] = lambda done: None
) -> Simulated:
    """With `faults`, raises BrokenPromiseError as soon as a node breaks a promise."""

    async def play() -> Simulated:
        return await Simulator(run, faults, on_progress).play()

    def on_virtual_time() -> Simulated:
        with asyncio.Runner(loop_factory=VirtualLoop) as runner:
            return runner.run(play())

    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        # A notebook's own loop is running in this thread.
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(on_virtual_time).result()
    return on_virtual_time()


class Simulator:
    def __init__(self, run: Run, faults: bool, on_progress: Callable[[int], None]) -> None:
        self._run = run
        self._on_progress = on_progress
        self._days_traded: Counter[str] = Counter()
        timetable = Timetable(run.charter, run.period)
        self._origin = timetable.gate(next(iter(timetable))) - GATE_SPACING_S
        self._faults = None
        if faults:
            gates = [timetable.gate(step) - self._origin for step in timetable]
            names = [node.name for node in run.nodes]
            self._faults = Faults(run.charter.seed, names, gates, heals_at=gates[-1] - GATE_SPACING_S)
        self.network = Network(self._faults)

    async def play(self) -> Simulated:
        try:
            async with asyncio.TaskGroup() as group:
                for settings in self._run.nodes:
                    group.create_task(self._keep_running(settings))
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None
        return Simulated(self._faults.injected if self._faults else Counter(), self.network.bytes_sent)

    async def _keep_running(self, settings: NodeSettings) -> None:
        run, name, loop = self._run, settings.name, asyncio.get_running_loop()
        origin = self._origin + (self._faults.skew_s[name] if self._faults else 0)
        clock, assignment = GateClock(lambda: origin + loop.time()), run.assignment(settings)
        rules = rules_for(run.charter, load_kernel(DEFAULT_KERNEL))
        hazard = _Hazard(self._faults, Watchdog(name, rules, may_lose=bool(run.charter.risky_rules)))
        transport = MemoryTransport(self.network, name, hazard.before_send)

        def on_day_traded(days: int) -> None:
            self._days_traded[name] = days
            self._on_progress(self._days_traded.total())

        with open_log(run.node_folder(name) / LOG_FILE, name, settings.log_level, clock.now) as log:
            while True:
                try:
                    with _ExposedLedger(
                        run.node_folder(name) / LEDGER_FILE, assignment.signer(), hazard
                    ) as ledger:
                        return await Node(assignment, transport, clock, ledger, log, on_day_traded).run()
                except _CrashError as crash:
                    log.warning("crashed", reason=str(crash))
                    await asyncio.sleep(hazard.downtime_s())


class _Hazard:
    """Stands at each of a node's writes and sends: to watch it, and now and then to kill it."""

    def __init__(self, faults: Faults | None, watchdog: Watchdog) -> None:
        self._faults = faults
        self._watchdog = watchdog
        self._time = asyncio.get_running_loop().time
        self._has_read_ledger = False

    def on_opened(self, ledger: Ledger) -> None:
        if self._faults and not self._has_read_ledger:
            self._has_read_ledger = True
            self._watchdog.on_stored(ledger.entries() if ledger.last else ())

    def before_send(self, peer: str, frame: bytes) -> None:
        if self._faults:
            self._watchdog.on_sent(frame)
            self.may_crash("injected before a send", _SEND_WEIGHT)

    def after_write(self, entries: list[Entry]) -> None:
        if self._faults:
            self._watchdog.on_stored(entries)
            self.may_crash("injected after a write", _WRITE_WEIGHT)

    def may_crash(self, moment: str, weight: float) -> None:
        if self._faults and self._faults.crashes(self._time(), weight):
            raise _CrashError(moment)

    def downtime_s(self) -> float:
        return self._faults.downtime_s(self._time()) if self._faults else 0.0


class _ExposedLedger(Ledger):
    def __init__(self, path: Path, signer: Signer, hazard: _Hazard) -> None:
        super().__init__(path, signer, durable=False)
        self._hazard = hazard
        hazard.on_opened(self)

    def commit(self) -> None:
        if entries := list(self._unwritten):
            self._hazard.may_crash("injected before a write", _WRITE_WEIGHT)
            super().commit()
            self._hazard.after_write(entries)
