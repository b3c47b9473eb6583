"""Turns a run's audited books into flows.csv, bills.csv and report.html."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from wattmesh._audit.day import BookedDay
from wattmesh._audit.findings import Verdict
from wattmesh._audit.run import audit
from wattmesh._report.page import page
from wattmesh._report.series import Series
from wattmesh._tables import FLOWS_HEADER, bills_text, flows_text
from wattmesh._totals import Totals
from wattmesh_protocol.errors import InputError

FLOWS_FILE = "flows.csv"
BILLS_FILE = "bills.csv"
REPORT_FILE = "report.html"


@dataclass(frozen=True, slots=True)
class Results:
    verdict: Verdict
    totals: Totals


class _AuditFailedError(Exception):
    pass


def write_results(folder: Path, processes: int = 1) -> Results:
    """Audits the ledgers, and writes the report. Flows and bills are written only if they pass."""
    totals, series = Totals(), Series()

    def on_day(booked: BookedDay) -> None:
        totals.add(booked)
        series.add(booked, totals.buyer)
        flows.write(flows_text(booked))

    if not (folder / "nodes").is_dir():
        raise InputError(f"{folder}: holds no folder named nodes. Name the folder of a run.")
    try:
        with _drafted(folder / FLOWS_FILE) as flows, _drafted(folder / BILLS_FILE) as bills:
            flows.write(FLOWS_HEADER)
            if not (verdict := audit(folder, on_day, processes)).passed:
                raise _AuditFailedError
            bills.write(bills_text(totals))
    except _AuditFailedError:
        pass
    with _drafted(folder / REPORT_FILE) as report:
        report.write(page(verdict, totals, series).encode())
    return Results(verdict, totals)


@contextmanager
def _drafted(path: Path) -> Iterator[BinaryIO]:
    """The file appears whole or not at all."""
    draft = path.with_name(f".{path.name}.draft")
    try:
        with draft.open("wb") as file:
            yield file
        draft.replace(path)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). Make room, or allow writing."
        ) from None
    finally:
        if draft.exists():
            draft.unlink()
