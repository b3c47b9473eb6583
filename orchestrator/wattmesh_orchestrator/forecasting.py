"""Forecasts of load and generation from a member's own past, from an hour to a week ahead."""

from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from wattmesh_orchestrator.readings import Readings
from wattmesh_protocol.slots import DAY_S, HOUR_S, TradingDay
from wattmesh_protocol.units import MAX_WH, Ints

HISTORY_DAYS = 28

_DAILY_DECAY = 0.85
_RECENT_S = 2 * HOUR_S
_NEWS_HALF_LIFE_S = 3 * HOUR_S
_TYPICAL_LOAD_W = 600
_TYPICAL_PEAK_W = 2500


def forecast(past: Readings, day: TradingDay, *, generates: bool) -> Readings:
    """Each slot's weighted mean over the days before, corrected by how the last hours differed from theirs.

    With no past at all, it is a typical home, with typical panels if the member generates.
    """
    recent = past.slot_starts()[-_RECENT_S // past.slot_s :]
    instants = np.concatenate([recent, day.slot_starts()])
    lags = np.arange(1, (day.end - past.start) // DAY_S + 1)
    solar = instants - lags[:, None] * DAY_S
    # The sun keeps to UTC, while people follow the clock on the wall.
    offsets = np.array([_noon_offset_s(day, lag) for lag in (0, *lags.tolist())])
    social = solar + (offsets[0] - offsets[1:])[:, None]

    hours = (instants - day.start + day.slot_s / 2) % DAY_S / HOUR_S
    sunny_w = _TYPICAL_PEAK_W * generates * np.maximum(0, np.cos((hours - 12.5) * np.pi / 12))
    usual_load_wh = past.load_wh.mean() if len(recent) else _TYPICAL_LOAD_W * day.slot_s / HOUR_S
    load_wh = _mean(past, past.load_wh, social, np.full(len(instants), usual_load_wh))
    generation_wh = _mean(past, past.generation_wh, solar, sunny_w * day.slot_s / HOUR_S)

    known = len(recent)
    if known:
        freshness = 0.8 * 0.5 ** (np.maximum(instants - past.end, 0) / _NEWS_HALF_LIFE_S)
        load_wh += freshness * (past.load_wh[-known:].mean() - load_wh[:known].mean())
        # Clouds scale the sun. The added tenth keeps dawn's small numbers from giving wild ratios.
        damping = generation_wh.max() * known / 10 + 1
        ratio = (past.generation_wh[-known:].sum() + damping) / (generation_wh[:known].sum() + damping)
        generation_wh *= 1 + freshness * (ratio - 1)
    whole = (np.rint(wh[known:]).clip(0, MAX_WH).astype(np.int64) for wh in (load_wh, generation_wh))
    return Readings(day.start, day.slot_s, *whole)


def _noon_offset_s(day: TradingDay, lag: int) -> int:
    offset = datetime.fromtimestamp(day.start + 12 * HOUR_S - lag * DAY_S, day.zone).utcoffset()
    return int(offset.total_seconds()) if offset else 0


def _mean(
    past: Readings, values: Ints, instants: Ints, otherwise: NDArray[np.float64]
) -> NDArray[np.float64]:
    if not len(values):
        return otherwise
    index = (instants - past.start) // past.slot_s
    weights = ((index >= 0) & (index < len(values))) * _DAILY_DECAY ** np.arange(len(instants))[:, None]
    weight = weights.sum(axis=0)
    sums = (values.take(index, mode="clip") * weights).sum(axis=0)
    mean: NDArray[np.float64] = np.divide(sums, weight, out=otherwise, where=weight > 0)
    return mean
