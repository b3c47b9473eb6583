"""Exports differ in how they write the hours around a clock change, even within one file.

A stamp may follow the old clock or the new one. Rows that just fill those hours are read in their order.
"""

from collections.abc import Iterator
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from wattmesh_formats.series.channels import Channel
from wattmesh_formats.tables.hints import UnsettledError
from wattmesh_formats.times.stamps import NO_OFFSET
from wattmesh_formats.times.wall_clock import change_days, commonest, localise, offsets_at
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import DAY_S, HOUR_S
from wattmesh_protocol.units import Floats, Ints


class ClockReading(NamedTuple):
    instants: Ints
    skipped: NDArray[np.bool_]
    """The rows for times that the clocks leave out."""
    faults: int


def read_clock(channel: Channel, marks: str) -> ClockReading:
    """Raises if energy would be lost with a skipped row."""
    reading = best_reading(channel, marks)
    if (lost := _lost(channel.values, reading)).size:
        fault = f"{channel.place(lost[0])}: clocks in {channel.timing.zone.key} skip that time"
        same_day = reading.skipped & (channel.timing.stamps.day == channel.timing.stamps.day[lost[0]])
        if np.isnan(channel.values[same_day]).any():
            raise InputError(f"{fault}, and the rows beside it are empty. Mend that row.")
        if not np.isin(reading.instants[lost], reading.instants[~reading.skipped]).any():
            raise InputError(f"{fault}. If that row is of the hour after, write that hour.")
        fault += (
            ", so the file keeps another clock, such as UTC, or Etc/GMT-1 for Central European winter time."
        )
        raise UnsettledError(fault, "file_timezone")
    return reading


def best_reading(channel: Channel, marks: str) -> ClockReading:
    """Each change is read in the way that leaves the fewest faults around it."""
    stamps, zone = channel.timing.stamps, channel.timing.zone
    instants, skipped, faults = channel.timing.instants.copy(), np.zeros(len(channel.values), np.bool_), 0
    if (stamps.offset_s == NO_OFFSET).any():
        for day in change_days(stamps.day, zone):
            if (rows := np.flatnonzero(np.abs(stamps.day - day) <= 1)).size:
                best = min(_readings(channel.of_rows(rows), marks), key=lambda reading: reading.faults)
                instants[rows], skipped[rows], faults = best.instants, best.skipped, faults + best.faults
    return ClockReading(instants, skipped, faults)


def _readings(channel: Channel, marks: str) -> Iterator[ClockReading]:
    stamps, zone = channel.timing.stamps, channel.timing.zone
    yield (usual := _judged(channel.values, *localise(stamps.wall, stamps.offset_s, zone)))
    if not usual.faults:
        return
    # The moment of the change as the old clock shows it: 02:00 in spring, and 03:00 twice in autumn.
    # That is common for an end, and counts as a fault for a start.
    instants, skipped = localise(stamps.wall - 1, stamps.offset_s, zone)
    yield _judged(channel.values, instants + 1, skipped, oddities=marks == "start")
    if channel.timing.counted:
        days, day = np.unique(stamps.day * DAY_S, return_inverse=True)
        midnight, next_midnight = (localise(days + s, days * 0 + NO_OFFSET, zone)[0][day] for s in (0, DAY_S))
        instants = midnight + stamps.second
        yield _judged(channel.values, instants, instants - (marks == "end") >= next_midnight)
    if (instants_in_turn := _in_turn(usual.instants, zone)) is not None:
        yield _judged(channel.values, instants_in_turn, np.zeros_like(skipped), oddities=1)


def _in_turn(instants: Ints, zone: ZoneInfo) -> Ints | None:
    """However they are stamped, rows that just fill the hours around the change follow each other."""
    offsets_s = offsets_at(instants, zone)
    change = instants[offsets_s == offsets_s[instants.argmax()]].min()
    near = np.flatnonzero(np.abs(instants - change) <= 3 * HOUR_S)
    if len(near) < 3 or not np.ptp(offsets_s):
        return None
    in_turn = instants.copy()
    in_turn[near] = instants[near[0]] + commonest(np.diff(instants[near])) * np.arange(len(near))
    shifts_s = np.abs(in_turn - instants)[near]
    return in_turn if not shifts_s[-1] and np.isin(shifts_s, (0, HOUR_S)).all() else None


def _judged(values: Floats, instants: Ints, skipped: NDArray[np.bool_], oddities: int = 0) -> ClockReading:
    steps = np.diff(np.sort(instants[~np.isnan(values) & ~skipped]))
    uneven = len(steps) - np.unique(steps, return_counts=True)[1].max(initial=0)
    lost = _lost(values, ClockReading(instants, skipped, 0))
    return ClockReading(
        instants, skipped, int(uneven + np.count_nonzero(steps == 0) + 3 * len(lost) + oddities)
    )


def _lost(values: Floats, reading: ClockReading) -> Ints:
    """Skipped rows with energy. Some files write one interval by both clocks, and that loses nothing."""
    rows = np.flatnonzero(reading.skipped & (np.nan_to_num(values) != 0))
    kept = np.flatnonzero(~reading.skipped & np.isin(reading.instants, reading.instants[rows]))
    written = set(zip(reading.instants[kept].tolist(), values[kept].tolist(), strict=True))
    return np.array([row for row in rows if (reading.instants[row], values[row]) not in written], np.int64)
