"""`statement`."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from wattmesh._cli.options import Json, Ledgers, parse_month

if TYPE_CHECKING:
    from wattmesh_node.explain.figures import Figures
    from wattmesh_node.explain.statement import Statement


def statement(
    folder: Ledgers,
    month: Annotated[
        str | None,
        Option(
            metavar="YYYY-MM", help="In the community's time zone. [default: that of the last closed day]"
        ),
    ] = None,
    member: Annotated[str | None, Option(metavar="NAME", help="Only this member's.")] = None,
    as_json: Json = False,
    final: Annotated[
        Path | None, Option(metavar="FILE", help="Keep the final statement that came with an invoice.")
    ] = None,
) -> None:
    """Show what each member owes for a month.

    One member's ledger is enough, also while its node runs. This checks each ledger's chain and closed days,
    and `audit --month` checks the deals too. A damaged ledger costs only its owner a statement, and the exit
    code is 1.

    The total is rounded once, and the lines are rounded so that they add up to it. A neighbour's line for the
    same trades can therefore differ by a cent. Statements are numbered from the member's first month.

    A ledger does not know when a month was invoiced. It learns that from the JSON files (format 1) in the
    folder `invoiced` beside it. `invoice` puts them into the folder that it bills, `deploy` brings them to
    its hosts if billing.toml lies in the community's folder, and --final does so on a member's own host. Such
    a file has no name, address or account. A note names any day for which it has an amount that the member's
    own ledger never booked. A month that version 0.1.0 closed is final already, and a correction to it goes
    on the month in which it is settled.

    --json prints members, draft, final, notes and open. "open" has what absent members will owe the pool once
    they book the days that were settled without them. An invoice holds that amount already. Each member has:

    \b
      utility, fees, neighbours, total  the lines, rounded to cents
      utility_parts        the utility's line by part of the tariff, before VAT
      exact                the total as decimal text, not rounded
      community            what it settles with the community, before VAT and
                           the membership fee
      alone, battery_gain, saving       the bill alone, and the saving
      income               by plant, its part of that bill; an income is negative
      plants_left_out      plants whose ledgers are not at hand
      guessed_days         the month's days that are billed on guessed prices
      number, draft, final, invoiced, sharing
      revised_days         the month's days that a correction has changed
      corrections          changes to earlier months; the figures include them
      unmetered_slots, estimated_slots  slots with no reading, or an estimate
      filled_slots         slots that a statement of version 0.1.0 left out
      batteries_modelled   whether its battery was billed by a model
    """
    from wattmesh._cli.terminal import printable
    from wattmesh._results.chosen_statements import choose_statements
    from wattmesh._results.statements import take_final

    if final:
        kept = take_final(folder, final)
        month = month or f"{kept.month:%Y-%m}"
    chosen = choose_statements(folder, None if month is None else parse_month(month), member)
    if as_json:
        print(json.dumps(chosen.as_json()))
    else:
        blocks = [*map(_lines, chosen.shown), (f"Note: {note}" for note in chosen.month.verdict.notes)]
        print(*filter(None, ("\n".join(map(printable, lines)) for lines in blocks)), sep="\n\n")
    for fault in chosen.faults:
        print(printable(f"wattmesh: {fault}"), file=sys.stderr)
    sys.exit(1 if chosen.faults else 0)


def _lines(own: "Statement") -> Iterator[str]:
    from wattmesh_node.explain.figures import Line, sum_of
    from wattmesh_node.explain.statement import line_cents
    from wattmesh_protocol.units import cents_text, kwh_text, money_text

    figures = own.figures
    width = (
        max(map(len, ["All neighbours", *own.neighbours, *own.parts, *map(own.income_label, own.income)])) + 4
    )

    def row(label: str, amount: int, line: Line | None = None) -> str:
        sides = (kwh_text(line.bought_wh), kwh_text(line.sold_wh)) if line else ("", "")
        return f"{label:<{width}}{''.join(f'{side:>14}' for side in sides)}{cents_text(amount):>14}"

    def changes(changed: "Figures") -> Iterator[str]:
        for label, lines in (("Your utility", changed.utility_parts), ("All neighbours", changed.neighbours)):
            line = sum_of(lines.values())
            yield from [row(f"  {label}", line_cents(line.amount), line)] * bool(lines)
        if fees := line_cents(changed.fees):
            yield row("  Network fees", fees)
        for plant, line in changed.income.items():
            yield row(f"  {own.income_label(plant)}", line_cents(line.amount))

    marks = " (DRAFT)" * own.is_draft + " (INCOMPLETE)" * bool(own.unknown_slots)
    yield f"Statement {own.number} for {own.member}: {own.month:%B %Y}{marks}"
    yield _standing(own)
    amounts = f"{'So far' if own.is_draft else 'To pay'} ({own.currency})"
    yield f"{'':<{width}}{'Bought (kWh)':>14}{'Sold (kWh)':>14}{amounts:>14}"
    yield row("Your utility", own.utility, sum_of(figures.utility_parts.values()))
    if own.has_charges:
        yield from (row(f"  {name}", amount) for name, amount in own.parts.items())
    yield row("Network fees", own.fees)
    yield row("All neighbours", sum(own.neighbours.values()), sum_of(figures.neighbours.values()))
    yield from (row(f"  {name}", amount, figures.neighbours[name]) for name, amount in own.neighbours.items())
    yield from (row(own.income_label(plant), amount) for plant, amount in own.income.items())
    yield row("In all", own.total)
    for note in own.correction_notes:
        has_lines = own.corrected_days and note == own.correction_notes[-1]
        yield from (f"{note}:", *changes(own.corrections)) if has_lines else [f"{note}."]
    yield from own.settling
    alone = money_text(figures.alone)
    what = "your own meter's bill would" if own.income else "it would all"
    yield f"A negative amount is paid to you. Without trading, {what} come to {alone}."
    yield from own.battery_notes
    yield f"So trading has {'cost' if own.saving < 0 else 'saved'} you {cents_text(abs(own.saving))}."
    if own.is_modelled:
        yield "This member's battery is billed by a model, and not by what it was measured to do."
    yield from own.caveats


def _standing(own: "Statement") -> str:
    if own.is_draft:
        return (
            f"The month is not over, or not all of it has closed. This holds {len(own.own_days)} days so far."
        )
    if own.is_final:
        return f"This is final{f', as invoiced on {own.invoiced}' if own.invoiced else ''}."
    return "This can change until it is invoiced. If you have your invoice, pass its .json file as --final."
