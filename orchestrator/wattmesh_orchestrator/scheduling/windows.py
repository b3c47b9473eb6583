"""Lays wall-clock windows over the minutes of a trading day, which may skip or repeat an hour."""

from datetime import datetime
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from wattmesh_orchestrator.scheduling.household import DAY_MINUTES, Panels, Window
from wattmesh_protocol.slots import TradingDay
from wattmesh_protocol.units import Ints

Flags: TypeAlias = NDArray[np.bool_]

_QUARTER_MINUTES = 15


@lru_cache(maxsize=8)
def _wall_clock(day: TradingDay) -> Ints:
    quarters = (
        datetime.fromtimestamp(at, day.zone) for at in range(day.start, day.end, _QUARTER_MINUTES * 60)
    )
    starts = np.array([local.hour * 60 + local.minute for local in quarters], np.int64)
    return np.add.outer(starts, np.arange(_QUARTER_MINUTES)).ravel()


def _length(window: Window) -> int:
    return (window.end_minute - window.start_minute) % DAY_MINUTES or DAY_MINUTES


def applies(window: Window, day: TradingDay) -> bool:
    return day.date.weekday() in window.weekdays


def open_minutes(window: Window, day: TradingDay) -> Flags:
    clock, start = _wall_clock(day), window.start_minute % DAY_MINUTES
    end = start + _length(window)
    return (
        (clock >= start) & (clock < end)
        if end <= DAY_MINUTES
        else (clock >= start) | (clock < end - DAY_MINUTES)
    )


def per_slot(minutes: Flags, day: TradingDay) -> Ints:
    counts: Ints = minutes.reshape(day.slots, -1).sum(axis=1)
    return counts


def energy_wh(power_w: int, minutes_so_far: Ints) -> Ints:
    """Whole Wh in each slot, from the minutes run by its end. Rounding the running sum loses nothing."""
    so_far_wh = power_w * minutes_so_far // 60
    slot_wh = so_far_wh.copy()
    slot_wh[..., 1:] -= so_far_wh[..., :-1]
    return slot_wh


def unbroken_runs(allowed: Flags, minutes: int, day: TradingDay) -> tuple[Ints, int]:
    """For each start worth trying, the minutes run by the end of each slot; and the minutes not allowed.

    Cost is linear in the start except where the run's start or end meets a slot's or the window's edge.
    """
    slot_minutes = day.slot_s // 60
    length = min(minutes, len(allowed))
    so_far = np.concatenate(([0], allowed.cumsum()))
    inside = so_far[length:] - so_far[: len(so_far) - length]
    best = inside == inside.max()
    edge = np.ones_like(best)
    edge[1:-1] = ~(best[:-2] & best[2:])
    edge[::slot_minutes] = edge[-length % slot_minutes :: slot_minutes] = True
    slot_ends = np.arange(slot_minutes, len(allowed) + 1, slot_minutes)
    run_so_far = slot_ends - np.flatnonzero(best & edge)[:, None]
    return np.minimum(np.maximum(run_so_far, 0), length), minutes - int(inside.max())


def panels_wh(panels: Panels, day: TradingDay) -> Ints:
    daylight = panels.daylight
    phase = (_wall_clock(day) + 0.5 - daylight.start_minute) % DAY_MINUTES / _length(daylight)
    irradiance = panels.peak_irradiance_w_m2 * np.sin(np.pi * np.minimum(phase, 1)) ** 2
    power_w = panels.efficiency * panels.area_m2 * irradiance * (1 - 0.005 * (panels.temperature_c - 25))
    generation_wh: Ints = np.rint(power_w.reshape(day.slots, -1).sum(axis=1) / 60).astype(np.int64)
    return generation_wh
