"""Turns a run's audited books into flows.csv, bills.csv and report.html."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from wattmesh._audit.booked import BookedDay
from wattmesh._audit.findings import Verdict
from wattmesh._audit.run import audit
from wattmesh._results.csv_files import FLOWS_HEADER, bills_text, flows_text
from wattmesh._results.net_power import NET_POWER_FILE, day_bytes, verdict_bytes
from wattmesh._results.report.curves import Curves
from wattmesh._results.report.feeder_parts import with_check_from
from wattmesh._results.report.page import page
from wattmesh._results.totals import Totals
from wattmesh_node.ledger.store import LEDGER_FILE
from wattmesh_node.runtime.atomic_files import atomic_file, write_atomically
from wattmesh_node.runtime.optional_files import exists, is_folder
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import Period

FLOWS_FILE = "flows.csv"
BILLS_FILE = "bills.csv"
REPORT_FILE = "report.html"


@dataclass(frozen=True, slots=True)
class Results:
    verdict: Verdict
    totals: Totals


def write_results(
    folder: Path,
    processes: int = 1,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
    conditions: Sequence[str] = (),
    within: Period | None = None,
) -> Results:
    """Audits the ledgers, and writes the report. A finding marks the bills that it touches.

    `conditions` are what the report must say of the readings, beyond what the ledgers tell.
    """
    totals, curves = Totals(), Curves()

    def on_day(booked: BookedDay) -> None:
        totals.add(booked)
        curves.add(booked, totals.buyer)
        flows.write(flows_text(booked))
        alone_wh = {name: meter.net_by_own_plan_wh() for name, meter in booked.meters.items()}
        power.write(day_bytes(booked.day, booked.grid_wh(), alone_wh))

    if not is_folder(folder / "nodes") and not exists(folder / LEDGER_FILE):
        raise InputError(f"{folder}: holds no folder named nodes. Name the folder of a run.")
    with (
        atomic_file(folder / FLOWS_FILE) as flows,
        atomic_file(folder / BILLS_FILE) as bills,
        atomic_file(folder / NET_POWER_FILE) as power,
    ):
        flows.write(FLOWS_HEADER)
        verdict = audit(folder, on_day, processes, on_progress, within)
        totals.marked = verdict.marked
        bills.write(bills_text(totals))
        power.write(verdict_bytes(verdict.passed))
        power.flush()
        report, earlier = folder / REPORT_FILE, ""
        with suppress(OSError, ValueError):
            earlier = report.read_text("utf-8")
        # Written before the others take their places, so that a full disk changes none of them.
        text = with_check_from(earlier, page(verdict, totals, curves, conditions), Path(power.name))
        write_atomically(report, text.encode())
    return Results(verdict, totals)
