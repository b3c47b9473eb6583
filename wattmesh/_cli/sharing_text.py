"""What `compare` and `keys` print."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from rich.table import Table

from wattmesh._audit.findings import incomplete_bills
from wattmesh._cli.display import plain_console, table_of
from wattmesh._cli.terminal import printable
from wattmesh._results.sharing.comparison import OWN_MARKETS, WITHOUT, RuleResult, added_by_markets
from wattmesh._results.sharing.run_keys import KeyWriter
from wattmesh._results.summary import MADE_UP_BUYER, battery_note
from wattmesh_formats.tables.sheet import first_few
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.units import (
    AMOUNT_SCALE,
    cents,
    cents_text,
    kwh_text,
    money_text,
    price_range_text,
    price_text,
)

_MEMBERS_SHOWN, _NAMES_SHOWN = 30, 6


def print_rules(
    title: str,
    results: Mapping[str, RuleResult],
    charters: Sequence[Charter],
    keys: Mapping[str, float] | None,
    price: int | None,
) -> None:
    """`charters` holds each day's."""
    unit, names = charters[0].currency, list(results["alone"].bills)
    print(f"{title}. Alone they would pay {money_text(sum(results['alone'].bills.values()))} {unit}.")
    _print_results(results, unit)
    fees = ", then ".join(dict.fromkeys(price_range_text(*charter.fee_range) for charter in charters))
    priced = "halfway between the tariffs" if price is None else price_text(price)
    print("Gini is 0 where all gain the same, and nears 1 where one member gains it all.")
    if keyed := " and ".join(rule for rule in ("static", "pro-rata") if rule in results):
        print(f"Under {keyed} a kWh costs {priced}.", end=" ")
    print(f"The network fee is {fees} a kWh.")
    if "static" in results and keys is None:
        print("The static keys are equal.")
    elif "static" in results and keys is not None:
        keyless = _some([name for name in names if not keys.get(name)])
        print(
            f"The static keys add up to {100 * sum(keys.values()):.6g}%."
            + f" No key: {keyless}." * bool(keyless)
        )
    if "shapley" in results and (errors := results["shapley"].errors):
        worst = max(errors.values()) / AMOUNT_SCALE
        print(f"Shapley values are sampled, with a standard error of at most {worst:.2g} {unit}.")
    if any(member.battery or member.flexible for member in charters[0].members):
        print("Under these rules, batteries and appliances run as they would alone.")
    sys.stdout.flush()


def print_markets(results: Mapping[str, RuleResult], unit: str, unmetered_slots: Mapping[str, int]) -> None:
    if results:
        _print_results(results, unit)
    if added := added_by_markets(results):
        table = table_of("Market", "Saving with it", "Without it", f"It adds ({unit})")
        for market, amount in added.items():
            without = results[WITHOUT + market].saving
            table.add_row(market, *map(money_text, (without + amount, without, amount)))
        plain_console().print(table, "", sep="\n")
        print("Markets can do each other's work, so what they add need not sum to the saving.")
    if (own := results.get(OWN_MARKETS)) and own.from_buyer:
        print(f"Of the markets' saving, {money_text(own.from_buyer)} {unit} comes from an outside buyer.")
        print(MADE_UP_BUYER)
    if own and cents(worth := own.battery_gains.total()):
        print(battery_note(worth, unit))
    for line in incomplete_bills(unmetered_slots):
        print(printable(line))


def print_keys(writer: KeyWriter, out: Path, beside: Path) -> None:
    print(f"Wrote {out}: keys for {kwh_text(writer.allocated_wh)} kWh in {writer.slots:,} slots.")
    if not writer.unmatched_wh:
        print("Applied to the meters, they give back every trade to the Wh.")
        print("A share of the pool or of a cluster may differ by the 1 Wh that it was rounded by.")
    else:
        print(f"They give back every trade to the Wh, but for those in {beside}:")
    for reason, energy_wh in writer.unmatched_wh.items():
        print(printable(f"- {kwh_text(energy_wh)} kWh: {reason}. First at {writer.first_unmatched[reason]}."))
    if unread := _some([f"{name} ({days:,})" for name, days in sorted(writer.unread_days.items())]):
        print(f"Days with no reading: {unread}. On those, `share` is of the others' spare energy alone.")


def _print_results(results: Mapping[str, RuleResult], unit: str) -> None:
    table = table_of("Rule", f"Saving ({unit})", "Lowest", "Highest", "Members who lose", "Gini")
    for rule, result in results.items():
        savings = result.savings_in_cents.values()
        amounts = cents(result.saving), min(savings), max(savings)
        gini = "-" if result.gini is None else f"{result.gini:.2f}"
        table.add_row(rule, *map(cents_text, amounts), f"{len(result.losers):,}", gini)
    plain_console().print("", table, "", _indicators(results), "", _bills(results, unit), "", sep="\n")
    for rule, result in results.items():
        shown = result.savings_in_cents
        if losses := [f"{name} {cents_text(-shown[name])}" for name in result.losers]:
            print(f"Lost under {rule}: {_some(losses)}.")


def _indicators(results: Mapping[str, RuleResult]) -> Table:
    texts = {rule: result.indicators.texts() for rule, result in results.items()}
    labels = list(dict.fromkeys(label for own in texts.values() for label in own))
    table = table_of("The street", *labels)
    for rule, own in texts.items():
        table.add_row(rule, *(own.get(label, "-") for label in labels))
    return table


def _bills(results: Mapping[str, RuleResult], unit: str) -> Table:
    headings = (rule.replace(WITHOUT, "without\n").replace("-demand-", "-\ndemand-\n") for rule in results)
    table, names = table_of(f"Bill ({unit})", *headings), list(next(iter(results.values())).bills)
    table.collapse_padding = True
    for name in names[:_MEMBERS_SHOWN]:
        table.add_row(name, *(money_text(result.bills[name]) for result in results.values()))
    if len(names) > _MEMBERS_SHOWN:
        table.add_row(f"and {len(names) - _MEMBERS_SHOWN:,} more")
    return table


def _some(names: Sequence[str]) -> str:
    return printable(first_few(names, _NAMES_SHOWN))
