"""`demo`, `simulate`, `emulate` and `node`."""

import sys
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from wattmesh._cli import options
from wattmesh._cli.options import CommunityFolder, Days, Faults, NodeFolder, Out, Resume, Seed, Start
from wattmesh._cli.reading import finish
from wattmesh_protocol.errors import FailureError

if TYPE_CHECKING:
    from wattmesh_deploy.community.runs import Run

_RESUME = "The same command with --resume goes on from here."
# With fewer, the processes would mostly wait for each other.
_MIN_MEMBERS_A_PROCESS = 6


def demo(
    out: Annotated[Path | None, Option(metavar="RUN", help="A new folder. [default: runs/demo]")] = None,
) -> None:
    """Let twelve measured homes trade for a week, as real daemons.

    All five markets are on, with modelled batteries and a made-up outside buyer. The folders `community` and
    `meters` stay in --out, for you to try other commands on.
    """
    import shutil
    from tempfile import TemporaryDirectory

    from wattmesh._demo.street import CONDITIONS, CREDIT, DEMO_TERMS, WEEK, street_meters, unpack_street
    from wattmesh_deploy.community.folders import check_unused
    from wattmesh_deploy.community.founding import found
    from wattmesh_deploy.community.runs import open_run
    from wattmesh_node.runtime.atomic_files import atomic_folder
    from wattmesh_node.settings.community import load_community
    from wattmesh_node.settings.node import load_nodes

    out = out or options.new_folder("demo")
    check_unused(out)
    print(f"Twelve measured homes trade from {WEEK.first} to {WEEK.last}. {CREDIT}")
    print("Six have solar panels, and are given a modelled 3 kWh battery. A made-up buyer joins them.")
    print("Each runs its own daemon, over encrypted ZeroMQ.", flush=True)
    with TemporaryDirectory() as scratch:
        found(Path(scratch), street_meters(), DEMO_TERMS)
        community = load_community(Path(scratch))
        run = open_run(out, community.charter, load_nodes(community), WEEK)
        with atomic_folder(out / "community") as draft:
            shutil.copytree(scratch, draft, dirs_exist_ok=True)
    with atomic_folder(out / "meters") as draft:
        unpack_street(draft)
    _emulate(run, processes=None, hint="")
    finish(out, conditions=CONDITIONS)


def simulate(
    folder: CommunityFolder,
    out: Out,
    start: Start = None,
    days: Days = None,
    seed: Seed = None,
    faults: Faults = False,
    sign: Annotated[bool, Option("--sign", help="Sign and verify as daemons do. Slower.")] = False,
    processes: Annotated[
        int | None,
        Option(
            metavar="P",
            min=1,
            help="Trading with --faults takes only one. [default: one for each core]",
        ),
    ] = None,
    resume: Resume = False,
) -> None:
    """Run a community on virtual time, with an in-memory network.

    Each process gets at least six members. With --resume, a run without faults goes on from its last whole
    day, so its logs tell the interrupted day twice.
    """
    from wattmesh._cli.display import progress
    from wattmesh_deploy.simulation import simulator
    from wattmesh_deploy.simulation.promise_monitor import BrokenPromiseError

    run = open_from_folder(folder, out, start, days, seed, resume=resume, signed=sign, faults=faults)
    command = options.replay_command(folder, run.period, run.charter.seed, faults=faults, sign=sign)
    replay, members = f"Replay it with: {command}", len(run.nodes)
    if resume:
        replay = "A run that was resumed meets other faults than a whole one, so it cannot be replayed."
    try:
        with progress("Trading", run.member_days, _RESUME) as on_progress:
            simulated = simulator.simulate(
                run,
                faults=faults,
                processes=processes or max(processes_for(members), simulator.fewest_processes(members)),
                on_progress=on_progress,
            )
    except BrokenPromiseError as error:
        print(f"Broken promise: {error}.\n{replay}", file=sys.stderr)
        sys.exit(1)
    except FailureError as error:
        raise FailureError(f"{error} {_RESUME}") from None
    if faults:
        injected = ", ".join(f"{number:,} {fault}" for fault, number in sorted(simulated.injected.items()))
        print(f"Injected: {injected}.\n{replay}")
    finish(out, processes)


def emulate(
    folder: CommunityFolder,
    out: Out,
    start: Start = None,
    days: Days = None,
    seed: Seed = None,
    processes: Annotated[
        int | None, Option(metavar="P", min=1, help="[default: one for each member]")
    ] = None,
    kernel: Annotated[
        str | None, Option(metavar="numba|numpy|fpga-sim", help="[default: from node.toml]")
    ] = None,
    resume: Resume = False,
) -> None:
    """Run a community as real daemons on this machine.

    The daemons use free loopback ports, and one that dies is started again. With over 50 members to a core,
    deadlines are lengthened, so that a busy daemon is not taken for a silent one.
    """
    _emulate(open_from_folder(folder, out, start, days, seed, resume=resume, kernel=kernel), processes)
    finish(out)


def node(
    folder: NodeFolder,
    start: Start = None,
    days: Days = None,
    wait: Annotated[
        float | None,
        Option(
            metavar="SECONDS",
            min=0,
            help="How long a replay awaits the next peer. [default: 60]",
        ),
    ] = None,
) -> None:
    """Run one member's daemon: on the wall clock if the community is live, or else as a replay.

    In a replay, the daemons trade past days from their meter files, as fast as they can. Start them in any
    order, all with the same dates:

    \b
      for home in street/nodes/*; do
          wattmesh node "$home" --start 2017-04-03 --days 7 &
      done; wait
      wattmesh report street

    SIGTERM or Ctrl-C stops a daemon cleanly, and it goes on from its ledger when it is started again.
    """
    from wattmesh._cli.log_text import LineText
    from wattmesh_deploy.community.founder import own_community
    from wattmesh_deploy.community.runs import check_covers
    from wattmesh_deploy.processes.open_files import allow_many_open_files
    from wattmesh_node.daemon import Daemon, run_daemons
    from wattmesh_node.live.clock import LiveClock
    from wattmesh_node.net.ports import listen
    from wattmesh_node.settings.assignment import Assignment
    from wattmesh_node.settings.community import COMMUNITY_FILE
    from wattmesh_node.settings.node import load_node

    community = own_community(folder)
    live = community.live if start is None and days is None else None
    period = options.parse_period(community, start, days)
    if live:
        options.refuse_unused("on a live node, which waits for nobody", wait=wait)

    def read_assignment() -> Assignment:
        # New keys come with their certificate, without which the node must not seal its ledger.
        now = replace(community, certificates=own_community(folder).certificates)
        settings = load_node(folder, now, live=live is not None)
        if live is None:
            check_covers(now.directory().charter, [settings], period)
        gather_s = None if live else 60 if wait is None else wait
        return Assignment(settings, now.charter, period, now.addresses, now.certificates, gather_s)

    assignment = read_assignment()
    settings = assignment.settings
    settings.site.corrections.since(date.min)  # Refuses what cannot be read.
    hint = f"If {settings.name} is not already running, change its address in {COMMUNITY_FILE}."
    allow_many_open_files()
    with listen(settings.listen, hint) as listener:
        echo = LineText(community.charter.timezone, [settings.name], sys.stderr).echo
        daemon = Daemon(assignment, folder, listener, echo=echo, client_keys=community.client_keys)
        run_daemons([replace(daemon, live_clock=LiveClock(live) if live else None, reload=read_assignment)])


def processes_for(members: int) -> int:
    from wattmesh_deploy.processes.forks import cores

    return max(1, min(cores(), members // _MIN_MEMBERS_A_PROCESS))


def open_from_folder(
    folder: Path,
    out: Path,
    start: str | None,
    days: int | None,
    seed: int | None,
    *,
    resume: bool,
    signed: bool = True,
    faults: bool = False,
    kernel: str | None = None,
) -> "Run":
    import msgspec

    from wattmesh_deploy.community.runs import open_run
    from wattmesh_node.kernels.boards import board_opener
    from wattmesh_node.settings.board import BOARD_KERNELS
    from wattmesh_node.settings.community import load_community
    from wattmesh_node.settings.node import ALL_KERNELS, load_nodes

    community = load_community(folder)
    period, nodes = options.parse_period(community, start, days), load_nodes(community)
    if kernel is not None:
        nodes = [
            replace(node, kernel=options.parse_choice("--kernel", kernel, ALL_KERNELS)) for node in nodes
        ]
    for node in nodes:
        if node.kernel in BOARD_KERNELS:
            board_opener(node.kernel, node.board)
    seed = community.charter.seed if seed is None else seed
    charter = msgspec.structs.replace(community.charter_for_runs(), seed=seed, signed=signed)
    run = open_run(out, charter, nodes, period, resume=resume, faults=faults)
    for name in run.edited:
        print(
            f"Note: {name}'s node.toml has changed. That holds only for days that this run has not begun.",
            file=sys.stderr,
        )
    return run


def _emulate(run: "Run", processes: int | None, hint: str = _RESUME) -> None:
    from wattmesh._cli.display import progress
    from wattmesh_deploy import emulation

    with progress("Trading", run.member_days, hint) as on_progress:
        restarts = emulation.emulate(run, processes, on_progress)
    if restarts:
        print(f"Daemons that died and were started again: {restarts}.")
