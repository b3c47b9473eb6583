"""Makes one list of channels of a workbook's sheets, which may be periods, directions or meters."""

from collections import defaultdict
from dataclasses import replace
from itertools import chain, pairwise, starmap

import numpy as np

from wattmesh_formats.meters.names import role_in
from wattmesh_formats.meters.review import TOLERANCE
from wattmesh_formats.series.channels import Channel, aligned
from wattmesh_formats.tables.vocabulary import NOT_ELECTRICITY, words
from wattmesh_formats.times.stamps import Stamps


def channels_of_sheets(sheets: dict[str, list[Channel]], *, each_meter: bool) -> list[Channel]:
    electric = {name: own for name, own in sheets.items() if not NOT_ELECTRICITY.fullmatch(words(name))}
    sheets = _with_periods_joined(electric or sheets)
    kept: list[tuple[str, Channel]] = []
    same = defaultdict[tuple[str, str | None], list[Channel]](list)
    # The finest first, as a sheet of hours may restate one of quarter-hours.
    for name, own in sorted(sheets.items(), key=lambda sheet: -len(sheet[1][0].values)):
        for one in own:
            earlier = same[one.name, role_in(name)]
            if (each_meter and not _has_several_meters(own)) or not any(
                _restates(one, e) for e in earlier[:3]
            ):
                kept.append((name, one))
                earlier.append(one)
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
    return any(channel.meter != channels[0].meter for channel in channels)


def _with_periods_joined(sheets: dict[str, list[Channel]]) -> dict[str, list[Channel]]:
    """Sheets with the same columns that follow each other in time, such as months, are one."""
    alike = defaultdict[tuple[str, str | None], dict[str, list[Channel]]](dict)
    for name, own in sheets.items():
        keys = [(one.name, role_in(name)) for one in own]
        alike[next((key for key in keys if key in alike), keys[0])][name] = own
    joined: dict[str, list[Channel]] = {}
    for group in alike.values():
        parts = defaultdict[tuple[str, str | None], list[Channel]](list)
        for one in sorted(chain(*group.values()), key=lambda one: one.in_order[0][0]):
            parts[one.name, one.unit].append(one)
        pairs = [pair for own in parts.values() for pair in pairwise(own)]
        if pairs and all(starmap(_goes_on_in, pairs)):
            group = {next(iter(group)): list(map(_joined, parts.values()))}
        joined |= group
    return joined


def _goes_on_in(earlier: Channel, later: Channel) -> bool:
    """They may overlap, with the same values."""
    (instants, values), (next_instants, next_values) = earlier.in_order, later.in_order
    shared = int(np.count_nonzero(next_instants <= instants[-1]))
    is_later = instants[0] < next_instants[0] and shared < len(next_instants)
    return is_later and (shared <= 1 or np.array_equal(values[-shared:], next_values[:shared]))


def _joined(parts: list[Channel]) -> Channel:
    stamps = (
        np.concatenate([getattr(one.timing.stamps, name) for one in parts]) for name in Stamps.__slots__
    )
    return replace(
        parts[0],
        timing=replace(parts[0].timing, stamps=Stamps(*stamps)),
        values=np.concatenate([one.values for one in parts]),
        lines=np.concatenate([one.lines for one in parts]),
        quality=np.concatenate([one.lines * 0 if one.quality is None else one.quality for one in parts]),
    )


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
