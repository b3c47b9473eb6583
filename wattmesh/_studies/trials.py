"""Runs the auction paper's community through the simulator, once for each choice of settings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

from wattmesh._audit.run import audit
from wattmesh._demo import TERMS, street_meters
from wattmesh._studies.buildings import YEAR, micro_grids
from wattmesh._studies.study import Setting
from wattmesh._totals import Totals
from wattmesh_deploy.assembly import charter_for
from wattmesh_deploy.runs import open_run
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_node.forecasters import FromPast
from wattmesh_node.settings.community import DEFAULT_AUCTION
from wattmesh_node.settings.keys import Keys
from wattmesh_node.settings.node import NodeSettings
from wattmesh_node.site import Site
from wattmesh_orchestrator.readings import Readings
from wattmesh_orchestrator.storage.battery import battery_of
from wattmesh_orchestrator.tariffs import Flat
from wattmesh_protocol.charter import MAX_BIDDERS, AuctionTerms
from wattmesh_protocol.errors import FailureError
from wattmesh_protocol.slots import Period
from wattmesh_protocol.units import total

MICRO_GRIDS = 100
TARIFFS = Flat(TERMS.import_price), Flat(TERMS.export_price)


@dataclass(frozen=True, slots=True)
class Trial:
    periods: tuple[Period, ...]
    seed: int = 0
    on_street: bool = False
    """The demo's twelve measured homes, in place of the paper's micro-grids."""
    markets: tuple[str, ...] = ("auction",)
    auction: AuctionTerms = DEFAULT_AUCTION
    auctions_at_once: int = MAX_BIDDERS
    cluster_size: int = 5
    battery_wh: int = 0


def periods_for(setting: Setting, days: int) -> tuple[tuple[Period, ...], str]:
    """The year, or so many days from the middle of each season, and a label that says which."""
    if setting.full:
        return (YEAR,), f"{MICRO_GRIDS} micro-grids trade all 52 weeks, through the simulator."
    sample = tuple(Period(YEAR.first + timedelta(days=14 + 91 * season), days) for season in range(4))
    return sample, (
        f"SAMPLE: {MICRO_GRIDS} micro-grids trade {4 * days} days of the year, {days} in each season, "
        "through the simulator. --full runs all 52 weeks."
    )


def play_all(setting: Setting, trials: Sequence[Trial]) -> dict[Trial, list[Totals]]:
    """Each trial's totals in each of its periods."""
    parts = [replace(trial, periods=(period,)) for trial in dict.fromkeys(trials) for period in trial.periods]
    played = dict(zip(parts, setting.sweep(_play, parts), strict=True))
    return {trial: [played[replace(trial, periods=(p,))] for p in trial.periods] for trial in trials}


def nodes_of(trial: Trial) -> list[NodeSettings]:
    meters = street_meters() if trial.on_street else micro_grids(MICRO_GRIDS, trial.seed)
    return [_node(name, readings, trial) for name, readings in meters.items()]


def _node(name: str, readings: Readings, trial: Trial) -> NodeSettings:
    generates = bool(readings.generation_wh.any())
    battery = battery_of(trial.battery_wh, *TARIFFS) if generates and trial.battery_wh else None
    site = Site(name, readings, *TARIFFS, FromPast(generates), battery)
    yearly_cost = total(readings.load_wh[-YEAR.days * 24 :]) * TERMS.import_price
    funds = None if trial.on_street else yearly_cost * 60 // 100
    at_once = trial.auctions_at_once
    return NodeSettings(name, Keys.generate(), site, funds=funds, auctions_at_once=at_once, log_level="error")


def _play(trial: Trial) -> Totals:
    nodes, totals = nodes_of(trial), Totals()
    charter = charter_for(
        nodes,
        TERMS.timezone if trial.on_street else "UTC",
        seed=trial.seed,
        markets=trial.markets,
        auction=trial.auction,
        cluster_size=trial.cluster_size,
    )
    with TemporaryDirectory() as folder:
        simulate(open_run(Path(folder), charter, nodes, trial.periods[0]))
        verdict = audit(Path(folder), totals.add)
    if not verdict.passed:
        raise FailureError(f"A study's run failed its audit: {verdict.findings[0].message}")
    return totals
