"""Turns a run's audited books into flows.csv, bills.csv and report.html."""

import csv
import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TextIO

from wattmesh._audit.findings import Verdict
from wattmesh._audit.run import BookedDay, audit
from wattmesh._report.page import page
from wattmesh._report.series import Series
from wattmesh._totals import Totals
from wattmesh_orchestrator.books import UTILITY
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.units import amount_text, kwh_text

FLOWS_FILE = "flows.csv"
BILLS_FILE = "bills.csv"
REPORT_FILE = "report.html"


@dataclass(frozen=True, slots=True)
class Results:
    verdict: Verdict
    totals: Totals


class _AuditFailedError(Exception):
    pass


def write_results(folder: Path) -> Results:
    """Audits the ledgers, and writes the report. Flows and bills are written only if they pass."""
    totals, series = Totals(), Series()

    def on_day(booked: BookedDay) -> None:
        totals.add(booked)
        series.add(booked, totals.buyer)
        flows.write(_flows_text(booked))

    if not (folder / "nodes").is_dir():
        raise InputError(f"{folder}: holds no folder named nodes. Name the folder of a run.")
    try:
        with _drafted(folder / FLOWS_FILE) as flows, _drafted(folder / BILLS_FILE) as bills:
            flows.write("slot_start,node,market,counterparty,energy_kwh,amount\n")
            if not (verdict := audit(folder, on_day)).passed:
                raise _AuditFailedError
            bills.write("node,bill,bill_alone,saving\n")
            bills.writelines(
                f"{text_cell(name)},{','.join(amounts)}\n" for name, *amounts in totals.bill_rows()
            )
    except _AuditFailedError:
        pass
    with _drafted(folder / REPORT_FILE) as report:
        report.write(page(verdict, totals, series))
    return Results(verdict, totals)


@lru_cache(maxsize=16384)
def text_cell(text: str) -> str:
    """A spreadsheet would run a cell that begins like a formula. An apostrophe keeps it text."""
    cell = io.StringIO()
    csv.writer(cell, lineterminator="").writerow([f"'{text}" if text.lstrip()[:1] in set("=+-@'") else text])
    return cell.getvalue()


def _flows_text(booked: BookedDay) -> str:
    by_slot: list[list[str]] = [[] for _ in range(booked.day.slots)]
    for name, lines in booked.books.items():
        for line in lines:
            account = f",{text_cell(name)},{line.market},{text_cell(line.counterparty)}"
            for slot, (energy_wh, amount) in enumerate(
                zip(line.energy_wh.tolist(), line.amount.tolist(), strict=True)
            ):
                if energy_wh or amount or line.market == UTILITY:
                    by_slot[slot].append(f"{account},{kwh_text(energy_wh)},{amount_text(amount)}\n")
    return "".join(booked.day.slot_name(slot).join(["", *rows]) for slot, rows in enumerate(by_slot))


@contextmanager
def _drafted(path: Path) -> Iterator[TextIO]:
    """The file appears whole or not at all."""
    draft = path.with_name(f".{path.name}.draft")
    try:
        with draft.open("w", encoding="utf-8", newline="") as file:
            yield file
        draft.replace(path)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). Make room, or allow writing."
        ) from None
    finally:
        if draft.exists():
            draft.unlink()
