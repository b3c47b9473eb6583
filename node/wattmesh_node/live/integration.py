"""Turns samples taken at any times into energy in slots."""

from typing import NamedTuple

import numpy as np

from wattmesh_protocol.slots import DAY_S, HOUR_S
from wattmesh_protocol.units import Floats, Ints

POWER_HOLDS_S = 15 * 60
REGISTER_SPANS_S = DAY_S
MAX_WATTS = 10**8


class Spans(NamedTuple):
    """Stretches of time that do not overlap, in order, and the energy in each."""

    start: Floats
    end: Floats
    energy_wh: Floats


def from_power(times: Floats, watts: Floats, now: float) -> Spans:
    """A sample holds until the next one, and for a quarter of an hour at most."""
    end = np.minimum(np.append(times[1:], now)[: len(times)], times + POWER_HOLDS_S).clip(times)
    return Spans(times, end, watts * (end - times) / HOUR_S)


def from_register(times: Floats, register_wh: Floats) -> Spans:
    """What a register gains is spread evenly since its last sample. A fall or a leap is unknown.

    A single sample that dips and comes back, as some meters send on restart, is left out.
    """
    keep = np.ones(len(times), bool)
    keep[1:-1] = (register_wh[1:-1] >= register_wh[:-2]) | (register_wh[2:] < register_wh[:-2])
    times, gain_wh = times[keep], np.diff(register_wh[keep])
    span_s = np.diff(times)
    known = (gain_wh >= 0) & (span_s <= REGISTER_SPANS_S) & (gain_wh <= MAX_WATTS * span_s / HOUR_S)
    return Spans(times[:-1][known], times[1:][known], gain_wh[known])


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
