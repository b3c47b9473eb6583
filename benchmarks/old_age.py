"""Ten years of ledger beside one, for three members, in CPU time."""

import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.communities import founded
from benchmarks.measures import Figure, best_of, timed, wattmesh
from wattmesh._demo.street import street_meters
from wattmesh_deploy.community.runs import Run
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_node.ledger.history import rulebook
from wattmesh_node.ledger.journal import Journal
from wattmesh_node.ledger.store import LEDGER_FILE, Ledger
from wattmesh_node.runtime.calendar import Calendar
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.node import load_nodes
from wattmesh_orchestrator.auction.kernels import load_kernel
from wattmesh_protocol.directory import Directory
from wattmesh_protocol.slots import Period

YEAR_HOURS = 364 * 24


def figures() -> Iterator[Figure]:
    meters = {
        name: own.with_columns(own.start, map(_years, own.columns))
        for name, own in list(street_meters().items())[:3]
    }
    with founded(meters) as folder:
        community = load_community(folder)
        runs = []
        for years in (1, 10):
            period = Period(community.replay.first, 365 * years + 3)
            runs.append(
                Run(
                    shutil.copytree(folder, folder.with_name(str(years))),
                    community.charter,
                    period,
                    load_nodes(community),
                )
            )
            simulate(runs[-1])
        for name, measure in (
            ("a node takes up its ledger, without Python's own start", _start),
            ("audit --month, the last whole one", lambda run: _command(run, "audit", run.period.days - 40)),
            ("audit --month, the second", lambda run: _command(run, "audit", 40)),
            ("statement, the last whole month", lambda run: _command(run, "statement", run.period.days - 40)),
        ):
            young_s, old_s = best_of(*map(measure, runs), turns=3)
            yield Figure(name, old_s / young_s, "x", most=2, remark=f"{old_s:.3g} s beside {young_s:.3g} s")


def _years(energy_wh: np.ndarray) -> np.ndarray:
    return np.tile(energy_wh[:YEAR_HOURS], 11)


def _start(run: Run) -> Callable[[], float]:
    own, rules = run.assignment(run.nodes[0]), rulebook(load_kernel("numpy"))

    def find_the_next_step() -> None:
        with Ledger(Path(run.node_folder(own.settings.name), LEDGER_FILE), own.signer()) as ledger:
            journal = Journal(ledger, Directory(own.charter), own.settings.name, rules)
            calendar = Calendar(own.settings.name, own.charter, run.period, journal.progress)
            next(calendar.timetable.since(journal.progress.gate))

    return timed(find_the_next_step)


def _command(run: Run, command: str, day: int) -> Callable[[], float]:
    return lambda: wattmesh(command, run.folder, "--month", f"{run.period.dates()[day]:%Y-%m}").cpu_s
