"""From 100 members to 1,000, and the auction paper's 8 producers with 792 consumers."""

import sys
from collections.abc import Iterator
from pathlib import Path
from statistics import mean, median
from typing import NamedTuple

from benchmarks.communities import few_producers, founded, quarter_hours, run_arguments, unsigned_run
from benchmarks.measures import Figure, timed, wattmesh
from wattmesh._audit.run import audit
from wattmesh._results.totals import Totals
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_node.ledger.store import LEDGER_FILE
from wattmesh_node.runtime.logs import LOG_FILE

SIMULATED_DAYS, FURTHER_DAYS, PROCESSES = 3, 4, 8


class _Measured(NamedTuple):
    simulated_s: float
    emulated_s: float
    day_bytes: float
    percent_of_bound: float


def figures() -> Iterator[Figure]:
    with founded(quarter_hours(), 100) as few, founded(quarter_hours(), 1000) as many:
        small, large = _measured(few), _measured(many)
        yield from _sizes(many)
    for name, field, unit, most in (
        ("simulating and auditing a day, by CPU time", "simulated_s", "s", 12),
        (f"emulating one in {PROCESSES} processes, by the clock", "emulated_s", "s", 15),
        ("what the median member sends in a day", "day_bytes", "bytes", 2),
    ):
        before, after = getattr(small, field), getattr(large, field)
        yield Figure(
            name, after / before, "x", most=most, remark=f"from {before:,.6g} to {after:,.6g} {unit}"
        )
    yield Figure("the saving of 100 members", small.percent_of_bound, "%", least=99, remark="of the bound")
    yield Figure("the saving of 1,000", large.percent_of_bound, "%", least=99, remark="of the bound")
    with founded(few_producers(8, 792)) as folder:
        yield Figure(f"a day of 8 and 792 in {PROCESSES} processes, audited", _emulated_s(folder), "s")


def _measured(folder: Path) -> _Measured:
    totals, sent = Totals(), list[int]()

    def play() -> None:
        sent.extend(simulate(run).bytes_sent.values())
        if not audit(run.folder, totals.add).passed:
            sys.exit("A run failed its audit.")

    with unsigned_run(folder, SIMULATED_DAYS) as run:
        day_s = round(timed(play)() / SIMULATED_DAYS, 2)
    share = 100 * totals.saving / totals.saving_bound
    return _Measured(day_s, _emulated_s(folder), median(sent) // SIMULATED_DAYS, share)


def _sizes(folder: Path) -> Iterator[Figure]:
    """A ledger grows by whole pages, so what a day adds is a mean over several."""
    sizes = []
    for days in (1, 1 + FURTHER_DAYS):
        with run_arguments(folder, days) as arguments:
            peak_mb = wattmesh("simulate", *arguments, "--processes", 1).peak_mb
            files = (Path(str(arguments[-1])).glob(f"nodes/*/{name}") for name in (LEDGER_FILE, LOG_FILE))
            sizes.append([mean(path.stat().st_size for path in paths) for paths in files])
    yield Figure("simulating and auditing 1,000 in one process: peak RSS", peak_mb, "MB")
    for name, most, first, whole in zip(("ledger", "log"), (25, None), *sizes, strict=True):
        added_kb = (whole - first) / FURTHER_DAYS / 1000
        yield Figure(f"what a day adds to a member's {name}", added_kb, "kB", most=most)


def _emulated_s(folder: Path) -> float:
    with run_arguments(folder, 1) as arguments:
        return round(wattmesh("emulate", *arguments, "--processes", PROCESSES).wall_s, 1)
