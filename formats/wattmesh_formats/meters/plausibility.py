"""Judges which readings a meter can really have shown, for files and live meters alike.

Readings are left out where a register dips or spikes and comes back, falls far and stands still, or hangs and
then leaps. A register that begins anew near zero counts from zero. One that goes on from another count is a
new meter, and only that step is a gap.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wattmesh_protocol.slots import HOUR_S
from wattmesh_protocol.units import Floats, Ints

MAX_WATTS = 10**8
TIMES_USUAL = 10
SHORT_GAP_S = 2 * HOUR_S
"""The longest that the readings around it can stand in for."""

# More than any home's fuses carry. It lasts for so long at most, which fills two cars.
_HOME_W, _HOME_LASTS_S = 50_000, 4 * HOUR_S
# A connection's rating is a mean over a slot, and its fuses bear more for a while.
_OVERLOAD = 2
# A register may count in coarse steps, or be read more often than it is updated.
_SHORTEST_S = 15 * 60
_FEW_READINGS = 3


class Bound(NamedTuple):
    """A power that is always believed. Unless it is firm, so is more that is like the meter's others."""

    watts: float = _HOME_W
    is_firm: bool = False

    @classmethod
    def of(cls, connection_w: int | None, past_w: Floats) -> "Bound":
        if connection_w is None:
            return cls(max(_HOME_W, TIMES_USUAL * _usual_w(past_w)))
        return cls(_OVERLOAD * max(connection_w, _usual_w(past_w)), is_firm=True)


ANY_METER = Bound()


class Count(NamedTuple):
    """What a register has counted."""

    kept: Ints
    """The readings that are believed."""
    gain_wh: Floats
    """From each of them to the next, or NaN if that is unknown."""
    is_break: NDArray[np.bool_]
    """It was reset or replaced in between. If it began anew near zero, it has gained what it then shows."""


def too_high(power_w: Floats, bound: Bound = ANY_METER) -> NDArray[np.bool_]:
    """Among consecutive powers, those past the bound that are far above the usual, and do not last."""
    size_w = np.abs(power_w)
    if bound.is_firm:
        return size_w > bound.watts
    is_unusual = size_w > max(bound.watts, TIMES_USUAL * _usual_w(size_w))
    run = np.cumsum(~is_unusual)
    lasts = (np.bincount(run, is_unusual)[run] > _FEW_READINGS) | (size_w <= _HOME_W)
    is_alone: NDArray[np.bool_] = size_w > TIMES_USUAL * _beside(power_w)
    return (is_unusual & (is_alone | ~lasts)) | (size_w > MAX_WATTS)


def judge_register(
    times: Floats, register_wh: Floats, bound: Bound = ANY_METER, *, is_signed: bool = False
) -> Count:
    """`times` must rise. A signed register runs backwards while energy flows the other way."""
    register = _Register(np.arange(len(times)), times, register_wh, bound)
    # The shortest go first, so that a spike is not taken for the end of a long dip.
    reach = 1
    while not is_signed and reach < 4 * len(register.rows) and (register.gain_wh < 0).any():
        before, register = register, register.without(register.dips_and_spikes(reach))
        reach *= 4 if register is before else 1
    register = register.without(register.leaps_that_cancel(is_signed=is_signed))
    register = register.without(register.stuck())
    is_break = register.leaps() | ((register.gain_wh < 0) & (not is_signed))
    anew_wh = np.where(register.restarts & (not is_signed), register.values[1:], np.nan)
    return Count(register.rows, np.where(is_break, anew_wh, register.gain_wh), is_break)


class _Register:
    """Its methods find runs of readings to leave out, each as its first and the one after its last."""

    def __init__(self, rows: Ints, times: Floats, values: Floats, bound: Bound) -> None:
        self.rows, self.times, self.values, self.bound = rows, times, values, bound
        self.span_s, self.gain_wh = np.diff(times), np.diff(values)
        changes = np.flatnonzero(self.gain_wh)
        since_s = np.diff(times[changes + 1], prepend=times[:1])
        self.usual_w = _usual_w(self.gain_wh[changes] * HOUR_S / since_s)
        self.is_beyond = np.abs(self.gain_wh) > self.most_wh(self.span_s)
        step_wh = np.maximum(
            self.gain_wh[~self.is_beyond].max(initial=0), self.usual_w * self.span_s / HOUR_S
        )
        self.restarts = (self.gain_wh < 0) & (values[1:] >= 0) & (values[1:] <= step_wh)

    def most_wh(self, span_s: Floats) -> Floats:
        span_s = np.maximum(span_s, _SHORTEST_S)
        if self.bound.is_firm:
            return self.bound.watts * span_s / HOUR_S
        usual_w = min(TIMES_USUAL * self.usual_w, MAX_WATTS)
        return np.maximum(self.bound.watts * np.minimum(span_s, _HOME_LASTS_S), usual_w * span_s) / HOUR_S

    def leaps(self) -> NDArray[np.bool_]:
        """A factory that starts up goes on at that pace, and a new meter's count does not."""
        power_w = self.gain_wh * HOUR_S / np.maximum(self.span_s, _SHORTEST_S)
        is_alone = np.abs(power_w) > np.minimum(TIMES_USUAL * _beside(power_w), MAX_WATTS)
        return self.is_beyond & (is_alone | self.bound.is_firm)

    def without(self, runs: Iterator[tuple[int, int]]) -> "_Register":
        keep = np.ones(len(self.rows), bool)
        for first, end in runs:
            # A run is judged by the readings on either side, so they must stay.
            if keep[first - 1 : end + 1].all():
                keep[first:end] = False
        if keep.all():
            return self
        return _Register(self.rows[keep], self.times[keep], self.values[keep], self.bound)

    def dips_and_spikes(self, reach: int) -> Iterator[tuple[int, int]]:
        """Of up to `reach` readings. After a fall it comes back up, or it had gone up just before."""
        for fall in np.flatnonzero(self.gain_wh < 0).tolist():
            ends = self._other_end(fall, np.arange(fall + 1, min(fall + 1 + reach, len(self.gain_wh))))
            starts = self._other_end(fall, np.arange(fall - 1, max(fall - 1 - reach, -1), -1))
            runs = [(fall + 1, step + 1) for step in ends]
            if self.values[fall + 1] > 0:
                runs += [(step + 1, fall + 1) for step in starts if self._is_minor(step, fall)]
            yield from sorted((run for run in runs if self._joins(*run)), key=lambda run: run[1] - run[0])

    def leaps_that_cancel(self, *, is_signed: bool) -> Iterator[tuple[int, int]]:
        after = np.flatnonzero(self.is_beyond) + 1
        for number, first in enumerate(after.tolist()):
            for end in after[number + 1 : number + 2 + _FEW_READINGS].tolist():
                turns = (steps := self.gain_wh[first - 1 : end]).min() < 0 < steps.max()
                goes_on = is_signed or self.values[end] >= self.values[first - 1]
                if turns and goes_on and self._is_minor(first, end) and self._joins(first, end):
                    yield first, end
                    break

    def stuck(self) -> Iterator[tuple[int, int]]:
        """It shows an old count and then catches up, or it has fallen far and has not moved since."""
        changes = np.flatnonzero(self.gain_wh)
        for number in np.flatnonzero(self.is_beyond[changes]).tolist():
            since, step = int(changes[number - 1]) if number else 0, int(changes[number])
            stuck_s = self.times[step + 1] - self.times[since]
            if 0 < self.gain_wh[step] <= 2 * self.usual_w * stuck_s / HOUR_S:
                yield since + 1, step + 1
            elif self.gain_wh[step] < 0 and step == changes[-1]:
                yield step + 1, len(self.rows)

    def _other_end(self, fall: int, steps: Ints) -> list[int]:
        """The first of these steps, which lead away from a fall, that makes up for it.

        That takes a jump. A register that was reset climbs past its old count step by step.
        """
        (high, low), rise_wh = self.values[fall : fall + 2], self.gain_wh[steps]
        ordinary_wh = min(TIMES_USUAL / 2 * self.usual_w, self.bound.watts) * self.span_s[steps] / HOUR_S
        is_past = np.where(steps > fall, self.values[steps + 1] >= high, self.values[steps] <= low)
        if self.restarts[fall] and low <= high / 5:
            is_jump, is_mirror = (rise_wh >= 0.9 * (high - low)) & (rise_wh > ordinary_wh), False
        else:
            is_jump = rise_wh >= (high - low) / 2
            # It may have counted on meanwhile, too high or too low by the same amount throughout.
            is_mirror = (rise_wh > ordinary_wh) & (np.abs(rise_wh - (high - low)) <= ordinary_wh)
        has_jumped = (is_jump.cumsum() > 0) | (np.abs(steps - fall) <= _FEW_READINGS)
        is_end = is_past & ((has_jumped & (is_past.cumsum() == 1)) | is_mirror)
        return [int(step) for step in steps[is_end][:1]]

    def _joins(self, first: int, end: int) -> bool:
        gain_wh, span_s = self.values[end] - self.values[first - 1], self.times[end] - self.times[first - 1]
        return bool(abs(gain_wh) <= self.most_wh(span_s))

    def _is_minor(self, first: int, end: int) -> bool:
        """Else these are the true readings, between two stale ones."""
        return 2 * (end - first) <= len(self.rows)


def _usual_w(power_w: Floats) -> float:
    """What a twentieth of the powers reach, and at least two."""
    falling_w = np.sort(power_w[(power_w > 0) & (power_w <= MAX_WATTS)])[::-1]
    return float(falling_w[len(falling_w) // 20 + 1 :].max(initial=0))


def _beside(power_w: Floats) -> Floats:
    """The greater of each one's two neighbours, in its own direction."""
    around, sign = np.pad(power_w, 1), np.sign(power_w)
    beside_w: Floats = np.maximum(around[:-2] * sign, around[2:] * sign)
    return beside_w
