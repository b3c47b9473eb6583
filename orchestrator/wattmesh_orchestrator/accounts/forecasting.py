"""Forecasts of load and generation from a member's own past, from an hour to a week ahead."""

from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_protocol.slots import DAY_S, HOUR_S, TradingDay
from wattmesh_protocol.units import MAX_WH, Floats, Ints

HISTORY_DAYS = 28
DAILY_DECAY = 0.85

_LEAST_WEIGHT = DAILY_DECAY**HISTORY_DAYS
_RECENT_S = 2 * HOUR_S
_NEWS_HALF_LIFE_S = 3 * HOUR_S
_TYPICAL_LOAD_W = 600
_TYPICAL_PEAK_W = 2500


def forecast(past: Readings, day: TradingDay, *, generates: bool) -> Readings:
    """Each slot's weighted mean over the days before, corrected by how the last hours differed from theirs.

    With no past at all, it is a typical home, with typical panels if the member generates.
    """
    outlook = _outlook(day, past.start, past.end)
    known = outlook.recent_slots
    usual_load_wh = past.load_wh.sum() / len(past.load_wh) if known else _TYPICAL_LOAD_W * day.slot_s / HOUR_S
    load_wh = outlook.carried_on(past.load_wh, outlook.social, usual_load_wh)
    generation_wh = outlook.solar.mean(outlook.solar.each(past.generation_wh), outlook.sunny_wh * generates)
    if known:
        # Clouds scale the sun. The added tenth keeps dawn's small numbers from giving wild ratios.
        damping = generation_wh.max() * known / 10 + 1
        ratio = (past.generation_wh[-known:].sum() + damping) / (generation_wh[:known].sum() + damping)
        generation_wh *= 1 + outlook.freshness * (ratio - 1)
    return Readings(day.start, day.slot_s, _whole_wh(load_wh[known:]), _whole_wh(generation_wh[known:]))


def _whole_wh(energy_wh: Ints | Floats) -> Ints:
    return np.minimum(np.maximum(np.rint(energy_wh), 0), MAX_WH).astype(np.int64)


def likely_errors(past: Readings, day: TradingDay, load_wh: Ints, generation_wh: Ints) -> tuple[Ints, Floats]:
    """Rows of how far the net load might lie above this forecast, and each one's weight in each slot.

    Each differs from it as a past day did from the usual one: its load by so much, and its sun by such a
    share. The last has no error, and counts only while there is hardly any past.
    """
    outlook = _outlook(day, past.start, past.end)
    today, social, solar = slice(outlook.recent_slots, None), outlook.social, outlook.solar
    loads_wh, generations_wh = social.each(past.load_wh), solar.each(past.generation_wh)
    more_wh, usual_wh = (loads_wh - social.mean(loads_wh, 0))[:, today], solar.mean(generations_wh, 0)
    sunnier = np.where(usual_wh > 0, generations_wh / np.maximum(usual_wh, 1e-9), 1)[:, today]
    errors_wh = _whole_wh(load_wh + more_wh) - _whole_wh(generation_wh * sunnier) + (generation_wh - load_wh)
    return np.concatenate([errors_wh, [load_wh * 0]]), outlook.error_weights


def equally_likely(rows_wh: Ints, weights: Floats, count: int) -> Ints:
    """So many rows that stand for the weighted ones: in each slot, the middles of equal parts of them."""
    rising, slot = rows_wh.argsort(axis=0), np.arange(rows_wh.shape[1])
    below = weights[rising, slot].cumsum(axis=0) / weights.sum(axis=0)
    places = (below < (np.arange(count)[:, None, None] + 0.5) / count).sum(axis=1)
    chosen_wh: Ints = rows_wh[rising[places, slot], slot]
    return chosen_wh


def continued(values: Floats, past: Readings, day: TradingDay, *, by_sun: bool) -> Floats:
    """The same forecast for any series over the past's slots, which may be negative or unknown (NaN)."""
    outlook = _outlook(day, past.start, past.end)
    lookback = outlook.solar if by_sun else outlook.social
    # An unknown slot takes the mean of the known ones at its time of day.
    is_known, time_of_day = np.isfinite(values), np.arange(len(values)) % (DAY_S // past.slot_s)
    sums, counts = (np.bincount(time_of_day, np.where(is_known, part, 0)) for part in (values, 1))
    values = np.where(is_known, values, (sums / np.where(counts, counts, np.nan))[time_of_day])
    return outlook.carried_on(values, lookback, values.mean())[outlook.recent_slots :]


class _Lookback:
    """The past slots that each slot is compared with: a row for each day back."""

    def __init__(self, slots: Ints, past_slots: int) -> None:
        is_known = (slots >= 0) & (slots < past_slots)
        self._slots = np.where(is_known, slots, past_slots)
        self.weights = is_known * DAILY_DECAY ** np.arange(len(slots), dtype=np.float64)[:, None]
        self._weight = self.weights.sum(axis=0)

    def each(self, values: Ints | Floats) -> Floats:
        # Slots outside the past point to the appended zero.
        return np.concatenate([values, [0]], dtype=np.float64)[self._slots]

    def mean(self, each: Floats, otherwise: Floats | float) -> Floats:
        means: Floats = np.full(len(self._weight), otherwise, np.float64)
        np.divide((each * self.weights).sum(axis=0), self._weight, out=means, where=self._weight > 0)
        return means


class _Outlook(NamedTuple):
    """What no reading changes. The arrays cover the past's last slots, and then the day's."""

    recent_slots: int
    social: _Lookback
    solar: _Lookback
    sunny_wh: Floats
    freshness: Floats
    error_weights: Floats
    """Of the day's slots alone, as `likely_errors` returns them."""

    def carried_on(self, values: Ints | Floats, lookback: _Lookback, otherwise: float) -> Floats:
        expected = lookback.mean(lookback.each(values), otherwise)
        if known := self.recent_slots:
            expected += self.freshness * (values[-known:].sum() / known - expected[:known].sum() / known)
        return expected


@lru_cache(maxsize=16)
def _outlook(day: TradingDay, past_start: int, past_end: int) -> _Outlook:
    past = np.arange(past_start, past_end, day.slot_s)
    recent = past[-_RECENT_S // day.slot_s :]
    instants = np.concatenate([recent, day.slot_starts()])
    lags = np.arange(1, (day.end - past_start) // DAY_S + 1)
    solar = instants - lags[:, None] * DAY_S
    # The sun keeps to UTC, while people follow the clock on the wall.
    offsets = np.array([_noon_offset_s(day, lag) for lag in (0, *lags.tolist())])
    social = solar + (offsets[0] - offsets[1:])[:, None]
    hours = (instants - day.start + day.slot_s / 2) % DAY_S / HOUR_S
    sunny_w = _TYPICAL_PEAK_W * np.maximum(0, np.cos((hours - 12.5) * np.pi / 12))
    by_clock, by_sun = (_Lookback((own - past_start) // day.slot_s, len(past)) for own in (social, solar))
    weights = np.minimum(by_clock.weights, by_sun.weights)[:, len(recent) :]
    return _Outlook(
        len(recent),
        by_clock,
        by_sun,
        sunny_w * day.slot_s / HOUR_S,
        0.8 * 0.5 ** (np.maximum(instants - past_end, 0) / _NEWS_HALF_LIFE_S),
        np.vstack([weights, np.full(day.slots, _LEAST_WEIGHT)]),
    )


def _noon_offset_s(day: TradingDay, lag: int) -> int:
    offset = datetime.fromtimestamp(day.start + 12 * HOUR_S - lag * DAY_S, day.zone).utcoffset()
    return int(offset.total_seconds()) if offset else 0
