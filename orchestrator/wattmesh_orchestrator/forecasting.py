"""Forecasts of load and generation from a member's own past."""

from datetime import datetime

import numpy as np

from wattmesh_orchestrator.readings import Readings
from wattmesh_protocol.slots import DAY_S, HOUR_S, TradingDay
from wattmesh_protocol.units import Ints

HISTORY_DAYS = 28
_DAILY_DECAY = 0.8


def forecast(past: Readings, day: TradingDay) -> Readings:
    """Each slot's mean over the days before, in which recent days weigh most."""
    lags = np.arange(1, (day.start - past.start) // DAY_S + 2)
    solar = day.slot_starts() - lags[:, None] * DAY_S
    # The sun keeps to UTC, while people follow the clock on the wall.
    offsets = np.array([_noon_offset_s(day, lag) for lag in (0, *lags.tolist())])
    social = solar + (offsets[0] - offsets[1:])[:, None]
    return Readings(
        day.start, day.slot_s, _mean(past, past.load_wh, social), _mean(past, past.generation_wh, solar)
    )


def _noon_offset_s(day: TradingDay, lag: int) -> int:
    offset = datetime.fromtimestamp(day.start + 12 * HOUR_S - lag * DAY_S, day.zone).utcoffset()
    return int(offset.total_seconds()) if offset else 0


def _mean(past: Readings, values: Ints, instants: Ints) -> Ints:
    if not len(values):
        return np.zeros(instants.shape[1], np.int64)
    index = (instants - past.start) // past.slot_s
    weights = ((index >= 0) & (index < len(values))) * _DAILY_DECAY ** np.arange(len(instants))[:, None]
    sums = (values.take(index, mode="clip") * weights).sum(axis=0)
    mean: Ints = np.rint(sums / np.maximum(weights.sum(axis=0), 1e-30)).astype(np.int64)
    return mean
