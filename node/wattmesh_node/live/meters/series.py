"""One source's samples: which of them are believed, what they show in each slot, and which must be kept.

Power that is sent on change holds for three hours at most, unless it is zero. If no source at all is heard
for that long, it is an outage. An inverter that says it has no value is taken to sleep, for up to a day.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from wattmesh_formats.meters.plausibility import Bound, judge_register, too_high
from wattmesh_formats.series.spans import row_lengths
from wattmesh_node.live.meters import integration
from wattmesh_node.live.meters.store import Samples
from wattmesh_node.live.meters.wiring import POWER, REGISTER, ROWS, Wire
from wattmesh_orchestrator.accounts.readings import Quality
from wattmesh_protocol.network_limits import QUARTER_S
from wattmesh_protocol.slots import DAY_S, HOUR_S
from wattmesh_protocol.units import Floats, Ints

NO_VALUE = 1e30
"""The sample of a source that says that it has none. It is never believed."""
SILENT_METER_S = 3 * HOUR_S
FAINT_SHARE = 0.1
"""Of its highest power. An inverter that gives up at more has failed, and not fallen asleep."""


class Series:
    def __init__(self, wire: Wire, samples: Samples, heard: Floats, bound: Bound, slot_s: int) -> None:
        """`heard` holds the times of all sources' samples, and ends with the present."""
        self.wire, self._heard, self._bound, self._slot_s = wire, heard, bound, slot_s
        self.times, self._values, self._thinned = samples
        self.has_value = self._values < NO_VALUE / 2
        self.breaks, self._origin_wh = self.times[:0], 0.0
        """The times at which a register was found reset or replaced."""
        self.is_believed, self.spans = self._counted() if wire.kind == REGISTER else self._held()

    def energy_wh(self, edges: Floats) -> Ints:
        """A register is rounded as it would show itself, whichever of its samples are still kept."""
        return integration.whole_wh(self._origin_wh + self.spans.so_far(self.spans.energy_wh, edges))

    def quality(self, edges: Floats) -> Ints:
        quality = self.spans.quality(edges)
        if self.wire.sleeps or self.wire.on_change:
            at_rest = Quality.MEASURED if self.wire.on_change else Quality.ESTIMATED
            is_open, middles = quality == Quality.UNKNOWN, (edges[:-1] + edges[1:]) / 2
            quality[is_open & self._rests(middles)] = at_rest
            if not self.has_value.all():
                quality[is_open] = np.maximum(quality, self._without_value(edges))[is_open]
        if self._bound.is_firm:
            quality[np.abs(self.energy_wh(edges)) > self._bound.watts * np.diff(edges) / HOUR_S] = (
                Quality.UNKNOWN
            )
        return quality

    def thinned(self, until: float) -> Floats | None:
        """Fewer samples before that time, with the same energy in every slot. None if none can go.

        Each is a time, a value, and the time up to which it stands for others.
        """
        if self.wire.kind == ROWS:
            return None
        chosen = (self.times < until) & (self.is_believed | ~self.has_value | (self.wire.kind == POWER))
        times, values = self.times[chosen], self._values[chosen]
        # Of each run within a quarter-hour, the first and the last stay. A silence or a break ends a run.
        begins = np.diff(times // QUARTER_S, prepend=-1) != 0
        begins[1:] |= np.diff(self.is_believed[chosen]) | np.isin(times[1:], self.breaks)
        begins[1:] |= ~self._is_prompt(times)[:-1]
        begins[2:] |= np.diff(times[:-1]) > QUARTER_S
        if self.wire.is_signed:
            # So does a turn of its direction, once a minute at most.
            flow = values if self.wire.kind == POWER else np.diff(values, append=values[-1:])
            turns = np.flatnonzero(np.diff(flow < 0)) + 1
            begins[turns[np.unique(times[turns] // 60, return_index=True)[1]]] = True
        stays = np.flatnonzero(begins | np.roll(begins, -1))
        if len(stays) == np.count_nonzero(self.times < until):
            return None
        at = np.flatnonzero(begins[stays[:-1]] & ~begins[stays[1:]])
        first, last, ends = stays[at], stays[at + 1], times[stays]
        ends[at] = times[last]
        if self.wire.kind == POWER:
            sums = np.add.reduceat(values * np.diff(times, append=times[-1]), stays)[at]
            values[first] = sums / (times[last] - times[first])
        return np.column_stack([times[stays], values[stays], ends])

    def _counted(self) -> tuple[NDArray[np.bool_], integration.Spans]:
        wire = self.wire
        # A meter that reports its energy below zero has a register that counts down.
        times, values = self.times[self.has_value], self._values[self.has_value]
        sign = -1 if not wire.is_signed and np.sign(values).sum() < 0 else 1
        register_wh, direction = values * sign * abs(wire.scale), sign * np.sign(wire.scale)
        # A lone register may count one direction only. Then all its falls are resets, to near zero.
        before, after = register_wh[:-1], register_wh[1:]
        is_net = wire.is_signed and bool(((after < before) & ((after < 0) | (after > before / 5))).any())
        count = judge_register(times, register_wh, self._bound, is_signed=is_net)
        times = times[count.kept]
        is_believed = np.isin(self.times, times)
        self.breaks, self._origin_wh = times[1:][count.is_break], direction * register_wh[:1].sum() % 1
        is_still = (count.gain_wh == 0) & (not wire.is_signed)
        is_measured = (self._is_prompt(times)[:-1] | is_still) & ~count.is_break
        heard = self._heard if wire.sleeps or wire.on_change else None
        spans = integration.from_register(times, count.gain_wh, is_measured, heard)
        return is_believed, spans._replace(energy_wh=spans.energy_wh * direction)

    def _held(self) -> tuple[NDArray[np.bool_], integration.Spans]:
        times, watts, end = self.times, self._values * self.wire.scale, self._heard[-1]
        holds_s: Ints | int = integration.POWER_HOLDS_S
        is_measured = np.ones(len(times), bool)
        if self.wire.kind == ROWS:
            lengths_s = row_lengths(
                minutes := np.rint(times / 60).astype(np.int64) * 60, minutes * 0, "start"
            )
            holds_s = np.where((lengths_s > 0) & (lengths_s <= HOUR_S), lengths_s, self._slot_s)
            times, watts, end = minutes.astype(np.float64), watts * HOUR_S / holds_s, np.inf
        elif self.wire.on_change:
            holds_s = integration.UNCHANGED_POWER_HOLDS_S
        else:
            is_measured = self._is_prompt(times)
        is_believed = self.has_value & ~too_high(watts * self.has_value, self._bound)
        watts = np.where(is_believed, watts, np.nan)
        return is_believed, integration.from_power(times, watts, end, holds_s, is_measured)

    def _is_prompt(self, times: Floats) -> NDArray[np.bool_]:
        is_prompt = integration.is_prompt(times, self._thinned, self._slot_s)
        return is_prompt | (self.wire.on_change & (np.diff(times, append=times[-1:]) <= self._slot_s))

    def _rests(self, moments: Floats) -> NDArray[np.bool_]:
        """Whether its silence means no energy, and not a dead sensor or an outage of all sources."""
        is_heard = _silence_s(self._heard, moments) <= SILENT_METER_S
        if not self.wire.on_change:
            own = np.concatenate([self._heard[:1], self.times, self._heard[-1:]])
            return is_heard & (_silence_s(own, moments) <= DAY_S)
        last_value = np.append(0, self._values)[self.times.searchsorted(moments)]
        is_still: NDArray[np.bool_] = last_value == 0
        return is_heard & (is_still | self.wire.sleeps | (self.wire.kind == REGISTER))

    def _without_value(self, edges: Floats) -> Ints:
        """The best that each slot can be, given when the source has said that it has no value."""
        quality, alive = np.zeros(len(edges) - 1, np.int64), np.append(self.times[self.has_value], np.inf)
        begins = self.times[~self.has_value]
        ends = np.minimum(alive[alive.searchsorted(begins)], np.maximum(begins, self._heard[-1]))
        is_by_day, has_failed = self._habits(edges, begins) if self.wire.sleeps else (True, begins > 0)
        for begin, end, is_failure in zip(begins, ends, has_failed, strict=True):
            within = np.diff(edges.clip(begin, end)) > 0
            is_unknown = (is_failure & is_by_day) | (end - begin > DAY_S)
            np.maximum(
                quality, within * np.where(is_unknown, Quality.UNKNOWN, Quality.ESTIMATED), out=quality
            )
        return quality

    def _habits(self, edges: Floats, stops: Floats) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Which slots lie in an inverter's working hours, and which of these stops cut its work short."""
        so_far = partial(self.spans.so_far, np.abs(self.spans.energy_wh))
        quarters = np.unique(self.times // QUARTER_S) * QUARTER_S
        energy_wh = so_far(quarters + QUARTER_S) - so_far(quarters)
        faint_wh = FAINT_SHARE * energy_wh.max()
        has_failed = so_far(stops) - so_far(stops - QUARTER_S) > faint_wh
        if not len(working := np.unique(quarters[energy_wh > faint_wh] % DAY_S)):
            return np.zeros(len(edges) - 1, bool), has_failed
        # Its night is the longest time of day in which it has never worked.
        pauses_s = np.diff(working, append=working[0] + DAY_S)
        dusk = working[pauses_s.argmax()] + QUARTER_S
        return ((edges[:-1] + edges[1:]) / 2 - dusk) % DAY_S >= pauses_s.max() - QUARTER_S, has_failed


def _silence_s(times: Floats, moments: Floats) -> Floats:
    """How long the silence around each moment is."""
    return np.diff(times, prepend=-np.inf, append=np.inf)[times.searchsorted(moments)]
