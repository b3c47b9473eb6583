"""The totals of a run of which nothing else is kept."""

from collections.abc import Callable, Iterator, Sequence
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec

from wattmesh._audit.booked import BookedDay
from wattmesh._audit.run import audit
from wattmesh._results.totals import Totals
from wattmesh_deploy.community.runs import check_covers, open_run
from wattmesh_deploy.processes.gc_tuning import rare_collections
from wattmesh_deploy.simulation.direct import DirectRun, can_play_directly
from wattmesh_deploy.simulation.promise_monitor import BrokenPromiseError
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_deploy.simulation.unrecorded import ClosedDay
from wattmesh_node.settings.node import NodeSettings
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.errors import FailureError
from wattmesh_protocol.slots import Period


class FailedRunError(FailureError):
    """A run has broken a promise, or failed its audit."""


def totals_of(
    charter: Charter,
    nodes: Sequence[NodeSettings],
    period: Period,
    on_day: Callable[[BookedDay], None] = lambda day: None,
    *,
    faults: bool = False,
    into: Totals | None = None,
) -> Totals:
    """Only faults and meter corrections need a full run, which is then audited."""
    totals = into or Totals()

    def add(booked: BookedDay) -> None:
        totals.add(booked)
        on_day(booked)

    if not faults and can_play_directly(nodes, period):
        check_covers(charter, nodes, period)
        with rare_collections():
            for booked in _days_played_directly(charter, nodes, period):
                add(booked)
        return totals
    with TemporaryDirectory(prefix="wattmesh-") as scratch:
        run = open_run(Path(scratch), msgspec.structs.replace(charter, signed=False), list(nodes), period)
        try:
            simulate(run, faults=faults)
        except BrokenPromiseError as error:
            raise FailedRunError(f"Broken promise: {error}.") from None
        verdict = audit(run.folder, add)
    if not verdict.passed:
        raise FailedRunError(f"Failed audit: {verdict.findings[0].message}")
    return totals


def _days_played_directly(
    charter: Charter, nodes: Sequence[NodeSettings], period: Period
) -> Iterator[BookedDay]:
    run = DirectRun(charter, nodes, period)
    for step in run.timetable:
        run.begin(step)
        if closed := run.play(step):
            yield booked_day(charter, step.day, closed)


def booked_day(charter: Charter, day: date, closed: Sequence[ClosedDay]) -> BookedDay:
    booked = BookedDay(charter.on(day), charter.day(day))
    for record, books in closed:
        booked.add(record, books, record.closings[-1])
    return booked
