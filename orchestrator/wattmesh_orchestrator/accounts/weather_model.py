"""Forecasts that use the weather: a ridge regression on a member's own past, where that wins.

Load is fitted to temperature, and generation to sun, wind or both, over the last 28 days. A model is used
only if its squared error on days left out of the fit is a tenth below that of the forecast without weather.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from wattmesh_orchestrator.accounts.forecasting import DAILY_DECAY, continued, forecast
from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_orchestrator.accounts.weather import RADIATION, TEMPERATURE, WIND, WeatherSeries
from wattmesh_protocol.slots import DAY_S, TradingDay
from wattmesh_protocol.units import MAX_WH, Floats, Ints

_LOAD_CAUSES = ((TEMPERATURE,),)
_GENERATION_CAUSES = ((RADIATION,), (WIND,), (RADIATION, WIND))
_LEAST_DAYS = 7
_RIDGE = 0.01
_KNOTS = {TEMPERATURE: 3, WIND: 7}
_MOST_ERROR = 0.9
"""As a share of the squared error without weather. A smaller gain is often luck."""


@dataclass(frozen=True, slots=True)
class _Model:
    causes: tuple[int, ...]
    weights: Floats
    rest_wh: Floats
    """What it leaves unexplained in each slot of the past."""
    error: float
    """On days that it was not fitted to, as a share of the squared error without weather."""


class FromWeather:
    """What the weather explains, plus the usual forecast of the rest."""

    def __init__(self, weather: WeatherSeries, *, generates: bool) -> None:
        self.weather, self._generates = weather, generates
        self._inputs: object = None
        self._sides: list[_Side] = []

    def __call__(self, past: Readings, day: TradingDay) -> Readings:
        inputs = self.weather, past.start, past.load_wh.tobytes(), past.generation_wh.tobytes()
        if inputs != self._inputs:
            weather = self.weather.means(past.start, past.end, past.slot_s)
            self._inputs, self._sides = inputs, [_Side(past, weather, is_load=side) for side in (True, False)]
        usual = forecast(past, day, generates=self._generates)
        (load, generation), weather = self._sides, self.weather.means(day.start, day.end, day.slot_s)
        load_wh = load.expected_wh(day, weather, usual.load_wh)
        generation_wh = generation.expected_wh(day, weather, usual.generation_wh)
        return Readings(day.start, day.slot_s, load_wh, generation_wh)


class _Side:
    """Load or generation, with the best model of its past, if any wins."""

    def __init__(self, past: Readings, weather: Floats, *, is_load: bool) -> None:
        self._past, self._weather, self._is_load = past, weather, is_load
        self._past_wh = past.load_wh if is_load else past.generation_wh
        models = filter(None, map(self._fit, _LOAD_CAUSES if is_load else _GENERATION_CAUSES))
        self._model = min(models, key=lambda model: model.error, default=None)

    def expected_wh(self, day: TradingDay, weather: Floats, usual_wh: Ints) -> Ints:
        if not (model := self._model):
            return usual_wh
        explained_wh = self._features(model.causes, weather, day.slot_starts()) @ model.weights
        expected_wh = explained_wh + continued(model.rest_wh, self._past, day, by_sun=not self._is_load)
        # Where the meter has never shown anything, as for panels at night, the weather adds nothing.
        is_usual = np.isnan(expected_wh) | (usual_wh == 0)
        most_wh = MAX_WH if self._is_load else self._past_wh.max()
        return np.where(is_usual, usual_wh, np.rint(expected_wh).clip(0, most_wh)).astype(np.int64)

    def _fit(self, causes: tuple[int, ...]) -> _Model | None:
        """Regresses the usual forecast's misses on how each feature differed from its own usual."""
        is_known, day_slots = np.isfinite(self._weather[:, causes]).all(axis=1), DAY_S // self._past.slot_s
        if is_known.sum() < _LEAST_DAYS * day_slots or not self._past_wh.any():
            return None
        features = self._features(causes, self._weather, self._past.slot_starts())
        misses = _misses(np.column_stack([features, self._past_wh]), day_slots)
        by_day = misses.transpose(0, 2, 1) @ misses
        total = by_day.sum(axis=0)
        # Each day is forecast by a fit to the others. The last fit is to all.
        fits = total - np.concatenate([by_day, [0 * total]])
        ridge = np.diag(_RIDGE * total.diagonal()[:-1] + 1e-9)
        weights = np.linalg.solve(fits[:, :-1, :-1] + ridge, fits[:, :-1, -1:])
        error = ((misses[..., -1:] - misses[..., :-1] @ weights[:-1]) ** 2).sum() / max(total[-1, -1], 1)
        if total[-1, -1] < 1 or error >= _MOST_ERROR:
            return None
        return _Model(causes, weights[-1, :, 0], self._past_wh - features @ weights[-1, :, 0], error)

    def _features(self, causes: tuple[int, ...], weather: Floats, instants: Ints) -> Floats:
        angle = instants % DAY_S * (2 * np.pi / DAY_S)
        columns = []
        for cause in causes:
            values, seen = weather[:, cause], self._weather[:, cause]
            if cause == RADIATION:
                # How much of the sun falls on a roof depends on the time of day.
                shapes = [1, np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle), values]
                columns += [values * shape for shape in shapes]
            else:
                # Straight pieces make a power curve, or heating below some temperature and cooling above.
                knots = np.linspace(np.nanmin(seen), np.nanmax(seen), _KNOTS[cause] + 1)
                columns += [values.clip(low, high) for low, high in pairwise(knots)]
        return np.column_stack(columns)


def _misses(table: Floats, day_slots: int) -> Floats:
    """By day and slot, each column less its weighted mean over the days before. Unknown rows give zero."""
    days = table[len(table) % day_slots :].reshape(-1, day_slots, table.shape[1])
    is_known = np.isfinite(days).all(axis=2, keepdims=True)
    lags = np.arange(len(days))[:, None] - np.arange(len(days))
    weights = (lags > 0) * DAILY_DECAY**lags
    sums, shares = (np.tensordot(weights, np.where(is_known, part, 0), 1) for part in (days, 1.0))
    return np.where(is_known & (shares > 0), days - sums / np.maximum(shares, 1e-9), 0)
