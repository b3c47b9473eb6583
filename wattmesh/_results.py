"""Turns a run's audited books into flows.csv, bills.csv and the totals."""

import csv
import io
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import TextIO

from wattmesh._audit.findings import Verdict
from wattmesh._audit.run import BookedDay, audit
from wattmesh_orchestrator.books import OWN_ACCOUNTS, UTILITY, bill, trading_bound
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.units import amount_text, cents, cents_text, kwh_text, total

FLOWS_FILE = "flows.csv"
BILLS_FILE = "bills.csv"


@dataclass(slots=True)
class Totals:
    """Exact amounts over the days that passed the audit."""

    currency: str = ""
    bills: Counter[str] = field(default_factory=Counter)
    bills_alone: Counter[str] = field(default_factory=Counter)
    bought_wh: Counter[str] = field(default_factory=Counter)
    paid: Counter[str] = field(default_factory=Counter)
    """By market, the energy that members took, and what they paid for it."""
    imports_alone: int = 0
    """What members alone would pay the utility, before what it pays them."""
    purchases: Counter[str] = field(default_factory=Counter)
    """By member, what it paid to other members."""
    matchable_wh: int = 0
    saving_bound: int = 0
    stored: dict[str, tuple[int, int]] = field(default_factory=dict)
    """What each battery holds at the end, and would hold alone, at its owner's export price."""

    @property
    def traded_wh(self) -> Counter[str]:
        return Counter({market: wh for market, wh in self.bought_wh.items() if market not in OWN_ACCOUNTS})

    @property
    def stored_value(self) -> int:
        return sum(held - alone for held, alone in self.stored.values())

    @property
    def saving(self) -> int:
        return self.bills_alone.total() - self.bills.total()

    def add(self, booked: BookedDay) -> None:
        self.currency = booked.charter.currency
        for name, lines in booked.books.items():
            self.bills[name] += bill(lines)
            alone_wh, _ = booked.meters[name].alone()
            amounts_alone = booked.meters[name].utility_amounts(alone_wh)
            self.bills_alone[name] += total(amounts_alone)
            self.imports_alone += total(amounts_alone[alone_wh > 0])
            for line in lines:
                taken = line.energy_wh > 0
                paid = total(line.amount[taken])
                self.bought_wh[line.market] += total(line.energy_wh[taken])
                self.paid[line.market] += paid
                self.purchases[name] += 0 if line.market in OWN_ACCOUNTS else paid
        for name, (level, level_alone) in booked.levels.items():
            if charged := booked.meters[name].charged:
                store = charged.battery.store
                self.stored[name] = store.worth(level), store.worth(level_alone)
        if booked.meters:
            bound = trading_bound(list(booked.meters.values()), booked.charter.fee)
            self.matchable_wh += bound.matchable_wh
            self.saving_bound += bound.saving

    def bill_rows(self) -> Iterator[tuple[str, str, str, str]]:
        """In cents. The saving is the difference of the two rounded bills."""
        for name in sorted(self.bills):
            paid, alone = cents(self.bills[name]), cents(self.bills_alone[name])
            yield name, cents_text(paid), cents_text(alone), cents_text(alone - paid)


@dataclass(frozen=True, slots=True)
class Results:
    verdict: Verdict
    totals: Totals


class _AuditFailedError(Exception):
    pass


def write_results(folder: Path) -> Results:
    """Audits the ledgers, and writes both files only if they pass."""
    totals = Totals()

    def on_day(booked: BookedDay) -> None:
        totals.add(booked)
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
