"""Accounts for each unused channel of a meter: the file's arithmetic explains it, or the user does."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from wattmesh_formats.meters.checks import same_sum, spans_beside
from wattmesh_formats.meters.directions import GIVEN, mean_day
from wattmesh_formats.meters.registers import only_rises, with_kinds
from wattmesh_formats.meters.review import TOLERANCE, Review, Use
from wattmesh_formats.series.channels import Channel, aligned, joined, listed
from wattmesh_formats.series.grid import Grid
from wattmesh_formats.tables.hints import Hints, UnsettledError
from wattmesh_formats.tables.vocabulary import ALLOTTED, EXPORT, GENERATION, IMPORT, LOAD, NET, says
from wattmesh_protocol.slots import DAY_S
from wattmesh_protocol.units import WH_PER_KWH, Floats, Ints

_ENOUGH_ROWS = 12


def with_stand_ins(channel: Channel, unused: list[Channel], review: Review) -> Channel:
    """Before a channel begins or after it ends, another counts if the file shows it to be the same.

    So it is when a member joins a community: until then, what remains for its supplier is all that it takes.
    """
    for at, other in enumerate(unused if not channel.cumulative else ()):
        if (review.hints.unit or other.unit) != channel.unit or other.fault:
            continue
        first, last = _period(channel)
        instants = other.timing.instants
        rows = np.flatnonzero(((instants < first) | (instants > last)) & ~np.isnan(other.values))
        if other.values[rows].any() and _is_the_same(channel, other, unused):
            review.notes.append(
                f"Where {listed([channel])} has no values, {listed([other])} counts: {len(rows):,} rows."
            )
            channel = _with_rows(channel, other, rows)
            unused[at] = other.of_rows(np.delete(np.arange(len(instants)), rows))
    return channel


def _with_rows(channel: Channel, other: Channel, rows: Ints) -> Channel:
    """Within one table the rows keep their order, which tells how a clock change is written."""
    if channel.timing.stamps.equals(other.timing.stamps):
        values = channel.values.copy()
        values[rows] = other.values[rows]
        return replace(channel, values=values)
    own = np.flatnonzero(~np.isin(channel.timing.instants, other.timing.instants[rows]))
    return joined([channel.of_rows(own), other.of_rows(rows)])


def _period(channel: Channel) -> tuple[int, int]:
    """Without the days of zeros that may pad it at either end."""
    instants, values = channel.in_order
    first, last = instants[np.flatnonzero(values)[[0, -1]]] if values.any() else instants[[0, -1]]
    return (
        int(first if first - instants[0] >= DAY_S else instants[0]),
        int(last if instants[-1] - last >= DAY_S else instants[-1]),
    )


def _is_the_same(whole: Channel, other: Channel, unused: list[Channel]) -> bool:
    """Whether the other equals it, alone or with a share that has no energy outside its period."""
    first, last = _period(whole)
    whole = whole.of_rows(np.flatnonzero((whole.timing.instants >= first) & (whole.timing.instants <= last)))
    shares = [
        one
        for one in unused
        if one is not other and says(ALLOTTED, f"{one.name} {other.name}")
        if not one.in_order[1][(one.in_order[0] < first) | (one.in_order[0] > last)].any()
    ]
    for parts in ([other], *([other, share] for share in shares)):
        own, *values = aligned([whole, *parts])
        if len(own) >= _ENOUGH_ROWS and values[0].any() and _fits(own, np.sum(values, axis=0)):
            return True
    return False


def _fits(one: Floats, other: Floats) -> bool:
    return bool(np.nansum(np.abs(one - other)) <= TOLERANCE * np.nansum(np.abs(one)))


def account_for(
    unused: list[Channel],
    chosen: list[Channel],
    grid: Grid,
    energy: dict[str, Floats],
    marks: str,
    review: Review,
) -> None:
    """`energy` is that of the chosen by role, with NaN in the gaps."""
    hints = review.hints
    for channel in unused:
        named = hints.generation_column if channel.role in GIVEN else hints.load_column
        is_share = channel.aside and says(ALLOTTED, channel.name)
        if not channel.in_order[1].any():
            use = Use.ZERO
        elif channel.aside and not is_share:
            use = Use.OTHER
        else:
            try:
                use = _use_of(channel, chosen, grid, energy, marks, hints)
            except UnsettledError:
                if not (named if channel.role not in (None, NET) else hints.columns):
                    raise
                use = Use.DECLINED
        review.values[use] += channel.count


def _use_of(
    channel: Channel, chosen: list[Channel], grid: Grid, energy: dict[str, Floats], marks: str, hints: Hints
) -> Use:
    channel = replace(
        channel, unit=hints.unit or channel.unit or chosen[0].unit, cumulative=only_rises(channel)
    )
    with suppress(UnsettledError):
        channel = channel if channel.cumulative else with_kinds([channel], Review(Hints()))[0]
    if not (spans := spans_beside(channel, marks, hints)):
        raise _question(channel, chosen, "is not used, and cannot be held against")
    own = np.where(grid.covered(spans), grid.spread(spans, np.abs(spans.values)), np.nan)
    whole_wh = np.abs(spans.values).sum()
    missed_wh = whole_wh - np.nansum(own[_is_read(channel, energy)])
    if missed_wh > TOLERANCE * whole_wh:
        raise _question(channel, chosen, f"has {missed_wh / WH_PER_KWH:,.3f} kWh at times with no value in")
    accounts = _accounts(energy)
    # A counter may be coarse, and leaves open which end of an interval the stamps beside it mark.
    has_counter = any(one.cumulative for one in (channel, *chosen))
    if any(_fits(own, one) or (has_counter and same_sum(one, own)) for one in accounts):
        return Use.REPEAT
    # A column may hold only each day's sum.
    is_sparse = 2 * channel.count < chosen[0].count
    if is_sparse and any(np.isclose(whole_wh, np.nansum(one), TOLERANCE / 4) for one in accounts):
        return Use.TOTAL
    resolution_wh = own[own > 0].min(initial=whole_wh) * channel.cumulative
    excess_wh = min(np.nansum((own - one - resolution_wh).clip(0)) for one in accounts)
    if channel.aside or excess_wh <= TOLERANCE * whole_wh:
        return Use.PART
    # Power beside energy is a peak or a sample, and another direction is measured at another place.
    if channel.is_power != chosen[0].is_power or channel.role not in (None, *energy):
        return Use.OTHER
    raise _question(channel, chosen, "is no total, repeat or part of")


def _is_read(channel: Channel, energy: dict[str, Floats]) -> NDArray[np.bool_]:
    """The intervals in which a channel that is used stands for this one."""
    has_values = {role: ~np.isnan(wh) for role, wh in energy.items()}
    if channel.aside and not channel.role:
        return np.asarray(np.all(list(has_values.values()), axis=0))
    is_rival = channel.aside or channel.role in energy
    alike = [
        own for role, own in has_values.items() if is_rival and (role in GIVEN) == (channel.role in GIVEN)
    ]
    return np.asarray(np.any(alike or list(has_values.values()), axis=0))


def _accounts(energy: dict[str, Floats]) -> list[Floats]:
    """The energy that is used, and what follows from it."""
    zero = np.zeros_like(next(iter(energy.values())))
    sides = {role: np.nan_to_num(energy.get(role, zero)) for role in (IMPORT, EXPORT, LOAD, GENERATION, NET)}
    net = (
        sides[NET] + sides[IMPORT] - np.abs(sides[EXPORT])
        if energy.keys() - {LOAD, GENERATION}
        else sides[LOAD] - np.abs(sides[GENERATION])
    )
    derived = net, net.clip(0), net.clip(None, 0), net + np.abs(sides[GENERATION])
    return [np.abs(one) for one in (*energy.values(), *derived)]


def _question(channel: Channel, chosen: list[Channel], fault: str) -> UnsettledError:
    is_given = channel.role in GIVEN or (not channel.role and mean_day(channel, None).is_sunny)
    beside = [one for one in chosen if (one.role in GIVEN) == is_given] or chosen
    return UnsettledError(
        f"{channel.path}: {listed([channel])} {fault} {listed(beside)}.",
        "generation_column" if is_given else "load_column",
        otherwise=f"Name the one that counts, or repeat it for those that add up. {channel.fault or ''}",
    )
