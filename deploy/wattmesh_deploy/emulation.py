"""Runs a community as real daemons on this machine. It starts and restarts them, and takes no other part."""

import gc
import math
import multiprocessing
import signal
import socket
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess

from wattmesh_deploy.community.emulated import Contact, remove_contact, write_contact
from wattmesh_deploy.community.runs import Run
from wattmesh_deploy.processes.forks import cores, tell
from wattmesh_deploy.processes.open_files import MORE_FILES, allow_many_open_files
from wattmesh_deploy.simulation.checkpoints import undo_torn_checkpoint
from wattmesh_node.daemon import Daemon, run_daemons
from wattmesh_node.kernels.precompile import precompile
from wattmesh_node.live.clock import LiveClock
from wattmesh_node.net.ports import listen
from wattmesh_node.runtime.pid_file import PID_FILE
from wattmesh_node.settings.keys import ClientKeys, Keys
from wattmesh_node.settings.node import NodeSettings
from wattmesh_protocol.errors import FailureError, InputError

MAX_DEATHS_WITHOUT_PROGRESS = 10
# Where more share a core, deadlines grow in step, or a busy daemon would be taken for a silent one.
_MEMBERS_A_CORE = 50
_STOP_S = 5.0
# On a live clock a dead daemon stays away for so long, so that the others have to do without it.
_OUTAGE_S = 3 * 3600
_STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM}


@dataclass(frozen=True, slots=True)
class _Traded:
    name: str
    days: int


@dataclass(frozen=True, slots=True)
class _Finished:
    pass


@dataclass(slots=True)
class _Child:
    nodes: list[NodeSettings]
    process: BaseProcess
    deaths: int
    released: bool = False
    finished: bool = False


def emulate(
    run: Run,
    processes: int | None = None,
    on_progress: Callable[[int], None] = lambda done: None,
    live_clocks: Mapping[str, LiveClock] | None = None,
) -> int:
    """Returns the number of restarts. `on_progress` is told how many member-days are traded."""
    undo_torn_checkpoint(run)
    # Loaded before the fork, so that all daemons share one copy of numba.
    for node in run.nodes:
        precompile(run.charter, node)
    count = min(processes or len(run.nodes), len(run.nodes))
    # The supervisor holds a port for each node and three pipes for each process. A node has ten files.
    allow_many_open_files(max(len(run.nodes) + 3 * count, 10 * math.ceil(len(run.nodes) / count)), MORE_FILES)
    slowness = math.ceil(len(run.nodes) / (_MEMBERS_A_CORE * cores()))
    with ExitStack() as stack:
        # The ports stay ours throughout, so no other program can take one while its daemon restarts.
        listeners = {node.name: stack.enter_context(listen("127.0.0.1:0")) for node in run.nodes}
        supervisor = _Supervisor(run, listeners, on_progress, live_clocks or {})
        stack.callback(gc.unfreeze)
        for node in run.nodes:
            stack.callback(remove_contact, run.node_folder(node.name))
            write_contact(run.node_folder(node.name), supervisor.contact(node))
        stack.callback(supervisor.stop)
        # A daemon's search for cycles would write to the pages that it shares, and triple its own memory.
        gc.freeze()
        for nodes in run.shares(count):
            supervisor.start([replace(node, deadline_s=node.deadline_s * slowness) for node in nodes])
        supervisor.release()
        supervisor.watch()
    return supervisor.restarts


class _Supervisor:
    def __init__(
        self,
        run: Run,
        listeners: dict[str, socket.socket],
        on_progress: Callable[[int], None],
        live_clocks: Mapping[str, LiveClock],
    ) -> None:
        self._run = run
        self._live_clocks = live_clocks
        self._listeners = listeners
        self._addresses = {name: f"127.0.0.1:{s.getsockname()[1]}" for name, s in listeners.items()}
        self._on_progress = on_progress
        self._children: dict[Connection, _Child] = {}
        self._days_traded = dict.fromkeys(listeners, 0)
        self._operator = Keys.generate()
        self.restarts = 0

    def contact(self, node: NodeSettings) -> Contact:
        return Contact(node.name, self._addresses[node.name], node.keys.link_key, self._operator.link_secret)

    def start(self, nodes: list[NodeSettings], deaths: int = 0, death: str | None = None) -> None:
        ours, theirs = multiprocessing.Pipe()
        arguments = nodes, theirs, ours, death
        process = multiprocessing.get_context("fork").Process(target=self._serve, args=arguments)
        # Ctrl-C must not fall between starting a process and noting it down.
        blocked = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
        try:
            process.start()
            self._children[ours] = _Child(nodes, process, deaths)
        finally:
            theirs.close()
            signal.pthread_sigmask(signal.SIG_SETMASK, blocked)

    def release(self) -> None:
        """Daemons begin together, or the first of many would take the last for silent."""
        for pipe, child in self._children.items():
            if not child.released:
                child.released = True
                tell(pipe, None)

    def watch(self) -> None:
        while self._children:
            for pipe in wait(list(self._children)):
                if isinstance(pipe, Connection):
                    self._hear(pipe, self._children[pipe])

    def stop(self) -> None:
        blocked = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
        try:
            for pipe in self._children:
                pipe.close()
            for child in self._children.values():
                self._reap(child)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, blocked)

    def _hear(self, pipe: Connection, child: _Child) -> None:
        try:
            news = pipe.recv()
        except (EOFError, OSError):
            self._on_exit(pipe, child)
            return
        if isinstance(news, Exception):
            raise news
        if isinstance(news, _Finished):
            child.finished = True
        elif news.days > self._days_traded[news.name]:
            self._days_traded[news.name], child.deaths = news.days, 0
            self._on_progress(sum(self._days_traded.values()))

    def _on_exit(self, pipe: Connection, child: _Child) -> None:
        pipe.close()
        self._reap(child)
        del self._children[pipe]
        if child.finished:
            for node in child.nodes:
                remove_contact(self._run.node_folder(node.name))
            return
        if child.deaths + 1 >= MAX_DEATHS_WITHOUT_PROGRESS:
            name = child.nodes[0].name
            raise FailureError(
                f"The daemon of {name} died {child.deaths + 1} times without trading a day, last with exit "
                f"code {child.process.exitcode}. Its log is in {self._run.node_folder(name)}."
            )
        self.restarts += 1
        code = child.process.exitcode or 0
        cause = f"got signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exited with {code}"
        self.start(child.nodes, child.deaths + 1, f"its last process {cause}")
        self.release()

    def _reap(self, child: _Child) -> None:
        child.process.join(_STOP_S)
        child.process.kill()
        child.process.join()
        for node in child.nodes:
            path = self._run.node_folder(node.name) / PID_FILE
            with suppress(OSError):
                if path.read_text().strip() == str(child.process.pid):
                    path.unlink()

    def _serve(
        self, nodes: list[NodeSettings], pipe: Connection, parents_end: Connection, death: str | None
    ) -> None:
        """Runs in the child. When the parent's end of the pipe closes, for whatever reason, it stops."""
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
        own = {node.name for node in nodes}
        for inherited in (parents_end, *self._children):
            inherited.close()
        for name in self._listeners.keys() - own:
            self._listeners[name].close()

        try:
            pipe.recv()
        except (EOFError, OSError):
            return
        if death and (clock := self._live_clocks.get(nodes[0].name)):
            back_at = clock.now() + _OUTAGE_S
            while (left_s := back_at - clock.now()) > 0 and not pipe.poll(clock.wall_s(left_s)):
                pass
        if pipe.poll():
            return

        def daemon(node: NodeSettings) -> Daemon:
            assignment, folder = self._run.assignment(node, self._addresses), self._run.node_folder(node.name)
            listener = self._listeners[node.name]
            return Daemon(
                assignment,
                folder,
                listener,
                lambda days: tell(pipe, _Traded(node.name, days)),
                client_keys=ClientKeys(self._operator.link_key, guest_key=b""),
                live_clock=self._live_clocks.get(node.name),
                death=death,
            )

        try:
            if run_daemons([daemon(node) for node in nodes], lifeline=pipe.fileno()):
                tell(pipe, _Finished())
        except (InputError, FailureError) as error:
            tell(pipe, error)
