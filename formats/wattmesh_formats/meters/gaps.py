"""Says what a meter's missing intervals hold: nothing, an estimate, or nobody knows.

Nothing flowed where export or generation is missing every night or before its first row, or where import is
missing just while there is export. Generation that is missing for a whole day is a gap.
"""

from collections import defaultdict
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from wattmesh_formats.meters.directions import GIVEN
from wattmesh_formats.meters.plausibility import SHORT_GAP_S
from wattmesh_formats.meters.review import Review
from wattmesh_formats.series.channels import Channel, listed
from wattmesh_formats.series.grid import Grid
from wattmesh_formats.series.spans import Spans
from wattmesh_formats.tables.hints import UnsettledError
from wattmesh_formats.tables.vocabulary import EXPORT, GENERATION, IMPORT, LOAD, NET
from wattmesh_formats.times.stamps import NO_OFFSET
from wattmesh_formats.times.wall_clock import offsets_at
from wattmesh_orchestrator.accounts.readings import Quality
from wattmesh_protocol.slots import DAY_S, HOUR_S
from wattmesh_protocol.units import WH_PER_KWH, Floats, Ints

_Mask: TypeAlias = NDArray[np.bool_]


class Series(NamedTuple):
    """One role's energy in Wh, with NaN where it has none."""

    read: Floats
    filled: Floats
    is_measured: _Mask


class _Part(NamedTuple):
    """A channel, or several that take turns, as tariffs do. The parts of a role add up."""

    role: str
    spans: dict[Channel, Spans]
    energy: Floats
    """Zero where it is missing."""
    missing: _Mask
    quality: Ints
    """As the file states it, or as a counter's silence leaves it."""


def by_role(placed: dict[Channel, Spans], grid: Grid, review: Review) -> dict[str, Series]:
    parts: list[_Part] = []
    for role in dict.fromkeys(str(channel.role) for channel in placed):
        parts += _parts(role, {c: spans for c, spans in placed.items() if c.role == role}, grid, review)
    found: dict[str, Series] = {}
    gaps = defaultdict[str, dict[str, None]](dict)
    for part in parts:
        own, note = _filled(part, [other for other in parts if other is not part], grid, review)
        gaps[note][part.role] = None
        if before := found.get(part.role):
            read = np.where(np.isnan(own.read), before.read, own.read + np.nan_to_num(before.read))
            own = Series(read, own.filled + before.filled, own.is_measured & before.is_measured)
        found[part.role] = own
    for note, roles in gaps.items():
        if note:
            review.notes.append(
                f"Gaps: {', '.join(roles)} {'has' if len(roles) == 1 else 'each have'} {note}"
            )
    return found


def _parts(role: str, own: dict[Channel, Spans], grid: Grid, review: Review) -> list[_Part]:
    energy = np.array([grid.spread(spans, spans.values) for spans in own.values()])
    if role != NET and (whole := energy.sum(axis=0)).max() <= 0 > whole.min():
        energy = -energy
        review.notes.append(f"The file writes {role} with a minus sign, which is dropped.")
    quality = np.array([_stated_quality(channel, spans, grid) for channel, spans in own.items()])
    covered = np.array([grid.covered(spans) for spans in own.values()]) & (quality < Quality.UNKNOWN)
    if covered.sum() <= 1.5 * (by_any := covered.sum(axis=0) > 0).sum():
        return [_Part(role, own, energy.sum(axis=0), ~by_any, quality.max(axis=0))]
    return [_Part(role, {c: own[c]}, energy[at], ~covered[at], quality[at]) for at, c in enumerate(own)]


def _stated_quality(channel: Channel, spans: Spans, grid: Grid) -> Ints:
    stated, lengths_s = spans.quality, spans.end - spans.start
    if channel.cumulative:
        # What it gained is known, but not when.
        stated = ((lengths_s > (spans.interval_s or HOUR_S)) & (spans.values != 0)).astype(int)
    quality = np.zeros(len(grid.edges) - 1, np.int64)
    for level in (Quality.ESTIMATED, Quality.UNKNOWN) if stated is not None and stated.any() else ():
        quality[grid.spread(spans, np.where(stated == level, lengths_s, 0.0)) > 0.5] = level
    return quality


def _filled(part: _Part, others: list[_Part], grid: Grid, review: Review) -> tuple[Series, str]:
    """With what the user should know of its gaps."""
    if not part.missing.any():
        return Series(part.energy, part.energy, part.quality == Quality.MEASURED), ""
    read, name = np.where(part.missing, np.nan, part.energy), listed(list(part.spans))
    part = _over_both_hours(part, grid, review)
    energy, is_measured, rule = part.energy, part.quality == Quality.MEASURED, review.hints.gaps
    if (idle := _idle(part, others, grid) & is_measured).any():
        review.notes.append(f"No rows for {name} mean that nothing flowed: {idle.sum():,} intervals.")
    if not (missing := part.missing & ~idle).any():
        return Series(read, energy, is_measured), ""
    gaps = grid.gap_text(missing, list(part.spans.values()))
    if rule == "refuse":
        raise UnsettledError(f"{next(iter(part.spans)).path}: {part.role} has {gaps}.", "gaps")
    if rule == "zero":
        return Series(read, energy, is_measured | missing), f"{gaps}. They count as zero."
    if rule == "day-before":
        estimate, how = _day_before(energy, missing, grid), "from the day before"
    else:
        is_short = is_measured & (_gap_lengths(missing) * grid.step_s <= SHORT_GAP_S)
        estimate, how = np.where(is_short, _between(energy, missing), np.nan), "from the readings around them"
    guesses = estimate[missing]
    unknown = int(np.isnan(guesses).sum())
    note = f"{gaps}."
    if estimated := len(guesses) - unknown:
        note += f" Estimated {how}: {estimated:,}, with {np.nansum(guesses) / WH_PER_KWH:,.3f} kWh."
    if unknown:
        note += f" Unknown, and so on no bill: {unknown:,}. If nothing flowed then, pass --gaps zero."
    return Series(read, np.where(missing, estimate, energy), is_measured & ~missing), note


def _over_both_hours(part: _Part, grid: Grid, review: Review) -> _Part:
    """A file that has the autumn's repeated hour once holds the energy of both in it."""
    timing, hour = next(iter(part.spans)).timing, HOUR_S // grid.step_s
    if (timing.stamps.offset_s != NO_OFFSET).any():
        return part
    energy, missing, quality = part.energy.copy(), part.missing.copy(), part.quality.copy()
    offsets_s = offsets_at(grid.edges[:-1], timing.zone)
    for change in map(int, np.flatnonzero(np.diff(offsets_s) == -HOUR_S) + 1):
        both = np.arange(max(0, change - hour), min(len(energy), change + hour))
        if len(both) == 2 * hour and (missing[both[:hour]] != missing[both[hour:]]).all():
            energy[both] = np.tile(energy[both].reshape(2, -1).mean(axis=0), 2)
            missing[both], quality[both] = False, Quality.ESTIMATED
            review.notes.append(
                f"The autumn's repeated hour has its {part.role} once. It is spread over both."
            )
    return part._replace(energy=energy, missing=missing, quality=quality)


def _idle(part: _Part, others: list[_Part], grid: Grid) -> _Mask:
    """Many files have no row for export while there is none, and some none for import while there is."""
    missing, lengths_s = part.missing, _gap_lengths(part.missing) * grid.step_s
    if missing.all():
        return ~missing
    is_brief = missing & (lengths_s < DAY_S)
    nights = np.count_nonzero(np.diff(is_brief.astype(np.int8), prepend=0) == 1)
    days = np.count_nonzero(np.bincount(np.flatnonzero(~missing) * grid.step_s // DAY_S))
    is_nightly = nights > max(1, days / 2)
    instead = (IMPORT, LOAD) if part.role == EXPORT else () if part.role == GENERATION else (EXPORT,)
    other_way = np.any([one.energy > 0 for one in others if one.role in (*instead, part.role)], axis=0)
    # It never writes a zero, and its rows are mostly missing just where energy flows the other way.
    in_turn = (missing & other_way).sum()
    omits_zeros = part.energy[~missing].all() and in_turn > max(other_way.sum() / 2, 0.9 * missing.sum())
    if part.role not in GIVEN:
        return np.asarray(missing & other_way & (is_nightly or omits_zeros))
    if not others:
        return is_brief & is_nightly & (lengths_s > SHORT_GAP_S)
    rows, read = np.arange(len(missing)), np.flatnonzero(~missing)
    if is_nightly or omits_zeros:
        # A home may export nothing for weeks, but an inverter that is silent for a day has a gap.
        is_at_rest = is_brief | (part.role == EXPORT)
    else:
        # A counter may be logged only when it changes.
        is_at_rest = is_brief & (rows > read[-1]) & all(channel.cumulative for channel in part.spans)
    is_not_built = rows < read[0]
    return np.asarray(
        missing & np.any([~one.missing for one in others], axis=0) & (is_at_rest | is_not_built)
    )


def _gap_lengths(missing: _Mask) -> Ints:
    """For each interval, how many are missing in the gap that it lies in."""
    gap = np.cumsum(~missing)
    return np.asarray(np.bincount(gap, missing)[gap] * missing, np.int64)


def _between(energy: Floats, missing: _Mask) -> Floats:
    if missing.all():
        return energy * np.nan
    return np.asarray(np.interp(np.arange(len(energy)), np.flatnonzero(~missing), energy[~missing]))


def _day_before(energy: Floats, missing: _Mask, grid: Grid) -> Floats:
    """From the latest day that has this time."""
    per_day, source = DAY_S // grid.step_s, np.where(missing, -1, np.arange(len(missing)))
    by_day = np.append(source, np.full(-len(source) % per_day, -1)).reshape(-1, per_day)
    return np.asarray(np.append(energy, np.nan)[np.maximum.accumulate(by_day).ravel()[: len(missing)]])
