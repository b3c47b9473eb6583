"""What `whatif` prints for people."""

from collections.abc import Iterator
from pathlib import Path

from wattmesh._audit.findings import incomplete_bills
from wattmesh._cli import varying
from wattmesh._cli.display import table_of
from wattmesh._cli.terminal import printable
from wattmesh._results.planning.whatif import WhatIf
from wattmesh_formats.tables.sheet import first_few
from wattmesh_protocol.units import WH_PER_KWH, cents, cents_text, money_text

_MEMBERS_SHOWN = 30


def print_results(results: list[WhatIf], out: Path | None) -> None:
    if is_grid := bool(results[0].case):
        varying.print_cases([(result.case, _figures(result)) for result in results])
    else:
        _print_members(results[0])
    lines = [*([] if is_grid else _verdict(results[0])), *_caveats(results[0])]
    unmetered = {name: slots for result in results for name, slots in result.unmetered_slots.items()}
    if short := list(dict.fromkeys(line for result in results for line in result.with_it.shortfalls)):
        lines += ["Plans that fell short:", *short[:_MEMBERS_SHOWN]]
    print(*map(printable, [*lines, *incomplete_bills(unmetered), *[f"Wrote {out}."] * bool(out)]), sep="\n")


def _figures(result: WhatIf) -> dict[str, str]:

    worth = result.worth()
    cost = {"Cost": f"{worth['cost']:.2f}"} if worth["cost"] is not None else {}
    return {
        **cost,
        "Gain": money_text(result.gain),
        **_worth_texts(result),
        **result.with_it.indicators.texts(),
    }


def _worth_texts(result: WhatIf, owner: str | None = None) -> dict[str, str]:
    worth, texts = result.worth(owner), {}
    if result.yearly is not None and worth["cost"] is not None:
        texts["Payback (years)"] = (
            "never" if worth["payback_years"] is None else f"{worth['payback_years']:.1f}"
        )
    return texts | ({} if worth["npv"] is None else {"NPV": f"{worth['npv']:.2f}"})


def _print_members(result: WhatIf) -> None:

    unit, members = f"({result.added.street.charter.currency})", result.members
    table = table_of("Member", f"Before {unit}", "After", "Gain", "Owns", *_worth_texts(result))
    # In a large street, those who lose most must not be cut off.
    ranked = sorted(members, key=lambda name: members[name][0] - members[name][1])
    for name in sorted({*ranked[: _MEMBERS_SHOWN // 2], *ranked[-_MEMBERS_SHOWN // 2 :]}):
        before, after = map(cents, members[name])
        share = result.weights[name] / result.weights.total()
        owned = [f"{share:.1%}", *_worth_texts(result, name).values()] if share else []
        table.add_row(printable(name), *map(cents_text, (before, after, before - after)), *owned)
    if len(members) > _MEMBERS_SHOWN:
        table.add_row(f"and {len(members) - _MEMBERS_SHOWN} more")
    table.add_section()
    sums = *map(sum, zip(*members.values(), strict=True)), result.gain
    table.add_row("All", *map(money_text, sums), "", *_worth_texts(result).values())
    street, without = table_of("The street", "Before", "After"), result.without.indicators.texts()
    for label, text in result.with_it.indicators.texts().items():
        street.add_row(label, without.get(label, ""), text)
    varying.print_whole(table)
    varying.print_whole(street)


def _verdict(result: WhatIf) -> Iterator[str]:

    added, period, worth, years = result.added, result.period, result.worth(), result.investment.years
    unit = added.street.charter.currency
    place = "in the street" if added.is_streets else f"at {added.holder}"
    change = f"{'rise' if result.gain < 0 else 'fall'} by {money_text(abs(result.gain))} {unit}"
    yield f"With it {place}, all costs from {period.first} to {period.last} {change}."
    if cents(abs(later := result.with_it.unbilled - result.without.unbilled)):
        yield (
            f"That counts a {'cost' if later > 0 else 'gain'} of {money_text(abs(later))} {unit} that is in "
            "no bill yet: what batteries hold after the last day, and load that is put off past it."
        )
    gains = {name: cents(before) - cents(after) for name, (before, after) in result.members.items()}
    losers = [
        f"{name} ({cents_text(-gains[name])})"
        for name in sorted(gains, key=gains.__getitem__)
        if gains[name] < 0
    ]
    yield (
        f"These pay more than before: {first_few(losers, 10)}." if losers else "Nobody pays more than before."
    )
    if added.is_streets:
        income = -result.with_it.bills.get(added.holder, 0)
        what = f"{'earns' if income >= 0 else 'has a bill of'} {money_text(abs(income))} {unit}"
        yield f"It {what}, which the owners share. That is counted in what they pay after."
        if added.holder in result.members:
            yield f"The row of {added.holder} holds what falls to owners while they are no members."
    if result.yearly is None or worth["cost"] is None:
        return
    cost, payback = f"its cost of {worth['cost']:.2f} {unit}", worth["payback_years"]
    if payback is None:
        yield f"It never pays back {cost}."
    else:
        beyond = f", which is more than its {years} years" * bool(years and payback > years)
        yield f"It pays back {cost} in {payback:.1f} years{beyond}."
    if worth["npv"] is not None:
        terms = f"over {years} years at {100 * result.investment.rate:g}%"
        yield f"Its net present value (NPV) {terms} is {worth['npv']:.2f} {unit}."


def _caveats(result: WhatIf) -> Iterator[str]:

    if result.yearly is None:
        yield "There is no payback for less than a year, as one season does not tell of the others."
    elif result.investment.cost is None:
        yield "For a payback, give the file a cost."
    more_kwh = (result.with_it.indicators.load_wh - result.without.indicators.load_wh) / WH_PER_KWH
    if more_kwh >= 1 and result.gain < 0 and not result.investment.other_savings:
        yield (
            f"It uses {more_kwh:,.0f} kWh that the street did not use before. The fuel that it replaces is "
            "in no bill here: give a year's cost of that as other_savings."
        )
