"""Turns a channel's numbers into Wh over spans of time, once it is known what their stamps mark."""

from dataclasses import replace
from itertools import product

import numpy as np

from wattmesh_formats.meters.registers import WH_IN, only_rises, register_spans
from wattmesh_formats.meters.review import Review
from wattmesh_formats.series.channels import Channel
from wattmesh_formats.series.clock_changes import best_reading
from wattmesh_formats.series.spans import Spans, interval_spans
from wattmesh_formats.tables.sheet import shown
from wattmesh_formats.times.timing import settle_marks
from wattmesh_formats.times.wall_clock import distinct
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import DAY_S, HOUR_S
from wattmesh_protocol.units import MAX_WH, WH_PER_KWH

_ENOUGH_STEPS = 8


def energy_spans(channel: Channel, marks: str, review: Review) -> Spans:
    power, duplicates = channel.is_power, review.hints.duplicates
    if channel.cumulative:
        spans = register_spans(channel, review.notes, duplicates)
    else:
        spans = interval_spans(channel, marks, review.notes, duplicates, sampled=power)
    energy_wh = spans.values * WH_IN[str(channel.unit)] * ((spans.end - spans.start) / HOUR_S if power else 1)
    if (huge := np.abs(energy_wh) > MAX_WH).any():
        raise InputError(
            f"{channel.path}, line {spans.lines[huge.argmax()]}: {shown(channel.name, 70)} comes to "
            f"{energy_wh[huge.argmax()] / WH_PER_KWH:g} kWh. It must lie from 0 to {MAX_WH // WH_PER_KWH}."
        )
    return replace(spans, values=energy_wh)


def marks_of(intervals: list[Channel], beside: list[Channel]) -> tuple[str, str]:
    """Whether their stamps mark the start or the end, and why. The surest evidence comes first."""
    first = max(intervals, key=lambda channel: len(channel.values))
    if first.timing.marks:
        return first.timing.marks, ""
    for counter, channel in product(filter(only_rises, beside), intervals):
        if not only_rises(channel) and (marks := _by_counter(counter, channel)):
            return marks, "since the counter beside them shows so"
    # No interval starts at a time that the clocks skip, and one may well end there.
    if best_reading(first, "start").faults > 0 == best_reading(first, "end").faults:
        return "end", "since only ends fit the clock change"
    walls = distinct(np.concatenate([channel.timing.stamps.wall for channel in intervals]))
    earliest = first.timing.stamps.wall == walls[0]
    if walls[0] % DAY_S == walls[-1] % DAY_S == 0 and np.isnan(first.values[earliest]).all():
        return "end", "since they run from midnight to midnight, and the first row is empty"
    return settle_marks(first.table_timing or first.timing, first.path)


def _by_counter(counter: Channel, channel: Channel) -> str | None:
    (read_at, readings), (instants, values) = counter.in_order, channel.in_order
    # A running sum that a spreadsheet added includes its own row, whatever the stamp means.
    if len(values) < _ENOUGH_STEPS or (readings[0] == values[0] and read_at[0] == instants[0]):
        return None
    before, steps, misfit = np.append(0, np.abs(values).cumsum()), np.diff(readings), {}
    for marks, shift in (("start", 0), ("end", 1)):
        rows = np.searchsorted(instants, read_at + shift)
        whole = np.diff(rows) * np.median(np.diff(instants)) == np.diff(read_at)
        sums = np.diff(before[rows])[whole]
        if np.count_nonzero(sums) < _ENOUGH_STEPS or not steps[whole].any():
            return None
        misfit[marks] = np.abs(sums / sums.sum() - steps[whole] / steps[whole].sum()).sum()
    best, other = sorted(misfit, key=misfit.__getitem__)
    return best if misfit[best] < min(0.25, misfit[other] / 2) else None
