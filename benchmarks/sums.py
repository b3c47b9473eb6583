"""A correction in every night must not make each night slower than the one before."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta

from benchmarks.communities import START, founded, quarter_hours, unsigned_run
from benchmarks.measures import Figure, timed
from wattmesh._audit.run import audit
from wattmesh._demo.street import TERMS
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_node.settings.corrections import FORMAT, Correction

NIGHTS = 20


def figures() -> Iterator[Figure]:
    short_s, long_s = _corrected_s(NIGHTS), _corrected_s(2 * NIGHTS)
    remark = f"from {short_s:.1f} to {long_s:.1f} s"
    yield Figure(
        "twice as many nights, each with a correction", long_s / short_s, "x", most=2.5, remark=remark
    )


def _corrected_s(nights: int) -> float:
    """A battery's owner corrects a day in each night. That day lies ever further back."""
    with (
        founded(quarter_hours(), terms=replace(TERMS, battery_wh=5000)) as street,
        unsigned_run(street, nights) as run,
    ):
        site = next(node.site for node in run.nodes if node.site.battery)
        site.corrections.folder.mkdir()
        for night in range(1, nights):
            day = run.charter.day(START + timedelta(night // 2))
            old, known = site.readings.between(day.start, day.end), START + timedelta(night)
            sides = (old.load_wh + night).tolist(), old.generation_wh.tolist()
            site.corrections.add(Correction(FORMAT, day.date, day.date, known, old.start, *sides))
        taken_s = timed(lambda: simulate(run))()
        if not audit(run.folder).passed:
            sys.exit("A run failed its audit.")
    return taken_s
