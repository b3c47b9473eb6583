"""Meter files: any export in, and the plain format out."""

from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh_formats.meters.checks import check_against, check_neighbours
from wattmesh_formats.meters.choice import choose
from wattmesh_formats.meters.directions import GIVEN
from wattmesh_formats.meters.energy import energy_spans, marks_of
from wattmesh_formats.meters.exports import PLAIN, read_export
from wattmesh_formats.meters.flows import import_and_export_kwh, load_and_generation
from wattmesh_formats.meters.plain import exact_readings
from wattmesh_formats.meters.review import Review
from wattmesh_formats.series.channels import Channel, blank_ends
from wattmesh_formats.series.grid import Grid, fill_gaps, whole_wh
from wattmesh_formats.series.spans import Spans
from wattmesh_formats.tables.hints import NO_HINTS, Hints, UnsettledError, with_fallback
from wattmesh_formats.tables.sheet import quoted
from wattmesh_formats.tables.text import read_bytes
from wattmesh_formats.tables.vocabulary import NET
from wattmesh_formats.times.wall_clock import distinct
from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import midnight
from wattmesh_protocol.units import MAX_WH, WH_PER_KWH, Floats, Ints, kwh_text


@dataclass(frozen=True, slots=True)
class Meter:
    """A file's readings, and what was understood. Counts and sums are of the file, before gaps are filled."""

    readings: Readings
    intervals: int
    first_start: int
    last_start: int
    import_kwh: float | None
    export_kwh: float | None
    facts: list[tuple[str, str]]
    """A topic, and how the file was read in that respect."""
    notes: list[str]
    """Gaps, duplicates and assumptions, for the user to see."""


def read_meter(path: Path, zone: ZoneInfo) -> Readings:
    """For callers that show no notes, so a gap or two values for one time are refused."""
    content, hints = read_bytes(path), Hints(gaps="refuse")
    try:
        return exact_readings(content) or _understand(path, content, zone, hints).readings
    except UnsettledError as error:
        mend = "Fill the gaps, or write" if "gaps" in error.hints else "Write"
        raise InputError(
            f"{error.fault} {mend} the plain format with `wattmesh meter FILE --out NEW`."
        ) from None


def understand_meter(path: Path, zone: ZoneInfo | None, hints: Hints = NO_HINTS) -> Meter:
    """Raises UnsettledError where the file leaves open a matter that no hint settles.

    `zone` is the community's. Without it, the file or the hints must say whose clock the stamps are on.
    """
    return with_fallback(hints, partial(_understand, path, read_bytes(path), zone))


def _understand(path: Path, content: bytes, zone: ZoneInfo | None, hints: Hints) -> Meter:
    if hints.gaps == "refuse":
        hints = replace(hints, duplicates=hints.duplicates or "refuse")
    contents = read_export(path, content, zone, hints)
    return meter_of(contents.format, contents.channels, zone, contents.review)


def meter_of(format: str, channels: list[Channel], zone: ZoneInfo | None, review: Review) -> Meter:
    """Reads one meter's channels, and accepts them only if the arithmetic among them agrees."""
    hints, path = review.hints, channels[0].path
    as_named = format == PLAIN and not (hints.unit or hints.values or hints.direction or hints.columns)
    as_named &= len({channel.role for channel in channels}) == len(channels)
    chosen = channels if as_named else choose(channels, zone, review)
    review.notes.extend(blank_ends(chosen))
    facts, marks = [("Format", format), ("Clock", chosen[0].timing.clock)], "start"
    if intervals := [channel for channel in chosen if not channel.cumulative]:
        marks, reason = marks_of(intervals, channels)
        facts.append(("Stamps", ", ".join(filter(None, (f"the {marks} of each interval", reason)))))
    placed = {channel: energy_spans(channel, marks, review) for channel in chosen}
    placed = {channel: spans for channel, spans in placed.items() if len(spans.start)}
    grid, measured, filled = Grid.under(path, list(placed.values())), {}, {}
    for role in dict.fromkeys(str(channel.role) for channel in placed):
        own = {channel: spans for channel, spans in placed.items() if channel.role == role}
        facts.append((role.capitalize(), " + ".join(map(_described, own))))
        measured[role], filled[role] = _on_the_grid(role, own, grid, len(own) < len(placed), review)
    if not as_named:
        for channel, spans in placed.items():
            check_neighbours(channel, spans, review)
        used = {channel.name for channel in chosen}
        check_against(
            list(placed), [c for c in channels if c.name not in used], grid, measured, marks, review
        )
    if review.agreed:
        facts.append(("Checked", "; ".join(dict.fromkeys(review.agreed))))
    load, generation = load_and_generation(filled, review.notes)
    readings = Readings(grid.start, grid.step_s, whole_wh(load), whole_wh(generation))
    starts = _starts(grid, list(placed.values()))
    sums = import_and_export_kwh({role: np.nan_to_num(energy) for role, energy in measured.items()})
    return Meter(readings, len(starts), int(starts[0]), int(starts[-1]), *sums, facts, review.notes)


def _on_the_grid(
    role: str, own: dict[Channel, Spans], grid: Grid, has_other_roles: bool, review: Review
) -> tuple[Floats, Floats]:
    """One role's energy with NaN in its gaps, and with them filled."""
    energy = np.sum([grid.spread(spans, spans.values) for spans in own.values()], axis=0)
    if role != NET and energy.max() <= 0 > energy.min():
        energy = -energy
        review.notes.append(f"The file writes {role} with a minus sign, which is dropped.")
    if not (missing := ~np.any([grid.covered(spans) for spans in own.values()], axis=0)).any():
        return energy, energy
    # Many files have no row for export while there is none.
    rule = review.hints.gaps or ("zero" if role in GIVEN and has_other_roles else None)
    gaps = f"{role} has {grid.gap_text(missing, list(own.values()))}"
    filled, note = fill_gaps(next(iter(own)).path, grid, gaps, energy, missing, rule)
    review.notes.append(note)
    return np.where(missing, np.nan, energy), filled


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
    edges = np.arange(start, readings.end + 1, slot_s) - readings.start
    interval, into_s = np.divmod(edges, readings.slot_s)

    def resample(values: Ints) -> Ints:
        before = np.concatenate([[0], values.cumsum()])[interval]
        register: Ints = before + np.append(values, 0)[interval] * into_s // readings.slot_s
        return np.diff(register)

    result = Readings(start, slot_s, resample(readings.load_wh), resample(readings.generation_wh))
    if max(result.load_wh.max(initial=0), result.generation_wh.max(initial=0)) > MAX_WH:
        raise InputError(f"{source}: a slot holds over {MAX_WH // WH_PER_KWH} kWh. Use shorter slots.")
    return result


def meter_text(readings: Readings, zone: ZoneInfo) -> str:
    columns = [[datetime.fromtimestamp(start, zone).isoformat() for start in readings.slot_starts().tolist()]]
    for energy_wh in (readings.load_wh.tolist(), readings.generation_wh.tolist()):
        texts = {wh: kwh_text(wh) for wh in set(energy_wh)}
        columns.append(list(map(texts.__getitem__, energy_wh)))
    return "\n".join(["timestamp,load_kwh,generation_kwh", *map(",".join, zip(*columns, strict=True)), ""])
