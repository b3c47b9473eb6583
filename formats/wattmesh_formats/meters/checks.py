"""Holds the energy that was read against the rest of its file: counters, a net column, and its neighbours."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from wattmesh_formats.meters.directions import GIVEN
from wattmesh_formats.meters.energy import energy_spans
from wattmesh_formats.meters.plausibility import TIMES_USUAL, Bound, too_high
from wattmesh_formats.meters.registers import only_rises
from wattmesh_formats.meters.review import TOLERANCE, Review
from wattmesh_formats.series.channels import Channel, listed
from wattmesh_formats.series.grid import Grid
from wattmesh_formats.series.spans import Spans
from wattmesh_formats.tables.hints import Hints, UnsettledError
from wattmesh_formats.tables.vocabulary import EXPORT, IMPORT, LOAD, NET
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import HOUR_S
from wattmesh_protocol.units import WH_PER_KWH, Floats

# One interval at over this power, and ten times all around it, is no appliance.
_APPLIANCES = Bound(11_000)


def check_neighbours(channel: Channel, spans: Spans, review: Review) -> None:
    power_w = np.abs(spans.values) * HOUR_S / np.maximum(spans.end - spans.start, 1)
    if len(power_w) >= 20 and (spikes := too_high(power_w, _APPLIANCES)).any():
        at = int(spikes.argmax())
        review.contradiction(
            f"{channel.path}, line {spans.lines[at]}",
            f"{listed([channel])} comes to {spans.values[at] / WH_PER_KWH:g} kWh in one interval, over "
            f"{TIMES_USUAL} times those around it, so it may be a total or a fault.",
        )


def spans_beside(channel: Channel, marks: str, hints: Hints) -> Spans | None:
    """Of a channel that is not used. What cannot be read proves nothing."""
    own = replace(channel, unit=hints.unit or channel.unit)
    with suppress(InputError):
        if own.unit and len((spans := energy_spans(own, marks, Review(hints))).start):
            return spans
    return None


def check_against(
    chosen: list[Channel],
    unused: list[Channel],
    grid: Grid,
    energy: dict[str, Floats],
    marks: str,
    review: Review,
) -> None:
    """`energy` is by role, with NaN in the gaps. What the user has named is taken on trust."""
    hints = review.hints

    def placed(channels: list[Channel]) -> list[Floats]:
        found = (
            spans_beside(replace(c, cumulative=only_rises(c)), marks, hints) for c in channels if not c.fault
        )
        return [np.where(grid.covered(one), grid.spread(one, one.values), np.nan) for one in found if one]

    for role, own in energy.items() if not hints.columns else ():
        used = [channel for channel in chosen if channel.role == role]
        # With nothing given to the grid, the load is the import, as is a counter with no direction.
        alike = {role, *({IMPORT, LOAD, None} if len(energy) == 1 and role in (IMPORT, LOAD) else ())}
        others = [c for c in unused if c.role in alike and (only_rises(c) or c.role not in (role, None))]
        others = [c for c in others if 2 * len(c.in_order[0]) > len(used[0].in_order[0]) or only_rises(c)]
        if accounts := placed(others):
            if not any(same_sum(own, account) for account in (*accounts, np.sum(accounts, axis=0))):
                raise UnsettledError(
                    f"{used[0].path}: {listed(used)} and {listed(others)} disagree: "
                    f"{_sums(own, accounts[0])}.",
                    "generation_column" if role in GIVEN else "load_column",
                )
            review.agreed.append(f"the {role} against {listed(others)}")
    nets = [channel for channel in unused if channel.role == NET]
    for net in placed(nets[:1]) if {IMPORT, EXPORT} <= set(energy) and not hints.columns else ():
        taken, given = np.nan_to_num(energy[IMPORT]), np.nan_to_num(energy[EXPORT])
        apart = min(np.nansum(np.abs(taken - given - sign * net)) for sign in (1, -1))
        if apart <= TOLERANCE * (taken + given).sum() + np.count_nonzero(taken + given):
            review.agreed.append(f"import less export against {listed(nets[:1])}")
        else:
            fault = f"import less export is not {listed(nets[:1])}: {_sums(taken - given, net)}."
            review.contradiction(nets[0].path, fault)


def same_sum(one: Floats, other: Floats) -> bool:
    """Over the time that both cover. A counter may show whole kWh only."""
    both = ~np.isnan(one + other)
    steps = np.abs(other[both])
    return bool(
        abs(abs(one[both].sum()) - abs(other[both].sum())) <= TOLERANCE * steps.sum() + steps.max(initial=0)
    )


def _sums(*accounts: Floats) -> str:
    both = ~np.isnan(np.sum(accounts, axis=0))
    return " against ".join(f"{account[both].sum() / WH_PER_KWH:,.3f}" for account in accounts) + " kWh"
