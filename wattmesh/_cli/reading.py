"""`audit` and `report`."""

import json
import sys
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from wattmesh._cli.hints import HintFlag, common_meter_in, meter_check, with_hint_flags
from wattmesh._cli.options import Json, Month, RunFolder, parse_month
from wattmesh_protocol.errors import InputError

if TYPE_CHECKING:
    from wattmesh._results.totals import Totals


@with_hint_flags
def audit(
    folder: RunFolder,
    month: Month = None,
    as_json: Json = False,
    meters: Annotated[
        Path | None, Option(metavar="FILE", help="The network operator's file, or a folder, to compare.")
    ] = None,
    members: Annotated[
        Path | None, Option(metavar="TABLE", help="With --meters: a table of meter and member.")
    ] = None,
    common_meter: Annotated[
        Path | None, Option(metavar="FILE", help="The readings of the one meter that all members are behind.")
    ] = None,
    **hint_flags: HintFlag,
) -> None:
    """Check signatures, outcomes and balances, from the ledgers alone.

    --common-meter compares each day's import less export at the community's one connection with the sum of
    its members. A difference is a finding if it passes 0.5 kWh plus 5% of all that the members drew and fed
    in on that day. Slots that either side has no reading for are left out and counted, and a file with one
    direction is compared only in that direction. With --json, common_meter has day, meter_kwh, members_kwh,
    difference_kwh, large and slots_left_out for each day.
    """
    from wattmesh._audit.run import audit
    from wattmesh._cli.display import print_common_meter, print_verdict, progress_in_shares
    from wattmesh_deploy.processes.forks import cores

    if meters and common_meter:
        raise InputError(
            "--meters and --common-meter each take the flags for meter files. Pass one at a time."
        )
    if not meters and (members or (any(hint_flags.values()) and not common_meter)):
        raise InputError("--members and the flags for meter files belong to --meters. Pass it too.")
    within = parse_month(month) if month else None
    check = meter_check(meters, members, hint_flags) if meters else None
    common = common_meter_in(common_meter, hint_flags) if common_meter else None
    with progress_in_shares("Auditing") as show:
        verdict = audit(folder, common.add if common else lambda day: None, cores(), show, within, check)
    if common:
        common.conclude(verdict)
    if as_json:
        by_day = {"common_meter": [day.as_json() for day in common.days]} if common else {}
        print(json.dumps({"passed": verdict.passed, **asdict(verdict), **by_day}))
    else:
        if common:
            print_common_meter(common.days)
        print_verdict(verdict)
    sys.exit(0 if verdict.passed else 1)


def report(folder: RunFolder, month: Month = None) -> None:
    """Audit the ledgers, and write the flows, bills and report anew from them."""
    finish(folder, month=month)


def finish(
    folder: Path, processes: int | None = None, conditions: Sequence[str] = (), month: str | None = None
) -> "Totals":
    """Audits a run, writes its results and prints them. A failed audit exits 1."""
    from wattmesh._cli.display import print_verdict, progress_in_shares
    from wattmesh._cli.savings import print_savings
    from wattmesh._results.writing import BILLS_FILE, FLOWS_FILE, REPORT_FILE, write_results
    from wattmesh_deploy.processes.forks import cores

    with progress_in_shares("Auditing", "`wattmesh report` writes the results from the ledgers.") as show:
        results = write_results(
            folder, processes or cores(), show, conditions, parse_month(month) if month else None
        )
    if results.verdict.passed or results.totals.bills:
        print_savings(results.totals, conditions)
        print(f"Wrote {FLOWS_FILE} and {BILLS_FILE}. Open {folder / REPORT_FILE} for the charts.")
    print_verdict(results.verdict)
    if not results.verdict.passed:
        sys.exit(1)
    return results.totals
