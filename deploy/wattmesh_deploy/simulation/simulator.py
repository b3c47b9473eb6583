"""Runs every node of a community on virtual time, and restarts those that a fault kills."""

import asyncio
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import partial
from typing import cast

from wattmesh_deploy.community.runs import Run
from wattmesh_deploy.processes.forks import ProcessGroup, forked_group
from wattmesh_deploy.processes.gc_tuning import rare_collections
from wattmesh_deploy.processes.open_files import MORE_FILES, allow_many_open_files, room_for_files
from wattmesh_deploy.simulation.checkpoints import Checkpoints, undo_torn_checkpoint
from wattmesh_deploy.simulation.crashes import CrashError, CrashingLedger, CrashingTransport, CrashInjector
from wattmesh_deploy.simulation.faults import Faults
from wattmesh_deploy.simulation.network import MemoryTransport, Network
from wattmesh_deploy.simulation.promise_monitor import PromiseMonitor
from wattmesh_deploy.simulation.time_sync import TimeSync
from wattmesh_deploy.simulation.virtual_time import VirtualLoop
from wattmesh_node.assembly import build_node
from wattmesh_node.kernels.precompile import precompile
from wattmesh_node.ledger.store import LEDGER_FILE
from wattmesh_node.runtime.clock import Clock
from wattmesh_node.runtime.logs import LOG_FILE, Log, open_log
from wattmesh_node.runtime.tasks import together
from wattmesh_node.settings.node import NodeSettings
from wattmesh_protocol.messages import Step
from wattmesh_protocol.timetable import CLOSING, GATE_SPACING_S, Timetable

_FILES_A_NODE = 5
_FEWEST_NODES = 500


@dataclass(frozen=True, slots=True)
class Simulated:
    injected: Counter[str] = field(default_factory=Counter)
    bytes_sent: Counter[str] = field(default_factory=Counter)


def simulate(
    run: Run,
    *,
    faults: bool = False,
    processes: int = 1,
    on_progress: Callable[[int], None] = lambda done: None,
) -> Simulated:
    """With `faults`, raises BrokenPromiseError as soon as a node breaks a promise.

    One seed decides the order of all faults, so with them there is one process.
    """

    def take_part(group: ProcessGroup) -> Simulated:
        async def play() -> Simulated:
            return await Simulator(
                run, faults, group, on_progress if group.number == 0 else lambda done: None
            ).play()

        with rare_collections(), asyncio.Runner(loop_factory=VirtualLoop) as runner:
            return runner.run(play())

    processes = 1 if faults or _is_loop_running() else min(processes, len(run.nodes))
    allow_many_open_files(_FILES_A_NODE * -(-len(run.nodes) // processes), MORE_FILES)
    undo_torn_checkpoint(run)
    if _is_loop_running():
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(take_part, ProcessGroup()).result()
    for node in run.nodes:
        precompile(run.charter, node)
    with forked_group(processes, take_part) as group:
        return take_part(group)


def fewest_processes(members: int) -> int:
    """Among which the members' files fit. With a very low limit, raising it is the better advice."""
    return -(-members // max(_FEWEST_NODES, room_for_files() // _FILES_A_NODE))


def _is_loop_running() -> bool:
    """As it is in a notebook."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


class Simulator:
    """Runs one process's share of the nodes."""

    def __init__(
        self,
        run: Run,
        faults: bool,
        group: ProcessGroup = ProcessGroup(),  # noqa: B008 (it is frozen)
        on_progress: Callable[[int], None] = lambda done: None,
    ) -> None:
        self._run = run
        self._group = group
        self._timetable = timetable = Timetable(run.charter, run.period)
        self._origin = timetable.gate(next(iter(timetable))) - GATE_SPACING_S
        self._faults = None
        if faults:
            gates = [timetable.gate(step) - self._origin for step in timetable]
            names = [node.name for node in run.nodes]
            self._faults = Faults(run.charter.seed, names, gates, heals_at=gates[-1] - GATE_SPACING_S)
        shares = run.shares(group.size)
        self._nodes = shares[group.number]
        elsewhere = {node.name: n for n, share in enumerate(shares) if n != group.number for node in share}
        self.network = Network(self._faults, elsewhere)
        self._time_sync = TimeSync(group, self.network, on_progress)

    async def play(self) -> Simulated:
        loop = cast(VirtualLoop, asyncio.get_running_loop())
        usual, loop.on_idle = loop.on_idle, self._time_sync.on_idle
        try:
            if self._faults:
                await together(self._trade_with_faults(node, self._faults) for node in self._nodes)
                await self._time_sync.finish()
            else:
                await self._trade_in_step()
        finally:
            loop.on_idle = usual
        bytes_sent = sum(self._group.share(self.network.bytes_sent), Counter[str]())
        return Simulated(self._faults.injected if self._faults else Counter(), bytes_sent)

    async def _trade_in_step(self) -> None:
        closings = (self._timetable.gate(Step(CLOSING, day, 1)) for day in self._run.period.dates())
        clock = self._clock(skew_s=0)
        with Checkpoints(self._run, self._group) as checkpoints:
            self._time_sync.pause_at((gate + 1 - self._origin for gate in closings), checkpoints.write)
            await together(self._trade(node, clock, checkpoints) for node in self._nodes)
            await self._time_sync.finish()
            checkpoints.write()

    async def _trade(self, settings: NodeSettings, clock: Clock, checkpoints: Checkpoints) -> None:
        assignment, transport = self._run.assignment(settings), MemoryTransport(self.network, settings.name)
        on_day_traded = partial(self._time_sync.note_days_traded, settings.name)
        with self._log(settings, clock) as log:
            ledger = checkpoints.open_ledger(assignment)
            await build_node(assignment, transport, clock, ledger, log).run(on_day_traded)

    async def _trade_with_faults(self, settings: NodeSettings, faults: Faults) -> None:
        run, name = self._run, settings.name
        assignment, clock = run.assignment(settings), self._clock(faults.skew_s[name])
        injector = CrashInjector(faults, PromiseMonitor(name, run.charter))
        transport = CrashingTransport(self.network, name, injector)
        on_day_traded = partial(self._time_sync.note_days_traded, name)
        with self._log(settings, clock) as log:
            while True:
                try:
                    with CrashingLedger(
                        run.node_folder(name) / LEDGER_FILE, assignment.signer(), injector
                    ) as ledger:
                        return await build_node(assignment, transport, clock, ledger, log).run(on_day_traded)
                except CrashError as crash:
                    log.warning("crashed", reason=str(crash))
                    await asyncio.sleep(injector.downtime_s())

    def _clock(self, skew_s: float) -> Clock:
        origin, time = self._origin + skew_s, asyncio.get_running_loop().time
        return Clock(lambda: origin + time())

    def _log(self, settings: NodeSettings, clock: Clock) -> AbstractContextManager[Log]:
        path = self._run.node_folder(settings.name) / LOG_FILE
        return open_log(path, settings.name, settings.log_level, clock.now, buffered=True)
