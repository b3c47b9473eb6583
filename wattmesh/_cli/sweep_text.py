"""What `sweep` prints."""

import json
import sys
from pathlib import Path

from wattmesh._audit.findings import incomplete_bills
from wattmesh._cli import varying
from wattmesh._cli.display import plain_console, table_of
from wattmesh._cli.terminal import printable
from wattmesh._results.planning.cases import case_text, plain
from wattmesh._results.planning.sweeping import Swept
from wattmesh._results.seeds import SeedResult
from wattmesh._results.summary import MADE_UP_BUYER
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.units import AMOUNT_SCALE, WH_PER_KWH, kwh_text, money_text


def print_grid(swept: Swept, out: Path | None, *, as_json: bool) -> None:

    rows = list(swept.rows())
    if out:
        varying.write_rows(out, rows)
    if as_json:
        failed = [{"settings": plain(case), "failure": failure} for case, failure in swept.failed]
        print(json.dumps({"rows": rows, "cases": list(swept.cases()), "failed": failed}))
    elif not out:
        print(varying.rows_text(rows), end="")
    elif swept.played:
        cases = []
        for case, own in swept.played:
            paid, saving = sum(own.bills.values()), sum(own.savings.values())
            money = {"All bills": money_text(paid), "Saving": money_text(saving)}
            cases.append((case, money | own.indicators.texts()))
        varying.print_cases(cases)
        print(f"Wrote {len(rows):,} rows to {out}.")
    unmetered = {name: slots for _, own in swept.played for name, slots in own.unmetered_slots.items()}
    failures = (f"With {case_text(case)}: {failure}" for case, failure in swept.failed)
    for line in (*incomplete_bills(unmetered), *failures):
        print(printable(line), file=sys.stderr)


def print_seeds(results: list[SeedResult], charter: Charter, *, faults: bool, as_json: bool) -> None:
    unmetered = {name: slots for result in results for name, slots in result.unmetered_slots.items()}
    if as_json:
        _print_json(results, unmetered)
        return
    _print_spread([result for result in results if not result.failure], charter.currency, faults=faults)
    if any(member.buyer for member in charter.members):
        print(f"Each saving includes an outside buyer's money. {MADE_UP_BUYER}")
    for line in incomplete_bills(unmetered):
        print(printable(line))


def _print_json(results: list[SeedResult], unmetered: dict[str, int]) -> None:

    rows = [
        {
            "seed": result.seed,
            "saving": None if result.failure else result.saving / AMOUNT_SCALE,
            "traded_kwh": None if result.failure else result.traded_wh / WH_PER_KWH,
            "failure": result.failure,
            **(dict.fromkeys(result.indicators.as_dict()) if result.failure else result.indicators.as_dict()),
        }
        for result in results
    ]
    print(json.dumps({"seeds": rows, "unmetered_slots": unmetered}))


def _print_spread(passed: list[SeedResult], currency: str, *, faults: bool) -> None:

    if passed:
        ranked = sorted(passed, key=lambda result: result.saving)
        table = table_of("", "Seed", f"Saving ({currency})", "Traded (kWh)")
        for name, result in (
            ("Lowest", ranked[0]),
            ("Median", ranked[len(ranked) // 2]),
            ("Highest", ranked[-1]),
        ):
            table.add_row(name, str(result.seed), money_text(result.saving), kwh_text(result.traded_wh))
        plain_console().print(table, "", sep="\n")
    print(f"Seeds {'that passed the audit' if faults else 'simulated'}: {len(passed):,}. --json lists each.")
