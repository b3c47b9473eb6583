"""When a node counts as stalled, on virtual time."""

import asyncio
import json
import time
from types import SimpleNamespace

import pytest

from wattmesh._cli.status_table import print_statuses
from wattmesh_deploy.remote.status import unwell
from wattmesh_deploy.simulation.virtual_time import VirtualLoop
from wattmesh_node.live.health.watchdog import Watchdog
from wattmesh_node.net.peers import Peers
from wattmesh_node.net.rate_limit import BURST, RateLimit
from wattmesh_node.runtime.clock import Clock
from wattmesh_node.runtime.logs import open_log
from wattmesh_node.runtime.progress import Progress
from wattmesh_protocol.service import Status


@pytest.mark.parametrize(
    ("due", "moving", "lag_s", "is_stalled"),
    [(3600, None, 0, False), (0, None, 25, True), (0, "itself", 25, False), (0, "its peer", 25, False)],
)
def test_a_node_is_stalled_when_a_step_is_due_and_nothing_moves(tmp_path, due, moving, lag_s, is_stalled):
    async def watch(log):
        clock, progress = Clock(asyncio.get_running_loop().time), Progress(due)
        progress.step = "pool/2027-01-05/1"
        peers = Peers(None, b"", 10, clock, log, progress, list)
        peers.awaited["ash"], peers.last_heard["ash"] = None, (ash := SimpleNamespace(gate=1))
        task = asyncio.create_task((watchdog := Watchdog(progress, peers, clock, log)).watch_pace())
        for _ in range(5):
            progress.rounds += moving == "itself"
            ash.gate += moving == "its peer"
            await asyncio.sleep(5)
        task.cancel()
        return watchdog.lag_s(), watchdog.is_stalled()

    with (
        open_log(tmp_path / "log", "birch", "info", lambda: 0) as log,
        asyncio.Runner(loop_factory=VirtualLoop) as runner,
    ):
        assert runner.run(watch(log)) == (pytest.approx(lag_s, abs=0.1), is_stalled)
    events = [json.loads(line)["event"] for line in (tmp_path / "log").read_text().splitlines()]
    assert events == ["stalled"] * is_stalled


async def test_a_node_that_was_held_up_says_so_and_blames_no_peer(tmp_path):
    clock, progress, answered = Clock(time.time), Progress(2**40), []
    with open_log(tmp_path / "log", "birch", "info", time.time) as log:
        peers = Peers(SimpleNamespace(send=lambda *_: None), b"", 0.2, clock, log, progress, list)
        limit = RateLimit(progress)
        watching = asyncio.create_task(Watchdog(progress, peers, clock, log, limit.lift).watch_pace())

        def ask(peer):
            answered.append(peer)
            asyncio.get_running_loop().call_soon(peers.on_any_message, peer)
            return []

        asyncio.get_running_loop().call_soon(time.sleep, 0.3)
        await peers.wait_for(["ash"], answered.__contains__, ask, peers.time() + 0.25)
        watching.cancel()
    assert all(limit.allows("ash", b"") for _ in range(2 * BURST))
    limit.lift(0)
    assert not all(limit.allows("ash", b"") for _ in range(2 * BURST))
    lines = {line["event"]: line for line in map(json.loads, (tmp_path / "log").read_text().splitlines())}
    assert not peers.absent and lines["held_up"]["seconds"] >= 0.3 > lines["waited"]["seconds"]


def status_of(name, phase="over", in_doubt=(), version="2.0", lag_s=0, stalled=False, waiting_for=()):
    figures = "pool/2027-01-05/1", phase, 2, 1, [], [], in_doubt, None, "1.2281", [], [], []
    return Status(name, *figures, version, lag_s, stalled, None, [], [], waiting_for)


def test_status_names_the_stalled(capsys):
    stalled = status_of("birch", version="2.0\x1b[2J", lag_s=300, stalled=True, waiting_for=["ash"])
    statuses = {"ash": status_of("ash"), "birch": stalled}
    assert unwell(statuses) == ["birch"]
    print_statuses(statuses, clear=False)
    *_, ash, birch, waits, verdict = (" ".join(line.split()) for line in capsys.readouterr().out.splitlines())
    assert ash == "ash pool/2027-01-05/1 over 0 s none 1/1 0 none 1.23 2.0"
    assert birch.endswith("stalled 5 min none 1/1 0 none 1.23 2.0\\x1b[2J")
    assert waits == "birch: waits for: ash" and verdict.startswith("Silent or stalled: birch.")


def test_status_names_a_deal_in_doubt_only_once_it_is_late(capsys):
    step, old = "pool/2027-01-05/1", "pool/2027-01-04/1/elm"
    lags_s, doubts = {"ash": 0, "birch": 5}, [old, f"{step}/elm"]
    print_statuses({n: status_of(n, "called", doubts, lag_s=s) for n, s in lags_s.items()}, clear=False)
    remarks = capsys.readouterr().out.splitlines()[-2:]
    assert remarks == [f"ash: in doubt: {old}", f"birch: in doubt: {old}, {step}/elm"]
