"""Tells the totals in a community's file from its members, by holding them against the members' sums."""

from collections.abc import Collection, Mapping
from math import inf, lcm
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from wattmesh_formats.meters.directions import GIVEN
from wattmesh_formats.meters.flows import flows_of, readings_of
from wattmesh_formats.meters.meter_file import Meter, in_slots
from wattmesh_formats.meters.names import is_grand_total
from wattmesh_formats.meters.review import TOLERANCE
from wattmesh_formats.tables.vocabulary import EXPORT, GENERATION, IMPORT, LOAD, NET, TOTAL, says
from wattmesh_orchestrator.accounts.readings import Quality, Readings
from wattmesh_protocol.slots import DAY_S

_SLOTS_FITTED = 2000


def named_as_totals(points: list[str]) -> list[str]:
    """Those that may be totals. Where most meters say "total", it is about each one's own parts."""
    said = [point for point in points if says(TOTAL, point)]
    return said if 2 * len(said) <= len(points) else [point for point in said if is_grand_total(point)]


def added_up(meters: Mapping[str, Meter], zone: ZoneInfo) -> Readings:
    """Over all the time that any of them covers. One meter may take over from another."""
    if len(meters) == 1:
        return next(iter(meters.values())).readings
    slot_s = lcm(*(meter.readings.slot_s for meter in meters.values()))
    parts = [in_slots(meter.readings, slot_s, zone, Path(name)) for name, meter in meters.items()]
    start, end = min(part.start for part in parts), max(part.end for part in parts)
    slots = (end - start) // slot_s
    sums, (quality, takes, gives) = np.zeros((4, slots)), np.zeros((3, slots), np.int64)
    for part, meter in zip(parts, meters.values(), strict=True):
        own = slice((part.start - start) // slot_s, (part.end - start) // slot_s)
        sums[:, own] += part.load_wh, part.generation_wh, part.import_wh, part.export_wh
        quality[own] = np.maximum(quality[own], part.quality)
        takes[own] += not meter.roles <= set(GIVEN)
        gives[own] += not meter.roles <= {IMPORT, LOAD}
    sums[:, (quality == Quality.UNKNOWN) | _is_unmetered(takes > 0, gives > 0, slot_s)] = np.nan
    roles = frozenset[str]().union(*(meter.roles for meter in meters.values()))
    flows = dict(zip((LOAD, GENERATION, IMPORT, EXPORT), sums, strict=True))
    if roles == {LOAD, GENERATION}:
        flows = flows_of({role: flows[role] for role in roles})
    elif len(roles) == 1 and NET not in roles:
        flows = {role: flows[role] for role in parts[0].registers or roles}
    return readings_of(start, slot_s, flows, quality == Quality.ESTIMATED)


def _is_unmetered(takes: NDArray[np.bool_], gives: NDArray[np.bool_], slot_s: int) -> NDArray[np.bool_]:
    """Panels may be newer than the home's own meter, and their file may end at dusk."""
    if not takes.any():
        return ~gives
    has_begun = np.logical_or.accumulate(gives)
    has_ended = ~np.logical_or.accumulate(gives[::-1])[::-1]
    return np.asarray(~takes | (has_begun & ~gives & ~(has_ended & (has_ended.sum() * slot_s < DAY_S))))


def _beside(meter: Meter, sums: Readings, zone: ZoneInfo) -> tuple[Readings, Readings]:
    """Both, with energy only in the slots that both know."""
    own = in_slots(meter.readings, sums.slot_s, zone, Path()).padded(sums.start, sums.end)
    is_known = own.is_known & sums.is_known
    own, sums = (one.with_columns(one.start, np.array(one.columns) * is_known) for one in (own, sums))
    return own, sums


def equal_to_the_rest(meters: dict[str, Meter], zone: ZoneInfo, tolerance: float = TOLERANCE) -> str | None:
    """The meter that is the sum of the others. Among scaled copies of one curve, that is chance."""
    if len(meters) < 3:
        return None
    sums = added_up(meters, zone)
    *others, largest = sorted(meters, key=lambda name: np.abs(meters[name].readings.net_wh).sum())
    (own, sums), (other, _) = [_beside(meters[name], sums, zone) for name in (largest, others[-1])]
    size, other_size = (np.abs(one.net_wh).sum() or 1 for one in (own, other))
    is_scaled = np.abs(own.net_wh / size - other.net_wh / other_size).sum() < TOLERANCE
    fits = (np.abs(2 * getattr(own, side) - getattr(sums, side)).sum() for side in ("net_wh", "load_wh"))
    return largest if not is_scaled and min(fits) <= tolerance * own.load_wh.sum() > 0 else None


def misfit(total: Readings, meters: Collection[Meter], zone: ZoneInfo, *, by_sum: bool) -> float:
    """By what share it differs from the nearest sum or mean of the meters, or sum of some of them.

    With `by_sum`, only the sums over all its time must agree.
    """
    slot_s = lcm(total.slot_s, *(meter.readings.slot_s for meter in meters))
    own = in_slots(total, slot_s, zone, Path())
    is_known, starts, parts = own.is_known, own.slot_starts(), []
    for readings in (in_slots(meter.readings, slot_s, zone, Path()) for meter in meters):
        parts.append(readings.padded(own.start, own.end))
        is_known = is_known & (parts[-1].is_known | (starts < readings.start) | (starts >= readings.end))
    stated, misfits = own.net_wh[is_known], []
    some = slice(None, None, len(stated) // _SLOTS_FITTED + 1)
    for side in ("load_wh", "generation_wh", "import_wh", "export_wh", "net_wh"):
        energy = np.array([getattr(part, side)[is_known] for part in parts], np.float64)
        whole, shares = energy.sum(axis=0), np.linalg.lstsq(energy[:, some].T, stated[some].astype(float))[0]
        for sums in (
            whole,
            whole.clip(0),
            whole.clip(None, 0),
            whole / len(parts),
            (np.abs(shares) > 0.5) @ energy,
        ):
            misfits.append(np.abs(np.abs(stated) - np.abs(sums)).sum())
        misfits += [abs(np.abs(stated).sum() - np.abs(whole).sum())] * by_sum
    return float(min(misfits) / np.abs(stated).sum()) if stated.any() else inf
