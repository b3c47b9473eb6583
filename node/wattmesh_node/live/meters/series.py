"""One source's samples: which of them are believed, what they show in each slot, and which must be kept."""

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
"""The power of a source that says that it has none. It is never believed."""
SILENT_METER_S = 3 * HOUR_S


class Series:
    def __init__(self, wire: Wire, samples: Samples, heard: Floats, bound: Bound, slot_s: int) -> None:
        """`heard` holds the times of all sources' samples, and ends with the present."""
        self.wire, self._heard, self._bound, self._slot_s = wire, heard, bound, slot_s
        self.times, self._values, self._thinned = samples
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
            quality[(quality == Quality.UNKNOWN) & self._rests((edges[:-1] + edges[1:]) / 2)] = at_rest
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
        chosen = (self.times < until) & (self.is_believed | (self.wire.kind == POWER))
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
        sign = -1 if not wire.is_signed and np.sign(self._values).sum() < 0 else 1
        register_wh, direction = self._values * sign * abs(wire.scale), sign * np.sign(wire.scale)
        count = judge_register(self.times, register_wh, self._bound, is_signed=wire.is_signed)
        times, is_believed = self.times[count.kept], np.isin(np.arange(len(self.times)), count.kept)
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
        is_believed = ~too_high(watts, self._bound)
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


def _silence_s(times: Floats, moments: Floats) -> Floats:
    """How long the silence around each moment is."""
    return np.diff(times, prepend=-np.inf, append=np.inf)[times.searchsorted(moments)]
