"""Makes one list of channels of a workbook's sheets, which may be periods, directions or meters."""

from collections import defaultdict
from dataclasses import replace
from itertools import chain, pairwise, starmap

import numpy as np

from wattmesh_formats.meters.names import role_in
from wattmesh_formats.meters.review import TOLERANCE, Review, Use
from wattmesh_formats.series.channels import Channel, aligned, in_view, joined
from wattmesh_formats.tables.vocabulary import NOT_ELECTRICITY, words


def channels_of_sheets(sheets: dict[str, list[Channel]], review: Review) -> list[Channel]:
    others = {name for name in sheets if NOT_ELECTRICITY.fullmatch(words(name))}
    aside = {name: [replace(one, aside=True) for one in sheets[name]] for name in sheets if name in others}
    sheets = _with_periods_joined({name: own for name, own in sheets.items() if name not in others}) | aside
    kept: list[tuple[str, Channel]] = []
    same = defaultdict[tuple[str, str | None], list[Channel]](list)
    # The finest first, as a sheet of hours may restate one of quarter-hours.
    for name, own in sorted(sheets.items(), key=lambda sheet: -len(sheet[1][0].values)):
        for one in own:
            earlier = same[one.name, role_in(name)]
            is_a_meter = review.hints.each_meter and not _has_several_meters(own)
            if is_a_meter or not any(_restates(one, e) for e in earlier[:3] if e.aside == one.aside):
                kept.append((name, one))
                earlier.append(one)
            else:
                review.values[Use.REPEAT] += one.count
    if len({name for name, _ in kept}) == 1:
        return [one for _, one in kept]
    channels = []
    for name, one in sorted(kept, key=lambda pair: list(sheets).index(pair[0])):
        meter = name
        if _has_several_meters(sheets[name]):
            meter = f"{name} {one.meter}" if len(same[one.name, role_in(name)]) > 1 else one.meter
        role, family = one.role or role_in(name), f"{name} {one.family}"
        channels.append(replace(one, name=f"{name} {one.name}", meter=meter, role=role, family=family))
    return channels


def _has_several_meters(channels: list[Channel]) -> bool:
    return len({channel.meter for channel in in_view(channels)}) > 1


def _with_periods_joined(sheets: dict[str, list[Channel]]) -> dict[str, list[Channel]]:
    """Sheets with the same columns that follow each other in time, such as months, are one."""
    alike = defaultdict[tuple[str, str | None], dict[str, list[Channel]]](dict)
    for name, own in sheets.items():
        keys = [(one.name, role_in(name)) for one in own]
        alike[next((key for key in keys if key in alike), keys[0])][name] = own
    periods: dict[str, list[Channel]] = {}
    for group in alike.values():
        parts = defaultdict[tuple[str, str | None], list[Channel]](list)
        for one in sorted(chain(*group.values()), key=lambda one: one.in_order[0][0]):
            parts[one.name, one.unit].append(one)
        pairs = [pair for own in parts.values() for pair in pairwise(own)]
        if pairs and all(starmap(_goes_on_in, pairs)):
            group = {next(iter(group)): list(map(joined, parts.values()))}
        periods |= group
    return periods


def _goes_on_in(earlier: Channel, later: Channel) -> bool:
    """They may overlap, with the same values."""
    (instants, values), (next_instants, next_values) = earlier.in_order, later.in_order
    shared = int(np.count_nonzero(next_instants <= instants[-1]))
    is_later = instants[0] < next_instants[0] and shared < len(next_instants)
    return is_later and (shared <= 1 or np.array_equal(values[-shared:], next_values[:shared]))


def _restates(channel: Channel, finer: Channel) -> bool:
    """Whether it is an extract of the other, or the same energy in longer intervals."""
    (instants, values), (_, finer_values) = channel.in_order, finer.in_order
    own, other = aligned([channel, finer])
    if len(own) == len(instants) and np.array_equal(own, other):
        return True
    size = np.mean if channel.is_power else np.sum
    return 2 * len(values) <= len(finer_values) and bool(
        np.isclose(size(values), size(finer_values), TOLERANCE)
    )
