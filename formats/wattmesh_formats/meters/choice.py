"""Chooses among one meter's channels, so that no energy counts twice or in the wrong direction."""

import re
from dataclasses import replace
from itertools import groupby
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh_formats.meters.directions import GIVEN, check_both_directions, mean_day, with_direction
from wattmesh_formats.meters.names import is_a_quantity, role_in
from wattmesh_formats.meters.registers import with_kinds
from wattmesh_formats.meters.review import Review
from wattmesh_formats.series.channels import Channel, aligned, in_view, listed, named
from wattmesh_formats.tables import vocabulary
from wattmesh_formats.tables.hints import Hints, UnsettledError, flag_text
from wattmesh_formats.tables.vocabulary import EXPORT, GENERATION, IMPORT, LOAD, NET
from wattmesh_formats.times.wall_clock import distinct
from wattmesh_protocol.slots import HOUR_S

# With less than this share of another's hours, a channel gives way to it.
_COMPLETE = 0.9


def choose(channels: list[Channel], zone: ZoneInfo | None, review: Review) -> list[Channel]:
    """Each channel that is returned has a role and a unit."""
    hints, chosen, plain = review.hints, [], in_view(channels)
    if not (groups := _by_name(channels, hints)):
        if not plain:
            raise UnsettledError(
                f"{channels[0].path}: {listed(channels)} may be no electric energy.", "load_column"
            )
        groups = [_one_account([c for c in plain if c.role] or plain)]
    for group in groups:
        group = with_kinds([replace(one, unit=hints.unit or one.unit) for one in group], review)
        for role in dict.fromkeys(channel.role for channel in group):
            chosen += _best([channel for channel in group if channel.role == role])
    if unreadable := next((channel.fault for channel in chosen if channel.fault), None):
        raise unreadable
    names = {channel.name for channel in chosen}
    rest = [channel for channel in channels if channel.name not in names]
    _check_nothing_is_missed(chosen, rest, zone, hints)
    doubt, one_way = "", len({channel.role for channel in chosen}) == 1
    if one_way and hints.direction:
        chosen = [replace(channel, role=hints.direction) for channel in chosen]
    elif one_way and not hints.columns:
        chosen, doubt = with_direction(chosen, zone, review)
    elif not hints.generation_column:
        check_both_directions(chosen, zone, review)
    if unitless := [channel for channel in chosen if not channel.unit]:
        fault = f"{chosen[0].path}: gives no unit for {listed(unitless)}."
        raise UnsettledError(f"{fault} {doubt}".rstrip(), "unit", *["direction"] * bool(doubt))
    if doubt:
        raise UnsettledError(f"{chosen[0].path}: {doubt}", "direction")
    if in_view(rest):
        review.notes.append(
            f"Not used: {listed(in_view(rest))}. --load-column and --generation-column choose otherwise."
        )
    return chosen


def _hours(channels: list[Channel]) -> int:
    """How many hours have a value in any of them."""
    return len(
        distinct(np.concatenate([[], *(one.in_order[0] // HOUR_S for one in channels)]).astype(np.int64))
    )


def _one_account(channels: list[Channel]) -> list[Channel]:
    """Of several ways to state the same energy, the one nearest the meter counts, if it is complete."""

    def having(*roles: str) -> list[Channel]:
        return [channel for channel in channels if channel.role in roles]

    def is_patchy(those: list[Channel], beside: list[Channel]) -> bool:
        return _hours(those) < _COMPLETE * _hours(beside)

    sides = having(IMPORT, LOAD, *GIVEN)
    if having(NET) and sides:
        both = having(IMPORT, LOAD) and having(*GIVEN)
        return (
            having(NET)
            if (is_patchy(sides, having(NET)) if both else not is_patchy(having(NET), sides))
            else sides
        )
    if not (having(IMPORT) and having(LOAD)):
        return channels
    # Some files leave the import blank while there is export.
    if is_patchy(having(IMPORT) + [c for c in having(EXPORT) if c.in_order[1].all()], having(LOAD)):
        return having(LOAD, GENERATION) if having(GENERATION) else having(LOAD, EXPORT)
    if not having(GENERATION) or (having(EXPORT) and is_patchy(having(LOAD), having(IMPORT))):
        return having(IMPORT, *GIVEN)
    return channels


def _check_nothing_is_missed(
    chosen: list[Channel], rest: list[Channel], zone: ZoneInfo | None, hints: Hints
) -> None:
    """Energy with a name that tells nothing may well be what the others lack."""
    unknown = [one for one in in_view(rest) if not one.role]
    given = [one for one in chosen if one.role in GIVEN]
    fault = f"{chosen[0].path}: does not say what {listed(unknown)} is."
    if unknown and len(given) == len(chosen) and not hints.generation_column:
        otherwise = f"If it is not the load, name the generation with {flag_text('generation_column')}."
        raise UnsettledError(fault, "load_column", otherwise=otherwise + _each_meter([*chosen, *unknown]))
    if hints.columns:
        return
    # Beside "Miller", "Max Huber" is a meter too.
    alike = [c for c in rest if c.aside and (c.role, c.unit) == (chosen[0].role, chosen[0].unit)]
    alike = [
        c for c in alike if c.meter and not is_a_quantity(c.meter) and not c.meter.startswith(chosen[0].meter)
    ]
    if alike:
        fault = f"{chosen[0].path}: has several channels that may be the one: {listed([*chosen, *alike])}."
        raise UnsettledError(fault, "load_column", otherwise=_each_meter([*chosen, *alike]).lstrip())
    if not unknown:
        return
    if any(re.search(r"\d", one.meter) and not role_in(one.name) for one in chosen):
        # "House 3" is one among several, whatever the others are called.
        raise UnsettledError(fault, "load_column", otherwise=_each_meter([*chosen, *unknown]).lstrip())
    if not given and any(one.unit and mean_day(one, zone).is_sunny for one in unknown):
        otherwise = f"If it is no generation, name the load with {flag_text('load_column')}."
        raise UnsettledError(f"{fault} It only flows by day.", "generation_column", otherwise=otherwise)


def _by_name(channels: list[Channel], hints: Hints) -> list[list[Channel]]:
    """What each name may mean. Of each group one channel counts, and then they all add up."""
    groups: list[list[Channel]] = []
    for hint, role, grid in (("load_column", LOAD, IMPORT), ("generation_column", GENERATION, EXPORT)):
        other, own = GIVEN if role == LOAD else (IMPORT, LOAD), []
        for name in getattr(hints, hint):
            if not (found := named(in_view(channels), name, loosely=False) or named(channels, name)):
                raise UnsettledError(f'{channels[0].path}: has no "{name}", but {listed(channels)}.', hint)
            # A name may be that of one meter among several, with both its directions.
            kept = (grid, *other) if any(one.role not in other for one in found) else (grid,)
            own.append([one if one.role in kept else replace(one, role=role) for one in found])
        if len(own) > 1 and any(one.role == role for group in own for one in group):
            own = [[replace(one, role=role) if one.role == grid else one for one in group] for group in own]
        groups += own
    # A channel that several names fit belongs to the last of them.
    last = {channel.name: group for group in groups for channel in group}
    groups = [[channel for channel in group if last[channel.name] is group] for group in groups]
    # Naming one side leaves the other to the file.
    sides = {channel.role in GIVEN for group in groups for channel in group}
    left = [
        c
        for c in in_view(channels)
        if c.role not in (None, NET) and c.name not in last and (c.role in GIVEN) not in sides
    ]
    return [group for group in (*groups, _one_account(left)) if group] if groups else []


def _best(channels: list[Channel]) -> list[Channel]:
    """Within one role: the complete ones, then energy before a counter before power, then the whole."""

    def rank(channel: Channel) -> tuple[bool, ...]:
        return not channel.unit, channel.is_power, channel.cumulative

    if len(channels) == 1:
        return channels
    ranks = [list(alike) for _, alike in groupby(sorted(channels, key=rank), rank)]
    best = next(alike for alike in ranks if _hours(alike) >= _COMPLETE * max(map(_hours, ranks)))
    if len(best) == 1 or _take_turns(best):
        return best
    wholes = [channel for channel in best if not vocabulary.says(vocabulary.TARIFF, channel.name)]
    if len(wholes) == 1 and _adds_up(wholes[0], [channel for channel in best if channel is not wholes[0]]):
        return wholes
    if len({channel.family for channel in best}) == 1 and not any(c.name.endswith("'") for c in best):
        # P1 and P2 may be two homes, and a name with no tariff the whole. Tariffs never run together.
        in_doubt = 0 < len(wholes) < len(best) or re.fullmatch(r"(?i)[pf]\d", best[0].meter)
        if not in_doubt or _seldom_flow_together(best):
            return best
    if only := _without_zeros_and_repeats(best):
        return [only]
    fault = f"{best[0].path}: has several channels that may be the one: {listed(best)}."
    otherwise = "Repeat it for those that add up." + _each_meter(best)
    if best[0].role in GIVEN:
        raise UnsettledError(fault, "generation_column", otherwise=otherwise)
    sunny = [channel for channel in best[:20] if mean_day(channel, None).is_sunny]
    if 0 < len(sunny) < len(best):
        fault += f" {listed(sunny)} only flows by day."
        raise UnsettledError(fault, "load_column", "generation_column", otherwise=otherwise)
    raise UnsettledError(fault, "load_column", otherwise=otherwise)


def _without_zeros_and_repeats(channels: list[Channel]) -> Channel | None:
    """The one that is then left. Of homes, one may stand empty, so they must be named for their energy."""
    if any(one.fault or not role_in(one.name) or re.search(r"\d", one.meter) for one in channels):
        return None
    first, *others = [channel for channel in channels if channel.in_order[1].any()] or channels
    return first if all(np.array_equal(one.in_order, first.in_order) for one in others) else None


def _take_turns(channels: list[Channel]) -> bool:
    """Whether no two have energy for the same time, as with tariffs, or with a meter and its successor."""
    times = [channel.in_order[0] for channel in channels]
    if channels[0].cumulative:
        periods = np.array(sorted((own[0], own[-1]) for own in times))
        return bool((periods[1:, 0] >= periods[:-1, 1]).all())
    return len(distinct(np.concatenate(times))) >= sum(map(len, times)) - 1


def _seldom_flow_together(channels: list[Channel]) -> bool:
    """They do in an interval in which the tariff changes."""
    steps = [np.diff(values) if channels[0].cumulative else values for values in aligned(channels)]
    flowing = np.count_nonzero(steps, axis=0)
    return bool(3 * np.count_nonzero(flowing > 1) <= np.count_nonzero(flowing))


def _adds_up(whole: Channel, parts: list[Channel]) -> bool:
    return bool(np.isclose(np.nansum(whole.values), sum(np.nansum(part.values) for part in parts), rtol=0.01))


def _each_meter(channels: list[Channel]) -> str:
    several = len({channel.meter for channel in channels}) > 1
    return " For a member of each meter, pass --each-meter." if several else ""
