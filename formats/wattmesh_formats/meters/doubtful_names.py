"""In a community's file, tells a meter whose name sounds like another quantity from that quantity."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from wattmesh_formats.meters.names import is_a_quantity, without_unit
from wattmesh_formats.meters.registers import only_rises
from wattmesh_formats.meters.review import Review, Use
from wattmesh_formats.series.channels import Channel, aligned, in_view, listed_names
from wattmesh_formats.tables.vocabulary import ALLOTTED, OTHER_ENERGY, says, unit_of, words
from wattmesh_protocol.errors import InputError

ASK_FOR_A_TABLE = (
    'Pass --members TABLE, with the columns "meter" and "member". An empty member leaves it out.'
)

_TARIFF_RATES = 3
_TIMES_AS_LARGE = 4


def with_doubts_settled(channels: list[Channel], listed: Collection[str], review: Review) -> list[Channel]:
    """Each channel that is set aside goes with its meter, becomes a meter, or is shown to be none.

    The user decides on those that are `listed`, and is asked to where the numbers leave it open.
    """
    plain, doubtful = in_view(channels), defaultdict[str, list[Channel]](list)
    known = {channel.meter for channel in plain}
    if known == {""}:
        return channels
    settled: dict[Channel, Channel | None] = {}
    for channel in channels:
        if channel.aside and (not channel.meter or channel.meter not in known):
            doubtful[channel.meter or without_unit(channel.name)].append(channel)
    kept, unsettled = [], []
    for name in sorted(doubtful, key=len):
        own = [one for one in doubtful[name] if not is_a_quantity(one.name.replace(name, ""))]
        if name not in listed and (home := _home_of(name, known)):
            settled |= {one: replace(one, meter=home) for one in doubtful[name]}
        elif name in listed or (own and _is_a_meter(name, own[0], plain)):
            settled |= {one: replace(one, aside=False) for one in own or doubtful[name]}
            known.add(name)
            kept += [name] * (name not in listed)
        elif plain and all(_is_a_rate(one, plain) for one in doubtful[name]):
            settled |= dict.fromkeys(doubtful[name])
            review.values[Use.OTHER] += sum(one.count for one in doubtful[name])
        else:
            unsettled.append(name)
    if unsettled:
        raise InputError(
            f"{channels[0].path}: {listed_names(unsettled)} may or may not be meters. {ASK_FOR_A_TABLE}"
        )
    if kept:
        review.notes.append(
            f"Taken for meters, whatever their names say: {listed_names(kept)}. --members leaves one out."
        )
    return [one for channel in channels if (one := settled.get(channel, channel))]


def _home_of(name: str, known: set[str]) -> str | None:
    """The meter whose quantity it is, as "Flat 1" for "Flat 1 battery"."""
    return max(
        (
            home
            for home in known
            if home and name.startswith((f"{home} ", f"{home}_")) and is_a_quantity(name[len(home) :])
        ),
        key=len,
        default=None,
    )


def _is_a_meter(name: str, channel: Channel, meters: list[Channel]) -> bool:
    is_about_another = any(
        one.meter
        and f" {words(one.meter)} " in f" {words(name)} "
        and is_a_quantity(name.replace(one.meter, ""))
        for one in meters
    )
    if is_about_another or channel.fault or not channel.unit:
        return False
    if not is_a_quantity(name):
        return bool(unit_of(channel.name)) or _moves_alike(channel, meters)
    return not (says(OTHER_ENERGY, name) or says(ALLOTTED, name)) and _moves_alike(channel, meters)


def _moves_alike(channel: Channel, meters: list[Channel]) -> bool:
    """A price or a temperature is smoother than a meter or of another size, and a cost follows one."""
    if not meters or channel.in_order[1].min() < 0:
        return False
    (size, roughness), (sizes, others) = _shape(channel), np.array(list(map(_shape, meters))).T
    in_step = [_is_scaled(channel, one) for one in meters]
    is_as_large = sizes.min() / _TIMES_AS_LARGE <= size <= sizes.max() * _TIMES_AS_LARGE
    return bool(is_as_large and 2 * roughness >= others.min() and (not any(in_step) or sum(in_step) > 1))


def _shape(channel: Channel) -> tuple[float, float]:
    values = np.abs(np.diff(channel.in_order[1]) if only_rises(channel) else channel.in_order[1])
    return float(values.mean()), float(np.abs(np.diff(values)).sum() / (values.sum() or 1))


def _is_scaled(channel: Channel, other: Channel) -> bool:
    own, others = (values / (values.sum() or 1) for values in aligned([channel, other]))
    return bool(len(own) and np.abs(own - others).sum() < 0.1)


def _is_a_rate(channel: Channel, meters: list[Channel]) -> bool:
    """It has no unit of energy of its own, and keeps to a few values, where the meters have many."""
    own, *others = (len(np.unique(one.in_order[1])) for one in (channel, *meters))
    return (
        not unit_of(channel.name) and bool(channel.in_order[1].any()) and own <= _TARIFF_RATES < max(others)
    )
