"""What a street gains by steering its batteries: in a rehearsal, and by `simulate` on the same days."""

import csv
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from wattmesh._results.figures import totals_of
from wattmesh._results.totals import Totals
from wattmesh_deploy.community.runs import Run
from wattmesh_deploy.rehearsal.home import Home, Minute
from wattmesh_deploy.rehearsal.street import RECORD_FILE, home_of
from wattmesh_node.settings.node import NodeSettings
from wattmesh_orchestrator.accounts.readings import Readings


class Costs(NamedTuple):
    """The neighbours' bills, less the worth of what is left in their batteries."""

    self_serving: int
    steered: int

    @property
    def gain(self) -> int:
        return self.self_serving - self.steered


def simulated_costs(run: Run) -> Costs:
    unplanned = [replace(node, site=replace(node.site, plans_battery=False)) for node in run.nodes]
    return Costs(_simulated(_without_clusters(run, unplanned)), _simulated(run))


def rehearsed_costs(run: Run, totals: Totals, speed: int) -> Costs:
    """The homes are played again with no set-points, and their grid meters go through the other markets."""
    nodes, left_alone, left_steered = [], 0, 0
    for node in run.nodes:
        home = Home(spec := home_of(run, node, speed))
        home.run_until(spec.end)
        if battery := node.site.battery:
            left_alone += battery.store.worth(battery.level(home.record[-1].charge_wh))
            left_steered += battery.store.worth(battery.level(_last_charge_wh(run.node_folder(node.name))))
        nodes.append(_metered_by(home, node))
    return Costs(
        _simulated(_without_clusters(run, nodes)) - left_alone,
        totals.of_neighbours(totals.bills) - left_steered,
    )


def _last_charge_wh(folder: Path) -> int:
    with (folder / RECORD_FILE).open(newline="") as record:
        return int([*csv.DictReader(record)][-1]["charge_wh"])


def _metered_by(home: Home, node: NodeSettings) -> NodeSettings:
    """The home's two registers take the place of the meter file's, so its battery is behind them."""
    known, start = node.site.readings, home.record[0].start
    slots = Minute(*np.reshape(home.record, (-1, known.slot_s // 60, len(Minute._fields))).sum(axis=1).T)
    played = Readings.of_registers(start, known.slot_s, np.array(slots.import_wh), np.array(slots.export_wh))
    past = known.between(known.start, start)
    readings = past.with_columns(start - (past.end - past.start), np.hstack([past.columns, played.columns]))
    return replace(node, site=replace(node.site, readings=readings, battery=None, plans_battery=False))


def _without_clusters(run: Run, nodes: list[NodeSettings]) -> Run:
    markets = tuple(market for market in run.charter.markets if market != "storage")
    return replace(run, charter=msgspec.structs.replace(run.charter, markets=markets), nodes=nodes)


def _simulated(run: Run) -> int:
    totals = totals_of(run.charter, run.nodes, run.period)
    return totals.of_neighbours(totals.bills) - sum(held for held, _ in totals.stored.values())
