"""What the auction saves on the measured street, by the nodes' own roles and rules."""

from collections.abc import Iterator, Sequence
from datetime import date
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import msgspec

from benchmarks.measures import ROOT, Figure
from wattmesh._demo.street import TERMS, WEEK, street_meters
from wattmesh._results.figures import totals_of
from wattmesh._results.totals import Totals
from wattmesh._studies.honesty import HOMES, OWN_TARIFFS, PERIOD
from wattmesh._studies.lies import with_prices
from wattmesh_deploy.community.assembly import charter_for
from wattmesh_deploy.community.founding import found
from wattmesh_node.home.planner import Planner
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.keys import Keys
from wattmesh_node.settings.node import NodeSettings, load_nodes
from wattmesh_node.settings.site import Site
from wattmesh_orchestrator.accounts.forecasters import named_forecaster
from wattmesh_orchestrator.accounts.tariffs import Flat
from wattmesh_protocol.defaults import DEFAULTS, default_auction
from wattmesh_protocol.slots import Period
from wattmesh_protocol.units import AMOUNT_SCALE, money_text

LONG = Period(date(2016, 8, 31), 334)
_meters = cache(street_meters)


def homes(forecast: str = "past") -> list[NodeSettings]:
    tariffs, nodes = (Flat(TERMS.import_price), Flat(TERMS.export_price)), []
    for name, readings in _meters().items():
        forecaster = named_forecaster(forecast, name, readings, generates=bool(readings.generation_wh.any()))
        nodes.append(NodeSettings(name, Keys.generate(), Site(name, readings, *tariffs, forecaster)))
    return nodes


def played(
    nodes: Sequence[NodeSettings],
    period: Period,
    markets: Sequence[str] = DEFAULTS.markets,
    *,
    firm: bool = False,
) -> Totals:
    auction = msgspec.structs.replace(default_auction(markets, len(nodes)), firm=firm)
    return totals_of(
        charter_for(nodes, TERMS.timezone, markets=tuple(markets), auction=auction), nodes, period
    )


def of_the_bound(name: str, totals: Totals, least: float) -> Figure:
    remark = f"{money_text(totals.saving)} of {money_text(totals.saving_bound)}"
    return Figure(name, 100 * totals.saving / totals.saving_bound, "%", least=least, remark=remark)


def where_tariffs_differ() -> Iterator[Figure]:
    for forecast, least in (("past", 85), ("perfect", 94)):
        nodes = [
            with_prices(node, *own) for node, own in zip(homes(forecast)[:HOMES], OWN_TARIFFS, strict=True)
        ]
        yield of_the_bound(f"differing tariffs, {forecast} forecasts", played(nodes, PERIOD), least)
    yield of_the_bound("    the pool alone", played(nodes, PERIOD, ["retail"]), 0)


def firm_week() -> Iterator[Figure]:
    totals = played(homes(), WEEK, ["auction"], firm=True)
    yield Figure("firm auctions alone, a week", totals.saving / AMOUNT_SCALE, TERMS.currency, least=42)


def firm(period: Period) -> Iterator[Figure]:
    totals = played(homes(), period, ["auction"], firm=True)
    yield of_the_bound(f"firm auctions alone, {period.days} days", totals, 65)
    least = min(map(totals.trading_saving_of, totals.neighbours))
    yield Figure("    the least that a member saves", least / AMOUNT_SCALE, TERMS.currency, least=0.01)


def with_equal_tariffs(period: Period) -> Iterator[Figure]:
    both, pool = (played(nodes := homes(), period), played(nodes, period, ["retail"]))
    yield of_the_bound(f"equal tariffs, {period.days} days", both, 99.99)
    for kind, generates in (("producers", True), ("consumers", False)):
        names = [node.name for node in nodes if node.site.readings.generation_wh.any() == generates]
        share = sum(map(both.trading_saving_of, names)) / sum(map(pool.trading_saving_of, names))
        yield Figure(f"    {kind}, of their saving in the pool alone", 100 * share, "%", least=90, most=110)


def with_cars() -> Iterator[Figure]:
    with TemporaryDirectory() as scratch:
        found(Path(scratch, "street"), _meters(), TERMS, None, sorted(ROOT.glob("docs/examples/*.toml")))
        case = load_nodes(load_community(Path(scratch, "street"))), Period(WEEK.first, 10), ["auction"]
        following = played(*case).saving
        with patch.object(Planner, "may_follow_contracts", return_value=False):
            regardless = played(*case).saving
    remark = f"{money_text(following)} against {money_text(regardless)}"
    yield Figure(
        "cars that follow contracts, beside those that do not",
        following / regardless,
        "x",
        1.01,
        None,
        remark,
    )


def figures() -> Iterator[Figure]:
    yield from (*where_tariffs_differ(), *firm_week(), *with_cars())
    yield from firm(LONG)
    yield from with_equal_tariffs(LONG)
