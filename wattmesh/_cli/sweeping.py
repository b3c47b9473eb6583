"""`sweep`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from wattmesh._cli import options, varying
from wattmesh._cli.options import CommunityFolder, Dask, Days, Faults, Json, Start
from wattmesh_protocol.errors import InputError


def sweep(
    folder: CommunityFolder,
    vary: varying.Vary = None,
    seeds: Annotated[int | None, Option(metavar="N", help="How many seeds.")] = None,
    first_seed: Annotated[
        int | None, Option(metavar="S", min=0, max=2**62, help="Where --seeds count from. [default: 0]")
    ] = None,
    start: Start = None,
    days: Days = None,
    faults: Faults = False,
    out: varying.Rows = None,
    dask: Dask = None,
    as_json: Json = False,
) -> None:
    """Simulate a community for a grid of settings, or for many seeds, on all cores or on a Dask cluster.

    Every combination of the --vary values is one case. A grid may have 10,000 cases, which are all checked
    before the first is simulated. --seeds makes the seed one more setting.

    \b
      network_fee, auction.rounds   a shared setting, on all days
      tariff.import, forecast       that of every member but the outside buyer
      battery.capacity_kwh          every battery. If there is none, the members
                                    that generate get one. With 0 there is none.
                                    A charge_kw that is written out stays
      household.vehicles.charge_kw  each table of a list
      weather.panels[2].peak_kw     the second table of a list
      home-01.tariff.import         one member's setting
      home-01.leaves, store.owners  one member's entry in the roster

    Values are written as in TOML, and a word needs no quotes. Commas within brackets belong to one value, as
    in 'markets=[retail],[auction,retail]'. File names start from the working folder.

    A row has the settings, member, bill, bill_alone, saving, income, unmetered_slots, the five figures
    below for the member, the same for the street with the prefix street_, and battery_gain. With --vary,
    --json prints rows, cases, and under "failed" the cases in which --faults broke a promise.

    \b
      self_sufficiency  the share of the load not bought from the utility
      self_consumption  the share of the generation not sold to the utility or to
                        an outside buyer
      peak_kw, peak_export_kw  the highest mean power of a slot, each way
      co2_kg            the kWh from the utility times co2_g_per_kwh, if every
                        day has that setting. Exports earn no credit

    With --seeds alone, the command prints the lowest, median and highest saving, and keeps no files. With
    --faults, each seed is a full run and is audited. For a seed that fails, it prints the command that
    replays it, and exits 1. There may be 100,000 seeds. --json prints seeds, each with seed, saving,
    traded_kwh, failure and the five figures, and unmetered_slots by member.

    For a Dask cluster, run `pip install '.[dask]'` with the same wattmesh on every host, and give each worker
    one thread:

    \b
      dask scheduler --host HOST
      dask worker tcp://HOST:8786 --nworkers 8 --nthreads 1
      wattmesh sweep street --seeds 1000 --days 7 --dask tcp://HOST:8786

    The workers are sent the members' readings and tariffs, but no keys or passwords. The link is not
    encrypted, and Dask runs whatever it is sent, so use it only on a network that you trust.
    """
    if seeds is None and not vary:
        raise InputError("Say what to sweep: --vary KEY=A,B, or --seeds N, or both.")
    if seeds is None:
        options.refuse_unused("without --seeds", first_seed=first_seed)
    chosen = range(first_seed or 0, (first_seed or 0) + (seeds or 0))
    if not vary and not out:
        _sweep_seeds(folder, chosen, start, days, dask, faults=faults, as_json=as_json)
        return
    from wattmesh._cli.display import progress_in_shares
    from wattmesh._cli.sweep_text import print_grid
    from wattmesh._results.planning.sweeping import sweep_settings, with_seeds
    from wattmesh_deploy.community.street import Street
    from wattmesh_node.settings.community import load_community

    varying.check_writable(out)
    varied = with_seeds(varying.parse_vary(vary or ()), None if seeds is None else chosen)
    community = load_community(folder)
    period, street = options.parse_period(community, start, days), Street.of(community)
    with progress_in_shares("Sweeping") as show:
        swept = sweep_settings(street, period, varied, faults=faults, dask=dask, on_progress=show)
    print_grid(swept, out, as_json=as_json)
    sys.exit(1 if swept.failed else 0)


def _sweep_seeds(
    folder: Path, chosen: range, start: Start, days: Days, dask: Dask, *, faults: bool, as_json: bool
) -> None:
    from wattmesh._cli.display import progress
    from wattmesh._cli.sweep_text import print_seeds
    from wattmesh._cli.terminal import printable
    from wattmesh._results.seeds import sweep_seeds
    from wattmesh_node.settings.community import load_community
    from wattmesh_node.settings.node import load_nodes

    community = load_community(folder)
    period, nodes = options.parse_period(community, start, days), load_nodes(community)
    with progress("Sweeping", chosen.stop - chosen.start) as show:
        results = sweep_seeds(
            community.charter_for_runs(), nodes, period, chosen, faults=faults, dask=dask, on_progress=show
        )
    print_seeds(results, community.charter, faults=faults, as_json=as_json)
    for result in results:
        if result.failure:
            replay = options.replay_command(folder, period, result.seed, faults=faults)
            print(
                f"Seed {result.seed}: {printable(result.failure)}\nReplay it with: {replay}", file=sys.stderr
            )
    sys.exit(1 if any(result.failure for result in results) else 0)
