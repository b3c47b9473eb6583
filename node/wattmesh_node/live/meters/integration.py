"""Turns samples taken at any times into energy in slots."""

from typing import NamedTuple

import numpy as np

from wattmesh_protocol.slots import DAY_S, HOUR_S
from wattmesh_protocol.units import Floats, Ints

POWER_HOLDS_S = 15 * 60
UNCHANGED_POWER_HOLDS_S = 3 * HOUR_S
REGISTER_SPANS_S = DAY_S
MAX_WATTS = 10**8


class Spans(NamedTuple):
    """Stretches of time that do not overlap, in order, and the energy in each."""

    start: Floats
    end: Floats
    energy_wh: Floats


def from_power(times: Floats, watts: Floats, now: float, holds_s: int) -> Spans:
    """A sample holds until the next one, and for `holds_s` at most."""
    end = np.minimum(np.append(times[1:], now)[: len(times)], times + holds_s).clip(times)
    return Spans(times, end, watts * (end - times) / HOUR_S)


def from_register(times: Floats, register_wh: Floats, heard: Floats | None = None) -> Spans:
    """What a register gains is spread evenly since its last sample. A fall or a leap is unknown.

    What some meters send on restart is left out: a single sample that dips and comes back, or a run of zeros.
    """
    counting = np.flatnonzero(register_wh)
    after = np.searchsorted(counting, np.arange(len(times)))
    between = (register_wh == 0) & (after > 0) & (after < len(counting))
    between[between] = register_wh[counting[after[between]]] >= register_wh[counting[after[between] - 1]]
    times, register_wh = times[~between], register_wh[~between]
    keep = np.ones(len(times), bool)
    keep[1:-1] = (register_wh[1:-1] >= register_wh[:-2]) | (register_wh[2:] < register_wh[:-2])
    times, register_wh = times[keep], register_wh[keep]
    if heard is not None:
        times, register_wh = _with_rests(times, register_wh, heard)
    span_s, gain_wh = np.diff(times), np.diff(register_wh)
    known = (gain_wh >= 0) & (span_s <= REGISTER_SPANS_S) & (gain_wh <= MAX_WATTS * span_s / HOUR_S)
    return Spans(times[:-1][known], times[1:][known], gain_wh[known])


def _with_rests(times: Floats, register_wh: Floats, heard: Floats) -> tuple[Floats, Floats]:
    """For a register that is silent while it rests: narrows down when it made the gain of a long silence.

    One ordinary step was made just before the silence ended. More was made in the outage that hid it, if
    `heard`, the times of all sources' samples, shows one in which the register could have gained so much.
    """
    span_s, gain_wh = np.diff(times), np.diff(register_wh)
    is_step = np.zeros(len(span_s), bool)
    is_step[:-1] = (span_s[:-1] > 8 * span_s[1:]) & (gain_wh[:-1] <= 2 * gain_wh[1:])
    top_wh_per_s = (gain_wh / span_s).max(initial=0)
    for at in np.flatnonzero((gain_wh > 0) & (is_step | (span_s > HOUR_S)))[::-1]:
        start, end = times[at : at + 2]
        if is_step[at]:
            start = end - span_s[at + 1]
        elif len(inside := heard[(heard >= start) & (heard <= end)]) > 2:
            second, longest = (quiet_s := np.diff(inside)).argsort()[-2:]
            if quiet_s[longest] > max(2 * quiet_s[second], gain_wh[at] / top_wh_per_s / 2):
                start, end = inside[longest : longest + 2]
        times = np.insert(times, at + 1, [start, end])
        register_wh = np.insert(register_wh, at + 1, register_wh[at : at + 2])
    return times, register_wh


def in_slots(spans: Spans, edges: Ints) -> tuple[Ints, Floats]:
    """Each slot's energy, rounded so that none is lost, and the share of it that the spans cover."""
    if not len(spans.start):
        return np.zeros(len(edges) - 1, np.int64), np.zeros(len(edges) - 1)
    knots = np.column_stack([spans.start, spans.end]).ravel()

    def so_far(amounts: Floats) -> Floats:
        sums = amounts.cumsum()
        reached: Floats = np.interp(edges, knots, np.column_stack([sums - amounts, sums]).ravel())
        return reached

    energy_wh = np.diff(np.rint(so_far(spans.energy_wh))).astype(np.int64)
    return energy_wh, np.diff(so_far(spans.end - spans.start)) / np.diff(edges)
