"""rules.html: a comparison for people, with what each rule means. One file with no script."""

from collections.abc import Mapping, Sequence
from inspect import getdoc, isroutine

from wattmesh._results.sharing.comparison import OWN_MARKETS, WITHOUT, RuleResult
from wattmesh._results.sharing.own_rule import OwnRule
from wattmesh._results.summary import MADE_UP_BUYER, battery_note
from wattmesh._results.templates import templates
from wattmesh_node.page.static_files import static_text
from wattmesh_protocol.markets import DECLARED

PAGE_FILE = "rules.html"

_MEANINGS = {
    "alone": "Nobody shares. Each home buys from its utility, and sells to it.",
    "static": "Each home has a fixed share of the spare energy. What it cannot use is exported.",
    "pro-rata": "The spare energy goes to the homes that need energy just then, in proportion to their need.",
    "supply-demand-ratio": "Energy is shared as under pro-rata. Its price falls as more of it is spare.",
    "bill-sharing": "The street has one bill, split by what each home needed and had spare. "
    "Shared energy has no price, so a home with panels can lose.",
    "shapley": "Each home gets what it adds to the street's saving, on average over all orders of joining.",
    OWN_MARKETS: "The homes trade in the community's own markets.",
    **{
        WITHOUT + name: f"The community's markets, but with no {name} ({market.summary})."
        for name, market in DECLARED.items()
    },
}


def page(
    rules: Mapping[str, str | OwnRule],
    results: Mapping[str, RuleResult],
    title: str,
    currency: str,
    notes: Sequence[str],
) -> bytes:
    template = templates().get_template("_results/sharing/page.html")
    return template.render(
        results=results,
        meanings={name: _meaning(rules[name]) for name in results},
        most=max(1, *(max(own.saving, own.saving - own.from_buyer) for own in results.values())),
        title=title,
        unit=currency,
        notes=notes,
        battery_note=battery_note,
        made_up=MADE_UP_BUYER,
        style=static_text("page.css"),
    ).encode()


def _meaning(rule: str | OwnRule) -> str:
    """A user's function tells its meaning in the first paragraph of its docstring."""
    if isinstance(rule, str):
        return _MEANINGS[rule]
    told = (isroutine(rule.function) and getdoc(rule.function)) or "Give it a docstring to describe it here."
    return "A rule of your own. " + told.partition("\n\n")[0]
