"""`compare` and `keys`."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from wattmesh._cli import options
from wattmesh._cli.options import CommunityFolder, Days, Json, Month, RunFolder, Start
from wattmesh_protocol.errors import InputError

if TYPE_CHECKING:
    from wattmesh._results.sharing.comparison import RuleResult
    from wattmesh._results.sharing.own_rule import OwnRule


def compare(
    folder: CommunityFolder,
    start: Start = None,
    days: Days = None,
    keys: Annotated[
        Path | None,
        Option(metavar="FILE", help="A table of member,key for `static`. [default: its own, or equal]"),
    ] = None,
    price: Annotated[
        str | None,
        Option(metavar="P", help="Of a kWh under `static` and `pro-rata`. [default: between the tariffs]"),
    ] = None,
    rules: Annotated[
        list[str] | None,
        Option(metavar="A,B", help="Which built-in rules, such as pro-rata,markets. [default: all]"),
    ] = None,
    rule: Annotated[
        list[str] | None,
        Option(metavar="FILE.py:FUNCTION", help="A rule of your own, from a slot's orders to its trades."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Bill the same readings under each sharing rule, and under the community's markets.

    In a slot, G is the spare energy of all members, c is what one member lacks, and C is what all lack.

    \b
      alone                 no sharing
      static                a member with the key k gets min(c, kG)
      pro-rata              a member gets c x min(1, G/C)
      supply-demand-ratio   the same energy; with r = min(1, G/C), its price is
                            import x export / ((import - export) x r + export)
      bill-sharing          one bill for all days; the cost is split by what each
                            member lacked, and the income by what each had spare
      shapley               each member's Shapley value, where a group is worth
                            the most that it can save within slots. It is exact
                            up to 16 members, and sampled above that
      markets               a simulation with the community's own settings
      markets-without-NAME  the same, with one market left out

    The buyer pays the network fee on top of the price. The default price is halfway between the seller's
    export price and the buyer's import price less the fee. Where tariffs differ, each buyer takes from all
    sellers in proportion, at each pair's own halfway price. supply-demand-ratio uses the slot's mean tariffs,
    weighted by energy and less the fee, and the export price where one of them is zero or less. bill-sharing
    adds the fee to the cost.

    Keys share energy even where that does not pay, while shapley and the default markets do not. A member
    whose meter counted both ways is on both sides of a slot, but supplies itself only in the row "markets" of
    a community that shares by pro-rata or fixed-keys. Only the markets share batteries, move loads or sell to
    an outside buyer. Slots with no reading are left out under every rule.

    The keys file is a CSV file or workbook with the columns member and key (or share). Keys are fractions or
    percentages that add up to at most 100%, and a member that is not listed gets none.

    The command writes rules.html, rules.svg and bills.csv to runs/compare, then to runs/compare-2 and so on.
    --json writes no files. It prints "rules", with each rule's saving, bills, any sampling errors and the
    street's figures as in `sweep`; "unmetered_slots" by member; and "adds" by market.

    supply-demand-ratio is due to Liu et al. (IEEE Transactions on Power Systems 32(5), 2017), and
    bill-sharing to Long et al. (IEEE PES General Meeting, 2017). The formulas follow open restatements, and
    have not been checked against the papers' own text. Some restatements share the bill slot by slot, which
    is pro-rata with --price 0.
    """
    from wattmesh._cli.display import progress_in_shares
    from wattmesh._cli.sharing_text import print_markets, print_rules
    from wattmesh._results.sharing.comparison import Comparison
    from wattmesh_deploy.community.fixed_keys import read_keys
    from wattmesh_node.settings.community import load_community
    from wattmesh_node.settings.node import load_nodes

    fixed_price = None if price is None else options.parse_price("--price", price)
    community = load_community(folder)
    charter, period = community.charter_for_runs(), options.parse_period(community, start, days)
    comparison = Comparison(charter, load_nodes(community), period)
    shares = read_keys(keys, comparison.neighbours) if keys else comparison.own_keys

    built_in = [name.strip() for name in ",".join(rules).split(",")] if rules else comparison.built_in_rules
    # People read each bill beside the bill alone.
    chosen = comparison.by_name([*["alone"] * (not as_json), *built_in, *map(_own_rule, rule or ())])
    if "static" not in chosen:
        options.refuse_unused("unless --rules has static", keys=keys)
    if not chosen.keys() & {"static", "pro-rata"}:
        options.refuse_unused("unless --rules has static or pro-rata", price=price)

    def under(*, are_markets: bool) -> "dict[str, RuleResult]":
        results = {}
        for name, each in chosen.items():
            if (name in comparison.market_rules) == are_markets:
                with progress_in_shares(name) as show, redirect_stdout(sys.stderr):
                    comparison.on_progress = show
                    results[name] = comparison.under(each, shares, fixed_price)
        return results

    title = f"{len(comparison.neighbours):,} neighbours from {period.first} to {period.last}"
    results, unmetered = under(are_markets=False), comparison.unmetered_slots
    title += f", {len(unmetered):,} with incomplete bills" * bool(unmetered)
    # The markets take far longer, so the rest is shown first.
    if not as_json:
        print_rules(title, results, [charter.on(day) for day in period.dates()], shares, fixed_price)
    markets = under(are_markets=True)
    if as_json:
        _print_json(results | markets, unmetered)
    else:
        print_markets(markets, charter.currency, unmetered)
        _write_files(chosen, results | markets, unmetered, title, charter.currency)


def _own_rule(named: str) -> "OwnRule":
    from wattmesh._results.sharing.own_rule import OwnRule
    from wattmesh_node.settings.functions import load_function

    # What the user's code prints must not get into the JSON.
    with redirect_stdout(sys.stderr):
        function = load_function(named, Path(), lambda fault: InputError(f"--rule {fault}"))
    return OwnRule(named.rpartition(":")[2], function)


def keys(
    folder: RunFolder,
    out: Annotated[Path, Option(metavar="FILE", help="A new CSV file.")],
    month: Month = None,
) -> None:
    """Write each slot's trades as sharing keys, for a network operator.

    A failed audit writes nothing, and exits with 1. The layout is wattmesh's own (format 1), with a row for
    each slot and pair of members:

    \b
      slot_start          in UTC
      consumer, producer  who draws, and who feeds in
      share               of what all neighbours feed in during the slot. Add up
                          a consumer's rows to get one key for it
      producer_share      of what this producer feeds in
      energy_kwh          what either share comes to

    Shares are rounded down to 12 places, so they never add up to over 1. They apply to the grid meter's
    export, less its import only if the tariff says netting = true. Multiply and round to the nearest Wh to
    get back the pair's flows in flows.csv. Shares of the pool and of clusters have no pairs, so this command
    matches them, to within 1 Wh for each member. Under pro-rata and fixed-keys, a member can have a key to
    its own export.

    Flows that the keys do not give back are listed beside FILE in FILE-unmatched.csv, with traded_kwh,
    allocated_kwh and one of these reasons:

    \b
      passed on by a member      It bought and sold in one slot, as in a storage
                                 cluster. The keys send that energy directly.
      more than a meter shows    As under a firm contract. The keys stop at the
                                 meter.
      sold to the outside buyer  This counts as exported.
      a ledger has no reading    That member gets no key on that day.
    """
    from contextlib import ExitStack
    from shutil import copyfileobj
    from tempfile import TemporaryFile

    from wattmesh._audit.run import audit
    from wattmesh._cli.display import print_verdict, progress_in_shares
    from wattmesh._cli.sharing_text import print_keys
    from wattmesh._results.sharing.run_keys import KEYS_HEADER, UNMATCHED_HEADER, KeyWriter
    from wattmesh_deploy.processes.forks import cores
    from wattmesh_node.runtime.atomic_files import atomic_file, check_free

    within, beside = options.parse_month(month) if month else None, out.parent / f"{out.stem}-unmatched.csv"
    check_free(beside)
    with ExitStack() as undo, atomic_file(out, new=True) as file, TemporaryFile(dir=out.parent) as unmatched:
        file.write(KEYS_HEADER)
        writer = KeyWriter(file, unmatched)
        with progress_in_shares("Auditing") as show:
            verdict = audit(folder, writer.add, cores(), show, within)
        if not verdict.passed:
            print_verdict(verdict)
            print("No keys were written.")
            sys.exit(1)
        if writer.unmatched_wh:
            with atomic_file(beside, new=True) as listed:
                listed.write(UNMATCHED_HEADER)
                unmatched.seek(0)
                copyfileobj(unmatched, listed)
            # Without the keys, the list would only be in the way of the next try.
            undo.push(lambda failure, *_: beside.unlink() if failure else None)
    print_keys(writer, out, beside)
    print_verdict(verdict)


def _print_json(results: "dict[str, RuleResult]", unmetered: dict[str, int]) -> None:
    from wattmesh._results.sharing.comparison import added_by_markets
    from wattmesh_protocol.units import AMOUNT_SCALE

    rules: dict[str, dict[str, object]] = {}
    for rule, result in results.items():
        rules[rule] = {"saving": result.saving / AMOUNT_SCALE, **result.indicators.as_dict()}
        for key, amounts in (("bills", result.bills), ("errors", result.errors)):
            if amounts:
                rules[rule][key] = {name: amount / AMOUNT_SCALE for name, amount in amounts.items()}
    adds = {market: amount / AMOUNT_SCALE for market, amount in added_by_markets(results).items()}
    print(json.dumps({"rules": rules, "unmetered_slots": unmetered, "adds": adds}))


def _write_files(
    rules: "dict[str, str | OwnRule]",
    results: "dict[str, RuleResult]",
    unmetered: dict[str, int],
    title: str,
    currency: str,
) -> None:
    from wattmesh._audit.findings import incomplete_bills
    from wattmesh._results.sharing.files import BILLS_FILE, CHART_FILE, bills_text, chart
    from wattmesh._results.sharing.page import PAGE_FILE, page
    from wattmesh_node.runtime.atomic_files import atomic_folder

    with atomic_folder(out := options.new_folder("compare")) as draft:
        (draft / BILLS_FILE).write_bytes(bills_text(results, unmetered))
        (draft / CHART_FILE).write_bytes(chart(results, title, currency))
        (draft / PAGE_FILE).write_bytes(page(rules, results, title, currency, [*incomplete_bills(unmetered)]))
    print(f"\nWrote {out / BILLS_FILE} and {out / CHART_FILE}. Open {out / PAGE_FILE} in a browser.")
