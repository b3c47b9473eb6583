"""The days that a plan looks over, which may skip or repeat an hour, and where windows lie in them."""

from datetime import timedelta
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.scheduling.household import Panels, Window
from wattmesh_protocol.network_limits import clock_quarters
from wattmesh_protocol.slots import DAY_MINUTES, TradingDay, trading_day
from wattmesh_protocol.units import Ints

WEEK = 7
"""A store's best charge can turn on a weekend's prices or trips."""

_QUARTER_MINUTES = 15


class Span(NamedTuple):
    """One opening of a window, in minutes from today's start."""

    day: int
    """The day on which it begins: 0 is today, and -1 yesterday."""
    start: int
    end: int


class Horizon:
    def __init__(self, today: TradingDay, count: int) -> None:
        self.today, self.slot_minutes = today, today.slot_s // 60
        dates = (today.date + timedelta(offset) for offset in range(-1, count + 1))
        around = [trading_day(when, today.zone.key, _QUARTER_MINUTES) for when in dates]
        self.days = [TradingDay(day.date, day.zone, day.start, day.end, today.slot_s) for day in around[1:-1]]
        self.midnights = np.cumsum([day.slots for day in self.days]) - 1
        """Each day's last slot."""
        self.slots = int(self.midnights[-1]) + 1
        self.minutes, self.midnight = self.slots * self.slot_minutes, today.slots * self.slot_minutes
        clock = np.concatenate([_wall_clock(day) + n * DAY_MINUTES for n, day in enumerate(around, -1)])
        self._before = (today.start - around[0].start) // 60
        self._clock = clock[self._before :][: self.minutes]
        # A time that is repeated counts when it first comes.
        self._reached = np.maximum.accumulate(clock)

    def spans(self, window: Window) -> list[Span]:
        """From yesterday's on. The last may end after the horizon."""
        weekday = self.today.date.weekday()
        days = [day for day in range(-1, len(self.days)) if (weekday + day) % 7 in window.weekdays]
        starts = np.array(days, np.int64) * DAY_MINUTES + window.start_minute % DAY_MINUTES
        edges = self._reached.searchsorted([starts, starts + window.minutes]) - self._before
        return list(map(Span, days, *edges.tolist()))

    def so_far(self, start: int, end: int) -> Ints:
        """How many of these minutes have passed at each edge of a slot, the first included."""
        edges = np.arange(0, self.minutes + 1, self.slot_minutes) - start
        return np.minimum(np.maximum(edges, 0), end - start)

    def energy_wh(self, power_w: int, start: int, end: int) -> Ints:
        """Whole Wh in each slot. Rounding the running sum loses nothing."""
        so_far_wh = power_w * self.so_far(start, end) // 60
        return so_far_wh[1:] - so_far_wh[:-1]

    def panels_wh(self, panels: Panels) -> Ints:
        daylight = panels.daylight
        phase = (self._clock + 0.5 - daylight.start_minute) % DAY_MINUTES / daylight.minutes
        irradiance = panels.peak_irradiance_w_m2 * np.sin(np.pi * np.minimum(phase, 1)) ** 2
        power_w = panels.efficiency * panels.area_m2 * irradiance * (1 - 0.005 * (panels.temperature_c - 25))
        generation_wh: Ints = np.rint(power_w.reshape(self.slots, -1).sum(axis=1) / 60).astype(np.int64)
        return generation_wh


@lru_cache(maxsize=4)
def horizon_of(today: TradingDay, days: int = WEEK) -> Horizon:
    return Horizon(today, days)


def _wall_clock(day: TradingDay) -> Ints:
    return np.add.outer(clock_quarters(day) * _QUARTER_MINUTES, np.arange(_QUARTER_MINUTES)).ravel()
