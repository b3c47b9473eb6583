"""The heat that a home needs, and how much of it a heater makes from a Wh.

Demand by the weather is the BDEW's standard gas profile for a one-family house (EFH, building class 11, not
windy), with the figures that oemof's demandlib ships. The curves of COP are those of Staffell et al., "A
review of domestic heat pumps" (2012), as PyPSA-Eur gives them.
"""

from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np

from wattmesh_orchestrator.accounts.weather import STEP_S, TEMPERATURE, WeatherSeries
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.network_limits import QUARTERS, clock_quarters
from wattmesh_protocol.slots import DAY_S, TradingDay, instant_text
from wattmesh_protocol.units import Floats

BOTH, SPACE, WATER = USES = "both", "space", "water"
# The coefficients of the lift from source to flow, and the least lift that they were fitted to.
COP_CURVES = {"air": ((0.000630, -0.121, 6.81), 15), "ground": ((0.000734, -0.150, 8.77), 20)}
YEAR_DAYS = 365

_SIGMOID_A, _SIGMOID_B, _SIGMOID_C, _WATER_D = 3.0469695, -37.1833141, 5.6727847, 0.1163157
# A house still feels the three days before.
_DAY_WEIGHTS = np.array([1, 2, 4, 8]) / 15
_BAND_TOPS_C = np.arange(-15, 21, 5)
# The share of a day's heat, in ten-thousandths, in each hour and for each band of temperature.
_HOURS = np.array(
    [
        [296, 292, 281, 262, 230, 196, 142, 96, 45],
        [294, 289, 279, 266, 237, 208, 155, 105, 54],
        [300, 296, 286, 274, 243, 217, 167, 112, 44],
        [307, 303, 294, 289, 262, 249, 200, 162, 81],
        [321, 318, 310, 333, 312, 326, 298, 289, 191],
        [381, 380, 377, 430, 448, 483, 541, 662, 601],
        [577, 573, 602, 551, 577, 619, 685, 821, 939],
        [525, 530, 537, 510, 537, 578, 679, 757, 809],
        [498, 501, 507, 497, 510, 527, 578, 609, 614],
        [476, 479, 483, 482, 488, 486, 527, 601, 587],
        [466, 469, 472, 467, 465, 452, 478, 513, 533],
        [437, 438, 438, 446, 448, 430, 435, 483, 541],
        [423, 424, 424, 439, 438, 424, 415, 442, 521],
        [422, 422, 422, 435, 437, 422, 402, 397, 420],
        [418, 418, 418, 448, 446, 433, 399, 378, 403],
        [438, 439, 439, 456, 458, 452, 414, 359, 360],
        [472, 475, 478, 481, 481, 478, 441, 400, 423],
        [482, 485, 489, 489, 501, 509, 477, 428, 498],
        [472, 475, 478, 491, 506, 523, 515, 456, 482],
        [469, 471, 475, 484, 505, 527, 552, 513, 508],
        [461, 463, 465, 466, 485, 504, 535, 519, 526],
        [423, 424, 424, 414, 430, 440, 474, 442, 450],
        [345, 343, 337, 318, 309, 301, 315, 309, 262],
        [298, 294, 284, 272, 246, 218, 177, 147, 108],
    ]
).T


class HeatNeed(NamedTuple):
    """For each slot."""

    demand_wh: Floats
    cop: Floats


@dataclass(frozen=True, slots=True, eq=False)
class Quarters:
    """A value for each quarter of an hour from `start`, with no gap."""

    source: str
    start: int
    values: Floats
    repeats: bool = False
    """Whether a day that it lacks is like that date in its other years, or else like its nearest day."""

    def on(self, day: TradingDay, days_before: int = 0) -> Floats:
        """Before its start, its first day stands in."""
        first, count = self._place(day), (day.end - day.start) // STEP_S
        quarters = np.arange(first - days_before * QUARTERS, first + count)
        return self.values.take(np.where(quarters < 0, quarters % QUARTERS, quarters), mode="clip")

    def _place(self, day: TradingDay) -> int:
        first, last = (day.start - self.start) // STEP_S, len(self.values) - (day.end - day.start) // STEP_S
        if 0 <= first <= last:
            return first
        end = self.start + len(self.values) * STEP_S
        if not self.repeats:
            raise InputError(
                f"{self.source}: runs from {instant_text(self.start)} to {instant_text(end)}, "
                f"which leaves out {day.date}. Add that day, or choose other dates."
            )
        for year in range(int(instant_text(end)[:4]), int(instant_text(self.start)[:4]) - 1, -1):
            days = (date(year, day.date.month, 1) - day.date.replace(day=1)).days
            if 0 <= (place := first + days * QUARTERS) <= last:
                return place
        return first % QUARTERS if first < 0 else max(0, last - (last - first) % QUARTERS)


@dataclass(frozen=True, slots=True)
class ByWeather:
    use: str
    daily_wh: float
    """On a day whose weight is one."""

    @classmethod
    def of_year(cls, use: str, yearly_wh: int, outdoor_c: Floats) -> "ByWeather":
        """From the quarter-hours of one or more whole years."""
        days = len(outdoor_c) // (YEAR_DAYS * QUARTERS) * YEAR_DAYS
        means_c = outdoor_c[: days * QUARTERS].reshape(days, -1).mean(axis=1)
        felt_c = np.correlate(np.append(means_c[-3:], means_c), _DAY_WEIGHTS)
        return cls(use, yearly_wh / (YEAR_DAYS * max(float(_weight(use, felt_c).mean()), 1e-9)))

    def quarters_wh(self, day: TradingDay, outdoor_c: Floats) -> Floats:
        """`outdoor_c` begins three days before."""
        before_c, today_c = np.split(outdoor_c, [3 * QUARTERS])
        felt_c = np.append(before_c.reshape(3, -1).mean(axis=1), today_c.mean()) @ _DAY_WEIGHTS
        hours = _HOURS[-1 if self.use == WATER else _BAND_TOPS_C.searchsorted(felt_c)]
        shares: Floats = hours[clock_quarters(day) // 4] / (4 * hours.sum())
        return shares * self.daily_wh * _weight(self.use, np.array(felt_c))


@dataclass(frozen=True, slots=True)
class HeatDemand:
    demand: Quarters | ByWeather
    cop: float | str
    """A number, or a name in COP_CURVES."""
    flow_c: float = 0
    outdoor: Quarters | None = None

    def on(self, day: TradingDay, forecast: WeatherSeries) -> HeatNeed:
        """Where the forecast has a temperature, that counts."""
        outdoor_c = np.zeros((day.end - day.start) // STEP_S + 3 * QUARTERS)
        if self.outdoor:
            forecast_c = forecast.means(day.start - 3 * DAY_S, day.end, STEP_S)[:, TEMPERATURE]
            outdoor_c = np.where(np.isnan(forecast_c), self.outdoor.on(day, 3), forecast_c)
        demand = self.demand
        demand_wh = demand.on(day) if isinstance(demand, Quarters) else demand.quarters_wh(day, outdoor_c)
        source_c = outdoor_c[3 * QUARTERS :].reshape(day.slots, -1).mean(axis=1)
        if self.cop == "ground" and self.outdoor:
            source_c[:] = self.outdoor.values.mean()
        return HeatNeed(demand_wh.reshape(day.slots, -1).sum(axis=1), self._cop(source_c))

    def _cop(self, source_c: Floats) -> Floats:
        if not isinstance(self.cop, str):
            return np.full(len(source_c), self.cop)
        curve, least_lift = COP_CURVES[self.cop]
        # Past its lowest point, the parabola would rise again.
        return np.polyval(curve, (self.flow_c - source_c).clip(least_lift, -curve[1] / (2 * curve[0])))


def _weight(use: str, felt_c: Floats) -> Floats:
    space = _SIGMOID_A / (1 + (_SIGMOID_B / (np.minimum(felt_c, 39.0) - 40)) ** _SIGMOID_C)
    weight: Floats = space * (use != WATER) + _WATER_D * (use != SPACE)
    return weight
