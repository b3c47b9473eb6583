"""`sweep`."""

import json
import sys
from typing import TYPE_CHECKING, Annotated

from typer import Option

from wattmesh._cli import options
from wattmesh._cli.options import CommunityFolder, Dask, Days, Faults, Json, Start

if TYPE_CHECKING:
    from wattmesh._results.seeds import SeedResult


def sweep(
    folder: CommunityFolder,
    seeds: Annotated[int, Option(metavar="N", help="How many seeds.")],
    first_seed: Annotated[int, Option(metavar="S", min=0, max=2**62)] = 0,
    start: Start = None,
    days: Days = None,
    faults: Faults = False,
    dask: Dask = None,
    as_json: Json = False,
) -> None:
    """Simulate a community once for each seed, on all cores or on a Dask cluster."""
    from wattmesh._audit.findings import incomplete_bills
    from wattmesh._cli.display import progress
    from wattmesh._cli.terminal import printable
    from wattmesh._results.seeds import sweep_seeds
    from wattmesh._results.summary import MADE_UP_BUYER
    from wattmesh_node.settings.community import load_community
    from wattmesh_node.settings.node import load_nodes

    community = load_community(folder)
    period, nodes = options.parse_period(community, start, days), load_nodes(community)
    chosen = range(first_seed, first_seed + seeds)
    with progress("Sweeping", seeds) as show:
        results = sweep_seeds(
            community.charter_for_runs(), nodes, period, chosen, faults=faults, dask=dask, on_progress=show
        )
    unmetered = {name: slots for result in results for name, slots in result.unmetered_slots.items()}
    if as_json:
        _print_json(results, unmetered)
    else:
        _print_spread(
            [result for result in results if not result.failure], community.charter.currency, faults=faults
        )
        if any(member.buyer for member in community.charter.members):
            print(f"Each saving includes an outside buyer's money. {MADE_UP_BUYER}")
        for line in incomplete_bills(unmetered):
            print(printable(line))
    for result in results:
        if result.failure:
            replay = options.replay_command(folder, period, result.seed, faults=faults)
            print(
                f"Seed {result.seed}: {printable(result.failure)}\nReplay it with: {replay}", file=sys.stderr
            )
    sys.exit(1 if any(result.failure for result in results) else 0)


def _print_json(results: "list[SeedResult]", unmetered: dict[str, int]) -> None:
    from wattmesh_protocol.units import AMOUNT_SCALE, WH_PER_KWH

    rows = [
        {
            "seed": result.seed,
            "saving": None if result.failure else result.saving / AMOUNT_SCALE,
            "traded_kwh": None if result.failure else result.traded_wh / WH_PER_KWH,
            "failure": result.failure,
        }
        for result in results
    ]
    print(json.dumps({"seeds": rows, "unmetered_slots": unmetered}))


def _print_spread(passed: "list[SeedResult]", currency: str, *, faults: bool) -> None:
    from wattmesh._cli.display import plain_console, table_of
    from wattmesh_protocol.units import kwh_text, money_text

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
    print(
        f"Seeds that {'passed the audit' if faults else 'were played'}: {len(passed):,}. --json lists each."
    )
