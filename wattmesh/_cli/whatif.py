"""`whatif`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Option

from wattmesh._cli import options, varying
from wattmesh._cli.options import CommunityFolder, Dask, Days, Json, Start


def whatif(
    folder: CommunityFolder,
    add: Annotated[Path, Option(metavar="FILE", help="A battery, panels, a turbine, heat or a car.")],
    start: Start = None,
    days: Days = None,
    vary: varying.Vary = None,
    out: varying.Rows = None,
    dask: Dask = None,
    as_json: Json = False,
) -> None:
    """Simulate a community without and with something new. Show who gains or loses, and whether it pays.

    The TOML file that --add names may have these settings:

    \b
      member         the home that gets it. By default it is the street's, and
                     has a meter of its own
      owners         who pays and gets the income: a table of shares, a list, or
                     "all". By default the member, or else all members equally
      cost           what it costs to buy
      cost_per_kwh   on top, for each kWh of the battery
      cost_per_kw    on top, for each kW of the panels and turbines in [weather]
      other_savings  a year's savings outside the electricity bills, such as gas
                     or petrol. Upkeep is negative
      years, rate    how long it lasts, and the yearly discount rate (0)

    Below them come tables as in node.toml. File names start from the folder of this file.

    \b
      [battery]    The street's is a common store, and needs the storage market.
                   It merges with a home's battery: capacity, power, floor and
                   first charge add up, and other settings hold for both.
      [weather]    Panels or a turbine. Without a file, it uses the home's
                   weather, or the weather that most homes have.
      [meter]      A file of readings that come on top, such as a roof's.
      [household]  Heat, a car or appliances, with names of their own.
      [tariff]     Other prices. The street's own otherwise has the prices and
                   VAT that most homes have, and no fixed charges.

    gain is the fall in all members' costs, without an outside buyer's. before and after are a member's bill,
    less its part of any plant's income, and without the purchase. Like a saving, they count the battery_gain
    of bills.csv, and load that a limit puts off past the last day. payback_years is the cost divided by a
    year's gain and other_savings. npv discounts that yearly amount from the end of each year, and takes off
    the cost. Both need 364 days, and count only whole years. Each owner also gets its own, from its share of
    the cost and the fall in what it pays. A battery's wear decides which cycles it runs, but is in no figure,
    as the cost covers it.

    --json also has the street's figures as in `sweep`, the same under "without" for the street as it is,
    unmetered_slots, and shortfalls, which names the cars and heaters that did not get what they need.

    --vary takes the keys of `sweep`. A key belongs to the addition if it is one of the settings above, or if
    the file has that table. Any other key changes the street both without and with the addition. The rows of
    --out have the settings (a varied member as in_home), member, before, after, gain, share, payback_years,
    npv, unmetered_slots, and the street's figures with the prefix street_.
    """
    from wattmesh._cli.display import progress_in_shares
    from wattmesh._cli.whatif_text import print_results
    from wattmesh._results.planning.addition import Addition
    from wattmesh._results.planning.cases import plain
    from wattmesh._results.planning.whatif import what_if
    from wattmesh_deploy.community.street import Street
    from wattmesh_node.settings.community import load_community

    varying.check_writable(out)
    varied, addition, community = varying.parse_vary(vary or ()), Addition.read(add), load_community(folder)
    period, street = options.parse_period(community, start, days), Street.of(community)
    with progress_in_shares("Simulating") as show:
        results = what_if(street, period, addition, varied, dask=dask, on_progress=show)
    rows = [row for result in results for row in result.rows()]
    if out:
        varying.write_rows(out, rows)
    if as_json:
        cases = [{"settings": plain(result.case), **result.as_dict()} for result in results]
        print(json.dumps({"cases": cases, "rows": rows} if varied else results[0].as_dict()))
    else:
        print_results(results, out)
