"""Fills in the page. Jinja escapes every name, and the script only ever sets text."""

from collections.abc import Sequence
from importlib.resources import files
from typing import Any

from wattmesh._audit.findings import Verdict, incomplete_bills
from wattmesh._audit.limits import PASSED
from wattmesh._results import summary as _summary
from wattmesh._results.report.curves import Curves
from wattmesh._results.templates import templates
from wattmesh._results.totals import Totals, Turnover
from wattmesh_node.page.static_files import CHART_SCRIPTS, static_text
from wattmesh_protocol.markets import BUYER_MARKETS, DECLARED
from wattmesh_protocol.units import kwh_text, money_text

_FINDINGS_SHOWN = 50
_ACCOUNTS = {
    **{name: market.summary for name, market in DECLARED.items()},
    "utility": "the usual supplier, for all that was not traded, with any charges of its tariff",
    "battery": "the member's own: energy comes in from it, and goes out to it",
    "fee": "what the network charges for traded energy, or pays as a reward",
}


def page(verdict: Verdict, totals: Totals, curves: Curves, conditions: Sequence[str]) -> str:
    has_results, template = bool(curves), templates().get_template("_results/report/page.html")
    return template.render(
        verdict=verdict,
        findings=verdict.findings[:_FINDINGS_SHOWN],
        totals=totals,
        incomplete=incomplete_bills(totals.unmetered_slots),
        overloads=[note for note in verdict.notes if note.startswith(PASSED)],
        summary=_summary,
        conditions=conditions,
        buyer_markets=BUYER_MARKETS,
        figures=curves.figures() if has_results else None,
        data=_data(totals, curves) if has_results else None,
        style=static_text("page.css"),
        scripts=[*map(static_text, CHART_SCRIPTS), (files(__package__) / "page.js").read_text("utf-8")],
    )


def _data(totals: Totals, curves: Curves) -> dict[str, Any]:
    members = [
        {
            "name": name,
            "marked": name in totals.marked,
            "unmetered": totals.unmetered_slots[name],
            "bill": bill,
            "alone": alone,
            "saving": saving,
            "battery_gain": money_text(totals.battery_gains[name]),
            "premium": money_text(totals.premiums[name]) if totals.premiums[name] else None,
            "lines": [_line(*key, own) for key, own in totals.statements[name].items() if own != Turnover()],
        }
        for name, bill, alone, saving in sorted(totals.bill_rows(), key=lambda row: row[0] == totals.buyer)
    ]
    return {
        "currency": totals.currency,
        "buyer": totals.buyer,
        "members": members,
        "words": _ACCOUNTS,
        **curves.charts(list(totals.traded_wh)),
    }


def _line(month: str, market: str, line: Turnover) -> list[str]:
    bought = kwh_text(line.bought_wh), money_text(line.paid)
    return [month, market, *bought, kwh_text(line.sold_wh), money_text(line.earned)]
