"""Meter files: any export in, and the plain format out."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh_formats.meters.checks import check_against, check_neighbours
from wattmesh_formats.meters.choice import choose
from wattmesh_formats.meters.energy import energy_spans, marks_of, without_filler
from wattmesh_formats.meters.exports import PLAIN, Contents, export_reader, read_export
from wattmesh_formats.meters.flows import (
    REGISTER_OF,
    assumptions,
    disagreement,
    flows_of,
    import_and_export_kwh,
    readings_of,
)
from wattmesh_formats.meters.gaps import by_role
from wattmesh_formats.meters.plain import QUALITIES, ROLES, exact_readings
from wattmesh_formats.meters.review import Review, Use, uses_text
from wattmesh_formats.meters.unused import account_for, with_stand_ins
from wattmesh_formats.series.channels import Channel, blank_ends, in_view
from wattmesh_formats.series.grid import Grid
from wattmesh_formats.series.spans import Spans
from wattmesh_formats.tables.hints import NO_HINTS, Hints, UnsettledError, with_fallback
from wattmesh_formats.tables.sheet import quoted
from wattmesh_formats.tables.text import read_bytes
from wattmesh_formats.tables.vocabulary import GENERATION, LOAD
from wattmesh_formats.times.wall_clock import distinct
from wattmesh_orchestrator.accounts.readings import BOTH_REGISTERS, Quality, Readings
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import midnight
from wattmesh_protocol.units import MAX_WH, WH_PER_KWH, Ints, kwh_text


@dataclass(frozen=True, slots=True)
class Meter:
    """A file's readings, and what was understood. Counts and sums are of the file, before gaps are filled."""

    readings: Readings
    roles: frozenset[str]
    """What the file calls its channels."""
    intervals: int
    first_start: int
    last_start: int
    import_kwh: float | None
    export_kwh: float | None
    facts: list[tuple[str, str]]
    """A topic, and how the file was read in that respect."""
    notes: list[str]
    """Gaps, duplicates and assumptions, for the user to see."""
    values: Counter[Use]
    points: frozenset[str]
    """The names that the file has for the meter."""


def read_meter(path: Path, zone: ZoneInfo) -> Readings:
    """For callers that show no notes, so rows or columns that contradict each other are refused."""
    content, hints = read_bytes(path), Hints(duplicates="refuse", checks="refuse")
    try:
        read = partial(read_export, path, content, zone)
        return exact_readings(content) or _understand(read, zone, hints).readings
    except UnsettledError as error:
        raise InputError(
            f"{error.fault} Write the plain format with `wattmesh meter FILE --out NEW`."
        ) from None


def understand_meter(path: Path, zone: ZoneInfo | None, hints: Hints = NO_HINTS) -> Meter:
    """Raises UnsettledError where the file leaves open a matter that no hint settles.

    `zone` is the community's. Without it, the file or the hints must say whose clock the stamps are on.
    """
    return with_fallback(hints, partial(_understand, export_reader([path], zone), zone))


def _understand(read: Callable[[Hints], Contents], zone: ZoneInfo | None, hints: Hints) -> Meter:
    if hints.gaps == "refuse":
        hints = replace(hints, duplicates=hints.duplicates or "refuse")
    contents = read(hints)
    return meter_of(contents.format, contents.channels, zone, contents.review)


def meter_of(format: str, channels: list[Channel], zone: ZoneInfo | None, review: Review) -> Meter:
    """Reads one meter's channels, and accepts them only if the arithmetic among them agrees."""
    hints, path = review.hints, channels[0].path
    channels = channels if format == PLAIN else without_filler(channels)
    as_named = format == PLAIN and not (hints.unit or hints.values or hints.direction or hints.columns)
    as_named &= len({channel.role for channel in channels}) == len(channels)
    chosen = channels if as_named else choose(channels, zone, review)
    unused = [channel for channel in channels if all(channel.name != one.name for one in chosen)]
    chosen = [with_stand_ins(channel, unused, review) for channel in chosen]
    if all(channel.declared for channel in chosen) and not hints.columns:
        # Only a grid meter has a direction: what an operator calls generation is what reached the grid.
        chosen = [replace(one, role=REGISTER_OF.get(str(one.role), one.role)) for one in chosen]
    review.notes.extend(blank_ends(chosen))
    facts, marks = [("Format", format), ("Clock", chosen[0].timing.clock)], "start"
    if intervals := [channel for channel in chosen if not channel.cumulative]:
        marks, reason = marks_of(intervals, in_view(channels))
        facts.append(("Stamps", ", ".join(filter(None, (f"the {marks} of each interval", reason)))))
    placed = {channel: energy_spans(channel, marks, review) for channel in chosen}
    placed = {channel: spans for channel, spans in placed.items() if len(spans.start)}
    grid = Grid.under(path, list(placed.values()))
    series = by_role(placed, grid, review)
    for role in series:
        facts.append((role.capitalize(), " + ".join(_described(c) for c in placed if c.role == role)))
    measured = {role: own.read for role, own in series.items()}
    if not as_named:
        for channel, spans in placed.items():
            check_neighbours(channel, spans, review)
        check_against(list(placed), in_view(unused), grid, measured, marks, review)
        account_for(unused, list(placed), grid, measured, marks, review)
    for channel, spans in placed.items():
        count = len(channel.in_order[0] if channel.cumulative else spans.values)
        review.values.update({Use.USED: count, Use.REPEAT: channel.count - count})
    facts.append(("Values", uses_text(review.values)))
    if review.agreed:
        facts.append(("Checked", "; ".join(dict.fromkeys(review.agreed))))
    # The plain format's names are taken at their word.
    interpreted = dict if as_named else flows_of
    deciding = BOTH_REGISTERS if set(series) >= BOTH_REGISTERS else series
    is_measured = np.all([series[role].is_measured for role in deciding], axis=0)
    flows = interpreted({role: own.filled for role, own in series.items()})
    readings = readings_of(grid.start, grid.step_s, flows, ~is_measured)
    if fault := disagreement(flows, readings):
        if hints.checks == "refuse":
            raise UnsettledError(f"{path}: {fault}", "checks")
        review.notes.append(f"{fault} A battery does that. Import and export count.")
    review.notes.extend(assumptions(flows))
    starts = _starts(grid, list(placed.values()))
    sums = import_and_export_kwh(interpreted(measured))
    period = len(starts), int(starts[0]), int(starts[-1])
    points = frozenset(channel.meter for channel in chosen)
    return Meter(readings, frozenset(series), *period, *sums, facts, review.notes, review.values, points)


def _described(channel: Channel) -> str:
    kind = "a counter" if channel.cumulative else "mean power" if channel.is_power else "energy"
    return f"{quoted(channel.name)} ({kind} in {channel.unit})"


def _starts(grid: Grid, all_spans: list[Spans]) -> Ints:
    if all(spans.interval_s for spans in all_spans):
        return distinct(np.concatenate([spans.start for spans in all_spans]))
    return grid.edges[:-1][np.any([grid.covered(spans) for spans in all_spans], axis=0)]


def in_slots(readings: Readings, slot_s: int, zone: ZoneInfo, source: Path) -> Readings:
    """The same energy in the community's slots. A slot that the readings only partly cover is left out."""
    day_start = midnight(datetime.fromtimestamp(readings.start, zone).date(), zone)
    start = readings.start + (day_start - readings.start) % slot_s
    is_alike = (start, slot_s) == (readings.start, readings.slot_s)
    result = readings if is_alike else _resampled(readings, start, slot_s)
    if max(result.load_wh.max(initial=0), result.generation_wh.max(initial=0)) > MAX_WH:
        raise InputError(f"{source}: a slot holds over {MAX_WH // WH_PER_KWH} kWh. Use shorter slots.")
    return result


def _resampled(readings: Readings, start: int, slot_s: int) -> Readings:
    """Each register is added up by itself. Load and generation alone are netted in the new slots."""
    edges = np.arange(start, readings.end + 1, slot_s) - readings.start
    interval, into_s = np.divmod(edges, readings.slot_s)

    def resample(values: Ints) -> Ints:
        before = np.concatenate([[0], values.cumsum()])[interval]
        register: Ints = before + np.append(values, 0)[interval] * into_s // readings.slot_s
        return np.diff(register)

    # A slot is known no better than the worst of the intervals that it touches.
    quality, after = np.zeros(max(0, len(edges) - 1), np.int64), interval[1:] + (into_s[1:] > 0)
    for level in (Quality.ESTIMATED, Quality.UNKNOWN):
        so_far = np.append(0, np.cumsum(readings.quality == level))
        quality[so_far[after] > so_far[interval[:-1]]] = level
    is_known = quality < Quality.UNKNOWN
    if readings.registers:
        taken, given = resample(readings.import_wh), resample(readings.export_wh)
        used = resample(readings.load_wh - readings.import_wh)
        sides = taken + used, given + used, np.minimum(taken, given)
    else:
        sides = resample(readings.load_wh), resample(readings.generation_wh), quality * 0
    return replace(readings.with_columns(start, [*(wh * is_known for wh in sides), quality]), slot_s=slot_s)


def meter_text(readings: Readings, zone: ZoneInfo) -> str:
    """The registers and the quality have a column only where there is something to say."""
    starts = readings.slot_starts().tolist()
    columns = {"timestamp": [datetime.fromtimestamp(start, zone).isoformat() for start in starts]}
    for name, role in ROLES.items():
        if role in (LOAD, GENERATION, *readings.registers):
            energy_wh = np.where(readings.is_known, getattr(readings, f"{role}_wh"), -1).tolist()
            texts = {wh: kwh_text(wh) for wh in set(energy_wh)} | {-1: ""}
            columns[name] = list(map(texts.__getitem__, energy_wh))
    if readings.quality.any():
        columns["quality"] = list(map(list(QUALITIES).__getitem__, readings.quality.tolist()))
    return "\n".join([",".join(columns), *map(",".join, zip(*columns.values(), strict=True)), ""])
