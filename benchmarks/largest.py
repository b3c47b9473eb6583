"""A day of 10,000 members, the stated limit, beside one of 1,000, each with audit and report."""

import re
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from statistics import mean
from typing import NamedTuple

import psutil

from benchmarks.communities import founded, quarter_hours, run_arguments
from benchmarks.measures import Figure, wattmesh
from wattmesh_node.ledger.store import LEDGER_FILE


class _Day(NamedTuple):
    cpu_s: float
    peak_gb: float
    ledger_kb: float
    percent_of_bound: float


def figures() -> Iterator[Figure]:
    _day_of(12)  # So that neither pays for compiling.
    # The long run meets both busy and quiet spells on the machine, so it is held against a mean.
    small = [_day_of(1000) for _ in range(2)]
    large = _day_of(10_000)
    small += [_day_of(1000) for _ in range(2)]
    small_s = mean(day.cpu_s for day in small)
    remark = f"from {small_s:.1f} to {large.cpu_s:.0f} s"
    yield Figure("CPU time", large.cpu_s / small_s, "x", most=12, remark=remark)
    yield Figure("the peak PSS of all its processes", large.peak_gb, "GB", most=12)
    yield Figure("the saving", large.percent_of_bound, "%", least=100, remark="of the bound")
    remark = f"{small[-1].ledger_kb:.0f} kB with 1,000"
    yield Figure("a ledger after the day", large.ledger_kb, "kB", remark=remark)


def _day_of(members: int) -> _Day:
    with (
        founded(quarter_hours(), members) as folder,
        run_arguments(folder, 1) as arguments,
        ThreadPoolExecutor(1) as thread,
    ):
        run, peak = thread.submit(wattmesh, "simulate", *arguments), 0
        while not run.done():
            time.sleep(1)
            with suppress(psutil.Error):
                children = psutil.Process().children(recursive=True)
                peak = max(peak, sum(child.memory_full_info().pss for child in children))
        sizes = [path.stat().st_size for path in Path(str(arguments[-1])).glob(f"nodes/*/{LEDGER_FILE}")]
        (reached,) = re.findall(r"they reached ([\d.]+)%", run.result().output)
        return _Day(run.result().cpu_s, peak / 1e9, sum(sizes) / len(sizes) / 1000, float(reached))
