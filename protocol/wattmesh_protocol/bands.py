"""Prices by the time of day, the weekday and the month. A tariff and the network fee both have them."""

from collections.abc import Sequence
from datetime import datetime
from functools import lru_cache
from typing import Annotated
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from wattmesh_protocol.slots import DAY_MINUTES, TradingDay, window_minutes
from wattmesh_protocol.units import MAX_PRICE, Ints, bounded_price

MAX_BANDS = 200

_Minute = Annotated[int, Meta(ge=0, le=DAY_MINUTES)]


class Band(Struct, frozen=True):
    """A price from one minute on the wall clock up to another. It belongs to the day on which it begins."""

    start_minute: _Minute
    end_minute: _Minute
    weekdays: tuple[int, ...]
    price: Annotated[int, Meta(ge=-MAX_PRICE, le=MAX_PRICE)]
    is_margin: bool = False
    """Whether its price is added to the one beneath it, which it would otherwise replace."""
    months: tuple[int, ...] = tuple(range(1, 13))
    timezone: str = ""
    """Whose clock and calendar it keeps to, if not the community's."""

    def __post_init__(self) -> None:
        try:
            ZoneInfo(self.timezone or "UTC")
        except (ZoneInfoNotFoundError, OSError):
            raise ValueError("a band in an unknown time zone") from None

    def holds(self, day: TradingDay) -> NDArray[np.bool_]:
        """For each of the day's minutes."""
        zone = ZoneInfo(self.timezone) if self.timezone else day.zone
        begun, into_band = np.divmod(_wall_clock(day, zone) - self.start_minute, DAY_MINUTES)
        minutes = window_minutes(self.start_minute, self.end_minute)
        dates = np.arange(begun.min(), begun.max() + 1)
        is_its_day = [
            date.weekday() in self.weekdays and date.month in self.months
            for date in dates.astype("datetime64[D]").tolist()
        ]
        holds: NDArray[np.bool_] = np.take(is_its_day, begun - dates[0]) & (into_band < minutes)
        return holds


@lru_cache(maxsize=32)
def _wall_clock(day: TradingDay, zone: ZoneInfo) -> Ints:
    """The day's minutes as that zone counts them from 1970. A clock change skips some, or repeats them."""
    times = (datetime.fromtimestamp(instant, zone) for instant in range(day.start, day.end, 60))
    return np.array([time.replace(tzinfo=None) for time in times], "datetime64[m]").astype(np.int64)


def with_bands(beneath: Ints | int, bands: Sequence[Band], day: TradingDay) -> Ints:
    """By minute. In each, the first band that holds counts."""
    prices = np.full((day.end - day.start) // 60, beneath, np.int64)
    for band in reversed(bands):
        np.copyto(prices, beneath * band.is_margin + band.price, where=band.holds(day))
    return bounded_price(prices)


def slot_means(by_minute: Ints, day: TradingDay) -> Ints:
    return np.array(by_minute.reshape(day.slots, -1).sum(axis=1) // (day.slot_s // 60), np.int64)


@lru_cache(maxsize=64)
def banded_prices(beneath: int, bands: tuple[Band, ...], day: TradingDay) -> Ints:
    """By slot. All who ask share the array, so it cannot be written to."""
    prices = slot_means(with_bands(beneath, bands, day), day)
    prices.setflags(write=False)
    return prices


def banded_extremes(beneath: Sequence[int], bands: Sequence[Band]) -> tuple[int, int]:
    """A margin may meet any of the prices beneath it."""
    prices = [*beneath, *(price * band.is_margin + band.price for band in bands for price in beneath)]
    return max(min(prices), -MAX_PRICE), min(max(prices), MAX_PRICE)
