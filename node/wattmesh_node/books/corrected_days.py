"""Lays corrections over a day's readings. Each replaces the quantities that it holds, and no other."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from wattmesh_node.settings.corrections import Correction
from wattmesh_orchestrator.accounts.battery_kinds import MeasuredBattery
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.accounts.readings import Quality
from wattmesh_protocol.slots import TradingDay
from wattmesh_protocol.units import MAX_WH, Ints

_NONE = -1


@dataclass(slots=True)
class _Better:
    """All of a day's corrections as one. Each array of two rows has what comes in, and what goes out."""

    own_wh: Ints
    """Load and generation, or _NONE."""
    grid_wh: Ints
    """Import and export, or _NONE."""
    quality: Ints
    whole_quality: Ints
    """By the corrections that hold every direction that the member has."""
    is_netted: NDArray[np.bool_]


def corrected(
    meter: MeteredDay, day: TradingDay, corrections: list[Correction], added_wh: Ints | None = None
) -> MeteredDay:
    """`added_wh` is load and generation that the day holds, but no meter has seen.

    The ledger keeps a day as corrected, so doing this again must change nothing.
    """
    corrections = [
        correction for correction in corrections if correction.first <= day.date <= correction.last
    ]
    if not meter.is_known.all():
        # Estimates fill these first. What is measured then goes over them, as it will each time.
        meter = _laid_over(meter, day, corrections, added_wh)
    return _laid_over(meter, day, corrections, added_wh)


def _laid_over(
    meter: MeteredDay, day: TradingDay, corrections: list[Correction], added_wh: Ints | None
) -> MeteredDay:
    nothing, unknown = np.full((2, day.slots), _NONE), np.full((2, day.slots), Quality.UNKNOWN)
    better = _Better(nothing, nothing, unknown, unknown[0], np.zeros(day.slots, bool))
    for correction in corrections:
        _add(better, correction, meter, day)
    quality = np.minimum(better.whole_quality, better.quality.max(axis=0))
    quality = np.where(quality < Quality.UNKNOWN, quality, meter.quality)
    is_changed = np.maximum(better.quality.min(axis=0), quality) < Quality.UNKNOWN
    if not is_changed.any():
        return meter
    added_wh = nothing * 0 if added_wh is None else added_wh
    sides_wh = np.array([meter.load_wh, meter.generation_wh]) - added_wh * meter.is_known
    sides_wh, two_way_wh = _replaced(sides_wh, meter.two_way_wh, measured_flow_wh(meter), better)
    columns = [*(sides_wh + added_wh).clip(0, MAX_WH), two_way_wh, quality]
    load_wh, generation_wh, two_way_wh, quality = np.where(is_changed, columns, meter.columns)
    return replace(
        meter, load_wh=load_wh, generation_wh=generation_wh, two_way_wh=two_way_wh, quality=quality
    )


def measured_flow_wh(meter: MeteredDay) -> Ints:
    """The grid meter has seen a real battery, and no modelled one."""
    return meter.battery_wh(0)[0] if isinstance(meter.battery, MeasuredBattery) else meter.load_wh * 0


def both_ways(net_wh: Ints) -> Ints:
    return np.maximum([net_wh, -net_wh], 0)


def _add(better: _Better, correction: Correction, meter: MeteredDay, day: TradingDay) -> None:
    place = (day.slot_starts() - correction.start) // day.slot_s

    def placed(column: list[int] | list[Quality] | None) -> Ints:
        values = np.array([*(column or ()), _NONE])
        return values[np.where((place >= 0) & (place < len(values)), place, -1)]

    own_wh = np.array([placed(correction.load_wh), placed(correction.generation_wh)])
    grid_wh = np.array([placed(correction.import_wh), placed(correction.export_wh)])
    # Beside a real battery, the load and generation of format 1 are the grid meter's, and are netted.
    if is_netted := correction.format == 1 and isinstance(meter.battery, MeasuredBattery):
        own_wh, grid_wh = grid_wh, own_wh
    quality = np.maximum(placed(correction.quality), Quality.MEASURED)
    # An estimate is better only than nothing.
    fills = (quality == Quality.ESTIMATED) & ~meter.is_known & (better.quality != Quality.MEASURED)
    takes = ((quality == Quality.MEASURED) | fills) & (np.maximum(own_wh, grid_wh) != _NONE)
    is_taken, has_grid = takes.any(axis=0), (grid_wh != _NONE).any(axis=0)

    # Where one register overrides an earlier load and generation, the other keeps what they made of it.
    implied_wh = both_ways(better.own_wh[0] - better.own_wh[1] - measured_flow_wh(meter))
    is_implied = is_taken & has_grid & (better.own_wh != _NONE).all(axis=0) & (better.grid_wh == _NONE)
    better.own_wh = np.where(takes, own_wh, better.own_wh)
    better.grid_wh = np.where(takes, grid_wh, np.where(is_implied, implied_wh, better.grid_wh))
    better.grid_wh[:, is_taken & ~has_grid & (better.own_wh != _NONE).all(axis=0)] = _NONE
    better.quality = np.where(takes, quality, better.quality)
    if correction.is_whole:
        better.whole_quality = np.minimum(better.whole_quality, np.where(is_taken, quality, Quality.UNKNOWN))
    better.is_netted = np.where(is_taken, is_netted, better.is_netted)


def _replaced(sides_wh: Ints, two_way_wh: Ints, battery_wh: Ints, better: _Better) -> tuple[Ints, Ints]:
    """First load and generation, which the registers follow. Then the registers, which they follow."""
    has_own, has_grid = better.own_wh != _NONE, better.grid_wh != _NONE
    sides_wh = np.where(has_own, better.own_wh, sides_wh)
    most_wh = (sides_wh + both_ways(-battery_wh)).min(axis=0).clip(0)
    two_way_wh = np.where(has_own.any(axis=0), np.minimum(two_way_wh, most_wh), two_way_wh)

    old_wh = both_ways(sides_wh[0] - sides_wh[1] - battery_wh) + two_way_wh
    new_wh = np.where(has_grid, better.grid_wh, old_wh)
    new_wh -= new_wh.min(axis=0) * better.is_netted
    sides_wh = sides_wh + new_wh - old_wh
    # What the home uses of its own generation stays, unless the correction tells that too.
    more_wh = np.select(list(has_own & has_grid)[::-1], list(better.own_wh - sides_wh)[::-1])
    more_wh = np.maximum(more_wh, -sides_wh.min(axis=0)) * has_grid.any(axis=0)
    return sides_wh + more_wh, new_wh.min(axis=0)
