"""`feeder`."""

import json
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from wattmesh._cli.options import Json, RunFolder, parse_units
from wattmesh_node.runtime.optional_files import exists
from wattmesh_protocol.errors import InputError, missing_extra

if TYPE_CHECKING:
    from wattmesh._results.net_power import PowerDay

_REPORT_FILE = "report.html"


def feeder(
    folder: RunFolder,
    network: Annotated[Path, Option(metavar="FILE", help="In power-grid-model's JSON.")],
    places: Annotated[
        Path | None, Option(metavar="FILE", help="Columns: member, node. [default: spread over the loads]")
    ] = None,
    power_factor: Annotated[str, Option(metavar="X", help="Of all members, inductive.")] = "1",
    voltage_band: Annotated[str, Option(metavar="PU", help="How far a voltage may be off.")] = "0.1",
    as_json: Json = False,
) -> None:
    """Run a power flow for every slot, with the market and alone, and suggest a limit.

    This needs the extra `feeder`. The network file may have up to 20 MB, and --places uses its ids. Members
    may share a node. Each member draws its grid meter's mean power in the slot, evenly on three phases. The
    members replace the network's own loads and generators, and taps stay as they are in the file. Loading
    above 100% is out of limits. A slot that does not converge is named and left out of the figures.

    The check covers the days of the last report, and adds its charts to report.html. A later report keeps
    them, and asks for a new check if the days or the readings have changed.

    To suggest a limit, the command takes the slots with the largest total power, and those with the least
    total that was still out of limits. It scales their load until a part of the network just reaches its
    limit, and takes a tenth off the least such total for forecast errors. It does so for each direction, and
    writes RUN/suggested_limit.csv.

    \b
    --json prints:
      min_voltage_pu, max_voltage_pu  over all supplied nodes
      max_loading, max_transformer_loading, max_line_loading
                       1 is the rating; null if no such part has one
      where            the id and slot_start (UTC) of each extreme
      losses_kwh, slots_out_of_limits, slots_not_converged
      alone            all of the above, without the market
      suggested_limit  import_kw and export_kw
      slots, places, notes  the count of slots, each member's node, and what
                       was assumed
    """
    if not find_spec("power_grid_model"):
        raise missing_extra("`feeder`", "feeder")
    from wattmesh._feeder import findings
    from wattmesh._feeder.check import check_feeder
    from wattmesh._feeder.network import read_network
    from wattmesh._feeder.section import LIMIT_FILE, write_check

    factor = parse_units("--power-factor", power_factor, 1000, 500, 1000) / 1000
    band = parse_units("--voltage-band", voltage_band, 1000, 1, 500) / 1000
    grid, (days, is_audited) = read_network(network), _net_power(folder)
    check = check_feeder(days, grid, places, factor, band)
    if not is_audited:
        check.notes.append("The run failed its audit, so its readings may be wrong or incomplete.")
    write_check(folder, check)
    if as_json:
        print(json.dumps(findings.as_json(check)))
        return
    from wattmesh._cli.display import plain_console, table_of

    table = table_of("", "With the market", "Alone")
    for row in findings.rows(check):
        table.add_row(*row)
    print(findings.headline(check))
    plain_console().print(table)
    print(*findings.sentences(check), " ".join(check.notes), sep="\n")
    print(f"`wattmesh limit` takes {folder / LIMIT_FILE}. Open {folder / _REPORT_FILE} for the charts.")


def _net_power(folder: Path) -> tuple[list["PowerDay"], bool]:
    """As the last report left it. If a ledger has grown since, the results are written anew first."""
    from wattmesh._results.net_power import NET_POWER_FILE, read_net_power

    found = read_net_power(folder) if exists(folder / _REPORT_FILE) else None
    if not found or _has_ledger_newer_than(folder / NET_POWER_FILE):
        from wattmesh._cli.display import progress_in_shares
        from wattmesh._results.writing import write_results
        from wattmesh_deploy.processes.forks import cores

        with progress_in_shares("Auditing") as show:
            write_results(folder, cores(), show)
        found = read_net_power(folder)
    if not found or not found[0]:
        raise InputError(f"{folder}: has no metered day. `wattmesh audit` says what its ledgers hold.")
    return found


def _has_ledger_newer_than(result: Path) -> bool:
    patterns = (f"{place}ledger.db{end}" for place in ("", "nodes/*/") for end in ("", "-wal"))
    ledgers = (path.stat() for pattern in patterns for path in result.parent.glob(pattern))
    return any(ledger.st_size and ledger.st_mtime > result.stat().st_mtime for ledger in ledgers)
