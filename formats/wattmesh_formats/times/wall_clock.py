"""Turns times on a wall clock into instants, across both clock changes."""

from datetime import datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from wattmesh_formats.times.stamps import NO_OFFSET
from wattmesh_protocol.slots import DAY_S
from wattmesh_protocol.units import Ints


def distinct(times: Ints) -> Ints:
    """In order. np.unique hashes, which is slow for times that are nearly sorted."""
    ordered = np.sort(times, kind="stable")
    return np.delete(ordered, np.flatnonzero(np.diff(ordered) == 0))


def commonest(steps: Ints) -> int:
    lengths, counts = np.unique(steps, return_counts=True)
    return int(lengths[counts.argmax()])


def offsets_at(instants: Ints, zone: ZoneInfo) -> Ints:
    """The zone is asked once a day, and more closely only where its answer changes."""

    def offset(instant: int) -> int:
        shift = datetime.fromtimestamp(instant, zone).utcoffset()
        return int(shift.total_seconds()) if shift else 0

    days = distinct(instants // DAY_S)
    changes, offsets = [], []
    for early in (days * DAY_S).tolist():
        late, before = early + DAY_S, offset(early)
        changes.append(early)
        offsets.append(before)
        if (after := offset(late)) != before:
            while late - early > 1:
                middle = (early + late) // 2
                early, late = (middle, late) if offset(middle) == before else (early, middle)
            changes.append(late)
            offsets.append(after)
    return np.array(offsets, np.int64)[np.searchsorted(changes, instants, "right") - 1]


def localise(wall: Ints, offset_s: Ints, zone: ZoneInfo) -> tuple[Ints, NDArray[np.bool_]]:
    """The instants, and which times the clock skips. Of a time that comes twice, the older row is first."""
    naive = offset_s == NO_OFFSET
    if not naive.any():
        return wall - offset_s, naive
    before, after = offsets_at(wall - DAY_S, zone), offsets_at(wall + DAY_S, zone)
    instants, skipped = np.where(naive, wall - before, wall - offset_s), np.zeros(len(wall), np.bool_)
    if not (near := np.flatnonzero(naive & (before != after))).size:
        return instants, skipped
    early, late = (offsets_at(wall[near] - side[near], zone) == side[near] for side in (before, after))
    skipped[near] = ~early & ~late
    instants[near[late & ~early]] += (before - after)[near[late & ~early]]
    seen, is_newest_first = set[int](), np.sign(np.diff(wall)).sum() < 0
    for row in near[early & late][:: -1 if is_newest_first else 1].tolist():
        if wall[row] in seen:
            instants[row] = wall[row] - after[row]
        seen ^= {int(wall[row])}
    return instants, skipped


def change_days(days: Ints, zone: ZoneInfo) -> list[int]:
    """The days, counted from 1970, on which the clocks change in and around this period."""
    return _changes(zone, int(days.min()) // 366, int(days.max()) // 366)


@lru_cache(maxsize=16)
def _changes(zone: ZoneInfo, first_year: int, last_year: int) -> list[int]:
    days = np.arange(first_year * 366 - 1, (last_year + 1) * 366)
    # From noon to noon by the zone's own clock, so that a change at midnight belongs to the day after it.
    noons = days * DAY_S + DAY_S // 2
    offsets = offsets_at(noons - offsets_at(noons[:1], zone), zone)
    return [int(day) for day in days[1:][np.diff(offsets) != 0]]
