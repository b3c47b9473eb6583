"""What lying gains a member, what it costs the others, and whether the audit detects it."""

from collections import Counter
from dataclasses import replace
from datetime import timedelta
from functools import cache
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple
from unittest.mock import patch
from zoneinfo import ZoneInfo

import msgspec

from wattmesh._audit.booked import BookedDay
from wattmesh._audit.operators_meters import MeterCheck
from wattmesh._audit.run import audit
from wattmesh._demo.street import TERMS, WEEK, street_meters
from wattmesh._studies.lies import LIES, with_prices
from wattmesh._studies.study import Chart, Figure, Findings, Study, StudyOptions
from wattmesh_deploy.community.founding import found
from wattmesh_deploy.community.runs import open_run
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_node.markets.roles import ROLES
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.node import NodeSettings, load_nodes
from wattmesh_orchestrator.accounts.books import UTILITY, bill
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.defaults import DEFAULTS
from wattmesh_protocol.retail_terms import RetailTerms
from wattmesh_protocol.slots import DAY_S, Period, midnight
from wattmesh_protocol.units import AMOUNT_SCALE, total

PERIOD = Period(WEEK.first, 16)
HOMES = 8


class Market(NamedTuple):
    markets: tuple[str, ...]
    lies: tuple[str, ...]
    battery_wh: int = 0
    tariffs_differ: bool = False
    forecast: str = "past"


# Factors on the import and the export price, for each home in turn.
OWN_TARIFFS = ((0.8, 1), (1.2, 2), (1, 0.5), (0.6, 1), (1.1, 2.5), (1.4, 1), (0.9, 1.5), (1, 0.75))
_TARIFFS = ("import price", "export price")
MARKETS = {
    "pool": Market(("retail",), (*_TARIFFS, "readings", "rivals left out")),
    "pool, tariffs differ": Market(("retail",), _TARIFFS, tariffs_differ=True),
    "auction and pool": Market(DEFAULTS.markets, (*_TARIFFS, "forecast", "skipped deliveries")),
    "auction and pool, with batteries": Market(DEFAULTS.markets, _TARIFFS, 5000),
    "association": Market(("association",), ("ask", "forecast")),
    "cooperative": Market(("cooperative",), ("estimate",)),
    "cooperative, exact forecasts": Market(("cooperative",), ("estimate",), forecast="perfect"),
}
_ASSUMPTIONS = (
    f"The demo's first {HOMES} homes trade {PERIOD.days} days from {PERIOD.first}, under the default rules.",
    "A gain is in the liars' saving by their true tariffs and readings, beside a run with no lie.",
    "Where tariffs differ, import prices run from 0.18 to 0.42, and export prices from 0.04 to 0.20.",
    "The audit is given the true readings, as from the network operator.",
    "A producer lies alone, a consumer alone, and two of a kind together. --full tries every member.",
)


class Case(NamedTuple):
    market: str
    lie: str = ""
    size: float = 1
    liars: tuple[str, ...] = ()
    seed: int = 0
    is_marginal: bool = False
    """Whether the pool's price lies between its last matched limits, and not at the median."""


class Outcome(NamedTuple):
    savings: Counter[str]
    named: set[str]


@cache
def _community(market: str) -> tuple[Charter, list[NodeSettings]]:
    tried = MARKETS[market]
    terms = replace(
        TERMS, markets=tried.markets, battery_wh=tried.battery_wh, forecast=tried.forecast, trial_days=0
    )
    homes = dict(list(street_meters().items())[:HOMES])
    start = midnight(PERIOD.first - timedelta(28), ZoneInfo(TERMS.timezone))
    with TemporaryDirectory() as scratch:
        found(
            Path(scratch, "street"),
            {n: r.between(start, start + 50 * DAY_S) for n, r in homes.items()},
            terms,
        )
        community = load_community(Path(scratch, "street"))
        nodes = [replace(node, log_level="error") for node in load_nodes(community)]
    if tried.tariffs_differ:
        nodes = [with_prices(node, *factors) for node, factors in zip(nodes, OWN_TARIFFS, strict=True)]
    return community.charter, nodes


def play(case: Case) -> Outcome:
    (charter, honest), lie, savings = _community(case.market), LIES.get(case.lie), Counter[str]()
    nodes = [lie.settings(node, case.size) if lie and node.name in case.liars else node for node in honest]
    sites = {node.name: node.site for node in honest if node.name != "buyer"}
    meters = MeterCheck("the truth", lambda _: {n: site.readings for n, site in sites.items()})

    def on_day(booked: BookedDay) -> None:
        for name, site in sites.items():
            stated, day = booked.meters[name], booked.day
            read, prices = site.readings.between(day.start, day.end), (site.import_tariff, site.export_tariff)
            true = MeteredDay(read.load_wh, read.generation_wh, prices[0].prices(day), prices[1].prices(day))
            true = replace(true, netting=stated.netting).with_readings(read)
            books = {flows.market: flows for flows in booked.books[name]}
            utility = books.pop(UTILITY)
            # The utility bills what the ledger says, but at its own prices.
            paid = bill(books.values()) + total(true.utility_amounts(utility.energy_wh))
            import_wh, export_wh = true.sides_wh(true.net_wh - (stated.net_wh - stated.alone[0]))
            savings[name] += total(import_wh * true.import_price - export_wh * true.export_price) - paid

    retail = RetailTerms(price="marginal") if case.is_marginal else charter.retail
    charter = msgspec.structs.replace(charter, signed=False, seed=case.seed, retail=retail)
    with TemporaryDirectory() as folder, patch.dict(ROLES, lie.roles(case.liars, case.size) if lie else {}):
        simulate(open_run(Path(folder), charter, nodes, PERIOD))
        verdict = audit(Path(folder), on_day, meters=meters)
    return Outcome(savings, verdict.marked | set(verdict.named))


def cases_of(market: str, lie: str, options: StudyOptions) -> list[Case]:
    members = [member for member in _community(market)[0].members if not member.buyer]
    kinds = [[member.name for member in members if member.producer == flag] for flag in (True, False)]
    kinds = kinds[: 2 if "retail" in MARKETS[market].markets and lie != "readings" else 1]
    alone = [(name,) for names in kinds for name in names[: None if options.full else 1]]
    groups = alone + [tuple(names[:2]) for names in kinds]
    return [Case(market, lie, size, liars, options.seed) for liars in groups for size in LIES[lie].sizes]


def gain_percent(case: Case, outcome: Outcome, honest: Outcome) -> float:
    lying, true = (sum(each.savings[name] for name in case.liars) for each in (outcome, honest))
    return 100 * (lying - true) / max(abs(true), 1)


def run(options: StudyOptions) -> Study:
    cases = [Case(market, seed=options.seed) for market in MARKETS]
    cases.append(Case("pool, tariffs differ", seed=options.seed, is_marginal=True))
    for market, tried in MARKETS.items():
        cases += [case for lie in tried.lies for case in cases_of(market, lie, options)]
    outcomes = dict(zip(cases, options.sweep(play, cases), strict=True))
    findings = [*_lie_figures(outcomes, options), *_honest_figures(outcomes, options)]
    return Study("Does lying pay?", _ASSUMPTIONS, findings)


def _lie_figures(outcomes: dict[Case, Outcome], options: StudyOptions) -> Findings:
    undetected = dict.fromkeys(MARKETS, 0.0)
    for market, tried in MARKETS.items():
        honest = outcomes[Case(market, seed=options.seed)]
        for lie, (count, who) in product(tried.lies, ((1, "one member"), (2, "two together"))):
            cases = [case for case in cases_of(market, lie, options) if len(case.liars) == count]
            gains = {case: gain_percent(case, outcomes[case], honest) for case in cases}
            hidden = [case for case in cases if outcomes[case].named.isdisjoint(case.liars)]
            best, best_hidden = max(cases, key=gains.__getitem__), max([0, *map(gains.__getitem__, hidden)])
            undetected[market] = max(undetected[market], best_hidden)
            more = {name: outcomes[best].savings[name] - saving for name, saving in honest.savings.items()}
            won = sum(more[name] for name in best.liars) / AMOUNT_SCALE
            lost = won - sum(more.values()) / AMOUNT_SCALE
            note = " and ".join(best.liars) + f", by a factor of {best.size:g}" * (best.size != 1)
            note += f": it gains {won:.2f}, and the others lose {lost:.2f}; "
            note += (
                "not detected"
                if best in hidden
                else f"detected; the best undetected lie gains {best_hidden:.1f}%"
            )
            yield Figure(f"Best gain in {market}: {lie}, {who} (%)", None, gains[best], note)
    bars = {"gain": (list(undetected), [round(gain, 1) for gain in undetected.values()])}
    yield Chart("honesty", "The best lie that the audit does not detect", "", "Gain (% of the saving)", bars)


def _honest_figures(outcomes: dict[Case, Outcome], options: StudyOptions) -> Findings:
    both, pool = (
        outcomes[Case(market, seed=options.seed)].savings for market in ("auction and pool", "pool")
    )
    members = _community("pool")[0].members
    for kind, flags in (("Producers", [True]), ("Consumers", [False]), ("All", [True, False])):
        names = [member.name for member in members if member.producer in flags]
        share = sum(both[name] for name in names) / sum(pool[name] for name in names)
        yield Figure(
            f"{kind}: honest saving with the auction, of that with the pool alone (%)", None, 100 * share
        )
    median, marginal = (
        outcomes[Case("pool, tariffs differ", seed=options.seed, is_marginal=flag)].savings.total()
        for flag in (False, True)
    )
    name = "Where tariffs differ: the saving at the median price, of that at the marginal one (%)"
    yield Figure(name, None, 100 * median / marginal)
