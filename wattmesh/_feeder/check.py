"""Puts a run's members on a network, and runs a power flow for each slot, with the market and alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh._feeder.network import Network
from wattmesh._feeder.power_flow import Feeder, Flows
from wattmesh._feeder.suggestion import Capacity, capacity_of
from wattmesh._results.net_power import PowerDay
from wattmesh_formats.network.places import read_places
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import HOUR_S
from wattmesh_protocol.units import Floats, Ints


@dataclass(frozen=True, slots=True)
class FeederCheck:
    feeder: Feeder
    band: float
    """How far a voltage may lie from its rating, in pu."""
    zone: ZoneInfo
    slot_s: int
    slot_starts: Ints
    places: dict[str, int]
    market: Flows
    alone: Flows
    capacities: dict[str, Capacity | None]
    """For import and for export."""
    notes: list[str]


def check_feeder(
    days: list[PowerDay],
    network: Network,
    given: Path | Mapping[str, int] | None,
    power_factor: float,
    band: float,
) -> FeederCheck:
    members, notes = sorted({name for day in days for name in day.members}), [*network.notes]
    if isinstance(given, Path):
        places = read_places(given, members, set(network.live_nodes))
    elif given is not None:
        if astray := [name for name in members if given.get(name) not in network.live_nodes]:
            raise InputError(
                f'places has {given.get(astray[0])!r} for "{astray[0]}". '
                "Give each member the id of a node that a source supplies."
            )
        places = {name: int(given[name]) for name in members}
    elif network.load_nodes:
        places = dict(zip(members, cycle(network.load_nodes), strict=False))
        notes.append(
            f"Without --places, the members are spread evenly over its {len(network.load_nodes)} load nodes."
        )
    else:
        raise InputError("The network has no loads whose nodes the members could take. Pass --places FILE.")
    notes.append(
        f"Members draw each slot's mean power, evenly on three phases, at power factor {power_factor:g}."
    )
    nodes = sorted(set(places.values()))
    feeder, (market_w, alone_w) = Feeder(network, nodes, power_factor), _power_w(days, places, nodes)
    market, differ = feeder.flows(market_w), (alone_w != market_w).any(axis=1)
    alone = Flows(market.values.copy(), market.ids.copy())
    alone.put(differ, feeder.flows(alone_w[differ]))
    cases = [(market_w, market), (alone_w, alone)][: 1 + int(differ.any())]
    limits = {side: capacity_of(feeder, cases, sign, band) for side, sign in (("import", 1), ("export", -1))}
    starts, first = np.concatenate([each.day.slot_starts() for each in days]), days[0].day
    return FeederCheck(feeder, band, first.zone, first.slot_s, starts, places, market, alone, limits, notes)


def _power_w(days: list[PowerDay], places: dict[str, int], nodes: list[int]) -> Floats:
    """By case, slot and node."""
    columns = {name: int(np.searchsorted(nodes, node)) for name, node in places.items()}
    power_w, first = np.zeros((2, sum(each.day.slots for each in days), len(nodes))), 0
    for day, members, net_wh in days:
        at_node = np.zeros((len(members), len(nodes)))
        at_node[np.arange(len(members)), [columns[name] for name in members]] = HOUR_S / day.slot_s
        power_w[:, first : first + day.slots] = net_wh.transpose(0, 2, 1).astype(np.float64) @ at_node
        first += day.slots
    return power_w
