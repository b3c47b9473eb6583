"""What the commands print for people."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table

from wattmesh._audit.findings import Verdict
from wattmesh._cli.terminal import printable
from wattmesh_formats.tables.sheet import first_few
from wattmesh_protocol.units import kwh_text

if TYPE_CHECKING:
    from wattmesh._audit.common_meter import DayAtMeter

_FINDINGS_SHOWN = 20


@contextmanager
def progress(task: str, total: int, hint: str = "") -> Iterator[Callable[[int], None]]:
    """A bar on a terminal, and otherwise a line now and then. It starts no thread, so a fork is safe."""
    console = Console(stderr=True)
    interval_s = 0.1 if console.is_terminal else 2.0
    shown_at, shown_percent = time.monotonic(), 0
    bar = Progress(
        console=console,
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
        disable=not console.is_terminal,
    )
    row = bar.add_task(task, total=total)

    def show(done: int) -> None:
        nonlocal shown_at, shown_percent
        percent = 100 * done // max(total, 1)
        if time.monotonic() - shown_at >= interval_s or (done == total and shown_percent):
            shown_at = time.monotonic()
            bar.update(row, completed=done, refresh=True)
            if not console.is_terminal and percent // 5 > shown_percent // 5:
                shown_percent = percent
                print(f"{task}: {percent}%", file=sys.stderr)

    try:
        if console.is_terminal:
            bar.start()
        yield show
    except KeyboardInterrupt:
        print(f"\nInterrupted. {hint}".rstrip(), file=sys.stderr)
        raise
    finally:
        if console.is_terminal:
            bar.stop()


@contextmanager
def progress_in_shares(task: str, hint: str = "") -> Iterator[Callable[[int, int], None]]:
    """For work whose size is not known at its start: it is told how much is done, and of how much."""
    with progress(task, 1000, hint) as show:
        yield lambda done, total: show(1000 * done // total)


def plain_console() -> Console:
    """Users' text stays text on it."""
    return Console(markup=False, emoji=False, highlight=False)


def table_of(first: str, *numbers: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column(first, overflow="fold")
    for heading in numbers:
        table.add_column(heading, justify="right", no_wrap=True)
    return table


def print_common_meter(days: "Sequence[DayAtMeter]") -> None:
    table = table_of("Net draw (kWh)", "Common meter", "Members' sum", "Difference", "")
    rows = [(day.meter_wh, day.members_wh, day.difference_wh) for day in days]
    for day, row in zip(days, rows, strict=True):
        marks = ["large"] * day.is_large + [f"{day.slots_left_out} slots left out"] * bool(day.slots_left_out)
        table.add_row(str(day.day), *map(kwh_text, row), ", ".join(marks))
    table.add_section()
    table.add_row("All", *(kwh_text(sum(column)) for column in zip(*rows, strict=True)))
    plain_console().print(table, "", sep="\n")


def print_verdict(verdict: Verdict) -> None:
    for finding in verdict.findings[:_FINDINGS_SHOWN]:
        print(printable(finding.message))
        for proof in finding.evidence:
            print(
                f"  Evidence: {proof.ledger}, entry {proof.entry}, signature {proof.signature[:16] or 'none'}"
            )
    for note in verdict.notes:
        print(f"Note: {printable(note)}")
    if verdict.passed:
        ledgers = f"{verdict.ledgers} ledger{'s' * (verdict.ledgers != 1)}"
        print(f"Audit passed: {ledgers}, {verdict.deals:,} deals, {verdict.signatures:,} signatures.")
    else:
        if marked := sorted(verdict.marked):
            print(printable(f"The findings affect the bills of {first_few(marked, 20)}."))
        print(
            f"Audit FAILED. Findings: {len(verdict.findings)}. `audit --json` gives all, with their evidence."
        )
