"""Turns samples taken at any times into energy in slots."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wattmesh_formats.meters.plausibility import SHORT_GAP_S
from wattmesh_orchestrator.accounts.readings import Quality
from wattmesh_protocol.network_limits import QUARTER_S
from wattmesh_protocol.slots import HOUR_S
from wattmesh_protocol.units import Floats, Ints

POWER_HOLDS_S = 15 * 60
UNCHANGED_POWER_HOLDS_S = 3 * HOUR_S

_PROMPT_S = 2 * 60
_MIN_COVER, _FULL_COVER = 0.9, 0.99


class Spans(NamedTuple):
    """Stretches of time that do not overlap, in order, and the energy in each."""

    start: Floats
    end: Floats
    energy_wh: Floats
    is_measured: NDArray[np.bool_]

    def so_far(self, amounts: Floats, times: Floats) -> Floats:
        """The sum up to each time of what is spread evenly over each span."""
        if not len(amounts):
            return np.zeros(len(times))
        sums, knots = amounts.cumsum(), np.column_stack([self.start, self.end]).ravel()
        reached: Floats = np.interp(times, knots, np.column_stack([sums - amounts, sums]).ravel())
        return reached

    def quality(self, edges: Floats) -> Ints:
        length_s = self.end - self.start
        covered, measured = (
            np.diff(self.so_far(seconds, edges)) / np.diff(edges)
            for seconds in (length_s, length_s * self.is_measured)
        )
        return np.select(
            [covered < _MIN_COVER, measured < _FULL_COVER],
            [Quality.UNKNOWN, Quality.ESTIMATED],
            Quality.MEASURED,
        )

    def bridged(self) -> "Spans":
        """Without those of unknown energy. A short gap gets the mean power of the spans on either side."""
        is_known = ~np.isnan(self.energy_wh) & (self.end > self.start)
        start, end, energy_wh, is_measured = (column[is_known] for column in self)
        gap_s = start[1:] - end[:-1]
        at = np.flatnonzero((gap_s > 0) & (gap_s <= SHORT_GAP_S))
        length_s = end - start
        gap_wh = gap_s[at] * (energy_wh[at] + energy_wh[at + 1]) / (length_s[at] + length_s[at + 1])
        return Spans(
            np.insert(start, at + 1, end[at]),
            np.insert(end, at + 1, start[at + 1]),
            np.insert(energy_wh, at + 1, gap_wh),
            np.insert(is_measured, at + 1, False),
        )


def is_prompt(times: Floats, thinned: Floats, slot_s: int) -> NDArray[np.bool_]:
    """Whether each sample was followed by the next as soon as is usual. Those in `thinned` once were."""
    # Thinning leaves alone the steps from one quarter-hour into the next.
    whole_s = np.diff(times)[np.diff(times // QUARTER_S) > 0]
    usual_s = min(np.median(whole_s), slot_s) if len(whole_s) else slot_s
    next_s: Floats = np.diff(times, append=times[-1:])
    return (next_s <= max(1.5 * float(usual_s), _PROMPT_S)) | np.isin(times, thinned)


def from_power(
    times: Floats, watts: Floats, now: float, holds_s: Ints | int, is_measured: NDArray[np.bool_]
) -> Spans:
    """A sample holds until the next one, and for `holds_s` at most."""
    end = np.minimum(np.append(times[1:], now)[: len(times)], times + holds_s).clip(times)
    return Spans(times, end, watts * (end - times) / HOUR_S, is_measured).bridged()


def from_register(
    times: Floats, gain_wh: Floats, is_measured: NDArray[np.bool_], heard: Floats | None
) -> Spans:
    """What a register gains is spread evenly since its last sample, however long ago that was."""
    if heard is not None:
        at, begins, ends = _times_of_gain(times, gain_wh, heard)
        times = np.insert(times, (at + 1).repeat(2), np.column_stack([begins, ends]).ravel())
        around = np.column_stack([at, at + 1]).ravel()
        gain_wh, is_measured = np.insert(gain_wh, around, 0), np.insert(is_measured, around, True)
    return Spans(times[:-1], times[1:], gain_wh, is_measured).bridged()


def _times_of_gain(times: Floats, gain_wh: Floats, heard: Floats) -> tuple[Ints, Floats, Floats]:
    """For a register that is silent while it rests: its long silences, and when it made each one's gain.

    One ordinary step was made just before the silence ended. More was made in the outage that hid it, if
    `heard`, the times of all sources' samples, shows one in which the register could have gained so much.
    """
    span_s = np.diff(times)
    is_step = np.zeros(len(span_s), bool)
    is_step[:-1] = (span_s[:-1] > np.maximum(8 * span_s[1:], POWER_HOLDS_S)) & (
        gain_wh[:-1] <= 2 * gain_wh[1:]
    )
    top_wh_per_s = np.nanmax(gain_wh / span_s, initial=0)
    silences = np.flatnonzero((gain_wh > 0) & (is_step | (span_s > HOUR_S)))
    begins, ends = times[silences], times[silences + 1]
    for number, at in enumerate(silences):
        inside = heard[heard.searchsorted(times[at]) : heard.searchsorted(times[at + 1], "right")]
        if is_step[at]:
            begins[number] = ends[number] - span_s[at + 1]
        elif len(inside) > 2:
            second, longest = (quiet_s := np.diff(inside)).argsort()[-2:]
            if quiet_s[longest] > max(
                2 * max(quiet_s[second], POWER_HOLDS_S), gain_wh[at] / top_wh_per_s / 2
            ):
                begins[number], ends[number] = inside[longest : longest + 2]
    return silences, begins, ends


def whole_wh(so_far_wh: Floats) -> Ints:
    """Each slot's energy, rounded so that none is lost."""
    return np.diff(np.rint(so_far_wh)).astype(np.int64)


def both_ways(parts: list[Spans], edges: Floats) -> tuple[Ints, Ints]:
    """What two registers would count in each slot of the sum of these signed flows."""
    knots = np.unique(np.concatenate([edges, *(bounds for part in parts for bounds in part[:2])]))
    flow_wh = np.diff(sum((part.so_far(part.energy_wh, knots) for part in parts), knots * 0), prepend=0)
    at = knots.searchsorted(edges)
    return whole_wh(flow_wh.clip(0).cumsum()[at]), whole_wh((-flow_wh).clip(0).cumsum()[at])
