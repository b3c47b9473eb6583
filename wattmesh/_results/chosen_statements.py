"""The statements that `statement` and the Python API show, and their figures."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from wattmesh._results.statements import Month, closed_span, read_month
from wattmesh_node.explain.figures import Lines, sum_of
from wattmesh_node.explain.statement import Statement, line_cents
from wattmesh_node.settings.section import nearest
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import Period, month_of
from wattmesh_protocol.units import WH_PER_KWH, amount_text, cents


@dataclass(frozen=True, slots=True)
class ChosenStatements:
    month: Month
    shown: list[Statement]
    faults: list[str]

    def as_json(self) -> dict[str, Any]:
        return {
            "members": {own.member: _member_figures(own) for own in self.shown},
            "draft": any(own.is_draft for own in self.shown),
            "final": bool(self.shown) and all(own.is_final for own in self.shown),
            "notes": [*self.faults, *self.month.verdict.notes],
            "open": {name: cents(amount) / 100 for name, amount in self.month.open.items()},
        }


def choose_statements(folder: Path, period: Period | None, member: str | None) -> ChosenStatements:
    """By default, all members' for the month of the last closed day."""
    period = period or month_of(closed_span(folder, member)[1])
    month = read_month(folder, period)
    faults = [found.message for found in month.verdict.findings if member in (None, *found.members)]
    if member and member not in month.members and not faults:
        raise InputError(f'{folder}: has no ledger of "{member}". {nearest(member, month.members)}')
    shown = [own for own in month.statements.values() if member in (None, own.member)]
    if not shown and not faults:
        whose = f" of {member}" if member else ""
        first, last = closed_span(folder, member)
        raise InputError(
            f"{folder}: no ledger{whose} has a day in {period.first:%Y-%m}. "
            f"Days from {first} to {last} have closed."
        )
    return ChosenStatements(month, shown, faults)


def _member_figures(own: Statement) -> dict[str, object]:
    def change(lines: Lines) -> dict[str, float]:
        line = sum_of(lines.values())
        sides = {"bought_kwh": line.bought_wh / WH_PER_KWH, "sold_kwh": line.sold_wh / WH_PER_KWH}
        return sides | {"amount": line_cents(line.amount) / 100}

    return {
        "utility": own.utility / 100,
        "fees": own.fees / 100,
        "neighbours": {name: amount / 100 for name, amount in own.neighbours.items()},
        "total": own.total / 100,
        "exact": amount_text(own.exact),
        "number": own.number,
        "draft": own.is_draft,
        "batteries_modelled": own.is_modelled,
        "unmetered_slots": own.unknown_slots,
        "estimated_slots": own.own.estimated_slots,
        "filled_slots": own.filled_slots,
        "utility_parts": {name: amount / 100 for name, amount in own.parts.items()},
        "community": own.community / 100,
        "alone": cents(own.figures.alone) / 100,
        "battery_gain": cents(own.figures.battery_gain) / 100,
        "saving": own.saving / 100,
        "revised_days": list(map(str, sorted(own.revised))),
        "sharing": own.sharing,
        "final": own.is_final,
        "invoiced": own.invoiced and str(own.invoiced),
        "corrections": {
            "days": list(map(str, own.corrected_days)),
            "utility": change(own.corrections.utility_parts),
            "neighbours": change(own.corrections.neighbours),
            "fees": line_cents(own.corrections.fees) / 100,
            **({"income": change(own.corrections.income)["amount"]} if own.corrections.income else {}),
        },
        "income": {plant: amount / 100 for plant, amount in own.income.items()},
        "plants_left_out": own.plants_left_out,
        "guessed_days": list(map(str, own.guessed_days)),
    }
