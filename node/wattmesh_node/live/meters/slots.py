"""Puts a live meter's sources together to the slots of a home, and finds those that late samples change."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wattmesh_node.live.meters.integration import both_ways
from wattmesh_node.live.meters.series import Series
from wattmesh_node.live.meters.wiring import ESTIMATED
from wattmesh_node.settings.mqtt import BATTERY_FLOW, GENERATION, GRID, LOAD
from wattmesh_orchestrator.accounts.readings import Quality
from wattmesh_protocol.units import MAX_WH, Floats, Ints

_ROUNDING_WH = 2


class Slots(NamedTuple):
    """The columns of Readings, for the home apart from its battery, and that battery's flow."""

    load_wh: Ints
    generation_wh: Ints
    two_way_wh: Ints
    quality: Ints
    battery_wh: Ints


def slots_of(sources: Iterable[Series], edges: Floats) -> Slots:
    """By the grid meter where that is known. Else load and generation are all there is, and are netted."""
    nothing = np.zeros(len(edges) - 1, np.int64)
    channels: dict[str, list[Series]] = defaultdict(list)
    for source in sources:
        channels[source.wire.channel].append(source)

    def energy_wh(channel: str) -> Ints:
        return sum((source.energy_wh(edges) for source in channels[channel]), nothing)

    def quality(main: str, *others: str) -> Ints:
        each = [source.quality(edges) for channel in (main, *others) for source in channels[channel]]
        return np.max(each, axis=0) if channels[main] else nothing + Quality.UNKNOWN

    import_wh, export_wh = both_ways([part.spans for part in channels[GRID] if part.wire.is_signed], edges)
    for register_wh in (part.energy_wh(edges) for part in channels[GRID] if not part.wire.is_signed):
        import_wh, export_wh = import_wh + register_wh.clip(0), export_wh + (-register_wh).clip(0)
    load_wh, generation_wh, battery_wh = energy_wh(LOAD), energy_wh(GENERATION), energy_wh(BATTERY_FLOW)
    by_grid = (of_grid := quality(GRID)) < Quality.UNKNOWN
    net_wh = np.where(by_grid, import_wh - export_wh + battery_wh, load_wh - generation_wh)
    two_way_wh = np.minimum(import_wh, export_wh) * by_grid
    # What a source shows below zero counts in the other direction.
    least_wh = np.where(by_grid, two_way_wh + (-net_wh).clip(0), generation_wh.clip(0) + (-load_wh).clip(0))
    generation_wh = np.maximum(generation_wh, least_wh)
    of_home = np.where(by_grid, of_grid, quality(LOAD, GENERATION, BATTERY_FLOW))
    of_home = np.maximum(of_home, (energy_wh(ESTIMATED) > 0) * Quality.ESTIMATED)
    energies_wh = np.array([net_wh + generation_wh, generation_wh, two_way_wh, battery_wh])
    load_wh, generation_wh, two_way_wh, battery_wh = energies_wh.clip(-MAX_WH, MAX_WH) * (
        of_home < Quality.UNKNOWN
    )
    return Slots(load_wh, generation_wh, two_way_wh, of_home, battery_wh)


def revised(old: Slots, new: Slots, days: Ints) -> NDArray[np.bool_]:
    """The slots to replace, on those days that have changed by more than rounding."""
    more = Slots(*np.subtract(new, old))
    net_wh = more.load_wh - more.generation_wh
    is_changed = np.maximum(np.abs(net_wh), np.abs(more.battery_wh)) > _ROUNDING_WH
    is_changed |= (old.quality == Quality.UNKNOWN) != (new.quality == Quality.UNKNOWN)
    # Thinned samples of a signed flow show less going both ways than they did at first.
    is_thinned = (np.abs(more.two_way_wh) > _ROUNDING_WH) & (more.quality == 0) & ~is_changed
    is_changed |= (np.abs(more.two_way_wh) > _ROUNDING_WH) & ~is_thinned
    day = np.unique(days, return_inverse=True)[1]
    has_drifted = np.abs(np.bincount(day, net_wh * ~is_thinned)) > 2 * _ROUNDING_WH
    is_revised: NDArray[np.bool_] = ((np.bincount(day, is_changed) > 0) | has_drifted)[day] & ~is_thinned
    return is_revised
